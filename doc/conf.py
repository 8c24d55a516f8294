"""Sphinx settings. Build the manual with: sphinx-build -W doc doc/_build"""

import skspatial_bayes

project = "skspatial-bayes"
release = skspatial_bayes.__version__
copyright = "2026, the skspatial-bayes developers"

extensions = ["myst_parser", "sphinx.ext.autodoc", "numpydoc"]
exclude_patterns = ["_build"]
html_theme = "furo"
myst_heading_anchors = 2
autodoc_typehints = "none"
autodoc_default_options = {
    "members": True,
    "inherited-members": "BaseEstimator,BaseCrossValidator,tuple",
    "exclude-members": ",".join(
        f"set_{method}_request"
        for method in ("fit", "partial_fit", "predict", "score", "split", "predict_proba")
    )
    + ",score,get_metadata_routing",  # scikit-learn's own, whose docstrings link into its manual
}
numpydoc_show_class_members = False

"""One quick instance of each estimator, and data that suit any of them."""

from copy import deepcopy
from functools import cache

import numpy as np
import pandas as pd
import pytest
import sklearn
from sklearn.base import clone, is_classifier

import skspatial_bayes as sb
from tests import oracle

GPS = {
    "response": sb.ConjugateNNGPRegressor(),
    "latent": sb.ConjugateNNGPRegressor(model="latent"),
    "exact": sb.ConjugateGPRegressor(),
    "low_rank": sb.LowRankGPRegressor(n_knots=60),
    "full_scale": sb.LowRankGPRegressor(n_knots=20, knots="maxmin", residual="taper"),
    "multiresolution": sb.LowRankGPRegressor(
        n_knots=20, knots="maxmin", residual="multiresolution", n_levels=2
    ),
}
METAS = {
    "stacking": sb.PredictiveStackingRegressor(),
    "meta_kriging": sb.SpatialMetaKriging(sb.ConjugateNNGPRegressor(), n_subsets=2),
}
GLMMS = {"classifier": sb.SMBGLMMClassifier(n_knots=30), "poisson": sb.SMBGLMMPoisson(n_knots=30)}
GENERALIZED = {"nngp_binary": sb.NNGPClassifier(), "nngp_counts": sb.GeneralizedNNGPRegressor()}
HURDLE = {"hurdle": sb.HurdleRegressor()}
LINEAR = {"linear": sb.ConjugateLinearRegressor()}
WRAPPERS = {
    "boosting": sb.SpatialBoostingRegressor(sb.ConjugateNNGPRegressor()),
    "warped": sb.WarpedTargetRegressor(),
}
COKRIGING = {"cokriging": sb.CokrigingRegressor()}
GAUSSIAN = GPS | METAS
SPATIAL = GAUSSIAN | COKRIGING | GLMMS | GENERALIZED | HURDLE | WRAPPERS
ALL = SPATIAL | LINEAR

X, y = oracle.simulate(200, phi=3)
FRAME = pd.DataFrame(X, columns=["x", "y", "height"])


def each(models):
    return pytest.mark.parametrize("model", models.values(), ids=models)


def without_search(model, phi=3):
    """Fix the covariance, for tests of how inputs are read, where a search only takes time."""
    fixed = {"phi": phi, "delta2": 0.1, "sigma2": 1.0, "anisotropy": None}
    names = {key: key.rpartition("__")[2] for key in model.get_params()}
    return clone(model).set_params(**{k: fixed[n] for k, n in names.items() if n in fixed})


def untuned(models, phi=3):
    return {name: without_search(model, phi) for name, model in models.items()}


def outcome(model, y):
    """Return y, or labels or counts made from it."""
    if is_classifier(model):
        return np.asarray(y) > 1
    if isinstance(model, sb.SMBGLMMPoisson | sb.GeneralizedNNGPRegressor | sb.HurdleRegressor):
        return np.floor(np.exp(np.asarray(y) / 3))
    return y


def fit(model, X, y=y, **parameters):
    """Fit a copy, to its kind of ``outcome``."""
    if isinstance(model, sb.HurdleRegressor):
        parameters = {
            key: v
            for k, v in parameters.items()
            for key in ([k] if k in model.get_params() else [f"classifier__{k}", f"regressor__{k}"])
        }
    if hasattr(model, "estimator"):
        parameters = {
            k if k in model.get_params() else f"estimator__{k}": v for k, v in parameters.items()
        }
    return clone(model).set_params(**parameters).fit(X, outcome(model, y))


@cache
def _shared_fit(model, named):
    return fit(model, FRAME if named else X)


def fitted(model, named=True):
    """Return a copy of one fit to ``FRAME``, or else to ``X``, which the tests share."""
    return deepcopy(_shared_fit(model, named))


def answer(model, X):
    """Return a prediction and an interval for each row."""
    predicted = model.predict_proba(X)[:, 1] if is_classifier(model) else model.predict(X)
    ends = model.predict_interval(X)
    ends = ends[..., 1] if ends.ndim > predicted.ndim + 1 else ends  # of several classes
    return np.concatenate([predicted[:, np.newaxis], ends], axis=1)


def run_check(check, estimator):
    """Run one of scikit-learn's estimator checks."""
    is_faulty = sklearn.__version__.startswith("1.6.") and "weight_equivalence" in repr(check)
    if is_faulty and is_classifier(estimator):
        pytest.skip("scikit-learn 1.6 makes the labels of its two fits binary in different ways.")
    check(estimator)

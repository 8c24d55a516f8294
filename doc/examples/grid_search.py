"""Choose phi and delta2 by cross-validation, and compare with the evidence's choice.

Usage: python grid_search.py [output directory]
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
from sklearn.model_selection import GridSearchCV, KFold

from skspatial_bayes import ConjugateNNGPRegressor
from skspatial_bayes.datasets import make_spatial_regression
from skspatial_bayes.metrics import neg_rmspe_scorer
from skspatial_bayes.model_selection import suggest_param_grid

PHI, DELTA2 = 12.0, 0.25
X, y = make_spatial_regression(2000, phi=PHI, sigma2=1.0, tau2=DELTA2, random_state=0)
model = ConjugateNNGPRegressor(coords=[0, 1], anisotropy=None)

# Random folds suit a map whose new sites lie among the old ones.
grid = suggest_param_grid(X, y, coords=[0, 1], n_values=7)
folds = KFold(5, shuffle=True, random_state=0)
search = GridSearchCV(model, grid, scoring=neg_rmspe_scorer, cv=folds).fit(X, y)
model.fit(X, y)  # "auto" maximises the evidence

choices = {
    "Truth": (PHI, DELTA2),
    "Grid search": (search.best_params_["phi"], search.best_params_["delta2"]),
    "Evidence": (model.phi_, model.delta2_),
}
for name, (phi, delta2) in choices.items():
    print(f"{name:12} phi = {phi:5.1f}   delta2 = {delta2:.3f}")

# The results are in the order of the sorted names: delta2 changes slowest.
errors = -search.cv_results_["mean_test_score"].reshape(len(grid["delta2"]), len(grid["phi"]))
figure, ax = plt.subplots(figsize=(6.4, 4.6), layout="constrained")
surface = ax.contourf(grid["phi"], grid["delta2"], errors, levels=14, cmap="Blues")
figure.colorbar(surface, label="Cross-validated RMSPE")
for (name, point), marker in zip(choices.items(), "*so"):
    ax.scatter(*point, s=110, marker=marker, edgecolors="black", label=name, clip_on=False)
ax.set(xscale="log", yscale="log", xlabel="phi", ylabel="delta2")
ax.set_xticks(grid["phi"], map(str, grid["phi"]))
ax.set_yticks(grid["delta2"], map(str, grid["delta2"]))
ax.minorticks_off()
ax.legend(loc="upper left")
figure.savefig(Path(sys.argv[1] if len(sys.argv) > 1 else ".") / "grid_search.png")

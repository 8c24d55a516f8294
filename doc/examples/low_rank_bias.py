"""Show that the plain predictive process overestimates the nugget, and what corrects it.

Usage: python low_rank_bias.py [output directory]
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt

from skspatial_bayes import ConjugateNNGPRegressor, LowRankGPRegressor
from skspatial_bayes.datasets import make_spatial_regression
from skspatial_bayes.metrics import rmspe

X, y = make_spatial_regression(4000, coef=(), phi=6.0, sigma2=1.0, tau2=1.0, random_state=0)
X *= 100  # on a square of side 100, phi is 0.06
train, test = slice(2000), slice(2000, None)
shared = {"phi": 0.06, "anisotropy": None}


def assess(name, model):
    model.fit(X[train], y[train])
    error = rmspe(y[test], model.predict(X[test]))
    print(f"{name:28} tau2 = {model.tau2_:.2f}   RMSPE = {error:.3f}")
    return model.tau2_, error


figure, axes = plt.subplots(1, 2, figsize=(9.5, 3.8), layout="constrained")
knot_counts = [25, 49, 100, 196, 400]
for name, residual, style in [("Plain", None, "o-"), ("Bias-corrected", "diagonal", "x--")]:
    results = [
        assess(
            f"{name}, {n_knots} knots",
            LowRankGPRegressor(n_knots=n_knots, knots="grid", residual=residual, **shared),
        )
        for n_knots in knot_counts
    ]
    for ax, values in zip(axes, zip(*results)):
        ax.plot(knot_counts, values, style, label=name)

nngp = assess("NNGP", ConjugateNNGPRegressor(**shared))
for ax, value, label in zip(axes, nngp, ["Estimated nugget, tau2", "Held-out RMSPE"]):
    ax.axhline(value, color="C2", label="NNGP, 15 neighbours")
    ax.set(xscale="log", xlabel="Knots", ylabel=label)
    ax.set_xticks(knot_counts, map(str, knot_counts))
    ax.minorticks_off()
axes[0].axhline(1.0, color="black", linestyle=":", label="Truth")
axes[0].legend()
figure.savefig(Path(sys.argv[1] if len(sys.argv) > 1 else ".") / "low_rank_bias.png")

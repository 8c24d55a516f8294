"""Check a fitted model: its variogram, its intervals and its maps.

Usage: python diagnostics.py [output directory]
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt

from skspatial_bayes import ConjugateNNGPRegressor
from skspatial_bayes.datasets import make_spatial_regression
from skspatial_bayes.model_selection import loo_predict
from skspatial_bayes.plot import CalibrationDisplay, SurfaceDisplay, VariogramDisplay
from skspatial_bayes.variogram import empirical_variogram, fit_variogram

X, y = make_spatial_regression(4000, phi=25, tau2=0.2, random_state=0)
X[:, 0] *= 2  # the field now reaches twice as far east as north
surveyed = X[:, 0] + X[:, 1] < 2.5
X, y = X[surveyed], y[surveyed]
model = ConjugateNNGPRegressor(coords=[0, 1]).fit(X, y)
print(model.summary())

figure = plt.figure(figsize=(11, 6.5), layout="constrained")
top, bottom = figure.subfigures(2, height_ratios=[4, 3])
axes = top.subplot_mosaic("ABC") | bottom.subplot_mosaic("DE")
for azimuth, name in {0: "North", 90: "East"}.items():
    variogram = empirical_variogram(X, y, coords=[0, 1], azimuth=azimuth, max_distance=0.3)
    VariogramDisplay(variogram, fit_variogram(variogram)).plot(axes["A"], name=name)
VariogramDisplay.from_estimator(model, X, y, max_distance=0.3, ax=axes["B"])
CalibrationDisplay.from_predictions(y, loo_predict(model), ax=axes["C"])
SurfaceDisplay.from_estimator(model, X, kind="latent", ax=axes["D"]).ax_.set_facecolor("0.8")
SurfaceDisplay.from_estimator(model, X, kind="std", ax=axes["E"]).ax_.set_facecolor("0.8")

titles = ["Variograms by direction", "The fitted covariance", "Leave-one-out coverage"]
for key, title in zip("ABCDE", [*titles, "What the covariate leaves", "Uncertainty"]):
    axes[key].set_title(title)
figure.savefig(Path(sys.argv[1] if len(sys.argv) > 1 else ".") / "diagnostics.png")

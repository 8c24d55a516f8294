"""Map a species from presence/absence surveys, with the uncertainty of the map.

Usage: python species_map.py [output directory]
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from scipy.special import expit
from sklearn.metrics import log_loss

from skspatial_bayes import SMBGLMMClassifier

rng = np.random.default_rng(0)


def elevation(east, north):
    """Metres, on a map of 100 km by 100 km."""
    return 600 + 300 * np.sin(east / 14) * np.cos(north / 19) + 2 * north


def true_probability(east, north):
    """The species likes low ground. Its range is broad in the west and patchy in the east."""
    broad = 2.5 * np.sin(north / 17 + east / 40)
    patchy = 3.5 * np.sin(east / 4 + np.cos(north / 9)) * np.sin(north / 5)
    share = expit((east - 55) / 6)
    return expit((650 - elevation(east, north)) / 150 + (1 - share) * broad + share * patchy)


def table(east, north):
    return np.column_stack([east, north, elevation(east, north)])


# Surveys cover the map, except for one valley that nobody visited.
sites = rng.uniform(0, 100, (8000, 2))
sites = sites[np.hypot(sites[:, 0] - 68, sites[:, 1] - 30) > 13]
X = table(*sites.T)
y = np.where(rng.random(len(X)) < true_probability(*sites.T), "present", "absent")

model = SMBGLMMClassifier(coords=[0, 1]).fit(X[1000:], y[1000:])
print(model.summary())
print(f"Held-out log loss: {log_loss(y[:1000], model.predict_proba(X[:1000])):.3f}")

east, north = (axis.ravel() for axis in np.meshgrid(*[np.arange(0.5, 100)] * 2))
grid = table(east, north)
probability = model.predict_proba(grid)[:, 1]
lower, upper = model.predict_interval(grid).T

# A total over the map needs joint draws, because neighbouring cells err together.
draws = model.sample_posterior(grid, include=["mean"], random_state=0)
low, high = np.quantile(draws.mean.sum(axis=1), [0.025, 0.975])
truth = true_probability(east, north)
print(f"Occupied area: {low:,.0f} to {high:,.0f} km2 (95%); the truth is {truth.sum():,.0f}")

figure, axes = plt.subplots(2, 2, figsize=(9, 7.6), layout="constrained", sharex=True, sharey=True)
for label, colour in (("absent", "0.8"), ("present", "darkgreen")):
    axes[0, 0].scatter(*sites[y == label].T, s=3, c=colour, linewidths=0, label=label)
axes[0, 0].set(title="Surveys", aspect="equal")
axes[0, 0].legend(loc="lower left", markerscale=3, framealpha=1)
panels = [
    ("True probability", truth, "YlGn"),
    ("Predicted probability", probability, "YlGn"),
    ("Width of the 95% interval", upper - lower, "Purples"),
]
for ax, (title, values, colours) in zip(axes.flat[1:], panels):
    style = {"origin": "lower", "extent": (0, 100, 0, 100), "vmin": 0, "vmax": 1}
    figure.colorbar(ax.imshow(values.reshape(100, 100), cmap=colours, **style), shrink=0.85)
    ax.set(title=title, anchor="C")
figure.supxlabel("East, km")
figure.supylabel("North, km")
figure.savefig(Path(sys.argv[1] if len(sys.argv) > 1 else ".") / "species_map.png", dpi=110)

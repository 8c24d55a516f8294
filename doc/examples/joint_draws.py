"""Estimate a regional total and map the chance of exceeding a limit, from joint draws.

Usage: python joint_draws.py [output directory]
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

from skspatial_bayes import ConjugateNNGPRegressor
from skspatial_bayes.plot import SurfaceDisplay

LIMIT = 30.0  # kg of a pollutant in a hectare
rng = np.random.default_rng(0)

# One cell a hectare. The log of the load is a Gaussian process, measured with noise in 300 cells.
east, north = np.meshgrid(*[np.arange(0.05, 5, 0.1)] * 2)
cells = np.column_stack([east.ravel(), north.ravel()])
distances = np.linalg.norm(cells[:, np.newaxis] - cells, axis=-1)
log_load = 3 + 0.6 * np.linalg.cholesky(np.exp(-distances)) @ rng.standard_normal(len(cells))
sampled = rng.choice(len(cells), 300, replace=False)
measured = log_load[sampled] + rng.normal(scale=0.2, size=len(sampled))

model = ConjugateNNGPRegressor(inference="full").fit(cells[sampled], measured)
draws = model.sample_posterior(cells, n_samples=1000, include=["mean"], random_state=0)
load = np.exp(draws.mean)  # a function of the draws is a draw of that function

region = np.hypot(cells[:, 0] - 3.2, cells[:, 1] - 2) < 1.2
truth = np.exp(log_load[region]).sum() / 1000
totals = {
    "Joint draws": load[:, region].sum(axis=1) / 1000,
    # Shuffling keeps each cell's distribution, and forgets that neighbours err together.
    "Cells taken as independent": rng.permuted(load[:, region], axis=0).sum(axis=1) / 1000,
}
print(f"True total: {truth:.2f} t")
for name, total in totals.items():
    print("{}: {:.2f} to {:.2f} t (95%)".format(name, *np.quantile(total, [0.025, 0.975])))

figure, axes = plt.subplots(1, 3, figsize=(12, 3.6), layout="constrained")
panels = [
    (load.mean(axis=0), "Expected load", "kg / ha", "YlOrBr"),
    ((load > LIMIT).mean(axis=0), f"Chance of more than {LIMIT:g} kg / ha", "Probability", "Reds"),
]
for ax, (values, title, label, cmap) in zip(axes, panels):
    frame = {"label": label, "axis_names": ["East, km", "North, km"]}
    SurfaceDisplay(east, north, values.reshape(east.shape), **frame).plot(ax, cmap=cmap)
    ax.set_title(title)
axes[0].plot(*cells[sampled].T, "k.", markersize=2)
axes[0].add_patch(plt.Circle((3.2, 2), 1.2, fill=False, color="C0", linewidth=2))
bins = np.histogram_bin_edges(totals["Joint draws"], 40)
for name, total in totals.items():
    axes[2].hist(total, bins, alpha=0.6, label=name)
axes[2].axvline(truth, color="black", label="Truth")
axes[2].set(title="Total in the circle", xlabel="Tonnes", yticks=[], ymargin=0.45)
axes[2].legend(loc="upper right", framealpha=1)
figure.savefig(Path(sys.argv[1] if len(sys.argv) > 1 else ".") / "joint_draws.png")

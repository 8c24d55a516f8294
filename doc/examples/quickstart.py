"""Rebuild a real elevation map from 5% of its points, with the uncertainty of the result.

Usage: python quickstart.py [output directory]
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.cbook import get_sample_data

from skspatial_bayes import ConjugateNNGPRegressor
from skspatial_bayes.metrics import coverage, rmspe

elevation = get_sample_data("jacksboro_fault_dem.npz")["elevation"]
row, column = np.indices(elevation.shape)
X, y = np.column_stack([column.ravel(), row.ravel()]), elevation.ravel()
seen = np.random.default_rng(0).random(len(y)) < 0.05
seen &= np.hypot(*(X - [290, 230]).T) > 35  # and nothing at all under one cloud

model = ConjugateNNGPRegressor().fit(X[seen], y[seen])
prediction = model.predict_distribution(X)

print(f"Fitted {seen.sum():,} points and predicted {np.sum(~seen):,} hidden ones")
print(f"Error (RMSPE): {rmspe(y[~seen], prediction[~seen]):.1f} m; the map's sd is {y.std():.0f} m")
print(f"95% intervals cover {coverage(y[~seen], prediction[~seen]):.1%}")

figure, axes = plt.subplots(1, 3, figsize=(11, 3.7), layout="constrained")
heights = {"cmap": "viridis", "vmin": y.min(), "vmax": y.max()}
maps = [
    axes[0].scatter(*X[seen].T, c=y[seen], s=3, linewidths=0, **heights),
    axes[1].imshow(prediction.mean().reshape(elevation.shape), **heights),
    axes[2].imshow(prediction.std().reshape(elevation.shape), cmap="magma"),
]
for ax, drawn, title in zip(axes, maps, ["Observed", "Predicted", "Uncertainty (sd)"]):
    ax.set(title=title, xlim=axes[1].get_xlim(), ylim=axes[1].get_ylim(), xticks=[], yticks=[])
    ax.set_aspect("equal")
    figure.colorbar(drawn, location="bottom", label="metres", shrink=0.9, aspect=30)
picture = Path(sys.argv[1] if len(sys.argv) > 1 else ".") / "quickstart.png"
figure.savefig(picture)
print(f"Saved {picture}")

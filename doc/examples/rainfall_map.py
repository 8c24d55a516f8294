"""Map real rainfall as a GeoTIFF, and estimate its mean over whole states.

Usage: python rainfall_map.py [output directory]
"""

import sys
from pathlib import Path

import geopandas
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from shapely import box

from skspatial_bayes import WarpedTargetRegressor, datasets, maps
from skspatial_bayes.plot import SurfaceDisplay

folder = Path(sys.argv[1] if len(sys.argv) > 1 else ".")
rain = datasets.fetch_rainfall()
X, y = rain.data[rain.coords], rain.target / 10  # in millimetres
model = WarpedTargetRegressor(metric="sphere").fit(X, y)  # the warp keeps rainfall positive

grid = maps.predict_grid(model, spacing=0.3, max_distance=200, thresholds=300)
grid[["mean", "std", "exceedance"]].rio.to_raster(folder / "rainfall.tif")

outlines = {  # these borders run along meridians and parallels
    "Utah": box(-114.05, 37, -109.05, 42) - box(-111.05, 41, -109, 43),
    "Wyoming": box(-111.05, 41, -104.05, 45),
    "Colorado": box(-109.05, 37, -102.05, 41),
}
states = maps.predict_areas(model, geopandas.GeoSeries(outlines, crs=rain.crs), random_state=0)
print(states[["mean", "std", "lower", "upper"]].round(1))

figure, axes = plt.subplots(2, 2, figsize=(11, 5.8), layout="constrained")
panels = {
    "mean": ("Summer rainfall", "mm", "YlGnBu"),
    "std": ("Its uncertainty (sd)", "mm", "magma_r"),
    "exceedance": ("Chance of more than 300 mm", "Probability", "YlOrRd"),
}
for ax, (name, (title, label, cmap)) in zip(axes.flat, panels.items()):
    frame = {"label": label, "axis_names": ["", ""], "metric": "sphere"}
    frame["points"] = X if name == "std" else None
    SurfaceDisplay(*np.meshgrid(grid.x, grid.y), grid[name], **frame).plot(ax, cmap=cmap)
    ax.set(title=title, facecolor="0.88")
for outline in outlines.values():
    axes[0, 0].plot(*outline.exterior.xy, color="black", linewidth=0.8)

# The map at a state's centre is another quantity than the state's mean, and far less certain.
centres = pd.DataFrame([shape.centroid.coords[0] for shape in outlines.values()], columns=X.columns)
intervals = {
    "The mean over the state": states[["lower", "upper"]].to_numpy(),
    "The map at its centre": model.predict_interval(centres, kind="mean"),
}
ax = axes[1, 1]
for offset, (label, ends) in zip([0.15, -0.15], intervals.items()):
    ax.barh(np.arange(3) + offset, np.ptp(ends, axis=1), 0.25, ends[:, 0], label=label)
ax.set_yticks(range(3), outlines)
ax.set(title="95% intervals", xlabel="mm", xlim=(0, 225), box_aspect=0.52)
ax.legend(loc="lower right", frameon=False)
figure.savefig(folder / "rainfall_map.png")

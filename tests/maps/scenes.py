"""A small survey in UTM zone 32, and rasters over it."""

import geopandas
import numpy as np
import pandas as pd
import rioxarray  # noqa: F401
import xarray as xr

from skspatial_bayes import ConjugateNNGPRegressor
from tests.estimators.zoo import X, y

UTM = "EPSG:32632"
WEST, SOUTH, SIDE = 500_000, 5_300_000, 10_000
REGION = WEST, SOUTH, WEST + SIDE, SOUTH + SIDE
SURVEY = pd.DataFrame({"x": WEST + SIDE * X[:, 0], "y": SOUTH + SIDE * X[:, 1], "height": X[:, 2]})
FIXED = {"phi": 3 / SIDE, "delta2": 0.1, "anisotropy": None}
MODEL = ConjugateNNGPRegressor(**FIXED).fit(SURVEY, y)


def height(east, north):
    return np.sin((east - WEST) / 2000) + (north - SOUTH) / SIDE


def raster(n_rows=8, n_columns=10, crs=UTM):
    east = WEST + SIDE * (np.arange(n_columns) + 0.5) / n_columns
    north = SOUTH + SIDE * (np.arange(n_rows)[::-1] + 0.5) / n_rows
    values = xr.DataArray(height(*np.meshgrid(east, north)), {"y": north, "x": east}, name="height")
    return values.rio.write_crs(crs) if crs else values


def cells(grid):
    return pd.DataFrame(dict(zip("xy", (axis.ravel() for axis in np.meshgrid(grid.x, grid.y)))))


def as_points(frame, crs=UTM, z=None):
    points = geopandas.points_from_xy(frame["x"], frame["y"], z, crs=crs)
    return geopandas.GeoDataFrame(frame.drop(columns=["x", "y"]), geometry=points)


def on_the_globe(west, south, side):
    """Return the survey's model, with the sites moved to a square of longitude and latitude."""
    lon = (west + side * X[:, 0] + 180) % 360 - 180
    frame = pd.DataFrame({"lon": lon, "lat": south + side * X[:, 1]})
    return ConjugateNNGPRegressor(metric="sphere", **FIXED | {"phi": 0.03 / side}).fit(frame, y)

"""A large raster against plain predictions, and the coverage of intervals for areas."""

import numpy as np
import pandas as pd
import shapely
import xarray as xr
from scipy import fft

from benchmarks.harness import measure, peak_gigabytes, table, timed
from skspatial_bayes import ConjugateNNGPRegressor, maps
from skspatial_bayes.datasets import make_spatial_regression

SIDE, N_SITES = 5000, 20_000
N_FIELDS, N_SURVEYED, TRUTH_SIDE = 150, 400, 200
AREAS = {
    "A ninth of the map": shapely.box(0, 0, 1 / 3, 1 / 3),
    "A ring": shapely.Point(0.7, 0.3).buffer(0.25) - shapely.Point(0.7, 0.3).buffer(0.15),
    "Two islands": shapely.box(0.05, 0.6, 0.2, 0.9) | shapely.box(0.4, 0.8, 0.6, 0.95),
    "A plot of 1% of the map": shapely.box(0.8, 0.8, 0.9, 0.9),
}


def setting(side: int) -> tuple[ConjugateNNGPRegressor, xr.DataArray]:
    """Return a warmed-up model, and a raster of its covariate."""
    X, y = make_spatial_regression(N_SITES, random_state=0)
    model = ConjugateNNGPRegressor().fit(pd.DataFrame(X, columns=["x", "y", "height"]), y)
    centres = (np.arange(side) + 0.5) / side
    values = np.random.default_rng(0).standard_normal((side, side), np.float32)
    raster = xr.DataArray(values, {"y": centres[::-1], "x": centres}, name="height")
    maps.predict_grid(model, covariates=raster[:50, :50], thresholds=1.0)
    return model, raster


def plain(side: int) -> dict:
    model, raster = setting(side)
    columns = {"x": np.tile(raster.x, side), "y": np.repeat(raster.y.to_numpy(), side)}
    rows = pd.DataFrame(columns | {"height": raster.to_numpy().ravel()})
    return {"seconds": timed(lambda: model.predict(rows))[1]}


def grid(side: int) -> dict:
    model, raster = setting(side)
    before = peak_gigabytes()
    options = {"covariates": raster, "thresholds": 1.0, "verbose": False}
    result, seconds = timed(lambda: maps.predict_grid(model, **options))
    output = result.nbytes / 1e9
    return {"seconds": seconds, "output": output, "extra": peak_gigabytes() - before - output}


def coverage(n_fields: int) -> dict:
    """The truth is a field's mean over a fine lattice, which neither the fit nor the cells see."""
    centres = (np.arange(TRUTH_SIDE) + 0.5) / TRUTH_SIDE
    places = np.column_stack([axis.ravel() for axis in np.meshgrid(centres, centres)])
    inside = np.array([shapely.contains_xy(area, *places.T) for area in AREAS.values()])
    lags = np.abs(fft.fftfreq(3 * TRUTH_SIDE, 1 / 3))  # exact draws, by circulant embedding
    root = np.sqrt(fft.rfft2(np.exp(-8 * np.hypot(*np.meshgrid(lags, lags)))).real.clip(0))
    rng, hits = np.random.default_rng(0), []
    for _ in range(n_fields):
        white = rng.standard_normal((len(lags), len(lags)))
        field = fft.irfft2(root * fft.rfft2(white))[:TRUTH_SIDE, :TRUTH_SIDE].ravel()
        surveyed = rng.choice(len(places), N_SURVEYED, replace=False)
        y = field[surveyed] + rng.normal(scale=0.3, size=N_SURVEYED)
        model = ConjugateNNGPRegressor().fit(places[surveyed], y)
        found = maps.predict_areas(model, list(AREAS.values()), random_state=rng)
        truth = inside @ field / inside.sum(axis=1)
        hits.append((found["lower"] <= truth) & (truth <= found["upper"]))
    return {"shares": np.mean(hits, axis=0).tolist()}


def run(side: int = SIDE, n_fields: int = N_FIELDS) -> str:
    rows, raster = measure(plain, side), measure(grid, side)
    shares = measure(coverage, n_fields)["shares"]
    return f"""## Maps

The default NNGP of {N_SITES:,} simulated sites, on a raster of a covariate with {side**2:,} cells.
`predict_grid` gives the mean, sd, interval and one exceedance in {raster["seconds"]:.0f} s. That is
**{raster["seconds"] / rows["seconds"]:.2f} times** as long as `predict` takes for the mean alone, on a ready table of as many rows.
Beyond its output of {raster["output"]:.2f} GB, it raises the peak memory by **{max(raster["extra"], 0):.2f} GB**.

`predict_areas`, on {n_fields} exponential fields, each fitted with no tuning to {N_SURVEYED} noisy sites.
Its 95% intervals hold the true mean **{np.mean(shares):.1%}** of the time.

{table(["Area", "Coverage"], [[name, f"{share:.1%}"] for name, share in zip(AREAS, shares)])}
"""

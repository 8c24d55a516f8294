"""The low-rank models as the rows grow: a million sites, denser sites, and a stream."""

from functools import partial

import numpy as np

from benchmarks import peers
from benchmarks.data import load_modis
from benchmarks.harness import measure, timed
from benchmarks.low_rank import N_KNOTS, TIME_CAP, gpboost, ours, results_table
from benchmarks.modis import case
from skspatial_bayes import LowRankGPRegressor
from skspatial_bayes.datasets import make_spatial_regression

SIZES = 10**5, 10**6
SAMPLE = 10_000
FITC = {"gp_approx": "fitc", "num_ind_points": N_KNOTS}
N_BATCHES, BATCH_ROWS = 100, 100_000


def simulate(n_rows):
    X, y = make_spatial_regression(n_rows + n_rows // 10, coef=(), random_state=0)
    return X[:n_rows], y[:n_rows], X[n_rows:], y[n_rows:]


def stream():
    rng, model, seconds = np.random.default_rng(0), LowRankGPRegressor(), 0.0

    def batch():
        X = rng.random((BATCH_ROWS, 3))
        surface = np.sin(6 * X[:, 0]) * np.cos(4 * X[:, 1]) + 2 * X[:, 2]
        return X, surface + rng.normal(0, 0.3, BATCH_ROWS)

    for _ in range(N_BATCHES):
        seconds += timed(partial(model.partial_fit, *batch()))[1]
    X, y = batch()
    return peers.scores(y, *model.predict(X, return_std=True)) | {"seconds": seconds}


def run():
    small, large = (ours(simulate(n), residual="multiresolution") for n in SIZES)
    whole = ours(load_modis(), n_knots=N_KNOTS)
    image = {
        "Diagonal": whole,
        "GPBoost FITC": gpboost(TIME_CAP, whole, **FITC),
        "Diagonal, on a sample": ours(load_modis(SAMPLE), n_knots=N_KNOTS),
        "GPBoost FITC, on the sample": measure(case, peers.gpboost, SAMPLE, FITC),
    }
    streamed = measure(stream)
    return f"""## Low rank with more rows

A simulated exponential field with noise. Times are for tuning, fitting, and predicting a tenth as many rows.

{results_table({"Multi-resolution": small, "The same, on ten times the sites": large})}

Ten times the sites take **{large["seconds"] / small["seconds"]:.1f} times** as long.

The satellite image with {N_KNOTS} knots and no correlated residual, on all rows and on a sample.
[The manual](low_rank.md#why-more-rows-can-do-harm) says why the sample does better.

{results_table(image)}

Streaming {N_BATCHES * BATCH_ROWS:,} rows of a smooth surface through `partial_fit`, with 200 knots and batches of
{BATCH_ROWS:,}, takes {streamed["seconds"]:.0f} s and **{streamed["peak_gb"]:.2f} GB**. The held-out RMSE is \
{streamed["rmse"]:.3f}, where the noise has an sd of 0.3.
"""

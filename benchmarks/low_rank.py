"""The low-rank model beside GPBoost's FITC, and as a stream."""

from functools import partial

import numpy as np

from benchmarks import peers
from benchmarks.harness import measure, table, timed
from benchmarks.modis import case
from skspatial_bayes import LowRankGPRegressor
from skspatial_bayes.datasets import make_spatial_regression

N_KNOTS = 500
FITC = {"gp_approx": "fitc", "num_ind_points": N_KNOTS}
TIME_CAP = 6  # GPBoost is stopped at this multiple of our time
N_BATCHES, BATCH_ROWS = 100, 100_000


def low_rank(X, y, X_new, **parameters):
    model = LowRankGPRegressor(n_knots=N_KNOTS, **parameters)
    return model.fit(X, y).predict(X_new, return_std=True)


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
    LowRankGPRegressor().fit(*make_spatial_regression(500, random_state=0))  # fills the cache
    ours = measure(case, low_rank)
    limit = TIME_CAP * ours["seconds"]
    results = {
        "Low rank": ours,
        "GPBoost FITC": measure(case, peers.gpboost, None, FITC, limit=limit + 10),
        "Low rank, on a sample": measure(case, low_rank, 10_000),
        "Low rank, on a sample, isotropic": measure(case, low_rank, 10_000, {"anisotropy": None}),
        "GPBoost FITC, on the sample": measure(case, peers.gpboost, 10_000, FITC),
    }
    rows = [
        [name, r["rows"], r["seconds"], r["peak_gb"], *peers.accuracy_cells(r)]
        if r
        else [name, ours["rows"], f"over {limit:.0f} (stopped)", None, None, None, None]
        for name, r in results.items()
    ]
    streamed = measure(stream)
    return f"""## Low rank and streaming

The satellite image with {N_KNOTS} knots: tuning, fitting and prediction. GPBoost is stopped at {TIME_CAP} times our
time, so accuracy is compared on a sample. The field is rough, and both lose to the NNGP above.

{table(["Method", "Rows", "Time", "Peak GB", "RMSE", "CRPS", "95% coverage"], rows)}

Streaming {N_BATCHES * BATCH_ROWS:,} rows of a smooth surface through `partial_fit`, with 200 knots and batches of
{BATCH_ROWS:,}, takes {streamed["seconds"]:.0f} s and **{streamed["peak_gb"]:.2f} GB**. The held-out RMSE is \
{streamed["rmse"]:.3f}, where the noise has an sd of 0.3.
"""

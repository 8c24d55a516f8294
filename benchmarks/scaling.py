"""Time and memory against rows."""

import numpy as np

from benchmarks import peers
from benchmarks.data import load_data
from benchmarks.harness import ROOT, measure, table, timed
from skspatial_bayes.datasets import make_spatial_regression

SIZES = [10**k for k in range(3, 8)]
SERIES = {
    "NNGP": (peers.nngp, None, SIZES),
    "NNGP, clustered sites": (peers.nngp, 50, SIZES),
    "GPBoost": (peers.gpboost, None, SIZES[:3]),
    "Gradient boosting": (peers.boosting, None, SIZES[:4]),
}


def simulated(method, n_rows, n_clusters=None):
    X, y = make_spatial_regression(
        n_rows + n_rows // 10, coef=(), n_clusters=n_clusters, random_state=0
    )
    peers.warm_up()
    repeats = 3 if method is not peers.gpboost and n_rows <= 10**6 else 1
    prediction, seconds = timed(lambda: method(X[:n_rows], y[:n_rows], X[n_rows:]), repeats)
    return peers.scores(y[n_rows:], *prediction) | {"seconds": seconds}


def canopy():
    X, y, X_test, y_test = load_data("canopy")
    peers.warm_up()
    prediction, seconds = timed(lambda: peers.nngp(X, y, X_test))
    return peers.scores(y_test, *prediction) | {"seconds": seconds, "rows": len(y)}


def draw(results):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6.4, 4), layout="constrained")
    axes = figure.subplots()
    for name, series in results.items():
        axes.loglog(SIZES[: len(series)], [r["seconds"] for r in series], "o-", label=name)
    axes.set(xlabel="training rows", ylabel="seconds to tune, fit and predict")
    axes.grid(alpha=0.3)
    axes.legend(frameon=False)
    figure.savefig(ROOT / "doc" / "images" / "scaling.png", dpi=110)


def run():
    results = {
        name: [measure(simulated, method, n_rows, n_clusters) for n_rows in sizes]
        for name, (method, n_clusters, sizes) in SERIES.items()
    }
    draw(results)
    rows = []
    for name, series in results.items():
        growth = [None, *np.exp(np.diff(np.log([r["seconds"] for r in series])))]
        rows += [
            [name, n_rows, r["seconds"], factor, r["peak_gb"], *peers.accuracy_cells(r)]
            for n_rows, r, factor in zip(SIZES, series, growth)
        ]
    real = measure(canopy)
    rows.append(
        [
            "NNGP, canopy height",
            real["rows"],
            real["seconds"],
            None,
            real["peak_gb"],
            *peers.accuracy_cells(real),
        ]
    )

    return f"""## From a thousand rows to ten million

![Time against rows](images/scaling.png)

A simulated exponential field with noise. Times are for tuning, fitting, and predicting a tenth as
many rows. Growth is the time over that of a tenth of the rows. The last line is real: NASA G-LiHT
canopy height at Harvard Forest, with a fifth of its 1.7 million rows held out and predicted.

{table(["Method", "Rows", "Time", "Growth", "Peak GB", "RMSE", "CRPS", "95% coverage"], rows)}
"""

"""Accuracy with no tuning, on every continuous data set that fits in seconds."""

from functools import partial

import pandas as pd

from benchmarks import peers
from benchmarks.data import available, load_data
from benchmarks.harness import measure, table, timed
from skspatial_bayes import (
    ConjugateNNGPRegressor,
    SpatialBoostingRegressor,
    WarpedTargetRegressor,
    metrics,
)

# What a user must say about each set. Its first two columns are the coordinates.
SETS = {
    "argo": {"metric": "sphere", "time": "day"},
    "house": {},
    "house_blocks": {},
    "jura": {},
    "kaust_smooth": {},
    "kaust_time_5": {"time": "t"},
    "modis_temperature": {},
    "pm10": {"time": "day"},
    "pm10_gaps": {"time": "day"},
    "rainfall": {"metric": "sphere"},
    "rio_lines": {},
    "sic2004": {},
    "tmax": {"metric": "sphere", "time": "day"},
}
WITH_COVARIATES = ("house", "house_blocks", "jura", "rainfall")
FOREST_ROWS = 20_000
PEER_SECONDS = 60


def one_hot(X, X_new):
    both = pd.get_dummies(pd.concat([X, X_new]), drop_first=True, dtype=float)
    return both[: len(X)], both[len(X) :]


def ours(name: str) -> dict:
    """Score this package's estimators, by their whole predictive distributions."""
    X, y, X_new, y_new = load_data(name)
    settings, (numbers, new_numbers) = (
        SETS[name] | {"coords": list(X.columns[:2])},
        one_hot(X, X_new),
    )
    peers.warm_up()

    def score(model, X=numbers, X_new=new_numbers) -> dict:
        forecast, seconds = timed(lambda: model.fit(X, y).predict_distribution(X_new))
        scorers = {"rmse": metrics.rmspe, "crps": metrics.crps, "coverage": metrics.coverage}
        return {key: scorer(y_new, forecast) for key, scorer in scorers.items()} | {
            "seconds": seconds
        }

    default = score(ConjugateNNGPRegressor(**settings))
    auto = score(gp := ConjugateNNGPRegressor(covariance="auto", **settings))
    # Boosting would learn this covariance again. It is given it, and charged for the time.
    inner = ConjugateNNGPRegressor(covariance=gp.covariance_, delta2=gp.delta2_)
    boosted = score(SpatialBoostingRegressor(inner, **settings), X, X_new)
    boosted["seconds"] += auto["seconds"]
    return {
        "default": default,
        '`covariance="auto"`': auto,
        "`SpatialBoostingRegressor`": boosted,
        "`WarpedTargetRegressor`": score(WarpedTargetRegressor(**settings)),
    }


PEERS = {
    "gradient boosting": peers.boosting,
    "random forest": partial(peers.random_forest, max_rows=FOREST_ROWS, max_features=0.5),
    "GPBoost's trees and GP": peers.gpboost_trees,
}


def peer(name: str, method: str) -> dict:
    X, y, X_new, y_new = load_data(name)
    X, X_new = one_hot(X, X_new)
    (mean, sd), seconds = timed(lambda: PEERS[method](X, y, X_new))
    return peers.scores(y_new, mean, sd) | {"seconds": seconds}


def run() -> str:
    rows, (names, not_run) = [], available(SETS)
    for name in names:
        results = measure(ours, name)
        del results["peak_gb"]
        for method in PEERS:
            if PEERS[method] is not peers.gpboost_trees or name in WITH_COVARIATES:
                results[method] = measure(peer, name, method, limit=PEER_SECONDS)
        for k, (method, result) in enumerate(results.items()):
            cells = [None, None, None, f"over {PEER_SECONDS}"]
            if result is not None:
                cells = [*peers.accuracy_cells(result), result["seconds"]]
            rows.append(["" if k else f"`{name}`", method, *cells])
    return f"""## Accuracy with no tuning

`ConjugateNNGPRegressor` and the two wrappers are told only the
coordinates, the time column and whether the map is a sphere. Gradient boosting is scikit-learn's
`HistGradientBoostingRegressor` as it comes, and the random forest grows 100 trees on up to
{FOREST_ROWS:,} rows each, with half the columns at a split; neither gives intervals.
GPBoost runs where there are covariates, with 100 trees beside a Vecchia GP whose covariance it
learns first, under a linear mean. A peer may take
{PEER_SECONDS} seconds. Scores are on each set's held-out rows, and times cover fitting and predicting.

{table(["data", "method", "RMSE", "CRPS", "95% coverage", "time"], rows)}
{not_run}
"""

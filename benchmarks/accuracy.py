"""Accuracy with no tuning, on every continuous data set that fits in seconds."""

from functools import partial

import pandas as pd

from benchmarks import peers
from benchmarks.harness import load_data, measure, table, timed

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


def one_hot(X, X_new):
    both = pd.get_dummies(pd.concat([X, X_new]), drop_first=True, dtype=float)
    return both[: len(X)], both[len(X) :]


def nngp(X, y, X_new, **settings):
    X, X_new = one_hot(X, X_new)
    return peers.nngp(X, y, X_new, **settings)


def boosting(X, y, X_new, **settings):
    X, X_new = one_hot(X, X_new)
    return peers.boosting(X, y, X_new)


# Each takes the rows as they come, and the set's settings.
METHODS = {
    "default": nngp,
    '`covariance="auto"`': partial(nngp, covariance="auto"),
    "gradient boosting": boosting,
}


def case(name: str, method: str) -> dict:
    X, y, X_new, y_new = load_data(name)
    settings = SETS[name] | {"coords": list(X.columns[:2])}
    peers.warm_up()
    (mean, sd), seconds = timed(lambda: METHODS[method](X, y, X_new, **settings))
    return peers.scores(y_new, mean, sd) | {"seconds": seconds}


def run() -> str:
    rows = []
    for name in SETS:
        for k, method in enumerate(METHODS):
            result = measure(case, name, method)
            label = "" if k else f"`{name}`"
            rows.append([label, method, *peers.accuracy_cells(result), result["seconds"]])
    return f"""## Accuracy with no tuning

`python -m benchmarks accuracy`. `ConjugateNNGPRegressor` is told only the coordinates, the time
column and whether the map is a sphere. Gradient boosting is scikit-learn's
`HistGradientBoostingRegressor` as it comes, and gives no intervals. Scores are on each set's
held-out rows, and times cover fitting and predicting.

{table(["data", "method", "RMSE", "CRPS", "95% coverage", "time"], rows)}
"""

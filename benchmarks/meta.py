"""Stacking and meta-kriging beside one NNGP, and stacking at the published size."""

import numpy as np
from scipy.linalg import blas, lapack
from threadpoolctl import threadpool_limits

from benchmarks import peers
from benchmarks.data import load_data
from benchmarks.harness import N_THREADS, measure, table, timed
from skspatial_bayes import (
    ConjugateGPRegressor,
    ConjugateNNGPRegressor,
    PredictiveStackingRegressor,
    SpatialMetaKriging,
    metrics,
)
from skspatial_bayes.datasets import make_spatial_regression

METHODS = {
    "One NNGP": ConjugateNNGPRegressor,
    "Stacking": PredictiveStackingRegressor,
    "Meta-kriging": SpatialMetaKriging,
}
DATA_SETS = {"house": ("wall", "euclidean"), "argo": ("day", "sphere")}
N_ROWS, N_SUBSETS, N_NEW, N_COMMON = 1_000_000, 2000, 2500, 1000
GRID = {"phi": [3, 4, 5], "delta2": [0.25]}


def real(name, method):
    unused, metric = DATA_SETS[name]
    X, y, X_test, y_test = load_data(name)
    X, X_test = X.drop(columns=unused), X_test.drop(columns=unused)
    model = METHODS[method](metric=metric)
    model.fit(X[::40], y[::40]).predict(X_test[:9])
    prediction, seconds = timed(lambda: model.fit(X, y).predict_distribution(X_test), 3)
    return true_scores(y_test, prediction) | {"seconds": seconds}


def true_scores(y, prediction):
    scores = {"rmse": metrics.rmspe, "crps": metrics.crps, "coverage": metrics.coverage}
    return {name: score(y, prediction) for name, score in scores.items()}


def published(stacked):
    X, y = make_spatial_regression(N_ROWS + N_NEW, phi=4, tau2=0.25, random_state=0)
    model = ConjugateNNGPRegressor()
    if stacked:
        model = PredictiveStackingRegressor(
            ConjugateGPRegressor(), param_grid=GRID, n_subsets=N_SUBSETS, n_jobs=N_THREADS
        )
    PredictiveStackingRegressor(ConjugateGPRegressor()).fit(X[:200], y[:200])
    peers.warm_up()
    prediction, seconds = timed(
        lambda: model.fit(X[:N_ROWS], y[:N_ROWS]).predict_distribution(X[N_ROWS:])
    )
    result = true_scores(y[N_ROWS:], prediction) | {"seconds": seconds}
    if stacked:
        n_scored = sum(np.count_nonzero(stack.weights_) for stack in model.estimators_)
        result["lapack"] = bare_lapack(n_scored, n_predicting=len(prediction.df))
    return result


def bare_lapack(n_scored, n_predicting):
    """Time each call on one thread, and take their total to divide perfectly between the threads."""
    n = N_ROWS // N_SUBSETS
    matrix = np.asfortranarray(np.eye(n) + 0.5)
    factor = lapack.dpotrf(matrix)[0]

    def seconds(routine, *fixed, operand, **options):
        copies = [operand.copy(order="F") for _ in range(25)]
        return timed(lambda: routine(*fixed, copies.pop(), **options), 25)[1]

    def solve(n_columns):
        operand = np.ones((n, n_columns))
        return seconds(blas.dtrsm, 1.0, factor, operand=operand, trans_a=1, overwrite_b=1)

    with threadpool_limits(1):
        factorize = seconds(lapack.dpotrf, operand=matrix, overwrite_a=1, clean=0)
        invert = seconds(lapack.dtrtri, operand=factor, overwrite_c=1)
        total = N_SUBSETS * len(GRID["phi"]) * (factorize + invert)
        total += n_scored * solve(N_COMMON) + n_predicting * (factorize + solve(N_NEW))
    return total / N_THREADS


def run():
    results = {
        (name, method): measure(real, name, method) for name in DATA_SETS for method in METHODS
    }
    stacked = measure(published, True)
    results["simulated", f"Stacking {N_SUBSETS:,} exact GPs"] = stacked
    results["simulated", "One NNGP"] = measure(published, False)
    rows = [
        [*key, r["seconds"], r["peak_gb"], *peers.accuracy_cells(r)] for key, r in results.items()
    ]
    return f"""## Stacking and meta-kriging

Default settings on Lucas County house prices (20,000 rows to fit) and Argo ocean temperatures
(26,000, on the sphere). The simulation repeats a run by Presicce and Banerjee: {N_ROWS:,} sites, {N_SUBSETS:,} subsets,
3 candidates and {N_NEW:,} predictions, which took them 63 minutes on 5 cores.

{table(["Data", "Method", "Time", "Peak GB", "RMSE", "CRPS", "95% coverage"], rows)}

The bare LAPACK calls of that run (factorisations, leave-one-out inverses and triangular solves) would
take {stacked["lapack"]:.0f} s if they divided perfectly between the threads. The run takes \
**{stacked["seconds"] / stacked["lapack"]:.2f} times** that.
"""

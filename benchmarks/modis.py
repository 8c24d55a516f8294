"""Filling the gaps in a satellite image, beside other libraries."""

import os
import tempfile

from benchmarks import peers
from benchmarks.data import load_modis
from benchmarks.harness import measure, table, timed
from skspatial_bayes import ConjugateNNGPRegressor


def case(method, n_train=None, options=None, repeats=1, warm=True):
    X, y, X_test, y_test = load_modis(n_train)
    if method is peers.nngp and warm:
        peers.warm_up()
    prediction, seconds = timed(lambda: method(X, y, X_test, **options or {}), repeats)
    return peers.scores(y_test, *prediction) | {"seconds": seconds, "rows": len(y)}


def first_fit():
    with tempfile.TemporaryDirectory() as os.environ["NUMBA_CACHE_DIR"]:
        try:
            return measure(case, peers.nngp, None, None, 1, False)["seconds"]
        finally:
            del os.environ["NUMBA_CACHE_DIR"]


def run():
    model = ConjugateNNGPRegressor(anisotropy=None).fit(*load_modis()[:2])
    fixed = {"phi": model.phi_, "delta2": model.delta2_, "anisotropy": None, "neighbors": "nearest"}
    their_fixed = {"fixed": (model.intercept_, model.tau2_, model.sigma2_, model.phi_)}
    cases = {
        "**NNGP, no arguments**": (peers.nngp, None, None, 5),
        'NNGP, `neighbors="nearest"`': (peers.nngp, None, {"neighbors": "nearest"}, 5),
        "NNGP, isotropic": (peers.nngp, None, {"anisotropy": None}, 3),
        "GPBoost": (peers.gpboost,),
        "NNGP, isotropic, nearest, fixed parameters": (peers.nngp, None, fixed, 5),
        "GPBoost, the same fixed parameters": (peers.gpboost, None, their_fixed),
        "Random forest": (peers.random_forest,),
        "Gradient boosting": (peers.boosting, None, None, 3),
        "NNGP, on PyKrige's sample": (peers.nngp, 10_000, None, 3),
        "PyKrige, 30 nearest points": (peers.pykrige, 10_000),
        "NNGP, on scikit-learn's sample": (peers.nngp, 2000, None, 3),
        "scikit-learn's Gaussian process": (peers.sklearn_gp, 2000),
    }
    results = {name: measure(case, *arguments) for name, arguments in cases.items()}
    rows = [
        [name, r["rows"], r["seconds"], r["peak_gb"], *peers.accuracy_cells(r)]
        for name, r in results.items()
    ]
    ours, nearest, _, theirs, ours_fixed, theirs_fixed = (row[2] for row in rows[:6])
    cold = first_fit()
    return f"""## A satellite image under cloud

Land surface temperature from NASA MODIS, in degrees C, split as by Heaton et al. (2019). Times are
for the fit, with tuning, and for 42,740 predictions with their sd. GPBoost has its Vecchia
approximation with 15 neighbours and the exponential covariance. PyKrige and scikit-learn's Gaussian
process hold all pairs of rows in memory, so they get a random sample. The tree models give no sd.

{table(["Method", "Rows", "Time", "Peak GB", "RMSE", "CRPS", "95% coverage"], rows)}

The NNGP is **{theirs / ours:.0f} times** as fast as GPBoost when both tune, \
**{theirs / nearest:.0f} times** if it too
predicts from the nearest sites, and **{theirs_fixed / ours_fixed:.0f} times** with all parameters fixed.
Its lead in accuracy comes from the learned anisotropy: compare the isotropic row.

The very first fit, compilation included, takes {cold:.1f} s: {cold / theirs:.0%} of GPBoost's tuned time.
"""

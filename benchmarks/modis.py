"""Filling the gaps in a satellite image, beside other libraries."""

from benchmarks import peers
from benchmarks.data import load_modis
from benchmarks.harness import measure, table, timed
from skspatial_bayes import ConjugateNNGPRegressor


def case(method, n_train=None, options=None, repeats=1):
    X, y, X_test, y_test = load_modis(n_train)
    if method is peers.nngp:
        peers.warm_up()
    prediction, seconds = timed(lambda: method(X, y, X_test, **options or {}), repeats)
    return peers.scores(y_test, *prediction) | {"seconds": seconds, "rows": len(y)}


def run():
    model = ConjugateNNGPRegressor(anisotropy=None).fit(*load_modis()[:2])
    fixed = {"phi": model.phi_, "delta2": model.delta2_, "anisotropy": None, "neighbors": "nearest"}
    their_fixed = {"fixed": (model.intercept_, model.tau2_, model.sigma2_, model.phi_)}
    isotropic = {"anisotropy": None, "neighbors": "nearest"}
    cases = {
        "**NNGP, no arguments**": (peers.nngp, None, None, 7),
        'NNGP, `neighbors="nearest"`': (peers.nngp, None, {"neighbors": "nearest"}, 7),
        "GPBoost, a range for each axis": (peers.gpboost, None, {"anisotropic": True}),
        "NNGP, isotropic": (peers.nngp, None, {"anisotropy": None}, 7),
        "NNGP, isotropic, nearest": (peers.nngp, None, isotropic, 7),
        "GPBoost, isotropic": (peers.gpboost,),
        "NNGP, isotropic, nearest, fixed parameters": (peers.nngp, None, fixed, 15),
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
    default, nearest, their_axes, _, like, theirs, ours_fixed, theirs_fixed = (
        r[2] for r in rows[:8]
    )
    ratios = [
        ["No arguments, against its isotropic model", theirs / default],
        ["No arguments, against its range for each axis", their_axes / default],
        ['`neighbors="nearest"`, against its isotropic model', theirs / nearest],
        ["The same model: isotropic, nearest, tuned", theirs / like],
        ["The same model, with all parameters fixed", theirs_fixed / ours_fixed],
    ]
    return f"""## A satellite image under cloud

Land surface temperature from NASA MODIS, in degrees C, split as by Heaton et al. (2019). Times are
for the fit, with tuning, and for 42,740 predictions with their sd. GPBoost has its Vecchia
approximation with 15 neighbours and the exponential covariance. PyKrige and scikit-learn's Gaussian
process hold all pairs of rows in memory, so they get a random sample. The tree models give no sd.

{table(["Method", "Rows", "Time", "Peak GB", "RMSE", "CRPS", "95% coverage"], rows)}

{table(["The NNGP beside GPBoost", "Times as fast"], ratios)}

The NNGP's lead in accuracy comes from its anisotropy, which can lie along any direction, and from its
choice of neighbours in the gaps. With neither, compare the row "isotropic, nearest".
"""

"""The low-rank model under each residual, beside the NNGP, GPBoost and the last release."""

from benchmarks import peers, release
from benchmarks.accuracy import one_hot
from benchmarks.data import load_data, load_modis
from benchmarks.harness import measure, table
from benchmarks.modis import case

N_KNOTS = 500
TIME_CAP = 5  # GPBoost is stopped at this multiple of our time
START_UP = 10  # seconds, for a process to load its libraries and data
HEADER = ["Method", "Rows", "Time", "Peak GB", "RMSE", "CRPS", "95% coverage"]


def load_house():
    X, y, X_new, y_new = load_data("house")
    X, X_new = (frame.to_numpy() for frame in one_hot(X, X_new))
    return X, y, X_new, y_new


def ours(data, estimator="LowRankGPRegressor", **parameters):
    result = measure(release.fit_and_predict, estimator, parameters, data)
    return result | peers.scores(*result["forecast"])


def gpboost(cap, beside, **options):
    """Stop GPBoost on the satellite image at ``cap`` times the time of a result of ours."""
    limit = cap * beside["seconds"]
    result = measure(case, peers.gpboost, None, options, limit=limit + START_UP)
    return result or {"rows": beside["rows"], "seconds": f"over {limit:.0f} (stopped)"}


def results_table(results):
    rows = [
        [name, r["rows"], r["seconds"]]
        + ([r["peak_gb"], *peers.accuracy_cells(r)] if "rmse" in r else [None] * 4)
        for name, r in results.items()
    ]
    return table(HEADER, rows)


def each_residual(data):
    return {
        "NNGP": ours(data, "ConjugateNNGPRegressor"),
        "Multi-resolution": ours(data, residual="multiresolution"),
        "Full-scale": ours(data, residual="taper"),
    }


def run():
    modis, house = load_modis(), load_house()
    image = each_residual(modis)
    tapered = image["Full-scale"]
    theirs = image["GPBoost, full-scale"] = gpboost(
        TIME_CAP,
        tapered,
        gp_approx="full_scale_tapering",
        num_ind_points=200,
        cov_fct_taper_range=tapered["fitted"]["taper_"],
        cov_fct_taper_shape=1.0,
    )
    lead = (
        f"{theirs['seconds'] / tapered['seconds']:.1f}" if "rmse" in theirs else f"over {TIME_CAP}"
    )
    now = image[f"Diagonal, {N_KNOTS} knots"] = ours(modis, n_knots=N_KNOTS)
    with release.released():
        before = image[f"The same in version {release.VERSION}"] = ours(modis, n_knots=N_KNOTS)
    return f"""## Low rank

Tuning, fitting and prediction, with the defaults but for `residual`. On the satellite image:

{results_table(image)}

The full-scale model is **{lead} times** as fast as GPBoost's `full_scale_tapering`, with 200 k-means
knots and the same taper. The diagonal model is **{before["seconds"] / now["seconds"]:.1f} times** as fast as in version \
{release.VERSION}.

On Lucas County's house prices, with their covariates:

{results_table(each_residual(house) | {"Diagonal": ours(house)})}
"""

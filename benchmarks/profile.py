"""Where the time goes, and how close the main kernel comes to the processor's peak."""

import cProfile

import numpy as np

from benchmarks import peers
from benchmarks.data import load_modis
from benchmarks.harness import measure, table, timed
from skspatial_bayes import ConjugateNNGPRegressor
from skspatial_bayes._geometry.graph import build_graph
from skspatial_bayes._geometry.sites import distinct_sites
from skspatial_bayes._geometry.tree import SiteTree
from skspatial_bayes._models.covariance import Covariance
from skspatial_bayes._models.local_kriging import conditional_sensitivity, conditional_statistics
from skspatial_bayes._models.neighborhoods import Neighborhoods
from skspatial_bayes._runtime.threads import resources
from skspatial_bayes.covariance import Exponential
from skspatial_bayes.covariance._domain import Axes

STAGES = {
    "Finding repeated sites": distinct_sites,
    "Building k-d trees": SiteTree.__init__,
    "Max-min ordering": SiteTree.maxmin_radii,
    "Ordered neighbour search": SiteTree.earlier_neighbors,
    "Likelihood passes (the main kernel)": conditional_statistics,
    "Passes with gradients": conditional_sensitivity,
}


def profiled(work):
    """Return the seconds that the work takes, and those in each function's code."""
    with cProfile.Profile() as profile:
        total = timed(work)[1]
    return total, {entry.code: entry.totaltime for entry in profile.getstats()}


def shares(parameters):
    X, y, X_test, _ = load_modis()
    peers.warm_up()
    model = ConjugateNNGPRegressor(n_threads=1, **parameters)
    fitting, spent = profiled(lambda: model.fit(X, y))
    seconds = {name: spent.get(function.__code__, 0.0) for name, function in STAGES.items()}
    seconds["The rest of the fit"] = fitting - sum(seconds.values())
    predicting, spent = profiled(lambda: model.predict(X_test, return_std=True))
    seconds["Neighbours of new sites"] = searching = spent[Neighborhoods.of.__code__]
    seconds["Kriging new sites"] = predicting - searching
    total = fitting + predicting
    return {"shares": {name: value / total for name, value in seconds.items()}, "seconds": total}


def kriging_pass(n_sites, m):
    """Return a call of the main kernel on random sites."""
    sites = np.random.default_rng(0).random((n_sites, 2))
    sites, noise = sites[SiteTree(sites).index], np.ones(n_sites)
    neighbors = build_graph(sites, np.eye(2), m).neighbors
    covariance = Covariance(Exponential(phi=5.0, anisotropy=None), Axes(2), 0.1)
    return lambda: covariance.krige_locally(sites, noise, sites, neighbors)


def kernel(n_sites=200_000, m=15):
    solve, matrix = kriging_pass(n_sites, m), np.ones((2000, 2000))
    with resources(n_threads=1):
        seconds = timed(solve, 9)[1]
        peak = 2 * 2000**3 / timed(lambda: matrix @ matrix.copy(), 5)[1]
    # A pair takes 6 operations for its distance, 1 for the root and 30 for the exponential.
    operations = 37 * m * (m + 1) / 2 + (m + 1) ** 3 / 3 + m**2
    return {"ns": 1e9 * seconds / n_sites, "rate": operations * n_sites / seconds, "peak": peak}


def run():
    fixed = {"phi": 1.0, "delta2": 1e-3, "anisotropy": None}
    results = [measure(shares, parameters) for parameters in ({}, fixed)]
    rows = [[name, *(f"{r['shares'][name]:.0%}" for r in results)] for name in results[0]["shares"]]
    rows.append(["Total time, on one thread", *(r["seconds"] for r in results)])
    main = measure(kernel)
    return f"""## One fit, stage by stage

Each stage's share of fitting the satellite image and predicting its gaps.

{table(["Stage", "Tuned", "Fixed parameters"], rows)}

The main kernel builds and solves one site's system of 15 neighbours in {main["ns"]:.0f} ns on one core.
That is {main["rate"] / 1e9:.0f} GFLOP/s, or **{main["rate"] / main["peak"]:.0%} of the core's peak**, \
taken as the {main["peak"] / 1e9:.0f} GFLOP/s of a large matrix
product. The count includes the polynomial for each exponential, and takes a square root as one operation.
"""

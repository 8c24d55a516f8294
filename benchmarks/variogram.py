"""Time and memory of the variogram and of spatial folds, at a million rows."""

from benchmarks.harness import measure, table, timed
from skspatial_bayes.datasets import make_spatial_regression
from skspatial_bayes.model_selection import SpatialBlockKFold
from skspatial_bayes.variogram import empirical_variogram, fit_variogram

N_ROWS = 1_000_000
TRUTH = {"phi": 30.0, "sigma2": 1.0, "tau2": 0.1}


def case() -> dict:
    X, y = make_spatial_regression(N_ROWS, random_state=0, **TRUTH)
    variogram, seconds = timed(lambda: empirical_variogram(X, y), repeats=3)
    model = fit_variogram(variogram)
    return {
        "seconds": seconds,
        "folds": timed(lambda: list(SpatialBlockKFold().split(X)), repeats=3)[1],
        "bins": len(variogram.distance),
        "shortest": float(variogram.distance[0]),
        "fitted": [getattr(model, name) for name in TRUTH],
    }


def run() -> str:
    result = measure(case)
    estimates = table(["", *TRUTH], [["truth", *TRUTH.values()], ["variogram", *result["fitted"]]])
    return (
        "## Variograms and spatial folds\n\n"
        f"On {N_ROWS:,} simulated rows in the unit square, `empirical_variogram` takes "
        f"{result['seconds']:.1f} s for {result['bins']} bins, the first at a distance of "
        f"{result['shortest']:.2g}. Five folds of `SpatialBlockKFold` take {result['folds']:.1f} s."
        f" The process peaks at {result['peak_gb']:.2f} GB.\n\n{estimates}"
    )

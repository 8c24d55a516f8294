"""The low-rank estimator's knots: from the user's parameters to points, and warnings about them."""

from typing import Any

import numpy as np

from skspatial_bayes._geometry.knots import place_knots
from skspatial_bayes._geometry.search import NeighborSearch
from skspatial_bayes._geometry.sites import distinct_sites
from skspatial_bayes._inference.training import Training
from skspatial_bayes._inputs.layout import Layout, on_sphere, to_lon_lat
from skspatial_bayes._inputs.table import read_table
from skspatial_bayes._models.covariance import Covariance
from skspatial_bayes._models.knot_basis import KnotBasis, squares
from skspatial_bayes._models.observations import neutral_metric
from skspatial_bayes._runtime.arrays import Floats
from skspatial_bayes._runtime.checks import check_memory, warn
from skspatial_bayes.covariance._domain import Axes

_CURES = "residual='multiresolution' or ConjugateNNGPRegressor"
_N_PROBES = 250
_NEGLIGIBLE = 1e-6  # of the field's variance
_MOST_IGNORED = 1 / 3  # a correlation


def user_knots(knots: Floats, layout: Layout) -> Floats:
    """Return knots in the coordinates of X."""
    if layout.metric == "sphere":
        return np.column_stack([to_lon_lat(knots[:, :3]), knots[:, 3:]])
    return knots.copy()


def _as_points(knots: Floats, layout: Layout) -> Floats:
    if layout.metric == "sphere":
        return np.column_stack([on_sphere(knots[:, :2]), knots[:, 2:]])
    return knots


def choose_knots(knots: Any, n_knots: int, training: Training, seed: int) -> Floats:
    """Return distinct knots as points, placed by a method or read from an array."""
    points, layout = training.points, training.layout
    if isinstance(knots, str):
        n_sites = _count_sites(training, enough=n_knots)
        _check_size(min(n_knots, n_sites))  # placing them can take minutes
        scales = neutral_metric(points, layout.n_space).diagonal()
        method = "cells" if knots == "grid" and layout.metric == "sphere" else knots
        placed = place_knots(points * scales, n_knots, method, seed) / scales
        chosen = _as_points(user_knots(placed, layout), layout)  # lifts them onto the sphere
    else:
        chosen = _read_knots(knots, layout)
        n_knots = len(chosen)
        _check_size(n_knots)
        n_sites = _count_sites(training, enough=n_knots)
    if n_sites < n_knots:
        warn(
            f"The {n_knots} knots outnumber the {n_sites} distinct sites, and {len(chosen)} are "
            "used. Lower n_knots, or use ConjugateGPRegressor, which is exact."
        )
    return chosen


def _check_size(n_knots: int) -> None:
    what = f"A model with {n_knots:,} knots"
    check_memory(64.0 * n_knots**2, what, "Use fewer, or ConjugateNNGPRegressor.")


def _count_sites(training: Training, enough: int) -> int:
    """Count the distinct sites. A few rows mostly show enough, and save counting them all."""
    for some in (training.points[: 4 * enough], training.points):
        if (n_sites := len(distinct_sites(some, training.layout.n_space)[0])) >= enough:
            break
    return n_sites


def _read_knots(knots: Any, layout: Layout) -> Floats:
    n_columns = len(Axes.of(layout)) - (layout.metric == "sphere")
    expected = f"knots must be a method's name or an array with {n_columns} columns"
    try:
        table = read_table(knots)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{expected}, but reading it failed: {error}") from None
    array = table.stack(list(range(len(table.columns))))
    if array.shape[1] != n_columns:
        raise ValueError(f"{expected}; got shape {array.shape}.")
    points = _as_points(array, layout)
    distinct = np.sort(distinct_sites(points, layout.n_space)[0])
    if len(distinct) < len(points):
        warn(
            f"{len(points) - len(distinct)} of the knots coincide with others, and are dropped. "
            "Pass distinct knots."
        )
    return points[distinct]


def _typical_gap(knots: Floats, points: Floats, covariance: Covariance) -> float:
    """Return the median distance from a site to the nearest knot."""
    sample = points[:: max(1, len(points) // 2000)]
    search = NeighborSearch((knots - knots[0]) @ covariance.metric.T)
    return float(np.median(search.query((sample - knots[0]) @ covariance.metric.T)[0]))


def warn_of_independence(knots: Floats, points: Floats, covariance: Covariance) -> None:
    """Warn if what the knots miss at a site cannot be taken as noise."""
    if _typical_gap(knots, points, covariance) < 1e-6 * covariance.effective_range:
        return
    if covariance.delta2 == 0:
        warn(f"With delta2=0, a low-rank model interpolates only at its knots. Use {_CURES}.")
    if 4 * len(distinct_sites(head := points[:100_000])[0]) < len(head):
        warn(
            "Most rows repeat a site, but this model takes what its knots miss as independent "
            f"between rows. Raise n_knots to the number of sites, or use {_CURES}."
        )


def warn_if_sparse(knots: Floats, points: Floats, covariance: Covariance) -> None:
    """Warn if the knots miss much of the field."""
    if (gap := _typical_gap(knots, points, covariance)) > covariance.effective_range / 5:
        warn(
            f"The knots lie too far apart for the fitted range: a typical site is {gap:.3g} from "
            f"one, and correlation ends near {covariance.effective_range:.3g}. Raise n_knots, "
            f"or use {_CURES}."
        )


def warn_of_cut_residual(
    knots: Floats, points: Floats, covariance: Covariance, noise: float, n_links: int = 0
) -> None:
    """Warn if what the knots miss is still correlated beyond a point's ``n_links`` nearest.

    ``noise`` is the typical inverse weight of a row.
    """
    if n_links + 1 >= len(points):
        return
    mapped, step = (points - points[0]) @ covariance.metric.T, 1 + len(points) // _N_PROBES
    beyond = NeighborSearch(mapped).query(mapped[::step], n_links + 2)[1][:, -1]
    near, far, basis = points[::step], points[beyond], KnotBasis.of(covariance, knots)
    at_near, at_far = basis.at(near), basis.at(far)
    shared = covariance.at_lags(near - far).mean() - np.vdot(at_near, at_far) / len(near)
    whole = 1 - squares(at_near).mean() + covariance.delta2 * noise + covariance.jitter
    if shared > _MOST_IGNORED * whole + _NEGLIGIBLE:
        warn(
            f"The knots miss detail that has a correlation of {shared / whole:.2f} between rows "
            "which this model takes as independent. So it overfits the knots: in gaps, the map "
            f"suffers and intervals are too narrow. Use {_CURES}."
        )

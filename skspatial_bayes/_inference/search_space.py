"""The covariance's free parameters as one vector, with bounds and starts taken from the data."""

from dataclasses import replace
from itertools import combinations, product
from typing import Any

import numpy as np

from skspatial_bayes._geometry.boxes import spread
from skspatial_bayes._geometry.search import NeighborSearch
from skspatial_bayes._models.covariance import Covariance
from skspatial_bayes._models.observations import Observations, neutral_metric
from skspatial_bayes._runtime.arrays import Floats, Ints

SCALARS = ("phi", "delta2", "nu", "time_scale")
_DELTA2_BOUNDS = (1e-9, 1e5)
_NU_BOUNDS = (0.1, 10.0)
_TIME_SCALE_FACTOR = 1e6
_MAX_LOG_STRETCH = 4.0


class SearchSpace:
    """A vector of the logs of the free scalars, then of the anisotropy's generators' weights.

    The anisotropy is the exponential of a symmetric matrix of zero trace, so its determinant is 1.
    Every bound and start scales with the data, which makes the search free of units.
    """

    def __init__(self, fixed: Covariance, free: set[str], rows: Observations, curved: bool) -> None:
        self._fixed = fixed
        points, n_space = rows.sites.points, rows.n_space
        self._scalars = [name for name in SCALARS if name in free]
        self._generators = _generators(points[:, :n_space], curved) if "anisotropy" in free else []
        self.names = self._scalars + ["anisotropy"] * len(self._generators)

        time_scale = neutral_metric(points, n_space)[-1, -1]
        start = replace(fixed, time_scale=time_scale) if "time_scale" in free else fixed
        mapped = (points - points[0]) @ start.metric.T
        self.diameter = spread(mapped)
        spacing = min(_typical_spacing(mapped), self.diameter / 4)
        self.noise_unit = 1 / rows.moments.mean_noise
        limits: dict[str, Any] = {
            "phi": (0.01 / self.diameter, 1000 / spacing),
            "delta2": np.multiply(_DELTA2_BOUNDS, self.noise_unit),
            "nu": _NU_BOUNDS,
            "time_scale": (time_scale / _TIME_SCALE_FACTOR, time_scale * _TIME_SCALE_FACTOR),
            "anisotropy": np.exp([-_MAX_LOG_STRETCH, _MAX_LOG_STRETCH]),
        }
        self.bounds = np.log([limits[name] for name in self.names]).reshape(-1, 2).T
        self._starts = {
            "phi": np.geomspace(2 / self.diameter, 1 / spacing, 5),
            "delta2": np.multiply([0.02, 1.0], self.noise_unit),
            "nu": [0.8],
            "time_scale": time_scale * np.array([1 / 30, 1, 30]),
            "anisotropy": [1.0],
        }

    def positions(self, *names: str) -> Ints:
        return np.flatnonzero([name in names for name in self.names])

    def starts(self) -> list[list[Floats]]:
        """Return a coarse grid, in groups that share one metric."""
        grid = np.log(list(product(*(self._starts[name] for name in self.names))))
        times = grid[:, self.positions("time_scale")].sum(axis=1)
        return [list(grid[times == time]) for time in np.unique(times)]

    def decode(self, point: Floats) -> Covariance:
        values = {name: float(np.exp(value)) for name, value in zip(self._scalars, point)}
        covariance = replace(self._fixed, **values)  # type: ignore[arg-type]
        weights = point[len(self._scalars) :]
        if not weights.any():
            return covariance
        log_stretches, axes = np.linalg.eigh(np.tensordot(weights, self._generators, 1))
        return replace(covariance, anisotropy=(axes * np.exp(log_stretches)) @ axes.T)


def _typical_spacing(points: Floats) -> float:
    distances = NeighborSearch(points).query(points[:: max(1, len(points) // 500)], 2)[0]
    return float(np.median(distances[:, -1])) or np.inf


def _generators(locations: Floats, curved: bool) -> list[Floats]:
    """Return a basis of the symmetric, traceless maps of the directions that the sites span.

    It is built on the principal axes, so a rotated map is searched along a rotated path.
    """
    centred = locations - locations.mean(axis=0)
    _, extents, directions = np.linalg.svd(centred, full_matrices=False)
    spanned = extents > 1e-6 * extents[0]
    if curved and len(extents) == 3:
        if extents[2] > 0.2 * extents[1]:
            # Across the globe only east-west against north-south means the same everywhere.
            return [np.diag([-0.5, -0.5, 1.0])]
        spanned[2] = False  # a patch, which is nearly flat
    axes = [axis * np.copysign(1, np.sum((centred @ axis) ** 3)) for axis in directions[spanned]]
    stretches = [np.outer(axes[0], axes[0]) - np.outer(axis, axis) for axis in axes[1:]]
    return stretches + [np.outer(a, b) + np.outer(b, a) for a, b in combinations(axes, 2)]

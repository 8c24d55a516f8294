"""Climb one evidence, over some of one form's parameters."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Protocol, Self

import numpy as np

from skspatial_bayes._inference.tuning.newton import (
    Optimum,
    Slopes,
    Visit,
    by_differences,
    maximize,
)
from skspatial_bayes._inference.tuning.search_space import METRIC_PARAMETERS, SearchSpace
from skspatial_bayes._models.covariance import Covariance
from skspatial_bayes._models.observations import Observations
from skspatial_bayes._runtime.arrays import Bools, Floats, Ints
from skspatial_bayes._runtime.memo import Memo

_MAX_NEIGHBOR_SEARCHES = 5
_METRIC_DRIFT = 0.15  # on the log scale; a smaller change leaves most neighbours as they are


class Surface(Protocol):
    """An evidence, as the search sees it."""

    @property
    def rows(self) -> Observations: ...

    def sample(self, n_sites: int) -> Self: ...

    def score(self, covariances: list[Covariance], guide: Covariance) -> Floats: ...

    def expand(
        self, space: SearchSpace, point: Floats, free: Ints, guide: Covariance
    ) -> tuple[float, Floats, Floats]:
        """Return the score, and its gradient and information in the coordinates ``free``."""


@dataclass(frozen=True)
class Climber:
    """Scores are the evidence's, plus the weak prior of a sum.

    Neighbours are those of a ``guide`` that holds still, so that a climb is over a smooth surface.
    """

    space: SearchSpace
    evidence: Surface
    on_pass: Callable[[], object]
    _memo: Memo = field(init=False, default_factory=Memo)

    def score(self, points: list[Floats], guide: Covariance) -> Floats:
        self.on_pass()
        values = self.evidence.score([self.space.decode(point) for point in points], guide)
        return values + [self.space.log_prior(point)[0] for point in points]

    def value(self, point: Floats) -> float:
        """Score a point with its own neighbours."""
        return float(self.score([point], self.space.decode(point))[0])

    def expand(self, point: Floats, free: Ints, guide: Covariance) -> tuple[float, Slopes]:
        """Return the score, and its slopes in the coordinates ``free``, in one pass."""
        self.on_pass()
        value, gradient, information = self._memo.get(
            "expansion",
            (point.tobytes(), free.tobytes(), guide.key),
            lambda: self.evidence.expand(self.space, point, free, guide),
        )
        prior, pull, precision = self.space.log_prior(point)
        return value + prior, (gradient + pull[free], information + np.diag(precision[free]))

    def climb(
        self,
        start: Floats,
        moving: Bools,
        tolerance: float = 1e-3,
        information: Floats | None = None,
    ) -> Optimum:
        """Maximise with the start's neighbours.

        A model without derivatives takes differences, along the axes of another's ``information``.
        """
        free, guide = np.flatnonzero(moving), self.space.decode(start)
        if not len(free):
            return Optimum(start, self.value(start), True, start)

        def whole(part: Floats) -> Floats:
            point = start.copy()
            point[free] = part
            return point

        def by_scoring(part: Floats) -> tuple[float, Callable[[], Slopes]]:
            value, slopes = self.expand(whole(part), free, guide)
            return value, lambda: slopes

        visit: Visit = by_scoring
        if information is not None:
            axes = np.linalg.eigh(information)[1].T
            visit = by_differences(lambda parts: self.score([*map(whole, parts)], guide), axes)
        tolerance = max(tolerance, min(1e-6 * len(self.evidence.rows), 0.1))
        optimum = maximize(visit, start[free], self.space.bounds[:, free], tolerance)
        return optimum._replace(point=whole(optimum.point), start=start)

    def settle(self, start: Floats, moving: Bools, tolerance: float = 1e-3) -> Optimum:
        """Climb, and find new neighbours for as long as the metric moves."""
        for _ in range(_MAX_NEIGHBOR_SEARCHES):
            optimum = self.climb(start, moving, tolerance)
            before, after = (self.space.decode(point).metric for point in (start, optimum.point))
            stretches = np.log(np.linalg.svd(np.linalg.solve(before.T, after.T))[1])
            if np.ptp(stretches) < 2 * _METRIC_DRIFT:
                break
            start = optimum.point
        return optimum

    @property
    def shape(self) -> Bools:
        """The coordinates outside the terms' metrics."""
        return ~self.space.mask(*METRIC_PARAMETERS)

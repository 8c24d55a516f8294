"""Maximise the posterior of some of a model's parameters. Every estimator's search is this one."""

from collections.abc import Callable, Sized
from dataclasses import dataclass
from typing import Any, Generic, Protocol, TypeVar

import numpy as np

from skspatial_bayes._inference.tuning import newton
from skspatial_bayes._inference.tuning.newton import Optimum, Visit, by_differences
from skspatial_bayes._inference.tuning.search_space import Space
from skspatial_bayes._models.statistics import Expansion
from skspatial_bayes._runtime.arrays import Bools, Floats, Ints

AnySpace = TypeVar("AnySpace", bound=Space)

_NEGLIGIBLE = 1e-6  # in log evidence for each row, with up to three coordinates
_MAX_NEIGHBOR_SEARCHES = 5  # two metrics can each favour the other's neighbours
_METRIC_DRIFT = 0.15  # on the log scale; a smaller change leaves most neighbours as they are


class LogEvidence(Protocol):
    """The log marginal likelihood of some ``rows``, as a function of the points of a space.

    The covariance ``selector`` picks the neighbours, and is fixed, so that the function is smooth.
    """

    @property
    def rows(self) -> Sized: ...

    def score(self, space: Any, points: list[Floats], selector: Any) -> Floats: ...

    def expand(self, space: Any, point: Floats, free: Ints, selector: Any) -> Expansion:
        """Return the value, with its slopes in the coordinates ``free``."""


@dataclass(frozen=True)
class LogPosterior(Generic[AnySpace]):
    """The log posterior: the evidence plus the space's prior."""

    space: AnySpace
    evidence: LogEvidence
    on_pass: Callable[[], object]

    def score(self, points: list[Floats], selector: Any) -> Floats:
        self.on_pass()
        values = self.evidence.score(self.space, points, selector)
        return values + [self.space.log_prior(point).value for point in points]

    def value(self, point: Floats) -> float:
        """Score a point with its own neighbours."""
        return float(self.score([point], self.space.decode(point))[0])

    def expand(self, point: Floats, free: Ints, selector: Any) -> Expansion:
        """Return the score, and its slopes in the coordinates ``free``, in one pass."""
        self.on_pass()
        found = self.evidence.expand(self.space, point, free, selector)
        prior = self.space.log_prior(point)
        pull = prior.gradient[free]
        information = found.information + prior.information[np.ix_(free, free)]
        # Where the prior holds a variance back from 0, the evidence is linear in it. In its log,
        # the curvature is then the slope, while Fisher's information vanishes.
        held = np.minimum(np.abs(found.gradient), np.abs(pull)) * (found.gradient * pull < 0)
        information += np.diag(np.maximum(held - found.information.diagonal(), 0))
        value = found.value + prior.value
        return Expansion(value, found.gradient + pull, information, found.variance_slopes)

    def maximize(
        self, start: Floats, moving: Bools, tolerance: float = 1e-3, axes: Floats | None = None
    ) -> Optimum:
        """Maximise with the start's neighbours. The optimum's slopes are 0 in what stood still.

        A model without derivatives takes differences, along ``axes`` in the moving coordinates.
        """
        free, selector = np.flatnonzero(moving), self.space.decode(start)
        lift = np.eye(len(start))[:, free]
        if not len(free):
            value = self.value(start)
            return Optimum(start, value, True, start, Expansion(value, 0 * start, lift @ lift.T))

        def whole(part: Floats) -> Floats:
            return np.where(moving, lift @ part, start)

        def by_scoring(part: Floats) -> tuple[float, Callable[[], Expansion]]:
            found = self.expand(whole(part), free, selector)
            return found.value, lambda: found

        visit: Visit = by_scoring
        if axes is not None:
            visit = by_differences(lambda parts: self.score([*map(whole, parts)], selector), axes)
        # The more coordinates, the more of them lie along flat ridges, where the last steps crawl.
        breadth = max(len(free) / 3, 1)
        enough = breadth * min(_NEGLIGIBLE * breadth * len(self.evidence.rows), 0.1)
        tolerance = max(tolerance, enough)
        optimum = newton.maximize(visit, start[free], self.space.bounds[:, free], tolerance)
        value, gradient, information, rates = optimum.slopes
        rates = None if rates is None else lift @ rates
        slopes = Expansion(value, lift @ gradient, lift @ information @ lift.T, rates)
        return optimum._replace(point=whole(optimum.point), start=start, slopes=slopes)

    def settle(self, start: Floats, moving: Bools, tolerance: float = 1e-3) -> Optimum:
        """Maximise, and find new neighbours for as long as the metric moves."""
        for _ in range(_MAX_NEIGHBOR_SEARCHES):
            optimum = self.maximize(start, moving, tolerance)
            before, after = (self.space.decode(point).metric for point in (start, optimum.point))
            stretches = np.log(np.linalg.svd(np.linalg.solve(before.T, after.T))[1])
            if np.ptp(stretches) < 2 * _METRIC_DRIFT:
                break
            start = optimum.point
        return optimum


def principal_axes(optimum: Optimum, moving: Bools) -> Floats:
    """Return, in rows, directions along which the moving coordinates are about independent."""
    return np.linalg.eigh(optimum.slopes.information[np.ix_(moving, moving)])[1].T

"""Find the highest hill of the NNGP's evidence, on a sample of the sites.

A small sample, the scout, tries many starts. A larger one, the pilot, settles every parameter. An
anisotropy must beat the BIC penalty, with a margin, and each term's must do so by itself.
"""

from collections.abc import Callable
from functools import partial
from itertools import takewhile
from typing import TypeVar

import numpy as np

from skspatial_bayes._inference.tuning.climbing import Climber, Surface
from skspatial_bayes._inference.tuning.newton import Optimum
from skspatial_bayes._inference.tuning.search_space import SearchSpace
from skspatial_bayes._inference.tuning.starts import (
    best_ranges,
    crossed_starts,
    metric_starts,
    with_metric_of,
)
from skspatial_bayes._models.covariance import Covariance
from skspatial_bayes._runtime.arrays import Bools, Floats, Ints

AnySurface = TypeVar("AnySurface", bound=Surface)

_SCOUT_SITES = 4000
_ROUGH = 0.05  # a tolerance at which hills can be compared
_LIFTS = 2.0 * np.arange(9)
_CLEAR_LOSS = 0.01


def scout_of(pilot: AnySurface) -> AnySurface:
    return pilot.sample(_SCOUT_SITES) if len(pilot.rows) > 2 * _SCOUT_SITES else pilot


def stretch_penalty(n_coordinates: int, n_sites: int) -> float:
    """Return what one term's anisotropy must gain."""
    return 2 + n_coordinates * np.log(n_sites) / 2


def scout_out(
    space: SearchSpace,
    scout: Surface,
    on_pass: Callable[[], object],
    like: Covariance | None = None,
) -> Optimum:
    """Return the scout's optimum. Given ``like``, only its metric is tried as a start."""
    metrics = [with_metric_of(like, space)] if like else metric_starts(space)
    return _Explorer(space, scout, on_pass).find_hill(
        metrics, [] if like else crossed_starts(space)
    )


def refine(
    space: SearchSpace,
    scouted: Optimum,
    scout: Surface,
    pilot: Surface,
    on_pass: Callable[[], object],
) -> Optimum:
    """Go on from the scout's optimum to the pilot's."""
    if scout is pilot:
        return scouted
    explorer = _Explorer(space, pilot, on_pass)
    start = lift_noise(explorer, scouted.point, space.in_use(scouted.point))
    return explorer.widen(explorer.settle(start, space.in_use(start), _ROUGH))


def widen(
    space: SearchSpace, evidence: Surface, optimum: Optimum, on_pass: Callable[[], object]
) -> Optimum:
    """Let in the anisotropies that are absent at an optimum, if they clearly gain."""
    return _Explorer(space, evidence, on_pass).widen(optimum)


def lift_noise(climber: Climber, point: Floats, moving: Bools | None) -> Floats:
    """Add noise until that clearly loses. A delta2 too small to matter is too flat to climb.

    Its slope still has a sign. A model with derivatives names the coordinates ``moving`` in the
    next climb, whose first pass then tells whether to try.
    """
    noise, guide = climber.space.mask("delta2"), climber.space.decode(point)
    if not (point < climber.space.usual - 4)[noise].any():
        return point
    if moving is not None:
        gradient = climber.expand(point, np.flatnonzero(moving), guide)[1][0]
        if (gradient[noise[moving]] < 0).all():
            return point
    best, highest = point, -np.inf
    for lifted in takewhile(
        lambda at: (at <= climber.space.usual)[noise].all(), point + np.outer(_LIFTS, noise)
    ):
        value = climber.score([lifted], guide)[0]
        if value > highest:
            best, highest = lifted, value
        elif value < highest - _CLEAR_LOSS:
            break
    return best


class _Explorer(Climber):
    def _present(self, point: Floats) -> list[Ints]:
        return [group for group in self.space.optional_groups() if point[group].any()]

    def _penalty(self, group: Ints) -> float:
        return stretch_penalty(len(group), len(self.evidence.rows.sites.points))

    def _merit(self, optimum: Optimum) -> float:
        return optimum.value - sum(map(self._penalty, self._present(optimum.point)))

    def find_hill(self, metrics: list[Floats], crossed: list[Floats]) -> Optimum:
        """Climb from the best isotropic start, a stretched one if better, and crossed ones."""

        def rank(metrics: list[Floats], lean: int) -> list[Floats]:
            starts = [
                best_ranges(self.space, at, partial(self.score, guide=self.space.decode(at)), lean)
                for at in metrics
            ]
            return [point for _, point in sorted(starts, key=lambda start: -start[0])]

        hills = [
            self.settle(point, self.space.in_use(point), _ROUGH) for point in rank(crossed, 0)[:2]
        ]
        # Which term of a sum takes the short range is a choice between hills.
        for lean in (0, 1, -1) if self.space.is_sum else (0,):
            ranked = rank(metrics, lean)
            round_ones = [point for point in ranked if not self._present(point)]
            chosen = ranked[:1] + (round_ones[:1] if self._present(ranked[0]) else [])
            hills += [self.settle(point, self.space.in_use(point), _ROUGH) for point in chosen]
        return self.widen(self._prune(max(hills, key=self._merit)))

    def _spread(self, point: Floats, moving: Bools) -> tuple[Floats, Floats]:
        """Return the scoring step from a point, and the estimates' covariance matrix."""
        free, size = np.flatnonzero(moving), self.space.size
        gradient, information = self.expand(point, free, self.space.decode(point))[1]
        spread, slopes = np.zeros((size, size)), np.zeros(size)
        spread[np.ix_(free, free)] = np.linalg.inv(information + 0.1 * np.eye(len(free)))
        # What presses on a bound would seem to promise a gain.
        slopes[free] = np.where(self.space.in_use(point)[free], 0.0, gradient)
        return spread @ slopes, spread

    @staticmethod
    def _gain(estimate: Floats, spread: Floats, group: Ints) -> float:
        part = estimate[group]
        return float(part @ np.linalg.solve(spread[np.ix_(group, group)], part)) / 2

    def widen(self, optimum: Optimum) -> Optimum:
        """Let in the anisotropies that the score test finds promising, if they keep the promise."""
        moving = self.space.in_use(optimum.point)
        if moving.all() or not np.isfinite(optimum.value):
            return optimum
        step, spread = self._spread(optimum.point, np.ones_like(moving))
        absent = [group for group in self.space.optional_groups() if not moving[group].any()]
        promising = [g for g in absent if self._gain(step, spread, g) > self._penalty(g) / 3]
        if not promising:
            return optimum
        moving[np.concatenate(promising)] = True
        before = optimum._replace(value=self.value(optimum.point))  # under the same neighbours
        wider = self.climb(optimum.point, moving, _ROUGH)
        if wider.value < before.value + min(map(self._penalty, promising)):
            return optimum
        return self._prune(self.settle(wider.point, moving, _ROUGH))

    def _prune(self, optimum: Optimum) -> Optimum:
        """Drop the anisotropies that cost less to lose than their penalty."""
        if not (present := self._present(optimum.point)):
            return optimum
        spread = self._spread(optimum.point, self.space.in_use(optimum.point))[1]
        for group in [
            g for g in present if self._gain(optimum.point, spread, g) < self._penalty(g)
        ]:
            start = optimum.point.copy()
            start[group] = 0
            optimum = max(
                optimum, self.settle(start, self.space.in_use(start), _ROUGH), key=self._merit
            )
        return optimum

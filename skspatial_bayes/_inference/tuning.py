"""Learn every "auto" by maximising the evidence.

A small sample of the sites finds the hill. A larger one, the pilot, settles the metric (anisotropy
and time scale). A last climb over phi, delta2 and nu then uses all rows.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from skspatial_bayes._inference.evidence import Evidence
from skspatial_bayes._inference.newton import Optimum, maximize
from skspatial_bayes._inference.search_space import SearchSpace
from skspatial_bayes._models.covariance import Covariance
from skspatial_bayes._runtime.arrays import Floats
from skspatial_bayes._runtime.checks import warn
from skspatial_bayes._runtime.threads import progress

_SHAPE = ("phi", "delta2", "nu")
_ISOTROPIC = (*_SHAPE, "time_scale")
_ALL = (*_ISOTROPIC, "anisotropy")
_SCOUT_SITES = 4000
_MAX_NEIGHBOR_SEARCHES = 5
_METRIC_DRIFT = 0.15  # on the log scale; a smaller change leaves most neighbours as they are
_MILD_STRETCH = 0.2  # on the log scale: ranges that differ by half
_MIN_SIGNAL = 3.0  # gain in log evidence over independent rows


@dataclass
class _Climber:
    space: SearchSpace
    on_pass: Callable[[], object]

    def score(self, evidence: Evidence, points: list[Floats], metric: Floats) -> Floats:
        self.on_pass()
        return evidence.score([self.space.decode(point) for point in points], metric)

    def best_start(self, evidence: Evidence) -> Floats:
        points, values = [], []
        for group in self.space.starts():
            metric = self.space.decode(group[0]).metric
            points += group
            values += [*self.score(evidence, group[:1], metric)]  # alone: it finds the neighbours
            values += [*self.score(evidence, group[1:], metric)]
        return points[np.argmax(values)]

    def climb(
        self, evidence: Evidence, start: Floats, names: tuple[str, ...], tolerance: float = 1e-3
    ) -> Optimum:
        """Maximise over some parameters, with the neighbours of the starting metric."""
        free, metric = self.space.positions(*names), self.space.decode(start).metric

        def whole(part: Floats) -> Floats:
            point = start.copy()
            point[free] = part
            return point

        def objective(parts: list[Floats]) -> Floats:
            return self.score(evidence, [whole(part) for part in parts], metric)

        if not len(free):
            return Optimum(start, objective([start[free]])[0], True)
        tolerance = max(tolerance, 1e-6 * len(evidence.rows))
        optimum = maximize(objective, start[free], self.space.bounds[:, free], tolerance)
        return optimum._replace(point=whole(optimum.point))

    def settle(self, evidence: Evidence, start: Floats, names: tuple[str, ...]) -> Optimum:
        """Climb, and find new neighbours for as long as the metric moves."""
        in_metric = self.space.positions("time_scale", "anisotropy")
        for _ in range(_MAX_NEIGHBOR_SEARCHES):
            optimum = self.climb(evidence, start, names)
            drift = np.abs(optimum.point - start)[in_metric].max(initial=0)
            if drift < _METRIC_DRIFT or not evidence.recipe.follows_metric:
                break
            start = optimum.point
        return optimum

    def _penalty(self, n_sites: int) -> float:
        return 2 + len(self.space.positions("anisotropy")) * np.log(n_sites) / 2

    def confirm(self, evidence: Evidence, point: Floats) -> Floats:
        """Drop a mild anisotropy that all rows do not bear out: it may be the sample's alone."""
        isotropic = point.copy()
        isotropic[self.space.positions("anisotropy")] = 0
        if not 0 < np.abs(point - isotropic).max() < _MILD_STRETCH:
            return point
        without, within = (self.climb(evidence, p, ()).value for p in (isotropic, point))
        return point if within > without + self._penalty(len(evidence.rows)) else isotropic

    def explore(self, evidence: Evidence, start: Floats) -> Optimum:
        """Settle every parameter. An anisotropy must first beat the BIC penalty, with a margin."""
        in_anisotropy = self.space.positions("anisotropy")
        if start[in_anisotropy].any():  # fewer sites were enough to show it
            return self.settle(evidence, start, _ALL)
        isotropic = self.settle(evidence, start, _ISOTROPIC)
        if not len(in_anisotropy):
            return isotropic
        penalty = self._penalty(len(evidence.rows.sites.points))
        before = self.climb(evidence, isotropic.point, ()).value  # under the same neighbours
        rough = self.climb(evidence, isotropic.point, _ALL, tolerance=penalty / 4)
        return (
            self.settle(evidence, rough.point, _ALL)
            if rough.value > before + penalty
            else isotropic
        )


def learn_covariance(
    evidence: Evidence, fixed: Covariance, free: set[str], curved: bool, pilot_only: bool = False
) -> Covariance:
    """Return ``fixed`` with the parameters in ``free`` at the evidence's maximum.

    With ``pilot_only`` the last climb, over all rows, is left out.
    """
    if not free:
        return fixed
    pilot = evidence.pilot()
    if free & {"anisotropy", "time_scale"}:  # one wild value could bend the map to isolate itself
        pilot = pilot.without_outliers()
    space = SearchSpace(fixed, free, pilot.rows, curved)
    if not space.names:
        return fixed
    with progress("Tuning") as advance:
        climber = _Climber(space, advance)
        scout = pilot.sample(_SCOUT_SITES) if len(pilot.rows) > 2 * _SCOUT_SITES else pilot
        optimum = climber.explore(scout, climber.best_start(scout))
        if scout is not pilot:
            optimum = climber.explore(pilot, optimum.point)
        if pilot_only:
            return space.decode(optimum.point)
        start = optimum.point if pilot is evidence else climber.confirm(evidence, optimum.point)
        moved = optimum.point[space.positions("time_scale", "anisotropy")].any()
        if pilot is not evidence or (moved and evidence.recipe.follows_metric):
            optimum = climber.climb(evidence, start, _SHAPE)

    if "delta2" in free and _lacks_signal(evidence, optimum.value):
        warn(
            "The data show no spatial signal: independent noise explains the residuals about as "
            "well. Check coords, or use ConjugateLinearRegressor."
        )
    elif not optimum.converged:
        warn(
            f"The search for {', '.join(dict.fromkeys(space.names))} did not converge. Fix some of "
            "them, or tune them with GridSearchCV.",
            ConvergenceWarning,
        )
    return space.decode(optimum.point)


def _lacks_signal(evidence: Evidence, log_evidence: float) -> bool:
    constant = evidence.rows.moments.gram[-1, -1] == 0
    return constant or log_evidence - evidence.without_field() < _MIN_SIGNAL

"""Climb the joint likelihood of residuals by Fisher scoring.

A small sample of the NNGP's terms, the scout, tries the starts and supplies the information. A
large one supplies the gradient of the last climbs. The neighbours are found once.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np

from skspatial_bayes._inference.cokriging.space import JointSpace
from skspatial_bayes._inference.tuning.newton import Optimum, Slopes, maximize
from skspatial_bayes._models.coregional.graph import ChannelGraph, share_neighbors
from skspatial_bayes._models.coregional.means import MeansLikelihood, Terms, sample_terms
from skspatial_bayes._models.coregional.survey import Survey
from skspatial_bayes._runtime.arrays import Floats

# For all outputs together, and at least for each.
_SCOUT_TERMS = (6000, 200)
_FINAL_TERMS = (96_000, 3000)
_MOST_RESTARTED = 60  # parameters
_ROUGH, _FINE = 0.1, 0.02  # in log likelihood, far below what the data can tell apart


def _count(terms: list[Terms]) -> int:
    return sum(len(part.weights) for part in terms)


@dataclass(frozen=True, eq=False)
class JointClimber:
    space: JointSpace
    scout: list[Terms]
    final: list[Terms]
    on_pass: Callable[[], object]

    @classmethod
    def over(
        cls,
        space: JointSpace,
        residuals: Survey,
        graph: ChannelGraph,
        correlations: Floats,
        n_neighbors: int,
        on_pass: Callable[[], object],
    ) -> Self:
        counts = np.count_nonzero(residuals.counts, axis=0)
        widths = share_neighbors(np.abs(correlations), counts, n_neighbors)
        sizes = [max(in_all // len(counts), each) for in_all, each in (_SCOUT_TERMS, _FINAL_TERMS)]
        scout, final = sample_terms(graph, residuals, widths, sizes)
        return cls(space, scout, scout if _count(scout) == _count(final) else final, on_pass)

    def explore(self, residuals: Survey, starts: list[Floats]) -> Optimum:
        """Return the scout's best hill. The first start wins a near tie."""
        likelihood = MeansLikelihood(residuals, self.space.is_factor_model)
        best = self._climb(likelihood, starts[0], self.scout, _ROUGH)
        for start in starts[1:] if len(best.point) <= _MOST_RESTARTED else []:
            other = self._climb(likelihood, start, self.scout, _ROUGH)
            best = other if other.value > best.value + _ROUGH else best
        return best

    def polish(self, residuals: Survey, start: Floats) -> Optimum:
        likelihood = MeansLikelihood(residuals, self.space.is_factor_model)
        return self._climb(likelihood, start, self.final, _FINE)

    def error_root(self, residuals: Survey, point: Floats) -> Floats:
        """Return a root of the estimate's covariance. It knows only the terms that were sampled."""
        likelihood, space = MeansLikelihood(residuals, self.space.is_factor_model), self.space
        terms = [part._replace(weights=np.ones(len(part.weights))) for part in self.final]
        found = likelihood.expand(space.decode(point), space.tangents(point), terms, informed=True)
        return space.error_root(point, found)

    def _climb(
        self, likelihood: MeansLikelihood, start: Floats, terms: list[Terms], tolerance: float
    ) -> Optimum:
        space, is_scout = self.space, terms is self.scout

        def visit(point: Floats) -> tuple[float, Callable[[], Slopes]]:
            self.on_pass()
            problem = space.decode(point), space.tangents(point)
            found = likelihood.expand(*problem, terms, informed=is_scout)

            def slopes() -> Slopes:
                informed = found if is_scout else likelihood.expand(*problem, self.scout, True)
                return space.pull_back(point, found._replace(information=informed.information))[1:]

            return space.pull_back(point, found).value, slopes

        weight = sum(part.weights.sum() for part in terms) / _count(terms)
        return maximize(visit, start, space.bounds, tolerance * weight)

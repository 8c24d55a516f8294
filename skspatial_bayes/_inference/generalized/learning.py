"""EP's evidence as a function of the covariance and of the likelihood's own parameters.

Modes and anisotropies are explored on fixed pseudo-data. The last searches renew them each step.
"""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from skspatial_bayes._inference.generalized.conditional import PseudoEvidence
from skspatial_bayes._inference.generalized.problem import Problem, PseudoData
from skspatial_bayes._inference.generalized.propagation import (
    Propagation,
    State,
    Stride,
    first_pseudo_data,
)
from skspatial_bayes._inference.tuning.exploring import (
    Candidate,
    Explorer,
    explore,
    small_sample_of,
)
from skspatial_bayes._inference.tuning.log_posterior import LogPosterior
from skspatial_bayes._inference.tuning.newton import Optimum
from skspatial_bayes._inference.tuning.search_space import SearchSpace, Specification
from skspatial_bayes._likelihoods.base import Likelihood
from skspatial_bayes._models.covariance import Covariance
from skspatial_bayes._models.observations import Observations
from skspatial_bayes._models.statistics import Expansion
from skspatial_bayes._runtime.arrays import Floats, Ints
from skspatial_bayes.covariance import Parameter

TOLERANCE, _ROUGH = 0.01, 1.0  # in log posterior
_SWEEPS = 0.03, 4  # at each step of a search: the tolerance in posterior sds, and the most
_NODE_SWEEPS = 0.01, 30  # the same where a value is needed, and not only slopes
_PROBE = 0.1, 0.5  # the shortest and the longest step that measures a curvature
_PROBE_SWEEPS = 2
_NUDGE = 1e-4


@dataclass
class PropagatedEvidence:
    """The likelihood's ``free`` parameters are the last coordinates of a point.

    ``pseudo`` is where the next sweeps start: it follows the search.
    """

    problem: Problem
    likelihood: Likelihood
    free: list[str]
    on_sweep: Callable[[], object]
    pseudo: PseudoData | None = None
    _stride: Stride = field(init=False, default_factory=Stride)

    @property
    def rows(self) -> Observations:
        return self.problem.rows

    def space(self, specification: Specification, **custom: Parameter) -> SearchSpace:
        others = {name: self.likelihood.learnable[name] for name in self.free}
        custom["delta2"] = self.likelihood.inverse_variance
        return SearchSpace(specification, self.rows, custom, others)

    def likelihood_at(self, space: SearchSpace, point: Floats) -> Likelihood:
        values: Any = space.values(point)
        found = self.likelihood.with_values({name: values[name] for name in self.free})
        if "dispersion" not in self.free:
            return found
        typical = float(np.exp(self.problem.level) * np.median(self.problem.size))
        return found.with_values({"dispersion": found.dispersion * found.dispersion_unit(typical)})

    def held(self) -> PseudoEvidence:
        """Return the evidence of the present pseudo-data."""
        assert self.pseudo is not None
        return PseudoEvidence(self.problem, self.pseudo, self.likelihood.inverse_variance)

    def propagate(
        self,
        space: SearchSpace,
        point: Floats,
        selector: Covariance,
        tolerance: float,
        max_sweeps: int,
    ) -> tuple[State, bool]:
        """Sweep at a point, and keep the pseudo-data."""
        likelihood = self.likelihood_at(space, point)
        pseudo = self.pseudo or first_pseudo_data(self.problem, likelihood)
        state, converged = Propagation(self.problem, space.decode(point), selector).run(
            likelihood, pseudo, tolerance, max_sweeps, self.on_sweep, self._stride
        )
        self.pseudo = state.pseudo
        return state, converged

    def _copy(self) -> "PropagatedEvidence":
        """Return a twin whose sweeps leave our pseudo-data as they are."""
        twin = copy(self)
        twin._stride = copy(self._stride)
        return twin

    def state_at(self, space: SearchSpace, point: Floats, selector: Covariance) -> State:
        return self._copy().propagate(space, point, selector, *_NODE_SWEEPS)[0]

    def score(self, space: SearchSpace, points: list[Floats], selector: Covariance) -> Floats:
        def score_one(point: Floats) -> float:
            state = self.state_at(space, point, selector)
            return state.log_evidence(self.problem, self.likelihood_at(space, point))

        return np.array(list(map(score_one, points)))

    def expand(
        self, space: SearchSpace, point: Floats, free: Ints, selector: Covariance
    ) -> Expansion:
        """Return no value: a few sweeps leave it less exact than its slopes."""
        return self._slopes(space, point, free, selector, *_SWEEPS)

    def _slopes(
        self, space: SearchSpace, point: Floats, free: Ints, selector: Covariance, *sweeps: Any
    ) -> Expansion:
        """With the cavities held, the likelihood's part is its leave-one-out score."""
        cavities = self.propagate(space, point, selector, *sweeps)[0].cavities
        is_own, parts = space.mask(*self.free)[free], [Expansion(0, np.empty(0), np.empty((0, 0)))]
        if not is_own.all():
            parts.append(self.held().expand(space, point, free[~is_own], selector))
        if is_own.any():
            points = point, *(point + _NUDGE * np.eye(len(point))[free[is_own]])
            here, *nudged = (
                cavities.log_scores(self.problem, self.likelihood_at(space, p)) for p in points
            )
            scores, copies = (np.array(nudged) - here) / _NUDGE, self.problem.copies
            parts.append(Expansion(0, scores @ copies, (scores * copies) @ scores.T))
        _, gradients, informations, _ = zip(*parts)
        return Expansion(np.nan, np.hstack(gradients), block_diag(*informations))

    def with_curvature(self, space: SearchSpace, mode: Optimum) -> Optimum:
        """Measure the information at the mode, by differences of the gradient.

        The average information of fixed pseudo-data can be off severalfold where rows tell little.
        """
        free, selector = np.flatnonzero(space.in_use(mode.point)), space.decode(mode.start)
        strengths, axes = np.linalg.eigh(mode.slopes.information[np.ix_(free, free)])
        directions = np.eye(space.size)[:, free] @ axes
        directions *= np.where((space.usual - mode.point) @ directions < 0, -1, 1)  # from any bound
        steps = np.clip(np.abs(strengths) ** -0.5, *_PROBE)

        def gradient(move: Floats) -> Floats:
            # The same sweeps at every point, so that what is left of EP's drift cancels.
            point = np.clip(mode.point + move, *space.bounds)
            return self._copy()._slopes(space, point, free, selector, 0.0, _PROBE_SWEEPS).gradient

        here, *around = map(gradient, [0 * mode.point, *(directions * steps).T])
        # Of each two directions, the step along the stiffer one is the shorter, and so the truer.
        bends = np.tril((here - np.array(around)) @ directions[free] / steps[:, np.newaxis])
        curvature = directions @ (bends + np.tril(bends, -1).T) @ directions.T
        information = curvature + space.log_prior(mode.point).information
        return mode._replace(slopes=mode.slopes._replace(information=information))


def learn(evidence: PropagatedEvidence, choices: list[Specification]) -> Candidate:
    """Choose one of the specifications, simplest first, and maximise its posterior."""
    space, on_pass = evidence.space(choices[0]), evidence.on_sweep
    point, is_own = space.usual, space.mask(*evidence.free)
    if is_own.any():
        point = LogPosterior(space, evidence, on_pass).maximize(point, is_own, _ROUGH).point
    else:
        evidence.propagate(space, point, space.decode(point), *_SWEEPS)

    def maximize(choice: int, of_form: Floats, before: Floats) -> Candidate:
        space = evidence.space(choices[choice])
        start = np.append(of_form, before[len(before) - len(evidence.free) :])
        objective = LogPosterior(space, evidence, on_pass)
        optimum = objective.settle(start, space.in_use(start), TOLERANCE)
        return Candidate(choice, space, optimum)

    small_sample = small_sample_of(evidence.held())
    explorer = Explorer(small_sample.space(choices[0]), small_sample, on_pass)
    best = maximize(0, explorer.find_mode().point, point)
    # Now that the pseudo-data are right, look again for an anisotropy, and for a better form.
    explorer = replace(explorer, evidence=evidence.held())
    before = best.optimum.point[~is_own]
    plain = explorer.widen(best.optimum._replace(point=before, value=explorer.value(before)))
    found = Candidate(0, explorer.space, plain)
    if len(choices) > 1:
        found = max(
            explore(explorer.evidence, choices, on_pass, found), key=lambda one: one.objective
        )
    if found.optimum.point is before:
        return best
    return maximize(found.choice, found.optimum.point, best.optimum.point)

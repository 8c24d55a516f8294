"""Learn the covariance and the likelihood's own parameters.

The Gaussian models' search finds the hill, and any anisotropy, on fixed pseudo-data. Scoring steps
then alternate with sweeps of EP, until the pseudo-data and the parameters agree.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag

from skspatial_bayes._inference.generalized.conditional import PseudoEvidence
from skspatial_bayes._inference.generalized.problem import Problem, PseudoData
from skspatial_bayes._inference.generalized.propagation import (
    Cavities,
    Gains,
    Propagation,
    Stride,
    first_pseudo_data,
    match,
)
from skspatial_bayes._inference.tuning.choosing import SITES_PER_PARAMETER
from skspatial_bayes._inference.tuning.climbing import Climber
from skspatial_bayes._inference.tuning.evidence import PILOT_SITES
from skspatial_bayes._inference.tuning.exploring import refine, scout_of, scout_out, widen
from skspatial_bayes._inference.tuning.newton import Optimum, Slopes, best_step
from skspatial_bayes._inference.tuning.search_space import SearchSpace, Specification
from skspatial_bayes._likelihoods.base import Likelihood
from skspatial_bayes._models.covariance import Covariance
from skspatial_bayes._runtime.arrays import Floats

_MAX_ROUNDS = 40
_NEW_NEIGHBORS = (0, 3, 8)  # rounds; later they hold still, so that the search can settle
_TOLERANCE = 0.01  # in log evidence, and at least a millionth of the rows
_SWEEP_TOLERANCE = 0.03
_PRIOR_SD = 3.0
_NUDGE = 1e-4


class Shapes:
    """The logs of the likelihood's ``free`` parameters, which maximise the leave-one-out score.

    That is their part of EP's evidence, with the cavities held.
    """

    def __init__(self, problem: Problem, likelihood: Likelihood, free: list[str]) -> None:
        self._problem, self._likelihood, self._free = problem, likelihood, free
        ranges = np.log([likelihood.parameters[name] for name in free]).reshape(-1, 3).T
        self.bounds, self.usual = ranges[::2], ranges[1]
        self._typical = float(np.exp(problem.level) * np.median(problem.size))

    def decode(self, point: Floats) -> Likelihood:
        likelihood: Any = self._likelihood
        likelihood = replace(likelihood, **dict(zip(self._free, np.exp(point).tolist())))
        if "dispersion" not in self._free:
            return likelihood
        unit = likelihood.dispersion_unit(self._typical)
        return replace(likelihood, dispersion=likelihood.dispersion * unit)

    def slopes(self, point: Floats, cavities: Cavities) -> Slopes:
        """Return the gradient, and the rows' outer product for the information."""
        problem, identity = self._problem, np.eye(len(point))
        if not len(point):
            return point, identity
        here, *nudged = (
            cavities.log_scores(problem, self.decode(at))
            for at in (point, *(point + _NUDGE * identity))
        )
        scores = (np.array(nudged) - here) / _NUDGE
        gradient = scores @ problem.copies + (self.usual - point) / _PRIOR_SD**2
        return gradient, (scores * problem.copies) @ scores.T + identity / _PRIOR_SD**2


def _space_of(choice: Specification, problem: Problem, likelihood: Likelihood) -> SearchSpace:
    return _limit_variance(SearchSpace(choice, problem.rows), likelihood)


def _limit_variance(space: SearchSpace, likelihood: Likelihood) -> SearchSpace:
    lows, noise = space.bounds[0], space.mask("delta2")
    lows[noise] = np.maximum(lows[noise], -np.log(likelihood.most_variance))
    return space


class Learned(NamedTuple):
    """The parameters, and pseudo-data that suit them if those cover all rows."""

    covariance: Covariance
    likelihood: Likelihood
    pseudo: PseudoData | None
    converged: bool


@dataclass
class _Search:
    """The alternation's state. ``shape`` is the likelihood's point, and ``point`` the form's."""

    problem: Problem
    shapes: Shapes
    shape: Floats
    space: SearchSpace
    point: Floats
    pseudo: PseudoData
    on_pass: Callable[[], object]
    stride: Stride = field(default_factory=Stride)

    @property
    def evidence(self) -> PseudoEvidence:
        return PseudoEvidence(self.problem, self.pseudo)

    def sweep(self, guide: Covariance, max_sweeps: int) -> tuple[Cavities, bool]:
        likelihood = self.shapes.decode(self.shape)
        propagation = Propagation(self.problem, self.space.decode(self.point), guide)
        settings = _SWEEP_TOLERANCE, max_sweeps, self.on_pass, self.stride
        state, settled = propagation.run(likelihood, self.pseudo, *settings)
        self.pseudo = state.pseudo
        return state.cavities, settled

    def alternate(self, with_form: bool = True, max_rounds: int = _MAX_ROUNDS) -> bool:
        """Return whether the parameters came to rest."""
        space, shapes = self.space, self.shapes
        free = np.flatnonzero(space.in_use(self.point) & with_form)
        bounds = np.hstack([space.bounds[:, free], shapes.bounds])
        gains = Gains(bounds.shape[1])
        tolerance = max(_TOLERANCE, 1e-6 * len(self.problem.y))
        for number in range(max_rounds):
            if number in _NEW_NEIGHBORS:
                guide = space.decode(self.point)
            cavities, settled = self.sweep(guide, max_sweeps=2 if number else 4)
            if not bounds.size:
                return True
            parts = [shapes.slopes(self.shape, cavities)]
            if len(free):
                climber = Climber(space, self.evidence, self.on_pass)
                parts.insert(0, climber.expand(self.point, free, guide)[1])
            gradients, informations = zip(*parts)
            here = np.append(self.point[free], self.shape)
            box = np.maximum(bounds[0] - here, -1), np.minimum(bounds[1] - here, 1)
            step, promise = best_step((np.hstack(gradients), block_diag(*informations)), box, [])
            if promise < tolerance and settled:
                return True
            here += np.clip(gains.lengthen(step), *box)
            self.point = self.point.copy()
            self.point[free], self.shape = np.split(here, [len(free)])
            if len(self.shape):
                matched = match(self.problem, shapes.decode(self.shape), cavities)
                self.pseudo = self.pseudo.towards(matched, self.stride.share)
        return False

    def find_hill(self) -> bool:
        """Explore from scratch, and again for an anisotropy once the pseudo-data are right."""
        self.alternate(with_form=False, max_rounds=6)
        self.point = scout_out(self.space, scout_of(self.evidence), self.on_pass).point
        converged = self.alternate()
        here = Optimum(self.point, 0.0, True, self.point)
        wider = widen(self.space, self.evidence, here, self.on_pass).point
        if (self.space.in_use(wider) == self.space.in_use(self.point)).all():
            return converged
        self.point = wider
        return self.alternate()

    def take_better_form(self, choices: list[Specification]) -> bool:
        """Move to the form that is best by AIC on the present pseudo-data, if there is one."""
        pilot, like = self.evidence, self.space.decode(self.point)
        scout = scout_of(pilot)

        def merit(space: SearchSpace, point: Floats, evidence: PseudoEvidence) -> float:
            return Climber(space, evidence, self.on_pass).value(point) - space.n_in_use(point)

        candidates, to_beat = [(self.space, self.point)], merit(self.space, self.point, scout)
        for choice in choices:
            space = _space_of(choice, self.problem, self.shapes.decode(self.shape))
            if SITES_PER_PARAMETER * space.n_in_use(0 * space.usual) <= scout.problem.n_sites:
                scouted = scout_out(space, scout, self.on_pass, like)
                if merit(space, scouted.point, scout) > to_beat:
                    candidates.append(
                        (space, refine(space, scouted, scout, pilot, self.on_pass).point)
                    )
        self.space, self.point = max(candidates, key=lambda pair: merit(pair[0], pair[1], pilot))
        return self.space is not candidates[0][0]


def _start(
    problem: Problem,
    likelihood: Likelihood,
    free: list[str],
    space: SearchSpace,
    on_pass: Callable[[], object],
) -> _Search:
    shapes = Shapes(problem, likelihood, free)
    start = np.where(space.mask("delta2"), 0.0, space.usual)
    pseudo = first_pseudo_data(problem, shapes.decode(shapes.usual))
    return _Search(problem, shapes, shapes.usual, space, start, pseudo, on_pass)


def learn_from_usual(problem: Problem, likelihood: Likelihood, space: SearchSpace) -> Learned:
    """Climb from the space's usual point, without exploring."""
    space = _limit_variance(space, likelihood)
    search = _start(problem, likelihood, [*likelihood.parameters], space, lambda: None)
    converged = search.alternate()
    likelihood = search.shapes.decode(search.shape)
    return Learned(space.decode(search.point), likelihood, search.pseudo, converged)


def learn(
    problem: Problem,
    likelihood: Likelihood,
    free: list[str],
    choices: list[Specification],
    on_pass: Callable[[], object],
) -> Learned:
    """Choose one of the specifications, simplest first, and learn it on a sample of the sites."""
    if not free and len(choices) == 1 and not choices[0].free:
        return Learned(SearchSpace(choices[0]).decode(np.empty(0)), likelihood, None, True)
    whole = problem.n_sites <= PILOT_SITES
    pilot = problem if whole else problem.take(problem.rows.pick(PILOT_SITES, clustered=True))
    space = _space_of(choices[0], pilot, likelihood)
    search = _start(pilot, likelihood, free, space, on_pass)
    converged = search.find_hill() if space.size else search.alternate()
    if len(choices) > 1 and search.take_better_form(choices[1:]):
        converged = search.alternate()
    covariance, likelihood = search.space.decode(search.point), search.shapes.decode(search.shape)
    return Learned(covariance, likelihood, search.pseudo if whole else None, converged)

"""Find the highest mode of the posterior, on a sample of the sites.

A small sample tries many starts. A larger one, the tuning *subsample*, settles every parameter. An
anisotropy's prior has a point mass at none, whose weight against the rest is judged by BIC.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Protocol, Self, TypeVar

import numpy as np

from skspatial_bayes._inference.quantities import Quantity, covariance_quantities, effect_quantities
from skspatial_bayes._inference.tuning.log_posterior import LogEvidence, LogPosterior
from skspatial_bayes._inference.tuning.newton import Optimum
from skspatial_bayes._inference.tuning.search_space import SearchSpace, Specification
from skspatial_bayes._inference.tuning.starts import (
    best_ranges,
    crossed_starts,
    metric_starts,
    with_metric_of,
    with_terms_of,
)
from skspatial_bayes._models.covariance import Covariance
from skspatial_bayes._models.observations import Observations
from skspatial_bayes._models.statistics import Expansion
from skspatial_bayes._runtime.arrays import Bools, Floats, Ints
from skspatial_bayes.effects._blocks import scaled

AnyEvidence = TypeVar("AnyEvidence", bound="FieldEvidence")

SITES_PER_PARAMETER = 10  # the usual rule of thumb
_SMALL_SAMPLE_SITES = 4000  # enough to rank starts and forms, each of which is a pass
_ROUGH = 0.05  # for each coordinate: a tenth of what chance adds to the log evidence
_ROUGH_RIVAL = 2e-4  # for each row: a fifteenth of what a rival must gain in held-out gaps
_MOST_RIVALS = 2  # of the first form, which go on to the subsample


class FieldEvidence(LogEvidence, Protocol):
    """The evidence of a model with one field."""

    @property
    def rows(self) -> Observations: ...

    def sample(self, n_sites: int) -> Self: ...

    def space(self, specification: Specification) -> SearchSpace: ...


@dataclass(frozen=True)
class Candidate:
    """The number of a specification, and its best parameters so far."""

    choice: int
    space: SearchSpace
    optimum: Optimum

    @classmethod
    def fixed(cls, specification: Specification) -> Self:
        """Return the candidate that has nothing to learn."""
        point = np.empty(0)
        slopes = Expansion(0.0, point, np.empty((0, 0)))
        return cls(0, SearchSpace(specification), Optimum(point, 0.0, True, point, slopes))

    @property
    def covariance(self) -> Covariance:
        return self.space.decode(self.optimum.point)

    def describe(self, point: Floats) -> dict[str, Quantity]:
        """Return a conjugate model's parameters near the mode, with variances up to a factor."""
        covariance, rates = self.space.decode(point), self.optimum.slopes.variance_slopes
        sigma2 = 1.0 if rates is None else float(np.exp(rates @ (point - self.optimum.point)))
        variances = {
            "sigma2": sigma2,
            "delta2": covariance.delta2,
            "tau2": sigma2 * covariance.delta2,
        }
        found = effect_quantities(scaled(covariance.blocks, sigma2), covariance.axes)
        return (
            found
            | covariance_quantities(covariance)
            | {k: Quantity(v) for k, v in variances.items()}
        )

    @property
    def objective(self) -> float:
        """The log posterior, less AIC's penalty."""
        return self.optimum.value - np.count_nonzero(self.space.in_use(self.optimum.point))


def small_sample_of(subsample: AnyEvidence) -> AnyEvidence:
    return (
        subsample.sample(_SMALL_SAMPLE_SITES)
        if len(subsample.rows) > 2 * _SMALL_SAMPLE_SITES
        else subsample
    )


def stretch_penalty(n_coordinates: int, n_sites: int) -> float:
    """Return what one anisotropy must gain."""
    return 2 + n_coordinates * np.log(n_sites) / 2


def explore(
    subsample: FieldEvidence,
    choices: list[Specification],
    on_pass: Callable[[], object],
    first: Candidate | None = None,
) -> list[Candidate]:
    """Return the first form, and the best of those that the sites pin down and that beat it by AIC.

    Each is at its optimum on the subsample. The search for the ``first`` may be done already.
    """
    small_sample = small_sample_of(subsample)
    explorer = Explorer(
        small_sample.space(choices[0]) if first is None else first.space, small_sample, on_pass
    )
    if first is None:
        optimum = explorer.find_mode()
    else:
        optimum = first.optimum._replace(value=explorer.value(first.optimum.point))
    tried = [plain := Candidate(0, explorer.space, optimum)]
    for choice in range(1, len(choices)):
        space = small_sample.space(choices[choice])
        if SITES_PER_PARAMETER * space.in_use(space.usual).sum() > len(
            small_sample.rows.sites.points
        ):
            continue
        rival, bases = Explorer(space, small_sample, on_pass), _bases(choice, choices, tried)
        if not bases:
            tried.append(Candidate(choice, space, rival.find_mode(like=plain.covariance)))
        elif bases[choice] is max(bases.values(), key=lambda base: base.objective):
            tried.append(Candidate(choice, space, rival.extend(bases[choice].covariance)))
    rivals = sorted(
        (one for one in tried if one.objective > plain.objective), key=lambda one: -one.objective
    )
    shortlist = [plain, *sorted(rivals[:_MOST_RIVALS], key=lambda one: one.choice)]

    def refine(finalist: Candidate) -> Candidate:
        if first is not None and finalist is plain:
            return first
        is_costly = finalist is not plain and not finalist.covariance.has_one_distance
        slack = is_costly * _ROUGH_RIVAL * len(subsample.rows)
        explorer = Explorer(finalist.space, subsample, on_pass, slack)
        start = finalist.optimum.point
        optimum = explorer.widen(explorer.roughly(start, finalist.space.in_use(start)))
        return Candidate(finalist.choice, finalist.space, optimum)

    return shortlist if small_sample is subsample else list(map(refine, shortlist))


def _bases(
    choice: int, choices: list[Specification], tried: list[Candidate]
) -> dict[int, Candidate]:
    """Find the forms that add the same several products as ``choice`` to a form that was tried.

    Return, by the number of each, the form that it adds them to.
    """
    products = [[*map(repr, one.form.products)] for one in choices]
    added = products[choice][1:]
    found = {
        number: base
        for number, own in enumerate(products)
        for base in tried
        if len(added) > 1 and own == products[base.choice] + added
    }
    return found if choice in found else {}


@dataclass(frozen=True)
class Explorer(LogPosterior[SearchSpace]):
    """Compares modes, and decides which anisotropies are present.

    A search may end up to ``slack`` below its mode.
    """

    evidence: FieldEvidence
    slack: float = 0.0

    def _present(self, point: Floats) -> list[Ints]:
        return [group for group in self.space.optional_groups() if point[group].any()]

    def _penalty(self, group: Ints) -> float:
        return stretch_penalty(len(group), len(self.evidence.rows.sites.points))

    def _objective(self, optimum: Optimum) -> float:
        return optimum.value - sum(map(self._penalty, self._present(optimum.point)))

    def _tolerance(self, moving: Bools) -> float:
        return max(_ROUGH * moving.sum(), self.slack)

    def roughly(self, start: Floats, moving: Bools) -> Optimum:
        """Settle near enough to a mode to compare it with others."""
        return self.settle(start, moving, self._tolerance(moving))

    def extend(self, base: Covariance) -> Optimum:
        """Maximise from the parameters of the form that this one adds to."""
        start = with_terms_of(base, self.space)
        return self.widen(self._prune(self.roughly(start, self.space.in_use(start))))

    def find_mode(self, like: Covariance | None = None) -> Optimum:
        """Maximise from the best isotropic start, a stretched one if better, and crossed ones.

        Given ``like``, only its metric is tried.
        """
        metrics = [with_metric_of(like, self.space)] if like else metric_starts(self.space)

        def rank(metrics: list[Floats], shift: int) -> list[Floats]:
            starts = [
                best_ranges(
                    self.space, at, partial(self.score, selector=self.space.decode(at)), shift
                )
                for at in metrics
            ]
            return [point for _, point in sorted(starts, key=lambda start: -start[0])]

        starts = [] if like else rank(crossed_starts(self.space), 0)[:2]
        # Which term of a sum takes the short range is a choice between modes.
        for shift in (0, 1, -1) if self.space.is_sum else (0,):
            ranked = rank(metrics, shift)
            round_ones = [point for point in ranked if not self._present(point)]
            starts += ranked[:1] + (round_ones[:1] if self._present(ranked[0]) else [])
        distinct = {point.tobytes(): point for point in starts}.values()
        modes = [self.roughly(point, self.space.in_use(point)) for point in distinct]
        return self.widen(self._prune(max(modes, key=self._objective)))

    @staticmethod
    def _gain(estimate: Floats, root: Floats, group: Ints) -> float:
        """Return half of Wald's statistic for some coordinates."""
        part = estimate[group]
        return float(part @ np.linalg.solve(root[group] @ root[group].T, part)) / 2

    def widen(self, optimum: Optimum) -> Optimum:
        """Let in the anisotropies that the score test finds promising, if they keep the promise."""
        point, moving = optimum.point, self.space.in_use(optimum.point)
        if moving.all() or np.isinf(optimum.value):
            return optimum
        here = self.expand(point, np.arange(len(point)), self.space.decode(point))
        root = self.space.laplace_root(here.information, np.ones_like(moving))
        # What presses on a bound would seem to promise a gain.
        step = root @ root.T @ np.where(moving, 0.0, here.gradient)
        absent = [group for group in self.space.optional_groups() if not moving[group].any()]
        promising = [g for g in absent if self._gain(step, root, g) > self._penalty(g) / 3]
        if not promising:
            return optimum
        moving[np.concatenate(promising)] = True
        wider = self.maximize(point, moving, self._tolerance(moving))
        if wider.value < here.value + min(map(self._penalty, promising)):
            return optimum
        return self._prune(self.roughly(wider.point, moving))

    def _prune(self, optimum: Optimum) -> Optimum:
        """Drop the anisotropies that cost less to lose than their penalty."""
        point, space = optimum.point, self.space
        root = space.laplace_root(optimum.slopes.information, space.in_use(point))
        for group in self._present(point):
            if self._gain(point, root, group) < self._penalty(group):
                start = optimum.point.copy()
                start[group] = 0
                without = self.roughly(start, space.in_use(start))
                optimum = max(optimum, without, key=self._objective)
        return optimum

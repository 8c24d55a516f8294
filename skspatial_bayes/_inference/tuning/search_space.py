"""All that a form leaves at "auto", and delta2, as one vector."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

from skspatial_bayes._kernels.gradients import WEIGH, Tangent
from skspatial_bayes._models.covariance import Covariance
from skspatial_bayes._models.observations import Observations
from skspatial_bayes._runtime.arrays import Bools, Floats, Ints
from skspatial_bayes.covariance._domain import Axes, Domain
from skspatial_bayes.covariance._forms import Form, Term, is_auto
from skspatial_bayes.covariance._parameters import Learnable, Parameter, Shares
from skspatial_bayes.covariance._program import Move, compile_tangent, moves_between
from skspatial_bayes.covariance._settings import first_term, given_shares

METRIC_PARAMETERS = ("anisotropy", "time_scale")
_DELTA2 = Parameter(1e-9, 1e5, [0.02, 1.0])  # times the mean inverse noise weight
_HALF_WIDTH = 1e-4
# The likelihood hardly sees a sum's longest range, and would give it a wild variance.
_REACH_IN_SUMS = 2.0
_PRIOR_SD_IN_SUMS = 2.5


class Specification(NamedTuple):
    """A settled form and delta2, with "auto" for all that is to be learned."""

    form: Form
    axes: Axes
    delta2: Any

    @property
    def free(self) -> set[str]:
        """The names of what is to be learned."""
        names = {name for term in self.form.terms for name in term._free(self.axes)}
        names |= {"share"} if sum(map(is_auto, given_shares(self.form))) > 1 else set()
        return names | {"delta2"} if is_auto(self.delta2) else names

    @property
    def integrable(self) -> list[str]:
        """Which of the first term's phi and delta2 are free."""
        values = {"phi": getattr(first_term(self.form), "phi", None), "delta2": self.delta2}
        return [name for name, value in values.items() if is_auto(value)]


@dataclass(frozen=True)
class Slot:
    """One free parameter and its coordinates. The shares and delta2 belong to no ``term``."""

    name: str
    term: int | None
    learnable: Learnable
    at: slice


class SearchSpace:
    """Every bound and start scales with ``rows``, which makes the search free of units.

    A specification that leaves nothing free needs no rows.
    """

    def __init__(self, specification: Specification, rows: Observations | None = None) -> None:
        self.form, self.axes, self._delta2 = specification
        self._terms, products = self.form.terms, self.form.products
        self._leaders = [0, *accumulate(map(len, products))][:-1]  # each product's first term
        self.is_sum = len(products) > 1
        reach = {"reach": _REACH_IN_SUMS} if self.is_sum else {}
        points = np.empty((0, len(self.axes))) if rows is None else rows.sites.points
        self.domain = Domain(self.axes, points, **reach)
        self.slots: list[Slot] = []
        self.size = 0

        shares = given_shares(self.form)
        self._open = [k for k, share in enumerate(shares) if is_auto(share)]
        self._shares = Shares(len(self._open), 1 - sum(s for s in shares if not is_auto(s)))
        for number, term in enumerate(self._terms):
            # A decay's search scales with the metric, so that takes its usual value first.
            for name in sorted(term._free(self.axes), key=METRIC_PARAMETERS.__contains__)[::-1]:
                learnable = term._learnable(name, self.domain)
                term = term._with(**{name: learnable.starts[0]})
                self._add(name, number, learnable)
        if len(self._open) > 1:
            self._add("share", None, self._shares)
        if is_auto(self._delta2):
            assert rows is not None
            unit = 1 / rows.moments.mean_noise
            starts = [start * unit for start in _DELTA2.starts]
            self._add("delta2", None, Parameter(_DELTA2.low * unit, _DELTA2.high * unit, starts))

        learnables = [slot.learnable for slot in self.slots]
        self.bounds = np.hstack([np.empty((2, 0)), *(one.bounds for one in learnables)])
        self.usual = np.hstack([[], *(one.encode(one.starts[0]) for one in learnables)])
        self.optional: Bools = np.hstack([[], *(one.optional for one in learnables)]) > 0
        self._prior_precision = (
            self.is_sum / _PRIOR_SD_IN_SUMS**2 * ~self.mask("anisotropy", "delta2")
        )

    def _add(self, name: str, term: int | None, learnable: Learnable) -> None:
        width = learnable.bounds.shape[1]
        self.slots.append(Slot(name, term, learnable, slice(self.size, self.size + width)))
        self.size += width

    def mask(self, *names: str) -> Bools:
        """Mark the coordinates of the parameters with these names."""
        marked = np.zeros(self.size, dtype=bool)
        for slot in self.slots:
            marked[slot.at] = slot.name in names
        return marked

    @property
    def names(self) -> list[str]:
        """The free parameters, the best known first."""
        names = dict.fromkeys(slot.name for slot in self.slots)
        return sorted(names, key=lambda name: (name != "phi", name != "delta2"))

    def in_use(self, point: Floats) -> Bools:
        """Mark all coordinates but the anisotropies that are absent at a point."""
        marked = ~self.optional
        for group in self.optional_groups():
            marked[group] = point[group].any()
        return marked

    def n_in_use(self, point: Floats) -> int:
        """Count the parameters, but for the anisotropies that are absent at a point."""
        return int(np.count_nonzero(~self.optional | (point != 0)))

    def optional_groups(self) -> list[Ints]:
        """Return the coordinates that enter or stay out together."""
        groups = [slot.at.start + np.flatnonzero(slot.learnable.optional) for slot in self.slots]
        return [group for group in groups if len(group)]

    def term_at(self, number: int, point: Floats) -> Term:
        own = [slot for slot in self.slots if slot.term == number]
        return self._terms[number]._with(**{s.name: s.learnable.decode(point[s.at]) for s in own})

    def decode(self, point: Floats) -> Covariance:
        terms = [self.term_at(number, point) for number in range(len(self._terms))]
        values = {s.name: s.learnable.decode(point[s.at]) for s in self.slots if s.term is None}
        if self.is_sum:
            for product, share in zip(self._open, values.get("share", [self._shares.total])):
                terms[self._leaders[product]].share = float(share)
        delta2 = float(values.get("delta2", self._delta2))
        return Covariance(self.form.with_terms(terms), self.axes, delta2)

    def log_prior(self, point: Floats) -> tuple[float, Floats, Floats]:
        """Return a sum's weak prior: its log density, gradient and diagonal precision."""
        gradient = self._prior_precision * (self.usual - point)
        return float(gradient @ (point - self.usual)) / 2, gradient, self._prior_precision

    def tangent(self, point: Floats, free: Ints) -> Tangent:
        """Describe how the covariance changes with each of the coordinates ``free``."""
        terms = [self.term_at(number, point) for number in range(len(self._terms))]
        firsts = [0, *accumulate(len(term._factors(self.axes)) for term in terms)]
        owners = [slot for slot in self.slots for _ in range(slot.at.start, slot.at.stop)]

        def moves(parameter: int, coordinate: int) -> Iterator[Move]:
            slot, nudge = owners[coordinate], _HALF_WIDTH * (np.arange(self.size) == coordinate)
            below, above = (slot.learnable.decode((point + n)[slot.at]) for n in (-nudge, nudge))
            if slot.term is not None:
                term = terms[slot.term]
                low, high = (
                    term._with(**{slot.name: v})._factors(self.axes) for v in (below, above)
                )
                yield from moves_between(parameter, firsts[slot.term], low, high, 2 * _HALF_WIDTH)
            elif slot.name == "share":
                for product, rate in zip(self._open, np.log(above / below) / (2 * _HALF_WIDTH)):
                    # A term's last factor is never one that only warps another.
                    yield Move(parameter, WEIGH, firsts[self._leaders[product] + 1] - 1, rate)

        every = [move for pair in enumerate(free) for move in moves(*pair)]
        return compile_tangent(every, self.mask("delta2")[free].astype(float), len(self.axes))

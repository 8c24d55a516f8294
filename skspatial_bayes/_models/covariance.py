"""A covariance with all its parameters, ready to evaluate."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from skspatial_bayes._kernels import correlation
from skspatial_bayes._kernels.correlation import Program, fill_correlations
from skspatial_bayes._kernels.kriging import krige_locally, krige_runs
from skspatial_bayes._kernels.lanes import LANES
from skspatial_bayes._kernels.selection import select_greedily
from skspatial_bayes._runtime.arrays import Floats, Ints, as_input
from skspatial_bayes._runtime.persistence import migration, saved
from skspatial_bayes._runtime.threads import map_chunks
from skspatial_bayes.covariance import SameTime
from skspatial_bayes.covariance._domain import Axes
from skspatial_bayes.covariance._forms import Form, Term, is_auto
from skspatial_bayes.covariance._program import (
    Factor,
    compile_program,
    correlation_at_lags,
    multiplier,
)
from skspatial_bayes.covariance._radial import named_term
from skspatial_bayes.covariance._settings import first_term, given_shares
from skspatial_bayes.effects._blocks import COLUMNS, FIELD, LEVELS, Block, Loadings

_ALIKE = 3.0  # a stretch between two metrics, up to which they have about the same neighbours
_LONGEST_RUN = 32  # a longer one would leave other lanes idle


@saved("covariance")
@dataclass(frozen=True, eq=False)
class Covariance:
    """V = R + delta2 / weight + jitter, where R is the correlation of a form with no "auto".

    ``blocks`` has the effects' variances, over sigma2. Slopes that vary add their fields to R, at
    points that are followed by multipliers: one for the form's own field, and one for each slope.
    """

    form: Form
    axes: Axes
    delta2: float
    jitter: float = 0.0
    blocks: tuple[Block, ...] = ()

    @cached_property
    def first(self) -> Term:
        return first_term(self.form)

    def value(self, name: str) -> Any:
        """Return delta2 or a parameter of the first term, or None where it does not apply."""
        if name == "delta2":
            return self.delta2
        value = getattr(self.first, name, None)
        return None if is_auto(value) else value

    @property
    def anisotropy(self) -> Floats:
        """The first term's map of space."""
        matrix = self.value("anisotropy")
        return np.eye(self.axes.n_space) if matrix is None else matrix

    @cached_property
    def shares(self) -> Floats:
        shares = np.array([1.0 if is_auto(share) else share for share in given_shares(self.form)])
        return shares / shares.sum()

    @property
    def factors(self) -> list[list[Factor]]:
        """The factors of each product."""
        return [
            [factor for term in product for factor in term._factors(self.axes)]
            for product in self.form.products
        ]

    @cached_property
    def program(self) -> Program:
        """The form's own field."""
        return compile_program(self.factors, self.shares.tolist())

    @cached_property
    def slopes(self) -> list[tuple["Covariance", float]]:
        """The field of each slope that varies, and its variance."""
        fields = [block for block in self.blocks if block.kind == FIELD]
        return [(Covariance(b.form, self.axes, 0.0), b.variance * b.unit) for b in fields]

    @cached_property
    def _joint_program(self) -> Program:
        return multiplied_program([(self, 1.0), *self.slopes])

    def program_at(self, points: Floats) -> Program:
        """Return the program for points with multipliers, or without."""
        return self.program if points.shape[-1] == len(self.axes) else self._joint_program

    def variances_at(self, points: Floats) -> Floats | float:
        """Return the diagonal of R."""
        return self._of_fields(
            points[:, len(self.axes) :] if points.shape[1] > len(self.axes) else None
        )

    def _of_fields(self, multipliers: Floats | None) -> Floats | float:
        return 1.0 if multipliers is None else multipliers**2 @ [1.0, *(v for _, v in self.slopes)]

    def _each(self, kind: str) -> Floats:
        own = [block for block in self.blocks if block.kind == kind]
        return np.repeat([float(b.variance) for b in own], [b.size for b in own] or 0)

    @cached_property
    def column_variances(self) -> Floats:
        """The prior variance of each penalised column's coefficient."""
        return self._each(COLUMNS)

    @cached_property
    def level_variances(self) -> Floats:
        """The prior variance of each level of the groups that the model integrates out."""
        return self._each(LEVELS)

    def of_rows(self, design: Floats, loadings: Loadings) -> Floats:
        """Return what the fields and the blocks add to each row's prior variance."""
        penalised = design[:, design.shape[1] - len(self.column_variances) :]
        variances = np.einsum("ij,ij,j->i", penalised, penalised, self.column_variances)
        if loadings.levels is not None:
            variances += (loadings.weights**2 * self.level_variances[loadings.levels]).sum(axis=1)
        return variances + self._of_fields(loadings.multipliers)

    @property
    def signal(self) -> float:
        """What the field, if there is one, and the effects add to a typical row's variance."""
        return bool(self.axes.n_space) + sum(block.variance * block.unit for block in self.blocks)

    @property
    def key(self) -> tuple[Any, ...]:
        """Equal for covariances whose own field and noise are the same."""
        return self.delta2, self.jitter, *(array.tobytes() for array in self.program)

    @cached_property
    def metric(self) -> Floats:
        """The linear map of points after which the nearest are about the most alike.

        Space is as the first term over it sees it. Time is set against space by the first product
        that decays in both, or else by the first terms that decay in each.
        """
        axes, n = self.axes, self.axes.n_space
        metric = np.eye(len(axes))
        spatial = [term for term in self.form.terms if "anisotropy" in term._inherited(axes)]
        if spatial:
            own = spatial[0]._metric(axes)
            metric[: len(own)] = own
        if axes.has_time and not (spatial and "time_scale" in spatial[0]._inherited(axes)):
            metric[n, n] = self._time_against_space()
        return metric

    @cached_property
    def has_one_distance(self) -> bool:
        """Whether ``metric`` says about all there is to say on which points are alike."""
        first, *others = self.form.terms
        if self.axes.has_time:
            return not others and "time_scale" in first._inherited(self.axes)
        return not self.other_metrics

    @cached_property
    def other_metrics(self) -> list[Floats]:
        """The terms' own maps of points, where they differ much from ``metric`` and each other."""
        if len(self.form.terms) == 1:
            return []
        found, n = [self.metric], self.axes.n_space
        for term in self.form.terms:
            if "anisotropy" not in term._inherited(self.axes):
                continue
            own, metric = term._metric(self.axes), self.metric.copy()
            metric[: len(own)] = own
            if len(own) == n:  # it has no say in time, so space keeps its volume
                volume = np.linalg.det(self.metric[:n, :n]) / np.linalg.det(own[:, :n])
                metric[:n] *= abs(volume) ** (1 / n)
            if all(np.linalg.cond(np.linalg.solve(one.T, metric.T)) > _ALIKE for one in found):
                found.append(metric)
        return found[1:]

    def _time_against_space(self) -> float:
        factors, transforms = self.program[:2]
        n, product = self.axes.n_space, factors[:, correlation.PRODUCT]
        decays = (factors[:, correlation.PROFILE] != correlation.INDICATOR) & (product >= 0)
        rates = np.zeros((len(self.shares), 2))
        for number, transform in zip(product[decays], transforms[decays]):
            in_space = abs(np.linalg.det(transform[:n, :n])) ** (1 / n)
            rates[number] += in_space, np.abs(transform[:, n]).max()
        both = rates[rates.all(axis=1)]
        space, time = both[0] if len(both) else rates[(rates > 0).argmax(axis=0), [0, 1]]
        width = 1.0 if self.axes.box is None else np.ptp(self.axes.box, axis=0).max() or 1.0
        if space == 0:  # only a site's own series counts
            space = 1000 / width
        if time == 0 and any(isinstance(term, SameTime) for term in self.form.terms):
            return float(width / 1000)  # all other times are alike, and pools add a row's own
        return float(time / space) if time and space else 1.0

    @property
    def effective_range(self) -> float:
        """The distance at which the first term's correlation falls to 0.05."""
        return self.first._effective_range()

    def at_lags(self, lags: Floats) -> Floats:
        """Return the correlation between points that differ by each row of ``lags``."""
        return correlation_at_lags(self.program, lags)

    def matrix(self, points: Floats, others: Floats | None = None) -> Floats:
        """Return the correlations with ``others``, or else the lower triangle among ``points``."""
        points, program = as_input(np.ascontiguousarray(points)), self.program_at(points)
        columns = points if others is None else as_input(np.ascontiguousarray(others))
        out = (np.zeros if others is None else np.empty)((len(points), len(columns)))

        def fill(rows: slice) -> None:
            diagonal = rows.start if others is None else len(columns)
            fill_correlations(program, points[rows], columns, diagonal, out[rows])

        map_chunks(fill, len(points), max(16, 2**20 // max(1, len(columns))))
        return out

    def _settings(self, program: Program, sources: Floats, noise: Floats) -> tuple[Any, ...]:
        """Return the arguments that the kriging kernels begin with."""
        return program, self.delta2, self.jitter, as_input(sources), as_input(noise)

    def krige_locally(
        self, sources: Floats, source_noise: Floats, targets: Floats, neighbors: Ints
    ) -> tuple[Floats, Floats]:
        """Return each target's kriging weights on its neighbours, and its field's variance left.

        ``source_noise`` is the sources' noise in units of delta2.
        """
        weights, variances = np.empty(neighbors.shape), np.empty(len(neighbors))
        settings = self._settings(self.program_at(sources), sources, source_noise)

        def solve(rows: slice) -> None:
            results = weights[None, rows], variances[None, None, rows]
            krige_locally(*settings, as_input(targets[None, rows]), neighbors[rows], *results)

        map_chunks(solve, len(neighbors), chunk_size(neighbors.shape[1]))
        return weights, variances

    def krige_in_runs(
        self, sources: Floats, source_noise: Floats, targets: Floats, neighbors: Ints
    ) -> tuple[Floats, Floats]:
        """As ``krige_locally``, where consecutive targets often have the same neighbours."""
        weights, variances = np.empty(neighbors.shape), np.empty(len(neighbors))
        settings = self._settings(self.program_at(sources), sources, source_noise)

        def solve(rows: slice) -> None:
            own, numbers = neighbors[rows], np.arange(rows.stop - rows.start)
            is_first = np.append(True, (own[1:] != own[:-1]).any(axis=1))
            positions = numbers - np.maximum.accumulate(numbers * is_first)
            starts = np.flatnonzero(positions % _LONGEST_RUN == 0)
            lengths = np.diff(starts, append=len(own))
            order = np.argsort(-lengths)
            heads = own[starts[order]]
            runs = sources[heads[:, 0]], heads, starts[order], lengths[order]
            krige_runs(*settings, targets[rows], *runs, weights[rows], variances[rows])

        map_chunks(solve, len(neighbors), chunk_size(neighbors.shape[1]))
        return weights, variances

    def select(
        self, sources: Floats, source_noise: Floats, targets: Floats, pools: Ints, count: int
    ) -> Ints:
        """Return the ``count`` sources in each target's pool that tell most, padded with -1."""
        chosen = np.full((len(pools), count), -1, np.int32)
        settings = self._settings(self.program, sources, source_noise)
        select_greedily(*settings, targets, pools, chosen)
        return chosen


def multiplied_program(fields: list[tuple[Covariance, float]]) -> Program:
    """Describe a sum of fields with these variances, each times a multiplier of its own."""
    products, shares = [], []
    for number, (field, variance) in enumerate(fields):
        products += [[*own, multiplier(len(field.axes), number)] for own in field.factors]
        shares += (variance * field.shares).tolist()
    return compile_program(products, shares)


@migration("covariance", version=1)
def _one_term(fields: dict[str, Any]) -> dict[str, Any]:
    """Format 1 spelt out the parameters of a single term."""
    axes = Axes(len(fields["anisotropy"]), fields["time_scale"] is not None)
    names = "phi", "nu", "anisotropy", "time_scale"
    term = named_term(fields["family"], **{name: fields[name] for name in names})
    if np.array_equal(term.anisotropy, np.eye(axes.n_space)):
        term.anisotropy = None
    return {"form": term, "axes": axes, "delta2": fields["delta2"], "jitter": fields["jitter"]}


def chunk_size(n_neighbors: int) -> int:
    """Return how many targets make a task of some milliseconds."""
    return min(max(2**31 // n_neighbors**3, LANES), 2**12)

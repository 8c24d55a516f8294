"""Solve with the latent field's posterior precision, P = U'U + diag(1 / noise variance)."""

from copy import copy
from functools import cached_property, lru_cache
from typing import NamedTuple, Self

import numpy as np
from scipy import linalg
from sklearn.exceptions import ConvergenceWarning

from skspatial_bayes._kernels import conjugate_gradients as kernels
from skspatial_bayes._kernels import sparse
from skspatial_bayes._kernels.kriging import MIN_VARIANCE
from skspatial_bayes._kernels.lanes import LANES
from skspatial_bayes._models.covariance import Covariance
from skspatial_bayes._models.local_kriging import weighted_sum
from skspatial_bayes._models.observations import Sites
from skspatial_bayes._models.statistics import SingularError
from skspatial_bayes._runtime.arrays import Floats, Ints
from skspatial_bayes._runtime.checks import warn
from skspatial_bayes._runtime.threads import chunks, map_chunks, stream_tasks

MAX_ITERATIONS = 1000
# Both bound the error in the norm of P, relative to the solution's scale in that norm.
MEAN_TOLERANCE = 1e-9
DRAW_TOLERANCE = 1e-4
_VARIANCE_ENERGY = 1e-3**2  # for each site
# Under sums and products, U's own pattern leaves hundreds of iterations and a quarter of the
# log-determinant out. So many more entries in a row leave about ten, and 2%.
_FILL = 15
_TYPICAL_SHIFT = 10.0  # at which they are chosen; a tenth of it gives about the same
_MOST_KEPT_NORMALS = 2**14  # rows in a block, which make a megabyte


def _least_variance(covariance: Covariance, neighbors: Ints) -> float:
    """Return the conditional variance below which the field needs a jitter.

    A very smooth kernel extrapolates the NNGP's own small errors wildly into gaps. A jitter far
    below the noise stops that.
    """
    very_smooth = any(term._very_smooth for term in covariance.form.terms)
    if very_smooth and neighbors.shape[1] < len(neighbors) - 1:
        return max(MIN_VARIANCE, min(5e-5, 1e-4 * covariance.delta2))
    return MIN_VARIANCE


def _seeded_normals(seed: int, n_rows: int) -> Floats:
    return np.random.Generator(np.random.SFC64(seed)).standard_normal((n_rows, LANES))


# Every sweep of expectation propagation asks for the same ones, a third of its variances' cost.
_kept_normals = lru_cache(maxsize=16)(_seeded_normals)


class Smoothed(NamedTuple):
    """The posterior mean of the field for each column of Z, and Z' V^-1 Z."""

    fields: Floats
    gram: Floats


class LatentSolver:
    """Preconditioned conjugate gradients, with U = D^-1/2 (I - A) the NNGP's factor of R^-1.

    Inside, sites are renumbered so that U is triangular; site s becomes row ``position[s]``.
    The preconditioner is an incomplete Cholesky factor. Solvers on one graph that share its
    ``pattern`` have determinants that are smooth in the covariance.
    """

    def __init__(
        self, covariance: Covariance, sites: Sites, neighbors: Ints, pattern: Ints | None = None
    ) -> None:
        n_sites = len(neighbors)
        self._order = np.empty(n_sites, dtype=np.int32)
        sparse.parents_first(neighbors, self._order)
        self.position = np.empty_like(self._order)
        self.position[self._order] = np.arange(n_sites, dtype=np.int32)

        neighbors = neighbors[self._order]
        self.below, variances = covariance.krige_locally(
            sites.inputs, np.zeros(n_sites), sites.inputs[self._order], neighbors
        )
        variances += covariance.jitter
        if not variances.min() > _least_variance(covariance, neighbors):
            raise SingularError
        self.diagonal = 1 / np.sqrt(variances)
        self.below *= -self.diagonal[:, np.newaxis]
        own = np.arange(n_sites, dtype=np.int32)[:, np.newaxis]
        self.neighbors = np.where(neighbors < 0, own, self.position[neighbors])
        self.pattern = self.neighbors if pattern is None else pattern
        if pattern is None and not covariance.has_one_distance:
            self.pattern = np.hstack([self.neighbors, own.repeat(_FILL, axis=1)])
            shift = np.full(n_sites, _TYPICAL_SHIFT)
            kernels.choose_fill(self.pattern, self.below, self.diagonal, shift)
        self._observe(covariance, sites)

    def under(self, covariance: Covariance, sites: Sites) -> Self:
        """Return a solver that shares this prior of the field, with other noise."""
        twin = copy(self)
        twin._observe(covariance, sites)
        return twin

    def _observe(self, covariance: Covariance, sites: Sites) -> None:
        self.shift = 1 / (covariance.delta2 * sites.noise[self._order])
        self._preconditioner = self._factorize(shift := self.shift)
        self._pivots = self._preconditioner[2]
        while self.pattern is not self.neighbors and self._is_unstable():
            self._preconditioner = self._factorize(shift := 2 * shift)  # Manteuffel (1980)

    def _factorize(self, shift: Floats) -> tuple[Ints, Floats, Floats]:
        factor = np.zeros(self.pattern.shape), np.zeros(len(shift))
        kernels.incomplete_cholesky(self.pattern, self.below, self.diagonal, shift, *factor)
        return self.pattern, *factor

    def _is_unstable(self) -> bool:
        """Whether sweeps with the factor blow up. They should shrink what ``smooth`` is given."""
        vectors, energy = np.zeros((4, len(self.shift), LANES)), np.empty(LANES)
        vectors[2] = self.shift[:, np.newaxis]
        kernels.advance(*self._preconditioner, np.zeros(LANES), *vectors, energy)
        return bool(energy[0] > 2 * self.shift.sum())

    @property
    def log_det_ratio(self) -> float:
        """log |P| - log |U'U|, from the incomplete factor. It is exact with all neighbours."""
        return 2 * float(np.log(self._pivots / self.diagonal).sum())

    @property
    def _matrix(self) -> tuple[Ints, Floats, Floats, Floats]:
        return self.neighbors, self.below, self.diagonal, self.shift

    def _advance(self, step: Floats, *vectors: Floats) -> None:
        kernels.advance(*self._preconditioner, step, *vectors)

    def _multiply(self, momentum: Floats, direction: Floats, work: Floats, bend: Floats) -> None:
        kernels.multiply(*self._matrix, momentum, direction, work, bend)

    def solve(self, right: Floats, max_energy: Floats | float) -> Floats:
        """Return P^-1 right, for LANES columns. ``right`` is overwritten by the residual."""
        solution, direction, work = (np.zeros(right.shape) for _ in range(3))
        step, energy, curvature = np.zeros(LANES), np.full(LANES, np.inf), np.empty(LANES)
        for _ in range(MAX_ITERATIONS + 1):
            previous = energy.copy()
            self._advance(step, direction, solution, right, work, energy)
            active = ~(energy <= max_energy)
            if not active.any():
                return solution
            momentum = np.divide(energy, previous, out=np.zeros(LANES), where=active)
            self._multiply(momentum, direction, work, curvature)
            step = np.divide(energy, curvature, out=np.zeros(LANES), where=active)
        warn(
            f"Conjugate gradients did not converge in {MAX_ITERATIONS} iterations, so the latent "
            "field is inexact. Use a rougher covariance, or for Gaussian data model='response'.",
            ConvergenceWarning,
        )
        return solution

    def smooth(
        self,
        values: Floats,
        scales: Floats,
        tolerance: float = MEAN_TOLERANCE,
        cross: Floats | None = None,
    ) -> Smoothed:
        """Smooth each column. ``scales`` is roughly the diagonal of the resulting Gram matrix.

        With groups, values other than the sites' own need their ``cross``, as in ``Grouping``.
        """
        values = values[self._order]
        fields = self._pulls(values, cross)

        def solve_columns(columns: slice) -> None:
            width = columns.stop - columns.start
            right, max_energy = np.zeros((len(fields), LANES)), np.zeros(LANES)
            right[:, :width] = fields[:, columns]
            max_energy[:width] = tolerance**2 * scales[columns]
            fields[:, columns] = self.solve(right, max_energy)[:, :width]

        map_chunks(solve_columns, values.shape[1], LANES, "Solving for the field")
        return Smoothed(fields[self.position], self._gram(values, fields, cross))

    def _pulls(self, values: Floats, cross: Floats | None) -> Floats:
        return self.shift[:, np.newaxis] * values

    def _gram(self, values: Floats, fields: Floats, cross: Floats | None) -> Floats:
        # As a sum of squares, it has only the square of the solver's error.
        misfit = np.sqrt(self.shift)[:, np.newaxis] * (values - fields)
        roughness = self._whiten(fields)
        return misfit.T @ misfit + roughness.T @ roughness

    def gram_of_latent(self, moves: Floats, scales: Floats, tolerance: float) -> Floats:
        """Return the Gram matrix of what some values of the unknowns add to the rows."""
        return self.smooth(moves, scales, tolerance).gram

    def _whiten(self, fields: Floats) -> Floats:
        whitened = weighted_sum(self.below, self.neighbors, fields)
        whitened += self.diagonal[:, np.newaxis] * fields
        return whitened

    def roughness(self, fields: Floats) -> float:
        """Return the sum of f' U'U f over the columns."""
        return float(np.square(self._whiten(fields[self._order])).sum())

    def times_prior_precision(self, fields: Floats) -> Floats:
        """Return U'U fields."""
        whitened = self._whiten(fields[self._order])
        product = self.diagonal[:, np.newaxis] * whitened
        sparse.scatter(self.below, self.neighbors, whitened, product)
        return product[self.position[: len(product)]]

    def times_prior_covariance(self, values: Floats) -> Floats:
        """Return (U'U)^-1 values: the preconditioner's two sweeps, with U for its factor."""
        product = np.empty((len(self.shift), values.shape[1]))
        position = self.position[: len(self.shift)]
        for columns in chunks(values.shape[1], LANES):
            width, vectors = columns.stop - columns.start, np.zeros((4, len(product), LANES))
            vectors[2, :, :width] = values[self._order, columns]
            kernels.advance(*self._matrix[:3], np.zeros(LANES), *vectors, np.empty(LANES))
            product[:, columns] = vectors[3, position, :width]
        return product

    @cached_property
    def _dense_prior(self) -> Floats:
        """U'U, which the solvers made by ``under`` inherit."""
        factor, rows = np.zeros((len(self.shift),) * 2), np.arange(len(self.shift))
        factor[rows[:, np.newaxis], self.neighbors] = self.below
        factor[rows, rows] = self.diagonal  # over the padding
        return factor.T @ factor

    def _dense_precision(self) -> Floats:
        return self._dense_prior + np.diag(self.shift)

    def _dense_root(self) -> Floats:
        return linalg.lapack.dtrtri(linalg.cholesky(self._dense_precision(), check_finite=False))[0]

    def dense_root(self) -> Floats:
        """Return a square matrix C with C C' = P^-1."""
        return self._dense_root()[self.position]

    @property
    def _precisions(self) -> Floats:
        """Those of the observations, which are the sites' means."""
        return self.shift

    def _observed(self, latent: Floats) -> Floats:
        return latent

    def _in_given_order(self, values: Floats) -> Floats:
        return values[self.position]

    def variances(self, n_draws: int | None) -> Floats:
        """Return the field's variance at each observation: exact, or from the same draws each time.

        Times its precision it is a leverage h. Each draw also gives a residual of variance 1 - h,
        which is the better estimate where h is near 1.
        """
        if n_draws is None:
            return self._in_given_order(np.square(self._observed(self._dense_root())).sum(axis=1))
        root = np.sqrt(self._precisions)[:, np.newaxis]
        max_energy = _VARIANCE_ENERGY * len(self.position)

        def squares(block: int) -> Floats:
            n = self._n_normals
            is_kept = n <= _MOST_KEPT_NORMALS
            white = _kept_normals(block, n).copy() if is_kept else _seeded_normals(block, n)
            right, noise = self._perturb(white)
            fitted = root * self._observed(self.solve(right, max_energy))
            noise -= fitted
            return np.array([np.einsum("ij,ij->i", part, part) for part in (fitted, noise)])

        n_blocks = -(-n_draws // LANES)
        h, rest = sum(stream_tasks(squares, range(n_blocks)), 1e-300) / np.array(n_blocks * LANES)
        h *= (h + rest) ** ((rest - h) / (h + rest))
        return self._in_given_order(h / (h + rest) / self._precisions)

    @property
    def _n_normals(self) -> int:
        """How many standard normals make one draw: one for each observation and each unknown."""
        return len(self._precisions) + len(self.position)

    def _perturb(self, normals: Floats) -> tuple[Floats, Floats]:
        """Turn ``normals`` into LANES draws from N(0, P), and the observations' noise in them."""
        noise, white = normals.reshape(2, -1, LANES)
        right = noise * np.sqrt(self.shift)[:, np.newaxis]
        self._add_prior_draw(white, right)
        return right, noise

    def _add_prior_draw(self, white: Floats, right: Floats) -> None:
        sparse.scatter(self.below, self.neighbors, white, right)
        white *= self.diagonal[:, np.newaxis]
        right += white

    def draw(self, rng: np.random.Generator, n_draws: int, unknowns: Ints) -> Floats:
        """Return draws from N(0, P^-1), of some of the unknowns."""
        rows, max_energy = self.position[unknowns], DRAW_TOLERANCE**2 * len(self.position)
        shape = self._n_normals, LANES
        blocks = [
            self.solve(self._perturb(rng.standard_normal(shape))[0], max_energy).take(rows, axis=0)
            for _ in range(0, n_draws, LANES)
        ]
        return (
            blocks[0] if n_draws == LANES else np.ascontiguousarray(np.hstack(blocks)[:, :n_draws])
        )

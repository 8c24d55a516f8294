"""Solve with the latent field's posterior precision, P = U'U + diag(1 / noise variance)."""

from copy import copy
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


def _least_variance(covariance: Covariance, neighbors: Ints) -> float:
    """Return the conditional variance below which the field needs a jitter.

    A very smooth kernel extrapolates the NNGP's own small errors wildly into gaps. A jitter far
    below the noise stops that.
    """
    very_smooth = any(term._very_smooth for term in covariance.form.terms)
    if very_smooth and neighbors.shape[1] < len(neighbors) - 1:
        return max(MIN_VARIANCE, min(5e-5, 1e-4 * covariance.delta2))
    return MIN_VARIANCE


class Smoothed(NamedTuple):
    """The posterior mean of the field for each column of Z, and Z' V^-1 Z."""

    fields: Floats
    gram: Floats


class LatentSolver:
    """Preconditioned conjugate gradients, with U = D^-1/2 (I - A) the NNGP's factor of R^-1.

    Inside, sites are renumbered so that U is triangular; site s becomes row ``position[s]``.
    """

    def __init__(self, covariance: Covariance, sites: Sites, neighbors: Ints) -> None:
        n_sites = len(neighbors)
        self._order = np.empty(n_sites, dtype=np.int32)
        sparse.parents_first(neighbors, self._order)
        self.position = np.empty_like(self._order)
        self.position[self._order] = np.arange(n_sites, dtype=np.int32)

        neighbors = neighbors[self._order]
        self.below, variances = covariance.krige_locally(
            sites.points, np.zeros(n_sites), sites.points[self._order], neighbors
        )
        variances += covariance.jitter
        if not variances.min() > _least_variance(covariance, neighbors):
            raise SingularError
        self.diagonal = 1 / np.sqrt(variances)
        self.below *= -self.diagonal[:, np.newaxis]
        self.neighbors = np.append(self.position, np.int32(0))[neighbors]
        self._set_noise(covariance.delta2 * sites.noise)

    def with_noise(self, variances: Floats) -> Self:
        """Return a solver that shares this prior, with other noise variances at the sites."""
        twin = copy(self)
        twin._set_noise(variances)
        return twin

    def _set_noise(self, variances: Floats) -> None:
        self.shift = 1 / variances[self._order]
        self._preconditioner = np.zeros(self.neighbors.shape), np.zeros(len(variances))
        kernels.incomplete_cholesky(*self._matrix, *self._preconditioner)

    @property
    def log_det_ratio(self) -> float:
        """log |P| - log |U'U|, from the incomplete factor. It is exact with all neighbours."""
        return 2 * float(np.log(self._preconditioner[1] / self.diagonal).sum())

    @property
    def _matrix(self) -> tuple[Ints, Floats, Floats, Floats]:
        return self.neighbors, self.below, self.diagonal, self.shift

    def solve(self, right: Floats, max_energy: Floats | float) -> Floats:
        """Return P^-1 right, for LANES columns. ``right`` is overwritten by the residual."""
        solution, direction, work = (np.zeros(right.shape) for _ in range(3))
        step, energy, curvature = np.zeros(LANES), np.full(LANES, np.inf), np.empty(LANES)
        for _ in range(MAX_ITERATIONS + 1):
            previous = energy.copy()
            vectors = direction, solution, right, work
            kernels.advance(self.neighbors, *self._preconditioner, step, *vectors, energy)
            active = ~(energy <= max_energy)
            if not active.any():
                return solution
            momentum = np.divide(energy, previous, out=np.zeros(LANES), where=active)
            kernels.multiply(*self._matrix, momentum, direction, work, curvature)
            step = np.divide(energy, curvature, out=np.zeros(LANES), where=active)
        warn(
            f"Conjugate gradients did not converge in {MAX_ITERATIONS} iterations, so the latent "
            "field is inexact. Use a rougher covariance, or for Gaussian data model='response'.",
            ConvergenceWarning,
        )
        return solution

    def smooth(self, values: Floats, scales: Floats, tolerance: float = MEAN_TOLERANCE) -> Smoothed:
        """Smooth each column. ``scales`` is roughly the diagonal of the resulting Gram matrix."""
        values = values[self._order]
        fields = np.empty(values.shape)

        def solve_columns(columns: slice) -> None:
            width = columns.stop - columns.start
            right, max_energy = np.zeros((len(values), LANES)), np.zeros(LANES)
            right[:, :width] = self.shift[:, np.newaxis] * values[:, columns]
            max_energy[:width] = tolerance**2 * scales[columns]
            fields[:, columns] = self.solve(right, max_energy)[:, :width]

        map_chunks(solve_columns, values.shape[1], LANES, "Solving for the field")
        # As a sum of squares, the Gram matrix has only the square of the solver's error.
        misfit = np.sqrt(self.shift)[:, np.newaxis] * (values - fields)
        roughness = self._whiten(fields)
        return Smoothed(fields[self.position], misfit.T @ misfit + roughness.T @ roughness)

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
        return product[self.position]

    def times_prior_covariance(self, values: Floats) -> Floats:
        """Return (U'U)^-1 values: the preconditioner's two sweeps, with U for its factor."""
        product = np.empty(values.shape)
        for columns in chunks(values.shape[1], LANES):
            width, vectors = columns.stop - columns.start, np.zeros((4, len(values), LANES))
            vectors[2, :, :width] = values[self._order, columns]
            kernels.advance(*self._matrix[:3], np.zeros(LANES), *vectors, np.empty(LANES))
            product[:, columns] = vectors[3, self.position, :width]
        return product

    def dense_root(self) -> Floats:
        """Return a square matrix C with C C' = P^-1."""
        factor, rows = np.diag(self.diagonal), np.arange(len(self.shift))[:, np.newaxis]
        np.add.at(factor, (rows, self.neighbors), self.below)
        upper = linalg.cholesky(factor.T @ factor + np.diag(self.shift), check_finite=False)
        return linalg.lapack.dtrtri(upper)[0][self.position]

    def variances(self, n_draws: int) -> Floats:
        """Estimate the diagonal of P^-1, from the same random numbers at each call.

        Times the shift it is a site's leverage h. Each draw also gives a residual of variance
        1 - h, which is the better guide where h is near 1.
        """
        root = np.sqrt(self.shift)[:, np.newaxis]

        def squares(block: int) -> Floats:
            rng = np.random.Generator(np.random.SFC64(block))
            noise, white = rng.standard_normal((2, len(root), LANES))
            fitted = root * self.solve(self._perturb(noise, white), _VARIANCE_ENERGY * len(root))
            noise -= fitted
            return np.array([np.einsum("ij,ij->i", part, part) for part in (fitted, noise)])

        n_blocks = -(-n_draws // LANES)
        h, rest = sum(stream_tasks(squares, range(n_blocks)), 1e-300) / np.array(n_blocks * LANES)
        h *= (h + rest) ** ((rest - h) / (h + rest))
        return (h / (h + rest) / self.shift)[self.position]

    def perturbation(self, rng: np.random.Generator) -> Floats:
        """Return LANES draws from N(0, P)."""
        return self._perturb(*rng.standard_normal((2, len(self.shift), LANES)))

    def _perturb(self, noise: Floats, white: Floats) -> Floats:
        right = noise * np.sqrt(self.shift)[:, np.newaxis]
        sparse.scatter(self.below, self.neighbors, white, right)
        white *= self.diagonal[:, np.newaxis]
        right += white
        return right

    def draw(self, rng: np.random.Generator, n_draws: int, sites: Ints) -> Floats:
        """Return draws from N(0, P^-1) at some sites."""
        rows, max_energy = self.position[sites], DRAW_TOLERANCE**2 * len(self.shift)
        blocks = [
            self.solve(self.perturbation(rng), max_energy).take(rows, axis=0)
            for _ in range(0, n_draws, LANES)
        ]
        return (
            blocks[0] if n_draws == LANES else np.ascontiguousarray(np.hstack(blocks)[:, :n_draws])
        )

"""Solve for the latent field and for groups of many levels together.

The unknowns are the sites and then the levels. With H the rows' loadings on both, the precision is
blockdiag(U'U, D^-1) + H'WH, and each of the two blocks has its own preconditioner.
"""

from functools import cached_property

import numpy as np
from scipy.sparse import csr_array, diags_array

from skspatial_bayes._models.covariance import Covariance
from skspatial_bayes._models.latent_solver import LatentSolver
from skspatial_bayes._models.nngp_grouped import eliminate_levels
from skspatial_bayes._models.observations import Sites
from skspatial_bayes._runtime.arrays import Floats, Ints


def latent_solver(
    covariance: Covariance, sites: Sites, neighbors: Ints, pattern: Ints | None = None
) -> LatentSolver:
    """Return the solver that suits the sites."""
    solver = LatentSolver if sites.grouping is None else GroupedSolver
    return solver(covariance, sites, neighbors, pattern)


class GroupedSolver(LatentSolver):
    """Its ``variances`` are those of the rows, which differ within a site."""

    def __init__(
        self, covariance: Covariance, sites: Sites, neighbors: Ints, pattern: Ints | None = None
    ) -> None:
        self._graph = neighbors
        self._field = slice(len(neighbors))
        self._levels = slice(len(neighbors), None)
        super().__init__(covariance, sites, neighbors, pattern)
        levels = len(neighbors) + np.arange(len(self._penalty), dtype=np.int32)
        self.position = np.append(self.position, levels)

    def _observe(self, covariance: Covariance, sites: Sites) -> None:
        super()._observe(covariance, sites)
        assert sites.grouping is not None
        self._covariance, self._sites, self._grouping = covariance, sites, sites.grouping
        self._penalty = 1 / covariance.level_variances[:, np.newaxis]
        self._means = self._grouping.means[self._order]
        self._across = csr_array(diags_array(self.shift) @ self._means)
        self._among = self._grouping.total / covariance.delta2 + diags_array(self._penalty[:, 0])
        self._scales = 1 / self._among.diagonal()[:, np.newaxis]
        self.__dict__.pop("log_det_ratio", None)

    @cached_property
    def log_det_ratio(self) -> float:
        """The levels' part is a Schur complement, which the response NNGP lends."""
        sites = self._sites
        bare = Sites.bare(sites.points, sites.values[:, :0], sites.noise, sites.n_space, sites)
        lower = eliminate_levels(self._covariance, bare, self._graph)[0].lower
        return super().log_det_ratio + 2 * float(np.log(lower.diagonal()).sum())

    def _advance(self, step: Floats, *vectors: Floats) -> None:
        super()._advance(step, *vectors)
        direction, solution, residual, work = (vector[self._levels] for vector in vectors[:-1])
        solution += step * direction
        residual -= step * work
        np.multiply(self._scales, residual, out=work)
        vectors[-1][:] += np.einsum("ij,ij->j", work, residual)

    def _multiply(self, momentum: Floats, direction: Floats, work: Floats, bend: Floats) -> None:
        super()._multiply(momentum, direction, work, bend)
        own = direction[self._levels] = work[self._levels] + momentum * direction[self._levels]
        from_field = self._across.T @ direction[self._field]
        work[self._field] += self._across @ own
        work[self._levels] = from_field + self._among @ own
        bend += np.einsum("ij,ij->j", own, from_field + work[self._levels])

    def _pulls(self, values: Floats, cross: Floats | None) -> Floats:
        own = (self._grouping.cross if cross is None else cross) / self._covariance.delta2
        return np.vstack([super()._pulls(values, cross), self._across.T @ values + own])

    def _gram(self, values: Floats, fields: Floats, cross: Floats | None) -> Floats:
        levels, grouping = fields[self._levels], self._grouping
        mixed = levels.T @ (grouping.cross if cross is None else cross)
        within = (levels.T @ (grouping.within @ levels) - mixed - mixed.T) / self._covariance.delta2
        between = super()._gram(values - self._means @ levels, fields[self._field], None)
        return between + within + levels.T @ (self._penalty * levels)

    def gram_of_latent(self, moves: Floats, scales: Floats, tolerance: float) -> Floats:
        levels, grouping = moves[self._levels], self._grouping
        values, cross = moves[self._field] + grouping.means @ levels, grouping.within @ levels
        own = levels.T @ cross / self._covariance.delta2
        return own + self.smooth(values, scales, tolerance, cross).gram

    def roughness(self, fields: Floats) -> float:
        return super().roughness(fields) + float(np.sum(self._penalty * fields[self._levels] ** 2))

    def times_prior_precision(self, fields: Floats) -> Floats:
        own = self._penalty * fields[self._levels]
        return np.vstack([super().times_prior_precision(fields), own])

    def times_prior_covariance(self, values: Floats) -> Floats:
        own = values[self._levels] / self._penalty
        return np.vstack([super().times_prior_covariance(values), own])

    def _dense_precision(self) -> Floats:
        across = self._across.toarray()
        return np.block([[super()._dense_precision(), across], [across.T, self._among.toarray()]])

    @cached_property
    def _loadings(self) -> csr_array:
        """H, with the sites in the solver's order."""
        grouping, loadings = self._grouping, self._grouping.loadings
        columns = np.column_stack(
            [self.position[grouping.site_of_row], self.position[self._levels][loadings.levels]]
        )
        weights = np.column_stack([np.ones(len(columns)), loadings.weights])
        starts = columns.shape[1] * np.arange(len(columns) + 1)
        return csr_array(
            (weights.ravel(), columns.ravel(), starts), (len(columns), len(self.position))
        )

    @property
    def _precisions(self) -> Floats:
        return 1 / (self._covariance.delta2 * self._grouping.noise)

    def _observed(self, latent: Floats) -> Floats:
        return self._loadings @ latent

    def _in_given_order(self, values: Floats) -> Floats:
        return values

    def _perturb(self, normals: Floats) -> tuple[Floats, Floats]:
        noise, white = np.split(normals, [len(self._precisions)])
        right = self._loadings.T @ (np.sqrt(self._precisions)[:, np.newaxis] * noise)
        self._add_prior_draw(white[self._field], right[self._field])
        right[self._levels] += np.sqrt(self._penalty) * white[self._levels]
        return right, noise

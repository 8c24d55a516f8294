"""The GP whose correlation is multiplied by a Wendland taper, by SciPy's sparse LU."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu
from scipy.spatial import KDTree

from skspatial_bayes._geometry.sites import distinct_sites
from skspatial_bayes._kernels.kriging import MIN_VARIANCE
from skspatial_bayes._models.base import (
    CovarianceModel,
    ErrorSampler,
    Kriging,
    Precision,
    SingularError,
    Statistics,
    Targets,
)
from skspatial_bayes._models.covariance import Covariance
from skspatial_bayes._models.observations import Sites
from skspatial_bayes._runtime.arrays import Floats
from skspatial_bayes._runtime.checks import check_memory
from skspatial_bayes._runtime.persistence import saved
from skspatial_bayes._runtime.threads import chunks, map_chunks

_BYTES_PER_ENTRY = 150  # the pair, its matrix entry, and typical fill in the two factors
_SOLVE_COLUMNS = 64


def wendland(reach: Floats) -> Floats:
    """Return the taper at a distance given as a share of its range."""
    return np.maximum(1 - reach, 0) ** 4 * (1 + 4 * reach)


def _factorize(matrix: Any) -> Any:
    """Factorise as P' L D L' P. Without pivoting, U is D L'."""
    try:
        lu = splu(matrix.tocsc(), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
    except RuntimeError:
        raise SingularError from None
    if not lu.U.diagonal().min() > MIN_VARIANCE:
        raise SingularError
    return lu


@saved("tapered")
@dataclass(eq=False)
class TaperedGP(CovarianceModel):
    """Correlation ends at the distance ``taper``."""

    covariance: Covariance
    sites: Sites
    taper: float
    keeps_factor: bool = True
    _cached: Any = field(init=False, default=None)

    @property
    def effective_range(self) -> float:
        return self.covariance.first._effective_range(lambda h: wendland(h / self.taper))

    def _tree(self, points: Floats) -> KDTree:
        return KDTree((points - self.sites.points[0]) @ self.covariance.metric.T)

    def check_size(self) -> None:
        tree = self._tree(self.sites.points)
        self._check_pairs(tree, tree)

    def _check_pairs(self, rows: KDTree, columns: KDTree) -> None:
        probes = rows.data[:: max(1, rows.n // 200)]
        n_pairs = rows.n * columns.query_ball_point(probes, self.taper, return_length=True).mean()
        what = f"A taper that links {n_pairs:,.0f} pairs of sites"
        check_memory(_BYTES_PER_ENTRY * n_pairs, what, "Shorten it, or use ConjugateNNGPRegressor.")

    def _correlations(self, rows: KDTree, columns: KDTree) -> Any:
        self._check_pairs(rows, columns)
        pairs = rows.sparse_distance_matrix(columns, self.taper, output_type="ndarray")
        unmap = np.linalg.inv(self.covariance.metric).T
        values = wendland(pairs["v"] / self.taper)
        for part in chunks(len(pairs), 2**18):
            lags = rows.data[pairs["i"][part]] - columns.data[pairs["j"][part]]
            values[part] *= self.covariance.at_lags(lags @ unmap)
        return sparse.csr_matrix((values, (pairs["i"], pairs["j"])), shape=(rows.n, columns.n))

    def _factor(self) -> Any:
        if (lu := self._cached) is None:
            tree = self._tree(self.sites.points)
            noise = self.covariance.delta2 * self.sites.noise + self.covariance.jitter
            lu = _factorize(self._correlations(tree, tree) + sparse.diags(noise))
            if self.keeps_factor:
                self._cached = lu
        return lu

    def statistics(self) -> Statistics:
        lu, values = self._factor(), self.sites.values
        gram = values.T @ lu.solve(values)
        of_means = Statistics((gram + gram.T) / 2, np.log(lu.U.diagonal()).sum(), len(values))
        return self.sites.row_statistics(of_means, self.covariance.delta2)

    def _cross(self, points: Floats) -> Any:
        return self._correlations(self._tree(points), self._tree(self.sites.points))

    @staticmethod
    def _quadratic_forms(lu: Any, vectors: Any) -> Floats:
        """Return v' V^-1 v for each sparse row v."""

        def solve(rows: slice) -> Floats:
            dense = vectors[rows].toarray().T
            return np.einsum("ij,ij->j", dense, lu.solve(dense))

        return np.concatenate(map_chunks(solve, vectors.shape[0], _SOLVE_COLUMNS))

    def kriged_values(self, targets: Targets) -> Floats:
        return self._cross(targets.points) @ self._factor().solve(self.sites.values)

    def krige(self, targets: Targets) -> Kriging:
        lu, cross = self._factor(), self._cross(targets.points)
        variances = np.maximum(1 - self._quadratic_forms(lu, cross), 0)
        return Kriging(cross @ lu.solve(self.sites.values), variances)

    def error_sampler(self, targets: Targets) -> ErrorSampler:
        """Draw the field everywhere from the prior, and subtract its kriged value."""
        sites, lu, cross = self.sites, self._factor(), self._cross(targets.points)
        points = np.concatenate([sites.points, targets.points])
        first_rows, site = distinct_sites(points, sites.n_space)
        tree = self._tree(points[first_rows])
        prior = _factorize(self._correlations(tree, tree) + 1e-10 * sparse.identity(tree.n))
        root = (prior.L @ sparse.diags(np.sqrt(prior.U.diagonal()))).tocsr()[prior.perm_r]
        noise_sd = np.sqrt(self.covariance.delta2 * sites.noise)[:, np.newaxis]

        def draw(rng: np.random.Generator, n_draws: int) -> Floats:
            field = (root @ rng.standard_normal((tree.n, n_draws)))[site]
            at_sites, at_targets = np.split(field, [len(sites.points)])
            observed = at_sites + noise_sd * rng.standard_normal(at_sites.shape)
            return at_targets - cross @ lu.solve(observed)

        return draw

    def precision(self) -> Precision:
        lu, values = self._factor(), self.sites.values
        diagonal = self._quadratic_forms(lu, sparse.identity(len(values), format="csr"))
        return self.sites.row_precision(lu.solve(values), diagonal, self.covariance.delta2)

    def drop_factor(self) -> None:
        self.keeps_factor, self._cached = False, None

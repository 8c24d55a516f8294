"""The full-scale approximation (Sang and Huang 2012): low rank, plus a tapered residual."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from skspatial_bayes._geometry.sites import distinct_sites
from skspatial_bayes._kernels.assembly import subtract_products
from skspatial_bayes._models.base import ErrorSampler, Targets
from skspatial_bayes._models.covariance import Covariance
from skspatial_bayes._models.dissection import Front
from skspatial_bayes._models.factored import FactoredModel
from skspatial_bayes._models.knot_basis import KnotBasis, Weights, squares
from skspatial_bayes._models.observations import Sites
from skspatial_bayes._models.sparse_factor import SparseFactor
from skspatial_bayes._models.statistics import Kriging, Precision, Statistics
from skspatial_bayes._models.taper import count_pairs, plan_factor, wendland
from skspatial_bayes._runtime.arrays import Floats
from skspatial_bayes._runtime.checks import check_memory
from skspatial_bayes._runtime.persistence import saved
from skspatial_bayes._runtime.threads import chunks, map_chunks

_PAIRS_AT_ONCE = 2**18
_CHUNK = 1024
_TARGETS_AT_ONCE = 2**15
_PRIOR_JITTER = 1e-10


def tree_of(points: Floats, sites: Sites, metric: Floats) -> KDTree:
    """Return a tree of points in the space in which the taper is measured."""
    return KDTree((points - sites.points[0]) @ metric.T)


class _Located(NamedTuple):
    """Points, their tree and their rows of B."""

    points: Floats
    tree: KDTree
    basis: Floats


class _Solution(NamedTuple):
    """``solved`` is S^-1 [B Z], and ``statistics`` are those of the site means under V."""

    sites: _Located
    factor: SparseFactor
    solved: Floats
    weights: Weights
    statistics: Statistics


@saved("full_scale")
@dataclass(eq=False)
class FullScaleGP(FactoredModel[_Solution]):
    """V = B B' + S, where S is R - B B' times a taper, entry by entry, plus the noise."""

    covariance: Covariance
    sites: Sites
    taper: float
    knots: Floats

    @cached_property
    def _basis(self) -> KnotBasis:
        return KnotBasis.of(self.covariance, self.knots)

    def _tree(self, points: Floats) -> KDTree:
        return tree_of(points, self.sites, self.covariance.metric)

    def _locate(self, points: Floats) -> _Located:
        basis, values = self._basis, np.empty((len(points), len(self.knots)))
        map_chunks(
            lambda rows: np.copyto(values[rows], basis.at(points[rows])), len(points), _CHUNK
        )
        return _Located(points, self._tree(points), values)

    def _plan(self, points: Floats, alternative: str) -> Front:
        n_bytes = 24.0 * len(points) * (len(self.knots) + self.sites.values.shape[1])
        what = f"A taper on {len(points):,} sites, with {len(self.knots):,} knots,"
        check_memory(n_bytes, what, f"Use fewer knots, or {alternative}.")
        return plan_factor(self._tree(points), self.taper, n_bytes, alternative)

    def _plan_fit(self) -> Front:
        key = self.covariance.metric.tobytes(), self.taper, len(self.knots)
        plan = partial(self._plan, self.sites.points, "ConjugateNNGPRegressor")
        return self.sites.memo.get("fronts", key, plan)

    def check_size(self) -> None:
        self._plan_fit()

    def count_links(self) -> int:
        """Return how many others a site is linked to, on average."""
        tree = self._tree(self.sites.points)
        return round(count_pairs(tree, tree, self.taper) / tree.n) - 1

    def _residual(self, rows: _Located, columns: _Located) -> Any:
        """Return the tapered residual's correlations, as a CSR matrix."""

        def block(part: slice) -> Any:
            tree = KDTree(rows.tree.data[part])
            pairs = tree.sparse_distance_matrix(columns.tree, self.taper, output_type="ndarray")
            i, j = pairs["i"].copy(), pairs["j"].copy()
            values = self.covariance.at_lags(rows.points[part][i] - columns.points[j])
            if len(self.knots):
                subtract_products(rows.basis[part], columns.basis, i, j, values)
            values *= wendland(pairs["v"] / self.taper, tree.m)
            return sparse.csr_matrix((values, (i, j)), shape=(tree.n, columns.tree.n))

        n_links = count_pairs(rows.tree, columns.tree, self.taper) / rows.tree.n
        size = max(1, int(_PAIRS_AT_ONCE / max(n_links, 16)))
        return sparse.vstack(map_chunks(block, rows.tree.n, size), format="csr")

    def _factorize(self) -> _Solution:
        plan, located = self._plan_fit(), self._locate(self.sites.points)
        noise = self.covariance.delta2 * self.sites.noise + self.covariance.jitter
        factor = SparseFactor(self._residual(located, located) + sparse.diags(noise), plan)
        columns = np.hstack([located.basis, self.sites.values])
        solved = factor.solve(columns)
        gram = columns.T @ solved
        sums = Statistics((gram + gram.T) / 2, factor.log_det, len(factor))
        return _Solution(located, factor, solved, *Weights.eliminate(sums, len(self.knots)))

    def statistics(self) -> Statistics:
        return self.sites.row_statistics(self._factor().statistics, self.covariance.delta2)

    def _condition(self, solution: _Solution, new: _Located) -> tuple[Any, Floats, Floats]:
        """Return the residual's cross-correlation, loadings on the weights, and the kriged Z."""
        cross = self._residual(new, solution.sites)
        kriged = cross @ solution.solved
        kriged[:, : len(self.knots)] -= new.basis
        return cross, *solution.weights.sweep(kriged)

    def _krige(self, points: Floats, with_variances: bool) -> Kriging:
        solution = self._factor()
        result = Kriging(np.empty((len(points), self.sites.values.shape[1])), np.empty(len(points)))
        order = self._tree(points).indices
        for part in chunks(len(points), _TARGETS_AT_ONCE):
            new = self._locate(points[rows := order[part]])
            cross, loadings, result.values[rows] = self._condition(solution, new)
            if with_variances:
                left = 1 - squares(new.basis) - solution.factor.quadratic_forms(cross)
                result.variances[rows] = np.maximum(left, 0) + squares(loadings)
        return result

    def krige(self, targets: Targets) -> Kriging:
        return self._krige(targets.points, with_variances=True)

    def kriged_values(self, targets: Targets) -> Floats:
        return self._krige(targets.points, with_variances=False).values

    def error_sampler(self, targets: Targets) -> ErrorSampler:
        """Draw the residual everywhere from its prior, and subtract its kriged value."""
        sites, solution = self.sites, self._factor()
        points = np.concatenate([sites.points, targets.points])
        first_rows, site = distinct_sites(points, sites.n_space)
        plan = self._plan(points[first_rows], "fewer sites to draw at")
        everywhere = self._locate(points[first_rows])
        jitter = _PRIOR_JITTER * sparse.identity(len(first_rows))
        prior = SparseFactor(self._residual(everywhere, everywhere) + jitter, plan)
        cross, loadings, _ = self._condition(solution, self._locate(targets.points))
        noise_sd = np.sqrt(self.covariance.delta2 * sites.noise)[:, np.newaxis]

        def draw(rng: np.random.Generator, n_draws: int) -> Floats:
            at_sites, errors = np.split(prior.draw(rng, n_draws)[site], [len(sites.points)])
            observed = at_sites + noise_sd * rng.standard_normal(at_sites.shape)
            errors -= cross @ solution.factor.solve(observed)
            return errors + loadings @ rng.standard_normal((len(self.knots), n_draws))

        return draw

    def precision(self) -> Precision:
        solution = self._factor()
        loadings, solved = solution.weights.sweep(solution.solved)
        diagonal = solution.factor.inverse_diagonal() - squares(loadings)
        return self.sites.row_precision(solved, diagonal, self.covariance.delta2)

    def release(self) -> None:
        self.sites.memo.clear()  # the neighbours that tuning has found

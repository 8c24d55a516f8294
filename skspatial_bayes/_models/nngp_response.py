"""The response NNGP: V^-1 is approximated by (I - A)' D^-1 (I - A)."""

from dataclasses import dataclass

import numpy as np

from skspatial_bayes._geometry.frame import Frame
from skspatial_bayes._geometry.graph import Graph, build_graph
from skspatial_bayes._geometry.search import NeighborSearch
from skspatial_bayes._kernels import sparse
from skspatial_bayes._kernels.gradients import Tangent
from skspatial_bayes._models.base import (
    CovarianceModel,
    ErrorSampler,
    Kriging,
    Precision,
    Sensitivity,
    Statistics,
    Targets,
)
from skspatial_bayes._models.covariance import Covariance, chunk_size
from skspatial_bayes._models.local_kriging import (
    conditional_sensitivity,
    conditional_statistics,
    kriging_error_sampler,
    weighted_sum,
)
from skspatial_bayes._models.observations import Sites
from skspatial_bayes._runtime.arrays import Floats, Ints
from skspatial_bayes._runtime.checks import check_memory
from skspatial_bayes._runtime.persistence import saved
from skspatial_bayes._runtime.threads import chunks, map_chunks


@saved("neighborhoods")
@dataclass(frozen=True, eq=False)
class Neighborhoods:
    """How sites find their neighbours. Results are remembered on the sites and the targets.

    ``metric`` is kept apart from the covariance's, so that the evidence is smooth while that moves.
    """

    sites: Sites
    metric: Floats
    n_fit: int
    n_predict: int
    ordering: str
    seed: int

    @property
    def complete(self) -> bool:
        """Whether every site is a neighbour."""
        return self.n_fit >= len(self.sites.points) - 1

    def graph(self) -> Graph:
        settings = self.n_fit, self.ordering, self.seed

        def build() -> Graph:
            n_sites = len(self.sites.points)
            m = min(max(self.n_fit, self.n_predict), n_sites)
            what = f"Conditioning {n_sites:,} sites on {m:,} neighbours"
            check_memory(4.0 * n_sites * m + 32.0 * m**2, what, "Lower n_neighbors.")
            return build_graph(self.sites.points, self.metric, *settings)

        return self.sites.memo.get("graph", (self.metric.tobytes(), settings), build)

    def nearest(self, points: Floats, k: int) -> tuple[Floats, Ints]:
        """Return the distances to the nearest sites, in an arbitrary unit, and those sites."""

        def build() -> tuple[Frame, NeighborSearch]:
            frame = Frame.around(self.sites.points, self.metric)
            return frame, NeighborSearch(frame(self.sites.points))

        frame, search = self.sites.memo.get("search", self.metric.tobytes(), build)
        return search.query(frame(points), k)

    def of(self, targets: Targets) -> Ints:
        key = self.sites, self.metric.tobytes(), self.n_predict
        return targets.memo.get(
            "neighbors", key, lambda: self.nearest(targets.points, self.n_predict)[1]
        )


@saved("nngp_response")
@dataclass(eq=False)
class ResponseNNGP(CovarianceModel):
    covariance: Covariance
    neighborhoods: Neighborhoods

    @property
    def sites(self) -> Sites:
        return self.neighborhoods.sites

    def statistics(self) -> Statistics:
        sites, neighbors = self.sites, self.neighborhoods.graph().neighbors
        of_means = conditional_statistics(
            self.covariance, sites.points, sites.values, sites.noise, neighbors
        )
        return sites.row_statistics(of_means, self.covariance.delta2)

    def sensitivity(self, tangent: Tangent) -> Sensitivity:
        sites, neighbors = self.sites, self.neighborhoods.graph().neighbors
        of_means = conditional_sensitivity(
            self.covariance, tangent, sites.points, sites.values, sites.noise, neighbors
        )
        return sites.row_sensitivity(of_means, self.covariance.delta2, tangent.nugget_rates)

    def weights(self, points: Floats, neighbors: Ints) -> tuple[Floats, Floats]:
        return self.covariance.krige_locally(self.sites.points, self.sites.noise, points, neighbors)

    def krige(self, targets: Targets, values: Floats | None = None) -> Kriging:
        """Krige Z, or other ``values`` at the sites."""
        source = self.sites.values if values is None else values
        neighbors = self.neighborhoods.of(targets)
        result = Kriging(np.empty((len(neighbors), source.shape[1])), np.empty(len(neighbors)))

        def fill(rows: slice) -> None:
            weights, result.variances[rows] = self.weights(targets.points[rows], neighbors[rows])
            result.values[rows] = weighted_sum(weights, neighbors[rows], source)

        map_chunks(fill, len(neighbors), min(4096, chunk_size(neighbors.shape[1])))
        return result

    def error_sampler(self, targets: Targets) -> ErrorSampler:
        neighbors = self.neighborhoods.of(targets)
        return kriging_error_sampler(
            self.covariance,
            self.sites.points,
            self.sites.noise,
            targets.points,
            neighbors,
            self.weights(targets.points, neighbors)[0],
            exact=self.neighborhoods.complete and len(neighbors) <= 5000,
            memo=targets.memo,
        )

    def precision(self) -> Precision:
        sites, covariance = self.sites, self.covariance
        all_neighbors = self.neighborhoods.graph().neighbors
        solved, diagonal = np.zeros(sites.values.shape), np.zeros((len(sites.points), 1))
        for rows in chunks(len(sites.points), 2**17):
            neighbors = all_neighbors[rows]
            weights, variances = self.weights(sites.points[rows], neighbors)
            variances += covariance.delta2 * sites.noise[rows] + covariance.jitter
            inverse = 1 / variances[:, np.newaxis]
            scaled = inverse * (sites.values[rows] - weighted_sum(weights, neighbors, sites.values))
            solved[rows] += scaled
            diagonal[rows] += inverse
            sparse.scatter(weights, neighbors, -scaled, solved)
            sparse.scatter(weights**2, neighbors, inverse, diagonal)
        return sites.row_precision(solved, diagonal[:, 0], covariance.delta2)

    def release(self) -> None:
        self.sites.memo.forget("graph")

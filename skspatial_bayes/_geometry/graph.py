"""Order sites, and give each its nearest earlier ones."""

from typing import NamedTuple

import numpy as np

from skspatial_bayes._geometry.sites import find_stations
from skspatial_bayes._geometry.tree import SiteTree
from skspatial_bayes._runtime.arrays import Floats, Ints
from skspatial_bayes._runtime.permutations import argsort, invert

ORDERINGS = ("maxmin", "coordinate", "sum", "random")
BY_STATION = "by station"
"""Max-min over the stations, if there are any, and then by time, so that crosses are whole."""


class Graph(NamedTuple):
    """The conditioning order, and each site's neighbours: nearest first, padded with -1."""

    order: Ints
    neighbors: Ints


def build_graph(
    sites: Floats,
    metric: Floats,
    n_neighbors: int,
    ordering: str = "maxmin",
    seed: int = 0,
    tree: SiteTree | None = None,
) -> Graph:
    """Condition each site on its nearest earlier sites. The sites keep their place in memory.

    ``tree`` is that of the sites under the metric, if there is one already.
    """
    n_sites = len(sites)
    order: Ints
    tree = tree or SiteTree.under(metric, sites)
    if ordering == BY_STATION and (stations := find_stations(sites[:, :-1])):
        places, of_places = sites[stations[0], :-1], metric[:-1, :-1]
        radii = SiteTree.under(of_places, places).maxmin_radii()
        order = np.lexsort((sites[:, -1], stations[1], -radii[stations[1]]))
    elif ordering in ("maxmin", BY_STATION):
        order = argsort(-tree.maxmin_radii(), stable=True)
    elif ordering == "coordinate":
        order = np.lexsort(sites.T[::-1])
    elif ordering == "sum":
        order = np.argsort(sites.sum(axis=1), kind="stable")
    else:
        order = np.random.default_rng(seed).permutation(n_sites)
    rank = invert(order)
    n_neighbors = max(1, min(n_neighbors, n_sites - 1))
    return Graph(order.astype(np.int32), tree.earlier_neighbors(rank, n_neighbors))

"""Order sites, and give each its nearest earlier ones."""

from typing import NamedTuple

import numpy as np

from skspatial_bayes._geometry.frame import Frame
from skspatial_bayes._geometry.sites import find_stations
from skspatial_bayes._geometry.tree import SiteTree
from skspatial_bayes._runtime.arrays import Floats, Ints

ORDERINGS = ("maxmin", "coordinate", "sum", "random")
BY_STATION = "by station"
"""Max-min over the stations, if there are any, and then by time, so that crosses are whole."""


class Graph(NamedTuple):
    """The conditioning order, and each site's neighbours: nearest first, padded with -1."""

    order: Ints
    neighbors: Ints


def build_graph(
    sites: Floats, metric: Floats, n_neighbors: int, ordering: str = "maxmin", seed: int = 0
) -> Graph:
    """Condition each site on its nearest earlier sites. The sites keep their place in memory."""
    n_sites = len(sites)
    tree = SiteTree(Frame.around(sites, metric)(sites))
    if ordering == BY_STATION and (stations := find_stations(sites[:, :-1])):
        places, of_places = sites[stations[0], :-1], metric[:-1, :-1]
        radii = SiteTree(Frame.around(places, of_places)(places)).maxmin_radii()
        order = np.lexsort((sites[:, -1], stations[1], -radii[stations[1]]))
    elif ordering in ("maxmin", BY_STATION):
        order = np.argsort(-tree.maxmin_radii(), kind="stable")
    elif ordering == "coordinate":
        order = np.lexsort(sites.T[::-1])
    elif ordering == "sum":
        order = np.argsort(sites.sum(axis=1), kind="stable")
    else:
        order = np.random.default_rng(seed).permutation(n_sites)
    rank = np.empty(n_sites, dtype=np.int32)
    rank[order] = np.arange(n_sites, dtype=np.int32)
    n_neighbors = max(1, min(n_neighbors, n_sites - 1))
    return Graph(order.astype(np.int32), tree.earlier_neighbors(rank, n_neighbors))

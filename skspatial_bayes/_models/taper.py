"""The Wendland taper, and how many pairs of sites it links."""

import math

import numpy as np
from scipy.spatial import KDTree

from skspatial_bayes._runtime.arrays import Floats
from skspatial_bayes._runtime.checks import check_memory, usable_memory

_N_PROBES = 1000
_LADDER = 2.0 ** np.linspace(-16, 0, 129)
_BYTES_PER_PAIR = 300  # its entry, and typical fill in SuperLU's two factors and in their copies
_MOST_PAIRS = 7e7  # SuperLU reserves 30 entries for each, and counts them in 32 bits


def wendland(reach: Floats, n_axes: int) -> Floats:
    """Return the taper at a distance given as a share of its range."""
    power = max(4, n_axes // 2 + 3)  # a lower one is not positive definite
    return np.maximum(1 - reach, 0) ** power * (1 + power * reach)


def _probes(tree: KDTree) -> Floats:
    return tree.data[:: max(1, tree.n // _N_PROBES)]


def count_pairs(rows: KDTree, columns: KDTree, taper: float) -> float:
    """Estimate how many pairs lie within a distance."""
    return rows.n * columns.query_ball_point(_probes(rows), taper, return_length=True).mean()


def taper_linking(tree: KDTree, n_links: float) -> float:
    """Return the distance within which a point has ``n_links`` others on average."""
    probes = _probes(tree)
    # Half of the points have twice as many within this distance, unless there are too few.
    longest = float(np.median(tree.query(probes, [min(math.ceil(2 * n_links + 2), tree.n)])[0]))
    if longest == 0:
        return 1.0
    distances = 1.001 * longest * _LADDER
    links = KDTree(probes).count_neighbors(tree, distances) / len(probes) - 1
    return float(np.interp(n_links, links, distances))


def affordable_pairs(other_bytes: float) -> float:
    """Return how many pairs can be factorised beside other arrays."""
    return min(_MOST_PAIRS, (usable_memory() - other_bytes) / _BYTES_PER_PAIR)


def check_taper(tree: KDTree, taper: float, other_bytes: float) -> None:
    """Refuse a taper that links too many of the points, and name one that does not."""
    n_pairs = count_pairs(tree, tree, taper)
    if n_pairs <= (most := affordable_pairs(other_bytes)):
        return
    shorter = taper_linking(tree, max(0.7 * most / tree.n - 1, 0))
    what = f"A taper that links {n_pairs:,.0f} pairs of sites"
    advice = f"Use taper={shorter:.2g} or less, or ConjugateNNGPRegressor."
    check_memory(other_bytes + _BYTES_PER_PAIR * n_pairs, what, advice)
    if n_pairs > _MOST_PAIRS:
        raise MemoryError(f"{what} is too much for the sparse factorisation. {advice}")

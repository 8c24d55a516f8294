"""The Wendland taper, how many pairs of sites it links, and the memory that those take."""

import math

import numpy as np
from scipy.spatial import KDTree

from skspatial_bayes._models.dissection import Front, dissect
from skspatial_bayes._runtime.arrays import Floats
from skspatial_bayes._runtime.checks import check_memory, usable_memory

_N_PROBES = 1000
_LADDER = 2.0 ** np.linspace(-16, 0, 129)
_BYTES_PER_PAIR = 24  # its entry in a sparse matrix, and in one copy
_N_SHORTER = 12  # tapers to try, for one that fits in memory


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


def plan_factor(tree: KDTree, taper: float, other_bytes: float, alternative: str) -> Front:
    """Dissect the points. Refuse a taper that is beyond memory, and name one that is not."""

    def needs(reach: float) -> tuple[Front, float]:
        last, n_pairs = dissect(tree.data, reach), count_pairs(tree, tree, reach)
        return last, other_bytes + _BYTES_PER_PAIR * n_pairs + last.factor_bytes()

    last, n_bytes = needs(taper)
    if n_bytes > (usable := usable_memory()):
        shorter, fewer = min(taper, math.dist(tree.mins, tree.maxes)), n_bytes
        for _ in range(_N_SHORTER):
            shorter = float(f"{0.8 * shorter * math.sqrt(usable / fewer):.2g}")
            if (fewer := needs(shorter)[1]) <= usable:
                alternative = f"taper={shorter:g} or less, or {alternative}"
                break
        check_memory(n_bytes, f"A taper of {taper:.3g} on {tree.n:,} sites", f"Use {alternative}.")
    return last

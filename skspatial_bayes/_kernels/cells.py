"""Cover the whole map for one target with a few cells of a k-d tree, which grow with distance."""

import numpy as np

from skspatial_bayes._kernels.compile import inlined, kernel, subroutine
from skspatial_bayes._kernels.tree import STACK, squared_distance, squared_gap
from skspatial_bayes._runtime.arrays import Floats, Ints

_SLACK = 0.8  # a search skips what could be only a tenth nearer
_NEGLIGIBLE = 0.05  # a misfit, over the noise of the cell's mean


@inlined
def _push(nodes: Ints, keys: Floats, i: int, node: int, key: float) -> None:
    """Add to a heap of length ``i``, whose largest key is first."""
    while i and keys[(i - 1) >> 1] < key:
        nodes[i], keys[i] = nodes[(i - 1) >> 1], keys[(i - 1) >> 1]
        i = (i - 1) >> 1
    nodes[i], keys[i] = node, key


@inlined
def _drop_first(nodes: Ints, keys: Floats, last: int) -> None:
    i, child = 0, 1
    while child < last:
        child += child + 1 < last and keys[child + 1] > keys[child]
        nodes[i], keys[i] = nodes[child], keys[child]
        i, child = child, 2 * child + 1
    _push(nodes, keys, i, nodes[last], keys[last])


@subroutine
def _nearest_in(
    points: Floats,
    starts: Ints,
    boxes: Floats,
    targets: Floats,
    t: int,
    root: int,
    stack: Ints,
    gaps: Floats,
) -> int:
    """Return about the nearest point of a node, which screens the others."""
    n_leaves, best, least = len(starts) - 1, 0, np.inf
    stack[0], gaps[0], top = root, 0.0, 1
    while top:
        top -= 1
        node, gap = stack[top], gaps[top]
        while node < n_leaves and gap <= _SLACK * least:
            left = squared_gap(targets, t, boxes, 2 * node)
            right = squared_gap(targets, t, boxes, 2 * node + 1)
            node, gap = 2 * node + (right < left), min(left, right)
            stack[top], gaps[top] = node ^ 1, max(left, right)
            top += 1
        if gap > _SLACK * least:
            continue
        for i in range(starts[node - n_leaves], starts[node - n_leaves + 1]):
            distance = squared_distance(targets, t, points, i)
            if distance <= least:
                best, least = i, distance
    return best


@inlined
def _add(sources: Ints, t: int, count: int, n_probed: int, source: int) -> int:
    """Append a source unless a probe has found it, and return the new count."""
    for j in range(n_probed):
        if sources[t, j] == source:
            return count
    sources[t, count] = source
    return count + 1


@kernel
def cut_tree(
    points: Floats,
    starts: Ints,
    boxes: Floats,
    index: Ints,
    sizes: Floats,
    rungs: Ints,
    node_noise: Floats,
    misfits: Floats,
    probes: Floats,
    targets: Floats,
    sources: Ints,
) -> None:
    """Split the cell that looms largest, until each target has a row of ``sources``.

    A cell looms as its size over the fourth power of its distance: of all powers, about that one
    leaves the least kriging variance in gaps, beside lines and among clusters. An outpost, such as
    an island, weighs much and could hide in a large cell, so the sites nearest to some ``probes``
    around the target come first.

    A cell gives its mean, numbered ``len(points) + node``, or its nearest site, whichever is less
    noisy. ``sizes`` are squared diagonals. By a node's rung, ``misfits`` is what the field's
    variation adds to its mean's noise; if that is negligible, the cell stays whole. ``sources``
    starts full of -1.
    """
    n_leaves, width = len(starts) - 1, sources.shape[1]
    # The heap holds a node in the high bits of an integer, and its nearest point in the low ones.
    cells, keys = np.empty(width + 1, np.int64), np.empty(width + 1)
    stack, gaps, aim = np.empty(STACK, np.int64), np.empty(STACK), np.empty((1, targets.shape[1]))
    zero, root = np.int64(0), np.int64(1)  # literals would compile the helpers again
    for t in range(len(targets)):
        nearest = _nearest_in(points, starts, boxes, targets, t, root, stack, gaps)
        cells[0], keys[0], n_open, n_done = (root << 32) + nearest, 0.0, root, zero
        reach = np.sqrt(squared_distance(targets, t, points, nearest))
        for probe in range(len(probes)):
            for axis in range(targets.shape[1]):
                aim[0, axis] = targets[t, axis] + reach * probes[probe, axis]
            found = _nearest_in(points, starts, boxes, aim, zero, root, stack, gaps)
            n_done = _add(sources, t, n_done, n_done, np.int64(index[found]))
        n_probed = n_done
        while n_open:
            node, nearest = cells[0] >> 32, cells[0] & 0xFFFFFFFF
            n_open -= 1
            _drop_first(cells, keys, n_open)
            leaf, room = node - n_leaves, width - n_open - n_done
            n_parts = 2 if leaf < 0 else starts[leaf + 1] - starts[leaf]
            misfit, span = misfits[rungs[node]], n_leaves
            while node * span >= 2 * n_leaves:
                span >>= 1
            first = node * span - n_leaves
            if n_parts > room or misfit < _NEGLIGIBLE * node_noise[node]:
                averages = misfit < (starts[first + span] - starts[first] - 1) * node_noise[node]
                source = len(points) + node if averages else np.int64(index[nearest])
                n_done = _add(sources, t, n_done, n_probed, source)
            elif leaf >= 0:
                for i in range(starts[leaf], starts[leaf + 1]):
                    n_done = _add(sources, t, n_done, n_probed, np.int64(index[i]))
            else:
                holder = 2 * node + (nearest >= starts[first + span // 2])
                for child in (holder, holder ^ 1):
                    if child != holder:
                        nearest = _nearest_in(points, starts, boxes, targets, t, child, stack, gaps)
                    distance = 1 + squared_distance(targets, t, points, nearest)
                    _push(cells, keys, n_open, (child << 32) + nearest, sizes[child] / distance**4)
                    n_open += 1


@kernel
def measure_leans(
    sites: Floats, metric: Floats, targets: Floats, neighbors: Ints, ridge: float, leans: Floats
) -> None:
    """Measure how far each target lies from its neighbours' centre, in units of their spread.

    It is a squared Mahalanobis distance: about axes / neighbours where sites lie all around.
    """
    n_axes, k = len(metric), neighbors.shape[1]
    mapped, moments = np.empty((n_axes, k)), np.empty((n_axes + 1, n_axes + 1))
    for t in range(len(targets)):
        for j in range(k):
            site = max(neighbors[t, j], 0)
            for a in range(n_axes):
                total = 0.0
                for b in range(n_axes):
                    total += metric[a, b] * (sites[site, b] - targets[t, b])
                mapped[a, j] = total
        trace = 0.0
        for a in range(n_axes):
            total = 0.0
            for j in range(k):
                total += mapped[a, j]
            moments[n_axes, a] = total / k
            for b in range(a + 1):
                total = 0.0
                for j in range(k):
                    total += mapped[a, j] * mapped[b, j]
                moments[a, b] = total / k - moments[n_axes, a] * moments[n_axes, b]
            trace += moments[a, a]
        moments[n_axes, n_axes] = 0.0
        for a in range(n_axes):  # Gaussian elimination leaves minus the distance in the corner
            pivot = moments[a, a] + ridge * trace
            for i in range(a + 1, n_axes + 1):
                for j in range(a + 1, i + 1):
                    moments[i, j] -= moments[i, a] * moments[j, a] / pivot
        leans[t] = -moments[n_axes, n_axes]

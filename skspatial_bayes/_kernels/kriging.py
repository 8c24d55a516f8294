"""The main kernel: krige each target from its own few neighbours, LANES targets at a time."""

import numpy as np

from skspatial_bayes._kernels.compile import inlined, kernel
from skspatial_bayes._kernels.correlation import correlate
from skspatial_bayes._kernels.lanes import LANES, broadcast, if_less, load, sqrt, store
from skspatial_bayes._runtime.arrays import Floats, Ints

# A conditional variance below this is rounding error: the earlier sites already say it all.
MIN_VARIANCE = 1e-12


@inlined
def _row(i: int) -> int:
    """Return where row ``i`` starts in a packed, strictly lower triangle."""
    return (i * (i - 1)) >> 1


@kernel
def krige_locally(
    sources: Floats,
    source_noise: Floats,
    targets: Floats,
    neighbors: Ints,
    transform: Floats,
    form: int,
    table: Floats,
    nugget: float,
    jitter: float,
    weights: Floats,
    variances: Floats,
) -> None:
    """Fill ``weights`` with k = V[N,N]^-1 c and ``variances`` with 1 - k'c, for each target.

    V has ``1 + nugget * source_noise + jitter`` on its diagonal. The target is the last row of one
    Cholesky factorisation. A neighbour that is padding (-1) or redundant gets weight 0.
    """
    n_targets, m = neighbors.shape
    n_axes = targets.shape[1]
    n_pairs = _row(m + 1)
    memory = np.zeros((_row(m + 2) + 1) * LANES)
    skip = (-np.int64(memory.ctypes.data) // 8) % LANES  # start on a cache line
    factor = memory[skip : skip + _row(m + 2) * LANES].reshape((-1, LANES))
    offsets = np.zeros((m + 1, n_axes, LANES))
    scaled = np.zeros((m + 1, n_axes, LANES))
    diagonal = np.zeros((m + 2, LANES))

    for first in range(0, n_targets, LANES):
        n_lanes = min(LANES, n_targets - first)
        for lane in range(n_lanes):
            for i in range(m):
                neighbor = neighbors[first + lane, i]
                source = np.uint32(max(neighbor, 0))
                total_variance = 1.0 + nugget * source_noise[source] + jitter
                diagonal[i, lane] = total_variance if neighbor >= 0 else 0.0
                for axis in range(n_axes):
                    offsets[i, axis, lane] = sources[source, axis] - targets[first + lane, axis]

        for i in range(m):
            for axis in range(n_axes):
                total = broadcast(0.0)
                for k in range(n_axes):
                    total += transform[axis, k] * load(offsets, i * n_axes + k)
                store(scaled, i * n_axes + axis, total)
        for axis in range(n_axes):
            for i in range(1, m + 1):
                position, row = load(scaled, i * n_axes + axis), _row(i)
                for j in range(i):
                    difference = position - load(scaled, j * n_axes + axis)
                    so_far = load(factor, row + j) if axis else broadcast(0.0)
                    store(factor, row + j, so_far + difference * difference)
        correlate(factor, n_pairs, form, table)

        # Cholesky by columns. `diagonal` turns from V's diagonal into the inverse of the factor's.
        store(diagonal, m, broadcast(1.0))
        for j in range(m):
            pivot, pivot_row = load(diagonal, j), _row(j)
            inverse = if_less(MIN_VARIANCE, pivot, 1.0 / sqrt(pivot), 0.0)
            store(diagonal, j, inverse)
            # Two rows at a time share their loads. An odd one out is paired with a spare row.
            for i in range(j + 1, m + 1, 2):
                upper, lower = _row(i), _row(i + 1)
                first_sum, second_sum = load(factor, upper + j), load(factor, lower + j)
                for k in range(j):
                    shared = load(factor, pivot_row + k)
                    first_sum -= load(factor, upper + k) * shared
                    second_sum -= load(factor, lower + k) * shared
                first_sum, second_sum = first_sum * inverse, second_sum * inverse
                store(factor, upper + j, first_sum)
                store(factor, lower + j, second_sum)
                store(diagonal, i, load(diagonal, i) - first_sum * first_sum)
                store(diagonal, i + 1, load(diagonal, i + 1) - second_sum * second_sum)

        last = _row(m)
        for j in range(m - 1, -1, -1):
            weight, row = load(factor, last + j) * load(diagonal, j), _row(j)
            store(factor, last + j, weight)
            for k in range(j):
                store(factor, last + k, load(factor, last + k) - weight * load(factor, row + k))

        for lane in range(n_lanes):
            variances[first + lane] = max(diagonal[m, lane], 0.0)
            for j in range(m):
                weights[first + lane, j] = factor[last + j, lane]

"""The main kernel: krige each target from its own few neighbours, LANES targets at a time."""

from typing import Any

import numpy as np

from skspatial_bayes._kernels.compile import inlined, kernel, subroutine
from skspatial_bayes._kernels.correlation import (
    Program,
    correlate,
    place,
    point_arrays,
    triangle,
    workspace,
)
from skspatial_bayes._kernels.lanes import (
    LANES,
    aligned_vectors,
    broadcast,
    if_less,
    load,
    sqrt,
    store,
)
from skspatial_bayes._runtime.arrays import Floats, Ints

# A conditional variance below this is rounding error: the earlier sites already say it all.
MIN_VARIANCE = 1e-12


@subroutine
def gather_neighbors(
    sources: Floats,
    source_noise: Floats,
    targets: Floats,
    neighbors: Ints,
    first: int,
    nugget: float,
    jitter: float,
    offsets: Floats,
    diagonal: Floats,
) -> None:
    """Give each lane a target from ``first`` on: its neighbours' offsets, and V's diagonal.

    Padding (-1) gets a variance of 0.
    """
    n_targets, m = neighbors.shape
    for lane in range(min(LANES, n_targets - first)):
        for i in range(m):
            neighbor = neighbors[first + lane, i]
            source = np.uint32(max(neighbor, 0))
            total_variance = 1.0 + nugget * source_noise[source] + jitter
            diagonal[i, lane] = total_variance if neighbor >= 0 else 0.0
            for axis in range(targets.shape[1]):
                offsets[axis, i, lane] = sources[source, axis] - targets[first + lane, axis]


@inlined
def _invert_pivot(diagonal: Floats, j: int) -> Any:
    pivot = load(diagonal, j)
    inverse = if_less(MIN_VARIANCE, pivot, 1.0 / sqrt(pivot), 0.0)
    store(diagonal, j, inverse)
    return inverse


@subroutine
def condition(factor: Floats, diagonal: Floats, m: int) -> None:
    """Factorise m neighbours and their target, the last row, in place.

    ``diagonal`` turns from V's diagonal into the inverse of the factor's, followed by 1 - k'c. The
    target's row turns into its weights k. A neighbour that is redundant gets weight 0.
    """
    store(diagonal, m, broadcast(1.0))
    # Two columns and two rows at a time share their loads. An odd row out has a spare one below.
    for j in range(0, m, 2):
        left, right = triangle(j), triangle(j + 1)
        left_inverse, between = _invert_pivot(diagonal, j), load(factor, right + j)
        for k in range(j):
            between -= load(factor, right + k) * load(factor, left + k)
        between *= left_inverse
        store(factor, right + j, between)
        store(diagonal, j + 1, load(diagonal, j + 1) - between * between)
        if j + 1 == m:
            break
        right_inverse = _invert_pivot(diagonal, j + 1)
        for i in range(j + 2, m + 1, 2):
            upper, lower = triangle(i), triangle(i + 1)
            a, b = load(factor, upper + j), load(factor, upper + j + 1)
            c, d = load(factor, lower + j), load(factor, lower + j + 1)
            for k in range(j):
                of_left, of_right = load(factor, left + k), load(factor, right + k)
                of_upper, of_lower = load(factor, upper + k), load(factor, lower + k)
                a, b = a - of_upper * of_left, b - of_upper * of_right
                c, d = c - of_lower * of_left, d - of_lower * of_right
            a, c = a * left_inverse, c * left_inverse
            b, d = (b - a * between) * right_inverse, (d - c * between) * right_inverse
            store(factor, upper + j, a)
            store(factor, upper + j + 1, b)
            store(factor, lower + j, c)
            store(factor, lower + j + 1, d)
            store(diagonal, i, load(diagonal, i) - a * a - b * b)
            store(diagonal, i + 1, load(diagonal, i + 1) - c * c - d * d)

    last = triangle(m)
    for j in range(m - 1, -1, -1):
        weight, row = load(factor, last + j) * load(diagonal, j), triangle(j)
        store(factor, last + j, weight)
        for k in range(j):
            store(factor, last + k, load(factor, last + k) - weight * load(factor, row + k))


@inlined
def local_arrays(program: Program, n_axes: int, m: int) -> tuple[Floats, Floats, Floats]:
    """Return the offsets, placed points and diagonal of m neighbours and a target at the origin."""
    offsets, placed = point_arrays(program, n_axes, m + 1)
    return offsets, placed, aligned_vectors(m + 2)


@kernel
def krige_locally(
    program: Program,
    nugget: float,
    jitter: float,
    sources: Floats,
    source_noise: Floats,
    targets: Floats,
    neighbors: Ints,
    weights: Floats,
    variances: Floats,
) -> None:
    """Fill ``weights`` with k = V[N,N]^-1 c and ``variances`` with 1 - k'c, for each target.

    V has ``1 + nugget * source_noise + jitter`` on its diagonal. Padding (-1) gets weight 0.
    """
    n_targets, m = neighbors.shape
    offsets, placed, diagonal = local_arrays(program, targets.shape[1], m)
    work, start = workspace(program, triangle(m + 2)), np.int64(0)
    for first in range(0, n_targets, LANES):
        gather_neighbors(
            sources, source_noise, targets, neighbors, first, nugget, jitter, offsets, diagonal
        )
        place(program, offsets, start, m, placed)
        correlate(program, placed, start, m + 1, work, np.bool_(False))
        condition(work, diagonal, m)
        for lane in range(min(LANES, n_targets - first)):
            variances[first + lane] = max(diagonal[m, lane], 0.0)
            for j in range(m):
                weights[first + lane, j] = work[0, triangle(m) + j, lane]

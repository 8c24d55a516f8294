"""Conjugate gradients on U'U + diag(shift), for LANES right-hand sides at once.

U and the preconditioner L are lower triangular on one pattern: row i has ``diagonal[i]`` at i and
``below[i]`` at ``neighbors[i]``. Padding points at row 0 with a value of 0.
"""

import numpy as np

from skspatial_bayes._kernels.compile import kernel
from skspatial_bayes._kernels.lanes import broadcast, load, store
from skspatial_bayes._runtime.arrays import Floats, Ints


@kernel
def incomplete_cholesky(
    neighbors: Ints,
    u_below: Floats,
    u_diagonal: Floats,
    shift: Floats,
    below: Floats,
    diagonal: Floats,
) -> None:
    """Turn zeroed ``below`` and ``diagonal`` into L, with L'L near U'U + diag(shift).

    Rows are eliminated from last to first, and fill outside the pattern is dropped (Schäfer,
    Katzfuss and Owhadi 2021). Until its turn, a row collects what later rows leave to it.
    """
    n_rows, m = neighbors.shape
    slot = np.full(n_rows, -1, np.int32)
    for i in range(n_rows - 1, -1, -1):
        # Exact elimination leaves nothing negative. Dropped fill can, and would then snowball.
        if diagonal[i] < 0:
            diagonal[i] = below[i] = 0.0
        diagonal[i] = np.sqrt(diagonal[i] + u_diagonal[i] ** 2 + shift[i])
        for j in range(m - 1, -1, -1):  # backwards, so that a real row 0 wins over padding
            below[i, j] = (below[i, j] + u_diagonal[i] * u_below[i, j]) / diagonal[i]
            slot[neighbors[i, j]] = j
        for j in range(m):
            row = neighbors[i, j]
            diagonal[row] += u_below[i, j] ** 2 - below[i, j] ** 2
            for position in range(m):
                k = slot[neighbors[row, position]]
                if k >= 0 and u_below[row, position] != 0:
                    below[row, position] += (
                        u_below[i, j] * u_below[i, k] - below[i, j] * below[i, k]
                    )
        for j in range(m):
            slot[neighbors[i, j]] = -1


@kernel
def multiply(
    neighbors: Ints,
    below: Floats,
    diagonal: Floats,
    shift: Floats,
    momentum: Floats,
    direction: Floats,
    work: Floats,
    curvature: Floats,
) -> None:
    """Update ``direction`` from the preconditioned residual in ``work``, and multiply it.

    The product goes to ``work``, and its inner product with the direction to ``curvature``.
    """
    total = broadcast(0.0)
    for i in range(len(neighbors)):
        value = load(work, i) + load(momentum, 0) * load(direction, i)
        store(direction, i, value)
        row = diagonal[i] * value
        for j in range(neighbors.shape[1]):
            row += below[i, j] * load(direction, neighbors[i, j])
        total += row * row + shift[i] * value * value
        store(work, i, diagonal[i] * row + shift[i] * value)
        for j in range(neighbors.shape[1]):
            store(work, neighbors[i, j], load(work, neighbors[i, j]) + below[i, j] * row)
    store(curvature, 0, total)


@kernel
def advance(
    neighbors: Ints,
    below: Floats,
    diagonal: Floats,
    step: Floats,
    direction: Floats,
    solution: Floats,
    residual: Floats,
    work: Floats,
    energy: Floats,
) -> None:
    """Step along ``direction``, whose product is in ``work``, and precondition the residual.

    (L'L)^-1 residual goes to ``work``, and its inner product with the residual to ``energy``.
    """
    for i in range(len(neighbors)):
        store(solution, i, load(solution, i) + load(step, 0) * load(direction, i))
        value = load(residual, i) - load(step, 0) * load(work, i)
        store(residual, i, value)
        store(work, i, value)
    total = broadcast(0.0)
    for i in range(len(neighbors) - 1, -1, -1):
        value = load(work, i) * (1.0 / diagonal[i])
        store(work, i, value)
        total += value * value
        for j in range(neighbors.shape[1]):
            store(work, neighbors[i, j], load(work, neighbors[i, j]) - below[i, j] * value)
    store(energy, 0, total)
    for i in range(len(neighbors)):
        value = load(work, i)
        for j in range(neighbors.shape[1] - 1, -1, -1):  # the nearest was most likely just written
            value -= below[i, j] * load(work, neighbors[i, j])
        store(work, i, value * (1.0 / diagonal[i]))

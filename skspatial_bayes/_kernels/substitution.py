"""Solve with a sparse L D L', for many right-hand sides at once.

L is in compressed columns, with its unit diagonal. Right-hand sides are the columns of ``work``,
whose width is a multiple of LANES.
"""

from typing import NamedTuple

import numpy as np

from skspatial_bayes._kernels.compile import inlined, kernel
from skspatial_bayes._kernels.lanes import LANES, aligned_vectors, broadcast, load, store
from skspatial_bayes._runtime.arrays import Bools, Floats, Ints


class Triangle(NamedTuple):
    """L by its columns, and the diagonal of D."""

    starts: Ints
    rows: Ints
    entries: Floats
    pivots: Floats


@inlined
def _eliminate(factor: Triangle, j: int, work: Floats, pivot: Floats) -> None:
    """Copy row j to ``pivot``, and subtract column j of L times it, which leaves row j at 0."""
    width, rows, entries = len(pivot), factor.rows, factor.entries
    for v in range(width):
        store(pivot, v, load(work, j * width + v))
    for k in range(factor.starts[j], factor.starts[j + 1]):
        row, entry = rows[k] * width, entries[k]
        for v in range(width):
            store(work, row + v, load(work, row + v) - entry * load(pivot, v))


@kernel
def solve_in_place(factor: Triangle, work: Floats) -> None:
    """Replace ``work`` by (L D L')^-1 work."""
    width, rows, entries = work.shape[1] // LANES, factor.rows, factor.entries
    pivot = aligned_vectors(width).reshape((width, LANES))
    for j in range(len(work)):
        _eliminate(factor, j, work, pivot)
        for v in range(width):
            store(work, j * width + v, load(pivot, v) * (1 / factor.pivots[j]))
    for j in range(len(work) - 1, -1, -1):
        for v in range(width):
            store(pivot, v, load(work, j * width + v))
            store(work, j * width + v, broadcast(0.0))
        for k in range(factor.starts[j], factor.starts[j + 1]):
            row, entry = rows[k] * width, entries[k]
            for v in range(width):
                store(pivot, v, load(pivot, v) - entry * load(work, row + v))
        for v in range(width):
            store(work, j * width + v, load(pivot, v))


@kernel
def sum_squares(factor: Triangle, reached: Bools, work: Floats, out: Floats) -> None:
    """Add v' (L D L')^-1 v to ``out`` for each column v of ``work``, and leave that at 0.

    ``reached`` marks the rows that are not 0. Sparse columns reach few others.
    """
    width, rows = work.shape[1] // LANES, factor.rows
    pivot = aligned_vectors(width).reshape((width, LANES))
    for j in range(len(work)):
        if reached[j]:
            for k in range(factor.starts[j], factor.starts[j + 1]):
                reached[np.uint32(rows[k])] = True
            _eliminate(factor, j, work, pivot)
            for column in range(len(out)):
                out[column] += pivot[column // LANES, column % LANES] ** 2 / factor.pivots[j]

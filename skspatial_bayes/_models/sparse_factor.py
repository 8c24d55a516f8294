"""A sparse Cholesky factor. SciPy's SuperLU finds it, and kernels solve with it in blocks."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from skspatial_bayes._kernels.kriging import MIN_VARIANCE
from skspatial_bayes._kernels.lanes import LANES
from skspatial_bayes._kernels.substitution import Triangle, solve_in_place, sum_squares
from skspatial_bayes._models.base import SingularError
from skspatial_bayes._runtime.arrays import Floats
from skspatial_bayes._runtime.threads import chunks, map_chunks

_WIDTH = 4 * LANES  # right-hand sides at a time
_TASK = 16 * _WIDTH


def _workspace(n_rows: int, n_columns: int) -> Floats:
    """Return zeros, padded to whole vectors that each lie on one cache line."""
    width = -(-n_columns // LANES) * LANES
    memory = np.zeros(n_rows * width + LANES)
    return memory[-memory.ctypes.data // 8 % LANES :][: n_rows * width].reshape(n_rows, width)


class SparseFactor:
    """S = P' L D L' P, for a positive definite S on the scale of a correlation."""

    def __init__(self, matrix: Any) -> None:
        try:  # without pivoting, U is D L'
            lu = splu(matrix.tocsc(), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
        except RuntimeError:
            raise SingularError from None
        lower, pivots = lu.L, lu.U.diagonal()
        if not (pivots.min() > MIN_VARIANCE and np.array_equal(lu.perm_r, lu.perm_c)):
            raise SingularError
        self._triangle = Triangle(lower.indptr, lower.indices, lower.data, pivots)
        self._position = lu.perm_c.copy()  # a view would keep all of SuperLU's memory
        self.log_det = float(np.log(pivots).sum())

    def __len__(self) -> int:
        return len(self._position)

    def solve(self, right: Floats) -> Floats:
        """Return S^-1 right."""
        solved = np.empty(right.shape)

        def solve_columns(columns: slice) -> None:
            width = columns.stop - columns.start
            work = _workspace(len(self), width)
            work[self._position, :width] = right[:, columns]
            solve_in_place(self._triangle, work)
            solved[:, columns] = work[self._position, :width]

        map_chunks(solve_columns, right.shape[1], _WIDTH)
        return solved

    def quadratic_forms(self, vectors: Any) -> Floats:
        """Return v' S^-1 v for each row v of a CSR matrix."""
        forms, used = np.zeros(vectors.shape[0]), np.flatnonzero(np.diff(vectors.indptr))
        # Vectors that start at about the same column of L have most of their work in common.
        firsts = np.minimum.reduceat(self._position[vectors.indices], vectors.indptr[used])
        order = used[np.argsort(firsts, kind="stable")]

        def fill(task: slice) -> None:
            work = _workspace(len(self), _WIDTH)
            for part in chunks(task.stop - task.start, _WIDTH):
                block = vectors[rows := order[task][part]].tocoo()
                reached, sums = np.zeros(len(self), dtype=bool), np.zeros(len(rows))
                positions = self._position[block.col]
                work[positions, block.row], reached[positions] = block.data, True
                sum_squares(self._triangle, reached, work, sums)
                forms[rows] = sums

        map_chunks(fill, len(order), _TASK)
        return forms

    def draw(self, rng: np.random.Generator, n_draws: int) -> Floats:
        """Return draws from N(0, S), as columns."""
        starts, rows, entries, pivots = self._triangle
        lower = sparse.csc_matrix((entries, rows, starts), shape=(len(self),) * 2)
        white = np.sqrt(pivots)[:, np.newaxis] * rng.standard_normal((len(self), n_draws))
        return (lower @ white)[self._position]

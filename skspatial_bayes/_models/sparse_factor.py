"""A sparse Cholesky factor in dense blocks, one for each front (Duff and Reid 1983).

SciPy has only a sparse LU, which takes several times the time and memory, and gives no variances.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from skspatial_bayes._kernels.assembly import add_lower
from skspatial_bayes._kernels.lapack import solve_rows
from skspatial_bayes._models.dissection import Front
from skspatial_bayes._models.statistics import factorize
from skspatial_bayes._runtime.arrays import Floats, Ints
from skspatial_bayes._runtime.threads import map_chunks

_COLUMNS_AT_ONCE = 128
_VECTORS_AT_ONCE = 256


class _Block(NamedTuple):
    """The columns of L for a front's own points: their rows for those, and for its border."""

    lower: Floats
    below: Floats


class SparseFactor:
    """S = L L', for a positive definite CSR matrix on the scale of a correlation."""

    def __init__(self, matrix: Any, last: Front) -> None:
        self._last, self._fronts = last, list(last.in_order())
        self._blocks: dict[Front, _Block] = {}
        self._eliminate(last, matrix, np.full(matrix.shape[0], -1))
        self._front_of = np.empty(matrix.shape[0], np.intp)
        for number, front in enumerate(self._fronts):
            self._front_of[front.own] = number
        pivots = np.concatenate([block.lower.diagonal() for block in self._blocks.values()])
        self.log_det = 2 * float(np.log(pivots).sum())

    def __len__(self) -> int:
        return len(self._front_of)

    def _eliminate(self, front: Front, matrix: Any, slot: Ints) -> Floats:
        """Factorise up to a front, and return the lower triangle of what that adds to its border.

        ``slot`` is scratch space, which holds -1 for the points that have been eliminated.
        """
        updates = [self._eliminate(side, matrix, slot) for side in front.sides]
        dense, n_own = np.zeros((len(front), len(front))), len(front.own)
        slot[front.own], slot[front.border] = np.arange(n_own), np.arange(n_own, len(front))
        entries = matrix[front.own].tocoo()
        left = slot[entries.col] >= entries.row
        dense[slot[entries.col[left]], entries.row[left]] = entries.data[left]
        slot[front.own] = -1
        for side in reversed(front.sides):
            add_lower(updates.pop(), side.slots, dense)
        lower = factorize(dense[:n_own, :n_own].copy())
        below = solve_rows(lower, dense[n_own:, :n_own].copy())
        self._blocks[front], update = _Block(lower, below), below @ below.T
        return np.subtract(dense[n_own:, n_own:], update, out=update)

    def _whiten(self, work: Floats, fronts: Iterable[Front], slot: Ints) -> None:
        """Replace ``work`` by L^-1 work. Point i has the row ``slot[i]``."""
        for front in fronts:
            (lower, below), own = self._blocks[front], slot[front.own]
            work[own] = solved = solve_rows(lower, work[own].T.copy()).T
            work[slot[front.border]] -= below @ solved

    def solve(self, right: Floats) -> Floats:
        """Return S^-1 right."""
        solved = np.empty(right.shape)

        def solve_columns(columns: slice) -> None:
            work = solved[:, columns]
            work[:] = right[:, columns]
            self._whiten(work, self._fronts, np.arange(len(self)))
            for front in reversed(self._fronts):
                lower, below = self._blocks[front]
                rest = work[front.own] - below.T @ work[front.border]
                work[front.own] = solve_rows(lower, rest.T.copy(), transposed=True).T

        map_chunks(solve_columns, right.shape[1], _COLUMNS_AT_ONCE)
        return solved

    def quadratic_forms(self, vectors: Any) -> Floats:
        """Return v' S^-1 v for each row v of a CSR matrix."""
        forms, used = np.zeros(vectors.shape[0]), np.flatnonzero(np.diff(vectors.indptr))
        # Vectors that start in about the same front have most of their work in common.
        firsts = np.minimum.reduceat(self._front_of[vectors.indices], vectors.indptr[used])
        order = used[np.argsort(firsts, kind="stable")]

        def fill(part: slice) -> None:
            entries = vectors[order[part]].tocoo()
            fronts = self._reached_from(entries.col)
            points = np.concatenate([front.own for front in fronts])
            slot, work = np.empty(len(self), np.intp), np.zeros((len(points), entries.shape[0]))
            slot[points] = np.arange(len(points))
            work[slot[entries.col], entries.row] = entries.data
            self._whiten(work, fronts, slot)
            forms[order[part]] = np.einsum("ij,ij->j", work, work)

        map_chunks(fill, len(order), _VECTORS_AT_ONCE)
        return forms

    def _reached_from(self, points: Ints) -> list[Front]:
        """Return the fronts in which L^-1 v is not 0, for a v that is 0 but at these points."""
        reached = np.zeros(len(self._fronts), dtype=bool)
        reached[self._front_of[points]] = True
        for number, front in enumerate(self._fronts):
            if reached[number]:
                reached[self._front_of[front.border]] = True
        return [self._fronts[number] for number in np.flatnonzero(reached)]

    def inverse_diagonal(self) -> Floats:
        """Return the diagonal of S^-1, whose block on a front follows from that on its border."""
        diagonal, pending = np.empty(len(self)), [(self._last, np.empty((0, 0)))]
        while pending:
            front, on_border = pending.pop()
            lower, below = self._blocks[front]
            weights = solve_rows(lower, below.copy(), transposed=True)
            root, cross = solve_rows(lower, np.eye(len(lower))), -(on_border @ weights)
            own = root @ root.T - weights.T @ cross
            diagonal[front.own] = own.diagonal()
            if front.sides:
                whole = np.block([[own, cross.T], [cross, on_border]])
                pending += [(side, whole[np.ix_(side.slots, side.slots)]) for side in front.sides]
        return diagonal

    def draw(self, rng: np.random.Generator, n_draws: int) -> Floats:
        """Return draws from N(0, S), as columns."""
        draws = np.zeros((len(self), n_draws))
        for front, (lower, below) in self._blocks.items():
            white = rng.standard_normal((len(lower), n_draws))
            draws[front.own] += lower @ white
            draws[front.border] += below @ white
        return draws

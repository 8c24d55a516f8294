"""Nearest neighbours among fixed points."""

import numpy as np
from pykdtree.kdtree import KDTree

from skspatial_bayes._runtime.arrays import Floats, Ints
from skspatial_bayes._runtime.threads import map_chunks, serial_openmp


class NeighborSearch:
    """A k-d tree that is safe on threads and across a fork. Save the points, not this."""

    def __init__(self, points: Floats) -> None:
        self._tree = KDTree(np.ascontiguousarray(points, dtype=np.float64))

    def query(self, points: Floats, k: int = 1) -> tuple[Floats, Ints]:
        """Return distances and indices, nearest first, of shape (n, min(k, points in the tree))."""
        k = min(k, self._tree.n)
        points = np.ascontiguousarray(points, dtype=np.float64)
        distances, indices = np.empty((len(points), k)), np.empty((len(points), k), np.int32)

        def search(rows: slice) -> None:
            with serial_openmp():
                found = self._tree.query(points[rows], k=k)
            distances[rows], indices[rows] = (array.reshape(-1, k) for array in found)

        map_chunks(search, len(points), 4096)
        return distances, indices

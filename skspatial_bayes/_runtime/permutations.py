"""Sort and permute large arrays on threads."""

from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from skspatial_bayes._runtime.arrays import Ints
from skspatial_bayes._runtime.threads import map_chunks, map_tasks

_MOST_RANGES = 8  # each costs a pass over all keys


def take_rows(array: NDArray[Any], rows: Ints) -> NDArray[Any]:
    """Return ``array[rows]``. Threads hide the cache misses of a large permutation."""
    taken = np.empty((len(rows), *array.shape[1:]), array.dtype)
    map_chunks(lambda part: array.take(rows[part], 0, taken[part], "clip"), len(rows), 2**17)
    return taken


def invert(order: Ints) -> Ints:
    """Return each row's position in a permutation."""
    positions = np.empty(len(order), np.int32)

    def place(part: slice) -> None:
        positions[order[part]] = np.arange(part.start, part.stop, dtype=np.int32)

    map_chunks(place, len(order), 2**17)
    return positions


def argsort(keys: NDArray[Any], stable: bool = False) -> Ints:
    """Return ``np.argsort`` of keys without NaN. Each thread sorts a range of values."""
    n_ranges = min(2 * (len(keys) >> 16), _MOST_RANGES)
    if n_ranges < 2:
        return np.argsort(keys, stable=stable)
    sample = np.sort(keys[np.random.default_rng(0).integers(len(keys), size=256 * n_ranges)])
    cuts = [None, *sample[256::256], None]

    def sort_range(ends: tuple[Any, Any]) -> Ints:
        low, high = ends
        inside = (low is None or keys >= low) & (high is None or keys < high)
        rows = np.flatnonzero(inside)
        return rows[np.argsort(keys[rows], stable=stable)]

    return np.concatenate(map_tasks(sort_range, list(pairwise(cuts))))

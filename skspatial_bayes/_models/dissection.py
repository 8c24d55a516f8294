"""Nested dissection (George 1973) of points that are linked only within some distance.

A slab of that width parts the points into two sides with no link between them. Eliminating the
sides first, in the same way, and the slab last keeps a Cholesky factor sparse.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from skspatial_bayes._geometry.boxes import bounding_box
from skspatial_bayes._runtime.arrays import Bools, Floats, Ints

_FEWEST_TO_PART = 160
_STARTS = np.linspace(0.2, 0.8, 61)  # where a slab may start, as quantiles
_MARGIN = 1.001  # so that rounding cannot link two sides


@dataclass(frozen=True, eq=False)
class Front:
    """Points that are eliminated together, and their ``border``: the later ones that they reach.

    ``slots`` are the border's positions among the points of the front that this is a side of.
    """

    own: Ints
    border: Ints
    slots: Ints
    sides: list["Front"]

    def __len__(self) -> int:
        return len(self.own) + len(self.border)

    def in_order(self) -> Iterator["Front"]:
        """Yield the fronts up to this one, as they are eliminated."""
        for side in self.sides:
            yield from side.in_order()
        yield self

    def factor_bytes(self) -> float:
        """Return the memory of the factor, and of the largest blocks that it is made from."""
        fronts = list(self.in_order())
        return 8.0 * (sum(len(f.own) * len(f) for f in fronts) + 4 * max(map(len, fronts)) ** 2)


def dissect(points: Floats, reach: float) -> Front:
    """Return the last front, for points with no links longer than ``reach``."""
    reach *= _MARGIN

    def front(rows: Ints, later: Ints) -> Front:
        inside, outside = points[rows], points[later]
        gaps = outside - np.clip(outside, *bounding_box(inside))
        slots = np.flatnonzero(np.linalg.norm(gaps, axis=1) <= reach)
        sides = _part(inside, reach)
        own = rows[~(sides[0] | sides[1])] if sides else rows
        later = np.concatenate([own, border := later[slots]])
        return Front(own, border, slots, [front(rows[side], later) for side in sides])

    return front(np.arange(len(points)), np.empty(0, np.intp))


def _part(points: Floats, width: float) -> list[Bools]:
    """Return the sides of the slab with the fewest points for its smaller side, if any is fair."""
    n, least, sides = len(points), np.inf, list[Bools]()
    for axis in points.T if n >= _FEWEST_TO_PART else ():
        ordered = np.sort(axis)
        starts = ordered[(_STARTS * n).astype(int) + 1]
        first, last = ordered.searchsorted(starts), ordered.searchsorted(starts + width, "right")
        smaller = np.minimum(first, n - last)
        costs = np.where(smaller >= _STARTS[0] * n, (last - first) / np.maximum(smaller, 1), np.inf)
        if costs.min() < least:
            least, start = costs.min(), starts[costs.argmin()]
            sides = [axis < start, axis > start + width]
    return sides

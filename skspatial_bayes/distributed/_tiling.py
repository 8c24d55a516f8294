"""Cut space into cells of about equal numbers of rows, and find the tiles within a site's reach."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from skspatial_bayes._geometry.boxes import bounding_box
from skspatial_bayes._models.observations import neutral_metric
from skspatial_bayes._runtime.arrays import Floats, Ints
from skspatial_bayes._runtime.persistence import saved

_MIN_GAP = 1e-6  # of a cell's width: rows that are closer may be one site, and must not be parted
_MARGIN = 1 + 1e-6  # rounding must not hide a tile


@saved("tiling")
@dataclass(frozen=True)
class Tiling:
    """A k-d tree of cuts, whose cells fill all space.

    Cut ``k`` moves those points of tile ``parents[k]`` that lie above ``thresholds[k]`` on the axis
    ``axes[k]`` to the new tile ``k + 1``.
    """

    parents: Ints
    axes: Ints
    thresholds: Floats

    def __len__(self) -> int:
        return len(self.parents) + 1

    @classmethod
    def balanced(cls, sample: Floats, n_space: int, n_tiles: int) -> Self:
        """Cut across the widest axis. Every tile gets rows, so few sites may give fewer tiles."""
        scales = neutral_metric(sample, n_space).diagonal()
        parents, axes, thresholds = [], [], []
        pending = [(0, sample, n_tiles)]
        while pending:
            tile, points, count = pending.pop()
            axis = int((np.ptp(bounding_box(points), axis=0) * scales).argmax())
            values = np.sort(points[:, axis])
            n_below = 1 + np.flatnonzero(np.diff(values) > _MIN_GAP * (values[-1] - values[0]))
            if count == 1 or not len(n_below):
                continue
            cut = n_below[np.abs(n_below - len(values) * (count // 2) / count).argmin()]
            share = int(np.clip(round(count * cut / len(values)), 1, count - 1))
            threshold = min(values[cut - 1 : cut + 1].mean(), np.nextafter(values[cut], -np.inf))
            parents.append(tile)
            axes.append(axis)
            thresholds.append(threshold)
            above = points[:, axis] > threshold
            pending += [(tile, points[~above], share), (len(parents), points[above], count - share)]
        return cls(np.array(parents, np.int64), np.array(axes, np.int64), np.array(thresholds))

    def assign(self, points: Floats) -> Ints:
        """Return the tile whose cell holds each point."""
        members = [np.arange(len(points))]
        for parent, axis, threshold in zip(self.parents, self.axes, self.thresholds):
            rows = members[parent]
            above = points[rows, axis] > threshold
            members[parent] = rows[~above]
            members.append(rows[above])
        tiles = np.empty(len(points), dtype=np.intp)
        for tile, rows in enumerate(members):
            tiles[rows] = tile
        return tiles


def distances(points: Floats, others: Floats, metric: Floats) -> Floats:
    """Return the distances between matching points."""
    mapped = (points - others) @ metric.T
    return np.sqrt(np.einsum("...j,...j->...", mapped, mapped))


def box_gaps(box: Floats, boxes: Floats, metric: Floats) -> Floats:
    """Return a lower bound of the distance from one box to each of the others."""
    gaps = np.maximum(boxes[:, 0] - box[1], box[0] - boxes[:, 1])
    return np.maximum((gaps / _ball_widths(metric)).max(axis=1), 0)


def _ball_widths(metric: Floats) -> Floats:
    """Return how far along each axis a ball of radius 1 reaches."""
    return np.linalg.norm(np.linalg.inv(metric), axis=1)


def tiles_in_reach(
    points: Floats, radii: Floats, home: int, boxes: Floats, metric: Floats
) -> tuple[Ints, Ints]:
    """Return the pairs of a point and a tile, not ``home``, that may have a site in its ball."""
    rows, tiles = [np.empty(0, np.intp)], [np.empty(0, np.intp)]
    if not len(points):
        return rows[0], tiles[0]
    # Only the few widest balls reach a distant tile.
    widest = np.argsort(-radii)
    reach = _MARGIN * radii[widest]
    counts = np.searchsorted(-reach, -box_gaps(bounding_box(points), boxes, metric), side="right")
    counts[home] = 0
    centres, widths = points[widest].T, np.outer(_ball_widths(metric), reach)
    lows, highs = centres - widths, centres + widths
    for tile in np.flatnonzero(counts):
        count, (low, high) = counts[tile], boxes[tile, :, :, np.newaxis]
        touches = ((lows[:, :count] <= high) & (highs[:, :count] >= low)).all(axis=0)
        rows.append(widest[:count][touches])
        tiles.append(np.full(len(rows[-1]), tile))
    return np.concatenate(rows), np.concatenate(tiles)

"""Which partitions have a say at a point, and how much.

The distance from a point to a partition is the distance to its nearest training site. That is
continuous everywhere, whatever the partition's shape, and so are weights made from it.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from skspatial_bayes._geometry.boxes import bounding_box
from skspatial_bayes._geometry.search import NeighborSearch
from skspatial_bayes._runtime.arrays import Floats, Ints
from skspatial_bayes._runtime.persistence import saved

_ANCHOR_STRIDE = 32


class Reach(NamedTuple):
    """The points near one partition, and their distances to it."""

    partition: int
    points: Ints
    distance: Floats


class Share(NamedTuple):
    """One partition's weights, at some points, on its spatial field and on its ``X beta``."""

    partition: int
    points: Ints
    field: Floats
    fixed: Floats


@saved("mosaic.territories")
@dataclass(frozen=True)
class Blend:
    """Each partition's own sites, and how far beyond them it reaches."""

    sites: list[Floats]
    radii: Floats
    smooth: bool

    def shares(self, points: Floats) -> list[Share]:
        """Weigh the partitions at each point. Both kinds of weight sum to 1 there."""
        anchors = np.concatenate([sites[::_ANCHOR_STRIDE] for sites in self.sites])
        bound = NeighborSearch(anchors).query(points)[0][:, 0]
        reaches = list(self.within(points, bound * (1 + 1e-9)))

        nearest, owner = np.full(len(points), np.inf), np.zeros(len(points), dtype=int)
        for partition, rows, distance in reaches:
            closer = distance < nearest[rows]
            nearest[rows[closer]], owner[rows[closer]] = distance[closer], partition

        total, weighted = np.zeros(len(points)), []
        for partition, rows, distance in reaches:
            weight = self._weight(distance, nearest[rows], self.radii[partition])
            total[rows] += weight
            weighted.append((partition, rows[weight > 0], weight[weight > 0]))

        shares = []
        for partition, rows, weight in weighted:
            field = weight / total[rows]
            fixed = field if self.smooth else (owner[rows] == partition).astype(float)
            shares.append(Share(partition, rows, field, fixed))
        return [share for share in shares if len(share.points)]

    def within(self, points: Floats, slack: Floats) -> Iterator[Reach]:
        """Find the points within ``slack`` plus its radius of each partition.

        Halves the set of partitions again and again, dropping the points that are too far from
        the box around a half, so the time is ``n log K``.
        """
        pending = [(np.arange(len(self.sites)), np.arange(len(points)))]
        while pending:
            partitions, rows = pending.pop()
            boxes, here = self._boxes[partitions], points[rows]
            gap = here - np.clip(here, boxes[:, 0].min(axis=0), boxes[:, 1].max(axis=0))
            limit = slack[rows] + self.radii[partitions].max()
            near = np.einsum("ij,ij->i", gap, gap) <= limit**2
            if not near.any():
                continue
            if len(partitions) == 1:
                distance = NeighborSearch(self.sites[partitions[0]]).query(here[near])[0][:, 0]
                keep = distance <= limit[near]
                yield Reach(int(partitions[0]), rows[near][keep], distance[keep])
            else:
                centres = boxes.mean(axis=1)
                order = np.argsort(centres[:, np.ptp(centres, axis=0).argmax()], kind="stable")
                pending += [(half, rows[near]) for half in np.array_split(partitions[order], 2)]

    @cached_property
    def _boxes(self) -> Floats:
        return np.array([bounding_box(sites) for sites in self.sites])

    def _weight(self, distance: Floats, nearest: Floats, radius: float) -> Floats:
        """Both rules give the nearest partition weight 1, so no point is left without one."""
        if self.smooth:
            depth = np.minimum((distance - nearest) / radius, 1)
            return (1 - depth) ** 2 * (1 + 2 * depth)
        return np.exp(nearest**2 - distance**2) * (distance <= np.maximum(radius, nearest))

"""Which targets need more than their nearest sites, and which of them can share their sources.

Targets that share lie in one *patch*: a cube of a lattice that depends on the training sites alone,
so that no prediction depends on the other targets. A patch's side is a power of two.
"""

from typing import NamedTuple

import numpy as np

from skspatial_bayes._geometry.sites import equal_rows
from skspatial_bayes._kernels.cells import measure_one_sidedness
from skspatial_bayes._models.cells import misfit
from skspatial_bayes._models.covariance import Covariance
from skspatial_bayes._models.observations import Sites
from skspatial_bayes._runtime.arrays import Floats, Ints, as_input
from skspatial_bayes._runtime.threads import map_chunks

ENOUGH, NOISY, PARTIAL, FAR = range(4)

_MOST_ONE_SIDED = 0.7  # chance alone gives about 2 / 30, and a straight edge 2.6
_MOST_ONE_SIDED_IF_SPARSE = 0.25  # where sites are sparse, less already shows as a seam
_SPARSE_MISFIT = 0.1  # of the field's variance
_RIDGE = 1e-3  # the sphere's surface is not quite flat
MOST_HOLLOW = 0.55  # the nearest site's distance over the farthest's; chance gives about 0.16
# The misfit at the farthest site, over the noise of the neighbours' mean. At 3, all other sites
# would take under a tenth off a rough map's variance. Down to 1, the next nearest take most of it.
_LEAST_MISFIT = 3.0
_HOLE_SHARE = 0.7  # of the distance to the nearest site, by which a patch in a hole is smaller
_MOST_DOUBLINGS = 6  # of a patch's side: under pure noise it would grow without end


class Needs(NamedTuple):
    """Each target's verdict, and under the metric the widest patch that it could share."""

    verdicts: Ints
    sides: Floats


def assess(selector: Covariance, sites: Sites, points: Floats, nearest: Ints) -> Needs:
    """Tell whether each target's nearest sites are ``ENOUGH``, ``NOISY``, ``PARTIAL`` or ``FAR``.

    They are noisy if the field between them barely stands out of the noise. They are partial if it
    is lost in the noise, or if they lie to one side. They are far if the target lies in a hole, or
    if they are not enough and sparse too.
    """
    k, metric, sources = nearest.shape[1], selector.metric, as_input(sites.points)
    needs = Needs(np.full(len(points), FAR, np.int8), np.empty(len(points)))

    def judge(rows: slice) -> None:
        first, last = (sources.take(nearest[rows, j], 0) - points[rows] for j in (0, -1))
        inner, outer = (_lengths(lags @ metric.T) for lags in (first, last))
        sides = needs.sides[rows]
        sides[:] = outer - _HOLE_SHARE * inner
        if not selector.has_one_distance:
            return
        skews = np.empty(len(sides))
        measure_one_sidedness(sources, metric, points[rows], nearest[rows], _RIDGE, skews)
        weights = 1 / sites.noise.take(nearest[rows, :: k // 5].T)
        noise, misfits = selector.delta2 / weights.mean(axis=0) / k, misfit(selector, last)
        sparse = misfits > _SPARSE_MISFIT
        around = skews < np.where(sparse, _MOST_ONE_SIDED_IF_SPARSE, _MOST_ONE_SIDED)
        enough = around & (misfits >= _LEAST_MISFIT * noise)
        far = (inner > MOST_HOLLOW * outer) | (sparse & ~enough)
        cases = [far, enough, around & (misfits >= noise)]
        needs.verdicts[rows] = np.select(cases, [FAR, ENOUGH, NOISY], PARTIAL)

        # A patch grows for as long as the field within it is lost in the noise of its mean.
        lost = np.flatnonzero(~far & (misfits < noise))
        for doubling in range(_MOST_DOUBLINGS):
            if not len(lost):
                break
            sides[lost] *= 2
            scale = 2.0 ** (doubling + 1)
            lost = lost[misfit(selector, scale * last[lost]) < noise[lost] / scale ** len(metric)]

    map_chunks(judge, len(points), 8192)
    return needs


def _lengths(lags: Floats) -> Floats:
    return np.sqrt(np.einsum("ij,ij->i", lags, lags))


class Patches(NamedTuple):
    """The centre and the side of each patch in use, and each target's patch."""

    centres: Floats
    sides: Floats
    numbers: Ints

    @staticmethod
    def of(points: Floats, widest: Floats, n_axes: int) -> "Patches":
        """Share along the first ``n_axes`` axes. A side below 1 leaves a point to itself."""
        is_shared = (widest >= 1) & np.isfinite(widest)
        sides = np.where(is_shared, np.ldexp(0.5, np.frexp(widest)[1]), 0.0)
        centres, steps = points.copy(), sides[is_shared, np.newaxis]
        centres[is_shared, :n_axes] = (np.floor(points[is_shared, :n_axes] / steps) + 0.5) * steps
        first_rows, numbers = equal_rows(np.column_stack([centres, sides]))
        return Patches(centres[first_rows], sides[first_rows], numbers)

"""A correlation function with all its parameters."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy.optimize import brentq

from skspatial_bayes._kernels import correlation as forms
from skspatial_bayes._kernels.kriging import krige_locally
from skspatial_bayes._kernels.lanes import LANES
from skspatial_bayes._models.matern import matern_table
from skspatial_bayes._runtime.arrays import Floats, Ints
from skspatial_bayes._runtime.persistence import saved
from skspatial_bayes._runtime.threads import map_chunks

FAMILIES = ("exponential", "matern", "gaussian", "spherical")
_CLOSED_FORMS: dict[str | float | None, int] = {
    "exponential": forms.EXPONENTIAL,
    "gaussian": forms.GAUSSIAN,
    "spherical": forms.SPHERICAL,
    0.5: forms.EXPONENTIAL,
    1.5: forms.MATERN_3_2,
    2.5: forms.MATERN_5_2,
}
_NO_TABLE = np.empty((0, 0))


def _form(family: str, nu: float | None) -> tuple[int, Floats]:
    form = _CLOSED_FORMS.get(nu if family == "matern" else family)
    return (forms.TABULATED, matern_table(nu)) if form is None else (form, _NO_TABLE)


def correlation_at(scaled_distances: Floats, family: str, nu: float | None = None) -> Floats:
    """Return the correlation at u = phi * distance."""
    u = np.asarray(scaled_distances, dtype=np.float64)
    values = np.zeros((-(-u.size // LANES), LANES))
    values.ravel()[: u.size] = u.ravel() ** 2
    forms.correlate(values, len(values), *_form(family, nu))
    return values.ravel()[: u.size].reshape(u.shape)


@lru_cache(maxsize=32)
def _scaled_range(family: str, nu: float | None) -> float:
    return brentq(lambda u: correlation_at(u, family, nu) - 0.05, 0, 2000, xtol=1e-14)


@saved("covariance")
@dataclass(frozen=True, eq=False)
class Covariance:
    """V = R + delta2 / weight + jitter, where R decays with phi * distance under ``metric``.

    ``anisotropy`` maps the spatial axes. With a ``time_scale``, points have time as a last axis.
    """

    family: str
    nu: float | None
    phi: float
    delta2: float
    anisotropy: Floats
    time_scale: float | None = None
    jitter: float = 0.0

    @cached_property
    def metric(self) -> Floats:
        """The linear map of points after which distance is Euclidean."""
        if self.time_scale is None:
            return self.anisotropy
        metric = np.pad(self.anisotropy, (0, 1))
        metric[-1, -1] = self.time_scale
        return metric

    @property
    def effective_range(self) -> float:
        """The distance at which the correlation falls to 0.05."""
        return _scaled_range(self.family, self.nu) / self.phi

    def matrix(self, points: Floats, others: Floats | None = None) -> Floats:
        """Return the correlations with ``others``, or else the lower triangle among ``points``."""
        columns = points if others is None else others
        transform, origin = self.phi * self.metric, columns[0]
        packed = np.zeros((len(transform), -(-len(columns) // LANES), LANES))
        packed.reshape(len(transform), -1)[:, : len(columns)] = transform @ (columns - origin).T
        scaled, form = (points - origin) @ transform.T, _form(self.family, self.nu)
        out = (np.zeros if others is None else np.empty)((len(points), len(columns)))

        def fill(rows: slice) -> None:
            diagonal = rows.start if others is None else len(columns)
            forms.fill_correlations(scaled[rows], packed, *form, diagonal, out[rows])

        map_chunks(fill, len(points), max(1, 2**20 // len(columns)))
        return out

    def krige_locally(
        self, sources: Floats, source_noise: Floats, targets: Floats, neighbors: Ints
    ) -> tuple[Floats, Floats]:
        """Return each target's kriging weights on its neighbours, and its field's variance left.

        ``source_noise`` is the sources' noise in units of delta2.
        """
        weights, variances = np.empty(neighbors.shape), np.empty(len(neighbors))
        settings = self.phi * self.metric, *_form(self.family, self.nu), self.delta2, self.jitter

        def solve(rows: slice) -> None:
            problem = sources, source_noise, targets[rows], neighbors[rows]
            krige_locally(*problem, *settings, weights[rows], variances[rows])

        map_chunks(solve, len(neighbors), chunk_size(neighbors.shape[1]))
        return weights, variances


def chunk_size(n_neighbors: int) -> int:
    """Return how many targets make a task of some milliseconds."""
    return int(np.clip(2**29 // n_neighbors**3, LANES, 2**14))

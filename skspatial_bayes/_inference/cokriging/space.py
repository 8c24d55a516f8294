"""The fields' parameters, the loadings and the noise, as one vector."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from skspatial_bayes._inference.tuning.search_space import SearchSpace
from skspatial_bayes._kernels.gradients import Tangent
from skspatial_bayes._models.coregional.covariance import Coregionalization
from skspatial_bayes._models.coregional.means import (
    Expansion,
    Scatter,
    expand_scatter,
    noise_entries,
)
from skspatial_bayes._runtime.arrays import Floats, Ints

NOISE_FLOOR = 1e-8
_LEAST_INFORMATION = 1e-12
_PRIOR_SD = 2.5  # of a log range or a log size


class Field(NamedTuple):
    """The search of a single output, and where it ended. Absent anisotropies stay absent."""

    space: SearchSpace
    start: Floats

    @property
    def free(self) -> Ints:
        return np.flatnonzero(self.space.in_use(self.start) & ~self.space.mask("delta2"))

    def at(self, coordinates: Floats) -> Floats:
        point = self.start.copy()
        point[self.free] = coordinates
        return point


@dataclass(frozen=True, eq=False)
class JointSpace:
    """The coordinates are the fields' own, the loadings' directions and log sizes, and a root of N.

    With a log size, the ridge between a field's variance and its range is straight. A weak prior
    holds the ranges and sizes that the data leave open, and |N|^(1/2) keeps the noise covariance N
    from the singular boundary.
    """

    fields: list[Field]
    n_outputs: int
    is_factor_model: bool

    @cached_property
    def _entries(self) -> tuple[Ints, Ints]:
        return noise_entries(self.n_outputs, self.is_factor_model)

    @cached_property
    def _ends(self) -> Ints:
        """Where the coordinates of each field, the directions and the sizes end."""
        r = len(self.fields)
        return np.cumsum([*(len(field.free) for field in self.fields), r * self.n_outputs, r])

    def _split(self, point: Floats) -> tuple[list[Floats], Floats, Floats, Floats]:
        *own, directions, sizes, entries = np.split(point, self._ends)
        root = np.zeros((self.n_outputs, self.n_outputs))
        root[self._entries] = entries
        points = [field.at(coordinates) for field, coordinates in zip(self.fields, own)]
        return points, directions.reshape(len(sizes), -1), np.exp(sizes), root

    @cached_property
    def bounds(self) -> Floats:
        own = np.hstack([field.space.bounds[:, field.free] for field in self.fields])
        n_others = self._ends[-1] + len(self._entries[0]) - own.shape[1]
        return np.hstack([own, np.outer([-np.inf, np.inf], np.ones(n_others))])

    def encode(self, loadings: Floats, noise_sd: Floats) -> Floats:
        """Return the point at which the fields start, with independent noise."""
        sizes = np.linalg.norm(loadings, axis=0)
        own = [field.start[field.free] for field in self.fields]
        root = np.diag(noise_sd)[self._entries]
        return np.concatenate([*own, (loadings / sizes).T.ravel(), np.log(sizes), root])

    def decode(self, point: Floats) -> Coregionalization:
        points, directions, sizes, root = self._split(point)
        fields = [field.space.decode(at) for field, at in zip(self.fields, points)]
        loadings = np.ascontiguousarray(directions.T * (sizes / np.linalg.norm(directions, axis=1)))
        noise_cov = root @ root.T + NOISE_FLOOR * np.eye(self.n_outputs)
        return Coregionalization(fields, loadings, noise_cov, self.is_factor_model)

    def tangents(self, point: Floats) -> list[Tangent]:
        pairs = zip(self.fields, self._split(point)[0])
        return [field.space.tangent(at, field.free) for field, at in pairs]

    @cached_property
    def _prior(self) -> tuple[Floats, Floats]:
        """The centre and the precision of each coordinate."""
        centre, precision = np.zeros((2, self.bounds.shape[1]))
        for field, end in zip(self.fields, self._ends):
            own = slice(end - len(field.free), end)
            centre[own] = field.space.usual[field.free]
            precision[own] = ~field.space.mask("anisotropy")[field.free]
        precision[self._ends[-2] : self._ends[-1]] = 1
        return centre, precision / _PRIOR_SD**2

    def _jacobian(self, point: Floats) -> Floats:
        """Differentiate the fields' parameters, the loadings and N's entries by the coordinates."""
        _, directions, sizes, root = self._split(point)
        (a, b), identity = self._entries, np.eye(self.n_outputs)
        lengths = np.linalg.norm(directions, axis=1)
        units = directions / lengths[:, np.newaxis]
        turns = [(identity - np.outer(u, u)) * rate for u, rate in zip(units, sizes / lengths)]
        growths = [size * unit[:, np.newaxis] for size, unit in zip(sizes, units)]
        by_root = np.equal.outer(a, a) * root[b][:, b] + np.equal.outer(b, a) * root[a][:, b]
        by_loadings = np.hstack([block_diag(*turns), block_diag(*growths)])
        return block_diag(np.eye(self._ends[-3]), by_loadings, by_root)

    def error_root(self, point: Floats, likelihood: Expansion) -> Floats:
        """Return a root of the Laplace covariance of the loadings and of N's entries."""
        information = self.pull_back(point, likelihood).information
        norms = np.sqrt(information.diagonal() + _LEAST_INFORMATION)
        strengths, axes = np.linalg.eigh(information / norms / norms[:, np.newaxis])
        root = axes / norms[:, np.newaxis] / np.sqrt(strengths.clip(_LEAST_INFORMATION))
        return self._jacobian(point)[self._ends[-3] :] @ root

    def pull_back(self, point: Floats, likelihood: Expansion) -> Expansion:
        """Add the prior to an expansion in the loadings and in N, and turn it into one in these."""
        _, directions, sizes, root = self._split(point)
        (a, b), q = self._entries, self.n_outputs
        noise, noise_cov = slice(-len(a), None), root @ root.T + NOISE_FLOOR * np.eye(q)
        barrier = expand_scatter(Scatter(np.arange(q), -1, np.zeros((q, q))), noise_cov, (a, b))
        gradient, information = likelihood.gradient.copy(), likelihood.information.copy()
        gradient[noise] += barrier.gradient
        information[noise, noise] += barrier.information

        # Where N wants to be singular, its root has no information, and this curvature is all.
        push = np.zeros((q, q))
        push[a, b] = -gradient[noise]
        strengths, axes = np.linalg.eigh(push + push.T)
        bend = np.equal.outer(b, b) * ((axes * strengths.clip(0)) @ axes.T)[a][:, a]
        idle = [np.outer(d, d) / (d @ d) for d in directions]  # their length changes nothing
        extra = block_diag(np.zeros([self._ends[-3]] * 2), *idle, np.diag(0 * sizes), bend)

        (centre, precision), jacobian = self._prior, self._jacobian(point)
        pull = precision * (centre - point)
        return Expansion(
            likelihood.value + barrier.value + float(pull @ (point - centre)) / 2,
            gradient @ jacobian + pull,
            jacobian.T @ information @ jacobian + extra + np.diag(precision),
        )

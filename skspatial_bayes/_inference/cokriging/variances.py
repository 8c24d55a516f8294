"""Draws of the outputs' covariance and of the noise's, by a Laplace approximation.

Fields of like range can be turned into each other at little cost, along a curve that a normal law
of the loadings cannot follow. So a draw acts, to first order, on what turning leaves alone: each
output's sd, and the angle whose cosine is a correlation.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from skspatial_bayes._inference.correlations import correlations, divisors
from skspatial_bayes._models.coregional.covariance import Coregionalization
from skspatial_bayes._models.coregional.means import noise_entries
from skspatial_bayes._runtime.arrays import Floats, Ints
from skspatial_bayes._runtime.persistence import saved


def _move_signal(variances: Floats, changes: Floats) -> Floats:
    """Move as a log would, to second order, but without overflow where a variance is near 0."""
    steps = changes / (2 * divisors(variances))
    return (steps + np.sqrt(variances + steps**2)) ** 2


def _move_noise(variances: Floats, changes: Floats) -> Floats:
    """Move the sd. Data bound a nugget more tightly from above than from below, unlike a log."""
    return (np.sqrt(variances) + changes / (2 * divisors(variances))) ** 2


def _move_matrix(matrix: Floats, changes: Floats, variances: Floats) -> Floats:
    """Return covariances with these diagonals that are ``matrix + changes`` to first order."""
    own, cosines = divisors(matrix.diagonal()), correlations(matrix)
    relative = changes / own / own[:, np.newaxis]
    growth = relative.diagonal(0, 1, 2)[..., np.newaxis] / 2
    turns = (cosines * (growth + growth.mT) - relative) / np.sqrt(1 - cosines**2).clip(1e-7)
    shares, axes = np.linalg.eigh(np.cos(np.arccos(cosines) + turns))
    valid = correlations((axes * shares.clip(0)[:, np.newaxis]) @ axes.mT)
    sds = np.sqrt(variances)[..., np.newaxis]
    return valid * sds * sds.mT


@saved("cokriging_variances")
@dataclass(frozen=True, eq=False)
class Variances:
    """The loadings and the noise covariance in the outputs' units, and the roots of their errors.

    An error is a sum over a root's first axis, with weights from ``white``. ``noise_root`` is that
    of the ``noise_entries``.
    """

    loadings: Floats
    noise_cov: Floats
    loadings_root: Floats
    noise_root: Floats

    @classmethod
    def of(
        cls, covariance: Coregionalization, root: Floats, varying: list[int], scales: Floats
    ) -> Self:
        """Take the root from the search, whose outputs were the ``varying`` ones, standardised."""
        (q, r), n_varying = covariance.loadings.shape, len(varying)
        of_loadings, of_noise = np.split(root.T, [r * n_varying], axis=1)
        loadings_root = np.zeros((len(of_noise), q, r))
        loadings_root[:, varying] = of_loadings.reshape(-1, r, n_varying).mT
        a, b = noise_entries(q, covariance.is_factor_model)
        noise_root = np.zeros((len(of_noise), len(a)))
        noise_root[:, np.isin(a, varying) & np.isin(b, varying)] = of_noise
        column = scales[:, np.newaxis]
        return cls(
            column * covariance.loadings,
            column * covariance.noise_cov * scales,
            column * loadings_root,
            scales[a] * noise_root * scales[b],
        )

    @property
    def output_cov(self) -> Floats:
        return self.loadings @ self.loadings.T

    def white(self, rng: np.random.Generator, n_draws: int) -> Floats:
        """Draw the weights that the other methods take.

        Tuning's factor |N|^(1/2) only keeps the estimate from the boundary. One Newton step takes
        its push out again, or a nugget that the data leave open would be drawn too large.
        """
        (a, b), sds = self._entries, divisors(self.noise_cov.diagonal())
        push = np.linalg.inv(correlations(self.noise_cov))[a, b] / sds[a] / sds[b] / (1 + (a == b))
        return rng.standard_normal((n_draws, len(self.noise_root))) - self.noise_root @ push

    def sigma2(self, white: Floats) -> Floats:
        changes = 2 * white @ np.sum(self.loadings_root * self.loadings, axis=2)
        return _move_signal(self.output_cov.diagonal(), changes)

    def tau2(self, white: Floats) -> Floats:
        changes = white @ self.noise_root[:, np.equal(*self._entries)]
        return _move_noise(self.noise_cov.diagonal(), changes)

    def output_covs(self, white: Floats) -> Floats:
        half = np.tensordot(white, self.loadings_root, 1) @ self.loadings.T
        return _move_matrix(self.output_cov, half + half.mT, self.sigma2(white))

    def noise_covs(self, white: Floats) -> Floats:
        (a, b), changes = self._entries, np.zeros((len(white), *self.noise_cov.shape))
        changes[:, a, b] = changes[:, b, a] = white @ self.noise_root
        return _move_matrix(self.noise_cov, changes, self.tau2(white))

    @property
    def _entries(self) -> tuple[Ints, Ints]:
        return noise_entries(len(self.noise_cov), self.noise_root.shape[1] == len(self.noise_cov))

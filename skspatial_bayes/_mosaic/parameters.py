"""The partitions' coefficients and variances, in the user's units."""

from __future__ import annotations

import numpy as np
from scipy import special

from skspatial_bayes._inference.generalized.scaling import Scaling
from skspatial_bayes._mosaic.patch import Patch
from skspatial_bayes._runtime.arrays import Floats

_N_SCORES = 1000


def beta_means(patches: list[Patch], scaling: Scaling) -> Floats:
    """Posterior means of beta, one row a partition."""
    return np.array([patch.mean[patch.n_basis :] for patch in patches]) @ scaling.to_user.T


def describe_beta(patches: list[Patch], scaling: Scaling, weights: Floats) -> list[Floats]:
    """Summarise each coefficient of a partition picked at random with these weights."""
    scores = special.ndtri((np.arange(_N_SCORES) + 0.5) / _N_SCORES)
    scores /= scores.std()

    def values(patch: Patch, to_user: Floats) -> Floats:
        m = patch.n_basis
        if patch.theta_draws is not None:
            return patch.theta_draws[:, m:] @ to_user
        return to_user @ patch.mean[m:] + np.linalg.norm(to_user @ patch.factor[m:]) * scores

    return [
        _describe(np.array([values(patch, to_user) for patch in patches]), weights)
        for to_user in scaling.to_user
    ]


def describe_sigma2(patches: list[Patch], weights: Floats) -> Floats:
    """Summarise sigma2 of a partition picked at random with these weights."""
    values = [[p.sigma2] if p.sigma2_draws is None else p.sigma2_draws for p in patches]
    if (
        len(values) == len(values[0]) == 1
    ):  # a point value, whose spread is unknown rather than zero
        return np.array([patches[0].sigma2, np.nan, np.nan, np.nan])
    return _describe(np.array(values), weights)


def _describe(values: Floats, weights: Floats) -> Floats:
    """Mean, sd and central 95% interval, from equally likely values in a row a partition."""
    mass = np.repeat(weights / weights.sum() / values.shape[1], values.shape[1])
    values = values.ravel()
    mean = mass @ values
    order = np.argsort(values)
    interval = np.interp([0.025, 0.975], np.cumsum(mass[order]) - mass[order] / 2, values[order])
    return np.array([mean, np.sqrt(mass @ (values - mean) ** 2), *interval])

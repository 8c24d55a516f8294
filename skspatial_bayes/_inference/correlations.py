"""Correlations from covariances, where some variances may be 0."""

import numpy as np

from skspatial_bayes._runtime.arrays import Floats


def divisors(variances: Floats) -> Floats:
    """Return the sds, with 1 in the place of 0."""
    return np.sqrt(np.where(variances > 0, variances, 1.0))


def correlations(covariance: Floats) -> Floats:
    """Return the correlations of a matrix or of a stack. They are 0 for what has no variance."""
    sds = divisors(covariance.diagonal(0, -2, -1))[..., np.newaxis]
    return np.where(np.eye(sds.shape[-2]), 1.0, np.clip(covariance / sds / sds.mT, -1, 1))

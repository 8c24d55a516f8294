"""The Matern correlation of any smoothness, tabulated for the compiled kernels.

It is a mixture of Gaussians: the mean of exp(-u^2 / 4g) over g ~ Gamma(nu). The trapezoid rule in
log g converges geometrically, and on a grid that repeats with the table's octaves, all of the table
is one small matrix product. That is ten times as fast as Bessel functions, and cannot overflow.
"""

from functools import lru_cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import gammaln

from skspatial_bayes._kernels.tables import MANTISSAS, OCTAVES, tabulate
from skspatial_bayes._runtime.arrays import Floats

_WINDOW = (-10, 54)  # the octaves of g / u^2 over which a Gaussian rises from 0 to 1


@lru_cache(maxsize=4)
def _gaussians(per_octave: int) -> Floats:
    ratios = 2.0 ** (np.arange(*np.multiply(_WINDOW, per_octave)) / per_octave)
    return np.exp(-np.minimum(MANTISSAS / (4 * ratios[:, np.newaxis]), 200))


@lru_cache(maxsize=64)
def matern_table(nu: float) -> Floats:
    """Return the table of the correlation as a function of u^2."""
    per_octave = 5 * int(np.ceil(np.sqrt(nu / 12)))  # a larger nu has a narrower density
    gaussians, step = _gaussians(per_octave), np.log(2) / per_octave
    first, last = OCTAVES[0] + _WINDOW[0], OCTAVES[-1] + _WINDOW[1]
    log_g = step * np.arange(first * per_octave, last * per_octave + 1)
    log_density = nu * log_g - np.exp(log_g) - gammaln(nu)
    weights = np.where(log_density > -200, step * np.exp(np.maximum(log_density, -200)), 0.0)
    if nu > 1:  # the grid holds all the mass, so this removes the density's rounding
        weights /= weights.sum()
    windows = sliding_window_view(weights[:-1], len(gaussians))[::per_octave]
    beyond = np.cumsum(weights[::-1])[::-1][len(gaussians) :: per_octave]
    return tabulate(np.ascontiguousarray(windows) @ gaussians + beyond[:, np.newaxis])

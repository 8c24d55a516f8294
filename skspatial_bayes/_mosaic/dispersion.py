"""Estimate how much more counts vary than a Poisson model allows."""

from __future__ import annotations

import numpy as np
from scipy import optimize

from skspatial_bayes._mosaic.laplace import Laplace
from skspatial_bayes._mosaic.problem import Problem
from skspatial_bayes._runtime.arrays import Floats

_WIDEST = 30.0  # bound on log variances and log ratios, against overflow
_ROUNDING = 1e-6
_MOST_EVENTS = 1000


def size_of_one_count(y: Floats) -> float:
    """Return what one event adds to y, which is the dispersion of Poisson counts in that unit.

    Counts that were divided by a volume or an effort vary less than their mean.
    """
    if np.all(y == np.round(y)):
        return 1.0
    values = np.unique(y)
    least = values[values > 0][0]
    if values[0] == 0 or len(values) == 1:
        return min(1.0, float(least))
    steps = np.diff(values)  # without zeros, the least value may be many events
    step = steps[steps > _ROUNDING * values[1:]].min(initial=least)
    return min(1.0, float(max(step, least / _MOST_EVENTS)))


def estimate_dispersion(problem: Problem, fit: Laplace, least: float) -> float:
    """Return the dispersion, from ``least`` up, that gives leave-one-out residuals unit variance.

    Ordinary residuals would miss a field that bends through single counts. Uncertainty about the
    rate, which includes the variance that the knots miss, does not count as dispersion.
    """
    share = 0.0 if problem.unresolved is None else problem.unresolved[problem.design.site_of_row]
    unresolved, problem = fit.sigma2 * share, problem.given(fit.sigma2)
    eta = problem.eta(fit.mode)
    slope, curvature = problem.likelihood.derivatives(problem.y, eta)
    variance = problem.design.row_variances(fit.factor)
    variance /= np.maximum(1 - curvature * variance, 1e-9)  # now without the row itself
    mean = np.exp(np.clip(eta - variance * slope, -_WIDEST, _WIDEST))
    rate_variance = mean**2 * np.expm1(np.minimum(variance + unresolved, _WIDEST))
    squares = (problem.y - mean) ** 2

    def excess(log_dispersion: float) -> float:
        return float(np.mean(squares / (np.exp(log_dispersion) * mean + rate_variance))) - 1

    if excess(np.log(least)) <= 0:
        return least
    most = 2 * np.mean(squares / mean)
    return float(np.exp(optimize.brentq(excess, np.log(least), np.log(most))))

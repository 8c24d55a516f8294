"""Estimate how much more counts vary than a Poisson model allows."""

from __future__ import annotations

import numpy as np
from scipy import optimize

from skspatial_bayes._mosaic.laplace import Laplace
from skspatial_bayes._mosaic.problem import Problem

_WIDEST = 30.0  # bound on log variances and log ratios, against overflow


def estimate_dispersion(problem: Problem, fit: Laplace) -> float:
    """Return the dispersion, at least 1, that gives leave-one-out residuals unit variance.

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

    if excess(0) <= 0:
        return 1.0
    return float(np.exp(optimize.brentq(excess, 0, np.log(2 * np.mean(squares / mean)))))

"""The Laplace approximation of one partition's posterior, and its evidence."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from scipy import linalg

from skspatial_bayes._mosaic.basis import invert_upper
from skspatial_bayes._mosaic.problem import Problem, VariancePrior
from skspatial_bayes._runtime.arrays import Floats

_MAX_NEWTON_STEPS = 500
_MAX_HALVINGS = 40
_TOLERANCE = 4e-3  # on the squared length of a Newton step, in posterior sds
_MAX_STRIDES = 25
_SHARPEST_BEND = 200
_SHORTEST_STRIDE = 0.05
_NODES, _WEIGHTS = hermegauss(7)
_WEIGHTS /= _WEIGHTS.sum()


@dataclass(frozen=True)
class Laplace:
    """A normal approximation at fixed sigma2, with precision ``cholesky.T @ cholesky``.

    ``gram`` is the likelihood's part of that precision.
    """

    mode: Floats
    gram: Floats
    cholesky: Floats
    sigma2: float
    log_evidence: float
    converged: bool

    @cached_property
    def factor(self) -> Floats:
        """Upper triangular ``C`` such that ``C @ C.T`` is the covariance."""
        return invert_upper(self.cholesky)

    def field_freedom(self, n_basis: int) -> float:
        """How many of the basis coefficients the data determine, in effect."""
        return n_basis - float(np.square(self.factor[:n_basis]).sum()) / self.sigma2


class _Objective:
    """The log posterior of theta at fixed sigma2, less terms that depend only on the data.

    With ``blur``, each row's log likelihood is averaged over normal noise of that sd in its
    linear predictor.
    """

    def __init__(self, problem: Problem, sigma2: float, blur: Floats | None) -> None:
        self.problem = problem
        self.centre, self.precision = problem.prior_mean, problem.prior_precision(sigma2)
        self.noise = np.zeros((1, 1)) if blur is None else np.outer(_NODES, blur)
        self.mass = np.ones(1) if blur is None else _WEIGHTS

    def at(self, theta: Floats) -> _Point:
        problem = self.problem
        eta = problem.eta(theta) + self.noise
        restoring = self.precision @ (theta - self.centre)
        fit = self.mass @ problem.log_likelihood(eta)
        slope, curvature = problem.derivatives(eta)
        return _Point(
            theta,
            height=float(fit - (theta - self.centre) @ restoring / 2),
            gradient=problem.design.transpose_times(self.mass @ slope) - restoring,
            weights=self.mass @ curvature,
        )

    def uphill(self, point: _Point, step: Floats) -> _Point | None:
        """Take the step, halved as often as it takes to gain height."""
        for halvings in range(_MAX_HALVINGS):
            trial = self.at(point.theta + step / 2**halvings)
            if trial.height > point.height:
                return trial
        return None


class _Point(NamedTuple):
    theta: Floats
    height: float
    gradient: Floats
    weights: Floats


def approximate(
    problem: Problem,
    sigma2: float = 1.0,
    start: Laplace | None = None,
    *,
    blur: Floats | None = None,
) -> Laplace:
    """Find the posterior mode by Newton's method, starting from a related fit if there is one.

    A Hessian costs as much as many gradients, so each is reused while it makes good progress.
    The last is always that of the mode.
    """
    problem = problem.given(sigma2)
    objective = _Objective(problem, sigma2, blur)
    point = objective.at(_flat_start(problem) if start is None else start.mode)
    gram = problem.design.gram(point.weights) if start is None else start.gram
    cholesky = _factorise(gram + objective.precision)
    fresh, converged, last_gap = start is None, False, np.inf
    for _ in range(_MAX_NEWTON_STEPS):
        step = linalg.cho_solve((cholesky, False), point.gradient, check_finite=False)
        gap = point.gradient @ step
        if converged := bool(fresh and gap < _TOLERANCE):
            point = point._replace(theta=point.theta + step, height=point.height + gap / 2)
            break
        worthwhile = fresh or _TOLERANCE / 4 < gap < last_gap / 2
        if worthwhile and (higher := objective.uphill(point, step)):
            point, fresh, last_gap = higher, False, gap
        elif fresh:
            break
        else:
            gram = problem.design.gram(point.weights)
            cholesky, fresh = _factorise(gram + objective.precision), True

    log_prior_volume = problem.design.n_basis * np.log(sigma2)
    log_prior_volume -= np.linalg.slogdet(problem.beta_prior.precision)[1]
    log_evidence = point.height - log_prior_volume / 2 - np.log(np.diag(cholesky)).sum()
    return Laplace(point.theta, gram, cholesky, sigma2, float(log_evidence), converged)


def tune(problem: Problem, prior: VariancePrior, log_sigma2: float) -> Laplace:
    """Approximate the posterior at the posterior mean of sigma2, from a guess at its logarithm."""
    fits: dict[float, Laplace] = {}

    def log_posterior(point: float) -> float:
        start = fits[min(fits, key=lambda seen: abs(seen - point))] if fits else None
        fits[point] = approximate(problem, float(np.exp(point)), start)
        return fits[point].log_evidence + float(prior.log_density(point))

    top, sd = climb(log_posterior, log_sigma2, stride=0.8)
    # The mean of a log-normal. With the mode, intervals are too narrow where data are few.
    log_mean = top + min(sd, 1) ** 2 / 2
    log_posterior(log_mean)
    return fits[log_mean]


def posterior_mean(problem: Problem, fit: Laplace) -> Floats:
    """Move from the mode to the mean that is variationally best for the Laplace covariance.

    The posterior is skewed where events are rare, and a normal centred on its mode then
    predicts too many. Centred here, predicted and observed totals agree.
    """
    blur = np.sqrt(problem.given(fit.sigma2).design.row_variances(fit.factor))
    return approximate(problem, fit.sigma2, fit, blur=blur).mode


def climb(function: Callable[[float], float], start: float, stride: float) -> tuple[float, float]:
    """Stride up a log density until its peak is bracketed, and fit a parabola through it.

    Returns the parabola's top and the sd that it implies. Each evaluation is a whole model fit,
    and a log evidence is all but quadratic, so three or four do where Brent's method spends ten.
    """
    height = cache(lambda strides: function(start + strides * stride))
    here = 0
    direction = 1 if height(0) < height(1) else -1
    while height(here + direction) > height(here):
        here += direction
        if abs(here) == _MAX_STRIDES:
            return start + here * stride, stride
    left, middle, right = height(here - 1), height(here), height(here + 1)
    bend = max(2 * middle - left - right, 1e-12)
    top = start + stride * (here + (right - left) / (2 * bend))
    if bend > _SHARPEST_BEND and stride > _SHORTEST_STRIDE:  # too narrow a peak for this stride
        return climb(function, top, stride / 5)
    return top, stride / bend**0.5


def _flat_start(problem: Problem) -> Floats:
    theta = np.zeros(problem.design.n_columns)
    theta[problem.design.n_basis] = problem.likelihood.constant_fit(
        problem.y, problem.offset, problem.weights
    )
    return theta


def _factorise(hessian: Floats) -> Floats:
    """Upper Cholesky factor. With huge counts, rounding can swamp the prior: restore it."""
    hessian[np.diag_indices_from(hessian)] *= 1 + 1e-13 * len(hessian) ** 0.5
    return linalg.cholesky(hessian.T, overwrite_a=True, check_finite=False)

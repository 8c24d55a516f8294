"""One partition's Gaussian model, for the expectation propagation that the NNGP uses too.

Given pseudo-data, e integrates out: it only adds to the noise of each site's mean.
"""

from __future__ import annotations

from functools import cached_property, partial

import numpy as np
from scipy import linalg

from skspatial_bayes._inference.generalized.problem import PseudoData
from skspatial_bayes._inference.generalized.propagation import (
    Cavities,
    first_pseudo_data,
    propagate,
)
from skspatial_bayes._mosaic.basis import invert_upper
from skspatial_bayes._mosaic.problem import Problem, VariancePrior
from skspatial_bayes._runtime.arrays import Floats

_TOLERANCE, _ROUGHLY = 0.02, 0.1  # in posterior sds
_STRONG_FIELD = 4.0  # a variance
_MAX_SWEEPS = 200
_MOST_GAIN = 4.0


class Posterior:
    """theta ~ N(mean, factor @ factor.T) at fixed sigma2 and pseudo-data; ``factor`` is triangular.

    A site's rows act as one datum, ``site_values``, at ``site_design``. Its precision is
    ``site_precisions`` given e, and ``damping`` times that without.
    """

    def __init__(self, problem: Problem, sigma2: float, pseudo: PseudoData) -> None:
        self.problem, self.sigma2, self.pseudo = problem, sigma2, pseudo
        design, m = problem.design, problem.design.n_basis
        self.site_precisions, means, contrasts = pseudo.by_site(design.fixed, design.site_of_row)
        self.site_design, self.site_values = np.hstack([design.basis, means[:, :-1]]), means[:, -1]
        self._contrasts, self._noise = contrasts[:, :-1], problem.noise(sigma2)
        self.damping = 1 / (1 + self.site_precisions * self._noise)
        self._precisions = self.damping * self.site_precisions

        prior = problem.prior_precision(sigma2)
        scaled = self.site_design * np.sqrt(self._precisions)[:, None]
        precision = scaled.T @ scaled + prior
        moment = (self._precisions * self.site_values) @ self.site_design
        within = self._contrasts.T @ (pseudo.precisions[:, None] * contrasts)
        precision[m:, m:] += within[:, :-1]
        moment[m:] += within[:, -1]
        self.factor = invert_upper(_factorize(precision))
        self.mean = self.factor @ (self.factor.T @ (moment + prior @ problem.prior_mean))

        self._site_means = self.site_design @ self.mean
        self._pulls = self._precisions * (self.site_values - self._site_means)
        self._find_marginals()

    def _find_marginals(self) -> None:
        problem, m = self.problem, self.problem.design.n_basis
        site, damping = problem.design.site_of_row, self.damping
        loadings = linalg.blas.dtrmm(1.0, self.factor, self.site_design.T, trans_a=True).T
        own = np.einsum("ij,ij->i", loadings[:, :m], loadings[:, :m])
        self._site_variances = own + np.square(loadings[:, m:]).sum(axis=1)

        shared = (damping[:, None] * loadings[:, m:])[site] + self._contrasts @ self.factor[m:, m:]
        variance = (damping**2 * own + damping * self._noise)[site] + np.square(shared).sum(axis=1)
        fitted = (self._site_means + self._noise * self._pulls)[site]
        fitted += self._contrasts @ self.mean[m:]
        prior = (self.sigma2 * problem.field_variances + problem.missed)[site]
        prior += problem.regression_variances
        self.sd, self.row_marginals = np.sqrt(variance), (*self.pseudo, fitted, variance, prior)
        self.cavities = Cavities.of(problem.copies, self.pseudo, fitted, variance, prior)

    @cached_property
    def field_freedom(self) -> float:
        """How many of the basis coefficients the data determine, in effect."""
        m = self.problem.design.n_basis
        return m - float(np.square(self.factor[:m]).sum()) / self.sigma2

    def leave_sites_out(self) -> tuple[Floats, Floats]:
        """Return the mean and variance of each site's linear predictor, given the other sites."""
        kept = np.maximum(1 - self._precisions * self._site_variances, 1e-9)
        variances = self._site_variances / kept
        return self._site_means - variances * self._pulls, variances + self._noise

    def log_evidence(self) -> float:
        """EP's evidence, less terms that depend only on the data."""
        problem, pseudo, cavities = self.problem, self.pseudo, self.cavities
        gap = self.mean - problem.prior_mean
        misfit = pseudo.precisions @ (pseudo.values - cavities.fitted) ** 2
        misfit += self._noise @ self._pulls**2 + gap @ problem.prior_precision(self.sigma2) @ gap
        log_volume = np.log(self.damping).sum() + 2 * np.log(np.diag(self.factor)).sum()
        log_volume += np.linalg.slogdet(problem.beta_prior.precision)[1]
        log_volume -= problem.design.n_basis * np.log(self.sigma2)
        excess = cavities.tilt(problem, problem.likelihood).log_mass
        excess -= cavities.log_normalizers(problem, pseudo)
        return float((log_volume - misfit) / 2 + problem.copies @ excess)

    def slopes(self) -> tuple[float, float]:
        """Return the evidence's slope in log(sigma2), and the average information."""
        design, precisions, pulls = self.problem.design, self._precisions, self._pulls
        delta, unresolved = self.mean[: design.n_basis], self.sigma2 * self.problem.unresolved
        surprises = pulls**2 - precisions * (1 - precisions * self._site_variances)
        slope = delta @ delta / self.sigma2 - self.field_freedom + np.sum(unresolved * surprises)
        field = design.basis @ delta + unresolved * pulls
        absorbed = (precisions * field) @ self.site_design @ self.factor
        return float(slope) / 2, max(float(precisions @ field**2 - absorbed @ absorbed), 0) / 2


def tune(
    problem: Problem,
    prior: VariancePrior,
    log_sigma2: float,
    pseudo: PseudoData | None = None,
    tolerance: float = _TOLERANCE,
) -> tuple[Posterior, bool]:
    """Propagate, and with each sweep move sigma2 from a guess towards its posterior mean.

    Returns also whether both came to rest.
    """
    gain, last_step = 1.0, 0.0

    def condition(pseudo: PseudoData) -> Posterior:
        nonlocal log_sigma2, gain, last_step
        posterior = Posterior(problem, float(np.exp(log_sigma2)), pseudo)
        slope, information = np.add(posterior.slopes(), prior.slopes(log_sigma2))
        # The mean of a log-normal. With the mode, intervals are too narrow where data are few.
        slope += min(information, 1) / 2
        step = slope / (information + max(-slope, 1e-9))
        # Alternating updates converge slowly, so steps lengthen while they keep their direction.
        onward = step * last_step
        gain *= 1.5 if onward > 0 else 0.4 if onward < -(last_step**2) / 4 else 1
        gain, last_step = min(gain, _MOST_GAIN), step
        log_sigma2 += float(np.clip(gain * step, -1, 1))
        return posterior

    pseudo = pseudo or _starting_pseudo_data(problem, float(np.exp(log_sigma2)))
    return propagate(problem, problem.likelihood, condition, pseudo, tolerance, _MAX_SWEEPS)


def _starting_pseudo_data(problem: Problem, sigma2: float) -> PseudoData:
    """Return pseudo-data that roughly suit sigma2.

    Raw ones would drag a strong field's sigma2 far down, and it recovers only slowly.
    """
    likelihood, variance = problem.likelihood, sigma2 * float(problem.field_variances.mean())
    level = likelihood.constant_fit(problem.y, problem.offset, problem.weights)
    pseudo = first_pseudo_data(problem, likelihood, level, max(variance, 1.0))
    if variance < _STRONG_FIELD:
        return pseudo
    condition = partial(Posterior, problem, sigma2)
    return propagate(problem, likelihood, condition, pseudo, _ROUGHLY, _MAX_SWEEPS)[0].pseudo


def _factorize(precision: Floats) -> Floats:
    """Upper Cholesky factor. With huge counts, rounding can swamp the prior: restore it."""
    precision[np.diag_indices_from(precision)] *= 1 + 1e-13 * len(precision) ** 0.5
    return linalg.cholesky(precision.T, overwrite_a=True, check_finite=False)

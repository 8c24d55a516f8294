"""Fit one partition, and keep what prediction needs of its posterior."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import linalg

from skspatial_bayes._geometry.knots import place_knots
from skspatial_bayes._likelihoods.base import Likelihood
from skspatial_bayes._mosaic import laplace, mcmc
from skspatial_bayes._mosaic.basis import Basis, ExponentialBasis, ThinPlateBasis
from skspatial_bayes._mosaic.diagnostics import diagnose
from skspatial_bayes._mosaic.lasso import fit_lasso
from skspatial_bayes._mosaic.problem import (
    LogNormalPrior,
    NormalPrior,
    Problem,
    Rows,
    VariancePrior,
)
from skspatial_bayes._runtime.arrays import Floats
from skspatial_bayes._runtime.persistence import saved

FEWEST_KNOTS, MOST_KNOTS = 100, 400
MOST_CANDIDATES = 1000
_KNOTS_PER_FREEDOM = 6
_VAGUE_SPREAD = 2.5


@dataclass(frozen=True)
class Recipe:
    """What all partitions' fits have in common.

    ``length`` is the exponential basis' range; None asks for thin-plate splines. ``n_knots=None``
    is automatic, ``variance_prior=None`` is vague, and ``schedule=None`` asks for no MCMC.
    """

    likelihood: Likelihood
    beta_prior: NormalPrior
    variance_prior: VariancePrior | None
    length: float | None
    n_knots: int | None
    lasso: bool = False
    schedule: mcmc.Schedule | None = None
    log_sigma2_guess: float = 0.0


class Job(NamedTuple):
    """One partition's rows, with its basis if that is already chosen."""

    rows: Rows
    seed: int
    basis: Basis | None = None


class LocalFit(NamedTuple):
    """A partition's model and its Laplace approximation at the best sigma2."""

    basis: Basis
    problem: Problem
    variance_prior: VariancePrior
    fit: laplace.Laplace


@saved("mosaic.patch")
@dataclass(frozen=True)
class Patch:
    """A partition's posterior: theta has this mean, and covariance ``factor @ factor.T``.

    After MCMC, the draws are kept too, with the least effective sample size and the greatest
    R-hat of any parameter. The large arrays are in single precision.
    """

    basis: Basis
    mean: Floats
    factor: Floats
    sigma2: float
    log_evidence: float
    converged: bool
    theta_draws: Floats | None = None
    sigma2_draws: Floats | None = None
    ess: float | None = None
    rhat: float | None = None

    @property
    def n_basis(self) -> int:
        """The length of delta."""
        return len(self.basis.knots)

    def draw(self, n_samples: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """Draw theta, one a row, and sigma2."""
        if self.theta_draws is None or self.sigma2_draws is None:
            noise = rng.standard_normal((n_samples, len(self.mean)))
            return self.mean + noise @ self.factor.T, np.full(n_samples, self.sigma2)
        kept = np.resize(rng.permutation(len(self.theta_draws)), n_samples)
        return self.theta_draws[kept].astype(float), self.sigma2_draws[kept]


def fit_patch(recipe: Recipe, job: Job) -> Patch:
    """Fit a partition from start to finish."""
    basis, problem, prior, fit = fit_locally(recipe, job.rows, job.basis)
    mean = laplace.posterior_mean(problem, fit)
    factor = fit.factor.astype(np.float32)
    patch = Patch(basis, mean, factor, fit.sigma2, fit.log_evidence, fit.converged)
    if recipe.schedule is None:
        return patch

    rng = np.random.default_rng(job.seed)
    theta, sigma2 = mcmc.sample(problem, prior, replace(fit, mode=mean), recipe.schedule, rng)
    ess, rhat = diagnose(np.dstack([theta, sigma2]))
    theta = theta.reshape(-1, len(mean))
    variances, axes = linalg.eigh(np.atleast_2d(np.cov(theta.T)))
    return replace(
        patch,
        mean=theta.mean(axis=0),
        factor=(axes * np.sqrt(np.maximum(variances, 0))).astype(np.float32),
        sigma2=float(sigma2.mean()),
        theta_draws=theta.astype(np.float32),
        sigma2_draws=sigma2.ravel(),
        ess=float(ess.min()),
        rhat=float(rhat.max()),
    )


def fit_locally(recipe: Recipe, rows: Rows, basis: Basis | None = None) -> LocalFit:
    """Choose a basis unless one is given, and tune sigma2."""
    if basis is not None:
        return _tune(recipe, rows, basis)
    if recipe.n_knots is None and recipe.length is not None and not recipe.lasso:
        return _fit_with_enough_knots(recipe, rows)
    basis = _lay_basis(recipe, rows, recipe.n_knots or count_candidates(len(rows.sites)))
    if recipe.lasso:
        candidates = basis.radial(rows.sites)
        theta, _ = fit_lasso(Problem.of(rows, candidates, recipe.likelihood, recipe.beta_prior))
        basis = basis.subset(theta[: len(basis.knots)] != 0)
    return _tune(recipe, rows, basis)


def count_candidates(n_sites: int) -> int:
    """How many knots to offer the lasso, or to give thin-plate splines."""
    return int(np.clip(n_sites // 4, FEWEST_KNOTS, MOST_CANDIDATES))


def _fit_with_enough_knots(recipe: Recipe, rows: Rows) -> LocalFit:
    """Fit with few knots, and again with more if the data show more detail than they hold."""
    local = _tune(recipe, rows, _lay_basis(recipe, rows, FEWEST_KNOTS))
    freedom = local.fit.field_freedom(len(local.basis.knots))
    n_knots = min(round(_KNOTS_PER_FREEDOM * freedom), MOST_KNOTS, len(rows.sites))
    if n_knots < 1.25 * FEWEST_KNOTS:
        return local
    recipe = replace(recipe, log_sigma2_guess=float(np.log(local.fit.sigma2)))
    return _tune(recipe, rows, _lay_basis(recipe, rows, n_knots))


def _lay_basis(recipe: Recipe, rows: Rows, n_knots: int) -> Basis:
    knots = place_knots(rows.sites, n_knots, "maxmin")
    if recipe.length is None:
        return ThinPlateBasis.over(rows.sites, knots)
    return ExponentialBasis(knots, recipe.length)


def _tune(recipe: Recipe, rows: Rows, basis: Basis) -> LocalFit:
    values = basis.evaluator()(rows.sites)
    unresolved = basis.unresolved(values)
    problem = Problem.of(rows, values, recipe.likelihood, recipe.beta_prior)
    if unresolved.any():
        problem = replace(problem, unresolved=unresolved)
    # The log(sigma2) at which the field has unit variance. Splines are far from normalised.
    unit = -float(np.log(np.mean(np.square(values).sum(axis=1) + unresolved) or 1))
    prior = recipe.variance_prior or LogNormalPrior(unit, _VAGUE_SPREAD)
    fit = laplace.tune(problem, prior, unit + recipe.log_sigma2_guess)
    return LocalFit(basis, problem, prior, fit)

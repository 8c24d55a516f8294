"""One partition's solvers, against dense computations and quadrature."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from scipy import optimize, special, stats

from skspatial_bayes._likelihoods.binary import Bernoulli
from skspatial_bayes._mosaic import laplace, mcmc
from skspatial_bayes._mosaic.diagnostics import diagnose
from skspatial_bayes._mosaic.lasso import column_spreads, fit_lasso
from skspatial_bayes._mosaic.problem import InverseGammaPrior, LogNormalPrior, Rows


def expected_y(problem, eta):
    return special.expit(eta) if isinstance(problem.likelihood, Bernoulli) else np.exp(eta)


def log_likelihood(problem, eta):
    family = stats.bernoulli if isinstance(problem.likelihood, Bernoulli) else stats.poisson
    return family.logpmf(problem.y, expected_y(problem, eta)).sum(axis=-1)


def log_joint(problem, dense, theta, sigma2):
    m, prior, gain, shift = problem.design.n_basis, problem.beta_prior, 1, 0
    if problem.unresolved is not None:
        variance = sigma2 * problem.unresolved[problem.design.site_of_row]
        gain, shift = problem.likelihood.noise_effect(variance)
    return (
        log_likelihood(problem, problem.offset + shift + gain * (theta @ dense.T))
        + stats.norm.logpdf(theta[..., :m], scale=np.sqrt(sigma2)).sum(axis=-1)
        + stats.multivariate_normal.logpdf(
            theta[..., m:], prior.mean, np.linalg.inv(prior.precision)
        )
    )


def test_design_equals_its_dense_matrix(make_problem):
    problem, dense = make_problem()
    rng, design = np.random.default_rng(1), problem.design
    weight, values = rng.random(len(dense)), rng.normal(size=(len(dense), 3))
    factor = np.triu(rng.normal(size=(10, 10)))
    np.testing.assert_allclose(design.times(factor), dense @ factor, atol=1e-12)
    np.testing.assert_allclose(design.transpose_times(values), dense.T @ values, atol=1e-12)
    np.testing.assert_allclose(design.gram(weight), dense.T * weight @ dense, atol=1e-12)
    np.testing.assert_allclose(design.row_variances(factor), np.sum((dense @ factor) ** 2, axis=1))


def test_split_gathers_the_rows_at_overlapping_sets_of_sites():
    site_of_row, row = np.array([2, 0, 2, 1, 0, 2]), np.arange(6.0)
    rows = Rows(np.array([[0.0], [10], [20]]), site_of_row, row[:, None], row, row, row)
    first, second = rows.split([np.array([2, 1]), np.array([0, 2])])
    assert first.y.tolist() == [0, 2, 5, 3]
    assert second.y.tolist() == [1, 4, 0, 2, 5]
    assert second.sites[second.site_of_row, 0].tolist() == [0, 0, 20, 20, 20]


def test_mode_and_covariance_equal_a_general_optimiser(make_problem):
    problem, dense = make_problem()
    mode = optimize.minimize(lambda t: -log_joint(problem, dense, t, 0.7), np.zeros(10)).x
    mean = expected_y(problem, problem.offset + dense @ mode)
    weight = mean * (1 - mean) if isinstance(problem.likelihood, Bernoulli) else mean
    covariance = np.linalg.inv(dense.T * weight @ dense + problem.prior_precision(0.7))
    for start in (None, laplace.approximate(problem, 30.0)):
        fit = laplace.approximate(problem, 0.7, start)
        assert fit.converged
        np.testing.assert_allclose(fit.mode, mode, atol=2e-3)
        np.testing.assert_allclose(fit.factor @ fit.factor.T, covariance, atol=3e-3)


def test_evidence_equals_importance_sampling(make_problem):
    problem, dense = make_problem()

    def sampled(fit):
        proposal = stats.multivariate_t(fit.mode, fit.factor @ fit.factor.T, df=10, seed=0)
        theta = proposal.rvs(5000)
        return special.logsumexp(
            log_joint(problem, dense, theta, fit.sigma2) - proposal.logpdf(theta)
        )

    low, high = (laplace.approximate(problem, sigma2) for sigma2 in (0.02, 1.0))
    assert abs(sampled(high) - sampled(low)) > 1
    gain = high.log_evidence - low.log_evidence
    assert gain == pytest.approx(sampled(high) - sampled(low), abs=0.15)


@pytest.mark.parametrize("start", [-8.0, 0.0, 6.0])
def test_tuning_finds_the_posterior_mean_of_sigma2(make_problem, start):
    problem, prior = make_problem()[0], LogNormalPrior(0.0, 1.0)
    grid = np.linspace(-4, 4, 30)
    evidence = [laplace.approximate(problem, np.exp(point)).log_evidence for point in grid]
    mean = special.softmax(evidence + prior.log_density(grid)) @ np.exp(grid)
    assert laplace.tune(problem, prior, start).sigma2 == pytest.approx(mean, rel=0.08)


def test_allowing_for_noise_equals_averaging_over_it(make_problem):
    problem, _ = make_problem()
    theta, variance = np.linspace(-1, 1, 10), np.linspace(0, 2, len(problem.design.basis))
    scores = stats.norm.ppf((np.arange(4000) + 0.5) / 4000)
    noise = np.outer(scores, np.sqrt(variance[problem.design.site_of_row]))
    np.testing.assert_allclose(
        expected_y(problem, replace(problem, unresolved=variance / 2).given(2.0).eta(theta)),
        expected_y(problem, problem.eta(theta) + noise).mean(axis=0),
        rtol=0.04,
    )


def test_corrected_mean_is_nearer_the_true_mean_than_the_mode(make_problem):
    problem, dense = make_problem(intercept=-2.5)
    fit = laplace.approximate(problem, 2.0)
    proposal = stats.multivariate_t(fit.mode, fit.factor @ fit.factor.T, df=6, seed=0)
    theta = proposal.rvs(20_000)
    truth = special.softmax(log_joint(problem, dense, theta, 2.0) - proposal.logpdf(theta)) @ theta
    corrected = laplace.posterior_mean(problem, fit)
    errors = [np.linalg.norm(dense @ (guess - truth)) for guess in (corrected, fit.mode)]
    assert errors[0] < 0.3 * errors[1]


@pytest.mark.parametrize("prior", [InverseGammaPrior(2.0, 1.0), LogNormalPrior(0.0, 1.0)])
def test_mcmc_equals_quadrature_on_a_skewed_posterior(make_problem, prior):
    problem, dense = make_problem(n_rows=16, n_knots=1, n_covariates=0, intercept=-2)
    problem = replace(problem, unresolved=np.linspace(0, 0.5, 8))
    theta = np.array(list(product(np.linspace(-9, 9, 70), np.linspace(-8, 4, 50))))
    sigma2 = np.exp(np.linspace(-5, 5, 40))
    inverse_gamma = isinstance(prior, InverseGammaPrior)
    reference = stats.invgamma(2.0, scale=1.0) if inverse_gamma else stats.lognorm(1.0)
    log_mass = np.array([log_joint(problem, dense, theta, value) for value in sigma2])
    mass = special.softmax(log_mass + (reference.logpdf(sigma2) + np.log(sigma2))[:, None])
    mean = mass.sum(axis=0) @ theta
    sd = np.sqrt(mass.sum(axis=0) @ (theta - mean) ** 2)

    fit, schedule = laplace.tune(problem, prior, 0.0), mcmc.Schedule(400, 100, 40)
    draws, variances = mcmc.sample(problem, prior, fit, schedule, np.random.default_rng(0))
    np.testing.assert_allclose(draws.mean(axis=(0, 1)), mean, atol=0.04)
    np.testing.assert_allclose(draws.std(axis=(0, 1)), sd, rtol=0.05)
    assert np.log(variances).mean() == pytest.approx(mass.sum(axis=1) @ np.log(sigma2), abs=0.04)
    assert np.abs(fit.mode - mean).max() > 0.06  # so the approximation itself would not pass


def test_diagnostics_match_theory_for_autoregressive_chains():
    rng = np.random.default_rng(0)
    memory = np.array([0.0, 0.8, 0.0, 0.0])
    draws = rng.normal(size=(4, 4000, 4))
    for step in range(1, 4000):
        draws[:, step] += memory * draws[:, step - 1]
    draws[0, :, 2] += 2  # a chain in the wrong place
    draws[0, :, 3] *= 4  # a chain of the wrong width
    ess, rhat = diagnose(draws)
    np.testing.assert_allclose(ess[:2], 16_000 * (1 - memory[:2]) / (1 + memory[:2]), rtol=0.15)
    assert rhat[:2].max() < 1.01
    assert rhat[2:].min() > 1.1


def test_lasso_meets_its_optimality_conditions(make_problem):
    problem, dense = make_problem(n_rows=600, n_knots=40)
    theta, penalty = fit_lasso(problem)
    score = dense.T @ (problem.y - expected_y(problem, problem.offset + dense @ theta))
    pull, kept = score[:40] / column_spreads(problem), theta[:40] != 0
    assert 0 < kept.sum() < 40
    np.testing.assert_allclose(pull[kept], penalty * np.sign(theta[:40][kept]), rtol=0.02)
    assert np.abs(pull[~kept]).max() < 1.02 * penalty
    prior = problem.beta_prior
    np.testing.assert_allclose(score[40:], prior.precision @ (theta[40:] - prior.mean), atol=0.05)

"""Every covariance model against dense algebra on the matrix that it stands for."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

from skspatial_bayes import (
    ConjugateGPRegressor,
    ConjugateLinearRegressor,
    ConjugateNNGPRegressor,
    LowRankGPRegressor,
    SpatialMetaKriging,
)
from skspatial_bayes._models import latent_solver
from skspatial_bayes.model_selection import loo_predict
from tests import oracle

pytestmark = pytest.mark.filterwarnings("ignore:The knots lie too far")

FIXED = {"phi": 4.0, "delta2": 0.2, "anisotropy": None, "sigma2_prior": (2.0, 1.0)}
N = 60
ALL_X, ALL_Y = oracle.simulate(N + 8)
X, y = ALL_X[:N], ALL_Y[:N]
X_NEW = np.vstack([ALL_X[N:], X[:2], ALL_X[-1]])  # with two training sites and a repeated one
SITES, NEW = X[:, :2], X_NEW[:, :2]
R = oracle.kernel(4.0)

EXACT = {
    "dense": ConjugateGPRegressor(**FIXED),
    "response": ConjugateNNGPRegressor(n_neighbors=N - 1, **FIXED),
    "latent": ConjugateNNGPRegressor(n_neighbors=N, model="latent", **FIXED),
    "low_rank": LowRankGPRegressor(knots=SITES, **FIXED),
}
each_exact_model = pytest.mark.parametrize("model", EXACT.values(), ids=EXACT)


@each_exact_model
@pytest.mark.parametrize(
    ("family", "nu"),
    [("exponential", None), ("gaussian", None), ("spherical", None), ("matern", 0.8)],
)
def test_complete_models_equal_the_exact_gp(model, family, nu):
    model = clone(model).set_params(covariance=family, nu=nu).fit(X, y)
    expected = oracle.exact_gp(X, y, X_NEW, oracle.kernel(4.0, family, nu), 0.2)
    oracle.assert_matches(model, X_NEW, *expected, tolerance=1e-6)


@each_exact_model
def test_repeated_sites_weights_and_a_beta_prior(model):
    rng = np.random.default_rng(1)
    again = rng.integers(0, 20, 40)
    X_all = np.vstack([X, np.column_stack([SITES[again], rng.standard_normal(40)])])
    y_all, weights = np.append(y, y[again] + rng.standard_normal(40)), rng.uniform(0.2, 5, N + 40)
    prior = np.array([0.5, 1.0]), np.array([[2.0, 0.3], [0.3, 0.5]])
    model = clone(model).set_params(beta_prior=prior).fit(X_all, y_all, noise_weight=weights)
    expected = oracle.exact_gp(X_all, y_all, X_NEW, R, 0.2, weights, beta_prior=prior)
    oracle.assert_matches(model, X_NEW, *expected)

    loo = loo_predict(model)
    for i in (0, again[0], 59, 99):
        rest = np.arange(N + 40) != i
        posterior, mean, cov = oracle.exact_gp(
            X_all[rest], y_all[rest], X_all[[i]], R, 0.2, weights[rest], beta_prior=prior
        )
        variance = cov[0, 0] + posterior.sigma2 * 0.2 * (1 / weights[i] - 1)
        assert_allclose([loo.mean()[i], loo.std()[i] ** 2], [mean[0], variance], rtol=1e-7)


@each_exact_model
def test_anisotropy_time_and_the_sphere_are_maps_of_the_coordinates(model):
    def to_globe(X):
        return np.column_stack([X[:, :2] * [300, 160] - 80, np.sin(9 * X[:, 0]), X[:, 2]])

    def to_space(G):
        lon, lat = np.radians(G[:, :2].T)
        unit = np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
        return np.column_stack([6371 * unit @ matrix.T, 900 * G[:, 2], G[:, 3]])

    matrix = np.array([[1, 0.5, 0], [0, 2, 0], [0.1, 0, 0.5]])
    globe, new = to_globe(X), to_globe(X_NEW)
    model = clone(model).set_params(
        metric="sphere", time=2, time_scale=900, anisotropy=matrix, phi=2e-4
    )
    if "knots" in model.get_params():
        model.set_params(knots=globe[:, :3])
    expected = oracle.exact_gp(
        to_space(globe), y, to_space(new), oracle.kernel(2e-4), 0.2, n_axes=4
    )
    oracle.assert_matches(model.fit(globe, y), new, *expected)


def check_fields(model, V, cross, prior):
    """Check the marginals and the joint draws of w, of the mean and of y."""
    posterior = oracle.Conjugate(V, oracle.design(X), y)
    design, noise = oracle.design(X_NEW), 0.2 * np.eye(len(X_NEW))
    oracle.assert_matches(model, X_NEW, posterior, *posterior.predict(cross, prior + noise, design))
    draws = model.sample_posterior(X_NEW, n_samples=12_000, random_state=0)
    by_draws = "model='latent'" in repr(model)
    for kind, name, expected in [
        ("latent", "w", posterior.predict(cross, prior, 0 * design)),
        ("mean", "mean", posterior.predict(cross, prior, design)),
        ("response", "y", posterior.predict(cross, prior + noise, design)),
    ]:
        oracle.assert_draws_have(getattr(draws, name), *expected)
        marginals = model.predict_distribution(X_NEW, kind=kind)
        assert_allclose(marginals.mean(), expected[0], atol=1e-7)
        assert_allclose(
            marginals.std() ** 2, expected[1].diagonal(), rtol=0.1 if by_draws else 1e-7
        )
    beta = np.column_stack([draws.intercept, draws.coef])
    oracle.assert_draws_have(beta, posterior.beta, posterior.sigma2 * posterior.M)
    assert_allclose(draws.w[:, -1], draws.w[:, -4], atol=1e-9)  # one site, one w

    marginal = np.linalg.inv(V + 1e8 * oracle.design(X) @ oracle.design(X).T)
    assert_allclose(loo_predict(model).mean(), y - marginal @ y / marginal.diagonal(), atol=1e-4)


@pytest.mark.parametrize("name", ["dense", "response", "latent"])
def test_draws_have_the_dense_covariance(name):
    V = R(SITES, SITES) + 0.2 * np.eye(N)
    check_fields(clone(EXACT[name]).fit(X, y), V, R(NEW, SITES), R(NEW, NEW))


def test_taper():
    def tapered(a, b):
        reach = np.minimum(cdist(a, b) / 0.4, 1)
        return R(a, b) * (1 - reach) ** 4 * (1 + 4 * reach)

    model = ConjugateGPRegressor(taper=0.4, **FIXED).fit(X, y)
    assert_allclose(tapered([[0]], [[model.effective_range_]]), 0.05)
    check_fields(
        model, tapered(SITES, SITES) + 0.2 * np.eye(N), tapered(NEW, SITES), tapered(NEW, NEW)
    )


@pytest.mark.parametrize("residual", ["diagonal", None])
def test_low_rank(residual):
    def low_rank(a, b):
        return R(a, knots) @ np.linalg.solve(R(knots, knots), R(knots, b))

    def among(a):
        return np.where(cdist(a, a) == 0, 1, low_rank(a, a)) if residual else low_rank(a, a)

    knots = np.random.default_rng(0).random((12, 2))
    model = LowRankGPRegressor(knots=knots, residual=residual, **FIXED).fit(X, y)
    check_fields(model, among(SITES) + 0.2 * np.eye(N), low_rank(NEW, SITES), among(NEW))


@pytest.mark.parametrize("inner", [EXACT["dense"], EXACT["latent"]], ids=["dense", "latent"])
def test_pooling_is_the_block_diagonal_model(inner):
    model = SpatialMetaKriging(inner, n_subsets=3, partition="kmeans", combine="pooled").fit(X, y)
    old, new = model.labels_, model.labels_[cdist(NEW, SITES).argmin(axis=1)]
    V = R(SITES, SITES) * np.equal.outer(old, old) + 0.2 * np.eye(N)
    cross, prior = R(NEW, SITES) * np.equal.outer(new, old), R(NEW, NEW) * np.equal.outer(new, new)
    check_fields(model, V, cross, prior)
    own = new == new[0]
    assert_allclose(model.estimators_[new[0]].predict(X_NEW[own]), model.predict(X_NEW[own]))


def test_a_dense_fit_in_several_blocks():
    X, y = oracle.simulate(1100)
    model = ConjugateGPRegressor(**FIXED).fit(X, y)
    posterior, mean, cov = oracle.exact_gp(X, y, X_NEW, R, 0.2)
    oracle.assert_matches(model, X_NEW, posterior, mean, cov)
    assert_allclose(loo_predict(model).mean()[:1], oracle.exact_gp(X[1:], y[1:], X[:1], R, 0.2)[1])


def test_linear_regression():
    weights = np.linspace(0.5, 2, N)
    model = ConjugateLinearRegressor(sigma2_prior=(2, 1)).fit(X, y, noise_weight=weights)
    posterior = oracle.Conjugate(np.diag(1 / weights), oracle.design(X, 0), y)
    n_new = len(X_NEW)
    expected = posterior.predict(np.zeros((n_new, N)), np.eye(n_new), oracle.design(X_NEW, 0))
    oracle.assert_matches(model, X_NEW, posterior, *expected)
    oracle.assert_draws_have(model.sample_posterior(X_NEW, 5000, random_state=0).y, *expected)


def test_response_nngp_with_few_neighbours():
    model = ConjugateNNGPRegressor(n_neighbors=4, ordering="coordinate", **FIXED).fit(X, y)
    V = oracle.vecchia(R(SITES, SITES) + 0.2 * np.eye(N), SITES, 4)
    posterior = oracle.Conjugate(V, oracle.design(X), y)
    assert_allclose(
        [model.sigma2_, model.log_evidence_], [posterior.sigma2, posterior.log_evidence]
    )
    marginal = np.linalg.inv(V + 1e8 * oracle.design(X) @ oracle.design(X).T)
    assert_allclose(loo_predict(model).mean(), y - marginal @ y / marginal.diagonal(), atol=1e-4)


def test_latent_nngp_with_few_neighbours():
    model = ConjugateNNGPRegressor(n_neighbors=4, ordering="coordinate", model="latent", **FIXED)
    prior = oracle.vecchia(R(SITES, SITES), SITES, 4)
    posterior = oracle.Conjugate(prior + 0.2 * np.eye(N), oracle.design(X), y)
    mean, cov = posterior.predict(prior, prior, np.zeros((N, 2)))
    assert_allclose(model.fit(X, y).predict_distribution(X, "latent").mean(), mean, atol=1e-7)
    assert_allclose(model.sigma2_, posterior.sigma2)
    oracle.assert_draws_have(model.sample_posterior(X, 10_000, "w", random_state=0).w, mean, cov)


def test_the_preconditioner_needs_few_iterations_and_a_failure_is_reported(monkeypatch):
    X, y = oracle.simulate(1500)
    model = ConjugateNNGPRegressor(model="latent", **FIXED)
    monkeypatch.setattr(latent_solver, "MAX_ITERATIONS", 15)
    monkeypatch.setattr(latent_solver, "warn", pytest.fail)
    model.fit(X, y)
    monkeypatch.undo()
    monkeypatch.setattr(latent_solver, "MAX_ITERATIONS", 1)
    with pytest.warns(ConvergenceWarning, match="did not converge"):
        model.fit(X, y)
    with pytest.warns(ConvergenceWarning, match="did not converge"):
        model.sample_posterior(X, 8)

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import minimize
from scipy.special import logsumexp
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

from skspatial_bayes import ConjugateGPRegressor, ConjugateNNGPRegressor, LowRankGPRegressor
from skspatial_bayes._inference.tuning import newton
from skspatial_bayes._inference.tuning.log_posterior import LogPosterior
from skspatial_bayes.datasets import make_spatial_regression
from skspatial_bayes.model_selection import loo_predict
from tests import oracle

LEARNED = ("phi", "delta2", "nu", "anisotropy", "time_scale")


def frozen(model):
    return clone(model).set_params(**{name: getattr(model, f"{name}_") for name in LEARNED})


@pytest.mark.parametrize("fixed", [{}, {"phi": 9.0}, {"delta2": 0.5}])
def test_auto_is_the_maximum_of_the_dense_posterior(fixed):
    X, y = oracle.simulate(150)
    residuals = y - oracle.design(X) @ np.linalg.lstsq(oracle.design(X), y, rcond=None)[0]

    def log_evidence(phi, delta2):
        prior = 2, residuals @ residuals / 148 / (1 + delta2)
        return oracle.exact_gp(X, y, X[:1], oracle.kernel(phi), delta2, sigma2_prior=prior)[
            0
        ].log_evidence

    def loss(logs):
        phi, delta2 = (dict(zip(("phi", "delta2"), np.exp(logs))) | fixed).values()
        return np.log1p(delta2) - log_evidence(phi, delta2) - oracle.log_prior(X, phi, delta2)

    model = ConjugateGPRegressor(anisotropy=None, **fixed).fit(X, y)
    assert_allclose(model.log_evidence_, log_evidence(model.phi_, model.delta2_))
    assert_allclose(
        loss(np.log([model.phi_, model.delta2_])), minimize(loss, [1, -1]).fun, atol=1e-3
    )
    assert_allclose(model.effective_range_ * model.phi_, -np.log(0.05))


def test_many_covariates_do_not_tune_the_field_away():
    X, y = oracle.simulate(300, tau2=0.5)
    X = np.hstack([X, np.random.default_rng(0).standard_normal((300, 40))])
    assert 0.25 < ConjugateNNGPRegressor().fit(X, y).delta2_ < 1.5


def test_the_last_search_uses_all_rows():
    X, y = make_spatial_regression(40_000, phi=20, tau2=0.3, random_state=0)
    model = ConjugateNNGPRegressor().fit(X, y)
    assert_array_equal(model.anisotropy_, np.eye(2))
    assert_allclose([model.tau2_, model.sigma2_ * model.phi_], [0.3, 20], rtol=0.07)
    for phi, delta2 in [(1.05, 1), (0.95, 1), (1, 1.05), (1, 0.95), (1.2, 1.2), (0.8, 0.8)]:
        moved = frozen(model).set_params(phi=phi * model.phi_, delta2=delta2 * model.delta2_)
        assert moved.fit(X, y).log_evidence_ < model.log_evidence_


@pytest.mark.parametrize("stretch", [2.0, 30.0])
def test_anisotropy_is_recovered(stretch):
    X, y = oracle.simulate(2000, phi=10, tau2=0.02)
    turn = np.array([[0.8, 0.6], [-0.6, 0.8]])
    true = turn @ np.diag([stretch, 1 / stretch]) @ turn.T
    X[:, :2] = X[:, :2] @ np.linalg.inv(true).T
    learned = ConjugateNNGPRegressor().fit(X, y).anisotropy_
    assert_allclose(np.linalg.det(learned), 1)
    assert np.linalg.cond(learned @ np.linalg.inv(true)) < 1.2


@pytest.mark.parametrize("days", [1e-3, 400.0])
def test_the_time_scale_is_recovered(days):
    X, y = make_spatial_regression(2500, n_dims=3, tau2=0.02, random_state=2)
    keep = X[:, 2] < 0.5
    model = ConjugateNNGPRegressor(time=2).fit(X[keep] * [1, 1, days, 1], y[keep])
    assert_allclose(model.time_scale_ * days, 1, rtol=0.25)


@pytest.mark.parametrize("nu", [0.5, 1.5])
def test_smoothness_is_recovered(nu):
    X, y = make_spatial_regression(
        2500, covariance="matern", nu=nu, phi=12, tau2=1e-3, random_state=3
    )
    assert_allclose(
        ConjugateNNGPRegressor(covariance="matern", nu="auto").fit(X, y).nu_, nu, rtol=0.2
    )


@pytest.mark.filterwarnings("ignore:The knots lie too far")
@pytest.mark.parametrize(
    "model",
    [
        ConjugateNNGPRegressor(covariance="matern", nu="auto", ordering="random"),
        ConjugateNNGPRegressor(model="latent"),
        ConjugateGPRegressor(),
        LowRankGPRegressor(n_knots=60),
    ],
    ids=repr,
)
def test_the_fitted_values_reproduce_the_fit(model):
    X, y = oracle.simulate(400, n_axes=3, tau2=0.02, phi=2)
    X[:, 0] *= 6
    model = clone(model).set_params(time=2).fit(X, y)
    assert np.linalg.cond(model.anisotropy_) > 2
    again = frozen(model).fit(X, y)
    assert again.log_evidence_ == model.log_evidence_
    assert_array_equal(
        again.predict(X + 0.01, return_std=True), model.predict(X + 0.01, return_std=True)
    )


def test_full_inference_agrees_with_a_brute_force_grid():
    X, y = oracle.simulate(85, seed=4, tau2=0.3)
    X, y, X_new = X[:80], y[:80], X[80:]
    model = ConjugateGPRegressor(inference="full", anisotropy=None, sigma2_prior=(2, 1)).fit(X, y)

    log_phi, log_delta2 = np.mgrid[-2:6:0.2, -9:3:0.3].reshape(2, -1)
    phi, delta2 = np.exp([log_phi, log_delta2])
    log_prior = oracle.log_prior(X, phi, delta2)
    log_prior -= np.log1p(delta2)
    fits = [oracle.exact_gp(X, y, X_new, oracle.kernel(p), d) for p, d in zip(phi, delta2)]
    log_weights = log_prior + [fit[0].log_evidence for fit in fits]
    weights = np.exp(log_weights - logsumexp(log_weights))
    means, variances = np.array([(mean, cov.diagonal()) for _, mean, cov in fits]).transpose(
        1, 0, 2
    )
    sigma2 = np.array([fit[0].sigma2 for fit in fits])

    mean, sd = model.predict(X_new, return_std=True)
    assert_allclose(mean, weights @ means, atol=2e-3)
    assert_allclose(sd**2, weights @ (variances + means**2) - (weights @ means) ** 2, rtol=5e-3)
    assert_allclose(model.log_evidence_, logsumexp(log_weights) + np.log(0.06), atol=0.01)
    assert_allclose([model.phi_, model.sigma2_], [weights @ phi, weights @ sigma2], rtol=0.02)
    draws = np.log(model.sample_posterior(n_samples=20_000, random_state=0).delta2)
    assert_allclose(draws.mean(), weights @ log_delta2, atol=0.03)
    assert_allclose(draws.var(), weights @ log_delta2**2 - (weights @ log_delta2) ** 2, rtol=0.1)

    without = clone(model).fit(X[1:], y[1:]).predict_distribution(X[:1])
    assert_allclose(loo_predict(model).logpdf(y)[0], without.logpdf(y[0]), atol=0.01)


def test_pure_noise_is_reported():
    rng = np.random.default_rng(0)
    with pytest.warns(UserWarning, match="no spatial signal"):
        model = ConjugateNNGPRegressor().fit(rng.random((500, 2)), rng.standard_normal(500))
    mean, sd = model.predict(rng.random((100, 2)), return_std=True)
    assert mean.std() < 0.2
    assert_allclose(sd, 1, atol=0.1)


def test_a_search_that_stops_early_is_reported(monkeypatch):
    monkeypatch.setattr(newton, "MAX_ITERATIONS", 1)
    with pytest.warns(ConvergenceWarning, match="phi, delta2.*did not converge"):
        ConjugateNNGPRegressor().fit(*oracle.simulate(300))


@pytest.mark.filterwarnings("ignore:The data show no spatial signal")
@pytest.mark.parametrize("seed", range(4))
def test_an_outlier_does_not_bend_the_map(seed):
    X, y = oracle.simulate(800, seed, phi=10)
    y[0] += 300
    assert_array_equal(ConjugateNNGPRegressor().fit(X, y).anisotropy_, np.eye(2))


@pytest.mark.parametrize("noise_sd", [0.0, 0.3])
def test_the_prior_lifts_a_noise_too_small_to_matter(noise_sd):
    rng = np.random.default_rng(0)
    X = rng.random((40_000, 2))
    y = np.sin(9 * X).sum(axis=1) + noise_sd * rng.standard_normal(len(X))
    model = ConjugateNNGPRegressor(anisotropy=None)
    training = model._read_rows(X, y, None)
    evidence = model._evidence(training, model._recipe(training))
    space = evidence.space(model._specifications(training.layout)[0])
    floor = np.where(space.mask("delta2"), space.bounds[0], space.usual)
    objective = LogPosterior(space, evidence, lambda: None)
    ends = [objective.maximize(start, space.in_use(start)) for start in (floor, space.usual)]
    assert ends[0].value == pytest.approx(ends[1].value, abs=0.05)
    tau2 = evidence.fit(found := space.decode(ends[0].point))[1].output_cov.item() * found.delta2
    assert tau2 == pytest.approx(noise_sd**2, abs=0.01)

"""With all sites as neighbours, each effect equals dense algebra on its covariance."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import make_smoothing_spline

import skspatial_bayes as sb
from skspatial_bayes._inference.generalized.conditional import PseudoEvidence
from skspatial_bayes._inference.generalized.fitting import Data, _problem
from skspatial_bayes._inference.generalized.problem import JITTER, PseudoData
from skspatial_bayes._inference.training import loadings_of
from skspatial_bayes._inputs.table import read_table
from skspatial_bayes._likelihoods.counts import Poisson
from skspatial_bayes.covariance import Exponential, SameTime
from skspatial_bayes.effects import Factor, Group, Linear, Smooth, Varying
from skspatial_bayes.model_selection import loo_predict
from tests import oracle
from tests.effects import data
from tests.generalized import dense

N = 110
FIXED = {"phi": 5, "anisotropy": None}
KINDS = list(data.cases(data.survey(20)[0], 20))
BASE = ["x", "y", "depth", "soil", "heat"]


def problem(kind, n_sites):
    """The last rows are new, with a new vessel and depths inside the training range."""
    X, y, eta = data.survey(N + 8, n_sites=n_sites)
    X.loc[N:, "depth"] = np.linspace(20, 40, 8)
    X.loc[N + 5 :, ["vessel", "crew"]] = "new", 99
    effects, columns, extra = data.cases(X, N)[kind]
    sites = X[["x", "y"]].to_numpy()
    return X[BASE + columns], y, eta, effects, oracle.kernel(5)(sites, sites), extra


MODELS = {
    "response": sb.ConjugateNNGPRegressor(n_neighbors=N - 1),
    "latent": sb.ConjugateNNGPRegressor(n_neighbors=N - 1, model="latent"),
    "exact": sb.ConjugateGPRegressor(),
}


@pytest.mark.parametrize("n_sites", [None, 90])
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("name", MODELS)
def test_gaussian_models(name, kind, n_sites):
    X, y, _, effects, field, extra = problem(kind, n_sites)
    prior, design, noise = field + extra, data.fixed_design(X), 0.2 * np.eye(len(X))
    exact = oracle.Conjugate((prior + noise)[:N, :N], design[:N], y[:N], sigma2_prior=(2, 1))
    mean, cov = exact.predict(prior[N:, :N], (prior + noise)[N:, N:], design[N:])
    model = MODELS[name].set_params(effects=effects, delta2=0.2, sigma2_prior=(2, 1), **FIXED)
    oracle.assert_matches(model.fit(X[:N], y[:N]), X[N:], exact, mean, cov, 1e-6)

    draws = model.sample_posterior(X[N:], 2000, random_state=0)
    oracle.assert_draws_have(draws.y, mean, cov)
    w = exact.predict(field[N:, :N], field[N:, N:], 0 * design[N:])
    oracle.assert_draws_have(draws.w, *w)
    latent = model.predict_distribution(X[N:], "latent")
    assert_allclose([latent.mean(), latent.std()], [w[0], np.sqrt(w[1].diagonal())], atol=1e-5)

    projection = (
        exact.precision - exact.precision @ design[:N] @ exact.M @ design[:N].T @ exact.precision
    )
    assert_allclose(
        loo_predict(model).mean(), y[:N] - projection @ y[:N] / projection.diagonal(), atol=1e-6
    )


@pytest.mark.parametrize("name", MODELS)
def test_effects_and_slopes_are_the_dense_posterior_of_their_parts(name):
    X, y, _, effects, field, extra = problem("all", None)
    design, sites = data.fixed_design(X), X[["x", "y"]].to_numpy()
    exact = oracle.Conjugate(
        (field + extra)[:N, :N] + 0.2 * np.eye(N), design[:N], y[:N], sigma2_prior=(2, 1)
    )
    model = MODELS[name].set_params(effects=effects, delta2=0.2, sigma2_prior=(2, 1), **FIXED)
    model.fit(X[:N], y[:N])
    centring = np.eye(len(X))[N:] - np.append(np.full(N, 1 / N), np.zeros(8))
    parts, heat = data.cases(X.assign(crew=0), N), (X["heat"] - X["heat"][:N].mean()).to_numpy()
    for column, own, positions in [
        ("vessel", parts["many levels"][2], []),
        ("depth", parts["curve"][2], [1]),
        ("soil", 0 * field, [2, 3]),
    ]:
        rows = centring @ design * np.isin(np.arange(5), positions)
        mean, cov = exact.predict((centring @ own)[:, :N], centring @ own @ centring.T, rows)
        found = sb.predict_effect(model, column, X[N:])
        assert_allclose([found.mean(), found.std()], [mean, np.sqrt(cov.diagonal())], atol=1e-5)
    slope = 0.3 * oracle.kernel(3)(sites, sites)
    mean, cov = exact.predict((slope * heat)[N:, :N], slope[N:, N:], np.tile(np.eye(5)[4], (8, 1)))
    found = sb.predict_slope(model, "heat", X[N:])
    assert_allclose([found.mean(), found.std()], [mean, np.sqrt(cov.diagonal())], atol=1e-5)
    assert_allclose(sb.predict_effect(model, "heat", X[N:]).mean(), mean * heat[N:], atol=1e-5)


@pytest.mark.parametrize("n_sites", [None, 90])
@pytest.mark.parametrize("kind", KINDS)
def test_expectation_propagation(kind, n_sites):
    X, _, eta, effects, field, extra = problem(kind, n_sites)
    y, design = np.random.default_rng(0).poisson(np.exp(eta / 2)), data.fixed_design(X)
    beta_cov = np.array([1, 1e-4, 1, 1, 0.1])
    settings = FIXED | {"n_neighbors": N - 1, "sigma2": 0.5, "beta_prior": (0, beta_cov)}
    model = sb.GeneralizedNNGPRegressor(effects=effects, **settings).fit(X[:N], y[:N])
    twins = np.eye(len(X)) if kind in ("varying", "all") else field == 1
    prior = np.zeros(len(X)), 0.5 * (field + JITTER * twins) + extra + design * beta_cov @ design.T
    mean, cov, log_evidence = dense.propagate("poisson", y[:N], 1, *prior)
    ours = model.predict_distribution(X, "mean")
    assert_allclose([ours.loc[0], ours.scale[0]], [mean, np.sqrt(cov.diagonal())], atol=2e-3)
    assert model.log_evidence_ == pytest.approx(log_evidence, abs=5e-3)
    draws = model.sample_posterior(X[N:], 2000, ("mean",), random_state=0).mean
    kept = draws.max(axis=0) < 2 * y[:N].max() - 1e-6  # predictions are capped there
    oracle.assert_draws_have(
        np.log(draws[:, kept]), mean[N:][kept], cov[N:, N:][np.ix_(kept, kept)]
    )
    cavity = dense.propagate("poisson", y[:N], 1, *prior, cavities=True)
    left_out = loo_predict(model)
    assert_allclose([left_out.loc[0], left_out.scale[0]], cavity, atol=5e-3)


def test_on_stations_the_knots_are_exact():
    X, y, _ = data.survey(150, n_sites=30)
    effects, _, extra = data.cases(X, 140)["varying"]
    sites, design = X[["x", "y"]].to_numpy(), data.fixed_design(X)
    prior = oracle.kernel(5)(sites, sites) + extra + 0.2 * np.eye(150)
    exact = oracle.Conjugate(prior[:140, :140], design[:140], y[:140], sigma2_prior=(2, 1))
    model = sb.ConjugateNNGPRegressor(
        effects=effects, n_neighbors=29, delta2=0.2, sigma2_prior=(2, 1), **FIXED
    )
    expected = exact.predict(prior[140:, :140], prior[140:, 140:], design[140:])
    oracle.assert_matches(model.fit(X[BASE][:140], y[:140]), X[BASE][140:], exact, *expected, 1e-6)


def assert_gradient(evidence, space, atol):
    point = space.usual + np.random.default_rng(0).normal(0, 0.3, space.size)
    selector, steps = space.decode(point), 1e-4 * np.eye(space.size)
    found = evidence.expand(space, point, np.arange(space.size), selector)
    up, down = (evidence.score(space, [*(point + sign * steps)], selector) for sign in (1, -1))
    assert_allclose(found.gradient, (up - down) / 2e-4, atol=atol)
    assert np.linalg.eigvalsh(found.information).min() > -0.1


@pytest.mark.parametrize("n_sites", [None, 150])
@pytest.mark.parametrize("covariance", ["exponential", Exponential() + Exponential()])
def test_the_gradient_is_that_of_the_evidence(covariance, n_sites):
    X, y, eta = data.survey(200, n_sites=n_sites)
    model = sb.ConjugateNNGPRegressor(effects=data.EVERY_KIND, covariance=covariance)
    training = model._read_rows(X, y, None)
    evidence = model._evidence(training, model._recipe(training))
    specification = model._specifications(training.layout)[0]
    assert_gradient(evidence, evidence.space(specification), 1e-4)

    layout, ones, counts = training.layout, np.ones(200), np.floor(np.exp(eta / 2))
    rows = Data(
        training.points,
        training.covariates,
        counts,
        ones,
        ones,
        2,
        loadings_of(layout, read_table(X)),
        layout.design,
    )
    likelihood = Poisson(1.0, 1e6)
    pseudo = PseudoEvidence(
        _problem(rows, likelihood, 10)[1], PseudoData(y, 1 + counts), likelihood.inverse_variance
    )
    assert_gradient(pseudo, pseudo.space(specification._replace(are_absolute=True)), 2e-3)


def test_a_curve_of_symmetric_values_is_about_the_smoothing_spline():
    rng = np.random.default_rng(0)
    x = np.linspace(0, 1, 400)
    y = np.sin(7 * x) + rng.normal(0, 0.3, 400)
    model = sb.ConjugateLinearRegressor(effects=Smooth(0)).fit(x[:, None], y)
    ours = model.predict_distribution(x[:, None], "mean")
    assert (
        np.sqrt(np.mean(((ours.mean() - make_smoothing_spline(x, y)(x)) / ours.std()) ** 2)) < 0.5
    )
    assert 5 < model.summary()["edf[x0]"].mean < 10


def test_factors_and_slopes_by_level_are_their_hand_made_columns():
    X, y, _ = data.survey(150)
    soils = (X["soil"].to_numpy()[:, None] == np.array(["clay", "loam", "sand"])) * 1.0
    heat = (X["heat"] - X["heat"].mean()).to_numpy()[:, None]
    by_hand = sb.ConjugateNNGPRegressor().fit(np.c_[X[["x", "y"]], soils[:, :2], soils * heat], y)
    effects = Factor("soil", reference="sand") + Linear("heat", by="soil")
    model = sb.ConjugateNNGPRegressor(effects=effects).fit(X[["x", "y", "soil", "heat"]], y)
    assert_allclose(model.coef_, by_hand.coef_, atol=1e-8)
    assert model.coef_names_[1:3] == ["soil[loam]", "heat:soil[clay]"]
    assert "soil: the reference level is sand" in model.summary().footnotes


def test_each_time_has_its_own_field():
    X, y = oracle.simulate(90)
    X = np.column_stack([X, np.arange(90) % 4])
    form = (
        Exponential(phi=2, over="space", share=0.4) + Exponential(phi=6, over="space") * SameTime()
    )

    def correlate(a, b):
        near, own = (oracle.kernel(phi)(a[:, :2], b[:, :2]) for phi in (2, 6))
        return 0.4 * near + 0.6 * own * (a[:, 2:] == b[:, 2])

    rows = X[:, [0, 1, 3, 2]]
    expected = oracle.exact_gp(
        rows[:80], y[:80], rows[80:], correlate, 0.2, n_axes=3, sigma2_prior=(2, 1)
    )
    model = sb.ConjugateNNGPRegressor(
        time=3, covariance=form, anisotropy=None, n_neighbors=79, delta2=0.2, sigma2_prior=(2, 1)
    )
    oracle.assert_matches(model.fit(X[:80], y[:80]), X[80:], *expected, 1e-7)


def test_sampled_variances_and_traces_agree_with_the_exact_ones(monkeypatch):
    X, y, eta = data.survey(500, n_vessels=150)
    X, counts = X.drop(columns="crew"), np.random.default_rng(0).poisson(np.exp(eta / 2))
    for model, target in [
        (sb.ConjugateNNGPRegressor(), y),
        (sb.GeneralizedNNGPRegressor(), counts),
    ]:
        sparse = model.fit(X, target).predict_distribution(X, "mean")
        variance = model.summary()["sd[vessel]"]
        with monkeypatch.context() as patch:
            patch.setattr("skspatial_bayes.effects._resolve._MOST_DENSE_LEVELS", 1000)
            exact = model.fit(X, target).predict_distribution(X, "mean")
        expected = model.summary()["sd[vessel]"]
        assert variance.mean == pytest.approx(expected.mean, rel=0.02)
        assert_allclose(variance[3:5], expected[3:5], rtol=0.1)
        assert np.abs((sparse.loc - exact.loc) / exact.scale).max() < 0.15
        assert_allclose(sparse.scale, exact.scale, rtol=0.08)


def test_one_output_of_cokriging_is_the_dense_posterior():
    X, y, _, _, _, _ = problem("few levels", None)
    model = sb.CokrigingRegressor(
        effects=Group("crew", variance=0.3) + Varying("heat", variance=1e-12),
        n_neighbors=N,
        **FIXED,
    )
    model.fit(X[:N], y[:N])
    sites, design = X[["x", "y"]].to_numpy(), data.fixed_design(X)
    prior = model.sigma2_ * oracle.kernel(5)(sites, sites) + 0.3 * data.same(X["crew"])
    prior += model.tau2_ * np.eye(len(X))
    exact = oracle.Conjugate(prior[:N, :N], design[:N], y[:N], sigma2_prior=(2, 1))
    mean, cov = exact.predict(prior[N:, :N], prior[N:, N:], design[N:])
    assert_allclose(
        model.predict(X[N:], True), [mean, np.sqrt(cov.diagonal() / exact.sigma2)], atol=1e-5
    )

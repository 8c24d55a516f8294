"""Data that are valid, but degenerate."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skspatial_bayes import ConjugateGPRegressor, ConjugateNNGPRegressor
from tests import oracle
from tests.estimators import zoo
from tests.estimators.zoo import (
    ALL,
    COKRIGING,
    GAUSSIAN,
    GPS,
    LINEAR,
    SPATIAL,
    WRAPPERS,
    X,
    answer,
    each,
    fit,
    y,
)

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "error::RuntimeWarning")
FULL_RANK = {name: model for name, model in GPS.items() if name != "low_rank"}


def exact_on_50_sites(model):
    """Return the settings under which a model approximates nothing."""
    by_residual = {"taper": {"taper": 1e7}, "multiresolution": {"n_levels": 0}}
    if "n_neighbors" in model.get_params():
        return {"n_neighbors": 49}
    return by_residual.get(getattr(model, "residual", None), {})


@each(FULL_RANK)
@pytest.mark.parametrize("jitter", [0, 1e-8])
def test_many_rows_at_few_sites(model, jitter):
    rng = np.random.default_rng(0)
    site = np.arange(100_000) % 50
    values = y[site] + rng.standard_normal(100_000)
    rows = X[site, :2] + jitter * rng.standard_normal((100_000, 2))
    fitted = fit(
        model, rows, values, phi=3, delta2=0.5, anisotropy=None, **exact_on_50_sites(model)
    )
    means = np.bincount(site, values) / 2000
    expected = oracle.exact_gp(X[:50, :2], means, X[50:, :2], oracle.kernel(3), 0.5, 2000.0)[1]
    assert_allclose(fitted.predict(X[50:, :2]), expected, atol=1e-5)
    assert_allclose(fit(model, rows, values).tau2_, 1, rtol=0.02)


@each(FULL_RANK)
def test_interpolation(model):
    mean, sd = fit(model, X, delta2=0).predict(X, return_std=True)
    assert_allclose(mean, y, atol=1e-9)
    assert sd.max() < 1e-6
    twice = np.vstack([X, X[:5]])
    assert_allclose(fit(model, twice, np.append(y, y[:5]), delta2=0).predict(X), y, atol=1e-9)
    with pytest.raises(ValueError, match=r"delta2=0.*repeated site"):
        fit(model, twice, np.append(y, y[:5] + 1), delta2=0)


@each(GAUSSIAN | COKRIGING)
def test_training_sites_are_smoothed(model):
    fitted = zoo.fitted(model, named=False)
    mean, sd = fitted.predict(X, return_std=True)
    assert 0.05 < np.std(mean - y) < 0.6
    assert sd.min() > 0.9 * np.sqrt(fitted.tau2_)


@each({name: model for name, model in GPS.items() if name != "full_scale"})  # a taper needs none
@pytest.mark.parametrize("delta2", [0, 1e-15])
def test_a_smooth_kernel_gets_a_reported_jitter(model, delta2):
    def surface(sites):
        return np.sin(3 * sites).sum(axis=1)

    sites, new = np.random.default_rng(0).random((2, 700, 2))
    with pytest.warns(UserWarning, match="jitter"):
        fitted = fit(
            model,
            sites,
            surface(sites),
            covariance="gaussian",
            phi=1,
            delta2=delta2,
            anisotropy=None,
        )
    assert 0 < fitted.jitter_ <= 1e-6
    assert_allclose(answer(fitted, new), np.tile(surface(new), (3, 1)).T, atol=0.02)
    assert_allclose(
        fitted.sample_posterior(new, 8, random_state=0).y, np.tile(surface(new), (8, 1)), atol=0.05
    )


@each(SPATIAL)
@pytest.mark.parametrize("layout", ["grid", "line", "1d", "3d"])
def test_layouts_of_sites(model, layout):
    t = np.linspace(0, 1, 225)[:, None]
    sites = {
        "grid": np.mgrid[0:1:15j, 0:1:15j].reshape(2, -1).T,
        "line": t * [1, 2],
        "1d": t,
        "3d": np.random.default_rng(0).random((225, 3)),
    }[layout]
    truth = 1 + 4 * np.sin(3 * sites[:, 0] + 2 * sites[:, -1] + 1)
    values = truth + np.random.default_rng(1).normal(0, 0.2, 225)
    fitted = fit(model, sites[::2], values[::2], coords=list(range(sites.shape[1])))
    assert np.corrcoef(answer(fitted, sites[1::2])[:, 0], truth[1::2])[0, 1] > 0.8


@each(SPATIAL)
def test_far_sites_get_the_prior_and_a_warning(model):
    fitted, far = zoo.fitted(model, named=False), X[:5] * [1000, 1000, 0] + [5e3, 5e3, 0]
    with pytest.warns(UserWarning, match="far outside the training region"):
        result = answer(fitted, far)
    assert np.isfinite(result).all()
    if hasattr(fitted, "tau2_") and model not in WRAPPERS.values():
        assert_allclose(result[:, 0], fitted.intercept_)
        variance = fitted.sigma2_ + fitted.tau2_ + fitted.summary()["intercept"].sd ** 2
        assert_allclose(fitted.predict(far, return_std=True)[1] ** 2, variance)


@each(GAUSSIAN | COKRIGING | LINEAR)
def test_collinear_covariates_change_nothing_and_are_marked(model):
    one_hot = np.eye(3)[np.arange(200) % 3]
    full, reduced = np.hstack([X, one_hot, np.full((200, 1), 0.1)]), np.hstack([X, one_hot[:, 1:]])
    fitted = fit(model, full)
    marked = {row.name for row in fitted.summary().rows if row.note == "not identified"}
    assert marked == {"intercept", "x3", "x4", "x5", "x6"}
    tolerance = 0.2 if hasattr(model, "combine") else 1e-5  # the median weighs the coefficients
    assert_allclose(answer(fitted, full), answer(fit(model, reduced), reduced), atol=tolerance)


@each(ALL)
@pytest.mark.parametrize("shape", [(1, 3), (2, 3), (5, 3), (12, 30)])
def test_few_rows(model, shape):
    rows = np.random.default_rng(0).random(shape)
    if shape[0] == 1 and hasattr(model, "predict_proba"):
        pytest.skip("A classifier needs two classes.")
    fitted = fit(model, rows, 3.0 * (np.arange(shape[0]) % 2) + rows[:, 0] / 2)
    result = answer(fitted, rows[:1] + 0.01)
    assert result.shape == (1, 3)
    assert np.isfinite(result).all()
    assert fitted.sample_posterior(rows[:1], n_samples=4).y.shape == (4, 1)
    assert "intercept" in str(fitted.summary())


@each(GAUSSIAN | COKRIGING | LINEAR | WRAPPERS)
@pytest.mark.parametrize("value", [0.0, 0.1, -3e8])
def test_constant_y(model, value):
    assert_allclose(
        answer(fit(model, X, np.full(200, value)), X + 0.01), value, rtol=1e-7, atol=1e-7
    )


@each(GAUSSIAN | COKRIGING)
def test_all_rows_at_one_site(model):
    fitted = fit(model, X * [0, 0, 1], 2 * X[:, 2] + np.sin(np.arange(200)))
    assert_allclose([fitted.coef_[0], fitted.tau2_], [2, 0.5], rtol=0.15)


@pytest.mark.parametrize("trend", ["linear", None])
@pytest.mark.parametrize("make", [ConjugateNNGPRegressor, ConjugateGPRegressor])
def test_a_trend_is_the_same_as_its_columns(make, trend):
    utm = X * [1000, 1000, 1] + [5e5, 5e6, 0]
    columns = np.column_stack([utm, utm[:, :2] if trend else np.ones(200)])
    with_trend, with_columns = (utm, columns) if trend else (columns, utm)
    first, second = make(trend=trend).fit(with_trend, y), make().fit(with_columns, y)
    assert_allclose(answer(first, with_trend), answer(second, with_columns), atol=1e-5)
    ours = [*first.coef_, *first.trend_coef_]
    assert_allclose(
        ours, [*second.coef_] if trend else [*second.coef_, second.intercept_], rtol=1e-4
    )


def test_a_very_smooth_latent_field_does_not_explode_in_a_gap():
    rng = np.random.default_rng(1)
    sites = rng.random((3000, 2))
    truth = np.sin(6 * sites[:, 0]) * np.cos(4 * sites[:, 1]) + 0.5 * np.sin(13 * sites[:, 1])
    values, gap = truth + rng.normal(0, 0.5, 3000), np.hypot(*(sites - 0.5).T) < 0.2
    model = ConjugateNNGPRegressor(model="latent", covariance="gaussian", anisotropy=None)
    assert np.std(model.fit(sites[~gap], values[~gap]).predict(sites[gap]) - truth[gap]) < 0.3


def test_low_rank_says_what_it_cannot_do_at_sites():
    model, repeated = GPS["low_rank"], np.tile(X, (5, 1))
    noisy = np.tile(y, 5) + np.sin(np.arange(1000))
    with pytest.raises(ValueError, match=r"delta2=0.*repeated site"):
        fit(model, repeated, noisy, delta2=0)
    with pytest.warns(UserWarning, match="Most rows repeat a site"):
        fit(model, repeated, noisy)
    with pytest.warns(UserWarning, match="interpolates only at its knots"):
        fit(model, X, delta2=0)


@each(GAUSSIAN | LINEAR | WRAPPERS)
def test_too_many_covariates_for_the_flat_prior(model):
    with pytest.warns(UserWarning, match="too narrow.*beta_prior"):
        fit(model, np.hstack([X, np.random.default_rng(0).random((200, 60))]))

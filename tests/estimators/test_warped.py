"""Warped targets, against the log-normal's formulas, SciPy's warps, quadrature and draws."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, stats
from sklearn.base import clone
from sklearn.compose import TransformedTargetRegressor
from sklearn.model_selection import GridSearchCV
from sklearn.tree import DecisionTreeRegressor

import skspatial_bayes as sb
from skspatial_bayes import metrics
from skspatial_bayes._inference.corrections.warped_distribution import WarpedDistribution
from skspatial_bayes._inference.corrections.warps import PowerWarp, YeoJohnsonWarp
from skspatial_bayes.datasets import make_spatial_regression
from skspatial_bayes.model_selection import SpatialBlockKFold, loo_predict
from tests import oracle

GP = sb.ConjugateNNGPRegressor(anisotropy=None)
FIXED = sb.ConjugateGPRegressor(phi=5, delta2=0.2, anisotropy=None)
X, z = make_spatial_regression(600, coef=(0.5,), tau2=0.3, random_state=0)
z = (z - z.mean()) / z.std()
NEW = X[:12] + 0.01
TARGETS = {
    "log": np.exp(z),
    "sqrt": np.maximum(z + 1, 0) ** 2,
    "box-cox": np.maximum(z + 1.5, 0) ** 3,
    "yeo-johnson": np.exp(z / 2) - 1,
}


@cache
def fitted(warp):
    return sb.WarpedTargetRegressor(GP, warp=warp).fit(X, TARGETS[warp])


def test_the_log_maps_the_gp_back():
    model, plain = fitted("log"), clone(GP).fit(X, z)
    ours, theirs, value = model.predict_distribution(NEW), plain.predict_distribution(NEW), 1.3
    assert_allclose(model.predict_interval(NEW), np.exp(plain.predict_interval(NEW)), rtol=1e-6)
    assert_allclose(ours.logpdf(value), theirs.logpdf(np.log(value)) - np.log(value), rtol=1e-6)
    normal = stats.lognorm(theirs.std(), scale=np.exp(theirs.mean()))
    assert_allclose(model.predict(NEW, return_std=True), [normal.mean(), normal.std()], rtol=5e-3)
    assert_allclose(
        model.predict_interval(NEW, kind="mean"),
        np.exp(plain.predict_interval(NEW, kind="mean") + plain.tau2_ / 2),
        rtol=1e-6,
    )
    assert_allclose(loo_predict(model).ppf(0.5), np.exp(loo_predict(plain).mean()), rtol=1e-6)
    assert [ours.cdf(-1)[0], ours.sf(-1)[0], ours.logpdf(-1)[0]] == [0, 1, -np.inf]


@pytest.mark.parametrize("warp", TARGETS)
@pytest.mark.parametrize("kind", ["response", "mean"])
def test_the_distribution_is_that_of_the_draws(warp, kind):
    model = fitted(warp)
    draws = model.sample_posterior(NEW, 10_000, random_state=0, noise_weight=0.5)
    values = np.sort(draws.y if kind == "response" else draws.mean, axis=0)
    forecast = model.predict_distribution(NEW, kind, noise_weight=0.5)
    assert_allclose(forecast.mean(), model.predict(NEW, noise_weight=0.5), rtol=2e-3, atol=1e-3)
    oracle.assert_within_error(values.mean(axis=0), forecast.mean(), stats.sem(values))
    oracle.assert_draws_have_sd(values, forecast.std())
    value = forecast.ppf(0.9)
    below = np.mean(values <= value, axis=0)
    oracle.assert_within_error(below, forecast.cdf(value), np.sqrt(0.9 * 0.1 / len(values)))
    assert_allclose(forecast.sf(value), 0.1, atol=1e-6)
    slope = (forecast.cdf(value + 1e-6) - forecast.cdf(value - 1e-6)) / 2e-6
    assert_allclose(np.exp(forecast.logpdf(value)), slope, rtol=1e-3)
    ranks, miss = np.linspace(-1, 1, len(values))[:, None], np.abs(values - value)
    # Each draw's mean distance from the others. Less the miss, it is the draw's influence.
    apart = ranks * values + (values.sum(axis=0) - 2 * values.cumsum(axis=0)) / len(values)
    crps = np.mean(miss - ranks * values, axis=0)
    oracle.assert_within_error(crps, forecast.crps(value), stats.sem(miss - apart))


def test_a_mixture_with_an_atom_at_zero_against_quadrature():
    parts = [stats.t(6, 0.3, 0.5), stats.t(30, 2, 0.8)]
    base = sb.PredictiveDistribution([[0.3], [2]], [[0.5], [0.8]], [6, 30], [0.4, 0.6])
    ours = WarpedDistribution(base, PowerWarp(0.5, 0.0, 1e6))

    def cdf(y):
        return 0.4 * parts[0].cdf(y**0.5) + 0.6 * parts[1].cdf(y**0.5)

    above = integrate.quad(lambda y: (1 - cdf(y)) ** 2, 3, np.inf)[0]
    assert_allclose(
        ours.crps(3.0), integrate.quad(lambda y: cdf(y) ** 2, 0, 3)[0] + above, rtol=2e-3
    )
    assert_allclose(ours.mean(), integrate.quad(lambda y: 1 - cdf(y), 0, np.inf)[0], rtol=1e-3)
    assert_allclose([ours.cdf(0), np.exp(ours.logpdf(0))], cdf(0))
    assert ours.ppf(0.05) == 0


@pytest.mark.parametrize("power", [0, 0.4, 2])
def test_yeo_johnson_is_scipys(power):
    warp = YeoJohnsonWarp(power, -50, 50, 0.0, 1.0)
    assert_allclose(warp(z), stats.yeojohnson(z, power))
    assert_allclose(warp.inverse(warp(z)), z)


@pytest.mark.parametrize("power", [0, 0.5, 1])
def test_the_power_is_found(power):
    y = (z + 4) ** (1 / power) if power else np.exp(z)
    assert sb.WarpedTargetRegressor(GP).fit(X, y).lambda_ == pytest.approx(power, abs=0.1)


def test_the_power_maximises_the_evidence_and_the_jacobian():
    rows, y, powers = X[:150], (z[:150] + 4) ** 3, np.arange(0.05, 0.8, 0.02)
    scores = [
        clone(FIXED).fit(rows, stats.boxcox(y, power)).log_evidence_ + (power - 1) * np.log(y).sum()
        for power in powers
    ]
    found = sb.WarpedTargetRegressor(FIXED).fit(rows, y).lambda_
    assert found == pytest.approx(powers[np.argmax(scores)], abs=0.021)


def test_a_log_normal_field_is_unbiased_and_covered():
    X, z = make_spatial_regression(24_000, coef=(0.5,), phi=20, tau2=0.3, random_state=1)
    y = np.exp((z - z.mean()) / z.std())
    forecast = sb.WarpedTargetRegressor().fit(X[:4000], y[:4000]).predict_distribution(X[4000:])
    assert forecast.mean().mean() == pytest.approx(y[4000:].mean(), rel=0.03)
    assert forecast.ppf(0.5).mean() < 0.9 * y[4000:].mean()
    assert 0.93 < metrics.coverage(y[4000:], forecast) < 0.97


@pytest.mark.parametrize("warp", TARGETS)
def test_the_unit_of_y_does_not_matter(warp):
    for unit in (1e-6, 1e6):
        model = clone(fitted(warp)).fit(X, unit * TARGETS[warp])
        assert_allclose(model.predict(NEW) / unit, fitted(warp).predict(NEW), rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("warp", TARGETS)
def test_wild_covariates_give_no_wild_answer(warp):
    model, outlying = fitted(warp), np.array([[0.5, 0.5, 1e9], [0.5, 0.5, -1e9]])
    with pytest.warns(UserWarning, match="far above all the data"):
        answers = [*model.predict(outlying, return_std=True), *model.predict_interval(outlying)]
    answers += [*model.sample_posterior(outlying, 20, random_state=0).y]
    assert np.abs(answers).max() <= 21 * np.ptp(TARGETS[warp]) + 1


@pytest.mark.parametrize(
    ("warp", "value", "other"),
    [("log", 0, "sqrt"), ("log", -1, "yeo-johnson"), ("sqrt", -1, "yeo"), ("box-cox", -1, "yeo")],
)
def test_a_value_outside_the_warp_names_another(warp, value, other):
    with pytest.raises(ValueError, match=rf"position 5\. Use warp='{other}"):
        sb.WarpedTargetRegressor(warp=warp).fit(X, np.where(np.arange(600) == 5, value, np.exp(z)))


def test_auto_follows_the_sign_and_warns_of_many_zeros():
    model = sb.WarpedTargetRegressor(GP)
    assert model.fit(X, z).warp_ == "yeo-johnson"
    with pytest.warns(UserWarning, match="% of y is zero"):
        assert model.fit(X, np.maximum(z, 0)).warp_ == "box-cox"
    assert model.predict_interval(X).min() == 0
    with pytest.raises(ValueError, match="warp must be"):
        model.set_params(warp="cube").fit(X, z)


def test_the_two_wrappers_nest_either_way():
    frame = pd.DataFrame(X, columns=["a", "b", "c"]).assign(soil=["clay", "sand"] * 300)
    y, tree = np.exp((z + X[:, 2] ** 2) / 2), DecisionTreeRegressor(min_samples_leaf=50)
    boost, warp = sb.SpatialBoostingRegressor(GP, learner=tree), sb.WarpedTargetRegressor(GP)
    first, second = (
        clone(outer).set_params(estimator=inner, coords=["a", "b"]).fit(frame, y)
        for outer, inner in [(boost, warp), (warp, boost)]
    )
    assert first.corrected_ == second.estimator_.corrected_ is not None
    assert_array_equal(first.predict_interval(frame), second.predict_interval(frame))
    assert first.predict_interval(frame).min() > 0
    assert metrics.neg_crps_scorer(first, frame, y) > metrics.neg_crps_scorer(
        first.estimator_, frame, y
    )
    draws = first.sample_posterior(frame[:9], 5000, random_state=0)
    for values in (draws.y, draws.mean):
        oracle.assert_within_error(values.mean(axis=0), first.predict(frame[:9]), stats.sem(values))


@pytest.mark.filterwarnings("ignore:The data show no spatial")
@pytest.mark.parametrize("make", [sb.WarpedTargetRegressor, sb.SpatialBoostingRegressor])
def test_settings_and_searches_reach_the_inner_model(make):
    rows, y = X[:120], np.exp(z[:120])
    search = GridSearchCV(make(), {"estimator__phi": [5000, 5]}, cv=2, error_score="raise")
    assert search.fit(rows, y).best_estimator_.estimator_.phi_ == 5
    stacking = sb.PredictiveStackingRegressor(GP, cv=SpatialBlockKFold(2, random_state=0))
    inner = make(stacking, coords=[1, 0], time=2, random_state=3).fit(rows, y).estimator_
    assert (inner.coord_indices_.tolist(), inner.random_state) == ([1, 0], 3)
    assert inner.time_scale_ > 0


def test_without_space_it_is_box_and_cox():
    y = (z + 4) ** 2
    model = sb.WarpedTargetRegressor(sb.ConjugateLinearRegressor()).fit(np.ones((600, 1)), y)
    assert model.lambda_ == pytest.approx(stats.boxcox(y)[1], abs=0.011)


def test_a_transformed_target_regressor_points_here():
    with pytest.raises(TypeError, match="WarpedTargetRegressor"):
        sb.predict_interval(TransformedTargetRegressor(GP).fit(X, z), X)


@pytest.mark.parametrize(("name", "metric"), [("rainfall", "sphere"), ("jura", "euclidean")])
def test_real_amounts_stay_positive(load_data, name, metric):
    X, y, new, truth = load_data(name)
    model = sb.WarpedTargetRegressor(metric=metric).fit(X, y)
    assert model.predict_interval(new).min() >= 0
    plain = sb.ConjugateNNGPRegressor(metric=metric).fit(X, y)
    for scorer in (metrics.neg_crps_scorer, metrics.neg_rmspe_scorer):
        assert scorer(model, new, truth) > 1.1 * scorer(plain, new, truth)
    assert name == "jura" or metrics.neg_crps_scorer(model, new, truth) > -138


@pytest.mark.parametrize("is_proportional", [True, False])
def test_a_covariate_is_warped_too_if_y_is_proportional_to_it(is_proportional):
    rng = np.random.default_rng(0)
    X = np.c_[rng.random((300, 2)), rng.lognormal(0, 0.6, 300)]
    shape = (lambda x: x) if is_proportional else (lambda x: np.exp(x / 2))
    y = shape(X[:, 2]) * np.exp(np.sin(4 * X[:, 0]) / 2 + rng.normal(0, 0.2, 300))
    model, new = sb.WarpedTargetRegressor().fit(X, y), [[0.4, 0.5, x] for x in (0.3, 1, 6)]
    assert model.effects_.power == (model.lambda_ if is_proportional else 1)
    assert_allclose(model.predict(new), 1.68 * shape(np.array([0.3, 1, 6])), rtol=0.25)
    assert np.isfinite(model.predict([[0.4, 0.5, -1]]))

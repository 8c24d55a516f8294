"""Hurdles, classes, censored values and known errors, as a user meets them."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats
from sklearn.base import clone
from sklearn.metrics import log_loss
from sklearn.model_selection import GridSearchCV

import skspatial_bayes as sb
from benchmarks import responses
from skspatial_bayes import GeneralizedNNGPRegressor as Regressor
from skspatial_bayes import maps, metrics, plot
from skspatial_bayes._inference.generalized.classes import unordered_chances
from skspatial_bayes.effects import Factor
from skspatial_bayes.model_selection import loo_predict
from tests import oracle
from tests.generalized import dense

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def fitted(name, n_rows=300, **parameters):
    model, X, y, *_ = responses.simulate(name, n_rows)
    return model.set_params(**parameters).fit(X, y), X, y


def assert_draws_follow(distribution, draws):
    n, cut = len(draws), distribution.ppf(0.7)
    assert_allclose(
        (draws.mean(axis=0) - distribution.mean()) / distribution.std(), 0, atol=4.5 / n**0.5
    )
    assert_allclose(np.mean(draws <= cut, axis=0), distribution.cdf(cut), atol=4.5 * 0.5 / n**0.5)


@pytest.mark.parametrize("name", responses.RESPONSES)
def test_draws_maps_and_leave_one_out_agree_with_predictions(name):
    model, X, y = fitted(name, 200)
    draws = model.sample_posterior(X[:4], 3000, random_state=0)
    assert_draws_follow(model.predict_distribution(X[:4]), draws.y)
    assert_draws_follow(mean := model.predict_distribution(X[:4], "mean"), draws.mean)
    expected = model.predict_proba(X[:4]) if hasattr(model, "classes_") else model.predict(X[:4])
    assert_allclose(mean.mean(), expected, rtol=1e-6)
    assert_array_equal(pickle.loads(pickle.dumps(model)).predict(X), model.predict(X))

    at = {2: X[0, 2]} | ({3: X[0, 3]} if name == "beta_binomial" else {})
    region = np.r_[X[0, :2] - 0.05, X[0, :2] + 0.05]
    assert_allclose(
        maps.predict_grid(model, spacing=0.1, region=region, at=at)["mean"].squeeze(),
        expected[0],
        rtol=1e-6,
    )

    left_out, refit = loo_predict(model), clone(model).fit(X[1:], y[1:]).predict_distribution(X[:1])
    assert len(left_out) == 200
    assert_allclose((left_out[:1].mean() - refit.mean()) / refit.std(), 0, atol=0.1)


def test_with_nothing_censored_normal_is_the_gaussian_nngp():
    X, y = sb.datasets.make_spatial_regression(700, random_state=0)
    ours, theirs = (
        m.fit(X[:500], y[:500])
        for m in (Regressor(likelihood="normal"), sb.ConjugateNNGPRegressor(model="latent"))
    )
    a, b = (m.predict_distribution(X[500:]) for m in (ours, theirs))
    assert_allclose((a.mean() - b.mean()) / b.std(), 0, atol=0.1)
    assert_allclose(a.std(), b.std(), rtol=0.08)
    assert ours.dispersion_ == pytest.approx(theirs.tau2_, rel=0.2)


def test_the_columns_that_describe_readings_are_not_needed_to_predict():
    _, X, y, *_ = responses.simulate("censored", 200)
    frame = pd.DataFrame(
        {
            "low": X[:, 3] > 0,
            "x": X[:, 0],
            "y": X[:, 1],
            "sd": 0.2,
            "soil": np.where(X[:, 2] > 0, "a", "b"),
        }
    )
    model = Regressor(likelihood="normal", below="low", error_sd="sd").fit(frame, y)
    whole, bare = (model.predict_distribution(f) for f in (frame, frame[["x", "y", "soil"]]))
    assert_allclose(bare.mean(), whole.mean())
    assert_allclose(whole.std() ** 2 - bare.std() ** 2, 0.04)
    assert_allclose(model.predict_distribution(frame.drop(columns="low")).std(), whole.std())
    law = stats.norm(whole.mean(), whole.std())
    score = np.where(frame["low"], law.logcdf(y), law.logpdf(y)).mean()
    assert metrics.log_score_scorer(model, frame, y) == pytest.approx(score)


@pytest.mark.parametrize(
    ("parameters", "y", "flags", "message"),
    [
        ({"likelihood": "normal", "below": 2}, [1.0, 2], [1, 1], "Every value is censored"),
        ({"likelihood": "normal", "below": 2}, [1.0, 2], [0.58, 0], "True and False.*0.58"),
        ({"likelihood": "normal", "below": 2, "above": 2}, [1.0, 2], [1, 0], "two parameters"),
        ({"likelihood": "normal", "error_sd": 2}, [1.0, 2], [-1, 0], "error_sd.*positive"),
        ({"below": 2}, [1, 2], [1, 0], "below is for likelihood='gamma'"),
        (
            {"likelihood": "gamma", "error_sd": 2},
            [1, 2],
            [1, 0],
            "error_sd is for likelihood='normal'",
        ),
        ({"likelihood": "lognormal"}, [0, 2], [1, 0], "HurdleRegressor"),
        ({"likelihood": "beta"}, [0, 0.5], [1, 0], "HurdleRegressor"),
        ({"likelihood": "beta"}, [20, 50], [1, 0], "percentages"),
        ({"likelihood": "truncated_poisson"}, [0, 2], [1, 0], "HurdleRegressor"),
        ({"likelihood": "normal"}, ["<0.58", "2"], [1, 0], "censored.*below="),
        ({"exposure": 2}, [1, 2], [1, 0], "positive where y is"),
    ],
)
def test_bad_readings_name_their_cure(parameters, y, flags, message):
    X = np.c_[np.random.default_rng(0).random((20, 2)), flags * 10]
    with pytest.raises(ValueError, match=message):
        Regressor(**parameters).fit(X, y * 10)


@pytest.mark.parametrize(
    "model", [Regressor(), sb.SMBGLMMPoisson(n_knots=20), sb.HurdleRegressor()]
)
def test_a_row_without_exposure_says_nothing(model):
    X, y, _ = dense.simulate("poisson", 120)
    X[17, 3], y[17], model = 0, 0, clone(model).set_params(exposure=3)
    with_row = clone(model).fit(X, y)
    without = model.fit(np.delete(X, 17, 0), np.delete(y, 17))
    assert_allclose(with_row.predict_rate(X[:, :3]), without.predict_rate(X[:, :3]), rtol=1e-3)
    assert with_row.predict(X)[17] == 0 and np.isfinite(loo_predict(with_row).mean()).all()


def test_a_hurdle_is_the_product_of_its_parts_and_only_the_amount_is_exposed():
    _, X, y, *_ = responses.simulate("hurdle", 300)
    X = np.c_[X, np.linspace(1, 3, 300)]
    model, found = sb.HurdleRegressor(exposure=3).fit(X, y), y > 0
    chance = sb.NNGPClassifier().fit(X[:, :3], found).predict_proba(X[:, :3])[:, 1]
    amount = Regressor(likelihood="gamma", exposure=3).fit(X[found], y[found])
    assert_allclose(model.predict(X), chance * amount.predict(X), rtol=1e-4)
    ours, theirs = model.predict_distribution(X), amount.predict_distribution(X)
    assert_allclose(
        ours.logpdf(y),
        np.where(found, np.log(chance) + theirs.logpdf(y), np.log1p(-chance)),
        atol=1e-3,
    )
    draws = model.sample_posterior(X[:3], 10_000, random_state=0).y
    first, second = draws[::2], draws[1::2]
    scores = (np.abs(first - 1) + np.abs(second - 1) - np.abs(first - second)) / 2
    oracle.assert_within_error(scores.mean(axis=0), ours[:3].crps(1.0), stats.sem(scores))
    assert model.summary()["amount: x2"].mean == pytest.approx(amount.coef_[0], abs=1e-4)


@pytest.mark.parametrize("likelihood", ["gamma", "lognormal", "beta", "negative_binomial"])
def test_years_with_only_zeros_or_none_stay_finite(likelihood):
    rng, year = np.random.default_rng(0), np.arange(240) % 4
    y = np.ceil(rng.gamma(2, 2, 240)) if likelihood == "negative_binomial" else rng.beta(2, 5, 240)
    y *= np.choose(year, [0, 1, rng.random(240) < 0.5, rng.random(240) < 0.5])
    X = pd.DataFrame({"x": rng.random(240), "y": rng.random(240), "year": year})
    model = sb.HurdleRegressor(regressor=Regressor(likelihood=likelihood), effects=Factor("year"))
    predicted = pd.Series(model.fit(X, y).predict(X)).groupby(year).mean()
    assert_allclose(predicted, pd.Series(y).groupby(year).mean(), atol=0.1 * y.mean(), rtol=0.1)
    assert np.isfinite(model.predict_interval(X[:8], kind="mean")).all()


def test_a_hurdle_is_searched_over_and_refuses_what_it_cannot_fit():
    _, X, y, *_ = responses.simulate("hurdle", 150)
    grid = {"regressor__likelihood": ["gamma", "lognormal"]}
    search = GridSearchCV(sb.HurdleRegressor(), grid, cv=2, scoring=metrics.log_score_scorer).fit(
        X, y
    )
    assert np.ptp(search.cv_results_["mean_test_score"]) > 0
    for model, values, message in [
        (sb.HurdleRegressor(), 0 * y, "0 in every row"),
        (sb.HurdleRegressor(), y - 1, "negative"),
        (sb.HurdleRegressor(None, Regressor(likelihood="tweedie")), y, "positive values"),
        (sb.HurdleRegressor(sb.NNGPClassifier(time=0), time=2), y, "conflicts"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.fit(X, values)


@pytest.mark.parametrize("container", [pd.Series, pl.Series])
def test_ordered_classes_follow_a_categoricals_order(container):
    numbered, X, y = fitted("ordered")
    order = ["low", "mid", "high", "extreme"]
    dtype = pd.CategoricalDtype(order, True) if container is pd.Series else pl.Enum(order)
    labels = np.take(order, y)
    model = clone(numbered).fit(X, container(labels.tolist(), dtype=dtype))
    assert model.order_.tolist() == order and model.classes_.tolist() == sorted(order)
    assert_allclose(model.predict_proba(X), numbered.predict_proba(X)[:, np.argsort(order)])
    assert metrics.log_score_scorer(model, X, labels) == pytest.approx(
        -log_loss(labels, model.predict_proba(X))
    )
    assert_draws_follow(
        model.predict_distribution(X[:3]), model.sample_posterior(X[:3], 4000, random_state=0).y
    )


@pytest.mark.parametrize("ordered", [False, True])
def test_a_class_of_one_row_is_rare_everywhere_and_classes_can_be_drawn(ordered):
    _, X, y, *_ = responses.simulate("classes", 150)
    y[0] = 3
    model = sb.NNGPClassifier(ordered=ordered, effects="auto").fit(X, y)
    assert 0.2 / 150 < model.predict_proba(X)[:, 3].mean() < 5 / 150
    assert maps.predict_grid(model, spacing=0.3, at={2: 0.0})["class"].to_numpy().tolist() == [
        0,
        1,
        2,
        3,
    ]
    surface = plot.SurfaceDisplay.from_estimator(model, X, output=1, grid_resolution=8)
    assert 0 < np.nanmin(surface.values) < np.nanmax(surface.values) < 1
    plot.CalibrationDisplay.from_estimator(model, X, y, output=1)
    plot.EffectDisplay.from_estimator(model, 2, output=None if ordered else 0)
    assert not hasattr(model.fit(X, y > 0), "cut_points_" if ordered else "estimators_")


@pytest.mark.parametrize("sign", [1, -1])
def test_student_t_keeps_a_real_peak_and_drops_a_lone_one(sign):
    rng = np.random.default_rng(sign + 1)
    X = rng.random((400, 2))
    y = 10 * np.exp(-((X - 0.4) ** 2).sum(axis=1) / (2 * 0.08**2)) + rng.normal(0, 0.1, 400)
    X[0], y[0] = 0.8, 10
    found = Regressor(likelihood="student_t").fit(X, sign * y).predict([[0.4, 0.4], [0.8, 0.8]])
    assert_allclose(sign * found, [10, 0], atol=1.5)


@pytest.mark.parametrize("likelihood", ["student_t", "normal", "gamma"])
def test_many_values_at_a_limit_are_pointed_out(likelihood):
    X, y = sb.datasets.make_spatial_regression(200, random_state=0)
    with pytest.warns(UserWarning, match="censored with below="):
        Regressor(likelihood=likelihood).fit(X, np.maximum(y - np.median(y), 0) + 1)


def test_overdispersed_successes_are_pointed_out():
    rng = np.random.default_rng(0)
    X = np.c_[np.repeat(rng.random((30, 2)), 10, axis=0), np.full(300, 200)]
    y = rng.binomial(200, special.expit(np.sin(5 * X[:, 0]) + rng.normal(0, 0.8, 300)))
    with pytest.warns(UserWarning, match="beta_binomial"):
        Regressor(likelihood="binomial", trials=2).fit(X, y)


@pytest.mark.parametrize(
    "model",
    [*(Regressor(likelihood=n) for n in ("gamma", "lognormal", "tweedie")), sb.HurdleRegressor()],
)
def test_a_wild_amount_is_named(model):
    X, y, _ = dense.simulate("gamma", 200)
    y[3] = 99999
    with pytest.warns(UserWarning, match="99999 at position 3"):
        clone(model).fit(X[:, :3], y)


def test_covariates_raise_a_rate_beyond_the_data_in_predictions_and_draws():
    X, y, _ = dense.simulate("poisson", 200)
    model, new = Regressor(exposure=3).fit(X, y), [[0.5, 0.5, 20.0, 1.0]]
    expected = np.exp(model.intercept_ + 20 * model.coef_[0])
    for answer in (model.predict, lambda rows: model.sample_posterior(rows, random_state=0).mean):
        with pytest.warns(UserWarning, match="extrapolation"):
            assert 0.2 < np.median(answer(new)) / expected < 5


def test_predictions_that_sum_to_more_than_the_data_are_pointed_out():
    rng = np.random.default_rng(0)
    X = rng.random((1500, 2))
    is_patch = np.sin(20 * X[:, 0]) * np.sin(20 * X[:, 1]) > 0.3
    with pytest.warns(UserWarning, match="sum to .* too high"):
        Regressor().fit(X, rng.poisson(np.where(is_patch, 20, 0.01)))


def test_the_sd_of_a_hurdles_expectation_has_the_doubt_of_both_parts():
    model, X, _ = fitted("hurdle", 150)
    draws = model.sample_posterior(X[:4], 6000, include=["mean"], random_state=0).mean
    oracle.assert_draws_have_sd(draws, model.predict_distribution(X[:4], "mean").std())


def test_normalising_the_classes_keeps_the_sd_of_each_ones_log_odds():
    loc, sd = special.logit([0.5, 0.3, 0.2]), 0.1
    predictors = [sb.PredictiveDistribution([[one]], [[sd]], 1e9) for one in loc]
    eta = loc + sd * np.random.default_rng(0).standard_normal((5000, 1, 3))
    log_odds = special.logit(unordered_chances(predictors, eta))[:, 0]
    oracle.assert_draws_have_sd(log_odds, sd, bias=0.03)  # equal sds are not quite a multinomial's


def test_the_gap_between_cut_points_has_a_multinomials_error():
    rng, shares = np.random.default_rng(0), np.array([0.3, 0.4, 0.3])
    X, y = rng.random((300, 2)), rng.permutation(np.repeat([0, 1, 2], (300 * shares).astype(int)))
    model = sb.NNGPClassifier(ordered=True, phi=3, sigma2=0.02, anisotropy=None).fit(X, y)
    gaps = np.diff(model.sample_posterior(n_samples=3000, random_state=0).cut_points)
    counts = rng.multinomial(300, shares, 20_000)
    resampled = np.diff(special.logit(counts.cumsum(axis=1)[:, :2] / 300))
    oracle.assert_draws_have_sd(gaps, resampled.std(), bias=0.03)

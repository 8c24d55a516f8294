"""What the data cannot identify stays near its prior, and never gives a confident wrong map."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats
from scipy.spatial.distance import cdist
from sklearn.base import clone, is_classifier

import skspatial_bayes as sb
from skspatial_bayes._inference.tuning import quadrature
from skspatial_bayes.covariance import Exponential, Matern
from skspatial_bayes.metrics import coverage, rmspe
from tests import coregional, oracle
from tests.estimators import zoo
from tests.generalized import dense

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
NNGP = sb.ConjugateNNGPRegressor


def field(points, phi, rng):
    return np.linalg.cholesky(np.exp(-phi * cdist(points, points))) @ rng.normal(size=len(points))


@pytest.mark.slow
@pytest.mark.parametrize("first_day", [61, 246])
def test_a_few_stations_do_not_draw_streaks(data_dir, first_day):
    rows = pd.read_csv(data_dir / "pm10.csv.gz").query(f"0 <= day - {first_day} < 45")
    X = rows.drop(columns=["target", "test"])
    model = NNGP(time="day", covariance="auto").fit(X, np.sqrt(rows.target))
    centres, roughness = X.sample(300, random_state=0), []
    for angle in np.radians(np.arange(0, 180, 10)):
        steps = (d * np.array([np.cos(angle), np.sin(angle), 0]) for d in (3e4, 4e4))
        roughness.append(rmspe(*(model.predict(centres + step) for step in steps)))
    assert max(roughness) < 2.5 * min(roughness)


@pytest.mark.slow
def test_terms_in_time_share_an_anisotropy_unless_told_otherwise():
    def stretches(anisotropy, seed):
        rng = np.random.default_rng(seed)
        places = rng.random((150, 2))
        X = np.c_[np.tile(places, (6, 1)), np.repeat(np.arange(6), 150)]
        y = np.concatenate([field(places * [1, 6], 3, rng) for _ in range(6)])
        y += np.tile(2 * field(places * [6, 1], 1, rng), 6) + rng.normal(0, 0.05, 900)
        form = Exponential(phi=8, time_scale=1e3) + Exponential(over="space", anisotropy=anisotropy)
        maps = [one.anisotropy for one in NNGP(time=2, covariance=form).fit(X, y).covariance_.terms]
        return [1 if matrix is None else matrix[1, 1] / matrix[0, 0] for matrix in maps]

    shared = stretches("auto", 0)
    own = np.median([stretches("own", seed) for seed in range(3)], axis=0)  # 150 places may hide it
    assert shared[0] == shared[1]
    assert own[0] > 3 and own[1] < 1 / 3


@pytest.mark.parametrize("seed", [1, 2])
@pytest.mark.parametrize(
    "model", [NNGP(), sb.ConjugateGPRegressor(), sb.CokrigingRegressor()], ids=repr
)
def test_a_vague_prior_is_as_good_as_a_flat_one(model, seed):
    X, y = sb.datasets.make_spatial_regression(700, coef=[0.3] * 30, random_state=seed)
    flat, vague = (
        clone(model).set_params(beta_prior=prior).fit(X[:200], y[:200]).predict(X[200:])
        for prior in (None, (0, 100.0))
    )
    assert rmspe(y[200:], vague) == pytest.approx(rmspe(y[200:], flat), rel=0.01)


@zoo.each(zoo.GENERALIZED | zoo.GLMMS | zoo.COKRIGING | {"response": NNGP()})
def test_a_quadratic_is_the_same_in_kelvin_and_in_celsius(model):
    rng = np.random.default_rng(3)
    P, t, late = rng.random((400, 2)), rng.uniform(5, 15, 400), rng.random(400) < 0.3
    y = 4 - (t - 10) ** 2 / 3 + np.sin(5 * P[:, 0]) + rng.normal(size=400)
    answers = []
    for u in (t, t + 273.15):
        X = np.c_[P, u**2, late, u, late * u]
        answers.append(zoo.answer(zoo.fit(model, X, y), X))
    assert_allclose(*answers, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("inference", ["empirical", "full"])
def test_outputs_in_separate_regions_stay_unrelated(inference, monkeypatch):
    monkeypatch.setattr(quadrature, "MOST_NODES", 40)  # enough for these wide bounds
    held, found = [], []
    for seed in range(8 if inference == "empirical" else 3):
        rng = np.random.default_rng(seed)
        X = rng.random((200, 2))
        X[:, 0] = 0.45 * X[:, 0] + 0.55 * (np.arange(200) >= 100)
        full = np.c_[field(X, 6, rng), field(X, 6, rng)] + rng.normal(0, 0.2, (200, 2))
        Y = np.where((np.arange(200) < 100)[:, np.newaxis] == [True, False], full, np.nan)
        model = sb.CokrigingRegressor(inference=inference, n_neighbors=4).fit(X, Y)
        found.append(model.summary()["corr[0, 1]"][1:5])
        held.append(
            coverage(np.where(np.isnan(Y), full, np.nan)[::4], model.predict_interval(X[::4]))
        )
    mean, _, lower, upper = np.transpose(found)
    assert np.abs(mean).max() < 0.8 and np.median(upper - lower) > 1.2
    assert np.count_nonzero((lower > 0) | (upper < 0)) <= 1
    assert 0.85 < np.mean(held) < 0.995


def test_a_range_without_a_field_keeps_a_wide_interval():
    rng = np.random.default_rng(0)
    summary = (
        NNGP(covariance=Matern(nu="auto")).fit(rng.random((200, 2)), rng.normal(size=200)).summary()
    )
    assert 1 < summary["phi"].mean < 100 and summary["phi"].upper > 30 * summary["phi"].lower
    assert 0.4 < summary["nu"].mean < 1.6 and summary["nu"].upper > 10 * summary["nu"].lower


@zoo.each(zoo.ALL)
@pytest.mark.parametrize("coding", ["constant", "one-hot"])
def test_a_level_that_training_never_saw_is_named_and_widens_the_interval(model, coding):
    level = np.arange(200) % 3
    X = zoo.FRAME.assign(b=1.0 * (level == 1), c=1.0 * (level == 2), d=0.0)
    X, y = X if coding == "constant" else X.assign(d=1.0 * (level == 0)), zoo.y + level
    fitted = zoo.fit(model, X, y)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "Some rows have values")
        known = fitted.predict_interval(X[:1], kind="mean")
    new = X[:1].assign(d=1 - X.d[:1])
    with pytest.warns(UserWarning, match="values of 'd' whose" if coding == "constant" else "'d'"):
        unknown = fitted.predict_interval(new, kind="mean")
    with pytest.warns(UserWarning, match="'d'"):
        draws = fitted.sample_posterior(new, 2000, random_state=0).mean
    link = special.logit if is_classifier(model) else np.asarray
    assert np.ptp(link(unknown)) > (1.2 if is_classifier(model) else 2) * np.ptp(link(known))
    inside = np.mean((unknown[0, 0] <= draws) & (draws <= unknown[0, 1]))
    # The bias is that of a cap on the rates.
    oracle.assert_within_error(inside, 0.95, np.sqrt(0.05 * 0.95 / 2000), bias=0.025)


def test_a_prior_on_the_coefficients_of_counts_is_the_dense_one():
    X, y, _ = dense.simulate("poisson", 40)
    X[:, 2], mean, cov = (
        5 + 3 * X[:, 2],
        np.array([1.0, -0.1]),
        np.array([[2, -0.05], [-0.05, 0.01]]),
    )
    settings = {"phi": 5, "sigma2": 1.0, "anisotropy": None, "n_neighbors": 35, "exposure": 3}
    model = sb.GeneralizedNNGPRegressor(beta_prior=(mean, cov), **settings).fit(X[:35], y[:35])
    design = oracle.design(X[:, :3])
    K = oracle.kernel(5)(X[:, :2], X[:, :2]) + 1e-4 * np.eye(40) + design @ cov @ design.T
    centre, spread, log_evidence = dense.propagate("poisson", y[:35], X[:35, 3], design @ mean, K)
    found = model.predict_distribution(X, "mean")
    assert_allclose([found.loc[0], found.scale[0]], [centre, np.sqrt(spread.diagonal())], atol=1e-3)
    assert model.log_evidence_ == pytest.approx(log_evidence, abs=2e-3)


@pytest.mark.parametrize("n_factors", [None, 1])
def test_cokriging_with_a_prior_and_weights_is_the_dense_one(n_factors):
    noise = np.array([[0.2, 0.05], [0.05, 0.3]])
    X, _, Y = coregional.simulate(34, np.array([[10, 0], [0.8, 0.8]]), (4, 10), noise, 0.15)
    X[25:30, :2], weights = X[:5, :2], 50 * np.random.default_rng(0).uniform(0.2, 5, Y.shape)
    mean, cov = np.array([[3.0, 1.0], [0.0, -1.0]]), np.array([[4, 0.1], [0.1, 0.02]])
    model = sb.CokrigingRegressor(
        n_factors=n_factors, n_neighbors=30, beta_prior=(mean, cov), anisotropy=None
    )
    model.fit(X[:30], Y[:30], np.where(np.isnan(Y), np.nan, weights)[:30])
    design, seen = np.kron(oracle.design(X), np.eye(2)), np.flatnonzero(~np.isnan(Y[:30]))
    V = coregional.signal(model.loadings_, map(oracle.form_kernel, model.covariances_), X[:, :2])
    V += coregional.noise(model.noise_cov_, weights) + design @ np.kron(cov, np.eye(2)) @ design.T
    centre, gain = design @ mean.T.ravel(), np.linalg.solve(V[np.ix_(seen, seen)], V[seen, 60:]).T
    expected = (
        centre[60:] + gain @ (Y.ravel() - centre)[seen],
        np.sqrt((V[60:, 60:] - gain @ V[seen, 60:]).diagonal()),
    )
    found = model.predict(X[30:], return_std=True, noise_weight=weights[30:])
    assert_allclose(np.reshape(found, (2, -1)), expected, rtol=1e-6)
    law = stats.multivariate_normal(centre[seen], V[np.ix_(seen, seen)])
    assert model.log_evidence_ == pytest.approx(law.logpdf(Y.ravel()[seen]))
    draws = model.sample_posterior(X[30:], 4000, "y", 0, weights[30:]).y.reshape(4000, -1)
    oracle.assert_draws_have(draws, expected[0], V[60:, 60:] - gain @ V[seen, 60:])

import pickle
from copy import copy

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone

import skspatial_bayes as sb
from skspatial_bayes._models import nngp_extended
from skspatial_bayes._models.neighborhoods import Neighborhoods
from skspatial_bayes._models.nngp_response import ResponseNNGP
from skspatial_bayes.covariance import Exponential
from skspatial_bayes.effects import Smooth, Varying
from skspatial_bayes.model_selection import loo_predict
from tests.estimators import zoo

MODELS = {
    name: zoo.ALL[name] for name in ("response", "latent", "exact", "nngp_binary", "nngp_counts")
}
FRAME = zoo.FRAME.assign(
    soil=np.take(["clay", "sand", "peat"], np.arange(200) % np.repeat([2, 3], 100))
)


@zoo.each(MODELS)
def test_updates_are_a_fit_to_all_rows_at_the_first_batchs_parameters(model):
    y, model = zoo.outcome(model, zoo.y), clone(model).set_params(effects=Smooth("height"))
    model.partial_fit(FRAME[:100], y[:100])
    kept = {"covariance": model.covariance_, "effects": model.effects_}
    kept |= {"delta2": model.delta2_} if hasattr(model, "delta2_") else {"sigma2": model.sigma2_}
    parameters, phi = model.get_params(), model.summary()["phi"]
    model = pickle.loads(pickle.dumps(model.partial_fit(FRAME[100:150], y[100:150])))
    model.partial_fit(FRAME[150:], y[150:])
    whole, new = clone(model).set_params(**kept).fit(FRAME, y), FRAME[95:105].assign(x=0.3)
    assert_allclose(zoo.answer(model, new), zoo.answer(whole, new), rtol=1e-6)
    assert model.coef_names_[-2:] == ["soil[peat]", "soil[sand]"] and len(loo_predict(model)) == 200
    assert model.summary()["phi"] == phi and model.get_params() == parameters


@zoo.each(MODELS)
def test_a_failed_update_leaves_the_model_as_it_was(model):
    model = zoo.fit(model, FRAME)
    before = zoo.answer(model, FRAME)
    for rows, y in [
        (FRAME[:2].assign(x=np.nan), [0, 1]),
        (FRAME[:2], [np.nan, 1]),
        (FRAME[:2].assign(soil=None), [0, 1]),
    ]:
        with pytest.raises(ValueError):
            model.partial_fit(rows, y)
    assert_array_equal(zoo.answer(model, FRAME), before)
    assert len(loo_predict(model)) == 200


def test_a_new_day_and_weights_and_full_inference():
    X, weights = np.c_[zoo.X[:, :2], np.arange(200) // 20], np.linspace(0.5, 2, 200)
    model = sb.ConjugateGPRegressor(time=2, time_scale=0.1, anisotropy=None, inference="full")
    whole = clone(model).fit(X, zoo.y, weights).predict_distribution(X[180:])
    model.fit(X[:180], zoo.y[:180], weights[:180]).partial_fit(X[180:], zoo.y[180:], weights[180:])
    ours = model.predict_distribution(X[180:])
    assert_allclose((ours.mean() - whole.mean()) / whole.std(), 0, atol=0.05)
    assert_allclose(ours.std(), whole.std(), rtol=0.03)


@pytest.mark.parametrize("ordered", [False, True])
def test_a_class_may_first_appear_in_a_later_batch(ordered):
    labels = pd.Series(np.take(["a", "b", "c"], np.digitize(zoo.y, np.quantile(zoo.y, [0.4, 0.8]))))
    first = (labels < "c") & (np.arange(200) < 100)
    model = sb.NNGPClassifier(ordered=ordered).partial_fit(
        zoo.X[first], labels[first], classes=["a", "b", "c"]
    )
    assert model.predict_proba(zoo.X)[:, 2].mean() < 0.12
    model.partial_fit(zoo.X[~first], labels[~first])
    assert model.predict_proba(zoo.X)[:, 2].mean() == pytest.approx(0.2, abs=0.05)
    with pytest.raises(ValueError, match="'d', which is not one of the classes"):
        model.partial_fit(zoo.X[:1], ["d"])


def survey(n_rows, with_time, seed=0):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.random((n_rows, 3)), columns=["x", "y", "height"])
    if with_time:
        frame[["x", "y"]] = np.resize(frame[["x", "y"]][:60], (n_rows, 2))
        frame["day"] = np.arange(n_rows) // 60
    waves = np.sin(5 * frame["x"] + frame.get("day", 0) / 5) * np.cos(4 * frame["y"])
    frame["soil"] = rng.choice(["clay", "sand"], n_rows)
    return frame, waves + frame["height"] + rng.normal(0, 0.2, n_rows)


def is_appended(model):
    return isinstance(model._mixture.typical.model, nngp_extended.ExtendedNNGP)


@pytest.mark.parametrize(
    "effects", [None, Varying("height", covariance=Exponential(phi=2.0), variance=0.3)]
)
def test_appended_rows_give_the_exact_posterior_when_all_sites_are_neighbours(effects, monkeypatch):
    monkeypatch.setattr(nngp_extended, "_FEWEST_SITES", 0)
    monkeypatch.setattr(nngp_extended, "_LATER_SHARE", 0.5)
    (X, y), weights = survey(110, False), np.linspace(0.5, 2, 110)
    X.loc[[1, 91], ["x", "y"]] = X.loc[[0, 90], ["x", "y"]].to_numpy()
    fixed = {"phi": 3.0, "delta2": 0.1, "anisotropy": None, "effects": effects}
    model = sb.ConjugateNNGPRegressor(n_neighbors=100, **fixed).fit(X[:80], y[:80], weights[:80])
    for rows in slice(80, 90), slice(90, 100):
        model = pickle.loads(pickle.dumps(model.partial_fit(X[rows], y[rows], weights[rows])))
    assert is_appended(model)
    if effects is None:  # a slope's multiplier stays centred on the first rows
        exact = sb.ConjugateGPRegressor(**fixed).fit(X[:100], y[:100], weights[:100])
        assert model.log_evidence_ == pytest.approx(exact.log_evidence_)
        assert_allclose(model.predict(X[100:], True), exact.predict(X[100:], True), rtol=1e-7)
        assert_allclose(loo_predict(model).std(), loo_predict(exact).std(), rtol=1e-7)
    joined = model._mixture.typical.model
    rule = Neighborhoods(joined.sites, np.eye(2), 100, 100, "maxmin", 0)
    whole = ResponseNNGP(joined.covariance, rule).statistics()
    assert_allclose(joined.statistics().gram, whole.gram, rtol=1e-8)


@pytest.mark.parametrize("with_time", [False, True])
def test_appended_rows_predict_as_a_fit_to_all_does(with_time):
    X, y = survey(6360, with_time)
    form = Exponential(phi=3.0)
    if with_time:
        form = Exponential(phi=2.0, over="space") * Exponential(phi=0.1, over="time")
    else:  # the batches fill a corner that had no site, and the new rows reach beyond it
        X = X.iloc[order := np.argsort(X["x"] + X["y"]).to_numpy()]
        y = y.iloc[order]
    fixed = {"covariance": form, "delta2": 0.1, "anisotropy": None}
    model = sb.ConjugateNNGPRegressor(time="day" if with_time else None, **fixed)
    whole = clone(model).fit(X[:6240], y[:6240])
    stale = model.fit(X[:6000], y[:6000]).predict(X[6120:])
    model.partial_fit(X[6000:6120], y[6000:6120]).partial_fit(X[6120:6240], y[6120:6240])
    assert is_appended(model) and len(loo_predict(model)) == 6240
    ours, theirs = (one.predict_distribution(X[6120:], "mean") for one in (model, whole))
    errors = [np.std((mean - theirs.mean()) / theirs.std()) for mean in (ours.mean(), stale)]
    assert errors[0] < 0.15 < 0.5 < errors[1]
    assert_allclose(ours.std(), theirs.std(), rtol=0.05)
    draws = model.sample_posterior(X[6120::20], 400, ("mean",), random_state=0).mean
    assert_allclose(draws.std(axis=0), ours.std()[::20], rtol=4.5 / np.sqrt(800))


def test_a_large_model_still_takes_new_levels_and_warns_of_bad_batches():
    X, y = survey(6010, False)
    fitted = sb.ConjugateNNGPRegressor(phi=3.0, delta2=0.1, anisotropy=None).fit(X[:6000], y[:6000])
    assert (
        "soil[peat]" in copy(fitted).partial_fit(X[6000:].assign(soil="peat"), y[6000:]).coef_names_
    )
    with pytest.warns(UserWarning, match="copies"):
        copy(fitted).partial_fit(X[:10], y[:10])
    with pytest.warns(UserWarning, match="-9999"):
        copy(fitted).partial_fit(X[6000:6001], [-9999.0])
    with pytest.warns(UserWarning, match="-9999"):
        copy(fitted).partial_fit(X[6000:6001].assign(height=-9999.0), y[6000:6001])

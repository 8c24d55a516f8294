"""Other programs' results, published figures and real data."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.compose import make_column_transformer
from sklearn.model_selection import GridSearchCV, KFold, ParameterGrid
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

from skspatial_bayes import (
    ConjugateGPRegressor,
    ConjugateNNGPRegressor,
    PredictiveStackingRegressor,
    predict_interval,
)
from skspatial_bayes.metrics import coverage, crps, neg_rmspe_scorer, rmspe

# Printed by spConjNNGP of the R package spNNGP 1.0.1.
SPNNGP = json.loads((Path(__file__).parents[1] / "fixtures" / "spnngp.json").read_text())


@pytest.mark.parametrize("case", SPNNGP, ids=lambda case: f"{case['covariance']}-{case['nu']}")
def test_spnngp(case):
    rng = np.random.RandomState(0)
    sites, x = rng.rand(600, 2), rng.randn(600)
    y = 1 - 2 * x + np.sin(6 * sites[:, 0]) * np.cos(4 * sites[:, 1]) + 0.3 * rng.randn(600)
    X = np.column_stack([sites, x])
    model = ConjugateNNGPRegressor(
        n_neighbors=10,
        n_neighbors_predict=10,
        ordering="coordinate",
        anisotropy=None,
        delta2=0.2,
        sigma2_prior=(2, 1),
        **{name: case[name] for name in ("covariance", "phi", "nu")},
    ).fit(X[:500], y[:500])
    mean, sd = model.predict(X[500:], return_std=True)
    ours = [model.intercept_, *model.coef_, model.sigma2_, *mean, *sd**2]
    assert_allclose(
        ours, [*case["beta"], case["sigma2"], *case["mean"], *case["var"]], atol=1e-7, rtol=0
    )


def test_gstat(data_dir):
    meuse, kriged = (
        pd.read_csv(data_dir / "reference" / f"{f}.csv") for f in ("meuse", "meuse_gstat")
    )
    sill = 0.5906078
    model = ConjugateGPRegressor(
        covariance="spherical", phi=1 / 897.0209, delta2=0.05066243 / sill, anisotropy=None
    ).fit(meuse[["x", "y"]], np.log(meuse["zinc"]))
    mean, sd = model.predict(kriged[["x", "y"]], return_std=True)
    assert_allclose(mean, kriged["mean"], atol=1e-6, rtol=0)
    assert_allclose(sd**2 * sill / model.sigma2_, kriged["var"], atol=1e-6, rtol=0)


def test_spstack(data_dir):
    frame = pd.read_csv(data_dir / "reference" / "spstack.csv")
    inner = ConjugateGPRegressor(
        covariance="matern", beta_prior=(0, 1e4), sigma2_prior=(2, 2), anisotropy=None
    )
    grid = {"phi": [1.5, 3, 5], "nu": [0.5, 1, 1.5], "delta2": [0.5, 1.5]}
    model = PredictiveStackingRegressor(inner, param_grid=grid, coords=["s1", "s2"])
    model.fit(frame.drop(columns="y"), frame["y"])
    published = {(1.5, 1, 0.5): 0.242, (5, 1, 0.5): 0.751, (5, 1, 1.5): 0.006}
    expected = [published.get((p["phi"], p["nu"], p["delta2"]), 0) for p in ParameterGrid(grid)]
    assert_allclose(model.weights_, expected, atol=0.002)


def test_banerjee_table_1(load_data):
    X, y, X_test, y_test = load_data("reference/banerjee_table1.csv")
    w, columns = X["w"], ["s1", "s2", "x1"]
    model = ConjugateNNGPRegressor(
        model="latent",
        n_neighbors=10,
        phi=17.65,
        delta2=0.088,
        anisotropy=None,
        coords=["s1", "s2"],
    ).fit(X[columns], y)
    error = rmspe(y_test, model.predict(X_test[columns]))
    assert_allclose([model.coef_[0], model.sigma2_, error], [-4.97, 1.94, 0.94], atol=0.03)
    assert_allclose(model.intercept_, 1.06, atol=0.06)
    assert 0.92 <= coverage(w, model.predict_distribution(X[columns], kind="latent")) <= 0.98


def test_modis_with_no_arguments(load_data):
    X, y, X_test, y_test = load_data("modis_temperature")
    prediction = ConjugateNNGPRegressor().fit(X, y).predict_distribution(X_test)
    assert rmspe(y_test, prediction) <= 1.40
    assert crps(y_test, prediction) <= 0.75
    assert 0.93 <= coverage(y_test, prediction) <= 0.97


def test_argo_on_the_sphere(load_data):
    X, y, X_test, y_test = load_data("argo")

    def predict(first_longitude):
        def convert(frame):
            return frame[["lon", "lat"]].assign(
                lon=(frame["lon"] - first_longitude) % 360 + first_longitude
            )

        return (
            ConjugateNNGPRegressor(metric="sphere")
            .fit(convert(X), y)
            .predict_distribution(convert(X_test))
        )

    first, *others = map(predict, (20, 0, -180))
    assert 0.93 <= coverage(y_test, first) <= 0.97
    for other in others:
        assert_allclose([other.mean(), other.std()], [first.mean(), first.std()], atol=1e-6)
    in_time = ConjugateNNGPRegressor(metric="sphere", time="day").fit(X, y)
    assert rmspe(y_test, in_time.predict(X_test)) <= 1.0


@pytest.mark.slow
def test_house_through_a_pipeline_and_a_search(load_data):
    X, y, X_test, y_test = load_data("house")
    encode = make_column_transformer(
        (OneHotEncoder(sparse_output=False), ["wall", "sale_year"]), remainder="passthrough"
    ).set_output(transform="pandas")
    pipeline = make_pipeline(encode, ConjugateNNGPRegressor(coords=["x", "y"]))
    grid = {"conjugatenngpregressor__phi": [1e-3, 1.0], "conjugatenngpregressor__delta2": [0.2, 50]}
    search = GridSearchCV(
        pipeline,
        grid,
        scoring=neg_rmspe_scorer,
        n_jobs=2,
        cv=KFold(3, shuffle=True, random_state=0),
        error_score="raise",
    ).fit(X, y)
    assert list(search.best_params_.values()) == [0.2, 1e-3]
    assert rmspe(y_test, search.predict(X_test)) < 0.28
    assert 0.93 <= coverage(y_test, predict_interval(search, X_test)) <= 0.97


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "metric", "unused"), [("house", "euclidean", "wall"), ("argo", "sphere", "day")]
)
def test_default_stacking_is_as_good_as_tuning(load_data, name, metric, unused):
    X, y, X_test, y_test = load_data(name)
    X, X_test = X.drop(columns=unused), X_test.drop(columns=unused)
    stacked, tuned = (
        crps(y_test, make(metric=metric).fit(X, y).predict_distribution(X_test))
        for make in (PredictiveStackingRegressor, ConjugateNNGPRegressor)
    )
    assert stacked <= 1.02 * tuned

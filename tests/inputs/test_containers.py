"""What X may be held in, and the errors for what it may not hold."""

from functools import cache

import geopandas as gpd
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.exceptions import NotFittedError
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

from skspatial_bayes import ConjugateNNGPRegressor
from skspatial_bayes.datasets import make_spatial_regression
from tests.estimators import zoo
from tests.estimators.zoo import ALL, FRAME, GAUSSIAN, SPATIAL, WRAPPERS, X, answer, each, fit, y

pytestmark = pytest.mark.filterwarnings("ignore:The knots lie too far")


@cache
def first_answers(model):
    return answer(zoo.fitted(model), FRAME[:10])


@each(zoo.untuned(ALL, phi=0.003))
def test_every_container_gives_the_same_result(model, tmp_path):
    whole, target = np.column_stack([np.round(X * 1000), X[:, 2] > 0])[:60], y[:60]
    frame = pd.DataFrame(whole, columns=["x", "y", "height", "wet"])
    np.save(tmp_path / "X.npy", whole)
    expected = answer(fit(model, whole, target), whole)
    for container in [
        whole.tolist(),
        whole.astype(np.int32),
        whole.astype(np.float32),
        np.asfortranarray(whole),
        np.load(tmp_path / "X.npy", mmap_mode="r"),
        frame.astype({"x": "Int64", "y": "Float32", "wet": "boolean"}).set_axis(["row"] * 60),
        frame.astype({"wet": bool, "x": object}),
        pl.from_pandas(frame.astype({"wet": bool})),
    ]:
        assert_array_equal(answer(fit(model, container, target), container), expected)
    with pytest.warns(UserWarning, match="column-vector y"):
        assert_array_equal(answer(fit(model, whole, pd.DataFrame(target)), whole), expected)


@each(ALL)
def test_inputs_are_neither_modified_nor_kept(model):
    own_X, own_y = X.copy(), y.copy()
    fitted = fit(model, own_X, own_y)
    expected = answer(fitted, own_X)
    assert_array_equal(np.column_stack([own_X, own_y]), np.column_stack([X, y]))
    own_X[:], own_y[:] = 0, 0
    assert_array_equal(answer(fitted, X), expected)


@each({name: model for name, model in ALL.items() if name != "boosting"})  # it takes text and gaps
@pytest.mark.parametrize(
    ("column", "message"),
    [
        (np.where(np.arange(200) == 7, np.nan, 1), "'bad' of X contains NaN.*position 7"),
        (pd.array([None, *range(199)], dtype="Int64"), "'bad' of X contains NaN"),
        (np.inf, "'bad' of X contains infinity"),
        ([f"id{k}" for k in range(200)], "'bad' has 200 distinct.*Drop identifiers"),
        (["clay", None] * 100, "'bad' of X contains NaN or other missing labels"),
        ("1,5", "'bad' of X holds text.*decimal commas"),
        (["0.7", "<0.5"] * 100, "'bad' of X holds text.*detection limit"),
        (["1", "2", "n/a", "3"] * 50, "'bad' of X holds numbers, but also.*n/a"),
        (["1,200.5", "12%"] * 100, "'bad' of X holds text.*separators"),
        (pd.Timestamp("2020-01-01"), "'bad' holds dates"),
    ],
)
def test_a_bad_column_is_named_and_the_last_fit_survives(model, column, message):
    fitted = zoo.fitted(model)
    with pytest.raises(ValueError, match=message):
        fitted.fit(FRAME.assign(bad=column), (y > 1) * 1)
    assert_array_equal(answer(fitted, FRAME[:10]), first_answers(model))


@each(ALL)
def test_a_failed_first_fit_leaves_no_model(model):
    model = clone(model)
    with pytest.raises(ValueError, match="NaN"):
        model.fit(X, np.full(200, np.nan))
    with pytest.raises(NotFittedError):
        model.predict(X)


@each(ALL)
def test_sparse_and_reordered_input(model):
    with pytest.raises(TypeError, match="sparse_threshold=0"):
        fit(model, sparse.csr_array(X))
    with pytest.raises(ValueError, match="feature names should match"):
        zoo.fitted(model).predict(FRAME[["y", "x", "height"]])


@each(zoo.untuned(SPATIAL))
def test_coords_are_found_or_explained(model):
    moved = FRAME[["height", "y", "x"]]
    assert list(fit(model, moved.rename(columns=str.upper)).coord_indices_) == [2, 1]
    assert list(fit(model, moved.add_prefix("pass__"), coords=["x", "y"]).coord_indices_) == [2, 1]
    with pytest.warns(UserWarning, match="'a' and 'b'"):
        fit(model, FRAME.set_axis(list("abc"), axis=1))
    with pytest.raises(ValueError, match="'lon'/'lat'"):
        fit(model, FRAME.assign(lon=1, lat=2))
    with pytest.raises(ValueError, match=r"'hieght'.*Did you mean 'height'"):
        fit(model, FRAME, coords=["x", "hieght"])
    encode = make_column_transformer((OneHotEncoder(), ["soil"]), remainder="passthrough")
    with pytest.raises(ValueError, match=r"coords.*set_output"):
        fit(model, encode.fit_transform(FRAME.assign(soil=list("abcd") * 50)))


@each(zoo.untuned(SPATIAL))
def test_geodataframes(model):
    points = gpd.points_from_xy(X[:, 0], X[:, 1], crs="EPSG:32631")
    frame = gpd.GeoDataFrame(FRAME[["height"]], geometry=points)
    fitted = fit(model, frame, coords="geometry")
    assert_array_equal(answer(fitted, frame), answer(fit(model, X), X))
    with pytest.raises(ValueError, match=r"EPSG:4326.*EPSG:32631"):
        fitted.predict(frame.to_crs(4326))
    with pytest.raises(ValueError, match="a point in every row"):
        fit(model, frame.set_geometry(frame.buffer(1)))


@each(GAUSSIAN | WRAPPERS)
def test_dates_are_days_from_one_origin(model):
    days = np.random.default_rng(0).integers(0, 30, 200)
    dates = pd.Timestamp("2021-03-01") + pd.to_timedelta(days, unit="D")
    fixed = {"time": "t", "time_scale": 0.01, "phi": 3, "delta2": 0.1, "anisotropy": None}
    numeric, late = FRAME.assign(t=days), days > 20
    expected = answer(fit(model, numeric, **fixed), numeric[late])
    fitted = fit(model, FRAME.assign(t=dates), **fixed)
    for new in [dates.as_unit("s"), dates.date]:
        assert_allclose(answer(fitted, FRAME.assign(t=new)[late]), expected, atol=1e-6)
    assert_allclose(
        answer(fitted, pl.from_pandas(FRAME.assign(t=dates)[late])), expected, atol=1e-6
    )
    objects = FRAME.assign(t=dates).to_numpy()
    assert_allclose(
        answer(fit(model, objects, **fixed | {"time": 3}), objects[late]), expected, atol=1e-6
    )
    with pytest.raises(ValueError, match="must hold dates"):
        fitted.predict(numeric)


@each(SPATIAL)
def test_the_sphere(model):
    lon, lat = 150 + 60 * X[:, 0], 60 + 30 * X[:, 1]  # over the date line
    lat[:2] = 90

    def frame(lon):
        return pd.DataFrame({"lon": lon, "lat": lat, "height": X[:, 2]})

    expected = answer(fit(model, frame(lon), metric="sphere"), frame(lon))
    turned = np.where(np.arange(200) % 2, (lon + 180) % 360 - 180, lon + 360)
    other = frame(np.where(lat == 90, 0, turned))
    assert_allclose(answer(fit(model, other, metric="sphere"), frame(lon)), expected, atol=1e-5)
    with pytest.raises(ValueError, match=r"beyond 90.*swapped, or projected"):
        fit(model, frame(lon).to_numpy(), metric="sphere", coords=[1, 0])
    with pytest.raises(ValueError, match="pass the coordinates through"):
        fit(model, StandardScaler().fit_transform(frame(lon)), metric="sphere")
    with pytest.warns(UserWarning, match='metric="sphere"'):
        fit(zoo.without_search(model), frame(lon))


def test_a_scaler_costs_little_even_on_a_strip():
    X, y = make_spatial_regression(40_000, phi=30, tau2=0.02, random_state=0)
    X, y = X[X[:, 1] < 0.05], y[X[:, 1] < 0.05]
    plain, scaled = (
        np.std(model.fit(X[500:], y[500:]).predict(X[:500]) - y[:500])
        for model in (
            ConjugateNNGPRegressor(),
            make_pipeline(StandardScaler(), ConjugateNNGPRegressor()),
        )
    )
    assert scaled < 1.01 * plain

"""One table gives one fit, or one refusal, in pandas, polars and Arrow."""

import datetime
import re
from decimal import Decimal

import geopandas as gpd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone

import skspatial_bayes as sb
from skspatial_bayes.model_selection import SpatialBlockKFold
from tests.estimators import zoo
from tests.estimators.zoo import ALL, FRAME, GLMMS, SPATIAL, X, answer, each, fit, y

pytestmark = pytest.mark.filterwarnings("ignore:The knots lie too far")

FIXED = {"phi": 3, "delta2": 0.1, "anisotropy": None}
IN_TIME = sb.ConjugateNNGPRegressor(time="t", time_scale=0.01, **FIXED)
DAYS = np.random.default_rng(0).integers(0, 30, len(X))
DATES = pd.Series(pd.Timestamp("2021-03-01") + pd.to_timedelta(DAYS, unit="D"))


def containers(table):
    """Return an Arrow table in each form that users hold one in."""
    backed = table.to_pandas(types_mapper=pd.ArrowDtype)
    return [table, table.to_batches()[0], table.to_pandas(), backed, pl.from_arrow(table)]


NUMBERS = {
    "float32": lambda v: pa.array(v, pa.float32()),
    "int8": lambda v: pa.array(v, pa.int8()),
    "uint64": lambda v: pa.array(v, pa.uint64()),
    "decimal": lambda v: pa.array(map(Decimal, v), pa.decimal128(10, 2)),
    "duration": lambda v: pa.array([datetime.timedelta(days=day) for day in v]),
    "digits": lambda v: pa.array(map(str, v)),
}
NOT_NUMBERS = {
    "gap": lambda v: pa.array([*v[1:], None]),
    "boolean gap": lambda v: pa.array([None, *(value > 9 for value in v[1:])]),
    "nothing": lambda v: pa.nulls(len(v)),
    "stray text": lambda v: pa.array([*map(str, v[1:]), "n/a"]),
    "identifier": lambda v: pa.array(f"sample {k}" for k in range(len(v))),
    "list": lambda v: pa.array([value, 1] for value in v),
    "pair": lambda v: pa.array([[value, 1] for value in v], pa.list_(pa.int64(), 2)),
    "record": lambda v: pa.array({"a": value, "b": 1} for value in v),
    "date": lambda v: pa.array(v, pa.int32()).cast(pa.date32()),
    "clock": lambda v: pa.array(datetime.time(minute=value) for value in v),
}
NAMES = ["phi", "dask", "intercept", "sigma2", "$5-$9", "dtype", "collect", "*", "^a.*$", "höhe m"]


@settings(max_examples=30)
@given(
    kinds=st.dictionaries(
        st.sampled_from(NAMES), st.sampled_from([*NUMBERS]), min_size=1, max_size=3
    ),
    fault=st.none() | st.sampled_from([*NOT_NUMBERS]),
    data=st.data(),
)
def test_any_table_gives_the_same_fit_or_names_the_column(kinds, fault, data):
    values = dict(zip(kinds, np.random.default_rng(0).integers(0, 50, (3, len(X))).tolist()))
    columns = {name: NUMBERS[kind](values[name]) for name, kind in kinds.items()}
    if fault:
        spoilt = data.draw(st.sampled_from([*kinds]))
        columns[spoilt] = NOT_NUMBERS[fault](values[spoilt])
    coordinates = {"x": X[:, 0], "y": X[:, 1]}
    order = data.draw(st.permutations([*coordinates, *kinds]))
    plain = np.column_stack([(coordinates | values)[name] for name in order])
    model = sb.ConjugateNNGPRegressor(**FIXED)
    expected = fit(model, plain, coords=[order.index("x"), order.index("y")])
    for table in containers(pa.table(coordinates | columns).select(order)):
        if fault:
            with pytest.raises((ValueError, TypeError), match=re.escape(f"Column {spoilt!r}")):
                fit(model, table)
            continue
        fitted = fit(model, table)
        assert_allclose(answer(fitted, table), answer(expected, plain))
        assert fitted.summary().to_frame().index.is_unique


@each(zoo.untuned(ALL))
def test_every_estimator_reads_arrow_and_refuses_a_plan(model):
    frame = FRAME[["height", "x", "y"]]
    table, fitted = pa.Table.from_pandas(frame), fit(model, frame)
    assert_array_equal(answer(fit(model, table), table), answer(fitted, frame))
    for use in (lambda plan: fit(model, plan), fitted.predict):
        with pytest.raises(TypeError, match=r"LazyFrame.*collect\(\)"):
            use(pl.from_pandas(frame).lazy())


@pytest.mark.filterwarnings("ignore:X does not have valid feature names")
def test_columns_in_another_order_are_refused():
    model = fit(sb.ConjugateNNGPRegressor(**FIXED), FRAME)
    for table in containers(pa.Table.from_pandas(FRAME[["y", "x", "height"]])):
        with pytest.raises(ValueError, match="same order as"):
            model.predict(table)


def test_folds_are_the_same_in_any_container():
    table = pa.Table.from_pandas(FRAME.assign(soil="clay")[["soil", "y", "x"]])
    for container in containers(table):
        assert_array_equal(*(next(SpatialBlockKFold().split(t))[1] for t in (container, FRAME)))


@each(zoo.untuned(ALL))
@pytest.mark.parametrize("name", ["sigma2", "intercept"])
def test_a_covariate_hides_no_parameter(model, name):
    part = "amount: " * isinstance(model, sb.HurdleRegressor)
    expected = zoo.fitted(model).summary()
    summary = fit(model, FRAME.rename(columns={"height": name})).summary()
    assert summary[part + name].mean == expected[part + name].mean
    assert summary[f"{part}{name} (coef)"].mean == expected[f"{part}height"].mean


def test_times_in_any_type():
    expected = answer(fit(IN_TIME, FRAME.assign(t=DAYS)), FRAME.assign(t=DAYS))
    periods, spans, zoned = DATES.dt.to_period("D"), DATES - DATES[0], DATES.dt.tz_localize("UTC")
    frames = [FRAME.assign(t=t) for t in (periods, periods.astype(object), spans.astype(object))]
    for t in (DATES, DATES.dt.date, spans, zoned):
        frames += containers(pa.Table.from_pandas(FRAME.assign(t=t)))
    for frame in frames:
        assert_allclose(answer(fit(IN_TIME, frame), frame), expected, atol=1e-6)


def test_a_zone_on_one_side_only_is_refused():
    naive, zoned = FRAME.assign(t=DATES), FRAME.assign(t=DATES.dt.tz_localize("Asia/Tokyo"))
    for training, new in [(naive, zoned), (zoned, naive)]:
        fitted = fit(IN_TIME, training)
        for container in [*containers(pa.Table.from_pandas(new)), new.astype(object)]:
            with pytest.raises(ValueError, match=r"'t' has (a|no) time zone.*tz_localize"):
                fitted.predict(container)
    elsewhere = zoned.assign(t=zoned["t"].dt.tz_convert("America/Lima"))
    for new in (elsewhere, elsewhere.astype(object)):
        assert_array_equal(fitted.predict(new), fitted.predict(zoned))
    with pytest.raises(ValueError, match="'t' of X mixes times with and without"):
        fit(IN_TIME, pd.concat([naive[:100].astype(object), zoned[100:].astype(object)]))


@pytest.mark.parametrize("dtype", [object, "category"])
def test_dates_as_text_point_to_to_datetime(dtype):
    numeric = ["%Y-%m-%d", "%Y-%m-%dT%H:%M", "%d.%m.%Y", "%Y-%m", "%YQ1", "%Y-W%W", "%Y%m%dT%H"]
    for form in [*numeric, "%d %b %Y", "%d%b%Y", "%a, %B %d, %Y"]:
        with pytest.raises(ValueError, match=r"'t' of X .*to_datetime"):
            fit(IN_TIME, FRAME.assign(t=DATES.dt.strftime(form).astype(dtype)))
    for text in ("marsh", "plot 12", "10-20"):
        with pytest.raises(ValueError, match=r"'t' of X holds text.*a time.* must hold numbers"):
            fit(IN_TIME, FRAME.assign(t=text).astype({"t": dtype}))


def test_labels_and_responses_in_any_container():
    classifier, words = clone(GLMMS["classifier"]), np.where(y > 1, "wet", "dry").tolist()
    expected = classifier.fit(X, words).predict(X)
    makers = [
        lambda v: pd.array(v, "string"),
        lambda v: pd.Index(v, dtype="string"),
        lambda v: pd.Series(v, dtype=pd.ArrowDtype(pa.string())),
        lambda v: pl.Series(v, dtype=pl.Categorical),
        lambda v: pa.chunked_array([pa.array(v).dictionary_encode()]),
        pd.Categorical,
        pa.array,
    ]
    for make in makers:
        assert_array_equal(classifier.fit(X, make(words)).predict(X), expected)
        with pytest.raises(ValueError, match="missing labels"):
            classifier.fit(X, make([*words[1:], None]))
    assert classifier.fit(X, pd.array(y > 1, "boolean")).classes_.dtype == bool

    regressor = sb.ConjugateLinearRegressor()
    expected = regressor.fit(X, y).coef_
    for make in (lambda v: pd.array(v, "Float64"), pa.array, pl.Series):
        assert_array_equal(regressor.fit(X, make(y)).coef_, expected)
        with pytest.raises(ValueError, match="y contains NaN"):
            regressor.fit(X, make([*y[1:], None]))


@each(zoo.untuned(SPATIAL))
def test_columns_left_by_a_conversion_get_a_warning(model):
    points = gpd.points_from_xy(X[:, 0], X[:, 1], crs=4326)
    named = gpd.GeoDataFrame(FRAME.set_axis(["lon", "lat", "height"], axis=1), geometry=points)
    with pytest.warns(UserWarning, match="'lon' and 'lat' look like the coordinates"):
        fit(model, named.to_crs(3857))
    with pytest.warns(UserWarning, match="'a' and 'b' look like the coordinates"):
        fit(model, named.rename(columns={"lon": "a", "lat": "b"}))
    with pytest.warns(UserWarning, match="'__index_level_0__' is a pandas index"):
        fit(model, pa.Table.from_pandas(FRAME.set_axis(np.arange(200) ** 2)))


@each(zoo.untuned(SPATIAL))
def test_another_unit_gets_a_warning_though_the_region_holds_the_origin(model, recwarn):
    km = np.vstack([[0, 0, 0], X[1:]])
    metres = km * [1000, 1000, 1]
    for training, new in [(km, metres), (metres, km)]:
        fitted = fit(model, training)
        with pytest.warns(UserWarning, match="same units"):
            fitted.predict(new)
    recwarn.clear()
    for harmless in (metres[:1], metres * [0.02, 0.02, 1], metres * [5, 5, 1]):
        fitted.predict(harmless)
    assert not recwarn.list

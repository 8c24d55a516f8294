"""Every estimator takes effects and text, and answers for them."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from matplotlib import pyplot as plt
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

import skspatial_bayes as sb
from benchmarks import effects_coverage
from skspatial_bayes import ConjugateNNGPRegressor as NNGP
from skspatial_bayes import maps
from skspatial_bayes.distributed import DistributedNNGPRegressor
from skspatial_bayes.effects import Factor, Group, Linear, Smooth, Varying
from skspatial_bayes.plot import EffectDisplay
from tests import oracle
from tests.effects import data
from tests.estimators import zoo

pytestmark = pytest.mark.filterwarnings("ignore:The data show")
X, y, eta = data.survey(400)
TRAIN, NEW = X[:330], X[330:].assign(depth=X["depth"][330:].clip(11, 49))
POOLED = {
    "pooled": sb.SpatialMetaKriging(NNGP(), n_subsets=2, combine="pooled", partition="kmeans")
}
WITH_EFFECTS = {k: m for k, m in zoo.SPATIAL.items() if k not in zoo.GLMMS} | POOLED
WITH_EFFECTS["dask"] = DistributedNNGPRegressor(tile_size=200)
SOIL = ["x", "y", "soil"]


@zoo.each(WITH_EFFECTS)
def test_every_kind_of_effect_is_found_and_reaches_predictions_and_draws(model):
    fitted = zoo.fit(model, TRAIN, y[:330], effects=data.EVERY_KIND, anisotropy=None)
    fitted = pickle.loads(pickle.dumps(fitted))
    fitted = getattr(fitted, "classifier_", fitted)  # a hurdle's effects are its parts'
    curve = sb.predict_effect(fitted, "depth", NEW).mean()
    assert np.corrcoef(curve, np.sin(NEW["depth"] / 6))[0, 1] > 0.9
    assert sb.predict_slope(fitted, "heat", NEW).mean().std() > 0
    summary = fitted.summary()
    for name in ("sd[vessel]", "sd[crew]", "sd[curve of depth]", "sd[slope of heat]"):
        assert 0 < summary[name].lower < summary[name].mean < summary[name].upper
    assert 2 < summary["edf[depth]"].mean < 10
    assert all(
        isinstance(e.variance, float) for e in fitted.effects_.effects if type(e) is not Factor
    )

    strangers = NEW[:6].assign(vessel=["a", "a", "b", "b", "v1", "v2"])
    known, unknown = (
        fitted.predict_distribution(rows, "mean")
        for rows in (NEW[:6].assign(vessel="v1"), strangers)
    )
    assert hasattr(model, "warp") or (unknown.scale[0, :4] > known.scale[0, :4]).all()
    draws = fitted.sample_posterior(strangers, 1500, ("mean",), random_state=0).mean
    oracle.assert_within_error(
        unknown.cdf(np.quantile(draws, 0.8, axis=0)), 0.8, 0.4 / 1500**0.5, 0.02
    )


@zoo.each(zoo.untuned(zoo.ALL))
def test_text_in_any_container_and_order_gives_the_same_model(model):
    frame = TRAIN[SOIL][:150]
    expected = zoo.answer(zoo.fit(model, frame, y[:150]), frame)
    backwards = pd.Categorical(frame["soil"], ["unused", "sand", "loam", "clay"], ordered=True)
    arrow = pa.Table.from_pandas(frame)
    for container in [
        frame.assign(soil=backwards),
        pl.from_arrow(arrow).with_columns(pl.col("soil").cast(pl.Categorical)),
        arrow.set_column(2, "soil", arrow["soil"].dictionary_encode()),
        frame.to_numpy().tolist(),
    ]:
        assert_allclose(
            zoo.answer(zoo.fit(model, container, y[:150]), container), expected, atol=1e-9
        )


@zoo.each(zoo.ALL)
def test_a_new_level_gets_the_spread_between_levels_and_names_a_near_match(model):
    rng, frame = np.random.default_rng(0), TRAIN[SOIL]
    target = 0.5 * y[:330] + 2.0 * (frame["soil"] == "clay") + rng.normal(0, 0.2, 330)
    fitted, rows = zoo.fit(model, frame, target.to_numpy()), NEW[SOIL][:20]
    each = [
        fitted.predict_distribution(rows.assign(soil=s), "mean") for s in ("clay", "loam", "sand")
    ]
    with pytest.warns(UserWarning, match="'soil' has levels.*'Clay' meant to be 'clay'"):
        new = fitted.predict_distribution(rows.assign(soil="Clay"), "mean")
    if not hasattr(model, "warp"):
        levels = np.array([one.loc[0] for one in each])
        assert_allclose(new.loc[0], levels.mean(axis=0), atol=1e-8)
        assert (new.scale[0] > levels.std(axis=0, ddof=1)).all()


@pytest.mark.parametrize(
    "model", [NNGP(), sb.SpatialBoostingRegressor(NNGP())], ids=["nngp", "boosting"]
)
def test_intervals_hold_new_groups(model):
    rng = np.random.default_rng(0)
    sites, vessel = rng.random((2000, 2)), np.arange(2000) % 200
    target = np.sin(5 * sites[:, 0]) + rng.normal(0, 2, 200)[vessel] + rng.normal(0, 0.2, 2000)
    frame, seen = (
        pd.DataFrame(sites, columns=["x", "y"]).assign(vessel=[f"v{k}" for k in vessel]),
        vessel < 100,
    )
    lower, upper = model.fit(frame[seen], target[seen]).predict_interval(frame[~seen], 0.8).T
    held = np.mean((lower < target[~seen]) & (target[~seen] < upper))
    oracle.assert_within_error(held, 0.8, 0.05)  # 100 new levels, under a variance from 100 others


def test_fitted_effects_repeat_the_fit():
    model = NNGP(effects=data.EVERY_KIND).fit(TRAIN, y[:330])
    effects = eval(repr(model.effects_), vars(sb.effects) | vars(sb.covariance))
    again = NNGP(effects=effects, covariance=model.covariance_, delta2=model.delta2_).fit(
        TRAIN, y[:330]
    )
    assert_allclose(again.predict(NEW, True), model.predict(NEW, True), atol=1e-9)
    counts = sb.GeneralizedNNGPRegressor(effects=data.EVERY_KIND).fit(
        TRAIN, np.floor(np.exp(y[:330] / 3))
    )
    fixed = {"effects": counts.effects_, "covariance": counts.covariance_, "sigma2": counts.sigma2_}
    again = clone(counts).set_params(**fixed).fit(TRAIN, np.floor(np.exp(y[:330] / 3)))
    assert_allclose(again.predict(NEW), counts.predict(NEW), rtol=0.01)


def test_shifted_and_rescaled_covariates_give_the_same_predictions():
    effects = data.EVERY_KIND + Group("crew", slope="heat")
    moved = X.assign(depth=1e3 * X["depth"] + 1e5, heat=273 - X["heat"] / 100)
    first, second = (
        NNGP(effects=effects).fit(f[:330], y[:330]).predict(f[330:], True) for f in (X, moved)
    )
    assert_allclose(first, second, atol=1e-4)


def test_beyond_the_data_a_curve_is_level_and_its_band_widens():
    model = NNGP(effects=Smooth("depth")).fit(
        TRAIN[["x", "y", "depth"]], y[:330] + TRAIN["depth"] / 5
    )
    found = sb.predict_effect(model, "depth", NEW[["x", "y"]][:4].assign(depth=[50, 55, 70, 200]))
    assert_allclose(found.mean(), found.mean()[0])
    assert (np.diff(found.std()) > 0).all()
    assert 0.5 < found.std()[2] / (20 / 5) < 2  # where the line would have gone
    assert found.std()[3] < 2.2 * TRAIN["depth"].std() / 5


def test_cycles_and_curves_by_level():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"hour": rng.uniform(0, 72, 900), "kind": rng.choice(["a", "b"], 900)})
    truth = np.where(frame["kind"] == "a", 1, -1) * np.cos(np.pi * frame["hour"] / 12)
    model = sb.ConjugateLinearRegressor(effects=Smooth("hour", by="kind", period=24))
    model.fit(frame, truth + rng.normal(0, 0.2, 900))
    assert np.abs(model.predict(frame) - truth).max() < 0.15
    assert_allclose(
        model.predict(frame.assign(hour=frame["hour"] + 240), True), model.predict(frame, True)
    )
    slope = sb.predict_slope(model, "hour", pd.DataFrame({"hour": [6, 6], "kind": ["a", "b"]}))
    oracle.assert_within_error(slope.mean(), [-np.pi / 12, np.pi / 12], slope.std())


def test_the_time_and_dates_may_have_effects():
    frame = TRAIN[["x", "y"]].assign(year=2000 + TRAIN["crew"] % 3)
    model = NNGP(time="year", effects=Factor("year", reference=2001)).fit(
        frame, y[:330] + 5 * (frame["year"] == 2002)
    )
    assert model.coef_names_ == ["year[2000]", "year[2002]"]
    assert model.coef_[1] == pytest.approx(5, abs=1)
    dated = frame.assign(year=pd.to_datetime(TRAIN["depth"] * 20, unit="D"))
    model = NNGP(effects=Smooth("year", period=365.25)).fit(dated, y[:330])
    assert EffectDisplay.from_estimator(model, "year").values.dtype.kind == "M"
    plt.close("all")


def test_effects_can_be_searched_over_and_reached_through_searches():
    model = make_pipeline(NNGP(effects=Smooth("depth") + Linear("heat")))
    grid = {"conjugatenngpregressor__effects__depth__variance": [1e-9, 1.0]}
    search = GridSearchCV(model, grid, cv=2).fit(
        TRAIN[["x", "y", "depth", "heat"]], y[:330] + np.sin(TRAIN["depth"] / 6)
    )
    assert [*search.best_params_.values()] == [1.0]
    assert len(sb.predict_effect(search, "depth", NEW[["x", "y", "depth", "heat"]])) == len(NEW)
    assert model[0].effects == Smooth("depth") + Linear("heat")


def test_dask_sees_every_level_and_equals_one_machine(tmp_path, monkeypatch):
    dd = pytest.importorskip("dask.dataframe")
    monkeypatch.setattr("skspatial_bayes.distributed._tiles._SURVEY_ROWS", 40)
    frame, effects = TRAIN.drop(columns=["depth", "heat"]), Group("crew")
    lazy = dd.from_pandas(frame.assign(target=y[:330]), npartitions=3)
    model = DistributedNNGPRegressor(effects=effects).fit(lazy[list(frame)], lazy["target"])
    model.save(tmp_path)
    model, new = DistributedNNGPRegressor.load(tmp_path), NEW[list(frame)].assign(crew=99)
    expected = NNGP(effects=effects).fit(frame, y[:330]).predict(new, True)
    found = model.predict(dd.from_pandas(new, npartitions=2), True)
    assert_allclose([one.compute() for one in found], expected, atol=0.01)


def test_batches_add_up_and_a_new_level_is_refused():
    frame, effects = TRAIN[["soil", "crew", "heat"]], Group("crew", variance=0.3)
    whole = sb.ConjugateLinearRegressor(effects=effects).fit(frame, y[:330])
    model = sb.ConjugateLinearRegressor(effects=effects).fit(frame[:200], y[:200])
    with pytest.raises(ValueError, match=r"'soil' has the level 'peat'.*use fit"):
        model.partial_fit(frame[200:].assign(soil="peat"), y[200:330])
    assert_allclose(
        model.partial_fit(frame[200:], y[200:330]).predict(frame, True), whole.predict(frame, True)
    )


def test_displays_and_maps_show_what_the_functions_give():
    model = NNGP(effects=data.EVERY_KIND).fit(TRAIN, y[:330])
    curve = EffectDisplay.from_estimator(model, "depth", level=0.8)
    expected = sb.predict_effect(model, "depth", TRAIN[:200].assign(depth=curve.values))
    assert_allclose(curve.lines_[0].get_ydata(), expected.mean())
    assert_allclose(curve.estimates[None][1:].T, expected.interval(0.8))
    for column in ("soil", "vessel"):
        levels = EffectDisplay.from_estimator(model, column)
        rows = TRAIN[: len(levels.values)].assign(**{column: levels.values})
        assert_allclose(levels.estimates[None][0], sb.predict_effect(model, column, rows).mean())
    surface = EffectDisplay.from_estimator(model, "heat").surface
    row = TRAIN[:1].assign(x=surface.xx0[40, 50], y=surface.xx1[40, 50])
    assert surface.values[40, 50] == pytest.approx(sb.predict_slope(model, "heat", row).mean()[0])
    cell = maps.predict_grid(model, spacing=0.1, slope="heat").isel(x=3, y=4)
    slope = sb.predict_slope(model, "heat", row.assign(x=float(cell.x), y=float(cell.y)))
    assert_allclose([cell["mean"], cell["std"]], [slope.mean()[0], slope.std()[0]], rtol=1e-6)
    plt.close("all")


@pytest.mark.parametrize(
    ("effects", "message"),
    [
        (Smooth("dpeth"), "Did you mean 'depth'"),
        (Smooth("soil"), r"holds text.*Use Factor\('soil'\)"),
        (Smooth("few"), r"needs 4 distinct values.*Use Factor\('few'\)"),
        (Smooth("depth") + Linear("depth"), "both describe the column 'depth'.*Keep one"),
        (Factor("soil") + Group("soil"), "both describe"),
        (Varying("heat") + Varying("heat"), "both describe"),
        (Factor("depth"), "looks like an identifier"),
        (Factor("soil", reference="Clay"), "Did you mean 'clay'"),
        (Group("crew", variance=-1), "variance of Group.* must be a number > 0"),
        (Smooth("depth", n_knots=2), "n_knots"),
        (Smooth("depth", by="vessel", n_knots=100), r"7,\d+ coefficients, and the limit is 6,000"),
        (Varying("heat", covariance="cubic"), "covariance of Varying"),
        (Linear("heat", by="heat"), "twice"),
        (["depth"], "effects must be None, 'auto', or"),
    ],
    ids=str,
)
@pytest.mark.parametrize("model", [NNGP(), sb.NNGPClassifier()], ids=["nngp", "classifier"])
def test_bad_effects_name_the_cure(model, effects, message):
    with pytest.raises(ValueError, match=message):
        zoo.fit(model, TRAIN.assign(few=TRAIN["crew"] % 3), y[:330], effects=effects)


def test_questions_that_have_no_answer_are_refused():
    model = NNGP().fit(TRAIN, y[:330])
    with pytest.raises(ValueError, match="holds levels, which have no slope"):
        sb.predict_slope(model, "soil", NEW)
    with pytest.raises(ValueError, match="'x' has no effect of its own"):
        sb.predict_effect(model, "x", NEW)
    with pytest.raises(ValueError, match="'heat' of X holds text"):
        model.predict(NEW.assign(heat="hot"))
    with pytest.raises(ValueError, match="needs a map"):
        sb.ConjugateLinearRegressor(effects=Varying("heat")).fit(TRAIN, y[:330])
    with pytest.raises(ValueError, match="cannot vary effects"):
        sb.PredictiveStackingRegressor(param_grid={"effects": ["auto"]}).fit(TRAIN, y[:330])


def test_the_coefficients_of_meuse_are_spmodels(load_data):
    parts = load_data("meuse_zinc")
    frame, target = pd.concat(parts[::2]).drop(columns="fold"), np.concatenate(parts[1::2])
    model = NNGP(anisotropy=None).fit(frame, target)
    assert model.coef_names_ == ["dist", "soil[s2]", "soil[s3]", "ffreq[f2]", "ffreq[f3]"]
    theirs, sds = (
        [6.832, -2.272, -0.191, -0.080, -0.559, -0.573],
        [0.141, 0.37, 0.111, 0.169, 0.067, 0.101],
    )
    assert np.abs((np.append(model.intercept_, model.coef_) - theirs) / sds).max() < 0.25


@pytest.mark.slow
def test_bands_hold_the_true_effects():
    # The share held in one simulation has an sd of at most 0.1.
    held = effects_coverage.bands("Gaussian", 20)
    oracle.assert_within_error([*held.values()], 0.95, 0.1 / 20**0.5 / 2.5)

"""On a real cluster of two worker processes."""

import pickle
from copy import deepcopy

import dask
import dask.dataframe as dd
import joblib
import numpy as np
import pytest
from dask.distributed import Client, futures_of, get_task_stream
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV

from skspatial_bayes import (
    ConjugateNNGPRegressor,
    PredictiveStackingRegressor,
    SMBGLMMClassifier,
    SMBGLMMPoisson,
    SpatialMetaKriging,
    datasets,
)
from skspatial_bayes.distributed import DistributedNNGPRegressor

FIXED = {"phi": 6.0, "delta2": 0.1, "anisotropy": None}


def rmse(errors):
    return np.sqrt(np.mean(errors**2))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["modis_temperature", "canopy"])
def test_real_data_in_tiles_as_on_one_machine(client, load_data, tmp_path, name):
    X, y, X_new, y_new = load_data(name)
    if name == "canopy":
        X_new, y_new = X_new[::3], y_new[::3]
    columns = list(X)
    for folder, frame in {"train": X.assign(target=y), "test": X_new}.items():
        (tmp_path / folder).mkdir()
        for k, rows in enumerate(np.array_split(np.arange(len(frame)), 4)):
            frame.iloc[rows].to_parquet(tmp_path / folder / f"{k}.parquet", index=False)
    train, test = (dd.read_parquet(tmp_path / folder) for folder in ("train", "test"))
    tiled = DistributedNNGPRegressor(tile_size=len(y) // 8 + 1).fit(train[columns], train["target"])
    single = ConjugateNNGPRegressor().fit(X, y)
    intercepts = single.sample_posterior(n_samples=1000, random_state=0).intercept
    assert abs(tiled.intercept_ - single.intercept_) < 3 * intercepts.std()
    # Under so long a range the intercept is vague, and moves with the order of the sites. That
    # shifts the map in wide gaps, so the maps are compared at the same coefficients.
    beta = np.r_[tiled.intercept_, tiled.coef_]
    known = {"covariance": single.covariance_, "delta2": single.delta2_}
    pinned = ConjugateNNGPRegressor(beta_prior=(beta, 1e-9 * np.eye(len(beta))), **known).fit(X, y)
    errors, reference = tiled.predict(test).compute() - y_new, pinned.predict(X_new) - y_new

    # The twentieth of the rows that lie nearest to the sites of another tile.
    tiles, points = tiled._tiles, X_new.to_numpy()[:, tiled.coord_indices_]
    gaps = np.array([np.linalg.norm(points - points.clip(*box), axis=1) for box in tiles.boxes])
    gaps[tiles.tiling.assign(points), np.arange(len(points))] = np.inf
    border = gaps.min(axis=0) <= np.quantile(gaps.min(axis=0), 0.05)

    assert tiled.n_tiles_ == 8
    assert rmse(errors) == pytest.approx(rmse(reference), rel=0.01)
    # The satellite data have no nugget. There tau2_ is the search's floor times sigma2_, and such
    # data pin down only the product of sigma2_ and phi_.
    assert tiled.tau2_ == pytest.approx(single.tau2_, rel=0.05, abs=1e-8 * y.var())
    assert tiled.sigma2_ * tiled.phi_ == pytest.approx(single.sigma2_ * single.phi_, rel=0.05)
    assert rmse(errors[border]) <= 1.01 * rmse(reference[border])


def test_the_model_outlives_its_cluster_as_files_or_a_pickle(client, survey, partitioned, tmp_path):
    X, y, X_new, _ = survey
    model = DistributedNNGPRegressor(tile_size=400, **FIXED).fit(*partitioned(X, y))
    held = [key for keys in client.has_what().values() for key in keys]
    assert {part.key for part in model._tiles.parts} <= set(held)
    model.save(tmp_path)
    expected, pickled = model.predict(X_new), pickle.dumps(model)
    assert_array_equal(DistributedNNGPRegressor.load(tmp_path).predict(X_new), expected)
    with dask.config.set(scheduler="synchronous"):
        assert_array_equal(DistributedNNGPRegressor.load(tmp_path).predict(X_new), expected)
        assert_array_equal(pickle.loads(pickled).predict(X_new), expected)


@pytest.mark.slow
def test_a_model_saved_where_it_was_loaded_outlives_its_workers(client, survey, tmp_path):
    X, y, X_new, _ = survey
    DistributedNNGPRegressor(tile_size=400, **FIXED).fit(X, y).save(tmp_path)
    model = DistributedNNGPRegressor.load(tmp_path)
    expected = model.predict(X_new)
    model.save(tmp_path)
    holder = client.who_has(futures_of(model._tiles.parts[0])).popitem()[1]
    client.restart_workers(holder)
    assert_array_equal(model.predict(X_new), expected)


def test_a_closed_client_is_named(client, survey, partitioned, tmp_path):
    with Client(client.scheduler.address):
        model = DistributedNNGPRegressor(tile_size=800, **FIXED).fit(*survey[:2])
    lazy = partitioned(*survey[2:])[0]
    for method, argument in [("predict", survey[2]), ("predict", lazy), ("save", tmp_path)]:
        with pytest.raises(RuntimeError, match=r"client .* is closed.*save it"):
            getattr(model, method)(argument)


def test_a_bad_row_on_a_worker_names_its_column(client, survey, partitioned):
    X = survey[0].assign(height=survey[0]["height"].mask(np.arange(1500) == 800))
    frame, series = partitioned(X, survey[1])
    model = DistributedNNGPRegressor(tile_size=800, **FIXED).fit(*survey[:2])
    for call in (lambda: model.fit(frame, series), model.predict(frame).compute):
        with pytest.raises(ValueError, match="Partition 2: Column 'height' of X contains NaN"):
            call()


REGRESSION = datasets.make_spatial_regression
GRID = {"phi": [3.0, 9.0], "delta2": [0.1, 1.0]}
MOSAIC = {"n_partitions": 3, "n_knots": 20, "random_state": 0}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("estimator", "make_data"),
    [
        (PredictiveStackingRegressor(param_grid=GRID, n_subsets=2, random_state=0), REGRESSION),
        (SpatialMetaKriging(n_subsets=3, random_state=0), REGRESSION),
        (SMBGLMMClassifier(**MOSAIC), datasets.make_spatial_classification),
        (SMBGLMMPoisson(**MOSAIC), datasets.make_spatial_counts),
        (GridSearchCV(ConjugateNNGPRegressor(anisotropy=None), GRID, cv=2), REGRESSION),
        (
            GridSearchCV(DistributedNNGPRegressor(tile_size=150, **FIXED), {"phi": [3, 9]}, cv=2),
            REGRESSION,
        ),
    ],
    ids=["stacking", "meta-kriging", "classifier", "poisson", "search", "search of tiles"],
)
def test_joblib_runs_on_the_cluster_with_unchanged_results(client, estimator, make_data):
    X, y = make_data(600, random_state=0)
    with dask.config.set(scheduler="synchronous"):
        serial = clone(estimator).fit(X, y)
    with joblib.parallel_config(backend="dask"), get_task_stream(client) as stream:
        parallel = clone(estimator).set_params(n_jobs=-1).fit(X, y)
    assert len(stream.data) >= 2
    predict = "predict_proba" if hasattr(serial, "predict_proba") else "predict"
    assert_allclose(getattr(parallel, predict)(X), getattr(serial, predict)(X), rtol=1e-10)
    if isinstance(estimator, GridSearchCV):
        scores = (search.cv_results_["mean_test_score"] for search in (parallel, serial))
        assert_allclose(*scores, rtol=1e-10)


def test_a_model_fitted_in_a_task_comes_back_after_joblib(client):
    X, y = REGRESSION(600, random_state=0)
    model = DistributedNNGPRegressor(tile_size=150, **FIXED)
    fitted = client.submit(model.fit, X, y)
    with joblib.parallel_config(backend="dask"):  # gives each worker a client of its own
        SpatialMetaKriging(n_subsets=3, n_jobs=-1).fit(X, y)
    expected = fitted.result().predict(X)
    assert_allclose(model.fit(X, y).predict(X), expected)


def test_a_fitted_model_is_sent_to_workers(client, survey):
    X, y, X_new, _ = survey
    model = DistributedNNGPRegressor(tile_size=800, **FIXED).fit(X, y)
    predict = DistributedNNGPRegressor.predict
    bare, whole = (client.scatter(m, hash=False) for m in (model, deepcopy(model)))
    assert_allclose(client.submit(predict, whole, X_new).result(), model.predict(X_new))
    for use in (client.submit(predict, bare, X_new).result, lambda: bare.result().predict(X_new)):
        with pytest.raises(RuntimeError, match=r"without its tiles.*deepcopy"):
            use()
    with joblib.parallel_config(backend="dask"):  # the search sends the model that it was given
        search = GridSearchCV(model, {"delta2": [0.1, 1e4]}, cv=2, n_jobs=-1).fit(X, y)
    assert search.best_params_ == {"delta2": 0.1}

"""Tiles against one machine, and against dense algebra."""

from graphlib import TopologicalSorter

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.spatial.distance import cdist

from skspatial_bayes import ConjugateGPRegressor, ConjugateNNGPRegressor
from skspatial_bayes.datasets import make_spatial_regression
from skspatial_bayes.distributed import DistributedNNGPRegressor
from skspatial_bayes.distributed._conditioning import link_tiles
from skspatial_bayes.distributed._tasks import compute
from skspatial_bayes.distributed._tiling import Tiling
from tests import oracle

pytestmark = pytest.mark.usefixtures("in_one_thread")

FIXED = {"phi": 6.0, "delta2": 0.1, "anisotropy": None}
SHEAR = np.array([[2.0, 1.5], [0.0, 0.5]])
ATTRIBUTES = ["coef_", "intercept_", "trend_coef_", "sigma2_", "tau2_", "phi_", "log_evidence_"]


def assert_same_model(tiled, reference, X_new):
    for name in ATTRIBUTES:
        assert_allclose(getattr(tiled, name), getattr(reference, name), rtol=1e-8, err_msg=name)
    expected = reference.predict(X_new, return_std=True)
    assert_allclose(tiled.predict(X_new, return_std=True), expected, rtol=1e-8, atol=1e-8)


@pytest.mark.parametrize(
    "parameters",
    [
        {},
        {"inference": "full"},
        {"covariance": "matern", "nu": "auto", "trend": "linear", "anisotropy": None},
        FIXED | {"ordering": "random", "random_state": 3, "n_neighbors": 5, "n_threads": 1},
        FIXED | {"ordering": "sum", "n_neighbors_predict": 7, "trend": None},
        FIXED | {"beta_prior": (1.0, 0.01), "sigma2_prior": (3.0, 2.0), "delta2": 0},
    ],
    ids=str,
)
def test_one_tile_is_the_single_machine_model(survey, partitioned, parameters):
    X, y, X_new, _ = survey
    tiled = DistributedNNGPRegressor(**parameters).fit(*partitioned(X, y))
    single = ConjugateNNGPRegressor(**parameters).fit(X, y)
    assert tiled.n_tiles_ == 1
    assert_same_model(tiled, single, X_new)
    lazy = tiled.predict_interval(
        da.from_array(X_new.to_numpy(), chunks=300).to_dask_dataframe(list(X))
    )
    assert_allclose(lazy.compute(), single.predict_interval(X_new), atol=1e-8)
    ours, theirs = (model.sample_posterior(X_new, 4, random_state=0) for model in (tiled, single))
    assert_allclose(ours.y, theirs.y, atol=1e-6)
    assert str(tiled.summary()).splitlines()[1:] == str(single.summary()).splitlines()[1:]


def test_one_tile_agrees_on_real_gridded_data_beyond_the_subsample(load_data, partitioned):
    X, y, X_new, _ = load_data("modis_temperature")
    tiled = DistributedNNGPRegressor().fit(*partitioned(X, y))
    assert tiled.n_tiles_ == 1
    assert_same_model(tiled, ConjugateNNGPRegressor().fit(X, y), X_new[::10])


def scattered(n_rows, seed):
    rng = np.random.default_rng(seed)
    columns = {"lon": rng.uniform(-180, 180, n_rows), "lat": rng.uniform(-80, 80, n_rows)}
    X = pd.DataFrame(columns | {"day": rng.uniform(0, 9, n_rows), "z": rng.normal(size=n_rows)})
    return X, np.sin(X["lat"] / 20) + X["z"] + rng.normal(0, 0.3, n_rows)


@pytest.mark.parametrize(
    "parameters",
    [
        {"coords": ["lat", "day"], "anisotropy": SHEAR, "phi": 0.05},
        {"coords": ["lat"], "ordering": "coordinate", "phi": 0.05},
        {"coords": ["lat", "day"], "ordering": "sum", "phi": 0.05, "trend": "linear"},
        {"metric": "sphere", "time": "day", "time_scale": 300, "phi": 3e-4, "ordering": "random"},
    ],
    ids=["sheared", "line", "trend", "sphere and time"],
)
def test_tiles_with_every_site_a_neighbour_are_the_exact_gp(parameters):
    (X, y), X_new = scattered(70, 0), scattered(25, 1)[0]
    X, y = pd.concat([X, X[:20].assign(z=0.5)]), np.append(y, y[:20] + 0.2)  # repeated sites
    weights = np.random.default_rng(2).uniform(0.5, 2, len(y))
    shared = {"delta2": 0.2, "anisotropy": None} | parameters
    tiled = DistributedNNGPRegressor(tile_size=15, n_neighbors=69, **shared)
    shared.pop("ordering", None)
    tiled.fit(X, y, noise_weight=weights)
    assert tiled.n_tiles_ == 6
    assert_same_model(tiled, ConjugateGPRegressor(**shared).fit(X, y, noise_weight=weights), X_new)


@pytest.mark.parametrize("ordering", ["coordinate", "sum"])
def test_tiles_change_nothing_under_an_order_that_ignores_them(survey, ordering):
    X, y, X_new, _ = survey
    shared = FIXED | {"ordering": ordering, "anisotropy": SHEAR}
    tiled = DistributedNNGPRegressor(tile_size=150, **shared).fit(X, y)
    assert tiled.n_tiles_ == 10
    assert_same_model(tiled, ConjugateNNGPRegressor(**shared).fit(X, y), X_new)


@pytest.mark.parametrize(
    ("ordering", "tile_size"), [("maxmin", 100), ("random", 100), ("maxmin", 12)]
)
def test_no_two_sites_condition_on_each_other(ordering, tile_size):
    X, y = make_spatial_regression(400, n_clusters=5, random_state=1)
    tiles = DistributedNNGPRegressor(tile_size=tile_size, **FIXED).fit(X, y)._tiles
    graphs = compute(link_tiles(tiles, np.eye(2), 8, ordering, seed=0))
    parents = {}
    for sites, graph in zip(compute(tiles.parts), graphs):
        points = np.concatenate([sites.points, graph.halo[:, :2]])
        rows = cdist(points, X[:, :2]).argmin(axis=1)
        parents |= {row: set(rows[near[near >= 0]]) for row, near in zip(rows, graph.neighbors)}
    assert len(parents) == 400
    assert len(list(TopologicalSorter(parents).static_order())) == 400  # raises on a cycle
    if len(tiles) <= 32:  # beyond that, the very first sites do not ask all tiles
        assert sorted(map(len, parents.values())) == [*range(8), *[8] * 392]


def test_full_inference_and_tuning_run_over_the_tiles(small_subsample):
    X, y = make_spatial_regression(6000, random_state=0)
    shared = {"inference": "full", "anisotropy": None, "ordering": "coordinate", "n_neighbors": 6}
    tiled = DistributedNNGPRegressor(tile_size=2000, **shared).fit(X, y)
    single = ConjugateNNGPRegressor(**shared).fit(X, y)
    assert tiled.log_evidence_ == pytest.approx(single.log_evidence_, abs=0.02)
    assert tiled.tau2_ == pytest.approx(single.tau2_, rel=1e-3)
    draws = [model.sample_posterior(n_samples=4000, random_state=0) for model in (tiled, single)]
    ours, theirs = ((each.phi - each.phi.mean()) ** 2 for each in draws)
    oracle.assert_within_error(ours.mean(), theirs.mean(), np.hypot(*stats.sem([ours, theirs], 1)))
    lazy = dask.compute(*tiled.predict(da.from_array(X[:200], chunks=100), return_std=True))
    assert_allclose(lazy, single.predict(X[:200], return_std=True), atol=1e-3)


def test_predictions_in_a_gap_and_far_outside_use_the_truly_nearest_sites():
    X, y = make_spatial_regression(3000, random_state=2)
    in_gap = np.hypot(X[:, 0] - 0.45, X[:, 1] - 0.55) < 0.35
    X_new = np.concatenate([X[in_gap], X[:50] * [5, -3, 1]])
    shared = FIXED | {"phi": 1.0, "ordering": "coordinate"}
    tiled = DistributedNNGPRegressor(tile_size=100, **shared).fit(X[~in_gap], y[~in_gap])
    expected = ConjugateNNGPRegressor(**shared).fit(X[~in_gap], y[~in_gap]).predict(X_new)
    assert_allclose(tiled.predict(X_new), expected, atol=1e-8)
    assert_allclose(tiled.predict(da.from_array(X_new, chunks=400)).compute(), expected, atol=1e-8)


def test_on_a_grid_a_prediction_does_not_depend_on_the_other_rows():
    grid = np.indices((24, 24)).reshape(2, -1).T.astype(float)
    y = np.random.default_rng(0).normal(size=len(grid))
    model = DistributedNNGPRegressor(tile_size=144, **FIXED | {"phi": 0.1}).fit(grid, y)
    X_new = grid[np.abs(grid - 11.5).max(axis=1) < 3] + [0.5, 0]  # ties, where four tiles meet
    alone = [model.predict(row[np.newaxis])[0] for row in X_new]
    assert_allclose(model.predict(X_new), alone, atol=1e-12)


def test_draws_are_joint_across_a_border(survey):
    X, y, *_ = survey
    model = DistributedNNGPRegressor(tile_size=750, **FIXED).fit(X, y)
    tiling = model._tiles.tiling
    pair = np.full((2, 3), 0.5)
    pair[:, tiling.axes[0]] = tiling.thresholds[0] + np.array([-1e-6, 1e-6])
    pair = pd.DataFrame(pair, columns=X.columns)
    draws = model.sample_posterior(pair, 3000, random_state=0)
    assert np.corrcoef(draws.w.T)[0, 1] > 0.99
    oracle.assert_draws_have_sd(draws.y, model.predict(pair, return_std=True)[1])


def test_tiles_are_balanced_on_clustered_rows_that_outnumber_the_sample():
    rng = np.random.default_rng(0)
    X = np.sort(rng.lognormal(size=(100_000, 2)), axis=0) + rng.normal(size=(100_000, 2))
    uneven = da.from_array(X, chunks=((90_000, 9000, 1000), 2))
    model = DistributedNNGPRegressor(tile_size=9000, n_neighbors=2, **FIXED)
    n_sites = model.fit(uneven, rng.normal(size=100_000))._tiles.n_sites
    assert len(n_sites) == 12
    assert_allclose(n_sites, 100_000 / 12, rtol=0.05)


def test_few_sites_give_few_tiles_and_none_is_empty():
    points = np.repeat([[0.0, 0], [0, 1], [5, 0]], [500, 2, 30], axis=0)
    tiling = Tiling.balanced(points, n_space=2, n_tiles=50)
    assert_array_equal(np.sort(np.bincount(tiling.assign(points))), [2, 30, 500])

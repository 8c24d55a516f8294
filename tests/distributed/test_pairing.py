"""Rows stay with their responses, weights and predictions, whatever order Dask puts them in."""

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skspatial_bayes import ConjugateNNGPRegressor
from skspatial_bayes.distributed import DistributedNNGPRegressor

FIXED = {"phi": 6.0, "delta2": 0.1, "anisotropy": None}
COLUMNS = ["easting", "northing", "height"]


def in_parts(frame):
    return dd.from_pandas(frame, npartitions=6)


def merged(frame, **options):
    left, right = frame[["id", "zone", *COLUMNS]], frame[["id", "target", "weight"]]
    return in_parts(left).merge(in_parts(right), on="id", **options)


def filtered_after_a_merge(frame):
    both = merged(frame, how="left")
    return both[both["zone"] >= 0]


REORDERINGS = {
    "merge": merged,
    "filter": filtered_after_a_merge,
    "shuffle": lambda frame: in_parts(frame).shuffle("id", ignore_index=True),
    "sort": lambda frame: in_parts(frame).sort_values("zone"),
    "set_index": lambda frame: in_parts(frame).set_index("zone"),
}


@pytest.fixture(scope="module")
def frame(survey):
    ids = np.arange(600)
    return survey[0][:600].assign(target=survey[1][:600], id=ids, zone=ids % 12, weight=1 + ids % 5)


@pytest.fixture(scope="module")
def reference(frame):
    return ConjugateNNGPRegressor(**FIXED).fit(frame[COLUMNS], frame["target"], frame["weight"])


@pytest.fixture(autouse=True)
def racing_threads():
    with dask.config.set(num_workers=4):
        yield


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("how", REORDERINGS)
def test_fit_score_and_assign_after_a_reordering(frame, reference, how):
    rows = REORDERINGS[how](frame)
    X, y, weight = rows[COLUMNS], rows["target"] * 1, rows["weight"]
    model = DistributedNNGPRegressor(**FIXED).fit(X, y, weight)
    assert_allclose(model.coef_, reference.coef_, rtol=1e-3)
    expected = model.score(frame[COLUMNS], frame["target"], frame["weight"])
    assert_allclose(model.score(X, y, weight), expected)

    mean, sd = model.predict(X, return_std=True)
    result = rows.assign(mean=mean, sd=sd)[["id", "mean", "sd"]].compute().sort_values("id")
    assert_allclose(result[["mean", "sd"]].T, model.predict(frame[COLUMNS], return_std=True))


def test_assign_where_files_repeat_an_index(frame, tmp_path):
    for k in range(4):
        frame[k::4].reset_index(drop=True).to_parquet(tmp_path / f"{k}.parquet")
    model = DistributedNNGPRegressor(tile_size=300, **FIXED).fit(frame[COLUMNS], frame["target"])
    rows = dd.read_parquet(tmp_path)
    rows["mean"] = model.predict(rows[COLUMNS])
    result = rows.compute()
    assert len(result) == len(frame)
    assert_allclose(result["mean"], model.predict(result[COLUMNS]))
    assert_allclose(rows["mean"].compute(), result["mean"])
    with pytest.raises(ValueError, match="frame that X was taken from"):
        in_parts(frame).assign(mean=model.predict(rows[COLUMNS]))


@pytest.mark.parametrize("take", [dd.Series.to_dask_array, dd.Series.compute])
def test_a_response_that_went_through_its_own_shuffle_gets_a_warning(frame, take):
    rows = merged(frame)
    with pytest.warns(UserWarning, match="may be paired wrongly"):
        DistributedNNGPRegressor(**FIXED).fit(rows[COLUMNS].to_dask_array(), take(rows["target"]))


def test_score_refuses_other_rows(frame):
    model = DistributedNNGPRegressor(**FIXED).fit(frame[COLUMNS], frame["target"])
    other = pd.Series(frame["target"].to_numpy(), frame.index + 1000)
    with pytest.raises(ValueError, match="X and y do not hold the same rows"):
        model.score(in_parts(frame[COLUMNS]), in_parts(other))

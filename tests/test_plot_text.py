"""Displays take any name, container and style."""

import io

import matplotlib.pyplot as plt
import numpy as np
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal
from sklearn.base import clone

from skspatial_bayes.plot import PartitionDisplay, SurfaceDisplay
from tests.estimators.zoo import FRAME, GLMMS, GPS, X, fit, y


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_dollars_stay_text():
    frame = FRAME.set_axis(["$$", "$50k-$100k", "height"], axis=1)
    model = clone(GLMMS["classifier"]).set_params(coords=[0, 1])
    model.fit(frame, np.where(y > 1, "$$", "$"))
    surface = SurfaceDisplay.from_estimator(model, frame, grid_resolution=5)
    for display in (surface, PartitionDisplay.from_estimator(model, frame)):
        with plt.rc_context({"svg.fonttype": "none"}):
            display.figure_.savefig(picture := io.StringIO(), format="svg")
        assert ">$50k-$100k<" in picture.getvalue()


@pytest.mark.parametrize("convert", [pa.Table.from_pandas, pl.from_pandas])
def test_a_surface_from_any_table(convert):
    model = fit(GPS["response"], FRAME)
    tables = FRAME, convert(FRAME)
    displays = (SurfaceDisplay.from_estimator(model, t, grid_resolution=5) for t in tables)
    assert_array_equal(*(display.values for display in displays))


@pytest.mark.parametrize("width", ["lw", "linewidth", "linewidths"])
@pytest.mark.parametrize("colour", ["c", "color", "fc", "facecolors"])
def test_partitions_in_the_users_style(width, colour):
    sites = PartitionDisplay(X[:, :2], y > 1).plot(**{width: 2, colour: "red"}).scatter_
    assert_array_equal(sites.get_linewidths(), [2])
    assert_array_equal(sites.get_facecolors(), [[1, 0, 0, 1]])

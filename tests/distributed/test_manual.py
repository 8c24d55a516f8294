"""Run the Dask manual's code, with local files and a local cluster in place of the reader's."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from dask.distributed import Client
from numpy.testing import assert_allclose, assert_array_equal

from skspatial_bayes.distributed import DistributedNNGPRegressor

PAGE = Path(__file__).parents[2] / "doc" / "distributed.md"


def write_in_parts(frame, folder):
    folder.mkdir()
    for k in range(3):
        frame[k::3].to_parquet(folder / f"{k}.parquet", index=False)


@pytest.mark.slow
def test_the_manual(client, survey, tmp_path):
    X, y, X_new, _ = survey
    X, X_new = (frame.rename(columns={"height": "slope"}) for frame in (X, X_new))
    grid = X_new.assign(cell=np.arange(len(X_new)))
    write_in_parts(X.assign(height=y), tmp_path / "survey")
    write_in_parts(grid.drop(columns="slope"), tmp_path / "grid")
    write_in_parts(grid[["cell", "slope"]][::-1], tmp_path / "slopes")

    code = "\n".join(re.findall(r"^```python\n(.*?)^```", PAGE.read_text(), re.DOTALL | re.M))
    code = re.sub(r'"(?:s3://bucket/)?([\w-]+)/"', lambda m: repr(str(tmp_path / m[1])), code)
    code = re.sub(r"\bClient\(.*?\)", "connect()", code)
    assert "://" not in code
    with Client(client.scheduler.address) as own:
        names = {"__name__": "__main__", "connect": lambda: own, "X": X, "y": y}
        exec(code, names)
        model = DistributedNNGPRegressor.load(tmp_path / "height-model")
        expected = model.predict(X_new, return_std=True)

    result = pd.read_parquet(tmp_path / "map").sort_values("cell")
    assert_array_equal(result["cell"], grid["cell"])
    assert_allclose(result[["mean", "sd"]].T, expected)
    assert len(names["model"].estimators_) == 64

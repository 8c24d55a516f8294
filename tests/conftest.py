import os
from pathlib import Path

import pandas as pd
import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "quick", derandomize=True, deadline=None, max_examples=15, suppress_health_check=[*HealthCheck]
)
settings.load_profile("quick")
os.environ.setdefault("MPLBACKEND", "Agg")


@pytest.fixture(scope="session")
def data_dir():
    """The folder of real data, which may not be shipped. CI must have it."""
    default = Path(__file__).resolve().parents[2] / "shared" / "data"
    folder = Path(os.environ.get("SKSPATIAL_BAYES_DATA", default))
    if not folder.is_dir():
        stop = pytest.fail if os.environ.get("CI") else pytest.skip
        stop("No real data: point SKSPATIAL_BAYES_DATA at the data folder.")
    return folder


@pytest.fixture(scope="session")
def load_data(data_dir):
    """``load_data("house")`` returns X_train, y_train, X_test, y_test."""

    def load(name):
        frame = pd.read_csv(data_dir / (name if name.endswith(".csv") else f"{name}.csv.gz"))
        held_out, y = frame.pop("test") == 1, frame.pop("target").to_numpy()
        return frame[~held_out], y[~held_out], frame[held_out], y[held_out]

    return load

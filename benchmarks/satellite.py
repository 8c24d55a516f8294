"""The MODIS land surface temperatures of the case study by Heaton et al. (2019)."""

import hashlib
import os
from pathlib import Path
from urllib.request import urlopen

import numpy as np

from benchmarks.harness import DATA

NAME = "AllSatelliteTemps.RData"
URL = f"https://raw.githubusercontent.com/finnlindgren/heatoncomparison/32a64d2/Data/{NAME}"
SHA256 = "876bb415454e39d164f7cedd066a73d9ee787267bf7f7b2a8caecf061f8f30c5"
CACHE = Path(os.environ.get("XDG_CACHE_HOME", Path.home() / ".cache")) / "skspatial-bayes"


def fetch() -> Path:
    """Return the file from the data folder or the cache, or else download it."""
    path = next((folder / NAME for folder in (DATA, CACHE) if (folder / NAME).exists()), None)
    with path.open("rb") if path else urlopen(URL, timeout=60) as source:
        content = source.read()
    if hashlib.sha256(content).hexdigest() != SHA256:
        raise ValueError(f"{path or URL} does not have the checksum {SHA256}.")
    if path is None:
        CACHE.mkdir(parents=True, exist_ok=True)
        (path := CACHE / NAME).write_bytes(content)
    return path


def load_modis(n_train: int | None = None) -> tuple[np.ndarray, ...]:
    """Return X_train, y_train, X_test and y_test, with all training rows or a random sample."""
    import rdata

    frame = rdata.read_rda(fetch())["all.sat.temps"].dropna(subset="TrueTemp")
    X, y = frame[["Lon", "Lat"]].to_numpy(float), frame["TrueTemp"].to_numpy(float)
    hidden = frame["MaskTemp"].isna().to_numpy()
    train = np.flatnonzero(~hidden)
    if n_train is not None:
        train = np.random.default_rng(0).choice(train, n_train, replace=False)
    return X[train], y[train], X[hidden], y[hidden]

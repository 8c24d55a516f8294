"""Fit 30 million rows from Parquet on a small Dask cluster, and estimate a billion from that."""

import logging
import os
import tempfile
from pathlib import Path

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
from dask.distributed import Client
from scipy import fft

from benchmarks.harness import measure, peak_gigabytes, table, timed
from skspatial_bayes.distributed import DistributedNNGPRegressor

N_ROWS = 30_000_000
SMALL_SHARE = 6  # the other runs have this many times fewer rows
WORKER_GB = 4
ROWS_PER_FILE = 500_000
PHI, SIGMA2, TAU2 = 0.02, 1.0, 0.1
GRID = 4096
CELLS_PER_ROW = 4
COLUMNS = ["easting", "northing", "covariate"]
LOCAL = {
    "host": "127.0.0.1",
    "dashboard_address": "127.0.0.1:0",
    "scheduler_kwargs": {"dashboard": False},
    "silence_logs": logging.ERROR,
}


def simulate_field() -> np.ndarray:
    """Return a periodic field of exponential covariance on a grid of unit cells."""
    lags = np.minimum(np.arange(GRID), GRID - np.arange(GRID))
    spectrum = fft.rfft2(SIGMA2 * np.exp(-PHI * np.hypot(*np.ix_(lags, lags)))).real
    white = fft.rfft2(np.random.default_rng(0).standard_normal((GRID, GRID)))
    return fft.irfft2(np.sqrt(spectrum.clip(0)) * white)


def write_rows(folder: Path, n_rows: int, field: np.ndarray) -> None:
    """Write a training and a test set. Every file covers the whole map, so every row must move."""
    rng, side = np.random.default_rng(1), np.sqrt(CELLS_PER_ROW * n_rows)
    for name, n_files in {"train": n_rows // ROWS_PER_FILE, "test": 2}.items():
        (folder / name).mkdir(parents=True)
        for number in range(n_files):
            sites = rng.uniform(0, side, (2, ROWS_PER_FILE))
            covariate, noise = rng.standard_normal((2, ROWS_PER_FILE))
            y = 2 * covariate + field[tuple(sites.astype(int) % GRID)] + np.sqrt(TAU2) * noise
            frame = pd.DataFrame(dict(zip([*COLUMNS, "target"], [*sites, covariate, y])))
            frame.to_parquet(folder / name / f"{number:04d}.parquet", use_dictionary=False)


def fit(folder: Path, n_workers: int, predict: bool) -> dict:
    # Dask's default makes the allocator hand back, and fault in again, every temporary array.
    dask.config.set({"distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None})
    os.environ["OMP_NUM_THREADS"] = "1"  # or the workers would inherit the harness's two threads
    workers = {"n_workers": n_workers, "threads_per_worker": 1, "memory_limit": f"{WORKER_GB}GB"}
    with Client(**LOCAL, **workers, local_directory=folder) as client:
        train, test = dd.read_parquet(folder / "train"), dd.read_parquet(folder / "test")
        # Imports and compiled code are loaded before the clock starts.
        few = test.head(2000)
        DistributedNNGPRegressor(tile_size=250).fit(few[COLUMNS], few["target"])

        model = DistributedNNGPRegressor()
        result = {"seconds": timed(lambda: model.fit(train[COLUMNS], train["target"]))[1]}
        if predict:
            scored = test.assign(predicted=model.predict(test[COLUMNS]))
            errors = scored["predicted"] - scored["target"]
            mse, seconds = timed((errors**2).mean().compute)
            result |= {"rmse": float(np.sqrt(mse)), "predict_seconds": seconds}
        worker_gb = max(client.run(peak_gigabytes).values())
    return result | {"tiles": model.n_tiles_, "worker_gb": worker_gb, "coef": model.coef_[0]}


def estimate_billion(n_rows: int, large: dict) -> str:
    scale = 1e9 / n_rows
    core_seconds = 2 * large["seconds"] * scale
    rows = [
        [
            n_workers,
            np.ceil(2 * large["worker_gb"] * scale / n_workers),
            core_seconds / n_workers / 60,
        ]
        for n_workers in (32, 64, 128)
    ]
    return (
        "### A billion rows: an estimate, not a measurement\n\n"
        f"The largest fit above, scaled by {scale:,.1f}, comes to **an estimated "
        f"{core_seconds / 3600:.1f} core-hours**. This assumes that time and memory stay linear, "
        "and that the network and the scheduler keep up. No run has tested that.\n\n"
        + table(
            ["workers of one core", "estimated GB a worker", "estimated minutes"],
            ([n, int(gigabytes), minutes] for n, gigabytes, minutes in rows),
        )
    )


def run(n_rows: int = N_ROWS) -> str:
    n_small, field = n_rows // SMALL_SHARE, simulate_field()
    cases = [(n_small, 1, False), (n_small, 2, False), (n_rows, 2, True)]
    with tempfile.TemporaryDirectory() as root:
        for n in (n_small, n_rows):
            write_rows(Path(root, str(n)), n, field)
        results = [measure(fit, Path(root, str(n)), *settings) for n, *settings in cases]
    one, two, large = results
    header = [
        "rows",
        "workers",
        "tiles",
        "fit, s",
        "µs a row",
        "worker peak, GB",
        "client peak, GB",
    ]
    rows = [
        [n, workers, r["tiles"], r["seconds"], 1e6 * r["seconds"] / n, r["worker_gb"], r["peak_gb"]]
        for (n, workers, *_), r in zip(cases, results)
    ]
    return "\n\n".join(
        [
            "## The NNGP on Dask",
            "`DistributedNNGPRegressor()` with its defaults, tuning included, on simulated rows "
            "with one covariate, read from Parquet in no spatial order. A worker has one thread "
            f"and {WORKER_GB} GB, and no `MALLOC_TRIM_THRESHOLD_`. The client's process also runs "
            "the scheduler.",
            table(header, rows),
            f"Two workers are {one['seconds'] / two['seconds']:.2f} times as fast as one. "
            f"{SMALL_SHARE} times the rows take {large['seconds'] / two['seconds']:.2f} times as "
            f"long. The largest fit finds a coefficient of {large['coef']:.4f} (true: 2), and "
            f"predicts {2 * ROWS_PER_FILE:,} new rows lazily in {large['predict_seconds']:.0f} s, "
            f"with an RMSE of {large['rmse']:.3f} (the noise alone: {np.sqrt(TAU2):.3f}).",
            estimate_billion(n_rows, large),
        ]
    )

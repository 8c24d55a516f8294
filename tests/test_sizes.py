"""Work beyond memory is refused before it starts."""

import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import skspatial_bayes as sb
from skspatial_bayes._runtime import checks, memory
from skspatial_bayes.plot import CalibrationDisplay, SurfaceDisplay
from skspatial_bayes.variogram import empirical_variogram
from tests.estimators.zoo import ALL, GPS, X, each, fit, fitted, y

pytestmark = pytest.mark.filterwarnings("ignore:The knots lie too far")
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="the limits are Linux's")

MANY = np.random.default_rng(0).random((20_000, 2))


@pytest.fixture
def three_gigabytes(monkeypatch):
    monkeypatch.setattr(checks, "physical_memory", lambda: 3 * 10**9)


@each(ALL)
@pytest.mark.usefixtures("three_gigabytes")
def test_too_many_covariates_or_draws(model):
    with pytest.raises(MemoryError, match="covariates needs"):
        fit(model, np.broadcast_to(X[:, :1], (len(X), 8000)))
    with pytest.raises(MemoryError, match="covariates needs"):  # before its NaN are read
        fit(model, pd.DataFrame(np.full((len(X), 8000), np.nan)))
    with pytest.raises(MemoryError, match="Lower n_samples"):
        fitted(model).sample_posterior(n_samples=10**9)


@pytest.mark.usefixtures("three_gigabytes")
def test_too_many_rows_cells_bins_pairs_or_partitions():
    with pytest.raises(MemoryError, match="Lower n_samples"):
        sb.datasets.make_spatial_counts(10**9)
    model = fit(GPS["response"], X)
    with pytest.raises(MemoryError, match="Lower grid_resolution"):
        SurfaceDisplay.from_estimator(model, X, grid_resolution=30_000)
    with pytest.raises(MemoryError, match="Lower n_bins"):
        CalibrationDisplay.from_estimator(model, X, y, n_bins=10**9)
    with pytest.raises(ValueError, match="bins must be at most"):
        empirical_variogram(X, y, bins=10**9)
    with pytest.raises(MemoryError, match="Lower max_pairs"):
        empirical_variogram(MANY, MANY[:, 0], max_pairs=10**12)
    with pytest.raises(MemoryError, match="Lower n_partitions"):
        mosaic = sb.SMBGLMMClassifier(n_partitions=10_000, partition="agglomerative")
        mosaic.fit(MANY, MANY[:, 0] > 0.5)


@pytest.mark.usefixtures("three_gigabytes")
def test_draws_of_many_coefficients():
    model = sb.ConjugateLinearRegressor().fit(MANY.reshape(800, 50), MANY[:800, 0])
    with pytest.raises(MemoryError, match="Lower n_samples"):
        model.sample_posterior(n_samples=2 * 10**6)


@pytest.mark.usefixtures("three_gigabytes")
def test_too_many_knots_are_refused_before_they_are_placed(monkeypatch):
    with pytest.warns(UserWarning, match="outnumber"):
        sb.LowRankGPRegressor(n_knots=19_000).fit(X, y)
    monkeypatch.setattr("skspatial_bayes._inference.low_rank.knots.place_knots", None)
    with pytest.raises(MemoryError, match="19,000 knots"):
        sb.LowRankGPRegressor(n_knots=19_000).fit(MANY, MANY[:, 0])


@on_linux
@pytest.mark.parametrize(
    ("groups", "files"),
    [
        ("0::/", {"memory.max": 10**8}),
        ("0::/job/step", {"job/memory.max": 10**8, "job/step/memory.max": "max"}),
        ("4:memory:/docker/1f", {"memory/memory.limit_in_bytes": 10**8}),
        ("5:cpu:/\n4:memory:/job", {"memory/job/memory.limit_in_bytes": 10**8}),
    ],
)
def test_the_limits_of_control_groups(monkeypatch, tmp_path, groups, files):
    for name, text in {"cgroup": groups, **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    monkeypatch.setattr(memory, "_PROCESS", tmp_path)
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    assert memory.physical_memory() == 10**8


@on_linux
def test_ulimit_leaves_less_than_its_value():
    script = (
        "import resource; from skspatial_bayes._runtime.memory import physical_memory;"
        "mapped = int(open('/proc/self/statm').read().split()[0]) * resource.getpagesize();"
        "resource.setrlimit(resource.RLIMIT_AS, (mapped + 10**8,) * 2); print(physical_memory())"
    )
    exact_heap = os.environ | {"MALLOC_TOP_PAD_": "0"}
    left = int(subprocess.check_output([sys.executable, "-c", script], env=exact_heap))
    assert left == pytest.approx(10**8, rel=0.1)

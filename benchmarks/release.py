"""Measure the last release beside today's code. It comes from git, so this needs a full clone."""

import io
import subprocess
import sys
import tempfile
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

import skspatial_bayes
from benchmarks.harness import ROOT, timed

VERSION, COMMIT = "0.1.0", "eaf213f"


@contextmanager
def released() -> Iterator[None]:
    """Make the processes that ``measure`` starts import the release.

    A case's module may then import only what the release has, as this one does. The release
    cannot fetch data, so pass those in.
    """
    command = ["git", "archive", "--format=zip", COMMIT, "skspatial_bayes"]
    archive = subprocess.check_output(command, cwd=ROOT)
    with tempfile.TemporaryDirectory() as folder:
        zipfile.ZipFile(io.BytesIO(archive)).extractall(folder)
        sys.path.insert(0, folder)  # a spawned process inherits the path
        try:
            yield
        finally:
            sys.path.remove(folder)


def fit_and_predict(estimator: str, parameters: dict, data: tuple) -> dict:
    """A case for any version. ``data`` holds X, y, and the same to predict."""
    X, y, X_new, y_new = data
    model, step = getattr(skspatial_bayes, estimator)(**parameters), max(1, len(y) // 1000)
    model.fit(X[::step], y[::step]).predict(X_new[:10], return_std=True)  # compiles the kernels
    prediction, seconds = timed(lambda: model.fit(X, y).predict(X_new, return_std=True))
    fitted = {name: value for name, value in vars(model).items() if name.endswith("_")}
    return {
        "seconds": seconds,
        "rows": len(y),
        "forecast": (y_new, *prediction),
        "fitted": {name: value for name, value in fitted.items() if isinstance(value, float)},
        "version": skspatial_bayes.__version__,
    }


def first_calls() -> dict:
    """A case for any version: how much longer the first fit and prediction take than the next."""
    X = np.random.default_rng(0).random((1000, 2))
    y, model = np.sin(6 * X).sum(axis=1), skspatial_bayes.ConjugateNNGPRegressor()
    steps = {"fit": lambda: model.fit(X, y), "predict": lambda: model.predict(X, return_std=True)}
    return {name: timed(step)[1] - timed(step)[1] for name, step in steps.items()}

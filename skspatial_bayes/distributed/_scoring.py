"""R squared of lazy predictions, from a few sums for each partition."""

from collections.abc import Callable
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd

from skspatial_bayes._inputs.table import read_vector
from skspatial_bayes._runtime.arrays import Floats
from skspatial_bayes.distributed._pairing import labelled, look_up
from skspatial_bayes.distributed._partitions import in_partition, split_rows
from skspatial_bayes.distributed._tasks import compute, task


def _sums(rows: tuple[Any, ...], predicted: pd.Series, number: int) -> Floats:
    """Return the total weight, the mean of y, and the sums of squares about it and of errors."""
    X, y, weight = rows
    with in_partition(number):
        y = read_vector(y, len(X))
        weight = np.ones(len(X)) if weight is None else read_vector(weight, len(X), "sample_weight")
        errors = y - look_up(X, predicted)
    if not weight.any():
        return np.zeros(4)
    mean = np.average(y, weights=weight)
    return np.array([weight.sum(), mean, weight @ (y - mean) ** 2, weight @ errors**2])


def lazy_r2(X: Any, y: Any, predict: Callable[[Any], da.Array], sample_weight: Any) -> float:
    """As ``sklearn.metrics.r2_score``, for a Dask collection X."""
    predicted = labelled(predict(X), X)
    parts = zip(split_rows(X, y=y, sample_weight=sample_weight), predicted)
    tasks = [task(_sums, *part, number=k) for k, part in enumerate(parts)]
    weights, means, within, errors = np.transpose(compute(tasks))
    total = within.sum() + weights @ (means - np.average(means, weights=weights)) ** 2
    return float(1 - errors.sum() / total) if total else float(errors.sum() == 0)

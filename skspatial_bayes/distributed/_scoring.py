"""R squared of lazy predictions, from a few sums for each partition."""

from typing import Any

import dask.array as da
import numpy as np

from skspatial_bayes._inputs.table import read_vector
from skspatial_bayes._runtime.arrays import Floats
from skspatial_bayes.distributed._partitions import in_partition, split, split_like
from skspatial_bayes.distributed._tasks import compute, task


def _sums(predicted: Floats, y: Any, weight: Any, number: int) -> Floats:
    """Return the total weight, the mean of y, and the sums of squares about it and of errors."""
    n_rows = len(predicted)
    with in_partition(number):
        y = read_vector(y, n_rows)
        weight = np.ones(n_rows) if weight is None else read_vector(weight, n_rows, "sample_weight")
    if not weight.any():
        return np.zeros(4)
    mean = np.average(y, weights=weight)
    return np.array([weight.sum(), mean, weight @ (y - mean) ** 2, weight @ (y - predicted) ** 2])


def lazy_r2(X: Any, y: Any, predicted: da.Array, sample_weight: Any) -> float:
    """As ``sklearn.metrics.r2_score``, for predictions that are partitioned like X."""
    parts = split(X)
    vectors = split_like(y, "y", X, parts), split_like(sample_weight, "sample_weight", X, parts)
    tasks = [task(_sums, *part, number=k) for k, part in enumerate(zip(split(predicted), *vectors))]
    weights, means, within, errors = np.transpose(compute(tasks))
    total = within.sum() + weights @ (means - np.average(means, weights=weights)) ** 2
    return float(1 - errors.sum() / total) if total else float(errors.sum() == 0)

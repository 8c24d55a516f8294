"""Read a classifier's labels."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn.utils import assert_all_finite, column_or_1d
from sklearn.utils.multiclass import check_classification_targets

from skspatial_bayes._inputs import frames
from skspatial_bayes._inputs.table import read_sample_weight
from skspatial_bayes._runtime.arrays import Floats

_MISSING = "y contains NaN or other missing labels. Drop those rows."


def _as_array(y: Any) -> Any:
    if frames.is_frame(y):
        return np.column_stack(list(map(_as_array, frames.columns_of(y))))
    series = frames.is_series(y)
    if frames.has_missing(y) if series else np.ma.is_masked(y):
        raise ValueError(_MISSING)
    return frames.to_array(y) if series else y


def read_binary_labels(y: Any, n_rows: int) -> tuple[NDArray[Any], Floats]:
    """Return the two classes, and y as 0 and 1."""
    given = np.asarray(_as_array(y))
    if given.ndim == 2 and given.shape[1] > 1:
        raise ValueError(
            f"y has {given.shape[1]} columns, and this takes one output only. Fit each by itself "
            "with MultiOutputClassifier, which is MultiOutputRegressor's twin for labels."
        )
    labels = column_or_1d(given, warn=True)
    if len(labels) != n_rows:
        raise ValueError(f"y must have one value for each of the {n_rows} rows; got {len(labels)}.")
    if labels.dtype == object and any(label is None for label in labels):
        raise ValueError(_MISSING)
    assert_all_finite(labels, input_name="y")
    if labels.dtype.kind == "f" and labels.min() >= 0 and labels.max() <= 1 and (labels % 1).any():
        raise ValueError(
            "Unknown label type: y is continuous, and looks like proportions. Pass the number of "
            "successes to GeneralizedNNGPRegressor(likelihood='binomial', trials=...)."
        )
    check_classification_targets(labels)
    classes, outcomes = np.unique(labels, return_inverse=True)
    if len(classes) > 2:
        raise ValueError(
            f"Only binary classification is supported, and y has {len(classes)} classes. "
            "Wrap the estimator in OneVsRestClassifier, or use GeneralizedNNGPRegressor for counts."
        )
    if len(classes) < 2:
        raise ValueError(f"y holds only one class, {classes.tolist()[0]!r}; two are needed.")
    return classes, outcomes.astype(float)


def read_class_weights(sample_weight: Any, outcomes: Floats) -> Floats:
    """Validate the rows' weights, which must leave both classes."""
    weights = read_sample_weight(sample_weight, len(outcomes))
    if np.ptp(outcomes[weights > 0]) == 0:
        raise ValueError("sample_weight leaves only one class; two are needed.")
    return weights


def is_second_class(y: Any, classes: NDArray[Any]) -> Floats:
    """Return held-out labels as 1 for the second of the classes, and 0 for the first."""
    labels = column_or_1d(_as_array(y))
    if not (known := np.isin(labels, classes)).all():
        raise ValueError(
            f"y holds {labels[~known].tolist()[0]!r}, which is not one of the classes "
            f"{classes.tolist()}."
        )
    return (labels == classes[-1]).astype(float)

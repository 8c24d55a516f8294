"""Scores of point predictions, intervals and predictive distributions, and scorers for searches."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import is_classifier
from sklearn.utils.metadata_routing import MetadataRequest

from skspatial_bayes._estimators.reach import predict_distribution
from skspatial_bayes._inference.distributions import PredictiveDistribution
from skspatial_bayes._inputs.labels import is_second_class
from skspatial_bayes._inputs.table import read_vector
from skspatial_bayes._runtime.arrays import Floats
from skspatial_bayes._runtime.checks import check_level

Scorer = TypeVar("Scorer", bound=Callable[..., float])

__all__ = [
    "coverage",
    "crps",
    "interval_score",
    "log_score",
    "log_score_scorer",
    "neg_crps_scorer",
    "neg_rmspe_scorer",
    "rmspe",
]

_NORMAL_DF = 1e12


def _distribution(prediction: Any, std: ArrayLike | None) -> PredictiveDistribution:
    if isinstance(prediction, PredictiveDistribution) == (std is not None):
        raise TypeError("Pass either the result of predict_distribution, or a mean and a std.")
    if std is None:
        return prediction
    mean = read_vector(prediction, len(prediction), "The mean")
    spread = read_vector(np.full(len(mean), std) if np.ndim(std) == 0 else std, len(mean), "std")
    if spread.min() < 0:
        raise ValueError("std must not be negative.")
    return PredictiveDistribution(mean, spread, _NORMAL_DF)


def _ends(y_true: ArrayLike, interval: Any, level: float) -> tuple[Floats, Floats, Floats]:
    check_level(level)
    if isinstance(interval, PredictiveDistribution):
        interval = interval.interval(level)
    ends = np.asarray(interval, dtype=np.float64)
    if ends.ndim != 2 or ends.shape[1] != 2 or not np.all(ends[:, 0] <= ends[:, 1]):
        raise ValueError("interval must have shape (n_rows, 2), no NaN, and the lower end first.")
    return read_vector(y_true, len(ends), "y_true"), ends[:, 0], ends[:, 1]


def _predicted(estimator: Any, X: ArrayLike, noise_weight: ArrayLike | None) -> Any:
    weights: dict[str, Any] = {} if noise_weight is None else {"noise_weight": noise_weight}
    return predict_distribution(estimator, X, **weights)


def _takes_noise_weight(scorer: Scorer) -> Scorer:
    """Ask scikit-learn's metadata routing for the held-out rows' weights."""
    request = MetadataRequest(owner=scorer.__name__)
    request.score.add_request(param="noise_weight", alias=True)
    vars(scorer)["get_metadata_routing"] = lambda: request
    return scorer


def _outcomes(estimator: Any, y: ArrayLike) -> ArrayLike:
    return is_second_class(y, estimator.classes_) if is_classifier(estimator) else y


def rmspe(y_true: ArrayLike, y_pred: Any) -> float:
    """Compute the root mean squared prediction error, in the units of y. Lower is better.

    Parameters
    ----------
    y_true : array-like of shape (n_rows,)
        The observed values.
    y_pred : array-like of shape (n_rows,) or PredictiveDistribution
        The predictions.

    Returns
    -------
    float

    Examples
    --------
    >>> from skspatial_bayes.metrics import rmspe
    >>> rmspe([1.0, 2.0], [4.0, 5.0])
    3.0
    """
    if isinstance(y_pred, PredictiveDistribution):
        y_pred = y_pred.mean()
    errors = read_vector(y_true, len(y_pred), "y_true") - read_vector(y_pred, len(y_pred), "y_pred")
    return float(np.sqrt(np.mean(errors**2)))


def crps(y_true: ArrayLike, prediction: Any, std: ArrayLike | None = None) -> float:
    """Compute the mean continuous ranked probability score, in the units of y. Lower is better.

    Parameters
    ----------
    y_true : array-like of shape (n_rows,)
        The observed values.
    prediction : PredictiveDistribution or array-like of shape (n_rows,)
        The result of ``predict_distribution``, or the means of normal distributions.
    std : array-like of shape (n_rows,), default=None
        The sds that go with such means.

    Returns
    -------
    float

    Examples
    --------
    >>> from skspatial_bayes.metrics import crps
    >>> round(crps([0.0], [0.0], [1.0]), 4)
    0.2337
    """
    distribution = _distribution(prediction, std)
    return float(distribution.crps(read_vector(y_true, len(distribution), "y_true")).mean())


def log_score(y_true: ArrayLike, prediction: Any, std: ArrayLike | None = None) -> float:
    """Compute the mean log predictive density. Higher is better.

    Parameters
    ----------
    y_true : array-like of shape (n_rows,)
        The observed values.
    prediction : PredictiveDistribution or array-like of shape (n_rows,)
        The result of ``predict_distribution``, or the means of normal distributions.
    std : array-like of shape (n_rows,), default=None
        The sds that go with such means.

    Returns
    -------
    float
    """
    distribution = _distribution(prediction, std)
    return float(distribution.logpdf(read_vector(y_true, len(distribution), "y_true")).mean())


def interval_score(y_true: ArrayLike, interval: Any, level: float = 0.95) -> float:
    """Compute the mean width of central intervals plus a penalty for misses. Lower is better.

    Parameters
    ----------
    y_true : array-like of shape (n_rows,)
        The observed values.
    interval : array-like of shape (n_rows, 2) or PredictiveDistribution
        The result of ``predict_interval`` or of ``predict_distribution``.
    level : float, default=0.95
        The intervals' level. A miss costs its distance times 2 / (1 - level).

    Returns
    -------
    float
    """
    y, lower, upper = _ends(y_true, interval, level)
    return float(np.mean(upper - lower + 2 / (1 - level) * np.abs(y - np.clip(y, lower, upper))))


def coverage(y_true: ArrayLike, interval: Any, level: float = 0.95) -> float:
    """Compute the share of values inside their intervals.

    Parameters
    ----------
    y_true : array-like of shape (n_rows,)
        The observed values.
    interval : array-like of shape (n_rows, 2) or PredictiveDistribution
        The result of ``predict_interval`` or of ``predict_distribution``.
    level : float, default=0.95
        The level at which to take a distribution's intervals.

    Returns
    -------
    float
    """
    y, lower, upper = _ends(y_true, interval, level)
    return float(np.mean((lower <= y) & (y <= upper)))


def neg_rmspe_scorer(estimator: Any, X: ArrayLike, y: ArrayLike) -> float:
    """Score by minus :func:`rmspe`. Pass this function as ``scoring``.

    Parameters
    ----------
    estimator : estimator
        Any fitted regressor, Pipeline or search. A binary classifier is scored by its probability.
    X : array-like or data frame
        The held-out rows.
    y : array-like of shape (n_rows,)
        Their values.

    Returns
    -------
    float
    """
    predicted = (
        estimator.predict_proba(X)[:, -1] if is_classifier(estimator) else estimator.predict(X)
    )
    return -rmspe(_outcomes(estimator, y), predicted)


@_takes_noise_weight
def neg_crps_scorer(
    estimator: Any, X: ArrayLike, y: ArrayLike, noise_weight: ArrayLike | None = None
) -> float:
    """Score by minus :func:`crps`. Pass this function as ``scoring``.

    Parameters
    ----------
    estimator : estimator
        A fitted estimator with ``predict_distribution``, or a Pipeline or search that ends in one.
    X : array-like or data frame
        The held-out rows.
    y : array-like of shape (n_rows,)
        Their values.
    noise_weight : array-like of shape (n_rows,), default=None
        Their weights, for a Gaussian model. Under metadata routing a search passes them on.

    Returns
    -------
    float
    """
    return -crps(_outcomes(estimator, y), _predicted(estimator, X, noise_weight))


@_takes_noise_weight
def log_score_scorer(
    estimator: Any, X: ArrayLike, y: ArrayLike, noise_weight: ArrayLike | None = None
) -> float:
    """Score by :func:`log_score`. Pass this function as ``scoring``.

    Parameters
    ----------
    estimator : estimator
        A fitted estimator with ``predict_distribution``, or a Pipeline or search that ends in one.
    X : array-like or data frame
        The held-out rows.
    y : array-like of shape (n_rows,)
        Their values.
    noise_weight : array-like of shape (n_rows,), default=None
        Their weights, for a Gaussian model. Under metadata routing a search passes them on.

    Returns
    -------
    float
    """
    return log_score(_outcomes(estimator, y), _predicted(estimator, X, noise_weight))

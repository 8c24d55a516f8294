"""The predictions of every classifier of yes/no outcomes."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import logit
from sklearn.base import ClassifierMixin
from sklearn.utils import Tags

from skspatial_bayes._runtime.arrays import Floats


class BinaryClassifier(ClassifierMixin):
    """For an estimator whose ``_average`` is the probability of the second class."""

    def predict_proba(self, X: Any) -> Floats:
        """Return the probability of each class, averaged over the posterior.

        Parameters
        ----------
        X : array-like of shape (n_rows, n_features)
            Coordinates and covariates, as at fit.

        Returns
        -------
        ndarray of shape (n_rows, 2)
            Probabilities, in the order of ``classes_``.
        """
        table = self._read_new(X)
        probabilities = np.empty((len(table), 2))
        self._fill(probabilities[:, 1], table, self._average)
        np.subtract(1, probabilities[:, 1], out=probabilities[:, 0])
        return probabilities

    def decision_function(self, X: Any) -> Floats:
        """Return the logit of the probability of ``classes_[1]``.

        Parameters
        ----------
        X : array-like of shape (n_rows, n_features)
            Coordinates and covariates, as at fit.

        Returns
        -------
        ndarray of shape (n_rows,)
            Log odds.
        """
        table = self._read_new(X)
        return self._fill(np.empty(len(table)), table, lambda rows: logit(self._average(rows)))

    def predict(self, X: Any) -> NDArray[Any]:
        """Return the more probable class.

        Parameters
        ----------
        X : array-like of shape (n_rows, n_features)
            Coordinates and covariates, as at fit.

        Returns
        -------
        ndarray of shape (n_rows,)
            Labels.
        """
        second = self.decision_function(X) > 0
        return self.classes_[second.view(np.uint8)]

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags

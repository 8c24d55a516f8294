"""What the regressors of several outputs share: their names, and a score that skips gaps."""

from abc import abstractmethod

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import RegressorMixin
from sklearn.metrics import r2_score
from sklearn.utils import Tags

from skspatial_bayes._inputs.outputs import Outputs, read_outputs
from skspatial_bayes._inputs.table import read_sample_weight


class OutputsRegressor(RegressorMixin):
    """Mixin for a regressor whose y may have several columns."""

    @property
    @abstractmethod
    def _outputs(self) -> Outputs:
        """The outputs that were fitted."""

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags

    def _name_outputs(self) -> None:
        self.n_outputs_ = len(self._outputs)
        self.__dict__.pop("output_names_", None)
        if names := self._outputs.names:
            self.output_names_ = np.array(names, dtype=object)

    def score(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """Return R^2; with several outputs, its average over them.

        Parameters
        ----------
        X : array-like or data frame of shape (n_rows, n_features)
            The held-out rows.
        y : array-like or data frame of shape (n_rows,) or (n_rows, n_outputs)
            Their values. Among several outputs NaN is not measured, and an output needs two values
            to count.
        sample_weight : array-like of shape (n_rows,), default=None
            The rows' weights.

        Returns
        -------
        float
        """
        predicted = self.predict(X)
        if predicted.ndim == 1:
            return r2_score(y, predicted, sample_weight=sample_weight)
        y, names = read_outputs(y, len(predicted), allow_gaps=True)
        self._outputs.check_same(y, names)
        weights, scores = read_sample_weight(sample_weight, len(y)), []
        for truth, guess in zip(y.T, predicted.T):
            if np.count_nonzero(rows := ~np.isnan(truth) & (weights > 0)) > 1:
                scores.append(r2_score(truth[rows], guess[rows], sample_weight=weights[rows]))
        if not scores:
            raise ValueError("R^2 needs an output that was measured in at least two rows of y.")
        return float(np.mean(scores))

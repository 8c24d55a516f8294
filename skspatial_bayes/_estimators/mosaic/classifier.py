"""The smooth mosaic basis GLMM for yes/no outcomes."""

from typing import Any, ClassVar, Self

from skspatial_bayes._estimators.generalized.binary import BinaryClassifier
from skspatial_bayes._estimators.mosaic.base import MosaicGLMM, with_shared_docs
from skspatial_bayes._inputs.labels import read_binary_labels, read_class_weights
from skspatial_bayes._inputs.layout import Layout
from skspatial_bayes._likelihoods.binary import Bernoulli
from skspatial_bayes._runtime.persistence import public


@public
@with_shared_docs
class SMBGLMMClassifier(BinaryClassifier, MosaicGLMM):
    """Spatial logistic regression whose pattern may change across the map.

    The smooth mosaic basis GLMM of Lee and Park: the map is cut into partitions, each gets its
    own coefficients and spatial field, and their predictions are blended. Time is linear in the
    number of rows.

    Parameters
    ----------
    {parameters}

    Attributes
    ----------
    classes_ : ndarray of shape (2,)
        The labels. Coefficients, intervals and draws refer to the probability of the second.
    {attributes}

    See Also
    --------
    SMBGLMMPoisson : The same model for counts.

    Examples
    --------
    >>> from skspatial_bayes import SMBGLMMClassifier
    >>> from skspatial_bayes.datasets import make_spatial_classification
    >>> X, y = make_spatial_classification(1500, random_state=0)
    >>> model = SMBGLMMClassifier().fit(X[:1200], y[:1200])
    >>> model.predict_proba(X[1200:]).shape
    (300, 2)
    >>> bool(model.score(X[1200:], y[1200:]) > 0.7)
    True
    """

    # Left unset, scikit-learn would refuse a search that routes weights to its scorer alone.
    __metadata_request__fit: ClassVar = {"sample_weight": False}

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            Coordinates and covariates.
        y : array-like of shape (n_samples,)
            Labels of any two classes.
        sample_weight : array-like of shape (n_samples,), optional
            A row of weight k counts as k copies, so larger weights give narrower intervals.

        Returns
        -------
        self
            The fitted estimator.
        """
        with self._fitting():
            table = self._read_training(X, y)
            self.classes_, outcomes = read_binary_labels(y, len(table))
            weights = read_class_weights(sample_weight, outcomes)
            self._layout = Layout.infer(table, self.coords, self.metric)
            self._fit(table, outcomes, weights, Bernoulli())
        return self

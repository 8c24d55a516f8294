"""The latent NNGP for yes/no outcomes."""

from typing import Any, Self

from numpy.typing import ArrayLike

from skspatial_bayes._estimators.generalized.binary import BinaryClassifier
from skspatial_bayes._estimators.generalized.nngp import GeneralizedNNGP, with_generalized_docs
from skspatial_bayes._inputs.labels import read_binary_labels, read_class_weights
from skspatial_bayes._inputs.layout import Layout
from skspatial_bayes._likelihoods.binary import Bernoulli
from skspatial_bayes._runtime.persistence import public
from skspatial_bayes.covariance import Form


@public
@with_generalized_docs
class NNGPClassifier(BinaryClassifier, GeneralizedNNGP):
    """Spatial logistic regression with a nearest-neighbour Gaussian process (NNGP).

    The log odds are X beta + w(s), where the field w may vary in time too. The posterior is found
    by expectation propagation, in time and memory about linear in the rows.

    Parameters
    ----------
    $generalized_parameters

    Attributes
    ----------
    classes_ : ndarray of shape (2,)
        The labels. Coefficients, intervals and draws refer to the probability of the second.
    $generalized_attributes

    See Also
    --------
    GeneralizedNNGPRegressor : The same model for successes out of trials, counts and amounts.
    SMBGLMMClassifier : For a pattern or coefficients that change across the map.

    Examples
    --------
    >>> from skspatial_bayes import NNGPClassifier
    >>> from skspatial_bayes.datasets import make_spatial_classification
    >>> X, y = make_spatial_classification(1000, random_state=0)
    >>> model = NNGPClassifier().fit(X[:800], y[:800])
    >>> model.predict_interval(X[800:]).shape
    (200, 2)
    >>> model.predict_proba(X[800:]).shape
    (200, 2)
    """

    _default_kind = "mean"

    def __init__(
        self,
        *,
        n_neighbors: int = 15,
        coords: Any = None,
        metric: str = "euclidean",
        time: str | int | None = None,
        time_scale: float | str | None = "auto",
        covariance: str | Form = "exponential",
        nu: float | str | None = None,
        phi: float | str = "auto",
        anisotropy: ArrayLike | str | None = "auto",
        sigma2: float | str = "auto",
        n_threads: int | None = None,
        random_state: Any = None,
        verbose: int = 0,
    ) -> None:
        self.n_neighbors = n_neighbors
        self.coords = coords
        self.metric = metric
        self.time = time
        self.time_scale = time_scale
        self.covariance = covariance
        self.nu = nu
        self.phi = phi
        self.anisotropy = anisotropy
        self.sigma2 = sigma2
        self.n_threads = n_threads
        self.random_state = random_state
        self.verbose = verbose

    def fit(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Fit the posterior. If that fails, the estimator stays as it was.

        Parameters
        ----------
        X : array-like or data frame of shape (n_rows, n_features)
            The coordinates and the covariates.
        y : array-like of shape (n_rows,)
            Labels of any two classes.
        sample_weight : array-like of shape (n_rows,), default=None
            A row of weight k counts as k copies, so larger weights give narrower intervals.

        Returns
        -------
        self
        """
        with self._fitting():
            self._check_parameters()
            table = self._read_training(X, y)
            self.classes_, outcomes = read_binary_labels(y, len(table))
            weights = read_class_weights(sample_weight, outcomes)
            self._layout = Layout.infer(
                table, self.coords, self.metric, self.time, allow_height=True
            )
            self._fit(table, outcomes, weights, Bernoulli(), [])
        return self

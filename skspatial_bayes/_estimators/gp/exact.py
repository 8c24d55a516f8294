"""The exact Gaussian process, dense or tapered."""

from typing import Any

from numpy.typing import ArrayLike

from skspatial_bayes._estimators.docstrings import with_shared_docs
from skspatial_bayes._estimators.gp.base import GPEstimator
from skspatial_bayes._inference.training import Training
from skspatial_bayes._inference.tuning.evidence import Recipe, stand_in
from skspatial_bayes._models.base import CovarianceModel
from skspatial_bayes._models.covariance import Covariance
from skspatial_bayes._models.dense import DenseGP
from skspatial_bayes._models.observations import Observations
from skspatial_bayes._models.tapered import TaperedGP
from skspatial_bayes._runtime.checks import check_number
from skspatial_bayes._runtime.persistence import public
from skspatial_bayes.covariance import Form

_TRIAL_SITES = 1000


@public
@with_shared_docs
class ConjugateGPRegressor(GPEstimator):
    """Bayesian spatial regression with an exact Gaussian process.

    Time grows with the cube of the number of distinct sites and memory with its square, so this
    is for a few thousand sites, or for the subsets of a meta-estimator.

    Parameters
    ----------
    taper : float, default=None
        Multiply the correlation by a Wendland taper that ends at this distance, measured after
        ``anisotropy`` and ``time_scale``, and use sparse algebra.
    $gp_parameters

    Attributes
    ----------
    $spatial_attributes
    $evidence

    Examples
    --------
    >>> from skspatial_bayes import ConjugateGPRegressor
    >>> from skspatial_bayes.datasets import make_spatial_regression
    >>> X, y = make_spatial_regression(200, random_state=0)
    >>> model = ConjugateGPRegressor(inference="full").fit(X, y)
    >>> model.predict_interval(X[:5]).shape
    (5, 2)
    """

    def __init__(
        self,
        *,
        taper: float | None = None,
        coords: Any = None,
        metric: str = "euclidean",
        time: str | int | None = None,
        time_scale: float | str | None = "auto",
        covariance: str | Form = "exponential",
        nu: float | str | None = None,
        phi: float | str = "auto",
        delta2: float | str = "auto",
        anisotropy: ArrayLike | str | None = "auto",
        inference: str = "empirical",
        trend: str | None = "constant",
        beta_prior: tuple[ArrayLike, ArrayLike] | None = None,
        sigma2_prior: tuple[float, float] | None = None,
        n_threads: int | None = None,
        random_state: Any = None,
        verbose: int = 0,
    ) -> None:
        self.taper = taper
        self.coords = coords
        self.metric = metric
        self.time = time
        self.time_scale = time_scale
        self.covariance = covariance
        self.nu = nu
        self.phi = phi
        self.delta2 = delta2
        self.anisotropy = anisotropy
        self.inference = inference
        self.trend = trend
        self.beta_prior = beta_prior
        self.sigma2_prior = sigma2_prior
        self.n_threads = n_threads
        self.random_state = random_state
        self.verbose = verbose

    def _check_parameters(self) -> None:
        super()._check_parameters()
        check_number("taper", self.taper, also=(None,))

    def _recipe(self, training: Training) -> Recipe:
        return Recipe(self._build, stand_in, None if self.taper is None else _TRIAL_SITES)

    def _build(
        self, rows: Observations, guide: Covariance, covariance: Covariance
    ) -> CovarianceModel:
        if self.taper is not None:
            return TaperedGP(covariance, rows.sites, float(self.taper))
        return DenseGP(covariance, rows.sites)

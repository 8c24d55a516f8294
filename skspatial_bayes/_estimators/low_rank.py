"""The low-rank Gaussian process."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from skspatial_bayes._estimators.docstrings import with_shared_docs
from skspatial_bayes._estimators.gp import GPEstimator
from skspatial_bayes._estimators.knots import choose_knots, user_knots, warn_if_sparse
from skspatial_bayes._estimators.streaming import StreamingEstimator
from skspatial_bayes._geometry.knots import KNOT_METHODS
from skspatial_bayes._inference.evidence import Recipe, stand_in
from skspatial_bayes._inference.mixture import Mixture
from skspatial_bayes._inference.training import Training
from skspatial_bayes._models.covariance import Covariance
from skspatial_bayes._models.low_rank import LowRankGP
from skspatial_bayes._models.observations import Observations
from skspatial_bayes._runtime.checks import check_count, check_option, is_option
from skspatial_bayes._runtime.persistence import public
from skspatial_bayes.covariance import Form

_TRIAL_SITES = 4000


@public
@with_shared_docs
class LowRankGPRegressor(StreamingEstimator, GPEstimator):
    """Bayesian spatial regression with a predictive process on a few knots.

    It suits smooth fields, and rows that arrive in batches or do not fit in memory. It cannot
    resolve detail finer than the spacing of its knots.

    Parameters
    ----------
    n_knots : int, default=200
        The most knots to place. Not used when ``knots`` is an array.
    knots : {"kmeans", "grid", "maxmin"} or array-like, default="kmeans"
        How to place the knots, or their coordinates, with time as a last column if there is one.
    residual : {"diagonal", None}, default="diagonal"
        "diagonal" gives each row the variance that the knots miss. None is the plain predictive
        process, which counts that variance as noise.
    $gp_parameters

    Attributes
    ----------
    knots_ : ndarray of shape (n_knots, n_columns)
        The knots, in the form that ``knots`` takes. Dates are days since 1970.
    $spatial_attributes
    $evidence

    Examples
    --------
    >>> from skspatial_bayes import LowRankGPRegressor
    >>> from skspatial_bayes.datasets import make_spatial_regression
    >>> X, y = make_spatial_regression(2000, random_state=0)
    >>> model = LowRankGPRegressor(n_knots=100).partial_fit(X[:1000], y[:1000])
    >>> model.partial_fit(X[1000:], y[1000:]).knots_.shape
    (100, 2)
    """

    def __init__(
        self,
        *,
        n_knots: int = 200,
        knots: str | ArrayLike = "kmeans",
        residual: str | None = "diagonal",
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
        self.n_knots = n_knots
        self.knots = knots
        self.residual = residual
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
        check_count("n_knots", self.n_knots)
        check_option("residual", self.residual, ("diagonal", None))
        if isinstance(self.knots, str):
            check_option("knots", self.knots, KNOT_METHODS)
        if self.residual is None and not is_option(self.delta2, ("auto",)) and self.delta2 == 0:
            raise ValueError("delta2=0 needs residual='diagonal': knots alone cannot interpolate.")

    def _recipe(self, training: Training) -> Recipe:
        seed, corrected = self._structure_seed(), self.residual is not None
        key = self.knots if isinstance(self.knots, str) else np.array(self.knots).tobytes()
        knots = training.memo.get(
            "knots",
            (key, self.n_knots, seed),
            lambda: choose_knots(self.knots, self.n_knots, training, seed),
        )
        self.knots_ = user_knots(knots, training.layout)

        def build(rows: Observations, guide: Covariance, covariance: Covariance) -> LowRankGP:
            return LowRankGP(covariance, knots, corrected, rows)

        return Recipe(build, stand_in, max(_TRIAL_SITES, 10 * len(knots)), clustered=False)

    def _fit_mixture(self, training: Training) -> Mixture:
        mixture = super()._fit_mixture(training)
        model = mixture.components[0].model
        assert isinstance(model, LowRankGP)
        warn_if_sparse(model.knots, training.points, model.covariance)
        return mixture

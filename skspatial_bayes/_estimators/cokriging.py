"""Several outputs, each with its own ranges and its own sites."""

from collections.abc import Iterable
from copy import deepcopy
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from skspatial_bayes._estimators.base import SpatialEstimator
from skspatial_bayes._estimators.docstrings import with_shared_docs
from skspatial_bayes._estimators.forms import TakesCovariance
from skspatial_bayes._estimators.several import OutputsRegressor
from skspatial_bayes._inference.cokriging.estimates import summarize
from skspatial_bayes._inference.cokriging.fitting import fit_cokriging
from skspatial_bayes._inference.cokriging.posterior import CokrigingPosterior
from skspatial_bayes._inference.cokriging.screening import measured_rows
from skspatial_bayes._inference.correlations import correlations
from skspatial_bayes._inference.distributions import NORMAL_DF, PredictiveDistribution
from skspatial_bayes._inference.mean_terms import TRENDS
from skspatial_bayes._inference.mixture import KINDS
from skspatial_bayes._inference.samples import FIELDS, PosteriorSamples, check_draw_request
from skspatial_bayes._inference.summary import Summary
from skspatial_bayes._inference.training import Training
from skspatial_bayes._inputs.layout import Layout
from skspatial_bayes._inputs.outputs import Outputs, read_outputs
from skspatial_bayes._inputs.table import Table
from skspatial_bayes._runtime.arrays import Floats
from skspatial_bayes._runtime.checks import check_count, check_level, check_option, draw_seed
from skspatial_bayes._runtime.persistence import public
from skspatial_bayes.covariance import Form

_CHUNK_ENTRIES = 2**22


@public
@with_shared_docs
class CokrigingRegressor(OutputsRegressor, TakesCovariance, SpatialEstimator):
    """Co-kriging: several outputs that borrow from each other, wherever each was measured.

    A row of outputs is B x + L f(s) + noise. The fields f are independent, and each learns its own
    copy of ``covariance``, so the outputs have their own ranges. NaN in y means "not measured". A
    nearest-neighbour Gaussian process makes time and memory linear in the rows.

    Parameters
    ----------
    n_factors : int, default=None
        The number of fields. None is one for each output, and lets the noise be correlated within
        a row. Fewer make a spatial factor model with independent noise, which suits many outputs.
    n_neighbors : int, default=10
        The earlier sites of its own output that a value conditions on. The other outputs share up
        to three times as many, and predictions use more. With all sites, the model is exact.
    $space
    $covariance
    trend : {"constant", "linear", None}, default="constant"
        The mean besides the covariates. "linear" adds the coordinates, and None has no intercept.
    n_threads : int, default=None
        None uses all cores, or inside a joblib or Dask worker that worker's share.
    random_state : int, RandomState or Generator, default=None
        Seeds ``sample_posterior``. Fits and predictions always repeat.
    verbose : int, default=0
        Whether long steps show a progress bar.

    Attributes
    ----------
    coef_ : ndarray of shape (n_outputs, n_covariates)
        The posterior mean of the covariates' coefficients. With one output, this and the next four
        have no axis for it.
    trend_coef_ : ndarray of shape (n_outputs, n_axes)
        The coordinates' coefficients; empty unless ``trend="linear"``.
    intercept_, sigma2_, tau2_ : ndarray of shape (n_outputs,)
        Each output's intercept, spatial variance and noise variance.
    output_cov_, output_corr_ : ndarray of shape (n_outputs, n_outputs)
        The covariance and the correlation of the outputs' spatial parts at one site, noise aside.
    noise_cov_ : ndarray of shape (n_outputs, n_outputs)
        The covariance of the noise within a row.
    loadings_ : ndarray of shape (n_outputs, n_fields)
        The matrix L, in the outputs' units. An output that is constant adds no field.
    covariances_ : list of Form
        Each field's fitted covariance.
    effective_ranges_ : ndarray of shape (n_fields,)
        The distance at which each field's correlation falls to 0.05.
    log_likelihood_ : float
        That of all measured values, at the fitted parameters.
    n_outputs_ : int
        The number of columns of y.
    output_names_ : ndarray of str
        Their names, if y had any.
    n_features_in_ : int
        The number of columns of X.
    feature_names_in_ : ndarray of str
        Their names, if X had any.
    coord_indices_ : ndarray of int
        The positions of the coordinates in X.

    See Also
    --------
    ConjugateNNGPRegressor : Much quicker, for outputs that share their sites and their range.

    Examples
    --------
    >>> import numpy as np
    >>> from skspatial_bayes import CokrigingRegressor
    >>> rng = np.random.default_rng(0)
    >>> X = rng.random((400, 2))
    >>> field = np.sin(14 * X[:, 0]) * np.cos(11 * X[:, 1])
    >>> Y = np.column_stack([field, 3 * field]) + rng.normal(0, 0.1, (400, 2))
    >>> Y[40:, 0] = np.nan  # the costly output is known at 40 sites only
    >>> model = CokrigingRegressor().fit(X, Y)
    >>> bool(np.std(model.predict(X)[:, 0] - field) < 0.1)
    True
    """

    __metadata_request__predict: ClassVar = {"return_std": True}

    def __init__(
        self,
        *,
        n_factors: int | None = None,
        n_neighbors: int = 10,
        coords: Any = None,
        metric: str = "euclidean",
        time: str | int | None = None,
        time_scale: float | str | None = "auto",
        covariance: str | Form = "exponential",
        nu: float | str | None = None,
        phi: float | str = "auto",
        anisotropy: ArrayLike | str | None = "auto",
        trend: str | None = "constant",
        n_threads: int | None = None,
        random_state: Any = None,
        verbose: int = 0,
    ) -> None:
        self.n_factors = n_factors
        self.n_neighbors = n_neighbors
        self.coords = coords
        self.metric = metric
        self.time = time
        self.time_scale = time_scale
        self.covariance = covariance
        self.nu = nu
        self.phi = phi
        self.anisotropy = anisotropy
        self.trend = trend
        self.n_threads = n_threads
        self.random_state = random_state
        self.verbose = verbose

    @property
    def _outputs(self) -> Outputs:
        return self._posterior.outputs

    def _check_parameters(self) -> None:
        self._check_covariance()
        check_count("n_factors", self.n_factors, also=(None,))
        check_count("n_neighbors", self.n_neighbors)
        check_option("trend", self.trend, TRENDS)
        draw_seed(deepcopy(self.random_state or 0))

    def fit(self, X: ArrayLike, y: ArrayLike) -> Self:
        """Fit the model. If that fails, the estimator stays as it was.

        Parameters
        ----------
        X : array-like or data frame of shape (n_rows, n_features)
            The coordinates and the covariates.
        y : array-like or data frame of shape (n_rows, n_outputs)
            The outputs, with NaN for what was not measured. A single output may have no NaN.

        Returns
        -------
        self
        """
        with self._fitting():
            self._check_parameters()
            table = self._read_training(X, y)
            y, names = read_outputs(y, len(table), allow_gaps=True)
            y = y.reshape(len(table), -1)
            layout = Layout.infer(table, self.coords, self.metric, self.time, allow_height=True)
            choices = self._settled_forms(layout, "auto")
            training = Training.from_table(layout, table, y, np.ones(len(y)))
            rows = measured_rows(replace(training, outputs=Outputs.named(y, names)))
            settings = self.trend, choices, self.n_factors, int(self.n_neighbors)
            self._publish(fit_cokriging(rows, *settings), layout)
        return self

    def _publish(self, posterior: CokrigingPosterior, layout: Layout) -> None:
        self._posterior, self._layout = posterior, layout
        self._name_outputs()
        self.intercept_, trend, others = posterior.split(posterior.beta)
        self.trend_coef_, self.coef_ = trend.T, others.T
        variances = posterior.variances
        self.loadings_, self.noise_cov_ = variances.loadings.copy(), variances.noise_cov.copy()
        self.output_cov_ = variances.output_cov
        self.sigma2_ = posterior.shaped(self.output_cov_.diagonal().copy())
        self.tau2_ = posterior.shaped(self.noise_cov_.diagonal().copy())
        self.output_corr_ = correlations(self.output_cov_)
        fields = posterior.model.covariance.fields
        self.covariances_ = [deepcopy(field.form) for field in fields]
        self.effective_ranges_ = np.array([field.effective_range for field in fields])
        self.log_likelihood_ = posterior.log_likelihood
        self.coord_indices_ = np.array(layout.coord_columns)

    def _encode(self, table: Table) -> tuple[Floats, Floats]:
        return self._layout.points(table), self._layout.covariates(table)

    def _marginals(self, X: ArrayLike, kind: str, with_sd: bool = True) -> Floats:
        """Return the means and, if wanted, the sds, along the first axis."""
        table, posterior = self._read_new(X), self._posterior
        width = self.n_outputs_ * (self.n_outputs_ + posterior.beta.size)
        return self._in_chunks(
            np.empty((1 + with_sd, len(table), *posterior.outputs.shape)),
            int(np.clip(_CHUNK_ENTRIES // width, 64, 2**14)),
            lambda rows: posterior.marginals(*self._encode(table[rows]), kind, with_sd),
        )

    def _training_points(self) -> Floats:
        return np.concatenate([channel.sites.points for channel in self._posterior.model.channels])

    def predict(self, X: ArrayLike, return_std: bool = False) -> Floats | tuple[Floats, Floats]:
        """Predict every output. A row's result does not depend on the other rows.

        A training row that is asked about again has its missing outputs filled in, with the help of
        the noise that they share with its measured ones. Those are smoothed.

        Parameters
        ----------
        X : array-like or data frame of shape (n_rows, n_features)
            The same columns as at fit.
        return_std : bool, default=False
            Whether to return the sd too.

        Returns
        -------
        mean : ndarray of shape (n_rows, n_outputs)
            The posterior predictive mean.
        std : ndarray of shape (n_rows, n_outputs)
            The sd of an observation, noise included. Only if ``return_std``.
        """
        moments = self._marginals(X, "response", bool(return_std))
        return (moments[0], moments[1]) if return_std else moments[0]

    def predict_distribution(self, X: ArrayLike, kind: str = "response") -> PredictiveDistribution:
        """Predict the whole marginal distribution of each output in each row.

        Parameters
        ----------
        X : array-like or data frame of shape (n_rows, n_features)
            The same columns as at fit.
        kind : {"response", "mean", "latent"}, default="response"
            An observation; the same without its noise; or its spatial part alone.

        Returns
        -------
        PredictiveDistribution
            Its methods give (n_rows, n_outputs), and ``[:, j]`` picks one output.
        """
        check_option("kind", kind, KINDS)
        moments = self._marginals(X, kind)
        return PredictiveDistribution(moments[:1], moments[1:], NORMAL_DF)

    def predict_interval(
        self, X: ArrayLike, level: float = 0.95, kind: str | None = None
    ) -> Floats:
        """Predict a central interval for each output in each row.

        Parameters
        ----------
        X : array-like or data frame of shape (n_rows, n_features)
            The same columns as at fit.
        level : float, default=0.95
            The probability inside the interval.
        kind : {"response", "mean", "latent"}, default=None
            As for ``predict_distribution``. None is "response".

        Returns
        -------
        ndarray of shape (n_rows, 2, n_outputs)
            The lower and upper ends.
        """
        check_level(level)
        check_option("kind", kind, (*KINDS, None))
        return self.predict_distribution(X, kind or "response").interval(level)

    def sample_posterior(
        self,
        X: ArrayLike | None = None,
        n_samples: int = 300,
        include: Iterable[str] = FIELDS,
        random_state: Any = None,
    ) -> PosteriorSamples:
        """Draw the parameters and, given X, fields that are joint across rows and outputs.

        Parameters
        ----------
        X : array-like or data frame of shape (n_rows, n_features), default=None
            Where to draw the fields. None draws the parameters alone.
        n_samples : int, default=300
            The number of independent draws.
        include : tuple of {"w", "mean", "y"}, default=("w", "mean", "y")
            The outputs' spatial parts, their means, and observations.
        random_state : int, RandomState or Generator, default=None
            None takes the estimator's. A seed gives the same draws on any number of threads.

        Returns
        -------
        PosteriorSamples
            Draws are on the first axis, rows on the second, and outputs on the last. The variances
            and ``output_cov`` come from a Laplace approximation. All else is drawn independently of
            them, at the fitted covariance.
        """
        check_is_fitted(self)
        table, q = None if X is None else self._read_new(X), self.n_outputs_
        n_rows = 0 if table is None else len(table)
        names = check_draw_request(n_samples, include, n_rows, self.n_features_in_, q)
        with self._resources():
            rows = None if table is None else self._encode(table)
            samples = self._posterior.draw(n_samples, self._seed(random_state), rows, names)
        samples.coef_names = self._layout.covariate_names
        return samples

    def summary(self) -> Summary:
        """Tabulate each output's coefficients and variances, the correlations and the fields.

        Returns
        -------
        Summary
            Print it, or call its ``to_frame``.
        """
        check_is_fitted(self)
        return Summary(type(self).__name__, *summarize(self._posterior, self._layout))

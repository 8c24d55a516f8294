"""The latent NNGP, whatever its likelihood."""

from collections.abc import Callable, Iterable
from copy import deepcopy
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri
from sklearn.utils.validation import check_is_fitted

from skspatial_bayes._estimators.base import SpatialEstimator
from skspatial_bayes._estimators.docstrings import Class, with_shared_docs
from skspatial_bayes._estimators.forms import TakesCovariance
from skspatial_bayes._inference.distributions import NORMAL_DF, PredictiveDistribution
from skspatial_bayes._inference.generalized.distributions import (
    ExpectationDistribution,
    OutcomeDistribution,
)
from skspatial_bayes._inference.generalized.fitting import Data, fit_generalized
from skspatial_bayes._inference.mixture import KINDS
from skspatial_bayes._inference.samples import FIELDS, PosteriorSamples, check_draw_request
from skspatial_bayes._inference.summary import Estimate, Summary
from skspatial_bayes._inputs.table import Table
from skspatial_bayes._likelihoods.base import Likelihood
from skspatial_bayes._models.base import Targets
from skspatial_bayes._runtime.arrays import Floats
from skspatial_bayes._runtime.checks import (
    check_count,
    check_level,
    check_number,
    check_option,
    draw_seed,
)
from skspatial_bayes.covariance._anisotropy import describe_anisotropy
from skspatial_bayes.covariance._domain import Axes
from skspatial_bayes.covariance._forms import AUTO, is_auto

_CHUNK_ROWS = 2**15

_PARAMETERS = """n_neighbors : int, default=15
        The earlier sites that each site conditions on. With all of them, the prior is the exact GP.
    $space
    $covariance
    sigma2 : float or "auto", default="auto"
        The variance of the field, on the scale of the link.
    n_threads : int, default=None
        None uses all cores, or inside a joblib or Dask worker that worker's share.
    random_state : int, RandomState or Generator, default=None
        Seeds ``sample_posterior``. Fits and predictions always repeat.
    verbose : int, default=0
        Whether long steps show a progress bar."""

_ATTRIBUTES = """$mean_attributes
    sigma2_ : float
        The variance of the field, on the scale of the link.
    covariance_ : Form
        The fitted covariance.
    phi_, nu_, time_scale_ : float or None
        The first term's values. None where they do not apply.
    anisotropy_ : ndarray of shape (n_axes, n_axes)
        The map of the coordinates; the identity if isotropic.
    effective_range_ : float
        The distance at which the correlation falls to 0.05.
    log_evidence_ : float
        The approximate log marginal likelihood. Above 300 sites it has some sampling error.
    coord_indices_ : ndarray of int
        The positions of the coordinates in X."""


def with_generalized_docs(cls: Class) -> Class:
    """Fill in the parameters and attributes that both estimators have."""
    parts = {"generalized_parameters": _PARAMETERS, "generalized_attributes": _ATTRIBUTES}
    return with_shared_docs(with_shared_docs(cls, parts))


class GeneralizedNNGP(TakesCovariance, SpatialEstimator):
    """Base class. A subclass reads y, sets ``_layout``, and calls ``_fit`` with its likelihood."""

    n_neighbors: int
    sigma2: Any
    random_state: Any
    _default_kind: ClassVar[str]

    def _check_parameters(self) -> None:
        self._check_covariance()
        check_count("n_neighbors", self.n_neighbors)
        check_number("sigma2", self.sigma2, also=AUTO)
        draw_seed(deepcopy(self.random_state or 0))

    def _fit(
        self, table: Table, y: Floats, weights: Floats, likelihood: Likelihood, free: list[str]
    ) -> None:
        """Learn the covariance, and the likelihood's ``free`` parameters."""
        layout = self._layout
        columns = layout.points(table), layout.covariates(table), y, layout.exposure(table)
        delta2 = "auto" if is_auto(self.sigma2) else 1 / self.sigma2
        choices = self._settled_forms(layout, delta2)
        data = Data(*columns, weights, layout.n_space)
        fit = fit_generalized(data, likelihood, free, choices, int(self.n_neighbors))
        self._posterior, self._scaling = fit.posterior, fit.scaling
        self._identified, self.log_evidence_ = fit.identified, fit.log_evidence

        covariance, beta = fit.posterior.model.covariance, self._in_user_units(fit.posterior.beta)
        self.intercept_, self.coef_ = float(beta[0]), beta[1:]
        self.sigma2_, self.covariance_ = fit.posterior.sigma2, deepcopy(covariance.form)
        self.phi_, self.nu_, self.time_scale_ = map(covariance.value, ("phi", "nu", "time_scale"))
        self.anisotropy_ = np.array(covariance.anisotropy)
        self.effective_range_ = float(covariance.effective_range)
        self.coord_indices_ = np.array(layout.coord_columns)

    def _in_user_units(self, beta: Floats) -> Floats:
        coefficients = self._posterior.unit * beta @ self._scaling.to_user.T
        coefficients[..., 0] += self._posterior.level
        return coefficients

    def _training_points(self) -> Floats:
        return self._posterior.model.training_points

    def _encode(self, table: Table) -> tuple[Targets, Floats]:
        design = self._scaling.design(self._layout.covariates(table))
        return Targets(self._layout.points(table)), design

    def _fill(self, out: Floats, table: Table, compute: Callable[[Table], Any]) -> Floats:
        """Predict into the first axis of ``out``, a chunk of rows at a time."""
        self._in_chunks(out[np.newaxis], _CHUNK_ROWS, lambda rows: compute(table[rows]))
        return out

    def _marginals(self, table: Table, kind: str = "mean") -> tuple[Floats, Floats]:
        targets, design = self._encode(table)
        mean, sd = self._posterior.marginals(targets, None if kind == "latent" else design)
        if kind != "latent":
            self._posterior.likelihood.warn_if_capped(mean)
        return mean, sd

    def _average(self, table: Table) -> Floats:
        return self._posterior.likelihood.average(*self._marginals(table))

    def _distribution(
        self, table: Table, kind: str, marginals: Iterable[Floats] | None = None
    ) -> PredictiveDistribution:
        mean, sd = self._marginals(table, kind) if marginals is None else marginals
        likelihood = self._posterior.likelihood
        if kind == "latent" or (kind == "mean" and likelihood.lowest < 0):
            return PredictiveDistribution(mean, sd, NORMAL_DF)
        linked = ExpectationDistribution if kind == "mean" else OutcomeDistribution
        return linked(likelihood, mean, sd, self._layout.exposure(table))

    def predict_distribution(self, X: ArrayLike, kind: str = "response") -> PredictiveDistribution:
        """Predict each row's whole marginal distribution.

        Parameters
        ----------
        X : array-like or data frame of shape (n_rows, n_features)
            The same columns as at fit.
        kind : {"response", "mean", "latent"}, default="response"
            A new outcome, which for the classifier is 1 for ``classes_[1]`` and else 0; its
            expectation; or the spatial field w alone, on the scale of the link.

        Returns
        -------
        PredictiveDistribution
            With ``mean``, ``std``, ``ppf``, ``cdf``, ``sf``, ``logpdf``, ``interval`` and
            ``crps``. For a count, or Tweedie's 0, ``logpdf`` is the log of a probability.
        """
        check_option("kind", kind, KINDS)
        table = self._read_new(X)
        marginals = np.empty((2, len(table)))
        self._fill(marginals.T, table, lambda rows: np.column_stack(self._marginals(rows, kind)))
        return self._distribution(table, kind, marginals)

    def predict_interval(
        self, X: ArrayLike, level: float = 0.95, kind: str | None = None
    ) -> Floats:
        """Predict a central interval at each row.

        Parameters
        ----------
        X : array-like or data frame of shape (n_rows, n_features)
            The same columns as at fit.
        level : float, default=0.95
            The probability inside the interval. That of a count holds at least so much.
        kind : {"response", "mean", "latent"}, default=None
            As for ``predict_distribution``. None is "mean" for the classifier, which is the
            probability of ``classes_[1]``, and else "response".

        Returns
        -------
        ndarray of shape (n_rows, 2)
            The lower and upper ends.
        """
        check_level(level)
        check_option("kind", kind, (*KINDS, None))
        table, chosen = self._read_new(X), kind or self._default_kind
        ends = np.empty((len(table), 2))
        return self._fill(
            ends, table, lambda rows: self._distribution(rows, chosen).interval(level)
        )

    def sample_posterior(
        self,
        X: ArrayLike | None = None,
        n_samples: int = 300,
        include: Iterable[str] = FIELDS,
        random_state: Any = None,
    ) -> PosteriorSamples:
        """Draw the coefficients and, given X, fields that are joint across its rows.

        Parameters
        ----------
        X : array-like or data frame of shape (n_rows, n_features), default=None
            Where to draw the fields. None draws the coefficients alone.
        n_samples : int, default=300
            The number of independent draws.
        include : tuple of {"w", "mean", "y"}, default=("w", "mean", "y")
            The spatial field on the scale of the link; the probability or expectation; a new
            outcome. The classifier's outcomes are 1 for ``classes_[1]``, else 0.
        random_state : int, RandomState or Generator, default=None
            None takes the estimator's. A seed gives the same draws on any number of threads.

        Returns
        -------
        PosteriorSamples
            Draws are on the first axis, and rows on the second. ``sigma2`` and ``phi`` do not vary.
        """
        check_is_fitted(self)
        table = None if X is None else self._read_new(X)
        n_rows = 0 if table is None else len(table)
        names = check_draw_request(n_samples, include, n_rows, self.n_features_in_)
        seed = self._seed(random_state)
        fields: dict[str, Any] = {}
        beta = self._posterior.draw_beta(n_samples, seed)
        if table is not None and names:
            with self._resources():
                inputs = *self._encode(table), self._layout.exposure(table)
                fields = self._posterior.draw_fields(*inputs, beta, seed, names)
        coefficients = self._in_user_units(beta)
        return PosteriorSamples(
            intercept=coefficients[:, 0],
            coef=coefficients[:, 1:],
            sigma2=np.full(n_samples, self.sigma2_),
            phi=None if self.phi_ is None else np.full(n_samples, self.phi_),
            coef_names=self._layout.covariate_names,
            **fields,
        )

    def summary(self) -> Summary:
        """Tabulate the coefficients' posterior, on the scale of the link, and the other values.

        Returns
        -------
        Summary
            Print it, or call its ``to_frame``.
        """
        check_is_fitted(self)
        posterior, names = self._posterior, ["intercept", *self._layout.covariate_names]
        means = self._in_user_units(posterior.beta).tolist()
        sds = posterior.unit * np.linalg.norm(self._scaling.to_user @ posterior.root, axis=1)
        z, rows = float(ndtri(0.975)), []
        for name, mean, sd, identified in zip(names, means, sds.tolist(), self._identified):
            note = "" if identified else "not identified"
            rows.append(Estimate(name, mean, sd, mean - z * sd, mean + z * sd, note))
        values = {"sigma2": self.sigma2_, "phi": self.phi_, "nu": self.nu_}
        values["time_scale"] = self.time_scale_
        values |= {
            name: getattr(posterior.likelihood, name) for name in posterior.likelihood.parameters
        }
        for name, value in values.items():
            if value is not None:
                rows.append(Estimate(name, value, np.nan, np.nan, np.nan))
        notes = [
            f"log evidence: {self.log_evidence_:.2f}",
            f"covariance: {self.covariance_}",
            *describe_anisotropy(self.anisotropy_, Axes.of(self._layout)),
            "Intervals take the parameters that have no sd as known.",
        ]
        return Summary(type(self).__name__, rows, notes)

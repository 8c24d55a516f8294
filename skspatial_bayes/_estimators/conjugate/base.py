"""The methods and attributes of every estimator whose posterior is a conjugate mixture."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from copy import deepcopy
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from skspatial_bayes._estimators.base import SpatialEstimator
from skspatial_bayes._estimators.several import OutputsRegressor
from skspatial_bayes._inference.distributions import PredictiveDistribution
from skspatial_bayes._inference.draws import draw_posterior
from skspatial_bayes._inference.estimates import MOST_CORRELATED_OUTPUTS, summarize
from skspatial_bayes._inference.mixture import KINDS, Mixture
from skspatial_bayes._inference.samples import FIELDS, PosteriorSamples, check_draw_request
from skspatial_bayes._inference.screening import find_copies, warn_of_copies, warn_of_wild_values
from skspatial_bayes._inference.summary import Summary
from skspatial_bayes._inference.training import Training
from skspatial_bayes._inputs.layout import Layout
from skspatial_bayes._inputs.outputs import Outputs, read_outputs
from skspatial_bayes._inputs.table import Table, read_noise_weight
from skspatial_bayes._models.base import Targets
from skspatial_bayes._runtime.arrays import Floats, Ints
from skspatial_bayes._runtime.checks import check_level, check_memory, check_option, warn
from skspatial_bayes.covariance import Radial
from skspatial_bayes.covariance._anisotropy import describe_anisotropy
from skspatial_bayes.covariance._domain import Axes

_FAR_WEIGHT = 4.0


class ConjugateEstimator(OutputsRegressor, SpatialEstimator, ABC):
    """Base class. A subclass turns ``Training`` rows into a ``Mixture``, and gets all the rest."""

    __metadata_request__fit: ClassVar = {"noise_weight": True}
    __metadata_request__predict: ClassVar = {"return_std": True, "noise_weight": True}

    _mixture: Mixture
    _positions: Ints | None = None
    """Each training row's position among those that are no copies, if some are."""

    @property
    def _outputs(self) -> Outputs:
        return self._mixture.outputs

    def _check_parameters(self) -> None:
        """Refuse bad parameters, before any work is done."""

    @abstractmethod
    def _infer_layout(self, table: Table) -> Layout:
        """Give each column its role."""

    @abstractmethod
    def _fit_mixture(self, training: Training) -> Mixture:
        """Return the posterior, and set the attributes that only this class has."""

    def fit(self, X: ArrayLike, y: ArrayLike, noise_weight: ArrayLike | None = None) -> Self:
        """Fit the posterior. If that fails, the estimator stays as it was.

        Parameters
        ----------
        X : array-like or data frame of shape (n_rows, n_features)
            The coordinates and the covariates.
        y : array-like or data frame of shape (n_rows,) or (n_rows, n_outputs)
            The response. Several outputs share one range and noise ratio, and add a last axis to
            every prediction and draw.
        noise_weight : array-like of shape (n_rows,), default=None
            Row i has the noise variance ``tau2 / noise_weight[i]``.

        Returns
        -------
        self
        """
        with self._fitting():
            self._check_parameters()
            self._fit_training(self._read_rows(X, y, noise_weight))
            self._mixture.release()
            self._finish_fit()
        return self

    def _finish_fit(self) -> None:
        """Do what only a user's own fit needs, and not that of a part."""
        prior = self._mixture.components[0].prior
        if prior.n_flat > max(5, prior.moments.n_rows / 5):
            warn(
                f"With {prior.n_flat} coefficients for {prior.moments.n_rows} rows, the flat prior "
                "makes intervals too narrow. Give a beta_prior, or use fewer covariates."
            )

    def _read_rows(self, X: Any, y: Any, noise_weight: Any, first: bool = True) -> Training:
        table = self._read_training(X, y, reset=first)
        (y, names), weights = (
            read_outputs(y, len(table)),
            read_noise_weight(noise_weight, len(table)),
        )
        if not first:
            self._layout.check(table)
            self._mixture.outputs.check_same(y, names)
        layout = self._infer_layout(table) if first else self._layout.covering(table)
        training = Training.from_table(layout, table, y, weights)
        regressors = training.points, training.covariates
        outputs = Outputs.of(y, names, *regressors) if first else self._mixture.outputs
        training = replace(training, outputs=outputs)
        return self._screened(training) if layout.n_space else training

    def _screened(self, training: Training) -> Training:
        for label, y in zip(training.outputs.labels, training.y.reshape(len(training), -1).T):
            name = f"Output {label}" if training.outputs.shape else "y"
            warn_of_wild_values(training.covariates, y, training.noise, name)
        self.__dict__.pop("_positions", None)
        rows = training.points, training.layout.n_space, training.covariates, training.y
        if copies := find_copies(*rows, training.noise):
            warn_of_copies(len(training) - len(copies.kept), copies.n_doubtful, len(training))
            self._positions = copies.positions
            return training[copies.kept]
        return training

    def _fit_training(self, training: Training) -> Self:
        self._publish(self._fit_mixture(training), training.layout)
        return self

    def _publish(self, mixture: Mixture, layout: Layout) -> None:
        """Set the attributes. In a mixture they are posterior means."""
        self._mixture, self._layout = mixture, layout
        coefficients = mixture.average(lambda c: c.mean_coefficients)
        linear = any(component.terms.trend == "linear" for component in mixture.components)
        for_each_output: Any = np.array if mixture.outputs.shape else float
        self.intercept_ = for_each_output(coefficients[0])
        self.trend_coef_ = coefficients[1 : 1 + linear * layout.n_space].T
        self.coef_ = coefficients[1 + layout.n_space :].T
        self.sigma2_ = for_each_output(mixture.average(lambda c: c.posterior.sigma2))
        self.tau2_ = for_each_output(
            mixture.average(lambda c: c.posterior.sigma2 * c.model.covariance.delta2)
        )
        self._publish_outputs()
        if not layout.n_space:
            return

        def average(name: str) -> Any:
            if any(c.model.covariance.value(name) is None for c in mixture.components):
                return None
            return mixture.average(lambda c: c.model.covariance.value(name)).tolist()

        self.covariance_ = deepcopy(mixture.heaviest.model.covariance.form)
        self.phi_, self.delta2_, self.nu_ = average("phi"), average("delta2"), average("nu")
        self.anisotropy_ = np.array(mixture.average(lambda c: c.model.covariance.anisotropy))
        self.time_scale_ = average("time_scale")
        self.effective_range_ = float(mixture.average(lambda c: c.model.effective_range))
        self.jitter_ = max(component.model.covariance.jitter for component in mixture.components)
        self.coord_indices_ = np.array(layout.coord_columns)

    def _publish_outputs(self) -> None:
        self._name_outputs()
        self.output_cov_ = self._mixture.average(lambda c: c.posterior.output_cov)

    def _predict_chunks(
        self, table: Table, n_results: int, compute: Callable[..., Any], *noise: Floats
    ) -> Floats:
        """Fill an array of shape (n_results, n_rows[, n_outputs]), with little other memory."""
        width = len(self._mixture.components) * self.n_outputs_
        return self._in_chunks(
            np.empty((n_results, len(table), *self._mixture.outputs.shape)),
            int(np.clip(2**22 // width, 2**12, 2**17)),
            lambda rows: compute(*self._encode(table[rows]), *(one[rows] for one in noise)),
        )

    def _encode(self, table: Table) -> tuple[Targets, Floats]:
        return Targets(self._layout.points(table)), self._layout.covariates(table)

    def _read_noise(self, noise_weight: Any, n_rows: int, is_used: bool = True) -> Floats:
        """Return the new rows' noise variances, over tau2."""
        if noise_weight is None:
            noise_weight, typical = 1.0, 1 / self._mixture.heaviest.prior.moments.mean_noise
            if is_used and not 1 / _FAR_WEIGHT < typical < _FAR_WEIGHT:
                warn(
                    f"The new rows count as having weight 1, and so {typical**0.5:.3g} times the "
                    f"noise sd of a typical training row, whose weight is {typical:.3g}. Pass "
                    "their noise_weight, or ask for kind='mean', which has no noise."
                )
        if np.ndim(noise_weight) == 0:
            return np.broadcast_to(1 / read_noise_weight([noise_weight], 1), n_rows)
        return 1 / read_noise_weight(noise_weight, n_rows)

    def predict(
        self, X: ArrayLike, return_std: bool = False, noise_weight: ArrayLike | None = None
    ) -> Floats | tuple[Floats, Floats]:
        """Predict the response. A row's result does not depend on the other rows.

        Parameters
        ----------
        X : array-like or data frame of shape (n_rows, n_features)
            The same columns as at fit.
        return_std : bool, default=False
            Whether to return the sd too.
        noise_weight : float or array-like of shape (n_rows,), default=None
            The new rows' weights, as in ``fit``. None is 1.

        Returns
        -------
        mean : ndarray of shape (n_rows,) or (n_rows, n_outputs)
            The posterior predictive mean.
        std : ndarray of the same shape
            The sd of a new observation, noise included. Only if ``return_std``.
        """
        table = self._read_new(X)
        noise = self._read_noise(noise_weight, len(table), return_std)
        if not return_std:
            return self._predict_chunks(table, 1, self._mixture.mean)[0]

        def moments(targets: Targets, covariates: Floats, noise: Floats) -> tuple[Floats, Floats]:
            distribution = self._mixture.distribution(targets, covariates, "response", noise)
            return distribution.mean(), distribution.std()

        mean, std = self._predict_chunks(table, 2, moments, noise)
        return mean, std

    def predict_interval(
        self,
        X: ArrayLike,
        level: float = 0.95,
        kind: str | None = None,
        noise_weight: ArrayLike | None = None,
    ) -> Floats:
        """Predict a central interval at each row.

        Parameters
        ----------
        X : array-like or data frame of shape (n_rows, n_features)
            The same columns as at fit.
        level : float, default=0.95
            The probability inside the interval.
        kind : {"response", "mean", "latent"}, default=None
            A new observation, which None stands for; the same without its noise; or the field w.
        noise_weight : float or array-like of shape (n_rows,), default=None
            The new rows' weights, as in ``fit``. None is 1.

        Returns
        -------
        ndarray of shape (n_rows, 2) or (n_rows, 2, n_outputs)
            The lower and upper ends.
        """
        check_level(level)
        check_option("kind", kind, (*KINDS, None))
        table, wanted = self._read_new(X), kind or "response"
        noise = self._read_noise(noise_weight, len(table), wanted == "response")

        def ends(targets: Targets, covariates: Floats, noise: Floats) -> Floats:
            distribution = self._mixture.distribution(targets, covariates, wanted, noise)
            return distribution.interval(level).swapaxes(0, 1)

        return self._predict_chunks(table, 2, ends, noise).swapaxes(0, 1)

    def predict_distribution(
        self, X: ArrayLike, kind: str = "response", noise_weight: ArrayLike | None = None
    ) -> PredictiveDistribution:
        """Predict each row's whole marginal distribution.

        Parameters
        ----------
        X : array-like or data frame of shape (n_rows, n_features)
            The same columns as at fit.
        kind : {"response", "mean", "latent"}, default="response"
            A new observation; the same without its noise; or the spatial field w alone.
        noise_weight : float or array-like of shape (n_rows,), default=None
            The new rows' weights, as in ``fit``. None is 1.

        Returns
        -------
        PredictiveDistribution
            With ``mean``, ``std``, ``ppf``, ``cdf``, ``sf``, ``logpdf``, ``interval`` and ``crps``.
        """
        check_option("kind", kind, KINDS)
        table, mixture = self._read_new(X), self._mixture
        size = len(mixture.components)
        what = f"A mixture of {size:,} components at {len(table):,} rows"
        n_bytes = 24.0 * size * len(table) * self.n_outputs_
        check_memory(n_bytes, what, "Use predict or predict_interval instead.")
        noise = self._read_noise(noise_weight, len(table), kind == "response")

        def parameters(targets: Targets, covariates: Floats, noise: Floats) -> Floats:
            distribution = mixture.distribution(targets, covariates, kind, noise)
            return np.vstack([distribution.loc, distribution.scale])

        loc, scale = np.split(self._predict_chunks(table, 2 * size, parameters, noise), 2)
        return PredictiveDistribution(loc, scale, mixture.degrees_of_freedom, mixture.weights)

    def sample_posterior(
        self,
        X: ArrayLike | None = None,
        n_samples: int = 300,
        include: Iterable[str] = FIELDS,
        random_state: Any = None,
        noise_weight: ArrayLike | None = None,
    ) -> PosteriorSamples:
        """Draw the parameters and, given X, fields that are joint across its rows.

        Parameters
        ----------
        X : array-like or data frame of shape (n_rows, n_features), default=None
            Where to draw the fields. None draws the parameters alone.
        n_samples : int, default=300
            The number of independent draws.
        include : tuple of {"w", "mean", "y"}, default=("w", "mean", "y")
            The spatial field, the mean of the response, and new observations.
        random_state : int, RandomState or Generator, default=None
            None takes the estimator's. A seed gives the same draws on any number of threads.
        noise_weight : float or array-like of shape (n_rows,), default=None
            The new rows' weights, as in ``fit``. None is 1.

        Returns
        -------
        PosteriorSamples
            Draws are on the first axis, rows on the second, and several outputs on the last.
        """
        check_is_fitted(self)
        table = None if X is None else self._read_new(X)
        n_rows = 0 if table is None else len(table)
        fields = check_draw_request(
            n_samples, include, n_rows, self.n_features_in_, self.n_outputs_
        )
        targets, covariates = (None, None) if table is None else self._encode(table)
        if table is None and noise_weight is not None:
            raise ValueError("noise_weight is for the rows of X, but X is None.")
        noise = 1.0 if table is None else self._read_noise(noise_weight, len(table), "y" in fields)
        with self._resources():
            seed = self._seed(random_state)
            samples = draw_posterior(
                self._mixture, n_samples, seed, targets, covariates, fields, noise
            )
            self._mixture.release()
        samples.coef_names = self._layout.covariate_names
        return samples

    def summary(self) -> Summary:
        """Tabulate the parameters' posterior means, sds and 95% intervals.

        Returns
        -------
        Summary
            Print it, or call its ``to_frame``.
        """
        check_is_fitted(self)
        rows, notes = summarize(self._mixture, self._layout), []
        if any(row.note == "not identified" for row in rows):
            notes.append(
                "Collinear columns do not harm predictions. Of one-hot ones, drop the first."
            )
        if self.n_outputs_ > MOST_CORRELATED_OUTPUTS:
            notes.append("The correlations are too many to list: see output_cov_.")
        if hasattr(self, "log_evidence_"):
            notes.append(f"log evidence: {self.log_evidence_:.2f}")
        if self._layout.n_space:
            notes += self._describe_covariance()
        if getattr(self, "jitter_", 0):
            notes.append(f"jitter: {self.jitter_:g}")
        return Summary(type(self).__name__, rows, notes)

    def _describe_covariance(self) -> list[str]:
        notes = describe_anisotropy(self.anisotropy_, Axes.of(self._layout))
        if len(self.covariance_.terms) > 1 or not isinstance(self.covariance_, Radial):
            notes.insert(0, f"covariance: {self.covariance_}")
        if len({c.model.covariance.value("phi") for c in self._mixture.components}) == 1:
            notes.append(
                "The intervals of sigma2 and tau2 take the covariance as known, so they are too "
                "narrow. inference='full' integrates over a learned phi and delta2."
            )
        return notes

    def _upgrade(self, version: int) -> None:
        if hasattr(self, "_mixture") and not hasattr(self, "n_outputs_"):
            self._publish_outputs()
        if version == 1 and hasattr(self, "phi_"):
            self.covariance_ = deepcopy(self._mixture.heaviest.model.covariance.form)

    def _training_points(self) -> Floats | None:
        each = (component.model.training_points for component in self._mixture.components)
        distinct = list({id(points): points for points in each if points is not None}.values())
        return np.concatenate(distinct) if distinct else None

    def _leave_one_out(self) -> PredictiveDistribution:
        return self._mixture.leave_one_out()[0]

    def _structure_seed(self) -> int:
        """Seed knots, orderings and subsets. With no ``random_state`` a fit still repeats."""
        return 0 if getattr(self, "random_state", None) is None else self._seed()

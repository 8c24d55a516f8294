"""The predictions of a fitted Gaussian estimator, corrected and then mapped back from a warp."""

from collections.abc import Callable, Iterable
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import RegressorMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from skspatial_bayes._estimators.base import SpatialEstimator
from skspatial_bayes._estimators.conjugate.base import ConjugateEstimator
from skspatial_bayes._inference.corrections.correction import Correction
from skspatial_bayes._inference.corrections.warped_distribution import (
    WarpedDistribution,
    expected_value,
)
from skspatial_bayes._inference.corrections.warps import Warp
from skspatial_bayes._inference.distributions import PredictiveDistribution
from skspatial_bayes._inference.draws import draw_posterior
from skspatial_bayes._inference.mixture import KINDS
from skspatial_bayes._inference.samples import FIELDS, PosteriorSamples, check_draw_request
from skspatial_bayes._inference.summary import Summary
from skspatial_bayes._inputs.encoding import Encoding, as_columns, read_mixed
from skspatial_bayes._inputs.table import Table
from skspatial_bayes._models.base import Targets
from skspatial_bayes._runtime.arrays import Floats, Ints
from skspatial_bayes._runtime.checks import check_level, check_memory, check_option, warn
from skspatial_bayes._runtime.threads import map_chunks


def _documented_like_gaussian(method: Any) -> Any:
    method.__doc__ = getattr(ConjugateEstimator, method.__name__).__doc__
    return method


class Forecaster(RegressorMixin, SpatialEstimator):
    """Base class. A fit sets ``estimator_`` and the private attributes below, or None for each."""

    __metadata_request__predict: ClassVar = {"return_std": True, "noise_weight": True}

    estimator_: Any
    verbose: int
    _encoding: Encoding | None
    _correction: Correction | None
    _warp: Warp | None

    @property
    def _gaussian(self) -> ConjugateEstimator:
        inner = self.estimator_
        return inner._gaussian if isinstance(inner, Forecaster) else inner

    def _describe(self) -> list[str]:
        """Return this estimator's footnotes for the summary."""
        return []

    def _check_names(self, X: Any, y: Any, reset: bool) -> None:
        validate_data(self, X, y, reset=reset, skip_check_array=True)

    def _read_training(self, X: Any, y: Any, reset: bool = True) -> Table:
        if reset or self._encoding is None:
            return super()._read_training(X, y, reset)
        columns, encoding = as_columns(X), self._encoding
        self._check_names(X, y, reset)
        strict = set(range(columns.shape[1])).difference(encoding.fills)
        return read_mixed(columns, strict, encoding.levels)[0]

    def _encode(self, table: Table) -> tuple[Targets, Floats, Floats]:
        """Return the points, the inner estimator's covariates, and the codes of any categories."""
        targets, encoding = Targets(self._layout.points(table)), self._encoding
        if encoding is None:
            return targets, self._layout.covariates(table), table.stack([])
        return targets, encoding.covariates(table), encoding.codes(table)

    def _parameters(self, table: Table, kind: str, noise: Floats) -> Floats:
        """Return in rows the locations, the scales and the noise sd, all on the warped scale."""
        gaussian, (targets, covariates, codes) = self._gaussian, self._encode(table)
        forecast = gaussian._mixture.distribution(targets, covariates, kind, noise)
        loc: Floats = forecast.loc
        scale, noise_sd = forecast.scale, np.sqrt(gaussian.tau2_ * noise)
        if self._correction is not None and kind != "latent":
            adjustment = self._correction(targets, covariates, codes)
            loc, scale = adjustment.of_forecast(forecast)
            noise_sd *= adjustment.factor
        if self._warp is not None and kind != "latent" and loc.max() > self._warp.ends[1]:
            warn(
                "Some predictions lie far above all the data, and are held at "
                f"{self._warp.high:g}. Are the covariates in the same units as at fit?"
            )
        return np.vstack([loc, scale, noise_sd])

    def _distribution(self, parameters: Floats, kind: str) -> PredictiveDistribution:
        mixture, (loc, scale) = self._gaussian._mixture, np.split(parameters[:-1], 2)
        df = mixture.degrees_of_freedom
        if self._correction is not None and self._correction.df and kind != "latent":
            df = np.minimum(df, self._correction.df)
        base = PredictiveDistribution(loc, scale, df, mixture.weights)
        if self._warp is None or kind == "latent":
            return base
        return WarpedDistribution(base, self._warp, parameters[-1] if kind == "mean" else None)

    def _read_noise(self, noise_weight: Any, n_rows: int, is_used: bool) -> Floats:
        # After a warp, the noise moves the mean too.
        return self._gaussian._read_noise(noise_weight, n_rows, is_used or self._warp is not None)

    def _predict_chunks(
        self, table: Table, kind: str, noise: Floats, n_outputs: int, read: Callable[[Floats], Any]
    ) -> Floats:
        """Fill an array of shape (n_outputs, n_rows) from the parameters of chunks of rows."""
        size = int(np.clip(2**21 // len(self._gaussian._mixture.components), 2**12, 2**16))
        return self._in_chunks(
            np.empty((n_outputs, len(table))),
            size,
            lambda rows: read(self._parameters(table[rows], kind, noise[rows])),
        )

    @_documented_like_gaussian
    def predict(
        self, X: ArrayLike, return_std: bool = False, noise_weight: ArrayLike | None = None
    ) -> Floats | tuple[Floats, Floats]:
        table = self._read_new(X)
        noise = self._read_noise(noise_weight, len(table), return_std)

        def moments(parameters: Floats) -> list[Floats]:
            forecast = self._distribution(parameters, "response")
            return [forecast.mean(), forecast.std()] if return_std else [forecast.mean()]

        found = self._predict_chunks(table, "response", noise, 1 + bool(return_std), moments)
        return (found[0], found[1]) if return_std else found[0]

    @_documented_like_gaussian
    def predict_interval(
        self,
        X: ArrayLike,
        level: float = 0.95,
        kind: str | None = None,
        noise_weight: ArrayLike | None = None,
    ) -> Floats:
        check_level(level)
        check_option("kind", kind, (*KINDS, None))
        table, wanted = self._read_new(X), kind or "response"
        noise = self._read_noise(noise_weight, len(table), wanted == "response")

        def ends(parameters: Floats) -> Floats:
            return self._distribution(parameters, wanted).interval(level).T

        return self._predict_chunks(table, wanted, noise, 2, ends).T

    @_documented_like_gaussian
    def predict_distribution(
        self, X: ArrayLike, kind: str = "response", noise_weight: ArrayLike | None = None
    ) -> PredictiveDistribution:
        check_option("kind", kind, KINDS)
        table, size = self._read_new(X), len(self._gaussian._mixture.components)
        what = f"A mixture of {size:,} components at {len(table):,} rows"
        check_memory(24.0 * size * len(table), what, "Use predict or predict_interval instead.")
        noise = self._read_noise(noise_weight, len(table), kind == "response")
        parameters = self._predict_chunks(table, kind, noise, 2 * size + 1, np.asarray)
        return self._distribution(parameters, kind)

    @_documented_like_gaussian
    def sample_posterior(
        self,
        X: ArrayLike | None = None,
        n_samples: int = 300,
        include: Iterable[str] = FIELDS,
        random_state: Any = None,
        noise_weight: ArrayLike | None = None,
    ) -> PosteriorSamples:
        check_is_fitted(self)
        gaussian = self._gaussian
        state = getattr(self, "random_state", None) if random_state is None else random_state
        if X is None:
            return gaussian.sample_posterior(None, n_samples, include, state, noise_weight)
        table = self._read_new(X)
        fields = check_draw_request(n_samples, include, len(table), gaussian.n_features_in_)
        noise = self._read_noise(noise_weight, len(table), "y" in fields)
        with self._resources():
            (targets, covariates, codes), seed = self._encode(table), gaussian._seed(state)
            mixture = gaussian._mixture
            samples = draw_posterior(mixture, n_samples, seed, targets, covariates, fields, noise)
            if samples.mean is not None or samples.y is not None:
                self._adjust(samples, targets, covariates, codes, noise)
            mixture.release()
        samples.coef_names = gaussian._layout.covariate_names
        return samples

    def _adjust(
        self,
        samples: PosteriorSamples,
        targets: Targets,
        covariates: Floats,
        codes: Floats,
        noise: Floats,
    ) -> None:
        """Shift, rescale and unwarp the draws of the mean and of y, in place."""
        mixture, noise_sd = self._gaussian._mixture, np.sqrt(self._gaussian.tau2_ * noise)
        if self._correction is not None:
            adjustment = self._correction(targets, covariates, codes)
            noise_sd *= adjustment.factor
            for kind, draws in (("mean", samples.mean), ("response", samples.y)):
                if draws is not None:
                    adjustment.of_draws(
                        draws, mixture.distribution(targets, covariates, kind, noise)
                    )
        if (warp := self._warp) is None:
            return

        def unwarp(part: slice) -> None:
            if samples.mean is not None:
                samples.mean[part] = expected_value(warp, samples.mean[part], noise_sd)
            if samples.y is not None:
                samples.y[part] = warp.inverse(samples.y[part])

        map_chunks(unwarp, len(samples.sigma2), max(1, 2**15 // len(noise_sd)))

    def summary(self) -> Summary:
        """Tabulate the inner estimator's parameters, with notes on any warp and correction.

        Returns
        -------
        Summary
            Print it, or call its ``to_frame``.
        """
        check_is_fitted(self)
        inner = self.estimator_.summary()
        title = f"{type(self).__name__} around {inner.title}"
        return Summary(title, inner.rows, [*inner.footnotes, *self._describe()])

    @property
    def _positions(self) -> Ints | None:
        return self._gaussian._positions

    def _training_points(self) -> Floats | None:
        return self._gaussian._training_points()

    def _leave_one_out(self) -> PredictiveDistribution:
        if self._correction is not None:
            raise ValueError(
                "A learned correction has seen every row, so it has no leave-one-out. "
                "Cross-validate it, or pass its estimator_."
            )
        base = self._gaussian._leave_one_out()
        return base if self._warp is None else WarpedDistribution(base, self._warp)

"""The evidence as a function of the covariance, for any model."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from skspatial_bayes._geometry.boxes import spread
from skspatial_bayes._inference.conjugate import Posterior, fit_with_jitter
from skspatial_bayes._inference.priors import Prior
from skspatial_bayes._models.base import CovarianceModel, SingularError
from skspatial_bayes._models.covariance import Covariance
from skspatial_bayes._models.observations import Moments, Observations
from skspatial_bayes._runtime.arrays import Floats
from skspatial_bayes._runtime.threads import map_tasks

_MIN_THREADED_ROWS = 400


@dataclass(frozen=True)
class Recipe:
    """How to make an estimator's model, and how to tune it cheaply.

    ``build(rows, metric, covariance)`` may do work that depends on ``metric`` alone, such as a
    neighbour search; ``follows_metric`` says whether it does. Tuning starts on a sample of
    ``pilot_sites`` sites, which is ``clustered`` for a model that can resolve short distances.
    """

    build: Callable[[Observations, Floats, Covariance], CovarianceModel]
    pilot_sites: int
    clustered: bool = True
    follows_metric: bool = False


@dataclass(frozen=True)
class Evidence:
    """One set of rows under one recipe and prior."""

    rows: Observations
    recipe: Recipe
    make_prior: Callable[[Moments], Prior]

    @cached_property
    def prior(self) -> Prior:
        return self.make_prior(self.rows.moments)

    def pilot(self) -> "Evidence":
        return self.sample(self.recipe.pilot_sites)

    def without_outliers(self) -> "Evidence":
        """Pull in the few rows whose least-squares residual lies far beyond all the others."""
        values, gram = self.rows.values, self.rows.moments.gram
        beta = self.prior.basis @ self.prior.basis.T @ gram[:-1, -1]
        residuals = values[:, -1] - values[:, :-1] @ beta
        n_extreme = max(2, len(values) // 100)
        if len(values) < 10 * n_extreme:
            return self
        low, high = np.sort(residuals)[[n_extreme, -1 - n_extreme]]
        excess = residuals - np.clip(residuals, low - (high - low) / 2, high + (high - low) / 2)
        if high == low or not excess.any():
            return self
        values = np.column_stack([values[:, :-1], values[:, -1] - excess])
        return Evidence(replace(self.rows, values=values), self.recipe, self.make_prior)

    def sample(self, n_sites: int) -> "Evidence":
        rows = self.rows.sample(n_sites, self.recipe.clustered)
        return self if rows is self.rows else Evidence(rows, self.recipe, self.make_prior)

    def diameter(self, metric: Floats) -> float:
        return spread(self.rows.sites.points @ metric.T)

    def fit(self, covariance: Covariance) -> tuple[CovarianceModel, Posterior]:
        build = partial(self.recipe.build, self.rows, covariance.metric)
        return fit_with_jitter(build, covariance, self.prior)

    def score(self, covariances: list[Covariance], metric: Floats) -> Floats:
        """Return what tuning maximises, with neighbours found under ``metric``."""

        def build(covariance: Covariance) -> CovarianceModel:
            return self.recipe.build(self.rows, metric, covariance).scorer()

        def score_one(covariance: Covariance) -> float:
            try:
                posterior = fit_with_jitter(build, covariance, self.prior)[1]
            except SingularError:
                return -np.inf
            return posterior.log_evidence + self.prior.log_tuning_factor(1.0, covariance.delta2)

        # Small problems share the threads between them; a large one uses all by itself.
        small = _MIN_THREADED_ROWS <= len(self.rows) <= 2 * self.recipe.pilot_sites
        return np.array(map_tasks(score_one, covariances, max_threads=None if small else 1))

    def without_field(self) -> float:
        """Return the score of independent rows."""
        scale = self.prior.scale_at(field_variance=0.0, delta2=1.0)
        posterior = Posterior.update(self.prior, scale, self.rows.independent_statistics())
        return posterior.log_evidence + self.prior.log_tuning_factor(0.0, 1.0)

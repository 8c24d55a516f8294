"""A weighted mixture of conjugate posteriors: the fitted state of every Gaussian estimator.

A plain fit has one component. Quadrature, stacking and meta-kriging differ only in the weights.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
from scipy.special import logsumexp, softmax

from skspatial_bayes._inference.conjugate import Errors, Posterior
from skspatial_bayes._inference.distributions import PredictiveDistribution
from skspatial_bayes._inference.mean_terms import MeanTerms
from skspatial_bayes._inference.priors import Prior
from skspatial_bayes._inputs.outputs import Outputs
from skspatial_bayes._models.base import CovarianceModel, Targets
from skspatial_bayes._runtime.arrays import Floats
from skspatial_bayes._runtime.persistence import saved
from skspatial_bayes._runtime.threads import map_tasks

Item = TypeVar("Item")
Result = TypeVar("Result")

KINDS = ("response", "mean", "latent")
_MANY_COMPONENTS = 12


def map_components(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """Give many components a thread each, and let each of a few use all the threads."""
    # The first runs alone, so that the searches that they share are made once.
    first = function(items[0])
    many = len(items) >= _MANY_COMPONENTS
    return [first, *map_tasks(function, items[1:], max_threads=None if many else 1)]


@saved("component")
@dataclass(frozen=True)
class Component:
    """One covariance model with its posterior."""

    terms: MeanTerms
    prior: Prior
    model: CovarianceModel
    posterior: Posterior

    def coefficients(self, beta: Floats) -> Floats:
        """Map centred betas to the intercept, the trend and the covariates' effects.

        The last two axes are the coefficients and the outputs, even if there is just one.
        """
        matrix, shift = self.terms.uncentring()
        return self.terms.padding() @ (matrix @ beta + shift.reshape(beta.shape[-2:]))

    @property
    def mean_coefficients(self) -> Floats:
        outputs = self.prior.outputs
        padded = self.coefficients(self.posterior.beta.reshape(-1, len(outputs)))
        return padded.reshape(-1, *outputs.shape)

    def fixed_effects(self, design: Floats) -> Floats:
        return self.terms.offset + design @ self.posterior.beta

    def mean(self, targets: Targets, covariates: Floats) -> Floats:
        field = self.posterior.residuals(self.model.kriged_values(targets))
        return self.fixed_effects(self.terms.design(targets.points, covariates)) + field

    def marginals(
        self, targets: Targets, covariates: Floats, kind: str, noise: Floats | float
    ) -> tuple[Floats, Floats]:
        """Return each target's mean, and its variance over sigma2."""
        noisy, scorer = kind == "response", self.model.scorer()
        kriged, variances = (scorer if noisy else self.model).krige(targets)
        if noisy and scorer is not self.model:
            kriged = self.model.kriged_values(targets)
        location, loading = self.posterior.residuals(kriged), -self.posterior.split(kriged)[0]
        if kind != "latent":
            design = self.terms.design(targets.points, covariates)
            location, loading = self.fixed_effects(design) + location, design + loading
        variances += self.posterior.leverage(loading) + noisy * noise * self.model.covariance.delta2
        return location, variances

    def log_density(self, targets: Targets, covariates: Floats, y: Floats, noise: Floats) -> Floats:
        location, variances = self.marginals(targets, covariates, "response", noise)
        errors = Errors(y - location, variances)
        return self.posterior.log_density(errors, self.prior.outputs.informative)

    def scored_posterior(self) -> Posterior:
        """Return the posterior that the evidence and leave-one-out go by."""
        scorer = self.model.scorer()
        return self.posterior if scorer is self.model else Posterior.of(scorer, self.prior)

    def leave_one_out(self) -> tuple[Floats, Floats, float, Floats]:
        """Return each training row's location, scale, df and log density, given the other rows."""
        terms, posterior = self.model.scorer().precision(), self.scored_posterior()
        errors = posterior.left_out_errors(terms)
        location = self.terms.offset + (posterior.split(terms.values)[1] - errors.values)
        log_density = posterior.log_density(errors, self.prior.outputs.informative)
        return location, *posterior.student(errors), log_density


@saved("mixture")
@dataclass(frozen=True)
class Mixture:
    components: list[Component]
    weights: Floats

    @staticmethod
    def of(mixtures: Iterable["Mixture"], weights: Floats) -> "Mixture":
        """Flatten a mixture of mixtures, leaving out those of zero weight."""
        kept = [(mixture, weight) for mixture, weight in zip(mixtures, weights) if weight > 0]
        components = [component for mixture, _ in kept for component in mixture.components]
        return Mixture(components, np.concatenate([weight * m.weights for m, weight in kept]))

    @property
    def heaviest(self) -> Component:
        return self.components[int(np.argmax(self.weights))]

    @property
    def outputs(self) -> Outputs:
        return self.components[0].prior.outputs

    def average(self, quantity: Callable[[Component], Any]) -> Any:
        """Return the weighted mean of a quantity; exactly its value where all components agree."""
        values = np.array([quantity(component) for component in self.components])
        return values[0] if (values == values[0]).all() else np.tensordot(self.weights, values, 1)

    def release(self) -> None:
        for component in self.components:
            component.model.release()

    def drop_factors(self) -> None:
        for component in self.components:
            component.model.drop_factor()

    def mean(self, targets: Targets, covariates: Floats) -> Floats:
        means = map_components(lambda one: one.mean(targets, covariates), self.components)
        return np.einsum("k,k...->...", self.weights, means)

    def distribution(
        self, targets: Targets, covariates: Floats, kind: str, noise: Floats | float = 1.0
    ) -> PredictiveDistribution:
        """Predict rows whose noise variance is ``noise`` times tau2."""

        def student(component: Component) -> tuple[Floats, Floats]:
            location, variances = component.marginals(targets, covariates, kind, noise)
            return location, component.posterior.student_scale(variances)

        locations, scales = zip(*map_components(student, self.components))
        return PredictiveDistribution(locations, scales, self.degrees_of_freedom, self.weights)

    def log_density(self, targets: Targets, covariates: Floats, y: Floats, noise: Floats) -> Floats:
        """Return the density of new rows, jointly over the informative outputs."""
        rows = targets, covariates, y, noise
        parts = map_components(lambda one: one.log_density(*rows), self.components)
        return logsumexp(np.log(self.weights)[:, np.newaxis] + parts, axis=0)

    @property
    def degrees_of_freedom(self) -> Floats:
        return np.array([2 * component.posterior.shape for component in self.components])

    def leave_one_out(self) -> tuple[PredictiveDistribution, Floats]:
        """Predict each training row from the others, and return its joint log density too.

        The weights must be a posterior.
        """
        parts = map_components(Component.leave_one_out, self.components)
        locations, scales, dfs, log_densities = zip(*parts)
        if len(self.components) == 1:
            return PredictiveDistribution(locations, scales, dfs), log_densities[0]
        # Without row i, a component's weight loses the factor p(y_i | other rows).
        log_weights = np.log(self.weights)[:, np.newaxis] - log_densities
        forecast = PredictiveDistribution(locations, scales, dfs, softmax(log_weights, axis=0))
        return forecast, -logsumexp(log_weights, axis=0)

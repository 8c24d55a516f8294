"""A model at fixed parameters, with its coefficients' posterior. A fit mixes one or more."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from itertools import combinations
from typing import Any, TypeAlias

import numpy as np
from scipy.special import polygamma

from skspatial_bayes._inference.coefficients import UNSEEN_SD, CoefficientPrior, Coefficients
from skspatial_bayes._inference.conjugate import Errors, Posterior
from skspatial_bayes._inference.mean_terms import MeanTerms
from skspatial_bayes._inference.penalties import explained
from skspatial_bayes._inference.priors import Prior
from skspatial_bayes._inference.quantities import (
    Quantity,
    correlations,
    covariance_notes,
    covariance_quantities,
    effect_quantities,
    with_errors,
)
from skspatial_bayes._inputs.outputs import ONE_OUTPUT, Outputs
from skspatial_bayes._models.base import CovarianceModel, Targets
from skspatial_bayes._runtime.arrays import Floats, Ints
from skspatial_bayes._runtime.persistence import saved
from skspatial_bayes._runtime.threads import chunks
from skspatial_bayes.effects._blocks import Block, Loadings, scaled
from skspatial_bayes.effects._design import Contrast

MOST_CORRELATED_OUTPUTS = 30  # with more, the correlations are too many to list

FieldSampler: TypeAlias = Callable[
    [np.random.Generator, Floats, Floats], Iterator[dict[str, Floats]]
]
"""Given some results of ``Coefficients.draw``, yields the fields of each draw in turn."""


@dataclass(frozen=True)
class Component(ABC):
    """``errors`` holds the learned parameters' uncertainty, unless a mixture does.

    Throughout, ``noise`` is each row's noise variance over tau2, or under a likelihood its size.
    """

    terms: MeanTerms
    prior: CoefficientPrior
    model: Any
    posterior: Coefficients
    errors: dict[str, Floats] = field(default_factory=dict, kw_only=True)

    @property
    def outputs(self) -> Outputs:
        return ONE_OUTPUT

    @abstractmethod
    def mean(self, targets: Targets, covariates: Floats, noise: Any = 1.0) -> Floats:
        """Return the location of ``marginals`` for a response, more cheaply."""

    @abstractmethod
    def marginals(
        self, targets: Targets, covariates: Floats, kind: str, noise: Any
    ) -> tuple[Floats, Floats]:
        """Return the location and the scale of each target's Student-t."""

    @abstractmethod
    def contrast(self, targets: Targets, contrast: Contrast) -> tuple[Floats, Floats]:
        """Return the location and the scale of a function of the effects."""

    @property
    @abstractmethod
    def blocks(self) -> tuple[Block, ...]:
        """The effects' blocks, with their variances as a user gives them."""

    @property
    @abstractmethod
    def _variances(self) -> tuple[Floats, Floats]:
        """Over sigma2: the blocks' variances, with a last axis for outputs, and a typical row's."""

    @cached_property
    def _spreads(self) -> dict[int, Floats]:
        return {}

    def _spread(self, number: int) -> Floats:
        """Return the variance of what is unseen of one effect, over sigma2, for each output."""
        assert self.terms.effects is not None
        design, (of_blocks, total), posterior = self.terms.effects, self._variances, self.posterior
        if (part := design.parts[number]).has_own_variance:
            return of_blocks[design.blocks.index(part.block)]
        if not (rows := self.terms.contrast(design.variation(number))).any():
            return UNSEEN_SD**2 * total  # a single level shows no spread
        means = rows @ self._by_output(np.atleast_2d(posterior.beta.T).T)
        errors = np.tensordot(rows, self._by_output(posterior.root.T[..., np.newaxis]), (1, 1))
        sigma2 = posterior.student_scale(np.ones(())) ** 2
        return np.mean(means**2 / sigma2 + np.square(errors).sum(axis=1), axis=0)

    def unseen_sds(self, loadings: Loadings) -> Iterator[tuple[Ints, Floats]]:
        """Yield the keys of each effect that has unseen rows, and the rows' sds for each output."""
        for number, (keys, own) in loadings.unseen.items():
            if number not in self._spreads:
                self._spreads[number] = self._spread(number)
            yield keys, np.outer(own, np.sqrt(self._spreads[number]))

    def degrees_of_freedom(self, positions: Ints) -> Floats:
        """Return the effective number of some covariates' coefficients, for each output."""
        assert self.terms.effects is not None
        design, counts = self.terms.effects, np.ones(len(self.posterior.beta))
        sizes = [part.n_penalised for part in design.parts if part.block]
        variances = np.repeat(self._variances[0], sizes, axis=0).T.ravel()
        counts[self.prior.penalised] = explained(self.prior, self.posterior, variances).diagonal()
        return self._by_output(counts[:, np.newaxis])[-design.width :][positions].sum(axis=0)

    @abstractmethod
    def leave_one_out(self) -> tuple[Floats, Floats, float, Floats]:
        """Return each training row's location, scale, df and log density, given the other rows."""

    @abstractmethod
    def field_sampler(
        self, targets: Targets, covariates: Floats, noise: Any, names: tuple[str, ...]
    ) -> FieldSampler:
        """Return a thread-safe source of joint draws of the named ones of w, the mean and y."""

    @abstractmethod
    def draw_parameters(self, rng: np.random.Generator, roots: Floats) -> dict[str, Any]:
        """Return ``output_cov`` and what else ``PosteriorSamples`` holds, for draws of sigma2."""

    @abstractmethod
    def quantities(self) -> dict[str, Quantity]:
        """Return all parameters but the coefficients, by their names in the summary."""

    @abstractmethod
    def notes(self) -> list[str]:
        """Describe the covariance."""

    @property
    def log_evidence(self) -> float:
        return self.posterior.log_evidence

    def release(self) -> None:  # noqa: B027
        """Free what only fitting needs."""

    @property
    def output_cov(self) -> Floats:
        """The covariance of the outputs' fields at one site."""
        return self.terms.scale**2 * self.posterior.output_cov

    def _by_output(self, beta: Floats) -> Floats:
        """Arrange the last two axes of beta as the coefficients and the outputs."""
        return beta

    def coefficients(self, beta: Floats) -> Floats:
        """Map betas to the intercept, the trend and the covariates' effects, with outputs last."""
        (matrix, shift), beta = self.terms.uncentring(), self._by_output(beta)
        in_units = matrix @ beta * self.terms.scale + shift.reshape(len(shift), beta.shape[-1])
        return self.terms.padding() @ in_units

    @property
    def mean_coefficients(self) -> Floats:
        return self.coefficients(np.atleast_2d(self.posterior.beta.T).T)

    def coefficient_marginals(self) -> Floats:
        """Return the location and the scale of each coefficient, and whether it is unknown."""
        posterior, padding = self.posterior, self.terms.padding()
        roots = padding @ self.terms.uncentring()[0] @ self._by_output(posterior.root.T[..., None])
        unit = self.terms.scale * posterior.student_scale(np.ones(()))
        unknown = self._by_output(1.0 - self.prior.identified[:, np.newaxis])
        unknown = padding @ unknown[: self.terms.n_fixed]
        both = self.mean_coefficients, unit * np.linalg.norm(roots, axis=0)
        return np.array(np.broadcast_arrays(*both, unknown))


def output_quantities(
    outputs: Outputs,
    variances: dict[str, list[Quantity]],
    matrices: dict[str, Floats],
    sd: float = 0,
) -> dict[str, Quantity]:
    """Name each output's variances, and the correlations in some covariance matrices."""
    labels, found = outputs.labels, dict[str, Quantity]()
    for j, label in enumerate(labels):
        suffix = f"[{label}]" if outputs.shape else ""
        found |= {name + suffix: each[j] for name, each in variances.items()}
    for name, matrix in matrices.items() if len(labels) <= MOST_CORRELATED_OUTPUTS else ():
        values = correlations(matrix)
        for a, b in combinations(range(len(labels)), 2):
            found[f"{name}[{labels[a]}, {labels[b]}]"] = Quantity(values[a, b], "atanh", sd=sd)
    return found


@dataclass(frozen=True)
class FieldComponent(Component):
    """A model with one field, whose variance is sigma2."""

    model: CovarianceModel

    def release(self) -> None:
        self.model.release()

    @property
    def blocks(self) -> tuple[Block, ...]:
        return self.model.covariance.blocks

    @property
    def _variances(self) -> tuple[Floats, Floats]:
        covariance = self.model.covariance
        of_blocks = np.reshape([block.variance for block in covariance.blocks], (-1, 1))
        return of_blocks, np.array([covariance.signal + covariance.delta2])

    def _unseen(self, loadings: Loadings) -> list[tuple[Ints, Floats]]:
        """Several outputs share their variances over sigma2, and so take the widest."""
        return [
            (keys, sds[:, np.abs(sds).max(axis=0).argmax()])
            for keys, sds in self.unseen_sds(loadings)
        ]

    def contrast(self, targets: Targets, contrast: Contrast) -> tuple[Floats, Floats]:
        posterior, loadings, n_rows = self.posterior, contrast.loadings, len(targets.points)
        kriged: Floats = np.zeros((n_rows, len(posterior.beta) + len(self.outputs)))
        variances: Floats = np.zeros(n_rows)
        if loadings.multipliers is not None:
            kriged, variances = self.model.krige(Targets(targets.points, loadings))
        elif loadings.levels is not None and loadings.weights.any():
            (means, root), levels = self.model.level_posterior(), loadings.of_levels()
            kriged, centre = levels @ means - contrast.shares @ means, contrast.shares @ root
            for rows in chunks(n_rows, 1024):
                variances[rows] = np.square(levels[rows] @ root - centre).sum(axis=1)
        design = self.terms.contrast(contrast.covariates)
        variances += posterior.leverage(design - posterior.split(kriged)[0])
        variances += sum(sd**2 for _, sd in self._unseen(loadings))
        location = design @ posterior.beta + posterior.residuals(kriged)
        return self.terms.scale * location, self.terms.scale * posterior.student_scale(variances)

    def fixed_effects(self, design: Floats) -> Floats:
        return self.terms.offset + self.terms.scale * (design @ self.posterior.beta)

    def mean(self, targets: Targets, covariates: Floats, noise: Any = 1.0) -> Floats:
        field = self.terms.scale * self.posterior.residuals(self.model.kriged_values(targets))
        return self.fixed_effects(self.terms.design(targets.points, covariates)) + field

    def _moments(
        self, targets: Targets, covariates: Floats, kind: str, noise: Any
    ) -> tuple[Floats, Floats]:
        """Return each target's mean, and its variance over sigma2."""
        noisy, scorer = kind == "response", self.model.scorer()
        targets = targets.of_main_field if kind == "latent" else targets
        variances: Any
        kriged, variances = (scorer if noisy else self.model).krige(targets)
        if noisy and scorer is not self.model:
            kriged = self.model.kriged_values(targets)
        location = self.terms.scale * self.posterior.residuals(kriged)
        loading = -self.posterior.split(kriged)[0]
        if kind != "latent":
            design = self.terms.design(targets.points, covariates)
            location, loading = self.fixed_effects(design) + location, design + loading
        variances += self.posterior.leverage(loading) + noisy * noise * self.model.covariance.delta2
        return location, variances + sum(sd**2 for _, sd in self._unseen(targets.loadings))

    def marginals(
        self, targets: Targets, covariates: Floats, kind: str, noise: Any
    ) -> tuple[Floats, Floats]:
        location, variances = self._moments(targets, covariates, kind, noise)
        return location, self.terms.scale * self.posterior.student_scale(variances)

    @abstractmethod
    def _observe(
        self, rng: np.random.Generator, eta: Floats, noise: Any, root: Any, with_y: bool
    ) -> dict[str, Floats]:
        """Turn a draw of the linear predictor into the mean and, if wanted, y."""

    def field_sampler(
        self, targets: Targets, covariates: Floats, noise: Any, names: tuple[str, ...]
    ) -> FieldSampler:
        terms, design = self.terms, self.terms.design(targets.points, covariates)
        unseen, loadings, n_rows = self._unseen(targets.loadings), targets.loadings, len(design)
        if names == ("w",):
            targets = targets.of_main_field
        elif "w" in names and not loadings.are_plain:  # then w is drawn at a twin of each row
            both = loadings.followed_by(loadings.of_main_field())
            targets = Targets(np.vstack([targets.points] * 2), both)
        kriged, draw_errors = self.model.kriged_values(targets), self.model.error_sampler(targets)

        def draw(
            rng: np.random.Generator, roots: Floats, betas: Floats
        ) -> Iterator[dict[str, Floats]]:
            q = roots.shape[1]
            errors = draw_errors(rng, q * len(roots)).T.reshape(-1, q, len(kriged))
            roots, betas = terms.scale * roots, terms.scale * betas
            units = np.broadcast_to(terms.scale * np.eye(q), roots.shape)
            contrasts = np.concatenate([-betas, units], axis=1)  # y less the design's part
            for root, beta, contrast, error in zip(roots, betas, contrasts, errors):
                mix = root if q > 1 else root.item()  # a number multiplies faster
                w = kriged @ contrast + np.dot(mix, error).T
                if names == ("w",):
                    yield {"w": w}
                    continue
                eta = terms.offset + design @ beta + w[:n_rows]
                for keys, sd in unseen:
                    eta += np.dot(mix, sd * rng.standard_normal((q, keys.max() + 1))[:, keys]).T
                yield {"w": w[-n_rows:]} | self._observe(rng, eta, noise, mix, "y" in names)

        return draw

    def draw_parameters(self, rng: np.random.Generator, roots: Floats) -> dict[str, Any]:
        phi = self.model.covariance.value("phi")
        return {"output_cov": self.terms.scale**2 * roots @ roots.mT, "phi": phi}

    def notes(self) -> list[str]:
        return covariance_notes(self.model.covariance) if self.terms.n_space else []


@saved("component")
@dataclass(frozen=True)
class ConjugateComponent(FieldComponent):
    """Normal noise, with sigma2 integrated out."""

    prior: Prior
    posterior: Posterior

    @property
    def outputs(self) -> Outputs:
        return self.prior.outputs

    @property
    def mean_noise(self) -> float:
        return self.prior.moments.mean_noise

    def log_density(self, targets: Targets, covariates: Floats, y: Floats, noise: Floats) -> Floats:
        """Return the density of new rows, jointly over the informative outputs."""
        location, variances = self._moments(targets, covariates, "response", noise)
        return self.posterior.log_density(Errors(y - location, variances), self.outputs.informative)

    def scored_posterior(self) -> Posterior:
        """Return the posterior that the evidence and leave-one-out go by."""
        scorer = self.model.scorer()
        return self.posterior if scorer is self.model else Posterior.of(scorer, self.prior)

    @property
    def log_evidence(self) -> float:
        return self.scored_posterior().log_evidence

    def leave_one_out(self) -> tuple[Floats, Floats, float, Floats]:
        terms, posterior = self.model.scorer().precision(), self.scored_posterior()
        errors = posterior.left_out_errors(terms)
        location = self.terms.offset + (posterior.split(terms.values)[1] - errors.values)
        log_density = posterior.log_density(errors, self.outputs.informative)
        return location, *posterior.student(errors), log_density

    def _observe(
        self, rng: np.random.Generator, eta: Floats, noise: Any, root: Any, with_y: bool
    ) -> dict[str, Floats]:
        if not with_y:
            return {"mean": eta}
        white = np.sqrt(self.model.covariance.delta2 * noise) * rng.standard_normal(eta.T.shape)
        return {"mean": eta, "y": eta + np.dot(root, white).T}

    def draw_parameters(self, rng: np.random.Generator, roots: Floats) -> dict[str, Any]:
        found, delta2 = super().draw_parameters(rng, roots), self.model.covariance.delta2
        tau2 = delta2 * found["output_cov"].diagonal(0, 1, 2)
        return found | {"tau2": tau2, "delta2": delta2 if self.terms.n_space else None}

    def quantities(self) -> dict[str, Quantity]:
        shape, covariance = self.posterior.shape, self.model.covariance
        means, scales = self.output_cov.diagonal(), np.atleast_1d(self.posterior.scales)
        sd = float(np.sqrt(polygamma(1, shape)))

        def each(name: str, link: str, ratio: float) -> list[Quantity]:
            laws = zip(means * ratio, scales * ratio)
            found = (Quantity(mean, link, sd * bool(ratio), shape, scale) for mean, scale in laws)
            return [one.with_error(self.errors.get(name)) for one in found]

        variances = {"sigma2": each("sigma2", "scale", 1.0)}
        if self.terms.n_space:
            variances["tau2"] = each("tau2", "nugget", covariance.delta2)
        matrices = {"corr": np.atleast_2d(self.posterior.scale)}
        found = dict[str, Quantity]()
        for label, sigma2 in zip(self.outputs.labels, means):
            suffix = f"[{label}]" if self.outputs.shape else ""
            own = effect_quantities(scaled(self.blocks, sigma2), covariance.axes, suffix, sd / 2)
            found |= {
                name: one.with_error(self.errors.get(name.removesuffix(suffix)))
                for name, one in own.items()
            }
        found |= output_quantities(self.outputs, variances, matrices, (2 * shape) ** -0.5)
        if not self.terms.n_space:
            return found
        own = covariance_quantities(covariance) | {"delta2": Quantity(covariance.delta2, "nugget")}
        if "effective_range" in own:  # which a taper shortens
            own["effective_range"] = Quantity(self.model.effective_range, "scale")
        return found | with_errors(own, self.errors)

"""The conjugate posterior of beta and sigma2, for any covariance model (Banerjee 2020)."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Self, TypeVar

import numpy as np

from skspatial_bayes._inference.priors import Prior
from skspatial_bayes._kernels import lapack
from skspatial_bayes._models.base import (
    CovarianceModel,
    Precision,
    Sensitivity,
    SingularError,
    Statistics,
)
from skspatial_bayes._models.covariance import Covariance
from skspatial_bayes._runtime.arrays import Floats
from skspatial_bayes._runtime.persistence import saved

Result = TypeVar("Result")

JITTERS = (0.0, 1e-10, 1e-8, 1e-6, 1e-4)


@saved("posterior")
@dataclass(frozen=True)
class Posterior:
    """sigma2 ~ IG(shape, scale), and beta | sigma2 ~ N(beta, sigma2 * root @ root.T)."""

    beta: Floats
    root: Floats
    shape: float
    scale: float
    log_evidence: float

    @classmethod
    def update(cls, prior: Prior, prior_scale: float, statistics: Statistics) -> Self:
        gram = statistics.gram + prior.gram
        lower = prior.basis.T @ gram[:-1, :-1] @ prior.basis
        if not (np.isfinite(gram).all() and lapack.cholesky(lower)):
            raise SingularError
        root = lapack.solve_rows(lower, np.array(prior.basis, order="C"))
        projection = root.T @ gram[:-1, -1]
        shape = prior.shape + statistics.n_rows / 2
        scale = prior_scale + max(gram[-1, -1] - projection @ projection, 0.0) / 2
        log_evidence = (
            (prior.log_volume - statistics.log_det - statistics.n_rows * math.log(2 * math.pi)) / 2
            - np.log(lower.diagonal()).sum()
            + (prior.shape * math.log(prior_scale) - math.lgamma(prior.shape))
            - (shape * math.log(scale) - math.lgamma(shape))
        )
        return cls(root @ projection, root, shape, float(scale), float(log_evidence))

    @classmethod
    def of(cls, model: CovarianceModel, prior: Prior) -> Self:
        prior_scale = prior.scale_at(model.field_variance, model.covariance.delta2)
        return cls.update(prior, prior_scale, model.statistics())

    @property
    def sigma2(self) -> float:
        """The posterior mean of sigma2."""
        return self.scale / (self.shape - 1) if self.shape > 1 else np.inf

    def slopes(self, sensitivity: Sensitivity) -> Floats:
        """Return the derivatives of the log evidence, at a fixed prior."""
        contrast, grams = np.append(-self.beta, 1.0), sensitivity.gram
        volumes = np.einsum("pij,ij->p", grams[:, :-1, :-1], self.root @ self.root.T)
        misfits = self.shape / self.scale * (grams @ contrast @ contrast)
        return -(sensitivity.log_det + volumes + misfits) / 2

    def residuals(self, values: Floats) -> Floats:
        """Return y - X beta for any linear map of Z = [X y]."""
        return values[:, -1] - values[:, :-1] @ self.beta

    def leverage(self, design: Floats) -> Floats:
        """Return the variance of each row's x' beta, over sigma2."""
        projected = design @ self.root
        return np.einsum("ij,ij->i", projected, projected)

    def student_scale(self, relative_variance: Floats) -> Floats:
        """Integrate sigma2 out of a normal whose variance is sigma2 * ``relative_variance``."""
        return np.sqrt(self.scale / self.shape * relative_variance)

    def draw(self, rng: np.random.Generator, n_draws: int) -> tuple[Floats, Floats]:
        """Return draws of sigma2 and of beta."""
        sigma2 = self.scale / rng.standard_gamma(self.shape, n_draws)
        white = rng.standard_normal((n_draws, self.root.shape[1]))
        return sigma2, self.beta + np.sqrt(sigma2)[:, np.newaxis] * (white @ self.root.T)

    def leave_one_out(self, terms: Precision) -> tuple[Floats, Floats, float]:
        """Return the Student-t of each y given all other rows: location, scale and df."""
        # A row that alone identifies a coefficient has a precision of 0, up to rounding.
        floor = 1e-12 * terms.diagonal
        precision = terms.diagonal - self.leverage(terms.solved[:, :-1])
        error = np.where(precision > floor, self.residuals(terms.solved), 0.0)
        precision = np.maximum(precision, floor)
        error /= precision
        scale = np.maximum(self.scale - precision * error**2 / 2, 1e-12 * self.scale)
        shape = self.shape - 0.5
        return terms.values[:, -1] - error, np.sqrt(scale / shape / precision), 2 * shape


def with_least_jitter(compute: Callable[[Covariance], Result], covariance: Covariance) -> Result:
    """Compute with the least of ``JITTERS`` on the diagonal that keeps V positive definite."""
    for jitter in JITTERS:
        with suppress(SingularError):
            return compute(replace(covariance, jitter=jitter) if jitter else covariance)
    raise SingularError(
        f"The covariance matrix is singular even with a jitter of {JITTERS[-1]:g}, for "
        f"{covariance.form} and delta2={covariance.delta2:g}. Raise delta2 or phi."
    )

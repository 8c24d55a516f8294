"""The fitted model: normal marginals of the linear predictor, and joint draws."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from skspatial_bayes._inference.generalized.problem import JITTER, Problem
from skspatial_bayes._inference.generalized.propagation import State
from skspatial_bayes._kernels.lanes import LANES
from skspatial_bayes._likelihoods.base import Likelihood
from skspatial_bayes._models.base import Targets
from skspatial_bayes._models.covariance import Covariance
from skspatial_bayes._models.nngp_latent import LatentNNGP
from skspatial_bayes._runtime.arrays import Floats
from skspatial_bayes._runtime.persistence import saved
from skspatial_bayes._runtime.threads import chunks, map_tasks


@saved("generalized_posterior")
@dataclass(frozen=True)
class GeneralizedPosterior:
    """eta = level + unit * (design @ beta + w), with beta ~ N(beta, root @ root.T).

    ``likelihood`` is in the units of y.
    """

    model: LatentNNGP
    likelihood: Likelihood
    beta: Floats
    root: Floats
    level: float
    unit: float = 1.0

    @classmethod
    def of(
        cls, problem: Problem, covariance: Covariance, likelihood: Likelihood, state: State
    ) -> Self:
        neighborhoods = replace(problem.neighborhoods(covariance), sites=state.pooled.sites)
        fields, beta, root, _ = state.conditional
        model = LatentNNGP(replace(covariance, jitter=JITTER), neighborhoods, fields)
        return cls(model, likelihood, beta, root, problem.level)

    @property
    def sigma2(self) -> float:
        return self.unit**2 / self.model.covariance.delta2

    def marginals(self, targets: Targets, design: Floats | None) -> tuple[Floats, Floats]:
        """Return the mean and sd of eta, or without a design those of w alone."""
        kriged, variances = self.model.krige(targets)
        unexplained = (0.0 if design is None else design) - kriged[:, :-1]
        mean = self.unit * (kriged[:, -1] + unexplained @ self.beta)
        leverage = np.square(self.unit * unexplained @ self.root).sum(axis=1)
        return mean + self.level * (design is not None), np.sqrt(self.sigma2 * variances + leverage)

    def draw_beta(self, n_samples: int, seed: int) -> Floats:
        white = np.random.default_rng(seed).standard_normal((n_samples, len(self.beta)))
        return self.beta + white @ self.root.T

    def draw_fields(
        self,
        targets: Targets,
        design: Floats,
        size: Floats,
        beta: Floats,
        seed: int,
        names: tuple[str, ...],
    ) -> dict[str, Floats]:
        """Return those of ``w``, ``mean`` and ``y`` that are named, one row for each beta."""
        fields: dict[str, Floats] = {name: np.empty((len(beta), len(design))) for name in names}
        kriged, draw_errors = self.model.kriged_values(targets), self.model.error_sampler(targets)

        def fill(block: slice) -> None:
            rng = np.random.Generator(np.random.SFC64([seed, 1 + block.start]))
            w = self.unit * (kriged[:, -1] - beta[block] @ kriged[:, :-1].T)
            w += np.sqrt(self.sigma2) * draw_errors(rng, len(w)).T
            rate = self.likelihood.inverse_link(self.level + self.unit * beta[block] @ design.T + w)
            drawn = {"w": w, "mean": rate * size}
            if "y" in names:
                drawn["y"] = self.likelihood.sample(rate, size, rng)
            for name in names:
                fields[name][block] = drawn[name]

        map_tasks(fill, chunks(len(beta), LANES), "Drawing")
        return fields

"""The geometric median of subset posteriors (Guhaniyogi and Banerjee 2018)."""

import numpy as np
from scipy.spatial.distance import cdist

from skspatial_bayes._inference.samples import PosteriorSamples
from skspatial_bayes._runtime.arrays import Floats
from skspatial_bayes._runtime.threads import map_tasks

KERNELS = ("energy", "gaussian")
_MAX_ITERATIONS = 1000


def n_median_draws(n_subsets: int) -> int:
    """Return the draws to take from each subset. The cost grows with the square of their total."""
    return int(np.clip(6000 // n_subsets, 10, 300))


def median_weights(subsets: list[PosteriorSamples], kernel: str) -> Floats:
    """Return the mixture weights of the median, by Weiszfeld's iteration in the kernel's norm."""
    gram = _mean_kernels(_standardize(subsets), kernel)
    weights = np.full(len(gram), 1 / len(gram))
    for _ in range(_MAX_ITERATIONS):
        pull = gram @ weights
        distances = np.sqrt(np.maximum(gram.diagonal() - 2 * pull + weights @ pull, 1e-24))
        previous, weights = weights, (1 / distances) / np.sum(1 / distances)
        if np.abs(weights - previous).sum() < 1e-9:
            break
    return weights


def _standardize(subsets: list[PosteriorSamples]) -> Floats:
    """Return the draws, of shape (subsets, draws, parameters), free of units."""

    def columns(samples: PosteriorSamples) -> Floats:
        linear = [samples.intercept, samples.trend_coef, samples.coef]
        positive = [samples.sigma2, samples.tau2, samples.phi]
        logs = [np.log(values) for values in positive if values is not None and values.all()]
        parts = [values for values in linear if values is not None] + logs
        return np.hstack([values.reshape(len(values), -1) for values in parts])

    draws = np.array([columns(samples) for samples in subsets])
    draws -= np.median(draws, axis=(0, 1))
    deviation = np.median(np.abs(draws), axis=(0, 1))
    return draws[..., deviation > 0] / deviation[deviation > 0]


def _mean_kernels(draws: Floats, kernel: str) -> Floats:
    pooled = draws.reshape(-1, draws.shape[-1])

    def row(own: Floats) -> Floats:
        distances = cdist(own, pooled)
        values = -distances if kernel == "energy" else np.exp(-(distances**2))
        return values.mean(axis=0).reshape(len(draws), -1).mean(axis=1)

    return np.array(map_tasks(row, list(draws), "Comparing subsets"))

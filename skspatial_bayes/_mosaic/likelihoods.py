"""Likelihoods with canonical links, as functions of the linear predictor ``eta``."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from skspatial_bayes._runtime.arrays import Floats, Ints
from skspatial_bayes._runtime.persistence import saved

# The trapezoid rule beats Gauss-Hermite when a wide normal meets the steep logistic curve.
_NODES = np.linspace(-5, 5, 81)
_WEIGHTS = special.softmax(-(_NODES**2) / 2)
_ATTENUATION = (16 * np.sqrt(3) / (15 * np.pi)) ** 2  # matches the logistic curve to a probit
_LEAST_PROBABILITY = 1e-12
_LARGEST_EXPONENT = 200.0


@saved("mosaic.bernoulli")
@dataclass(frozen=True)
class Bernoulli:
    """Outcomes 0 and 1, with the logit link."""

    dispersion = 1.0

    def log_density(self, y: Floats, eta: Floats) -> Floats:
        """Log likelihood of each row."""
        return y * eta - np.maximum(eta, 0) - np.log1p(np.exp(-np.abs(eta)))

    def derivatives(self, y: Floats, eta: Floats) -> tuple[Floats, Floats]:
        """Slope and negated curvature of `log_density` in ``eta``."""
        probability = special.expit(eta)
        return y - probability, probability * (1 - probability)

    def constant_fit(self, y: Floats, offset: Floats) -> float:
        """The best constant ``eta``, kept finite by half an outcome of each kind."""
        return float(special.logit((y.sum() + 0.5) / (len(y) + 1)))

    def link(self, expected: Floats) -> Floats:
        """The log odds."""
        return special.logit(expected)

    def noise_effect(self, variance: Floats) -> tuple[Floats, Floats]:
        """The gain and shift of ``eta`` that mimic averaging over normal noise in it."""
        return (1 + _ATTENUATION * variance) ** -0.5, np.zeros_like(variance)

    def inverse_link(self, eta: Floats) -> Floats:
        """The probability, never quite 0 or 1."""
        return np.clip(special.expit(eta), _LEAST_PROBABILITY, 1 - _LEAST_PROBABILITY)

    def average(self, mean: Floats, sd: Floats) -> Floats:
        """Expectation of `inverse_link` for a normal ``eta``."""
        total = np.zeros_like(mean)
        for node, weight in zip(_NODES, _WEIGHTS, strict=True):
            total += weight * self.inverse_link(mean + node * sd)
        return total

    def sample(self, expected: Floats, rng: np.random.Generator) -> Ints:
        """Draw outcomes with the given probabilities."""
        return rng.binomial(1, expected)


@saved("mosaic.poisson")
@dataclass(frozen=True)
class Poisson:
    """Counts, with the log link.

    A ``dispersion`` other than 1 makes this a quasi-likelihood: the variance is that many times
    the mean. Predicted rates are held below ``ceiling``; the fit ignores it.
    """

    dispersion: float
    ceiling: float

    @classmethod
    def for_counts(cls, y: Floats, exposure: Floats, dispersion: float = 1.0) -> Poisson:
        """Set the ceiling at twice the highest observed rate, or at one count if all are 0."""
        ceiling = 2 * np.max(y / exposure) if y.any() else 1 / exposure.mean()
        return cls(dispersion, float(ceiling))

    def log_density(self, y: Floats, eta: Floats) -> Floats:
        """Log likelihood of each row, less that of a perfect fit to keep the terms small."""
        gap = eta - np.log(np.where(y > 0, y, 1.0))
        return (y * (gap + 1) - _exp(eta)) / self.dispersion

    def derivatives(self, y: Floats, eta: Floats) -> tuple[Floats, Floats]:
        """Slope and negated curvature of `log_density` in ``eta``."""
        mean = _exp(eta)
        return (y - mean) / self.dispersion, mean / self.dispersion

    def constant_fit(self, y: Floats, offset: Floats) -> float:
        """The best constant ``eta``, kept finite by half a count."""
        return float(np.log(y.sum() or 0.5) - special.logsumexp(offset))

    def link(self, expected: Floats) -> Floats:
        """The log rate."""
        return np.log(expected)

    def noise_effect(self, variance: Floats) -> tuple[Floats, Floats]:
        """The gain and shift of ``eta`` that mimic averaging over normal noise in it."""
        return np.ones_like(variance), variance / 2

    def inverse_link(self, eta: Floats) -> Floats:
        """The rate, positive and at most the ceiling."""
        return np.exp(np.clip(eta, -_LARGEST_EXPONENT, np.log(self.ceiling)))

    def average(self, mean: Floats, sd: Floats) -> Floats:
        """Expectation of `inverse_link` for a normal ``eta``: a censored log-normal mean."""
        sd = np.maximum(sd, 1e-12)
        mean = np.maximum(mean, -_LARGEST_EXPONENT)
        headroom = (np.log(self.ceiling) - mean) / sd
        log_below = mean + sd**2 / 2 + special.log_ndtr(headroom - sd)
        total = _exp(log_below) + self.ceiling * special.ndtr(-headroom)
        return np.minimum(total, self.ceiling)

    def sample(self, expected: Floats, rng: np.random.Generator) -> Ints | Floats:
        """Draw counts with these means: negative binomial if overdispersed, scaled if under."""
        if self.dispersion < 1:
            return self.dispersion * rng.poisson(expected / self.dispersion)
        excess = self.dispersion - 1
        return rng.poisson(rng.gamma(expected / excess, excess) if excess > 0 else expected)


Likelihood = Bernoulli | Poisson


def _exp(eta: Floats) -> Floats:
    """An exponential that a wild trial step cannot overflow."""
    return np.exp(np.minimum(eta, _LARGEST_EXPONENT))

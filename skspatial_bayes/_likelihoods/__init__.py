"""Likelihoods of a linear predictor, which the mosaic and the non-Gaussian NNGP share."""

from typing import Any

from skspatial_bayes._likelihoods.amounts import Gamma, Tweedie
from skspatial_bayes._likelihoods.binary import Bernoulli
from skspatial_bayes._likelihoods.counts import NegativeBinomial, Poisson
from skspatial_bayes._likelihoods.student import StudentT

LIKELIHOODS: dict[str, Any] = {
    "poisson": Poisson,
    "negative_binomial": NegativeBinomial,
    "binomial": Bernoulli,
    "gamma": Gamma,
    "tweedie": Tweedie,
    "student_t": StudentT,
}

"""Markov chain Monte Carlo for one partition, preconditioned by its Laplace approximation.

Under that approximation theta given sigma2 is normal, and in one fixed basis its precision
is diagonal for every sigma2. Standardising theta accordingly gives a vector ``z`` that is
nearly N(0, I) and nearly independent of sigma2, which removes the usual funnel. The sampler
alternates Hamiltonian moves of ``z`` with Metropolis moves of ``log(sigma2)``. Both are
accepted on the exact posterior, so a poor approximation costs speed, not correctness.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from skspatial_bayes._mosaic.laplace import Laplace
from skspatial_bayes._mosaic.problem import Problem, VariancePrior
from skspatial_bayes._runtime.arrays import Floats

_TRAJECTORY = np.pi / 2  # a quarter period takes a standard normal to an independent point
_MAX_LEAPS = 32
_HAMILTONIAN_ACCEPTANCE = 0.8
_METROPOLIS_ACCEPTANCE = 0.44
_VARIANCE_MOVES = 2


@dataclass(frozen=True)
class Schedule:
    """How long to sample: draws kept and discarded in each chain, and the number of chains."""

    n_draws: int
    n_warmup: int
    n_chains: int


def sample(
    problem: Problem,
    prior: VariancePrior,
    fit: Laplace,
    schedule: Schedule,
    rng: np.random.Generator,
) -> tuple[Floats, Floats]:
    """Return theta and sigma2, each with chains on the first axis and draws on the second."""
    chains = _Chains(_Target(problem, prior, fit), schedule.n_chains, rng)
    theta = np.empty((schedule.n_chains, schedule.n_draws, len(fit.mode)))
    sigma2 = np.empty((schedule.n_chains, schedule.n_draws))
    leap, jump = len(fit.mode) ** -0.25, 1.0

    # A diverging trajectory overflows, and is then rejected.
    with np.errstate(over="ignore", invalid="ignore"):
        for sweep in range(-schedule.n_warmup, schedule.n_draws):
            leap_rate = chains.move_coefficients(leap)
            jump_rate = np.mean([chains.move_variance(jump) for _ in range(_VARIANCE_MOVES)])
            if sweep < 0:
                gain = (sweep + schedule.n_warmup + 1) ** -0.6
                leap *= np.exp(gain * (leap_rate - _HAMILTONIAN_ACCEPTANCE))
                jump *= np.exp(gain * (jump_rate - _METROPOLIS_ACCEPTANCE))
            else:
                theta[:, sweep] = chains.target.theta(chains.z, chains.log_sigma2)[0].T
                sigma2[:, sweep] = np.exp(chains.log_sigma2)
    return theta, sigma2


def _score(problem: Problem, theta: Floats) -> Floats:
    slope, _ = problem.derivatives(problem.eta(theta))
    return problem.design.transpose_times(slope)


class _Target:
    """The posterior of ``(z, log sigma2)``. Arrays have one column a chain."""

    def __init__(self, problem: Problem, prior: VariancePrior, fit: Laplace) -> None:
        self.problem, self.prior, self.fit = problem, prior, fit
        self.m = m = problem.design.n_basis
        share, rotation = linalg.eigh(fit.factor[:m].T @ fit.factor[:m] / fit.sigma2)
        self.prior_share = np.clip(share, 0, 1)[:, None]  # of the precision along each axis
        self.axes = fit.factor @ rotation
        # sigma2 moves the mode through the prior, and through the variance that the knots miss.
        self.pull = (self.axes[:m].T @ fit.mode[:m] / fit.sigma2)[:, None]
        low, high = (_score(problem.given(k * fit.sigma2), fit.mode) for k in (0.5, 1.5))
        self.push = (self.axes.T @ (high - low))[:, None]

    def theta(self, z: Floats, log_sigma2: Floats) -> tuple[Floats, Floats]:
        """Return theta, and the scale that ``z`` has along each axis."""
        ratio = self.fit.sigma2 * np.exp(-log_sigma2)
        scale = (1 - self.prior_share + ratio * self.prior_share) ** -0.5
        position = scale * z + scale**2 * (1 - ratio) * (self.pull + self.push / ratio)
        return self.fit.mode[:, None] + self.axes @ position, scale

    def log_density(self, z: Floats, log_sigma2: Floats) -> Floats:
        """Log posterior density, with the Jacobian of the standardisation."""
        theta, scale = self.theta(z, log_sigma2)
        eta, _ = self._eta(theta, log_sigma2)
        gap, restoring = self._prior_terms(theta, log_sigma2)
        return (
            self.problem.log_likelihood(eta.T)
            - np.sum(gap * restoring, axis=0) / 2
            - self.m * log_sigma2 / 2
            + self.prior.log_density(log_sigma2)
            + np.log(scale).sum(axis=0)
        )

    def gradient(self, z: Floats, log_sigma2: Floats) -> Floats:
        """Gradient of `log_density` in ``z``."""
        theta, scale = self.theta(z, log_sigma2)
        eta, gain = self._eta(theta, log_sigma2)
        slope = gain * self.problem.derivatives(eta.T)[0].T
        restoring = self._prior_terms(theta, log_sigma2)[1]
        return scale * (self.axes.T @ (self.problem.design.transpose_times(slope) - restoring))

    def _eta(self, theta: Floats, log_sigma2: Floats) -> tuple[Floats, Floats | float]:
        """`Problem.given` for each chain: the linear predictor, and its gain on the design."""
        problem = self.problem
        offset, linear = problem.offset[:, None], problem.design.times(theta)
        if problem.unresolved is None:
            return offset + linear, 1.0
        variance = np.outer(problem.unresolved[problem.design.site_of_row], np.exp(log_sigma2))
        gain, shift = problem.likelihood.noise_effect(variance)
        return offset + shift + gain * linear, gain

    def _prior_terms(self, theta: Floats, log_sigma2: Floats) -> tuple[Floats, Floats]:
        """Return theta less its prior mean, and the prior precision times that."""
        gap, precision = theta - self.problem.prior_mean[:, None], self.problem.beta_prior.precision
        return gap, np.vstack([gap[: self.m] * np.exp(-log_sigma2), precision @ gap[self.m :]])


class _Chains:
    """Independent chains, advanced together. Each move returns its mean acceptance rate."""

    def __init__(self, target: _Target, n_chains: int, rng: np.random.Generator) -> None:
        self.target, self.rng = target, rng
        self.z = rng.standard_normal((len(target.fit.mode), n_chains))
        self.log_sigma2 = np.log(target.fit.sigma2) + rng.standard_normal(n_chains)
        self.height = target.log_density(self.z, self.log_sigma2)
        # Where zeros abound, a normal draw can land on a cliff that no trajectory leaves.
        while (stranded := self.height < self._peak() - 2 * len(self.z) - 20).any():
            self.z[:, stranded] /= 2
            self.log_sigma2[stranded] = (self.log_sigma2[stranded] + np.log(target.fit.sigma2)) / 2
            self.height = target.log_density(self.z, self.log_sigma2)

    def move_coefficients(self, leap: float) -> float:
        """One Hamiltonian trajectory in ``z``."""
        n_leaps = min(int(np.ceil(_TRAJECTORY / leap)), _MAX_LEAPS)
        size = min(leap, _TRAJECTORY / n_leaps) * self.rng.uniform(0.8, 1.2, len(self.height))
        momentum = self.rng.standard_normal(self.z.shape)
        energy = np.sum(momentum**2, axis=0) / 2
        z = self.z
        for _ in range(n_leaps):
            z = z + size / 2 * momentum
            momentum += size * self.target.gradient(z, self.log_sigma2)
            z += size / 2 * momentum
        return self._accept(z, self.log_sigma2, energy - np.sum(momentum**2, axis=0) / 2)

    def move_variance(self, jump: float) -> float:
        """One random-walk step in ``log(sigma2)``."""
        proposal = self.log_sigma2 + jump * self.rng.standard_normal(len(self.height))
        return self._accept(self.z, proposal, 0.0)

    def _accept(self, z: Floats, log_sigma2: Floats, bonus: Floats | float) -> float:
        height = self.target.log_density(z, log_sigma2)
        chance = np.nan_to_num(np.exp(np.minimum(height - self.height + bonus, 0)))
        moved = self.rng.random(len(chance)) < chance
        self.z = np.where(moved, z, self.z)
        self.log_sigma2 = np.where(moved, log_sigma2, self.log_sigma2)
        self.height = np.where(moved, height, self.height)
        return float(chance.mean())

    def _peak(self) -> float:
        fit = self.target.fit
        return float(self.target.log_density(np.zeros((len(fit.mode), 1)), np.log([fit.sigma2]))[0])

"""SciPy's densities, and expectation propagation by dense algebra on a fine grid."""

import numpy as np
from scipy import special, stats

from tests import oracle

SHAPES = {
    "poisson": {},
    "negative_binomial": {"dispersion": 0.4},
    "binomial": {},
    "gamma": {"dispersion": 0.3},
    "tweedie": {"dispersion": 1.2, "power": 1.4},
    "student_t": {"dispersion": 0.2, "df": 4.0},
    "normal": {"dispersion": 0.2},
    "lognormal": {"dispersion": 0.3},
    "beta": {"dispersion": 0.05},
    "beta_binomial": {"dispersion": 0.2},
    "truncated_poisson": {},
    "truncated_negative_binomial": {"dispersion": 0.4},
}
IDENTITY, LOGIT = ("student_t", "normal"), ("binomial", "beta", "beta_binomial")
SIZELESS = "student_t", "beta"


def size_parameter(name):
    """Return the parameter that names the last column of ``simulate``'s X, if any does."""
    key = "trials" if name in LOGIT else "error_sd" if name == "normal" else "exposure"
    return {} if name in SIZELESS else {key: 3}


class Truncated:
    """Counts, given that they are not 0."""

    def __init__(self, whole):
        self.whole = whole

    def pmf(self, y):
        return np.where(y > 0, self.whole.pmf(y) / self.whole.sf(0), 0)

    def cdf(self, y):
        return 1 - self.whole.sf(y) / self.whole.sf(0)

    def mean(self):
        return self.whole.mean() / self.whole.sf(0)

    def rvs(self, random_state):
        return self.whole.isf(random_state.uniform(0, self.whole.sf(0)))


class Tweedie:
    """A compound Poisson-gamma, with its series written out."""

    def __init__(self, mean, dispersion, power):
        self.count = mean ** (2 - power) / (dispersion * (2 - power))
        self.shape, self.scale = (
            (2 - power) / (power - 1),
            dispersion * (power - 1) * mean ** (power - 1),
        )

    def _mix(self, method, y):
        j = np.arange(1, 120).reshape(-1, *[1] * max(np.ndim(self.count), np.ndim(y)))
        return (stats.poisson.pmf(j, self.count) * method(y, j * self.shape, 0, self.scale)).sum(0)

    def pdf(self, y):
        return np.where(y > 0, self._mix(stats.gamma.pdf, y), np.exp(-self.count))

    def cdf(self, y):
        return np.exp(-self.count) + self._mix(stats.gamma.cdf, y)

    def rvs(self, random_state):
        return random_state.gamma(random_state.poisson(self.count) * self.shape, self.scale)


def expectation(name, eta, size):
    if name.startswith("truncated"):
        return law(name, eta, size).mean()
    return eta if name in IDENTITY else size * (special.expit if name in LOGIT else np.exp)(eta)


def law(name, eta, size):
    if name.startswith("truncated"):
        return Truncated(law(name.removeprefix("truncated_"), eta, size))
    mean, d = expectation(name, eta, size), SHAPES[name].get("dispersion")
    if name == "normal":
        return stats.norm(mean, np.sqrt(d + size**2))
    if name == "lognormal":
        return stats.lognorm(np.sqrt(d), scale=mean * np.exp(-d / 2))
    if name in ("beta", "beta_binomial"):
        shapes = special.expit(eta) / d, special.expit(-eta) / d
        return stats.beta(*shapes) if name == "beta" else stats.betabinom(size, *shapes)
    if name == "poisson":
        return stats.poisson(mean)
    if name == "negative_binomial":
        return stats.nbinom(1 / d, 1 / (1 + d * mean))
    if name == "binomial":
        return stats.binom(size, mean / size)
    if name == "gamma":
        return stats.gamma(1 / d, scale=d * mean)
    if name == "tweedie":
        return Tweedie(mean, **SHAPES[name])
    return stats.t(SHAPES[name]["df"], mean, np.sqrt(d))


def density(name, y, eta, size):
    frozen = law(name, eta, size)
    return frozen.pmf(y) if hasattr(frozen, "pmf") else frozen.pdf(y)


def simulate(name, n_rows, seed=0, phi=5, n_sites=None):
    """Return X with the columns x, y, a covariate and a size; outcomes; and their expectations."""
    rng, n_sites = np.random.default_rng(seed), n_sites or n_rows
    sites, site = rng.random((n_sites, 2)), np.arange(n_rows) % n_sites
    field = np.linalg.cholesky(oracle.kernel(phi)(sites, sites)) @ rng.standard_normal(n_sites)
    covariate, size = rng.standard_normal(n_rows), rng.integers(1, 5, n_rows)
    size = np.ones_like(size) if name in SIZELESS else size / 8 if name == "normal" else size
    eta = 0.5 * covariate + field[site]
    y = law(name, eta, size).rvs(random_state=rng)
    return np.column_stack([sites[site], covariate, size]), y, expectation(name, eta, size)


def propagate(name, y, size, mean, covariance, cavities=False):
    """Return the posterior mean and covariance of eta and the log evidence, or the cavities.

    The prior's first ``len(y)`` entries are observed.
    """
    n, grid = len(y), np.linspace(-9, 9, 901)[:, np.newaxis]
    table, block = density(name, y, grid, size), covariance[:, :n]
    tau, nu = np.ones(n), mean[:n].copy()
    for _ in range(100):
        marginal = block[:n] + np.diag(1 / tau)
        centre = mean + block @ np.linalg.solve(marginal, nu / tau - mean[:n])
        spread = covariance - block @ np.linalg.solve(marginal, block.T)
        v = 1 / (1 / spread.diagonal()[:n] - tau)
        m = v * (centre[:n] / spread.diagonal()[:n] - nu)
        tilted = table * np.exp(-((grid - m) ** 2) / (2 * v)) / np.sqrt(2 * np.pi * v)
        mass = tilted.sum(axis=0)
        first = (grid * tilted).sum(axis=0) / mass
        second = ((grid - first) ** 2 * tilted).sum(axis=0) / mass
        slope, wanted = (first - m) / v, 1 / second - 1 / v
        if name == "student_t":
            wanted = np.maximum(wanted, slope**2 / 25)
        tau, nu = (tau + wanted) / 2, (nu + wanted * first + slope) / 2
    if cavities:
        return m, np.sqrt(v)
    of_sites = stats.norm.logpdf(nu / tau, m, np.sqrt(v + 1 / tau))
    joint = stats.multivariate_normal.logpdf(nu / tau, mean[:n], marginal)
    return centre, spread, joint + np.sum(np.log(mass * 0.02) - of_sites)


def slice_sample(log_posterior, mean, covariance, n_steps, n_chains=100):
    """Draw by elliptical slice sampling (Murray, Adams and MacKay 2010), in many chains at once."""
    rng, root = np.random.default_rng(0), np.linalg.cholesky(covariance)
    normal = stats.multivariate_normal(mean, covariance)

    def log_likelihood(points):
        return log_posterior(points) - normal.logpdf(points)

    state, other = np.zeros((2, n_chains, len(mean)))
    height, (level, angle, low, high) = log_likelihood(mean + state), np.empty((4, n_chains))
    draws, n_drawn = np.empty((n_steps, *state.shape)), np.zeros(n_chains, int)
    kept = np.ones(n_chains, bool)
    # A chain starts its next step as soon as it has accepted, so that none waits for the slowest.
    while n_drawn.min() < n_steps:
        other[kept] = rng.standard_normal((kept.sum(), len(mean))) @ root.T
        level[kept] = height[kept] + np.log(rng.random(kept.sum()))
        angle[kept] = high[kept] = rng.uniform(0, 2 * np.pi, kept.sum())
        low[kept] = angle[kept] - 2 * np.pi
        trial = state * np.cos(angle)[:, np.newaxis] + other * np.sin(angle)[:, np.newaxis]
        heights = log_likelihood(mean + trial)
        kept = heights > level
        state[kept], height[kept] = trial[kept], heights[kept]
        chains = np.flatnonzero(kept & (n_drawn < n_steps))
        draws[n_drawn[chains], chains] = mean + state[chains]
        n_drawn[chains] += 1
        low, high = np.where(angle < 0, angle, low), np.where(angle > 0, angle, high)
        angle = rng.uniform(low, high)
    return np.concatenate(draws[n_steps // 4 :])

"""How often the intervals for binary data and counts hold the true expectation."""

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import expit

import skspatial_bayes as sb
from benchmarks.harness import measure, table

N_SITES, N_NEW, N_SEEDS = 3000, 1000, 5
FIELDS = [("exponential", 10, 1), ("exponential", 30, 4), ("Matern 3/2", 15, 2)]
MODELS = {
    "NNGP, binary": sb.NNGPClassifier(covariance="auto"),
    "NNGP, counts": sb.GeneralizedNNGPRegressor(covariance="auto"),
    "mosaic, binary": sb.SMBGLMMClassifier(),
    "mosaic, counts": sb.SMBGLMMPoisson(),
}


def simulate(family, phi, sigma2, seed):
    """Return sites in the unit square, and the outcomes and expectations of each kind."""
    rng = np.random.default_rng(seed)
    sites = rng.random((N_SITES + N_NEW, 2))
    u = phi * cdist(sites, sites)
    correlation = np.exp(-u) * (1 if family == "exponential" else 1 + u)
    root = np.linalg.cholesky(correlation + 1e-9 * np.eye(len(u)))
    field = np.sqrt(sigma2) * root @ rng.standard_normal(len(u))
    chance, rate = expit(field), np.exp(field)
    return sites, {"binary": (rng.binomial(1, chance), chance), "counts": (rng.poisson(rate), rate)}


def coverages(field, names=tuple(MODELS)):
    covered = {name: [] for name in names}
    for seed in range(N_SEEDS):
        sites, kinds = simulate(*field, seed)
        for name in names:
            y, truth = kinds[name.split(", ")[1]]
            model = MODELS[name].fit(sites[:N_SITES], y[:N_SITES])
            lower, upper = model.predict_interval(sites[N_SITES:], kind="mean").T
            covered[name].append((lower < truth[N_SITES:]) & (truth[N_SITES:] < upper))
    return {name: float(np.mean(values)) for name, values in covered.items()}


def run():
    results = [measure(coverages, field) for field in FIELDS]
    rows = [[*field, *map(result.get, MODELS)] for field, result in zip(FIELDS, results)]
    return "\n\n".join(
        [
            "## Coverage for binary data and counts",
            f"Share of true expectations at {N_NEW:,} new sites inside the 95% intervals, over "
            f'{N_SEEDS} simulated maps of {N_SITES:,} sites. The NNGP has `covariance="auto"`.',
            table(["true field", "phi", "sigma2", *MODELS], rows),
        ]
    )


if __name__ == "__main__":
    print(run())

"""Convergence diagnostics of Markov chains: split R-hat and bulk effective sample size.

Draws have the shape (chains, draws, parameters). Both diagnostics work on normal scores of
the ranks, so heavy tails do not mislead them.
"""

from __future__ import annotations

import numpy as np
from scipy import fft, special

from skspatial_bayes._runtime.arrays import Floats


def diagnose(draws: Floats) -> tuple[Floats, Floats]:
    """Return each parameter's effective sample size and R-hat."""
    half = draws.shape[1] // 2
    chains = np.concatenate([draws[:, :half], draws[:, -half:]])
    bulk = _normal_scores(chains)
    tails = _normal_scores(np.abs(chains - np.median(chains, axis=(0, 1))))
    return _effective_size(bulk), np.maximum(_rhat(bulk), _rhat(tails))


def _normal_scores(chains: Floats) -> Floats:
    from scipy.stats import rankdata  # slow to import

    ranks = rankdata(chains.reshape(-1, chains.shape[2]), axis=0)
    return special.ndtri((ranks - 3 / 8) / (len(ranks) + 1 / 4)).reshape(chains.shape)


def _variances(chains: Floats) -> tuple[Floats, Floats]:
    """Variance within chains, and the estimate of the posterior's from all of them."""
    within = np.maximum(chains.var(axis=1, ddof=1).mean(axis=0), 1e-12)
    between = chains.mean(axis=1).var(axis=0, ddof=1)
    return within, within * (1 - 1 / chains.shape[1]) + between


def _rhat(chains: Floats) -> Floats:
    within, total = _variances(chains)
    return np.sqrt(total / within)


def _effective_size(chains: Floats) -> Floats:
    n_chains, length, n_parameters = chains.shape
    spectrum = fft.rfft(chains - chains.mean(axis=1, keepdims=True), 2 * length, axis=1)
    autocovariance = fft.irfft(np.mean(np.abs(spectrum) ** 2, axis=0), axis=0)[:length] / length
    within, total = _variances(chains)
    correlation = 1 - (within - autocovariance) / total
    correlation[0] = 1

    # Geyer's rule: sums of successive pairs are positive and decreasing; the rest is noise.
    pairs = correlation[: length // 2 * 2].reshape(-1, 2, n_parameters).sum(axis=1)
    time = 2 * np.minimum.accumulate(np.maximum(pairs, 0)).sum(axis=0) - 1
    size = n_chains * length
    return size / np.maximum(time, 1 / np.log10(size))

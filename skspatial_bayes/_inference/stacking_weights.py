"""Weights on the simplex that maximise the mean log of a mixture of densities."""

import numpy as np
from scipy.optimize import nnls
from sklearn.exceptions import ConvergenceWarning

from skspatial_bayes._runtime.arrays import Floats
from skspatial_bayes._runtime.checks import warn

MAX_ITERATIONS = 200
_KKT_TOLERANCE = 1e-7
_MAX_ENTERING = 50


def log_mixture(log_densities: Floats, weights: Floats) -> Floats:
    """Return log sum_j z_j p_ij."""
    used = weights > 0
    return np.logaddexp.reduce(log_densities[:, used] + np.log(weights[used]), axis=1)


def stacking_weights(log_densities: Floats) -> Floats:
    """Maximise mean_i log sum_j z_j p_ij, given log p with a row for each observation.

    The optimum is flat and EM stalls on it, so this is a constrained Newton method (Wang 2007).
    It stops on the KKT conditions: no gradient exceeds 1, and those with weight equal it.
    """
    densities = np.exp(np.maximum(log_densities - log_densities.max(axis=1, keepdims=True), -200))
    n_candidates = densities.shape[1]
    weights = np.full(n_candidates, 1 / n_candidates)
    support = np.zeros(n_candidates, dtype=bool)
    for _ in range(MAX_ITERATIONS):
        mixed = densities @ weights
        gradient = (1 / mixed) @ densities / len(densities)
        if gradient.max() < 1 + _KKT_TOLERANCE and gradient[weights > 0].min() > 1 - 1e-5:
            return weights
        support[np.argsort(-gradient)[:_MAX_ENTERING]] = True
        target = np.zeros(n_candidates)
        target[support] = _newton_target(densities[:, support] / mixed[:, np.newaxis])
        if gradient @ target < 1:  # the candidates so far cannot yet beat the even start
            target = weights * gradient
        support = target > 0
        weights = _line_search(densities @ target / mixed - 1, weights, target)
    warn("The stacking weights did not converge; they may be slightly off.", ConvergenceWarning)
    return weights


def _newton_target(ratios: Floats) -> Floats:
    """Minimise |(ratios - 2) z|^2 on the simplex, which maximises the quadratic model."""
    # Adding the row sum(z) = 1 to a non-negative least-squares problem only rescales its solution.
    triangle = np.linalg.qr((ratios - 2) / np.sqrt(len(ratios)), mode="r")
    system = np.vstack([triangle, np.ones(ratios.shape[1])])
    solution = nnls(system, np.eye(len(system))[-1], maxiter=100 * ratios.shape[1])[0]
    return solution / solution.sum()


def _line_search(change: Floats, weights: Floats, target: Floats) -> Floats:
    """Step towards the target, which would multiply each row's density by 1 + change."""
    step = 1.0
    while step > 1e-10:
        # No density may collapse in one step: Newton would need many to bring it back.
        safe = step * change.min() > -0.9
        if safe and np.log1p(step * change).mean() >= step * change.mean() / 4 - 1e-15:
            break
        step /= 2
    return (1 - step) * weights + step * target

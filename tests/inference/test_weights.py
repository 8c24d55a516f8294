import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.spatial.distance import cdist
from scipy.special import softmax

from skspatial_bayes import PosteriorSamples
from skspatial_bayes._inference.geometric_median import median_weights
from skspatial_bayes._inference.stacking_weights import stacking_weights


@settings(max_examples=150)
@given(
    st.integers(1, 300),
    st.integers(1, 120),
    st.sampled_from([1e-3, 0.1, 1, 30, 3000]),
    st.booleans(),
)
def test_stacking_weights_meet_the_kkt_conditions(n_rows, n_candidates, spread, with_twin):
    rng = np.random.default_rng(n_rows * n_candidates)
    logs = spread * rng.standard_normal((n_rows, n_candidates)) - 1e4 * rng.random((n_rows, 1))
    logs[:, -1] = logs[:, 0] if with_twin else logs[:, -1]
    weights = stacking_weights(logs)
    densities = softmax(logs, axis=1)
    gradient = np.mean(densities / (densities @ weights)[:, None], axis=0)
    assert weights.min() >= 0
    assert_allclose(weights.sum(), 1)
    assert gradient.max() < 1 + 1e-6
    assert_allclose(gradient[weights > 0], 1, atol=1e-4)


@pytest.mark.parametrize("kernel", ["energy", "gaussian"])
def test_the_median_minimises_the_total_distance(kernel):
    rng = np.random.default_rng(0)
    z = rng.standard_normal((5, 40, 3)) + rng.standard_normal((5, 1, 3))
    subsets = [
        PosteriorSamples(intercept=1e6 * a, coef=b[:, None], sigma2=np.exp(c), phi=np.full(40, 3.0))
        for a, b, c in z.transpose(0, 2, 1)
    ]
    z /= np.median(np.abs(z - np.median(z, axis=(0, 1))), axis=(0, 1))
    between = np.array([[cdist(a, b) for a in z] for b in z])
    G = (-between if kernel == "energy" else np.exp(-(between**2))).mean(axis=(2, 3))

    def total_distance(logits):
        alpha = softmax(logits)
        return np.sqrt(G.diagonal() - 2 * G @ alpha + alpha @ G @ alpha).sum()

    best = softmax(minimize(total_distance, np.zeros(5), tol=1e-10).x)
    assert_allclose(median_weights(subsets, kernel), best, atol=1e-4)

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

from skspatial_bayes._kernels.compile import kernel
from skspatial_bayes._models.covariance import Covariance
from skspatial_bayes.covariance import Exponential
from skspatial_bayes.covariance._domain import Axes
from skspatial_bayes.covariance._radial import named_term
from tests import oracle

DISTANCES = np.concatenate([[0, 1], np.geomspace(1e-9, 1e9, 3001)])


def correlation_at(u, family, nu):
    return named_term(family, nu=nu)._correlation(u)


@pytest.mark.parametrize(
    ("family", "nu"),
    [("exponential", None), ("gaussian", None), ("spherical", None)]
    + [("matern", nu) for nu in (0.1, 0.5, 0.8, 1, 1.5, 2.5, 3, 3.7, 12)],
)
def test_correlation_matches_its_formula(family, nu):
    expected = oracle.correlation(DISTANCES, family, nu)
    assert_allclose(correlation_at(DISTANCES, family, nu), expected, atol=1e-12, rtol=0)


def test_matern_is_right_where_the_bessel_function_overflows():
    nu, u = 400.5, np.array([0.01, 5, 40])
    # The Matern is a gamma mixture of Gaussians.
    mixed = integrate.quad_vec(
        lambda g: np.exp(-(u**2) / (4 * g)) * stats.gamma.pdf(g, nu), 200, 700
    )
    assert_allclose(correlation_at(u, "matern", nu), mixed[0], rtol=1e-8)


@pytest.mark.parametrize("n_axes", [1, 2, 3, 4])
def test_local_kriging_matches_a_dense_solve(n_axes):
    rng = np.random.default_rng(n_axes)
    sources, targets, noise = rng.random((40, n_axes)), rng.random((19, n_axes)), rng.random(40)
    neighbors = np.array([rng.permutation(40)[:7] for _ in targets], dtype=np.int32)
    neighbors[3, 4:] = neighbors[11] = -1
    metric = np.eye(n_axes) + 0.3 * rng.random((n_axes, n_axes))
    covariance = Covariance(Exponential(phi=2.0, anisotropy=metric), Axes(n_axes), delta2=0.3)
    weights, variances = covariance.krige_locally(sources, noise, targets, neighbors)
    correlate = oracle.kernel(2.0)
    for target, near, weight, variance in zip(targets @ metric.T, neighbors, weights, variances):
        used = sources[near[near >= 0]] @ metric.T
        cross = correlate(used, target[None])[:, 0]
        expected = np.linalg.solve(
            correlate(used, used) + 0.3 * np.diag(noise[near[near >= 0]]), cross
        )
        assert_allclose(weight, np.pad(expected, (0, 7 - len(used))), atol=1e-13)
        assert_allclose(variance, 1 - expected @ cross, atol=1e-13)


def test_a_kernel_with_nowhere_to_cache_still_runs():
    namespace = {}
    exec("def double(x): return 2 * x", namespace)  # numba finds no cache folder for this
    assert kernel(namespace["double"])(21) == 42

import tracemalloc

import numpy as np
import pytest
from scipy.spatial import KDTree
from scipy.spatial.distance import pdist
from sklearn.linear_model import LogisticRegression, PoissonRegressor

from skspatial_bayes.datasets import (
    make_spatial_classification,
    make_spatial_counts,
    make_spatial_regression,
)

MAKERS = [make_spatial_regression, make_spatial_classification, make_spatial_counts]
CORRELATIONS = {
    "exponential": lambda u: np.exp(-u),
    "matern": lambda u: (1 + u) * np.exp(-u),
    "gaussian": lambda u: np.exp(-(u**2)),
    "spherical": lambda u: np.where(u < 1, 1 - 1.5 * u + 0.5 * u**3, 0),
}


@pytest.mark.parametrize("n_dims", [1, 2, 3])
@pytest.mark.parametrize("covariance", CORRELATIONS)
def test_field_has_the_stated_variogram(covariance, n_dims):
    phi, sigma2, edges = 5.0, 3.0, [0.05, 0.3, 1, 3]
    observed, expected = np.zeros((2, len(edges) + 1))
    for seed in range(100):
        X, _, w = make_spatial_regression(
            150,
            n_dims=n_dims,
            covariance=covariance,
            phi=phi,
            sigma2=sigma2,
            return_field=True,
            random_state=seed,
        )
        u = phi * pdist(X[:, :n_dims])
        lag = np.digitize(u, edges)
        observed += np.bincount(lag, pdist(w[:, None], "sqeuclidean") / 2, len(observed))
        expected += np.bincount(lag, sigma2 * (1 - CORRELATIONS[covariance](u)), len(observed))
    np.testing.assert_allclose(observed[1:], expected[1:], rtol=0.2)


def test_one_large_field_is_rough_between_nearest_sites():
    X, _, w = make_spatial_regression(50_000, phi=6, return_field=True, random_state=0)
    distance, nearest = KDTree(X[:, :2]).query(X[:, :2], k=[2])
    expected = np.mean(1 - np.exp(-6 * distance))
    assert np.mean((w - w[nearest[:, 0]]) ** 2) / 2 == pytest.approx(expected, rel=0.15)


def test_response_is_mean_plus_field_plus_noise():
    X, y, w = make_spatial_regression(
        5000, coef=[1, -3], intercept=4, tau2=0.25, return_field=True, random_state=0
    )
    noise = y - 4 - X[:, 2:] @ [1, -3] - w
    assert abs(noise.mean()) < 0.03
    assert noise.var() == pytest.approx(0.25, rel=0.06)


@pytest.mark.parametrize(
    ("make", "glm"),
    [
        (make_spatial_classification, LogisticRegression(C=1e6)),
        (make_spatial_counts, PoissonRegressor(alpha=0)),
    ],
)
def test_outcomes_follow_their_linear_predictor(make, glm):
    X, y, w = make(10_000, coef=[0.7], intercept=-0.4, return_field=True, random_state=0)
    glm.fit(np.c_[X[:, 2], w], y)
    np.testing.assert_allclose(np.r_[glm.intercept_, glm.coef_.ravel()], [-0.4, 0.7, 1], atol=0.1)


def test_nonstationary_field_is_rougher_in_the_east():
    X, _, w = make_spatial_counts(5000, return_field=True, random_state=0)
    step = (w - w[KDTree(X[:, :2]).query(X[:, :2], k=2)[1][:, 1]]) ** 2
    assert step[X[:, 0] > 0.75].mean() > 3 * step[X[:, 0] < 0.25].mean()


@pytest.mark.parametrize("make", MAKERS)
def test_seed_fixes_the_data(make):
    first, again, other = (make(50, coef=(), n_dims=3, random_state=s) for s in (1, 1, 2))
    assert first[0].shape == (50, 3)
    np.testing.assert_array_equal(first[1], again[1])
    assert not np.array_equal(first[1], other[1])


def test_clustered_sites_are_closer_and_stay_in_the_square():
    def spacing(X):
        return np.median(KDTree(X).query(X, k=2)[0][:, 1])

    uniform, _ = make_spatial_regression(2000, coef=(), random_state=0)
    clustered, _ = make_spatial_regression(2000, coef=(), n_clusters=5, random_state=0)
    assert 0 <= clustered.min() < clustered.max() <= 1
    assert spacing(clustered) < 0.7 * spacing(uniform)


def test_memory_stays_near_the_size_of_the_output():
    tracemalloc.start()
    X, y = make_spatial_regression(200_000, random_state=0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2 * (X.nbytes + y.nbytes)


@pytest.mark.parametrize(
    ("make", "name", "value"),
    [
        (make_spatial_regression, "covariance", "cubic"),
        (make_spatial_regression, "nu", 2.5),
        (make_spatial_regression, "phi", 0),
        (make_spatial_regression, "tau2", np.nan),
        (make_spatial_regression, "n_dims", 4),
        (make_spatial_counts, "phi", 3.0),
        (make_spatial_counts, "coef", [[1, 2]]),
        (make_spatial_classification, "n_clusters", 0),
    ],
)
def test_bad_parameters_are_named(make, name, value):
    with pytest.raises(ValueError, match=name):
        make(10, **{name: value})

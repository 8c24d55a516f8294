"""Likelihoods, bases, clustering, blending and pooling, against plain computations."""

from itertools import combinations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats
from scipy.spatial.distance import cdist

from skspatial_bayes._likelihoods.binary import Bernoulli
from skspatial_bayes._likelihoods.counts import Poisson
from skspatial_bayes._mosaic.basis import MaternBasis, ThinPlateBasis
from skspatial_bayes._mosaic.blending import Blend
from skspatial_bayes._mosaic.clustering import agglomerate, merge_cells, voronoi_neighbors
from skspatial_bayes._mosaic.pooling import Trial, pool_beta
from skspatial_bayes._mosaic.problem import NormalPrior
from tests import oracle


@pytest.mark.parametrize(("mean", "sd"), [(0.5, 0.1), (-3.0, 2.0), (2.0, 8.0)])
def test_posterior_averages_equal_numerical_integrals(mean, sd):
    eta = stats.norm(mean, sd).ppf((np.arange(200_000) + 0.5) / 200_000)
    arguments = np.array([mean]), np.array([sd])
    assert Bernoulli().average(*arguments) == pytest.approx(special.expit(eta).mean(), rel=1e-3)
    capped = np.minimum(np.exp(eta), 20)
    assert Poisson(1.0, 20.0).average(*arguments) == pytest.approx(capped.mean(), rel=1e-3)


@pytest.mark.parametrize("dispersion", [1.0, 6.0])
def test_drawn_counts_have_the_stated_dispersion(dispersion):
    y = Poisson(dispersion, 99.0).sample(np.full(50_000, 2.0), 2.0, np.random.default_rng(0))
    oracle.assert_within_error(y.mean(), 4, stats.sem(y))
    oracle.assert_draws_have_sd(y, np.sqrt(4 * dispersion))


@pytest.mark.parametrize("nu", [0.5, 1.5])
def test_matern_basis_is_the_predictive_process(nu):
    sites = np.random.default_rng(0).random((40, 2))
    basis = MaternBasis(sites[:10], 0.3, nu)
    u = cdist(sites, sites) / 0.3
    values, full = basis.evaluator()(sites), np.exp(-u) * (1 + u * (nu == 1.5))
    projected = full[:, :10] @ np.linalg.solve(full[:10, :10], full[:10])
    np.testing.assert_allclose(values @ values.T, projected, atol=1e-7)
    np.testing.assert_allclose(basis.unresolved(values), 1 - np.diag(projected), atol=1e-7)


def test_splines_are_r2_log_r_inside_and_bounded_outside():
    rng = np.random.default_rng(0)
    sites, knots = rng.random((40, 2)), rng.random((5, 2))
    basis, r = ThinPlateBasis.over(sites, knots), cdist(sites, knots)
    splines = r**2 * np.log(r)
    np.testing.assert_allclose(basis.radial(sites), splines - splines.mean(axis=0))
    assert np.abs(basis.radial(1e6 + sites)).max() < 1


def test_merging_equals_the_formula_applied_by_brute_force():
    rng = np.random.default_rng(0)
    centres, means, sizes = rng.random((25, 2)), rng.normal(size=25), rng.integers(1, 5, 25)
    touching = {frozenset(edge) for edge in voronoi_neighbors(centres).tolist()}

    def cost(pair):
        if not any({i, j} in touching for i in pair[0] for j in pair[1]):
            return np.inf
        a, b = (np.repeat(cells, sizes[cells]) for cells in pair)
        ward = len(a) * len(b) / (len(a) + len(b)) * (means[a].mean() - means[b].mean()) ** 2
        return ward / cdist(centres[a], centres[b]).mean()

    clusters = [[cell] for cell in range(25)]
    while len(clusters) > 5:
        a, b = min(combinations(clusters, 2), key=cost)
        clusters = [c for c in clusters if c not in (a, b)] + [a + b]
    labels = merge_cells(centres, means * sizes, sizes, 5)
    found = sorted(np.flatnonzero(labels == k).tolist() for k in range(5))
    assert found == sorted(map(sorted, clusters))


@pytest.mark.parametrize("embedding", [np.eye(1), np.eye(2), np.eye(3), [[1.0, 2.0]], np.eye(2, 3)])
def test_agglomeration_finds_a_step_in_the_residuals(embedding):
    rng = np.random.default_rng(0)
    position = rng.random((3000, len(embedding)))
    east = position[:, 0] > 0.5
    labels = agglomerate(position @ embedding, east + rng.normal(0, 0.1, 3000), np.ones(3000), 2)
    assert abs(np.corrcoef(labels, east)[0, 1]) > 0.75


@given(
    seed=st.integers(0, 1000),
    n_dims=st.integers(1, 3),
    n_partitions=st.integers(1, 12),
    smooth=st.booleans(),
)
def test_shares_equal_weights_from_all_distances(seed, n_dims, n_partitions, smooth):
    rng = np.random.default_rng(seed)
    sites = [rng.normal(rng.random(n_dims), 0.05, (40, n_dims)) for _ in range(n_partitions)]
    radii, points = rng.uniform(0.02, 0.3, n_partitions), rng.normal(0.5, 1, (300, n_dims))
    distance = np.column_stack([cdist(points, own).min(axis=1) for own in sites])
    nearest = distance.min(axis=1, keepdims=True)
    if smooth:
        depth = np.clip((distance - nearest) / radii, 0, 1)
        weight = 1 - 3 * depth**2 + 2 * depth**3
    else:
        weight = np.exp(-(distance**2)) * ((distance <= radii) | (distance == nearest))
    weight /= weight.sum(axis=1, keepdims=True)

    field, fixed = np.zeros((2, *weight.shape))
    for share in Blend(sites, radii, smooth).shares(points):
        field[share.points, share.partition] = share.field
        fixed[share.points, share.partition] = share.fixed
    np.testing.assert_allclose(field, weight, atol=1e-9)
    np.testing.assert_allclose(fixed, weight if smooth else distance == nearest, atol=1e-9)


def test_pooled_prior_recovers_the_centre_and_spread_of_the_coefficients():
    rng = np.random.default_rng(0)
    centre, spread, noise = np.array([1.0, -1.0, 0.5]), np.array([1.0, 0.4, 0.0]), 0.2**2
    estimates = rng.normal(centre, np.sqrt(spread**2 + noise), (400, 3))
    variance = np.full(3, 1 / (1 / noise + 1))
    trials = [Trial(0, variance * estimate / noise, variance) for estimate in estimates]
    prior = pool_beta(trials, NormalPrior(np.zeros(3), np.eye(3)))
    np.testing.assert_allclose(prior.mean, estimates.mean(axis=0), atol=0.01)
    np.testing.assert_allclose(np.diag(prior.precision) ** -0.5, spread, atol=0.08)

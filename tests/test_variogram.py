import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special
from scipy.spatial.distance import pdist

from skspatial_bayes.datasets import make_spatial_regression
from skspatial_bayes.variogram import (
    EmpiricalVariogram,
    VariogramModel,
    empirical_variogram,
    fit_variogram,
)

EDGES = np.array([0, 0.01, 0.03, 0.1, 0.2, 0.4])


def brute_force(distances, residuals, edges, keep=True):
    """Return each bin's mean distance, semivariance and count, from all pairs."""
    halves = pdist(residuals[:, np.newaxis], "sqeuclidean") / 2
    lows = [-1 if edges[0] == 0 else edges[0], *edges[1:-1]]
    bins = [(low < distances) & (distances <= high) & keep for low, high in zip(lows, edges[1:])]
    return np.array([[distances[b].mean(), halves[b].mean(), b.sum()] for b in bins]).T


def residuals_of(y, *columns):
    design = np.column_stack(columns)
    return y - design @ np.linalg.pinv(design) @ y


def as_rows(variogram):
    return np.array([variogram.distance, variogram.semivariance, variogram.n_pairs])


@pytest.mark.parametrize("n_dims", [1, 2, 3])
@pytest.mark.parametrize("trend", ["constant", "linear", None])
def test_equals_all_pairs(n_dims, trend):
    X, y = make_spatial_regression(400, n_dims=n_dims, random_state=0)
    X[:20, :n_dims] = X[20:40, :n_dims]
    terms = {"constant": [np.ones(400)], "linear": [np.ones(400), X[:, :n_dims]], None: []}[trend]
    expected = brute_force(pdist(X[:, :n_dims]), residuals_of(y, X[:, n_dims], *terms), EDGES)
    variogram = empirical_variogram(X, y, coords=range(n_dims), trend=trend, bins=EDGES)
    assert_allclose(as_rows(variogram), expected)
    assert_array_equal(variogram.n_pairs_used, variogram.n_pairs)


def test_bins_that_start_above_zero_leave_out_close_pairs():
    X, y = make_spatial_regression(300, coef=(), random_state=0)
    expected = brute_force(pdist(X), y, EDGES[2:])
    assert_allclose(as_rows(empirical_variogram(X, y, bins=EDGES[2:])), expected)


@pytest.mark.parametrize("azimuth", [0, 60, 170, -30])
def test_directions_equal_all_pairs(azimuth):
    X, y = make_spatial_regression(500, coef=(), random_state=0)
    first, second = np.triu_indices(500, 1)
    axis = [np.sin(np.radians(azimuth)), np.cos(np.radians(azimuth))]
    inside = np.abs((X[first] - X[second]) @ axis) >= np.cos(np.radians(30)) * pdist(X)
    variogram = empirical_variogram(X, y, bins=EDGES, azimuth=azimuth, azimuth_tolerance=30)
    assert_allclose(as_rows(variogram), brute_force(pdist(X), y, EDGES, inside))


def test_sphere_uses_chords_across_the_date_line():
    rng = np.random.default_rng(0)
    lon, lat, y = rng.uniform(150, 210, 300), rng.uniform(40, 90, 300), rng.normal(size=300)
    i, j = np.triu_indices(300, 1)
    a, b = np.radians(lon), np.radians(lat)
    haversine = np.sin((b[i] - b[j]) / 2) ** 2
    haversine += np.cos(b[i]) * np.cos(b[j]) * np.sin((a[i] - a[j]) / 2) ** 2
    X, edges = np.column_stack([(lon + 180) % 360 - 180, lat]), np.array([0, 200, 1000, 3000])
    variogram = empirical_variogram(X, y, metric="sphere", bins=edges)
    assert_allclose(as_rows(variogram), brute_force(2 * 6371 * np.sqrt(haversine), y, edges))


def test_directions_on_a_small_patch_of_sphere_match_the_plane():
    X, y = make_spatial_regression(300, coef=(), random_state=0)
    lon_lat = [100, 60] + np.degrees(X / 6371) / [np.cos(np.radians(60)), 1]
    options = {"bins": EDGES[2:], "azimuth": 50}
    on_sphere = empirical_variogram(lon_lat, y, metric="sphere", **options)
    assert_allclose(as_rows(on_sphere), as_rows(empirical_variogram(X, y, **options)), rtol=0.01)


@pytest.mark.parametrize("n_clusters", [None, 8])
def test_sampled_pairs_agree_with_all_pairs(n_clusters):
    X, y = make_spatial_regression(3000, coef=(), n_clusters=n_clusters, random_state=0)
    edges = np.array([0, 0.004, *EDGES[1:]])
    sampled = empirical_variogram(X, y, bins=edges, max_pairs=20_000)
    expected = brute_force(pdist(X), y, edges)
    assert_allclose(as_rows(sampled), expected, rtol=0.05)
    assert_allclose(as_rows(sampled)[:, 0], expected[:, 0])  # short lags are few, and all used
    assert sampled.n_pairs_used.max() < 25_000
    other = empirical_variogram(X, y, bins=edges, max_pairs=20_000, random_state=1)
    assert other.semivariance[-1] != sampled.semivariance[-1]


def test_many_rows_resolve_short_lags():
    rng = np.random.default_rng(0)
    X, y = rng.random((150_000, 2)), rng.normal(size=150_000)
    variogram = empirical_variogram(X, y, max_pairs=50_000)
    assert variogram.distance[0] < 1e-3
    assert variogram.n_pairs_used.min() > 2000
    assert_allclose(variogram.semivariance, 1, atol=0.08)
    # The chance that two uniform points of the unit square lie within r of each other.
    r = np.sqrt(12 * X.var(axis=0).sum()) / 3
    share = np.pi * r**2 - 8 / 3 * r**3 + r**4 / 2
    assert_allclose(variogram.n_pairs.sum(), share * 150_000**2 / 2, rtol=0.02)


def test_repeated_sites_give_the_nugget():
    rng = np.random.default_rng(0)
    sites, field = make_spatial_regression(50, coef=(), tau2=0, random_state=0)
    rows = rng.integers(50, size=20_000)
    y = field[rows] + rng.normal(scale=0.5, size=len(rows))
    variogram = empirical_variogram(sites[rows], y, max_pairs=20_000)
    assert variogram.distance[0] == 0
    assert_allclose([variogram.semivariance[0], fit_variogram(variogram).tau2], 0.25, rtol=0.1)


@pytest.mark.parametrize("scale", [1e-3, 0.1, 1e4])
def test_units_do_not_matter_on_a_grid(scale):
    X = np.indices((20, 20)).reshape(2, -1).T.astype(float)
    y = np.sin(X[:, 0] / 2) * np.cos(X[:, 1] / 3) + np.random.default_rng(0).normal(0, 0.3, 400)
    base = empirical_variogram(X, y, bins=8, max_distance=8)
    moved = empirical_variogram((X + 5000) * scale, y * 1e6, bins=8, max_distance=8 * scale)
    assert_allclose(as_rows(moved), as_rows(base) * [[scale], [1e12], [1]])
    first, second = (fit_variogram(v, covariance="spherical") for v in (base, moved))
    assert_allclose([second.phi * scale, second.delta2], [first.phi, first.delta2], rtol=1e-4)


def test_collinear_and_huge_covariates_change_nothing():
    X, y = make_spatial_regression(200, random_state=0)
    wide = np.column_stack([X[:, :2], 1e9 * X[:, 2] + 1e12, X[:, 2], np.full(200, 0.1)])
    plain = empirical_variogram(X, y)
    assert_allclose(empirical_variogram(wide, y).semivariance, plain.semivariance, rtol=1e-6)


@pytest.mark.parametrize(
    ("covariance", "nu", "correlation"),
    [
        ("exponential", None, lambda u: np.exp(-u)),
        ("gaussian", None, lambda u: np.exp(-(u**2))),
        ("spherical", None, lambda u: (1 - 1.5 * u + 0.5 * u**3) * (u < 1)),
        ("matern", None, lambda u: (1 + u) * np.exp(-u)),
        ("matern", 1.0, lambda u: u * special.k1(u)),
    ],
)
def test_fit_recovers_an_exact_curve(covariance, nu, correlation):
    distance, counts = np.linspace(0.02, 1, 20), np.arange(100, 120)
    curve = 0.6 + 2 * (1 - correlation(4 * distance))
    variogram = EmpiricalVariogram(distance, curve, counts, counts)
    model = fit_variogram(variogram, covariance=covariance, nu=nu)
    assert_allclose([model.phi, model.sigma2, model.tau2, model.delta2], [4, 2, 0.6, 0.3], 1e-5)
    assert_allclose(model(distance), curve, rtol=1e-5)
    assert_allclose(correlation(4 * model.effective_range), 0.05, rtol=1e-4)


def test_fit_matches_gstat_on_meuse(data_dir):
    meuse = pd.read_csv(data_dir / "reference" / "meuse.csv")
    X = meuse[["x", "y"]]
    cutoff = np.linalg.norm(X.max() - X.min()) / 3
    variogram = empirical_variogram(X, np.log(meuse["zinc"]), bins=15, max_distance=cutoff)
    model = fit_variogram(variogram, covariance="spherical")
    assert_allclose([model.sigma2, 1 / model.phi, model.tau2], [0.5906, 897.02, 0.05066], 1e-3)


def test_a_flat_variogram_warns():
    counts = np.full(3, 50)
    falling = EmpiricalVariogram(np.arange(1.0, 4), np.array([1.1, 1, 0.9]), counts, counts)
    with pytest.warns(UserWarning, match="no spatial signal"):
        assert fit_variogram(falling).delta2 == np.inf


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bins": 0}, "bins must be"),
        ({"bins": [0.2, 0.1]}, "increasing"),
        ({"bins": [0, 1], "max_distance": 1}, "max_distance must be None"),
        ({"max_distance": -1}, "max_distance"),
        ({"max_distance": 1e-9}, "No pair"),
        ({"azimuth": [0, 90]}, "one angle"),
        ({"azimuth": 0, "azimuth_tolerance": 120}, "at most 90"),
        ({"azimuth": 0, "coords": [0]}, "two coords"),
        ({"max_pairs": 0}, "max_pairs"),
        ({"trend": "cubic"}, "trend"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        empirical_variogram(*make_spatial_regression(50, random_state=0), **options)


def test_hopeless_data_are_refused():
    X, y = make_spatial_regression(50, random_state=0)
    with pytest.raises(ValueError, match="two distinct sites"):
        empirical_variogram(np.ones((50, 2)), y)
    with pytest.raises(ValueError, match="no residuals"):
        empirical_variogram(X[:2], y[:2])
    with pytest.raises(ValueError, match="constant"):
        fit_variogram(empirical_variogram(X, np.full(50, 0.1)))
    with pytest.raises(ValueError, match="at least 3 bins"):
        fit_variogram(empirical_variogram(X, y, bins=2))
    with pytest.raises(TypeError, match="empirical_variogram"):
        fit_variogram(X)
    with pytest.raises(ValueError, match="nu is for"):
        VariogramModel(phi=1, sigma2=1, tau2=0, nu=1.5)

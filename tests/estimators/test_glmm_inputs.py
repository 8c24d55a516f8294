"""The GLMMs as scikit-learn estimators, and on awkward input."""

import pickle
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import joblib
import numpy as np
import pandas as pd
import pytest
from scipy.special import logit
from sklearn.metrics import mean_poisson_deviance
from sklearn.model_selection import GridSearchCV
from sklearn.utils.estimator_checks import (
    check_dataframe_column_names_consistency,
    parametrize_with_checks,
)

from skspatial_bayes import SMBGLMMClassifier, SMBGLMMPoisson
from skspatial_bayes.datasets import make_spatial_classification, make_spatial_counts
from tests.estimators.zoo import run_check

pytestmark = [
    pytest.mark.filterwarnings("ignore:The data show no spatial signal"),
    pytest.mark.filterwarnings("ignore:The counts show overdispersion"),
    pytest.mark.filterwarnings("error::RuntimeWarning"),
]
both = pytest.mark.parametrize("Model", [SMBGLMMClassifier, SMBGLMMPoisson])
SPLINES = {"partition": "agglomerative", "basis": "thin_plate", "blend": "cutoff"}
SHORT_MCMC = {"inference": "mcmc", "n_draws": 30, "n_warmup": 20, "n_chains": 2}
short_chains = pytest.mark.filterwarnings("ignore:The Markov chains did not converge")


def simulate(Model, n_samples=300, **options):
    make = make_spatial_classification if Model is SMBGLMMClassifier else make_spatial_counts
    return make(n_samples, random_state=0, **options)


def outputs(model, X):
    mean = model.predict_proba(X)[:, 1] if hasattr(model, "classes_") else model.predict(X)
    return np.c_[mean, model.predict_interval(X)]


@parametrize_with_checks([SMBGLMMClassifier(), SMBGLMMPoisson()])
def test_estimator_checks(estimator, check):
    run_check(check, estimator)


@both
def test_column_names_are_checked(Model):
    with pytest.warns(UserWarning, match="first two columns"):
        check_dataframe_column_names_consistency(Model.__name__, Model())


@pytest.mark.parametrize(
    ("Model", "scoring"),
    [(SMBGLMMClassifier, "neg_log_loss"), (SMBGLMMPoisson, "neg_mean_poisson_deviance")],
)
def test_grid_search_prefers_enough_knots(Model, scoring):
    search = GridSearchCV(Model(), {"n_knots": [1, 60]}, scoring=scoring, cv=2)
    assert search.fit(*simulate(Model, 900)).best_params_ == {"n_knots": 60}


def test_verbose_shows_each_stage_once(capsys):
    SMBGLMMPoisson(n_partitions=2, verbose=1).fit(*simulate(SMBGLMMPoisson))
    bars = [line.split(":")[0].strip() for line in capsys.readouterr().err.split("\n") if line]
    assert bars == ["Pilot fit", "Fitting partitions"]


def test_any_two_labels():
    X, y = simulate(SMBGLMMClassifier)
    names = np.array(["present", "absent"])
    numbered, named = SMBGLMMClassifier().fit(X, y), SMBGLMMClassifier().fit(X, names[y])
    assert named.classes_.tolist() == ["absent", "present"]
    np.testing.assert_array_equal(named.predict(X), names[numbered.predict(X)])
    np.testing.assert_allclose(named.predict_proba(X), numbered.predict_proba(X)[:, ::-1])
    np.testing.assert_allclose(named.decision_function(X), logit(named.predict_proba(X)[:, 1]))


@pytest.mark.parametrize(
    ("Model", "y", "message"),
    [
        (SMBGLMMClassifier, [0, 1, 2, 1], "Only binary .* 3 classes"),
        (SMBGLMMClassifier, ["a"] * 4, "one class, 'a'"),
        (SMBGLMMClassifier, ["a", None, "b", "a"], "missing"),
        (SMBGLMMClassifier, pd.Series([True, None, False, True], dtype="boolean"), "missing"),
        (SMBGLMMClassifier, [0, 1, 1], "each of the 4 rows"),
        (SMBGLMMPoisson, [0, 3, -1, 2], r"negative \(-1\) at position 2"),
        (SMBGLMMPoisson, [0, 3, np.nan, 2], "NaN"),
    ],
)
def test_bad_targets_are_named_and_leave_the_model_as_it_was(Model, y, message):
    X, good = simulate(Model, 50)
    model = Model().fit(X, good)
    before = outputs(model, X)
    with pytest.raises(ValueError, match=message):
        model.fit(X[:4, :2], y)
    np.testing.assert_array_equal(outputs(model, X), before)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("n_partitions", 0),
        ("partition", "kmeans"),
        ("basis", "tps"),
        ("n_knots", 2.5),
        ("basis_selection", "ridge"),
        ("blend", None),
        ("radius", -1),
        ("beta_prior", ([0, 0, 0], 1)),
        ("beta_prior", (0, -1)),
        ("beta_prior", (np.nan, 1)),
        ("beta_prior", (0, np.eye(3))),
        ("sigma2_prior", 1),
        ("sigma2_prior", (1, 0)),
        ("inference", "full"),
        ("n_draws", 1),
        ("n_chains", 0),
        ("n_jobs", 0),
        ("dispersion", 0.5),
        ("exposure", 2),  # a covariate, with negative values
    ],
)
def test_bad_parameters_are_named(name, value):
    with pytest.raises(ValueError, match=name):
        SMBGLMMPoisson(**{name: value}).fit(*simulate(SMBGLMMPoisson, 30))


def test_work_beyond_memory_is_refused(monkeypatch):
    X, y = simulate(SMBGLMMPoisson, 5000)
    model = SMBGLMMPoisson().fit(X[:50], y[:50])
    monkeypatch.setattr("skspatial_bayes._runtime.checks.physical_memory", lambda: 10**9)
    with pytest.raises(MemoryError, match="n_partitions"):
        SMBGLMMPoisson(n_partitions=1, n_knots=5000).fit(X, y)
    with pytest.raises(MemoryError, match="n_draws"):
        SMBGLMMPoisson(inference="mcmc", n_draws=10**7).fit(X, y)
    with pytest.raises(MemoryError, match="n_samples"):
        model.sample_posterior(X, n_samples=10**6)


@both
@pytest.mark.parametrize("options", [{}, SPLINES])
@pytest.mark.parametrize("on_grid", [False, True])
def test_units_and_row_order_do_not_matter(Model, options, on_grid):
    X, y = simulate(Model)
    if on_grid:
        X[:, :2] = np.round(X[:, :2] * 20) / 20
    model = Model(n_partitions=3, n_knots=20, random_state=0, **options)
    reference, radius = outputs(model.fit(X, y), X), model.radius_
    moved = X * [3700, 3700, 1e-4] + [5e6, -4e5, 3]
    order = np.random.default_rng(0).permutation(len(y))
    np.testing.assert_allclose(outputs(model.fit(moved[order], y[order]), moved), reference, 1e-4)
    np.testing.assert_allclose(model.radius_, 3700 * radius, rtol=1e-6)


@pytest.mark.parametrize("options", [{}, SPLINES])
@pytest.mark.parametrize("sites", ["1d", "3d", "line", "clusters", "sphere"])
def test_every_geometry_beats_a_constant_rate(sites, options):
    n_dims = {"1d": 1, "line": 1, "3d": 3}.get(sites, 2)
    shape = {"n_dims": n_dims, "n_clusters": 4 if sites == "clusters" else None}
    X, y = simulate(
        SMBGLMMPoisson, 900, coef=(), intercept=2, nu=1.5, phi=(6, 10), sigma2=1, **shape
    )
    if sites == "line":
        X = X * [1, 2]
    if sites == "sphere":
        X, options = X * [360, 180] - [0, 90], options | {"metric": "sphere"}
    model = SMBGLMMPoisson(coords=list(range(X.shape[1])), n_partitions=3, n_knots=40, **options)
    model.set_params(dispersion=1 if options else "auto")  # once for each geometry is enough
    predicted = model.set_params(random_state=0).fit(X[:700], y[:700]).predict(X[700:])
    constant = mean_poisson_deviance(y[700:], np.full(200, y.mean()))
    assert mean_poisson_deviance(y[700:], predicted) < 0.75 * constant
    if sites == "sphere":
        np.testing.assert_allclose(model.predict(X[700:] - [360, 0]), predicted, rtol=1e-6)


@both
def test_many_rows_at_few_sites_give_the_site_means(Model):
    rng = np.random.default_rng(0)
    sites, site = rng.random((50, 2)), rng.integers(50, size=100_000)
    y = rng.binomial(1, rng.uniform(0.2, 0.8, 50)[site])
    model = Model().fit(sites[site], y)
    np.testing.assert_allclose(
        outputs(model, sites)[:, 0], np.bincount(site, y) / np.bincount(site), atol=0.01
    )


@both
@pytest.mark.parametrize("options", [{}, {"basis": "thin_plate", "blend": "cutoff"}])
def test_a_partition_of_zeros_borrows_from_the_rest(Model, options):
    X, y = simulate(Model, 900, coef=[1.0], sigma2=0.1)
    X[:, 0] *= 4
    y[X[:, 0] < 1.6] = 0
    model = Model(n_partitions=4, n_knots=30, random_state=0, **options).fit(X, y)
    empty = model.labels_[X[:, 0].argmin()]
    assert y[model.labels_ == empty].sum() == 0
    np.testing.assert_allclose(model.coef_[empty], 1, atol=0.5)
    assert 1e-6 < np.median(outputs(model, X[X[:, 0] < 0.8])[:, 0]) < 0.03


def test_perfect_separation_gives_finite_confident_answers():
    X, _ = simulate(SMBGLMMClassifier)
    for y in (X[:, 2] > 0, X[:, 0] > 0.5):
        model = SMBGLMMClassifier(n_partitions=2).fit(X, y)
        assert model.score(X, y) > 0.97
        assert np.abs(model.coef_).max() < 30
        assert np.isfinite(model.decision_function(X * [1, 1, 1e6])).all()


@pytest.mark.parametrize("count", [0, 5, 10**9])
def test_constant_counts_are_predicted(count):
    X, _ = simulate(SMBGLMMPoisson)
    predicted = SMBGLMMPoisson(n_partitions=2).fit(X, np.full(300, count)).predict(X)
    assert predicted.min() > 0
    np.testing.assert_allclose(predicted, count, rtol=0.02, atol=0.03)


@pytest.mark.parametrize("options", [{}, SPLINES])
@pytest.mark.parametrize("n_samples", [150, 700])
def test_overdispersed_counts_warn_and_do_not_explode(options, n_samples):
    rng = np.random.default_rng(0)
    X = rng.random((n_samples, 2))
    rate = np.exp(1 + np.sin(5 * X[:, 0]))
    y = rng.negative_binomial(rate / 49, 1 / 50)
    assert np.mean(y == 0) > 0.7
    with pytest.warns(UserWarning, match="overdispersion"):
        model = SMBGLMMPoisson(n_partitions=3, random_state=0, **options).fit(X, y)
    assert 10 < model.dispersion_ < 100
    around = rng.uniform(-2, 3, (2000, 2))
    assert model.predict(around).max() < y.max()
    assert model.predict(X).mean() == pytest.approx(y.mean(), rel=0.3)

    model.set_params(dispersion=1, n_knots=60).fit(X, y)
    assert model.dispersion_ == 1
    assert model.predict(around).max() <= 2 * y.max()


def test_extreme_covariates_give_bounded_positive_rates():
    X, y = simulate(SMBGLMMPoisson)
    result = outputs(SMBGLMMPoisson().fit(X, y), X * [1, 1, 1e8])
    assert 0 < result.min() < result.max() <= 2 * y.max() * (1 + 1e-12)


def test_far_sites_get_the_prior_and_a_warning():
    X, y = simulate(SMBGLMMPoisson, coef=())
    model = SMBGLMMPoisson().fit(X, y)
    with pytest.warns(UserWarning, match="far outside"):
        lower, upper = np.log(model.predict_interval(1000 * X[:5] + 1000, level=0.6827)).T
    np.testing.assert_allclose((upper + lower) / 2, model.intercept_[0])
    sd = np.sqrt(model.sigma2_[0] + model.summary()["intercept"].sd ** 2)
    np.testing.assert_allclose((upper - lower) / 2, sd, rtol=1e-3)


@both
def test_collinear_and_constant_covariates_are_marked(Model):
    X, y = simulate(Model)
    group = np.arange(300) % 2
    frame = pd.DataFrame(X, columns=["x", "y", "z"]).assign(a=group, b=1 - group, same=0.1)
    model = Model().fit(frame, y)
    marked = [row.name for row in model.summary().rows if row.note == "not identified"]
    assert marked == ["intercept", "a", "b", "same"]
    plain = Model().fit(frame.drop(columns=["b", "same"]), y)
    np.testing.assert_allclose(
        outputs(model, frame), outputs(plain, frame.drop(columns=["b", "same"])), rtol=0.02
    )


@both
@short_chains
@pytest.mark.parametrize(
    "options", [{}, SPLINES, SPLINES | SHORT_MCMC, {"basis_selection": "lasso"}]
)
@pytest.mark.parametrize("n_sites", [1, 2, 6])
def test_fewer_rows_than_anything_else(Model, options, n_sites):
    rng = np.random.default_rng(0)
    X = np.c_[rng.random((n_sites, 2))[np.arange(6) % n_sites], rng.normal(size=(6, 9))]
    model = Model(n_partitions=50, n_knots=500, random_state=0, **options).fit(X, [0, 1] * 3)
    assert model.coef_.shape == (n_sites, 9)
    assert outputs(model, X[:1]).shape == (1, 3)
    assert np.isfinite(outputs(model, X)).all()
    assert model.sample_posterior(X[:1], n_samples=1).y.shape == (1, 1)


@short_chains
@pytest.mark.parametrize("options", [{}, SPLINES | SHORT_MCMC])
def test_results_depend_on_no_other_row_thread_or_pickling(options):
    X, y = simulate(SMBGLMMPoisson)
    model = SMBGLMMPoisson(n_partitions=4, n_knots=20, random_state=0, **options).fit(X, y)
    reference = outputs(model, X)
    with ThreadPoolExecutor(2) as pool:
        singly = np.vstack(list(pool.map(lambda row: outputs(model, row[None]), X[:10])))
    np.testing.assert_allclose(singly, reference[:10], rtol=1e-9)
    saved = pickle.dumps(model)
    assert b"skspatial_bayes._" not in saved
    np.testing.assert_allclose(outputs(pickle.loads(saved), X), reference, rtol=1e-12)


@pytest.mark.slow
@short_chains
@pytest.mark.parametrize("backend", ["loky", "threading", "dask"])
def test_results_do_not_depend_on_the_jobs(backend, request):
    X, y = simulate(SMBGLMMClassifier)
    model = SMBGLMMClassifier(n_partitions=3, n_knots=20, random_state=0, **SHORT_MCMC)
    reference = outputs(model.fit(X, y), X)
    if backend == "dask":
        distributed = pytest.importorskip("distributed")
        client = distributed.Client(processes=False, n_workers=2, dashboard_address=None)
        request.addfinalizer(client.close)
    with joblib.parallel_config(backend=backend):
        model.set_params(n_jobs=2).fit(X, y)
    np.testing.assert_allclose(outputs(model, X), reference, rtol=1e-9)


def test_prediction_memory_is_near_the_size_of_the_output():
    model = SMBGLMMPoisson(n_partitions=2, n_knots=20).fit(*simulate(SMBGLMMPoisson))
    X = np.random.default_rng(0).random((1_000_000, 3))
    tracemalloc.start()
    predicted = model.predict(X)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < predicted.nbytes + 4e6 * joblib.cpu_count()
    np.testing.assert_allclose(predicted[-3:], model.predict(X[-3:]))

"""The non-Gaussian NNGPs as users meet them."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import mean_poisson_deviance, mean_tweedie_deviance
from sklearn.model_selection import GridSearchCV
from sklearn.utils import estimator_checks, get_tags

from skspatial_bayes import GeneralizedNNGPRegressor, HurdleRegressor, NNGPClassifier, metrics
from skspatial_bayes._inference.generalized import fitting
from skspatial_bayes._inference.tuning import newton
from skspatial_bayes.covariance import Exponential, Matern
from skspatial_bayes.plot import CalibrationDisplay, SurfaceDisplay
from tests import oracle
from tests.estimators.zoo import run_check, without_search
from tests.generalized import dense

pytestmark = pytest.mark.filterwarnings(
    "error::RuntimeWarning", "error::sklearn.exceptions.ConvergenceWarning"
)
Regressor = GeneralizedNNGPRegressor
X, COUNTS, _ = dense.simulate("poisson", 200)
LABELS = X[:, 3] < COUNTS


def draw_field(points, seed=0, kernel=None):
    rng, kernel = np.random.default_rng(seed), kernel or oracle.kernel(1)
    root = np.linalg.cholesky(kernel(points, points) + 1e-9 * np.eye(len(points)))
    return root @ rng.standard_normal(len(points)), rng


def for_simulation(name, **settings):
    return Regressor(likelihood=name, **dense.size_parameter(name), **settings)


def rmse(errors):
    return np.sqrt(np.mean(errors**2))


@pytest.mark.filterwarnings("ignore::UserWarning")
@estimator_checks.parametrize_with_checks(
    [
        Regressor(),
        # These share its search, which is most of the time.
        *(without_search(model, phi=1) for model in (NNGPClassifier(), HurdleRegressor())),
        without_search(NNGPClassifier(ordered=True), phi=1),
    ]
)
def test_estimator_checks(estimator, check):
    run_check(check, estimator)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
@estimator_checks.parametrize_with_checks([NNGPClassifier()])
def test_estimator_checks_with_the_classifiers_search(estimator, check):
    run_check(check, estimator)


@pytest.mark.parametrize("name", dense.SHAPES)
def test_the_defaults_recover_a_simulation_and_cover_it(name, recwarn):
    X, y, truth = dense.simulate(name, 1800, phi=10)
    model = for_simulation(name).fit(X[:1000], y[:1000])
    assert not recwarn.list
    assert model.coef_[0] == pytest.approx(0.5, abs=0.12)
    assert_allclose(np.log([model.phi_ / 10, model.sigma2_]), 0, atol=0.6)
    for parameter, value in dense.SHAPES[name].items():
        tolerance = {"dispersion": 0.35, "power": 0.05, "df": 0.5}[parameter]
        assert getattr(model, f"{parameter}_") == pytest.approx(value, rel=tolerance)
        assert model.summary()[parameter].mean == getattr(model, f"{parameter}_")
    means = model.predict_interval(X[1000:], kind="mean")
    assert 0.92 < metrics.coverage(truth[1000:], means) < 0.98
    # Where outcomes have atoms, 95% lies between the shares with and without the ends.
    (low, high), new = model.predict_interval(X[1000:]).T, y[1000:]
    error = 3.5 * np.sqrt(0.95 * 0.05 / len(new))
    assert np.mean((low <= new) & (new <= high)) > 0.95 - error
    assert np.mean((low < new) & (new < high)) < 0.95 + error


def test_a_strong_short_field_under_binary_data_is_not_shrunk():
    sites = np.random.default_rng(1).random((2500, 2))
    field, rng = draw_field(25 * sites)
    chance = expit(2 * field)
    model = NNGPClassifier().fit(sites[:2000], rng.binomial(1, chance[:2000]))
    assert_allclose(np.log([model.phi_ / 25, model.sigma2_ / 4]), 0, atol=0.35)
    assert 0.92 < metrics.coverage(chance[2000:], model.predict_interval(sites[2000:])) < 0.98


def test_anisotropy_and_time_are_learned():
    points = np.random.default_rng(1).random((700, 3)) * [1, 1, 50]
    field, rng = draw_field(points * [2, 10, 0.05])
    model = Regressor(time=2).fit(points, rng.poisson(10 * np.exp(field)))
    rates = model.phi_ * np.append(np.linalg.norm(model.anisotropy_, axis=0), model.time_scale_)
    assert_allclose(np.log(model.sigma2_ * rates / [2, 10, 0.05]), 0, atol=0.45)


@pytest.mark.parametrize("nu", [0.5, 2.5])
def test_auto_finds_the_smoothness_and_its_result_repeats_the_fit(nu):
    sites = np.random.default_rng(1).random((280, 2))
    field, rng = draw_field(sites, kernel=oracle.kernel(8 * nu, "matern", nu))
    y = rng.poisson(200 * np.exp(field))
    model = Regressor(covariance="auto").fit(sites, y)
    assert type(model.covariance_) is (Exponential if nu == 0.5 else Matern)
    again = Regressor(covariance=model.covariance_, sigma2=model.sigma2_).fit(sites, y)
    assert_allclose(again.predict(sites + 0.01), model.predict(sites + 0.01), rtol=1e-3)


def test_a_sum_of_space_and_time_has_no_precision_but_fits():
    stations = np.random.default_rng(1).random((25, 2))
    (level, rng), season = draw_field(3 * stations), np.sin(np.arange(16) / 2)
    rows = np.column_stack([np.repeat(stations, 16, axis=0), np.tile(np.arange(16), 25)])
    truth, seen = np.add.outer(level, season).ravel() + 2, rng.random(400) < 0.7
    form = Exponential(over="space", anisotropy=None) + Exponential(over="time")
    model = Regressor(covariance=form, time=2).fit(rows[seen], rng.poisson(np.exp(truth[seen])))
    assert rmse(np.log(model.predict(rows[~seen])) - truth[~seen]) < 0.2


def test_tuning_on_a_sample_serves_all_rows(monkeypatch):
    X, y, truth = dense.simulate("poisson", 1200, phi=10)
    whole = for_simulation("poisson").fit(X, y)
    monkeypatch.setattr(fitting, "SUBSAMPLE_SITES", 500)
    sampled = for_simulation("poisson").fit(X, y)
    assert sampled.phi_ != whole.phi_
    assert rmse(sampled.predict(X) - truth) < 1.05 * rmse(whole.predict(X) - truth)


def test_student_t_shrugs_off_outliers():
    sites = np.random.default_rng(1).random((900, 2))
    field, rng = draw_field(5 * sites)
    clean = field[:600] + rng.normal(0, 0.3, 600)
    outlying = clean + np.append(rng.choice([-1, 1], 12) * np.geomspace(5, 1e4, 12), np.zeros(588))
    errors = [
        rmse(
            Regressor(likelihood="student_t").fit(sites[:600], y).predict(sites[600:]) - field[600:]
        )
        for y in (clean, outlying)
    ]
    assert errors[1] < 1.15 * errors[0]


@pytest.mark.parametrize("name", ["gamma", "tweedie", "student_t"])
def test_units_and_row_order_do_not_matter(name):
    X, y, _ = dense.simulate(name, 150)
    shift, moved = 1e7 * (name == "student_t"), X * [1e3, 1e3, 1e-4, 1] + [5e5, 5e6, 7, 0]
    model, other = for_simulation(name).fit(X, y), for_simulation(name)
    other.fit(moved[::-1], 1e6 * (y[::-1] + shift))
    ends = other.predict_interval(moved[:9]) / 1e6 - shift
    assert_allclose(ends, model.predict_interval(X[:9]), rtol=0.01, atol=1e-4)


def test_results_do_not_depend_on_the_threads():
    X, y, _ = dense.simulate("poisson", 1100)
    fits = [for_simulation("poisson", n_threads=n, random_state=0).fit(X, y) for n in (1, 3)]
    assert_array_equal(*(model.sample_posterior(X[:5] + 0.01, 20).mean for model in fits))


def test_weights_copies_and_trials_are_one_model():
    weights = np.arange(200) % 4
    weighted = NNGPClassifier().fit(X[:, :3], LABELS, sample_weight=weights)
    copied = NNGPClassifier().fit(X[:, :3].repeat(weights, axis=0), LABELS.repeat(weights))
    assert_allclose(weighted.predict_interval(X[:, :3]), copied.predict_interval(X[:, :3]))
    # Shares of one row say what one binomial row says.
    rows, successes, _ = dense.simulate("binomial", 200)
    rows[:, 3], successes = 20 * rows[:, 3], 19 * successes + 1
    binomial = for_simulation("binomial").fit(rows, successes)
    weights = np.append(successes, rows[:, 3] - successes)
    labelled = NNGPClassifier().fit(np.tile(rows[:, :3], (2, 1)), np.arange(400) < 200, weights)
    chances = labelled.predict_proba(rows[:, :3])[:, 1]
    assert_allclose(chances, binomial.predict_rate(rows[:, :3]), atol=0.01)
    assert_allclose(binomial.predict(rows), rows[:, 3] * binomial.predict_rate(rows))


def test_an_exposure_of_0_at_prediction():
    model, idle = for_simulation("poisson").fit(X, COUNTS), X[:3] * [1, 1, 1, 0]
    assert not np.any([model.predict(idle), *model.predict_interval(idle).T])
    assert not model.sample_posterior(idle, 5).y.any()


@pytest.mark.filterwarnings("ignore:The data show little")
def test_separation_and_all_zeros_give_sensible_maps():
    for column, cut in [(0, 0.5), (2, 0)]:
        model = NNGPClassifier().fit(X[:, :3], X[:, column] > cut)
        clear = np.abs(X[:, column] - cut) > 0.2
        assert_allclose(model.predict_proba(X[clear, :3])[:, 1], X[clear, column] > cut, atol=0.2)
    for name in ("poisson", "negative_binomial", "binomial", "tweedie"):
        assert for_simulation(name).fit(X, 0 * COUNTS).predict(X).max() < 0.1


def test_one_huge_count_is_named():
    outlying, far = np.where(np.arange(200) == 7, 1e9, COUNTS), np.hypot(*(X - X[7]).T[:2]) > 0.2
    clean = for_simulation("poisson").fit(X, COUNTS).predict(X[far])
    for name, message, tolerance in [
        ("poisson", "negative_binomial", 1),
        ("negative_binomial", "lowered", 0.2),
    ]:
        with pytest.warns(UserWarning) as caught:
            model = for_simulation(name).fit(X, outlying)
        assert "position(s) [7]" in str(caught[0].message) and message in str(caught[0].message)
        assert rmse(np.log(model.predict(X[far]) / clean)) < tolerance


def test_warnings_name_the_cure():
    rng = np.random.default_rng(0)
    patchy = rng.poisson(rng.gamma(0.1, 50, 200))
    with pytest.warns(UserWarning, match="overdispersed.*negative_binomial"):
        assert Regressor().fit(X[:, :2], patchy).predict(X[:, :2] + 0.01).max() < patchy.max()
    with pytest.warns(UserWarning, match="little spatial signal"):
        NNGPClassifier().fit(X, rng.random(200) < 0.5)
    with pytest.warns(UserWarning, match="looks like rates.*exposure"):
        Regressor(sigma2=1).fit(X, COUNTS / 1000)
    amounts = dense.simulate("gamma", 200)[1]
    with pytest.warns(UserWarning, match="200 rows are exact copies"):
        twice = for_simulation("gamma").fit(np.tile(X, (2, 1)), np.tile(amounts, 2))
    assert twice.dispersion_ == pytest.approx(for_simulation("gamma").fit(X, amounts).dispersion_)


def test_an_iteration_that_fails_says_so(monkeypatch):
    monkeypatch.setattr(newton, "MAX_ITERATIONS", 1)
    with pytest.warns(ConvergenceWarning, match="The search"):
        Regressor().fit(X[:60], COUNTS[:60])
    monkeypatch.setattr(fitting, "MAX_SWEEPS", 1)
    with pytest.warns(ConvergenceWarning, match="Expectation propagation did not converge"):
        Regressor(phi=5, sigma2=1, anisotropy=None).fit(X, COUNTS)


@pytest.mark.parametrize(
    ("settings", "y", "message"),
    [
        ({}, COUNTS - 1, "not be negative.*student_t"),
        ({"likelihood": "gamma"}, COUNTS, "be positive.*tweedie"),
        ({"likelihood": "binomial"}, COUNTS, "exceed.*trials="),
        ({"likelihood": "binomial", "trials": 3}, X[:, 3] + 1, "exceed.*swapped"),
        ({"likelihood": "binomial", "trials": 3}, X[:, 0], "successes.*Multiply proportions"),
        ({"likelihood": "binomial", "trials": 2}, LABELS, "trials, column 2, must be positive"),
        ({"likelihood": "binomial", "trials": 0}, LABELS, "trials must be whole"),
        ({"likelihood": "binomial", "trials": "n"}, LABELS, "trials"),
        ({"likelihood": "binomial", "exposure": 3}, LABELS, "exposure is for"),
        ({"likelihood": "gaussian"}, COUNTS, "likelihood must be"),
        ({"likelihood": "tweedie", "power": 2}, COUNTS, "between 1 and 2"),
        ({"likelihood": "student_t", "df": 0}, COUNTS, "df must be"),
        ({"trials": 3}, COUNTS, "trials is for likelihood='binomial'"),
        ({"dispersion": 2}, COUNTS, "dispersion is for likelihood='negative_binomial'"),
        ({"sigma2": 0}, COUNTS, "sigma2"),
        ({"n_neighbors": 0}, COUNTS, "n_neighbors"),
        ({"covariance": "rbf"}, COUNTS, "covariance"),
        ({"random_state": "a"}, COUNTS, "random_state"),
    ],
)
def test_bad_input_is_named(settings, y, message):
    with pytest.raises(ValueError, match=message):
        Regressor(**settings).fit(X, y)


def test_bad_labels_weights_and_arguments_are_named():
    model = NNGPClassifier().fit(X, LABELS)
    for call, message in [
        (lambda: model.fit(X, X[:, 0]), "proportions.*likelihood='binomial'"),
        (lambda: model.fit(X, LABELS, sample_weight=X[:, 2]), "must not be negative"),
        (lambda: model.fit(X, LABELS, sample_weight=LABELS), "only one class"),
        (lambda: model.predict_interval(X, kind="field"), "kind"),
        (lambda: model.predict_distribution(X).ppf(2), "between 0 and 1"),
        (lambda: model.predict_distribution(X).cdf([0, 1]), "shape"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_the_tag_follows_the_likelihood():
    assert get_tags(Regressor()).target_tags.positive_only
    assert not get_tags(Regressor(likelihood="student_t")).target_tags.positive_only


def test_progress_bars_show_only_with_verbose(capsys):
    for verbose in (0, 1):
        model = Regressor(verbose=verbose).fit(X, COUNTS)
        model.predict(X), model.sample_posterior(X, 8)
        shown = capsys.readouterr().err
        steps = [step in shown for step in ("Tuning", "Fitting", "Predicting", "Drawing")]
        assert steps == [bool(verbose)] * 4


def test_scorers_take_counts_and_labels():
    search = GridSearchCV(for_simulation("poisson"), {"phi": [5000, 5]}, cv=2)
    with pytest.warns(UserWarning, match="overdispersed"):
        search.set_params(scoring=metrics.neg_crps_scorer).fit(X, COUNTS)
    assert search.best_params_ == {"phi": 5}
    names = np.where(LABELS, "wet", "dry")
    model = NNGPClassifier().fit(X, names)
    chances = model.predict_proba(X)[np.arange(200), LABELS * 1]
    assert metrics.log_score_scorer(model, X, names) == pytest.approx(np.log(chances).mean(), 1e-4)
    assert -metrics.neg_crps_scorer(model, X, names) == pytest.approx(rmse(1 - chances) ** 2, 1e-3)
    assert -metrics.neg_rmspe_scorer(model, X, names) == pytest.approx(rmse(1 - chances))
    with pytest.raises(ValueError, match="'damp', which is not one of the classes"):
        metrics.log_score_scorer(model, X, np.where(LABELS, "wet", "damp"))


@pytest.mark.parametrize("name", ["poisson", "tweedie"])
def test_the_calibration_plot_allows_for_atoms(name):
    X, y, _ = dense.simulate(name, 1300)
    model = for_simulation(name).fit(X[:300], y[:300])
    display = CalibrationDisplay.from_estimator(model, X[300:], y[300:])
    assert display.kind == "coverage"
    assert_allclose(display.observed, display.expected, atol=0.05)
    display.figure_.clear()


def test_plots_take_the_classifier_and_every_kind():
    frame = pd.DataFrame(X[:, :3], columns=["x", "y", "height"])
    classifier = NNGPClassifier().fit(frame, LABELS)
    assert CalibrationDisplay.from_estimator(classifier, frame, LABELS).kind == "probability"
    for model in (classifier, Regressor().fit(frame, COUNTS)):
        mean, std, width, latent = (
            SurfaceDisplay.from_estimator(model, frame, kind=kind, grid_resolution=8).values.ravel()
            for kind in ("mean", "std", "interval_width", "latent")
        )
        assert np.corrcoef(mean, latent)[0, 1] > 0.8
        assert min(std.min(), width.min()) > 0


@pytest.mark.slow
def test_real_data(load_data):
    X, y, X_test, y_test = load_data("loaloa")
    model = Regressor(likelihood="binomial", trials="examined").fit(X, y)
    assert rmse(model.predict_rate(X_test) - y_test / X_test["examined"]) < 0.056
    X, y, X_test, y_test = load_data("pcod")
    model = Regressor(likelihood="tweedie", time="year").fit(X, y)
    assert mean_tweedie_deviance(y_test, model.predict(X_test), power=1.5) < 16.5
    X, y, X_test, y_test = load_data("trees")
    assert mean_poisson_deviance(y_test, Regressor().fit(X, y).predict(X_test)) < 0.57


def test_a_rate_at_its_cap_is_announced():
    rng = np.random.default_rng(0)
    X = rng.random((150, 2))
    model = Regressor(sigma2=30, phi=1).fit(X, rng.poisson(np.exp(1 + 3 * X[:, 0])))
    for answer in (model.predict, model.sample_posterior):
        with pytest.warns(UserWarning, match="held at twice the highest"):
            answer([[2.0, 0.5]])
    with warnings.catch_warnings(action="error"):
        model.predict(X)


def test_too_many_neighbours_are_refused_at_once():
    sites = np.random.default_rng(0).random((20_000, 2))
    with pytest.raises(ValueError, match="Lower n_neighbors"):
        NNGPClassifier(n_neighbors=900).fit(sites, sites[:, 0] > 0.5)

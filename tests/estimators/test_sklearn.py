import numpy as np
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.compose import TransformedTargetRegressor
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.utils import estimator_checks

import skspatial_bayes as sb
from skspatial_bayes import metrics
from tests import oracle

ESTIMATORS = [
    sb.ConjugateNNGPRegressor(),
    sb.ConjugateNNGPRegressor(model="latent"),
    sb.ConjugateGPRegressor(),
    sb.LowRankGPRegressor(),
    sb.ConjugateLinearRegressor(),
    sb.PredictiveStackingRegressor(),
    sb.SpatialMetaKriging(sb.ConjugateGPRegressor(phi=1, anisotropy=None, inference="full")),
    sb.SpatialBoostingRegressor(),
    sb.WarpedTargetRegressor(),
    sb.CokrigingRegressor(),
]
X, y = oracle.simulate(120)


@pytest.mark.filterwarnings("ignore::UserWarning")
@estimator_checks.parametrize_with_checks(ESTIMATORS)
def test_estimator_checks(estimator, check):
    check(estimator)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
@estimator_checks.parametrize_with_checks([sb.SpatialMetaKriging()])
def test_estimator_checks_with_the_subsets_whole_integral(estimator, check):
    check(estimator)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("estimator", ESTIMATORS, ids=repr)
def test_column_names(estimator):
    estimator_checks.check_dataframe_column_names_consistency(type(estimator).__name__, estimator)


def test_functions_and_scorers_reach_through_pipelines_and_searches():
    pipeline = make_pipeline(FunctionTransformer(np.sinh), "passthrough", sb.ConjugateGPRegressor())
    grid = {"conjugategpregressor__phi": [5]}
    search = GridSearchCV(pipeline, grid, scoring=metrics.log_score_scorer, cv=2).fit(
        X[:90], y[:90]
    )
    plain = sb.ConjugateGPRegressor(phi=5).fit(np.sinh(X[:90]), y[:90])
    new, seen, truth = X[90:], np.sinh(X[90:]), y[90:]
    assert_array_equal(
        sb.predict_interval(FrozenEstimator(search), new, 0.5), plain.predict_interval(seen, 0.5)
    )
    latent = sb.predict_distribution(search, new, kind="latent")
    assert_array_equal(latent.mean(), plain.predict_distribution(seen, "latent").mean())
    draws = sb.sample_posterior(search, new, n_samples=4, random_state=0)
    assert_array_equal(draws.y, plain.sample_posterior(seen, 4, random_state=0).y)
    expected = plain.predict_distribution(seen)
    assert metrics.neg_crps_scorer(search, new, truth) == -expected.crps(truth).mean()
    assert metrics.log_score_scorer(search, new, truth) == expected.logpdf(truth).mean()
    assert_allclose(metrics.neg_rmspe_scorer(search, new, truth), -metrics.rmspe(truth, expected))


def test_functions_refuse_what_they_cannot_answer():
    transformed = TransformedTargetRegressor(
        sb.ConjugateGPRegressor(), func=np.sinh, inverse_func=np.arcsinh
    )
    with pytest.raises(TypeError, match="transformed scale"):
        sb.predict_interval(make_pipeline(transformed).fit(X, y), X)
    with pytest.raises(TypeError, match="Ridge has no predict_distribution"):
        metrics.neg_crps_scorer(Ridge().fit(X, y), X, y)


@pytest.mark.parametrize("routing", [False, True])
@pytest.mark.parametrize("make", [sb.ConjugateNNGPRegressor, sb.PredictiveStackingRegressor])
def test_weights_and_return_std_pass_through_a_pipeline(routing, make):
    weights = np.linspace(0.1, 10, len(y))
    name = "noise_weight" if routing else f"{make.__name__.lower()}__noise_weight"
    with sklearn.config_context(enable_metadata_routing=routing):
        pipeline = make_pipeline(FunctionTransformer(), make()).fit(X, y, **{name: weights})
        result = pipeline.predict(X, return_std=True)
    assert_array_equal(result, make().fit(X, y, noise_weight=weights).predict(X, return_std=True))


@pytest.mark.parametrize("make", [sb.PredictiveStackingRegressor, sb.SpatialMetaKriging])
def test_meta_estimators_tune_their_default_estimator(make):
    model = make()
    search = GridSearchCV(model, {"estimator__phi": [5000, 5]}, cv=2, error_score="raise").fit(X, y)
    assert search.best_estimator_.phi_ == 5
    assert model.estimator is None
    with pytest.raises(ValueError, match="phy"):
        model.set_params(estimator__phy=1)


@pytest.mark.parametrize(
    ("estimator", "name", "value"),
    [
        (sb.ConjugateNNGPRegressor, name, value)
        for name, values in {
            "n_neighbors": [0, 2.5],
            "n_neighbors_predict": ["all"],
            "ordering": ["hilbert"],
            "model": ["both"],
            "coords": [[0, 0], [0, 7], [], "lon", [0.5]],
            "metric": ["haversine"],
            "time": [9],
            "time_scale": [2.0],
            "covariance": ["rbf"],
            "nu": [1.5],
            "phi": [0, -1, np.nan, "fit", [1, 2]],
            "delta2": [-1, np.inf, None],
            "anisotropy": [np.eye(3), np.zeros((2, 2)), "yes", np.full((2, 2), np.nan)],
            "inference": ["mcmc"],
            "trend": ["quadratic"],
            "beta_prior": [1, ([0, 0, 0], 1), (0, -1), (0, [[1, 2], [0, 1]])],
            "sigma2_prior": [(0, 1), 3],
            "n_threads": [0],
            "random_state": ["a"],
            "verbose": ["yes"],
        }.items()
        for value in values
    ]
    + [
        (sb.ConjugateGPRegressor, "taper", 0),
        (sb.LowRankGPRegressor, "n_knots", 0),
        (sb.LowRankGPRegressor, "knots", "random"),
        (sb.LowRankGPRegressor, "knots", np.ones((4, 3))),
        (sb.LowRankGPRegressor, "knots", [[np.nan, 1]]),
        (sb.LowRankGPRegressor, "residual", "full"),
        (sb.LowRankGPRegressor, "taper", 0),
        (sb.LowRankGPRegressor, "taper", 0.5),  # with another residual
        (sb.LowRankGPRegressor, "n_levels", -1),
        (sb.LowRankGPRegressor, "n_levels", 2),
        (sb.LowRankGPRegressor, "n_region_knots", 0),
        (sb.PredictiveStackingRegressor, "cv", 1),
        (sb.PredictiveStackingRegressor, "n_subsets", 0),
        (sb.PredictiveStackingRegressor, "param_grid", {"coords": [[0, 1]]}),
        (sb.PredictiveStackingRegressor, "n_jobs", 0),
        (sb.SpatialMetaKriging, "partition", "tiles"),
        (sb.SpatialMetaKriging, "partition", [0, 1]),
        (sb.SpatialMetaKriging, "combine", "mean"),
        (sb.SpatialMetaKriging, "kernel", "rbf"),
        (sb.SpatialMetaKriging, "verbose", "yes"),
    ],
)
def test_a_bad_parameter_is_named(estimator, name, value):
    with pytest.raises(ValueError, match=name):
        estimator(**{name: value}).fit(X, y)


def test_bad_arguments_are_named():
    model = sb.ConjugateGPRegressor().fit(X, y)
    for call, name in [
        (lambda: model.fit(X, y, noise_weight=np.zeros(120)), "noise_weight"),
        (lambda: model.fit(X, y, noise_weight=np.ones(3)), "noise_weight"),
        (lambda: model.predict_distribution(X, kind="field"), "kind"),
        (lambda: model.predict_interval(X, level=95), "level"),
        (lambda: model.sample_posterior(X, include=["z"]), "include"),
        (lambda: model.sample_posterior(X, n_samples=0), "n_samples"),
    ]:
        with pytest.raises(ValueError, match=name):
            call()

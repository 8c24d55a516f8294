"""Inside scikit-learn's selectors, ensembles and searches, and on joblib's backends."""

import joblib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone, is_classifier
from sklearn.ensemble import StackingRegressor
from sklearn.exceptions import NotFittedError
from sklearn.experimental import enable_halving_search_cv  # noqa: F401
from sklearn.feature_selection import RFE, SelectFromModel
from sklearn.model_selection import (
    FixedThresholdClassifier,
    HalvingGridSearchCV,
    TunedThresholdClassifierCV,
)

import skspatial_bayes as sb
from skspatial_bayes.model_selection import SpatialBlockKFold, column_importances
from tests.estimators.zoo import FRAME, GLMMS, GPS, METAS, X, answer, each, fit, y

NOISE = np.random.default_rng(0).standard_normal((len(X), 2))
QUICK = sb.ConjugateNNGPRegressor(phi=3, delta2=0.1, anisotropy=None)


@each({"response": GPS["response"], "stacking": METAS["stacking"], **GLMMS})
def test_selectors_keep_the_coordinates_and_the_covariate_that_matters(model):
    # In these units the useful coefficient is the smallest.
    wide = np.column_stack([X[:, :2], NOISE[:, 0] / 1000, X[:, 2] * 1000, NOISE[:, 1]])
    target = y > 1 if is_classifier(model) else np.floor(np.exp(y / 3))
    rfe = RFE(model, n_features_to_select=3, importance_getter=column_importances)
    select = SelectFromModel(model, threshold=3, importance_getter=column_importances)
    for selector in (rfe, select):
        assert selector.fit(wide, target).get_support(indices=True).tolist() == [0, 1, 3]
    expected = rfe.estimator_.predict_interval(wide[:, [0, 1, 3]])
    assert_array_equal(sb.predict_interval(rfe, wide), expected)


def test_importances_are_in_posterior_sds_and_in_the_order_of_the_columns():
    frame = FRAME.assign(noise=NOISE[:, 0], constant=1)[["noise", "y", "height", "x", "constant"]]
    model = fit(QUICK, frame)
    importances, height = column_importances(model), model.summary()["height"]
    assert importances[2] == pytest.approx(abs(height.mean) / height.sd, rel=0.05)
    assert importances[4] <= importances[0] < importances[2] < importances[1] == importances[3]
    with pytest.warns(UserWarning, match="Put those columns first"):
        column_importances(fit(QUICK, frame.to_numpy(), coords=[3, 1]))


def test_intervals_through_a_threshold():
    inner = GLMMS["classifier"]
    expected = fit(inner, X).predict_interval(X)
    for model in (TunedThresholdClassifierCV(inner, cv=2), FixedThresholdClassifier(inner)):
        with pytest.raises(NotFittedError):
            sb.predict_interval(model, X)
        assert_array_equal(sb.predict_interval(model.fit(X, y > 1), X), expected)


def test_block_folds_stay_fixed_in_stacking_and_halving():
    cv = SpatialBlockKFold(3, random_state=None)
    before = [test.tolist() for _, test in cv.split(X)]
    StackingRegressor([("gp", QUICK)], cv=cv).fit(X, y)
    assert [test.tolist() for _, test in cv.split(X)] == before
    search = HalvingGridSearchCV(QUICK, {"delta2": [0.1, 1e4]}, cv=cv, random_state=0)
    assert search.fit(X, y).best_params_ == {"delta2": 0.1}


@each(
    {
        "stacking": sb.PredictiveStackingRegressor(QUICK, param_grid={"phi": [1, 3, 9]}, cv=2),
        "subsets": sb.PredictiveStackingRegressor(QUICK, param_grid={"phi": [1, 9]}, n_subsets=2),
        "meta_kriging": METAS["meta_kriging"],
        "poisson": clone(GLMMS["poisson"]).set_params(n_partitions=2),
    }
)
def test_the_multiprocessing_backend(model):
    expected = answer(fit(model, X), X)
    with joblib.parallel_config(backend="multiprocessing"):
        assert_allclose(answer(fit(model, X, n_jobs=2), X), expected)

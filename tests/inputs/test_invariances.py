"""With every "auto" in play, the model depends on no unit, origin, direction or row order."""

from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from sklearn.base import clone

from skspatial_bayes import ConjugateNNGPRegressor
from tests.estimators import zoo
from tests.estimators.zoo import GAUSSIAN, GPS, LINEAR, METAS, answer, each, fit, y

pytestmark = pytest.mark.filterwarnings("ignore:The knots lie too far")
few = settings(max_examples=4)
X = zoo.X * [4, 1, 1]  # anisotropic
NEW = X[:30] + 0.02


@cache
def plain_fit(model):
    return fit(model, X)


@cache
def reference(model):
    return answer(plain_fit(model), NEW)


def moved(X, matrix, shift=0.0):
    return np.column_stack([X[:, :2] @ matrix + shift, X[:, 2]])


@each(GAUSSIAN | zoo.WRAPPERS)
@few
@given(st.sampled_from([1e3, 1e-3, 1e5]), st.sampled_from([5e3, -17.0]))
def test_units_and_origin_of_the_coordinates(model, unit, origin):
    change = unit * np.eye(2), unit * origin
    assert_allclose(
        answer(fit(model, moved(X, *change)), moved(NEW, *change)), reference(model), atol=1e-5
    )


# k-means knots start from an order of the sites that turns with the axes; max-min knots do not.
@each(GAUSSIAN | zoo.COKRIGING | {"low_rank": type(GPS["low_rank"])(n_knots=60, knots="maxmin")})
@few
@given(st.floats(0.1, 6.2))
def test_rotation(model, angle):
    turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    assert_allclose(
        answer(fit(model, moved(X, turn)), moved(NEW, turn)), reference(model), atol=1e-5
    )


@each(GAUSSIAN | LINEAR)
@few
@given(st.sampled_from([1e6, 1e-6, 3.0]), st.sampled_from([1e7, 0.0]))
def test_units_and_origin_of_y(model, unit, origin):
    result = answer(fit(model, X, unit * (y + origin)), NEW) / unit - origin
    assert_allclose(result, reference(model), atol=1e-5)


@each(GPS | LINEAR | {"stacking": METAS["stacking"]} | zoo.WRAPPERS)
@few
@given(st.permutations(range(200)))
def test_row_order(model, order):
    assert_allclose(answer(fit(model, X[order], y[order]), NEW), reference(model), atol=1e-6)


@each(GPS)
def test_only_the_ratios_of_noise_weights_matter(model):
    weights = np.linspace(0.5, 2, 200)
    first, second = (clone(model).fit(X, y, c * weights) for c in (1, 1e4))
    assert_allclose(first.predict(NEW), second.predict(NEW), atol=1e-6)
    assert_allclose(second.tau2_, 1e4 * first.tau2_, rtol=1e-5)


def test_a_grid_breaks_its_ties_alike_in_any_unit_and_order():
    grid = np.mgrid[:20, :20].reshape(2, -1).T * 0.1
    values = np.sin(3 * grid).sum(axis=1) + np.random.default_rng(0).normal(0, 0.2, 400)
    expected = ConjugateNNGPRegressor().fit(grid, values).predict(grid + 0.05)
    model = ConjugateNNGPRegressor().fit(grid[::-1] * 1000 + 5e6, values[::-1])
    assert_allclose(model.predict((grid + 0.05) * 1000 + 5e6), expected, atol=1e-6)


@each(zoo.ALL)
def test_a_row_does_not_depend_on_the_other_rows_asked_for(model):
    fitted = plain_fit(model)
    assert_allclose(answer(fitted, NEW[[7]]), answer(fitted, NEW)[[7]], atol=1e-9)
    if hasattr(fitted, "predict_distribution"):
        alone, among = (fitted.predict_distribution(rows, "latent") for rows in (NEW[:1], NEW))
        assert_allclose(alone.std(), among.std()[:1], atol=1e-9)

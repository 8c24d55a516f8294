"""Variograms of several outputs, and a fitted model's beside them."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import pdist

import skspatial_bayes as sb
from skspatial_bayes.plot import VariogramDisplay
from skspatial_bayes.variogram import empirical_variogram, fit_variogram
from tests import coregional, oracle

X, FULL, GAPPY = coregional.simulate(
    150, np.array([[1.0, 0.0], [-1.6, 1.2]]), (5, 12), np.diag([0.1, 0.4]), missing=0.2
)
Y = pd.DataFrame(GAPPY, columns=["zinc", "lead"])
EDGES = np.linspace(0, 0.5, 6)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def by_all_pairs(sites, residuals):
    (i, j), slots = np.triu_indices(len(sites), 1), np.digitize(pdist(sites), EDGES)
    halves = np.prod(residuals[i] - residuals[j], axis=1) / 2
    return [halves[slots == slot].mean() for slot in range(1, len(EDGES))]


@pytest.mark.parametrize(
    ("outputs", "columns"), [(("zinc", "lead"), [0, 1]), ([1, 0], [1, 0]), ("lead", [1, 1])]
)
def test_it_equals_a_loop_over_the_rows_that_have_both(outputs, columns):
    rows = ~np.isnan(GAPPY[:, columns]).any(axis=1)
    design, values = oracle.design(X[rows]), GAPPY[rows][:, columns]
    residuals = values - design @ np.linalg.lstsq(design, values)[0]
    variogram = empirical_variogram(X, Y, outputs=outputs, bins=EDGES)
    assert_allclose(variogram.semivariance, by_all_pairs(X[rows, :2], residuals))
    assert variogram.outputs == tuple(Y.columns[columns])


@pytest.mark.parametrize("outputs", [None, "tin", 2, (0, 1, 1), [[0, 1], [0, 1]], 0.5])
def test_outputs_must_name_columns(outputs):
    with pytest.raises(ValueError, match=r"outputs must be.*'zinc', 'lead'"):
        empirical_variogram(X, Y, outputs=outputs)


def test_what_has_no_answer_is_refused():
    with pytest.raises(ValueError, match="zinc as well as lead, and y has 0"):
        empirical_variogram(X, Y.assign(lead=np.where(Y.zinc.isna(), 1, np.nan)), outputs=(0, 1))
    with pytest.raises(ValueError, match="CokrigingRegressor"):
        fit_variogram(empirical_variogram(X, Y, outputs=(0, 1)))


@pytest.mark.parametrize(("a", "b"), [(0, 1), (1, 1)])
@pytest.mark.parametrize("make", [sb.CokrigingRegressor, sb.ConjugateNNGPRegressor])
def test_a_fitted_model(make, a, b):
    values = GAPPY if make is sb.CokrigingRegressor else FULL
    model = make(anisotropy=None).fit(X, values)
    frame = pd.DataFrame(values, columns=Y.columns)
    display = VariogramDisplay.from_estimator(model, X, frame, outputs=(a, b), bins=EDGES)
    residuals = (values - X[:, 2:] @ model.coef_.T)[:, [a, b]]
    rows = ~np.isnan(residuals).any(axis=1)
    assert_allclose(display.points_.get_ydata(), by_all_pairs(X[rows, :2], residuals[rows]))
    distance, curve = display.line_.get_data()
    if make is sb.CokrigingRegressor:
        rises = [1 - np.exp(-form.phi * distance) for form in model.covariances_]
        expected = model.noise_cov_[a, b] + model.loadings_[a] * model.loadings_[b] @ rises
    else:
        expected = model.output_cov_[a, b] * (model.delta2_ + 1 - np.exp(-model.phi_ * distance))
    assert_allclose(curve, expected, atol=1e-9)
    labels = ["Cross-semivariance of zinc and lead", "Semivariance of lead"]
    assert display.ax_.get_ylabel() == labels[a]

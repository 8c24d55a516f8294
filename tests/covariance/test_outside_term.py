"""A term written outside the package tunes and predicts, with no other change."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from skspatial_bayes import ConjugateGPRegressor, ConjugateNNGPRegressor
from skspatial_bayes.covariance import Exponential, Parameter, Radial
from tests import oracle


class Stable(Radial):
    shape_parameters = {"power": Parameter(0.2, 2.0, starts=[1.0])}  # noqa: RUF012

    def __init__(self, *, power="auto", **geometry):
        super().__init__(**geometry)
        self.power = power

    def profile(self, u):
        return np.exp(-(u**self.power))


def stable(phi, power):
    return lambda a, b: np.exp(-((phi * cdist(a, b)) ** power))


rng = np.random.default_rng(0)
X = rng.random((1500, 2))
y = np.linalg.cholesky(stable(10, 1.6)(X, X) + 0.001 * np.eye(1500)) @ rng.standard_normal(1500)


def test_it_learns_its_own_parameter():
    model = ConjugateNNGPRegressor(covariance=Stable()).fit(X, y)
    assert model.covariance_.power == pytest.approx(1.6, abs=0.07)
    assert model.phi_ == pytest.approx(10, rel=0.2)
    in_a_sum = ConjugateNNGPRegressor(covariance=Stable() + Exponential()).fit(X, y)
    assert in_a_sum.covariance_.k1.share > 0.8


@pytest.mark.parametrize("model", [ConjugateGPRegressor(), ConjugateNNGPRegressor(n_neighbors=80)])
def test_it_predicts_as_dense_algebra(model):
    model.set_params(covariance=Stable(), sigma2_prior=(2, 1), anisotropy=None).fit(X[:80], y[:80])
    kernel = stable(model.phi_, model.covariance_.power)
    expected = oracle.exact_gp(X[:80], y[:80], X[80:90], kernel, model.delta2_)
    oracle.assert_matches(model, X[80:90], *expected, tolerance=1e-6)

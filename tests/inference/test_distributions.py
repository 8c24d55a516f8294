import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

from skspatial_bayes import PredictiveDistribution

CASES = {
    "one": ([1.0], [2.0], [5.0], [1.0]),
    "close": ([0.0, 0.3, -0.2], [1.0, 1.4, 0.8], [6.0, 200.0, 1e7], [0.5, 0.3, 0.2]),
    "apart": ([-30.0, 5.0], [0.05, 4.0], [50.0, 8.0], [0.3, 0.7]),
    "many": (
        np.linspace(-2, 2, 40),
        np.linspace(0.5, 2, 40),
        np.full(40, 90.0),
        np.full(40, 0.025),
    ),
}


@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
def test_every_method_matches_numerical_integration(case):
    loc, scale, df, weights = map(np.array, case)
    ours = PredictiveDistribution(loc[:, None], scale[:, None], df, weights)
    parts = stats.t(df, loc, scale)

    def cdf(x):
        return parts.cdf(np.asarray(x)[..., None]) @ weights

    y, levels = 0.7, np.array([1e-6, 0.025, 0.31, 0.975])
    assert_allclose(ours.mean(), weights @ loc, atol=1e-12)
    assert_allclose(ours.std() ** 2, weights @ (parts.var() + loc**2) - (weights @ loc) ** 2)
    assert_allclose(ours.cdf(y), cdf(y))
    assert_allclose(ours.logpdf(y), np.log(weights @ parts.pdf(y)), rtol=1e-7)
    assert_allclose(cdf(ours.ppf(levels[:, None])[:, 0]), levels, rtol=1e-7)
    assert_allclose(cdf(ours.interval(0.8)[0]), [0.1, 0.9], rtol=1e-7)
    below, above = np.linspace(-300, y, 30_001), np.linspace(y, 300, 30_001)
    crps = integrate.simpson(cdf(below) ** 2, x=below) + integrate.simpson(
        (1 - cdf(above)) ** 2, x=above
    )
    assert_allclose(ours.crps(y), crps, rtol=1e-4)
    assert ours.ppf([[0], [1]]).tolist() == [[-np.inf], [np.inf]]


def test_a_point_mass_gives_finite_answers():
    point = PredictiveDistribution([1.0], [0.0], 10)
    assert_allclose([*point.interval()[0], point.crps(3.0)[0], point.cdf(2.0)[0]], [1, 1, 2, 1])


def test_bad_arguments_are_named():
    rows = PredictiveDistribution([0.0, 1.0, 2.0], 1.0, 10)
    for call, message in [
        (lambda: rows.interval(95), "level"),
        (lambda: rows.ppf(1.5), "q must"),
        (lambda: rows.ppf([0.1, 0.9]), "column"),
        (lambda: rows.crps([1.0, 2.0]), "3 rows"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_a_name_is_no_index():
    with pytest.raises(IndexError, match="by position"):
        PredictiveDistribution(np.zeros((1, 4, 2)), 1.0, 5.0)[:, "zinc"]

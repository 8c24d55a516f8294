import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from skspatial_bayes import PredictiveDistribution, metrics


def test_normal_scores_match_their_formulas():
    y, mean, sd = np.array([0.0, 3.0]), np.array([1.0, 1.0]), np.array([0.5, 2.0])
    z = (y - mean) / sd
    crps = sd * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - 1 / np.sqrt(np.pi))
    assert_allclose(metrics.crps(y, mean, sd), crps.mean())
    assert_allclose(metrics.log_score(y, mean, sd), stats.norm.logpdf(y, mean, sd).mean())
    assert_allclose(metrics.rmspe(y, mean), np.sqrt(2.5))


def test_interval_scores():
    y, ends = [0.0, 5.0, -3.0, 1.0], [[-1, 1]] * 4
    assert metrics.coverage(y, ends) == 0.5
    assert_allclose(metrics.interval_score(y, ends, level=0.8), 2 + 10 * (4 + 2) / 4)
    distribution = PredictiveDistribution(np.zeros(4), 1.0, 1000)
    assert [metrics.coverage(y, distribution, level) for level in (0.5, 0.999)] == [0.25, 0.75]


def test_mismatched_arguments_are_refused():
    with pytest.raises(TypeError, match="std"):
        metrics.crps([1.0], [1.0])
    with pytest.raises(ValueError, match="y_true"):
        metrics.rmspe([1.0], [1.0, 2.0])
    with pytest.raises(ValueError, match="lower end first"):
        metrics.coverage([1.0], [[2, 0]])


def test_coverage_explains_that_it_takes_no_sd():
    with pytest.raises(TypeError, match="not a mean and an sd"):
        metrics.coverage([0, 1], [0, 1], [1, 1])

"""The mosaic with weights, and on a stretched map."""

import numpy as np
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit
from sklearn.metrics import accuracy_score, make_scorer
from sklearn.model_selection import cross_validate

from skspatial_bayes import SMBGLMMClassifier, SMBGLMMPoisson
from skspatial_bayes.datasets import make_spatial_classification
from tests import oracle

pytestmark = pytest.mark.filterwarnings("ignore:The Markov chains")
X, y = make_spatial_classification(300, random_state=0)
WEIGHTS = np.arange(300) % 4
PUBLISHED = {"partition": "agglomerative", "basis": "thin_plate", "blend": "cutoff"}


@pytest.mark.parametrize("settings", [{}, PUBLISHED])
def test_a_weight_of_k_is_k_copies(settings):
    weighted, copied = (
        SMBGLMMClassifier(n_partitions=2, n_knots=20, random_state=0, **settings) for _ in range(2)
    )
    weighted.fit(X, y, sample_weight=WEIGHTS)
    copied.fit(X.repeat(WEIGHTS, axis=0), y.repeat(WEIGHTS))
    assert_allclose(weighted.predict_interval(X), copied.predict_interval(X), atol=1e-5)
    assert_array_equal(weighted.labels_.repeat(WEIGHTS), copied.labels_)
    assert weighted.summary()["x2"].sd == pytest.approx(copied.summary()["x2"].sd, rel=1e-4)


def test_the_sampler_heeds_the_weights():
    sds = [
        SMBGLMMClassifier(inference=inference, n_draws=100, n_warmup=50, random_state=0)
        .fit(np.tile(X[:10], (30, 1)) * [1, 1, 0] + X * [0, 0, 1], y, sample_weight=10 * WEIGHTS)
        .summary()["x2"]
        .sd
        for inference in ("ep", "mcmc")
    ]
    assert_allclose(*sds, rtol=0.2)


def test_routed_weights_reach_only_a_scorer_that_asks():
    model = SMBGLMMClassifier(n_knots=20)
    with sklearn.config_context(enable_metadata_routing=True):
        scorer = make_scorer(accuracy_score).set_score_request(sample_weight=True)
        folds, params = [(np.arange(200), np.arange(200, 300))], {"sample_weight": WEIGHTS}
        found = cross_validate(
            model, X, y, cv=folds, scoring=scorer, params=params, return_estimator=True
        )
    assert_array_equal(found["estimator"][0].coef_, model.fit(X[:200], y[:200]).coef_)


def test_a_given_anisotropy_is_a_change_of_coordinates():
    model = SMBGLMMClassifier(n_knots=20, anisotropy=(90, 0.25)).fit(X, y)
    plain = SMBGLMMClassifier(n_knots=20).fit(X * [1, 4, 1], y)
    assert_allclose(model.predict_interval(X), plain.predict_interval(X * [1, 4, 1]), atol=1e-6)
    assert "4-fold" in str(model.summary())
    with pytest.raises(ValueError, match="anisotropy"):
        SMBGLMMClassifier(anisotropy="yes").fit(X, y)


@pytest.mark.parametrize("make", [SMBGLMMClassifier, SMBGLMMPoisson])
def test_a_learned_anisotropy_gives_a_better_map(make):
    rng = np.random.default_rng(0)
    sites = rng.random((1300, 2))
    root = np.linalg.cholesky(oracle.kernel(1)(sites * [2, 20], sites * [2, 20]))
    field = 1.5 * root @ rng.standard_normal(1300)
    outcomes = (
        rng.poisson(np.exp(field)) if make is SMBGLMMPoisson else rng.binomial(1, expit(field))
    )
    errors = {}
    for anisotropy in (None, "auto"):
        model = make(anisotropy=anisotropy, n_knots=100).fit(sites[:1000], outcomes[:1000])
        link = model.decision_function if make is SMBGLMMClassifier else model.predict
        predicted = link(sites[1000:])
        errors[anisotropy] = np.std(
            (np.log(predicted) if make is SMBGLMMPoisson else predicted) - field[1000:]
        )
    assert errors["auto"] < 0.95 * errors[None]

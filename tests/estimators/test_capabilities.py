"""Run every estimator through every capability, and hold the manual's table to the result."""

import re
from functools import cache
from pathlib import Path

import dask
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.utils.validation import has_fit_parameter

import skspatial_bayes as sb
from skspatial_bayes.distributed import DistributedNNGPRegressor
from skspatial_bayes.model_selection import loo_predict
from tests import oracle
from tests.estimators import zoo

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
PAGE = (Path(__file__).parents[2] / "doc" / "capabilities.md").read_text()
HEADER, _, *LINES = (line.strip("| ").split(" | ") for line in re.findall(r"^\|.*", PAGE, re.M))
TABLE = {name.strip("`"): dict(zip(HEADER[1:], cells)) for name, *cells in LINES}
INNER = sb.ConjugateNNGPRegressor()
MODELS = {type(model).__name__: model for model in reversed(zoo.ALL.values())} | {
    "PredictiveStackingRegressor": sb.PredictiveStackingRegressor(INNER),
    "WarpedTargetRegressor": sb.WarpedTargetRegressor(INNER),
    "SpatialBoostingRegressor": sb.SpatialBoostingRegressor(INNER, correct="both"),
    "DistributedNNGPRegressor": DistributedNNGPRegressor(tile_size=200),
}
X, Y = oracle.simulate(320, phi=3)


class MissingError(Exception):
    """The estimator lacks the capability."""


@pytest.fixture(autouse=True)
def _in_one_thread():
    with dask.config.set(scheduler="synchronous"):
        yield


@cache
def fitted(name):
    return zoo.fit(MODELS[name], X, Y)


def refitted(name, n_rows=None, **parameters):
    names = {key.rpartition("__")[2] for key in MODELS[name].get_params()}
    if not names.issuperset(parameters):
        raise MissingError
    return zoo.fit(MODELS[name], X[:n_rows], Y[:n_rows], **parameters)


def joint_draws(name):
    new = np.array([[0.5, 0.5, 0.0], [0.5001, 0.5, 0.0]])
    draws = fitted(name).sample_posterior(new, 4000, random_state=0).mean
    lower, upper = fitted(name).predict_interval(new, 0.5, kind="mean")[0]
    inside = np.mean((lower < draws[:, 0]) & (draws[:, 0] < upper))
    oracle.assert_within_error(inside, 0.5, 0.5 / np.sqrt(4000), bias=0.02)
    # What a basis misses is drawn anew at each site, so not every model comes near 1.
    assert np.corrcoef(draws.T)[0, 1] > 4.5 / np.sqrt(4000)


def intervals(name):
    summary = fitted(name).summary()
    learned = [row for row in summary.rows if row.name != "nu"]
    has_range = "Linear" in name or any(
        row.name.rpartition(": ")[2].startswith("phi") for row in learned
    )
    if not has_range or "point value" in str(learned) or "not a posterior" in str(summary):
        raise MissingError
    assert all(row.lower < row.mean < row.upper for row in learned)


def full_inference(name):
    if isinstance(MODELS[name], sb.PredictiveStackingRegressor):
        return intervals(name)
    try:
        model = refitted(name, 60, inference="full")
    except ValueError as error:
        assert "inference must be" in str(error)
        raise MissingError from None
    assert len(np.unique(model.sample_posterior(n_samples=200, random_state=0).sigma2)) > 15
    assert len(model.predict_distribution(X[:2], "latent").weights) > 15


def beta_prior(name):
    size = 4 if "Linear" in name else 2
    model = refitted(name, beta_prior=([0.0] * (size - 1) + [-0.7], [100] * (size - 1) + [1e-10]))
    assert_allclose(model.sample_posterior(n_samples=5).coef[..., -1], -0.7, atol=1e-3)


def weights(name):
    """Rows of next to no weight lose their say."""
    model, is_shifted = MODELS[name], np.arange(len(Y)) % 3 == 0
    kinds = [kind for kind in ("noise_weight", "sample_weight") if has_fit_parameter(model, kind)]
    if not kinds:
        raise MissingError
    y, given = zoo.outcome(model, Y + 6 * is_shifted), {kinds[0]: np.where(is_shifted, 1e-3, 1)}
    clean, plain, weighted = (
        zoo.answer(one, X)[:, 0].mean()
        for one in (fitted(name), clone(model).fit(X, y), clone(model).fit(X, y, **given))
    )
    assert abs(weighted - clean) < 0.25 * abs(plain - clean)


def leave_one_out(name):
    try:
        forecast = loo_predict(fitted(name))
    except ValueError as error:
        assert "leave-one-out" in str(error).lower()
        raise MissingError from None
    y = zoo.outcome(MODELS[name], Y).astype(float)
    seen, left_out = (
        np.mean((y - mean) ** 2) for mean in (zoo.answer(fitted(name), X)[:, 0], forecast.mean())
    )
    assert seen < left_out < np.var(y)


CHECKS = dict(
    zip(
        HEADER[1:],
        [joint_draws, intervals, full_inference, beta_prior, weights, leave_one_out],
        strict=True,
    )
)


def test_the_table_has_every_estimator_and_a_reason_for_each_hole():
    public = {name for name in sb.__all__ if hasattr(getattr(sb, name), "fit")}
    assert set(TABLE) == set(MODELS) == public | {"DistributedNNGPRegressor"}
    reasons = {f"no ({number})" for number in re.findall(r"^(\d+)\. ", PAGE, re.M)}
    assert {cell for row in TABLE.values() for cell in row.values()} == {"yes"} | reasons


@pytest.mark.parametrize("capability", CHECKS, ids=[check.__name__ for check in CHECKS.values()])
@pytest.mark.parametrize("name", TABLE)
def test_capability(name, capability):
    if TABLE[name][capability] == "yes":
        CHECKS[capability](name)
    else:
        with pytest.raises(MissingError):
            CHECKS[capability](name)

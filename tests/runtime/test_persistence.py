import io
import pickle
import sys
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pytest
from numba.extending import is_jitted
from numpy.testing import assert_allclose, assert_array_equal

import skspatial_bayes as sb
from skspatial_bayes._runtime import persistence
from skspatial_bayes.model_selection import loo_predict
from tests.estimators.zoo import FRAME, answer, each, fit
from tests.fixtures.make_saved import MODELS, OWN_DATA, SEVERAL_OUTPUTS, fit_to_suit

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
FIXTURES = sorted((Path(__file__).parents[1] / "fixtures").glob("saved_v*/*.pkl"))


class PublicOnly(pickle.Unpickler):
    def find_class(self, module, name):
        public = {
            "skspatial_bayes": sb.__all__,
            "skspatial_bayes.covariance": sb.covariance.__all__,
            "skspatial_bayes.effects": sb.effects.__all__,
        }
        assert module.startswith("numpy") or name in public[module]
        return super().find_class(module, name)


def kernels_compiled_twice():
    """Each further signature, such as one for read-only arrays, takes seconds to compile."""
    modules = [m for name, m in [*sys.modules.items()] if name.startswith("skspatial_bayes._kern")]
    compiled = [k for module in modules for k in vars(module).values() if is_jitted(k)]
    kernels = [k for k in compiled if not k.targetoptions.get("no_cpython_wrapper")]
    assert kernels
    return {k.__name__ for k in kernels if len(k.signatures) > 1}


@pytest.mark.parametrize("path", FIXTURES, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_models_of_every_format_open_with_the_same_predictions(path):
    model, columns, expected = pickle.loads(path.read_bytes())
    assert_allclose(answer(model, pd.DataFrame(columns)), expected, rtol=1e-7)
    outputs = (3,) if path.stem in SEVERAL_OUTPUTS else ()
    assert model.sample_posterior(pd.DataFrame(columns), n_samples=3).y.shape == (3, 5, *outputs)
    assert "sigma2" in str(model.summary())


def test_format_1_gains_the_new_attributes_and_keeps_its_rule():
    model = pickle.loads((FIXTURES[0].parent / "response.pkl").read_bytes())[0]
    assert model.get_params()["neighbors"] == "nearest"
    assert model.covariance_ == sb.covariance.Matern(nu=0.8, phi=model.phi_, anisotropy=None)
    assert_array_equal(answer(pickle.loads(pickle.dumps(model)), FRAME), answer(model, FRAME))
    assert fit(model, FRAME).nu_ == 0.8


@pytest.mark.parametrize(("name", "nu"), [("classifier", 0.5), ("splines", None)])
def test_a_mosaic_of_format_1_gains_its_smoothness(name, nu):
    assert pickle.loads((FIXTURES[0].parent / f"{name}.pkl").read_bytes())[0].nu_ == nu


@pytest.mark.parametrize("name", ["cokriging", "nngp_binary", "negative_binomial", "student_t"])
def test_format_2_gains_the_new_parameters_and_says_what_it_lacks(name):
    model = pickle.loads((FIXTURES[0].parents[1] / "saved_v2" / f"{name}.pkl").read_bytes())[0]
    assert model.get_params()["inference"] == "empirical"
    slope = next(row for row in model.summary().rows if row.name.startswith("intercept"))
    assert slope.mean == pytest.approx(np.ravel(model.intercept_)[0]) and slope.sd > 0
    assert_array_equal(answer(pickle.loads(pickle.dumps(model)), FRAME), answer(model, FRAME))
    with pytest.raises(ValueError, match=r"saved by version 0\.2"):
        loo_predict(model)
    assert len(loo_predict(fit(model, FRAME))) == len(FRAME)


def test_every_estimator_has_a_fixture_in_the_current_format():
    current = [
        path for path in FIXTURES if path.parent.name == f"saved_v{persistence.FORMAT_VERSION}"
    ]
    saved = {type(pickle.loads(path.read_bytes())[0]).__name__ for path in current}
    assert saved == {name for name in sb.__all__ if hasattr(getattr(sb, name), "fit")}


@each(MODELS)
def test_a_used_model_saves_only_public_names(model, tmp_path):
    def results(model):
        draws = model.sample_posterior(frame[60:65], n_samples=3, random_state=0).y
        return [*answer(model, frame[60:65]).ravel(), *draws.ravel()]

    name = next(key for key, one in MODELS.items() if one is model)
    fitted, frame = (
        fit_to_suit(name, np.arange(52)) if name in OWN_DATA else (fit(model, FRAME), FRAME)
    )
    expected = results(fitted)
    assert_array_equal(results(PublicOnly(io.BytesIO(pickle.dumps(fitted))).load()), expected)
    joblib.dump(fitted, tmp_path / "model")
    assert_allclose(results(joblib.load(tmp_path / "model", mmap_mode="r")), expected)
    assert not kernels_compiled_twice()


def test_a_newer_format_is_refused(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(persistence, "FORMAT_VERSION", 99)
        saved = pickle.dumps(fit(sb.ConjugateLinearRegressor(), FRAME))
    with pytest.raises(ValueError, match=r"format version 99.*Upgrade"):
        pickle.loads(saved)

"""Threads, forks, interrupts, memory and progress bars."""

import multiprocessing
import os
import signal
import sys
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import joblib
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from threadpoolctl import threadpool_info, threadpool_limits

from skspatial_bayes import ConjugateGPRegressor, ConjugateNNGPRegressor, LowRankGPRegressor
from skspatial_bayes._models.covariance import Covariance
from skspatial_bayes._runtime import checks, threads
from skspatial_bayes.datasets import make_spatial_regression
from tests.estimators import zoo
from tests.estimators.zoo import ALL, COKRIGING, GAUSSIAN, SPATIAL, WRAPPERS, X, answer, each, fit

pytestmark = pytest.mark.filterwarnings("ignore:The knots lie too far")
MANY = np.random.default_rng(0).random((9000, 3))


@pytest.fixture(autouse=True)
def threaded_blas():
    """With one thread to begin with, a limit that stayed behind would go unseen."""
    with threadpool_limits(2, "blas"):
        threads._give_up_blas()
        yield
    threads._give_up_blas()


@each(ALL)
def test_two_threads_predict_on_one_model(model):
    pools, fitted = threadpool_info(), zoo.fitted(model, named=False)
    with ThreadPoolExecutor(2) as pool:
        results = list(pool.map(fitted.predict, [MANY] * 2))
    assert_array_equal(results, [fitted.predict(MANY)] * 2)
    assert threadpool_info() == pools


@pytest.mark.slow
@each(SPATIAL)
@pytest.mark.skipif(sys.platform != "linux", reason="Needs fork.")
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_forked_child_can_fit_and_predict(model):
    expected = fit(model, X).predict(MANY)
    child = multiprocessing.get_context("fork").Process(
        target=lambda: assert_array_equal(fit(model, X).predict(MANY), expected)
    )
    child.start()
    child.join(120)
    child.kill()
    assert child.exitcode == 0


@pytest.mark.skipif(sys.platform == "win32", reason="Needs POSIX signals.")
def test_ctrl_c_stops_a_fit_within_a_few_tasks(monkeypatch):
    model = fit(ConjugateNNGPRegressor(n_threads=2, phi=3, delta2=0.1, anisotropy=None), X)
    before, calls, krige = answer(model, X), [], Covariance.krige_locally

    def interrupt(*arguments):
        calls.append(None)
        if len(calls) == 2:
            os.kill(os.getpid(), signal.SIGINT)
        return krige(*arguments)

    monkeypatch.setattr(Covariance, "krige_locally", interrupt)
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt):
        model.set_params(n_neighbors=150).fit(MANY, MANY[:, 0])  # about 50 tasks
    signal.signal(signal.SIGINT, handler)
    assert len(calls) < 15
    assert_array_equal(answer(model, X), before)


def test_any_thread_can_hold_blas_and_any_can_let_go():
    def limits():
        return [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"]

    before, elsewhere = limits(), threads.resources()
    with ThreadPoolExecutor(1) as pool:
        with threads.resources():
            pool.submit(elsewhere.__enter__).result()
        pool.submit(elsewhere.__exit__, None, None, None).result()
        assert limits() == before
        assert set(pool.submit(threads.resources()(limits)).result()) == {1}


@pytest.mark.slow
def test_a_worker_takes_only_its_share(monkeypatch):
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    cores = joblib.cpu_count()
    assert threads.thread_count() == cores
    assert joblib.Parallel(cores)([joblib.delayed(threads.thread_count)()]) == [1]
    with threads.resources(n_threads=3):
        assert threads.map_tasks(lambda _: threads.thread_count(), range(3)) == [1, 1, 1]


@pytest.mark.parametrize(
    "model", [ConjugateNNGPRegressor(n_threads=2), LowRankGPRegressor(n_threads=2)], ids=repr
)
@pytest.mark.slow
def test_prediction_memory_does_not_grow_beyond_the_output(model, monkeypatch):
    monkeypatch.setattr(type(model), "_chunk_rows", 2**14)  # so that both sizes span whole blocks
    fitted, rows = fit(model, X), np.random.default_rng(0).random((600_000, 3))

    def overhead(n_rows):
        tracemalloc.start()
        fitted.predict(rows[:n_rows], return_std=True)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak - 16 * n_rows

    assert overhead(600_000) < overhead(200_000) + 2.6e6


def test_work_beyond_memory_is_refused(monkeypatch):
    monkeypatch.setattr(checks, "physical_memory", lambda: 2 * 10**9)
    X, y = make_spatial_regression(20_000, random_state=0)
    for model in (ConjugateGPRegressor(), ConjugateGPRegressor(taper=1)):
        with pytest.raises(MemoryError, match=r"needs .* GB.*ConjugateNNGPRegressor"):
            model.fit(X, y)
    small = ConjugateGPRegressor().fit(X[:50], y[:50])
    with pytest.raises(MemoryError, match=r"4\.8 GB.*n_samples"):
        small.sample_posterior(X, n_samples=10_000)
    with pytest.raises(MemoryError, match="Exact joint draws"):
        small.sample_posterior(X, n_samples=1)


@each(GAUSSIAN | COKRIGING | WRAPPERS)
def test_progress_bars_show_only_with_verbose(model, capsys):
    for verbose in (0, 1):
        fitted = fit(model, X, verbose=verbose)
        fitted.predict(X)
        fitted.sample_posterior(X, 8)
        shown = capsys.readouterr().err
        assert (
            all(step in shown for step in ("Tuning", "Predicting", "Drawing"))
            if verbose
            else not shown
        )

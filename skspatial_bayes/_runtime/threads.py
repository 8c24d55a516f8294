"""Run serial, GIL-free work on Python threads, and show its progress.

An estimator opens :func:`resources`; the code below it calls :func:`map_chunks` and needs no
thread argument. Work is cut by size alone, so results do not depend on the number of threads.
No thread outlives a call, which keeps forking safe.
"""

import os
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cache
from typing import Any, TypeVar

import joblib
import pykdtree.kdtree  # noqa: F401 (loads its OpenMP before the pools are scanned)
import scipy.linalg  # noqa: F401 (likewise its BLAS)
from threadpoolctl import ThreadpoolController

Task = TypeVar("Task")
Result = TypeVar("Result")


@dataclass(frozen=True)
class _Budget:
    n_threads: int | None
    verbose: bool


_budget: ContextVar[_Budget | None] = ContextVar("budget", default=None)
_IN_WORKER = _Budget(n_threads=1, verbose=False)


@cache
def _native_pools(user_api: str) -> ThreadpoolController:
    return ThreadpoolController().select(user_api=user_api)


def _give_up_blas() -> None:
    """Since threadpoolctl 3.8, the thread that last set OpenBLAS's limit locks the others out."""
    for library in _native_pools("blas").lib_controllers:
        if hasattr(library, "clear_controlling_thread"):
            library.clear_controlling_thread()


class _Callers:
    """Counts concurrent callers. The BLAS limit is process-wide: the last one out restores it."""

    def __init__(self) -> None:
        self.forget()

    def forget(self) -> None:
        self.lock = threading.Lock()
        self.count = 0

    def __enter__(self) -> None:
        with self.lock:
            if self.count == 0:
                self.limit = _native_pools("blas").limit(limits=1)
                _give_up_blas()
            self.count += 1

    def __exit__(self, *_: object) -> None:
        with self.lock:
            self.count -= 1
            if self.count == 0:
                self.limit.restore_original_limits()
                _give_up_blas()


_callers = _Callers()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_callers.forget)

_cpu_count = cache(joblib.cpu_count)


def requested_threads() -> int | None:
    """Return the limit that the enclosing :func:`resources` has set, to pass to another process."""
    budget = _budget.get()
    return None if budget is None else budget.n_threads


def thread_count() -> int:
    """Return the number of threads that the calling code may start."""
    budget = _budget.get()
    if budget is not None and budget.n_threads is not None:
        return budget.n_threads
    # joblib and Dask tell a worker process its share through this variable.
    share = os.environ.get("OMP_NUM_THREADS", "")
    cores = min(int(share), _cpu_count()) if share.isdigit() else _cpu_count()
    return max(1, cores // max(1, _callers.count))


@contextmanager
def _using(budget: _Budget) -> Iterator[None]:
    token = _budget.set(budget)
    try:
        yield
    finally:
        _budget.reset(token)


@contextmanager
def resources(n_threads: int | None = None, verbose: int = 0) -> Iterator[None]:
    """Set the threads and verbosity of the enclosed work, and hold BLAS to one thread."""
    outer = _budget.get()
    if outer is None:
        with _callers, _using(_Budget(n_threads, bool(verbose))):
            yield
    else:
        limits = [limit for limit in (n_threads, outer.n_threads) if limit is not None]
        with _using(_Budget(min(limits, default=None), outer.verbose or bool(verbose))):
            yield


def serial_openmp() -> AbstractContextManager[Any]:
    """Hold OpenMP to one thread in this thread. Its own threads would hang a forked child."""
    return _native_pools("openmp").limit(limits=1)


@contextmanager
def progress(label: str | None, total: int | None = None) -> Iterator[Callable[[], object]]:
    """Yield a function that advances a progress bar. Steps inside a bar show none of their own."""
    budget = _budget.get()
    if label is None or budget is None or not budget.verbose:
        yield lambda: None
        return
    from tqdm.auto import tqdm

    with tqdm(desc=label, total=total) as bar, _using(_Budget(budget.n_threads, False)):
        yield bar.update


def _in_worker(function: Callable[[Task], Result], task: Task) -> Result:
    with _using(_IN_WORKER):
        return function(task)


def stream_tasks(
    function: Callable[[Task], Result], tasks: Sequence[Task], max_threads: int | None = None
) -> Generator[Result, None, None]:
    """Yield ``function(task)`` in order. Few tasks run ahead, so Ctrl-C waits for few."""
    n_threads = min(thread_count(), len(tasks), max_threads or len(tasks))
    if n_threads <= 1:
        yield from map(function, tasks)
        return
    pool = ThreadPoolExecutor(n_threads)
    running: deque[Future[Result]] = deque()
    try:
        for task in tasks:
            running.append(pool.submit(_in_worker, function, task))
            if len(running) > 4 * n_threads:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


def _collect(results: Iterable[Result], label: str | None, total: int) -> list[Result]:
    collected = []
    with progress(label, total) as advance:
        for result in results:
            collected.append(result)
            advance()
    return collected


def map_tasks(
    function: Callable[[Task], Result],
    tasks: Sequence[Task],
    label: str | None = None,
    max_threads: int | None = None,
) -> list[Result]:
    """Apply ``function`` to each task on threads, and return the results in order."""
    return _collect(stream_tasks(function, tasks, max_threads), label, len(tasks))


def chunks(n_rows: int, size: int) -> list[slice]:
    """Cut ``range(n_rows)`` into consecutive slices of at most ``size`` rows."""
    return [slice(start, min(start + size, n_rows)) for start in range(0, n_rows, size)]


def map_chunks(
    function: Callable[[slice], Result], n_rows: int, size: int, label: str | None = None
) -> list[Result]:
    """Apply ``function`` to consecutive slices of rows on threads."""
    return map_tasks(function, chunks(n_rows, size), label)


def _job(function: Callable[[Task], Result], task: Task) -> Result:
    with resources():
        return function(task)


def run_jobs(
    function: Callable[[Task], Result],
    tasks: Sequence[Task],
    n_jobs: int | None,
    label: str | None = None,
    prefer: str | None = "threads",
) -> list[Result]:
    """Apply ``function`` to each task through joblib, on whichever backend the user has set."""
    parallel = joblib.Parallel(n_jobs=n_jobs, prefer=prefer)
    backend = joblib.parallel.get_active_backend()[0]
    if isinstance(backend, joblib.parallel.MultiprocessingBackend):  # it cannot send closures
        function = joblib.wrap_non_picklable_objects(function)
    calls = (joblib.delayed(_job)(function, task) for task in tasks)
    if getattr(backend, "supports_return_generator", False):
        parallel = joblib.Parallel(n_jobs=n_jobs, prefer=prefer, return_as="generator")
    return _collect(parallel(calls), label, len(tasks))

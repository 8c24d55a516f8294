"""What a second thread or job gains, and what it costs to start."""

import os
import subprocess
import sys
import tempfile
from functools import partial

import numpy as np
from joblib import parallel_config
from sklearn.model_selection import GridSearchCV, KFold

from benchmarks import peers, profile, release
from benchmarks.data import load_modis
from benchmarks.harness import ROOT, measure, table, timed
from skspatial_bayes import ConjugateNNGPRegressor
from skspatial_bayes._runtime.threads import resources
from skspatial_bayes.datasets import make_spatial_regression

N_ROWS = 1_000_000
IMPORT_AND_FIT = """
import numpy as np
from skspatial_bayes import ConjugateNNGPRegressor
X = np.random.default_rng(0).random((100, 2))
ConjugateNNGPRegressor().fit(X, X[:, 0])
"""


def take_turns(work):
    """One and two threads take turns, so that a drift in the machine's speed affects both."""
    peers.warm_up()
    turns = [[timed(partial(work, n_threads=n))[1] for n in (1, 2)] for _ in range(7)]
    return {"seconds": np.median(turns, axis=0).tolist()}


def threads(parameters):
    X, y = make_spatial_regression(N_ROWS + N_ROWS // 10, coef=(), random_state=0)
    return take_turns(partial(peers.nngp, X[:N_ROWS], y[:N_ROWS], X[N_ROWS:], **parameters))


def kernel_alone():
    solve = profile.kriging_pass(N_ROWS, 15)

    def work(n_threads):
        with resources(n_threads):
            solve()

    return take_turns(work)


def grid_search(n_jobs):
    X, y = load_modis()[:2]
    grid = {"phi": [0.5, 1, 2, 4], "delta2": [0.001, 0.01, 0.1]}
    folds = KFold(5, shuffle=True, random_state=0)
    search = GridSearchCV(ConjugateNNGPRegressor(anisotropy=None), grid, cv=folds, n_jobs=n_jobs)
    peers.warm_up()
    with parallel_config("loky", inner_max_num_threads=1):  # the harness has set OMP_NUM_THREADS
        return {"seconds": timed(lambda: search.fit(X, y))[1]}


def script_seconds(code):
    script = f"import time\nstart = time.perf_counter()\n{code}\nprint(time.perf_counter() - start)"
    return float(subprocess.check_output([sys.executable, "-c", script], cwd=ROOT))


def compile_seconds():
    """The first call's time with an empty cache, less that of the next."""
    with tempfile.TemporaryDirectory() as os.environ["NUMBA_CACHE_DIR"]:
        try:
            result = measure(release.first_calls)
            return result["fit"], result["fit"] + result["predict"]
        finally:
            del os.environ["NUMBA_CACHE_DIR"]


def run():
    ours = compile_seconds()
    with release.released():
        theirs = compile_seconds()
    steps = ["For the first fit", "With the first prediction"]
    compiling = [[step, new, old, new / old] for step, new, old in zip(steps, ours, theirs)]
    turns = [
        [script_seconds(code) for code in (IMPORT_AND_FIT, "import sklearn.base")]
        for _ in range(15)
    ]
    names = [
        "Import the package and fit 100 rows",
        "Of that, import scikit-learn (with pandas installed)",
    ]
    starts = [[name, np.median(t), t.min(), t.max()] for name, t in zip(names, np.transpose(turns))]
    fixed = {"phi": 6, "delta2": 0.1, "anisotropy": None}
    pairs = {
        "The NNGP on a million rows, by `n_threads`": measure(threads, {})["seconds"],
        "The same with fixed parameters": measure(threads, fixed)["seconds"],
        "Its main kernel alone, which has no serial part": measure(kernel_alone)["seconds"],
        "GridSearchCV, 60 fits to the satellite image, by `n_jobs`": [
            measure(grid_search, n_jobs)["seconds"] for n_jobs in (1, 2)
        ],
    }
    parallel = [[name, one, two, one / two] for name, (one, two) in pairs.items()]
    return f"""## Threads and starting up

{table(["In parallel", "Time with 1", "Time with 2", "Speed-up"], parallel)}

The first picks of the ordering, the top of each k-d tree and the checks of the input are serial.
With `n_jobs=1` each fit already uses both cores, and the time with `n_jobs=2` includes starting the workers.

{table(["With compiled code cached, over 15 runs", "Median", "Least", "Most"], starts)}

{table(["Compiling, once after installing", "This version", f"Version {release.VERSION}", "Ratio"], compiling)}
"""

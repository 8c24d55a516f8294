"""Run each case in a fresh process, and format the results.

A benchmark module has ``run() -> str``, which returns its section of doc/benchmarks.md, starting
with a ``##`` heading. A case is a module-level function that returns a dict of measurements.
"""

import multiprocessing
import reprlib
import resource
import sys
import time
import traceback
import warnings
from collections.abc import Callable, Iterable, Sequence
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.data import ROOT as ROOT
from benchmarks.data import MissingDataError

N_THREADS = 2


def timed(function: Callable[[], Any], repeats: int = 1) -> tuple[Any, float]:
    """Return the function's result and its median time in seconds."""
    seconds = []
    for _ in range(repeats):
        result = None  # the last result must not count towards the next run's memory
        start = time.perf_counter()
        result = function()
        seconds.append(time.perf_counter() - start)
    return result, float(np.median(seconds))


def peak_gigabytes() -> float:
    """Return the most memory that this process has held, with its interpreter and data."""
    status = Path("/proc/self/status")
    if status.exists():  # on Linux, getrusage would include the parent's peak
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def _run_case(pipe: Connection, case: Callable[..., dict], arguments: tuple) -> None:
    warnings.simplefilter("ignore")
    try:
        pipe.send(case(*arguments) | {"peak_gb": peak_gigabytes()})
    except MissingDataError as error:
        pipe.send(error)
    except Exception:
        pipe.send(traceback.format_exc())


def measure(case: Callable[..., dict], *arguments: Any, limit: float | None = None) -> Any:
    """Return a case's measurements with ``peak_gb`` added, or None after ``limit`` seconds."""
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    process = context.Process(target=_run_case, args=(theirs, case, arguments))
    process.start()
    theirs.close()
    try:
        result = ours.recv() if ours.poll(limit) else None
        process.join(0 if result is None else 10)
    finally:
        process.kill()
        process.join()
    if isinstance(result, MissingDataError):
        raise result
    if isinstance(result, str):
        raise RuntimeError(f"{case.__name__}{arguments} failed:\n{result}")
    figures = result and {name: v for name, v in result.items() if isinstance(v, float)}
    print(f"{case.__name__}{reprlib.repr(arguments)}: {figures}", file=sys.stderr, flush=True)
    return result


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= 100 else f"{value:#.3g}"
    return f"{value:,}" if isinstance(value, int) else "" if value is None else str(value)


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """Format a Markdown table, with floats to three significant digits."""
    lines = [header, ["---"] * len(header), *([_cell(value) for value in row] for row in rows)]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)

"""Checks of parameters and memory, seeds, and warnings that point at the caller."""

import math
import sys
import warnings
from collections.abc import Collection
from numbers import Integral, Real
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.utils import check_random_state

from skspatial_bayes._runtime.memory import physical_memory

_PACKAGE = str(Path(__file__).parent.parent)


def is_option(value: object, options: Collection[str | None]) -> bool:
    """Tell whether ``value`` is one of the keywords, without comparing arrays to strings."""
    return (value is None or isinstance(value, str)) and value in options


def _refuse(name: str, value: object, kind: str, options: Collection[str | None]) -> ValueError:
    allowed = " or ".join([kind] * bool(kind) + [repr(option) for option in options])
    return ValueError(f"{name} must be {allowed}; got {value!r}.")


def check_option(name: str, value: object, options: Collection[str | None]) -> None:
    """Refuse a value that is not one of the keywords."""
    if not is_option(value, options):
        raise _refuse(name, value, "", options)


def check_number(
    name: str, value: Any, *, allow_zero: bool = False, also: Collection[str | None] = ()
) -> None:
    """Refuse anything but a finite positive number or one of the keywords in ``also``."""
    finite = isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)
    if not (is_option(value, also) or (finite and (value > 0 or (allow_zero and value == 0)))):
        raise _refuse(name, value, "a number >= 0" if allow_zero else "a number > 0", also)


def check_count(
    name: str, value: Any, *, minimum: int = 1, also: Collection[str | None] = ()
) -> None:
    """Refuse anything but an integer of at least ``minimum`` or one of the keywords."""
    integer = isinstance(value, Integral) and not isinstance(value, bool)
    if not (is_option(value, also) or (integer and value >= minimum)):
        raise _refuse(name, value, f"an integer >= {minimum}", also)


def check_n_jobs(n_jobs: Any) -> None:
    """Refuse what joblib cannot take."""
    if n_jobs is not None and (not isinstance(n_jobs, Integral) or n_jobs == 0):
        raise _refuse("n_jobs", n_jobs, "an integer other than 0", (None,))


def check_level(level: Any) -> None:
    """Refuse an interval's level outside (0, 1)."""
    if not (isinstance(level, Real) and 0 < float(level) < 1):
        raise _refuse("level", level, "a number between 0 and 1, such as 0.95", ())


def usable_memory() -> float:
    """Return the bytes that :func:`check_memory` allows."""
    return 0.75 * physical_memory()


def check_memory(n_bytes: float, what: str, alternative: str) -> None:
    """Refuse work that would take more than three quarters of the memory."""
    if n_bytes > 2**26 and n_bytes > usable_memory():
        raise MemoryError(
            f"{what} needs {n_bytes / 1e9:,.1f} GB of memory, and this process may use "
            f"{physical_memory() / 1e9:,.1f} GB. {alternative}"
        )


def draw_seed(random_state: Any) -> int:
    """Turn None, an integer, a RandomState or a Generator into one integer seed."""
    if isinstance(random_state, np.random.Generator):
        return int(random_state.integers(2**31 - 1))
    try:
        return int(check_random_state(random_state).randint(2**31 - 1))
    except ValueError:
        raise _refuse(
            "random_state", random_state, "an integer >= 0, a NumPy random generator", (None,)
        ) from None


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the first line of the call stack that lies outside this package."""
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)

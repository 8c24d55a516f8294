"""Turn dates into days since 1970, and durations into days."""

import datetime
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from skspatial_bayes._runtime.arrays import Floats

_DAY = np.timedelta64(1, "D")


class Days(NamedTuple):
    """``zoned`` tells that the values themselves carried a time zone."""

    values: Floats
    are_dates: bool
    zoned: bool = False


def read_days(values: NDArray[Any], what: str) -> Days | None:
    """Return a column in days, with NaN for its gaps, or None if it holds no times."""
    zoned = False
    if values.dtype == object:
        values, zoned = _from_objects(values, what)
    if values.dtype.kind == "M":
        return Days((values.astype("datetime64[us]") - np.datetime64(0, "s")) / _DAY, True, zoned)
    return Days(values / _DAY, False) if values.dtype.kind == "m" else None


def is_gap(value: Any) -> bool:
    """Recognise None, NaN and NaT, and pandas.NA, which has no truth value."""
    return value is None or str(value) in ("nan", "NaT", "<NA>")


def _from_objects(values: NDArray[Any], what: str) -> tuple[NDArray[Any], bool]:
    first = next((value for value in values if not is_gap(value)), None)
    is_duration = isinstance(first, datetime.timedelta | np.timedelta64)
    is_date = isinstance(first, datetime.date | np.datetime64) or hasattr(first, "to_timestamp")
    if not (is_duration or is_date):
        return values, False
    zones = {getattr(value, "tzinfo", None) is not None for value in values if not is_gap(value)}
    if len(zones) > 1:
        raise ValueError(f"{what} mixes times with and without a time zone. Give all a zone.")
    try:
        dtype = "timedelta64[us]" if is_duration else "datetime64[us]"
        return np.array(list(map(_plain, values)), dtype), zones.pop()
    except (TypeError, ValueError) as error:
        raise ValueError(f"{what} mixes times with other values: {error}") from None


def _plain(value: Any) -> Any:
    """Return a time as NumPy takes it: a period's start, and UTC without the zone."""
    if is_gap(value):
        return None
    if getattr(value, "tzinfo", None) is not None:
        return value.astimezone(datetime.UTC).replace(tzinfo=None)
    return value.to_timestamp() if hasattr(value, "to_timestamp") else value

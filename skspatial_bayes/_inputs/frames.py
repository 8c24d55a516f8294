"""Take pandas, polars and Arrow containers apart into NumPy arrays, without importing them."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

_ARROW_NESTED = ("list", "large_list", "fixed_size_list", "struct", "map", "dense", "sparse")


def _has(value: Any, attribute: str) -> bool:
    """Ask the type, as a pandas object also answers to the names of its columns or rows."""
    return hasattr(type(value), attribute)


def _is_arrow(value: Any) -> bool:
    return type(value).__module__.startswith("pyarrow")


def _is_polars(value: Any) -> bool:
    return _has(value, "to_arrow") and not _has(value, "iloc")


def refuse_lazy(X: Any) -> None:
    """Refuse a table that is only a plan to compute one."""
    if _has(X, "__dask_graph__"):
        raise TypeError("X is a Dask collection: compute it, or use DistributedNNGPRegressor.")
    if _has(X, "collect"):
        raise TypeError(f"X is a {type(X).__name__}, which holds no data yet. Pass X.collect().")


def is_frame(X: Any) -> bool:
    """Tell whether X is a table in memory with named, typed columns."""
    return _has(X, "columns") and _has(X, "shape") and not _has(X, "__dask_graph__")


def is_series(values: Any) -> bool:
    """Tell whether this is a column, an index or an extension array of such a table."""
    return _has(values, "to_numpy") and (_has(values, "dtype") or _is_arrow(values))


def column_names(frame: Any) -> list[Any]:
    return list(frame.column_names if _is_arrow(frame) else frame.columns)


def columns_of(frame: Any) -> list[Any]:
    """Return a frame's columns, as its own kind of series."""
    if _has(frame, "iloc"):
        return [series for _, series in frame.items()]
    return frame.columns if _is_arrow(frame) else [frame[name] for name in frame.columns]


def is_plain(series: Any) -> bool:
    """Tell whether a column has one of NumPy's own types."""
    return isinstance(getattr(series, "dtype", None), np.dtype)


def is_geometry(series: Any) -> bool:
    return not (_is_arrow(series) or is_plain(series)) and str(series.dtype) == "geometry"


def _unwrap(series: Any) -> Any:
    """Return the Arrow array inside a pandas column, if it has one."""
    if hasattr(getattr(series, "dtype", None), "pyarrow_dtype"):
        return getattr(series, "array", series).__arrow_array__()
    return series


def _type_name(series: Any) -> str:
    series = _unwrap(series)
    return str(series.type if _is_arrow(series) else series.dtype)


def is_categorical(series: Any) -> bool:
    return _type_name(series).startswith(("category", "Categorical", "Enum", "dictionary"))


def is_nested(series: Any) -> bool:
    if _is_polars(series):
        return series.dtype.is_nested()
    return _is_arrow(_unwrap(series)) and _type_name(series).startswith(_ARROW_NESTED)


def has_zone(series: Any) -> bool:
    """Tell whether a column's type has a time zone. ``to_array`` gives its times in UTC."""
    if is_plain(series):
        return False
    series = _unwrap(series)
    dtype = series.type if _is_arrow(series) else series.dtype
    return (getattr(dtype, "tz", None) or getattr(dtype, "time_zone", None)) is not None


def has_missing(series: Any) -> bool:
    if _has(series, "isna"):
        return bool(series.isna().any())
    return bool(series.null_count if _is_arrow(series) else series.null_count())


def to_array(series: Any) -> NDArray[Any]:
    """Convert a column. Missing values become NaN, NaT or None."""
    if is_plain(series):
        return series.to_numpy()
    series = _unwrap(series)
    if _is_arrow(series):
        return np.asarray(series)
    dtype = series.dtype
    if _is_polars(series):
        too_wide = str(dtype).endswith("Int128")
        return (series.cast(float) if too_wide else series).to_numpy()
    if dtype.kind == "M":
        return series.to_numpy(dtype="datetime64[us]")
    if str(dtype).startswith("period"):
        return getattr(series, "array", series).to_timestamp().to_numpy()
    if has_missing(series):
        return series.to_numpy(dtype=float if dtype.kind in "biuf" else object, na_value=np.nan)
    return np.asarray(series, dtype=getattr(dtype, "numpy_dtype", None))

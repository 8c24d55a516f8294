"""Read arrays and data frames into numeric columns, or say which column is at fault."""

import datetime
import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from sklearn.utils import check_array, column_or_1d

from skspatial_bayes._runtime.arrays import Floats, Ints

_DAY = np.timedelta64(1, "D")
_DECIMAL_COMMA = re.compile(r"\s*[-+]?[\d. ]*\d,\d+\s*")


@dataclass(frozen=True)
class Table:
    """The finite, numeric columns of X. They may be views of the user's data: keep none.

    Dates are days since 1970, and durations are days. A geometry is one two-dimensional column.
    """

    columns: list[NDArray[Any]]
    names: list[str] | None = None
    date_columns: tuple[int, ...] = ()
    crs: str | None = None
    geographic: bool = False

    def __len__(self) -> int:
        return len(self.columns[0])

    def __getitem__(self, rows: slice | Ints) -> "Table":
        return replace(self, columns=[column[rows] for column in self.columns])

    def label(self, position: int) -> str:
        """Name a column for a message."""
        return repr(self.names[position]) if self.names else str(position)

    def stack(self, positions: list[int]) -> Floats:
        """Copy some columns into a new float64 matrix."""
        if not positions:
            return np.empty((len(self), 0))
        columns = [self.columns[position].reshape(len(self), -1) for position in positions]
        return np.concatenate(columns, axis=1, dtype=np.float64)


def read_table(X: Any) -> Table:
    """Validate X, without copying the columns that are already numeric."""
    if sparse.issparse(X):
        raise TypeError(
            "X is sparse, and dense data is required. If it comes from a ColumnTransformer, set "
            "sparse_threshold=0 there; otherwise pass X.toarray()."
        )
    if hasattr(X, "dask"):
        raise TypeError("X is a Dask collection: compute it, or use DistributedNNGPRegressor.")
    if hasattr(X, "columns") and hasattr(X, "dtypes"):
        return _read_frame(X)
    if np.ma.isMaskedArray(X):
        X = np.ma.filled(X.astype(float), np.nan)
    array = check_array(X, dtype=None, ensure_all_finite=False, input_name="X")
    return _build_table((f"Column {j} of X", column) for j, column in enumerate(array.T))


def _build_table(labelled: Iterable[tuple[str, NDArray[Any]]]) -> Table:
    columns, dates = [], []
    for position, (what, values) in enumerate(labelled):
        if values.dtype.kind == "M" or isinstance(values[0], datetime.date):
            values = (values.astype("datetime64[us]") - np.datetime64(0, "s")) / _DAY
            dates.append(position)
        elif values.dtype.kind == "m":
            values = values / _DAY
        columns.append(_numeric(values, what))
    return Table(columns, date_columns=tuple(dates))


def _read_frame(frame: Any) -> Table:
    if 0 in frame.shape:
        raise ValueError(f"X has shape {frame.shape}; it needs at least one row and one column.")
    names = list(frame.columns)
    columns, crs = [], None
    for position, name in enumerate(names):
        series = frame.iloc[:, position] if hasattr(frame, "iloc") else frame[name]
        what = f"Column {name!r} of X"
        if str(series.dtype) == "geometry":
            values, crs = _read_points(series, what), series.crs
        else:
            values = _series_values(series, what)
        columns.append((what, values))
    return replace(
        _build_table(columns),
        names=names if all(isinstance(name, str) for name in names) else None,
        crs=None if crs is None else crs.to_string(),
        geographic=crs is not None and crs.is_geographic,
    )


def _series_values(series: Any, what: str) -> NDArray[Any]:
    """Convert a pandas or polars series, with NaN for its missing values."""
    dtype = series.dtype
    if str(dtype) == "category":
        raise ValueError(f"{what} is categorical. Encode it first, for example by OneHotEncoder.")
    if isinstance(dtype, np.dtype) or not hasattr(series, "iloc"):
        return series.to_numpy()
    if dtype.kind == "M":
        return series.to_numpy(dtype="datetime64[us]")
    return series.to_numpy(dtype=float if dtype.kind in "biuf" else object, na_value=np.nan)


def _read_points(series: Any, what: str) -> Floats:
    if not (series.geom_type == "Point").all() or series.is_empty.any():
        raise ValueError(f"{what} must hold a point in every row. For shapes, take their centroid.")
    return series.get_coordinates(include_z=bool(series.has_z.all())).to_numpy()


def _numeric(values: NDArray[Any], what: str) -> NDArray[Any]:
    if values.dtype.kind in "OUS":
        values = _from_objects(values, what)
    if values.dtype.kind not in "biuf":
        raise ValueError(f"{what} has dtype {values.dtype}; it must hold real numbers.")
    if values.dtype.kind == "f" and not np.isfinite(values).all():
        bad_rows = np.nonzero(~np.isfinite(values))[0]
        problem = "NaN" if np.isnan(values).any() else "infinity"
        raise ValueError(
            f"{what} contains {problem} ({len(bad_rows)} of {len(values)} rows, the first at "
            f"position {bad_rows[0]}). Drop or fill those rows."
        )
    return values


def _from_objects(values: NDArray[Any], what: str) -> NDArray[Any]:
    try:
        return values.astype(np.float64)
    except TypeError as error:
        raise TypeError(f"{what} must hold numbers: {error}") from None
    except ValueError:
        text = next(str(value) for value in values if not _is_number(value))
    cure = (
        "These look like numbers with decimal commas: read the file with decimal=','."
        if _DECIMAL_COMMA.fullmatch(text)
        else "Drop the column, or encode it: OneHotEncoder(drop='first', sparse_output=False)."
    )
    raise ValueError(f"{what} holds text, such as {text!r}. {cure}")


def _is_number(value: Any) -> bool:
    try:
        float(value)
    except (TypeError, ValueError):
        return False
    return True


def read_vector(values: Any, n_rows: int, name: str = "y") -> Floats:
    """Validate one number a row. The result may be a view of the user's data."""
    if hasattr(values, "dtype") and hasattr(values, "to_numpy"):
        values = _series_values(values, name)
    elif np.ma.isMaskedArray(values):
        values = np.ma.filled(values.astype(float), np.nan)
    vector = np.asarray(values)
    if vector.shape not in ((n_rows,), (n_rows, 1)):
        raise ValueError(
            f"{name} must have one value for each of the {n_rows} rows; got shape {vector.shape}."
        )
    if vector.ndim == 2 or vector.dtype.kind == "c":
        vector = column_or_1d(vector, warn=True)
    return _numeric(vector, name).astype(np.float64, copy=False)


def read_noise_weight(noise_weight: Any, n_rows: int) -> Floats:
    """Validate the rows' relative noise precisions; None is all ones."""
    if noise_weight is None:
        return np.ones(n_rows)
    weights = read_vector(noise_weight, n_rows, "noise_weight")
    if weights.min() <= 0:
        raise ValueError(
            f"noise_weight must be positive, and is {weights.min():g} at position "
            f"{weights.argmin()}. To leave a row out, drop it."
        )
    return weights.copy()

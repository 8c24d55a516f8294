"""Read arrays and data frames into numeric columns, or say which column is at fault."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from sklearn.utils import check_array, column_or_1d

from skspatial_bayes._inputs import frames
from skspatial_bayes._inputs.times import is_gap, read_days
from skspatial_bayes._runtime.arrays import Floats, Ints

_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DATE_FORMS = [
    r"\d{1,4}(?P<mark>[-/.])\d\d?(?P=mark)\d",  # 2024-03-01, 1.3.24
    r"\d{4}([-/][01]\d|[- ]?(Q[1-4]|W[0-5]\d))\s*$",  # 2024-03, 2024Q1, 2024-W09
    r"\d{8}[T ]\d\d",  # 20240301T1200
    rf"\d\d?[-. ]*{_MONTH}[-., ]*\d|{_MONTH}[-., ]+\d",  # 01MAR2024, March 1
]
_DATE = re.compile(
    rf"\s*((mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?({'|'.join(_DATE_FORMS)})", re.IGNORECASE
)
_CONVERT_DATES = "These look like dates: convert them with to_datetime, and name them as time."
ONE_OUTPUT_ONLY = (
    " This takes one output only: fit each column by itself, as scikit-learn's "
    "MultiOutputRegressor does, or use ConjugateNNGPRegressor or CokrigingRegressor."
)
_DECIMAL_COMMA = re.compile(r"\s*[-+]?[\d. ]*\d,\d+\s*")


@dataclass(frozen=True)
class Table:
    """The finite, numeric columns of X. They may be views of the user's data: keep none.

    Dates are days since 1970, and durations are days. A geometry is one two-dimensional column.
    ``zoned_columns`` are the dates that had a time zone, and are now in UTC.
    """

    columns: list[NDArray[Any]]
    names: list[str] | None = None
    date_columns: tuple[int, ...] = ()
    crs: str | None = None
    geographic: bool = False
    zoned_columns: tuple[int, ...] = ()

    def __len__(self) -> int:
        return len(self.columns[0])

    def __getitem__(self, rows: slice | Ints) -> "Table":
        return replace(self, columns=[column[rows] for column in self.columns])

    def select(self, positions: list[int]) -> "Table":
        """Return a table of some columns."""
        return replace(
            self,
            columns=[self.columns[j] for j in positions],
            names=self.names and [self.names[j] for j in positions],
            date_columns=tuple(k for k, j in enumerate(positions) if j in self.date_columns),
            zoned_columns=tuple(k for k, j in enumerate(positions) if j in self.zoned_columns),
        )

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
    frames.refuse_lazy(X)
    if frames.is_frame(X):
        return read_columns(X, range(X.shape[1]))
    if np.ma.isMaskedArray(X):
        X = np.ma.filled(X.astype(float), np.nan)
    array = check_array(X, dtype=None, ensure_all_finite=False, input_name="X")
    return _build_table((f"Column {j} of X", column, False) for j, column in enumerate(array.T))


def _build_table(labelled: Iterable[tuple[str, NDArray[Any], bool]]) -> Table:
    """Take each column's description, its values, and whether its type has a time zone."""
    columns, dates, zoned = [], [], []
    for position, (what, values, has_zone) in enumerate(labelled):
        if (days := read_days(values, what)) is not None:
            values = days.values
            dates += [position] * days.are_dates
            zoned += [position] * (has_zone or days.zoned)
        columns.append(_numeric(values, what))
    return Table(columns, date_columns=tuple(dates), zoned_columns=tuple(zoned))


def read_column(values: NDArray[Any], what: str, allow_gaps: bool) -> Table:
    """Validate one column of numbers or times. With ``allow_gaps``, missing numbers are NaN."""
    if allow_gaps and values.dtype.kind in "OUS" and read_days(values, what) is None:
        filled = np.array([np.nan if is_gap(value) else value for value in values], dtype=object)
        values = _from_objects(filled, what)
    if allow_gaps and values.dtype.kind == "f":
        _numeric(np.where(np.isnan(values), 0, values), what)
        return Table([values])
    return _build_table([(what, values, False)])


def is_misread(text: str) -> bool:
    """Tell whether some text is really a number or a date."""
    return _is_number(text) or bool(_DECIMAL_COMMA.fullmatch(text) or _DATE.match(text))


def text_names(names: list[Any]) -> list[str] | None:
    """Return the names if all are text: as in scikit-learn, others do not count as names."""
    return names if all(isinstance(name, str) for name in names) else None


def read_columns(frame: Any, positions: Sequence[int]) -> Table:
    """Validate some columns of a data frame."""
    if 0 in frame.shape:
        raise ValueError(f"X has shape {frame.shape}; it needs at least one row and one column.")
    names, series = frames.column_names(frame), frames.columns_of(frame)
    columns, crs = [], None
    for j in positions:
        what = f"Column {names[j]!r} of X"
        if frames.is_geometry(series[j]):
            values, crs = _read_points(series[j].array, what), series[j].array.crs
        else:
            values = series_values(series[j], what)
        columns.append((what, values, frames.has_zone(series[j])))
    return replace(
        _build_table(columns),
        names=text_names([names[j] for j in positions]),
        crs=None if crs is None else crs.to_string(),
        geographic=crs is not None and crs.is_geographic,
    )


def series_values(series: Any, what: str) -> NDArray[Any]:
    if not frames.is_plain(series):
        if frames.is_categorical(series):
            dates = any(_DATE.match(str(label)) for label in frames.to_array(series)[:1])
            cure = _CONVERT_DATES if dates else "Encode it first, such as by OneHotEncoder."
            raise ValueError(f"{what} is categorical. {cure}")
        if frames.is_nested(series):
            raise ValueError(f"{what} holds lists or records. Give each part a column of its own.")
    return frames.to_array(series)


def _read_points(shapes: Any, what: str) -> Floats:
    if not (shapes.geom_type == "Point").all() or shapes.is_empty.any():
        raise ValueError(
            f"{what} must hold a point in every row. To predict the mean or the total over "
            "polygons, use maps.predict_areas. To fit to small shapes, take a point in each."
        )
    return np.column_stack([shapes.x, shapes.y, *([shapes.z] if shapes.has_z.all() else [])])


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
        text = next(str(value) for value in values if value is not None and not _is_number(value))
    if _DECIMAL_COMMA.fullmatch(text):
        cure = "These look like numbers with decimal commas: read the file with decimal=','."
    elif _DATE.match(text):
        cure = _CONVERT_DATES
    else:
        cure = "Drop the column, or encode it: OneHotEncoder(drop='first', sparse_output=False)."
    raise ValueError(f"{what} holds text, such as {text!r}. {cure}")


def _is_number(value: Any) -> bool:
    try:
        float(value)
    except (TypeError, ValueError):
        return False
    return True


def read_vector(values: Any, n_rows: int, name: str = "y") -> Floats:
    """Validate one number a row. The result may be a view of the user's data."""
    if frames.is_frame(values):
        values = np.column_stack([series_values(c, name) for c in frames.columns_of(values)])
    elif frames.is_series(values):
        values = series_values(values, name)
    elif np.ma.isMaskedArray(values):
        values = np.ma.filled(values.astype(float), np.nan)
    vector = np.asarray(values)
    if vector.shape not in ((n_rows,), (n_rows, 1)):
        raise ValueError(
            f"{name} must have one value for each of the {n_rows} rows; got shape {vector.shape}."
            + ONE_OUTPUT_ONLY
            * (name == "y" and vector.ndim == 2 and len(vector) == n_rows < vector.size)
        )
    vector = vector if name == "y" else vector.ravel()  # scikit-learn's warning speaks of y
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


def read_sample_weight(sample_weight: Any, n_rows: int) -> Floats:
    """Validate how many copies each row counts as; None is all ones."""
    if sample_weight is None:
        return np.ones(n_rows)
    weights = read_vector(sample_weight, n_rows, "sample_weight")
    if weights.min() < 0:
        raise ValueError(
            f"sample_weight must not be negative, and is {weights.min():g} at position "
            f"{weights.argmin()}."
        )
    if not weights.any():
        raise ValueError("Every sample_weight is zero, which leaves no row to fit.")
    return weights

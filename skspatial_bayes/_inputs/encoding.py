"""Read covariates that hold text, categories or gaps, and turn them into numbers for a GP."""

from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from sklearn.utils import check_array

from skspatial_bayes._inputs import frames
from skspatial_bayes._inputs.layout import Layout
from skspatial_bayes._inputs.table import (
    Table,
    is_misread,
    read_column,
    read_columns,
    read_table,
    text_names,
)
from skspatial_bayes._inputs.times import is_gap, read_days
from skspatial_bayes._runtime.arrays import Floats
from skspatial_bayes._runtime.persistence import saved

_MOST_LEVELS = 250  # histogram boosting takes 255
_MOST_INDICATORS = 32
_FEWEST_WORDS = 0.1  # among a column's distinct values; fewer are marks for gaps, such as n/a
_FEWEST_ROWS = 5  # that get a coefficient of their own

Levels = dict[int, list[str | None]]
"""The labels of each column of categories, commonest first. None stands for a missing one."""


def as_columns(X: Any) -> Any:
    """Return a frame or a two-dimensional array, or refuse X as every estimator does."""
    if frames.is_frame(X):
        if 0 in X.shape:
            read_table(X)
        return X
    frames.refuse_lazy(X)
    if sparse.issparse(X):
        read_table(X)
    if np.ma.isMaskedArray(X):
        return np.ma.filled(X.astype(float), np.nan)
    array = check_array(X, dtype=None, ensure_all_finite=False, input_name="X")
    return np.array(X, dtype=object) if array.dtype.kind == "U" else array


def read_mixed(X: Any, strict: Collection[int], known: Levels | None) -> tuple[Table, Levels]:
    """Read ``as_columns(X)``. Outside the ``strict`` columns, gaps are NaN and labels are codes.

    At fit, ``known`` is None. Later, a label that it lacks is NaN too.
    """
    is_frame = frames.is_frame(X)
    names = frames.column_names(X) if is_frame else range(X.shape[1])
    levels, parts = {} if known is None else known, []
    for j, column in enumerate(frames.columns_of(X) if is_frame else X.T):
        what = f"Column {names[j]!r} of X"
        if is_frame and (j in strict or frames.is_geometry(column) or frames.is_nested(column)):
            parts.append(read_columns(X, [j]))
            continue
        values = frames.to_array(column) if is_frame else column
        is_category = is_frame and frames.is_categorical(column)
        if known is None and j not in strict and (is_category or _is_text(values, what)):
            levels[j] = _commonest(_labels(values))
        if j in levels:
            code = {label: float(k) for k, label in enumerate(levels[j])}
            parts.append(Table([np.array([code.get(label, np.nan) for label in _labels(values)])]))
        else:
            parts.append(read_column(values, what, allow_gaps=j not in strict))
    located = next((part for part in parts if part.crs is not None), parts[0])
    table = replace(
        located,
        columns=[part.columns[0] for part in parts],
        names=text_names(list(names)),
        date_columns=tuple(j for j, part in enumerate(parts) if part.date_columns),
        zoned_columns=tuple(j for j, part in enumerate(parts) if part.zoned_columns),
    )
    return table, levels


def _is_text(values: NDArray[Any], what: str) -> bool:
    """Tell words from numbers and dates, even where those are held as text."""
    if values.dtype.kind not in "OUS" or read_days(values, what) is not None:
        return False
    if not any(isinstance(value, str | bytes) for value in values):
        return False
    texts = {str(value) for value in values if not is_gap(value)}
    words = sorted(text for text in texts if not is_misread(text))
    if 0 < len(words) < len(texts) * _FEWEST_WORDS:
        raise ValueError(
            f"{what} holds numbers or dates, but also text such as {words[0]!r}. Turn that into "
            "NaN, or give the column a categorical type if its values are labels."
        )
    return bool(words)


def _label(value: Any) -> str | None:
    if is_gap(value):
        return None
    # A gap turns a column of integers into floats.
    return str(int(value) if isinstance(value, float) and value.is_integer() else value)


def _labels(values: NDArray[Any]) -> list[str | None]:
    items = values.tolist()
    label = {item: _label(item) for item in set(items)}
    return [label.get(item) for item in items]


def _commonest(labels: list[str | None]) -> list[str | None]:
    counts = Counter(labels)
    return sorted(counts, key=lambda label: (-counts[label], str(label)))[:_MOST_LEVELS]


@saved("encoding")
@dataclass(frozen=True)
class Encoding:
    """How each covariate becomes some columns of numbers.

    A category becomes indicators of its common levels but the first. A number with gaps gains an
    indicator of them. ``fills`` holds the means of those columns, for gaps and other levels.
    """

    levels: Levels
    fills: dict[int, Floats]

    @classmethod
    def of(cls, table: Table, levels: Levels, covariates: list[int]) -> Self:
        fills = {}
        for j in covariates:
            column = table.columns[j].astype(np.float64)
            present = column[~np.isnan(column)]
            if j in levels:
                counts = np.bincount(present.astype(int))[: _MOST_INDICATORS + 1]
                counts = counts[counts >= _FEWEST_ROWS]
                fills[j] = counts[1:] / max(counts.sum(), 1)
            else:
                # A constant must stay exactly constant, or its rounding error would be fitted.
                mean = present[0] + (present - present[0]).mean() if len(present) else 0.0
                has_flag = min(len(present), len(column) - len(present)) >= _FEWEST_ROWS
                fills[j] = np.array([mean, 1.0][: 1 + has_flag])
        return cls(levels, fills)

    def covariates(self, table: Table) -> Floats:
        """Return the GP's covariates."""
        matrix, start = np.zeros((len(table), sum(map(len, self.fills.values())))), 0
        for j, fill in self.fills.items():
            column, block = table.columns[j], matrix[:, start : start + len(fill)]
            if j in self.levels:
                block[:] = column[:, np.newaxis] == np.arange(1, len(fill) + 1)
                block[~(column <= len(fill))] = fill
            else:
                block[:, 0] = column
                block[np.isnan(block[:, 0])] = fill
            start += len(fill)
        return matrix

    def codes(self, table: Table) -> Floats:
        """Return the categories' codes, with NaN for unknown ones."""
        return table.stack(list(self.levels))

    def expand(self, layout: Layout) -> Layout:
        """Return the layout of a table in which the GP's covariates replace those of X."""
        groups = [self._names(j, name) for j, name in enumerate(layout.column_names)]
        starts = np.cumsum([0, *map(len, groups)]).tolist()
        return replace(
            layout,
            covariate_columns=[k for j in self.fills for k in range(starts[j], starts[j + 1])],
            column_names=[name for group in groups for name in group],
            coord_columns=[starts[j] for j in layout.coord_columns],
            time_column=None if layout.time_column is None else starts[layout.time_column],
        )

    def _names(self, j: int, name: str) -> list[str]:
        width = len(self.fills[j]) if j in self.fills else 1
        if j not in self.levels:
            return [name, f"{name} is missing"][:width]
        labels = self.levels[j][1 : width + 1]
        return [f"{name} is missing" if label is None else f"{name}={label}" for label in labels]

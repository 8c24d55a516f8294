"""Find the coordinates in an X that no pipeline has encoded yet."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.utils import check_array

from skspatial_bayes._inputs.columns import find_coordinates
from skspatial_bayes._inputs.table import Table, read_table


def read_header(X: Any) -> Table:
    """Return a blank table in which to look up the columns of a raw X."""
    if not hasattr(X, "columns"):
        return Table([np.zeros(1)] * X.shape[1])
    names = list(X.columns)
    columns = [np.zeros((1, 2) if str(dtype) == "geometry" else 1) for dtype in X.dtypes]
    return Table(columns, names if all(isinstance(name, str) for name in names) else None)


def read_coordinates(X: Any, coords: Any) -> tuple[Table, list[int]]:
    """Read an X that may still hold text or NaN: all columns but the coordinates become 0."""
    if sparse.issparse(X) or hasattr(X, "dask") or np.ma.isMaskedArray(X):
        table = read_table(X)
    elif hasattr(X, "columns"):
        header = read_header(X)
        positions = find_coordinates(header, coords, [])
        part = read_table(X.iloc[:, positions] if hasattr(X, "iloc") else X[:, positions])
        found, blank = dict(zip(positions, part.columns)), np.broadcast_to(0.0, len(part))
        columns = [found.get(j, blank) for j in range(len(header.columns))]
        dates = tuple(positions[j] for j in part.date_columns)
        return replace(part, columns=columns, names=header.names, date_columns=dates), positions
    else:
        array = X if isinstance(X, np.ndarray) and X.dtype.kind != "U" else np.array(X, object)
        array = check_array(array, dtype=None, ensure_all_finite=False, input_name="X")
        positions = find_coordinates(read_header(array), coords, [])
        table = read_table(np.where(np.isin(np.arange(array.shape[1]), positions), array, 0))
    return table, find_coordinates(table, coords, [])

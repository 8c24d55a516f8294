"""What the displays share: reaching the estimator, and finding and framing the user's map."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from matplotlib import pyplot as plt
from matplotlib.axes import Axes
from sklearn.utils.validation import check_is_fitted

from skspatial_bayes._estimators.reach import unwrap
from skspatial_bayes._inputs.frames import refuse_lazy
from skspatial_bayes._inputs.raw import read_coordinates
from skspatial_bayes._inputs.table import Table
from skspatial_bayes._runtime.arrays import Floats

_N_MATCHED_ROWS = 10_000


def axes_or_new(ax: Axes | None) -> Axes:
    return plt.subplots(layout="constrained")[1] if ax is None else ax


def literal(text: Any) -> str:
    """Keep a name from the data as it is: matplotlib would read ``$...$`` as a formula."""
    return str(text).replace("$", r"\$")


def reach(model: Any, X: Any) -> tuple[Any, Any]:
    """Return the fitted estimator of this package inside ``model``, and X as that one sees it."""
    estimator, inner_X = unwrap(model, X, "sample_posterior")
    check_is_fitted(estimator)
    return estimator, inner_X


def read_spatial(estimator: Any, inner_X: Any) -> Table:
    table = estimator._read_new(inner_X)
    if not estimator._layout.n_space:
        raise TypeError(f"This {type(estimator).__name__} has no coordinates to draw.")
    return table


def with_columns(X: Any) -> Any:
    """Turn nested lists into an array, and leave arrays and frames as they are."""
    refuse_lazy(X)
    return X if hasattr(X, "shape") else np.array(X, dtype=object)


@dataclass(frozen=True)
class Map:
    """The coordinates in the user's own X and units, whatever a pipeline makes of them."""

    columns: list[int]
    coordinates: Floats
    axis_names: list[str]
    metric: str

    @classmethod
    def of(cls, estimator: Any, X: Any, inner_X: Any, coords: Any) -> Self:
        inner_table, inner = read_spatial(estimator, inner_X), estimator._layout
        if coords is None and inner_X is X:
            coords = inner.coord_columns
        elif coords is None:
            coords = _trace(with_columns(X), [inner_table.columns[j] for j in inner.coord_columns])
        table, columns = read_coordinates(X, coords)
        coordinates = table.stack(columns)
        if len(columns) < coordinates.shape[1]:  # a geometry column
            names = list("xyz"[: coordinates.shape[1]])
        else:
            names = [literal(table.names[j]) if table.names else f"x{j}" for j in columns]
        return cls(columns, coordinates, names, inner.metric)


def _trace(X: Any, inner_columns: list[Floats]) -> list[int]:
    """Find the columns of X that a pipeline has moved, renamed or rescaled into these."""
    candidates = {}
    for j in range(X.shape[1]):
        try:
            candidates[j] = _shape_of(read_coordinates(X, [j])[0].columns[j])
        except (TypeError, ValueError):
            continue  # text or gaps: not a coordinate
    columns: list[int] = []
    for target in map(_shape_of, inner_columns):
        alike = [j for j, shape in candidates.items() if _same(shape, target) and j not in columns]
        if not alike:
            raise ValueError(
                "The pipeline computes the coordinates, so they cannot be found in X. Name the "
                "columns to draw on with coords."
            )
        columns.append(alike[0])
    return columns


def _shape_of(column: Floats) -> Floats:
    """Return what a shift and a positive scale leave unchanged in a column."""
    values = column[:: max(1, len(column) // _N_MATCHED_ROWS)].astype(np.float64)
    return (values - values.min()) / (np.ptp(values) or 1.0)


def _same(first: Floats, second: Floats) -> bool:
    return first.shape == second.shape and np.allclose(first, second, rtol=0, atol=1e-4)


def frame_map(ax: Axes, axis_names: list[str], metric: str, north: Floats) -> None:
    """Label a map's axes, and make equal distances look equal at its middle."""
    middle = np.radians(min(abs(north.min() + north.max()) / 2, 80))
    aspect = 1 / np.cos(middle) if metric == "sphere" else 1.0
    ax.set(xlabel=axis_names[0], ylabel=axis_names[1], aspect=aspect)
    ax.locator_params(nbins=5)
    ax.ticklabel_format(style="plain", useOffset=False)

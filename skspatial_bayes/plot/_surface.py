"""A model's predictions on a grid over the map."""

from collections import Counter
from collections.abc import Mapping
from datetime import date
from numbers import Number
from typing import Any, Self

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike
from sklearn.base import is_classifier

from skspatial_bayes._geometry.boxes import bounding_box
from skspatial_bayes._geometry.search import NeighborSearch
from skspatial_bayes._geometry.sites import distinct_sites
from skspatial_bayes._inputs import frames
from skspatial_bayes._inputs.columns import find_column
from skspatial_bayes._inputs.layout import on_sphere
from skspatial_bayes._inputs.raw import read_header
from skspatial_bayes._runtime.arrays import Floats, Ints
from skspatial_bayes._runtime.checks import (
    check_count,
    check_level,
    check_memory,
    check_number,
    check_option,
)
from skspatial_bayes.plot._shared import Map, axes_or_new, frame_map, literal, reach, with_columns

_COLOUR_MAPS = {"mean": "viridis", "std": "magma", "interval_width": "magma", "latent": "RdBu_r"}
_N_TYPICAL_ROWS = 50_000
_BYTES_PER_CELL = 200.0  # most of them matplotlib's
_SCALARS = str, Number, date, np.generic


class SurfaceDisplay:
    """A map of predictions, or of their uncertainty.

    Parameters
    ----------
    xx0, xx1 : array-like of shape (n_north, n_east)
        The coordinates of the cells' centres, as ``numpy.meshgrid`` gives them.
    values : array-like of shape (n_north, n_east)
        What to draw. NaN is left blank.
    label : str, default=None
        The colour bar's label.
    axis_names : list of str, default=("x0", "x1")
        The coordinates' names.
    metric : {"euclidean", "sphere"}, default="euclidean"
        On the sphere, the aspect ratio suits the map's middle latitude.

    Attributes
    ----------
    surface_ : matplotlib QuadMesh
        The cells.
    colorbar_ : matplotlib Colorbar or None
        Their colour bar.
    ax_ : matplotlib Axes
        The axes drawn on.
    figure_ : matplotlib Figure
        Their figure.

    Examples
    --------
    >>> from skspatial_bayes import ConjugateNNGPRegressor
    >>> from skspatial_bayes.datasets import make_spatial_regression
    >>> from skspatial_bayes.plot import SurfaceDisplay
    >>> X, y = make_spatial_regression(500, random_state=0)
    >>> model = ConjugateNNGPRegressor().fit(X, y)
    >>> SurfaceDisplay.from_estimator(model, X, kind="std", grid_resolution=50).values.shape
    (50, 50)
    """

    def __init__(
        self,
        xx0: ArrayLike,
        xx1: ArrayLike,
        values: ArrayLike,
        *,
        label: str | None = None,
        axis_names: Any = ("x0", "x1"),
        metric: str = "euclidean",
    ) -> None:
        check_option("metric", metric, ("euclidean", "sphere"))
        self.xx0, self.xx1, self.values = (np.asanyarray(a, float) for a in (xx0, xx1, values))
        self.label = label
        self.axis_names = axis_names
        self.metric = metric
        shapes = self.xx0.shape, self.xx1.shape, self.values.shape
        if self.values.ndim != 2 or len(set(shapes)) > 1:
            raise ValueError(f"xx0, xx1 and values must be matrices of one shape; got {shapes}.")

    def plot(self, ax: Axes | None = None, *, colorbar: bool = True, **kwargs: Any) -> Self:
        """Draw the map.

        Parameters
        ----------
        ax : matplotlib Axes, default=None
            Where to draw. None makes a new figure.
        colorbar : bool, default=True
            Whether to add a colour bar.
        **kwargs
            Passed to ``Axes.pcolormesh``, such as ``cmap``, ``vmin`` and ``vmax``.

        Returns
        -------
        self
        """
        self.ax_ = ax = axes_or_new(ax)
        self.figure_ = ax.figure
        style: dict[str, Any] = {"shading": "nearest", "rasterized": True} | kwargs
        self.surface_ = ax.pcolormesh(self.xx0, self.xx1, self.values, **style)
        frame_map(ax, self.axis_names, self.metric, self.xx1)
        self.colorbar_ = None
        if colorbar:  # an inset keeps the map's height, whatever its aspect ratio
            bar = ax.inset_axes((1.03, 0, 0.04, 1))
            self.colorbar_ = ax.figure.colorbar(self.surface_, cax=bar, label=self.label)
        return self

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: ArrayLike,
        *,
        kind: str = "mean",
        level: float = 0.95,
        at: Mapping[Any, Any] | None = None,
        grid_resolution: int = 200,
        max_distance: float | None = None,
        coords: Any = None,
        ax: Axes | None = None,
        colorbar: bool = True,
        **kwargs: Any,
    ) -> Self:
        """Predict on a grid over the rows of X, with all other columns held constant.

        Numbers and dates are held at their median, and anything else at its commonest value. If
        the covariates are known all over the map, predict there and use the constructor instead.

        Parameters
        ----------
        estimator : estimator
            A fitted spatial estimator of this package, or a Pipeline or search that ends in one.
        X : array-like or data frame of shape (n_rows, n_features)
            Rows that span the map, usually those it was fitted to.
        kind : {"mean", "std", "interval_width", "latent"}, default="mean"
            The prediction, which is a probability for the classifier; the sd of a new
            observation; the width of ``predict_interval``; or the mean of the spatial field alone.
            The mosaic has "mean" and "interval_width".
        level : float, default=0.95
            The level of the intervals, for ``kind="interval_width"``.
        at : dict, default=None
            Other values to hold columns at, by name or position, such as a date or an exposure.
        grid_resolution : int, default=200
            The number of cells along the map's longer side.
        max_distance : float, default=None
            Leave blank the cells farther than this from every row of X, in the units of X's
            coordinates, or in km on the sphere.
        coords : list of str or int, default=None
            The columns of X to draw on. None takes the estimator's first two coordinates, also
            if a pipeline moves or rescales them.
        ax : matplotlib Axes, default=None
            Where to draw. None makes a new figure.
        colorbar : bool, default=True
            Whether to add a colour bar.
        **kwargs
            Passed to ``Axes.pcolormesh``, such as ``cmap``, ``vmin`` and ``vmax``.

        Returns
        -------
        SurfaceDisplay
        """
        check_option("kind", kind, _COLOUR_MAPS)
        check_level(level)
        check_count("grid_resolution", grid_resolution, minimum=2)
        check_number("max_distance", max_distance, also=(None,))
        inner, inner_X = reach(estimator, X)
        if kind in ("std", "latent") and not hasattr(inner, "predict_distribution"):
            raise ValueError(
                f"For {type(inner).__name__}, kind must be 'mean' or 'interval_width'; "
                f"got {kind!r}."
            )
        sites = Map.of(inner, X, inner_X, coords)
        xx0, xx1 = _grid(sites.coordinates[:, :2], grid_resolution)
        cells = np.column_stack([xx0.ravel(), xx1.ravel()])
        shown = np.ones(len(cells), dtype=bool)
        if max_distance is not None:
            shown = _gaps(cells, sites) <= max_distance
            if not shown.any():
                raise ValueError(f"No cell lies within max_distance={max_distance:g} of a row.")
        rows = _rows_at(with_columns(X), sites, cells[shown], at or {})
        values = np.full(len(cells), np.nan)
        values[shown], label = _evaluate(*reach(estimator, rows), kind, level)

        style: dict[str, Any] = {"cmap": _COLOUR_MAPS[kind]}
        if kind == "latent" and "norm" not in kwargs:
            style |= {"vmin": -np.nanmax(np.abs(values)), "vmax": np.nanmax(np.abs(values))}
        frame: dict[str, Any] = {"axis_names": sites.axis_names[:2], "metric": sites.metric}
        display = cls(xx0, xx1, values.reshape(xx0.shape), label=label, **frame)
        return display.plot(ax, colorbar=colorbar, **(style | kwargs))


def _grid(points: Floats, resolution: int) -> tuple[Floats, ...]:
    low, high = bounding_box(points)
    if len(low) < 2 or (high == low).any():
        raise ValueError("A surface needs two coordinates, and rows that differ in both.")
    counts = np.maximum(2, np.rint(resolution * (high - low) / (high - low).max()))
    what = f"A surface of {counts.prod():,.0f} cells"
    check_memory(_BYTES_PER_CELL * counts.prod(), what, "Lower grid_resolution.")
    return tuple(np.meshgrid(*map(np.linspace, low, high, counts.astype(int))))


def _gaps(cells: Floats, sites: Map) -> Floats:
    """Return each cell's distance to the nearest site."""
    points = sites.coordinates[:, :2]
    if sites.metric == "sphere":
        cells, points = on_sphere(cells), on_sphere(points)
    return NeighborSearch(points[distinct_sites(points)[0]]).query(cells)[0][:, 0]


def _evaluate(estimator: Any, X: Any, kind: str, level: float) -> tuple[Floats, str]:
    if kind == "interval_width":
        lower, upper = estimator.predict_interval(X, level=level).T
        return upper - lower, f"Width of the {100 * level:g}% interval"
    if kind == "std":
        return estimator.predict_distribution(X).std(), "Predictive sd"
    if kind == "latent":
        return estimator.predict_distribution(X, kind="latent").mean(), "Spatial field"
    if is_classifier(estimator):
        label = literal(estimator.classes_[-1])
        return estimator.predict_proba(X)[:, -1], f"Probability of {label}"
    return estimator.predict(X), "Prediction"


def _take(column: Any, rows: Ints) -> Any:
    return column.take(rows) if hasattr(column, "take") else column[rows]


def _typical_row(column: Any) -> int:
    """Return a row that holds the column's median, or else its commonest value."""
    rows = np.arange(0, len(column), max(1, len(column) // _N_TYPICAL_ROWS))
    cells = dict(zip(rows.tolist(), np.asarray(_take(column, rows))))
    # NaN and NaT differ from themselves; None, pandas.NA and shapes are of no such type.
    known: dict[int, Any] = {r: v for r, v in cells.items() if isinstance(v, _SCALARS) and v == v}
    if not known:
        return 0
    if frames.is_categorical(column) or any(isinstance(v, str) for v in known.values()):
        counts = Counter(known.values())
        return max(known, key=lambda row: counts[known[row]])
    return sorted(known, key=known.__getitem__)[(len(known) - 1) // 2]


def _rows_at(X: Any, sites: Map, cells: Floats, at: Mapping[Any, Any]) -> Any:
    """Return a table of the same kind as X, with one row a cell and other columns constant."""
    header, n_rows = read_header(X), len(cells)
    geometry = header.columns[sites.columns[0]].ndim == 2
    drawn = sites.columns[: 1 if geometry else 2]
    given: dict[int, Any] = {find_column(header, k, "at"): [v] * n_rows for k, v in at.items()}
    if clash := set(given) & set(drawn):
        raise ValueError(f"at holds {header.label(clash.pop())}, which is an axis of the map.")
    if geometry:
        from geopandas import points_from_xy

        heights = np.tile(np.median(sites.coordinates[:, 2:], axis=0), (n_rows, 1))
        given[drawn[0]] = points_from_xy(*cells.T, *heights.T, crs=X.iloc[:, drawn[0]].crs)
    else:
        given |= dict(zip(drawn, cells.T))

    columns = frames.columns_of(X) if frames.is_frame(X) else X.T

    def column(j: int) -> Any:
        if j in given:
            return given[j]
        values = getattr(columns[j], "array", columns[j])  # without pandas' index
        return _take(values, np.full(n_rows, _typical_row(values)))

    if frames.is_frame(X):
        build = getattr(type(X), "from_pydict", type(X))  # Arrow has no constructor
        return build({name: column(j) for j, name in enumerate(frames.column_names(X))})
    rows = np.empty((n_rows, X.shape[1]), dtype=float if X.dtype.kind in "biuf" else object)
    for j in range(X.shape[1]):
        rows[:, j] = column(j)
    return rows

"""What stands around a map: its axes, its colour bar and its note."""

import textwrap
import warnings
from collections.abc import Mapping
from datetime import datetime
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import PathCollection
from matplotlib.colorbar import Colorbar
from matplotlib.figure import SubFigure
from matplotlib.layout_engine import PlaceHolderLayoutEngine
from matplotlib.text import Text
from matplotlib.ticker import MaxNLocator

from skspatial_bayes._runtime.arrays import Floats
from skspatial_bayes.plot._shared import literal

_MOST_POINTS = 50_000
_MOST_NOTED = 6
_NOTE_WIDTH = 44
_BELOW_TITLES = 0, 0, 1, 0.95


class _RoomyLocator(MaxNLocator):
    """Leaves room for labels as long as a UTM northing, however small the map is drawn."""

    def __init__(self, in_degrees: bool) -> None:
        super().__init__(steps=[1, 2, 3 if in_degrees else 2.5, 5, 10], min_n_ticks=2)

    def __call__(self) -> Any:
        axis: Any = self.axis
        share = 0.6 if axis.axis_name == "x" else 0.8
        self.set_params(nbins=int(np.clip(share * axis.get_tick_space(), 2, 6)))
        return super().__call__()


def frame_map(ax: Axes, axis_names: list[str], metric: str, north: Floats) -> None:
    """Label a map's axes, and make equal distances look equal at its middle."""
    middle = np.radians(min(abs(north.min() + north.max()) / 2, 80))
    aspect = 1 / np.cos(middle) if metric == "sphere" else 1.0
    ax.set(xlabel=axis_names[0], ylabel=axis_names[1], aspect=aspect)
    for axis, label_degrees in ((ax.xaxis, _longitude), (ax.yaxis, _latitude)):
        axis.set_major_locator(_RoomyLocator(metric == "sphere"))
        axis.set_major_formatter(label_degrees if metric == "sphere" else _plain)


def _plain(value: float, _: Any = None) -> str:
    return f"{value + 0:.10g}".replace("-", "\N{MINUS SIGN}")


def _latitude(degrees: float, _: Any) -> str:
    return f"{_plain(abs(degrees))}°" + "N" * bool(degrees > 0) + "S" * bool(degrees < 0)


def _longitude(degrees: float, _: Any) -> str:
    east = round((degrees + 180) % 360 - 180, 9)
    return f"{_plain(abs(east))}°" + "E" * bool(east > 0) + "W" * bool(-180 < east < 0)


def mark_points(ax: Axes, points: Floats) -> PathCollection:
    """Draw dots that cover little of the map, and show on dark and on light colours."""
    east, north = points[:: len(points) // _MOST_POINTS + 1].T
    width, height = np.multiply(ax.get_position().size, ax.figure.bbox.size)
    size = np.clip(0.02 * width * height / max(len(east), 1), 0.2, 14)
    edge: dict[str, Any] = {"edgecolors": "white", "linewidths": 0.15 * np.sqrt(size)}
    return ax.scatter(east, north, size, "black", rasterized=True, **edge)


def add_colorbar(ax: Axes, drawn: ScalarMappable, label: str | None) -> Colorbar:
    """Put a bar beside the map. An inset keeps the map's height, whatever its aspect ratio."""
    return ax.figure.colorbar(drawn, cax=ax.inset_axes((1.03, 0, 0.04, 1)), label=label)


def make_room(ax: Axes) -> None:
    """Lay out a figure that has no layout engine, if the map's labels would not fit otherwise."""
    figure: Any = ax.figure.figure
    is_managed = not isinstance(figure.get_layout_engine(), PlaceHolderLayoutEngine | None)
    if is_managed or isinstance(ax.figure, SubFigure) or ax.get_subplotspec() is None:
        return
    # Each pass changes the height of a map of fixed aspect, and so the room that its labels need.
    for _ in range(3):
        if _has_room(ax, figure):
            break
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # where that layout fails, the old one stays
            figure.tight_layout(rect=_BELOW_TITLES)


def _has_room(ax: Axes, figure: Any) -> bool:
    box: Any = ax.get_tightbbox()
    others = (other.get_tightbbox() for other in figure.axes if other is not ax)
    inside = min(box.min) >= 0 and box.x1 <= figure.bbox.x1
    return inside and not any(other is not None and box.overlaps(other) for other in others)


def note_held(ax: Axes, held: Mapping[str, Any]) -> Text:
    """Say below the map which values it is drawn at."""
    parts = [f"{name} = {_short(value)}" for name, value in held.items()]
    if len(parts) > _MOST_NOTED:
        parts[_MOST_NOTED - 1 :] = [f"{len(parts) - _MOST_NOTED + 1} more"]
    unbroken = ", ".join(part.replace(" ", "\N{NO-BREAK SPACE}") for part in parts)
    text = textwrap.fill(f"Held at {unbroken}", _NOTE_WIDTH, break_on_hyphens=False)
    return ax.annotate(
        literal(text.replace("\N{NO-BREAK SPACE}", " ")),
        (0.5, 0),
        (0, -3),
        xycoords=("axes fraction", ax.xaxis.label),
        textcoords="offset points",
        fontsize="small",
        fontstyle="italic",
        horizontalalignment="center",
        verticalalignment="top",
        annotation_clip=False,
    )


def _short(value: Any) -> str:
    if isinstance(value, np.datetime64 | datetime):
        return str(value).replace("T", " ")[:19].removesuffix(" 00:00:00")
    if isinstance(value, float | np.floating):
        return f"{value:.0f}" if 100 <= abs(float(value)) < 1e9 else f"{value:.3g}"
    return str(value)

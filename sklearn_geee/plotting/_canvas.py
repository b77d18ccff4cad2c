"""The axes and styles that all displays share."""

import re
from collections.abc import Hashable, Mapping, Sequence
from math import ceil
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd

from sklearn_geee._checks import import_extra
from sklearn_geee._format import distinct_labels
from sklearn_geee._inference.intervals import IntervalChoice
from sklearn_geee._results.tables import unique_level_name
from sklearn_geee._typing import Array, Axes

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axis import Axis
    from matplotlib.figure import Figure

# Where to draw: None for a new figure.
AxesLike: TypeAlias = Axes | Sequence[Axes] | Array | None
Look: TypeAlias = dict[str, Any]  # keyword arguments for matplotlib

TAU_LABEL = "Expectile τ"
# Series differ in marker and dashes as well as colour, so that they survive greyscale.
_COLORS = ("#0b3c5d", "#d55e00", "#009e73", "#cc79a7", "#56b4e9", "#7f7f7f")
_MARKERS = ("o", "s", "^", "D", "v", "P", "X")
_DASHES = ("-", "--", ":", "-.")
_MOST_BANDS = 3


class Display:
    """After `plot`, `figure_` is the figure, and `ax_` its axes or an array of them."""

    def _axes(
        self, ax: AxesLike, count: int = 1, size: tuple[float, float] = (5.6, 3.8)
    ) -> list[Axes]:
        if ax is None:
            pyplot = import_extra("matplotlib.pyplot", "plot")
            n_columns = 2 if count == 4 else min(count, 3)
            n_rows = ceil(count / n_columns)
            figure = pyplot.figure(
                figsize=(size[0] * n_columns, size[1] * n_rows), layout="constrained"
            )
            axes = [figure.add_subplot(n_rows, n_columns, k + 1) for k in range(count)]
        else:
            axes = np.array(ax, dtype=object).ravel().tolist()
            if len(axes) != count:
                raise ValueError(f"This display needs {count} axes, and ax has {len(axes)}.")
        for one in axes:
            one.spines[["top", "right"]].set_visible(False)
        self.figure_ = axes[0].figure
        self.ax_ = axes[0] if count == 1 else np.array(axes)
        return axes


def style(index: int, **changes: object) -> Look:
    color, marker, dashes = (one[index % len(one)] for one in (_COLORS, _MARKERS, _DASHES))
    return {
        "color": color,
        "marker": marker,
        "linestyle": dashes,
        "markersize": 4,
        "linewidth": 1.4,
        **changes,
    }


def is_quantile(name: Hashable) -> bool:
    """Whether the level that tells the curves apart holds shares."""
    return str(name).strip("()") == "quantile"


def curve_axis_label(name: Hashable) -> str:
    return "Quantile" if is_quantile(name) else TAU_LABEL


def curve_label(name: Hashable, value: float) -> str:
    return f"{100 * value:.10g}%" if is_quantile(name) else f"τ = {value:.10g}"


def by_curve(table: pd.DataFrame, curves: pd.Index) -> pd.DataFrame:
    """The table of a single curve, with an outer level for it as a grid's has."""
    return pd.concat({curves[0]: table}, names=[unique_level_name(curves.name, table.index.names)])


def literal(text: object) -> str:
    """Text that matplotlib will not read as mathematics."""
    return str(text).replace("$", r"\$")


def zero_line(ax: Axes, at: float = 0.0, always: bool = False) -> None:
    """Left out if it is so far off that making room for it would flatten what is drawn."""
    low, high = ax.dataLim.intervaly
    if always or low - (high - low) / 4 <= at <= high + (high - low) / 4:
        ax.axhline(at, color="0.45", linewidth=0.7, zorder=0)


def wrapped(text: object, width: int = 30) -> str:
    """A title on as many lines as it needs, broken at spaces or between an interaction's parts."""
    lines = [""]
    for part in re.findall(rf".{{1,{width - 1}}}?(?:[: ]|$)|.{{1,{width}}}", str(text)):
        if lines[-1] and len(lines[-1] + part) > width:
            lines.append("")
        lines[-1] += part
    return literal("\n".join(map(str.rstrip, lines)))


def band_label(level: float, choices: Sequence[IntervalChoice]) -> str:
    kinds = {str(choice).replace("simultaneous ", "") for choice in choices}
    is_band = any(choice.is_simultaneous for choice in choices)
    kind = kinds.pop() if len(kinds) == 1 else ""
    return f"{100 * level:g}% {kind}{'simultaneous band' if is_band else 'interval'}"


def is_first_column(ax: Axes) -> bool:
    return (spec := ax.get_subplotspec()) is None or spec.is_first_col()


def share_y(axes: list[Axes]) -> None:
    limits = np.array([ax.get_ylim() for ax in axes])
    for ax in axes:
        ax.set_ylim(limits[:, 0].min(), limits[:, 1].max())


def legend(
    holder: "Axes | Figure", handles: Sequence["Artist"], labels: Sequence[str], **options: object
) -> None:
    """By default to the right of the axes, where it can cover no data."""
    # Passed outright, because matplotlib skips a line whose label starts with an underscore.
    shown = [literal(f" {label}" if label.startswith("_") else label) for label in labels]
    place: Look = options or {"loc": "center left", "bbox_to_anchor": (1, 0.5)}
    holder.legend(handles, shown, frameon=False, fontsize="small", **place)


def legend_above(ax: Axes, handles: Sequence["Artist"], labels: Sequence[str]) -> None:
    legend(ax, handles, labels, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3)


def label_ticks(axis: "Axis", labels: Sequence[object] | pd.Index, most: int = 10) -> None:
    """Name the positions 0, 1, 2, ..., or as many of them as there is room for."""
    ticks = range(0, len(labels), ceil(len(labels) / most))
    names = distinct_labels(list(labels))
    shown = [literal(names[tick]) for tick in ticks]
    is_crowded = axis is axis.axes.xaxis and max(map(len, shown)) * len(shown) > 36
    look: Look = {"rotation": 45, "ha": "right"} if is_crowded else {}
    axis.set_ticks(ticks, shown, **look)


def draw_series(ax: Axes, series: Mapping[str, pd.DataFrame | None]) -> list["Artist"]:
    """Estimates and intervals against the index. A series that is None keeps its style free."""
    tables = {k: rows for k, rows in enumerate(series.values()) if rows is not None}
    places = pd.Index(dict.fromkeys(one for rows in tables.values() for one in rows.index))
    is_number = places.dtype.kind in "iufM" and len(places) > 1
    # Many bands cannot be told apart. Bars side by side would stand off their places on a scale of
    # numbers, so they get an axis of labels.
    has_bands = is_number and len(series) <= _MOST_BANDS
    places = places.sort_values() if is_number else places
    if not has_bands:
        label_ticks(ax.xaxis, places)
        ax.set_xlim(-0.6, len(places) - 0.4)
    lines: list[Artist] = []
    for index, rows in tables.items():
        look = style(index, markevery=1 + len(rows) // 20)
        if has_bands:
            rows, where = rows.sort_index(), rows.index.sort_values()
            shade = 0.18 if len(series) == 1 else 0.11
            ax.fill_between(
                where, rows["lower"], rows["upper"], color=look["color"], alpha=shade, lw=0
            )
        else:
            rows = rows.iloc[places.get_indexer(rows.index).argsort()]
            aside = 0.6 * (index - (len(series) - 1) / 2) / len(series)
            where = places.get_indexer(rows.index) + aside
            ax.vlines(where, rows["lower"], rows["upper"], color=look["color"], linewidth=0.8)
        lines += ax.plot(where, rows["estimate"].to_numpy(), **look)
    return lines

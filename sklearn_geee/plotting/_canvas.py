"""The axes, styles, labels and legends that all displays use."""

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
Options: TypeAlias = dict[str, Any]  # keyword arguments for matplotlib

TAU_LABEL = "Expectile τ"
# Series differ in marker and dashes as well as colour, so that they survive greyscale.
_COLORS = ("#0b3c5d", "#d55e00", "#009e73", "#cc79a7", "#56b4e9", "#7f7f7f")
_MARKERS = ("o", "s", "^", "D", "v", "P", "X")
_DASHES = ("-", "--", ":", "-.")
_MAX_BANDS = 3  # more overlapping bands than this cannot be told apart


class Display:
    """After `plot`, `figure_` is the figure, and `ax_` its axes or an array of them."""

    def _axes(
        self, ax: AxesLike, count: int = 1, size: tuple[float, float] = (5.6, 3.8)
    ) -> list[Axes]:
        """Return `count` axes, from `ax` or on a new figure, and set `figure_` and `ax_`.

        `size` is the width and the height of one panel, in inches.
        """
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
        for panel in axes:
            panel.spines[["top", "right"]].set_visible(False)
        self.figure_ = axes[0].figure
        self.ax_ = axes[0] if count == 1 else np.array(axes)
        return axes


def style(index: int, **changes: object) -> Options:
    """Return the line style of the series at `index`, with any `changes` to it."""
    return {
        "color": _COLORS[index % len(_COLORS)],
        "marker": _MARKERS[index % len(_MARKERS)],
        "linestyle": _DASHES[index % len(_DASHES)],
        "markersize": 4,
        "linewidth": 1.4,
        **changes,
    }


def is_quantile(name: Hashable) -> bool:
    """Return whether the index level called `name` holds quantile levels, and not τ."""
    return str(name).strip("()") == "quantile"


def curve_axis_label(name: Hashable) -> str:
    return "Quantile" if is_quantile(name) else TAU_LABEL


def curve_label(name: Hashable, value: float) -> str:
    """Return the label of one curve: "90%" for a quantile, and "τ = 0.9" for an expectile."""
    return f"{100 * value:.10g}%" if is_quantile(name) else f"τ = {value:.10g}"


def add_curve_level(table: pd.DataFrame, curves: pd.Index) -> pd.DataFrame:
    """Return the table of a single curve with an outer index level for it, as a grid's has."""
    return pd.concat({curves[0]: table}, names=[unique_level_name(curves.name, table.index.names)])


def escape(text: object) -> str:
    """Return text that matplotlib will not read as mathematics."""
    return str(text).replace("$", r"\$")


def zero_line(ax: Axes, at: float = 0.0, always: bool = False) -> None:
    """Draw a horizontal line at the value that means no effect.

    Unless `always`, omit it if it lies so far away that making room for it would flatten the data.
    """
    low, high = ax.dataLim.intervaly
    margin = (high - low) / 4
    if always or low - margin <= at <= high + margin:
        ax.axhline(at, color="0.45", linewidth=0.7, zorder=0)


def wrap_title(text: object, width: int = 30) -> str:
    """Return a title in lines of `width`, broken at spaces or between an interaction's parts."""
    lines = [""]
    for part in re.findall(rf".{{1,{width - 1}}}?(?:[: ]|$)|.{{1,{width}}}", str(text)):
        if lines[-1] and len(lines[-1] + part) > width:
            lines.append("")
        lines[-1] += part
    return escape("\n".join(map(str.rstrip, lines)))


def band_label(level: float, choices: Sequence[IntervalChoice]) -> str:
    """Return the name of the intervals, with their kind if all of `choices` have the same."""
    kinds = {str(choice).replace("simultaneous ", "") for choice in choices}
    is_band = any(choice.is_simultaneous for choice in choices)
    kind = kinds.pop() if len(kinds) == 1 else ""
    return f"{100 * level:g}% {kind}{'simultaneous band' if is_band else 'interval'}"


def is_first_column(ax: Axes) -> bool:
    """Return whether the axes stand alone or in the first column, and so need a y label."""
    subplot = ax.get_subplotspec()
    return subplot is None or subplot.is_first_col()


def share_y(axes: list[Axes]) -> None:
    """Give all the axes the same vertical range, wide enough for each."""
    limits = np.array([ax.get_ylim() for ax in axes])
    for ax in axes:
        ax.set_ylim(limits[:, 0].min(), limits[:, 1].max())


def legend(
    holder: "Axes | Figure", handles: Sequence["Artist"], labels: Sequence[str], **options: object
) -> None:
    """Add a legend, by default to the right of the axes, where it can cover no data."""
    # matplotlib skips a label that starts with an underscore, so a space goes in front of it.
    shown = [escape(f" {label}" if label.startswith("_") else label) for label in labels]
    placement: Options = options or {"loc": "center left", "bbox_to_anchor": (1, 0.5)}
    holder.legend(handles, shown, frameon=False, fontsize="small", **placement)


def legend_above(ax: Axes, handles: Sequence["Artist"], labels: Sequence[str]) -> None:
    legend(ax, handles, labels, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3)


def label_ticks(axis: "Axis", labels: Sequence[object] | pd.Index, max_ticks: int = 10) -> None:
    """Label the positions 0, 1, 2, ..., or at most `max_ticks` of them, evenly spaced."""
    ticks = range(0, len(labels), ceil(len(labels) / max_ticks))
    names = distinct_labels(list(labels))
    shown = [escape(names[tick]) for tick in ticks]
    is_crowded = axis is axis.axes.xaxis and max(map(len, shown)) * len(shown) > 36
    options: Options = {"rotation": 45, "ha": "right"} if is_crowded else {}
    axis.set_ticks(ticks, shown, **options)


def draw_series(ax: Axes, series: Mapping[str, pd.DataFrame | None]) -> list["Artist"]:
    """Draw each table's estimates and intervals against its index, and return the lines.

    A series that is None is skipped but keeps its style, so that styles match across panels.
    """
    tables = {index: rows for index, rows in enumerate(series.values()) if rows is not None}
    x_values = pd.Index(dict.fromkeys(value for rows in tables.values() for value in rows.index))
    is_numeric = x_values.dtype.kind in "iufM" and len(x_values) > 1
    if is_numeric:
        x_values = x_values.sort_values()
    # Without bands, the intervals are bars side by side. On a numeric axis those would stand at the
    # wrong values, so they get an axis of labels.
    has_bands = is_numeric and len(series) <= _MAX_BANDS
    if not has_bands:
        label_ticks(ax.xaxis, x_values)
        ax.set_xlim(-0.6, len(x_values) - 0.4)

    lines: list[Artist] = []
    for index, rows in tables.items():
        options = style(index, markevery=1 + len(rows) // 20)
        color = options["color"]
        if has_bands:
            rows, x = rows.sort_index(), rows.index.sort_values()
            opacity = 0.18 if len(series) == 1 else 0.11
            ax.fill_between(x, rows["lower"], rows["upper"], color=color, alpha=opacity, lw=0)
        else:
            rows = rows.iloc[x_values.get_indexer(rows.index).argsort()]
            shift = 0.6 * (index - (len(series) - 1) / 2) / len(series)
            x = x_values.get_indexer(rows.index) + shift
            ax.vlines(x, rows["lower"], rows["upper"], color=color, linewidth=0.8)
        lines += ax.plot(x, rows["estimate"].to_numpy(), **options)
    return lines

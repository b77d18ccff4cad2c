"""The axes and styles that all displays share."""

import re
from collections.abc import Hashable, Sequence
from math import ceil
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from sklearn_geee._extras import import_extra
from sklearn_geee._inference.intervals import Choice
from sklearn_geee._report.tables import apart_from
from sklearn_geee._typing import Array, Axes

# Where to draw: None for a new figure.
AxesLike: TypeAlias = Axes | Sequence[Axes] | Array | None
Look: TypeAlias = dict[str, Any]  # keyword arguments for matplotlib

TAU_LABEL = "Expectile τ"
# Series differ in marker and dashes as well as colour, so that they survive greyscale.
_COLORS = ("#0b3c5d", "#d55e00", "#009e73", "#cc79a7", "#56b4e9", "#7f7f7f")
_MARKERS = ("o", "s", "^", "D", "v", "P", "X")
_DASHES = ("-", "--", ":", "-.")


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
    return pd.concat({curves[0]: table}, names=[apart_from(curves.name, table.index.names)])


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


def band_label(level: float, choices: Sequence[Choice]) -> str:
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


def legend(ax: Axes, handles: Sequence[Any], labels: list[str], **options: Any) -> None:
    # Passed outright, because matplotlib skips a line whose label starts with an underscore.
    shown = [literal(f" {label}" if label.startswith("_") else label) for label in labels]
    ax.legend(handles, shown, frameon=False, fontsize="small", **options)


def label_ticks(axis: Any, labels: Sequence[object] | pd.Index, most: int = 10) -> None:
    """Name the positions 0, 1, 2, ..., or as many of them as there is room for."""
    ticks = range(0, len(labels), ceil(len(labels) / most))
    shown = [literal(labels[tick]) for tick in ticks]
    is_crowded = axis.axis_name == "x" and max(map(len, shown)) * len(shown) > 36
    axis.set_ticks(ticks, shown, **({"rotation": 45, "ha": "right"} if is_crowded else {}))


def draw_estimates(ax: Axes, rows: pd.DataFrame, index: int, count: int) -> Any:
    """One of `count` series of estimates against the index of `rows`, with its intervals."""
    look, places = style(index), rows.index.to_numpy()
    if count == 1 and len(places) > 1:
        ax.fill_between(places, rows["lower"], rows["upper"], color=look["color"], alpha=0.18, lw=0)
    else:  # bands that overlap cannot be told apart, so bars stand side by side
        room = np.diff(places).min() / 2 if len(places) > 1 else 0.05
        places = places + (index - (count - 1) / 2) / count * room
        ax.vlines(places, rows["lower"], rows["upper"], color=look["color"], linewidth=0.8)
    return ax.plot(places, rows["estimate"], markevery=1 + len(places) // 20, **look)[0]

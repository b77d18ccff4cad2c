"""The display of whether the predictions are too high or too low on held-out subjects."""

from collections.abc import Hashable
from numbers import Real

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from sklearn_geee._format import format_number
from sklearn_geee._typing import Axes, Data
from sklearn_geee.inspection import calibration_table
from sklearn_geee.plotting._canvas import (
    AxesLike,
    Display,
    Options,
    curve_axis_label,
    curve_label,
    escape,
    is_first_column,
    label_ticks,
    share_y,
    style,
    zero_line,
)


class CalibrationDisplay(Display):
    """By how much each curve is too high or too low, with intervals by cluster.

    With `by`, there is a panel for each curve.

    Parameters
    ----------
    table : DataFrame
        From `calibration_table`.
    level : float, default=0.95
        The confidence level of its intervals.
    """

    def __init__(self, table: pd.DataFrame, *, level: float = 0.95) -> None:
        self.table = table
        self.level = level

    @classmethod
    def from_estimator(
        cls,
        estimator: BaseEstimator,
        X: Data,
        y: Data = None,
        sample_weight: Data = None,
        *,
        groups: Data = None,
        level: float = 0.95,
        ax: AxesLike = None,
        by: Hashable | None = None,
        time: Data = None,
    ) -> "CalibrationDisplay":
        """Draw `calibration_table` of the same arguments."""
        table = calibration_table(
            estimator, X, y, sample_weight, groups=groups, level=level, by=by, time=time
        )
        return cls(table, level=level).plot(ax)

    def plot(self, ax: AxesLike = None) -> "CalibrationDisplay":
        """Draw on `ax`, or on a new figure."""
        table = self._errors()
        curve_name, *by = self.table.index.names
        if by:
            panels = {
                curve_label(curve_name, curve): rows for curve, rows in table.groupby(level=0)
            }
            axes = self._axes(ax, len(panels), (3.6, 3.2))
            for panel, (title, rows) in zip(axes, panels.items(), strict=True):
                _draw_errors(panel, rows.reset_index(drop=True))
                label_ticks(panel.xaxis, _band_labels(rows.index.get_level_values(1)))
                panel.set(title=title, xlabel=escape(by[0]))
            share_y(axes)
        else:
            axes = self._axes(ax)
            _draw_errors(axes[0], table.sort_index())
            axes[0].set(xlim=(0, 1), xlabel=curve_axis_label(curve_name))
        for text, height, side in (("too high", 0.99, "top"), ("too low", 0.01, "bottom")):
            placement: Options = {"va": side, "transform": axes[0].transAxes}
            axes[0].text(0.02, height, f"Predictions {text}", color="0.3", **placement)
        is_bias = "bias" in self.table
        # The lines are short, because slanted tick labels can leave a panel little height.
        quantity = "Bias,\nin the unit of y" if is_bias else "Excess proportion\nbelow, in points"
        for panel in filter(is_first_column, axes):
            panel.set_ylabel(f"{quantity}\n({100 * self.level:g}% interval)")
        return self

    def _errors(self) -> pd.DataFrame:
        """Return the table with an `error` and its limits, which is zero for a calibrated curve.

        For a quantile it is the proportion below less the quantile level, in percentage points.
        """
        if "bias" in self.table:
            return self.table.rename(columns={"bias": "error"})
        proportions = self.table[["share_below", "lower", "upper"]]
        errors = 100 * proportions.sub(self.table.index.get_level_values(0), axis=0)
        return errors.rename(columns={"share_below": "error"})


def _band_labels(bands: pd.Index) -> list[object]:
    """Return the labels of the values of `by`, with a numeric band written as "1.5 to 20".

    The edges get three significant digits, or as many more as it takes to tell them apart.
    """
    if bands.dtype.kind == "M":
        return list(bands.astype(str))  # This omits the time of day if it is always midnight.
    if not all(isinstance(band, pd.Interval) and isinstance(band.left, Real) for band in bands):
        return list(bands)
    edges = {edge for band in bands for edge in (band.left, band.right)}
    # pandas lowers the first edge by 0.001 to include the minimum, so that 0 becomes −0.001.
    narrowest = min(band.length for band in bands)
    for digits in range(3, 18):
        texts = {
            edge: format_number(0 if abs(edge) < narrowest / 200 < np.inf else edge, digits)
            for edge in edges
        }
        if len(set(texts.values())) == len(edges):
            break
    return [f"{texts[band.left]} to {texts[band.right]}" for band in bands]


def _draw_errors(ax: Axes, rows: pd.DataFrame) -> None:
    """Draw the errors and their intervals, on a vertical axis that is centred on zero."""
    options = style(0)
    ax.vlines(rows.index, rows["lower"], rows["upper"], color=options["color"], linewidth=1)
    ax.plot(rows["error"], **options)
    zero_line(ax, always=True)
    extent = 1.15 * max(map(abs, ax.get_ylim()))  # with room for "too high" and "too low"
    ax.set_ylim(-extent, extent)

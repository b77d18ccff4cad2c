"""The bias of the predictions on held-out subjects."""

from typing import Any

import pandas as pd

from sklearn_geee._typing import Data
from sklearn_geee.inspection import calibration_table
from sklearn_geee.plotting._canvas import TAU_LABEL, Display, style, zero_line


class CalibrationDisplay(Display):
    """Per τ, by how much the predictions are too high or too low, with cluster-robust intervals.

    Parameters
    ----------
    table : DataFrame
        From `calibration_table`.
    level : float, default=0.95
        Of its intervals.
    """

    def __init__(self, table: pd.DataFrame, *, level: float = 0.95) -> None:
        self.table = table
        self.level = level

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: Data,
        y: Data = None,
        sample_weight: Data = None,
        *,
        groups: Data = None,
        level: float = 0.95,
        ax: Any = None,
    ) -> "CalibrationDisplay":
        """Draw `calibration_table` of the same arguments."""
        table = calibration_table(estimator, X, y, sample_weight, groups=groups, level=level)
        return cls(table, level=level).plot(ax)

    def plot(self, ax: Any = None) -> "CalibrationDisplay":
        """Draw on `ax`, or on a new figure."""
        (ax,), table, look = self._axes(ax), self.table.sort_index(), style(0)
        ax.vlines(table.index, table["lower"], table["upper"], color=look["color"], linewidth=1)
        ax.plot(table["bias"], **look)
        zero_line(ax, always=True)
        reach = 1.15 * max(map(abs, ax.get_ylim()))
        for text, height, side in (("too high", 0.99, "top"), ("too low", 0.01, "bottom")):
            ax.text(
                0.02, height, f"Predictions {text}", va=side, transform=ax.transAxes, color="0.3"
            )
        ax.set(xlim=(0, 1), ylim=(-reach, reach), xlabel=TAU_LABEL)
        ax.set_ylabel(f"Bias, in the unit of y ({100 * self.level:g}% interval)")
        return self

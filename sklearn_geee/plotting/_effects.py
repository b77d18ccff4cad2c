"""An average effect against time or τ."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from sklearn_geee._estimators.door import find
from sklearn_geee._input.roles import Arguments
from sklearn_geee._typing import Axes, Data
from sklearn_geee.inspection import average_effects
from sklearn_geee.plotting._canvas import (
    AxesLike,
    Display,
    band_label,
    by_curve,
    curve_axis_label,
    curve_label,
    draw_estimates,
    is_first_column,
    label_ticks,
    legend,
    literal,
    share_y,
    zero_line,
)


class EffectDisplay(Display):
    """An average effect with its band: against a column in one panel per τ, or else against τ.

    Parameters
    ----------
    table : DataFrame
        From `average_effects`, with at most one column in `by`.
    label : str, default="Effect"
        Of the vertical axis.
    null : float, default=0
        The value that means no effect: 1 for ratios.
    """

    def __init__(self, table: pd.DataFrame, *, label: str = "Effect", null: float = 0.0) -> None:
        self.table = table
        self.label = label
        self.null = null

    @classmethod
    def from_estimator(
        cls,
        estimator: BaseEstimator,
        X: Data,
        y: Data = None,
        sample_weight: Data = None,
        *,
        groups: Data = None,
        time: Data = None,
        feature: Hashable,
        reference: Any = None,
        by: Hashable | None = None,
        ratio: bool = False,
        level: float = 0.95,
        interval: str | None = None,
        ax: AxesLike = None,
    ) -> "EffectDisplay":
        """Draw `average_effects` of the same arguments."""
        given = {"groups": groups, "time": time, "level": level, "interval": interval}
        what = {"feature": feature, "reference": reference, "by": by, "ratio": ratio}
        found = find(estimator).fitted_to(Arguments(X, y, sample_weight, groups, time))
        fitted = estimator if found.steps else found.estimator
        table = average_effects(fitted, X, y, sample_weight, **given, **what)
        if not found.model.is_grid:
            table = by_curve(table, found.model.curves)
        effects = table.index.unique("effect")
        name = f"{feature}: {effects[0]}" if len(effects) == 1 else f"Effect of {feature}"
        label = f"{name}\n({band_label(level, [found.model.choose(interval)])})"
        return cls(table, label=label, null=float(ratio)).plot(ax)

    def plot(self, ax: AxesLike = None) -> "EffectDisplay":
        """Draw on `ax`, or on a new figure."""
        curve = "quantile" if "quantile" in self.table.index.names else "tau"
        by = [name for name in self.table.index.names if name not in (curve, "effect")]
        if len(by) > 1 or not (by or curve in self.table.index.names):
            raise ValueError("The display needs a table by one column, or by τ. Change `by`.")
        along, panels = (by or [curve])[0], {"": self.table}
        if by and curve in self.table.index.names:
            panels = {
                curve_label(curve, one): rows for one, rows in self.table.groupby(level=curve)
            }
        axes = self._axes(ax, len(panels), (3.6, 3.0) if len(panels) > 1 else (5.2, 3.6))
        for (title, table), panel in zip(panels.items(), axes, strict=True):
            lines = self._draw(panel, table, along)
            zero_line(panel, self.null, always=True)
            panel.set(title=title, xlabel=literal(along) if by else curve_axis_label(curve))
            if is_first_column(panel):
                panel.set_ylabel(literal(self.label))
        share_y(axes)
        if len(lines) > 1:
            legend(axes[-1], [*lines.values()], [*lines])
        return self

    def _draw(self, ax: Axes, table: pd.DataFrame, along: Hashable) -> dict[str, Any]:
        effects, lines = table.index.unique("effect"), {}
        for index, effect in enumerate(effects):
            rows = table[table.index.get_level_values("effect") == effect]
            places = rows.index.get_level_values(along)
            if places.dtype.kind not in "iufM":
                label_ticks(ax.xaxis, places)
                places = pd.Index(np.arange(len(places)))
            lines[effect] = draw_estimates(
                ax, rows.set_axis(places).sort_index(), index, len(effects)
            )
        return lines

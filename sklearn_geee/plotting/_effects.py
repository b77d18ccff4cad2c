"""An average effect against time or τ."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from sklearn_geee._fitted.model import last_step
from sklearn_geee._typing import Data
from sklearn_geee.inspection import average_effects
from sklearn_geee.plotting._canvas import (
    TAU_LABEL,
    Display,
    band_label,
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
        estimator: Any,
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
        interval: str = "wald",
        ax: Any = None,
    ) -> "EffectDisplay":
        """Draw `average_effects` of the same arguments."""
        given = {"groups": groups, "time": time, "level": level, "interval": interval}
        what = {"feature": feature, "reference": reference, "by": by, "ratio": ratio}
        table = average_effects(estimator, X, y, sample_weight, **given, **what)
        if "tau" not in table.index.names:
            table = pd.concat({_tau_of(last_step(estimator)[0]): table}, names=["tau"])
        effects = table.index.unique("effect")
        name = f"{feature}: {effects[0]}" if len(effects) == 1 else f"Effect of {feature}"
        label = f"{name}\n({band_label(level, interval)})"
        return cls(table, label=label, null=float(ratio)).plot(ax)

    def plot(self, ax: Any = None) -> "EffectDisplay":
        """Draw on `ax`, or on a new figure."""
        by = [name for name in self.table.index.names if name not in ("tau", "effect")]
        if len(by) > 1 or not (by or "tau" in self.table.index.names):
            raise ValueError("The display needs a table by one column, or by τ. Change `by`.")
        along, panels = (by or ["tau"])[0], {"": self.table}
        if by and "tau" in self.table.index.names:
            panels = {f"τ = {tau:g}": rows for tau, rows in self.table.groupby(level="tau")}
        axes = self._axes(ax, len(panels), (3.6, 3.0) if len(panels) > 1 else (5.2, 3.6))
        for (title, table), panel in zip(panels.items(), axes, strict=True):
            lines = self._draw(panel, table, along)
            zero_line(panel, self.null, always=True)
            panel.set(title=title, xlabel=literal(along) if by else TAU_LABEL)
            if is_first_column(panel):
                panel.set_ylabel(literal(self.label))
        share_y(axes)
        if len(lines) > 1:
            legend(axes[-1], [*lines.values()], [*lines])
        return self

    def _draw(self, ax: Any, table: pd.DataFrame, along: Hashable) -> dict[str, Any]:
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


def _tau_of(estimator: Any) -> float:
    return estimator.tau if hasattr(estimator, "tau") else _tau_of(estimator.estimator)

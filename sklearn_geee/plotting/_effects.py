"""The display of an average effect: against a column, against τ, or as in an event study."""

from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.pipeline import make_pipeline

from sklearn_geee._estimators.unwrap import unwrap_estimator
from sklearn_geee._format import distinct_labels, readable_effect
from sklearn_geee._input.roles import Arguments
from sklearn_geee._margins.effects import EffectRequest, effects_table
from sklearn_geee._margins.scenarios import Scenarios
from sklearn_geee._typing import Axes, Data
from sklearn_geee.exceptions import InferenceWarning, warn
from sklearn_geee.plotting._canvas import (
    AxesLike,
    Display,
    add_curve_level,
    band_label,
    curve_axis_label,
    curve_label,
    draw_series,
    escape,
    is_first_column,
    label_ticks,
    legend,
    share_y,
    style,
    zero_line,
)

# A numeric `by` with more than _MAX_VALUES values is replaced by a grid of points.
_MAX_VALUES, _N_GRID_POINTS = 30, 40
_MAX_SERIES = 6  # the number of colours


class EffectDisplay(Display):
    """An average effect with its intervals.

    It is drawn against the column `by`, with a panel for each τ. Without `by` it is drawn against
    τ. But the levels of an ordered category, of a number with a `reference`, or of a factor with
    many, run along the axis, with the reference at no effect and a panel for each τ. That is the
    figure of an event study.

    Parameters
    ----------
    table : DataFrame
        From `average_effects`, with at most one column that varies in `by` and `at`.
    label : str, default="Effect"
        The label of the vertical axis.
    null : float, default=0
        The value that means no effect: 1 for ratios.
    levels : Series, default=None
        The levels to draw along the axis, as its index and in order. Each value is that level's
        `effect`, or None for the reference.
    """

    def __init__(
        self,
        table: pd.DataFrame,
        *,
        label: str = "Effect",
        null: float = 0.0,
        levels: pd.Series | None = None,
    ) -> None:
        self.table = table
        self.label = label
        self.null = null
        self.levels = levels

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
        reference: Hashable | None = None,
        by: Hashable | None = None,
        ratio: bool = False,
        level: float = 0.95,
        interval: str | None = None,
        ax: AxesLike = None,
        at: Mapping[Hashable, object] | None = None,
    ) -> "EffectDisplay":
        """Draw `average_effects` of the same arguments.

        If `by` is a predictor with over 30 values, all rows are set to each point of a grid. So
        `feature="age", by="age"` draws a curve's slope, and `feature="arm", by="age"` the
        difference between two arms' curves.
        """
        given = Arguments(X, y, sample_weight, groups, time)
        unwrapped = unwrap_estimator(estimator).ensure_fitted(given)
        scenarios = Scenarios(unwrapped, X, "EffectDisplay")
        if by is not None and (grid := _grid(scenarios, scenarios.label(by, "by"))) is not None:
            at, by = {by: grid, **(at or {})}, None
        request = EffectRequest(feature, reference, by, at, ratio)
        pipeline = make_pipeline(*unwrapped.steps, unwrapped.estimator)
        table, model, compared, remark = effects_table(pipeline, given, request, level, interval)
        table = table if model.is_grid else add_curve_level(table, model.curves)

        label, levels = scenarios.label(feature, "feature"), None
        if len(compared) > 1 and not _varying_levels(table):
            levels = _levels_on_axis(scenarios, label, compared, reference is not None)
        effects, name = table.index.unique(-1), scenarios.name(label)
        quantity = f"Effect of {name}{remark}"
        if len(effects) == 1:
            quantity = f"{name}: {readable_effect(effects[0])}"
        text = f"{quantity}\n({band_label(level, [model.interval_choice(interval)])})"
        return cls(table, label=text, null=float(ratio), levels=levels).plot(ax)

    def plot(self, ax: AxesLike = None) -> "EffectDisplay":
        """Draw on `ax`, or on a new figure."""
        table, curve_name = self.table, self.table.index.names[0]
        has_curves = str(curve_name).strip("()") in ("tau", "quantile")
        varying = _varying_levels(table, has_curves)
        if len(varying) > 1 or not (varying or has_curves):
            raise ValueError("The display needs a table by one column, or by τ. Change `by`.")
        if table["estimate"].isna().all():
            warn(
                "The figure is empty, because none of its effects is estimable. That happens when "
                "the fixed effects or other terms determine the feature, as they do a mark of the "
                "treated units. Choose a feature that varies apart from them. For an event study, "
                "give the treated units' rows, the time since treatment as `feature`, and its "
                "reference period as `reference`.",
                InferenceWarning,
            )
        panels = {"": table}
        if has_curves and (varying or self.levels is not None):
            panels = {
                curve_label(curve_name, curve): rows for curve, rows in table.groupby(level=0)
            }
        axes = self._axes(ax, len(panels), (3.6, 3.0) if len(panels) > 1 else (5.2, 3.6))
        for (title, rows), panel in zip(panels.items(), axes, strict=True):
            if self.levels is not None:
                self._draw_levels(panel, rows, self.levels)
            else:
                series = self._series(rows, varying[0] if varying else 0)
                lines = draw_series(panel, series)
                name = table.index.names[varying[0]] if varying else curve_axis_label(curve_name)
                panel.set_xlabel(escape(name))
                if len(series) > 1 and panel is axes[-1]:
                    legend(panel, lines, list(series))
            zero_line(panel, self.null, always=True)
            panel.set_title(title)
            if is_first_column(panel):
                panel.set_ylabel(escape(self.label))
        share_y(axes)
        return self

    def _series(self, rows: pd.DataFrame, x_level: int) -> dict[str, pd.DataFrame]:
        """Return the rows of each effect, indexed by the index level `x_level` alone."""
        effects, x_values = rows.index.get_level_values(-1), rows.index.get_level_values(x_level)
        return {
            readable_effect(effect): rows[effects == effect].set_axis(x_values[effects == effect])
            for effect in effects.unique()
        }

    def _draw_levels(self, ax: Axes, rows: pd.DataFrame, levels: pd.Series) -> None:
        """Draw the effect of each level, with a hollow marker for the reference at no effect."""
        estimates = rows.set_axis(rows.index.get_level_values(-1))[["estimate", "lower", "upper"]]
        estimates = estimates.reindex(levels.to_numpy())
        is_reference, is_number = levels.isna().to_numpy(), levels.index.dtype.kind in "iuf"
        estimates.loc[is_reference] = self.null
        positions = levels.index.to_numpy() if is_number else np.arange(len(levels))
        options = style(0, linestyle="-" if is_number else "none", linewidth=0.8)
        ax.vlines(
            positions, estimates["lower"], estimates["upper"], color=options["color"], linewidth=1.2
        )
        ax.plot(positions, estimates["estimate"].to_numpy(), **options)
        hollow = style(0, markerfacecolor="white", markersize=6)
        ax.plot(positions[is_reference], [self.null], **hollow)
        if not is_number:
            label_ticks(ax.xaxis, levels.index, 20)
        elif len(positions) <= 12:
            ax.set_xticks(positions)
        (reference,) = distinct_labels(list(levels.index[is_reference]))
        ax.set_xlabel(escape(f"{levels.index.name} (reference {readable_effect(reference)})"))


def _grid(scenarios: Scenarios, label: Hashable) -> list[float] | None:
    """Return a grid over a numeric predictor with many values, and None for any other column."""
    column = scenarios.column(label).dropna()
    is_continuous = column.dtype.kind in "iuf" and column.nunique() > _MAX_VALUES
    if not is_continuous or not scenarios.is_read(label):
        return None
    # Half of the points are quantiles, so that a skewed column is resolved where it is dense.
    values, count = column.to_numpy(float), _N_GRID_POINTS // 2
    evenly_spaced = np.linspace(values.min(), values.max(), count)
    quantiles = np.quantile(values, np.linspace(0, 1, count))
    return np.union1d(evenly_spaced, quantiles).tolist()


def _varying_levels(table: pd.DataFrame, has_curves: bool = True) -> list[int]:
    """Return the index levels, between the curves and the effect, that have several values.

    A table without curves needs some level for its x axis, so it gets the first if none varies.
    """
    levels = range(int(has_curves), table.index.nlevels - 1)
    varying = [k for k in levels if len(table.index.unique(table.index.names[k])) > 1]
    return varying or ([] if has_curves else list(levels[:1]))


def _levels_on_axis(
    scenarios: Scenarios,
    label: Hashable,
    compared: dict[str, tuple[Hashable, Hashable]],
    has_reference: bool,
) -> pd.Series | None:
    """Return the display's `levels`, or None if the effects are better drawn as separate series.

    Levels go along the axis if they are ordered, or too many for the colours. `compared` gives, for
    each effect, its level and the reference.
    """
    dtype = scenarios.column(label).dtype
    is_ordered = (has_reference and dtype.kind in "iuf") or getattr(dtype, "ordered", False)
    if not is_ordered and len(compared) <= _MAX_SERIES:
        return None
    effects: dict[Hashable, str | None] = {reference: None for _, reference in compared.values()}
    effects |= {level: effect for effect, (level, _) in compared.items()}
    levels = pd.Series(effects, dtype=object).rename_axis(scenarios.name(label))
    if levels.index.dtype.kind in "iuf":
        return levels.sort_index()
    position_of = {level: k for k, level in enumerate(scenarios.levels(label))}
    positions = [position_of.get(level, -1) for level in levels.index]
    return levels.iloc[np.argsort(positions, kind="stable")]

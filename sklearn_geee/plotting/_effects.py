"""An average effect against a column, against τ, or level by level as in an event study."""

import re
from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.pipeline import make_pipeline

from sklearn_geee._estimators.unwrap import unwrap_estimator
from sklearn_geee._format import distinct_labels
from sklearn_geee._input.roles import Arguments
from sklearn_geee._margins.effects import EffectRequest, effects_table
from sklearn_geee._margins.scenarios import Scenarios
from sklearn_geee._typing import Axes, Data
from sklearn_geee.plotting._canvas import (
    AxesLike,
    Display,
    band_label,
    by_curve,
    curve_axis_label,
    curve_label,
    draw_series,
    is_first_column,
    label_ticks,
    legend,
    literal,
    share_y,
    style,
    zero_line,
)

_MOST_VALUES, _POINTS = 30, 40  # a `by` with more values is followed on a grid of so many
_MOST_SERIES = 6  # which is as many as there are colours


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
        Of the vertical axis.
    null : float, default=0
        The value that means no effect: 1 for ratios.
    levels : Series, default=None
        To draw along the axis, in order: by level, its `effect`, or None for the reference.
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
        found = unwrap_estimator(estimator).fitted_to(given)
        scenarios = Scenarios(found, X, "EffectDisplay")
        if by is not None and (grid := _grid(scenarios, scenarios.label(by, "by"))) is not None:
            at, by = {by: grid, **(at or {})}, None
        wanted = EffectRequest(feature, reference, by, at, ratio)
        fitted = make_pipeline(*found.steps, found.estimator)
        table, model, compared, remark = effects_table(fitted, given, wanted, level, interval)
        table = table if model.is_grid else by_curve(table, model.curves)

        label, levels = scenarios.label(feature, "feature"), None
        if len(compared) > 1 and not _varying(table):
            levels = _levels_along(scenarios, label, compared, reference is not None)
        effects, what = table.index.unique(-1), f"Effect of {scenarios.name(label)}{remark}"
        if len(effects) == 1:
            what = f"{scenarios.name(label)}: {_in_words(effects[0])}"
        text = f"{what}\n({band_label(level, [model.choose(interval)])})"
        return cls(table, label=text, null=float(ratio), levels=levels).plot(ax)

    def plot(self, ax: AxesLike = None) -> "EffectDisplay":
        """Draw on `ax`, or on a new figure."""
        table, curve_name = self.table, self.table.index.names[0]
        has_curves = str(curve_name).strip("()") in ("tau", "quantile")
        along = _varying(table, has_curves)
        if len(along) > 1 or not (along or has_curves):
            raise ValueError("The display needs a table by one column, or by τ. Change `by`.")
        panels = {"": table}
        if has_curves and (along or self.levels is not None):
            panels = {curve_label(curve_name, one): rows for one, rows in table.groupby(level=0)}
        axes = self._axes(ax, len(panels), (3.6, 3.0) if len(panels) > 1 else (5.2, 3.6))
        for (title, rows), panel in zip(panels.items(), axes, strict=True):
            if self.levels is not None:
                self._draw_levels(panel, rows, self.levels)
            else:
                series = self._series(rows, along[0] if along else 0)
                lines = draw_series(panel, series)
                name = table.index.names[along[0]] if along else curve_axis_label(curve_name)
                panel.set_xlabel(literal(name))
                if len(series) > 1 and panel is axes[-1]:
                    legend(panel, lines, list(series))
            zero_line(panel, self.null, always=True)
            panel.set_title(title)
            if is_first_column(panel):
                panel.set_ylabel(literal(self.label))
        share_y(axes)
        return self

    def _series(self, rows: pd.DataFrame, level: int) -> dict[str, pd.DataFrame]:
        """By effect, its rows under the values of that level of the index."""
        effects, places = (rows.index.get_level_values(one) for one in (-1, level))
        return {
            _in_words(effect): rows[effects == effect].set_axis(places[effects == effect])
            for effect in effects.unique()
        }

    def _draw_levels(self, ax: Axes, rows: pd.DataFrame, levels: pd.Series) -> None:
        figures = rows.set_axis(rows.index.get_level_values(-1))[["estimate", "lower", "upper"]]
        figures = figures.reindex(levels.to_numpy())
        is_reference, is_number = levels.isna().to_numpy(), levels.index.dtype.kind in "iuf"
        figures.loc[is_reference] = self.null
        places = levels.index.to_numpy() if is_number else np.arange(len(levels))
        look = style(0, linestyle="-" if is_number else "none", linewidth=0.8)
        ax.vlines(places, figures["lower"], figures["upper"], color=look["color"], linewidth=1.2)
        ax.plot(places, figures["estimate"].to_numpy(), **look)
        ax.plot(
            places[is_reference], [self.null], **style(0, markerfacecolor="white", markersize=6)
        )
        if not is_number:
            label_ticks(ax.xaxis, levels.index, 20)
        elif len(places) <= 12:
            ax.set_xticks(places)
        (reference,) = distinct_labels(list(levels.index[is_reference]))
        ax.set_xlabel(literal(f"{levels.index.name} (reference {_in_words(reference)})"))


def _grid(scenarios: Scenarios, label: Hashable) -> list[float] | None:
    column = scenarios.column(label).dropna()
    if (
        column.dtype.kind not in "iuf"
        or column.nunique() <= _MOST_VALUES
        or not scenarios.is_read(label)
    ):
        return None
    # Half even and half by the quantiles, so that a skewed column is followed where it is dense.
    shares, values = np.linspace(0, 1, _POINTS // 2), column.to_numpy(float)
    return np.union1d(
        np.linspace(values.min(), values.max(), len(shares)), np.quantile(values, shares)
    ).tolist()


def _varying(table: pd.DataFrame, has_curves: bool = True) -> list[int]:
    """The levels of the index, between the curves and the effect, that have several values."""
    levels = range(int(has_curves), table.index.nlevels - 1)
    varying = [one for one in levels if len(table.index.unique(table.index.names[one])) > 1]
    return varying or ([] if has_curves else list(levels[:1]))


def _levels_along(
    scenarios: Scenarios,
    label: Hashable,
    compared: dict[str, tuple[Hashable, Hashable]],
    has_reference: bool,
) -> pd.Series | None:
    dtype = scenarios.column(label).dtype
    is_ordered = (has_reference and dtype.kind in "iuf") or getattr(dtype, "ordered", False)
    if not is_ordered and len(compared) <= _MOST_SERIES:
        return None
    effects: dict[Hashable, str | None] = {reference: None for _, reference in compared.values()}
    effects |= {one: effect for effect, (one, _) in compared.items()}
    levels = pd.Series(effects, dtype=object).rename_axis(scenarios.name(label))
    if levels.index.dtype.kind in "iuf":
        return levels.sort_index()
    order = {one: place for place, one in enumerate(scenarios.levels(label))}
    return levels.iloc[np.argsort([order.get(one, -1) for one in levels.index], kind="stable")]


def _in_words(effect: str) -> str:
    """With "vs" and a true minus where a level is negative, as "-5 - -1" cannot be read."""
    if not re.search(r"(^| )-\d", effect):
        return effect
    return re.sub(r"(^| )-(?=\d)", r"\1−", effect.replace(" - ", " vs "))

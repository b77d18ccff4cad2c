"""The display of the fitted expectile curves over the data."""

import re
import textwrap
from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.isotonic import isotonic_regression

from sklearn_geee._checks import import_extra
from sklearn_geee._estimators.unwrap import unwrap_estimator
from sklearn_geee._inference.intervals import IntervalChoice
from sklearn_geee._input.roles import Arguments
from sklearn_geee._margins.effects import design_derivatives
from sklearn_geee._margins.scenarios import (
    Scenarios,
    describe_held_columns,
    points_along,
    sweep,
    typical_row,
)
from sklearn_geee._results.diagnostics import warn_once
from sklearn_geee._results.model import FittedModel
from sklearn_geee._results.tables import curve_bands
from sklearn_geee._typing import Array, Axes, Data
from sklearn_geee.plotting._canvas import (
    AxesLike,
    Display,
    Options,
    band_label,
    curve_label,
    escape,
    is_first_column,
    label_ticks,
    share_y,
    style,
    wrap_title,
)

_MAX_PANELS = 12
# The size of the curves' labels, the height of a line of them, and their distance from the curves.
_LABEL_POINTS, _LINE_POINTS, _GAP_POINTS = 8.5, 11.0, 14.0


class ExpectileFanDisplay(Display):
    """The fitted expectiles along one predictor, over the observations.

    Parameters
    ----------
    curves : DataFrame
        One column per τ or quantile, indexed by the predictor, whose name labels the axis. With
        `by`, the index has the panel as an outer level.
    x, y : ndarray of shape (n_rows,)
        The observations.
    response : str, default="y"
    by : ndarray of shape (n_rows,), default=None
        The panel of each observation.
    margins : DataFrame, default=None
        The half-width of a band around each curve.
    caption : str, default=""
    limits : pair of DataFrame, default=None
        The lower and the upper edge of each band, which take precedence over `margins`.
    """

    limits: Sequence[pd.DataFrame] | None = None

    def __init__(
        self,
        curves: pd.DataFrame,
        x: Array,
        y: Array,
        *,
        response: str = "y",
        by: Array | None = None,
        margins: pd.DataFrame | None = None,
        caption: str = "",
        limits: Sequence[pd.DataFrame] | None = None,
    ) -> None:
        self.curves = curves
        self.x = x
        self.y = y
        self.response = response
        self.by = by
        self.margins = margins
        self.caption = caption
        self.limits = limits

    @classmethod
    def from_estimator(
        cls,
        estimator: BaseEstimator,
        X: Data,
        y: Data = None,
        *,
        feature: Hashable,
        by: Hashable | None = None,
        level: float | None = None,
        ax: AxesLike = None,
        interval: str | None = None,
    ) -> "ExpectileFanDisplay":
        """Draw a fitted model along `feature`, with each other column at its median or mode in X.

        A caption names the values at which other predictors are held.

        With an offset, the curves are drawn at an offset of zero and the points are adjusted to
        match. Under the log link both are then rates, y / exp(offset). If the offset is computed
        from `feature`, the curves follow it and the responses are drawn as they are.

        Parameters
        ----------
        estimator : estimator
            Any of this package's, alone or at the end of a Pipeline. Columns derived from
            `feature`, such as its square, must come from the formula or the Pipeline.
        X, y
            The rows to show. With a formula, y may be left out.
        feature : column name or position
            A number, or a column that the model takes as categories.
        by : column name or position, default=None
            One panel for each of its values, with that value's curves and rows.
        level : float, default=None
            Add confidence bands at this level, such as 0.95.
        ax : Axes or array-like of Axes, default=None
        interval : {"skew_corrected", "wald", "simultaneous"}, default=None
            The kind of band, as in `coef_table`.
        """
        unwrapped = unwrap_estimator(estimator)
        scenarios = Scenarios(unwrapped, X, "Plotting the rows").after_subject_steps(feature)
        model, label = scenarios.model, scenarios.label(feature, "feature")
        by = None if by is None else scenarios.label(by, "by")
        scenarios.warn_if_absorbed([label, by])
        panels, choice = _panels(scenarios, by), model.interval_choice(interval)
        typical = typical_row(scenarios)
        is_smooth = design_derivatives(scenarios, label, {}) is not None

        removes_offset = _has_offset_apart_from(scenarios, label, typical)

        # Each panel gets a table of its curves and, with bands, tables of their two limits.
        tables: dict[Hashable, list[pd.DataFrame]] = {}
        most_messages: list[str] = []
        for value, rows in panels.items():
            points, row = points_along(scenarios, label, rows, is_smooth), typical.copy()
            if by is not None:
                row[by] = scenarios.column(by)[rows].array[:1]
            cases = sweep(scenarios, label, points, row)
            cases = cases.without_offset() if removes_offset else cases
            arrays = [model.expectiles(cases)]
            if level is not None:
                band_limits, messages = curve_bands(model, cases, level, choice)
                arrays += band_limits
                most_messages = max(most_messages, messages, key=len)
            index = pd.Index(points, name=scenarios.name(label))
            tables[value] = [pd.DataFrame(array, index, model.curves) for array in arrays]
        warn_once(most_messages)

        if by is None:
            curves, *limits = tables[None]
        else:
            curves, *limits = (
                pd.concat(parts, keys=list(panels), names=[scenarios.name(by)])
                for parts in zip(*tables.values(), strict=True)
            )
        held = describe_held_columns(scenarios, typical, [label, by], not removes_offset)
        given = unwrapped.transform_arguments(Arguments(X, y))
        responses = model.read_response(given)
        response = model.reader.response_name or getattr(y, "name", None) or "y"
        if removes_offset:
            responses, response = _at_zero_offset(model, given.X, responses, response)
        return cls(
            curves,
            scenarios.column(label).to_numpy(),
            responses,
            response=response,
            by=None if by is None else scenarios.column(by).to_numpy(),
            margins=(limits[1] - limits[0]) / 2 if limits else None,
            limits=limits or None,
            caption=_caption(held, level, choice),
        ).plot(ax)

    def plot(self, ax: AxesLike = None) -> "ExpectileFanDisplay":
        """Draw on `ax`, or on a new figure."""
        values = [None] if self.by is None else list(self.curves.index.unique(0))
        axes = self._axes(ax, len(values), (5.6, 3.8) if self.by is None else (4.4, 3.3))
        ends = [self._draw(panel, value) for panel, value in zip(axes, values, strict=True)]
        if self.by is not None:
            share_y(axes)
        for panel, end in zip(axes, ends, strict=True):
            self._label_curves(panel, end)
            panel.set_xlabel(escape(self.curves.index.names[-1]))
            if self.by is None or is_first_column(panel):
                panel.set_ylabel(escape(self.response))
        text = escape(textwrap.fill(self.caption, 70 * min(len(axes), 2)))
        if text and ax is None:
            self.figure_.supxlabel(text, fontsize="small", color="0.3")
        elif text:
            axes[0].set_title(text, loc="left", fontsize="x-small", color="0.3", pad=18)
        return self

    def _draw(self, ax: Axes, value: Hashable) -> pd.Series:
        """Draw the points and curves of one panel, and return where the curves end."""
        curves, limits, x, y = self.curves, self._limits(), pd.Series(self.x), np.asarray(self.y)
        if self.by is not None:
            shown = pd.Series(self.by).isin([value]).to_numpy()
            curves, x, y = curves.xs(value, level=0), x[shown], y[shown]
            limits = [limit.xs(value, level=0) for limit in limits]
            ax.set_title(wrap_title(f"{self.curves.index.names[0]} = {value}"), fontsize="medium")
        positions, color = curves.index, style(0)["color"]
        if positions.dtype.kind not in "iufM":
            label_ticks(ax.xaxis, positions)
            x = pd.Series(positions.get_indexer(x)).mask(x.isna().to_numpy())
            positions = np.arange(len(positions))
        elif positions.dtype.kind != "M":
            x = x.astype(float)
        ax.scatter(x, y, s=9, color="0.68", linewidths=0, rasterized=len(x) > 5000)
        dots: Options = {"marker": "o", "markersize": 3} if len(positions) < 30 else {}
        for tau, curve in curves.sort_index(axis=1).items():
            options: Options = {"lw": 2 if tau == 0.5 else 1.1, "ls": "--" if tau < 0.5 else "-"}
            ax.plot(positions, curve.to_numpy(), color=color, **options, **dots)
            if limits:
                lower, upper = limits[0][tau], limits[1][tau]
                ax.fill_between(positions, lower, upper, color=color, alpha=0.12, lw=0)
        return curves.iloc[-1].dropna().sort_index()

    def _limits(self) -> Sequence[pd.DataFrame]:
        """Return the lower and the upper edges of the bands, or nothing if there are none."""
        if self.limits is None and self.margins is not None:
            return self.curves - self.margins, self.curves + self.margins
        return self.limits or ()

    def _label_curves(self, ax: Axes, ends: pd.Series) -> None:
        """Label the curves to the right of their ends, for which the x axis is lengthened.

        Isotonic regression gives the heights nearest to `ends` that keep the labels a line apart
        and inside the axes. A thin line joins a label that has moved to its curve. If the axes are
        too low for all the labels, evenly spaced ones are kept.
        """
        if ends.empty:
            return
        width, height = 72 * np.array(ax.bbox.size) / ax.figure.dpi  # in points
        spacing, gap = min(_LINE_POINTS / height, 0.5), _GAP_POINTS / width
        n_labels = min(len(ends), int(1 / spacing) - 1)
        ends = ends.iloc[np.linspace(0, len(ends) - 1, n_labels).round().astype(int)]
        texts = [curve_label(ends.index.name, tau) for tau in ends.index]

        # Positions are worked out as fractions of the axes, so that any scale will do.
        left, _ = ax.get_xlim()
        ax.get_ylim()  # This applies any pending autoscaling.
        to_axes = ax.transData + ax.transAxes.inverted()
        last = np.asarray(ax.lines[-1].get_xydata())[-1, 0]
        points = np.column_stack([np.full(len(ends), last), ends])
        room = min(gap + 0.65 * _LABEL_POINTS * (max(map(len, texts)) + 1) / width, 0.5)
        if (needed := to_axes.transform(points)[0, 0] / (1 - room)) > 1:
            ax.set_xlim(left, to_axes.inverted().transform((needed, 0.5))[0])
        x, y = to_axes.transform(points).T
        order, offsets = y.argsort(kind="stable"), spacing * np.arange(len(ends))
        lowest, highest = 0.6 * spacing, 1 - 0.6 * spacing - offsets[-1]
        heights = isotonic_regression(y[order] - offsets).clip(lowest, highest) + offsets

        patches, to_data = import_extra("matplotlib.patches", "plot"), to_axes.inverted().transform
        options: Options = {"color": style(0)["color"], "fontsize": _LABEL_POINTS, "va": "center"}
        for k, label_height in zip(order, heights, strict=True):
            position = to_data((x[k] + gap, label_height))
            ax.text(position[0], position[1], texts[k], **options)
            if abs(heights - y[order]).max() > spacing / 4:
                line: Options = {"color": "0.5", "lw": 0.5, "shrinkA": 1.5, "shrinkB": 1.5}
                ax.add_artist(patches.ConnectionPatch(points[k], position, "data", **line))


def _has_offset_apart_from(scenarios: Scenarios, label: Hashable, typical: pd.DataFrame) -> bool:
    """Return whether the model has an offset that does not change with the column `label`."""
    reader = scenarios.model.reader
    if reader.offsets is None and "offset" not in reader.wanted:
        return False
    points = points_along(scenarios, label, np.ones(len(scenarios.frame), dtype=bool), False)
    return pd.Series(sweep(scenarios, label, points, typical).values["offset"]).nunique() <= 1


def _at_zero_offset(model: FittedModel, X: Data, y: Array, name: str) -> tuple[Array, str]:
    """Return g⁻¹(g(y) − offset) for the link g, and the label of its axis."""
    reader, family = model.reader, model.result.family
    lenient = replace(model, reader=replace(reader, drops_missing=True))
    offset = lenient.read(X).values["offset"]
    parts: list[object] = [*(reader.offsets.names if reader.offsets else ())]
    parts += [reader.wanted["offset"]] if "offset" in reader.wanted else []
    offset_name = parts[0] if len(parts) == 1 and isinstance(parts[0], str) else "offset"
    offset_name = re.sub(r"^offset\((.*)\)$", r"\1", offset_name)
    if family.link_name == "log":
        exposure = re.fullmatch(r"(?:np\.)?log\((\w+)\)", offset_name)
        return y / np.exp(offset), f"{name} / {exposure[1] if exposure else f'exp({offset_name})'}"
    with np.errstate(divide="ignore"):
        adjusted = family.link.inverse(family.link.link(y) - offset)
    return adjusted, f"{name}, at an offset of zero"


def _panels(scenarios: Scenarios, by: Hashable | None) -> dict[Hashable, Array]:
    """Return a mask of the rows in each panel, by its value of `by`."""
    if by is None:
        return {None: np.ones(len(scenarios.frame), dtype=bool)}
    values = scenarios.levels(by)
    if len(values) > _MAX_PANELS:
        raise ValueError(
            f"by has {len(values)} values, and {_MAX_PANELS} panels is the most. Merge some, or "
            "use another column."
        )
    return {value: scenarios.column(by).isin([value]).to_numpy() for value in values}


def _caption(held: str, level: float | None, choice: IntervalChoice) -> str:
    """Return the caption, which says where other predictors are `held` and what the bands are."""
    sentences = [f"The curves hold {held}; the points do not."] if held else []
    if level is not None:
        kind = band_label(level, [choice])
        if choice.is_simultaneous:
            sentences.append(f"Each curve has a {kind}.")
        else:
            sentences.append(f"Bands are pointwise {kind}s.")
    return " ".join(sentences)

"""Who stays, and how those who leave differ from them."""

from collections.abc import Hashable

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from sklearn_geee._columns.frames import as_table, by_name, index_names, locate
from sklearn_geee._columns.times import TimeScale
from sklearn_geee._core.cluster_index import ClusterIndex
from sklearn_geee._core.panel_statistics import PanelStatistics
from sklearn_geee._dropout.schedule import find_visit_schedule
from sklearn_geee._estimators.unwrap import training_data, unwrap_estimator
from sklearn_geee._format import distinct_labels
from sklearn_geee._input.roles import Arguments
from sklearn_geee._typing import Array, Axes, Data
from sklearn_geee.plotting._canvas import (
    AxesLike,
    Display,
    label_ticks,
    legend_above,
    literal,
    share_y,
    style,
)

_MOST_GROUPS = 8


class DropoutDisplay(Display):
    """The share still in the study, and the responses of leavers and stayers, by visit.

    Parameters
    ----------
    retention : Series or DataFrame
        By visit, the share of the subjects who have not left; with `by`, a column for each value.
    responses : DataFrame
        For each row before the last visit: its `visit`, its `response`, and whether the subject
        `leaves` after it. With `by`, that is a column too.
    response : str, default="y"
    """

    def __init__(
        self, retention: pd.Series | pd.DataFrame, responses: pd.DataFrame, *, response: str = "y"
    ) -> None:
        self.retention = retention
        self.responses = responses
        self.response = response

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
        ax: AxesLike = None,
        by: Hashable | None = None,
    ) -> "DropoutDisplay":
        """Draw the data as the estimator reads it. It need not be fitted, nor have `dropout`.

        Parameters
        ----------
        estimator : estimator
        X, y, sample_weight, groups, time
            As in `fit`.
        ax : array-like of Axes, default=None
            One for the retention, and one for the responses of each group.
        by : column name or position, default=None
            Such as the arm. A subject goes by its value at the first visit.
        """
        given = Arguments(X, y, sample_weight, groups, time)
        dataset, _ = training_data(unwrap_estimator(estimator), given, "DropoutDisplay")
        (rows, _), reader = dataset.in_memory(), dataset.reader
        if rows.sizes.max() == 1:
            raise ValueError("No subject has two rows, so there is no dropout. Pass groups=.")
        schedule = find_visit_schedule(dataset.panel, PanelStatistics(dataset.panel))
        time_scale = TimeScale() if schedule.from_entry else reader.time_scale or TimeScale()
        labels, clusters = (
            np.array(time_scale.labels(schedule.times)),
            ClusterIndex(rows.sizes, rows.times),
        )
        visit = schedule.visit_of(clusters)
        is_due = schedule.is_due_back(clusters, visit)
        leaves = is_due & ~clusters.has_next
        table = pd.DataFrame(
            {"visit": labels[visit], "response": rows.y[rows.order], "leaves": leaves}
        )

        def retention(chosen: Array) -> pd.Series:
            gone = np.bincount(visit[leaves & chosen] + 1, minlength=len(labels)).cumsum()
            return pd.Series(1 - gone / chosen[clusters.starts].sum(), labels)

        staying = retention(np.ones(len(visit), dtype=bool))
        if by is not None:
            frame = pd.DataFrame(as_table(X))
            column = (
                by_name(frame, by)
                if by in index_names(frame)
                else frame.iloc[:, locate(frame, by, "by")]
            )
            table["by"] = column.array.take(rows.order[clusters.starts].repeat(clusters.sizes))
            values = table["by"].astype("category").cat.remove_unused_categories().cat.categories
            if len(values) > _MOST_GROUPS:
                raise ValueError(f"by has {len(values)} values, and {_MOST_GROUPS} is the most.")
            curves = {value: retention(table["by"].isin([value]).to_numpy()) for value in values}
            staying = pd.DataFrame(curves).rename_axis(columns=column.name)
        return cls(staying, table[is_due], response=reader.response_name or "y").plot(ax)

    def plot(self, ax: AxesLike = None) -> "DropoutDisplay":
        """Draw on `ax`, or on a new figure."""
        retention, is_split = pd.DataFrame(self.retention), self.retention.ndim == 2
        first, *others = self._axes(ax, 1 + retention.shape[1], (4.6, 3.4))
        curves = [
            first.plot(100 * shares.to_numpy(), **style(index))[0]
            for index, (_, shares) in enumerate(retention.items())
        ]
        first.set(ylim=(0, 104), xlabel="Visit", ylabel="Subjects still in the study (%)")
        label_ticks(first.xaxis, retention.index)
        names = distinct_labels(list(retention.columns))
        if is_split:
            legend_above(first, curves, names)
        for panel, value, name in zip(others, retention.columns, names, strict=True):
            rows = (
                self.responses[self.responses["by"].isin([value])] if is_split else self.responses
            )
            self._draw_responses(panel, rows, retention.index[:-1])
            if is_split:
                panel.set_xlabel(literal(f"Visit ({retention.columns.name} = {name})"))
        share_y(others)
        return self

    def _draw_responses(self, ax: Axes, responses: pd.DataFrame, visits: pd.Index) -> None:
        lines = []
        for index, leaves in enumerate((False, True)):
            by_visit = responses[responses["leaves"] == leaves].groupby("visit")["response"]
            low, middle, high = (by_visit.quantile(q).reindex(visits) for q in (0.25, 0.5, 0.75))
            places = np.arange(len(visits)) + 0.2 * (index - 0.5)
            look = style(index, linestyle="none", markersize=6)
            ax.vlines(places, low, high, color=look["color"], linewidth=1.2)
            lines += ax.plot(places, middle, **look)
        label_ticks(ax.xaxis, visits)
        ax.set(xlabel="Visit", ylabel=f"{literal(self.response)} (median and quartiles)")
        legend_above(ax, lines, ["Come back", "Leave after this visit"])

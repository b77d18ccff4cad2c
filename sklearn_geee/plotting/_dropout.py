"""The display of retention, and of how the subjects who leave differ from those who stay."""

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
    escape,
    label_ticks,
    legend_above,
    share_y,
    style,
)

_MAX_GROUPS = 8


class DropoutDisplay(Display):
    """The proportion still in the study, and the responses of leavers and stayers, by visit.

    Parameters
    ----------
    retention : Series or DataFrame
        By visit, the proportion of subjects who have not left; with `by`, a column for each value.
        Subjects who have rows but no response at all have left before the first visit.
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
            Such as the arm. A subject is grouped by its value at the first visit.
        """
        given = Arguments(X, y, sample_weight, groups, time)
        dataset, _ = training_data(unwrap_estimator(estimator), given, "DropoutDisplay")
        rows, _ = dataset.in_memory()
        reader = dataset.reader
        if rows.sizes.max() == 1:
            raise ValueError("No subject has two rows, so there is no dropout. Pass groups=.")

        schedule = find_visit_schedule(dataset.panel, PanelStatistics(dataset.panel))
        time_scale = TimeScale() if schedule.from_entry else reader.time_scale or TimeScale()
        labels = np.array(time_scale.labels(schedule.times))
        clusters = ClusterIndex(rows.sizes, rows.times)
        visit = schedule.visit_of(clusters)
        is_due = schedule.is_due_back(clusters, visit)
        leaves = is_due & ~clusters.has_next
        table = pd.DataFrame(
            {"visit": labels[visit], "response": rows.y[rows.order], "leaves": leaves}
        )

        unobserved = np.arange(0) if dataset.unobserved is None else dataset.unobserved

        def retention_of(in_group: Array, n_unobserved: int) -> pd.Series:
            """Return, by visit, the proportion of a group's subjects who have not left."""
            n_gone = np.bincount(visit[leaves & in_group] + 1, minlength=len(labels)).cumsum()
            n_subjects = in_group[clusters.starts].sum() + n_unobserved
            return pd.Series(1 - (n_gone + n_unobserved) / n_subjects, labels)

        if by is None:
            retention = retention_of(np.ones(len(visit), dtype=bool), len(unobserved))
        else:
            column = _column_or_index_level(X, by)
            first_rows = rows.order[clusters.starts]
            table["by"] = column.array.take(first_rows.repeat(clusters.sizes))
            of_subjects = column.iloc[np.append(first_rows, unobserved)]
            values = of_subjects.astype("category").cat.remove_unused_categories().cat.categories
            if len(values) > _MAX_GROUPS:
                raise ValueError(
                    f"by has {len(values)} values, and {_MAX_GROUPS} is the most. Merge some, or "
                    "use another column."
                )
            curves = {
                value: retention_of(
                    table["by"].isin([value]).to_numpy(),
                    column.iloc[unobserved].isin([value]).sum(),
                )
                for value in values
            }
            retention = pd.DataFrame(curves).rename_axis(columns=column.name)
        return cls(retention, table[is_due], response=reader.response_name or "y").plot(ax)

    def plot(self, ax: AxesLike = None) -> "DropoutDisplay":
        """Draw on `ax`, or on a new figure."""
        retention, is_split = pd.DataFrame(self.retention), self.retention.ndim == 2
        retention_panel, *response_panels = self._axes(ax, 1 + retention.shape[1], (4.6, 3.4))
        curves = [
            retention_panel.plot(100 * proportions.to_numpy(), **style(index))[0]
            for index, (_, proportions) in enumerate(retention.items())
        ]
        retention_panel.set(ylim=(0, 104), xlabel="Visit", ylabel="Subjects still in the study (%)")
        label_ticks(retention_panel.xaxis, retention.index)
        names = distinct_labels(list(retention.columns))
        if is_split:
            legend_above(retention_panel, curves, names)
        for panel, value, name in zip(response_panels, retention.columns, names, strict=True):
            rows = self.responses
            if is_split:
                rows = rows[rows["by"].isin([value])]
            self._draw_responses(panel, rows, retention.index[:-1])
            if is_split:
                panel.set_xlabel(escape(f"Visit ({retention.columns.name} = {name})"))
        share_y(response_panels)
        return self

    def _draw_responses(self, ax: Axes, responses: pd.DataFrame, visits: pd.Index) -> None:
        """Draw the median and quartiles of the response at each visit, for stayers and leavers."""
        lines = []
        for index, leaves in enumerate((False, True)):
            by_visit = responses[responses["leaves"] == leaves].groupby("visit")["response"]
            low, middle, high = (by_visit.quantile(q).reindex(visits) for q in (0.25, 0.5, 0.75))
            positions = np.arange(len(visits)) + 0.2 * (index - 0.5)
            options = style(index, linestyle="none", markersize=6)
            ax.vlines(positions, low, high, color=options["color"], linewidth=1.2)
            lines += ax.plot(positions, middle, **options)
        label_ticks(ax.xaxis, visits)
        ax.set_xlim(-0.5, len(visits) - 0.5)
        ax.set(xlabel="Visit", ylabel=f"{escape(self.response)} (median and quartiles)")
        legend_above(ax, lines, ["Come back", "Leave after this visit"])


def _column_or_index_level(X: Data, by: Hashable) -> pd.Series:
    frame = pd.DataFrame(as_table(X))
    if by in index_names(frame):
        return by_name(frame, by)
    return frame.iloc[:, locate(frame, by, "by")]

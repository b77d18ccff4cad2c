"""Who stays, and how those who leave differ from them."""

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from sklearn_geee._estimators.door import find
from sklearn_geee._estimators.refit import training_data
from sklearn_geee._input.roles import Arguments
from sklearn_geee._input.times.clock import Clock
from sklearn_geee._panel.census import Census
from sklearn_geee._solver.dropout import planned_visits
from sklearn_geee._typing import Data
from sklearn_geee.plotting._canvas import AxesLike, Display, label_ticks, legend, literal, style


class DropoutDisplay(Display):
    """The share still in the study, and the responses of leavers and stayers, by visit.

    Parameters
    ----------
    retention : Series
        By visit, the share of the subjects who are seen then or later.
    responses : DataFrame
        For each row before the last visit: its `visit`, its `response`, and whether the subject
        `leaves` after it.
    response : str, default="y"
    """

    def __init__(
        self, retention: pd.Series, responses: pd.DataFrame, *, response: str = "y"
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
    ) -> "DropoutDisplay":
        """Draw the data as the estimator reads it. It need not be fitted, nor have `dropout`.

        Parameters
        ----------
        estimator : estimator
        X, y, sample_weight, groups, time
            As in `fit`.
        ax : array-like of two Axes, default=None
        """
        given = Arguments(X, y, sample_weight, groups, time)
        dataset, _ = training_data(find(estimator), given, "DropoutDisplay")
        rows, reader = dataset.rows, dataset.reader
        if rows is None or rows.sizes.max() == 1:
            raise ValueError("No subject has two rows, so there is no dropout. Pass groups=.")
        visits = planned_visits(Census(dataset.panel))
        labels = np.array((reader.clock or Clock()).labels(visits))
        visit, is_last = visits.searchsorted(rows.times), np.zeros(len(rows.times), dtype=bool)
        is_last[rows.sizes.cumsum() - 1] = True
        last_seen = np.bincount(visit[is_last], minlength=len(visits))
        retention = pd.Series(last_seen[::-1].cumsum()[::-1] / len(rows.sizes), labels)
        table = {"visit": labels[visit], "response": rows.y[rows.order], "leaves": is_last}
        responses = pd.DataFrame(table)[visit < len(visits) - 1]
        return cls(retention, responses, response=reader.response_name or "y").plot(ax)

    def plot(self, ax: AxesLike = None) -> "DropoutDisplay":
        """Draw on `ax`, or on a new figure."""
        (left, right), visits = self._axes(ax, 2, (4.6, 3.4)), self.retention.index
        left.plot(100 * self.retention.to_numpy(), **style(0))
        left.set(ylim=(0, 104), xlabel="Visit", ylabel="Subjects still in the study (%)")
        label_ticks(left.xaxis, visits)
        lines = []
        for index, leaves in enumerate((False, True)):
            rows, look = self.responses[self.responses["leaves"] == leaves], style(index)
            by_visit = rows.groupby("visit")["response"]
            low, middle, high = (
                by_visit.quantile(q).reindex(visits[:-1]) for q in (0.25, 0.5, 0.75)
            )
            places = np.arange(len(middle)) + 0.2 * (index - 0.5)
            right.vlines(places, low, high, color=look["color"], linewidth=1.2)
            lines += right.plot(places, middle, **style(index, linestyle="none", markersize=6))
        label_ticks(right.xaxis, visits[:-1])
        right.set(xlabel="Visit", ylabel=f"{literal(self.response)} (median and quartiles)")
        legend(
            right,
            lines,
            ["Come back", "Leave after this visit"],
            loc="lower center",
            bbox_to_anchor=(0.5, 1),
            ncols=2,
        )
        return self

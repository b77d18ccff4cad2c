"""A subject's earlier values, as predictors."""

from collections.abc import Hashable, Iterable

import numpy as np
import pandas as pd

from sklearn_geee._checks import check_count
from sklearn_geee._input.ids import read_id_columns
from sklearn_geee._input.ordering import repeated_time
from sklearn_geee._input.roles import Reading
from sklearn_geee._input.tables.numbers import as_floats, is_numeric
from sklearn_geee._input.times.clock import Clock
from sklearn_geee._panel.blocks import Block
from sklearn_geee._panel.census import Census
from sklearn_geee._panel.layout import Layout
from sklearn_geee._panel.panel import MemoryPanel
from sklearn_geee._panel.rows import order_rows
from sklearn_geee._panel.visits import NEAR, VisitPlan, find_plan
from sklearn_geee._typing import Array, Data
from sklearn_geee._warn import warn
from sklearn_geee.exceptions import DataWarning
from sklearn_geee.preprocessing._base import BySubject, Taken

_FEW = 0.02
_REMEDY = "Give the number of the visit as time_column."


class Lagged(BySubject):
    """Add x_lag1, x_lag2, ...: each column's value one, two, ... planned visits earlier.

    A lag is missing where that visit is, so it never reaches across a gap or into another subject.
    Visits may come a little early or late, follow an uneven plan, or skip weekends and holidays.
    It looks only among the rows that `transform` is given: to predict later visits, give the
    earlier ones with them. A lagged response needs `correlation="independence"`, and
    `missing="drop"` for the first visits. All other columns pass through.

    Parameters
    ----------
    columns : str or list of str
    lags : int or list of int, default=1
        A number k stands for 1 to k.
    group_column, time_column : column name
        As in `ExpectileGEERegressor`.

    Attributes
    ----------
    step_ : float
        The usual time from one planned visit to the next.

    Examples
    --------
    >>> import pandas as pd
    >>> visits = pd.DataFrame({"id": 1, "year": [2001, 2002, 2004], "x": [10, 20, 40]})
    >>> Lagged("x", group_column="id", time_column="year").fit_transform(visits)["x_lag1"].tolist()
    [nan, 10.0, nan]
    """

    _plan: VisitPlan | None = None  # one that release 0.2.0 stored has only its step

    def __init__(
        self,
        columns: str | Iterable[str],
        lags: int | list[int] = 1,
        *,
        group_column: Hashable | list[Hashable],
        time_column: Hashable,
    ) -> None:
        self.columns = columns
        self.lags = lags
        self.group_column = group_column
        self.time_column = time_column

    def fit(self, X: Data, y: Data = None) -> "Lagged":
        """Learn the planned visits."""
        table = self._table(X)
        reading, _, layout = self._order(table, None)
        clock, plan = reading.reader.clock or Clock(), _plan_of(layout)
        if plan is None:
            raise ValueError(
                "A lag needs visits that follow a plan, such as whole steps apart, and these do "
                f"not. {_REMEDY}"
            )
        _warn_if_ambiguous(plan, clock)
        self.step_, self._clock, self._plan = plan.step, clock, plan
        self._remember_features(table)
        return self

    def transform(self, X: Data) -> Data:
        """X with the lags as its last columns."""
        table = self._table_to_transform(X)
        added: dict[str, Array | Taken] = {}
        _, rows, layout = self._order(table, self._clock)
        plan = (self._plan or VisitPlan(self.step_)).including(layout.times)
        visits = pd.DataFrame({"owner": layout.owner, "place": plan.positions(layout), "row": rows})
        visits = visits.sort_values("place", kind="stable")
        for lag in self._lags():
            wanted = visits.assign(place=visits["place"] - lag)
            found = pd.merge_asof(
                wanted, visits, on="place", by="owner", direction="nearest", tolerance=NEAR
            )
            source = np.full(len(table), -1)
            source[found["row_x"]] = found["row_y"].fillna(-1)
            added |= {f"{name}_lag{lag}": _take(table, name, source) for name in self._chosen()}
        return self._with_columns(X, table, added)

    def _lags(self) -> list[int]:
        if isinstance(self.lags, Iterable):
            return [check_count("Each of lags", lag) for lag in self.lags]
        return list(range(1, check_count("lags", self.lags) + 1))

    def _arrange(self, names: list[Hashable]) -> list[Hashable]:
        return [*names, *(f"{name}_lag{lag}" for name in self._chosen() for lag in self._lags())]

    def _order(self, table: pd.DataFrame, clock: Clock | None) -> tuple[Reading, Array, Layout]:
        """The rows that have a subject and a time, in order of both, and their layout."""
        wanted = {"groups": self.group_column, "time": self.time_column}
        reading = read_id_columns(table, wanted, clock)
        values, usable = reading.values, reading.audit.usable()
        rows, times, sizes, _ = order_rows(values["groups"], values["time"], usable)
        if repeat := repeated_time(reading, rows, times, sizes):
            raise ValueError(f"A lag needs distinct times, but {repeat}. Remove or average those.")
        return reading, rows, Layout(sizes, times)


def _plan_of(layout: Layout) -> VisitPlan | None:
    if not len(layout.times):
        return VisitPlan(1.0)
    panel = MemoryPanel([Block(np.empty((0, len(layout.times))), layout.times, layout)])
    return find_plan(panel, Census(panel))


def _warn_if_ambiguous(plan: VisitPlan, clock: Clock) -> None:
    if plan.share_unclear > _FEW:
        warn(
            f"{plan.share_unclear:.0%} of the gaps between visits are far from a whole number of "
            f"planned visits, so their lags may be missing or off by one. {_REMEDY}",
            DataWarning,
        )
    elif plan.is_shared and len(plan.missed_by_all) and not clock.levels:
        after = "their entry" if plan.from_entry else clock.labels(plan.missed_by_all[:1])[0]
        warn(
            f"Nobody has the visit that the others' spacing implies after {after}. It is taken as "
            f"missed, so no lag reaches across it. If it was never planned: {_REMEDY}",
            DataWarning,
        )


def _take(table: pd.DataFrame, name: str, rows: Array) -> Array | Taken:
    """Numbers become floats, which can be missing."""
    column = table[name]
    if is_numeric(column) and not isinstance(column.dtype, pd.CategoricalDtype):
        return np.where(rows < 0, np.nan, as_floats(column, "X")[rows])
    return Taken(name, rows)

"""The transformer that adds a subject's earlier values as predictors."""

from collections.abc import Collection, Hashable, Iterable

import numpy as np
import pandas as pd

from sklearn_geee._checks import check_count
from sklearn_geee._columns.memory import check_room
from sklearn_geee._columns.numbers import as_floats, is_numeric
from sklearn_geee._columns.times import TimeScale
from sklearn_geee._columns.visits import VISIT_TOLERANCE, VisitPlan, find_plan
from sklearn_geee._core.blocks import Block, order_rows
from sklearn_geee._core.cluster_index import ClusterIndex
from sklearn_geee._core.panel import MemoryPanel
from sklearn_geee._core.panel_statistics import PanelStatistics
from sklearn_geee._input.dataset import repeated_time
from sklearn_geee._input.reading import read_id_columns
from sklearn_geee._input.roles import ParsedTable
from sklearn_geee._typing import Array, ColumnNames, Data
from sklearn_geee.exceptions import DataWarning, warn
from sklearn_geee.preprocessing._base import BySubject, NewColumn

# `fit` warns if more than this proportion of the gaps are far from a whole number of visits.
_MAX_UNCLEAR = 0.02
_REMEDY = "Give the number of the visit as time_column."


class Lagged(BySubject):
    """Add each column's values at earlier planned visits, as x_lag1, x_lag2 and so on.

    If that visit was missed, so is the lag: it never reaches across a gap or into another subject.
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

    _plan: VisitPlan | None = None  # A transformer pickled by release 0.2.0 has only `step_`.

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
        parsed, _, clusters = self._order(table, self.group_column, self.time_column, None)
        time_scale, plan = parsed.reader.time_scale or TimeScale(), _plan_of(clusters)
        if plan is None:
            raise ValueError(
                "A lag needs visits that follow a plan, such as whole steps apart, and these do "
                f"not. {_REMEDY}"
            )
        _warn_if_ambiguous(plan, time_scale)
        self.step_, self._time_scale, self._plan = plan.step, time_scale, plan
        self._remember_features(table)
        return self

    def transform(self, X: Data) -> Data:
        """Return X with the lags as its last columns."""
        table = self._table_to_transform(X)
        added: dict[str, NewColumn] = {}
        groups, time = self._as_in_fit("group_column", table), self._as_in_fit("time_column", table)
        _, rows, clusters = self._order(table, groups, time, self._time_scale)
        plan = (self._plan or VisitPlan(self.step_)).including(clusters.times)
        visits = pd.DataFrame(
            {"subject": clusters.cluster_of_row, "visit": plan.positions(clusters), "row": rows}
        )
        visits = visits.sort_values("visit", kind="stable")
        for lag in self._lags(len(table)):
            earlier = visits.assign(visit=visits["visit"] - lag)
            matches = pd.merge_asof(
                earlier,
                visits,
                on="visit",
                by="subject",
                suffixes=("", "_earlier"),
                direction="nearest",
                tolerance=VISIT_TOLERANCE,
            )
            source = np.full(len(table), -1)
            source[matches["row"]] = matches["row_earlier"].fillna(-1)
            added |= {f"{name}_lag{lag}": _take(table, name, source) for name in self._chosen()}
        return self._with_columns(X, table, added)

    def _lags(self, n_rows: int = 0) -> list[int]:
        """Return `lags` as a checked list. Raise if `n_rows` rows of them exceed the memory."""
        lags: Collection[object]
        if isinstance(self.lags, Iterable):
            lags = self.lags if isinstance(self.lags, Collection) else list(self.lags)
            n_lags = len(lags)
        else:
            n_lags = check_count("lags", self.lags)
            lags = range(1, n_lags + 1)
        n_columns = n_lags * len(self._chosen())
        what = f"{n_columns:,} lagged columns"
        check_room(n_columns * (1000 + 16 * n_rows), what, "Use fewer lags")
        return [check_count("Each of lags", lag) for lag in lags]

    def _arrange(self, names: list[Hashable]) -> list[Hashable]:
        return [*names, *(f"{name}_lag{lag}" for name in self._chosen() for lag in self._lags())]

    def _order(
        self,
        table: pd.DataFrame,
        groups: ColumnNames,
        time: ColumnNames,
        time_scale: TimeScale | None,
    ) -> tuple[ParsedTable, Array, ClusterIndex]:
        """Return the parsed ids, the rows in order of subject and time, and their cluster index.

        Rows that lack a subject or a time are left out.
        """
        parsed = read_id_columns(table, {"groups": groups, "time": time}, time_scale)
        values, usable = parsed.values, parsed.audit.usable()
        rows, times, sizes, _ = order_rows(values["groups"], values["time"], usable)
        if repeat := repeated_time(parsed, rows, times, sizes):
            raise ValueError(f"A lag needs distinct times, but {repeat}. Remove or average those.")
        return parsed, rows, ClusterIndex(sizes, times)


def _plan_of(clusters: ClusterIndex) -> VisitPlan | None:
    """Return the plan of visits that the times follow, or None if they follow none."""
    if not len(clusters.times):
        return VisitPlan(1.0)
    panel = MemoryPanel([Block(np.empty((0, len(clusters.times))), clusters.times, clusters)])
    return find_plan(panel, PanelStatistics(panel))


def _warn_if_ambiguous(plan: VisitPlan, time_scale: TimeScale) -> None:
    """Warn if the plan leaves it unclear which visit is the previous one."""
    if plan.share_unclear > _MAX_UNCLEAR:
        warn(
            f"{plan.share_unclear:.0%} of the gaps between visits are far from a whole number of "
            f"planned visits, so their lags may be missing or off by one. {_REMEDY}",
            DataWarning,
        )
    elif plan.is_shared and len(plan.missed_by_all) and not time_scale.levels:
        after = "their entry" if plan.from_entry else time_scale.labels(plan.missed_by_all[:1])[0]
        warn(
            f"Nobody has the visit that would be expected after {after}, given the spacing of the "
            "other visits. It is taken as missed, so no lag reaches across it. If it was never "
            "planned, give the number of the visit as time_column.",
            DataWarning,
        )


def _take(table: pd.DataFrame, name: str, rows: Array) -> NewColumn:
    """Return the column at `rows`, where −1 is missing. Numbers become floats, to allow NaN."""
    column = table[name]
    if is_numeric(column) and not isinstance(column.dtype, pd.CategoricalDtype):
        return np.where(rows < 0, np.nan, as_floats(column, "X")[rows])
    return name, rows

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
from sklearn_geee._panel.rows import order_rows
from sklearn_geee._typing import Array, Data
from sklearn_geee.preprocessing._base import BySubject, Taken

_WHOLE = 1e-6


class Lagged(BySubject):
    """Add x_lag1, x_lag2, ...: each column's value one, two, ... steps earlier in the same subject.

    A lag is missing where that visit is, so it never reaches across a gap or into another subject.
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
        The length of one step: the shortest gap between visits in `fit` if it divides all others,
        and else the median gap.

    Examples
    --------
    >>> import pandas as pd
    >>> visits = pd.DataFrame({"id": 1, "year": [2001, 2002, 2004], "x": [10, 20, 40]})
    >>> Lagged("x", group_column="id", time_column="year").fit_transform(visits)["x_lag1"].tolist()
    [nan, 10.0, nan]
    """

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
        """Learn the length of a step."""
        table = self._table(X)
        reading, _, owners, times = self._order(table, None)
        self.step_ = _step(np.diff(times)[owners[1:] == owners[:-1]])
        self._clock = reading.reader.clock
        self._remember_features(table)
        return self

    def transform(self, X: Data) -> Data:
        """X with the lags as its last columns."""
        table = self._table_to_transform(X)
        added: dict[str, Array | Taken] = {}
        _, rows, owners, times = self._order(table, self._clock)
        visits = pd.DataFrame({"owner": owners, "time": times, "row": rows}).sort_values("time")
        for lag in self._lags():
            wanted = visits.assign(time=visits["time"] - lag * self.step_)
            options = {"direction": "nearest", "tolerance": _WHOLE * self.step_}
            found = pd.merge_asof(wanted, visits, on="time", by="owner", **options)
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

    def _order(
        self, table: pd.DataFrame, clock: Clock | None
    ) -> tuple[Reading, Array, Array, Array]:
        """The rows that have a subject and a time, in order of both; their subjects and times."""
        wanted = {"groups": self.group_column, "time": self.time_column}
        reading = read_id_columns(table, wanted, clock)
        codes = reading.values["groups"]
        rows, times, sizes, _ = order_rows(codes, reading.values["time"], reading.audit.usable())
        if repeat := repeated_time(reading, rows, times, sizes):
            raise ValueError(f"A lag needs distinct times, but {repeat}. Remove or average those.")
        return reading, rows, codes[rows], times


def _step(gaps: Array) -> float:
    if not len(gaps):
        return 1.0
    for step, share in ((gaps.min(), 1.0), (np.quantile(gaps, 0.5, method="lower"), 0.5)):
        is_whole = abs(gaps / step - np.round(gaps / step)) <= _WHOLE
        # The shortest gap of irregular dates is a day, which divides all and is no step.
        if is_whole.mean() >= share and np.mean(gaps < 1.5 * step) >= 0.2:
            return float(step)
    raise ValueError(
        "A lag needs visits that are whole steps apart, and these are not. Give the number of the "
        "visit as time_column."
    )


def _take(table: pd.DataFrame, name: str, rows: Array) -> Array | Taken:
    """Numbers become floats, which can be missing."""
    column = table[name]
    if is_numeric(column) and not isinstance(column.dtype, pd.CategoricalDtype):
        return np.where(rows < 0, np.nan, as_floats(column, "X")[rows])
    return Taken(name, rows)

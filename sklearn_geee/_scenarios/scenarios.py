"""Rows as they would be under other values of some columns, seen through a model or Pipeline."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from sklearn_geee._estimators.door import Found
from sklearn_geee._input.dataset import Cases, refuse_dask
from sklearn_geee._input.roles import Arguments
from sklearn_geee._input.tables.frames import as_table, by_name, index_names, locate
from sklearn_geee._input.tables.numbers import as_floats, is_numeric
from sklearn_geee._typing import Array, Data

_NUDGE = 1e-5  # of a column's range


class Scenarios:
    def __init__(self, found: Found, X: Data, what: str) -> None:
        refuse_dask(X, what)
        self.found, self.model = found, found.model
        table = as_table(X)
        self._is_frame = isinstance(table, pd.DataFrame)
        self.frame = pd.DataFrame(table)

    def label(self, column: Hashable, parameter: str) -> Hashable:
        """The label of a column or an index level that is given by name or position."""
        if column in index_names(self.frame):
            return column
        table = self.frame if self._is_frame else self.frame.to_numpy()
        return self.frame.columns[locate(table, column, parameter)]

    def name(self, label: Hashable) -> str:
        return str(label) if self._is_frame else f"x{label}"

    def column(self, label: Hashable) -> pd.Series:
        return by_name(self.frame, label)

    def levels(self, label: Hashable) -> list[Any]:
        """The values that occur, in their own order."""
        return list(
            self.column(label).astype("category").cat.remove_unused_categories().cat.categories
        )

    def cases(self, changes: Mapping[Hashable, Any], frame: pd.DataFrame | None = None) -> Cases:
        """The rows, by default those of X, with each column in `changes` set as it says."""
        frame = (self.frame if frame is None else frame).copy(deep=False)
        for label, value in changes.items():
            frame[label] = value if np.ndim(value) else self._constant(label, value, len(frame))
        X = frame if self._is_frame else frame.to_numpy()
        return self.model.read(self.found.reach(Arguments(X)).X)

    def nudged(self, label: Hashable, share: float = _NUDGE) -> tuple[Array, Array]:
        """A numeric column a little lower and a little higher, yet within its range."""
        values = as_floats(self.column(label), "X")
        low, high = np.nanmin(values), np.nanmax(values)
        step = share * (high - low or abs(high) or 1.0)
        limits = (low, high) if high > low else (-np.inf, np.inf)  # a spline ends with the data
        return (values - step).clip(*limits), (values + step).clip(*limits)

    def is_smooth(self, label: Hashable) -> bool:
        """Whether the model takes the column as a number that can change by a little."""
        column = self.column(label)
        if (
            not is_numeric(column)
            or isinstance(column.dtype, pd.CategoricalDtype)
            or column.dtype.kind == "b"
        ):
            return False
        try:
            here = self.cases({}).design
            wide, narrow = (
                sum(
                    np.nansum(abs(self.cases({label: one}).design - here))
                    for one in self.nudged(label, share)
                )
                for share in (100 * _NUDGE, _NUDGE)
            )
        except ValueError:  # an unknown level
            return False
        return bool(narrow <= 0.2 * wide)

    def _constant(self, label: Hashable, value: Any, n_rows: int) -> Any:
        """In the column's own type if the value occurs in it, which keeps its categories."""
        column = self.column(label)
        rows = np.flatnonzero(column.isin([value]))
        return column.array.take(rows[:1].repeat(n_rows)) if len(rows) else value

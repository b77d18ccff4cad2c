"""Rows as they would be under other values of some columns, seen through a model or Pipeline.

The arguments `by` and `at` of the averages.
"""

from collections.abc import Hashable, Iterable, Mapping
from itertools import product
from typing import TypeAlias

import numpy as np
import pandas as pd
from pandas.api.types import is_list_like
from sklearn.base import BaseEstimator

from sklearn_geee._checks import listed
from sklearn_geee._columns.frames import as_table, by_name, index_names, locate
from sklearn_geee._columns.numbers import as_floats
from sklearn_geee._estimators.unwrap import Unwrapped
from sklearn_geee._format import format_number
from sklearn_geee._input.dataset import Cases, refuse_dask
from sklearn_geee._input.within import resplit
from sklearn_geee._lazy import lazy
from sklearn_geee._typing import Array, ColumnNames, Data
from sklearn_geee._warn import warn
from sklearn_geee.exceptions import DataWarning
from sklearn_geee.preprocessing import Lagged, WithinBetween

Setting: TypeAlias = Mapping[Hashable, Data]  # by column, one value or one for each row


class Scenarios:
    """A column may be one of X, or one that a step of the Pipeline makes."""

    def __init__(self, found: Unwrapped, X: Data, what: str) -> None:
        refuse_dask(X, what)
        self.found, self.model = found, found.model
        table = as_table(X)
        self._is_frame = isinstance(table, pd.DataFrame)
        self.frame = pd.DataFrame(table)
        # The ids and the rows that count, if a split within subjects must be made again on those.
        self.fitted_rows: tuple[dict[str, Array], Array] | None = None

    def past_the_subjects(self, column: Hashable) -> "Scenarios":
        """From after the last step that needs whole subjects, if `column` gets so far."""
        steps = self.found.steps
        count = max((k + 1 for k, step in enumerate(steps) if _is_by_subject(step)), default=0)
        if not count or not _has(self._stages[count], column):
            return self
        return Scenarios(self.found._replace(steps=steps[count:]), self._stages[count], "This")

    def label(self, column: Hashable, parameter: str) -> Hashable:
        """The label of a column or an index level that is given by name or position."""
        if isinstance(column, str) and self._holder(column) is not None:
            return column
        table = self.frame if self._is_frame else self.frame.to_numpy()
        return self.frame.columns[locate(table, column, parameter)]

    def name(self, label: Hashable) -> str:
        return str(label) if self._is_frame or isinstance(label, str) else f"x{label}"

    def column(self, label: Hashable) -> pd.Series:
        holder = self._holder(label)
        return by_name(self.frame if holder is None else holder, label)

    def levels(self, label: Hashable) -> list[Hashable]:
        """The values that occur, in their own order."""
        categories = self.column(label).astype("category").cat.remove_unused_categories()
        return list(categories.cat.categories)

    def cases(self, changes: Setting, frame: pd.DataFrame | None = None) -> Cases:
        """The rows, by default those of X, with each column in `changes` set as it says."""
        pending = dict(changes)
        X = self.frame if frame is None else frame
        for number, step in enumerate([*self.found.steps, None]):
            if pending:
                X = self._with_changes(X, pending, step)
            if not number and not self._is_frame:
                X = X.to_numpy()
            X = X if step is None else step.transform(X)
        if self.fitted_rows is not None and frame is None:
            again, _ = resplit(as_table(X), self.model.reader.features or (), *self.fitted_rows)
            X = X if again is None else again
        return self.model.read(X)

    def is_read(self, label: Hashable) -> bool:
        """Whether the model's predictions can depend on the column."""
        reader = self.model.reader
        if not self.found.steps and reader.features is not None:
            return label in (*reader.features, *reader.labels.get("offset", ()))
        levels, here = self.levels(label), self.cases({})
        if len(levels) < 2:
            return True
        return any(_differ(self.cases({label: one}), here) for one in (levels[0], levels[-1]))

    def is_absorbed(self, label: Hashable) -> bool:
        """Whether the model has the column only as a fixed effect."""
        is_effect = any(label in effect for effect in self.model.reader.effects)
        return is_effect and not self.is_read(label)

    def warn_if_absorbed(self, labels: Iterable[Hashable]) -> None:
        """For predictions that are set out along these columns."""
        if absorbed := [label for label in labels if self.is_absorbed(label)]:
            warn(
                f"Predictions are at the average level of the fixed effect {listed(absorbed)}, so "
                "they do not show its differences. For those, make it a term, as in C(year).",
                DataWarning,
            )

    def subject_step(self, label: Hashable) -> Lagged | WithinBetween | None:
        """The step that makes other columns from this one, subject by subject."""
        steps = (step for step in self.found.steps if isinstance(step, Lagged | WithinBetween))
        return next((step for step in steps if _works_on(step, label)), None)

    def constant(self, label: Hashable, value: Hashable, n_rows: int) -> Data:
        """In the column's own type if the value occurs in it, which keeps its categories."""
        column = self.column(label)
        rows = np.flatnonzero(column.isin([value]))
        return (
            column.array.take(rows[:1].repeat(n_rows))
            if len(rows)
            else pd.Series([value] * n_rows).array
        )

    def _with_changes(
        self, X: Data, pending: dict[Hashable, Data], step: BaseEstimator | None
    ) -> Data:
        """Make the changes that are due before `step`, and take them from `pending`.

        A step by subject needs the real ids and times, so those change only after it.
        """
        due = [
            label
            for label in pending
            if _has(X, label) and (not _is_by_subject(step) or _works_on(step, label))
        ]
        if not due:
            return X
        frame = pd.DataFrame(as_table(X)).copy(deep=False)
        for label in due:
            value = pending.pop(label)
            frame[label] = value if np.ndim(value) else self.constant(label, value, len(frame))
        return frame

    def _holder(self, label: Hashable) -> pd.DataFrame | None:
        """The first table along the Pipeline that has the column."""
        if _has(self.frame, label):
            return self.frame
        return next((pd.DataFrame(as_table(X)) for X in self._stages if _has(X, label)), None)

    @lazy
    def _stages(self) -> list[Data]:
        """X before each step, and after the last."""
        stages = [self.frame if self._is_frame else self.frame.to_numpy()]
        for step in self.found.steps:
            stages.append(step.transform(stages[-1]))
        return stages


def _has(X: Data, label: Hashable) -> bool:
    return label in [*getattr(X, "columns", ()), *index_names(X)]


def _is_by_subject(step: BaseEstimator | None) -> bool:
    return isinstance(step, Lagged | WithinBetween)


def _works_on(step: BaseEstimator, label: Hashable) -> bool:
    return label in ([step.columns] if isinstance(step.columns, str) else list(step.columns))


def _differ(first: Cases, second: Cases) -> bool:
    """In a row that both have complete."""
    return bool((abs(first.with_offset() - second.with_offset()) > 0).any())


ValuesAt: TypeAlias = dict[Hashable, list[Hashable]]


def labels_by(scenarios: Scenarios, by: ColumnNames | None) -> list[Hashable]:
    return [scenarios.label(column, "by") for column in _as_list(by)]


def values_to_set(scenarios: Scenarios, at: Mapping[Hashable, object] | None) -> ValuesAt:
    if not isinstance(at, Mapping | None):
        raise TypeError(f"at must be a dict such as {{'arm': [0, 1]}}; got {at!r}.")
    found = {scenarios.label(column, "at"): _as_list(one) for column, one in (at or {}).items()}
    if not all(found.values()):
        raise ValueError("at needs at least one value for each of its columns.")
    for label in found:
        if not scenarios.is_read(label):
            warn(
                f"at sets {label!r}, which the model never reads, so it changes nothing. Set the "
                "column that the model does read, or make that one in the formula.",
                DataWarning,
            )
    return found


def settings_from(values: ValuesAt) -> list[dict[Hashable, Hashable]]:
    return [dict(zip(values, one, strict=True)) for one in product(*values.values())]


def _as_list(values: Data) -> list[Hashable]:
    return [] if values is None else list(values) if is_list_like(values) else [values]


_POINTS, _MOST_SWEPT_LEVELS = 200, 100


def points_along(scenarios: Scenarios, label: Hashable, rows: Array, is_smooth: bool) -> Array:
    """A fine grid over the range of the rows, or the levels that they have."""
    column = scenarios.column(label)[rows]
    if is_smooth or (column.dtype.kind in "iuf" and column.nunique() > _MOST_SWEPT_LEVELS):
        values = as_floats(column, "X")
        return np.linspace(np.nanmin(values), np.nanmax(values), _POINTS)
    return column.dropna().drop_duplicates().sort_values().array


def sweep(scenarios: Scenarios, label: Hashable, points: Array, typical: pd.DataFrame) -> Cases:
    """The one row of `typical`, with each of the points in turn."""
    return scenarios.cases({label: points}, typical.iloc[[0] * len(points)].reset_index(drop=True))


def typical_row(scenarios: Scenarios) -> pd.DataFrame:
    """Each column's median or mode. It is always a value that occurs, so it is a valid level."""
    labels = [*scenarios.frame.columns, *index_names(scenarios.frame)]
    return pd.DataFrame({label: _typical(scenarios.column(label)).array for label in labels})


def held_in_words(scenarios: Scenarios, typical: pd.DataFrame, free: list[Hashable]) -> str:
    """The columns that vary in X and that the curves depend on, with their values."""
    here, held = scenarios.model.expectiles(scenarios.cases({}, typical)), []
    for label in (label for label in typical.columns if label not in free):
        column, value = scenarios.column(label).dropna(), typical[label].iloc[0]
        others = column[column != value] if len(column) else column
        if len(others):
            there = scenarios.cases({label: others.array[:1]}, typical)
            if not np.array_equal(here, scenarios.model.expectiles(there)):
                shown = format_number(value) if isinstance(value, float) else value
                held.append(f"{scenarios.name(label)} = {shown}")
    return ", ".join(held[:6]) + f" and {len(held) - 6} more" * (len(held) > 6)


def _typical(column: pd.Series) -> pd.Series:
    present = column.dropna()
    if present.empty:
        return column.iloc[:1]
    if present.dtype.kind in "iuf":
        return present.sort_values().iloc[[len(present) // 2]]
    codes = pd.factorize(present)[0]
    return present.iloc[[(codes == np.bincount(codes).argmax()).argmax()]]

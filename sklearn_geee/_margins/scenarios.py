"""Counterfactual rows: X with some columns set to other values, as a model or Pipeline reads it.

The functions below `Scenarios` interpret the arguments `by` and `at` of the averages, and build the
rows along which a plot draws a curve.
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

Setting: TypeAlias = Mapping[Hashable, Data]  # for each column, one value or a value for each row
ValuesAt: TypeAlias = dict[Hashable, list[Hashable]]  # for each column, the values to set in turn

_GRID_POINTS = 200
_MAX_SWEPT_LEVELS = 100  # a numeric column with more values than this is drawn on a grid


class Scenarios:
    """The rows of X, which can be read with any of their columns set to other values.

    A column may be one of X, or one that a step of the Pipeline makes. `caller` is the name of the
    public function, for messages.
    """

    def __init__(self, unwrapped: Unwrapped, X: Data, caller: str) -> None:
        refuse_dask(X, caller)
        self.unwrapped, self.model = unwrapped, unwrapped.model
        table = as_table(X)
        self._is_frame = isinstance(table, pd.DataFrame)
        self.frame = pd.DataFrame(table)
        # If some rows do not count, this holds the ids and a mask of those that do. Columns that
        # were split within and between subjects are then split again on those rows.
        self.fitted_rows: tuple[dict[str, Array], Array] | None = None

    def after_subject_steps(self, column: Hashable) -> "Scenarios":
        """Return scenarios that start after the last step that needs whole subjects.

        Return these scenarios if there is no such step, or if its output lacks `column`.
        """
        steps = self.unwrapped.steps
        start = max((k + 1 for k, step in enumerate(steps) if _is_by_subject(step)), default=0)
        if not start or not _has_column(self._stages[start], column):
            return self
        return Scenarios(self.unwrapped._replace(steps=steps[start:]), self._stages[start], "This")

    def label(self, column: Hashable, parameter: str) -> Hashable:
        """Return the label of a column or an index level that is given by name or position."""
        if isinstance(column, str) and self._table_with(column) is not None:
            return column
        table = self.frame if self._is_frame else self.frame.to_numpy()
        return self.frame.columns[locate(table, column, parameter)]

    def name(self, label: Hashable) -> str:
        """Return the name to show for a column. Those of an array are x0, x1 and so on."""
        return str(label) if self._is_frame or isinstance(label, str) else f"x{label}"

    def column(self, label: Hashable) -> pd.Series:
        """Return the column, from the first table along the Pipeline that has it."""
        table = self._table_with(label)
        return by_name(self.frame if table is None else table, label)

    def levels(self, label: Hashable) -> list[Hashable]:
        """Return the values that occur in the column, sorted or in the order of its categories."""
        categories = self.column(label).astype("category").cat.remove_unused_categories()
        return list(categories.cat.categories)

    def cases(self, setting: Setting, frame: pd.DataFrame | None = None) -> Cases:
        """Read the rows of `frame`, by default those of X, with the columns of `setting` set."""
        pending = dict(setting)
        X = self.frame if frame is None else frame
        for position, step in enumerate([*self.unwrapped.steps, None]):
            if pending:
                X = self._with_changes(X, pending, step)
            if position == 0 and not self._is_frame:
                X = X.to_numpy()
            X = X if step is None else step.transform(X)
        if self.fitted_rows is not None and frame is None:
            features = self.model.reader.features or ()
            recentred, _ = resplit(as_table(X), features, *self.fitted_rows)
            X = X if recentred is None else recentred
        return self.model.read(X)

    def is_read(self, label: Hashable) -> bool:
        """Return whether the model's predictions can depend on the column."""
        reader = self.model.reader
        if not self.unwrapped.steps and reader.features is not None:
            return label in (*reader.features, *reader.labels.get("offset", ()))
        levels, observed = self.levels(label), self.cases({})
        if len(levels) < 2:
            return True
        extremes = levels[0], levels[-1]
        return any(_differ(self.cases({label: level}), observed) for level in extremes)

    def is_absorbed(self, label: Hashable) -> bool:
        """Return whether the model has the column only as a fixed effect."""
        is_effect = any(label in effect for effect in self.model.reader.effects)
        return is_effect and not self.is_read(label)

    def warn_if_absorbed(self, labels: Iterable[Hashable]) -> None:
        """Warn if predictions are to be shown by a column that is only a fixed effect."""
        if absorbed := [label for label in labels if self.is_absorbed(label)]:
            warn(
                f"Predictions are at the average level of the fixed effect {listed(absorbed)}, so "
                "they do not show its differences. For those, make it a term, as in C(year).",
                DataWarning,
            )

    def subject_step(self, label: Hashable) -> Lagged | WithinBetween | None:
        """Return the step that makes other columns from this one, subject by subject, if any."""
        steps = (step for step in self.unwrapped.steps if isinstance(step, Lagged | WithinBetween))
        return next((step for step in steps if _works_on(step, label)), None)

    def constant(self, label: Hashable, value: Hashable, n_rows: int) -> Data:
        """Return `value` repeated `n_rows` times.

        If the value occurs in the column, the result has the column's dtype, with its categories.
        """
        column = self.column(label)
        rows = np.flatnonzero(column.isin([value]))
        if len(rows):
            return column.array.take(rows[:1].repeat(n_rows))
        return pd.Series([value] * n_rows).array

    def _with_changes(
        self, X: Data, pending: dict[Hashable, Data], step: BaseEstimator | None
    ) -> Data:
        """Return X with the changes that are due before `step`, and remove those from `pending`.

        A step that works subject by subject needs the real ids and times, so those change after it.
        """
        due = [
            label
            for label in pending
            if _has_column(X, label) and (not _is_by_subject(step) or _works_on(step, label))
        ]
        if not due:
            return X
        frame = pd.DataFrame(as_table(X)).copy(deep=False)
        for label in due:
            value = pending.pop(label)
            frame[label] = value if np.ndim(value) else self.constant(label, value, len(frame))
        return frame

    def _table_with(self, label: Hashable) -> pd.DataFrame | None:
        """Return the first table along the Pipeline that has the column, or None."""
        if _has_column(self.frame, label):
            return self.frame
        tables = (pd.DataFrame(as_table(X)) for X in self._stages if _has_column(X, label))
        return next(tables, None)

    @lazy
    def _stages(self) -> list[Data]:
        """Return X as it is before each step, and after the last."""
        stages = [self.frame if self._is_frame else self.frame.to_numpy()]
        for step in self.unwrapped.steps:
            stages.append(step.transform(stages[-1]))
        return stages


def labels_by(scenarios: Scenarios, by: ColumnNames | None) -> list[Hashable]:
    """Return the labels of the columns that `by` names."""
    return [scenarios.label(column, "by") for column in _as_list(by)]


def values_to_set(scenarios: Scenarios, at: Mapping[Hashable, object] | None) -> ValuesAt:
    """Check `at`, and return its values as a list for each column's label."""
    if not isinstance(at, Mapping | None):
        raise TypeError(f"at must be a dict such as {{'arm': [0, 1]}}; got {at!r}.")
    values_at = {
        scenarios.label(column, "at"): _as_list(values) for column, values in (at or {}).items()
    }
    if not all(values_at.values()):
        raise ValueError("at needs at least one value for each of its columns.")
    for label in values_at:
        if not scenarios.is_read(label):
            warn(
                f"at sets {label!r}, which the model never reads, so it changes nothing. Set the "
                "column that the model does read, or derive that column in the formula.",
                DataWarning,
            )
    return values_at


def settings_from(values_at: ValuesAt) -> list[dict[Hashable, Hashable]]:
    """Return a setting for each combination of the columns' values."""
    return [dict(zip(values_at, values, strict=True)) for values in product(*values_at.values())]


def points_along(scenarios: Scenarios, label: Hashable, rows: Array, is_smooth: bool) -> Array:
    """Return the points at which to draw a curve: a grid over the rows' range, or their levels."""
    column = scenarios.column(label)[rows]
    if is_smooth or (column.dtype.kind in "iuf" and column.nunique() > _MAX_SWEPT_LEVELS):
        values = as_floats(column, "X")
        return np.linspace(np.nanmin(values), np.nanmax(values), _GRID_POINTS)
    return column.dropna().drop_duplicates().sort_values().array


def sweep(scenarios: Scenarios, label: Hashable, points: Array, typical: pd.DataFrame) -> Cases:
    """Read the one row of `typical`, with the column set to each of the points in turn."""
    return scenarios.cases({label: points}, typical.iloc[[0] * len(points)].reset_index(drop=True))


def typical_row(scenarios: Scenarios) -> pd.DataFrame:
    """Return one row with each column's median or mode."""
    labels = [*scenarios.frame.columns, *index_names(scenarios.frame)]
    return pd.DataFrame({label: _typical(scenarios.column(label)).array for label in labels})


def describe_held_columns(
    scenarios: Scenarios, typical: pd.DataFrame, free: list[Hashable], with_offset: bool = True
) -> str:
    """Describe the columns that a plot holds fixed, as in "age = 40, arm = b".

    Only the columns that vary in X, that the curves depend on, and that are not `free` are listed.
    The curves have an offset of zero unless `with_offset`.
    """

    def predict(setting: Setting) -> Array:
        cases = scenarios.cases(setting, typical)
        return scenarios.model.expectiles(cases if with_offset else cases.without_offset())

    predictions, held = predict({}), []
    for label in (label for label in typical.columns if label not in free):
        column, value = scenarios.column(label).dropna(), typical[label].iloc[0]
        others = column[column != value] if len(column) else column
        if len(others) and not np.array_equal(predictions, predict({label: others.array[:1]})):
            shown = format_number(value) if isinstance(value, float) else value
            held.append(f"{scenarios.name(label)} = {shown}")
    rest = f" and {len(held) - 6} more" if len(held) > 6 else ""
    return ", ".join(held[:6]) + rest


def _typical(column: pd.Series) -> pd.Series:
    """Return the median of a numeric column, or else the mode, as a Series of length one.

    It is always a value that occurs, so it is a valid level.
    """
    present = column.dropna()
    if present.empty:
        return column.iloc[:1]
    if present.dtype.kind in "iuf":
        return present.sort_values().iloc[[len(present) // 2]]
    codes = pd.factorize(present)[0]
    return present.iloc[[(codes == np.bincount(codes).argmax()).argmax()]]


def _has_column(X: Data, label: Hashable) -> bool:
    return label in [*getattr(X, "columns", ()), *index_names(X)]


def _is_by_subject(step: BaseEstimator | None) -> bool:
    return isinstance(step, Lagged | WithinBetween)


def _works_on(step: BaseEstimator, label: Hashable) -> bool:
    """Return whether the column is among those that a Lagged or WithinBetween transforms."""
    return label in ([step.columns] if isinstance(step.columns, str) else list(step.columns))


def _differ(first: Cases, second: Cases) -> bool:
    """Return whether two designs or their offsets differ in an entry that both have."""
    return bool((abs(first.with_offset() - second.with_offset()) > 0).any())


def _as_list(values: Data) -> list[Hashable]:
    if values is None:
        return []
    return list(values) if is_list_like(values) else [values]

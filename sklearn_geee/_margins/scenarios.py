"""Counterfactual rows: X with some columns set to other values, as a model or Pipeline reads it.

The functions below `Scenarios` interpret the arguments `by` and `at` of the averages, and build the
rows along which a plot draws a curve.
"""

from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sized
from copy import copy, deepcopy
from functools import partial
from itertools import product
from math import prod
from numbers import Integral
from typing import Any, TypeAlias, TypeGuard

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
from joblib import parallel_config
from pandas.api.types import is_list_like
from scipy import sparse
from sklearn.base import BaseEstimator

from sklearn_geee._checks import listed
from sklearn_geee._columns.frames import as_table, by_name, index_names, locate
from sklearn_geee._columns.memory import check_room
from sklearn_geee._columns.numbers import as_floats
from sklearn_geee._estimators.unwrap import Unwrapped
from sklearn_geee._format import format_number
from sklearn_geee._input.dataset import Cases, refuse_dask
from sklearn_geee._input.within import resplit
from sklearn_geee._lazy import lazy
from sklearn_geee._results.model import FittedModel
from sklearn_geee._typing import Array, ColumnNames, Data
from sklearn_geee.exceptions import DataWarning, warn
from sklearn_geee.preprocessing import Lagged, WithinBetween

Setting: TypeAlias = Mapping[Hashable, Data]  # for each column, one value or a value for each row
ValuesAt: TypeAlias = dict[Hashable, list[Hashable]]  # for each column, the values to set in turn
SubjectStep: TypeAlias = Lagged | WithinBetween
Visited: TypeAlias = dict[int, tuple[Data, Data]]  # by a subject step's id(), its input and output

_GRID_POINTS = 200
_MAX_SWEPT_LEVELS = 100  # a numeric column with more values than this is drawn on a grid


class Scenarios:
    """The rows of X, which can be read with any of their columns set to other values.

    A column may be one of X, or one that a step of the Pipeline makes. The steps are given the
    kind of table that X is. `caller` is the name of the public function, for messages.
    """

    def __init__(self, unwrapped: Unwrapped, X: Data, caller: str) -> None:
        refuse_dask(X, caller)
        self.unwrapped, self.model = unwrapped, unwrapped.model
        table = as_table(X)
        self._is_frame = isinstance(table, pd.DataFrame)
        self.frame, self._X = pd.DataFrame(table), X
        # If some rows do not count, this holds the ids and a mask of those that do. Columns that
        # were split within and between subjects are then split again on those rows.
        self.fitted_rows: tuple[dict[str, Array], Array] | None = None

    def after_subject_steps(self, column: Hashable) -> "Scenarios":
        """Return scenarios that start after the last step that needs whole subjects.

        Return these scenarios if there is no such step, or if its output lacks `column`.
        """
        steps = self.unwrapped.steps
        start = max((k + 1 for k, step in enumerate(steps) if _subject_steps(step)), default=0)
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
        pending, steps = dict(setting), self.unwrapped.steps
        X = self._as_given(self._with_changes(self.frame if frame is None else frame, pending))
        if any(map(_subject_steps, steps)):
            _, visited = self._observed if frame is None else self._trace(frame)
            by_subject = partial(self._transform_subjects, visited, pending)
            steps = tuple(_intercepted(step, by_subject) for step in steps)
        with parallel_config(backend="sequential"):  # other processes could not update `pending`
            for step in steps:
                X = self._with_changes(step.transform(X), pending)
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

    def subject_step(self, label: Hashable) -> SubjectStep | None:
        """Return the step that makes other columns from this one, subject by subject, if any."""
        steps = (inner for step in self.unwrapped.steps for inner in _subject_steps(step))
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

    def _with_changes(self, X: Data, pending: dict[Hashable, Data]) -> Data:
        """Return X with the changes to the columns that it has, and remove those from `pending`."""
        columns = {}
        for label in [label for label in pending if _has_column(X, label)]:
            value = pending.pop(label)
            columns[label] = value if np.ndim(value) else self.constant(label, value, len(X))
        return _with_columns(X, columns)

    def _transform_subjects(
        self, visited: Visited, pending: dict[Hashable, Data], step: SubjectStep, X: Data
    ) -> Data:
        """Transform X by a step that needs the real ids and times, so those change after it."""
        real, table = pd.DataFrame(as_table(visited[id(step)][0])), pd.DataFrame(as_table(X))
        changed = {
            label: table[label].array
            for label in _id_labels(step)
            if label in table.columns and not table[label].equals(real.get(label))
        }
        if in_index := [label for label in changed if label not in real.columns]:
            X = X.drop(columns=in_index)
        X = _with_columns(X, {label: real[label].array for label in changed if label in real})
        return self._with_changes(_with_columns(step.transform(X), changed), pending)

    def _as_given(self, frame: pd.DataFrame) -> Data:
        """Return rows of X, perhaps with changes, as the kind of table that X is."""
        if not self._is_frame:
            needs_sparse = self.unwrapped.steps and sparse.issparse(self._X)
            return type(self._X)(frame.to_numpy()) if needs_sparse else frame.to_numpy()
        if not self.unwrapped.steps or (given := _as_narwhals(self._X)) is None:
            return frame
        columns = (
            given[name] if frame[name].equals(self.frame[name]) else _like(given[name], frame[name])
            for name in frame.columns
        )
        first = next(columns)
        return first.to_frame().with_columns(*columns).to_native()

    def _table_with(self, label: Hashable) -> pd.DataFrame | None:
        """Return the first table along the Pipeline that has the column, or None."""
        if _has_column(self.frame, label):
            return self.frame
        stages, visited = self._observed
        for step, output in zip(self.unwrapped.steps, stages[1:], strict=True):
            nested = (visited[id(inner)] for inner in _subject_steps(step) if id(inner) in visited)
            for X in [*(inner_output for _, inner_output in nested), output]:
                if _has_column(X, label):
                    return pd.DataFrame(as_table(X))
        return None

    @property
    def _stages(self) -> list[Data]:
        """Return X as it is before each step, and after the last."""
        return self._observed[0]

    @lazy
    def _observed(self) -> tuple[list[Data], Visited]:
        return self._trace(self.frame)

    def _trace(self, frame: pd.DataFrame) -> tuple[list[Data], Visited]:
        """Return the rows before each step and after the last, and what each subject step saw."""
        stages = [self._as_given(frame)]
        visited: Visited = {}

        def record(step: SubjectStep, X: Data) -> Data:
            visited[id(step)] = X, step.transform(X)
            return visited[id(step)][1]

        with parallel_config(backend="sequential"):  # other processes could not update `visited`
            for step in self.unwrapped.steps:
                stages.append(_intercepted(step, record).transform(stages[-1]))
        return stages, visited


def labels_by(scenarios: Scenarios, by: ColumnNames | None) -> list[Hashable]:
    """Return the labels of the columns that `by` names."""
    return [scenarios.label(column, "by") for column in _as_list(by)]


def values_to_set(scenarios: Scenarios, at: Mapping[Hashable, object] | None) -> ValuesAt:
    """Check `at`, and return its values as a list for each column's label."""
    if not isinstance(at, Mapping | None):
        raise TypeError(f"at must be a dict such as {{'arm': [0, 1]}}; got {at!r}.")
    sizes = [len(values) for values in (at or {}).values() if _has_length(values)]
    check_table_size(scenarios.model, prod(sizes))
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


def check_table_size(model: FittedModel, n_settings: int, n_groups: int = 1) -> None:
    """Raise a ValueError if the averages for each setting and group would not fit in memory.

    Each has a label, and at each expectile some figures and a few copies of its gradient.
    """
    n_curves, n_terms = model.coefficients.shape
    per_average = 100 + n_curves * (100 + 32 * n_terms)
    check_room(
        n_settings * (600 + n_groups * per_average),
        f"a table of {n_settings * n_groups * n_curves:,} averages",
        "Each combination of the values of `at` and `by` is a row, so give fewer values",
    )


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
    frame = _as_narwhals(X)
    return label in [*getattr(X if frame is None else frame, "columns", ()), *index_names(X)]


def _as_narwhals(X: Data) -> "nw.DataFrame[Any] | None":
    """Return X wrapped by narwhals if it is a data frame of another library than pandas."""
    frame = None if isinstance(X, pd.DataFrame) else nw.from_native(X, pass_through=True)
    return frame if isinstance(frame, nw.DataFrame) else None


def _with_columns(X: Data, columns: Setting) -> Data:
    """Return a frame of the same library as X, in which these columns have new values."""
    if not columns:
        return X
    if (other := _as_narwhals(X)) is not None:
        changed = (_like(other[str(name)], pd.Series(values)) for name, values in columns.items())
        return other.with_columns(*changed).to_native()
    frame = pd.DataFrame(as_table(X)).copy(deep=False)
    for label, values in columns.items():
        frame[label] = values
    return frame


def _like(original: "nw.Series[Any]", values: pd.Series) -> "nw.Series[Any]":
    """Return `values` as a column of the original's library, and of its type where that is exact.

    Numbers keep their own type, so that a small step in a column of integers is not rounded away.
    """
    dtype, is_missing = original.dtype, values.isna()
    if values.dtype.kind in "mM" and values.dt.unit == "s":  # polars has no unit of seconds
        values = values.dt.as_unit("ms")
    is_numpy = isinstance(values.dtype, np.dtype) and values.dtype.kind in "iufbmM"
    if is_numpy and not (is_missing.any() and original.null_count()):
        data = values.to_numpy()
    else:
        data = values.astype(object).where(~is_missing, None).tolist()
    column = nw.new_series(original.name, data, backend=original.implementation)
    # An unknown level stays as text, which the model then refuses by name.
    is_level = isinstance(dtype, nw.Enum) and values.dropna().isin(dtype.categories).all()
    is_time = dtype.is_temporal() and column.dtype.is_temporal()
    is_category = dtype == nw.Categorical and column.dtype == nw.String
    return column.cast(dtype) if is_level or is_time or is_category or is_missing.all() else column


def _subject_steps(step: BaseEstimator) -> list[SubjectStep]:
    """Return each fitted Lagged or WithinBetween that the step is or holds, at any depth."""
    seen: set[int] = set()

    def search(value: object) -> Iterator[SubjectStep]:
        if not isinstance(value, BaseEstimator | list | tuple | dict) or id(value) in seen:
            return
        seen.add(id(value))
        if isinstance(value, Lagged | WithinBetween):
            if hasattr(value, "feature_names_in_"):
                yield value
            return
        parts = vars(value) if isinstance(value, BaseEstimator) else value
        for part in parts.values() if isinstance(parts, dict) else parts:
            yield from search(part)

    return list(search(step))


def _intercepted(
    step: BaseEstimator, transform: Callable[[SubjectStep, Data], Data]
) -> BaseEstimator:
    """Return a copy of the step in which each subject step calls `transform(itself, X)` instead."""
    replacements: dict[int, Any] = {}
    for inner in _subject_steps(step):
        replacements[id(inner)] = copy(inner)
        vars(replacements[id(inner)])["transform"] = partial(transform, inner)
    return deepcopy(step, replacements) if replacements else step


def _id_labels(step: SubjectStep) -> list[Hashable]:
    """Return the labels of the ids and times that a fitted step reads and does not transform."""
    names = step.feature_names_in_.tolist()
    columns = [*_as_list(step.group_column), *_as_list(getattr(step, "time_column", None))]
    labels = (
        names[int(column)] if isinstance(column, Integral) and column not in names else column
        for column in columns
    )
    return [label for label in labels if not _works_on(step, label)]


def _works_on(step: BaseEstimator, label: Hashable) -> bool:
    """Return whether the column is among those that a Lagged or WithinBetween transforms."""
    return label in _as_list(step.columns)


def _differ(first: Cases, second: Cases) -> bool:
    """Return whether two designs or their offsets differ in an entry that both have."""
    return bool((abs(first.with_offset() - second.with_offset()) > 0).any())


def _has_length(values: object) -> TypeGuard[Sized]:
    return is_list_like(values) and isinstance(values, Sized)


def _as_list(values: Data) -> list[Hashable]:
    if values is None:
        return []
    return list(values) if is_list_like(values) else [values]

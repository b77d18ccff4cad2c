"""Reading the arguments of `fit` when they are in memory."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.utils.validation import column_or_1d

from sklearn_geee._input import formula
from sklearn_geee._input.clock import Clock, make_clock, standardize, survey
from sklearn_geee._input.frames import (
    Table,
    Vector,
    as_table,
    as_vector,
    check_aligned,
    column_at,
    locate,
    value_at,
    without_columns,
)
from sklearn_geee._input.groups import encode_groups
from sklearn_geee._input.numbers import Gaps, as_floats, numeric_columns
from sklearn_geee._input.reader import Reader, add_formula_gaps, spread_rows
from sklearn_geee._panel.rows import Rows, order_rows
from sklearn_geee._typing import Array, Data


class Options(NamedTuple):
    """The estimator's parameters that say how to read the data."""

    fit_intercept: bool
    formula: str | None
    group_column: Hashable | None
    time_column: Hashable | None
    drops_missing: bool


class Arguments(NamedTuple):
    """The arguments of `fit`, as given."""

    X: Data
    y: Data = None
    sample_weight: Data = None
    groups: Data = None
    time: Data = None


class Findings(NamedTuple):
    """What reading the data showed."""

    has_groups: bool
    n_rows: int
    n_dropped: int
    repeat: str | None  # a time that occurs twice in one group, in words

    def merge(self, other: "Findings") -> "Findings":
        n_rows, n_dropped = self.n_rows + other.n_rows, self.n_dropped + other.n_dropped
        return Findings(self.has_groups, n_rows, n_dropped, self.repeat or other.repeat)


@dataclass(frozen=True)
class Training:
    reader: Reader
    findings: Findings
    rows: Rows
    labels: Any  # of each group code


def read_training(options: Options, given: Arguments, clock: Clock | None = None) -> Training:
    """Validate and order the data. `clock` is for a part of a larger data set."""
    if given.y is None and options.formula is None:
        raise ValueError("This estimator requires y to be passed, but the target y is None.")
    table = as_table(given.X)
    vectors = read_vectors(table, given)
    gaps = Gaps(table, options.drops_missing)
    reader, ids = describe(options, table)

    codes, labels = read_groups(vectors.get("groups"), ids.get("groups"), table, gaps)
    has_groups = "groups" in ids or "groups" in vectors
    time = ids.get("time", vectors.get("time"))
    times = None
    if time is not None:
        if not has_groups:
            raise ValueError(
                "time was given without groups, so there is no subject whose visits it could "
                "order. Pass groups= to fit or set group_column; in cross-validation, set "
                "group_column or turn on metadata routing."
            )
        time = standardize(time)
        clock = clock or make_clock(time, survey(time, codes))
        times = clock.numbers(time)
        gaps.add_numbers(times, "time")
        if "time" in ids and "time" in vectors:
            _check_same(times, clock.numbers(vectors["time"]), "time", "time_column", gaps)
        reader = replace(reader, clock=clock)

    weights = read_weights(vectors.get("sample_weight"), gaps)
    y = read_response(vectors.get("y"), gaps)
    X: Array | list[Array]
    if options.formula is None:
        names = reader.terms[reader.has_intercept :]
        X = numeric_columns(without_columns(table, list(reader.id_positions)), names)
        gaps.add_columns(X, names)
    else:
        reader, X, y = _apply_formula(options, reader, table, y, weights, gaps)
    assert y is not None

    order = order_rows(codes, times, _rows_to_keep(gaps, weights))
    repeat = None
    if time is not None and (row := order.first_repeat()) is not None:
        group = ids.get("groups", vectors.get("groups"))
        repeat = f"group {value_at(group, row)!r} has the time {value_at(time, row)} more than once"
    n_dropped = 0 if gaps.rows is None else int(gaps.rows.sum())
    findings = Findings(has_groups, len(order.rows), n_dropped, repeat)
    return Training(reader, findings, Rows(X, y, weights, order), labels)


def read_vectors(table: Table, given: Arguments) -> dict[str, Vector]:
    """The arguments beside X that were given, each checked to line up with it."""
    vectors = {}
    for name, values in zip(given._fields[1:], given[1:], strict=True):
        if name == "sample_weight" and isinstance(values, Real):
            values = np.full(len(table), values)
        if values is None:
            continue
        vectors[name] = vector = as_vector(values, name)
        if name == "y" and getattr(values, "ndim", 1) == 2:
            column_or_1d(np.empty((1, 1)), warn=True)  # scikit-learn's usual warning
        if len(vector) != len(table):
            raise ValueError(
                f"X has {len(table)} rows and {name} has {len(vector)}: inconsistent numbers of "
                "samples. Filter them together, or keep them in one table and use group_column."
            )
    check_aligned(given._asdict())
    return vectors


def read_weights(values: Vector | None, gaps: Gaps) -> Array | None:
    if values is None:
        return None
    weights = as_floats(values, "sample_weight")
    gaps.add_numbers(weights, "sample_weight")
    if (negative := weights < 0).any():
        row = int(negative.argmax())
        raise ValueError(
            f"sample_weight is negative ({weights[row]:g}) in {gaps.where(row)}. Weights must be "
            "zero or more; zero leaves a row out."
        )
    return weights


def read_response(values: Vector | None, gaps: Gaps) -> Array | None:
    if values is None:
        return None
    y = as_floats(values, "y")
    gaps.add_numbers(y, "y")
    return y


def describe(options: Options, table: Table) -> tuple[Reader, dict[str, Vector]]:
    """The reader of a model with no formula, and the id columns."""
    wanted = {"groups": "group_column", "time": "time_column"}
    positions = {
        name: locate(table, column, parameter)
        for name, parameter in wanted.items()
        if (column := getattr(options, parameter)) is not None
    }
    id_positions = tuple(positions.values())
    if len(set(id_positions)) < len(id_positions):
        raise ValueError("group_column and time_column are the same column. Name two, or only one.")
    n_features = table.shape[1] - len(id_positions)
    names, features, id_labels = [f"x{k}" for k in range(n_features)], None, ()
    if isinstance(table, pd.DataFrame):
        if not table.columns.is_unique:
            twice = table.columns[table.columns.duplicated()][0]
            raise ValueError(f"X has more than one column named {twice!r}. Rename or drop one.")
        id_labels = tuple(table.columns[k] for k in id_positions)
        labels = [label for label in table.columns if label not in id_labels]
        if labels and all(isinstance(label, str) for label in labels):
            names, features = labels, tuple(labels)
        elif any(isinstance(label, str) for label in labels) and options.formula is None:
            raise TypeError(
                "Some column names of X are text and some are not. Make them all text with "
                "X.columns = X.columns.astype(str)."
            )
    intercept = "Intercept"
    while intercept in names:
        intercept = f"({intercept})"
    terms = (intercept, *names) if options.fit_intercept else tuple(names)
    reader = Reader(
        terms,
        options.fit_intercept,
        features,
        n_features,
        id_labels,
        id_positions,
        "groups" in positions,
        options.drops_missing,
        Clock(),
    )
    return reader, {name: column_at(table, position) for name, position in positions.items()}


def read_groups(
    argument: Vector | None, column: Vector | None, table: Table, gaps: Gaps
) -> tuple[Array, Any]:
    groups = argument if column is None else column
    if groups is None:
        rows = np.arange(len(table))
        return rows, table.index if isinstance(table, pd.DataFrame) else rows
    codes, labels = encode_groups(groups)
    gaps.add(codes < 0, "groups" if column is None else "The group column")
    if argument is not None and column is not None:
        _check_same(codes, encode_groups(argument)[0], "groups", "group_column", gaps)
    return codes, labels


def _check_same(first: Array, second: Array, argument: str, other: str, gaps: Gaps) -> None:
    differs = ~np.isclose(first, second, rtol=1e-12, atol=0, equal_nan=True)
    if gaps.rows is not None:
        differs &= ~gaps.rows
    if differs.any():
        raise ValueError(
            f"{argument} and {other} are both given, and disagree in "
            f"{gaps.where(differs.argmax())}. Give only one of them."
        )


def _rows_to_keep(gaps: Gaps, weights: Array | None) -> Array | None:
    keep = None if gaps.rows is None else ~gaps.rows
    if weights is not None and not weights.all():
        keep = weights > 0 if keep is None else keep & (weights > 0)
    return keep


def _apply_formula(
    options: Options,
    reader: Reader,
    table: Table,
    y: Array | None,
    weights: Array | None,
    gaps: Gaps,
) -> tuple[Reader, Array, Array]:
    left, right = formula.parse(options.formula, table, reader.id_labels, options.fit_intercept)
    frame = right.check_columns(table)
    for side in (left, right):
        if side is not None:
            add_formula_gaps(side, frame, gaps)
    # Transforms and levels must learn from the rows that are fitted, and from no others.
    keep = _rows_to_keep(gaps, weights)
    complete = frame if keep is None else frame[keep]
    if not len(complete):
        raise no_rows_error()

    if left is not None:
        left, values = left.fit(complete)
        if values.shape[1] != 1 or not all(left.numeric):
            raise ValueError(
                f"The formula's left side must be one numeric column; got {list(left.names)}."
            )
        response = spread_rows(left, values, keep, gaps)[:, 0]
        if y is not None:
            given = y if keep is None else np.where(keep, y, np.nan)
            _check_same(given, response, "y", "the formula's left side", gaps)
        y = response
    elif y is None:
        raise ValueError("y is None and the formula has no left side. Pass y, or write 'y ~ ...'.")
    right, values = right.fit(complete)
    reader = replace(
        reader,
        terms=right.names,
        has_intercept=right.has_intercept,
        features=right.columns,
        n_features=len(right.columns),
        response=left,
        predictors=right,
    )
    return reader, spread_rows(right, values, keep, gaps)[:, right.has_intercept :], y


def no_rows_error() -> ValueError:
    return ValueError(
        "No rows are left to fit: X is empty, or every row has a missing value or a weight of "
        "zero. Check the data and sample_weight."
    )

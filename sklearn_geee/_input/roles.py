"""The roles that a column can have other than predictor: group, time, offset, weight and so on.

A role's values may be in columns of X, in its index, or in an argument of `fit`. This module finds
them and converts them to numbers. To add a role, add an entry to `ROLES`, which is at the end of
the file because it refers to the functions that read each role.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from numbers import Real
from typing import NamedTuple, cast

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.utils.validation import column_or_1d, validate_data

from sklearn_geee._columns.audit import Audit
from sklearn_geee._columns.frames import (
    Table,
    Vector,
    as_table,
    as_vector,
    by_name,
    column_at,
    index_names,
    locate,
    without_columns,
)
from sklearn_geee._columns.labels import read_ids
from sklearn_geee._columns.numbers import as_floats
from sklearn_geee._columns.times import (
    calendar_of,
    find_date_format,
    level_order_warning,
    make_time_scale,
    packed_dates_warning,
    standardize_times,
    two_digit_years_warning,
)
from sklearn_geee._fixed_effects.absorption import (
    effect_columns,
    parse_effects,
    read_effects,
    split_at_bar,
)
from sklearn_geee._input.reader import Reader
from sklearn_geee._typing import Array, ColumnNames, Data

# A role can be made of this many columns. A longer list is taken to hold the values themselves,
# which `locate` refuses with an explanation.
_MAX_COLUMNS_PER_ROLE = 10


class Arguments(NamedTuple):
    """The arguments of `fit`, as given."""

    X: Data
    y: Data = None
    sample_weight: Data = None
    groups: Data = None
    time: Data = None


@dataclass
class ParsedTable:
    """A table and what has been read from it so far. Each step of reading fills in more."""

    reader: Reader
    table: Table
    audit: Audit
    vectors: dict[str, Sequence[Vector]] = field(default_factory=dict)  # each role's raw columns
    values: dict[str, Array] = field(default_factory=dict)  # each role's values, as numbers
    group_labels: pd.Index | Array | None = None  # the label of each group's code
    design: Array | list[Array] = field(default_factory=list)  # a matrix, or a list of its columns
    dropout_design: Array | None = None


class Role(NamedTuple):
    """How one role is specified and read.

    `read(vectors, what, parsed)` converts its columns to numbers, and calls them `what` in
    messages. If `parameter` is None, the argument of `fit` may name the column instead.
    """

    name: str  # also the name of its argument of `fit`, if it has one
    parameter: str | None  # the estimator's parameter that names its column
    read: Callable[[Sequence[Vector], str, ParsedTable], Array]
    has_parts: bool = False  # whether it can be made of several columns
    is_needed: bool = False  # whether a model that has it needs it for every prediction
    may_overlap: bool = False  # whether its columns may have another role too


def place_roles(reader: Reader, table: Table, given: Arguments) -> Reader:
    """Return the reader with each role located in X, and the other columns as its predictors."""
    if isinstance(table, pd.DataFrame) and not table.columns.is_unique:
        duplicate = table.columns[table.columns.duplicated()][0]
        raise ValueError(f"X has more than one column named {duplicate!r}. Rename or drop one.")
    labels, positions = {}, {}
    claimed_by: dict[tuple[Hashable, int | None], str] = {}
    for name, columns in (reader.wanted | named_columns(given)).items():
        role = ROLES[name]
        parameter = role.parameter or name
        places = [_place(table, column, parameter) for column in _as_list(role, columns, table)]
        if not role.may_overlap:
            for place in places:
                if place in claimed_by:
                    raise ValueError(
                        f"{claimed_by[place]} and {parameter} are the same column. Name two "
                        "different columns, or set only one of them."
                    )
                claimed_by[place] = parameter
        positions[name] = tuple(position for _, position in places if position is not None)
        if isinstance(table, pd.DataFrame):
            labels[name] = tuple(label for label, _ in places)
    if positions:
        reader = replace(reader, labels=labels, positions=positions)
    return _name_predictors(reader, table)


def with_effects(reader: Reader, has_groups: bool) -> Reader:
    """Return the reader with its fixed effects parsed, and their columns listed as a role.

    The effects follow a bar in the formula, or come from `fixed_effects`. If there are no groups,
    the first effect defines the clusters.
    """
    if reader.effects:
        return reader
    after_bar = split_at_bar(reader.formula)[1] if isinstance(reader.formula, str) else None
    named = reader.wanted.get("effects")
    if after_bar is not None and named is not None:
        raise ValueError("The formula has a bar, and fixed_effects is set too. Use only one.")
    if after_bar is not None:
        effects = parse_effects(after_bar)
    elif named is not None:
        effects = [(column,) for column in (named if isinstance(named, list | tuple) else [named])]
    else:
        return reader
    effects = list(dict.fromkeys(effects))
    role_columns = {role: columns for role, columns in reader.wanted.items() if role != "effects"}
    if effects:
        role_columns["effects"] = effect_columns(effects)
        if not has_groups and "groups" not in role_columns:
            role_columns["groups"] = list(effects[0])
    return replace(reader, wanted=role_columns, effects=tuple(effects))


def is_the_cluster(reader: Reader) -> list[bool]:
    """Return, for each fixed effect, whether it is made of the same columns as the groups."""
    places = reader.labels or reader.positions
    place_of = dict(zip(effect_columns(reader.effects), places["effects"], strict=True))
    group_places = set(places.get("groups", ()))
    return [{place_of[column] for column in effect} == group_places for effect in reader.effects]


def named_columns(given: Arguments) -> dict[str, str]:
    """Return the arguments that name a column of X instead of holding the values."""
    may_name = (name for name, role in ROLES.items() if role.parameter is None)
    return {name: value for name in may_name if isinstance(value := getattr(given, name), str)}


def from_columns(role: Role, reader: Reader, table: Table) -> list[Vector] | None:
    """Return the role's columns, or None if it has none or this table lacks them."""
    if isinstance(table, pd.DataFrame) and reader.labels:
        labels = reader.labels.get(role.name, ())
        is_present = (label in table.columns or label in index_names(table) for label in labels)
        if labels and all(is_present):
            return [by_name(table, label) for label in labels]
        return None
    if role_positions(reader, table) and (positions := reader.positions.get(role.name)):
        return [column_at(table, position) for position in positions]
    return None


def has_role(reader: Reader, name: str, table: Table) -> bool:
    """Return whether the table holds the columns of the role `name`."""
    return from_columns(ROLES[name], reader, table) is not None


def from_argument(role: Role, values: Data, table: Table) -> list[Vector] | None:
    """Return the role's argument as vectors as long as X, or None if it was not given."""
    name = role.name
    if values is None:
        return None
    if isinstance(values, str) and role.parameter is None:
        label, _ = _place(table, values, name)
        return [by_name(table, label)]
    if name == "sample_weight" and isinstance(values, Real):
        values = np.full(len(table), values)
    shape: tuple[int, ...] = getattr(values, "shape", ())
    if role.has_parts and len(shape) == 2 and shape[1] > 1:
        parts = as_table(values)
        vectors = [column_at(parts, position) for position in range(shape[1])]
    else:
        vectors = [as_vector(values, name)]
    if name == "y" and getattr(values, "ndim", 1) == 2:
        # This only issues scikit-learn's usual warning about a column-vector y.
        column_or_1d(np.empty((1, 1)), warn=True)
    if len(vectors[0]) != len(table):
        raise ValueError(
            f"X has {len(table)} rows and {name} has {len(vectors[0])}: inconsistent numbers of "
            "samples. Filter them together, or keep them in one table and use group_column."
        )
    return vectors


def role_positions(reader: Reader, table: Table) -> list[int]:
    """Return the positions of the table's columns that have a role.

    New data may come without them. Where there are no labels, only the table's width can show that.
    """
    if isinstance(table, pd.DataFrame) and reader.labels:
        role_labels = [label for labels in reader.labels.values() for label in labels]
        return [k for k, label in enumerate(table.columns) if label in role_labels]
    positions = sorted({k for of_role in reader.positions.values() for k in of_role})
    is_as_in_training = not reader.names or table.shape[1] == reader.n_features + len(positions)
    return positions if is_as_in_training else []


def check_features(reader: Reader, table: Table, estimator_name: str) -> None:
    """Have scikit-learn check the predictors against those of training.

    A formula checks its own columns, so nothing is done for one.
    """
    if reader.predictors is not None:
        return
    features = without_columns(table, role_positions(reader, table))
    if features.shape[1] or reader.n_features:
        estimator = _estimator_class_named(estimator_name)()
        vars(estimator).update(reader.feature_attributes())
        validate_data(estimator, features, reset=False, skip_check_array=True)


@cache
def _estimator_class_named(name: str) -> type:
    """Return an empty estimator class, so that scikit-learn's messages show the given name."""
    return type(name, (BaseEstimator,), {})


def _as_list(role: Role, columns: ColumnNames, table: Table) -> list[Hashable]:
    """Return the columns that a parameter names. A tuple may be one column's label, or several."""
    is_label = isinstance(columns, tuple) and columns in list(getattr(table, "columns", ()))
    if (
        role.has_parts
        and isinstance(columns, list | tuple)
        and not is_label
        and 0 < len(columns) <= _MAX_COLUMNS_PER_ROLE
    ):
        return list(columns)
    return [cast(Hashable, columns)]


def _place(table: Table, column: Hashable, parameter: str) -> tuple[Hashable, int | None]:
    """Return the column's label (None in an array) and its position (None in the index)."""
    if isinstance(column, str) and column in index_names(table):
        return column, None
    position = locate(table, column, parameter)
    label = table.columns[position] if isinstance(table, pd.DataFrame) else None
    return label, position


def _name_predictors(reader: Reader, table: Table) -> Reader:
    """Return the reader with the names of the columns that have no role, or else x0, x1, ..."""
    with_role = role_positions(reader, table)
    n_features = table.shape[1] - len(with_role)
    names, features = [f"x{k}" for k in range(n_features)], None
    if isinstance(table, pd.DataFrame):
        labels = [label for k, label in enumerate(table.columns) if k not in with_role]
        if labels and all(isinstance(label, str) for label in labels):
            names, features = labels, tuple(labels)
        elif any(isinstance(label, str) for label in labels) and reader.formula is None:
            raise TypeError(
                "Some column names of X are text and some are not. Make them all text with "
                "X.columns = X.columns.astype(str)."
            )
    intercept = "Intercept"
    while intercept in names:
        intercept = f"({intercept})"
    terms = (intercept, *names) if reader.has_intercept else tuple(names)
    return replace(reader, names=terms, features=features, n_features=n_features)


def _read_groups(vectors: Sequence[Vector], what: str, parsed: ParsedTable) -> Array:
    """Return each row's group code, and record the groups' labels in `parsed`."""
    codes, labels = read_ids(vectors, what, parsed.audit)
    parsed.group_labels = labels
    is_array_column = isinstance(parsed.table, np.ndarray) and "groups" in parsed.reader.wanted
    if is_array_column and _has_fractions(labels):
        parsed.audit.add_warning(
            "fractions",
            what,
            f"{what} holds fractions, as a predictor would, but is read as the subjects' ids. If a "
            "meta-estimator such as BaggingRegressor passes on only some columns, leave the id out "
            "of X, turn on metadata routing and pass groups=.",
        )
    return codes


def _has_fractions(labels: Array) -> bool:
    return labels.dtype.kind == "f" and bool((labels % 1).any())


def _read_subgroups(vectors: Sequence[Vector], what: str, parsed: ParsedTable) -> Array:
    return read_ids(vectors, what, parsed.audit)[0]


def _read_effects(vectors: Sequence[Vector], what: str, parsed: ParsedTable) -> Array:
    reader = parsed.reader
    return read_effects(reader.effects, is_the_cluster(reader), vectors, parsed.audit)


def _read_time(vectors: Sequence[Vector], what: str, parsed: ParsedTable) -> Array:
    """Return the times as numbers. If the reader has no time scale yet, it learns one from them."""
    (times,), time_scale, audit = vectors, parsed.reader.time_scale, parsed.audit
    if "groups" not in parsed.values:
        raise ValueError(
            "time was given without groups, but times only order the visits within a subject. "
            "Pass groups= to fit or set group_column; in cross-validation, set group_column or "
            "turn on metadata routing."
        )
    if time_scale is None:
        spelling = find_date_format(times)
        times = standardize_times(times, spelling, audit)
        time_scale = make_time_scale(times, calendar_of(times, parsed.values["groups"]), spelling)
        parsed.reader = replace(parsed.reader, time_scale=time_scale)
    numbers = time_scale.numbers(times)
    audit.add_numbers(numbers, what)
    if time_scale.kind == "number" and (message := packed_dates_warning(numbers)):
        audit.add_warning("packed", "time", message)
    if time_scale.kind == "number" and (message := two_digit_years_warning(numbers)):
        audit.add_warning("century", "time", message)
    if time_scale.levels and (message := level_order_warning(time_scale.levels)):
        audit.add_warning("order", "time", message)
    return numbers


def _read_numbers(vectors: Sequence[Vector], what: str, parsed: ParsedTable) -> Array:
    """Return the column as floats, and report any missing or infinite value to the audit."""
    values = as_floats(vectors[0], what, audit=parsed.audit)
    parsed.audit.add_numbers(values, what)
    return values


def _read_weights(vectors: Sequence[Vector], what: str, parsed: ParsedTable) -> Array:
    """Return the weights as floats. Raise if one is negative."""
    weights = _read_numbers(vectors, what, parsed)
    if (is_negative := np.less(weights, 0)).any():
        row = int(is_negative.argmax())
        raise ValueError(
            f"{what} is negative ({weights[row]:g}) in {parsed.audit.where(row)}. Weights must be "
            "zero or more; zero leaves a row out."
        )
    return weights


# The roles are read in this order.
ROLES = {
    role.name: role
    for role in (
        Role("groups", "group_column", _read_groups, has_parts=True),
        Role("subgroups", "subgroup_column", _read_subgroups, has_parts=True),
        Role("effects", "fixed_effects", _read_effects, has_parts=True, may_overlap=True),
        Role("time", "time_column", _read_time),
        Role("offset", "offset_column", _read_numbers, is_needed=True),
        Role("sample_weight", None, _read_weights),
        Role("y", None, _read_numbers),
    )
}

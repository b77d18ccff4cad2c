"""The roles that a column can have beside that of a predictor. A new role is one entry.

Finding each role's values: among the columns of X, in its index, or in an argument.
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
    levels_out_of_order,
    make_time_scale,
    packed_dates,
    standardize_times,
    text_spelling,
)
from sklearn_geee._fixed_effects.absorption import (
    effect_columns,
    parse_effects,
    read_effects,
    split_at_bar,
)
from sklearn_geee._input.reader import Reader
from sklearn_geee._typing import Array, ColumnNames, Data


class Arguments(NamedTuple):
    """The arguments of `fit`, as given."""

    X: Data
    y: Data = None
    sample_weight: Data = None
    groups: Data = None
    time: Data = None


@dataclass
class Reading:
    """One table on its way in. Each step adds to it."""

    reader: Reader
    table: Table
    audit: Audit
    vectors: dict[str, Sequence[Vector]] = field(default_factory=dict)  # by role, as found
    values: dict[str, Array] = field(default_factory=dict)  # by role, as numbers
    group_labels: pd.Index | Array | None = None  # of each code
    design: Array | list[Array] = field(default_factory=list)  # a matrix, or its columns
    dropout_design: Array | None = None


class Role(NamedTuple):
    name: str  # also that of its argument of `fit`, if it has one
    parameter: str | None  # of the estimator, that names its column; if None the argument can
    read: Callable[[Sequence[Vector], str, Reading], Array]
    has_parts: bool = False  # several columns can make it up
    is_needed: bool = False  # by every prediction, once a model has it
    may_share: bool = False  # its columns with another role


def _read_groups(vectors: Sequence[Vector], what: str, reading: Reading) -> Array:
    codes, labels = read_ids(vectors, what, reading.audit)
    reading.group_labels = labels
    if (
        isinstance(reading.table, np.ndarray)
        and "groups" in reading.reader.wanted
        and _has_fractions(labels)
    ):
        reading.audit.add_warning(
            "fractions",
            what,
            f"{what} holds fractions, as a predictor would, and is read as the subjects' ids. If a "
            "meta-estimator such as BaggingRegressor hands on only some columns, leave the id out "
            "of X, turn on metadata routing and pass groups=.",
        )
    return codes


def _has_fractions(labels: Array) -> bool:
    return labels.dtype.kind == "f" and bool((labels % 1).any())


def _read_subgroups(vectors: Sequence[Vector], what: str, reading: Reading) -> Array:
    return read_ids(vectors, what, reading.audit)[0]


def _read_effects(vectors: Sequence[Vector], what: str, reading: Reading) -> Array:
    reader = reading.reader
    return read_effects(reader.effects, is_the_cluster(reader), vectors, reading.audit)


def _read_time(vectors: Sequence[Vector], what: str, reading: Reading) -> Array:
    (times,), time_scale, audit = vectors, reading.reader.time_scale, reading.audit
    if "groups" not in reading.values:
        raise ValueError(
            "time was given without groups, so there is no subject whose visits it could order. "
            "Pass groups= to fit or set group_column; in cross-validation, set group_column or "
            "turn on metadata routing."
        )
    if time_scale is None:
        spelling = text_spelling(times)
        times = standardize_times(times, spelling, audit)
        time_scale = make_time_scale(times, calendar_of(times, reading.values["groups"]), spelling)
        reading.reader = replace(reading.reader, time_scale=time_scale)
    numbers = time_scale.numbers(times)
    audit.add_numbers(numbers, what)
    if time_scale.kind == "number" and (message := packed_dates(numbers)):
        audit.add_warning("packed", "time", message)
    if time_scale.levels and (message := levels_out_of_order(time_scale.levels)):
        audit.add_warning("order", "time", message)
    return numbers


def _read_numbers(vectors: Sequence[Vector], what: str, reading: Reading) -> Array:
    values = as_floats(vectors[0], what, audit=reading.audit)
    reading.audit.add_numbers(values, what)
    return values


def _read_weights(vectors: Sequence[Vector], what: str, reading: Reading) -> Array:
    weights = _read_numbers(vectors, what, reading)
    if (negative := np.less(weights, 0)).any():
        row = int(negative.argmax())
        raise ValueError(
            f"{what} is negative ({weights[row]:g}) in {reading.audit.where(row)}. Weights must be "
            "zero or more; zero leaves a row out."
        )
    return weights


# In the order in which they are read.
ROLES = {
    role.name: role
    for role in (
        Role("groups", "group_column", _read_groups, has_parts=True),
        Role("subgroups", "subgroup_column", _read_subgroups, has_parts=True),
        Role("effects", "fixed_effects", _read_effects, has_parts=True, may_share=True),
        Role("time", "time_column", _read_time),
        Role("offset", "offset_column", _read_numbers, is_needed=True),
        Role("sample_weight", None, _read_weights),
        Role("y", None, _read_numbers),
    )
}


def place_roles(reader: Reader, table: Table, given: Arguments) -> Reader:
    """`reader` with the place of each role in X, and the other columns as its predictors."""
    if isinstance(table, pd.DataFrame) and not table.columns.is_unique:
        twice = table.columns[table.columns.duplicated()][0]
        raise ValueError(f"X has more than one column named {twice!r}. Rename or drop one.")
    labels, positions = {}, {}
    owners: dict[tuple[Hashable, int | None], str] = {}
    for name, wanted in (reader.wanted | named_columns(given)).items():
        role = ROLES[name]
        places = [
            _place(table, part, role.parameter or name) for part in _parts(role, wanted, table)
        ]
        for place in () if role.may_share else places:
            if place in owners:
                raise ValueError(
                    f"{owners[place]} and {role.parameter or name} are the same column. Name two, "
                    "or only one."
                )
            owners[place] = role.parameter or name
        positions[name] = tuple(position for _, position in places if position is not None)
        if isinstance(table, pd.DataFrame):
            labels[name] = tuple(label for label, _ in places)
    if positions:
        reader = replace(reader, labels=labels, positions=positions)
    return _name_predictors(reader, table)


def named_columns(given: Arguments) -> dict[str, str]:
    """The arguments that name a column of X instead of holding the values."""
    may_name = (name for name, role in ROLES.items() if role.parameter is None)
    return {name: value for name in may_name if isinstance(value := getattr(given, name), str)}


def from_columns(role: Role, reader: Reader, table: Table) -> list[Vector] | None:
    """The role's columns, if it has any and this table holds them."""
    if isinstance(table, pd.DataFrame) and reader.labels:
        labels = reader.labels.get(role.name, ())
        if labels and all(one in table.columns or one in index_names(table) for one in labels):
            return [by_name(table, label) for label in labels]
        return None
    if role_positions(reader, table) and (positions := reader.positions.get(role.name)):
        return [column_at(table, position) for position in positions]
    return None


def has_role(reader: Reader, name: str, table: Table) -> bool:
    return from_columns(ROLES[name], reader, table) is not None


def from_argument(role: Role, values: Data, table: Table) -> list[Vector] | None:
    """The role's argument, if it was given, checked to be as long as X."""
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
        column_or_1d(np.empty((1, 1)), warn=True)  # scikit-learn's usual warning
    if len(vectors[0]) != len(table):
        raise ValueError(
            f"X has {len(table)} rows and {name} has {len(vectors[0])}: inconsistent numbers of "
            "samples. Filter them together, or keep them in one table and use group_column."
        )
    return vectors


def role_positions(reader: Reader, table: Table) -> list[int]:
    """Of the columns that have a role. New data may come without them."""
    if isinstance(table, pd.DataFrame) and reader.labels:
        labels = [label for found in reader.labels.values() for label in found]
        return [k for k, label in enumerate(table.columns) if label in labels]
    positions = sorted({position for found in reader.positions.values() for position in found})
    in_training = not reader.names or table.shape[1] == reader.n_features + len(positions)
    return positions if in_training else []


def check_features(reader: Reader, table: Table, estimator_name: str) -> None:
    """scikit-learn's check of the columns against those of training. A formula has its own."""
    if reader.predictors is not None:
        return
    features = without_columns(table, role_positions(reader, table))
    if features.shape[1] or reader.n_features:
        expected = _stand_in(estimator_name)()
        vars(expected).update(reader.feature_attributes())
        validate_data(expected, features, reset=False, skip_check_array=True)


@cache
def _stand_in(name: str) -> type:
    """scikit-learn's messages name the class that expects the columns."""
    return type(name, (BaseEstimator,), {})


def _parts(role: Role, wanted: ColumnNames, table: Table) -> list[Hashable]:
    is_label = isinstance(wanted, tuple) and wanted in list(getattr(table, "columns", ()))
    # A longer list holds the values themselves, which `locate` refuses in words.
    if (
        role.has_parts
        and isinstance(wanted, list | tuple)
        and not is_label
        and 0 < len(wanted) <= 10
    ):
        return list(wanted)
    return [cast(Hashable, wanted)]


def _place(table: Table, column: Hashable, parameter: str) -> tuple[Hashable, int | None]:
    """The label, and the position unless it is a level of the index."""
    if isinstance(column, str) and column in index_names(table):
        return column, None
    position = locate(table, column, parameter)
    return table.columns[position] if isinstance(table, pd.DataFrame) else None, position


def _name_predictors(reader: Reader, table: Table) -> Reader:
    taken = role_positions(reader, table)
    n_features = table.shape[1] - len(taken)
    names, features = [f"x{k}" for k in range(n_features)], None
    if isinstance(table, pd.DataFrame):
        labels = [label for k, label in enumerate(table.columns) if k not in taken]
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


def with_effects(reader: Reader, has_groups: bool) -> Reader:
    """With its fixed effects as a role. Without groups, the first of them is the cluster."""
    if reader.effects:
        return reader
    written = split_at_bar(reader.formula)[1] if isinstance(reader.formula, str) else None
    named = reader.wanted.get("effects")
    if written is not None and named is not None:
        raise ValueError("The formula has a bar, and fixed_effects is set too. Use only one.")
    if written is not None:
        effects = parse_effects(written)
    elif named is not None:
        effects = [(one,) for one in (named if isinstance(named, list | tuple) else [named])]
    else:
        return reader
    effects = list(dict.fromkeys(effects))
    wanted = {role: one for role, one in reader.wanted.items() if role != "effects"}
    if effects:
        wanted["effects"] = effect_columns(effects)
        if not has_groups and "groups" not in wanted:
            wanted["groups"] = list(effects[0])
    return replace(reader, wanted=wanted, effects=tuple(effects))


def is_the_cluster(reader: Reader) -> list[bool]:
    """For each effect, whether it is made of the groups' own columns."""
    places = reader.labels or reader.positions
    columns = dict(zip(effect_columns(reader.effects), places["effects"], strict=True))
    return [
        {columns[one] for one in effect} == set(places.get("groups", ()))
        for effect in reader.effects
    ]

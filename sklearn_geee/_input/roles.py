"""The roles that a column can have beside that of a predictor. A new role is one entry."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from sklearn_geee._input.effects import read_effects
from sklearn_geee._input.reader import Reader
from sklearn_geee._input.tables.audit import Audit
from sklearn_geee._input.tables.frames import Table, Vector
from sklearn_geee._input.tables.labels import read_ids
from sklearn_geee._input.tables.numbers import as_floats
from sklearn_geee._input.times import dates
from sklearn_geee._input.times.clock import make_clock, standardize, survey, text_spelling
from sklearn_geee._typing import Array, Data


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
        reading.audit.doubt(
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
    return read_effects(reading.reader, vectors, reading.audit)


def _read_time(vectors: Sequence[Vector], what: str, reading: Reading) -> Array:
    (times,), clock, audit = vectors, reading.reader.clock, reading.audit
    if "groups" not in reading.values:
        raise ValueError(
            "time was given without groups, so there is no subject whose visits it could order. "
            "Pass groups= to fit or set group_column; in cross-validation, set group_column or "
            "turn on metadata routing."
        )
    if clock is None:
        spelling = text_spelling(times)
        times = standardize(times, spelling, audit)
        clock = make_clock(times, survey(times, reading.values["groups"]), spelling)
        reading.reader = replace(reading.reader, clock=clock)
    numbers = clock.numbers(times)
    audit.add_numbers(numbers, what)
    if clock.kind == "number" and (doubt := dates.packed_dates(numbers)):
        audit.doubt("packed", "time", doubt)
    if clock.levels and (doubt := dates.levels_out_of_order(clock.levels)):
        audit.doubt("order", "time", doubt)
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

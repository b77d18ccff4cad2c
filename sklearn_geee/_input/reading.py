"""The one way in for data: find each role, read and diagnose it, mask rows, build the design.

Fitting, predicting, scoring and each partition on Dask all take these steps.

Reading the id columns of a table, and nothing else of it.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse

from sklearn_geee._checks import listed
from sklearn_geee._columns.audit import Audit, no_rows_error
from sklearn_geee._columns.frames import Table, Vector, as_table, check_aligned, without_columns
from sklearn_geee._columns.memory import check_memory
from sklearn_geee._columns.numbers import numeric_columns
from sklearn_geee._columns.times import TimeScale
from sklearn_geee._input.data_checks import check_response_scale
from sklearn_geee._input.formula import parse_dropout, parse_formula
from sklearn_geee._input.reader import Reader
from sklearn_geee._input.roles import (
    ROLES,
    Arguments,
    Reading,
    from_argument,
    from_columns,
    place_roles,
    role_positions,
    with_effects,
)
from sklearn_geee._input.term_list import TermList, as_frame
from sklearn_geee._typing import Array, ColumnNames

_FIRST_ROWS = 20  # of each part, on which to see whether a term depends on other rows


def read_first(reader: Reader, given: Arguments, n_expectiles: int) -> Reading:
    """Read training data, from which the reader learns."""
    if given.y is None and reader.formula is None:
        raise ValueError("This estimator requires y to be passed, but the target y is None.")
    if sparse.issparse(given.X) and given.X.ndim == 2:
        n_rows, n_columns = given.X.shape
        check_memory(n_rows, n_columns, n_expectiles, "X is sparse, and has to be made dense")
    table = as_table(given.X)
    reader = read_column_names(reader, table, given)
    if reader.formula is None:
        check_memory(len(table), reader.n_features, n_expectiles)
    reading = _read(reader, table, given, ROLES, n_expectiles)
    name = getattr(reading.vectors.get("y", [None])[0], "name", None)
    if isinstance(name, str):
        reading.reader = replace(reading.reader, given_name=name)
    add_dropout_design(reading, learns=True)
    return reading


def read_again(
    reader: Reader,
    table: Table,
    given: Arguments,
    roles: Collection[str],
    is_training: bool = False,
) -> Reading:
    """Read the predictors and `roles` as in training."""
    return _read(reader, table, given, roles, None, is_training)


def read_column_names(reader: Reader, table: Table, given: Arguments) -> Reader:
    """What the columns' names alone tell: the place of each role, and the formula's terms."""
    reader = place_roles(with_effects(reader, given.groups is not None), table, given)
    if reader.formula is None:
        return reader
    reserved = [label for labels in reader.labels.values() for label in labels]
    left, right, offsets = parse_formula(reader.formula, table, reserved, reader.has_intercept)
    return replace(reader, response=left, predictors=right, offsets=offsets)


def representative_rows(reader: Reader, given: Arguments, most: int) -> Array:
    """Of one part of the data, a few usable rows from which its formulas learn as from all.

    A smooth needs its distinct values, of which it gets no more than `most`.
    """
    table = as_frame(as_table(given.X))
    reading = Reading(reader, table, Audit(table, reader.drops_missing))
    for name in ROLES:
        read_role(reading, name, given)
    frame, sides = with_arguments(table, reading.vectors), reader.sides
    for side in sides:
        side.audit_columns(frame, reading.audit)
    if reader.predictors is None:
        _apply_columns(reading)
    rows = _representative_rows(reading, frame, sides, most)
    if reader.dropout_formula is not None:
        side, reading.audit = _parse_dropout(reading, frame), reading.audit.lenient()
        side.audit_columns(frame, reading.audit)
        rows = np.union1d(rows, _representative_rows(reading, frame, [side], most))
    return rows


def _representative_rows(
    reading: Reading, frame: pd.DataFrame, sides: list[TermList], most: int
) -> Array:
    keep, complete, audit = _usable_part(reading, frame)
    rows = [np.arange(min(len(complete), _FIRST_ROWS))]
    if len(complete):
        rows += [
            found for side in sides for found in side.representative_rows(complete, audit, most)
        ]
    usable = np.arange(len(frame)) if keep is None else keep.nonzero()[0]
    return usable[np.unique(np.concatenate(rows))]


def _parse_dropout(reading: Reading, frame: pd.DataFrame) -> TermList:
    """Its `.` takes the response and the time, but no column with another role."""
    reader, seen = reading.reader, ("y", "time")
    reserved = [
        label for role in reader.labels if role not in seen for label in reader.labels[role]
    ]
    # A vector that has a name is there under its role's too.
    for role in filter(reading.vectors.__contains__, seen):
        name = getattr(reading.vectors[role][0], "name", None)
        if isinstance(name, str) and name != role and role not in as_frame(reading.table).columns:
            reserved.append(role)
    return parse_dropout(str(reader.dropout_formula), frame, reserved)


def add_dropout_design(reading: Reading, learns: bool) -> None:
    """The columns of a dropout formula. It sees the response and the time even if X lacks them."""
    reader = reading.reader
    if reader.dropout_formula is None:
        return
    frame = with_arguments(as_frame(reading.table), reading.vectors)
    side = reader.dropout_terms or _parse_dropout(reading, frame)
    # A value that only this formula lacks costs no row of the outcome, so it has its own audit.
    own = replace(reading, audit=reading.audit.lenient())
    side.audit_columns(frame, own.audit)
    keep, complete, audit = _usable_part(own, frame)
    if learns:
        if not len(complete):
            raise no_rows_error(audit.empty)
        side, columns = side.fit(complete, audit, 1, n_other_columns=len(reader.names))
        reading.reader = replace(reader, dropout_terms=side)
    else:
        columns = side.evaluate(complete, audit)
    spread = [_spread(one, keep) for one in columns]
    reading.dropout_design = np.reshape(spread, (len(spread), len(frame))).T


def with_arguments(frame: pd.DataFrame, vectors: Mapping[str, Sequence[Vector]]) -> pd.DataFrame:
    added: dict[str, Vector] = {}
    for role in filter(vectors.__contains__, ("y", "time")):
        vector = pd.Series(vectors[role][0])
        names = (name for name in (role, vector.name) if isinstance(name, str))
        added |= {name: vector.array for name in names if name not in frame.columns}
    return frame.assign(**added)


def _usable_part(reading: Reading, frame: pd.DataFrame) -> tuple[Array | None, pd.DataFrame, Audit]:
    """Transforms and levels must learn from the rows that are fitted, and from no others."""
    keep = reading.audit.usable(reading.values.get("sample_weight"))
    if keep is None:
        return None, frame, reading.audit
    return keep, frame[keep], reading.audit.of(keep)


def _read(
    reader: Reader,
    table: Table,
    given: Arguments,
    roles: Collection[str],
    n_expectiles: int | None,
    is_training: bool = True,
) -> Reading:
    """A formula learns if `n_expectiles` is given, which tells how much room the fit will need."""
    reading = Reading(reader, table, Audit(table, reader.drops_missing))
    check_aligned(given._asdict())
    for name, role in ROLES.items():
        if name in roles or role.is_needed:
            read_role(reading, name, given)
    if reader.predictors is None:
        _apply_columns(reading)
    else:
        # In training a formula's left side must agree with y. In scoring, y takes its place.
        with_response = "y" in roles and (is_training or "y" not in reading.values)
        _apply_formula(reading, reader.predictors, with_response, n_expectiles)
        if "y" in roles and not with_response:
            check_response_scale(reading)
    if "y" in roles and "y" not in reading.values:
        raise ValueError("y is None and the formula has no left side. Pass y, or write 'y ~ ...'.")
    return reading


def read_role(reading: Reading, name: str, given: Arguments) -> None:
    role, table = ROLES[name], reading.table
    argument = from_argument(role, getattr(given, name, None), table)
    # A response that was named in training is found again; weights count only where asked for.
    is_sought = role.parameter is not None or (name == "y" and argument is None)
    columns = from_columns(role, reading.reader, table) if is_sought else None
    if columns is None and role.is_needed and name in reading.reader.wanted:
        raise ValueError(
            f"X lacks the {name} ({role.parameter}={reading.reader.wanted[name]!r}), which every "
            "prediction needs. Add that column."
        )
    if columns is not None:
        label = getattr(columns[0], "name", None)
        what = f"The {role.parameter or name}" if label is None else f"Column {label!r}"
        reading.vectors[name], reading.values[name] = columns, role.read(columns, what, reading)
    if argument is not None and columns is None:
        reading.vectors[name], reading.values[name] = argument, role.read(argument, name, reading)
    elif argument is not None:
        other = role.read(argument, name, replace(reading))
        reading.audit.check_same(reading.values[name], other, name, str(role.parameter))


def _apply_columns(reading: Reading) -> None:
    reader, table = reading.reader, reading.table
    features = without_columns(table, role_positions(reader, table))
    reading.design = numeric_columns(features, reader.names[reader.has_intercept :], reading.audit)


def _apply_formula(
    reading: Reading, right: TermList, with_response: bool, n_expectiles: int | None
) -> None:
    reader, frame, learns = reading.reader, as_frame(reading.table), n_expectiles is not None
    left, offsets = reader.response if with_response else None, reader.offsets
    for side in filter(None, (left, right, offsets)):
        side.audit_columns(frame, reading.audit)
    keep, complete, audit = _usable_part(reading, frame)
    if learns and not len(complete):
        raise no_rows_error(audit.empty)

    def apply(side: TermList) -> tuple[TermList, list[Array]]:
        if n_expectiles is None:
            return side, [_spread(one, keep) for one in side.evaluate(complete, audit)]
        side, columns = side.fit(complete, audit, n_expectiles)
        return side, [_spread(one, keep) for one in columns]

    if left is not None:
        left.check_numeric(complete, audit)
        left, columns = apply(left)
        _set_response(reading, left, columns, keep)
    right, reading.design = apply(right)
    if offsets is not None:
        offsets, columns = apply(offsets)
        if len(columns) != len(offsets.terms) or any(
            one.levels for one in offsets.factors.values()
        ):
            raise ValueError(f"An offset must be one numeric column; got {listed(offsets.names)}.")
        _add_offsets(reading, columns, learns)
    if learns:
        needed = tuple(dict.fromkeys(right.columns + (offsets.columns if offsets else ())))
        reading.reader = replace(
            reader,
            names=right.names,
            has_intercept=right.has_intercept,
            features=needed,
            n_features=len(needed),
            response=left,
            predictors=right,
            offsets=offsets,
        )


def _add_offsets(reading: Reading, columns: list[Array], learns: bool) -> None:
    own = reading.values.get("offset")
    if learns and own is not None and any(not (abs(own - one) > 1e-9).any() for one in columns):
        reading.audit.add_warning(
            "twice",
            "offset",
            "offset_column and the formula's offset(...) are the same, so it is added twice. Give "
            "only one of them.",
        )
    reading.values["offset"] = sum(columns, np.zeros(len(columns[0])) if own is None else own)


def _set_response(
    reading: Reading, left: TermList, columns: list[Array], keep: Array | None
) -> None:
    if len(left.names) != 1 or any(one.levels is not None for one in left.factors.values()):
        raise ValueError(
            f"The formula's left side must be one numeric column; got {listed(left.names)}."
        )
    if (y := reading.values.get("y")) is not None:
        y = y if keep is None else np.where(keep, y, np.nan)
        reading.audit.check_same(y, columns[0], "y", "the formula's left side")
    reading.values["y"] = columns[0]


def _spread(values: Array, keep: Array | None) -> Array:
    """The values of the kept rows among all rows, with NaN in the others."""
    if keep is None:
        return values
    spread = np.full(len(keep), np.nan)
    spread[keep] = values
    return spread


def read_id_columns(
    table: pd.DataFrame, wanted: dict[str, ColumnNames], time_scale: TimeScale | None = None
) -> Reading:
    """`wanted` names each role's column. A missing id has the code −1, and a missing time NaN."""
    given = Arguments(table)
    reader = place_roles(Reader(False, True, "", wanted, time_scale=time_scale), table, given)
    reading = Reading(reader, table, Audit(table, drops_missing=True))
    for role in wanted:
        read_role(reading, role, given)
    reading.audit.warn()
    return reading

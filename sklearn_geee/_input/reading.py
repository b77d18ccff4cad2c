"""Parse a table: read and check each role, mark the incomplete rows, and build the design.

Fitting, predicting, scoring and each partition on Dask all take these same steps. `read_first`
learns from training data, and `read_again` applies what was learnt.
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
    ParsedTable,
    from_argument,
    from_columns,
    place_roles,
    role_positions,
    with_effects,
)
from sklearn_geee._input.term_list import TermList, as_frame
from sklearn_geee._typing import Array, ColumnNames


def read_first(reader: Reader, given: Arguments, n_expectiles: int) -> ParsedTable:
    """Parse training data. The result's reader has learnt the columns, levels and time scale."""
    if given.y is None and reader.formula is None:
        raise ValueError("This estimator requires y to be passed, but the target y is None.")
    if sparse.issparse(given.X) and given.X.ndim == 2:
        n_rows, n_columns = given.X.shape
        check_memory(n_rows, n_columns, n_expectiles, "X is sparse, and has to be made dense")
    table = as_table(given.X)
    reader = read_column_names(reader, table, given)
    if reader.formula is None:
        check_memory(len(table), reader.n_features, n_expectiles)
    parsed = _read(reader, table, given, ROLES, n_expectiles)
    name = getattr(parsed.vectors.get("y", [None])[0], "name", None)
    if isinstance(name, str):
        parsed.reader = replace(parsed.reader, given_name=name)
    add_dropout_design(parsed, learns=True)
    return parsed


def read_again(
    reader: Reader,
    table: Table,
    given: Arguments,
    roles: Collection[str],
    is_training: bool = False,
) -> ParsedTable:
    """Parse the predictors and `roles` with a reader that has been trained already."""
    return _read(reader, table, given, roles, None, is_training)


def read_column_names(reader: Reader, table: Table, given: Arguments) -> Reader:
    """Return the reader with each role located and the formula parsed. No row is read."""
    reader = place_roles(with_effects(reader, given.groups is not None), table, given)
    if reader.formula is None:
        return reader
    reserved = [label for labels in reader.labels.values() for label in labels]
    left, right, offsets = parse_formula(reader.formula, table, reserved, reader.has_intercept)
    return replace(reader, response=left, predictors=right, offsets=offsets)


def read_id_columns(
    table: pd.DataFrame, columns: dict[str, ColumnNames], time_scale: TimeScale | None = None
) -> ParsedTable:
    """Parse only the id and time columns of a table, which `columns` names for each role.

    A missing id gets the code −1, and a missing time is NaN.
    """
    given = Arguments(table)
    reader = Reader(
        has_intercept=False, drops_missing=True, formula="", wanted=columns, time_scale=time_scale
    )
    parsed = ParsedTable(place_roles(reader, table, given), table, Audit(table, drops_missing=True))
    for role in columns:
        read_role(parsed, role, given)
    parsed.audit.warn()
    return parsed


def _read(
    reader: Reader,
    table: Table,
    given: Arguments,
    roles: Collection[str],
    n_expectiles: int | None,
    is_training: bool = True,
) -> ParsedTable:
    """Read `roles` and the roles that every prediction needs, and build the design.

    A formula learns from the rows only if `n_expectiles` is given. That number determines how much
    memory the fit will need.
    """
    parsed = ParsedTable(reader, table, Audit(table, reader.drops_missing))
    check_aligned(given._asdict())
    for name, role in ROLES.items():
        if name in roles or role.is_needed:
            read_role(parsed, name, given)
    if reader.predictors is None:
        add_design_from_columns(parsed)
    else:
        # In training, a formula's left side must agree with y. In scoring, y takes its place.
        with_response = "y" in roles and (is_training or "y" not in parsed.values)
        _add_design_from_formula(parsed, reader.predictors, with_response, n_expectiles)
        if "y" in roles and not with_response:
            check_response_scale(parsed)
    if "y" in roles and "y" not in parsed.values:
        raise ValueError("y is None and the formula has no left side. Pass y, or write 'y ~ ...'.")
    return parsed


def read_role(parsed: ParsedTable, name: str, given: Arguments) -> None:
    """Add a role's values from its columns or its argument. If it has both, they must agree."""
    role, table = ROLES[name], parsed.table
    argument = from_argument(role, getattr(given, name, None), table)
    # A response column that was named in training is looked for again. A weight column is not,
    # because weights apply only to the call that asks for them.
    looks_in_table = role.parameter is not None or (name == "y" and argument is None)
    columns = from_columns(role, parsed.reader, table) if looks_in_table else None
    if columns is not None:
        label = getattr(columns[0], "name", None)
        what = f"The {role.parameter or name}" if label is None else f"Column {label!r}"
        parsed.vectors[name], parsed.values[name] = columns, role.read(columns, what, parsed)
        if argument is not None:
            # The argument is read into a copy, so that the columns' group labels are kept.
            argument_values = role.read(argument, name, replace(parsed))
            parsed.audit.check_same(parsed.values[name], argument_values, name, str(role.parameter))
    elif role.is_needed and name in parsed.reader.wanted:
        raise ValueError(
            f"X lacks the {name} ({role.parameter}={parsed.reader.wanted[name]!r}), which every "
            "prediction needs. Add that column."
        )
    elif argument is not None:
        parsed.vectors[name], parsed.values[name] = argument, role.read(argument, name, parsed)


def add_design_from_columns(parsed: ParsedTable) -> None:
    """Set the design of a model without a formula: the columns of X that have no role."""
    reader, table = parsed.reader, parsed.table
    features = without_columns(table, role_positions(reader, table))
    parsed.design = numeric_columns(features, reader.names[reader.has_intercept :], parsed.audit)


def _add_design_from_formula(
    parsed: ParsedTable, right: TermList, with_response: bool, n_expectiles: int | None
) -> None:
    """Set the design, the offset and, if `with_response`, the response from the formula."""
    reader, frame, learns = parsed.reader, as_frame(parsed.table), n_expectiles is not None
    left = reader.response if with_response else None
    offsets = reader.offsets
    for side in filter(None, (left, right, offsets)):
        side.audit_columns(frame, parsed.audit)
    keep, complete, audit = usable_part(parsed, frame)
    if learns and not len(complete):
        raise no_rows_error(audit.empty)

    def evaluate(side: TermList) -> tuple[TermList, list[Array]]:
        if n_expectiles is None:
            columns = side.evaluate(complete, audit)
        else:
            side, columns = side.fit(complete, audit, n_expectiles if side is right else 0)
        return side, [_on_all_rows(column, keep) for column in columns]

    if left is not None:
        left.check_numeric(complete, audit)
        left, columns = evaluate(left)
        _set_response(parsed, left, columns, keep)
    right, parsed.design = evaluate(right)
    if offsets is not None:
        offsets, columns = evaluate(offsets)
        is_categorical = any(factor.levels for factor in offsets.factors.values())
        if len(columns) != len(offsets.terms) or is_categorical:
            raise ValueError(f"An offset must be one numeric column; got {listed(offsets.names)}.")
        _add_offsets(parsed, columns, learns)
    if learns:
        features = tuple(dict.fromkeys(right.columns + (offsets.columns if offsets else ())))
        parsed.reader = replace(
            reader,
            names=right.names,
            has_intercept=right.has_intercept,
            features=features,
            n_features=len(features),
            response=left,
            predictors=right,
            offsets=offsets,
        )


def _set_response(
    parsed: ParsedTable, left: TermList, columns: list[Array], keep: Array | None
) -> None:
    """Take the response from the formula's left side. If y was given too, they must agree."""
    if len(left.names) != 1 or any(factor.levels is not None for factor in left.factors.values()):
        raise ValueError(
            "The formula's left side must be one numeric column; got "
            f"{listed(left.names) or 'none'}. Put arithmetic inside I(), as in 'I(y / n) ~ x'."
        )
    if (y := parsed.values.get("y")) is not None:
        y = y if keep is None else np.where(keep, y, np.nan)
        parsed.audit.check_same(y, columns[0], "y", "the formula's left side")
    parsed.values["y"] = columns[0]


def _add_offsets(parsed: ParsedTable, columns: list[Array], learns: bool) -> None:
    """Add the formula's offsets to that of `offset_column`, and warn if one repeats it."""
    offset = parsed.values.get("offset")
    if offset is None:
        offset = np.zeros(len(columns[0]))
    elif learns and any(not (abs(offset - column) > 1e-9).any() for column in columns):
        parsed.audit.add_warning(
            "twice",
            "offset",
            "offset_column and the formula's offset(...) are the same, so it is added twice. Give "
            "only one of them.",
        )
    parsed.values["offset"] = sum(columns, offset)


def add_dropout_design(parsed: ParsedTable, learns: bool) -> None:
    """Evaluate any dropout formula. It can use the response and the time even if X lacks them."""
    reader = parsed.reader
    if reader.dropout_formula is None:
        return
    frame = with_arguments(as_frame(parsed.table), parsed.vectors)
    side = reader.dropout_terms or parse_dropout_terms(parsed, frame)
    # A row that lacks only a dropout predictor stays in the outcome model, so audit it apart.
    for_dropout = replace(parsed, audit=parsed.audit.lenient())
    side.audit_columns(frame, for_dropout.audit)
    keep, complete, audit = usable_part(for_dropout, frame)
    if learns:
        if not len(complete):
            raise no_rows_error(audit.empty)
        side, columns = side.fit(complete, audit, 1, n_other_columns=len(reader.names))
        parsed.reader = replace(reader, dropout_terms=side)
    else:
        columns = side.evaluate(complete, audit)
    padded = [_on_all_rows(column, keep) for column in columns]
    parsed.dropout_design = np.reshape(padded, (len(padded), len(frame))).T


def parse_dropout_terms(parsed: ParsedTable, frame: pd.DataFrame) -> TermList:
    """Parse the dropout formula. Its `.` includes the response and the time, but no other role."""
    reader, included = parsed.reader, ("y", "time")
    reserved = [
        label for role, labels in reader.labels.items() if role not in included for label in labels
    ]
    # `with_arguments` adds a named vector under its role's name too, but `.` must take it once.
    for role in included:
        name = getattr(parsed.vectors[role][0], "name", None) if role in parsed.vectors else None
        if isinstance(name, str) and name != role and role not in as_frame(parsed.table).columns:
            reserved.append(role)
    return parse_dropout(str(reader.dropout_formula), frame, reserved)


def with_arguments(frame: pd.DataFrame, vectors: Mapping[str, Sequence[Vector]]) -> pd.DataFrame:
    """Return the frame with the response and the time added, as "y" and "time" and by their names.

    A column that the frame has already is never replaced.
    """
    added: dict[str, Vector] = {}
    for role in ("y", "time"):
        if role in vectors:
            vector = pd.Series(vectors[role][0])
            names = (name for name in (role, vector.name) if isinstance(name, str))
            added |= {name: vector.array for name in names if name not in frame.columns}
    return frame.assign(**added)


def usable_part(
    parsed: ParsedTable, frame: pd.DataFrame
) -> tuple[Array | None, pd.DataFrame, Audit]:
    """Return the mask of usable rows (None if all are), those rows, and an audit for them.

    Transforms and levels must be learnt from the rows that are fitted, and from no others.
    """
    keep = parsed.audit.usable(parsed.values.get("sample_weight"))
    if keep is None:
        return None, frame, parsed.audit
    return keep, frame[keep], parsed.audit.of(keep)


def _on_all_rows(values: Array, keep: Array | None) -> Array:
    """Return the kept rows' values at their places among all rows, with NaN in the others."""
    if keep is None:
        return values
    padded = np.full(len(keep), np.nan)
    padded[keep] = values
    return padded

"""Read a Dask DataFrame, so that each partition is parsed like a table in memory.

What depends on all the rows, which is the time scale and the formulas' levels and knots, is learnt
first. A shuffle then brings each cluster into one partition, and each partition becomes blocks.
"""

import sys
from collections.abc import Callable, Hashable, Sequence
from contextlib import redirect_stdout
from dataclasses import replace
from functools import partial
from operator import getitem

import numpy as np
import pandas as pd

from sklearn_geee._checks import import_extra
from sklearn_geee._columns.audit import Audit, no_rows_error
from sklearn_geee._columns.frames import Vector, as_table
from sklearn_geee._columns.labels import read_ids
from sklearn_geee._columns.memory import check_memory
from sklearn_geee._columns.times import (
    Calendar,
    TimeScale,
    calendar_of,
    find_date_format,
    make_time_scale,
    standardize_times,
)
from sklearn_geee._core.blocks import Block
from sklearn_geee._core.panel import sum_records
from sklearn_geee._dask.pairing import (
    KEY,
    UNVERIFIED,
    USE_ONE_FRAME,
    check_frame,
    join_arguments,
    split_arguments,
)
from sklearn_geee._dask.panel import DaskPanel
from sklearn_geee._input.dataset import DataSummary, order_table
from sklearn_geee._input.reader import Reader
from sklearn_geee._input.reading import (
    add_design_from_columns,
    add_dropout_design,
    parse_dropout_terms,
    read_again,
    read_column_names,
    read_first,
    read_role,
    usable_part,
    with_arguments,
)
from sklearn_geee._input.roles import ROLES, Arguments, ParsedTable, from_columns, named_columns
from sklearn_geee._input.term_list import TermList, as_frame
from sklearn_geee._input.within import count_recentred, partner, resplit_for_fit
from sklearn_geee._typing import Array, ColumnNames, Data, Delayed

# Dask has malloc return large arrays to the system at once, so short blocks have fewer page faults.
_BLOCK_ROWS = 2**13
# If a smooth has more distinct values than this, its knots differ a little from those in memory.
_VALUES_FOR_KNOTS = 10**6
# This many rows of each partition are always sampled, to show whether a term depends on other rows.
_FIRST_ROWS = 20


def read_partitions(
    reader: Reader, given: Arguments, n_expectiles: int, verbose: bool
) -> tuple[Reader, DataSummary, DaskPanel]:
    """Read training data on Dask. Return the trained reader, the data's summary and the panel."""
    dask, X = import_extra("dask", "dask"), given.X
    check_frame(X)
    if given.y is None and reader.formula is None:
        raise ValueError("y is None. Name the response's column, as in fit(frame, 'y').")
    untrained, reader = reader, read_column_names(reader, X._meta, given)
    named, vectors = _names_and_vectors(given)
    if reader.formula is not None and reader.dropout_formula is None:
        X = _needed_columns(reader, X)  # The other columns need not go through the shuffle.

    reader = replace(reader, time_scale=_learn_time_scale(reader, X, vectors))
    data_warnings: dict[Hashable, str] = {}
    if reader.formula is not None or reader.dropout_formula is not None:
        reader, data_warnings = _learn_formulas(untrained, reader, X, named, vectors)
    name = getattr(given.y, "name", given.y)
    reader = replace(reader, given_name=name if isinstance(name, str) else None)
    check_memory(0, len(reader.names), n_expectiles)

    frame = _shuffle_by_cluster(reader, X, vectors)
    read_part = dask.delayed(partial(_read_part, reader, X.columns, named), pure=False)
    pairs = [read_part(part) for part in frame.to_delayed()]
    item = dask.delayed(getitem, pure=False)
    outputs = [item(pair, 0) for pair in pairs], [item(pair, 1) for pair in pairs]
    blocks, summaries = _persist_with_progress(outputs) if verbose else dask.persist(*outputs)
    if (summary := sum_records(dask.compute(*summaries))) is None:
        raise no_rows_error([])
    summary = summary._replace(data_warnings=summary.data_warnings | data_warnings)
    return reader, summary, DaskPanel(blocks)


def predict_lazily(
    function: Callable[[pd.DataFrame], Array], X: Data, columns: Sequence[str]
) -> Data:
    """Return `function` of each partition, as a Dask DataFrame with the index of X."""
    check_frame(X)
    # Predicting for the empty frame reports wrong columns at once, rather than at compute().
    meta = _predict_part(function, columns, X._meta)
    return X.map_partitions(partial(_predict_part, function, columns), meta=meta)


def _predict_part(
    function: Callable[[pd.DataFrame], Array], columns: Sequence[str], part: pd.DataFrame
) -> pd.DataFrame:
    return pd.DataFrame(function(part), index=part.index, columns=columns)


def map_partitions(function: Callable[[Arguments], object], given: Arguments) -> list[Delayed]:
    """Return the delayed result of `function` on each partition of X and of the other arguments."""
    dask = import_extra("dask", "dask")
    check_frame(given.X)
    named, vectors = _names_and_vectors(given)
    call = dask.delayed(partial(_call_on_part, function, given.X.columns, named), pure=False)
    return list(map(call, join_arguments(given.X, vectors, []).to_delayed()))


def _call_on_part(
    function: Callable[[Arguments], object],
    labels: pd.Index,
    named: dict[str, str],
    part: pd.DataFrame,
) -> object:
    X, vectors = split_arguments(part, labels)
    return function(Arguments(X, **vectors, **named))


def _names_and_vectors(given: Arguments) -> tuple[dict[str, str], dict[str, Data]]:
    """Return the arguments other than X in two sets: column names, and vectors of values."""
    named = named_columns(given)
    others = {name: getattr(given, name) for name in given._fields[1:] if name not in named}
    return named, {name: values for name, values in others.items() if values is not None}


def _needed_columns(reader: Reader, X: Data) -> Data:
    """Return X with only the columns that have a role or that the formula needs."""
    needed = {label for labels in reader.labels.values() for label in labels}
    needed |= {name for side in reader.sides for name in side.columns}
    needed |= {partner(name) for name in needed}
    return X[[label for label in X.columns if label in needed]]


def _shuffle_by_cluster(reader: Reader, X: Data, vectors: dict[str, Data]) -> Data:
    """Return X joined with `vectors`, with all the rows of each cluster in one partition."""
    frame = join_arguments(X, vectors, list(reader.labels.get("groups", ())))
    return frame.shuffle(KEY) if KEY in frame.columns else frame


def _read_part(
    reader: Reader, labels: pd.Index, named: dict[str, str], part: pd.DataFrame
) -> tuple[list[Block], DataSummary | None]:
    """Return the blocks and the summary of one partition of the shuffled frame."""
    if not len(part):
        return [], None
    X, vectors = split_arguments(part, labels)
    given = Arguments(X, **vectors, **named)
    parsed = read_again(reader, X, given, ROLES, is_training=True)
    n_recentred = {}
    if (recentred := resplit_for_fit(parsed)) is not None:
        n_recentred = count_recentred(parsed, recentred)
        parsed = read_again(reader, recentred, given, ROLES, is_training=True)
    add_dropout_design(parsed, learns=False)
    if part[UNVERIFIED].any():
        parsed.audit.add_warning(
            "apart",
            "X",
            "X and another argument were computed apart, and their index cannot show whether the "
            f"rows still match. They are paired by position. {USE_ONE_FRAME}",
        )
    rows, summary = order_table(parsed)
    return rows.blocks(_BLOCK_ROWS), summary._replace(recentred=n_recentred)


def _persist_with_progress(outputs: Sequence[list[Delayed]]) -> Sequence[list[Delayed]]:
    """Persist the blocks and the summaries, with a progress bar for the reading and shuffling."""
    dask = import_extra("dask", "dask")
    client = getattr(dask.base.get_scheduler(), "__self__", None)
    if not hasattr(client, "scheduler_info"):  # The scheduler is a local one.
        with import_extra("tqdm.dask", "dask").TqdmCallback(desc="shuffle"):
            return dask.persist(*outputs)
    blocks, summaries = dask.persist(*outputs)
    with redirect_stdout(sys.stderr):  # The progress bar of the passes goes to stderr too.
        import_extra("distributed", "dask").progress(summaries, notebook=False)
        print()
    return blocks, summaries


def _learn_time_scale(reader: Reader, X: Data, vectors: dict[str, Data]) -> TimeScale:
    """Return the time scale that the same data would have in memory.

    Times that are not numbers need an extra shuffle of the ids and times, to find their calendar.
    """
    times: Data = vectors.get("time")
    if "time" in reader.labels:
        (label,) = reader.labels["time"]
        times = X[label] if label in X.columns else X.index.to_series()
    dtype = getattr(times, "dtype", None)
    has_groups = "groups" in vectors or "groups" in reader.labels
    if dtype is None or dtype.kind in "iuf" or not has_groups:
        return TimeScale()
    if isinstance(dtype, pd.CategoricalDtype) and not (dtype.ordered and times.cat.known):
        raise ValueError(
            "With Dask, categorical times must be ordered and known. Convert them with "
            ".astype(pd.CategoricalDtype([...], ordered=True))."
        )
    spelling = find_date_format(times.drop_duplicates().compute()) if dtype.kind in "OU" else None

    labels = (label for role in ("groups", "time") for label in reader.labels.get(role, ()))
    ids = X[[label for label in labels if label in X.columns]]
    id_vectors = {name: vector for name, vector in vectors.items() if name in ("groups", "time")}
    dask = import_extra("dask", "dask")
    describe = dask.delayed(partial(_describe_times, reader, ids.columns, spelling), pure=False)
    parts = _shuffle_by_cluster(reader, ids, id_vectors).to_delayed()
    descriptions = [pair for pair in dask.compute(*map(describe, parts)) if pair is not None]
    if not descriptions:
        return TimeScale()
    empty_times, calendars = zip(*descriptions, strict=True)
    return make_time_scale(empty_times[0], sum_records(calendars), spelling)


def _describe_times(
    reader: Reader, labels: pd.Index, spelling: str | None, part: pd.DataFrame
) -> tuple[Vector, Calendar | None] | None:
    """Return an empty vector of the times' type, and their calendar; or None if all are missing."""
    ids, vectors = split_arguments(part, labels)
    groups = from_columns(ROLES["groups"], reader, ids) or [vectors["groups"]]
    (times,) = from_columns(ROLES["time"], reader, ids) or [vectors["time"]]
    if pd.isna(times).all():
        return None
    times = standardize_times(times, spelling)
    codes, _ = read_ids(groups, "groups", Audit(ids, drops_missing=True))
    return times[:0].copy(), calendar_of(times, codes)


def _learn_formulas(
    untrained: Reader, reader: Reader, X: Data, named: dict[str, str], vectors: dict[str, Data]
) -> tuple[Reader, dict[Hashable, str]]:
    """Return the reader with its formulas trained, and the data warnings that this gave.

    The formulas learn in memory, from a few rows of each partition that together have every level.
    `untrained` is the reader as it was before it saw the column names.
    """
    dask = import_extra("dask", "dask")
    n_values = max(_VALUES_FOR_KNOTS // X.npartitions, 100)
    given = Arguments(X, **vectors, **named)
    samples = dask.compute(*map_partitions(partial(_sample_part, reader, n_values), given))
    if not (samples := [sample for sample in samples if len(sample.X)]):
        raise no_rows_error([])
    pooled = Arguments(
        *(
            pieces[0] if isinstance(pieces[0], str | None) else pd.concat(pieces)
            for pieces in zip(*samples, strict=True)
        )
    )
    untrained = replace(
        untrained,
        wanted=_role_columns_by_label(reader),
        time_scale=reader.time_scale,
        effects=reader.effects,
    )
    parsed = read_first(untrained, pooled, 0)
    for side in parsed.reader.sides:
        for factor in side.factors.values():
            if any(factor.state.values()) or not factor.is_rowwise:
                raise ValueError(
                    f"The term {factor.text!r} learns from all rows at once, so this formula "
                    "cannot be used with Dask. Use terms that are row-wise or categorical, such as "
                    "I(x - 50), or build the columns with X.assign."
                )
    trained = replace(parsed.reader, wanted=reader.wanted, positions=reader.positions)
    return trained, parsed.audit.data_warnings


def _role_columns_by_label(reader: Reader) -> dict[str, ColumnNames]:
    """Return each role's columns by label, because positions change when columns are left out."""
    by_role = {role: reader.labels[role] for role in reader.wanted}
    return {
        role: list(labels) if len(labels) > 1 else labels[0] for role, labels in by_role.items()
    }


def _sample_part(reader: Reader, n_values: int, given: Arguments) -> Arguments:
    """Return one partition's arguments at its representative rows."""
    rows = _representative_rows(reader, given, n_values) if len(given.X) else np.arange(0)
    return Arguments(
        *(value if isinstance(value, str | None) else value.iloc[rows] for value in given)
    )


def _representative_rows(reader: Reader, given: Arguments, n_values: int) -> Array:
    """Return a few usable rows of a partition, from which the formulas learn as from all its rows.

    A smooth needs its variable's distinct values, of which it gets at most `n_values`.
    """
    table = as_frame(as_table(given.X))
    parsed = ParsedTable(reader, table, Audit(table, reader.drops_missing))
    for name in ROLES:
        read_role(parsed, name, given)
    frame = with_arguments(table, parsed.vectors)
    for side in reader.sides:
        side.audit_columns(frame, parsed.audit)
    if reader.predictors is None:
        add_design_from_columns(parsed)  # This marks the rows that lack a predictor.
    rows = _rows_for_terms(parsed, frame, reader.sides, n_values)
    if reader.dropout_formula is not None:
        dropout_terms = parse_dropout_terms(parsed, frame)
        parsed.audit = parsed.audit.lenient()
        dropout_terms.audit_columns(frame, parsed.audit)
        rows = np.union1d(rows, _rows_for_terms(parsed, frame, [dropout_terms], n_values))
    return rows


def _rows_for_terms(
    parsed: ParsedTable, frame: pd.DataFrame, sides: list[TermList], n_values: int
) -> Array:
    """Return the positions in `frame` of its first usable rows, and of those that `sides` need."""
    keep, complete, audit = usable_part(parsed, frame)
    rows = [np.arange(min(len(complete), _FIRST_ROWS))]
    if len(complete):
        for side in sides:
            rows += side.representative_rows(complete, audit, n_values)
    usable = np.arange(len(frame)) if keep is None else keep.nonzero()[0]
    return usable[np.unique(np.concatenate(rows))]

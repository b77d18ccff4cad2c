"""Reading a Dask DataFrame: each partition goes the same way as a table in memory."""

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
from sklearn_geee._columns.frames import Vector
from sklearn_geee._columns.labels import read_ids
from sklearn_geee._columns.memory import check_memory
from sklearn_geee._columns.times import (
    Calendar,
    TimeScale,
    calendar_of,
    make_time_scale,
    standardize_times,
    text_spelling,
)
from sklearn_geee._core.blocks import Block
from sklearn_geee._core.panel import sum_records
from sklearn_geee._dask.pairing import (
    BY_NAME,
    KEY,
    UNSURE,
    check_frame,
    join_arguments,
    split_arguments,
)
from sklearn_geee._dask.panel import DaskPanel
from sklearn_geee._input.dataset import DataSummary, order_table
from sklearn_geee._input.reader import Reader
from sklearn_geee._input.reading import (
    add_dropout_design,
    read_again,
    read_column_names,
    read_first,
    representative_rows,
)
from sklearn_geee._input.roles import ROLES, Arguments, from_columns, named_columns
from sklearn_geee._input.within import partner, resplit_for_fit
from sklearn_geee._typing import Array, ColumnNames, Data, Delayed

# Dask has malloc hand large arrays straight back to the system, so short blocks fault less.
_BLOCK_ROWS = 2**13
_VALUES_FOR_KNOTS = 10**6  # with more, a smooth's knots differ a little from those in memory


def read_partitions(
    reader: Reader, given: Arguments, n_expectiles: int, verbose: bool
) -> tuple[Reader, DataSummary, DaskPanel]:
    dask, X = import_extra("dask", "dask"), given.X
    check_frame(X)
    if given.y is None and reader.formula is None:
        raise ValueError("y is None. Name the response's column, as in fit(frame, 'y').")
    unlearnt, reader = reader, read_column_names(reader, X._meta, given)
    named, vectors = _sort_arguments(given)
    if reader.formula is not None and reader.dropout_formula is None:
        X = _needed_columns(reader, X)  # the others need not go through the shuffle
    reader = replace(reader, time_scale=_find_clock(reader, X, vectors))
    data_warnings: dict[Hashable, str] = {}
    if reader.formula is not None or reader.dropout_formula is not None:
        reader, data_warnings = _learn_formulas(unlearnt, reader, X, named, vectors)
    name = getattr(given.y, "name", given.y)
    reader = replace(reader, given_name=name if isinstance(name, str) else None)
    check_memory(0, len(reader.names), n_expectiles)
    frame = _bring_clusters_together(reader, X, vectors)

    read = dask.delayed(partial(_read_part, reader, X.columns, named), pure=False)
    both = [read(part) for part in frame.to_delayed()]
    item = dask.delayed(getitem, pure=False)
    pieces = [item(one, 0) for one in both], [item(one, 1) for one in both]
    parts, summary = _persist_with_progress(pieces) if verbose else dask.persist(*pieces)
    if (found := sum_records(dask.compute(*summary))) is None:
        raise no_rows_error([])
    return (
        reader,
        found._replace(data_warnings=found.data_warnings | data_warnings),
        DaskPanel(parts),
    )


def map_partitions(function: Callable[[Arguments], object], given: Arguments) -> list[Delayed]:
    """Delayed results of `function` on each partition of X, with its part of the arguments."""
    dask = import_extra("dask", "dask")
    check_frame(given.X)
    named, vectors = _sort_arguments(given)
    call = dask.delayed(partial(_on_part, function, given.X.columns, named), pure=False)
    return list(map(call, join_arguments(given.X, vectors, []).to_delayed()))


def _on_part(
    function: Callable[[Arguments], object],
    labels: pd.Index,
    named: dict[str, str],
    part: pd.DataFrame,
) -> object:
    X, vectors = split_arguments(part, labels)
    return function(Arguments(X, **vectors, **named))


def _persist_with_progress(pieces: Sequence[list[Delayed]]) -> Sequence[list[Delayed]]:
    """With a bar for the tasks of reading and shuffling, on a cluster or on a local scheduler."""
    dask = import_extra("dask", "dask")
    if not hasattr(getattr(dask.base.get_scheduler(), "__self__", None), "scheduler_info"):
        with import_extra("tqdm.dask", "dask").TqdmCallback(desc="shuffle"):
            return dask.persist(*pieces)
    persisted = dask.persist(*pieces)
    with redirect_stdout(sys.stderr):  # where the bar of the passes goes too
        import_extra("distributed", "dask").progress(persisted[1], notebook=False)
        print()
    return persisted


def _needed_columns(reader: Reader, X: Data) -> Data:
    needed = {label for labels in reader.labels.values() for label in labels}
    needed |= {name for side in reader.sides for name in side.columns}
    needed |= {partner(name) for name in needed}
    return X[[label for label in X.columns if label in needed]]


def _learn_formulas(
    unlearnt: Reader, reader: Reader, X: Data, named: dict[str, str], vectors: dict[str, Data]
) -> tuple[Reader, dict[Hashable, str]]:
    """From a few rows of each partition, which between them have every level."""
    dask, most = import_extra("dask", "dask"), max(_VALUES_FOR_KNOTS // X.npartitions, 100)
    parts = dask.compute(
        *map_partitions(partial(_telling_part, reader, most), Arguments(X, **vectors, **named))
    )
    if not (parts := [part for part in parts if len(part.X)]):
        raise no_rows_error([])
    few = Arguments(
        *(
            one[0] if isinstance(one[0], str | None) else pd.concat(one)
            for one in zip(*parts, strict=True)
        )
    )
    known = replace(
        unlearnt, wanted=_by_label(reader), time_scale=reader.time_scale, effects=reader.effects
    )
    reading = read_first(known, few, 0)
    for factor in (one for side in reading.reader.sides for one in side.factors.values()):
        if any(factor.state.values()) or not factor.is_rowwise:
            raise ValueError(
                f"The term {factor.text!r} learns from all rows at once, so this formula cannot be "
                "used with Dask. Use terms that are row-wise or categorical, such as I(x - 50), or "
                "build the columns with X.assign."
            )
    learnt = replace(reading.reader, wanted=reader.wanted, positions=reader.positions)
    return learnt, reading.audit.data_warnings


def _by_label(reader: Reader) -> dict[str, ColumnNames]:
    """The roles' columns by name, as their positions change when others are left out."""
    labels = {role: reader.labels[role] for role in reader.wanted}
    return {role: list(found) if len(found) > 1 else found[0] for role, found in labels.items()}


def _telling_part(reader: Reader, most: int, given: Arguments) -> Arguments:
    rows = representative_rows(reader, given, most) if len(given.X) else np.arange(0)
    return Arguments(*(one if isinstance(one, str | None) else one.iloc[rows] for one in given))


def predict_lazily(
    function: Callable[[pd.DataFrame], Array], X: Data, columns: Sequence[str]
) -> Data:
    """`function` of each partition, as a Dask DataFrame with the index of X."""
    check_frame(X)
    meta = _predict_part(function, columns, X._meta)  # wrong columns fail now, not at compute
    return X.map_partitions(partial(_predict_part, function, columns), meta=meta)


def _predict_part(
    function: Callable[[pd.DataFrame], Array], columns: Sequence[str], part: pd.DataFrame
) -> pd.DataFrame:
    return pd.DataFrame(function(part), index=part.index, columns=columns)


def _sort_arguments(given: Arguments) -> tuple[dict[str, str], dict[str, Data]]:
    """Those that name a column, and those that hold values."""
    named = named_columns(given)
    others = {name: getattr(given, name) for name in given._fields[1:] if name not in named}
    return named, {name: values for name, values in others.items() if values is not None}


def _bring_clusters_together(reader: Reader, X: Data, vectors: dict[str, Data]) -> Data:
    frame = join_arguments(X, vectors, list(reader.labels.get("groups", ())))
    return frame.shuffle(KEY) if KEY in frame.columns else frame


def _find_clock(reader: Reader, X: Data, vectors: dict[str, Data]) -> TimeScale:
    """The clock that the times would have in memory."""
    times: Data = vectors.get("time")
    if "time" in reader.labels:
        (label,) = reader.labels["time"]
        times = X[label] if label in X.columns else X.index.to_series()
    dtype = getattr(times, "dtype", None)
    if (
        dtype is None
        or dtype.kind in "iuf"
        or not ("groups" in vectors or "groups" in reader.labels)
    ):
        return TimeScale()
    if isinstance(dtype, pd.CategoricalDtype) and not (dtype.ordered and times.cat.known):
        raise ValueError(
            "With Dask, categorical times must be ordered and known. Convert them with "
            ".astype(pd.CategoricalDtype([...], ordered=True))."
        )
    spelling = text_spelling(times.drop_duplicates().compute()) if dtype.kind in "OU" else None
    labels = (label for role in ("groups", "time") for label in reader.labels.get(role, ()))
    ids = X[[label for label in labels if label in X.columns]]
    given: dict[str, Data] = {name: vectors[name] for name in ("groups", "time") if name in vectors}
    dask = import_extra("dask", "dask")
    survey_part = dask.delayed(partial(_survey_part, reader, ids.columns, spelling), pure=False)
    parts = _bring_clusters_together(reader, ids, given).to_delayed()
    found = [one for one in dask.compute(*map(survey_part, parts)) if one is not None]
    if not found:
        return TimeScale()
    return make_time_scale(found[0][0], sum_records(calendar for _, calendar in found), spelling)


def _survey_part(
    reader: Reader, labels: pd.Index, spelling: str | None, part: pd.DataFrame
) -> tuple[Vector, Calendar | None] | None:
    ids, vectors = split_arguments(part, labels)
    groups, (times,) = (
        from_columns(ROLES[name], reader, ids) or [vectors[name]] for name in ("groups", "time")
    )
    if pd.isna(times).all():
        return None
    times = standardize_times(times, spelling)
    return times[:0].copy(), calendar_of(times, read_ids(groups, "groups", Audit(ids, True))[0])


def _read_part(
    reader: Reader, labels: pd.Index, named: dict[str, str], part: pd.DataFrame
) -> tuple[list[Block], DataSummary | None]:
    if not len(part):
        return [], None
    X, vectors = split_arguments(part, labels)
    given = Arguments(X, **vectors, **named)
    reading = read_again(reader, X, given, ROLES, is_training=True)
    if (table := resplit_for_fit(reading)) is not None:
        reading = read_again(reader, table, given, ROLES, is_training=True)
    add_dropout_design(reading, learns=False)
    if part[UNSURE].any():
        reading.audit.add_warning(
            "apart",
            "X",
            "X and an argument beside it were computed apart, and their index cannot show whether "
            f"the rows still match. They are paired by position. {BY_NAME}",
        )
    rows, summary = order_table(reading)
    return rows.blocks(_BLOCK_ROWS), summary

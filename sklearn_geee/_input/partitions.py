"""Reading a Dask DataFrame: each partition goes the same way as a table in memory."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from operator import getitem
from typing import Any

import pandas as pd

from sklearn_geee._extras import import_extra
from sklearn_geee._input import finding, pairing
from sklearn_geee._input.audit import Audit, no_rows_error
from sklearn_geee._input.clock import (
    Calendar,
    Clock,
    make_clock,
    standardize,
    survey,
    text_spelling,
)
from sklearn_geee._input.frames import Vector
from sklearn_geee._input.labels import read_ids
from sklearn_geee._input.ordering import Findings, order
from sklearn_geee._input.pairing import check_frame
from sklearn_geee._input.reader import Reader
from sklearn_geee._input.reading import describe, read_again
from sklearn_geee._input.roles import ROLES, Arguments
from sklearn_geee._input.room import check_room
from sklearn_geee._panel.blocks import Block, add_all
from sklearn_geee._panel.distributed import DaskPanel
from sklearn_geee._typing import Array, Data

# Dask has malloc hand large arrays straight back to the system, so short blocks fault less.
_BLOCK_ROWS = 2**13


def read_partitions(
    reader: Reader, given: Arguments, n_expectiles: int
) -> tuple[Reader, Findings, DaskPanel]:
    dask, X = import_extra("dask", "dask"), given.X
    check_frame(X)
    if reader.formula is not None or reader.dropout_formula is not None:
        raise ValueError(
            "A formula cannot be used with Dask, because its transforms learn from all rows at "
            "once. Build the columns with X.assign or dask.dataframe.get_dummies instead."
        )
    if given.y is None:
        raise ValueError("y is None. Name the response's column, as in fit(frame, 'y').")
    reader = describe(reader, X._meta, given)
    check_room(0, reader.n_features, n_expectiles)
    named, vectors = _sort_arguments(given)
    name = getattr(given.y, "name", given.y)
    reader = replace(
        reader,
        clock=_find_clock(reader, X, vectors),
        given_name=name if isinstance(name, str) else None,
    )
    frame = _bring_clusters_together(reader, X, vectors)

    read = dask.delayed(partial(_read_part, reader, X.columns, named), pure=False)
    both = [read(part) for part in frame.to_delayed()]
    item = dask.delayed(getitem, pure=False)
    parts, findings = dask.persist([item(one, 0) for one in both], [item(one, 1) for one in both])
    if (found := add_all(dask.compute(*findings))) is None:
        raise no_rows_error([])
    return reader, found, DaskPanel(parts)


def predict_lazily(
    function: Callable[[pd.DataFrame], Array], X: Data, columns: Sequence[Any]
) -> Data:
    """`function` of each partition, as a Dask DataFrame with the index of X."""
    check_frame(X)
    meta = _predict_part(function, columns, X._meta)  # wrong columns fail now, not at compute
    return X.map_partitions(partial(_predict_part, function, columns), meta=meta)


def _predict_part(
    function: Callable[[pd.DataFrame], Array], columns: Sequence[Any], part: pd.DataFrame
) -> pd.DataFrame:
    return pd.DataFrame(function(part), index=part.index, columns=columns)


def _sort_arguments(given: Arguments) -> tuple[dict[str, str], dict[str, Data]]:
    """Those that name a column, and those that hold values."""
    named = finding.named_columns(given)
    others = {name: getattr(given, name) for name in given._fields[1:] if name not in named}
    return named, {name: values for name, values in others.items() if values is not None}


def _bring_clusters_together(reader: Reader, X: Data, vectors: dict[str, Data]) -> Data:
    frame = pairing.join(X, vectors, list(reader.labels.get("groups", ())))
    return frame.shuffle(pairing.KEY) if pairing.KEY in frame.columns else frame


def _find_clock(reader: Reader, X: Data, vectors: dict[str, Data]) -> Clock:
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
        return Clock()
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
        return Clock()
    return make_clock(found[0][0], add_all(calendar for _, calendar in found), spelling)


def _survey_part(
    reader: Reader, labels: pd.Index, spelling: str | None, part: pd.DataFrame
) -> tuple[Vector, Calendar | None] | None:
    ids, vectors = pairing.split(part, labels)
    groups, (times,) = (
        finding.from_columns(ROLES[name], reader, ids) or [vectors[name]]
        for name in ("groups", "time")
    )
    if pd.isna(times).all():
        return None
    times = standardize(times, spelling)
    return times[:0].copy(), survey(times, read_ids(groups, "groups", Audit(ids, True))[0])


def _read_part(
    reader: Reader, labels: pd.Index, named: dict[str, str], part: pd.DataFrame
) -> tuple[list[Block], Findings | None]:
    if not len(part):
        return [], None
    X, vectors = pairing.split(part, labels)
    reading = read_again(reader, Arguments(X, **vectors, **named), ROLES)
    if part[pairing.UNSURE].any():
        reading.audit.doubt(
            "apart",
            "X",
            "X and an argument beside it were computed apart, and their index cannot show whether "
            f"the rows still match. They are paired by position. {pairing.BY_NAME}",
        )
    rows, findings = order(reading)
    return rows.blocks(_BLOCK_ROWS), findings

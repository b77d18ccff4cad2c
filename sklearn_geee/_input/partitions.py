"""Reading a Dask DataFrame: each partition goes through the same code as a table in memory."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from operator import getitem
from typing import Any

import numpy as np
import pandas as pd

from sklearn_geee._extras import import_extra
from sklearn_geee._input.clock import Calendar, Clock, make_clock, standardize, survey
from sklearn_geee._input.groups import encode_groups
from sklearn_geee._input.reader import Reader
from sklearn_geee._input.training import Arguments, Findings, Options, describe, read_training
from sklearn_geee._panel.blocks import Block, add_all
from sklearn_geee._panel.distributed import DaskPanel
from sklearn_geee._typing import Array, Data

# Columns that travel with X through the shuffle.
_PREFIX = "__sklearn_geee_"
_POSITION = _PREFIX + "position"
# Dask has malloc hand large arrays straight back to the system, so short blocks fault less.
_BLOCK_ROWS = 2**13


def read_partitions(options: Options, given: Arguments) -> tuple[Reader, Findings, DaskPanel]:
    dask, dd = import_extra("dask", "dask"), import_extra("dask.dataframe", "dask")
    vectors = {name: data for name, data in given._asdict().items() if data is not None}
    X = vectors.pop("X")
    _check_supported(options, X, vectors)
    reader, ids = describe(options, X._meta)
    keys = {name: _PREFIX + name for name in vectors} | dict(
        zip(ids, reader.id_labels, strict=True)
    )

    attach = partial(_attach, list(vectors))
    meta = attach(X._meta, *(vector._meta for vector in vectors.values()))
    # Paired partition by partition: aligning on the index would scramble repeated labels.
    frame = dd.map_partitions(
        attach, X, *vectors.values(), meta=meta, align_dataframes=False, enforce_metadata=False
    )
    clock = Clock()
    if "groups" in keys:
        if "time" in keys:
            clock = _find_clock(frame[[keys["groups"], keys["time"]]])
        frame = frame.shuffle(keys["groups"])

    read = dask.delayed(partial(_read_part, options, clock, list(vectors)), pure=False)
    both = [read(part) for part in frame.to_delayed()]
    item = dask.delayed(getitem, pure=False)
    parts, findings = dask.persist([item(one, 0) for one in both], [item(one, 1) for one in both])
    found = add_all(dask.compute(*findings)) or Findings("groups" in keys, 0, 0, None)
    return replace(reader, clock=clock), found, DaskPanel(parts)


def predict_lazily(
    function: Callable[[pd.DataFrame], Array], X: Data, columns: Sequence[Any]
) -> Data:
    """`function` of each partition, as a Dask DataFrame with the index of X."""
    _check_frame(X)
    meta = _predict_part(function, columns, X._meta)  # wrong columns fail now, not at compute
    return X.map_partitions(partial(_predict_part, function, columns), meta=meta)


def _predict_part(
    function: Callable[[pd.DataFrame], Array], columns: Sequence[Any], part: pd.DataFrame
) -> pd.DataFrame:
    return pd.DataFrame(function(part), index=part.index, columns=columns)


def _check_frame(X: Data) -> None:
    if not isinstance(X, import_extra("dask.dataframe", "dask").DataFrame):
        raise TypeError(
            f"X is a Dask {type(X).__name__}, and only a Dask DataFrame is supported. Convert it, "
            "for example with dask.dataframe.from_dask_array."
        )


def _check_supported(options: Options, X: Data, vectors: dict[str, Data]) -> None:
    _check_frame(X)
    if options.formula is not None:
        raise ValueError(
            "A formula cannot be used with Dask, because its transforms learn from all rows at "
            "once. Build the columns with X.assign or dask.dataframe.get_dummies instead."
        )
    if "y" not in vectors:
        raise ValueError("y is None. Pass the response as a Dask Series, such as frame['y'].")
    series = import_extra("dask.dataframe", "dask").Series
    for name, vector in vectors.items():
        if not isinstance(vector, series) or vector.npartitions != X.npartitions:
            raise ValueError(
                f"With a Dask X, {name} must be a Dask Series with the same partitions. Take both "
                "from one Dask DataFrame."
            )


def _attach(
    names: list[str], part: pd.DataFrame, *vectors: pd.Series, partition_info: Any = None
) -> pd.DataFrame:
    for name, vector in zip(names, vectors, strict=True):
        if not vector.index.equals(part.index):
            raise ValueError(
                f"The partitions of X and {name} hold different rows. Take both from one Dask "
                "DataFrame, after any filtering or sorting."
            )
    number = partition_info["number"] if partition_info else 0
    columns = {_PREFIX + name: vector.array for name, vector in zip(names, vectors, strict=True)}
    return part.assign(**columns, **{_POSITION: (number << 40) + np.arange(len(part))})


def _find_clock(ids: Data) -> Clock:
    """The clock of a frame of two columns, group and time."""
    group, time = ids.columns
    dtype = ids._meta[time].dtype
    if isinstance(dtype, pd.CategoricalDtype) and not (dtype.ordered and ids[time].cat.known):
        raise ValueError(
            "With Dask, categorical times must be ordered and known. Convert them with "
            ".astype(pd.CategoricalDtype([...], ordered=True))."
        )
    if dtype.kind in "iuf":
        return Clock()
    dask = import_extra("dask", "dask")
    parts = map(dask.delayed(_survey_part, pure=False), ids.shuffle(group).to_delayed())
    found = [one for one in dask.compute(*parts) if one is not None]
    if not found:
        return Clock()
    return make_clock(found[0][0], add_all(calendar for _, calendar in found))


def _survey_part(ids: pd.DataFrame) -> tuple[Any, Calendar | None] | None:
    if ids.iloc[:, 1].isna().all():
        return None
    times = standardize(ids.iloc[:, 1])
    return times[:0].copy(), survey(times, encode_groups(ids.iloc[:, 0])[0])


def _read_part(
    options: Options, clock: Clock, names: list[str], part: pd.DataFrame
) -> tuple[list[Block], Findings | None]:
    if not len(part):
        return [], None
    if not part[_POSITION].is_monotonic_increasing:  # the shuffle keeps no order
        part = part.take(part[_POSITION].to_numpy().argsort())
    vectors = {name: part[_PREFIX + name] for name in names}
    X = part.drop(columns=[_POSITION, *(_PREFIX + name for name in names)])
    training = read_training(options, Arguments(X, **vectors), clock)
    return training.rows.blocks(_BLOCK_ROWS), training.findings

"""Joining a Dask X with the arguments beside it, so that one frame goes through the shuffle."""

import re
from collections.abc import Hashable
from functools import partial
from numbers import Real

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from sklearn_geee._checks import import_extra
from sklearn_geee._columns.frames import by_name
from sklearn_geee._columns.labels import encode, spelling_keys
from sklearn_geee._typing import Data

# A shuffle wants text for names, so the columns of X travel under their positions.
POSITION, KEY, UNSURE = "position", "key", "unsure"
_REORDERS = re.compile("merge|join|shuffle|sort|set_?index|p2p|drop_?duplicates", re.IGNORECASE)
BY_NAME = "Keep them in one Dask DataFrame and name the column, as in fit(frame, 'y')."


def check_frame(X: Data) -> None:
    if not isinstance(X, import_extra("dask.dataframe", "dask").DataFrame):
        raise TypeError(
            f"X is a Dask {type(X).__name__}, and only a Dask DataFrame is supported. Convert it, "
            "for example with dask.dataframe.from_dask_array."
        )


def join_arguments(X: Data, vectors: dict[str, Data], ids: list[Hashable]) -> Data:
    """X and `vectors` side by side, with a key to shuffle by if there are groups.

    `ids` names the columns of X, or levels of its index, that make up the group.
    """
    dd = import_extra("dask.dataframe", "dask")
    for name, vector in vectors.items():
        if not isinstance(vector, dd.Series) or vector.npartitions != X.npartitions:
            raise ValueError(
                f"With a Dask X, {name} must be a Dask Series with the same partitions. {BY_NAME}"
            )
    sources = _sources(X)
    apart = {
        name: bool(_REORDERS.search(" ".join(sources | _sources(vector))))
        for name, vector in vectors.items()
        if sources.isdisjoint(_sources(vector))
    }
    metas = [vector._meta for vector in vectors.values()]
    types = [by_name(X._meta, label).dtype for label in ids]
    if not ids and "groups" in vectors:
        types = [vectors["groups"].dtype]
    meta = _join_part(list(vectors), {}, ids, types, X._meta, *metas)
    # Paired partition by partition: aligning on the index would scramble repeated labels.
    return dd.map_partitions(
        partial(_join_part, list(vectors), apart, ids, types),
        X,
        *vectors.values(),
        meta=meta,
        align_dataframes=False,
        enforce_metadata=False,
    )


def split_arguments(
    part: pd.DataFrame, labels: pd.Index
) -> tuple[pd.DataFrame, dict[str, pd.Series]]:
    """X and the arguments, from a partition of the joined frame, in the order that rows had."""
    if not part[POSITION].is_monotonic_increasing:  # the shuffle keeps no order
        part = part.take(part[POSITION].to_numpy().argsort())
    X = part[list(map(str, range(len(labels))))].set_axis(labels, axis=1)
    if "index" in part:
        X = X.set_axis(pd.Index(part["index"], name=part.index.name))
    names = (name for name in ("y", "sample_weight", "groups", "time") if name in part)
    return X, {name: part[name].set_axis(X.index) for name in names}


def _sources(collection: Data) -> set[str]:
    """The names of the steps that a collection comes from."""
    steps = list(collection.expr.walk())
    persisted = (step.keys[0] for step in steps if type(step).__name__ == "FromGraph")
    return {step._name for step in steps} | {str(key[0]) for key in persisted}


def _join_part(
    names: list[str],
    apart: dict[str, bool],
    ids: list[Hashable],
    types: list[np.dtype],
    part: pd.DataFrame,
    *vectors: pd.Series | pd.Index,
    partition_info: dict[str, int] | None = None,
) -> pd.DataFrame:
    joined = part.set_axis(list(map(str, range(part.shape[1]))), axis=1)
    number = partition_info["number"] if partition_info else 0
    added: dict[str, ArrayLike] = {POSITION: (number << 40) + np.arange(len(part))}
    for name, vector in zip(names, vectors, strict=True):
        if not (vector if isinstance(vector, pd.Index) else vector.index).equals(part.index):
            raise ValueError(f"The partitions of X and {name} hold different rows. {BY_NAME}")
        added[name] = vector.array
    unsure = bool(apart) and not _identifies_rows(part.index)
    if unsure and any(apart.values()):
        raise ValueError(
            f"X and {next(name for name in apart if apart[name])} were computed apart after a "
            "merge or a shuffle, whose row order varies from run to run, and their index cannot "
            f"show whether the rows still match. {BY_NAME}"
        )
    added[UNSURE] = unsure

    places = [str(part.columns.get_loc(one)) if one in part.columns else "index" for one in ids]
    found = [by_name(part, label) for label in ids] or [added.get("groups")] * len(types)
    key = np.zeros(len(part), dtype=np.uint64)
    for place, values, dtype in zip(places or ["groups"], found, types, strict=False):
        added[place] = _in_one_type(pd.Series(values), dtype).array
        key = key * np.uint64(31) + _hashes(pd.Series(added[place]))
    return joined.assign(**added, **({KEY: key} if types else {}))


def _identifies_rows(index: pd.Index) -> bool:
    return len(index) < 2 or (index.is_unique and not index.equals(pd.RangeIndex(len(index))))


def _in_one_type(ids: pd.Series, declared: np.dtype) -> pd.Series:
    """Ids in a type that does not vary by partition. One blank makes a file's integers floats."""
    if declared.kind == "M":
        stamps = pd.to_datetime(ids, utc=True).dt.tz_localize(None)
        return stamps.astype("datetime64[ns]")
    try:
        if declared.kind in "iu":
            if ids.dtype.kind == "f" and ids.abs().max() >= 2.0**53:
                raise ValueError("floats too large to be exact")
            return ids.astype("UInt64" if declared.kind == "u" else "Int64")
        if declared.kind == "f":
            return ids.astype(float)
    except (TypeError, ValueError):
        raise ValueError(
            f"The group ids are declared as {declared}, and a partition holds {ids.dtype}. Read "
            "them as text or as 'Int64' in every file."
        ) from None
    codes, labels = encode(ids)
    texts = [str(int(one)) if _is_whole(one) else str(one) for one in labels]
    return pd.Series(pd.array(texts, dtype="string").take(codes, allow_fill=True))


def _is_whole(value: object) -> bool:
    return isinstance(value, Real) and float(value).is_integer()


def _hashes(ids: pd.Series) -> np.ndarray:
    """Ids that differ only in spelling meet in one partition, where they can be noticed."""
    if ids.dtype.kind in "iufM":
        return pd.util.hash_pandas_object(ids, index=False).to_numpy()
    codes, labels = pd.factorize(ids)
    keys = np.array([*(spelling_keys(labels, always=True) or ()), ""], dtype=object)
    return pd.util.hash_array(keys)[codes]

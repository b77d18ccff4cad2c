"""Join a Dask X with y and the other arguments, so that a single frame goes through the shuffle.

A shuffle needs column names that are text, so the joined frame names the columns of X by their
positions: "0", "1", and so on. Each argument is a column under its own name.
"""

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

# The joined frame has these further columns.
POSITION = "position"  # the row's place in the original order
KEY = "key"  # a hash of the row's group, to shuffle by
UNVERIFIED = "unverified"  # whether the row's pairing with the arguments could not be checked

USE_ONE_FRAME = "Keep them in one Dask DataFrame and name the column, as in fit(frame, 'y')."
# This matches the names of Dask's operations whose row order may vary from run to run.
_REORDERS = re.compile(
    "merge|join|shuffle|rearrange|sort|set_?index|p2p|drop_?duplicates", re.IGNORECASE
)


def check_frame(X: Data) -> None:
    """Raise if the Dask collection X is not a DataFrame."""
    if not isinstance(X, import_extra("dask.dataframe", "dask").DataFrame):
        raise TypeError(
            f"X is a Dask {type(X).__name__}, and only a Dask DataFrame is supported. Convert it, "
            "for example with dask.dataframe.from_dask_array."
        )


def join_arguments(X: Data, vectors: dict[str, Data], id_labels: list[Hashable]) -> Data:
    """Return X and `vectors` side by side, with a key to shuffle by if there are groups.

    `id_labels` names the columns of X, or levels of its index, that make up the group.
    """
    dd = import_extra("dask.dataframe", "dask")
    for name, vector in vectors.items():
        if not isinstance(vector, dd.Series) or vector.npartitions != X.npartitions:
            raise ValueError(
                f"With a Dask X, {name} must be a Dask Series with the same partitions. "
                f"{USE_ONE_FRAME}"
            )
    sources = _sources(X)
    may_be_reordered = {
        name: bool(_REORDERS.search(" ".join(sources | _sources(vector))))
        for name, vector in vectors.items()
        if sources.isdisjoint(_sources(vector))
    }
    metas = [vector._meta for vector in vectors.values()]
    id_types = [by_name(X._meta, label).dtype for label in id_labels]
    if not id_labels and "groups" in vectors:
        id_types = [vectors["groups"].dtype]
    meta = _join_part(list(vectors), {}, id_labels, id_types, X._meta, *metas)
    # Rows are paired partition by partition. Aligning on the index would scramble repeated labels.
    return dd.map_partitions(
        partial(_join_part, list(vectors), may_be_reordered, id_labels, id_types),
        X,
        *vectors.values(),
        meta=meta,
        align_dataframes=False,
        enforce_metadata=False,
    )


def split_arguments(
    part: pd.DataFrame, labels: pd.Index
) -> tuple[pd.DataFrame, dict[str, pd.Series]]:
    """Return X and the arguments from a partition of the joined frame, in the original row order.

    `labels` are the original column labels of X.
    """
    if not part[POSITION].is_monotonic_increasing:  # The shuffle does not keep the order.
        part = part.take(part[POSITION].to_numpy().argsort())
    X = part[list(map(str, range(len(labels))))].set_axis(labels, axis=1)
    if "index" in part:
        X = X.set_axis(pd.Index(part["index"], name=part.index.name))
    names = (name for name in ("y", "sample_weight", "groups", "time") if name in part)
    return X, {name: part[name].set_axis(X.index) for name in names}


def _sources(collection: Data) -> set[str]:
    """Return the names of the operations that a Dask collection is computed from."""
    steps = list(collection.expr.walk())
    persisted = (step.keys[0] for step in steps if type(step).__name__ == "FromGraph")
    return {step._name for step in steps} | {str(key[0]) for key in persisted}


def _join_part(
    names: list[str],
    may_be_reordered: dict[str, bool],
    id_labels: list[Hashable],
    id_types: list[np.dtype],
    part: pd.DataFrame,
    *vectors: pd.Series | pd.Index,
    partition_info: dict[str, int] | None = None,
) -> pd.DataFrame:
    """Return one partition of the joined frame. Raise if the rows of X and `vectors` may differ.

    `may_be_reordered` has an entry for each argument that has no source in common with X. The entry
    says whether either of the two went through an operation that reorders rows.
    """
    joined = part.set_axis(list(map(str, range(part.shape[1]))), axis=1)
    partition_number = partition_info["number"] if partition_info else 0
    added: dict[str, ArrayLike] = {POSITION: (partition_number << 40) + np.arange(len(part))}
    for name, vector in zip(names, vectors, strict=True):
        index = vector if isinstance(vector, pd.Index) else vector.index
        if not index.equals(part.index):
            raise ValueError(f"The partitions of X and {name} hold different rows. {USE_ONE_FRAME}")
        added[name] = vector.array

    is_unverified = bool(may_be_reordered) and not _identifies_rows(part.index)
    reordered = [name for name in may_be_reordered if may_be_reordered[name]]
    if is_unverified and reordered:
        raise ValueError(
            f"X and {reordered[0]} were computed apart after a merge or a shuffle, whose row order "
            "varies from run to run, and their index cannot show whether the rows still match. "
            f"{USE_ONE_FRAME}"
        )
    added[UNVERIFIED] = is_unverified

    if id_types:
        # The ids are in columns of X, in its index, or else in the argument `groups`.
        places = [
            str(part.columns.get_loc(label)) if label in part.columns else "index"
            for label in id_labels
        ] or ["groups"]
        id_columns = [by_name(part, label) for label in id_labels] or [added["groups"]]
        key = np.zeros(len(part), dtype=np.uint64)
        for place, ids, dtype in zip(places, id_columns, id_types, strict=True):
            added[place] = _cast_ids(pd.Series(ids), dtype).array
            key = key * np.uint64(31) + _hash_ids(pd.Series(added[place]))
        added[KEY] = key
    return joined.assign(**added)


def _identifies_rows(index: pd.Index) -> bool:
    """Return whether equal indexes imply equal rows, which a default 0, 1, 2, ... does not."""
    return len(index) < 2 or (index.is_unique and not index.equals(pd.RangeIndex(len(index))))


def _cast_ids(ids: pd.Series, declared: np.dtype) -> pd.Series:
    """Return the ids in a type that is the same in every partition.

    The type that they come in can vary: one blank is enough to turn a file's integers into floats.
    """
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
    texts = [str(int(label)) if _is_whole(label) else str(label) for label in labels]
    return pd.Series(pd.array(texts, dtype="string").take(codes, allow_fill=True))


def _is_whole(value: object) -> bool:
    return isinstance(value, Real) and float(value).is_integer()


def _hash_ids(ids: pd.Series) -> np.ndarray:
    """Return a hash of each id.

    Ids that differ only in spelling get the same hash. They then meet in one partition, where the
    audit can notice them.
    """
    if ids.dtype.kind in "iufM":
        return pd.util.hash_pandas_object(ids, index=False).to_numpy()
    codes, labels = pd.factorize(ids)
    # A missing id has the code −1, which picks the final "".
    keys = np.array([*(spelling_keys(labels, always=True) or ()), ""], dtype=object)
    return pd.util.hash_array(keys)[codes]

"""Folds of whole subjects, which do not depend on the order of the rows."""

import re
from collections.abc import Iterable, Iterator
from numbers import Integral
from typing import TypeAlias

import numpy as np
import pandas as pd
from sklearn.model_selection import BaseCrossValidator, GroupKFold, PredefinedSplit, check_cv

from sklearn_geee._input.dataset import Dataset
from sklearn_geee._input.tables.frames import as_table
from sklearn_geee._panel.rows import Rows
from sklearn_geee._typing import Array, Data

Splits: TypeAlias = Iterable[tuple[Array, Array]]
Folding: TypeAlias = int | BaseCrossValidator | Splits | None
_USUAL = 5


def make_folds(cv: Folding, dataset: Dataset, X: Data) -> list[tuple[Rows, Rows]]:
    """The rows to train on and to test on."""
    rows, _ = dataset.in_memory()
    cluster = np.full(len(rows.y), -1)  # which a row that is left out keeps
    cluster[rows.order] = np.arange(len(rows.sizes)).repeat(rows.sizes)
    folds = []
    for split in _splits(_USUAL if cv is None else cv, dataset, cluster, X):
        train, test = np.zeros((2, len(cluster)), dtype=bool)
        train[split[0]], test[split[1]] = True, True
        sides = [np.unique(cluster[side & (cluster >= 0)]) for side in (train, test)]
        if not all(map(len, sides)) or np.isin(sides[0], sides[1]).any():
            raise ValueError(
                "cv must put whole subjects on each side of every split. Use a number of folds, or "
                "a splitter such as GroupKFold."
            )
        folds.append((rows.only(train), rows.only(test)))
    if not folds:
        raise ValueError("cv gives no split. A generator can be used only once: make it a list.")
    return folds


def _splits(
    cv: Folding, dataset: Dataset, cluster: Array, X: Data
) -> Iterator[tuple[Array, Array]]:
    rows, labels = dataset.in_memory()
    used = np.flatnonzero(cluster >= 0)
    if isinstance(cv, Integral):
        if int(cv) > len(rows.sizes):
            raise ValueError(
                f"cv={cv} needs as many subjects, and there are {len(rows.sizes)} "
                f"(n_samples={len(used)}). Use fewer folds."
            )
        splits = GroupKFold(int(cv)).split(used, groups=_ranks(dataset)[cluster[used]])
    else:
        splitter = check_cv(cv)
        if isinstance(splitter, PredefinedSplit) or not hasattr(cv, "split"):
            return splitter.split()  # these name the rows as they were given
        # scikit-learn's own splitters warn of groups that they do not use.
        is_theirs = type(splitter).__module__.startswith("sklearn.")
        is_wanted = not is_theirs or splitter.get_metadata_routing().consumes("split", ["groups"])
        groups = np.asarray(labels)[rows.codes[cluster[used]]] if is_wanted else None
        table = as_table(X)
        kept = table.iloc[used] if isinstance(table, pd.DataFrame) else table[used]
        splits = splitter.split(kept, rows.y[used], groups)
    return ((used[train], used[test]) for train, test in splits)


def _ranks(dataset: Dataset) -> Array:
    """Of the clusters: by their ids, whatever type those have; or without ids, by their values."""
    rows, labels = dataset.in_memory()
    if not dataset.findings.has_groups:
        columns = rows.X if isinstance(rows.X, list) else list(rows.X.T)
        order = np.lexsort([one[rows.order] for one in (*columns[:3], rows.y)])
    elif labels.dtype.kind in "iufmM":
        order = np.argsort(np.asarray(labels)[rows.codes])
    else:
        keys = [_natural(label) for label in np.asarray(labels, dtype=object)[rows.codes]]
        order = np.array(sorted(range(len(keys)), key=keys.__getitem__))
    return order.argsort()


def _natural(label: object) -> tuple[list[str | int], str]:
    """A key under which "p2" comes before "p10", as 2 does before 10."""
    parts = re.split(r"(\d+)", str(label))
    return [int(part) if k % 2 else part for k, part in enumerate(parts)], repr(label)

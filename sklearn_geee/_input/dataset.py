"""The way in for `fit` and `score`, wherever the data lives."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from sklearn.base import BaseEstimator

from sklearn_geee._input.frames import as_table, is_dask
from sklearn_geee._input.numbers import Gaps
from sklearn_geee._input.partitions import read_partitions
from sklearn_geee._input.reader import Reader, evaluate_complete
from sklearn_geee._input.training import (
    Arguments,
    Findings,
    Options,
    Training,
    no_rows_error,
    read_groups,
    read_response,
    read_training,
    read_vectors,
    read_weights,
)
from sklearn_geee._panel.blocks import MemoryPanel, Panel
from sklearn_geee._typing import Array, Data


@dataclass(frozen=True)
class Dataset:
    reader: Reader
    findings: Findings
    panel: Panel
    training: Training | None  # None on Dask


def read_dataset(options: Options, given: Arguments) -> Dataset:
    if is_dask(given.X):
        dataset = Dataset(*read_partitions(options, given), None)
    else:
        training = read_training(options, given)
        panel = MemoryPanel(training.rows.blocks())
        dataset = Dataset(training.reader, training.findings, panel, training)
    if not dataset.findings.n_rows:
        raise no_rows_error()
    return dataset


def refuse_dask(X: Data, what: str) -> None:
    if is_dask(X):
        raise TypeError(
            f"{what} needs the data in memory. Select some whole clusters and call .compute()."
        )


class Evaluation(NamedTuple):
    """The complete rows of data that a fitted estimator is judged on."""

    design: Array
    y: Array
    weights: Array | None
    codes: Array | None  # of the groups, if they were asked for and found


def read_evaluation(
    reader: Reader, estimator: BaseEstimator, given: Arguments, with_groups: bool = False
) -> Evaluation:
    refuse_dask(given.X, "Scoring")
    table = as_table(given.X)
    vectors, gaps = read_vectors(table, given), Gaps(table, reader.drops_missing)
    design = reader.design(table, estimator)
    gaps.add(np.isnan(design.sum(axis=1)), "X")
    weights = read_weights(vectors.get("sample_weight"), gaps)
    codes, column = None, reader.groups_in(table) if with_groups else None
    if column is not None or "groups" in vectors:
        codes = read_groups(vectors.get("groups"), column, table, gaps)[0]
    y = read_response(vectors.get("y"), gaps)
    if y is None:
        if reader.response is None:
            raise ValueError("y is None. Pass y, or fit with a formula that has a left side.")
        y = evaluate_complete(reader.response, table, gaps)[:, 0]
    kept = slice(None) if gaps.rows is None else ~gaps.rows
    weights, codes = (None if one is None else one[kept] for one in (weights, codes))
    return Evaluation(design[kept], y[kept], weights, codes)

"""The last step of reading training data: rows in order of cluster and time.

The doors of the input layer: data to fit, wherever it lives, and data for a fitted model.
"""

from collections.abc import Collection, Hashable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from sklearn_geee._checks import quoted
from sklearn_geee._columns.audit import no_rows_error
from sklearn_geee._columns.frames import as_table, column_at, is_dask, value_at
from sklearn_geee._columns.memory import check_memory
from sklearn_geee._columns.numbers import rounding_of
from sklearn_geee._columns.times import TimeScale
from sklearn_geee._columns.visits import may_be_untidy, plan_to_snap_to, snapped, snapped_block
from sklearn_geee._core.blocks import Rows, order_rows
from sklearn_geee._core.panel import MemoryPanel, Panel
from sklearn_geee._dropout.weights import DROPOUT_PREDICTORS
from sklearn_geee._fixed_effects.absorption import (
    EFFECT_CODES,
    AbsorptionPlan,
    effect_names,
    plan_absorption,
    too_many_dummies_message,
)
from sklearn_geee._input.data_checks import check_roles
from sklearn_geee._input.reader import Reader
from sklearn_geee._input.reading import read_again, read_first
from sklearn_geee._input.roles import (
    Arguments,
    Reading,
    check_features,
    is_the_cluster,
    role_positions,
)
from sklearn_geee._input.within import has_pairs, resplit_for_fit
from sklearn_geee._typing import Array, Data
from sklearn_geee._warn import warn
from sklearn_geee.exceptions import DataWarning


class DataSummary(NamedTuple):
    """What reading the data showed. Those of several partitions merge."""

    has_groups: bool
    has_weights: bool
    has_time: bool
    may_be_untidy: bool  # the times
    n_rows: int
    n_dropped: int
    repeat: str | None  # a time that occurs twice in one group, in words
    empty: list[str]  # the columns that have no value at all
    data_warnings: dict[Hashable, str]
    rounding: Array  # of each column that came in short floats

    def merge(self, other: "DataSummary") -> "DataSummary":
        return DataSummary(
            self.has_groups,
            self.has_weights,
            self.has_time,
            self.may_be_untidy or other.may_be_untidy,
            self.n_rows + other.n_rows,
            self.n_dropped + other.n_dropped,
            self.repeat or other.repeat,
            [name for name in self.empty if name in other.empty],
            other.data_warnings | self.data_warnings,
            np.maximum(self.rounding, other.rounding),
        )


def order_table(reading: Reading) -> tuple[Rows, DataSummary]:
    values, audit = reading.values, reading.audit
    weights = values.get("sample_weight")
    codes = values["groups"] if "groups" in values else np.arange(len(reading.table))
    usable = audit.usable(weights)
    _check_range(reading, usable)
    check_roles(reading, usable)
    clusters = order_rows(codes, values.get("time"), usable)
    auxiliary = {EFFECT_CODES: values.get("effects"), DROPOUT_PREDICTORS: reading.dropout_design}
    rows = Rows(
        reading.design,
        values["y"],
        weights,
        *clusters,
        offset=values.get("offset"),
        subgroups=values.get("subgroups"),
        auxiliary={key: columns for key, columns in auxiliary.items() if columns is not None},
    )
    rows = rows.take(np.arange(len(rows.sizes)))
    n_dropped = 0 if audit.incomplete is None else int(audit.incomplete.sum())
    return rows, DataSummary(
        "groups" in values,
        weights is not None,
        "time" in values,
        "time" in values and may_be_untidy(*clusters[1:3]),
        len(rows.order),
        n_dropped,
        repeated_time(reading, *clusters[:3]),
        audit.empty,
        audit.data_warnings,
        _rounding(reading),
    )


def _check_range(reading: Reading, usable: Array | None) -> None:
    y, response = reading.values["y"], reading.reader.family
    is_out, allowed = response.distribution.refuses(y)
    if (is_out := is_out if usable is None else is_out & usable).any():
        raise ValueError(
            f"The response is {y[is_out.argmax()]:g} in {reading.audit.where(is_out.argmax())}, "
            f"one of {is_out.sum()} out of range. The {response} family needs responses {allowed}."
        )


def repeated_time(reading: Reading, rows: Array, times: Array, sizes: Array) -> str | None:
    """A time that occurs twice in one group, in words, from the rows in order."""
    if "time" not in reading.values:
        return None
    is_repeat = times[1:] == times[:-1]
    is_repeat[sizes.cumsum()[:-1] - 1] = False
    if not is_repeat.any():
        return None
    row = int(rows[is_repeat.argmax() + 1])
    group = ", ".join(quoted(value_at(part, row)) for part in reading.vectors["groups"])
    return f"group {group} has the time {value_at(reading.vectors['time'][0], row)} more than once"


def _rounding(reading: Reading) -> Array:
    reader, table = reading.reader, reading.table
    if reader.predictors is not None:
        return reader.predictors.rounding(table)
    types = table.dtypes if isinstance(table, pd.DataFrame) else [table.dtype]
    if all(getattr(dtype, "itemsize", 8) >= 8 for dtype in types):
        return np.zeros(reader.n_features)
    taken = role_positions(reader, table)
    features = (k for k in range(table.shape[1]) if k not in taken)
    return np.array([rounding_of(column_at(table, k)) for k in features])


@dataclass(frozen=True)
class Dataset:
    """Training data, ready for the solver."""

    reader: Reader
    summary: DataSummary
    panel: Panel
    rows: Rows | None = None  # None on Dask
    group_labels: pd.Index | Array | None = None

    def in_memory(self) -> tuple[Rows, pd.Index | Array]:
        """The rows, and the label of each group's code."""
        if self.rows is None or self.group_labels is None:
            raise TypeError(
                "This needs the data in memory. Call .compute() on some whole clusters."
            )
        return self.rows, self.group_labels


def read_in_memory(
    reader: Reader, given: Arguments, n_expectiles: int, n_jobs: int | None
) -> Dataset:
    """Read training data that is not a Dask collection."""
    reading = read_first(reader, given, n_expectiles)
    if (table := resplit_for_fit(reading)) is not None:
        reading = read_first(reader, given._replace(X=table), n_expectiles)
    rows, summary = order_table(reading)
    labels, table = reading.group_labels, reading.table
    if labels is None:
        labels = table.index if isinstance(table, pd.DataFrame) else pd.RangeIndex(len(table))
    return Dataset(reading.reader, summary, MemoryPanel(rows.block_makers(), n_jobs), rows, labels)


def finish_reading(dataset: Dataset) -> Dataset:
    """Refuse empty data, give the data warnings, and note in the reader what the data had."""
    summary = dataset.summary
    if not summary.n_rows:
        raise no_rows_error(summary.empty)
    for message in summary.data_warnings.values():
        warn(message, DataWarning)
    reader = replace(
        dataset.reader,
        has_groups=summary.has_groups,
        has_time=summary.has_time,
        n_dropped=summary.n_dropped,
    )
    return replace(dataset, reader=reader)


def on_planned_visits(dataset: Dataset) -> Dataset:
    """With its times read as the visits that they stand for, if they spell those untidily."""
    if not dataset.summary.may_be_untidy or (plan := plan_to_snap_to(dataset.panel)) is None:
        return dataset
    dataset.panel.replace(partial(snapped_block, plan))
    reader = replace(
        dataset.reader, time_scale=replace(dataset.reader.time_scale or TimeScale(), plan=plan)
    )
    rows = dataset.rows and replace(dataset.rows, times=snapped(plan, dataset.rows.times))
    return replace(dataset, reader=reader, rows=rows)


def absorption_of(dataset: Dataset) -> AbsorptionPlan | None:
    """How its fixed effects are to be fitted, if it has any."""
    reader, summary = dataset.reader, dataset.summary
    if not reader.effects:
        return None
    found = plan_absorption(
        dataset.panel, effect_names(reader.effects), is_the_cluster(reader), summary.has_time
    )
    if found.crossed:
        n_rows = summary.n_rows if dataset.rows else 0
        n_columns = 2 * (found.n_columns + len(reader.names))  # each comes with the units' means
        check_memory(
            n_rows, n_columns, 1, too_many_dummies_message(found, "they take that much").rstrip(".")
        )
    return found


class Cases(NamedTuple):
    """Rows for a fitted model. An incomplete one has NaN in the design."""

    design: Array  # with no intercept
    values: dict[str, Array]  # by role
    usable: Array | None

    def with_offset(self) -> Array:
        """The design, and the offset as its last column."""
        return np.column_stack([self.design, self.values.get("offset", np.zeros(len(self.design)))])

    def complete(self) -> "Cases":
        if self.usable is None:
            return self
        values = {name: one[self.usable] for name, one in self.values.items()}
        return Cases(self.design[self.usable], values, None)


def read_cases(
    reader: Reader, estimator_name: str, given: Arguments, roles: Collection[str] = ()
) -> Cases:
    table = as_table(given.X)
    check_features(reader, table, estimator_name)
    reading = read_again(reader, table, given, roles)
    if "y" in roles and reading.audit.incomplete is not None and has_pairs(reader):
        with_ids = read_again(reader, table, given, {*roles, "groups", "subgroups"})
        if (again := resplit_for_fit(with_ids)) is not None:
            reading = read_again(reader, again, given, roles)
    reading.audit.warn()
    design = reading.design
    if isinstance(design, list):
        design = np.array(design).reshape(len(design), len(reading.table)).T
    weights = reading.values.get("sample_weight") if reader.predictors else None
    return Cases(np.asarray(design, dtype=float), reading.values, reading.audit.usable(weights))


def refuse_dask(X: Data, what: str) -> None:
    if is_dask(X):
        raise TypeError(
            f"{what} needs the data in memory. Select some whole clusters and call .compute()."
        )

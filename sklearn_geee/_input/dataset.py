"""The doors of the input layer: data to fit, wherever it lives, and data for a fitted model."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from sklearn_geee._input.dask.partitions import read_partitions
from sklearn_geee._input.effects import effect_names, is_the_cluster
from sklearn_geee._input.finding import check_features
from sklearn_geee._input.memory import check_memory
from sklearn_geee._input.ordering import Findings, order
from sklearn_geee._input.reader import Reader
from sklearn_geee._input.reading import read_again, read_first
from sklearn_geee._input.roles import Arguments
from sklearn_geee._input.tables.audit import no_rows_error
from sklearn_geee._input.tables.frames import as_table, is_dask
from sklearn_geee._input.times.clock import Clock
from sklearn_geee._input.times.snapping import plan_to_snap_to, snapped, snapped_block
from sklearn_geee._input.within import has_pairs, resplit_for_fit
from sklearn_geee._panel.absorption import Absorption, find_absorption, too_large
from sklearn_geee._panel.panel import MemoryPanel, Panel
from sklearn_geee._panel.rows import Rows
from sklearn_geee._typing import Array, Data
from sklearn_geee._warn import warn
from sklearn_geee.exceptions import DataWarning


@dataclass(frozen=True)
class Dataset:
    """Training data, ready for the solver."""

    reader: Reader
    findings: Findings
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


def read_dataset(
    reader: Reader, given: Arguments, n_expectiles: int, n_jobs: int | None, verbose: bool
) -> Dataset:
    if is_dask(given.X):
        dataset = Dataset(*read_partitions(reader, given, n_expectiles, verbose))
    else:
        reading = read_first(reader, given, n_expectiles)
        if (table := resplit_for_fit(reading)) is not None:
            reading = read_first(reader, given._replace(X=table), n_expectiles)
        rows, findings = order(reading)
        labels, table = reading.group_labels, reading.table
        if labels is None:
            labels = table.index if isinstance(table, pd.DataFrame) else pd.RangeIndex(len(table))
        dataset = Dataset(
            reading.reader, findings, MemoryPanel(rows.block_makers(), n_jobs), rows, labels
        )
    if not dataset.findings.n_rows:
        raise no_rows_error(dataset.findings.empty)
    for doubt in dataset.findings.doubts.values():
        warn(doubt, DataWarning)
    found = dataset.findings
    reader = replace(
        dataset.reader,
        has_groups=found.has_groups,
        has_time=found.has_time,
        n_dropped=found.n_dropped,
    )
    return replace(dataset, reader=reader)


def on_planned_visits(dataset: Dataset) -> Dataset:
    """With its times read as the visits that they stand for, if they spell those untidily."""
    if not dataset.findings.may_be_untidy or (plan := plan_to_snap_to(dataset.panel)) is None:
        return dataset
    dataset.panel.replace(partial(snapped_block, plan))
    reader = replace(dataset.reader, clock=replace(dataset.reader.clock or Clock(), plan=plan))
    rows = dataset.rows and replace(dataset.rows, times=snapped(plan, dataset.rows.times))
    return replace(dataset, reader=reader, rows=rows)


def absorption_of(dataset: Dataset) -> Absorption | None:
    """How its fixed effects are to be fitted, if it has any."""
    reader, findings = dataset.reader, dataset.findings
    if not reader.effects:
        return None
    found = find_absorption(
        dataset.panel, effect_names(reader), is_the_cluster(reader), findings.has_time
    )
    if found.crossed:
        n_rows = findings.n_rows if dataset.rows else 0
        n_columns = 2 * (found.n_columns + len(reader.names))  # each comes with the units' means
        check_memory(n_rows, n_columns, 1, too_large(found, "they take that much").rstrip("."))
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

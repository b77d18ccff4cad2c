"""The entry points for data: a `Dataset` to fit, and `Cases` for a fitted model to work on.

`reading.py` parses the table. For training, this module then sorts the rows by cluster and time,
and summarises them. Each partition of a Dask DataFrame goes through the same `order_table`.
"""

from collections import Counter
from collections.abc import Collection, Hashable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from sklearn_geee._checks import quoted
from sklearn_geee._columns.audit import Audit, no_rows_error
from sklearn_geee._columns.frames import as_table, column_at, is_dask, value_at
from sklearn_geee._columns.memory import check_memory
from sklearn_geee._columns.numbers import rounding_error_of
from sklearn_geee._columns.times import TimeScale
from sklearn_geee._columns.visits import (
    count_moved,
    may_need_snapping,
    plan_to_snap_to,
    snapped,
    snapped_block,
)
from sklearn_geee._core.blocks import Rows, order_rows
from sklearn_geee._core.panel import MemoryPanel, Panel
from sklearn_geee._dropout.schedule import unobserved_subjects
from sklearn_geee._dropout.weights import DROPOUT_PREDICTORS
from sklearn_geee._fixed_effects.absorption import (
    EFFECT_CODES,
    AbsorptionPlan,
    EffectLabels,
    labels_of_effects,
    merge_labels,
    plan_absorption,
    too_many_dummies_message,
)
from sklearn_geee._input.data_checks import check_roles
from sklearn_geee._input.reader import Reader
from sklearn_geee._input.reading import read_again, read_first
from sklearn_geee._input.roles import (
    Arguments,
    ParsedTable,
    check_features,
    is_the_cluster,
    role_positions,
)
from sklearn_geee._input.term_list import as_frame
from sklearn_geee._input.within import count_recentred, has_pairs, resplit_for_fit
from sklearn_geee._typing import Array, Data
from sklearn_geee.exceptions import DataWarning, warn


class DataSummary(NamedTuple):
    """What was learnt about the data while reading it. The summaries of partitions merge."""

    has_groups: bool
    has_weights: bool
    has_time: bool
    may_need_snapping: bool  # whether the times may be inexact records of planned visits
    n_rows: int
    n_dropped: int
    repeat: str | None  # a description of a time that occurs twice in one group
    empty: list[str]  # the columns that have no value at all
    data_warnings: dict[Hashable, str]
    rounding: Array  # the rounding error of each column that came in low-precision floats
    recentred: dict[str, int]  # the number of rows changed in each x_within that was centred again
    effect_labels: EffectLabels  # where the fixed effects could give the times, their labels
    n_unobserved: int = 0  # the number of groups that have rows, but no response in any

    def merge(self, other: "DataSummary") -> "DataSummary":
        """Return the summary of both partitions together."""
        return DataSummary(
            self.has_groups,
            self.has_weights,
            self.has_time,
            self.may_need_snapping or other.may_need_snapping,
            self.n_rows + other.n_rows,
            self.n_dropped + other.n_dropped,
            self.repeat or other.repeat,
            [name for name in self.empty if name in other.empty],
            other.data_warnings | self.data_warnings,
            np.maximum(self.rounding, other.rounding),
            dict(Counter(self.recentred) + Counter(other.recentred)),
            merge_labels(self.effect_labels, other.effect_labels),
            self.n_unobserved + other.n_unobserved,
        )


@dataclass(frozen=True)
class Dataset:
    """Training data, ready for the solver."""

    reader: Reader
    summary: DataSummary
    panel: Panel
    rows: Rows | None = None  # None on Dask
    group_labels: pd.Index | Array | None = None
    unobserved: Array | None = None  # the first row of each group with no response; None on Dask

    def in_memory(self) -> tuple[Rows, pd.Index | Array]:
        """Return the rows and the label of each group's code. Raise if the data are on Dask."""
        if self.rows is None or self.group_labels is None:
            raise TypeError(
                "This needs the data in memory. Call .compute() on some whole clusters."
            )
        return self.rows, self.group_labels


class Cases(NamedTuple):
    """Rows for a fitted model, in their original order. An incomplete row has NaN in the design."""

    design: Array  # (rows, columns), without the intercept
    values: dict[str, Array]  # the values of each role
    usable: Array | None  # a mask of the usable rows, or None if all are

    def with_offset(self) -> Array:
        """Return the design with the offset appended as its last column."""
        offset = self.values.get("offset", np.zeros(len(self.design)))
        return np.column_stack([self.design, offset])

    def without_offset(self) -> "Cases":
        """Return the same rows with an offset of zero."""
        return self._replace(values={k: v for k, v in self.values.items() if k != "offset"})

    def complete(self) -> "Cases":
        """Return only the usable rows."""
        if self.usable is None:
            return self
        values = {role: column[self.usable] for role, column in self.values.items()}
        return Cases(self.design[self.usable], values, None)


def read_in_memory(
    reader: Reader, given: Arguments, n_expectiles: int, n_jobs: int | None
) -> Dataset:
    """Read training data that is not a Dask collection."""
    parsed = read_first(reader, given, n_expectiles)
    n_recentred = {}
    if (recentred := resplit_for_fit(parsed)) is not None:
        n_recentred = count_recentred(parsed, recentred)
        parsed = read_first(reader, given._replace(X=recentred), n_expectiles)
    rows, summary = order_table(parsed)
    summary = summary._replace(recentred=n_recentred)
    labels, table = parsed.group_labels, parsed.table
    if labels is None:  # Without groups, each row is its own cluster.
        labels = table.index if isinstance(table, pd.DataFrame) else pd.RangeIndex(len(table))
    panel = MemoryPanel(rows.block_makers(), n_jobs)
    return Dataset(parsed.reader, summary, panel, rows, labels, _unobserved(parsed))


def finish_reading(dataset: Dataset) -> Dataset:
    """Refuse empty data, issue the data warnings, and record in the reader what the data had."""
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
        recentred=summary.recentred,
    )
    return replace(dataset, reader=reader)


def snap_to_planned_visits(dataset: Dataset) -> Dataset:
    """Return the dataset with its times moved to the planned visits that they record inexactly.

    The panel is changed in place. Times that follow no such plan are left as they are.
    """
    if not dataset.summary.may_need_snapping or (plan := plan_to_snap_to(dataset.panel)) is None:
        return dataset
    n_moved = dataset.panel.sum(partial(count_moved, plan))
    dataset.panel.replace(partial(snapped_block, plan))
    time_scale = replace(dataset.reader.time_scale or TimeScale(), plan=plan)
    rows = dataset.rows and replace(dataset.rows, times=snapped(plan, dataset.rows.times))
    reader = replace(dataset.reader, time_scale=time_scale, n_moved=n_moved)
    return replace(dataset, reader=reader, rows=rows)


def absorption_of(dataset: Dataset) -> AbsorptionPlan | None:
    """Return the plan for fitting the fixed effects, or None if there are none."""
    reader, summary = dataset.reader, dataset.summary
    if not reader.effects:
        return None
    plan = plan_absorption(
        dataset.panel, reader.effects, is_the_cluster(reader), summary.effect_labels
    )
    if plan.crossed:
        n_rows = summary.n_rows if dataset.rows else 0
        # The fit adds the units' means of every column, which doubles their number.
        n_columns = 2 * (plan.n_columns + len(reader.names))
        cause = too_many_dummies_message(plan, "they do not fit in memory").rstrip(".")
        check_memory(n_rows, n_columns, 1, cause)
    return plan


def read_cases(
    reader: Reader, estimator_name: str, given: Arguments, roles: Collection[str] = ()
) -> Cases:
    """Read new rows for a fitted model: the predictors, any offset, and the values of `roles`."""
    table = as_table(given.X)
    check_features(reader, table, estimator_name)
    parsed = read_again(reader, table, given, roles)
    if "y" in roles and parsed.audit.incomplete is not None and has_pairs(reader):
        # As in training, the within and between columns must be centred on the rows that are kept.
        with_ids = read_again(reader, table, given, {*roles, "groups", "subgroups"})
        if (recentred := resplit_for_fit(with_ids)) is not None:
            parsed = read_again(reader, recentred, given, roles)
    parsed.audit.warn()
    design = parsed.design
    if isinstance(design, list):
        design = np.array(design).reshape(len(design), len(parsed.table)).T
    weights = parsed.values.get("sample_weight") if reader.predictors else None
    return Cases(np.asarray(design, dtype=float), parsed.values, parsed.audit.usable(weights))


def refuse_dask(X: Data, what: str) -> None:
    """Raise if X is a Dask collection. `what` names the tool that needs it in memory."""
    if is_dask(X):
        raise TypeError(
            f"{what} needs the data in memory. Select some whole clusters and call .compute()."
        )


def order_table(parsed: ParsedTable) -> tuple[Rows, DataSummary]:
    """Check the usable rows, and return them in order of cluster and time, with their summary."""
    values, audit = parsed.values, parsed.audit
    weights = values.get("sample_weight")
    codes = values["groups"] if "groups" in values else np.arange(len(parsed.table))
    usable = audit.usable(weights)
    _check_response_range(parsed, usable)
    check_roles(parsed, usable)
    order, times, sizes, cluster_codes = order_rows(codes, values.get("time"), usable)
    auxiliary = {EFFECT_CODES: values.get("effects"), DROPOUT_PREDICTORS: parsed.dropout_design}
    rows = Rows(
        parsed.design,
        values["y"],
        weights,
        order,
        times,
        sizes,
        cluster_codes,
        offset=values.get("offset"),
        subgroups=values.get("subgroups"),
        auxiliary={key: columns for key, columns in auxiliary.items() if columns is not None},
    )
    rows = rows.take(np.arange(len(rows.sizes)))
    effect_labels = {}
    if "effects" in values and "time" not in values:
        effects, vectors = parsed.reader.effects, parsed.vectors["effects"]
        effect_labels = labels_of_effects(effects, vectors, values["effects"], rows.order)
    return rows, DataSummary(
        has_groups="groups" in values,
        has_weights=weights is not None,
        has_time="time" in values,
        may_need_snapping="time" in values and may_need_snapping(times, sizes),
        n_rows=len(rows.order),
        n_dropped=0 if audit.incomplete is None else int(audit.incomplete.sum()),
        repeat=repeated_time(parsed, order, times, sizes),
        empty=audit.empty,
        data_warnings=audit.data_warnings,
        rounding=_rounding(parsed),
        recentred={},
        effect_labels=effect_labels,
        n_unobserved=len(_unobserved(parsed)),
    )


def _unobserved(parsed: ParsedTable) -> Array:
    """Return the first row of each group that has no response, unless its weights are zero."""
    values, response = parsed.values, parsed.reader.response
    if parsed.audit.incomplete is None or "groups" not in values:
        return np.arange(0)
    is_missing: Array | None = np.isnan(values["y"])
    if response is not None:  # A formula gives NaN also where only a predictor is missing.
        audit = Audit(parsed.table, drops_missing=True)
        response.audit_columns(as_frame(parsed.table), audit)
        is_missing = audit.incomplete
    if is_missing is None or not is_missing.any():
        return np.arange(0)
    codes = np.where(is_missing & (values.get("sample_weight", 1) == 0), -1, values["groups"])
    return unobserved_subjects(codes, values.get("time"), ~is_missing)


def repeated_time(parsed: ParsedTable, order: Array, times: Array, sizes: Array) -> str | None:
    """Describe the first time that occurs twice in one group, or return None if none does.

    `order`, `times` and `sizes` are those that `order_rows` returns.
    """
    if "time" not in parsed.values:
        return None
    is_repeat = times[1:] == times[:-1]
    is_repeat[sizes.cumsum()[:-1] - 1] = False  # These pairs of rows straddle two clusters.
    if not is_repeat.any():
        return None
    row = int(order[is_repeat.argmax() + 1])
    group = ", ".join(quoted(value_at(part, row)) for part in parsed.vectors["groups"])
    return f"group {group} has the time {value_at(parsed.vectors['time'][0], row)} more than once"


def _check_response_range(parsed: ParsedTable, usable: Array | None) -> None:
    """Raise if the response of a usable row is outside the family's range."""
    y, family = parsed.values["y"], parsed.reader.family
    is_out, allowed = family.distribution.out_of_range(y)
    if usable is not None:
        is_out = is_out & usable
    if is_out.any():
        row = is_out.argmax()
        raise ValueError(
            f"The response is {y[row]:g} in {parsed.audit.where(row)}, one of {is_out.sum()} out "
            f"of range. The {family} family needs responses {allowed}."
        )


def _rounding(parsed: ParsedTable) -> Array:
    """Return the relative rounding error of each design column, from low-precision floats."""
    reader, table = parsed.reader, parsed.table
    if reader.predictors is not None:
        return reader.predictors.rounding(table)
    dtypes = table.dtypes if isinstance(table, pd.DataFrame) else [table.dtype]
    if all(getattr(dtype, "itemsize", 8) >= 8 for dtype in dtypes):
        return np.zeros(reader.n_features)
    with_role = role_positions(reader, table)
    features = (k for k in range(table.shape[1]) if k not in with_role)
    return np.array([rounding_error_of(column_at(table, k)) for k in features])

"""The last step of reading training data: rows in order of cluster and time."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd

from sklearn_geee._checks import quoted
from sklearn_geee._input.finding import role_positions
from sklearn_geee._input.misreadings import doubt_roles
from sklearn_geee._input.roles import Reading
from sklearn_geee._input.tables.frames import column_at, value_at
from sklearn_geee._input.tables.numbers import rounding_of
from sklearn_geee._input.times.snapping import may_be_untidy
from sklearn_geee._panel.rows import Rows, order_rows
from sklearn_geee._typing import Array


class Findings(NamedTuple):
    """What reading the data showed. Those of several partitions merge."""

    has_groups: bool
    has_weights: bool
    has_time: bool
    may_be_untidy: bool  # the times
    n_rows: int
    n_dropped: int
    repeat: str | None  # a time that occurs twice in one group, in words
    empty: list[str]  # the columns that have no value at all
    doubts: dict[Hashable, str]
    rounding: Array  # of each column that came in short floats

    def merge(self, other: "Findings") -> "Findings":
        return Findings(
            self.has_groups,
            self.has_weights,
            self.has_time,
            self.may_be_untidy or other.may_be_untidy,
            self.n_rows + other.n_rows,
            self.n_dropped + other.n_dropped,
            self.repeat or other.repeat,
            [name for name in self.empty if name in other.empty],
            other.doubts | self.doubts,
            np.maximum(self.rounding, other.rounding),
        )


def order(reading: Reading) -> tuple[Rows, Findings]:
    values, audit = reading.values, reading.audit
    weights = values.get("sample_weight")
    codes = values["groups"] if "groups" in values else np.arange(len(reading.table))
    usable = audit.usable(weights)
    _check_range(reading, usable)
    doubt_roles(reading, usable)
    layout = order_rows(codes, values.get("time"), usable)
    rows = Rows(
        reading.design,
        values["y"],
        weights,
        *layout,
        offset=values.get("offset"),
        subgroups=values.get("subgroups"),
        extra=values.get("effects", reading.dropout_design),
    )
    rows = rows.take(np.arange(len(rows.sizes)))
    n_dropped = 0 if audit.incomplete is None else int(audit.incomplete.sum())
    return rows, Findings(
        "groups" in values,
        weights is not None,
        "time" in values,
        "time" in values and may_be_untidy(*layout[1:3]),
        len(rows.order),
        n_dropped,
        repeated_time(reading, *layout[:3]),
        audit.empty,
        audit.doubts,
        _rounding(reading),
    )


def _check_range(reading: Reading, usable: Array | None) -> None:
    y, response = reading.values["y"], reading.reader.family
    is_out, allowed = response.family.refuses(y)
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

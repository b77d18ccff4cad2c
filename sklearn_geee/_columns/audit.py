"""What reading finds on the way: rows with a missing value, and doubts about the data."""

from collections.abc import Hashable, Sequence
from copy import copy
from typing import SupportsInt

import numpy as np
import pandas as pd

from sklearn_geee._checks import quoted
from sklearn_geee._columns.frames import Table
from sklearn_geee._typing import Array
from sklearn_geee._warn import warn
from sklearn_geee.exceptions import DataWarning


class Audit:
    """Collects the incomplete rows, or refuses them; and collects what deserves a warning."""

    def __init__(self, table: Table, drops_missing: bool) -> None:
        self._index = table.index if isinstance(table, pd.DataFrame) else pd.RangeIndex(len(table))
        self.drops_missing = drops_missing
        self.incomplete: Array | None = None
        self.empty: list[str] = []  # the columns that have no value at all
        self.data_warnings: dict[Hashable, str] = {}  # one message for each cause and column

    def of(self, keep: Array) -> "Audit":
        """The same audit, for a table of the kept rows alone."""
        part = copy(self)
        part._index = self._index[keep]
        return part

    def lenient(self) -> "Audit":
        """A copy that collects further incomplete rows for itself, and refuses none."""
        other = copy(self)
        other.drops_missing, other.empty = True, []
        return other

    def where(self, row: SupportsInt) -> str:
        label = self._index[int(row)]
        if isinstance(label, tuple):
            return f"row ({', '.join(map(quoted, label))})"
        return f"row {quoted(label)}"

    def add_missing(self, is_missing: Array, what: str) -> None:
        if not is_missing.any():
            return
        is_empty = len(is_missing) > 1 and is_missing.all()
        if not self.drops_missing:
            remedy = "Fill them in, or set missing='drop' to leave those rows out."
            raise ValueError(
                f"{what} has a missing value (NaN) in {self.where(is_missing.argmax())}, one of "
                f"{is_missing.sum()}. "
                + ("It is empty: check how it was read, or leave it out." if is_empty else remedy)
            )
        if is_empty:
            self.empty.append(what)
        self.incomplete = is_missing if self.incomplete is None else self.incomplete | is_missing

    def add_numbers(self, values: Array, what: str) -> None:
        if surely_finite(values):
            return
        if (infinite := np.isinf(values)).any():
            raise ValueError(
                f"{what} is infinite (inf) in {self.where(infinite.argmax())}. Correct the value, "
                "or replace it by NaN and set missing='drop'."
            )
        self.add_missing(np.isnan(values), what)

    def add_columns(self, X: Array | list[Array], names: Sequence[str]) -> None:
        if isinstance(X, list) or not surely_finite(X):
            for name, column in zip(names, X if isinstance(X, list) else X.T, strict=True):
                self.add_numbers(column, f"Column {name!r}")

    def add_warning(self, cause: str, what: str, message: str) -> None:
        self.data_warnings.setdefault((cause, what), message)

    def warn(self) -> None:
        for message in self.data_warnings.values():
            warn(message, DataWarning)

    def usable(self, weights: Array | None = None) -> Array | None:
        """The rows that are complete and have some weight; None if all are."""
        keep = None if self.incomplete is None else ~self.incomplete
        if weights is not None and not weights.all():
            keep = weights > 0 if keep is None else keep & (weights > 0)
        return keep

    def check_same(self, first: Array, second: Array, argument: str, other: str) -> None:
        differs = ~np.isclose(first, second, rtol=1e-12, atol=0, equal_nan=True)
        if self.incomplete is not None:
            differs &= ~self.incomplete
        if differs.any():
            raise ValueError(
                f"{argument} and {other} are both given, and disagree in "
                f"{self.where(differs.argmax())}. Give only one of them."
            )


def no_rows_error(empty: Sequence[str]) -> ValueError:
    if empty:
        return ValueError(
            f"No rows are left. {empty[0]} is empty: check how it was read, or leave it out."
        )
    return ValueError(
        "No rows are left to fit: X is empty, or every row has a missing value or a weight of "
        "zero. Check the data and sample_weight."
    )


def surely_finite(values: Array) -> bool:
    """One sum is cheaper than a test of each value. False may be a mere overflow."""
    with np.errstate(over="ignore", invalid="ignore"):
        return values.dtype.kind != "f" or bool(np.isfinite(values.sum()))

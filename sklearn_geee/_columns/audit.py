"""The record of the missing values and the warnings that arise while a table is read."""

from collections.abc import Hashable, Sequence
from copy import copy
from typing import SupportsInt

import numpy as np
import pandas as pd

from sklearn_geee._checks import quoted
from sklearn_geee._columns.frames import Table
from sklearn_geee._typing import Array
from sklearn_geee.exceptions import DataWarning, warn


class Audit:
    """The incomplete rows of a table, and the warnings about its data.

    A missing value marks its row as incomplete if `drops_missing` is set, and is an error
    otherwise. Throughout this package, `what` names a column as a message would: "Column 'age'".
    """

    def __init__(self, table: Table, drops_missing: bool) -> None:
        self._index = table.index if isinstance(table, pd.DataFrame) else pd.RangeIndex(len(table))
        self.drops_missing = drops_missing
        self.incomplete: Array | None = None  # a mask of the rows; None while all are complete
        self.empty: list[str] = []  # the columns in which every value is missing
        self.data_warnings: dict[Hashable, str] = {}  # one message for each cause and column

    def of(self, keep: Array) -> "Audit":
        """Return an audit that locates rows within `table[keep]`, and adds to the same warnings."""
        subset = copy(self)
        subset._index = self._index[keep]
        return subset

    def lenient(self) -> "Audit":
        """Return a copy that accepts missing values, and does not mark their rows in this audit."""
        other = copy(self)
        other.drops_missing, other.empty = True, []
        return other

    def where(self, row: SupportsInt) -> str:
        """Return the row at this position as a message names it, by its index label."""
        label = self._index[int(row)]
        if isinstance(label, tuple):
            return f"row ({', '.join(map(quoted, label))})"
        return f"row {quoted(label)}"

    def add_missing(self, is_missing: Array, what: str) -> None:
        """Mark the rows of `is_missing` as incomplete, or raise if they may not be dropped."""
        if not is_missing.any():
            return
        is_empty = len(is_missing) > 1 and is_missing.all()
        if not self.drops_missing:
            if is_empty:
                remedy = "It is empty: check how it was read, or leave it out."
            else:
                remedy = "Fill them in, or set missing='drop' to leave those rows out."
            raise ValueError(
                f"{what} has a missing value (NaN) in {self.where(is_missing.argmax())}, one of "
                f"{is_missing.sum()}. {remedy}"
            )
        if is_empty:
            self.empty.append(what)
        self.incomplete = is_missing if self.incomplete is None else self.incomplete | is_missing

    def add_numbers(self, values: Array, what: str) -> None:
        """Check a numeric column. NaN is a missing value, and infinity is always an error."""
        if surely_finite(values):
            return
        if (infinite := np.isinf(values)).any():
            raise ValueError(
                f"{what} is infinite (inf) in {self.where(infinite.argmax())}. Correct the value, "
                "or replace it by NaN and set missing='drop'."
            )
        self.add_missing(np.isnan(values), what)

    def add_columns(self, X: Array | list[Array], names: Sequence[str]) -> None:
        """Check each column of a matrix, or of a list of columns, as `add_numbers` does."""
        if isinstance(X, list) or not surely_finite(X):
            for name, column in zip(names, X if isinstance(X, list) else X.T, strict=True):
                self.add_numbers(column, f"Column {name!r}")

    def add_warning(self, cause: str, what: str, message: str) -> None:
        """Record a warning, unless this column already has one with the same cause."""
        self.data_warnings.setdefault((cause, what), message)

    def warn(self) -> None:
        """Issue the recorded warnings."""
        for message in self.data_warnings.values():
            warn(message, DataWarning)

    def usable(self, weights: Array | None = None) -> Array | None:
        """Return a mask of the complete rows with positive weight, or None if that is all rows."""
        keep = None if self.incomplete is None else ~self.incomplete
        if weights is not None and not weights.all():
            keep = weights > 0 if keep is None else keep & (weights > 0)
        return keep

    def check_same(self, first: Array, second: Array, argument: str, other: str) -> None:
        """Raise if two sources of the same values disagree in a complete row."""
        differs = ~np.isclose(first, second, rtol=1e-12, atol=0, equal_nan=True)
        if self.incomplete is not None:
            differs &= ~self.incomplete
        if differs.any():
            raise ValueError(
                f"{argument} and {other} are both given, and disagree in "
                f"{self.where(differs.argmax())}. Give only one of them."
            )


def no_rows_error(empty: Sequence[str]) -> ValueError:
    """Return the error for data with no usable row. It names an empty column if there is one."""
    if empty:
        return ValueError(
            f"No rows are left. {empty[0]} is empty: check how it was read, or leave it out."
        )
    return ValueError(
        "No rows are left to fit: X is empty, or every row has a missing value or a weight of "
        "zero. Check the data and sample_weight."
    )


def surely_finite(values: Array) -> bool:
    """Return True only if every value is finite.

    It tests the sum, which is cheaper than testing each value. So it also returns False if finite
    values overflow in the sum.
    """
    with np.errstate(over="ignore", invalid="ignore"):
        return values.dtype.kind != "f" or bool(np.isfinite(values.sum()))

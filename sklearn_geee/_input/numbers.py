"""Reading columns as numbers, and finding the values that are not."""

from collections.abc import Sequence
from typing import SupportsInt

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype, is_bool_dtype, is_complex_dtype, is_numeric_dtype

from sklearn_geee._input.frames import Table, Vector, plain
from sklearn_geee._typing import Array

_ENCODE = (
    "Encode it with OneHotEncoder, or use a formula; name an id in group_column or time_column."
)


def is_numeric(vector: Vector) -> bool:
    if vector.dtype == object:
        kinds = ("integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty")
        return infer_dtype(np.asarray(vector)[~np.asarray(pd.isna(vector))]) in kinds
    return is_numeric_dtype(vector.dtype) or is_bool_dtype(vector.dtype)


def as_floats(vector: Vector, what: str, remedy: str = "Convert it to numbers.") -> Array:
    """Floats, with NaN for what is missing. They may share memory with `vector`."""
    if isinstance(vector.dtype, np.dtype) and vector.dtype.kind in "fiub":
        return np.asarray(vector, dtype=float)
    if is_complex_dtype(vector.dtype):
        raise ValueError(f"Complex data not supported: {what} is complex. Pass its real part.")
    if vector.dtype == object:
        values = np.where(pd.isna(vector), np.nan, vector)
        if not any(isinstance(value, str | bytes) for value in values):
            try:
                return values.astype(float)
            except TypeError as error:
                raise TypeError(f"{what} is not numeric ({error}). {remedy}") from None
    elif is_numeric(vector) and not isinstance(vector.dtype, pd.CategoricalDtype):
        return pd.Series(vector).to_numpy(dtype=float, na_value=np.nan)
    present = pd.Series(vector).dropna()
    example = next((value for value in present if isinstance(value, str)), None)
    example = example if example is not None or present.empty else plain(present.iloc[0])
    raise ValueError(
        f"{what} is not numeric: it has type {vector.dtype} and holds {example!r}. {remedy}"
    )


def numeric_columns(table: Table, names: Sequence[str]) -> Array | list[Array]:
    """The table as a numeric matrix, or as a list of columns where that avoids a copy."""
    if isinstance(table, np.ndarray):
        if table.dtype.kind in "fiub":
            return table
        columns = list(table.T)
    else:
        columns = [column for _, column in table.items()]
    return [
        as_floats(column, f"Column {name!r}", _ENCODE)
        for name, column in zip(names, columns, strict=True)
    ]


class Gaps:
    """Collects the rows that have a missing value, or refuses them."""

    def __init__(self, table: Table, allowed: bool) -> None:
        self._index = table.index if isinstance(table, pd.DataFrame) else range(len(table))
        self._allowed = allowed
        self.rows: Array | None = None

    def where(self, row: SupportsInt) -> str:
        return f"row {plain(self._index[int(row)])!r}"

    def add(self, is_missing: Array, what: str) -> None:
        if not is_missing.any():
            return
        if not self._allowed:
            raise ValueError(
                f"{what} has a missing value (NaN) in {self.where(is_missing.argmax())}, one of "
                f"{is_missing.sum()}. Fill them in, or set missing='drop' to leave those rows out."
            )
        self.rows = is_missing if self.rows is None else self.rows | is_missing

    def add_numbers(self, values: Array, what: str) -> None:
        if _surely_finite(values):
            return
        if (infinite := np.isinf(values)).any():
            raise ValueError(
                f"{what} is infinite (inf) in {self.where(infinite.argmax())}. Correct the value, "
                "or replace it by NaN and set missing='drop'."
            )
        self.add(np.isnan(values), what)

    def add_columns(self, X: Array | list[Array], names: Sequence[str]) -> None:
        if isinstance(X, list) or not _surely_finite(X):
            for name, column in zip(names, X if isinstance(X, list) else X.T, strict=True):
                self.add_numbers(column, f"Column {name!r}")


def _surely_finite(values: Array) -> bool:
    with np.errstate(over="ignore", invalid="ignore"):
        return values.dtype.kind != "f" or bool(np.isfinite(values.sum()))

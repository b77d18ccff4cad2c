"""Reading columns as numbers, and saying which cell is in the way."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype, is_bool_dtype, is_complex_dtype, is_numeric_dtype

from sklearn_geee._checks import quoted
from sklearn_geee._input.tables.audit import Audit
from sklearn_geee._input.tables.frames import Table, Vector
from sklearn_geee._input.tables.spelling import is_blank, why_not_numbers
from sklearn_geee._typing import Array

_IF_MEANT = " If categories are meant, use OneHotEncoder or a formula."
_ENCODE = (
    "Encode it with OneHotEncoder, or use a formula; name an id in group_column or time_column."
)


def is_numeric(vector: Vector) -> bool:
    if vector.dtype == object:
        kinds = ("integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty")
        return infer_dtype(np.asarray(vector)[~np.asarray(pd.isna(vector))]) in kinds
    return is_numeric_dtype(vector.dtype) or is_bool_dtype(vector.dtype)


def as_floats(
    vector: Vector, what: str, remedy: str = "Convert it to numbers.", audit: Audit | None = None
) -> Array:
    """Floats, with NaN for what is missing. They may share memory with `vector`."""
    if isinstance(vector.dtype, np.dtype) and vector.dtype.kind in "fiub":
        return np.asarray(vector, dtype=float)
    if is_complex_dtype(vector.dtype):
        raise ValueError(f"Complex data not supported: {what} is complex. Pass its real part.")
    if vector.dtype == object:
        values = np.where(pd.isna(vector), np.nan, vector)
        if audit and audit.drops_missing:
            values[np.fromiter(map(is_blank, values), bool, len(values))] = np.nan
        if not any(isinstance(value, str | bytes) for value in values):
            try:
                return values.astype(float)
            except TypeError as error:
                raise TypeError(f"{what} is not numeric ({error}). {remedy}") from None
    elif is_numeric(vector) and not isinstance(vector.dtype, pd.CategoricalDtype):
        return pd.Series(vector).to_numpy(dtype=float, na_value=np.nan)
    elif all(map(is_blank, pd.Series(vector).dropna().unique())):
        return np.full(len(vector), np.nan)
    raise ValueError(not_numeric(vector, what, remedy, audit))


def not_numeric(vector: Vector, what: str, remedy: str, audit: Audit | None) -> str:
    series = pd.Series(vector)
    audit = audit or Audit(series.to_frame(), False)
    if reason := why_not_numbers(series, audit):
        return f"{what} is not numeric: {reason}" + _IF_MEANT * (remedy == _ENCODE)
    rows = series.notna().to_numpy().nonzero()[0]
    row = next((row for row in rows if isinstance(series.iloc[row], str)), rows[0])
    return (
        f"{what} is not numeric: it has type {vector.dtype} and holds {quoted(series.iloc[row])} "
        f"in {audit.where(row)}. {remedy}"
    )


def numeric_columns(table: Table, names: Sequence[str], audit: Audit) -> Array | list[Array]:
    """The table as a numeric matrix, or as a list of columns where that avoids a copy."""
    found: Array | list[Array]
    if isinstance(table, np.ndarray) and table.dtype.kind in "fiub":
        found = table
    else:
        columns = table.T if isinstance(table, np.ndarray) else (one for _, one in table.items())
        found = [
            as_floats(column, f"Column {name!r}", _ENCODE, audit)
            for name, column in zip(names, columns, strict=True)
        ]
    audit.add_columns(found, names)
    return found


def rounding_of(vector: Vector) -> float:
    """The relative rounding of a column that came in short floats; zero for any other."""
    dtype = getattr(vector.dtype, "numpy_dtype", vector.dtype)
    if not isinstance(dtype, np.dtype) or dtype.kind != "f" or dtype.itemsize >= 8:
        return 0.0
    limits = np.finfo(dtype)
    for part in (pd.Series(vector).head(100), vector):  # small whole numbers were never rounded
        values = as_floats(part, "X")
        if (abs(np.modf(values)[0]) > 0).any() or (abs(values) > 2.0 ** (limits.nmant + 1)).any():
            return float(limits.eps)
    return 0.0

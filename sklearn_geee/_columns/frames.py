"""Converting any table or vector to pandas or NumPy with few copies, and finding its columns."""

import re
import sys
from collections.abc import Hashable, Mapping
from numbers import Integral
from typing import Any, TypeAlias

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.utils import check_array

from sklearn_geee._checks import as_python_scalar, quoted, suggest_name
from sklearn_geee._columns.memory import check_memory
from sklearn_geee._typing import Array, Data

Table: TypeAlias = pd.DataFrame | Array
Vector: TypeAlias = pd.Series | Array

# Each parameter that names a column, and the argument of fit that takes the values instead.
_FIT_ARGUMENTS = {"group_column": "groups", "time_column": "time"}


def is_dask(data: Data) -> bool:
    """Return whether `data` is a Dask collection, without importing Dask."""
    dask = sys.modules.get("dask")
    return dask is not None and not isinstance(data, np.ndarray) and dask.is_dask_collection(data)


def as_table(X: Data) -> Table:
    """Return any data frame as a pandas DataFrame, and other input as a dense 2-D array."""
    if isinstance(X, pd.DataFrame):
        return X
    if type(X) is np.ndarray and X.ndim == 2 and X.dtype.kind == "f" and X.size:
        return X
    if sparse.issparse(X):
        check_memory(X.shape[0], X.shape[1], 0, "X is sparse, and has to be made dense")
        return check_array(X.toarray(), dtype=None, ensure_all_finite=False)
    if _is_arrow(X, "Table", "RecordBatch"):
        return _from_arrow_table(X)
    frame = nw.from_native(X, pass_through=True)
    if isinstance(frame, nw.LazyFrame):
        raise TypeError("X is a lazy frame. Call .collect() on it, or pass a Dask DataFrame.")
    if isinstance(frame, nw.DataFrame):
        return pd.DataFrame(
            {name: _from_narwhals(frame[name]) for name in frame.columns}, copy=False
        )
    if isinstance(X, list | tuple) and np.asarray(X).dtype.kind in "US":
        # Otherwise a column of text ids would make NumPy turn the numbers into text too.
        X = np.array(X, dtype=object)
    return check_array(_unmask(X), dtype=None, ensure_all_finite=False, input_name="X")


def as_vector(values: Data, name: str) -> Vector:
    """Return the argument `name`, which has one value per row, as a Series or a 1-D array."""
    if isinstance(values, pd.Series) or (type(values) is np.ndarray and values.ndim == 1):
        return values
    if isinstance(values, str):
        remedy = f"pass X[{values!r}]"
        for parameter, argument in _FIT_ARGUMENTS.items():
            if argument == name:
                remedy = f"set {parameter}={values!r} on the estimator"
        raise TypeError(f"{name} takes one value per row, not a name. To use a column, {remedy}.")
    if is_dask(values):
        raise TypeError(f"{name} is a Dask collection and X is not. Compute it, or make both Dask.")
    if isinstance(values, list | tuple | range):
        # Without dtype=object, NumPy would turn [1, "1"] into equal strings and round large ids.
        exact = pd.Series(values, dtype=object)
        if not len(exact) or not isinstance(values[0], list | np.ndarray):
            return exact if name == "groups" else exact.infer_objects()
    if isinstance(values, pd.Index | pd.api.extensions.ExtensionArray):
        return pd.Series(values.to_flat_index() if isinstance(values, pd.MultiIndex) else values)
    if _is_arrow(values, "Array", "ChunkedArray"):
        return _from_arrow(values)
    is_frame = isinstance(values, pd.DataFrame)
    wrapped = None if is_frame else nw.from_native(values, pass_through=True, allow_series=True)
    if isinstance(wrapped, nw.Series):
        return _from_narwhals(wrapped)
    is_frame = is_frame or isinstance(wrapped, nw.DataFrame)
    array = as_table(values) if is_frame else np.asarray(_unmask(values))
    if array.ndim == 2 and array.shape[1] == 1:
        return column_at(array, 0)
    if array.ndim != 1:
        raise ValueError(f"{name} must have one value per row; got shape {array.shape}.")
    return array


def column_at(table: Table, position: int) -> Vector:
    return table.iloc[:, position] if isinstance(table, pd.DataFrame) else table[:, position]


def without_columns(table: Table, positions: list[int]) -> Table:
    """Return the table without the columns at these positions."""
    if not positions:
        return table
    if isinstance(table, np.ndarray):
        return np.delete(table, positions, axis=1)
    # The frame is built column by column, so that pandas shares the data instead of copying it.
    kept = [k for k in range(table.shape[1]) if k not in positions]
    frame = pd.DataFrame({k: table.iloc[:, k].array for k in kept}, index=table.index, copy=False)
    return frame.set_axis(table.columns[kept], axis=1) if kept else frame


def locate(table: Table, column: Hashable, parameter: str) -> int:
    """Return the position of the column that `parameter` names. A label wins over a position."""
    is_frame, width = isinstance(table, pd.DataFrame), table.shape[1]
    if not isinstance(column, Hashable) or isinstance(column, bool):
        argument = _FIT_ARGUMENTS.get(parameter)
        remedy = f"pass {argument}= to fit" if argument else "add them to X as a column"
        raise TypeError(
            f"{parameter} must be a column's name or position. To give the values themselves, "
            f"{remedy}."
        )
    if isinstance(table, pd.DataFrame) and column in table.columns:
        return table.columns.tolist().index(column)
    if isinstance(column, Integral) and -width <= int(column) < width:
        return int(column) % width
    if not is_frame and not isinstance(column, Integral):
        raise ValueError(
            f"{parameter}={column!r} needs X with column names, and X is an array. In a Pipeline, "
            "call set_output(transform='pandas') and pass the column through; or give its position."
        )
    hint = _missing_column_hint(table, column)
    raise ValueError(f"{parameter}={column!r} is not among the {width} columns of X.{hint}")


def _missing_column_hint(table: Table, column: Hashable) -> str:
    """Return a sentence with the likely reason why the table lacks `column`, or ""."""
    names = table.columns.tolist() if isinstance(table, pd.DataFrame) else []
    if table.shape[1] == 1 and str(column) in re.split(r"[;,\t|]", "".join(map(str, names))):
        return " The file was read as one column: give read_csv its separator, as in sep=';'."
    # A ColumnTransformer puts the name of its step before that of each column.
    if prefixed := [name for name in names if str(name).endswith(f"__{column}")]:
        return f" Did you mean {prefixed[0]!r}?"
    return suggest_name(column, names + index_names(table))


def check_aligned(inputs: Mapping[str, Data]) -> None:
    """Raise if two pandas inputs have the same index labels in different orders.

    Rows are matched by position, which would pair the wrong rows of such inputs.
    """
    indexes = [
        (name, data.index)
        for name, data in inputs.items()
        if isinstance(data, pd.Series | pd.DataFrame)
    ]
    for position, (name, index) in enumerate(indexes):
        for first_name, first in indexes[:position]:
            if len(index) != len(first) or index.nlevels != first.nlevels or index.equals(first):
                continue
            if index.isin(first).all() and first.isin(index).all():
                row = int(np.argmax(np.asarray(index != first)))
                raise ValueError(
                    f"{first_name} and {name} have the same index labels in another order: row "
                    f"{row} is {quoted(first[row])} in one and {quoted(index[row])} in the "
                    f"other. Align them with {name}.loc[{first_name}.index], or pass "
                    f"{name}.to_numpy() to match by position."
                )


def value_at(vector: Vector, row: int) -> object:
    """Return the value at a position, as a Python scalar."""
    return as_python_scalar(vector.iloc[row] if isinstance(vector, pd.Series) else vector[row])


def index_names(table: Table) -> list[Hashable]:
    """Return the names of the index levels, except those that are also names of columns."""
    if not isinstance(table, pd.DataFrame):
        return []
    return [name for name in table.index.names if name is not None and name not in table.columns]


def by_name(table: pd.DataFrame, name: Hashable) -> pd.Series:
    """Return the column of this name or, if there is none, the index level of this name."""
    if name in table.columns:
        return table[name]
    return pd.Series(table.index.get_level_values(name), table.index, name=name)


def _is_arrow(data: Data, *kinds: str) -> bool:
    """Return whether `data` has one of the named pyarrow classes, without importing pyarrow."""
    arrow = sys.modules.get("pyarrow")
    return arrow is not None and isinstance(data, tuple(getattr(arrow, kind) for kind in kinds))


def _from_arrow_table(table: Data) -> pd.DataFrame:
    """Convert an Arrow table, without the columns in which pandas stored an unnamed index."""
    columns = zip(table.column_names, table.columns, strict=True)
    kept = [(name, column) for name, column in columns if not name.startswith("__index_level_")]
    by_position = {k: _from_arrow(column) for k, (_, column) in enumerate(kept)}
    return pd.DataFrame(by_position, copy=False).set_axis([name for name, _ in kept], axis=1)


def _from_arrow(column: Data) -> pd.Series:
    """Convert an Arrow column. Integers stay exact even if some are missing."""
    return column.to_pandas(integer_object_nulls=True, date_as_object=False)


def _unmask(data: Data) -> Data:
    """Replace the masked entries of a masked array by NaN."""
    if not np.ma.is_masked(data):
        return data
    values = data.data if data.dtype.kind == "f" else data.data.astype(object)
    return np.where(data.mask, np.nan, values)


def _from_narwhals(series: "nw.Series[Any]") -> pd.Series:
    """Convert a column of polars or the like. Unlike polars' `to_pandas`, it needs no pyarrow."""
    dtype = series.dtype
    if isinstance(dtype, nw.Enum):
        return pd.Series(pd.Categorical(series.to_list(), list(dtype.categories), ordered=True))
    if isinstance(dtype, nw.Datetime) and dtype.time_zone:
        utc = series.dt.convert_time_zone("UTC").dt.replace_time_zone(None)
        return pd.Series(utc.to_numpy()).dt.tz_localize("UTC").dt.tz_convert(dtype.time_zone)
    is_exact = dtype.is_integer() and dtype not in (nw.Int128, nw.UInt128)
    if dtype.is_float() or dtype.is_temporal() or (is_exact and not series.null_count()):
        return pd.Series(series.to_numpy(), copy=False)
    if dtype == nw.Boolean:
        return pd.Series(series.to_list(), dtype="boolean")
    return pd.Series(series.to_list(), dtype=object)

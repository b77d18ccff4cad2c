"""The transformers' base class, which checks their columns and keeps the kind of frame."""

from collections.abc import Hashable, Iterable
from numbers import Integral
from typing import Any, TypeAlias

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn import get_config
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from sklearn_geee._checks import suggest_name
from sklearn_geee._columns.frames import as_table, index_names, locate
from sklearn_geee._estimators.meta_estimators import check_input_features
from sklearn_geee._input.dataset import refuse_dask
from sklearn_geee._stored.state import Stored
from sklearn_geee._typing import Array, ColumnNames, Data
from sklearn_geee.exceptions import DataWarning, warn

# A new column is given by its values. One that copies a column from other rows, and so keeps its
# type, is given by that column's name and the source of each row, with −1 for a missing value.
NewColumn: TypeAlias = Array | tuple[str, Array]


class BySubject(Stored, TransformerMixin, BaseEstimator):
    """A transformer that derives new columns from `columns`, subject by subject."""

    columns: str | Iterable[str]

    def get_feature_names_out(self, input_features: ArrayLike | None = None) -> Array:
        """Return the names of the columns that `transform` gives."""
        check_is_fitted(self)
        names = self.feature_names_in_.tolist()
        if input_features is not None:
            given = np.asarray(input_features, dtype=object).tolist()
            # scikit-learn makes up names for columns whose labels are not text.
            are_text = all(isinstance(name, str) for name in names)
            check_input_features(given, names if are_text else None, len(names))
        return np.array(self._arrange(names), dtype=object)

    def _as_in_fit(self, parameter: str, table: pd.DataFrame) -> ColumnNames:
        """Return the columns that `parameter` names, with each position replaced by its label.

        A position refers to the table of `fit`, as `table` may lack columns such as the response.
        """
        columns = getattr(self, parameter)
        if isinstance(columns, list | tuple) and columns not in self.feature_names_in_.tolist():
            return [self._label_in_fit(column, parameter, table) for column in columns]
        return self._label_in_fit(columns, parameter, table)

    def _label_in_fit(self, column: Hashable, parameter: str, table: pd.DataFrame) -> Hashable:
        """Return the label in `table` of the column that a name or position meant in `fit`."""
        if not isinstance(column, Integral):
            return column
        names = self.feature_names_in_.tolist()
        position = locate(pd.DataFrame(columns=pd.Index(names, dtype=object)), column, parameter)
        label = names[position]
        if label in table.columns or label in index_names(table):
            return label
        problem = f"{parameter}={column!r} was the column {label!r} in fit, which X lacks."
        if table.shape[1] != len(names) or table.columns[position] in names:
            raise ValueError(f"{problem} Keep that column in X.")
        warn(
            f"{problem} {table.columns[position]!r} is in its place, and is used instead. Name the "
            "columns as in fit.",
            DataWarning,
        )
        return table.columns[position]

    def _arrange(self, names: list[Hashable]) -> list[Hashable]:
        """Return the names of the output columns in order, given those of the input columns."""
        raise NotImplementedError

    def _chosen(self) -> list[str]:
        """Return `columns` as a list without repeats."""
        if isinstance(self.columns, str) or not isinstance(self.columns, Iterable):
            return [self.columns]
        return list(dict.fromkeys(self.columns))

    def _table(self, X: Data) -> pd.DataFrame:
        """Return X as a pandas frame. Raise if it lacks a column, or an output name is taken."""
        name = type(self).__name__
        refuse_dask(X, name)
        table = as_table(X)
        if not isinstance(table, pd.DataFrame):
            raise TypeError(
                f"{name} needs X with column names. Pass a DataFrame; in a Pipeline, call "
                "set_output(transform='pandas')."
            )
        for column in self._chosen():
            if column not in table.columns:
                hint = suggest_name(column, table.columns)
                raise ValueError(f"columns has {column!r}, which is not a column of X.{hint}")
        names = pd.Index(self._arrange(list(table.columns)), tupleize_cols=False)
        if not names.is_unique:
            duplicate = names[names.duplicated()][0]
            raise ValueError(f"{name} would give two columns named {duplicate!r}. Rename one in X.")
        return table

    def _remember_features(self, table: pd.DataFrame) -> None:
        self.n_features_in_ = table.shape[1]
        self.feature_names_in_ = np.asarray(table.columns, dtype=object)

    def _table_to_transform(self, X: Data) -> pd.DataFrame:
        """Return X with its columns in the order of `fit`, as `set_output` names them by position.

        Without `set_output`, the columns that only pass through may differ from those of `fit`. For
        example, the response may be absent.
        """
        check_is_fitted(self)
        table = self._table(X)
        if set(table.columns) == set(self.feature_names_in_):
            return table[self.feature_names_in_]
        if self._output() != "default":
            validate_data(self, table, reset=False, skip_check_array=True)
        return table

    def _output(self) -> str:
        """Return the kind of output that `set_output`, or else the global setting, asks for."""
        config = getattr(self, "_sklearn_output_config", {})
        return config.get("transform", get_config()["transform_output"])

    def _with_columns(self, X: Data, table: pd.DataFrame, added: dict[str, NewColumn]) -> Data:
        """Return the output with the `added` columns, in the same kind of frame as X."""
        order: list[Any] = self._arrange(list(table.columns))
        if isinstance(X, pd.DataFrame) or self._output() == "pandas":
            columns = {name: _in_pandas(table, values) for name, values in added.items()}
            return table.assign(**columns)[order]
        frame = nw.from_native(X, eager_only=True)
        series = (_in_narwhals(frame, values).alias(name) for name, values in added.items())
        return frame.with_columns(*series).select(order).to_native()

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags


def _in_pandas(table: pd.DataFrame, values: NewColumn) -> ArrayLike:
    """Return a new column for a pandas frame."""
    if isinstance(values, tuple):
        name, rows = values
        return table[name].array.take(rows, allow_fill=True)
    return values


def _in_narwhals(frame: "nw.DataFrame[Any]", values: NewColumn) -> "nw.Series[Any]":
    """Return a new column in the frame's own library, with nulls for its missing values."""
    backend = frame.implementation
    if isinstance(values, tuple):
        name, rows = values
        column, is_known = frame[name][rows.clip(0)], rows >= 0
    else:
        column, is_known = nw.new_series("", values, backend=backend), ~np.isnan(values)
    pair = column.alias("value").to_frame()
    pair = pair.with_columns(nw.new_series("is_known", is_known, backend=backend))
    return pair.select(nw.when(nw.col("is_known")).then(nw.col("value")))["value"]

"""What the transformers share: finding their columns, and giving back the same kind of frame."""

from collections.abc import Hashable, Iterable
from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn import get_config
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from sklearn_geee._checks import suggest_name
from sklearn_geee._columns.frames import as_table
from sklearn_geee._input.dataset import refuse_dask
from sklearn_geee._stored.state import Stored
from sklearn_geee._typing import Array, Data


class Taken(NamedTuple):
    """A new column that is an old one at other rows, and keeps its type."""

    column: str
    rows: Array  # −1 for a missing value


class BySubject(Stored, TransformerMixin, BaseEstimator):
    columns: str | Iterable[str]

    def get_feature_names_out(self, input_features: ArrayLike | None = None) -> Array:
        """The names of the columns of `transform`."""
        check_is_fitted(self)
        names = self.feature_names_in_ if input_features is None else input_features
        return np.array(self._arrange(np.array(names, dtype=object).tolist()), dtype=object)

    def _arrange(self, names: list[Hashable]) -> list[Hashable]:
        """The columns that come out, from those that go in."""
        raise NotImplementedError

    def _chosen(self) -> list[str]:
        if isinstance(self.columns, str) or not isinstance(self.columns, Iterable):
            return [self.columns]
        return list(dict.fromkeys(self.columns))

    def _table(self, X: Data) -> pd.DataFrame:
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
            twice = names[names.duplicated()][0]
            raise ValueError(f"{name} would give two columns named {twice!r}. Rename one in X.")
        return table

    def _remember_features(self, table: pd.DataFrame) -> None:
        self.n_features_in_ = table.shape[1]
        self.feature_names_in_ = np.asarray(table.columns, dtype=object)

    def _table_to_transform(self, X: Data) -> pd.DataFrame:
        """With the columns of `fit` in their order, as `set_output` names them by position.

        Without it, columns that only pass through may come and go, as a response does.
        """
        check_is_fitted(self)
        table = self._table(X)
        if set(table.columns) == set(self.feature_names_in_):
            return table[self.feature_names_in_]
        if self._output() != "default":
            validate_data(self, table, reset=False, skip_check_array=True)
        return table

    def _output(self) -> str:
        chosen = getattr(self, "_sklearn_output_config", {})  # where set_output leaves its choice
        return chosen.get("transform", get_config()["transform_output"])

    def _with_columns(self, X: Data, table: pd.DataFrame, added: dict[str, Array | Taken]) -> Data:
        order: list[Any] = self._arrange(list(table.columns))
        if isinstance(X, pd.DataFrame) or self._output() == "pandas":
            columns = {name: _in_pandas(table, one) for name, one in added.items()}
            return table.assign(**columns)[order]
        frame = nw.from_native(X, eager_only=True)
        made = (_in_narwhals(frame, one).alias(name) for name, one in added.items())
        return frame.with_columns(*made).select(order).to_native()

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags


def _in_pandas(table: pd.DataFrame, values: Array | Taken) -> ArrayLike:
    if isinstance(values, Taken):
        return table[values.column].array.take(values.rows, allow_fill=True)
    return values


def _in_narwhals(frame: "nw.DataFrame[Any]", values: Array | Taken) -> "nw.Series[Any]":
    backend = frame.implementation
    if isinstance(values, Taken):
        column, is_known = frame[values.column][values.rows.clip(0)], values.rows >= 0
    else:
        column, is_known = nw.new_series("", values, backend=backend), ~np.isnan(values)
    both = column.alias("value").to_frame()
    both = both.with_columns(nw.new_series("is_known", is_known, backend=backend))
    return both.select(nw.when(nw.col("is_known")).then(nw.col("value")))["value"]

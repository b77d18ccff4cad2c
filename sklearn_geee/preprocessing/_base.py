"""What the transformers share: finding their columns, and giving back the same kind of frame."""

from collections.abc import Hashable, Iterable
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from sklearn_geee._checks import suggest
from sklearn_geee._input.dataset import refuse_dask
from sklearn_geee._input.tables.frames import as_table
from sklearn_geee._stored.state import Stored
from sklearn_geee._typing import Array, Data


class BySubject(Stored, TransformerMixin, BaseEstimator):
    columns: Any

    def get_feature_names_out(self, input_features: Any = None) -> Array:
        """The names of the columns of `transform`."""
        check_is_fitted(self)
        names = self.feature_names_in_ if input_features is None else input_features
        return np.array(self._arrange(list(names)), dtype=object)

    def _arrange(self, names: list[Hashable]) -> list[Hashable]:
        """The columns that come out, from those that go in."""
        raise NotImplementedError

    def _chosen(self) -> list[str]:
        is_list = isinstance(self.columns, Iterable) and not isinstance(self.columns, str)
        return list(dict.fromkeys(self.columns)) if is_list else [self.columns]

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
                hint = suggest(column, table.columns)
                raise ValueError(f"columns has {column!r}, which is not a column of X.{hint}")
        names = pd.Index(self._arrange(list(table.columns)), tupleize_cols=False)
        if not names.is_unique:
            twice = names[names.duplicated()][0]
            raise ValueError(f"{name} would give two columns named {twice!r}. Rename one in X.")
        return table

    def _remember_features(self, table: pd.DataFrame) -> None:
        self.n_features_in_ = table.shape[1]
        self.feature_names_in_ = np.asarray(table.columns, dtype=object)

    def _with_columns(self, X: Data, added: dict[str, pd.Series]) -> Data:
        if isinstance(X, pd.DataFrame):
            frame = X.assign(**{name: column.array for name, column in added.items()})
            return frame[self._arrange(list(X.columns))]
        other = nw.from_native(X, eager_only=True)
        made = (_like(other, name, column) for name, column in added.items())
        order: list[Any] = self._arrange(list(other.columns))
        return other.with_columns(*made).select(order).to_native()

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags


def _like(frame: "nw.DataFrame[Any]", name: str, column: pd.Series) -> "nw.Series[Any]":
    backend = frame.implementation
    if column.dtype.kind == "f":
        numbers = nw.new_series(name, column.to_numpy(), backend=backend)
        nulls = nw.new_series(name, [None] * len(column), numbers.dtype, backend=backend)
        return numbers.zip_with(~numbers.is_nan(), nulls)
    values = column.astype(object).where(column.notna(), None).tolist()
    return nw.new_series(name, values, backend=backend)

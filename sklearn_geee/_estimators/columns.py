"""The methods that give one column per expectile, of the grid and the selector."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from sklearn.base import TransformerMixin

from sklearn_geee._checks import check_flag
from sklearn_geee._fitted.model import FittedModel
from sklearn_geee._input.dataset import Cases
from sklearn_geee._typing import Array, Data


class ExpectileColumns(TransformerMixin):
    """A mixin with no state. It is a transformer, so that a Pipeline passes the columns on."""

    _fitted: Any

    def predict_expectiles(
        self, X: Data, *, monotone: bool = False, return_std: bool = False
    ) -> Data:
        """Predict each expectile.

        Parameters
        ----------
        X : array-like or DataFrame of shape (n_rows, n_columns)
        monotone : bool, default=False
            Sort each row so that it rises with τ. Fitted lines can cross, above all outside the
            data; rows in which they do not are unchanged.
        return_std : bool, default=False
            Also return the standard error of each estimate, which is not the spread of y.

        Returns
        -------
        expectiles : ndarray of shape (n_rows, n_expectiles)
        std : ndarray of shape (n_rows, n_expectiles), if `return_std`
        """
        model, names = self._fitted(), self.get_feature_names_out().tolist()
        values = partial(_columns, FittedModel.expectiles, check_flag("monotone", monotone))
        if not check_flag("return_std", return_std):
            return model.map_rows(values, X, names)
        std = partial(_columns, FittedModel.std_errors, monotone)
        return model.map_rows(values, X, names), model.map_rows(std, X, names)

    def transform(self, X: Data) -> Data:
        """The same as `predict_expectiles(X)`."""
        return self.predict_expectiles(X)

    def get_feature_names_out(self, input_features: Any = None) -> Array:
        """The names of the columns of `transform`, such as "expectile_0.9"."""
        return np.array(
            [f"expectile_{tau:.10g}" for tau in self._fitted().result.taus], dtype=object
        )


def _columns(
    function: Callable[[FittedModel, Cases], Array],
    monotone: bool,
    model: FittedModel,
    cases: Cases,
) -> Array:
    if not monotone:
        return function(model, cases)
    ranks = model.result.taus.argsort().argsort()
    order = model.expectiles(cases).argsort(axis=1)[:, ranks]
    return np.take_along_axis(function(model, cases), order, axis=1)

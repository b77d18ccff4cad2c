"""The methods that give one column per expectile, of the grid and the selector."""

from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import TransformerMixin

from sklearn_geee._checks import check_flag
from sklearn_geee._estimators.fitted_methods import ExpectileMethods
from sklearn_geee._fitted.model import FittedModel
from sklearn_geee._input.dataset import Cases
from sklearn_geee._typing import Array, Data


class ExpectileColumns(TransformerMixin, ExpectileMethods):
    """It is a transformer, so that a Pipeline passes the columns on."""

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

    def get_feature_names_out(self, input_features: ArrayLike | None = None) -> Array:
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
    return model.in_rising_order(model.expectiles(cases), function(model, cases))

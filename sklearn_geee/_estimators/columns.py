"""The methods that give one column per expectile, of the grid and the selector."""

from typing import Any

import numpy as np
from sklearn.base import TransformerMixin

from sklearn_geee._checks import check_flag
from sklearn_geee._estimators.fitted import FittedModel
from sklearn_geee._input.dataset import Cases
from sklearn_geee._typing import Array, Data


class ExpectileColumns(TransformerMixin):
    """A mixin with no state. It is a transformer, so that a Pipeline passes the columns on."""

    _fitted: Any

    def predict_expectiles(self, X: Data, *, monotone: bool = False) -> Data:
        """Predict each expectile.

        Parameters
        ----------
        X : array-like or DataFrame of shape (n_rows, n_columns)
        monotone : bool, default=False
            Sort each row so that it rises with τ. Fitted lines can cross, above all outside the
            data; rows in which they do not are unchanged.

        Returns
        -------
        ndarray of shape (n_rows, n_expectiles)
        """
        function = (
            _sorted_expectiles if check_flag("monotone", monotone) else FittedModel.expectiles
        )
        return self._fitted().map_rows(function, X, self.get_feature_names_out().tolist())

    def transform(self, X: Data) -> Data:
        """The same as `predict_expectiles(X)`."""
        return self.predict_expectiles(X)

    def get_feature_names_out(self, input_features: Any = None) -> Array:
        """The names of the columns of `transform`, such as "expectile_0.9"."""
        return np.array(
            [f"expectile_{tau:.10g}" for tau in self._fitted().result.taus], dtype=object
        )


def _sorted_expectiles(model: FittedModel, cases: Cases) -> Array:
    ranks = model.result.taus.argsort().argsort()
    return np.sort(model.expectiles(cases), axis=1)[:, ranks]

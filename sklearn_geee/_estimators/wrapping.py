"""What the estimators that wrap another one share."""

from typing import Any, TypeVar

import numpy as np
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from sklearn_geee._checks import check_flag
from sklearn_geee._estimators.linear import LinearGEEE
from sklearn_geee._typing import Array, Data

Self = TypeVar("Self", bound="Wrapper")


class Wrapper(BaseEstimator):
    """An estimator with an `estimator` parameter, for which None stands for a default."""

    estimator: Any
    _wraps: tuple[type, ...]  # the first is the default

    def _inner(self) -> Any:
        if self.estimator is None:
            return self._wraps[0]()
        if not isinstance(self.estimator, self._wraps):
            names = " or an ".join(kind.__name__ for kind in self._wraps)
            raise TypeError(
                f"estimator must be an {names}; got {self.estimator!r}. To transform the columns "
                f"first, make {type(self).__name__} the last step of the Pipeline."
            )
        return self.estimator

    def set_params(self: Self, **params: Any) -> Self:
        """Set parameters. Those of the inner estimator can be set even while it is None."""
        nested = any(name.startswith("estimator__") for name in params)
        if nested and params.get("estimator", self.estimator) is None:
            params["estimator"] = self._wraps[0]()
        return super().set_params(**params)


class ExpectileColumns(TransformerMixin, LinearGEEE):
    """Gives one column per expectile, also as a transformer so that a Pipeline passes them on."""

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
            _sorted_expectiles if check_flag("monotone", monotone) else LinearGEEE._expectiles
        )
        return self._map_rows(function, X, self.get_feature_names_out().tolist())

    def transform(self, X: Data) -> Data:
        """The same as `predict_expectiles(X)`."""
        return self.predict_expectiles(X)

    def get_feature_names_out(self, input_features: Any = None) -> Array:
        """The names of the columns of `transform`, such as "expectile_0.9"."""
        check_is_fitted(self)
        return np.array([f"expectile_{tau:.10g}" for tau in self._result.taus], dtype=object)


def _sorted_expectiles(model: LinearGEEE, design: Array) -> Array:
    ranks = model._result.taus.argsort().argsort()
    return np.sort(model._expectiles(design), axis=1)[:, ranks]

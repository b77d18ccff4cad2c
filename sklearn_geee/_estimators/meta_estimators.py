"""What the estimators that wrap another one share.

The methods that give one column per expectile, of the grid and the selector.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike
from sklearn import get_config
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils.metadata_routing import MetadataRequest
from sklearn.utils.validation import check_is_fitted

from sklearn_geee._checks import check_flag
from sklearn_geee._estimators.base import Estimator, ExpectileMethods, OneModel
from sklearn_geee._input.dataset import Cases
from sklearn_geee._input.roles import Arguments
from sklearn_geee._results.model import FittedModel
from sklearn_geee._typing import Array, Data

_Wrapper = TypeVar("_Wrapper", bound="Wrapper")


class Wrapper(Estimator):
    """It has an `estimator` parameter, for which None stands for a default."""

    estimator: OneModel | None
    _wraps: tuple[type[OneModel], ...]  # the first is the default

    def _inner(self) -> OneModel:
        if self.estimator is None:
            return self._wraps[0]()
        if not isinstance(self.estimator, self._wraps):
            names = " or an ".join(kind.__name__ for kind in self._wraps)
            raise TypeError(
                f"estimator must be an {names}; got {self.estimator!r}. To transform the columns "
                f"first, make {type(self).__name__} the last step of the Pipeline."
            )
        return self.estimator

    def set_params(self: _Wrapper, **params: object) -> _Wrapper:
        """Set parameters. Those of the inner estimator can be set even while it is None."""
        nested = any(name.startswith("estimator__") for name in params)
        if nested and params.get("estimator", self.estimator) is None:
            params["estimator"] = self._wraps[0]()
        return BaseEstimator.set_params(self, **params)

    def get_metadata_routing(self) -> MetadataRequest:
        """The metadata that this estimator asks for: what the inner one does, unless set here."""
        ours = BaseEstimator.get_metadata_routing(self)
        if isinstance(self.estimator, self._wraps):
            inner = self._inner().get_metadata_routing()
            for method in ("fit", "predict", "score"):
                own = getattr(ours, method)
                for name, request in getattr(inner, method).requests.items():
                    if name in own.requests and (own.requests[name] is True or not request):
                        own.add_request(param=name, alias=request)
        return ours

    def _routed(self, given: Arguments) -> Arguments:
        """`given`, once it is clear that it holds nothing that the inner estimator declines."""
        if get_config()["enable_metadata_routing"]:
            for name, request in self._inner().get_metadata_routing().fit.requests.items():
                if not request and getattr(given, name, None) is not None:
                    raise TypeError(
                        f"{type(self).__name__}.fit got {name}, which its estimator does not ask "
                        f"for. Leave it out, or call set_fit_request({name}=True) on that one."
                    )
        return given


class Chooser(Wrapper):
    """It keeps the best of several fits, and then acts as that one."""

    best_estimator_: OneModel

    def _settled(self) -> OneModel:
        return vars(self).get("best_estimator_", self._inner())

    def _fitted(self) -> FittedModel:
        check_is_fitted(self)
        return replace(self.best_estimator_._fitted(), interval=self._interval())

    def __getattr__(self, name: str) -> Any:
        """A fitted attribute that this one lacks is that of the best estimator."""
        if name in self._lent_attributes():
            return getattr(self.best_estimator_, name)
        return object.__getattribute__(self, name)

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self._lent_attributes()]

    def _lent_attributes(self) -> list[str]:
        best = vars(self).get("best_estimator_")
        names = () if best is None else vars(best)
        return [name for name in names if name.endswith("_") and not name.startswith("_")]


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

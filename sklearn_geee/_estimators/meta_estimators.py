"""The base classes of the estimators that wrap another one.

`Wrapper` handles the inner estimator's parameters and metadata. `Chooser` acts as the best of
several fits. `ExpectileColumns` predicts one column for each expectile.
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
from sklearn_geee._estimators.base import Estimator, ExpectileMethods, OneModel, is_fitted_attribute
from sklearn_geee._input.dataset import Cases
from sklearn_geee._input.roles import Arguments
from sklearn_geee._results.model import FittedModel
from sklearn_geee._typing import Array, Data

_Wrapper = TypeVar("_Wrapper", bound="Wrapper")


class Wrapper(Estimator):
    """An estimator with an `estimator` parameter, for which None stands for a default."""

    estimator: OneModel | None
    _wraps: tuple[type[OneModel], ...]  # the accepted classes; the first is the default

    def _inner(self) -> OneModel:
        """Return the wrapped estimator, or the default one. Raise if it is of the wrong class."""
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
        routing = BaseEstimator.get_metadata_routing(self)
        if not isinstance(self.estimator, self._wraps):
            return routing
        inner_routing = self._inner().get_metadata_routing()
        for method in ("fit", "predict", "score"):
            outer, inner = getattr(routing, method), getattr(inner_routing, method)
            for name, request in inner.requests.items():
                # The inner request replaces the default, True. An inner refusal replaces anything.
                if name in outer.requests and (outer.requests[name] is True or not request):
                    outer.add_request(param=name, alias=request)
        return routing

    def _check_routing(self, given: Arguments) -> Arguments:
        """Return `given`, or raise if it holds metadata that the inner estimator declines."""
        if get_config()["enable_metadata_routing"]:
            for name, request in self._inner().get_metadata_routing().fit.requests.items():
                if not request and getattr(given, name, None) is not None:
                    raise TypeError(
                        f"{type(self).__name__}.fit got {name}, which its estimator does not ask "
                        f"for. Leave it out, or call set_fit_request({name}=True) on the inner "
                        "estimator."
                    )
        return given


class Chooser(Wrapper):
    """A wrapper that keeps the best of several fits, and then acts as that fit."""

    best_estimator_: OneModel

    def _final_estimator(self) -> OneModel:
        return vars(self).get("best_estimator_", self._inner())

    def _fitted(self) -> FittedModel:
        check_is_fitted(self)
        return replace(self.best_estimator_._fitted(), interval=self._interval())

    def __getattr__(self, name: str) -> Any:
        """Look up on the best estimator any fitted attribute that this object lacks."""
        if name in self._delegated_attributes():
            return getattr(self.best_estimator_, name)
        return object.__getattribute__(self, name)

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self._delegated_attributes()]

    def _delegated_attributes(self) -> list[str]:
        """Return the names of the best estimator's fitted attributes; none before `fit`."""
        best = vars(self).get("best_estimator_")
        names = () if best is None else vars(best)
        return [name for name in names if is_fitted_attribute(name)]


class ExpectileColumns(TransformerMixin, ExpectileMethods):
    """A transformer with one column for each expectile, which a Pipeline can pass on."""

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
        values = partial(_by_expectile, FittedModel.expectiles, check_flag("monotone", monotone))
        if not check_flag("return_std", return_std):
            return model.map_rows(values, X, names)
        model.result.refuse_if_for_prediction()
        std = partial(_by_expectile, FittedModel.std_errors, monotone)
        return model.map_rows(values, X, names), model.map_rows(std, X, names)

    def transform(self, X: Data) -> Data:
        """The same as `predict_expectiles(X)`."""
        return self.predict_expectiles(X)

    def get_feature_names_out(self, input_features: ArrayLike | None = None) -> Array:
        """The names of the columns of `transform`, such as "expectile_0.9"."""
        taus = self._fitted().result.taus
        return np.array([f"expectile_{tau:.10g}" for tau in taus], dtype=object)


def _by_expectile(
    function: Callable[[FittedModel, Cases], Array],
    monotone: bool,
    model: FittedModel,
    cases: Cases,
) -> Array:
    """Return `function(model, cases)`, of shape (rows, expectiles).

    If `monotone`, each row is put in the order that makes its predictions rise with τ.
    """
    if not monotone:
        return function(model, cases)
    return model.in_rising_order(model.expectiles(cases), function(model, cases))

"""The base classes of the estimators that wrap another one.

`Wrapper` handles the inner estimator's parameters and metadata. `Chooser` acts as the best of
several fits. `ExpectileColumns` predicts one column for each expectile.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike
from sklearn import get_config
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils.metadata_routing import MetadataRequest
from sklearn.utils.validation import check_is_fitted

from sklearn_geee._checks import check_flag, listed
from sklearn_geee._estimators.base import Estimator, ExpectileMethods, OneModel, is_fitted_attribute
from sklearn_geee._input.dataset import Cases
from sklearn_geee._input.reader import Reader
from sklearn_geee._input.roles import Arguments
from sklearn_geee._results.model import FittedModel
from sklearn_geee._typing import Array, Data

_Wrapper = TypeVar("_Wrapper", bound="Wrapper")
# The attributes in which wrappers keep fitted estimators: alone, in a list or in a dict.
_FITTED_COPIES = ("estimators_", "estimator_", "mean_estimator_", "best_estimator_", "candidates_")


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
        BaseEstimator.set_params(self, **params)
        for name in _FITTED_COPIES:
            self._pass_on_interval(vars(self).get(name))
        return self

    def __getattribute__(self, name: str) -> Any:
        """Update any fitted copies, as `interval` may have been set on the inner estimator."""
        value = super().__getattribute__(name)
        if name in _FITTED_COPIES:
            self._pass_on_interval(value)
        return value

    def _pass_on_interval(self, copies: object) -> None:
        """Give this wrapper's `interval`, which needs no refit, to its fitted estimators.

        Each value is passed on only once, so an interval that is then set on one of them stays.
        """
        if isinstance(copies, dict):
            copies = list(copies.values())
        for fitted in copies if isinstance(copies, list) else [copies]:
            if not isinstance(fitted, Estimator):
                continue
            interval = self._interval()
            if vars(fitted).get("_inherited_interval", "unknown") != interval:
                fitted.__dict__["_inherited_interval"] = interval
                if fitted._interval() != interval:
                    prefix = "estimator__" if isinstance(fitted, Wrapper) else ""
                    fitted.set_params(**{f"{prefix}interval": interval})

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
        """The names of the columns of `transform`, such as "expectile_0.9".

        `input_features` is only checked against the columns of `fit`, with or without the ids.
        """
        model = self._fitted()
        if input_features is not None:
            _check_predictors(model.reader, np.asarray(input_features, dtype=object).tolist())
        return np.array([f"expectile_{tau:.10g}" for tau in model.result.taus], dtype=object)


def check_input_features(
    given: Sequence[Hashable], names: Sequence[Hashable] | None, count: int
) -> None:
    """Raise unless `given` are the `names` seen in fit or, if there were none, as many as `count`.

    The messages start with the words that scikit-learn's checks look for.
    """
    if names is not None and list(given) != list(names):
        raise ValueError(
            f"input_features is not equal to feature_names_in_, which has {listed(names)}. Pass "
            "the columns of fit in their order, or leave input_features out."
        )
    if len(given) != count:
        raise ValueError(
            f"input_features should have length equal to number of features ({count}), got "
            f"{len(given)}. Pass a name for each column of fit, or leave input_features out."
        )


def _check_predictors(reader: Reader, given: list[Hashable]) -> None:
    """Raise unless columns with the names `given` hold the predictors that the model reads."""
    role_labels = [label for labels in reader.labels.values() for label in labels]
    if reader.predictors is not None:  # A formula finds its columns by name, among any others.
        needed = (name for name in reader.features or () if name not in role_labels)
        if missing := [name for name in needed if name not in given]:
            raise ValueError(
                f"input_features is not equal to feature_names_in_: it lacks {listed(missing)}, "
                "which the formula reads. Pass the columns of fit, or leave input_features out."
            )
        return
    positions = {k for of_role in reader.positions.values() for k in of_role}
    if reader.features is not None:
        given = [name for name in given if name not in role_labels]
    elif len(given) == reader.n_features + len(positions):
        given = [name for k, name in enumerate(given) if k not in positions]
    check_input_features(given, reader.features, reader.n_features)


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

"""What the estimators that wrap another one share."""

from dataclasses import replace
from typing import Any, TypeVar

from sklearn import get_config
from sklearn.base import BaseEstimator
from sklearn.utils.metadata_routing import MetadataRequest
from sklearn.utils.validation import check_is_fitted

from sklearn_geee._estimators.base import Estimator, OneModel
from sklearn_geee._fitted.model import FittedModel
from sklearn_geee._input.roles import Arguments

Self = TypeVar("Self", bound="Wrapper")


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

    def set_params(self: Self, **params: object) -> Self:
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

"""The one door from whatever a user hands to a tool, to the model that stands behind it."""

from typing import NamedTuple

from sklearn.base import BaseEstimator, clone
from sklearn.exceptions import NotFittedError
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline

from sklearn_geee._estimators.base import Estimator
from sklearn_geee._fitted.model import FittedModel
from sklearn_geee._input.roles import Arguments
from sklearn_geee._typing import Data


class Found(NamedTuple):
    estimator: Estimator  # one of this package's
    steps: tuple[BaseEstimator, ...] = ()  # the transformers in front of it

    @property
    def model(self) -> FittedModel:
        return self.estimator._fitted()

    @property
    def is_fitted(self) -> bool:
        return hasattr(self.estimator, "converged_")

    @property
    def is_verbose(self) -> bool:
        return bool(self.estimator._option("verbose"))

    def reach(self, given: Arguments) -> Arguments:
        """With X as it reaches the estimator."""
        X: Data = given.X
        for step in self.steps:
            X = step.transform(X)
        return given._replace(X=X)

    def fitted_to(self, given: Arguments) -> "Found":
        """As it is if it is fitted, and else with a copy that is fitted to `given`."""
        if self.is_fitted:
            return self
        try:
            arguments = self.reach(given)._asdict()
        except NotFittedError:
            raise NotFittedError("The Pipeline is not fitted. Call its fit first.") from None
        return self._replace(estimator=clone(self.estimator).fit(**arguments))


def find(estimator: BaseEstimator) -> Found:
    """Through any Pipeline, fitted search or FrozenEstimator. Nothing is changed."""
    *steps, last = _in_order(estimator)
    if isinstance(last, Estimator):
        return Found(last, tuple(steps))
    if hasattr(last, "refit") and hasattr(last, "cv"):
        raise NotFittedError(
            f"This {type(last).__name__} has no best_estimator_. Fit it first, with refit=True."
        )
    raise TypeError(
        "estimator must be one of this package's estimators, such as an ExpectileGEERegressor: "
        "alone, at the end of a Pipeline, in a fitted search or in a FrozenEstimator; got "
        f"{type(last).__name__}. Of another wrapper, pass the inner one."
    )


def _in_order(estimator: BaseEstimator) -> list[BaseEstimator]:
    """The estimators that X passes through."""
    if isinstance(estimator, Estimator):
        return [estimator]
    if isinstance(estimator, FrozenEstimator):
        return _in_order(estimator.estimator)
    if isinstance(estimator, Pipeline):
        steps = [step for _, step in estimator.steps if step not in (None, "passthrough")]
        return [inner for step in steps for inner in _in_order(step)]
    if hasattr(estimator, "best_estimator_"):
        return _in_order(estimator.best_estimator_)
    return [estimator]

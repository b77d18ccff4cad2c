"""The one door from whatever a user hands to a tool, to the model that stands behind it.

Fitting an estimator's model again, for the tools that need what an estimator does not keep.
"""

from typing import NamedTuple

from sklearn.base import BaseEstimator, clone
from sklearn.exceptions import NotFittedError
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline

from sklearn_geee._core.fit import Fitter
from sklearn_geee._core.influence import InfluenceFunction
from sklearn_geee._core.sandwich import Bread
from sklearn_geee._estimators.base import Estimator, OneModel
from sklearn_geee._estimators.fitting import FullSpecification, check_structure, open_fitter
from sklearn_geee._input.dataset import Dataset, refuse_dask
from sklearn_geee._input.roles import Arguments
from sklearn_geee._results.diagnostics import fit_context, nonconvergence_messages
from sklearn_geee._results.model import FittedModel
from sklearn_geee._typing import Data


class Unwrapped(NamedTuple):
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

    def transform_arguments(self, given: Arguments) -> Arguments:
        """With X as it reaches the estimator."""
        X: Data = given.X
        for step in self.steps:
            X = step.transform(X)
        return given._replace(X=X)

    def fitted_to(self, given: Arguments) -> "Unwrapped":
        """As it is if it is fitted, and else with a copy that is fitted to `given`."""
        if self.is_fitted:
            return self
        try:
            arguments = self.transform_arguments(given)._asdict()
        except NotFittedError:
            raise NotFittedError("The Pipeline is not fitted. Call its fit first.") from None
        return self._replace(estimator=clone(self.estimator).fit(**arguments))


def unwrap_estimator(estimator: BaseEstimator) -> Unwrapped:
    """Through any Pipeline, fitted search or FrozenEstimator. Nothing is changed."""
    *steps, last = _in_order(estimator)
    if isinstance(last, Estimator):
        return Unwrapped(last, tuple(steps))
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


class Refit(NamedTuple):
    fitted: FittedModel
    dataset: Dataset
    model: FullSpecification
    fitter: Fitter
    influence: InfluenceFunction
    bread: Bread | None  # with the roots; None under fixed effects


def refit(estimator: BaseEstimator, given: Arguments, what: str) -> Refit:
    """A converged fit with standard errors, or an error. `estimator` is not changed."""
    refuse_dask(given.X, what)
    found = unwrap_estimator(estimator)
    if not isinstance(found.estimator, OneModel):  # which has choices to make
        found = found.fitted_to(given)
    dataset, model = training_data(found, given, what)
    with open_fitter(dataset, model, what) as fitter:
        check_structure(model.correlation, dataset, fitter)
        result, influence, bread = fitter.fit(model)
    if not result.converged:
        raise ValueError(
            f"{what} needs a converged fit. {nonconvergence_messages(fit_context(dataset.reader, result))[0]}"
        )
    if result.why_no_covariance or influence is None:
        raise ValueError(
            f"{what} needs standard errors, and there are none: {result.why_no_covariance}."
        )
    if found.is_fitted:
        fitted = found.model.with_fit(dataset.reader, result)
    else:
        fitted = found.estimator._settled()._as_model(dataset.reader, result, result.coefficients())
    return Refit(fitted, dataset, model, fitter, influence, bread)


def training_data(
    found: Unwrapped, given: Arguments, what: str
) -> tuple[Dataset, FullSpecification]:
    """The data as the estimator would read it in `fit`."""
    refuse_dask(given.X, what)
    dataset, model = found.estimator._settled()._prepare(found.transform_arguments(given))
    if found.is_fitted and found.model.result.max_size > 1 and not dataset.summary.has_groups:
        raise ValueError(
            f"{what} needs the groups that the estimator was fitted with. Pass groups=."
        )
    return dataset, model

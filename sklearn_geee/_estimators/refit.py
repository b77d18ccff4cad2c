"""Fitting an estimator's model again, for the tools that need what an estimator does not keep."""

from typing import NamedTuple

from sklearn.base import BaseEstimator

from sklearn_geee._estimators.base import OneModel
from sklearn_geee._estimators.door import Found, find
from sklearn_geee._estimators.fitting import check_structure, open_problem
from sklearn_geee._fitted.model import FittedModel
from sklearn_geee._inference.fit_model import AnyProblem, fit_model
from sklearn_geee._inference.influence import Influence
from sklearn_geee._inference.sandwich import Sandwich
from sklearn_geee._input.dataset import Dataset, refuse_dask
from sklearn_geee._input.roles import Arguments
from sklearn_geee._report import notes
from sklearn_geee._solver.model import Model


class Refit(NamedTuple):
    fitted: FittedModel
    dataset: Dataset
    model: Model
    problem: AnyProblem
    influence: Influence
    sandwich: Sandwich | None  # with the roots; None under fixed effects


def refit(estimator: BaseEstimator, given: Arguments, what: str) -> Refit:
    """A converged fit with standard errors, or an error. `estimator` is not changed."""
    refuse_dask(given.X, what)
    found = find(estimator)
    if not isinstance(found.estimator, OneModel):  # which has choices to make
        found = found.fitted_to(given)
    dataset, model = training_data(found, given, what)
    with open_problem(dataset, model, what) as problem:
        check_structure(model.correlation, dataset, problem)
        result, influence, sandwich = fit_model(problem, model)
    if not result.converged:
        raise ValueError(f"{what} needs a converged fit. {notes.failure_notes(result)[0]}")
    if result.withheld or influence is None:
        raise ValueError(f"{what} needs standard errors, and there are none: {result.withheld}.")
    if found.is_fitted:
        fitted = found.model.with_fit(dataset.reader, result)
    else:
        fitted = found.estimator._settled()._as_model(dataset.reader, result, result.coefficients())
    return Refit(fitted, dataset, model, problem, influence, sandwich)


def training_data(found: Found, given: Arguments, what: str) -> tuple[Dataset, Model]:
    """The data as the estimator would read it in `fit`."""
    refuse_dask(given.X, what)
    dataset, model = found.estimator._settled()._prepare(found.reach(given))
    if found.is_fitted and found.model.result.max_size > 1 and not dataset.findings.has_groups:
        raise ValueError(
            f"{what} needs the groups that the estimator was fitted with. Pass groups=."
        )
    return dataset, model

"""Fitting an estimator's model again, for the tools that need what an estimator does not keep."""

from typing import Any, NamedTuple

from sklearn.base import clone

from sklearn_geee._estimators.fitting import check_structure, open_problem
from sklearn_geee._estimators.meta_estimators import Chooser
from sklearn_geee._fitted.model import FittedModel, last_step
from sklearn_geee._inference.covariance import Sandwich
from sklearn_geee._inference.fit_model import solve_and_conclude
from sklearn_geee._input.dataset import Dataset, refuse_dask
from sklearn_geee._input.roles import Arguments
from sklearn_geee._report import notes
from sklearn_geee._solver.model import Model


class Refit(NamedTuple):
    fitted: FittedModel
    dataset: Dataset
    model: Model
    sandwich: Sandwich  # with the problem and its roots


def refit(estimator: Any, given: Arguments, what: str) -> Refit:
    """A converged fit with standard errors, or an error. `estimator` is not changed."""
    estimator, dataset, model = reread(estimator, given, what)
    with open_problem(dataset, model, what) as problem:
        check_structure(model.correlation, dataset, problem)
        sandwich, result = solve_and_conclude(problem, model)
    if not result.converged:
        raise ValueError(f"{what} needs a converged fit. {notes.failure_notes(result)[0]}")
    if result.withheld:
        raise ValueError(f"{what} needs standard errors, and there are none: {result.withheld}.")
    assert sandwich is not None
    twin = clone(estimator)
    twin._store(dataset, result)
    return Refit(twin._fitted(), dataset, model, sandwich)


def reread(estimator: Any, given: Arguments, what: str) -> tuple[Any, Dataset, Model]:
    """The regressor or grid, and the data as it would read it for training."""
    refuse_dask(given.X, what)
    estimator, X = last_step(estimator, given.X)
    given = given._replace(X=X)
    if isinstance(estimator, Chooser):
        if not hasattr(estimator, "best_estimator_"):
            estimator = clone(estimator).fit(**given._asdict())
        estimator = estimator.best_estimator_
    dataset, model = estimator._prepare(given)
    had_groups = hasattr(estimator, "_result") and estimator._result.max_size > 1
    if had_groups and not dataset.findings.has_groups:
        raise ValueError(
            f"{what} needs the groups that the estimator was fitted with. Pass groups=."
        )
    return estimator, dataset, model

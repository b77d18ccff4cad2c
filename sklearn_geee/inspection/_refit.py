"""Fitting an estimator's model again, to get at what the estimator does not keep."""

from typing import Any, NamedTuple

from sklearn.base import clone

from sklearn_geee._estimators.base import check_times, warn_without_groups
from sklearn_geee._estimators.grid import ExpectileGridRegressor
from sklearn_geee._estimators.linear import LinearGEEE, last_step
from sklearn_geee._estimators.selector import CorrelationSelector
from sklearn_geee._inference.covariance import conclude
from sklearn_geee._inference.result import Result
from sklearn_geee._input.dataset import refuse_dask
from sklearn_geee._input.training import Arguments, Training
from sklearn_geee._report import describe
from sklearn_geee._solver.model import Model
from sklearn_geee._solver.problem import Problem
from sklearn_geee._solver.strategy import Solution
from sklearn_geee._typing import Array


class Refit(NamedTuple):
    training: Training
    model: Model
    problem: Problem
    solution: Solution
    result: Result
    tau_level: Array | None  # the taus of a grid


def refit(estimator: Any, given: Arguments, what: str) -> Refit:
    refuse_dask(given.X, what)
    estimator, X = last_step(estimator, given.X)
    given = given._replace(X=X)
    if isinstance(estimator, CorrelationSelector):
        if not hasattr(estimator, "best_estimator_"):
            estimator = clone(estimator).fit(**given._asdict())
        estimator = estimator.best_estimator_
    with estimator._study(given) as (dataset, study, model):
        _check_same_clustering(estimator, dataset.findings.has_groups, what)
        warn_without_groups(model.correlation, dataset.findings)
        check_times(model.correlation, dataset.findings)
        solution = study.solve(model)
        result = conclude(study.problem, model, solution)
    if not result.converged:
        raise ValueError(f"{what} needs a converged fit. {describe.failure_notes(result)[0]}")
    if result.withheld:
        raise ValueError(f"{what} needs standard errors, and there are none: {result.withheld}.")
    assert dataset.training is not None
    tau_level = result.taus if isinstance(estimator, ExpectileGridRegressor) else None
    return Refit(dataset.training, model, study.problem, solution, result, tau_level)


def _check_same_clustering(estimator: LinearGEEE, has_groups: bool, what: str) -> None:
    if hasattr(estimator, "_result") and estimator._result.sample.max_size > 1 and not has_groups:
        raise ValueError(
            f"{what} needs the groups that the estimator was fitted with. Pass groups=."
        )

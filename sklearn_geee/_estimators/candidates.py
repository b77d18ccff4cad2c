"""Fitting and ranking the candidates of the selector."""

from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.exceptions import FitFailedWarning
from sklearn.utils.parallel import Parallel, delayed

from sklearn_geee._correlation.contract import WorkingCorrelation
from sklearn_geee._correlation.independence import Independence
from sklearn_geee._estimators.fitting import check_times, warn_without_groups
from sklearn_geee._inference.fit_model import AnyProblem, fit_model
from sklearn_geee._inference.result import Result
from sklearn_geee._input.dataset import Dataset
from sklearn_geee._panel.threads import in_this_context
from sklearn_geee._solver.model import Model
from sklearn_geee._typing import Array
from sklearn_geee._warn import warn

_TIE = 1e-10


def fit_all(
    dataset: Dataset,
    problem: AnyProblem,
    model: Model,
    structures: list[WorkingCorrelation],
    n_jobs: int | None,
) -> list[Result | Exception]:
    """Each candidate's result or error."""
    warn_without_groups(max(structures, key=_complexity), dataset, problem)
    first, *others = (replace(model, correlation=structure) for structure in structures)
    # The first leaves the independence fits in the problem, for the others to share.
    outcomes, attempt = [_attempt(dataset, problem, first)], delayed(in_this_context(_attempt))
    threads = Parallel(n_jobs=n_jobs, require="sharedmem")
    return outcomes + threads(attempt(dataset, problem, one) for one in others)


def _attempt(dataset: Dataset, problem: AnyProblem, model: Model) -> Result | Exception:
    try:
        check_times(model.correlation, dataset)
        return fit_model(problem, model).result
    except Exception as error:  # as GridSearchCV does: a candidate may be the user's own code
        return error


def tabulate(names: list[str], outcomes: list[Result | Exception]) -> dict[str, Any]:
    """The columns of `cv_results_` that describe the fits. Failures are warned of."""

    def criterion(name: str) -> Array:
        return np.array(
            [one.criterion(name) if isinstance(one, Result) else np.nan for one in outcomes]
        )

    errors = list(map(_error, outcomes))
    columns = {
        "correlation": _distinct(names),
        "asym_cic": criterion("cic"),
        "asym_qic": criterion("qic"),
        "converged": np.array([error is None for error in errors]),
        "error": errors,
    }
    _report_failures(columns, outcomes)
    return columns


def _error(outcome: Result | Exception) -> str | None:
    if isinstance(outcome, Exception):
        return str(outcome)
    return None if outcome.converged else "It did not converge."


def _report_failures(columns: dict[str, Any], outcomes: list[Result | Exception]) -> None:
    failures = [
        f"{name}: {error}"
        for name, error in zip(columns["correlation"], columns["error"], strict=True)
        if error is not None
    ]
    if len(failures) == len(outcomes):
        cause = next((one for one in outcomes if isinstance(one, Exception)), None)
        raise ValueError(
            "No candidate correlation gave a converged fit. Mend the causes below, or raise "
            "max_iter.\n" + "\n".join(failures)
        ) from cause
    for failure in failures:
        warn(f"A candidate cannot win. {failure}", FitFailedWarning)


def _complexity(structure: WorkingCorrelation) -> tuple[int, bool, bool]:
    return structure.n_parameters, structure.uses_time, not isinstance(structure, Independence)


def rank(scores: Array, eligible: Array, structures: list[WorkingCorrelation]) -> Array:
    """From 1, by score, the eligible first.

    Scores that differ by rounding alone tie, and the simpler goes first.
    """
    left = sorted(range(len(scores)), key=lambda k: (not eligible[k], _complexity(structures[k])))
    ranks = np.empty(len(scores), dtype=int)
    for rank in range(1, len(scores) + 1):
        peers = [k for k in left if eligible[k] == eligible[left[0]]]
        top = np.fmax.reduce(scores[peers])
        best = next((k for k in peers if scores[k] >= top - _TIE * abs(top)), left[0])
        ranks[best] = rank
        left.remove(best)
    return ranks


def _distinct(names: list[str]) -> list[str]:
    return [
        f"{name} ({names[: k + 1].count(name)})" if names.count(name) > 1 else name
        for k, name in enumerate(names)
    ]

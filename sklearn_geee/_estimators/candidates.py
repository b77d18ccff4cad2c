"""Fitting and ranking the candidates of the selector."""

from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.exceptions import FitFailedWarning
from sklearn.utils.parallel import Parallel, delayed

from sklearn_geee._correlation.contract import WorkingCorrelation
from sklearn_geee._correlation.independence import Independence
from sklearn_geee._estimators.fitting import check_times, warn_without_groups
from sklearn_geee._inference.agreement import AgreementTest, Fit, agreement, why_no_agreement
from sklearn_geee._inference.fit_model import solve_and_conclude
from sklearn_geee._inference.result import Result
from sklearn_geee._input.dataset import Dataset
from sklearn_geee._panel.threads import in_this_context
from sklearn_geee._solver.model import Model
from sklearn_geee._solver.problem import Prepared
from sklearn_geee._typing import Array
from sklearn_geee._warn import warn

_TIE = 1e-10


def fit_all(
    dataset: Dataset,
    problem: Prepared,
    model: Model,
    structures: list[WorkingCorrelation],
    n_jobs: int | None,
) -> tuple[list[Result | Exception], list[AgreementTest | None]]:
    """Each candidate's result or error, and its agreement with independence if that is known."""
    warn_without_groups(max(structures, key=_complexity), dataset, problem)
    independent = _attempt(dataset, problem, replace(model, correlation=Independence()))
    attempt = delayed(in_this_context(_attempt))
    fits = Parallel(n_jobs=n_jobs, require="sharedmem")(
        attempt(dataset, problem, replace(model, correlation=structure), independent)
        for structure in structures
    )
    comparable = [fit for fit in fits if _is_comparable(fit) and _is_comparable(independent)]
    tests: dict[int, AgreementTest] = {}
    if comparable and not isinstance(independent, Exception):
        found = agreement(independent, comparable, dataset.reader.terms)
        tests = dict(zip(map(id, comparable), found, strict=True))
    outcomes = [fit if isinstance(fit, Exception) else fit[1] for fit in fits]
    return outcomes, [tests.get(id(fit)) for fit in fits]


def _attempt(
    dataset: Dataset, problem: Prepared, model: Model, independent: Fit | Exception | None = None
) -> Fit | Exception:
    if independent is not None and type(model.correlation) is Independence:
        return independent
    try:
        check_times(model.correlation, dataset)
        return solve_and_conclude(problem, model)
    except Exception as error:  # as GridSearchCV does: a candidate may be the user's own code
        return error


def _is_comparable(fit: Fit | Exception) -> bool:
    return not isinstance(fit, Exception) and not why_no_agreement(fit[1])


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

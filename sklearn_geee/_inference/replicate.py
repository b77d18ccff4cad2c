"""A bootstrap replicate's estimates and standard errors, and nothing else."""

from functools import partial

import numpy as np

from sklearn_geee._inference.fit_model import AnyProblem, fit_model
from sklearn_geee._inference.functions import term_estimates
from sklearn_geee._inference.influence import Influence
from sklearn_geee._inference.lone import Lone, find_lone
from sklearn_geee._inference.result import Estimates
from sklearn_geee._inference.sandwich import Sandwich
from sklearn_geee._panel.blocks import Block
from sklearn_geee._solver.model import Model
from sklearn_geee._solver.problem import Problem
from sklearn_geee._solver.root import all_converged
from sklearn_geee._solver.strategy import solve_near
from sklearn_geee._typing import Array


def replicate(problem: AnyProblem, model: Model, start: Array) -> Estimates | None:
    """From the coefficients of the full fit. None if it does not converge."""
    if not isinstance(problem, Problem) or not _is_plain(problem, model):
        result = fit_model(problem, model).result
        return term_estimates(result) if result.converged else None
    basis, rows = problem.basis, problem.basis.term_rows
    roots = solve_near(problem, model, basis.theta_of(start))
    if not all_converged(roots):
        return None
    sandwich = Sandwich(problem, model, roots)
    is_reduced = model.cov_type == "bias_reduced"
    variances, lone = problem.panel.sum(partial(_sums, sandwich.influence, rows, is_reduced))
    if lone is not None:
        variances[:, lone.determines(rows)] = np.nan
    variances[:, basis.aliased] = np.nan
    values = basis.coefficients(np.array([one.theta for one in sandwich.fits]))
    return Estimates(np.where(basis.aliased, np.nan, values), np.sqrt(variances))


def _is_plain(problem: Problem, model: Model) -> bool:
    """Whether one root and one sandwich are all that it takes."""
    has_errors = problem.residual_norm > 0 and problem.census.n_clusters > problem.n_terms
    return has_errors and not (model.smooths or model.optimal or model.cov_type == "naive")


def _sums(
    influence: Influence, rows: Array, is_reduced: bool, block: Block
) -> tuple[Array, Lone | None]:
    changes = influence.changes(block).reduced if is_reduced else influence.plain(block)
    by_term = rows @ changes.reshape(-1, rows.shape[1], changes.shape[1])
    return np.vecdot(by_term, by_term), find_lone(block)

"""Where the search for a root starts: at the independence fit, or at a sample's root."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from math import sqrt
from typing import Any

import numpy as np

from sklearn_geee._correlation import operations
from sklearn_geee._correlation.contract import WorkingCorrelation
from sklearn_geee._correlation.independence import Independence
from sklearn_geee._expectiles import normal_expectile
from sklearn_geee._panel.blocks import Block
from sklearn_geee._solver import head_start, shortcuts
from sklearn_geee._solver.descent import Separation, descend
from sklearn_geee._solver.equation import Curvature, Equation, Parameters
from sklearn_geee._solver.model import Model
from sklearn_geee._solver.newton import Newton
from sklearn_geee._solver.passes import Passes, run_together
from sklearn_geee._solver.problem import Problem
from sklearn_geee._solver.root import Root, Stop
from sklearn_geee._solver.safeguards import Search, is_independence
from sklearn_geee._solver.system import Separate, Shared

# Under independence a fresh B costs little, and saves steps.
_INDEPENDENCE_DRIFT = 0.005
_SAMPLE_TOLERANCE = 1.0  # in the sample's standard errors, by which its root is off anyway


def solve(problem: Problem, model: Model) -> list[Root]:
    """The root at each expectile."""
    structure = operations.prepare(model.correlation, problem.census)
    if problem.sample is not None and problem.residual_norm:
        with suppress(np.linalg.LinAlgError, Separation):  # a rare column may be absent from it
            if roots := _from_sample(problem, model, structure):
                return roots
    return _search(problem, model, structure)


def _search(problem: Problem, model: Model, structure: WorkingCorrelation) -> list[Root]:
    """The long road, from the independence fits."""
    starts, newton = solve_independence(problem, model), _newton(problem, model)
    searches = [
        Search(newton, structure, one).run(model.max_iter) for one in _together(newton, starts)
    ]
    return [root for found in run_together(problem.panel, searches) for root in found]


def _from_sample(
    problem: Problem, model: Model, structure: WorkingCorrelation
) -> list[Root] | None:
    """The short road, on which the independence fits share the passes. None if it does not lead."""
    small, loose = problem.on_sample(), replace(model, tol=_SAMPLE_TOLERANCE)
    rough_starts, newton = solve_independence(small, loose), _newton(problem, model)
    solvers: list[Passes[Any]] = []
    if is_new := model.taus not in problem.independent:
        solvers += [_finish_independence(problem, model, rough) for rough in rough_starts]
    n_starts = len(solvers)
    is_plain = is_independence(problem, structure) and not isinstance(newton.system, Shared)
    rough = rough_starts
    if not is_plain:
        rough = _search(small, loose, structure)
        solvers += [
            head_start.finish(newton, structure, one, model.max_iter)
            for one in _together(newton, rough)
        ]
    if not _all_converged(rough):
        return None
    found = run_together(problem.panel, solvers)
    if is_new and _all_converged(found[:n_starts]):
        problem.independent[model.taus] = found[:n_starts]
    roots = [root for one in found[n_starts:] for root in one]
    return roots if roots and _all_converged(roots) else None


def _finish_independence(problem: Problem, model: Model, rough: Root) -> Passes[Root]:
    newton = Newton(problem, Separate(), model.tol)
    (root,) = yield from head_start.finish(newton, None, [rough], model.max_iter)
    return (yield from _measured(problem, root))


def _newton(problem: Problem, model: Model) -> Newton:
    return Newton(problem, system_of(problem, model), model.tol)


def _together(newton: Newton, roots: list[Root]) -> list[list[Root]]:
    """The expectiles, in the groups that are solved as one."""
    return [roots] if isinstance(newton.system, Shared) else [[root] for root in roots]


def _all_converged(roots: Sequence[Root]) -> bool:
    return all(root.stop is Stop.CONVERGED for root in roots)


def solve_independence(problem: Problem, model: Model) -> list[Root]:
    """The independence fits at the family's own variance, with their exact scale and curvature."""
    if model.taus not in problem.independent:
        solvers = [_independent_root(problem, model, tau) for tau in model.taus]
        with problem.naming_separation():
            problem.independent[model.taus] = run_together(problem.panel, solvers)
    return problem.independent[model.taus]


def system_of(problem: Problem, model: Model) -> Separate:
    shared = [term for term in model.shared if not problem.basis.aliased[term]]
    if not shared or len(model.taus) == 1:
        return Separate()
    return Shared(problem.basis.transform[shared], model.tau_weights)


def _independent_root(problem: Problem, model: Model, tau: float) -> Passes[Root]:
    # No σ² is known yet. This lower bound errs toward iterating too long.
    bound = problem.scale((min(tau, 1 - tau) * problem.residual_norm) ** 2)
    start = Parameters(tau, problem.mean.theta, Independence(), None, bound, None, problem.response)
    newton = Newton(problem, Separate(), model.tol, _INDEPENDENCE_DRIFT)
    if not problem.residual_norm:
        root = Root(start, 1, Stop.CONVERGED)
    elif problem.response.is_linear:
        (root,) = yield from newton.iterate([_as_if_normal(problem, start)], model.max_iter)
    else:
        n_rows, tolerance = problem.census.n_rows, newton.tolerance([start])
        root = yield from descend(start, problem.ridge, n_rows, tolerance, model.max_iter)
    return (yield from _measured(problem, root))


def _measured(problem: Problem, root: Root) -> Passes[Root]:
    """With the exact scale and curvature, which CIC needs."""
    ((squares, curvature),) = yield [partial(_squares_and_curvature, root.parameters)]
    parameters = root.parameters._replace(scale=problem.scale(squares))
    return root._replace(parameters=parameters, curvature=problem.penalized(curvature))


def _as_if_normal(problem: Problem, mean: Parameters) -> Parameters:
    """The mean's fit, with its intercept moved to where normal errors would put it."""
    theta = mean.theta.copy()
    if problem.basis.has_intercept:
        std = problem.residual_norm / sqrt(problem.census.n_rows)
        theta[0] += normal_expectile(mean.tau) * std / problem.basis.transform[0, 0]
    return mean._replace(theta=theta)


def _squares_and_curvature(parameters: Parameters, block: Block) -> tuple[float, Curvature]:
    equation = Equation(parameters, block)
    return equation.squares(), shortcuts.curvature(equation)

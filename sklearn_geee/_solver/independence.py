"""The independence fits, from which the correlated ones start and against which they are judged."""

from functools import partial
from math import sqrt

from sklearn_geee._correlation.independence import Independence
from sklearn_geee._expectiles import normal_expectile
from sklearn_geee._panel.blocks import Block
from sklearn_geee._solver import shortcuts
from sklearn_geee._solver.descent import descend
from sklearn_geee._solver.equation import Curvature, Equation, Parameters
from sklearn_geee._solver.iteration import iterate
from sklearn_geee._solver.model import Model
from sklearn_geee._solver.newton import Newton
from sklearn_geee._solver.passes import Passes, run_together
from sklearn_geee._solver.problem import Problem
from sklearn_geee._solver.root import Root, Stop
from sklearn_geee._solver.system import Separate
from sklearn_geee._typing import Array


def solve_independence(problem: Problem, model: Model) -> list[Root]:
    """At the family's own variance, with their exact scale and curvature."""
    if model.taus not in problem.independent:
        solvers = [_solve(problem, model, _start(problem, tau)) for tau in model.taus]
        with problem.naming_separation():
            problem.independent[model.taus] = run_together(problem.panel, solvers)
    return problem.independent[model.taus]


def measured(problem: Problem, root: Root) -> Passes[Root]:
    """With the exact scale and curvature, which CIC needs."""
    ((squares, curvature),) = yield [partial(_squares_and_curvature, root.parameters)]
    parameters = root.parameters._replace(scale=problem.scale(squares))
    return root._replace(parameters=parameters, curvature=parameters.penalized(curvature))


def _start(problem: Problem, tau: float) -> Parameters:
    """The mean's fit, with its intercept moved to where normal errors would put it."""
    theta = problem.mean.theta.copy()
    if problem.response.is_linear and problem.basis.has_intercept:
        std = problem.residual_norm / sqrt(problem.census.n_rows)
        theta[0] += normal_expectile(tau) * std / problem.basis.transform[0, 0]
    return start_at(problem, tau, theta)


def start_at(problem: Problem, tau: float, theta: Array) -> Parameters:
    # No σ² is known yet. This lower bound errs toward iterating too long.
    scale = problem.scale((min(tau, 1 - tau) * problem.residual_norm) ** 2)
    return Parameters(
        tau, theta, Independence(), scale=scale, response=problem.response, penalty=problem.penalty
    )


def _solve(problem: Problem, model: Model, start: Parameters) -> Passes[Root]:
    if not problem.residual_norm:
        root = Root(start, 1, Stop.CONVERGED)
    elif problem.response.is_linear:
        (root,) = yield from iterate(
            Newton(problem, Separate(), model.tol), [start], model.max_iter
        )
    else:
        tolerance = problem.tolerance(model.tol, [start])
        root = yield from descend(start, problem.census.n_rows, tolerance, model.max_iter)
    return (yield from measured(problem, root))


def _squares_and_curvature(parameters: Parameters, block: Block) -> tuple[float, Curvature]:
    equation = Equation(parameters, block)
    return equation.squares(), shortcuts.curvature(equation)

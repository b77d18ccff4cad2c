"""The road to a root: independence first, then the paper's iteration, then the safeguards."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from math import sqrt

import numpy as np

from sklearn_geee._correlation import operations
from sklearn_geee._correlation.contract import WorkingCorrelation
from sklearn_geee._correlation.independence import Independence
from sklearn_geee._correlation.matrices import eigenvalue_floor
from sklearn_geee._expectiles import normal_expectile
from sklearn_geee._panel.blocks import Block
from sklearn_geee._solver import shortcuts
from sklearn_geee._solver.descent import descend
from sklearn_geee._solver.equation import Curvature, Equation, Parameters
from sklearn_geee._solver.model import Model
from sklearn_geee._solver.newton import Newton
from sklearn_geee._solver.passes import Passes, run_together
from sklearn_geee._solver.problem import Problem
from sklearn_geee._solver.root import Root, Stop
from sklearn_geee._solver.system import Separate, Shared
from sklearn_geee._solver.working import HELD_FLOORS, STEPS_TO_SETTLE, reestimate

# Under independence a fresh B costs little, and saves steps.
_INDEPENDENCE_DRIFT = 0.005


def solve(problem: Problem, model: Model) -> list[Root]:
    """The root at each expectile."""
    structure = operations.prepare(model.correlation, problem.census)
    starts, system = solve_independence(problem, model), system_of(problem, model)
    newton = Newton(problem, system, model.tol)
    together = [starts] if isinstance(system, Shared) else [[start] for start in starts]
    searches = [_Search(newton, structure, members).run(model.max_iter) for members in together]
    return [root for found in run_together(problem.panel, searches) for root in found]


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


@dataclass(frozen=True)
class _Search:
    """The search for one root: of one expectile, or of several with shared coefficients."""

    newton: Newton
    structure: WorkingCorrelation
    starts: Sequence[Root]  # under independence

    def run(self, max_iter: int) -> Passes[list[Root]]:
        newton, problem = self.newton, self.newton.problem
        n_iter = max(start.n_iter for start in self.starts)
        stop = next((s.stop for s in self.starts if s.stop is not Stop.CONVERGED), Stop.CONVERGED)
        # An exact fit solves every equation, and leaves no residuals to correlate.
        is_exact, shared = not problem.residual_norm, isinstance(newton.system, Shared)
        floor = 1.0 if is_exact else eigenvalue_floor(problem.census.n_clusters)
        first = yield from self._from_independence(floor)
        if is_exact or stop is not Stop.CONVERGED or (not shared and self._is_independence()):
            return [
                Root(one, n_iter, stop, start.curvature)
                for one, start in zip(first, self.starts, strict=True)
            ]

        held = bool(self.structure.n_parameters or shared or self._spread_moves())
        if held:
            budget = min(STEPS_TO_SETTLE, max_iter - n_iter)
            roots = yield from newton.iterate(first, budget, partial(self._estimate, floor))
            n_iter += roots[0].n_iter
            if roots[0].stop is Stop.CONVERGED or n_iter == max_iter:
                return [root._replace(n_iter=n_iter) for root in roots]

        # Any fixed working covariance gives a consistent estimate.
        for floor in HELD_FLOORS if self.structure.n_parameters else HELD_FLOORS[:1]:
            if held:
                first = yield from self._from_independence(floor)
            roots = yield from newton.iterate(first, max_iter - n_iter)
            n_iter += roots[0].n_iter
            if roots[0].stop is not Stop.STALLED:
                break
        return [root._replace(n_iter=n_iter, held=held) for root in roots]

    def _is_independence(self) -> bool:
        problem = self.newton.problem
        uncorrelated = isinstance(self.structure, Independence) or problem.census.max_size == 1
        return uncorrelated and problem.spread is None

    def _spread_moves(self) -> bool:
        spread = self.newton.problem.spread
        return spread is not None and spread.at(self.starts[0].parameters.theta) is not spread

    def _from_independence(self, floor: float) -> Passes[list[Parameters]]:
        """The independence fit's working covariance, and the nearest coefficients allowed."""
        estimated = yield from self._estimate(floor, [start.parameters for start in self.starts])
        allowed = self.newton.system.project(np.array([one.theta for one in estimated]))
        return [one._replace(theta=theta) for one, theta in zip(estimated, allowed, strict=True)]

    def _estimate(self, floor: float, current: Sequence[Parameters]) -> Passes[list[Parameters]]:
        return reestimate(self.newton.problem, self.structure, floor, current)


def _squares_and_curvature(parameters: Parameters, block: Block) -> tuple[float, Curvature]:
    equation = Equation(parameters, block)
    return equation.squares(), shortcuts.curvature(equation)

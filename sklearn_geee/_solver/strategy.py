"""The road to a root: independence first, then the paper's iteration, then the safeguards."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from math import sqrt
from typing import NamedTuple

import numpy as np

from sklearn_geee._expectiles import normal_expectile
from sklearn_geee._solver import equation
from sklearn_geee._solver.equation import Point, Working
from sklearn_geee._solver.model import Model
from sklearn_geee._solver.newton import Newton, Outcome, Stop
from sklearn_geee._solver.passes import Passes, run_together
from sklearn_geee._solver.problem import Problem
from sklearn_geee._solver.system import Separate, Shared
from sklearn_geee._typing import Array
from sklearn_geee.correlation import Independence, Moments, WorkingCorrelation

# The paper's iteration gets this many steps whatever max_iter is, so that max_iter never decides
# which of two estimates comes back.
_STEPS_TO_SETTLE = 60
# Under independence a fresh B costs little, and saves steps.
_INDEPENDENCE_DRIFT = 0.005
# Eigenvalue floors for a held R, tried in turn. The last is independence, which always has a root.
_HELD_FLOORS = (0.05, 0.2, 0.5, 1.0)


class Start(NamedTuple):
    """The constant-variance independence fit at one expectile."""

    theta: Array
    scale: float
    precision: Array  # σ² times the inverse of its naive covariance
    n_iter: int
    stop: Stop


class Root(NamedTuple):
    """The solution at one expectile, and how it was reached."""

    point: Point
    n_iter: int
    stop: Stop
    held: bool = False  # the working covariance is the one from the independence fit
    floor: float | None = None  # R was shrunk until its eigenvalues reached this


class Solution(NamedTuple):
    system: Separate
    starts: Sequence[Start]
    roots: Sequence[Root]


def solve_independence(problem: Problem, model: Model) -> list[Start]:
    return run_together(problem.panel, [_start(problem, model, tau) for tau in model.taus])


def solve(problem: Problem, model: Model, starts: Sequence[Start]) -> Solution:
    """Solve at every expectile. `model.correlation` must have been prepared."""
    system = _system(problem, model)
    everything = list(range(len(starts)))
    together = [everything] if isinstance(system, Shared) else [[k] for k in everything]
    searches = [
        _Search(
            Newton(problem, system, [model.taus[k] for k in members], model.tol),
            model.correlation,
            [starts[k] for k in members],
        ).run(model.max_iter)
        for members in together
    ]
    roots = [root for found in run_together(problem.panel, searches) for root in found]
    return Solution(system, starts, roots)


def _system(problem: Problem, model: Model) -> Separate:
    shared = [term for term in model.shared if not problem.basis.aliased[term]]
    if not shared or len(model.taus) == 1:
        return Separate()
    return Shared(problem.basis.transform[shared], model.tau_weights)


def _start(problem: Problem, model: Model, tau: float) -> Passes[Start]:
    # No σ² is known yet. This lower bound errs toward iterating too long.
    bound = problem.scale((min(tau, 1 - tau) * problem.residual_norm) ** 2)
    working = Working(Independence(), None, bound)
    theta, n_iter, stop = problem.least_squares.copy(), 1, Stop.CONVERGED
    if problem.residual_norm:
        if problem.basis.has_intercept:  # begin where normal errors would put the fit
            std = problem.residual_norm / sqrt(problem.schedule.n_rows)
            theta[0] += normal_expectile(tau) * std / problem.basis.transform[0, 0]
        newton = Newton(problem, Separate(), [tau], model.tol, _INDEPENDENCE_DRIFT)
        (theta,), _, n_iter, stop = yield from newton.iterate(
            theta[None], [working], model.max_iter
        )
    ((squares, curvature),) = yield [partial(equation.curvature, Point(tau, theta, working))]
    slope, information = problem.penalized(curvature)
    precision = slope @ np.linalg.solve(information, slope)
    return Start(theta, problem.scale(squares), precision, n_iter, stop)


@dataclass
class _Search:
    """The search for one root: of one expectile, or of several with shared coefficients."""

    newton: Newton
    structure: WorkingCorrelation
    starts: Sequence[Start]
    floors: list[float | None] = field(default_factory=list)  # where the last estimate was shrunk

    def run(self, max_iter: int) -> Passes[list[Root]]:
        newton, problem = self.newton, self.newton.problem
        independent = np.array([start.theta for start in self.starts])
        n_iter = max(start.n_iter for start in self.starts)
        stop = next((s.stop for s in self.starts if s.stop is not Stop.CONVERGED), Stop.CONVERGED)
        if not problem.residual_norm:
            # An exact fit solves every equation, and leaves no residuals to correlate.
            workings = yield from self._estimate(1.0, independent)
            return [
                Root(point, n_iter, stop)
                for point in map(Point, newton.taus, independent, workings)
            ]

        floor = eigenvalue_floor(problem.schedule.n_clusters)
        workings = yield from self._estimate(floor, independent)
        theta, shared = newton.system.project(independent), isinstance(newton.system, Shared)
        if stop is not Stop.CONVERGED or (not shared and self._is_independence()):
            return self._roots(Outcome(theta, workings, n_iter, stop), n_iter)

        if self.structure.n_parameters or shared or self._spread_moves():
            budget = min(_STEPS_TO_SETTLE, max_iter - n_iter)
            reestimate = partial(self._estimate, floor)
            outcome = yield from newton.iterate(theta, workings, budget, reestimate)
            n_iter += outcome.n_iter
            if outcome.stop is Stop.CONVERGED or n_iter == max_iter:
                return self._roots(outcome, n_iter)
            held = True
        else:
            held = False

        # Any fixed working covariance gives a consistent estimate.
        for floor in _HELD_FLOORS if self.structure.n_parameters else _HELD_FLOORS[:1]:
            if held:
                workings = yield from self._estimate(floor, independent)
            outcome = yield from newton.iterate(theta, workings, max_iter - n_iter)
            n_iter += outcome.n_iter
            if outcome.stop is not Stop.STALLED:
                break
        return self._roots(outcome, n_iter, held)

    def _is_independence(self) -> bool:
        problem = self.newton.problem
        uncorrelated = isinstance(self.structure, Independence) or problem.schedule.max_size == 1
        return uncorrelated and problem.spread is None

    def _spread_moves(self) -> bool:
        spread = self.newton.problem.spread
        return spread is not None and spread.at(self.starts[0].theta) is not spread

    def _estimate(self, floor: float, theta: Array) -> Passes[list[Working]]:
        """The working covariance that the residuals at `theta` suggest."""
        problem, structure = self.newton.problem, self.structure
        spreads = [None if problem.spread is None else problem.spread.at(row) for row in theta]
        sums = yield [
            partial(equation.moments, Point(tau, row, Working(structure, spread, 1.0)))
            for tau, row, spread in zip(self.newton.taus, theta, spreads, strict=True)
        ]
        workings, self.floors = [], []
        for (squares, totals), spread in zip(sums, spreads, strict=True):
            scale = problem.scale(squares)
            estimate = safe = structure
            if structure.n_parameters:
                moments = Moments(totals, scale, problem.n_terms, problem.schedule)
                estimate = structure.estimate(moments)
                safe = estimate.shrink(floor, problem.schedule)
            workings.append(Working(safe, spread, scale))
            self.floors.append(None if safe is estimate else floor)
        return workings

    def _roots(self, outcome: Outcome, n_iter: int, held: bool = False) -> list[Root]:
        points = map(Point, self.newton.taus, outcome.theta, outcome.workings)
        return [
            Root(point, n_iter, outcome.stop, held, floor)
            for point, floor in zip(points, self.floors, strict=True)
        ]


def eigenvalue_floor(n_clusters: int) -> float:
    """Falls as clusters grow in number, so that in the end it never binds on a valid R."""
    return min(_HELD_FLOORS[0], 1 / n_clusters)

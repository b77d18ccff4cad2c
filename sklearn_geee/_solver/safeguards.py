"""From the independence fit to a root: the paper's iteration, then the safeguards."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from sklearn_geee._correlation.contract import WorkingCorrelation
from sklearn_geee._correlation.independence import Independence
from sklearn_geee._correlation.matrices import eigenvalue_floor
from sklearn_geee._solver.equation import Parameters
from sklearn_geee._solver.newton import Newton
from sklearn_geee._solver.passes import Passes
from sklearn_geee._solver.problem import Problem
from sklearn_geee._solver.root import Root, Stop
from sklearn_geee._solver.system import Shared
from sklearn_geee._solver.working_covariance import HELD_FLOORS, STEPS_TO_SETTLE, reestimate


@dataclass(frozen=True)
class Search:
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
        if (
            is_exact
            or stop is not Stop.CONVERGED
            or (not shared and is_independence(problem, self.structure))
        ):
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


def is_independence(problem: Problem, structure: WorkingCorrelation) -> bool:
    uncorrelated = isinstance(structure, Independence) or problem.census.max_size == 1
    return uncorrelated and problem.spread is None

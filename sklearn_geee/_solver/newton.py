"""The iteration β ← β + B⁻¹S."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import Enum
from functools import partial
from math import inf, isfinite, sqrt
from typing import NamedTuple

import numpy as np

from sklearn_geee._panel.basis import EPS
from sklearn_geee._solver import equation
from sklearn_geee._solver.equation import Point, Working
from sklearn_geee._solver.passes import Passes
from sklearn_geee._solver.problem import Problem
from sklearn_geee._solver.system import Separate, Shared
from sklearn_geee._typing import Array

# B only steers, so it is kept until the fit has moved by this share of the residuals' spread,
# or until a step is no smaller than this share of the one before.
_STALE_DRIFT = 0.02
_STALE_RATE = 0.25
_PATIENCE = 6  # steps allowed for halving the distance to the root
_MAX_HALVINGS = 10


class Stop(Enum):
    CONVERGED = "converged"
    STALLED = "the steps stopped shrinking"
    MAX_ITER = "it reached max_iter"


class Outcome(NamedTuple):
    theta: Array  # (expectiles, rank)
    workings: Sequence[Working]
    n_iter: int
    stop: Stop


@dataclass(frozen=True)
class Newton:
    """The solver of the equations at `taus`."""

    problem: Problem
    system: Separate
    taus: Sequence[float]
    tol: float
    stale_drift: float = _STALE_DRIFT

    def iterate(
        self,
        theta: Array,
        workings: Sequence[Working],
        max_iter: int,
        reestimate: Callable[[Array], Passes[list[Working]]] | None = None,
    ) -> Passes[Outcome]:
        """Step from `theta` to a root, calling `reestimate` for new workings after each step.

        With fixed workings the distance to the root is a fixed function of θ, and steps are
        halved until it falls.
        """
        residual_norm, tolerance = self.problem.residual_norm, self._tolerance()
        step = np.zeros_like(theta)
        last = best = drift = inf
        best_at = 0
        for n_iter in range(1, max_iter + 1):
            if reestimate is not None and n_iter > 1:
                workings = yield from reestimate(theta)
            for halvings in range(_MAX_HALVINGS + 1):
                stale = drift > self.stale_drift * residual_norm
                score, fresh = yield from self._evaluate(theta, workings, stale)
                if stale:
                    curvatures, drift = fresh, 0.0
                # Shared equations are weighted by the scales, which must never be stale.
                if stale or isinstance(self.system, Shared):
                    if (metric := self._invert(curvatures, workings)) is None:
                        return Outcome(theta, workings, n_iter, Stop.STALLED)
                    inverse, precision = metric
                # The length of the step in model-based standard errors: free of all units.
                distance = sqrt(abs(score @ precision @ score))
                if reestimate is not None or distance < last or halvings == _MAX_HALVINGS:
                    break
                step = step / 2
                theta, drift = theta - step, inf
            if distance <= best / 2:
                best, best_at = distance, n_iter
            if not isfinite(distance) or n_iter - best_at > _PATIENCE:
                return Outcome(theta, workings, n_iter, Stop.STALLED)
            step = (inverse @ score).reshape(theta.shape)
            theta = theta + step
            if distance <= tolerance:
                return Outcome(theta, workings, n_iter, Stop.CONVERGED)
            drift += sqrt(np.vdot(step, step)) if distance < _STALE_RATE * last else inf
            last = distance
        return Outcome(theta, workings, max_iter, Stop.MAX_ITER)

    def _tolerance(self) -> float:
        """`tol`, plus the distance that rounding θ alone can cause when the fit is near exact."""
        problem = self.problem
        smallest_psi = min(min(tau, 1 - tau) for tau in self.taus)
        noise = smallest_psi * problem.residual_norm / sqrt(problem.schedule.n_rows)
        return self.tol + 16 * EPS * problem.y_norm / noise

    def _evaluate(
        self, theta: Array, workings: Sequence[Working], with_curvature: bool
    ) -> Passes[tuple[Array, list[equation.Curvature]]]:
        points = list(map(Point, self.taus, theta, workings))
        sums = yield [partial(equation.score, point, with_curvature) for point in points]
        scores = [
            self.problem.penalized_score(score, point.theta)
            for (score, _), point in zip(sums, points, strict=True)
        ]
        return np.concatenate(scores), [curvature for _, curvature in sums]

    def _invert(
        self, curvatures: list[equation.Curvature], workings: Sequence[Working]
    ) -> tuple[Array, Array] | None:
        slopes, informations = zip(*map(self.problem.penalized, curvatures), strict=True)
        scales = [working.scale for working in workings]
        try:
            return self.system.inverse(slopes, scales), self.system.precision(informations, scales)
        except np.linalg.LinAlgError:
            return None

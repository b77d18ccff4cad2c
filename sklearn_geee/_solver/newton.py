"""The step θ ← θ + B⁻¹S."""

from collections.abc import Sequence
from math import inf, isfinite, sqrt

import numpy as np

from sklearn_geee._solver.equation import Curvature, Parameters
from sklearn_geee._solver.iteration import Point
from sklearn_geee._solver.passes import Passes
from sklearn_geee._solver.problem import Problem
from sklearn_geee._solver.slopes import Slopes
from sklearn_geee._solver.system import Separate
from sklearn_geee._solver.working_covariance import Reestimate
from sklearn_geee._typing import Array

_MAX_HALVINGS = 10  # a thousandth of a step that still does not help is no way on
_SLOW = 0.25  # a good B leaves far less than this share of the distance


class Newton:
    """For one equation, or for several that `system` joins.

    `reestimate` gives a new working covariance after each step. Without it, that is held.
    """

    patience = 6.0  # near a root each step gains a digit, so this many idle ones mean a cycle

    def __init__(
        self,
        problem: Problem,
        system: Separate,
        tol: float,
        reestimate: Reestimate | None = None,
        slopes: Slopes | None = None,
    ) -> None:
        self._problem, self._system, self._tol = problem, system, tol
        self._reestimate, self._slopes = reestimate, slopes or Slopes(problem.mean.reach)
        self._inverted: Sequence[Curvature] = ()
        if reestimate is None:  # the distance is a fixed function of θ, so it must fall
            self._may_rise = 1.0
        else:  # it moves with R, but under a family a great rise shows a wild step
            self._may_rise = inf if problem.response.is_linear else 2.0

    def look(self, parameters: Sequence[Parameters]) -> Passes[Point]:
        parameters = self._system.nearest_allowed(parameters)
        scores = yield from self._slopes.scores(parameters)
        score = np.concatenate(list(map(Parameters.penalized_score, parameters, scores)))
        scales = [one.scale for one in parameters]
        try:
            inverse, precision = self._inverses(scales)
        except np.linalg.LinAlgError:
            return Point(parameters, curvatures=self._slopes.curvatures)
        unsolved = self._system.equations(score, scales)
        distance = sqrt(abs(unsolved @ precision @ unsolved))  # free of all units
        is_root = distance <= self._problem.tolerance(self._tol, parameters)
        steps = (inverse @ score).reshape(len(parameters), -1)
        return Point(parameters, steps, distance, is_root, self._slopes.curvatures)

    def advance(self, point: Point) -> Passes[Point]:
        self._slopes.drift(sqrt(np.vdot(point.steps, point.steps)))
        for halvings in range(_MAX_HALVINGS + 1):
            trial = yield from self._try(point, 0.5**halvings)
            if not trial.distance < _SLOW * point.distance:
                self._slopes.expire()
            if trial.distance < self._may_rise * point.distance:
                break
        return trial if isfinite(trial.distance) else point._replace(distance=trial.distance)

    def _try(self, point: Point, share: float) -> Passes[Point]:
        trial = point.ahead(share)
        if self._reestimate is not None:
            trial = yield from self._reestimate(trial)
        # A scale that leaps would make the distance look short.
        pairs = zip(trial, point.parameters, strict=True)
        if not all(new.scale <= self._may_rise**2 * old.scale for new, old in pairs):
            return Point(trial)
        return (yield from self.look(trial))

    def _inverses(self, scales: Sequence[float]) -> tuple[Array, Array]:
        """B⁻¹, and the inverse of the score's model-based variance."""
        curvatures = self._slopes.curvatures
        if curvatures is not self._inverted or self._system.is_joint:  # which scales weigh
            slopes, informations = zip(*curvatures, strict=True)
            self._inverse = self._system.inverse(slopes, scales)
            self._precision = self._system.precision(informations, scales)
            self._inverted = curvatures
        return self._inverse, self._precision

"""The step of the elastic net: damped, and on the few columns that may move."""

from collections.abc import Sequence
from functools import partial
from math import inf, isfinite, sqrt

import numpy as np

from sklearn_geee._panel.basis import EPS
from sklearn_geee._panel.blocks import Block
from sklearn_geee._solver import shortcuts
from sklearn_geee._solver.equation import Equation, Parameters
from sklearn_geee._solver.iteration import Point
from sklearn_geee._solver.linearized import Factored, Penalty, Slope, Square, solve_linearized
from sklearn_geee._solver.passes import Passes
from sklearn_geee._solver.problem import Prepared
from sklearn_geee._solver.working_covariance import Reestimate
from sklearn_geee._typing import Array

# The damping is a share of each column's own information. It starts where a step is safe, and
# ends where it only keeps the system regular.
_FIRST_DAMPING, _FAINT, _LEAST_DAMPING, _MOST_DAMPING = 1.0, 1e-4, 1e-9, 1e6
# It rises by more than it eases, or the steps could swing between two points for ever.
_EASE, _TIGHTEN, _AFTER_A_RISE = 8, 16, 0.03
_AFTER_A_CIRCLE = 4  # of guesses at the zeros: the least damping that ends it converges fastest
_LEVEL, _WILD = 1.01, 10  # times the last distance: it has not risen; the step went astray
_SLOW, _CRAWLING = 0.1, 0.5  # shares of the distance that a step may leave before B is renewed
_FAR = 0.3  # standard errors
_FEW_COLUMNS = 128  # B of so many costs no more than a pass, so none is left out
_ROUNDING_ALLOWANCE = 1e3  # units in the last place, for columns that are not orthonormal


class Course:
    """What one search hands on to the next along a path: the damping, and B while it serves."""

    def __init__(self) -> None:
        self.damping = _FIRST_DAMPING
        self.informations = np.empty(0)  # of each column, under independence
        self.terms = np.arange(0)  # those that may move
        self.slope: Slope | None = None  # among them; None if it is stale
        self.drift = 0.0  # since it was made, in standard errors


class Proximal:
    """For one expectile. `reestimate` gives a new working covariance after each step."""

    patience = 20.0  # terms may enter for many steps before the distance falls

    def __init__(
        self,
        problem: Prepared,
        penalty: Penalty,
        tol: float,
        course: Course,
        reestimate: Reestimate | None,
    ) -> None:
        self._problem, self._penalty, self._tol = problem, penalty, tol
        self._course, self._reestimate = course, reestimate

    def look(self, parameters: Sequence[Parameters]) -> Passes[Point]:
        (here,) = parameters
        score, distance = yield from self._measure(here)
        return (yield from self._point(here, score, distance))

    def advance(self, point: Point) -> Passes[Point]:
        (trial,) = point.ahead()
        if self._reestimate is not None:
            (trial,) = yield from self._reestimate([trial])
        score, distance = yield from self._measure(trial)
        # A scale that leaps would make the distance look short.
        growth = max(
            distance / max(point.distance, self._tol, EPS),
            sqrt(trial.scale / point.parameters[0].scale),
        )
        is_wild = not (isfinite(distance) and growth < _WILD)
        self._adapt(point.distance, inf if is_wild else distance)
        if is_wild:
            return (yield from self.look(point.parameters))
        return (yield from self._point(trial, score, distance))

    def _adapt(self, before: float, after: float) -> None:
        """Renew B or change the damping, by what the last step did to the distance."""
        course = self._course
        was_fresh, course.drift = not course.drift, course.drift + before
        # Unless θ has moved since B was made, it is the moving R that slows the steps.
        if after > (_SLOW if course.drift > _FAR else _CRAWLING) * before:
            course.slope = None
        # It stays level while θ slides along a flat valley, which takes less damping, not more.
        if after < _LEVEL * before:
            course.damping = max(course.damping / _EASE, _LEAST_DAMPING)
        elif was_fresh or after == inf:
            course.damping = max(course.damping * _TIGHTEN, _AFTER_A_RISE)

    def _measure(self, here: Parameters) -> Passes[tuple[Array, float]]:
        """S, and how far the terms would move one by one, in their standard errors."""
        course = self._course
        is_known = bool(len(course.informations)) and here.response.is_linear
        ((score, informations),) = yield [partial(_score, here, not is_known)]
        if not is_known:
            course.informations = np.where(
                informations == 0, EPS * informations.max(), informations
            )
        if not np.isfinite(score).all():
            return score, np.nan
        stiffness = course.informations
        moves = self._penalty.balanced(score + stiffness * here.theta, stiffness) - here.theta
        return score, sqrt(moves**2 @ stiffness / here.scale)

    def _point(self, here: Parameters, score: Array, distance: float) -> Passes[Point]:
        step = (yield from self._step(here, score)) if isfinite(distance) else None
        if step is None:
            return Point([here])
        per_error = np.sqrt(self._course.informations / here.scale)
        size = abs(here.theta) @ per_error + self._problem.residual_norm / sqrt(here.scale)
        tolerance = self._tol + _ROUNDING_ALLOWANCE * EPS * size
        is_root = max(distance, (abs(step) * per_error).max()) <= tolerance
        return Point([here], [step], distance, is_root)

    def _step(self, here: Parameters, score: Array) -> Passes[Array | None]:
        """None if no damping makes the linearised equation solvable."""
        course = self._course
        slope = yield from self._slope(here, score)
        terms, step, n_rows = course.terms, np.zeros(len(score)), self._problem.census.n_rows
        theta, penalty = here.theta[terms], self._penalty.among(terms)
        while course.damping <= _MOST_DAMPING:
            damping = course.damping * course.informations[terms]
            # Undamped, the lasso's system is singular once the terms outnumber the rows.
            is_bare = course.damping < _FAINT and not penalty.l2.any()
            room = n_rows if is_bare else 4 * len(terms)
            found = solve_linearized(theta, score[terms], slope, penalty, damping, room)
            if found is not None:
                step[terms] = found - theta
                return step
            course.damping = max(course.damping * _AFTER_A_CIRCLE, _FAINT)
        course.damping = _FIRST_DAMPING
        return None

    def _slope(self, here: Parameters, score: Array) -> Passes[Slope]:
        """B among the terms in the model, and those that press most to enter."""
        course, l1 = self._course, self._penalty.l1
        is_in = (here.theta != 0) | (l1 == 0)
        pressure = np.where(is_in, np.inf, (abs(score) - l1) / np.sqrt(course.informations))
        is_covered = np.count_nonzero(pressure[course.terms] > 0) == np.count_nonzero(pressure > 0)
        if course.slope is not None and is_covered:
            return course.slope
        n_in = int(is_in.sum())
        n_pressing = int(np.count_nonzero(pressure > 0)) - n_in
        count = n_in + max(min(n_pressing, n_in), _FEW_COLUMNS)
        course.terms = np.sort(np.argsort(-pressure)[:count])
        is_wide = len(course.terms) > 1.5 * self._problem.census.n_rows  # where Woodbury pays
        (slope,) = yield [partial(_slope_among, course.terms, is_wide, here)]
        course.slope, course.drift = slope, 0.0
        return slope


@np.errstate(all="ignore")  # a step may have left the family's range
def _score(
    parameters: Parameters, with_informations: bool, block: Block
) -> tuple[Array, Array | None]:
    equation, informations = Equation(parameters, block), None
    if with_informations:
        weights = equation.amplify(equation.amplify(block.layout.weigh(equation.psi())))
        informations = np.einsum("ij,ij,j->i", block.X, block.X, weights)
    return equation.score(), informations


def _slope_among(terms: Array, is_wide: bool, parameters: Parameters, block: Block) -> Slope:
    equation = Equation(parameters, block).among(terms)
    if is_wide:
        return Factored(equation.block.X, equation.jacobian_factor(np.eye(len(block.y))))
    return Square(shortcuts.observed_slope(equation)[0])

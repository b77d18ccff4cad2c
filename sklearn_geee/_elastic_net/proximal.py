"""The linearised equation of the elastic net, solved exactly with its zeros.

Near β₀ the score is S − B(β − β₀). The step finds the β at which that equals the penalty's
subgradient plus d·(β − β₀). The damping d keeps the system regular when the columns outnumber the
rows, and the step short when the linearisation is poor. It vanishes at the root.

The step of the elastic net: damped, and on the few columns that may move.
"""

from collections.abc import Sequence
from functools import partial
from math import inf, isfinite, sqrt
from typing import NamedTuple, Protocol

import numpy as np
from scipy.linalg import block_diag

from sklearn_geee._core.basis import EPS
from sklearn_geee._core.blocks import Block
from sklearn_geee._core.equation import Equation, Parameters, fast_jacobian
from sklearn_geee._core.panel import Passes
from sklearn_geee._core.solver.iteration import Point
from sklearn_geee._core.solver.problem import BaseProblem
from sklearn_geee._core.solver.working_covariance import Reestimate
from sklearn_geee._typing import Array

_MAX_ROUNDS = 15  # of guesses, which hold within a few unless they go round in a circle
_FEWEST_ENTRANTS = 3


class LinearizedBread(Protocol):
    """B, in whichever form is smaller."""

    def times(self, change: Array) -> Array: ...

    def solve(self, active: Array, diagonal: Array, right: Array) -> Array:
        """With B's rows and columns at `active`, plus `diagonal`."""


class SquareBread(NamedTuple):
    matrix: Array

    def times(self, change: Array) -> Array:
        return self.matrix @ change

    def solve(self, active: Array, diagonal: Array, right: Array) -> Array:
        matrix = self.matrix.take(active, axis=0).take(active, axis=1)
        matrix[np.diag_indices(len(active))] += diagonal
        return np.linalg.solve(matrix, right)


class FactoredBread(NamedTuple):
    """B = X·H·Xᵀ, for more columns than rows."""

    X: Array  # (columns, rows)
    H: Array  # (rows, rows)

    def merge(self, other: "FactoredBread") -> "FactoredBread":
        return FactoredBread(np.hstack([self.X, other.X]), block_diag(self.H, other.H))

    def times(self, change: Array) -> Array:
        return self.X @ (self.H @ (change @ self.X))

    def solve(self, active: Array, diagonal: Array, right: Array) -> Array:
        X = self.X if len(active) == len(self.X) else self.X[active]
        rooted, plain = X / np.sqrt(diagonal)[:, None], right / diagonal  # Woodbury's identity
        inner = np.eye(len(self.H)) + self.H @ (rooted.T @ rooted)
        return plain - X @ np.linalg.solve(inner, self.H @ (plain @ X)) / diagonal


class Penalty(NamedTuple):
    """By term. At the root, S = l2·β + l1·sign β, or |S| ≤ l1 where β = 0."""

    l1: Array
    l2: Array

    def among(self, terms: Array) -> "Penalty":
        return Penalty(self.l1[terms], self.l2[terms])

    def balanced(self, force: Array, stiffness: Array | float) -> Array:
        """The β at which the subgradient plus stiffness·β equals `force`."""
        return np.sign(force) * np.maximum(abs(force) - self.l1, 0) / (self.l2 + stiffness)


def solve_linearized(
    start: Array, score: Array, bread: LinearizedBread, penalty: Penalty, damping: Array, room: int
) -> Array | None:
    """Guess which terms are nonzero and their signs, solve, and mend the guess until it holds.

    Terms enter a few at a time as their number nears `room`. None if the guesses go round in a
    circle.
    """
    is_free, stiffness = penalty.l1 == 0, penalty.l2 + damping

    def force_at(beta: Array) -> Array:
        return score - bread.times(beta - start) - damping * (beta - start) - penalty.l2 * beta

    def entrants(signs: Array, force: Array) -> Array:
        """Those that press to enter, the hardest first."""
        excess = np.where((signs == 0) & ~is_free, abs(force) - penalty.l1 * (1 + 1e-12), 0.0)
        return np.argsort(-excess / np.sqrt(damping))[: np.count_nonzero(excess > 0)]

    signs, force = np.sign(start), score
    entering = entrants(signs, force)
    for _ in range(_MAX_ROUNDS):
        entering = entering[: max((room - np.count_nonzero(signs)) // 3, _FEWEST_ENTRANTS)]
        signs[entering] = np.sign(force[entering])
        is_active = is_free | (signs != 0)
        active, beta = is_active.nonzero()[0], start * is_active
        # Solving for the change, and not for β, keeps the rounding as small as the step.
        right = force_at(beta) - penalty.l1 * signs
        beta[active] += bread.solve(active, stiffness[active], right[active])
        force, leaves = force_at(beta), (beta * signs < 0) & ~is_free
        entering = entrants(signs, force)
        if not leaves.any() and not len(entering):
            return beta
        signs[leaves] = 0.0
    return None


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
        self.bread: LinearizedBread | None = None  # among them; None if it is stale
        self.drift = 0.0  # since it was made, in standard errors


class Proximal:
    """For one expectile. `reestimate` gives a new working covariance after each step."""

    patience = 20.0  # terms may enter for many steps before the distance falls

    def __init__(
        self,
        problem: BaseProblem,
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
            course.bread = None
        # It stays level while θ slides along a flat valley, which takes less damping, not more.
        if after < _LEVEL * before:
            course.damping = max(course.damping / _EASE, _LEAST_DAMPING)
        elif was_fresh or after == inf:
            course.damping = max(course.damping * _TIGHTEN, _AFTER_A_RISE)

    def _measure(self, here: Parameters) -> Passes[tuple[Array, float]]:
        """S, and how far the terms would move one by one, in their standard errors."""
        course = self._course
        is_known = bool(len(course.informations)) and here.family.is_linear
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
        bread = yield from self._bread(here, score)
        terms, step, n_rows = course.terms, np.zeros(len(score)), self._problem.statistics.n_rows
        theta, penalty = here.theta[terms], self._penalty.among(terms)
        while course.damping <= _MOST_DAMPING:
            damping = course.damping * course.informations[terms]
            # Undamped, the lasso's system is singular once the terms outnumber the rows.
            is_bare = course.damping < _FAINT and not penalty.l2.any()
            room = n_rows if is_bare else 4 * len(terms)
            found = solve_linearized(theta, score[terms], bread, penalty, damping, room)
            if found is not None:
                step[terms] = found - theta
                return step
            course.damping = max(course.damping * _AFTER_A_CIRCLE, _FAINT)
        course.damping = _FIRST_DAMPING
        return None

    def _bread(self, here: Parameters, score: Array) -> Passes[LinearizedBread]:
        """B among the terms in the model, and those that press most to enter."""
        course, l1 = self._course, self._penalty.l1
        is_in = (here.theta != 0) | (l1 == 0)
        pressure = np.where(is_in, np.inf, (abs(score) - l1) / np.sqrt(course.informations))
        is_covered = np.count_nonzero(pressure[course.terms] > 0) == np.count_nonzero(pressure > 0)
        if course.bread is not None and is_covered:
            return course.bread
        n_in = int(is_in.sum())
        n_pressing = int(np.count_nonzero(pressure > 0)) - n_in
        count = n_in + max(min(n_pressing, n_in), _FEW_COLUMNS)
        course.terms = np.sort(np.argsort(-pressure)[:count])
        is_wide = len(course.terms) > 1.5 * self._problem.statistics.n_rows  # where Woodbury pays
        (bread,) = yield [partial(_bread_among, course.terms, is_wide, here)]
        course.bread, course.drift = bread, 0.0
        return bread


@np.errstate(all="ignore")  # a step may have left the family's range
def _score(
    parameters: Parameters, with_informations: bool, block: Block
) -> tuple[Array, Array | None]:
    equation, informations = Equation(parameters, block), None
    if with_informations:
        weights = equation.times_derivative(
            equation.times_derivative(block.clusters.weigh(equation.psi()))
        )
        informations = np.einsum("ij,ij,j->i", block.X, block.X, weights)
    return equation.score(), informations


def _bread_among(
    terms: Array, is_wide: bool, parameters: Parameters, block: Block
) -> LinearizedBread:
    equation = Equation(parameters, block).among(terms)
    if is_wide:
        return FactoredBread(equation.block.X, equation.jacobian_factor(np.eye(len(block.y))))
    return SquareBread(fast_jacobian(equation)[0])

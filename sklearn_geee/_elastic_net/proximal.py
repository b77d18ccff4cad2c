"""The step of the elastic net: a damped proximal Newton step, solved by an active-set method.

Near the current β₀ the score is S − B(β − β₀). The step goes to the β that solves

    S − B(β − β₀) = l2·β + l1·sign β + d·(β − β₀),

where sign βⱼ is any number in [−1, 1] if βⱼ = 0. The damping d keeps the system regular when the
columns outnumber the rows, and keeps the step short when the linearisation is poor. Its term
vanishes at the root, so it does not change the estimate.
"""

from collections.abc import Sequence
from functools import partial
from math import inf, isfinite, sqrt
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.linalg import block_diag

from sklearn_geee._core.basis import EPS
from sklearn_geee._core.blocks import Block
from sklearn_geee._core.equation import Equation, Parameters, fast_jacobian
from sklearn_geee._core.panel import Passes
from sklearn_geee._core.solver.iteration import Point, Root, all_converged
from sklearn_geee._core.solver.problem import BaseProblem
from sklearn_geee._core.solver.working_covariance import Reestimate
from sklearn_geee._typing import Array

# The damping is a multiple of each column's own information. It starts at a value for which a step
# is safe, and falls to one that only keeps the system regular.
_INITIAL_DAMPING, _WEAK_DAMPING, _MIN_DAMPING, _MAX_DAMPING = 1.0, 1e-4, 1e-9, 1e6
# It rises by a larger factor than it falls, or the steps could swing between two points for ever.
_DAMPING_DECREASE, _DAMPING_INCREASE, _MIN_INCREASED_DAMPING = 8, 16, 0.03
# Multiply the damping by this when the active set cycles. The factor is small, because the least
# damping that ends the cycle converges fastest.
_DAMPING_INCREASE_ON_CYCLE = 4

# A step is judged by the ratio of the distances to the root after and before it.
_NO_RISE_RATIO = 1.01  # below this, the distance has not risen
_REJECTION_RATIO = 10  # from this on, the step is undone
# B is recomputed after a step with a ratio above the first of these. The second, stricter one
# applies once θ has moved `_LARGE_DRIFT` standard errors since B was computed.
_STALE_RATIO, _STALE_RATIO_AFTER_DRIFT = 0.5, 0.1
_LARGE_DRIFT = 0.3

_MAX_ACTIVE_SET_UPDATES = 15  # the active set settles within a few updates, unless it cycles
_MIN_ENTERING = 3  # this many terms may always enter the active set at once
_FEW_COLUMNS = 128  # B for this many columns costs no more than a pass, so none is left out
_ROUNDING_ALLOWANCE = 1e3  # units in the last place, for columns that are not orthonormal


class Penalty(NamedTuple):
    """The lasso and ridge penalties of each term, each of shape (terms,).

    At the root, S = l2·β + l1·sign β, or |S| ≤ l1 where β = 0.
    """

    l1: Array
    l2: Array

    def among(self, terms: Array) -> "Penalty":
        """Return the penalties of these terms alone."""
        return Penalty(self.l1[terms], self.l2[terms])

    def soft_threshold(self, z: Array, information: Array) -> Array:
        """Return the β that solves z = (l2 + information)·β + l1·sign β, term by term."""
        return np.sign(z) * np.maximum(abs(z) - self.l1, 0) / (self.l2 + information)


class SquareBread(NamedTuple):
    """B as a matrix of shape (terms, terms)."""

    matrix: Array

    def times(self, change: Array) -> Array:
        """Return B·change."""
        return self.matrix @ change

    def solve(self, active: Array, diagonal: Array, right: Array) -> Array:
        """Solve (B[active, active] + diag(diagonal))·x = right."""
        matrix = self.matrix.take(active, axis=0).take(active, axis=1)
        matrix[np.diag_indices(len(active))] += diagonal
        return np.linalg.solve(matrix, right)


class FactoredBread(NamedTuple):
    """B = X·H·Xᵀ as its factors, which are smaller than B when the terms outnumber the rows."""

    X: Array  # (terms, rows)
    H: Array  # (rows, rows)

    def merge(self, other: "FactoredBread") -> "FactoredBread":
        """Return the factors of the sum of two blocks' B."""
        return FactoredBread(np.hstack([self.X, other.X]), block_diag(self.H, other.H))

    def times(self, change: Array) -> Array:
        """Return B·change."""
        return self.X @ (self.H @ (change @ self.X))

    def solve(self, active: Array, diagonal: Array, right: Array) -> Array:
        """Solve (B[active, active] + D)·x = right, with D = diag(diagonal).

        By Woodbury's identity, the inverse is D⁻¹ − D⁻¹X (I + H·XᵀD⁻¹X)⁻¹ H·XᵀD⁻¹.
        """
        X = self.X if len(active) == len(self.X) else self.X[active]
        scaled_X, scaled_right = X / np.sqrt(diagonal)[:, None], right / diagonal
        inner = np.eye(len(self.H)) + self.H @ (scaled_X.T @ scaled_X)
        return scaled_right - X @ np.linalg.solve(inner, self.H @ (scaled_right @ X)) / diagonal


LinearizedBread: TypeAlias = SquareBread | FactoredBread


class WarmStart:
    """The state that the search at one penalty leaves for the search at the next.

    Attributes
    ----------
    parameters : Parameters
        The last root that converged, or the starting values if none has.
    has_root : bool
        Whether any search has converged.
    damping : float
        The damping, as a multiple of each column's information.
    informations : ndarray of shape (terms,)
        The diagonal of B under independence. It is empty until the first pass.
    working_set : ndarray of int
        The terms that a step may move.
    bread : SquareBread, FactoredBread or None
        B for the working set, or None if it must be recomputed.
    drift : float
        How far θ has moved since B was computed, in standard errors.
    """

    def __init__(self, start: Parameters) -> None:
        self.parameters, self.has_root = start, False
        self._reset_steps()

    def update(self, roots: Sequence[Root]) -> None:
        """Keep a root that converged. After a failure, forget the damping and B."""
        if all_converged(roots):
            self.parameters, self.has_root = roots[0].parameters, True
        else:
            self._reset_steps()

    def _reset_steps(self) -> None:
        self.damping = _INITIAL_DAMPING
        self.informations = np.empty(0)
        self.working_set = np.arange(0)
        self.bread: LinearizedBread | None = None
        self.drift = 0.0


class Proximal:
    """The `Stepper` of the elastic net at one expectile.

    The damping falls after a step that does not raise the distance to the root, and rises after
    one that does, as in the Levenberg–Marquardt method. The search has converged when the distance
    and every term's step are within `tol` standard errors. `reestimate`, if given, updates the
    working covariance after each step.
    """

    patience = 20.0  # terms may keep entering for many steps before the distance falls

    def __init__(
        self,
        problem: BaseProblem,
        penalty: Penalty,
        tol: float,
        state: WarmStart,
        reestimate: Reestimate | None,
    ) -> None:
        self._problem, self._penalty, self._tol = problem, penalty, tol
        self._state, self._reestimate = state, reestimate

    def evaluate(self, parameters: Sequence[Parameters]) -> Passes[Point]:
        """Return the point at these parameters, with the step that comes next."""
        (current,) = parameters
        score, distance = yield from self._score_and_distance(current)
        return (yield from self._point(current, score, distance))

    def advance(self, point: Point) -> Passes[Point]:
        """Take the step and return the next point. If it diverges, stay and damp it more."""
        (trial,) = point.after_step()
        if self._reestimate is not None:
            (trial,) = yield from self._reestimate([trial])
        score, distance = yield from self._score_and_distance(trial)
        # The distance is in standard errors, so a jump in σ would make it look short.
        ratio = max(
            distance / max(point.distance, self._tol, EPS),
            sqrt(trial.scale / point.parameters[0].scale),
        )
        is_rejected = not (isfinite(distance) and ratio < _REJECTION_RATIO)
        self._adapt(point.distance, inf if is_rejected else distance)
        if is_rejected:
            return (yield from self.evaluate(point.parameters))
        return (yield from self._point(trial, score, distance))

    def _adapt(self, before: float, after: float) -> None:
        """Adjust the damping, and discard a stale B, given the distances around the last step."""
        state = self._state
        bread_was_fresh = not state.drift
        state.drift += before
        # If θ has hardly moved since B was computed, slow steps are due to the changing R.
        stale_ratio = _STALE_RATIO_AFTER_DRIFT if state.drift > _LARGE_DRIFT else _STALE_RATIO
        if after > stale_ratio * before:
            state.bread = None
        # The distance stays level while θ moves in a direction that B hardly determines. That
        # calls for less damping, not more.
        if after < _NO_RISE_RATIO * before:
            state.damping = max(state.damping / _DAMPING_DECREASE, _MIN_DAMPING)
        elif bread_was_fresh or after == inf:
            state.damping = max(state.damping * _DAMPING_INCREASE, _MIN_INCREASED_DAMPING)

    def _score_and_distance(self, current: Parameters) -> Passes[tuple[Array, float]]:
        """Return S and the distance to the root, which is NaN if S is not finite.

        The distance is the norm of the moves that the terms would make if each were updated alone,
        in their standard errors.
        """
        state = self._state
        needs_informations = not (len(state.informations) and current.family.is_linear)
        ((score, diagonal),) = yield [partial(_score, current, needs_informations)]
        if needs_informations:
            state.informations = np.where(diagonal == 0, EPS * diagonal.max(), diagonal)
        if not np.isfinite(score).all():
            return score, np.nan
        theta, informations = current.theta, state.informations
        moves = self._penalty.soft_threshold(score + informations * theta, informations) - theta
        return score, sqrt(moves**2 @ informations / current.scale)

    def _point(self, current: Parameters, score: Array, distance: float) -> Passes[Point]:
        """Return the point with its next step, and say whether it meets the stopping rule."""
        step = (yield from self._step(current, score)) if isfinite(distance) else None
        if step is None:
            return Point([current])
        inverse_errors = np.sqrt(self._state.informations / current.scale)
        residual_norm = self._problem.residual_norm / sqrt(current.scale)
        magnitude = abs(current.theta) @ inverse_errors + residual_norm
        tolerance = self._tol + _ROUNDING_ALLOWANCE * EPS * magnitude
        is_root = max(distance, (abs(step) * inverse_errors).max()) <= tolerance
        return Point([current], [step], distance, is_root)

    def _step(self, current: Parameters, score: Array) -> Passes[Array | None]:
        """Return the change in θ, or None if no damping makes the linearised equation solvable."""
        state, n_rows = self._state, self._problem.statistics.n_rows
        bread = yield from self._bread(current, score)
        terms, step = state.working_set, np.zeros(len(score))
        theta, penalty = current.theta[terms], self._penalty.among(terms)
        while state.damping <= _MAX_DAMPING:
            damping = state.damping * state.informations[terms]
            # Undamped, the lasso's system is singular once the active terms outnumber the rows.
            may_be_singular = state.damping < _WEAK_DAMPING and not penalty.l2.any()
            capacity = n_rows if may_be_singular else 4 * len(terms)
            solution = _solve_linearized(theta, score[terms], bread, penalty, damping, capacity)
            if solution is not None:
                step[terms] = solution - theta
                return step
            state.damping = max(state.damping * _DAMPING_INCREASE_ON_CYCLE, _WEAK_DAMPING)
        state.damping = _INITIAL_DAMPING
        return None

    def _bread(self, current: Parameters, score: Array) -> Passes[LinearizedBread]:
        """Return B for the working set. Renew both if B is stale or the set lacks a needed term.

        The working set has the active terms, and those others that most violate |S| ≤ l1.
        """
        state, l1 = self._state, self._penalty.l1
        is_active = (current.theta != 0) | (l1 == 0)
        violations = np.where(is_active, np.inf, (abs(score) - l1) / np.sqrt(state.informations))
        is_needed = violations > 0
        n_active, n_needed = int(is_active.sum()), int(is_needed.sum())
        if state.bread is not None and is_needed[state.working_set].sum() == n_needed:
            return state.bread
        n_candidates = max(min(n_needed - n_active, n_active), _FEW_COLUMNS)
        state.working_set = np.sort(np.argsort(-violations)[: n_active + n_candidates])
        # Woodbury's identity pays only when the terms clearly outnumber the rows.
        is_wide = len(state.working_set) > 1.5 * self._problem.statistics.n_rows
        (bread,) = yield [partial(_bread_among, state.working_set, is_wide, current)]
        state.bread, state.drift = bread, 0.0
        return bread


def _solve_linearized(
    start: Array,
    score: Array,
    bread: LinearizedBread,
    penalty: Penalty,
    damping: Array,
    capacity: int,
) -> Array | None:
    """Return the β that solves the equation linearised at `start`, or None if the method cycles.

    Each round solves a linear system for the active terms with their signs held. Terms whose sign
    flipped then leave the active set, and terms that violate |S| ≤ l1 enter it. Fewer enter at
    once as the number of active terms nears `capacity`. Every array has the shape (terms,).
    """
    is_unpenalized, diagonal = penalty.l1 == 0, penalty.l2 + damping

    def score_at(beta: Array) -> Array:
        """Return the linearised score, less the damping and the ridge penalty."""
        return score - bread.times(beta - start) - damping * (beta - start) - penalty.l2 * beta

    def violators(signs: Array, net_score: Array) -> Array:
        """Return the inactive terms that have |S| > l1, with the largest violation first."""
        is_inactive = (signs == 0) & ~is_unpenalized
        excess = np.where(is_inactive, abs(net_score) - penalty.l1 * (1 + 1e-12), 0.0)
        return np.argsort(-excess / np.sqrt(damping))[: np.count_nonzero(excess > 0)]

    signs, net_score = np.sign(start), score
    entering = violators(signs, net_score)
    for _ in range(_MAX_ACTIVE_SET_UPDATES):
        entering = entering[: max((capacity - np.count_nonzero(signs)) // 3, _MIN_ENTERING)]
        signs[entering] = np.sign(net_score[entering])
        is_active = is_unpenalized | (signs != 0)
        active, beta = is_active.nonzero()[0], start * is_active
        # Solving for the change, and not for β, keeps the rounding as small as the step.
        right = score_at(beta) - penalty.l1 * signs
        beta[active] += bread.solve(active, diagonal[active], right[active])
        net_score = score_at(beta)
        is_leaving = (beta * signs < 0) & ~is_unpenalized
        entering = violators(signs, net_score)
        if not is_leaving.any() and not len(entering):
            return beta
        signs[is_leaving] = 0.0
    return None


@np.errstate(all="ignore")  # a step may have left the family's range
def _score(
    parameters: Parameters, with_informations: bool, block: Block
) -> tuple[Array, Array | None]:
    """Return one block's part of S and, if asked, of the diagonal of B under independence."""
    equation, informations = Equation(parameters, block), None
    if with_informations:
        weighted_psi = block.clusters.weigh(equation.psi())
        weights = equation.times_derivative(equation.times_derivative(weighted_psi))
        informations = np.einsum("ij,ij,j->i", block.X, block.X, weights)
    return equation.score(), informations


def _bread_among(
    terms: Array, is_wide: bool, parameters: Parameters, block: Block
) -> LinearizedBread:
    """Return one block's part of B for these terms. Under a family it is −∂S/∂θ."""
    equation = Equation(parameters, block).among(terms)
    if is_wide:
        return FactoredBread(equation.block.X, equation.jacobian_factor(np.eye(len(block.y))))
    return SquareBread(fast_jacobian(equation)[0])

"""The linearised equation of the elastic net, solved exactly with its zeros.

Near β₀ the score is S − B(β − β₀). The step finds the β at which that equals the penalty's
subgradient plus d·(β − β₀). The damping d keeps the system regular when the columns outnumber the
rows, and the step short when the linearisation is poor. It vanishes at the root.
"""

from typing import NamedTuple, Protocol

import numpy as np
from scipy.linalg import block_diag

from sklearn_geee._typing import Array

_MAX_ROUNDS = 15  # of guesses, which hold within a few unless they go round in a circle
_FEWEST_ENTRANTS = 3


class Slope(Protocol):
    """B, in whichever form is smaller."""

    def times(self, change: Array) -> Array: ...

    def solve(self, active: Array, diagonal: Array, right: Array) -> Array:
        """With B's rows and columns at `active`, plus `diagonal`."""


class Square(NamedTuple):
    matrix: Array

    def times(self, change: Array) -> Array:
        return self.matrix @ change

    def solve(self, active: Array, diagonal: Array, right: Array) -> Array:
        matrix = self.matrix.take(active, axis=0).take(active, axis=1)
        matrix[np.diag_indices(len(active))] += diagonal
        return np.linalg.solve(matrix, right)


class Factored(NamedTuple):
    """B = X·H·Xᵀ, for more columns than rows."""

    X: Array  # (columns, rows)
    H: Array  # (rows, rows)

    def merge(self, other: "Factored") -> "Factored":
        return Factored(np.hstack([self.X, other.X]), block_diag(self.H, other.H))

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
    start: Array, score: Array, slope: Slope, penalty: Penalty, damping: Array, room: int
) -> Array | None:
    """Guess which terms are nonzero and their signs, solve, and mend the guess until it holds.

    Terms enter a few at a time as their number nears `room`. None if the guesses go round in a
    circle.
    """
    is_free, stiffness = penalty.l1 == 0, penalty.l2 + damping

    def force_at(beta: Array) -> Array:
        return score - slope.times(beta - start) - damping * (beta - start) - penalty.l2 * beta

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
        beta[active] += slope.solve(active, stiffness[active], right[active])
        force, leaves = force_at(beta), (beta * signs < 0) & ~is_free
        entering = entrants(signs, force)
        if not leaves.any() and not len(entering):
            return beta
        signs[leaves] = 0.0
    return None

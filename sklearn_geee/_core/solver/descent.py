"""Newton's method with step halving on a loss, which reaches the root even from a poor start.

In general S is not the gradient of any loss. Under independence it is minus the gradient of the
asymmetric deviance Σ w·ψ·deviance / 2, so independence fits under a family are solved here. Any
other loss can be minimised too, by passing `loss_at` to `descend`.
"""

from collections.abc import Callable, Sequence
from functools import partial
from math import inf, sqrt
from typing import NamedTuple

import numpy as np

from sklearn_geee._checks import listed
from sklearn_geee._core.blocks import Block
from sklearn_geee._core.equation import Equation, Parameters
from sklearn_geee._core.panel import Passes
from sklearn_geee._core.solver.iteration import Point, Root, iterate
from sklearn_geee._typing import Array

# Under the identity link, the edge of the family's range can be a billionth of a step away.
_MAX_HALVINGS = 30
# Under other links, a step changes η by at most this root mean square, or by that of η if larger.
_LONGEST_STEP = 2.0
# Within this many standard errors of the root, the fall in the loss is lost in its rounding.
_NEAR = 1e-3
# Separation is declared after this many steps in a row that stay long although the root seems near.
_LONG_STEP, _LONG_STEPS_IN_A_ROW = 0.1, 3


class Separation(ValueError):
    """No finite root exists. `direction` is that in which θ diverges, if it is known."""

    def __init__(self, direction: Array | None) -> None:
        super().__init__(
            "Separation: the predictors single out rows whose responses are all at the edge of "
            "their range, so some coefficient is infinite."
        )
        self.direction = direction
        self.terms: list[int] = []  # the terms whose coefficients diverge

    def __reduce__(self) -> tuple[type, tuple[Array | None]]:
        return type(self), (self.direction,)


class Loss(NamedTuple):
    """A loss and its first two derivatives at one θ."""

    value: float
    score: Array  # (rank,), minus the gradient
    hessian: Array  # (rank, rank)

    def penalized(self, parameters: Parameters) -> "Loss":
        """Return the loss plus θᵀPθ / 2."""
        score = parameters.penalized_score(self.score)
        value = self.value + (self.score - score) @ parameters.theta / 2
        return Loss(value, score, parameters.penalized_bread(self.hessian))


def deviance_loss(parameters: Parameters) -> Passes[Loss]:
    """Return the asymmetric deviance Σ w·ψ·deviance / 2, without the penalty.

    Far from the root its Hessian may not be positive definite. B then takes its place, as in Fisher
    scoring, so that the step still lowers the loss.
    """
    (loss,) = yield [partial(_deviance_sums, parameters)]
    hessian = parameters.penalized_bread(loss.hessian)
    if np.isfinite(loss.value) and not _is_positive_definite(hessian):
        (bread,) = yield [partial(_bread, parameters)]
        return loss._replace(hessian=bread)
    return loss


def descend(
    start: Parameters,
    n_rows: int,
    tol: float,
    max_iter: int,
    loss_at: Callable[[Parameters], Passes[Loss]] = deviance_loss,
) -> Passes[Root]:
    """Minimise a loss by `Descent`. Raise `Separation` if it has no finite minimum.

    The search stops once a step is shorter than `tol` standard errors, at the σ² that `start` has.
    """
    (root,) = yield from iterate(Descent(loss_at, n_rows, tol), [start], max_iter)
    return root


class Descent:
    """The damped Newton method for the loss of one expectile.

    The step is θ ← θ + H⁻¹S, where H is the Hessian and S is minus the gradient. It is halved
    until the loss is finite and no higher, like the step halving that safeguards the fit of a GLM.

    The distance to the root is the Newton decrement √(SᵀH⁻¹S), times √(max ψ / σ²) to put it in
    standard errors. The search has converged once that is at most `tol`, unless the steps are
    still long, which is the sign of separation.
    """

    patience = inf  # The loss falls at each step, so the steps cannot cycle.

    def __init__(
        self, loss_at: Callable[[Parameters], Passes[Loss]], n_rows: int, tol: float
    ) -> None:
        self._loss_at, self._n_rows, self._tol = loss_at, n_rows, tol
        self._loss, self._step_length, self._n_long_steps = inf, inf, 0

    def evaluate(self, parameters: Sequence[Parameters]) -> Passes[Point]:
        (current,) = parameters
        loss = yield from self._loss_at(current)
        return self._point(current, loss.penalized(current))

    def advance(self, point: Point) -> Passes[Point]:
        highest = inf if point.distance < _NEAR else self._loss
        for halvings in range(_MAX_HALVINGS):
            (trial,) = point.after_step(0.5**halvings)
            loss = (yield from self._loss_at(trial)).penalized(trial)
            if loss.value <= highest and loss.value < inf:
                return self._point(trial, loss)
        return Point(point.parameters)

    def _point(self, current: Parameters, loss: Loss) -> Point:
        """Accept `current` as the new iterate, and propose the step from it."""
        self._loss = loss.value
        step = np.linalg.lstsq(loss.hessian, loss.score, rcond=1e-13)[0]
        largest_psi = max(current.tau, 1 - current.tau)
        distance = sqrt(abs(step @ loss.score) * largest_psi / current.scale)
        if current.family.link_name != "identity":
            self._check_for_separation(step, distance)
            # The columns are orthonormal, so a step's length is that of the change in η.
            longest = max(_LONGEST_STEP * sqrt(self._n_rows), sqrt(current.theta @ current.theta))
            step *= longest / max(self._step_length, longest)
        return Point([current], [step], distance, distance <= self._tol and not self._n_long_steps)

    def _check_for_separation(self, step: Array, distance: float) -> None:
        """Record the step's length. Raise `Separation` if steps stay long on a flat loss."""
        length = sqrt(step @ step)
        is_long = length > max(_LONG_STEP, self._step_length / 2) and distance < _NEAR
        self._step_length = length
        self._n_long_steps = self._n_long_steps + 1 if is_long else 0
        if self._n_long_steps == _LONG_STEPS_IN_A_ROW:
            raise Separation(step)


def separation_message(positions: Sequence[int], terms: Sequence[str]) -> str:
    """Return the error message for a `Separation`. It names the `terms` at `positions`, if any."""
    if not positions:
        return (
            "Separation: the responses lie at or beyond the edge of the range that the family and "
            "link allow, as when all are zero, so no finite fit exists. Check y, or the link."
        )
    return (
        f"Separation: the terms {listed([terms[k] for k in positions])} single out rows whose "
        "responses are all at the edge of their range, such as a level with only zeros, so a "
        "coefficient is infinite. Merge or drop that level or term, or set a penalty alpha."
    )


@np.errstate(all="ignore")  # A step may have left the family's range.
def _deviance_sums(parameters: Parameters, block: Block) -> Loss:
    """Return one block's part of the asymmetric deviance. It is NaN outside the family's range."""
    equation = Equation(parameters, block)
    score = equation.score()
    value = equation.psi() @ equation.deviances() / 2 if np.isfinite(score).all() else np.nan
    return Loss(float(value), score, equation.jacobian())


def _bread(parameters: Parameters, block: Block) -> Array:
    return Equation(parameters, block).bread()


def _is_positive_definite(matrix: Array) -> bool:
    try:
        return bool(np.isfinite(np.linalg.cholesky(matrix)).all())
    except np.linalg.LinAlgError:
        return False

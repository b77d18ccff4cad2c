"""Newton's step on a loss, halved until the loss falls, which brings it to the root from afar.

Under independence, S is minus the gradient of such a loss: the deviance of each row times ψ / 2.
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

_MAX_HALVINGS = 30  # under the identity link, the edge of the range can be a billionth away
_LONGEST_STEP = 2.0  # the root mean square change of η under a link, unless η itself is larger
_NEAR = 1e-3  # standard errors, within which the fall of the loss is lost in its rounding
# Under separation the steps in η stay this long, time after time, while the root seems near.
_LONG, _IN_A_ROW = 0.1, 3


class Separation(ValueError):
    """No finite root exists. `direction` is where θ runs off to, if that is known."""

    def __init__(self, direction: Array | None) -> None:
        super().__init__(
            "Separation: the predictors single out rows whose responses are all at the edge of "
            "their range, so some coefficient is infinite."
        )
        self.direction = direction
        self.terms: list[int] = []  # that move in that direction

    def __reduce__(self) -> tuple[type, tuple[Array | None]]:
        return type(self), (self.direction,)


class Loss(NamedTuple):
    value: float
    score: Array  # minus its gradient
    hessian: Array

    def penalized(self, parameters: Parameters) -> "Loss":
        score = parameters.penalized_score(self.score)
        value = self.value + (self.score - score) @ parameters.theta / 2
        return Loss(value, score, parameters.penalized_bread(self.hessian))


def deviance_loss(parameters: Parameters) -> Passes[Loss]:
    (loss,) = yield [partial(_deviance_sums, parameters)]
    hessian = parameters.penalized_bread(loss.hessian)
    if np.isfinite(loss.value) and not _is_positive(hessian):
        (bread,) = yield [partial(_bread, parameters)]  # far from the root, B still points downhill
        return loss._replace(hessian=bread)
    return loss


def descend(
    start: Parameters,
    n_rows: int,
    tol: float,
    max_iter: int,
    loss_at: Callable[[Parameters], Passes[Loss]] = deviance_loss,
) -> Passes[Root]:
    """Stop once a step is shorter than `tol` standard errors, at the scale that `start` has."""
    (root,) = yield from iterate(Descent(loss_at, n_rows, tol), [start], max_iter)
    return root


class Descent:
    patience = inf  # a loss that falls cannot cycle

    def __init__(
        self, loss_at: Callable[[Parameters], Passes[Loss]], n_rows: int, tol: float
    ) -> None:
        self._loss_at, self._n_rows, self._tol = loss_at, n_rows, tol
        self._loss, self._length, self._n_long = inf, inf, 0

    def look(self, parameters: Sequence[Parameters]) -> Passes[Point]:
        (here,) = parameters
        return self._point(here, (yield from self._loss_at(here)).penalized(here))

    def advance(self, point: Point) -> Passes[Point]:
        for halvings in range(_MAX_HALVINGS):
            (trial,) = point.ahead(0.5**halvings)
            loss = (yield from self._loss_at(trial)).penalized(trial)
            if loss.value <= (inf if point.distance < _NEAR else self._loss) and loss.value < inf:
                return self._point(trial, loss)
        return Point(point.parameters)

    def _point(self, here: Parameters, loss: Loss) -> Point:
        self._loss = loss.value
        step = np.linalg.lstsq(loss.hessian, loss.score, rcond=1e-13)[0]
        largest_psi = max(here.tau, 1 - here.tau)
        distance = sqrt(abs(step @ loss.score) * largest_psi / here.scale)
        if here.family.link_name != "identity":
            self._watch_for_separation(step, distance)
            longest = max(_LONGEST_STEP * sqrt(self._n_rows), sqrt(here.theta @ here.theta))
            step *= longest / max(self._length, longest)
        return Point([here], [step], distance, distance <= self._tol and not self._n_long)

    def _watch_for_separation(self, step: Array, distance: float) -> None:
        length = sqrt(step @ step)
        is_long = length > max(_LONG, self._length / 2) and distance < _NEAR
        self._length, self._n_long = length, self._n_long + 1 if is_long else 0
        if self._n_long == _IN_A_ROW:
            raise Separation(step)


@np.errstate(all="ignore")  # a step may have left the family's range
def _deviance_sums(parameters: Parameters, block: Block) -> Loss:
    equation = Equation(parameters, block)
    score = equation.score()
    value = equation.psi() @ equation.deviances() / 2 if np.isfinite(score).all() else np.nan
    return Loss(float(value), score, equation.jacobian())


def _bread(parameters: Parameters, block: Block) -> Array:
    return Equation(parameters, block).bread()


def _is_positive(matrix: Array) -> bool:
    try:
        return bool(np.isfinite(np.linalg.cholesky(matrix)).all())
    except np.linalg.LinAlgError:
        return False


def separation_message(positions: Sequence[int], terms: Sequence[str]) -> str:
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

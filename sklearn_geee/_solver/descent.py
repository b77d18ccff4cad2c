"""The independence fit under a family.

There S is minus the gradient of a loss, the deviance of each row times ψ / 2. So Newton's steps can
be halved until the loss falls, which brings them to the root from afar.
"""

from functools import partial
from math import inf, isfinite, sqrt
from typing import NamedTuple

import numpy as np

from sklearn_geee._panel.blocks import Block
from sklearn_geee._solver.equation import Equation, Parameters
from sklearn_geee._solver.passes import Passes
from sklearn_geee._solver.root import Root, Stop
from sklearn_geee._typing import Array

_MAX_HALVINGS = 30
_LONGEST_STEP = 2.0  # the root mean square change of η under a link, unless η itself is larger
# Under separation the steps in η keep their length, while in standard errors they vanish.
_LONG, _VANISHING, _IN_A_ROW = 0.1, 1e-3, 3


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


class _Sums(NamedTuple):
    loss: float
    score: Array
    hessian: Array


def descend(
    current: Parameters, ridge: Array | None, n_rows: int, tol: float, max_iter: int
) -> Passes[Root]:
    """Stop once a step is shorter than `tol` standard errors, at the scale that `current` has."""
    has_link = current.response.link_name != "identity"
    sums = yield from _evaluate(current, ridge)
    last, n_long = inf, 0
    for n_iter in range(1, max_iter + 1):
        if not _is_positive(sums.hessian):  # far from the root; B never fails to point downhill
            (slope,) = yield [partial(_slope, current)]
            sums = sums._replace(hessian=slope if ridge is None else slope + ridge / 2)
        step = np.linalg.lstsq(sums.hessian, sums.score, rcond=1e-15)[0]
        psi, length = min(current.tau, 1 - current.tau), sqrt(step @ step)
        distance = sqrt(abs(step @ sums.score) * (1 - psi) / current.scale)
        is_long = has_link and length > max(_LONG, last / 2) and distance < _VANISHING
        n_long, last = (n_long + 1) * is_long, length
        if n_long == _IN_A_ROW:
            raise Separation(step)
        if distance <= tol and not is_long:
            return Root(current._replace(theta=current.theta + step), n_iter, Stop.CONVERGED)
        if has_link:
            longest = max(_LONGEST_STEP * sqrt(n_rows), sqrt(current.theta @ current.theta))
            step *= min(1, longest / length)
        for _ in range(_MAX_HALVINGS):
            trial = current._replace(theta=current.theta + step)
            found = yield from _evaluate(trial, ridge)
            # Near the root, the fall of the loss is lost in its rounding.
            if isfinite(found.loss) and (found.loss <= sums.loss or distance < _VANISHING):
                break
            step = step / 2
        else:
            return Root(current, n_iter, Stop.STALLED)
        current, sums = trial, found
    return Root(current, max_iter, Stop.MAX_ITER)


def _evaluate(parameters: Parameters, ridge: Array | None) -> Passes[_Sums]:
    (sums,) = yield [partial(_sums, parameters)]
    if ridge is None:
        return sums
    pull = ridge @ parameters.theta / 2
    return _Sums(
        sums.loss + pull @ parameters.theta / 2, sums.score - pull, sums.hessian + ridge / 2
    )


def _sums(parameters: Parameters, block: Block) -> _Sums:
    with np.errstate(all="ignore"):  # a step may have left the family's range
        equation = Equation(parameters, block)
        score = equation.score()
        loss = equation.psi() @ equation.deviances() / 2 if np.isfinite(score).all() else np.nan
        return _Sums(float(loss), score, equation.jacobian())


def _slope(parameters: Parameters, block: Block) -> Array:
    return Equation(parameters, block).slope()


def _is_positive(matrix: Array) -> bool:
    try:
        return bool(np.isfinite(np.linalg.cholesky(matrix)).all())
    except np.linalg.LinAlgError:
        return False

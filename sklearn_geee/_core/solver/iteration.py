"""The loop of every solver: take steps until they reach a root, stop shrinking, or run out.

A `Stepper` supplies the steps. There are three: `Newton`, `Descent`, and the elastic net's
`Proximal`. The loop returns a `Root` for each expectile.
"""

from collections.abc import Iterable, Sequence
from enum import Enum
from itertools import zip_longest
from math import inf, isfinite, nan
from typing import NamedTuple, Protocol

from sklearn_geee._core.equation import Matrices, Parameters
from sklearn_geee._core.panel import Passes
from sklearn_geee._typing import Array


class Stop(Enum):
    """Why the loop ended. The value of a failure is quoted in the convergence warning."""

    CONVERGED = "converged"
    STALLED = "the steps stopped shrinking"
    MAX_ITER = "it reached max_iter"


class Root(NamedTuple):
    """Where the solver stopped at one expectile, and why."""

    parameters: Parameters
    n_iter: int
    stop: Stop
    matrices: Matrices | None = None  # the last B and G that were computed, with the penalty
    held: bool = False  # whether the working covariance was held at that of the independence fit
    lambdas: Array | None = None  # the penalty λ of each penalised term


class Point(NamedTuple):
    """One iterate of the expectiles that are solved together, with the step proposed from it."""

    parameters: Sequence[Parameters]
    steps: Sequence[Array] | Array = ()  # the change in θ at each expectile
    distance: float = nan  # the distance to the root in standard errors; NaN if there is no step
    is_root: bool = False  # whether taking the step ends the search
    all_matrices: Sequence[Matrices] = ()  # the B and G behind each step

    def after_step(self, fraction: float = 1.0) -> list[Parameters]:
        """Return the parameters after this fraction of the step."""
        pairs = zip(self.parameters, self.steps, strict=True)
        return [parameters.moved(fraction * step) for parameters, step in pairs]


class Stepper(Protocol):
    """A kind of step. It keeps whatever state it needs from one step to the next."""

    patience: float  # the number of steps that it may take to halve the distance

    def evaluate(self, parameters: Sequence[Parameters]) -> Passes[Point]:
        """Evaluate the equation at `parameters`, and propose a step from there."""

    def advance(self, point: Point) -> Passes[Point]:
        """Take the step, halved or damped until it is accepted, and return the next point."""


def iterate(stepper: Stepper, start: Sequence[Parameters], max_iter: int) -> Passes[list[Root]]:
    """Take steps from `start`, and return where they end at each expectile.

    The search converges once the stepper finds its step within the tolerance, and that last step
    is still taken. It stalls if there is no step, or if the distance has not halved within
    `stepper.patience` steps. Otherwise it ends after `max_iter` points, the start included.
    """
    point = yield from stepper.evaluate(start)
    n_iter, stop = 0, Stop.MAX_ITER
    best_distance, best_iter = inf, 0
    while n_iter < max_iter:
        n_iter += 1
        if point.is_root:
            stop = Stop.CONVERGED
            break
        if point.distance <= best_distance / 2:
            best_distance, best_iter = point.distance, n_iter
        if not isfinite(point.distance) or n_iter - best_iter > stepper.patience:
            stop = Stop.STALLED
            break
        if n_iter < max_iter:
            point = yield from stepper.advance(point)
    final = point.after_step() if stop is Stop.CONVERGED else point.parameters
    pairs = zip_longest(final, point.all_matrices)
    return [Root(parameters, n_iter, stop, matrices) for parameters, matrices in pairs]


def all_converged(roots: Iterable[Root]) -> bool:
    return all(root.stop is Stop.CONVERGED for root in roots)


def parameters_of(roots: Iterable[Root]) -> list[Parameters]:
    return [root.parameters for root in roots]

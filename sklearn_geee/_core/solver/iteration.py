"""What a solver returns.

The one loop: take steps until they reach a root, stop shrinking, or run out.

The kinds of step are `Newton`, `Descent` and `Proximal`. Each keeps its own state.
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
    CONVERGED = "converged"
    STALLED = "the steps stopped shrinking"
    MAX_ITER = "it reached max_iter"


class Root(NamedTuple):
    """Where the solver stopped at one expectile, and why."""

    parameters: Parameters
    n_iter: int
    stop: Stop
    matrices: Matrices | None = None  # the last that was worked out, with the penalty
    held: bool = False  # the working covariance is the one from the independence fit
    lambdas: Array | None = None  # the penalty λ of each penalised term


def all_converged(roots: Iterable[Root]) -> bool:
    return all(root.stop is Stop.CONVERGED for root in roots)


def parameters_of(roots: Iterable[Root]) -> list[Parameters]:
    return [root.parameters for root in roots]


class Point(NamedTuple):
    """Where the expectiles that are solved together stand, and the step that comes next."""

    parameters: Sequence[Parameters]
    steps: Sequence[Array] | Array = ()  # one for each expectile
    distance: float = nan  # to the root, in standard errors; NaN if there is no way on
    is_root: bool = False  # once the step is taken
    all_matrices: Sequence[Matrices] = ()

    def ahead(self, share: float = 1.0) -> list[Parameters]:
        pairs = zip(self.parameters, self.steps, strict=True)
        return [one.moved(share * step) for one, step in pairs]


class Stepper(Protocol):
    patience: float  # the steps that it may take to halve the distance

    def look(self, parameters: Sequence[Parameters]) -> Passes[Point]:
        """The point at these parameters."""

    def advance(self, point: Point) -> Passes[Point]:
        """The next point: the step is halved or damped until it is accepted."""


def iterate(stepper: Stepper, start: Sequence[Parameters], max_iter: int) -> Passes[list[Root]]:
    point = yield from stepper.look(start)
    progress = _Progress(stepper.patience, max_iter)
    while (stop := progress.verdict(point)) is None:
        point = yield from stepper.advance(point)
    found = point.ahead() if stop is Stop.CONVERGED else point.parameters
    pairs = zip_longest(found, point.all_matrices)
    return [Root(one, progress.n_iter, stop, matrices) for one, matrices in pairs]


class _Progress:
    def __init__(self, patience: float, max_iter: int) -> None:
        self._patience, self._max_iter = patience, max_iter
        self._best, self._best_at, self.n_iter = inf, 0, 0

    def verdict(self, point: Point) -> Stop | None:
        if self._max_iter < 1:
            return Stop.MAX_ITER
        self.n_iter += 1
        if point.is_root:
            return Stop.CONVERGED
        if point.distance <= self._best / 2:
            self._best, self._best_at = point.distance, self.n_iter
        if not isfinite(point.distance) or self.n_iter - self._best_at > self._patience:
            return Stop.STALLED
        return Stop.MAX_ITER if self.n_iter == self._max_iter else None

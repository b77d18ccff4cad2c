"""What a solver returns."""

from collections.abc import Iterable
from enum import Enum
from typing import NamedTuple

from sklearn_geee._solver.equation import Curvature, Parameters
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
    curvature: Curvature | None = None  # the last that was worked out, with the penalty
    held: bool = False  # the working covariance is the one from the independence fit
    smoothing: Array | None = None  # λ of each smooth curve


def all_converged(roots: Iterable[Root]) -> bool:
    return all(root.stop is Stop.CONVERGED for root in roots)


def parameters_of(roots: Iterable[Root]) -> list[Parameters]:
    return [root.parameters for root in roots]

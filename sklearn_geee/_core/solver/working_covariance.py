"""Estimating σ² and the correlation parameters α of the working covariance σ² A^½ R(α) A^½.

Both are moment estimates, as in Liang and Zeger (1986), here from the tilted residuals u = ψ·r,
which are divided by √A. With N rows and p terms,

    σ² = Σ w·u² / (N − p).

Each structure in `_core/correlation/` has its own estimate of α, in its methods `sums` and
`estimate`. The exchangeable one is α = Σ u·u′ / ((P − p)·σ²), over the P pairs within clusters.
"""

from collections.abc import Callable, Sequence
from functools import partial
from math import isfinite
from typing import TypeAlias

import numpy as np

from sklearn_geee._core.blocks import Block
from sklearn_geee._core.correlation import operations
from sklearn_geee._core.correlation.base import WorkingCorrelation
from sklearn_geee._core.equation import Equation, Parameters
from sklearn_geee._core.panel import Passes
from sklearn_geee._core.solver.problem import BaseProblem
from sklearn_geee._typing import Array

# `reestimate` with all but its last argument given, or a function that stands in for that.
Reestimate: TypeAlias = Callable[[Sequence[Parameters]], Passes[list[Parameters]]]
# What `Equation.moments` returns: Σ w·u² for σ², and the structure's sums for α if it has any.
MomentSums: TypeAlias = tuple[float, Array | None]


def reestimate(
    problem: BaseProblem, structure: WorkingCorrelation, floor: float, fits: Sequence[Parameters]
) -> Passes[list[Parameters]]:
    """Return the same coefficients, with A, σ² and R estimated at them in one pass.

    `floor` is the smallest eigenvalue that R may have.
    """
    fits = [unestimated(problem, structure, fit) for fit in fits]
    sums = yield [partial(moments_of, fit) for fit in fits]
    pairs = zip(fits, sums, strict=True)
    return [with_moments(problem, fit, floor, *moments) for fit, moments in pairs]


def unestimated(
    problem: BaseProblem, structure: WorkingCorrelation, parameters: Parameters
) -> Parameters:
    """Return `parameters` ready for `moments_of`: R is reset to `structure`, and A follows θ."""
    variance_function = problem.variance_function_at(parameters.theta)
    return parameters._replace(
        correlation=structure, variance_function=variance_function, floor=None
    )


@np.errstate(all="ignore")  # A step may have left the family's range.
def moments_of(parameters: Parameters, block: Block) -> MomentSums:
    """Return one block's part of the sums for σ² and α."""
    return Equation(parameters, block).moments(parameters.correlation)


def with_moments(
    problem: BaseProblem, parameters: Parameters, floor: float, squares: float, totals: Array | None
) -> Parameters:
    """Return `parameters` with σ² and α estimated from the sums of `moments_of`.

    R is then shrunk toward I until none of its eigenvalues is below `floor`.
    """
    scale = problem.scale(squares)
    if totals is None or not isfinite(scale):
        return parameters._replace(scale=scale)
    structure, statistics = parameters.correlation, problem.statistics
    estimate = operations.estimate(structure, totals, scale, problem.n_terms, statistics)
    shrunk = operations.shrink(estimate, floor, statistics)
    shrunk_to = None if shrunk is estimate else floor
    return parameters._replace(correlation=shrunk, scale=scale, floor=shrunk_to)

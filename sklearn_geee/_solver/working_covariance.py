"""Estimating the working covariance, and the safeguards that every solver keeps it under."""

from collections.abc import Sequence
from functools import partial
from math import isfinite

import numpy as np

from sklearn_geee._correlation import operations
from sklearn_geee._correlation.contract import WorkingCorrelation
from sklearn_geee._panel.blocks import Block
from sklearn_geee._solver.equation import Equation, Parameters
from sklearn_geee._solver.passes import Passes
from sklearn_geee._solver.problem import Prepared
from sklearn_geee._typing import Array

# The paper's iteration gets this many steps whatever max_iter is, so that max_iter never decides
# which of two estimates comes back.
STEPS_TO_SETTLE = 60
# Eigenvalue floors for a held R, tried in turn. The last is independence, which always has a root.
HELD_FLOORS = (0.05, 0.2, 0.5, 1.0)


def reestimate(
    problem: Prepared, structure: WorkingCorrelation, floor: float, current: Sequence[Parameters]
) -> Passes[list[Parameters]]:
    """The same coefficients, with the working covariance that their residuals suggest."""
    current = [
        Parameters(
            one.tau, one.theta, structure, problem.spread_at(one.theta), response=one.response
        )
        for one in current
    ]
    sums = yield [partial(moments_of, one) for one in current]
    return [
        with_moments(problem, one, floor, *moments)
        for one, moments in zip(current, sums, strict=True)
    ]


def with_moments(
    problem: Prepared, parameters: Parameters, floor: float, squares: float, totals: Array | None
) -> Parameters:
    """`parameters` with σ² and R estimated from the sums of `Equation.moments`."""
    scale, structure, census = problem.scale(squares), parameters.correlation, problem.census
    if totals is None or not isfinite(scale):
        return parameters._replace(scale=scale)
    estimate = operations.estimate(structure, totals, scale, problem.n_terms, census)
    safe = operations.shrink(estimate, floor, census)
    shrunk_to = None if safe is estimate else floor
    return parameters._replace(correlation=safe, scale=scale, floor=shrunk_to)


def moments_of(parameters: Parameters, block: Block) -> tuple[float, Array | None]:
    with np.errstate(all="ignore"):  # a step may have left the family's range
        return Equation(parameters, block).moments(parameters.correlation)

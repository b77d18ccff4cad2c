"""Estimating the working covariance from the residuals."""

from collections.abc import Callable, Sequence
from functools import partial
from math import isfinite
from typing import TypeAlias

import numpy as np

from sklearn_geee._correlation import operations
from sklearn_geee._correlation.contract import WorkingCorrelation
from sklearn_geee._panel.blocks import Block
from sklearn_geee._solver.equation import Equation, Parameters
from sklearn_geee._solver.passes import Passes
from sklearn_geee._solver.problem import Prepared
from sklearn_geee._typing import Array

Reestimate: TypeAlias = Callable[[Sequence[Parameters]], Passes[list[Parameters]]]


def reestimate(
    problem: Prepared, structure: WorkingCorrelation, floor: float, current: Sequence[Parameters]
) -> Passes[list[Parameters]]:
    """The same coefficients, with the working covariance that their residuals suggest."""
    current = [unestimated(problem, structure, one) for one in current]
    sums = yield [partial(moments_of, one) for one in current]
    return [
        with_moments(problem, one, floor, *moments)
        for one, moments in zip(current, sums, strict=True)
    ]


def unestimated(problem: Prepared, structure: WorkingCorrelation, one: Parameters) -> Parameters:
    """Ready to have its moments taken."""
    return one._replace(correlation=structure, spread=problem.spread_at(one.theta), floor=None)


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


@np.errstate(all="ignore")  # a step may have left the family's range
def moments_of(parameters: Parameters, block: Block) -> tuple[float, Array | None]:
    return Equation(parameters, block).moments(parameters.correlation)

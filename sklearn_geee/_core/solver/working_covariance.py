"""Estimating the working covariance from the residuals."""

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

Reestimate: TypeAlias = Callable[[Sequence[Parameters]], Passes[list[Parameters]]]


def reestimate(
    problem: BaseProblem, structure: WorkingCorrelation, floor: float, current: Sequence[Parameters]
) -> Passes[list[Parameters]]:
    """The same coefficients, with the working covariance that their residuals suggest."""
    current = [unestimated(problem, structure, one) for one in current]
    sums = yield [partial(moments_of, one) for one in current]
    return [
        with_moments(problem, one, floor, *moments)
        for one, moments in zip(current, sums, strict=True)
    ]


def unestimated(problem: BaseProblem, structure: WorkingCorrelation, one: Parameters) -> Parameters:
    """Ready to have its moments taken."""
    return one._replace(
        correlation=structure, variance_function=problem.variance_function_at(one.theta), floor=None
    )


def with_moments(
    problem: BaseProblem, parameters: Parameters, floor: float, squares: float, totals: Array | None
) -> Parameters:
    """`parameters` with σ² and R estimated from the sums of `Equation.moments`."""
    scale, structure, statistics = (
        problem.scale(squares),
        parameters.correlation,
        problem.statistics,
    )
    if totals is None or not isfinite(scale):
        return parameters._replace(scale=scale)
    estimate = operations.estimate(structure, totals, scale, problem.n_terms, statistics)
    safe = operations.shrink(estimate, floor, statistics)
    shrunk_to = None if safe is estimate else floor
    return parameters._replace(correlation=safe, scale=scale, floor=shrunk_to)


@np.errstate(all="ignore")  # a step may have left the family's range
def moments_of(parameters: Parameters, block: Block) -> tuple[float, Array | None]:
    return Equation(parameters, block).moments(parameters.correlation)

"""The short road to a root on a large panel.

The roots of a sample of the clusters lie within a few standard errors of the panel's, so Newton's
steps from there converge at once. And each pass serves both the score and the moments: those of the
pass before, plus the sample's change since then, give R at the new coefficients.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

from sklearn_geee._core.blocks import Block
from sklearn_geee._core.correlation.base import WorkingCorrelation
from sklearn_geee._core.equation import Equation, Matrices, Parameters, fast_jacobian
from sklearn_geee._core.panel import Passes
from sklearn_geee._core.solver.iteration import Root, iterate
from sklearn_geee._core.solver.newton import BreadCache, Newton, Separate
from sklearn_geee._core.solver.problem import Problem, Subsample
from sklearn_geee._core.solver.working_covariance import moments_of, unestimated, with_moments
from sklearn_geee._core.specification import Specification
from sklearn_geee._typing import Array

_MomentSums = tuple[float, Array | None]  # the squares, and the structure's sums


def solve_from_subsample(
    problem: Problem,
    subsample: Subsample,
    spec: Specification,
    system: Separate,
    structure: WorkingCorrelation | None,
    rough: Sequence[Root],
) -> Passes[list[Root]]:
    """From the sample's roots. Without a structure, their working covariance is kept."""
    forecast = None if structure is None else _Forecast(problem, subsample, structure)
    all_matrices = [
        Matrices(bread / subsample.share, information / subsample.share)
        for bread, information in filter(None, (root.matrices for root in rough))
    ]
    breads = _SubsampleBread(problem.mean.theta_scale, all_matrices, forecast)
    newton = Newton(problem, system, spec.tol, forecast.reestimate if forecast else None, breads)
    start = [root.parameters._replace(penalty=problem.penalty) for root in rough]
    return iterate(newton, start, spec.max_iter)


class _Forecast:
    """The moments of all rows at new coefficients, without a pass of their own."""

    def __init__(
        self, problem: Problem, subsample: Subsample, structure: WorkingCorrelation
    ) -> None:
        self._problem, self._subsample, self.structure = problem, subsample, structure
        self._expected: list[_MomentSums] = []  # from the sample, at the latest coefficients
        self._unexplained: list[_MomentSums] = []

    def observe(self, current: Sequence[Parameters], moments: Sequence[_MomentSums]) -> None:
        pairs = zip(moments, self._expected or self._from_subsample(current), strict=True)
        self._unexplained = [_plus(whole, -1.0, expected) for whole, expected in pairs]

    def reestimate(self, current: Sequence[Parameters]) -> Passes[list[Parameters]]:
        yield from ()  # it asks for no pass
        problem, self._expected = self._problem, self._from_subsample(current)
        return [
            with_moments(problem, self._blank(one), problem.floor, *_plus(rest, 1.0, expected))
            for one, rest, expected in zip(current, self._unexplained, self._expected, strict=True)
        ]

    def _blank(self, one: Parameters) -> Parameters:
        return unestimated(self._problem, self.structure, one)

    def _from_subsample(self, current: Sequence[Parameters]) -> list[_MomentSums]:
        """The sample's moments, scaled up to all rows."""
        sums = (self._subsample.panel.sum(partial(moments_of, self._blank(one))) for one in current)
        return [_plus(one, 1 / self._subsample.share - 1, one) for one in sums]


def _plus(first: _MomentSums, factor: float, second: _MomentSums) -> _MomentSums:
    totals = None if first[1] is None or second[1] is None else first[1] + factor * second[1]
    return first[0] + factor * second[0], totals


class _SubsampleBread(BreadCache):
    """The sample's B takes the first step, and its G measures them all."""

    def __init__(
        self, theta_scale: float, rough: list[Matrices], forecast: _Forecast | None
    ) -> None:
        super().__init__(theta_scale)
        self.all_matrices, self._forecast, self._is_first = rough, forecast, True

    def _scores_alone(self, current: Sequence[Parameters]) -> Passes[list[Array]]:
        scores, _ = yield from self._sum(current, with_bread=False)
        return scores

    def _scores_and_breads(self, current: Sequence[Parameters]) -> Passes[list[Array]]:
        if self._is_first:
            self._is_first = False
            self.expire()
            return (yield from self._scores_alone(current))
        scores, breads = yield from self._sum(current, with_bread=True)
        self.all_matrices = [
            Matrices(one.penalized_bread(bread), rough.information)
            for one, bread, rough in zip(current, breads, self.all_matrices, strict=True)
        ]
        return scores

    def _sum(
        self, current: Sequence[Parameters], with_bread: bool
    ) -> Passes[tuple[list[Array], list[Array]]]:
        structure = self._forecast.structure if self._forecast else None
        sums = yield [partial(_sums, one, with_bread, structure) for one in current]
        scores, breads, moments = zip(*sums, strict=True)
        if self._forecast:
            self._forecast.observe(current, moments)
        return list(scores), list(breads)


@np.errstate(all="ignore")  # a step may have left the family's range
def _sums(
    parameters: Parameters, with_bread: bool, structure: WorkingCorrelation | None, block: Block
) -> tuple[Array, Array | None, _MomentSums | None]:
    equation = Equation(parameters, block)
    bread = fast_jacobian(equation)[0] if with_bread else None
    return equation.score(), bread, None if structure is None else equation.moments(structure)

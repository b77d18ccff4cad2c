"""The short road to a root on a large panel.

The roots of a sample of the clusters lie within a few standard errors of the panel's, so Newton's
steps from there converge at once. And each pass serves both the score and the moments: those of the
pass before, plus the sample's change since then, give R at the new coefficients.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

from sklearn_geee._correlation.contract import WorkingCorrelation
from sklearn_geee._panel.blocks import Block
from sklearn_geee._panel.sample import Sample
from sklearn_geee._solver import shortcuts
from sklearn_geee._solver.equation import Curvature, Equation, Parameters
from sklearn_geee._solver.iteration import iterate
from sklearn_geee._solver.model import Model
from sklearn_geee._solver.newton import Newton
from sklearn_geee._solver.passes import Passes
from sklearn_geee._solver.problem import Problem
from sklearn_geee._solver.root import Root
from sklearn_geee._solver.slopes import Slopes
from sklearn_geee._solver.system import Separate
from sklearn_geee._solver.working_covariance import moments_of, unestimated, with_moments
from sklearn_geee._typing import Array

Moments = tuple[float, Array | None]  # the squares, and the structure's sums


def finish(
    problem: Problem,
    sample: Sample,
    model: Model,
    system: Separate,
    structure: WorkingCorrelation | None,
    rough: Sequence[Root],
) -> Passes[list[Root]]:
    """From the sample's roots. Without a structure, their working covariance is kept."""
    forecast = None if structure is None else _Forecast(problem, sample, structure)
    curvatures = [
        Curvature(slope / sample.share, information / sample.share)
        for slope, information in filter(None, (root.curvature for root in rough))
    ]
    slopes = _SampleSlopes(problem.mean.reach, curvatures, forecast)
    newton = Newton(problem, system, model.tol, forecast.reestimate if forecast else None, slopes)
    start = [root.parameters._replace(penalty=problem.penalty) for root in rough]
    return iterate(newton, start, model.max_iter)


class _Forecast:
    """The moments of all rows at new coefficients, without a pass of their own."""

    def __init__(self, problem: Problem, sample: Sample, structure: WorkingCorrelation) -> None:
        self._problem, self._sample, self.structure = problem, sample, structure
        self._expected: list[Moments] = []  # from the sample, at the latest coefficients
        self._unexplained: list[Moments] = []

    def observe(self, current: Sequence[Parameters], moments: Sequence[Moments]) -> None:
        pairs = zip(moments, self._expected or self._from_sample(current), strict=True)
        self._unexplained = [_plus(whole, -1.0, expected) for whole, expected in pairs]

    def reestimate(self, current: Sequence[Parameters]) -> Passes[list[Parameters]]:
        yield from ()  # it asks for no pass
        problem, self._expected = self._problem, self._from_sample(current)
        return [
            with_moments(problem, self._blank(one), problem.floor, *_plus(rest, 1.0, expected))
            for one, rest, expected in zip(current, self._unexplained, self._expected, strict=True)
        ]

    def _blank(self, one: Parameters) -> Parameters:
        return unestimated(self._problem, self.structure, one)

    def _from_sample(self, current: Sequence[Parameters]) -> list[Moments]:
        """The sample's moments, scaled up to all rows."""
        sums = (self._sample.panel.sum(partial(moments_of, self._blank(one))) for one in current)
        return [_plus(one, 1 / self._sample.share - 1, one) for one in sums]


def _plus(first: Moments, factor: float, second: Moments) -> Moments:
    totals = None if first[1] is None or second[1] is None else first[1] + factor * second[1]
    return first[0] + factor * second[0], totals


class _SampleSlopes(Slopes):
    """The sample's B takes the first step, and its G measures them all."""

    def __init__(self, reach: float, rough: list[Curvature], forecast: _Forecast | None) -> None:
        super().__init__(reach)
        self.curvatures, self._forecast, self._is_first = rough, forecast, True

    def _scores_alone(self, current: Sequence[Parameters]) -> Passes[list[Array]]:
        scores, _ = yield from self._sum(current, with_slope=False)
        return scores

    def _scores_and_slopes(self, current: Sequence[Parameters]) -> Passes[list[Array]]:
        if self._is_first:
            self._is_first = False
            self.expire()
            return (yield from self._scores_alone(current))
        scores, slopes = yield from self._sum(current, with_slope=True)
        self.curvatures = [
            Curvature(one.penalized_slope(slope), rough.information)
            for one, slope, rough in zip(current, slopes, self.curvatures, strict=True)
        ]
        return scores

    def _sum(
        self, current: Sequence[Parameters], with_slope: bool
    ) -> Passes[tuple[list[Array], list[Array]]]:
        structure = self._forecast.structure if self._forecast else None
        sums = yield [partial(_sums, one, with_slope, structure) for one in current]
        scores, slopes, moments = zip(*sums, strict=True)
        if self._forecast:
            self._forecast.observe(current, moments)
        return list(scores), list(slopes)


@np.errstate(all="ignore")  # a step may have left the family's range
def _sums(
    parameters: Parameters, with_slope: bool, structure: WorkingCorrelation | None, block: Block
) -> tuple[Array, Array | None, Moments | None]:
    equation = Equation(parameters, block)
    slope = shortcuts.observed_slope(equation)[0] if with_slope else None
    return equation.score(), slope, None if structure is None else equation.moments(structure)

"""The short road to a root on a large panel.

The roots of a sample of the clusters lie within a few standard errors of the panel's, so Newton's
steps from there converge at once. And each pass serves both the score and the moments: those of the
pass before, plus the sample's change since then, give R at the new coefficients.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from sklearn_geee._correlation.contract import WorkingCorrelation
from sklearn_geee._correlation.matrices import eigenvalue_floor
from sklearn_geee._solver.equation import Curvature, Parameters
from sklearn_geee._solver.newton import Newton
from sklearn_geee._solver.passes import Passes
from sklearn_geee._solver.problem import Problem
from sklearn_geee._solver.root import Root
from sklearn_geee._solver.working_covariance import moments_of, with_moments

MAX_STEPS = 15


def finish(
    newton: Newton, structure: WorkingCorrelation | None, rough: Sequence[Root], max_iter: int
) -> Passes[list[Root]]:
    """From the sample's roots. Without a structure, their working covariance is kept."""
    problem = newton.problem
    assert problem.sample is not None
    curvatures: list[Any] = [root.curvature for root in rough]
    share = problem.sample.share
    start, budget = [root.parameters for root in rough], min(MAX_STEPS, max_iter)
    newton = replace(newton, rough=[Curvature(B / share, G / share) for B, G in curvatures])
    if structure is None:
        return newton.iterate(start, budget)
    forecast = _Forecast(problem, structure)
    return replace(newton, observer=forecast).iterate(start, budget, forecast.reestimate)


class _Forecast:
    """The moments of all rows at new coefficients, without a pass of their own."""

    def __init__(self, problem: Problem, structure: WorkingCorrelation) -> None:
        assert problem.sample is not None
        self._problem, self._sample, self.structure = problem, problem.sample, structure
        self._unexplained: list[list[Any]] = []
        self._last: tuple[list[Any], list[Any]] = [], []

    def observe(self, current: Sequence[Parameters], moments: Sequence[Any]) -> None:
        self._unexplained = [
            [None if part is None else whole - part for whole, part in zip(*both, strict=True)]
            for both in zip(moments, self._from_sample(current), strict=True)
        ]

    def reestimate(self, current: Sequence[Parameters]) -> Passes[list[Parameters]]:
        yield from ()
        problem, found = self._problem, []
        floor = eigenvalue_floor(problem.census.n_clusters)
        current = [self._unestimated(one) for one in current]
        for one, rest, parts in zip(
            current, self._unexplained, self._from_sample(current), strict=True
        ):
            squares, totals = (
                None if a is None else a + b for a, b in zip(rest, parts, strict=True)
            )
            found.append(with_moments(problem, one, floor, squares or 0.0, totals))
        return found

    def _unestimated(self, one: Parameters) -> Parameters:
        spread = self._problem.spread_at(one.theta)
        return one._replace(correlation=self.structure, spread=spread, floor=None)

    def _from_sample(self, current: Sequence[Parameters]) -> list[Any]:
        """The sample's moments, scaled up to all rows."""
        thetas = [one.theta for one in current]
        if list(map(id, thetas)) != list(map(id, self._last[0])):
            sums = (
                self._sample.panel.sum(partial(moments_of, self._unestimated(one)))
                for one in current
            )
            share = self._sample.share
            self._last = (
                thetas,
                [[None if part is None else part / share for part in one] for one in sums],
            )
        return self._last[1]

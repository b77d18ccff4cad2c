"""Solving a large panel in few passes, by a warm start from a subsample of its clusters.

The subsample's roots lie within a few standard errors of the panel's, so Newton's steps from there
converge at once. Each step then takes one pass and not two, because the moments for σ² and R are
summed together with the score. They lag one step behind, and the subsample makes up the difference:

    moments(θ) ≈ the panel's moments at the last θ + the subsample's change since then, scaled up.

The approximation becomes exact as the steps vanish, so the root is that of the ordinary iteration.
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
from sklearn_geee._core.solver.working_covariance import (
    MomentSums,
    moments_of,
    unestimated,
    with_moments,
)
from sklearn_geee._core.specification import Specification
from sklearn_geee._typing import Array


def solve_from_subsample(
    problem: Problem,
    subsample: Subsample,
    spec: Specification,
    system: Separate,
    structure: WorkingCorrelation | None,
    subsample_roots: Sequence[Root],
) -> Passes[list[Root]]:
    """Take `Newton`'s steps on the whole panel, starting from the subsample's roots.

    If `structure` is None, the working covariance of those roots is held.
    """
    forecast = None if structure is None else _MomentForecast(problem, subsample, structure)
    scaled_up = [
        Matrices(bread / subsample.fraction, information / subsample.fraction)
        for bread, information in filter(None, (root.matrices for root in subsample_roots))
    ]
    breads = _SubsampleBread(problem.mean.theta_scale, scaled_up, forecast)
    newton = Newton(problem, system, spec.tol, forecast.reestimate if forecast else None, breads)
    start = [root.parameters._replace(penalty=problem.penalty) for root in subsample_roots]
    return iterate(newton, start, spec.max_iter)


class _MomentForecast:
    """Estimates the working covariance at new coefficients, without a pass over the panel."""

    def __init__(
        self, problem: Problem, subsample: Subsample, structure: WorkingCorrelation
    ) -> None:
        self._problem, self._subsample, self.structure = problem, subsample, structure
        # Each list has one entry for each expectile.
        self._latest: list[MomentSums] = []  # the subsample's moments at the latest θ, scaled up
        self._errors: list[MomentSums] = []  # the panel's moments less those, at the last pass

    def observe(self, fits: Sequence[Parameters], moments: Sequence[MomentSums]) -> None:
        """Record how the panel's `moments` at `fits` differ from the subsample's."""
        pairs = zip(moments, self._latest or self._from_subsample(fits), strict=True)
        self._errors = [_add(of_panel, -1.0, of_subsample) for of_panel, of_subsample in pairs]

    def reestimate(self, fits: Sequence[Parameters]) -> Passes[list[Parameters]]:
        """Return `fits` with σ² and R from the subsample's moments, corrected by the last error."""
        yield from ()  # This is a generator like any `Reestimate`, but it asks for no pass.
        problem, estimated = self._problem, []
        self._latest = self._from_subsample(fits)
        for fit, error, of_subsample in zip(fits, self._errors, self._latest, strict=True):
            reset = unestimated(problem, self.structure, fit)
            moments = _add(error, 1.0, of_subsample)
            estimated.append(with_moments(problem, reset, problem.floor, *moments))
        return estimated

    def _from_subsample(self, fits: Sequence[Parameters]) -> list[MomentSums]:
        """Return the subsample's moments at each expectile, scaled up to all rows."""
        subsample, scaled_up = self._subsample, []
        for fit in fits:
            reset = unestimated(self._problem, self.structure, fit)
            moments = subsample.panel.sum(partial(moments_of, reset))
            scaled_up.append(_add(moments, 1 / subsample.fraction - 1, moments))
        return scaled_up


class _SubsampleBread(BreadCache):
    """A `BreadCache` that uses the subsample's B for the first step, and its G for all of them.

    Each of its passes also sums the panel's moments, and hands them to `forecast`.
    """

    def __init__(
        self, theta_scale: float, all_matrices: list[Matrices], forecast: _MomentForecast | None
    ) -> None:
        super().__init__(theta_scale)
        self.all_matrices, self._forecast, self._is_first = all_matrices, forecast, True

    def _scores_alone(self, fits: Sequence[Parameters]) -> Passes[list[Array]]:
        scores, _ = yield from self._sum(fits, with_bread=False)
        return scores

    def _scores_and_breads(self, fits: Sequence[Parameters]) -> Passes[list[Array]]:
        if self._is_first:
            self._is_first = False
            self.expire()  # The second step gets the panel's own B.
            return (yield from self._scores_alone(fits))
        scores, breads = yield from self._sum(fits, with_bread=True)
        self.all_matrices = [
            Matrices(fit.penalized_bread(bread), old.information)
            for fit, bread, old in zip(fits, breads, self.all_matrices, strict=True)
        ]
        return scores

    def _sum(
        self, fits: Sequence[Parameters], with_bread: bool
    ) -> Passes[tuple[list[Array], list[Array]]]:
        """Make one pass, and return S at each expectile, with B if it is asked for."""
        structure = self._forecast.structure if self._forecast else None
        sums = yield [partial(_step_sums, fit, with_bread, structure) for fit in fits]
        scores, breads, moments = zip(*sums, strict=True)
        if self._forecast:
            self._forecast.observe(fits, moments)
        return list(scores), list(breads)


@np.errstate(all="ignore")  # A step may have left the family's range.
def _step_sums(
    parameters: Parameters, with_bread: bool, structure: WorkingCorrelation | None, block: Block
) -> tuple[Array, Array | None, MomentSums | None]:
    """Return one block's part of S, of −∂S/∂θ if asked for, and of the moments of `structure`."""
    equation = Equation(parameters, block)
    bread = fast_jacobian(equation)[0] if with_bread else None
    return equation.score(), bread, None if structure is None else equation.moments(structure)


def _add(first: MomentSums, factor: float, second: MomentSums) -> MomentSums:
    """Return first + factor·second."""
    totals = None if first[1] is None or second[1] is None else first[1] + factor * second[1]
    return first[0] + factor * second[0], totals

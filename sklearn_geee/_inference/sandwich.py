"""The bread of the sandwich: B at the roots, and the influence and naive covariance it gives."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from sklearn_geee._inference.influence import RootInfluence
from sklearn_geee._panel.blocks import Block
from sklearn_geee._solver import shortcuts
from sklearn_geee._solver.equation import Curvature, Equation, Parameters
from sklearn_geee._solver.model import Model
from sklearn_geee._solver.problem import Problem
from sklearn_geee._solver.root import Root, Stop, parameters_of
from sklearn_geee._solver.system import system_of
from sklearn_geee._typing import Array


class RowSums(NamedTuple):
    tilted_squares: float
    deviance: float
    weight_below: float
    n_beyond: int  # clusters with a row on the tail's side of the fit


def row_sums(equation: Equation) -> RowSums:
    is_below, layout = equation.residuals < 0, equation.layout
    is_beyond = is_below if equation.tau < 0.5 else ~is_below
    n_beyond = np.count_nonzero(np.logical_or.reduceat(is_beyond, layout.starts))
    deviance, weight_below = equation.deviances().sum(), layout.weigh(is_below).sum()
    return RowSums(equation.squares(), float(deviance), float(weight_below), int(n_beyond))


def all_row_sums(fits: Sequence[Parameters], block: Block) -> list[RowSums]:
    return [row_sums(Equation(one, block)) for one in fits]


class _AtTau(NamedTuple):
    rows: RowSums
    slope: Array
    information: Array | None  # if it came at no further cost
    observed_slope: Array | None  # under a family


class Sandwich:
    def __init__(self, problem: Problem, model: Model, roots: Sequence[Root]) -> None:
        self.problem, self.model, self.roots = problem, model, roots
        self.fits = parameters_of(roots)
        self.failed = np.array([root.stop is not Stop.CONVERGED for root in roots])
        self._system = system_of(problem.basis, model)
        self._sums = problem.panel.sum(partial(_sums, self.fits))
        self.rows = [one.rows for one in self._sums]
        self.scales = [problem.scale(one.tilted_squares) for one in self.rows]
        self.slopes = self._penalized([one.slope for one in self._sums])
        self.inverse = self._invert(self.slopes)
        self.influence = RootInfluence(self.fits, self.inverse, self._system.is_joint)

    def observed_influence(self) -> RootInfluence | None:
        """With −∂S/∂θ in the place of B, from which it differs only under a family."""
        slopes = [one.observed_slope for one in self._sums if one.observed_slope is not None]
        if not slopes:
            return None
        return self.influence._replace(
            inverse=self._invert(self._penalized(slopes)), is_observed=True
        )

    def curvatures(self) -> list[Curvature]:
        """B and G at the roots, without the penalty."""
        informations = [one.information for one in self._sums if one.information is not None]
        informations = informations or self.problem.panel.sum(partial(_informations, self.fits))
        return list(map(Curvature, (one.slope for one in self._sums), informations))

    def naive(self) -> Array:
        """NaN between expectiles, of which the working covariance says nothing."""
        pairs = zip(self.scales, self.curvatures(), strict=True)
        informations = [scale * curvature.information for scale, curvature in pairs]
        covariance = self.inverse @ block_diag(*informations) @ self.inverse.T
        return np.where(block_diag(*map(np.ones_like, informations)), covariance, np.nan)

    def _penalized(self, slopes: Sequence[Array]) -> list[Array]:
        """The slope of a failed fit may be singular, and nothing is reported from it."""
        return [
            np.eye(len(slope)) if failed else fit.penalized_slope(slope)
            for fit, slope, failed in zip(self.fits, slopes, self.failed, strict=True)
        ]

    def _invert(self, slopes: Sequence[Array]) -> Array:
        return self._system.inverse(slopes, [one.scale for one in self.fits])


def _sums(fits: Sequence[Parameters], block: Block) -> list[_AtTau]:
    sums = []
    for fit in fits:
        equation = Equation(fit, block)
        observed = None if fit.response.is_linear else equation.jacobian()
        sums.append(_AtTau(row_sums(equation), *shortcuts.cheap_curvature(equation), observed))
    return sums


def _informations(fits: Sequence[Parameters], block: Block) -> list[Array]:
    return [Equation(one, block).information() for one in fits]

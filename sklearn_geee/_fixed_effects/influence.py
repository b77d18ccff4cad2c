"""The influence of each cluster on the fixed-effects estimate b + 2γ − γ′.

A regression of the residuals of b has the influence B⁻¹(sᵢ + C·dᵢ⁰). Here dᵢ⁰ is the influence on
b, and the cross-derivative C = ∂S/∂b says how the regression's score moves with b. The influences
combine with the same multipliers as the estimates.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from sklearn_geee._core.blocks import Block
from sklearn_geee._core.equation import Equation, Parameters
from sklearn_geee._core.influence import Influences, leave_one_out
from sklearn_geee._core.solver.iteration import Root, Stop
from sklearn_geee._fixed_effects.problem import (
    HALF,
    LEVEL,
    FixedEffectsProblem,
    center_within,
    in_halves,
)
from sklearn_geee._typing import Array


class ResidualFit(NamedTuple):
    """A regression of the residuals of b at one τ, with what its influence needs."""

    parameters: Parameters
    is_in_halves: bool  # whether the residuals are centred in each half of a unit's visits
    inverse: Array  # B⁻¹: (width, width)
    cross_derivative: Array  # C: (width, rank)

    def equation(self, block: Block) -> Equation:
        return Equation(self.parameters, in_halves(block) if self.is_in_halves else block)


class WithinInfluence(NamedTuple):
    """The `InfluenceFunction` of the estimate, on the blocks of `FixedEffectsProblem.panel`."""

    rank: int  # the length of b
    is_absorbed: bool  # whether any effect is absorbed
    fits: Sequence[ResidualFit]
    multipliers: Array  # (q, fits): the multiple of each fit that is added to b at each τ
    reported: Array  # the coordinates of b that belong to the user's terms

    def by_cluster(self, block: Block) -> Array:
        return self._standard(block, block.clusters.dot)[0]

    def by_row(self, block: Block) -> Array:
        return self._standard(block, np.multiply)[0]

    def with_leave_one_out(self, block: Block) -> Influences:
        """Return the standard influences and the leave-one-out ones.

        The latter are (B − Bᵢ)⁻¹(sᵢ + (C − Cᵢ)·dᵢ⁰), with the leave-one-out dᵢ⁰: deleting a cluster
        also removes its part Cᵢ of C.
        """
        standard, on_b = self._standard(block, block.clusters.dot)
        clusters, within = block.clusters, replace(block, X=block.X[: self.rank])
        factors = within.X[None], clusters.weigh(within.X)[None]
        on_b = leave_one_out(on_b, np.eye(self.rank), *factors, within)

        # This is how far each row's residual falls when b moves by its own cluster's dᵢ⁰.
        derivatives = partial(_residual_derivatives, block, self.rank, self.is_absorbed)
        shifts = {
            is_in_halves: (derivatives(is_in_halves) * on_b[:, clusters.cluster_of_row]).sum(axis=0)
            for is_in_halves in {fit.is_in_halves for fit in self.fits}
        }
        on_fits = []
        for fit in self.fits:
            equation = fit.equation(block)
            correction = clusters.weigh(equation.psi()) * shifts[fit.is_in_halves]  # for −Cᵢ·dᵢ⁰
            scores = clusters.dot(block.X, equation.row_scores() + correction)
            on_fit = fit.inverse @ (scores + fit.cross_derivative @ on_b)
            left, right = equation.factors()
            on_fits.append(leave_one_out(on_fit, fit.inverse, left[None], right[None], block))
        return Influences(standard, self._combine(on_b, on_fits))

    def _standard(self, block: Block, dot: Callable[[Array, Array], Array]) -> tuple[Array, Array]:
        """Return the influences on the estimate and on b.

        `dot(X, values)` multiplies the columns by the values, either row by row or summed over
        each cluster. The columns of b are orthonormal, so its dᵢ⁰ is simply Xᵢᵀrᵢ.
        """
        weigh = block.clusters.weigh
        on_b = dot(block.X[: self.rank], weigh(block.y))
        # The constant is the mean of the units' levels, so those influence it too.
        on_b[:1] += dot(block.X[:1], weigh(block.auxiliary[LEVEL]))
        on_fits = []
        for fit in self.fits:
            scores = dot(block.X, fit.equation(block).row_scores())
            on_fits.append(fit.inverse @ (scores + fit.cross_derivative @ on_b))
        return self._combine(on_b, on_fits), on_b

    def _combine(self, on_b: Array, on_fits: Sequence[Array]) -> Array:
        """Return the influence on b + 2γ − γ′ at every τ, as (q·reported, clusters or rows)."""
        combined = np.tile(on_b[self.reported], (len(self.multipliers), 1, 1))
        for multipliers, on_fit in zip(self.multipliers.T, on_fits, strict=True):
            for index in multipliers.nonzero()[0]:
                combined[index] += multipliers[index] * on_fit[self.reported]
        return combined.reshape(-1, combined.shape[-1])


def make_residual_fits(
    problem: FixedEffectsProblem, whole_roots: dict[float, Root], half_roots: dict[float, Root]
) -> list[ResidualFit]:
    """Return B⁻¹ and C at each of the whole roots and then each of the half roots, in one pass."""
    roots = [(root, False) for root in whole_roots.values()]
    roots += [(root, True) for root in half_roots.values()]
    if not roots:
        return []
    parameters = [(root.parameters, is_in_halves) for root, is_in_halves in roots]
    is_absorbed = problem.plan.absorbed is not None
    sums = problem.panel.sum(partial(_cross_derivatives, parameters, problem.rank, is_absorbed))
    fits = []
    for (root, is_in_halves), cross_derivative in zip(roots, sums, strict=True):
        # B is I/2 at τ = 0.5. That also serves for a failed fit, which reports nothing.
        bread = np.eye(problem.width) / 2
        if root.matrices is not None and root.stop is Stop.CONVERGED:
            bread = root.matrices.bread
        inverse = np.linalg.inv(bread)
        fits.append(ResidualFit(root.parameters, is_in_halves, inverse, cross_derivative))
    return fits


def _cross_derivatives(
    fits: Sequence[tuple[Parameters, bool]], rank: int, is_absorbed: bool, block: Block
) -> list[Array]:
    """Return one block's part of C = Σ ψ·z·(∂r/∂b)ᵀ for each fit. z is a row of the design."""
    derivatives = {
        is_in_halves: _residual_derivatives(block, rank, is_absorbed, is_in_halves)
        for is_in_halves in {is_in_halves for _, is_in_halves in fits}
    }
    sums = []
    for parameters, is_in_halves in fits:
        psi = Equation(parameters, in_halves(block) if is_in_halves else block).psi()
        sums.append(-block.X @ (derivatives[is_in_halves] * block.clusters.weigh(psi)).T)
    return sums


def _residual_derivatives(block: Block, rank: int, is_absorbed: bool, is_in_halves: bool) -> Array:
    """Return −∂r/∂b for each row's residual r, as (rank, rows)."""
    if is_in_halves:
        return center_within(block.X[:rank], block.clusters.by_runs_of(block.auxiliary[HALF]))[0]
    derivatives = block.X[:rank].copy()
    if is_absorbed:  # The units' levels take up any change in the constant.
        derivatives[0] = 0.0
    return derivatives

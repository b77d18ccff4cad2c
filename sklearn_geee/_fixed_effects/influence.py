"""What each cluster contributes to the fixed-effects estimate b + 2γ − γ′.

A fit of residuals has the influence B⁻¹(sᵢ + C·dᵢ⁰), where dᵢ⁰ is that on b, and C is how its score
moves with b. The influences combine as the estimates do.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from sklearn_geee._core.blocks import Block
from sklearn_geee._core.equation import Equation, Parameters
from sklearn_geee._core.influence import Influences, leave_one_out
from sklearn_geee._fixed_effects.problem import HALF, LEVEL, center_within, in_halves
from sklearn_geee._typing import Array


class ResidualFit(NamedTuple):
    """One fit of residuals."""

    fit: Parameters
    is_in_halves: bool
    inverse: Array  # B⁻¹
    pull: Array  # C

    def equation(self, block: Block) -> Equation:
        return Equation(self.fit, in_halves(block) if self.is_in_halves else block)


def residual_derivatives(block: Block, rank: int, is_absorbed: bool, is_in_halves: bool) -> Array:
    """Minus the derivative of each row's residual in b: (rank, rows)."""
    if is_in_halves:
        return center_within(block.X[:rank], block.clusters.by_runs_of(block.auxiliary[HALF]))[0]
    slopes = block.X[:rank].copy()
    if is_absorbed:  # the units' levels take up the constant
        slopes[0] = 0.0
    return slopes


class WithinInfluence(NamedTuple):
    rank: int  # of b
    is_absorbed: bool
    parts: Sequence[ResidualFit]
    mixture: Array  # (expectiles, parts): what each adds to b
    shown: Array  # the coordinates of b that are reported

    def by_cluster(self, block: Block) -> Array:
        return self._summed(block, block.clusters.dot)[0]

    def by_row(self, block: Block) -> Array:
        return self._summed(block, np.multiply)[0]

    def with_leave_one_out(self, block: Block) -> Influences:
        plain, on_b = self._summed(block, block.clusters.dot)
        clusters, within = block.clusters, replace(block, X=block.X[: self.rank])
        factors = within.X[None], clusters.weigh(within.X)[None]
        on_b = leave_one_out(on_b, np.eye(self.rank), *factors, within)
        slopes = partial(residual_derivatives, block, self.rank, self.is_absorbed)
        moves = {
            halves: (slopes(halves) * on_b[:, clusters.owner]).sum(axis=0)
            for halves in {part.is_in_halves for part in self.parts}
        }
        on_parts = []
        for part in self.parts:
            equation = part.equation(block)
            # The cluster's own share of C goes with it.
            own = clusters.weigh(equation.psi()) * moves[part.is_in_halves]
            scores = clusters.dot(block.X, equation.row_scores() + own) + part.pull @ on_b
            left, right = equation.factors()
            on_parts.append(
                leave_one_out(part.inverse @ scores, part.inverse, left[None], right[None], block)
            )
        return Influences(plain, self._mixed(on_b, on_parts))

    def _summed(self, block: Block, total: Callable[[Array, Array], Array]) -> tuple[Array, Array]:
        """The influence on the estimate and on b, of whatever rows `total` adds up."""
        weigh = block.clusters.weigh
        on_b = total(block.X[: self.rank], weigh(block.y))
        on_b[:1] += total(block.X[:1], weigh(block.auxiliary[LEVEL]))
        on_parts = [
            part.inverse @ (total(block.X, part.equation(block).row_scores()) + part.pull @ on_b)
            for part in self.parts
        ]
        return self._mixed(on_b, on_parts), on_b

    def _mixed(self, on_b: Array, on_parts: Sequence[Array]) -> Array:
        mixed = np.tile(on_b[self.shown], (len(self.mixture), 1, 1))
        for shares, on_part in zip(self.mixture.T, on_parts, strict=True):
            for index in shares.nonzero()[0]:
                mixed[index] += shares[index] * on_part[self.shown]
        return mixed.reshape(-1, mixed.shape[-1])

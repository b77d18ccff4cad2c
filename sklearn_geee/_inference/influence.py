"""What each cluster of a block contributes to the estimate."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from sklearn_geee._inference.deletion import after_deletion
from sklearn_geee._panel.blocks import Block
from sklearn_geee._solver.equation import Equation, Parameters
from sklearn_geee._typing import Array


class Changes(NamedTuple):
    """Of θ by each cluster: (expectiles × rank, clusters)."""

    plain: Array  # B⁻¹sᵢ
    reduced: Array  # (B − Bᵢ)⁻¹sᵢ, which is also the one-step effect of deleting the cluster


class Influence(Protocol):
    def plain(self, block: Block) -> Array: ...

    def changes(self, block: Block) -> Changes: ...

    def by_row(self, block: Block) -> Array:
        """The plain influence, before the rows of a cluster are added up."""


class RootInfluence(NamedTuple):
    """On a root of the estimating equation."""

    fits: Sequence[Parameters]
    inverse: Array  # B⁻¹
    is_joint: bool = False  # it has blocks between the expectiles
    is_observed: bool = False  # −∂S/∂θ stands in the place of B

    def plain(self, block: Block) -> Array:
        return self._plain([Equation(one, block) for one in self.fits])

    def changes(self, block: Block) -> Changes:
        equations = [Equation(one, block) for one in self.fits]
        factors = [
            (one.jacobian_factor(block.X), block.X) if self.is_observed else one.factors()
            for one in equations
        ]
        left, right = map(_stacked, zip(*factors, strict=True))
        plain = self._plain(equations)
        return Changes(
            plain, after_deletion(plain, self.inverse, left, right, block, self.is_joint)
        )

    def by_row(self, block: Block) -> Array:
        scores = [block.X * Equation(one, block).row_scores() for one in self.fits]
        return self.inverse @ np.concatenate(scores)

    def _plain(self, equations: Sequence[Equation]) -> Array:
        scores = [one.cluster_scores() for one in equations]
        if self.is_joint:
            return self.inverse @ np.concatenate(scores)
        blocks = diagonal_blocks(self.inverse, len(scores))
        return np.concatenate([np.dot(*pair) for pair in zip(blocks, scores, strict=True)])


def _stacked(arrays: Sequence[Array]) -> Array:
    return arrays[0][None] if len(arrays) == 1 else np.array(arrays)


def changes_above(leverage: float, influence: Influence, block: Block) -> Changes:
    """With the bias reduction left out for the clusters that have no more than this leverage."""
    chosen = block.leverage > leverage
    if chosen.all():
        return influence.changes(block)
    plain = reduced = influence.plain(block)
    if chosen.any():
        reduced = plain.copy()
        reduced[:, chosen] = influence.changes(block.select(chosen)).reduced
    return Changes(plain, reduced)


def diagonal_blocks(matrix: Array, count: int) -> Array:
    """(count, size, size), as a view."""
    size = len(matrix) // count
    return matrix.reshape(count, size, count, size).diagonal(axis1=0, axis2=2).transpose(2, 0, 1)

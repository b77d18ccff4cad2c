"""What each cluster of a block contributes to the estimate.

The one-step effect of deleting each cluster of a block, (B − Bᵢ)⁻¹sᵢ, from B⁻¹sᵢ.

The influences of the clusters that move the fit most.

Σd³ and Σd⁴ matter only where a few clusters dominate. So a fit keeps these few, without their ids,
and takes the others as even. Any linear function then has its skewness with no refit.
"""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from sklearn_geee._core.blocks import Block
from sklearn_geee._core.equation import Equation, Parameters
from sklearn_geee._core.leverage import LEVERAGE_ONE, N_KEPT
from sklearn_geee._typing import Array


class Influences(NamedTuple):
    """Of θ by each cluster: (expectiles × rank, clusters)."""

    standard: Array  # B⁻¹sᵢ
    leave_one_out: Array  # (B − Bᵢ)⁻¹sᵢ, which is also the one-step effect of deleting the cluster


class InfluenceFunction(Protocol):
    def by_cluster(self, block: Block) -> Array: ...

    def with_leave_one_out(self, block: Block) -> Influences: ...

    def by_row(self, block: Block) -> Array:
        """The plain influence, before the rows of a cluster are added up."""


class GEEEInfluence(NamedTuple):
    """On a root of the estimating equation."""

    fits: Sequence[Parameters]
    inverse: Array  # B⁻¹
    is_joint: bool = False  # it has blocks between the expectiles
    is_observed: bool = False  # −∂S/∂θ stands in the place of B

    def by_cluster(self, block: Block) -> Array:
        return self._plain([Equation(one, block) for one in self.fits])

    def with_leave_one_out(self, block: Block) -> Influences:
        equations = [Equation(one, block) for one in self.fits]
        factors = [
            (one.jacobian_factor(block.X), block.X) if self.is_observed else one.factors()
            for one in equations
        ]
        left, right = map(_stacked, zip(*factors, strict=True))
        plain = self._plain(equations)
        return Influences(
            plain, leave_one_out(plain, self.inverse, left, right, block, self.is_joint)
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


def influences_of(leverage: float, influence: InfluenceFunction, block: Block) -> Influences:
    """With the bias reduction left out for the clusters that have no more than this leverage."""
    chosen = block.leverage > leverage
    if chosen.all():
        return influence.with_leave_one_out(block)
    plain = reduced = influence.by_cluster(block)
    if chosen.any():
        reduced = plain.copy()
        reduced[:, chosen] = influence.with_leave_one_out(block.select(chosen)).leave_one_out
    return Influences(plain, reduced)


def diagonal_blocks(matrix: Array, count: int) -> Array:
    """(count, size, size), as a view."""
    size = len(matrix) // count
    return matrix.reshape(count, size, count, size).diagonal(axis1=0, axis2=2).transpose(2, 0, 1)


_SINGULAR = 1e-7
_CHUNK_VALUES = 2**20
_FEW_TERMS = 6  # up to which each cluster's own B costs less than Woodbury's identity


def leave_one_out(
    plain: Array, inverse: Array, left: Array, right: Array, block: Block, is_joint: bool = False
) -> Array:
    """(I − B⁻¹Bᵢ)⁻¹ times `plain`, which is (expectiles × rank, clusters).

    B = left·rightᵀ, where both are (expectiles, rank, rows). `is_joint` says that B⁻¹ has blocks
    between the expectiles.
    """
    q, rank, n_rows = left.shape
    by_tau, own = inverse.reshape(q, rank, q, rank), np.arange(q)
    start = plain.T.reshape(-1, q, rank, 1)
    maybe_singular = block.leverage > LEVERAGE_ONE
    if not is_joint and rank <= _FEW_TERMS and q * rank**2 * n_rows <= _CHUNK_VALUES:
        steps = by_tau[own, :, own] @ left
        hats = block.clusters.sum(steps[:, :, None] * right[:, None]).transpose(3, 0, 1, 2)
        return _solve(np.eye(rank) - hats, start, maybe_singular).reshape(len(start), -1).T

    columns = by_tau.reshape(-1, q, rank).swapaxes(0, 1) if is_joint else by_tau[own, :, own]
    deleted = plain.T.copy()
    for size, span, rows in block.clusters.runs:
        P, Q = (
            part[..., rows].reshape(q, rank, -1, size).transpose(2, 0, 1, 3)
            for part in (left, right)
        )
        length = max(_CHUNK_VALUES // (columns[..., 0].size * min(size, rank)), 1)
        for first in range(0, len(P), length):
            chunk = slice(first, first + length)
            deleted[span][chunk] += _woodbury(
                columns, P[chunk], Q[chunk], start[span][chunk], maybe_singular[span][chunk]
            )
    return deleted.T


def _woodbury(columns: Array, P: Array, Q: Array, plain: Array, maybe_singular: Array) -> Array:
    """What deletion adds, B⁻¹P (I − QᵀB⁻¹P)⁻¹ Qᵀ·plain, for (clusters, expectiles, rank, size)."""
    n, q, rank, size = P.shape
    if size > rank:  # the same product from smaller factors, so that no matrix grows with size
        P, Q, size = np.broadcast_to(np.eye(rank), (n, q, rank, rank)), Q @ P.mT, rank
    steps, seen = columns @ P, Q.mT @ plain
    if columns.shape[1] == rank:
        hat = Q.mT @ steps
    else:
        steps = steps.swapaxes(1, 2).reshape(n, 1, q * rank, q * size)
        hat = (Q.mT @ steps.reshape(n, q, rank, -1)).reshape(n, 1, q * size, -1)
        seen = seen.reshape(n, 1, -1, 1)
    return (steps @ _solve(np.eye(hat.shape[-1]) - hat, seen, maybe_singular)).reshape(n, -1)


def _solve(matrices: Array, vectors: Array, maybe_singular: Array) -> Array:
    """Solve each system. What a singular one leaves open concerns only the lone directions."""
    if not maybe_singular.any():
        return np.linalg.solve(matrices, vectors)
    solved = np.empty(vectors.shape)
    solved[~maybe_singular] = np.linalg.solve(matrices[~maybe_singular], vectors[~maybe_singular])
    left, lengths, right = np.linalg.svd(matrices[maybe_singular])
    along = left.mT @ vectors[maybe_singular]
    solved[maybe_singular] = right.mT @ (
        along / np.where(lengths > _SINGULAR, lengths, np.inf)[..., None]
    )
    return solved


_TIE = 1e-6


class LargestInfluences(NamedTuple):
    changes: Array  # (expectiles × rank, clusters), with one cluster more than is kept
    sizes: Array

    @classmethod
    def among(cls, changes: Array, sizes: Array) -> "LargestInfluences":
        if len(sizes) <= N_KEPT + 1:
            return cls(changes, sizes)
        largest = np.argpartition(sizes, -N_KEPT - 1)[-N_KEPT - 1 :]
        return cls(changes[:, largest], sizes[largest])

    def merge(self, other: "LargestInfluences") -> "LargestInfluences":
        return self.among(
            np.hstack([self.changes, other.changes]), np.append(self.sizes, other.sizes)
        )

    def kept(self) -> Array:
        """The largest first, and zeros up to a fixed number, so that no fit grows with its data.

        Those that tie with the first one left out go too, or the order of the rows would choose.
        """
        order = np.argsort(-self.sizes, kind="stable")
        if len(order) > N_KEPT:
            order = order[self.sizes[order] > self.sizes[order[-1]] * (1 + _TIE)]
        kept = np.zeros((len(self.changes), N_KEPT))
        kept[:, : len(order)] = self.changes[:, order]
        return kept


def symmetric_root(covariance: Array) -> Array:
    """The only root that does not depend on the signs which an eigensolver happens to give."""
    variances, axes = np.linalg.eigh(covariance)
    return (axes * np.sqrt(variances.clip(0))) @ axes.T

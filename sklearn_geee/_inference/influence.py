"""What each cluster of a block contributes to the estimate."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sklearn_geee._panel.blocks import Block, add_all
from sklearn_geee._solver.equation import Equation, Parameters
from sklearn_geee._typing import Array

# A cluster with this leverage in some direction is the only one with data there.
_LONE = 1 - 1e-6
_SINGULAR = 1e-7
_CHUNK_VALUES = 2**20
_FEW_TERMS = 6  # up to which each cluster's own B costs less than Woodbury's identity


class Lone(NamedTuple):
    """The clusters that alone determine some combination of the coefficients."""

    n_clusters: int
    projector: Array  # onto those combinations

    @property
    def n_terms(self) -> int:
        return round(self.projector.trace())

    def determines(self, in_basis: Array) -> Array:
        """Whether each linear function of θ has a part along those combinations."""
        along = ((in_basis @ self.projector) ** 2).sum(axis=-1)
        return along > 1e-10 * (in_basis**2).sum(axis=-1)


def cluster_scores(equations: Sequence[Equation]) -> Array:
    """The scores s_i, stacked over the expectiles: (expectiles × rank, clusters)."""
    X, layout = equations[0].block.X, equations[0].layout
    return np.concatenate([layout.dot(X, one.row_scores()) for one in equations])


def lone_directions(block: Block) -> dict[int, Array]:
    """By cluster, an orthonormal basis of the directions in which no other cluster has data."""
    layout, found = block.layout, {}
    for cluster in (block.leverage > _LONE).nonzero()[0].tolist():
        rows = slice(layout.starts[cluster], layout.starts[cluster] + layout.sizes[cluster])
        rooted = block.X[:, rows] * layout.root_weights[rows]
        leverages, axes = _principal_axes(rooted)
        if leverages.max() > _LONE:
            found[cluster] = axes[:, leverages > _LONE]
    return found


def _principal_axes(X: Array) -> tuple[Array, Array]:
    """Eigenvalues and eigenvectors of XXᵀ, by whichever way is cheaper for its shape."""
    if X.shape[1] > len(X):
        return np.linalg.eigh(X @ X.T)
    axes, lengths, _ = np.linalg.svd(X, full_matrices=False)
    return lengths**2, axes


def find_lone(block: Block) -> Lone | None:
    return add_all(Lone(1, axes @ axes.T) for axes in lone_directions(block).values())


class Influence(NamedTuple):
    """How a block's clusters move θ. Each method gives (expectiles × rank, clusters)."""

    fits: Sequence[Parameters]
    inverse: Array  # B⁻¹
    joint: bool  # B⁻¹ has blocks between the expectiles
    least: float  # the leverage up to which the bias reduction is negligible

    def plain(self, block: Block) -> Array:
        """B⁻¹s_i."""
        return self.inverse @ cluster_scores([Equation(one, block) for one in self.fits])

    def deleted(self, block: Block) -> Array:
        """(B − B_i)⁻¹s_i: the bias-reduced influence, and the one-step effect of deletion."""
        return _deletion_influence(self.fits, self.inverse, self.joint, block)

    def reduced(self, block: Block) -> Array:
        """The second where it matters, and else the first."""
        chosen = block.leverage > self.least
        if chosen.all():
            return self.deleted(block)
        changes = self.plain(block)
        if chosen.any():
            changes[:, chosen] = self.deleted(block.select(chosen))
        return changes


def _deletion_influence(
    fits: Sequence[Parameters], inverse: Array, joint: bool, block: Block
) -> Array:
    equations = [Equation(one, block) for one in fits]
    left, right = map(np.array, zip(*(one.factors() for one in equations), strict=True))
    tilted = block.layout.case_weigh(np.array([one.tilted for one in equations]))[:, None]
    q, rank, _ = left.shape
    by_tau = inverse.reshape(q, rank, q, rank)
    own = np.arange(q)
    if not joint and rank <= _FEW_TERMS and q * rank * left[0].size <= _CHUNK_VALUES:
        return _directly(by_tau[own, :, own] @ left, right, tilted, block)
    columns = by_tau.reshape(-1, q, rank).swapaxes(0, 1) if joint else by_tau[own, :, own]

    influence = np.empty((len(block.layout.sizes), q * rank))
    for size, clusters, rows in block.layout.runs:
        stacks = [
            part[..., rows].reshape(q, part.shape[1], -1, size).transpose(2, 0, 1, 3)
            for part in (left, right, tilted)
        ]
        maybe_lone = block.leverage[clusters] > _LONE
        length = max(_CHUNK_VALUES // (columns[..., 0].size * min(size, rank)), 1)
        for start in range(0, len(maybe_lone), length):
            chunk = slice(start, start + length)
            P, Q, u = (stack[chunk] for stack in stacks)
            influence[clusters][chunk] = _woodbury(
                columns, P, Q, u.swapaxes(2, 3), maybe_lone[chunk]
            )
    return influence.T


def _directly(steps: Array, right: Array, tilted: Array, block: Block) -> Array:
    """(I − B⁻¹B_i)⁻¹B⁻¹s_i from `steps` = B⁻¹P, for all the clusters at once."""
    both = np.concatenate([right, tilted], axis=1)
    sums = block.layout.sum(steps[:, :, None] * both[:, None]).transpose(3, 0, 1, 2)
    matrices = np.eye(steps.shape[1]) - sums[..., :-1]
    return _solve(matrices, sums[..., -1:], block.leverage > _LONE).reshape(len(sums), -1).T


def _woodbury(columns: Array, P: Array, Q: Array, u: Array, maybe_lone: Array) -> Array:
    """(B − PQᵀ)⁻¹Pu = B⁻¹P (I − QᵀB⁻¹P)⁻¹ u, for a stack (clusters, expectiles, rank, size)."""
    n, q, rank, size = P.shape
    if size > rank:  # the same product from smaller factors, so that no matrix grows with size
        P, Q, u, size = np.broadcast_to(np.eye(rank), (n, q, rank, rank)), Q @ P.mT, P @ u, rank
    steps = columns @ P
    if columns.shape[1] == rank:
        hat = Q.mT @ steps
    else:
        steps = steps.swapaxes(1, 2).reshape(n, 1, q * rank, q * size)
        hat = (Q.mT @ steps.reshape(n, q, rank, -1)).reshape(n, 1, q * size, -1)
        u = u.reshape(n, 1, -1, 1)
    return (steps @ _solve(np.eye(hat.shape[-1]) - hat, u, maybe_lone)).reshape(n, -1)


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

"""The one-step effect of deleting each cluster of a block, (B − Bᵢ)⁻¹sᵢ, from B⁻¹sᵢ."""

import numpy as np

from sklearn_geee._inference.lone import LONE
from sklearn_geee._panel.blocks import Block
from sklearn_geee._typing import Array

_SINGULAR = 1e-7
_CHUNK_VALUES = 2**20
_FEW_TERMS = 6  # up to which each cluster's own B costs less than Woodbury's identity


def after_deletion(
    plain: Array, inverse: Array, left: Array, right: Array, block: Block, is_joint: bool = False
) -> Array:
    """(I − B⁻¹Bᵢ)⁻¹ times `plain`, which is (expectiles × rank, clusters).

    B = left·rightᵀ, where both are (expectiles, rank, rows). `is_joint` says that B⁻¹ has blocks
    between the expectiles.
    """
    q, rank, n_rows = left.shape
    by_tau, own = inverse.reshape(q, rank, q, rank), np.arange(q)
    start = plain.T.reshape(-1, q, rank, 1)
    maybe_lone = block.leverage > LONE
    if not is_joint and rank <= _FEW_TERMS and q * rank**2 * n_rows <= _CHUNK_VALUES:
        steps = by_tau[own, :, own] @ left
        hats = block.layout.sum(steps[:, :, None] * right[:, None]).transpose(3, 0, 1, 2)
        return _solve(np.eye(rank) - hats, start, maybe_lone).reshape(len(start), -1).T

    columns = by_tau.reshape(-1, q, rank).swapaxes(0, 1) if is_joint else by_tau[own, :, own]
    deleted = plain.T.copy()
    for size, clusters, rows in block.layout.runs:
        P, Q = (
            part[..., rows].reshape(q, rank, -1, size).transpose(2, 0, 1, 3)
            for part in (left, right)
        )
        length = max(_CHUNK_VALUES // (columns[..., 0].size * min(size, rank)), 1)
        for first in range(0, len(P), length):
            chunk = slice(first, first + length)
            deleted[clusters][chunk] += _woodbury(
                columns, P[chunk], Q[chunk], start[clusters][chunk], maybe_lone[clusters][chunk]
            )
    return deleted.T


def _woodbury(columns: Array, P: Array, Q: Array, plain: Array, maybe_lone: Array) -> Array:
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
    return (steps @ _solve(np.eye(hat.shape[-1]) - hat, seen, maybe_lone)).reshape(n, -1)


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

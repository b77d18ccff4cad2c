"""Clusters that alone determine some combination of the coefficients."""

from typing import NamedTuple

import numpy as np

from sklearn_geee._panel.blocks import Block, add_all
from sklearn_geee._typing import Array

# A cluster with this leverage in some direction is the only one with data there.
LONE = 1 - 1e-6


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


def lone_directions(block: Block) -> dict[int, Array]:
    """By cluster, an orthonormal basis of the directions in which no other cluster has data."""
    layout, found = block.layout, {}
    for cluster in (block.leverage > LONE).nonzero()[0].tolist():
        rows = slice(layout.starts[cluster], layout.starts[cluster] + layout.sizes[cluster])
        rooted = block.X[:, rows] * layout.root_weights[rows]
        leverages, axes = _principal_axes(rooted)
        if leverages.max() > LONE:
            found[cluster] = axes[:, leverages > LONE]
    return found


def _principal_axes(X: Array) -> tuple[Array, Array]:
    """Eigenvalues and eigenvectors of XXᵀ, by whichever way is cheaper for its shape."""
    if X.shape[1] > len(X):
        return np.linalg.eigh(X @ X.T)
    axes, lengths, _ = np.linalg.svd(X, full_matrices=False)
    return lengths**2, axes


def find_lone(block: Block) -> Lone | None:
    return add_all(Lone(1, axes @ axes.T) for axes in lone_directions(block).values())

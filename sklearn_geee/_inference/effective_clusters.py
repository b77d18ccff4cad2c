"""The effective number of clusters behind each coefficient.

With γ_i the share of a coefficient's least-squares information that lies in cluster i (its partial
leverage), the number is 1 / Σγ². It is n if all clusters count alike, and about 7 for a treatment
that 6 of 60 clusters get.
"""

from typing import NamedTuple

import numpy as np

from sklearn_geee._inference.leading import KEPT
from sklearn_geee._panel.blocks import Block
from sklearn_geee._typing import Array

# No γ exceeds the cluster's leverage, so clusters below this cannot bring a number under 1,000.
_NEGLIGIBLE = 1e-3
FEW = 20  # below this, a term's intervals and tests need more care than the others'


class Shares(NamedTuple):
    n_clusters: int
    total: Array  # Σγ by term
    squares: Array


def shares_of(block: Block, unit_rows: Array) -> Shares | None:
    """For linear functions of θ of unit length, whose shares therefore add up to 1."""
    chosen = block.leverage > _NEGLIGIBLE
    if not chosen.any():
        return None
    block = block.select(chosen)
    shares = block.layout.sum(block.layout.weigh(np.square(unit_rows @ block.X)))
    return Shares(shares.shape[1], shares.sum(axis=1), np.vecdot(shares, shares))


def effective_clusters(shares: Shares | None, n_clusters: int, n_terms: int) -> Array:
    """The clusters that were passed over are taken to share the rest evenly."""
    counted, total, squares = shares or Shares(0, np.zeros(n_terms), np.zeros(n_terms))
    rest = (1 - total).clip(0) if counted < n_clusters else 0.0
    spread = squares + rest**2 / max(n_clusters - counted, 1)
    effective = np.full(n_terms, float(n_clusters))  # also for an aliased term, which has no shares
    return np.divide((total + rest) ** 2, spread, out=effective, where=spread > 0).clip(
        1, n_clusters
    )


class Leverages(NamedTuple):
    """Factors of the most leveraged clusters' information, which give γ for any linear function."""

    factors: Array  # (rows, rank), cluster after cluster
    counts: Array  # of each cluster's rows there
    totals: Array  # each cluster's leverage

    def merge(self, other: "Leverages") -> "Leverages":
        return Leverages(*map(np.concatenate, zip(self, other, strict=True))).largest()

    def largest(self) -> "Leverages":
        if len(self.totals) <= KEPT:
            return self
        # Ties go together, or the order of the rows would choose among them.
        is_kept = self.totals > np.sort(self.totals)[-KEPT - 1] * (1 + 1e-6)
        factors = self.factors[is_kept.repeat(self.counts)]
        return Leverages(factors, self.counts[is_kept], self.totals[is_kept])

    def shares(self, unit: Array) -> Shares | None:
        """For functions (rows, expectiles, rank) of unit length."""
        if not len(self.counts):
            return None
        squares = np.square(unit @ self.factors.T).sum(axis=1)
        shares = np.add.reduceat(squares, self.counts.cumsum() - self.counts, axis=1)
        return Shares(len(self.counts), shares.sum(axis=1), np.vecdot(shares, shares))


def leverages_of(block: Block) -> Leverages | None:
    chosen = block.leverage > _NEGLIGIBLE
    if not chosen.any():
        return None
    block = block.select(chosen)
    rooted, rank = block.layout.root_weigh(block.X), len(block.X)
    stacks = (rooted[:, rows].T.reshape(-1, size, rank) for size, _, rows in block.layout.runs)
    factors = np.vstack([np.reshape(np.linalg.qr(one, mode="r"), (-1, rank)) for one in stacks])
    return Leverages(factors, np.minimum(block.layout.sizes, rank), block.leverage).largest()


def count_between(between: Array) -> int:
    """How many terms vary only between clusters, from the sum of `between_information`."""
    return int(np.count_nonzero(np.linalg.eigvalsh(between) > 1 - 1e-8))


def between_information(block: Block) -> Array:
    weights = block.layout.sum(block.layout.row_weights)
    return block.weighted_totals / weights @ block.weighted_totals.T

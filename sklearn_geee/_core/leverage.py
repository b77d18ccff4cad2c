"""Clusters that alone determine some combination of the coefficients.

The effective number of clusters behind each coefficient.

With γ_i the share of a coefficient's least-squares information that lies in cluster i (its partial
leverage), the number is 1 / Σγ². It is n if all clusters count alike, and about 7 for a treatment
that 6 of 60 clusters get.

What the design alone says of how many clusters stand behind each estimate.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from sklearn_geee._core.basis import Basis
from sklearn_geee._core.blocks import Block
from sklearn_geee._core.panel import Panel, sum_records
from sklearn_geee._typing import Array

# A cluster with this leverage in some direction is the only one with data there.
LEVERAGE_ONE = 1 - 1e-6


class LeverageOne(NamedTuple):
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


def leverage_one_directions(block: Block) -> dict[int, Array]:
    """By cluster, an orthonormal basis of the directions in which no other cluster has data."""
    clusters, found = block.clusters, {}
    for cluster in (block.leverage > LEVERAGE_ONE).nonzero()[0].tolist():
        rows = slice(clusters.starts[cluster], clusters.starts[cluster] + clusters.sizes[cluster])
        rooted = block.X[:, rows] * clusters.root_weights[rows]
        leverages, axes = _principal_axes(rooted)
        if leverages.max() > LEVERAGE_ONE:
            found[cluster] = axes[:, leverages > LEVERAGE_ONE]
    return found


def _principal_axes(X: Array) -> tuple[Array, Array]:
    """Eigenvalues and eigenvectors of XXᵀ, by whichever way is cheaper for its shape."""
    if X.shape[1] > len(X):
        return np.linalg.eigh(X @ X.T)
    axes, lengths, _ = np.linalg.svd(X, full_matrices=False)
    return lengths**2, axes


def find_leverage_one(block: Block) -> LeverageOne | None:
    return sum_records(
        LeverageOne(1, axes @ axes.T) for axes in leverage_one_directions(block).values()
    )


# No γ exceeds the cluster's leverage, so clusters below this cannot bring a number under 1,000.
_NEGLIGIBLE = 1e-3
FEW_CLUSTERS = 20  # below this, a term's intervals and tests need more care than the others'


class PartialLeverages(NamedTuple):
    n_clusters: int
    total: Array  # Σγ by term
    squares: Array


def partial_leverages(block: Block, unit_rows: Array) -> PartialLeverages | None:
    """For linear functions of θ of unit length, whose shares therefore add up to 1."""
    chosen = block.leverage > _NEGLIGIBLE
    if not chosen.any():
        return None
    block = block.select(chosen)
    shares = block.clusters.sum(block.clusters.weigh(np.square(unit_rows @ block.X)))
    return PartialLeverages(shares.shape[1], shares.sum(axis=1), np.vecdot(shares, shares))


def effective_clusters(shares: PartialLeverages | None, n_clusters: int, n_terms: int) -> Array:
    """The clusters that were passed over are taken to share the rest evenly."""
    counted, total, squares = shares or PartialLeverages(0, np.zeros(n_terms), np.zeros(n_terms))
    rest = (1 - total).clip(0) if counted < n_clusters else 0.0
    spread = squares + rest**2 / max(n_clusters - counted, 1)
    effective = np.full(n_terms, float(n_clusters))  # also for an aliased term, which has no shares
    return np.divide((total + rest) ** 2, spread, out=effective, where=spread > 0).clip(
        1, n_clusters
    )


class LeverageFactors(NamedTuple):
    """Factors of the most leveraged clusters' information, which give γ for any linear function."""

    factors: Array  # (rows, rank), cluster after cluster
    counts: Array  # of each cluster's rows there
    totals: Array  # each cluster's leverage

    def merge(self, other: "LeverageFactors") -> "LeverageFactors":
        return LeverageFactors(*map(np.concatenate, zip(self, other, strict=True))).largest()

    def largest(self) -> "LeverageFactors":
        if len(self.totals) <= N_KEPT:
            return self
        # Ties go together, or the order of the rows would choose among them.
        is_kept = self.totals > np.sort(self.totals)[-N_KEPT - 1] * (1 + 1e-6)
        factors = self.factors[is_kept.repeat(self.counts)]
        return LeverageFactors(factors, self.counts[is_kept], self.totals[is_kept])

    def shares(self, unit: Array) -> PartialLeverages | None:
        """For functions (rows, expectiles, rank) of unit length."""
        if not len(self.counts):
            return None
        squares = np.square(unit @ self.factors.T).sum(axis=1)
        shares = np.add.reduceat(squares, self.counts.cumsum() - self.counts, axis=1)
        return PartialLeverages(len(self.counts), shares.sum(axis=1), np.vecdot(shares, shares))


def leverage_factors(block: Block) -> LeverageFactors | None:
    chosen = block.leverage > _NEGLIGIBLE
    if not chosen.any():
        return None
    block = block.select(chosen)
    rooted, rank = block.clusters.root_weigh(block.X), len(block.X)
    stacks = (rooted[:, rows].T.reshape(-1, size, rank) for size, _, rows in block.clusters.runs)
    factors = np.vstack([np.reshape(np.linalg.qr(one, mode="r"), (-1, rank)) for one in stacks])
    return LeverageFactors(
        factors, np.minimum(block.clusters.sizes, rank), block.leverage
    ).largest()


def count_between(between: Array) -> int:
    """How many terms vary only between clusters, from the sum of `between_information`."""
    return int(np.count_nonzero(np.linalg.eigvalsh(between) > 1 - 1e-8))


def between_information(block: Block) -> Array:
    weights = block.clusters.sum(block.clusters.row_weights)
    return block.weighted_totals / weights @ block.weighted_totals.T


_FEWEST_SPARE = 4  # clusters beyond the terms that vary only between them: t then has 2 degrees


class LeverageSummary(NamedTuple):
    """What the design alone says of how many clusters stand behind each estimate."""

    leverage_one: LeverageOne | None
    effective_clusters: Array  # by term
    leverages: LeverageFactors | None  # only if some term has few effective clusters
    n_between_terms: int | None  # only if the terms are many for the clusters
    n_leverage_one_terms: int

    def why_no_covariance(self, n_clusters: int, n_terms: int, is_exact: bool) -> str | None:
        """Return the reason why the fit can have no standard errors at all, if there is one."""
        # A term that one cluster determines, such as its own intercept, costs the others nothing.
        are_few = n_clusters <= (n_terms - self.n_leverage_one_terms or n_terms)
        # Nor do terms that vary within the clusters, such as periods, bar a single term's interval.
        if are_few and n_clusters - max(self.n_between_terms or 0, 1) < _FEWEST_SPARE:
            return (
                f"they need more clusters ({n_clusters}) than terms ({n_terms}). "
                "Use fewer terms or more clusters"
            )
        return "the fit is exact, so no spread can be estimated" if is_exact else None


def summarize_leverage_later(
    panel: Panel, term_rows: Array, n_clusters: int, n_terms: int
) -> Callable[[], LeverageSummary]:
    """Return a function that gives the summary. Its sums are taken during the panel's next pass.

    `term_rows` is (terms, rank), and holds each coefficient as a linear function of θ.
    """
    unit_rows = term_rows / np.linalg.norm(term_rows, axis=1, keepdims=True).clip(1e-300)
    sums = panel.sum_later(partial(_leverage_sums, unit_rows))

    def summarize() -> LeverageSummary:
        leverage_one, shares = sums()
        effective = effective_clusters(shares, n_clusters, len(unit_rows))
        of_testable = effective
        if leverage_one is not None:
            of_testable = effective[~leverage_one.determines(unit_rows)]
        leverages = n_between = None
        # A combination of terms can have somewhat fewer effective clusters than any one of them.
        if (of_testable < 1.5 * min(FEW_CLUSTERS, n_clusters / 2)).any():
            leverages = panel.sum(leverage_factors)
        n_determined = leverage_one.n_terms if leverage_one else 0
        if n_terms - n_determined > n_clusters / 2:
            n_between = count_between(panel.sum(between_information)) - n_determined
        return LeverageSummary(leverage_one, effective, leverages, n_between, n_determined)

    return summarize


def _leverage_sums(
    unit_rows: Array, block: Block
) -> tuple[LeverageOne | None, PartialLeverages | None]:
    return find_leverage_one(block), partial_leverages(block, unit_rows)


N_KEPT = 200


def unpenalized_term_rows(basis: Basis, penalized: list[int]) -> Array:
    """The terms as functions of θ. All but the bends are taken as if each curve were a line.

    The basis hardly penalises the bends. Beside them, a term such as the main effect of `by` would
    seem to rest on the one cluster at the end of a curve.
    """
    rows = basis.term_rows
    if n_penalized := np.count_nonzero(~basis.aliased[penalized]):
        rows[: penalized[0], -n_penalized:] = 0.0
    return rows

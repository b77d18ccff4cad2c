"""How many clusters stand behind each estimate, judged from the design alone.

The columns are orthonormal, so the clusters' least-squares informations Hᵢ = XᵢᵀWᵢXᵢ add up to I.
The *leverage* of cluster i is the trace of Hᵢ. Two things follow from the Hᵢ:

- Where Hᵢ has an eigenvalue of one, no other cluster has data in that direction. Such a cluster
  *of leverage one* alone determines a combination of the coefficients, and leaves no residual from
  which a sandwich could estimate its variance.
- For a linear function aᵀθ with |a| = 1, the *partial leverage* γᵢ = aᵀHᵢa is the proportion of its
  information that lies in cluster i. The *effective number of clusters* is 1 / Σγᵢ². It is n if all
  clusters count alike, and about 7 for a treatment that 6 of 60 clusters get.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np

from sklearn_geee._core.basis import Basis
from sklearn_geee._core.blocks import Block
from sklearn_geee._core.panel import Panel, sum_records
from sklearn_geee._typing import Array

# A leverage above this counts as one.
LEVERAGE_ONE = 1 - 1e-6
# A term with fewer effective clusters than this needs more care in its intervals and tests.
FEW_CLUSTERS = 20
# A fit stores the influences, and the leverage factors, of at most this many clusters.
N_KEPT = 200
# In choosing those clusters, sizes within this relative difference count as tied.
TIE_TOLERANCE = 1e-6
# No γᵢ exceeds its cluster's leverage, so clusters with less leverage than this cannot bring an
# effective number under 1,000. Their partial leverages are not computed.
_NEGLIGIBLE = 1e-3
# Standard errors need this many clusters beyond the terms that vary only between clusters. The t
# distribution then has 2 degrees of freedom.
_FEWEST_SPARE = 4

# The number of clusters that were counted, and their Σγᵢ and Σγᵢ² for each linear function.
PartialLeverageSums: TypeAlias = tuple[int, Array, Array]


class LeverageOne(NamedTuple):
    """The clusters that alone determine some combination of the coefficients."""

    n_clusters: int
    projector: Array  # (rank, rank), the orthogonal projector onto those combinations

    @property
    def n_terms(self) -> int:
        """The number of independent combinations that single clusters determine."""
        return round(self.projector.trace())

    def determines(self, in_basis: Array) -> Array:
        """Return whether each linear function of θ, (..., rank), involves those combinations."""
        along = ((in_basis @ self.projector) ** 2).sum(axis=-1)
        return along > 1e-10 * (in_basis**2).sum(axis=-1)


class LeverageFactors(NamedTuple):
    """Factors Fᵢ with FᵢᵀFᵢ = Hᵢ, for the clusters of largest leverage.

    They give γᵢ = |Fᵢa|² for any linear function a, after the data is gone.
    """

    factors: Array  # (Σ counts, rank), the Fᵢ stacked cluster after cluster
    counts: Array  # the number of rows of each Fᵢ
    totals: Array  # the leverage of each cluster

    def merge(self, other: "LeverageFactors") -> "LeverageFactors":
        return LeverageFactors(*map(np.concatenate, zip(self, other, strict=True))).largest()

    def largest(self) -> "LeverageFactors":
        """Return the factors of at most `N_KEPT` clusters, those of largest leverage."""
        if len(self.totals) <= N_KEPT:
            return self
        # Tied clusters are dropped together, or the order of the rows would choose among them.
        is_kept = self.totals > np.sort(self.totals)[-N_KEPT - 1] * (1 + TIE_TOLERANCE)
        factors = self.factors[is_kept.repeat(self.counts)]
        return LeverageFactors(factors, self.counts[is_kept], self.totals[is_kept])

    def shares(self, unit: Array) -> PartialLeverageSums | None:
        """Sum the partial leverages of `unit`: (functions, q, rank), each of unit length."""
        if not len(self.counts):
            return None
        squares = np.square(unit @ self.factors.T).sum(axis=1)
        gammas = np.add.reduceat(squares, self.counts.cumsum() - self.counts, axis=1)
        return _sum_over_clusters(gammas)


class LeverageSummary(NamedTuple):
    """What a fit needs to know about the leverage of its clusters."""

    leverage_one: LeverageOne | None
    effective_clusters: Array  # (terms,)
    leverages: LeverageFactors | None  # only if some term has few effective clusters
    n_between_terms: int | None  # terms that vary only between clusters; None if terms are few
    n_leverage_one_terms: int  # terms that single clusters determine

    def why_no_covariance(self, n_clusters: int, n_terms: int, is_exact: bool) -> str | None:
        """Return the reason why the fit can have no standard errors at all, if there is one."""
        # A term that one cluster determines, such as its own intercept, costs the others nothing.
        n_counted = (n_terms - self.n_leverage_one_terms) or n_terms
        # Terms that vary within clusters, such as periods, do not bar a single term's interval.
        n_spare = n_clusters - max(self.n_between_terms or 0, 1)
        if n_clusters <= n_counted and n_spare < _FEWEST_SPARE:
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
    get_sums = panel.sum_later(partial(_leverage_sums, unit_rows))

    def summarize() -> LeverageSummary:
        leverage_one, partial_leverages = get_sums()
        effective = effective_clusters(partial_leverages, n_clusters, len(unit_rows))
        of_testable = effective
        if leverage_one is not None:
            of_testable = effective[~leverage_one.determines(unit_rows)]
        leverages = n_between = None
        # A combination of terms can have somewhat fewer effective clusters than any one of them.
        if (of_testable < 1.5 * min(FEW_CLUSTERS, n_clusters / 2)).any():
            leverages = panel.sum(_leverage_factors)
        n_determined = leverage_one.n_terms if leverage_one else 0
        if n_terms - n_determined > n_clusters / 2:
            n_between = _count_between_terms(panel) - n_determined
        return LeverageSummary(leverage_one, effective, leverages, n_between, n_determined)

    return summarize


def unpenalized_term_rows(basis: Basis, penalized: list[int]) -> Array:
    """Return each term as a linear function of θ, as (terms, rank), for measuring leverage.

    The terms before the `penalized` columns are taken as if those columns were absent. The basis
    gives them only a slight penalty, so beside them an ordinary term could seem to rest on the one
    cluster at the end of a penalised term's range.
    """
    rows = basis.term_rows
    if n_penalized := np.count_nonzero(~basis.aliased[penalized]):
        rows[: penalized[0], -n_penalized:] = 0.0
    return rows


def effective_clusters(sums: PartialLeverageSums | None, n_clusters: int, n_terms: int) -> Array:
    """Return 1 / Σγᵢ² for each of `n_terms` linear functions, between 1 and `n_clusters`.

    The clusters that `sums` does not count are taken to divide the remaining information equally.
    """
    n_counted, total, squares = sums or (0, np.zeros(n_terms), np.zeros(n_terms))
    rest = (1 - total).clip(0) if n_counted < n_clusters else 0.0
    all_squares = squares + rest**2 / max(n_clusters - n_counted, 1)
    effective = np.full(n_terms, float(n_clusters))  # An aliased term, whose γᵢ are 0, keeps this.
    np.divide((total + rest) ** 2, all_squares, out=effective, where=all_squares > 0)
    return effective.clip(1, n_clusters)


def find_leverage_one(block: Block) -> LeverageOne | None:
    """Return the block's clusters of leverage one, or None if it has none."""
    return sum_records(
        LeverageOne(1, axes @ axes.T) for axes in leverage_one_directions(block).values()
    )


def leverage_one_directions(block: Block) -> dict[int, Array]:
    """Map each cluster of leverage one to the directions in which no other cluster has data.

    The directions are the orthonormal columns of an array of shape (rank, directions).
    """
    clusters, directions = block.clusters, {}
    for cluster in (block.leverage > LEVERAGE_ONE).nonzero()[0].tolist():
        rows = slice(clusters.starts[cluster], clusters.starts[cluster] + clusters.sizes[cluster])
        leverages, axes = _principal_axes(block.X[:, rows] * clusters.root_weights[rows])
        if leverages.max() > LEVERAGE_ONE:
            directions[cluster] = axes[:, leverages > LEVERAGE_ONE]
    return directions


def _principal_axes(X: Array) -> tuple[Array, Array]:
    """Return the eigenvalues and eigenvectors of XXᵀ, by the cheaper method for the shape of X."""
    if X.shape[1] > len(X):
        return np.linalg.eigh(X @ X.T)
    axes, singular_values, _ = np.linalg.svd(X, full_matrices=False)
    return singular_values**2, axes


def _leverage_sums(
    unit_rows: Array, block: Block
) -> tuple[LeverageOne | None, PartialLeverageSums | None]:
    return find_leverage_one(block), _partial_leverages(block, unit_rows)


def _partial_leverages(block: Block, unit_rows: Array) -> PartialLeverageSums | None:
    """Sum the partial leverages of `unit_rows`: (functions, rank), each of unit length."""
    is_counted = block.leverage > _NEGLIGIBLE
    if not is_counted.any():
        return None
    block = block.select(is_counted)
    gammas = block.clusters.sum(block.clusters.weigh(np.square(unit_rows @ block.X)))
    return _sum_over_clusters(gammas)


def _sum_over_clusters(gammas: Array) -> PartialLeverageSums:
    """Return the number of clusters, Σγᵢ and Σγᵢ², from `gammas` of shape (functions, clusters)."""
    return gammas.shape[1], gammas.sum(axis=1), np.vecdot(gammas, gammas)


def _leverage_factors(block: Block) -> LeverageFactors | None:
    """Return the factors of a block's clusters. Each Fᵢ is the R of the QR of Wᵢ^½·Xᵢ."""
    is_counted = block.leverage > _NEGLIGIBLE
    if not is_counted.any():
        return None
    block = block.select(is_counted)
    weighted, rank = block.clusters.root_weigh(block.X), len(block.X)
    factors = []
    for size, _, rows in block.clusters.runs:
        by_cluster = weighted[:, rows].T.reshape(-1, size, rank)
        factors.append(np.reshape(np.linalg.qr(by_cluster, mode="r"), (-1, rank)))
    counts = np.minimum(block.clusters.sizes, rank)
    return LeverageFactors(np.vstack(factors), counts, block.leverage).largest()


def _count_between_terms(panel: Panel) -> int:
    """Return how many independent terms vary only between clusters.

    The cluster means hold all the information on such a term, which gives an eigenvalue of one.
    """
    between = panel.sum(_between_information)
    return int(np.count_nonzero(np.linalg.eigvalsh(between) > 1 - 1e-8))


def _between_information(block: Block) -> Array:
    """Return XᵀWX with each row replaced by the weighted mean of its cluster."""
    weights = block.clusters.sum(block.clusters.row_weights)
    return block.weighted_totals / weights @ block.weighted_totals.T

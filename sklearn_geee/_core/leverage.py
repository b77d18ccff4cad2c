"""How many clusters stand behind each estimate, judged from the design alone.

The columns are orthonormal, so the clusters' least-squares informations Hᵢ = XᵢᵀWᵢXᵢ add up to I.
The *leverage* of cluster i is the trace of Hᵢ. Two things follow from the Hᵢ:

- Where Hᵢ has an eigenvalue of one, no other cluster has data in that direction. Such a cluster
  *of leverage one* alone determines a combination of the coefficients, and leaves no residual from
  which a sandwich could estimate its variance.
- For a linear function aᵀθ with |a| = 1, the *partial leverage* γᵢ = aᵀHᵢa is the proportion of its
  information that lies in cluster i. The *effective number of clusters* is 1 / Σγᵢ². It is n if all
  clusters count alike, and about 7 for a treatment that 6 of 60 clusters get.

Two checks of the design are summed here too: whether a few clusters hold most of the weight, and
whether the exposure, in an offset or in the weights of a rate, differs with the predictors.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np

from sklearn_geee._core.basis import Basis
from sklearn_geee._core.blocks import Block
from sklearn_geee._core.families import Binomial, Family, Tweedie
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
# An offset differs with a predictor if its slope on it is this many standard errors (p < 0.01).
_OFFSET_Z = 2.58
# A number is whole up to this relative error, which allows for rates kept in single precision.
_WHOLE_TOLERANCE = 1e-6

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

    def partial_leverages(self, unit: Array) -> PartialLeverageSums | None:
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
    effective_by_weight: float | None = None  # (ΣWᵢ)² / ΣWᵢ²; see `_weight_sums`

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
    panel: Panel,
    term_rows: Array,
    n_clusters: int,
    n_terms: int,
    mean: tuple[Family, Array] | None = None,
) -> Callable[[], LeverageSummary]:
    """Return a function that gives the summary. Its sums are taken during the panel's next pass.

    `term_rows` is (terms, rank), and holds each coefficient as a linear function of θ. `mean` has
    the family, and θ in the fit of the mean, on which the rows' working weights depend.
    """
    unit_rows = term_rows / np.linalg.norm(term_rows, axis=1, keepdims=True).clip(1e-300)
    get_sums = panel.sum_later(partial(_leverage_sums, unit_rows, mean))

    def summarize() -> LeverageSummary:
        leverage_one, partial_leverages, weights = get_sums()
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
        by_weight = None if weights is None else float(weights[0] ** 2 / weights[1])
        return LeverageSummary(
            leverage_one, effective, leverages, n_between, n_determined, by_weight
        )

    return summarize


def is_rate_later(panel: Panel, family: Family, is_weighted: bool) -> Callable[[], bool]:
    """Return a function that tells whether y is a rate whose case weight is its exposure.

    Under the Poisson and binomial families it is if some y is not a whole number. The exposure of a
    proportion is its number of trials. Other families expect fractions, so there y times the weight
    must also be whole in every row. Equal weights differ with no predictor, and so add no bias. The
    sums are taken during the panel's next pass, in which the weights must have the user's scale.
    """
    is_for_counts = isinstance(family.distribution, Binomial) or family.distribution == Tweedie(1.0)
    if not (is_weighted and (is_for_counts or _depends_on_exposure(family))):
        return lambda: False
    get_counts = panel.sum_later(_count_fractions)
    return lambda: bool(get_counts()[0] and (is_for_counts or not get_counts()[1]))


def offset_products_later(
    panel: Panel, family: Family, mean: Array, is_rate: bool
) -> Callable[[], Array | None]:
    """Defer the first sums of `exposure_bias_later`. `mean` is θ in the fit of the mean.

    They are None unless an offset, or the weight of a rate, stands for an exposure.
    """
    if not (is_rate or _depends_on_exposure(family)):
        return lambda: None
    return panel.sum_later(partial(_offset_products, family, mean, is_rate))


def exposure_bias_later(
    panel: Panel,
    term_rows: Array,
    family: Family,
    mean: Array,
    is_rate: bool,
    products: Array | None,
    critical: float = _OFFSET_Z,
) -> Callable[[Array], Array | None]:
    """Return a function of θ, (q, rank), that gives the bias from unequal exposure, (q, terms).

    A total over the exposure t has a coefficient of variation proportional to 1/√t, if its parts
    are independent. So, roughly, is the log ratio b of its expectile to its mean, which therefore
    changes by −b/2 for each unit of log t. The bias is −b·γ/2, where γ is the term's coefficient in
    a regression of the offset on the predictors. It is zero where chance can explain γ, as judged
    by `critical` and a sandwich variance that is summed during the panel's next pass. If `is_rate`,
    the log of the case weight is added to the offset. Under another link than the log, b is the
    difference on the scale of that link, and the log of the case weight replaces the offset.
    """
    if products is None:
        return lambda theta: None
    means = products[0] / products[0, 0]  # of 1, the columns and the offset
    inverse = np.linalg.pinv(products[1:-1, 1:-1], hermitian=True)
    fitted = inverse @ (products[1:-1, -1] - products[1:-1, 0] * means[-1])
    to_terms = term_rows @ inverse
    job = partial(_offset_variances, family, mean, is_rate, means[-1], fitted, to_terms)
    get_variances, slopes = panel.sum_later(job), term_rows @ fitted

    def bias(theta: Array) -> Array:
        differs = slopes**2 > critical**2 * get_variances()
        differs &= ~np.isclose(slopes, 1.0, rtol=1e-6)  # Such a term is the offset itself.
        log_ratios = (theta - mean) @ means[1:-1]
        return np.outer(-log_ratios / 2, np.where(differs, slopes, 0.0))

    return bias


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
    unit_rows: Array, mean: tuple[Family, Array] | None, block: Block
) -> tuple[LeverageOne | None, PartialLeverageSums | None, Array | None]:
    weights = _weight_sums(mean, block)
    return find_leverage_one(block), _partial_leverages(block, unit_rows), weights


def _weight_sums(mean: tuple[Family, Array] | None, block: Block) -> Array | None:
    """Return ΣWᵢ and ΣWᵢ², where Wᵢ is a cluster's total working weight, or None if all are 1."""
    if mean is not None and not mean[0].is_linear:
        weights = _working_weights(*mean, block)
    elif block.clusters.weights is not None:
        weights = block.clusters.case_weigh(np.ones(len(block.y)))
    else:
        return None
    totals = block.clusters.sum(weights)
    return np.array([totals.sum(), totals @ totals])


def _working_weights(family: Family, theta: Array, block: Block) -> Array:
    """Return each row's case weight times (dμ/dη)² / ν(μ), which is μ under a Poisson family."""
    fitted = family.link.inverse(block.predictor(theta))
    derivative, std = family.link.derivative(fitted), family.distribution.std(fitted)
    roots = np.ones(len(fitted)) if derivative is None else derivative
    return block.clusters.case_weigh(np.square(roots if std is None else roots / std))


def _depends_on_exposure(family: Family) -> bool:
    """Return whether the family has a log link, and a relative spread that exposure can change.

    A gamma response is modelled with one coefficient of variation at any exposure.
    """
    distribution = family.distribution
    is_exempt = isinstance(distribution, Tweedie) and distribution.power >= 2
    return family.link_name == "log" and not is_exempt


def _count_fractions(block: Block) -> Array:
    """Count the rows in which y is not a whole number, and those in which c·y is not, as (2,)."""
    values = np.array([block.y, block.clusters.case_weigh(block.y)])
    return (abs(values - values.round()) > _WHOLE_TOLERANCE * abs(values)).sum(axis=1)


def _log_exposure(family: Family, is_rate: bool, block: Block) -> Array | None:
    """Return the offset of a log link, plus the log of the case weight of a rate, as (rows,)."""
    offset = block.offset if _depends_on_exposure(family) else None
    if not is_rate:
        return offset
    log_weights = np.log(block.clusters.case_weigh(np.ones(len(block.y))))
    return log_weights if offset is None else log_weights + offset


def _offset_products(family: Family, mean: Array, is_rate: bool, block: Block) -> Array | None:
    """Return the weighted products of 1, the columns and the offset, as (rank + 2, rank + 2)."""
    if (offset := _log_exposure(family, is_rate, block)) is None:
        return None
    columns = np.vstack([np.ones(len(block.y)), block.X, offset])
    return (columns * _working_weights(family, mean, block)) @ columns.T


def _offset_variances(
    family: Family,
    mean: Array,
    is_rate: bool,
    center: float,
    fitted: Array,
    to_terms: Array,
    block: Block,
) -> Array:
    """Return one block's part of the sandwich variances of the offset's regression, as (terms,)."""
    offset = _log_exposure(family, is_rate, block)
    assert offset is not None
    residuals = offset - center - fitted @ block.X
    scores = block.clusters.dot(block.X, residuals * _working_weights(family, mean, block))
    return np.square(to_terms @ scores).sum(axis=1)


def _partial_leverages(block: Block, unit_rows: Array) -> PartialLeverageSums | None:
    """Sum the partial leverages of `unit_rows`: (functions, rank), each of unit length."""
    is_counted = block.leverage > _NEGLIGIBLE
    if not is_counted.any():
        return None
    block = block.select(is_counted)
    projected = unit_rows @ block.X
    gammas = block.clusters.sum(block.clusters.weigh(np.square(projected, out=projected)))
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

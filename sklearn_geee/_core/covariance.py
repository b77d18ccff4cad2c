"""The covariance types. `COVARIANCE_TYPES` has one entry for each value of `cov_type`.

Other modules read an entry's flags. To add a type, write a function from a `Sandwich` to its
`Covariances`, and give it an entry in the table at the end of this file. The sandwich itself is
computed in `sandwich.py`.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag

from sklearn_geee._core.basis import Basis
from sklearn_geee._core.blocks import Block
from sklearn_geee._core.influence import (
    InfluenceFunction,
    LargestInfluences,
    diagonal_blocks,
    symmetric_root,
)
from sklearn_geee._core.panel import Reduction
from sklearn_geee._core.sandwich import Covariances, Sandwich, influence_sizes
from sklearn_geee._typing import Array

# The serial correlation of common shocks is held below this, so that their variance stays finite.
_MAX_PERSISTENCE = 0.9
# The proportion of the periods' variance that is due to common shocks counts as at least this many
# standard errors of a serial correlation. Otherwise noise would pass for weak, persistent shocks.
_FEWEST_STD_ERRORS = 4
# An estimate rests on few periods if fewer than this many adjacent ones hold this proportion of its
# information, or if by their information all the periods are worth fewer than half as many.
_FEW_ADJACENT, _MOST_INFORMATION = 10, 2 / 3
# The model has period effects if the periods' indicators have this mean leverage.
_PERIOD_EFFECTS_LEVERAGE = 0.8


class CovarianceType(NamedTuple):
    """How one `cov_type` is computed, and what the rest of the package needs to know about it."""

    compute: Callable[[Sandwich], Covariances]
    # Intervals and tests use t and F, and not the normal and χ².
    has_t_reference: bool = False
    # It trusts the working covariance. So it has no blocks between expectiles, and it exists even
    # for a term that a single cluster determines.
    is_model_based: bool = False
    # It deletes each cluster in turn, which is impossible for a cluster of leverage one.
    leaves_one_out: bool = False
    # It needs times and the independence correlation, and the cluster bootstrap does not apply.
    clusters_by_time: bool = False
    # If the covariance is Σ dᵢdᵢᵀ, this gives a block's dᵢ. It spares the bootstrap a full fit.
    influences: Callable[[InfluenceFunction, Block], Array] | None = None


def estimate_covariances(
    sandwich: Sandwich, cov_type: str, is_unsupported: Array, bias: Array | None = None
) -> Covariances:
    """Compute the covariances of θ under `cov_type`.

    The rows and columns of an expectile are NaN where `is_unsupported`, of shape (q,), is true.
    `bias` is an allowance for the bias of penalised terms, which is added to every covariance.
    """
    kind = COVARIANCE_TYPES[cov_type]
    covariances = kind.compute(sandwich)
    if bias is not None:
        # The ends of a penalised term's range rest on few clusters, so it needs the bias reduction.
        reduced = covariances.bias_reduced + bias
        covariances = covariances._replace(
            reported=covariances.reported + bias if kind.is_model_based else reduced,
            robust=reduced,
            bias_reduced=reduced.copy(),
            observed=None if covariances.observed is None else covariances.observed + bias,
        )
    if is_unsupported.any():
        unknown = is_unsupported.repeat(sandwich.basis.transform.shape[1])
        reported, robust, reduced, observed, *_ = covariances
        for matrix in (reported, robust, reduced, observed):
            if matrix is not None:
                matrix[unknown] = matrix[:, unknown] = np.nan
    return covariances


def _robust(sandwich: Sandwich) -> Covariances:
    """Report the paper's sandwich, Σ dᵢdᵢᵀ with dᵢ = B⁻¹sᵢ."""
    return sandwich.by_cluster()


def _bias_reduced(sandwich: Sandwich) -> Covariances:
    """Report Σ dᵢdᵢᵀ with dᵢ = (B − Bᵢ)⁻¹sᵢ, which is Mancl and DeRouen's (2001) at τ = 0.5."""
    covariances = sandwich.by_cluster(corrects_every_cluster=True)
    return covariances._replace(reported=covariances.bias_reduced)


def _naive(sandwich: Sandwich) -> Covariances:
    """Report the model-based covariance B⁻¹ (σ²G) B⁻ᵀ. CIC and tests still need the sandwich."""
    assert sandwich.model_based is not None  # Fits that have none refuse this type beforehand.
    return sandwich.by_cluster()._replace(reported=sandwich.model_based())


def _two_way(sandwich: Sandwich) -> Covariances:
    """Report the sandwich by cluster, plus that by time, less that by both.

    This is the estimator of Cameron, Gelbach and Miller (2011), with negative eigenvalues clipped.
    It takes the periods as independent. The covariance of the skew-corrected interval does not: it
    adds 2a/(1 − a)·f·Σdₜ² to each term's variance, with the a and f of `_persistence`.
    """
    by_cluster, basis = sandwich.by_cluster(), sandwich.basis
    periods, by_both, lagged = sandwich.panel.sum(partial(_period_sums, sandwich.influence))
    times, by_time = periods.value
    if len(times) < 2:
        raise ValueError(
            "cov_type='two_way' needs several times, but all rows have the same one. Check the "
            "times, or use another cov_type."
        )
    robust = _without_negatives(by_cluster.robust + by_time @ by_time.T - by_both, basis)

    # Deleting one of T like periods moves the estimate by T / (T − 1) times its influence.
    deleted = by_time * len(times) / (len(times) - 1)
    # A term that rests on one period, as in an event study, has no variance by time, and the sum
    # above leaves it next to none at all. So in the bias-reduced covariance the times can only add.
    added = _without_negatives(deleted @ deleted.T - by_both, basis)
    reduced = by_cluster.bias_reduced + added

    # The terms' coordinates, with the intercept at the predictors' means, for all the expectiles.
    q = len(sandwich.precision)
    to_terms = np.kron(np.eye(q), basis.transform[~basis.aliased])
    to_theta, of_terms = np.linalg.inv(to_terms), to_terms @ deleted
    of_cells = (np.vecdot(to_terms @ products, to_terms) for products in (by_both, lagged))
    persistence, due_to_shocks = _persistence(to_terms @ by_time, *of_cells)
    inflation = (1 + persistence) / (1 - persistence)  # of the variance of a sum, under an AR(1)
    increase = due_to_shocks * (inflation - 1)
    persistent = to_theta @ (np.sqrt(increase)[:, None] * of_terms)
    by_shocks = added + persistent @ persistent.T
    by_subjects = by_cluster.bias_reduced if by_cluster.observed is None else by_cluster.observed
    observed = by_subjects + by_shocks

    # The number of periods limits only a term that owes most of its variance to them.
    rests_on_periods = np.vecdot(to_terms @ (by_shocks - by_subjects), to_terms) > 0
    effective = np.full((q, len(basis.aliased)), np.inf)
    counts = np.where(rests_on_periods, len(times) / inflation, np.inf)
    effective[:, ~basis.aliased] = counts.reshape(q, -1)
    effective = np.minimum(effective, informative_periods(sandwich, basis.term_rows))

    # The periods' influences grow with their variance, so that they keep their skewness.
    inflated = to_theta @ (np.sqrt(1 + increase)[:, None] * of_terms)
    of_periods = LargestInfluences.among(inflated, influence_sizes(sandwich.precision, inflated))
    largest = by_cluster.largest_influences.merge(of_periods)
    return Covariances(robust, robust, reduced, observed, largest, None, len(times), effective)


def period_means(sandwich: Sandwich) -> tuple[Array, Array, Array]:
    """Return each period's mean row of X, as (rank, T), its total weight, and (XᵀWX)⁺."""
    periods, gram = sandwich.panel.sum(partial(_design_sums, sandwich.columns))
    totals, weights = periods.value[1][:-1], periods.value[1][-1]
    return totals / weights.clip(1e-300), weights, np.linalg.pinv(gram, rcond=1e-10, hermitian=True)


def informative_periods(sandwich: Sandwich, rows: Array) -> Array:
    """Return the number of periods on which each linear function of θ rests, as (q, functions).

    The fit absorbs the shocks of a few periods that determine an estimate, so its residuals cannot
    show them, and the count comes from the design. For a row c of `rows`, (functions, rank), period
    t has the information vₜ = Σ w·(cᵀ(XᵀWX)⁺x)² over its rows.

    The count is infinite if it is not small, or if there is no sign of common shocks. That sign is
    that dₜ² is on average over twice the sum of its cells' squared influences. Every period counts
    equally in that average, so that those with little information reveal the shocks.
    """
    means, weights, inverse = period_means(sandwich)
    job = partial(_information_sums, sandwich.influence, sandwich.columns, rows, rows @ inverse)
    sums = sandwich.panel.sum(job).value[1].reshape(-1, len(rows), len(weights))
    information, (by_time, by_cells) = sums[0], np.split(sums[1:], 2)
    totals = information.sum(axis=1, keepdims=True).clip(1e-300)
    proportions = information / totals

    is_used = (proportions > 1e-12) & (by_cells > 0)
    ratios = np.divide(by_time**2, by_cells, out=np.zeros(by_time.shape), where=is_used)
    has_shocks = ratios.sum(axis=2) > 2 * is_used.sum(axis=2)
    period_leverages = weights * np.vecdot(means.T @ inverse, means.T)
    if period_leverages.mean() > _PERIOD_EFFECTS_LEVERAGE:
        # A period effect is meant to include its period's shock.
        between_periods = (rows @ inverse @ means) ** 2 @ weights
        has_shocks &= between_periods < totals[:, 0] / 2

    # The count is Kish's, or the shortest run of periods that holds most of the information.
    counts = 1 / np.vecdot(proportions, proportions).clip(1e-300)
    counts[counts >= _FEW_ADJACENT / 2 - 1e-9] = np.inf
    cumulative = np.pad(proportions.cumsum(axis=1), ((0, 0), (1, 0)))
    for length in range(1, min(_FEW_ADJACENT, len(weights))):
        most = (cumulative[:, length:] - cumulative[:, :-length]).max(axis=1)
        counts = np.minimum(counts, np.where(most > _MOST_INFORMATION + 1e-9, length, np.inf))
    return np.where(has_shocks, counts, np.inf)


def _design_sums(
    columns: Array | None, block: Block
) -> tuple[Reduction[tuple[Array, Array]], Array]:
    """Return one block's Σw·x and Σw in each period, as (rank + 1, times), and its XᵀWX."""
    X = block.X if columns is None else block.X[columns]
    weighted = block.clusters.weigh(np.vstack([X, np.ones(len(block.y))]))
    by_period = Reduction(_sum_by_key(block.clusters.times, weighted), _merge_periods)
    return by_period, weighted[:-1] @ X.T


def _information_sums(
    influence: InfluenceFunction, columns: Array | None, rows: Array, loadings: Array, block: Block
) -> Reduction[tuple[Array, Array]]:
    """Return one block's vₜ, dₜ and Σd² over cells, stacked as ((1 + 2q)·functions, times)."""
    X, clusters = block.X if columns is None else block.X[columns], block.clusters
    times, period = clusters.visits
    by_row = rows @ influence.by_row(block).reshape(-1, *X.shape)
    keys = clusters.cluster_of_row * len(times) + period
    cells, by_cell = _sum_by_key(keys, np.concatenate(by_row))
    _, influences = _sum_by_key(cells % len(times), np.vstack([by_cell, by_cell**2]))
    distinct, information = _sum_by_key(clusters.times, clusters.weigh((loadings @ X) ** 2))
    return Reduction((distinct, np.vstack([information, influences])), _merge_periods)


def _persistence(
    by_time: Array, cell_squares: Array, within_clusters: Array
) -> tuple[Array, Array]:
    """Return the serial correlation a of each term's shocks, and their proportion f of Σdₜ².

    `by_time` holds the influences dₜ of the T periods in order, as (terms, T). Their serial
    correlation is r = Σdₜdₜ₊₁ / Σdₜ². The products `within_clusters` are left out of its numerator,
    because the sandwich by cluster has them already. The cells' own errors, whose squares add up to
    `cell_squares`, dilute r by the factor f. So

        a = r/f + (1 + 3r/f)/T,    f = 1 − cell_squares / Σdₜ²,

    where the second term of a removes its bias. a is held from 0 to 0.9, and f from 4/√T to 1.
    """
    n_periods, squares = by_time.shape[1], np.vecdot(by_time, by_time)
    products = np.vecdot(by_time[:, :-1], by_time[:, 1:]) - within_clusters
    squares = squares.clip(1e-300)
    r, f = products / squares, 1 - np.minimum(cell_squares, squares) / squares
    f = np.maximum(f, min(_FEWEST_STD_ERRORS / np.sqrt(n_periods), 1.0))
    return (r / f + (1 + 3 * r / f) / n_periods).clip(0, _MAX_PERSISTENCE), f


def _period_sums(
    influence: InfluenceFunction, block: Block
) -> tuple[Reduction[tuple[Array, Array]], Array, Array]:
    """Return one block's part of the three further sums that two-way clustering needs.

    The first is the distinct times with the total influence of each, as (q·rank, times). The
    second is Σ d·dᵀ over the cells, where a cell holds the rows of one cluster at one time. The
    third is the same sum of each cell's d with that of its cluster's next cell.
    """
    by_row, clusters = influence.by_row(block), block.clusters
    times, period = clusters.visits
    cells, by_cell = _sum_by_key(clusters.cluster_of_row * len(times) + period, by_row)
    has_next = np.diff(cells // len(times)) == 0
    periods = Reduction(_sum_by_key(clusters.times, by_row), _merge_periods)
    return periods, by_cell @ by_cell.T, (by_cell[:, :-1] * has_next) @ by_cell[:, 1:].T


def _merge_periods(first: tuple[Array, Array], second: tuple[Array, Array]) -> tuple[Array, Array]:
    """Combine the times and total influences of two blocks, which may have different times."""
    times, influences = zip(first, second, strict=True)
    return _sum_by_key(np.concatenate(times), np.hstack(influences))


def _sum_by_key(keys: Array, columns: Array) -> tuple[Array, Array]:
    """Return the distinct keys, and for each one the sum of the columns that have it."""
    distinct, which = np.unique(keys, return_inverse=True)
    indicators = sparse.csr_array((np.ones(len(keys)), (np.arange(len(keys)), which)))
    return distinct, columns @ indicators


def _without_negatives(covariance: Array, basis: Basis) -> Array:
    """Make a covariance of θ positive semidefinite, keeping each term's variance if it is positive.

    So a standard error does not depend on which other terms or expectiles stand beside it.
    """
    if not np.isfinite(covariance).all():
        return covariance
    # Clip the block of each expectile, in the coordinates of the terms.
    to_terms = basis.transform[~basis.aliased]
    to_theta, q = np.linalg.inv(to_terms), len(covariance) // len(to_terms)
    blocks = [
        to_theta @ _clip_keeping_variances(to_terms @ block @ to_terms.T) @ to_theta.T
        for block in diagonal_blocks(covariance, q)
    ]
    if q == 1:
        return blocks[0]
    # Clip the whole matrix. That changes its diagonal blocks, so transform them back to `blocks`.
    in_diagonal_block = block_diag(*map(np.ones_like, blocks))
    joint = _clip_eigenvalues(np.where(in_diagonal_block, block_diag(*blocks), covariance))
    restorers = [
        symmetric_root(block) @ np.linalg.pinv(symmetric_root(changed), rcond=1e-7, hermitian=True)
        for block, changed in zip(blocks, diagonal_blocks(joint, q), strict=True)
    ]
    restore = block_diag(*restorers)
    return restore @ joint @ restore.T


def _clip_keeping_variances(covariance: Array) -> Array:
    """Clip the eigenvalues on the scale of correlations, then restore the positive variances."""
    variances = covariance.diagonal()
    std = np.sqrt(abs(variances)).clip(1e-150)
    clipped = _clip_eigenvalues(covariance / np.outer(std, std))
    std /= np.sqrt(np.where(variances > 0, clipped.diagonal(), 1.0))
    return clipped * np.outer(std, std)


def _clip_eigenvalues(matrix: Array) -> Array:
    """Return the symmetric `matrix` with its negative eigenvalues set to zero."""
    values, axes = np.linalg.eigh(matrix)
    return (axes * values.clip(0)) @ axes.T


def _standard_influences(influence: InfluenceFunction, block: Block) -> Array:
    return influence.by_cluster(block)


def _leave_one_out_influences(influence: InfluenceFunction, block: Block) -> Array:
    return influence.with_leave_one_out(block).leave_one_out


COVARIANCE_TYPES = {
    "robust": CovarianceType(_robust, influences=_standard_influences),
    "bias_reduced": CovarianceType(
        _bias_reduced,
        has_t_reference=True,
        leaves_one_out=True,
        influences=_leave_one_out_influences,
    ),
    "naive": CovarianceType(_naive, is_model_based=True),
    "two_way": CovarianceType(_two_way, has_t_reference=True, clusters_by_time=True),
}

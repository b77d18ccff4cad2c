"""The covariance types. `COVARIANCE_TYPES` has one entry for each value of `cov_type`.

No other module compares the names. To add a type, write a function from a `Sandwich` to its
`Covariances`, and give it an entry in the table at the end of this file.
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
from sklearn_geee._core.sandwich import Covariances, Sandwich, influence_sizes
from sklearn_geee._typing import Array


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
        # The ends of a penalised curve rest on few clusters, so it always takes the bias reduction.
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
    """The paper's sandwich: Σ dᵢdᵢᵀ with dᵢ = B⁻¹sᵢ."""
    return sandwich.by_cluster()


def _bias_reduced(sandwich: Sandwich) -> Covariances:
    """Σ dᵢdᵢᵀ with dᵢ = (B − Bᵢ)⁻¹sᵢ, which is Mancl and DeRouen's (2001) at τ = 0.5."""
    covariances = sandwich.by_cluster(corrects_every_cluster=True)
    return covariances._replace(reported=covariances.bias_reduced)


def _naive(sandwich: Sandwich) -> Covariances:
    """The model-based covariance B⁻¹ (σ²G) B⁻ᵀ. The sandwich is still needed for CIC and tests."""
    assert sandwich.model_based is not None  # fits that have none refuse this type beforehand
    return sandwich.by_cluster()._replace(reported=sandwich.model_based())


def _two_way(sandwich: Sandwich) -> Covariances:
    """The sandwich by cluster, plus that by time, less that by both.

    This is the estimator of Cameron, Gelbach and Miller (2011), with negative eigenvalues clipped.
    """
    by_cluster, basis = sandwich.by_cluster(), sandwich.basis
    (times, by_time), by_both = sandwich.panel.sum(partial(_period_sums, sandwich.influence))
    if len(times) < 2:
        raise ValueError("cov_type='two_way' needs several times, and the data has one.")
    robust = _without_negatives(by_cluster.robust + by_time @ by_time.T - by_both, basis)

    # Deleting one of T like periods moves the estimate by T / (T − 1) times its influence.
    deleted = by_time * len(times) / (len(times) - 1)
    # A term that rests on one period, as in an event study, has no variance by time, and the sum
    # above leaves it next to none at all. So in the bias-reduced covariance the times can only add.
    added = _without_negatives(deleted @ deleted.T - by_both, basis)
    reduced = by_cluster.bias_reduced + added
    observed = reduced.copy() if by_cluster.observed is None else by_cluster.observed + added
    of_periods = LargestInfluences.among(deleted, influence_sizes(sandwich.precision, deleted))
    largest = by_cluster.largest_influences.merge(of_periods)
    return Covariances(robust, robust, reduced, observed, largest, None, len(times))


class _Periods(NamedTuple):
    times: Array
    changes: Array  # (expectiles × rank, times)

    def merge(self, other: "_Periods") -> "_Periods":
        changes = np.hstack([self.changes, other.changes])
        return _Periods(*_totals(np.append(self.times, other.times), changes))


def _period_sums(influence: InfluenceFunction, block: Block) -> tuple[_Periods, Array]:
    changes, clusters = influence.by_row(block), block.clusters
    times, period = clusters.visits
    _, by_both = _totals(clusters.owner * len(times) + period, changes)
    return _Periods(*_totals(clusters.times, changes)), by_both @ by_both.T


def _totals(keys: Array, columns: Array) -> tuple[Array, Array]:
    """The distinct keys, and the sum of each one's columns."""
    distinct, which = np.unique(keys, return_inverse=True)
    return distinct, columns @ sparse.csr_array((np.ones(len(keys)), (np.arange(len(keys)), which)))


def _without_negatives(covariance: Array, basis: Basis) -> Array:
    """With negative eigenvalues clipped, but each term's own variance kept if it is positive.

    So a standard error does not depend on which other terms or expectiles stand beside it.
    """
    if not np.isfinite(covariance).all():
        return covariance
    to_terms = basis.transform[~basis.aliased]
    back, q = np.linalg.inv(to_terms), len(covariance) // len(to_terms)
    blocks = [
        back @ _clip_terms(to_terms @ one @ to_terms.T) @ back.T
        for one in diagonal_blocks(covariance, q)
    ]
    if q == 1:
        return blocks[0]
    own = block_diag(*blocks)
    joint = _clip(np.where(block_diag(*map(np.ones_like, blocks)), own, covariance))
    restore = block_diag(
        *(
            symmetric_root(wanted)
            @ np.linalg.pinv(symmetric_root(clipped), rcond=1e-7, hermitian=True)
            for wanted, clipped in zip(blocks, diagonal_blocks(joint, q), strict=True)
        )
    )
    return restore @ joint @ restore.T


def _clip_terms(covariance: Array) -> Array:
    variances = covariance.diagonal()
    std = np.sqrt(abs(variances)).clip(1e-150)
    clipped = _clip(covariance / np.outer(std, std))
    std /= np.sqrt(np.where(variances > 0, clipped.diagonal(), 1.0))
    return clipped * np.outer(std, std)


def _clip(matrix: Array) -> Array:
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

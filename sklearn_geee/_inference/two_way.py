"""Clustering by unit and by time: V by unit, plus V by time, less V by both."""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag

from sklearn_geee._inference.covariance import Covariances, Influences, influence_sizes
from sklearn_geee._inference.influence import Influence, diagonal_blocks
from sklearn_geee._inference.leading import Leading
from sklearn_geee._inference.simultaneous import symmetric_root
from sklearn_geee._panel.basis import Basis
from sklearn_geee._panel.blocks import Block
from sklearn_geee._panel.panel import Panel
from sklearn_geee._typing import Array


class _Periods(NamedTuple):
    times: Array
    changes: Array  # (expectiles × rank, times)

    def merge(self, other: "_Periods") -> "_Periods":
        changes = np.hstack([self.changes, other.changes])
        return _Periods(*_totals(np.append(self.times, other.times), changes))


def by_unit_and_time(
    panel: Panel, influences: Influences, by_unit: Covariances, basis: Basis
) -> tuple[Covariances, int]:
    """The covariances, and the number of periods."""
    (times, changes), by_both = panel.sum(partial(_sums, influences.own))
    if len(times) < 2:
        raise ValueError("cov_type='two_way' needs several times, and the data has one.")
    # Deleting one of T like periods moves the estimate T / (T − 1) times its plain influence.
    deleted = changes * len(times) / (len(times) - 1)
    robust = _without_negatives(by_unit.robust + changes @ changes.T - by_both, basis)
    # A term that rests on one period, as in an event study, has no variance by time, and the sum
    # leaves it next to none at all. So in the cautious covariances the times can only add.
    added = _without_negatives(deleted @ deleted.T - by_both, basis)
    reduced = by_unit.reduced + added
    observed = reduced.copy() if by_unit.observed is None else by_unit.observed + added
    periods = Leading.among(deleted, influence_sizes(influences.stiffness, deleted))
    return Covariances(robust, reduced, observed, by_unit.leading.merge(periods), None), len(times)


def _sums(influence: Influence, block: Block) -> tuple[_Periods, Array]:
    changes, layout = influence.by_row(block), block.layout
    times, period = layout.visits
    _, by_both = _totals(layout.owner * len(times) + period, changes)
    return _Periods(*_totals(layout.times, changes)), by_both @ by_both.T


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

"""The standard errors of a quantile model, which include the search for each level.

A curve is moved along a direction v until the proportion q of the responses lies below it. With dᵢ
the influence of cluster i on the curve at a given position, its influence after that search is

    dᵢ* = dᵢ − v·[Σₜ w(1{rᵢₜ < 0} − q) + fᵀdᵢ] / (fᵀv),    f = Σ w·x·K(r)

where K is a normal kernel, so that f estimates the derivative in θ of the weight below the curve.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from math import pi, sqrt
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.linalg import block_diag

from sklearn_geee._core.blocks import Block
from sklearn_geee._core.covariance import COVARIANCE_TYPES
from sklearn_geee._core.influence import InfluenceFunction, Influences, diagonal_blocks
from sklearn_geee._core.panel import Panel, Reduction
from sklearn_geee._core.result import Result
from sklearn_geee._core.sandwich import Bread
from sklearn_geee._typing import Array

# From a block to each curve's standardised residuals and minus their derivative in η, each of shape
# (curves, rows).
Residuals: TypeAlias = Callable[[Block], tuple[Array, Array]]

# Quantiles are first located among these bins, whose widths are about 1% of the values.
_BIN_EDGES = np.sinh(np.linspace(-20, 20, 4001)) / 100


class CurveInfluence(NamedTuple):
    """The influence function of curves that are linear combinations of fitted expectiles."""

    inner: InfluenceFunction  # of the expectiles
    mixing: Array  # (curves, expectiles)
    # The search for the levels, which is left out if `residuals` is None:
    residuals: Residuals | None = None
    levels: Array = np.empty(0)
    densities: Array = np.empty(0)  # f, as (curves, rank)
    directions: Array = np.empty(0)  # v / (fᵀv), as (curves, rank)

    def by_cluster(self, block: Block) -> Array:
        return self._of_curves(self.inner.by_cluster(block), block)

    def with_leave_one_out(self, block: Block) -> Influences:
        both = self.inner.with_leave_one_out(block)
        return Influences(*(self._of_curves(influences, block) for influences in both))

    def by_row(self, block: Block) -> Array:
        return self._of_curves(self.inner.by_row(block), block, by_row=True)

    def _of_curves(self, influences: Array, block: Block, by_row: bool = False) -> Array:
        """Turn influences of shape (expectiles·rank, n) into those of shape (curves·rank, n)."""
        mixed = mix(self.mixing, influences)
        if self.residuals is None:
            return mixed
        excess = block.clusters.weigh((self.residuals(block)[0] < 0) - self.levels[:, None])
        by_curve = mixed.reshape(len(self.mixing), -1, mixed.shape[1])
        excess = excess if by_row else block.clusters.sum(excess)
        excess += np.einsum("kj,kjc->kc", self.densities, by_curve)
        return (by_curve - self.directions[:, :, None] * excess[:, None]).reshape(mixed.shape)


def mix(mixing: Array, stacked: Array) -> Array:
    """Combine the expectiles' parts of `stacked`, from (expectiles·rank, n) to (curves·rank, n)."""
    by_expectile = stacked.reshape(mixing.shape[1], -1)
    return (mixing @ by_expectile).reshape(-1, stacked.shape[1])


def with_search_variance(
    result: Result,
    bread: Bread,
    mixing: Array,
    directions: Array,
    levels: Sequence[float],
    residuals: Residuals,
) -> Result:
    """Add to the skew-corrected interval's covariance what the search for the levels adds.

    The curves of `result` are `mixing` times the expectiles of `bread`, and `directions` holds each
    curve's v. The search lowers some variances, but only through the noisy density f. So only the
    positive part of the change is added, and no variance is less than it is with or without it.
    """
    sandwich, n_curves = bread.sandwich(None), len(mixing)
    bandwidth = _bandwidth(sandwich.panel, residuals, levels, result.n_rows)
    densities = sandwich.panel.sum(partial(_densities, residuals, bandwidth))
    rates = np.vecdot(densities, directions)[:, None]
    directions = np.divide(directions, rates, out=np.zeros_like(directions), where=rates > 0)

    known = CurveInfluence(sandwich.observed or sandwich.influence, mixing)
    searched = CurveInfluence(
        known.inner, mixing, residuals, np.array(levels), densities, directions
    )
    precision = sandwich.precision.mean(axis=0, keepdims=True).repeat(n_curves, axis=0)
    cov_type = result.cov_type if result.covariance_type.clusters_by_time else "robust"
    blocks = []
    for influence in (known, searched):
        of_curves = replace(sandwich, influence=influence, observed=None, precision=precision)
        covariances = COVARIANCE_TYPES[cov_type].compute(of_curves)
        corrected = (
            covariances.bias_reduced if covariances.observed is None else covariances.observed
        )
        blocks.append(diagonal_blocks(corrected, n_curves))
    added = block_diag(*map(_positive_change, *blocks))
    return replace(result, observed_covariance=result.skew_corrected().covariance + added)


def _positive_change(before: Array, after: Array) -> Array:
    """Return the positive part of `after` − `before`, in a way that no change of basis alters."""
    variances, axes = np.linalg.eigh(before + after)
    is_kept = variances > 1e-12 * variances[-1]
    axes, std = axes[:, is_kept], np.sqrt(variances[is_kept])
    changes, directions = np.linalg.eigh((axes / std).T @ (after - before) @ (axes / std))
    factor = (axes * std) @ directions * np.sqrt(changes.clip(0))
    return factor @ factor.T


def _bandwidth(panel: Panel, residuals: Residuals, levels: Sequence[float], n_rows: int) -> float:
    """Return Silverman's 0.9·min(sd, IQR / 1.34)·N^(−1/5), for the central curve's residuals."""
    central = partial(_of_one_curve, residuals, int(np.argmin(abs(np.array(levels) - 0.5))))
    weight, total, squares = panel.sum(partial(_moments, central))
    std = np.sqrt(max(squares / weight - (total / weight) ** 2, 1e-300))
    lower, upper = weighted_quantiles(panel, central, [0.25, 0.75], std)
    return float(0.9 * min(std, (upper - lower) / 1.34 or std) * n_rows**-0.2)


def _of_one_curve(residuals: Residuals, curve: int, block: Block) -> Array:
    return residuals(block)[0][curve]


def _moments(values_of: Callable[[Block], Array], block: Block) -> Array:
    """Return Σw, Σw·z and Σw·z² over the finite values z."""
    values = values_of(block)
    is_finite = np.isfinite(values)
    values, weights = values[is_finite], block.clusters.row_weights[is_finite]
    return np.array([weights.sum(), weights @ values, weights @ values**2])


def _densities(residuals: Residuals, bandwidth: float, block: Block) -> Array:
    """Return f for each curve, as (curves, rank)."""
    values, derivatives = residuals(block)
    kernel = np.exp(-0.5 * (values / bandwidth).clip(-30, 30) ** 2) / (bandwidth * sqrt(2 * pi))
    return block.clusters.weigh(kernel * derivatives) @ block.X.T


def weighted_quantiles(
    panel: Panel, values_of: Callable[[Block], Array], levels: Sequence[float], scale: float = 1.0
) -> Array:
    """Return weighted quantiles of the rows' values, which are roughly of the size `scale`.

    A distinct value has the level of the weight below it plus half its own, and the quantiles
    interpolate between those. Infinite values count by their weight, but no quantile lies beyond
    the finite ones. The first pass counts the values in bins, and the second gathers only the bins
    around each level, so the rows never have to be in one place.
    """
    edges = scale * _BIN_EDGES
    below_all, by_bin, above_all = panel.sum(partial(_bin_weights, values_of, edges))
    occupied = by_bin.nonzero()[0]
    up_to = below_all + by_bin[occupied].cumsum()
    targets = np.array(levels) * (up_to[-1] + above_all)
    near = (up_to.searchsorted(targets)[:, None] + [-1, 0, 1]).clip(0, len(occupied) - 1)
    gathered = panel.sum(partial(_values_in_bins, values_of, edges, occupied[np.unique(near)]))
    values, weights = _merge_ties(*gathered.value)

    bins = edges.searchsorted(values)
    before = weights.cumsum() - weights
    within_bin = before - before[bins.searchsorted(bins)]
    below_bin = below_all + by_bin.cumsum() - by_bin
    return np.interp(targets, below_bin[bins] + within_bin + weights / 2, values)


def _bin_weights(
    values_of: Callable[[Block], Array], edges: Array, block: Block
) -> tuple[float, Array, float]:
    """Return the weight at −∞, that of the finite values in each bin, and that at +∞."""
    values, weights = values_of(block), block.clusters.row_weights
    by_bin = np.bincount(edges.searchsorted(values), weights * np.isfinite(values), len(edges) + 1)
    return weights[np.isneginf(values)].sum(), by_bin, weights[np.isposinf(values)].sum()


def _values_in_bins(
    values_of: Callable[[Block], Array], edges: Array, bins: Array, block: Block
) -> Reduction[Array]:
    """Return the distinct values in these bins and their weights, as (2, values)."""
    values = values_of(block)
    is_inside = np.isin(edges.searchsorted(values), bins) & np.isfinite(values)
    distinct = _merge_ties(values[is_inside], block.clusters.row_weights[is_inside])
    return Reduction(distinct, partial(np.append, axis=1))


def _merge_ties(values: Array, weights: Array) -> Array:
    """Merge values that differ by rounding alone, which depends on the order of the rows."""
    order = values.argsort()
    values, weights = values[order], weights[order]
    is_first = np.diff(values, prepend=-np.inf) > 1e-10 * abs(values)
    return np.array([values[is_first], np.bincount(is_first.cumsum() - 1, weights)])

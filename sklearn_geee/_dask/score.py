"""The score D² = 1 − loss of the model / loss of the best constant, as sums over partitions."""

from collections.abc import Callable
from functools import partial
from typing import TypeAlias

import numpy as np

from sklearn_geee._core.blocks import Block
from sklearn_geee._core.cluster_index import ClusterIndex
from sklearn_geee._core.expectiles import tilt
from sklearn_geee._core.panel import Reduction
from sklearn_geee._dask.panel import DaskPanel
from sklearn_geee._dask.partitions import map_partitions
from sklearn_geee._input.roles import Arguments
from sklearn_geee._typing import Array

# Each round of the search for the best constant narrows its bracket to one of this many intervals.
_INTERVALS = 1024
_ROUNDS = 5

# This maps a partition to its complete rows' predictions (rows, levels), responses and weights.
Observe: TypeAlias = Callable[[Arguments], tuple[Array, Array, Array]]


def d2_on_dask(observe: Observe, levels: Array, is_pinball: bool, given: Arguments) -> Array:
    """Return D² at each level, in the expectile loss or, if `is_pinball`, in the quantile loss."""
    panel = DaskPanel.of(map_partitions(partial(_as_blocks, observe), given))
    constants = _best_constants(panel, levels, is_pinball)
    loss, baseline = panel.sum(partial(_losses, levels, is_pinball, constants))
    return np.where(baseline > 0, 1 - loss / baseline.clip(1e-300), loss == 0)


def _as_blocks(observe: Observe, given: Arguments) -> list[Block]:
    """Return one partition as a block, with the predictions as X and the rows in order of y."""
    if not len(given.X):
        return []
    predictions, y, weights = observe(given)
    if not len(y):
        return []
    order = y.argsort()
    clusters = ClusterIndex(np.array([len(y)]), np.empty(0), weights[order])
    return [Block(predictions[order].T, y[order], clusters)]


def _best_constants(panel: DaskPanel, levels: Array, is_pinball: bool) -> Array:
    """Return the expectile or quantile of y at each level, by a grid search on its equation."""
    if (y_range := panel.sum(_range_of_y)) is None:
        raise ValueError("No complete row is left to score. Check X, y and sample_weight.")
    low, high = (np.full(len(levels), end.value) for end in y_range)
    columns = np.arange(len(levels))
    for _ in range(_ROUNDS):
        points = np.linspace(low, high, _INTERVALS + 1)  # (points, levels)
        equation = panel.sum(partial(_estimating_function, levels, is_pinball, points))
        n_below_root = (equation > 0).sum(axis=0).clip(1, _INTERVALS)
        low, high = points[n_below_root - 1, columns], points[n_below_root, columns]
    return high


def _range_of_y(block: Block) -> tuple[Reduction[float], Reduction[float]]:
    """Return the least and the greatest response of a block that is sorted by y."""
    return Reduction(block.y[0], min), Reduction(block.y[-1], max)


def _estimating_function(levels: Array, is_pinball: bool, points: Array, block: Block) -> Array:
    """Return the estimating function of a constant c at `points`, which is (points, levels).

    It is Σ w·ψ·(y − c) for an expectile, and Σ w·(τ − 1[y ≤ c]) for a quantile. Each is
    proportional to minus the derivative of the loss, so it is positive below the best constant.
    """
    weigh = block.clusters.weigh
    cumulative_weight = np.append(0, weigh(np.ones(len(block.y))).cumsum())
    n_below = block.y.searchsorted(points, side="right")
    if is_pinball:
        return levels * cumulative_weight[-1] - cumulative_weight[n_below]
    cumulative_y = np.append(0, weigh(block.y).cumsum())
    residuals_below = cumulative_y[n_below] - points * cumulative_weight[n_below]
    all_residuals = cumulative_y[-1] - points * cumulative_weight[-1]
    return levels * (all_residuals - residuals_below) + (1 - levels) * residuals_below


def _losses(levels: Array, is_pinball: bool, constants: Array, block: Block) -> Array:
    """Return the total loss of the predictions and of the constants, with the shape (2, levels)."""

    def loss(predicted: Array | float, level: float) -> float:
        residuals = block.y - predicted
        tilted = tilt(residuals, level)
        return float(block.clusters.weigh(abs(tilted) if is_pinball else tilted * residuals).sum())

    return np.array([list(map(loss, predicted, levels)) for predicted in (block.X, constants)])

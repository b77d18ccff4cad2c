"""D² on Dask, as sums over the partitions."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np

from sklearn_geee._core.blocks import Block
from sklearn_geee._core.cluster_index import ClusterIndex
from sklearn_geee._core.expectiles import tilt
from sklearn_geee._dask.panel import DaskPanel
from sklearn_geee._dask.partitions import map_partitions
from sklearn_geee._input.roles import Arguments
from sklearn_geee._typing import Array

# Each round narrows the range that holds the best constant to one of this many parts.
_PARTS, _ROUNDS = 1024, 5


# From one partition to its complete rows' predictions (rows, curves), responses and weights.
Observe: TypeAlias = Callable[[Arguments], tuple[Array, Array, Array]]


def d2_on_dask(observe: Observe, levels: Array, is_pinball: bool, given: Arguments) -> Array:
    """D² of each expectile; or of each quantile, in the pinball loss."""
    panel = DaskPanel.of(map_partitions(partial(_observed, observe), given))
    if (ends := panel.sum(_ends)) is None:
        raise ValueError("No complete row is left to score. Check X, y and sample_weight.")
    low, high = (np.full(len(levels), end) for end in ends)
    for _ in range(_ROUNDS):
        points = np.linspace(low, high, _PARTS + 1)
        pull = panel.sum(partial(_pull, levels, is_pinball, points))
        past = (pull > 0).sum(axis=0).clip(1, _PARTS)
        low, high = (points[past - back, np.arange(len(levels))] for back in (1, 0))
    loss, baseline = panel.sum(partial(_losses, levels, is_pinball, high))
    return np.where(baseline > 0, 1 - loss / baseline.clip(1e-300), loss == 0)


def _observed(observe: Observe, given: Arguments) -> list[Block]:
    """Return one partition as a block, with the predictions as X and the rows in order of y."""
    if not len(given.X):
        return []
    predictions, y, weights = observe(given)
    if not len(y):
        return []
    order = y.argsort()
    clusters = ClusterIndex(np.array([len(y)]), np.empty(0), weights[order])
    return [Block(predictions[order].T, y[order], clusters)]


class _Ends(NamedTuple):
    low: float
    high: float

    def merge(self, other: "_Ends") -> "_Ends":
        return _Ends(min(self.low, other.low), max(self.high, other.high))


def _ends(block: Block) -> _Ends:
    return _Ends(block.y[0], block.y[-1])


def _pull(levels: Array, is_pinball: bool, points: Array, block: Block) -> Array:
    """Minus the slope of the loss of a constant, at each point: positive below the best one."""
    ones = np.ones(len(block.y))
    weight, total = (np.append(0, block.clusters.weigh(one).cumsum()) for one in (ones, block.y))
    below = block.y.searchsorted(points, side="right")
    if is_pinball:
        return levels * weight[-1] - weight[below]
    under, everything = (total[rows] - points * weight[rows] for rows in (below, -1))
    return levels * (everything - under) + (1 - levels) * under


def _losses(levels: Array, is_pinball: bool, constants: Array, block: Block) -> Array:
    def loss(predicted: Array | float, level: float) -> float:
        residuals = block.y - predicted
        tilted = tilt(residuals, level)
        return float(block.clusters.weigh(abs(tilted) if is_pinball else tilted * residuals).sum())

    return np.array([list(map(loss, fits, levels)) for fits in (block.X, constants)])

"""One correlation for every pair of rows."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from sklearn_geee._core.blocks import Block, take_rows
from sklearn_geee._core.cluster_index import ClusterIndex
from sklearn_geee._core.correlation.base import (
    Clusters,
    Moments,
    Schedule,
    WorkingCorrelation,
    product_over_rows,
    shrinkage,
)
from sklearn_geee._typing import Array


@dataclass(frozen=True, eq=False)
class Exchangeable(WorkingCorrelation):
    """Any two rows of a cluster have correlation `alpha`.

    Parameters
    ----------
    alpha : float, default=None
        Held at this value if given; otherwise estimated.

    Examples
    --------
    >>> Exchangeable(0.3).matrix([1, 2]).tolist()
    [[1.0, 0.3], [0.3, 1.0]]
    """

    alpha: float | None = None
    uses_time: ClassVar[bool] = False

    @property
    def n_parameters(self) -> int:
        return int(self.alpha is None)

    @property
    def _alpha(self) -> float:
        return self._known(self.alpha)

    def matrix(self, times: ArrayLike) -> Array:
        return np.where(np.eye(np.size(times), dtype=bool), 1.0, self._alpha)

    def prepare(self, schedule: Schedule) -> "Exchangeable":
        lowest = -1 / max(schedule.max_size - 1, 1)
        if self.alpha is not None and not lowest < self.alpha < 1:
            raise ValueError(
                f"With clusters of {schedule.max_size} rows, a fixed exchangeable alpha must lie "
                f"strictly between {lowest:.3g} and 1; got {self.alpha!r}."
            )
        return self

    def sums(self, residuals: Array, clusters: Clusters) -> Array:
        index = clusters._index

        def over_pairs(values: Array) -> float:
            if index.sequential_weights is not None:
                return float(index.sum_before(index.as_earlier(values)) @ index.as_later(values))
            values = index.root_weigh(values)
            totals = index.sum(values)
            return (np.dot(totals, totals) - np.dot(values, values)) / 2

        count = (index.sizes @ index.sizes - len(residuals)) / 2
        weight = count if index.weights is None else over_pairs(np.ones(len(residuals)))
        return np.array([over_pairs(residuals), weight, count])

    def estimate(self, moments: Moments) -> "Exchangeable":
        return Exchangeable(moments.correlation(moments.sums))

    def shrink(self, floor: float, schedule: Schedule) -> "Exchangeable":
        alpha = self._alpha
        kept = shrinkage(min(1 - alpha, 1 + (schedule.max_size - 1) * alpha), floor)
        return self if kept == 1 else Exchangeable(kept * alpha)

    def solve(self, values: Array, clusters: Clusters) -> Array:
        # R⁻¹ = (I − c·11ᵀ) / (1 − α), with c = α / (1 − α + α·m) in a cluster of m rows.
        alpha = self._alpha
        shared = clusters.sum(values) * self._share(clusters.sizes)
        return (values - shared.repeat(clusters.sizes, axis=-1)) / (1 - alpha)

    def _share(self, sizes: Array) -> Array:
        return self._alpha / (1 - self._alpha + self._alpha * sizes)

    def _describe(self) -> str:
        return self.name if self.alpha is None else f"{self.name}, alpha = {self.alpha:.4g}"


def fast_exchangeable_solve(structure: Exchangeable, values: Array, index: ClusterIndex) -> Array:
    solved = take_rows(index.sum(values) * structure._share(index.sizes), index.owner)
    np.subtract(values, solved, out=solved)
    solved *= 1 / (1 - structure._alpha)
    return solved


def fast_exchangeable_products(
    structure: Exchangeable, block: Block, rows: Array
) -> tuple[Array, Array]:
    index, picked, rest = block.clusters, take_rows(block.X, rows), 1 - structure._alpha
    shared = block.totals * structure._share(index.sizes)
    solved = picked - take_rows(shared, index.owner[rows])
    whole = block.gram - np.dot(shared, block.weighted_totals.T)
    return whole / rest, product_over_rows(solved, picked, index, rows) / rest

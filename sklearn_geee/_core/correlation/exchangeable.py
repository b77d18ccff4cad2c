"""The exchangeable correlation R = (1 − α)·I + α·11ᵀ, with one α for every pair of rows."""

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
        # These are the limits within which both eigenvalues (see `shrink`) are positive.
        lowest = -1 / max(schedule.max_size - 1, 1)
        if self.alpha is not None and not lowest < self.alpha < 1:
            raise ValueError(
                f"With clusters of {schedule.max_size} rows, a fixed exchangeable alpha must lie "
                f"strictly between {lowest:.3g} and 1; got {self.alpha!r}."
            )
        return self

    def sums(self, residuals: Array, clusters: Clusters) -> Array:
        """Return Σ w·u·u′, Σ w and the count, over all pairs of rows within clusters.

        The `residuals` u are tilted, and divided by √A.
        """
        index = clusters._index

        def over_pairs(values: Array) -> float:
            if index.sequential_weights is not None:
                return float(index.sum_before(index.as_earlier(values)) @ index.as_later(values))
            # Within a cluster, Σ a·a′ = ((Σ a)² − Σ a²) / 2, so the pairs need not be listed.
            values = index.root_weigh(values)
            totals = index.sum(values)
            return (np.dot(totals, totals) - np.dot(values, values)) / 2

        count = (index.sizes @ index.sizes - len(residuals)) / 2
        weight = count if index.weights is None else over_pairs(np.ones(len(residuals)))
        return np.array([over_pairs(residuals), weight, count])

    def estimate(self, moments: Moments) -> "Exchangeable":
        """Return the structure with α = Σ u·u′ / ((P − p) σ²).

        The sum is over all P = Σ m(m − 1)/2 pairs of rows within clusters, whose sizes are m. This
        is the moment estimate of Liang and Zeger (1986), on the tilted residuals u.
        """
        return Exchangeable(moments.correlation(moments.sums))

    def shrink(self, floor: float, schedule: Schedule) -> "Exchangeable":
        # In a cluster of m rows, the eigenvalues are 1 − α and 1 + (m − 1)·α.
        alpha = self._alpha
        factor = shrinkage(min(1 - alpha, 1 + (schedule.max_size - 1) * alpha), floor)
        return self if factor == 1 else Exchangeable(factor * alpha)

    def solve(self, values: Array, clusters: Clusters) -> Array:
        """Return R⁻¹·values, cluster by cluster, for `values` of shape (..., n_rows).

        In a cluster of m rows, R⁻¹ = (I − c·11ᵀ) / (1 − α), with c = α / (1 − α + α·m).
        """
        alpha = self._alpha
        correction = clusters.sum(values) * self._rank_one_coefficient(clusters.sizes)
        return (values - correction.repeat(clusters.sizes, axis=-1)) / (1 - alpha)

    def _rank_one_coefficient(self, sizes: Array) -> Array:
        """Return the c of `solve` for clusters of the given sizes."""
        return self._alpha / (1 - self._alpha + self._alpha * sizes)

    def _describe(self) -> str:
        return self.name if self.alpha is None else f"{self.name}, alpha = {self.alpha:.4g}"


def fast_exchangeable_solve(structure: Exchangeable, values: Array, index: ClusterIndex) -> Array:
    """Return the same as `Exchangeable.solve`, with only one array of the size of `values`."""
    correction = index.sum(values) * structure._rank_one_coefficient(index.sizes)
    solved = take_rows(correction, index.cluster_of_row)
    np.subtract(values, solved, out=solved)
    solved *= 1 / (1 - structure._alpha)
    return solved


def fast_exchangeable_products(
    structure: Exchangeable, block: Block, rows: Array
) -> tuple[Array, Array]:
    """Return the same as `operations.products`, from the block's cached sums.

    With the c of `Exchangeable.solve`, (1 − α)·XᵀR⁻¹WX = XᵀWX − Σᵢ cᵢ·(Σ x)(Σ w·x)ᵀ, where the
    inner sums are over the rows of cluster i.
    """
    index, divisor = block.clusters, 1 - structure._alpha
    correction = block.totals * structure._rank_one_coefficient(index.sizes)
    over_all = block.gram - np.dot(correction, block.weighted_totals.T)

    X_rows = take_rows(block.X, rows)
    solved = X_rows - take_rows(correction, index.cluster_of_row[rows])
    return over_all / divisor, product_over_rows(solved, X_rows, index, rows) / divisor

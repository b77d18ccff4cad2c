"""What a working correlation may see of the data. These classes are public, and stay as they are.

Each is a narrow view of an inner record, which is therefore free to change.
"""

from dataclasses import dataclass

import numpy as np

from sklearn_geee._panel.census import Census
from sklearn_geee._panel.layout import Layout
from sklearn_geee._typing import Array


class Clusters:
    """Whole clusters laid end to end, each in time order.

    Arrays that go with it have the rows on their last axis.

    Attributes
    ----------
    sizes : ndarray of shape (n_clusters,)
        Rows in each cluster.
    times : ndarray of shape (n_rows,)
        Time of each row, as a number.
    weights : ndarray of shape (n_rows,) or None
        Positive row weights, or None if there are none.
    """

    def __init__(self, sizes: Array, times: Array, weights: Array | None = None) -> None:
        self.sizes, self.times, self.weights = sizes, times, weights
        self._layout = Layout(sizes, times, weights)

    @classmethod
    def _of(cls, layout: Layout) -> "Clusters":
        clusters = cls.__new__(cls)
        clusters.sizes, clusters.times = layout.sizes, layout.times
        clusters.weights, clusters._layout = layout.weights, layout
        return clusters

    def sum(self, values: Array) -> Array:
        """Add up the rows of each cluster: (..., n_rows) to (..., n_clusters)."""
        return self._layout.sum(values)

    def pairs(self, offset: int = 1) -> tuple[Array, Array]:
        """Indices of the earlier and the later row of all pairs `offset` rows apart."""
        return self._layout.pairs(offset)

    def pair_sums(self, residuals: Array, first: Array, second: Array) -> Array:
        """Weighted sum of products, total weight and count of the given pairs of rows.

        A pair weighs the geometric mean of its rows' case weights, times the dropout weight of the
        later one. `Moments.correlation` turns the three sums into an estimate.
        """
        products = residuals[first] * residuals[second]
        weights = self._layout.pair_weights(first, second)
        return np.array([products @ weights, weights.sum(), len(first)])


class Schedule:
    """Sizes and times of all clusters."""

    def __init__(self, census: Census) -> None:
        self._census = census

    @property
    def n_clusters(self) -> int:
        """Number of clusters."""
        return self._census.n_clusters

    @property
    def n_rows(self) -> int:
        """Number of rows."""
        return self._census.n_rows

    @property
    def min_size(self) -> int:
        """Rows in the smallest cluster."""
        return self._census.min_size

    @property
    def max_size(self) -> int:
        """Rows in the largest cluster."""
        return self._census.max_size

    @property
    def duration(self) -> float:
        """The longest time from a cluster's first row to its last."""
        return self._census.duration

    @property
    def visits(self) -> Array | None:
        """The distinct times in order, or None if there are more than 1,000."""
        return self._census.visits

    @property
    def step(self) -> float:
        """The median gap between consecutive visits; 1 if there is no such pair."""
        return self._census.step


@dataclass(frozen=True)
class Moments:
    """What `WorkingCorrelation.estimate` has to go on.

    Attributes
    ----------
    sums : ndarray
        The structure's own `sums`, added over all blocks.
    scale : float
        The variance σ² of the residuals.
    n_terms : int
        The number of independent columns p, intercept included.
    schedule : Schedule
        Sizes and times of all clusters.
    """

    sums: Array
    scale: float
    n_terms: int
    schedule: Schedule

    def correlation(self, pair_sums: Array) -> float:
        """Σ u·u′ / ((pairs − p) σ²) from `Clusters.pair_sums`; 0 with p pairs or fewer."""
        products, weight, count = pair_sums.tolist()
        if count <= self.n_terms:
            return 0.0
        return float(products / weight * count / (count - self.n_terms) / self.scale)

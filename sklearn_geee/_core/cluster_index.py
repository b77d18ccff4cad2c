"""The cluster index: which rows of a block belong to which cluster, at what times and weights."""

import numpy as np

from sklearn_geee._lazy import lazy
from sklearn_geee._typing import Array

# Below this many values per run of clusters, one general NumPy call beats one BLAS call per run.
_LONG_RUN = 2048


class ClusterIndex:
    """Whole clusters laid end to end, each in time order.

    The arrays that its methods take and return have the rows on their last axis.

    Attributes
    ----------
    sizes : ndarray of shape (clusters,)
        The number of rows in each cluster.
    times : ndarray of shape (rows,)
        The time of each row.
    weights : ndarray of shape (rows,) or None
        The positive weight w = c·v of each row: its case weight c times its sequential weight v.
    sequential_weights : ndarray of shape (rows,) or None
        The factor v, such as a dropout weight. It weighs what a visit adds to the earlier ones.
    subgroups : ndarray of shape (rows,) or None
        The code of each row's subgroup. Different clusters may use the same codes.
    """

    def __init__(
        self,
        sizes: Array,
        times: Array,
        weights: Array | None = None,
        sequential_weights: Array | None = None,
        subgroups: Array | None = None,
    ) -> None:
        self.sizes = sizes
        self.times = times
        self.weights = weights
        self.sequential_weights = sequential_weights
        self.subgroups = subgroups

    # Where the clusters are

    @lazy
    def starts(self) -> Array:
        """The first row of each cluster."""
        return self.sizes.cumsum() - self.sizes

    @property
    def ends(self) -> Array:
        """The last row of each cluster."""
        return self.starts + self.sizes - 1

    @lazy
    def cluster_of_row(self) -> Array:
        """The cluster of each row."""
        return np.arange(len(self.sizes)).repeat(self.sizes)

    @lazy
    def linked(self) -> Array:
        """1.0 where a row and the next belong to one cluster, else 0.0. Its length is rows − 1."""
        linked = np.ones(len(self.times) - 1)
        linked[self.starts[1:] - 1] = 0.0
        return linked

    @property
    def has_next(self) -> Array:
        """A mask of the rows that are not the last of their cluster."""
        return np.append(self.linked > 0, False)

    @lazy
    def runs(self) -> list[tuple[int, slice, slice]]:
        """Each run of adjacent clusters of one size, as (size, its clusters, its rows).

        The rows of a run reshape to (clusters, size) without a copy.
        """
        size_changes = (self.sizes[1:] != self.sizes[:-1]).nonzero()[0] + 1
        firsts = [0, *size_changes.tolist()]
        cluster_edges = [*firsts, len(self.sizes)]
        row_edges = [*self.starts[firsts].tolist(), len(self.times)]
        return [
            (int(self.sizes[first]), slice(*cluster_edges[k : k + 2]), slice(*row_edges[k : k + 2]))
            for k, first in enumerate(firsts)
        ]

    @lazy
    def cells(self) -> tuple[Array, Array]:
        """The cell of each row, and the size of each cell. A cell is a subgroup of one cluster."""
        if self.subgroups is None:  # then each cluster is a single cell
            return self.cluster_of_row, self.sizes
        keys = self.cluster_of_row * (int(self.subgroups.max()) + 1) + self.subgroups
        _, cell_of_row, sizes = np.unique(keys, return_inverse=True, return_counts=True)
        return cell_of_row, sizes

    def pairs(self, offset: int = 1) -> tuple[Array, Array]:
        """Return the earlier and the later row of each pair `offset` rows apart in a cluster."""
        first = np.flatnonzero(self.cluster_of_row[offset:] == self.cluster_of_row[:-offset])
        return first, first + offset

    # Times

    @lazy
    def visits(self) -> tuple[Array, Array]:
        """The distinct times, and the index of each row's time among them."""
        return np.unique(self.times, return_inverse=True)

    @lazy
    def patterns(self) -> list[tuple[Array, Array]]:
        """For each of the `runs`, its distinct patterns of visits and the pattern of each cluster.

        The patterns have shape (patterns, size), and hold indices into the distinct times.
        """
        by_run = []
        for size, _, rows in self.runs:
            visits = self.visits[1][rows].reshape(-1, size)
            # Viewed as bytes, each cluster's visits are a single value for `np.unique` to compare.
            as_bytes = visits.view(np.dtype((np.void, visits.itemsize * size))).ravel()
            _, first, pattern_of = np.unique(as_bytes, return_index=True, return_inverse=True)
            by_run.append((visits[first], pattern_of))
        return by_run

    def gaps(self) -> Array:
        """Return the time from each row to the next of its cluster, if it has one."""
        return (self.times[1:] - self.times[:-1])[self.linked > 0]

    @lazy
    def gap_counts(self) -> tuple[Array, Array]:
        """The distinct gaps between consecutive visits, and how often each occurs."""
        gaps = self.gaps()
        if len(gaps) and gaps.min() == gaps.max():  # even gaps need no sort
            return gaps[:1].copy(), np.array([len(gaps)])
        return np.unique(gaps, return_counts=True)

    # Sums within clusters

    def sum(self, values: Array) -> Array:
        """Add up the rows of each cluster: (..., rows) to (..., clusters)."""
        if values.size < _LONG_RUN * len(self.runs):
            return np.add.reduceat(values, self.starts, axis=-1)
        leading = values.shape[:-1]
        totals = np.empty((*leading, len(self.sizes)))
        for size, clusters, rows in self.runs:
            totals[..., clusters] = values[..., rows].reshape(*leading, -1, size) @ np.ones(size)
        return totals

    def dot(self, X: Array, values: Array) -> Array:
        """Return Σ x·value over the rows of each cluster, as (columns, clusters)."""
        if X.size < _LONG_RUN * len(self.runs):
            return self.sum(X * values)
        totals = np.empty((len(X), len(self.sizes)))
        for size, clusters, rows in self.runs:
            # One matrix product for each cluster needs no temporary of the size of X.
            by_cluster = X[:, rows].reshape(len(X), -1, size).swapaxes(0, 1)
            totals[:, clusters] = (by_cluster @ values[rows].reshape(-1, size, 1))[..., 0].T
        return totals

    def means(self, values: Array) -> Array:
        """Return the weighted mean of each cluster: (..., rows) to (..., clusters)."""
        return self.sum(self.weigh(values)) / self.sum(self.row_weights)

    def sum_before(self, values: Array) -> Array:
        """Return for each row the sum of the earlier rows of its cluster. `values` is a vector."""
        totals = np.zeros(len(values))
        for size, _, rows in self.runs:
            earlier = values[rows].reshape(-1, size)[:, :-1]
            totals[rows].reshape(-1, size)[:, 1:] = earlier.cumsum(axis=1)
        return totals

    def cell_sum(self, values: Array) -> Array:
        """Add up the rows of each of the `cells`: (..., rows) to (..., cells)."""
        vectors = values.reshape(-1, values.shape[-1])
        totals = [np.bincount(self.cells[0], vector) for vector in vectors]
        return np.reshape(totals, (*values.shape[:-1], -1))

    # Weights. Without any, the methods that apply them return `values` itself, and not a copy.

    @property
    def row_weights(self) -> Array:
        """The weights w, or ones if there are none."""
        return np.ones(len(self.times)) if self.weights is None else self.weights

    @lazy
    def root_weights(self) -> Array:
        """√w, or ones if there are no weights."""
        return np.ones(len(self.times)) if self.weights is None else np.sqrt(self.weights)

    def weigh(self, values: Array) -> Array:
        """Return w·values."""
        return values if self.weights is None else values * self.weights

    def case_weigh(self, values: Array) -> Array:
        """Return c·values, which leaves out the sequential weights."""
        weighted = self.weigh(values)
        return weighted if self.sequential_weights is None else weighted / self.sequential_weights

    def root_weigh(self, values: Array) -> Array:
        """Return √w·values."""
        return values if self.weights is None else values * self.root_weights

    def pair_weights(self, first: Array, second: Array) -> Array:
        """Return the weight √(c·c′)·v′ of each pair of rows, where ′ marks the later, `second`."""
        ones = np.ones(len(self.times))
        return self.as_earlier(ones)[first] * self.as_later(ones)[second]

    def as_earlier(self, values: Array) -> Array:
        """Return √c·values. That is the factor of a pair's weight from its earlier row."""
        if self.sequential_weights is None:
            return self.root_weigh(values)
        return values * self.root_weights / np.sqrt(self.sequential_weights)

    def as_later(self, values: Array) -> Array:
        """Return √c·v·values. That is the factor of a pair's weight from its later row."""
        if self.sequential_weights is None:
            return self.root_weigh(values)
        return values * self.root_weights * np.sqrt(self.sequential_weights)

    # Derived indexes

    def select(self, chosen: Array) -> tuple["ClusterIndex", Array]:
        """Return the index of the clusters that the mask `chosen` marks, and their row numbers."""
        rows = np.flatnonzero(chosen[self.cluster_of_row])
        return self.of_rows(self.sizes[chosen], rows), rows

    def of_rows(self, sizes: Array, rows: Array) -> "ClusterIndex":
        """Return the index of the given rows, which make clusters of the given sizes."""
        return ClusterIndex(
            sizes,
            self.times[rows],
            optional_rows(self.weights, rows),
            optional_rows(self.sequential_weights, rows),
            optional_rows(self.subgroups, rows),
        )

    def by_runs_of(self, codes: Array) -> "ClusterIndex":
        """Return an index of the same rows, in which each run of equal codes is a cluster."""
        return ClusterIndex(runs_of(codes)[1], self.times, self.weights)

    def normalized(self, mean_weight: float) -> "ClusterIndex":
        """Return the index with its case weights divided by `mean_weight`."""
        if self.weights is None:
            return self
        return self.reweighted(self.weights / mean_weight, self.sequential_weights)

    def reweighted(self, weights: Array, sequential_weights: Array | None) -> "ClusterIndex":
        """Return the index with other weights. `weights` includes the sequential ones."""
        return ClusterIndex(self.sizes, self.times, weights, sequential_weights, self.subgroups)


def runs_of(codes: Array) -> tuple[Array, Array]:
    """Return the start and the length of each run of equal codes."""
    is_edge = np.ones(len(codes) + 1, dtype=bool)
    is_edge[1:-1] = codes[1:] != codes[:-1]
    edges = is_edge.nonzero()[0]
    return edges[:-1], edges[1:] - edges[:-1]


def optional_rows(values: Array | None, rows: Array) -> Array | None:
    """Return `values[rows]`, or None if there are no values."""
    return None if values is None else values[rows]

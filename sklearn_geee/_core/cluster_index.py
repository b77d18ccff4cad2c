"""The layout of the clusters in one block of rows."""

from typing import NamedTuple

import numpy as np

from sklearn_geee._lazy import lazy
from sklearn_geee._typing import Array

# Below this many values per run, one general NumPy call beats one BLAS call per run.
_LONG_RUN = 2048


class Run(NamedTuple):
    """Adjacent clusters of one size: their rows reshape to (clusters, size) without a copy."""

    size: int
    span: slice
    rows: slice


class ClusterIndex:
    """Whole clusters laid end to end, each in time order.

    Arrays that go with it have the rows on their last axis.
    """

    def __init__(
        self,
        sizes: Array,
        times: Array,
        weights: Array | None = None,
        sequential_weights: Array | None = None,
        subgroups: Array | None = None,
    ) -> None:
        self.sizes = sizes  # rows in each cluster
        self.times = times
        self.weights = weights  # of the rows; positive
        self.sequential_weights = (
            sequential_weights  # the factor of `weights` that is not a case weight
        )
        self.subgroups = subgroups  # codes, which may repeat across clusters

    def sum(self, values: Array) -> Array:
        """Add up the rows of each cluster: (..., n_rows) to (..., n_clusters)."""
        if values.size < _LONG_RUN * len(self.runs):
            return np.add.reduceat(values, self.starts, axis=-1)
        lead = values.shape[:-1]
        totals = np.empty((*lead, len(self.sizes)))
        for size, span, rows in self.runs:
            totals[..., span] = values[..., rows].reshape(*lead, -1, size) @ np.ones(size)
        return totals

    def pairs(self, offset: int = 1) -> tuple[Array, Array]:
        """Indices of the earlier and the later row of all pairs `offset` rows apart."""
        first = np.flatnonzero(self.owner[offset:] == self.owner[:-offset])
        return first, first + offset

    def pair_weights(self, first: Array, second: Array) -> Array:
        """The geometric mean of a pair's case weights, times its later row's dropout weight."""
        ones = np.ones(len(self.times))
        return self.as_earlier(ones)[first] * self.as_later(ones)[second]

    def as_earlier(self, values: Array) -> Array:
        """`values` times the part of a pair's weight that comes from its earlier row."""
        if self.sequential_weights is None:
            return self.root_weigh(values)
        return values * self.root_weights / np.sqrt(self.sequential_weights)

    def as_later(self, values: Array) -> Array:
        if self.sequential_weights is None:
            return self.root_weigh(values)
        return values * self.root_weights * np.sqrt(self.sequential_weights)

    def sum_before(self, values: Array) -> Array:
        """For each row, the sum of the earlier rows of its cluster."""
        totals = np.zeros(len(values))
        for size, _, rows in self.runs:
            earlier = values[rows].reshape(-1, size)[:, :-1]
            totals[rows].reshape(-1, size)[:, 1:] = earlier.cumsum(axis=1)
        return totals

    def dot(self, X: Array, values: Array) -> Array:
        """X_iᵀ·values_i for each cluster: (columns, clusters)."""
        return self.sum(X * values)

    def means(self, values: Array) -> Array:
        """Of each cluster, weighted."""
        return self.sum(self.weigh(values)) / self.sum(self.row_weights)

    def by_runs_of(self, codes: Array) -> "ClusterIndex":
        """The same rows, with each run of equal codes as a cluster."""
        return ClusterIndex(runs_of(codes)[1], self.times, self.weights)

    @property
    def row_weights(self) -> Array:
        """Ones, if there are no weights."""
        return np.ones(len(self.times)) if self.weights is None else self.weights

    @property
    def ends(self) -> Array:
        """The last row of each cluster."""
        return self.starts + self.sizes - 1

    @property
    def has_next(self) -> Array:
        """By row, whether its cluster has a later one."""
        return np.append(self.linked > 0, False)

    def weigh(self, values: Array) -> Array:
        return values if self.weights is None else values * self.weights

    def case_weigh(self, values: Array) -> Array:
        weighted = self.weigh(values)
        return weighted if self.sequential_weights is None else weighted / self.sequential_weights

    def root_weigh(self, values: Array) -> Array:
        return values if self.weights is None else values * self.root_weights

    def select(self, chosen: Array) -> tuple["ClusterIndex", Array]:
        """The clusters marked in `chosen`, and the indices of their rows."""
        rows = np.flatnonzero(chosen[self.owner])
        return self.of_rows(self.sizes[chosen], rows), rows

    def of_rows(self, sizes: Array, rows: Array) -> "ClusterIndex":
        parts = (
            optional_rows(one, rows)
            for one in (self.weights, self.sequential_weights, self.subgroups)
        )
        return ClusterIndex(sizes, self.times[rows], *parts)

    def normalized(self, mean_weight: float) -> "ClusterIndex":
        if self.weights is None:
            return self
        return self.reweighted(self.weights / mean_weight, self.sequential_weights)

    def reweighted(self, weights: Array, sequential_weights: Array | None) -> "ClusterIndex":
        return ClusterIndex(self.sizes, self.times, weights, sequential_weights, self.subgroups)

    @lazy
    def starts(self) -> Array:
        return self.sizes.cumsum() - self.sizes

    @lazy
    def owner(self) -> Array:
        """The cluster of each row."""
        return np.arange(len(self.sizes)).repeat(self.sizes)

    @lazy
    def cells(self) -> tuple[Array, Array]:
        """The subgroups, numbered across all clusters: that of each row, and the size of each."""
        if self.subgroups is None:  # each cluster is one
            return self.owner, self.sizes
        keys = self.owner * (int(self.subgroups.max()) + 1) + self.subgroups
        _, cell, sizes = np.unique(keys, return_inverse=True, return_counts=True)
        return cell, sizes

    def cell_sum(self, values: Array) -> Array:
        """Add up the rows of each subgroup: (..., n_rows) to (..., n_subgroups)."""
        totals = [np.bincount(self.cells[0], row) for row in values.reshape(-1, values.shape[-1])]
        return np.reshape(totals, (*values.shape[:-1], -1))

    @lazy
    def root_weights(self) -> Array:
        return np.ones(len(self.times)) if self.weights is None else np.sqrt(self.weights)

    @lazy
    def linked(self) -> Array:
        """1.0 where a row and the next belong to one cluster, else 0.0."""
        linked = np.ones(len(self.times) - 1)
        linked[self.starts[1:] - 1] = 0.0
        return linked

    @lazy
    def gap_counts(self) -> tuple[Array, Array]:
        """The distinct gaps between consecutive visits, and how often each occurs."""
        gaps = self.gaps()
        if len(gaps) and gaps.min() == gaps.max():
            return gaps[:1].copy(), np.array([len(gaps)])
        return np.unique(gaps, return_counts=True)

    def gaps(self) -> Array:
        return (self.times[1:] - self.times[:-1])[self.linked > 0]

    @lazy
    def runs(self) -> list[Run]:
        edges = [0, *((self.sizes[1:] != self.sizes[:-1]).nonzero()[0] + 1).tolist()]
        rows = [*self.starts[edges].tolist(), len(self.times)]
        edges.append(len(self.sizes))
        return [
            Run(int(self.sizes[edges[k]]), slice(*edges[k : k + 2]), slice(*rows[k : k + 2]))
            for k in range(len(edges) - 1)
        ]

    @lazy
    def visits(self) -> tuple[Array, Array]:
        """The distinct times, and the index of each row's time among them."""
        return np.unique(self.times, return_inverse=True)

    @lazy
    def patterns(self) -> list[tuple[Array, Array]]:
        """Per run: the distinct sets of visits, and which of them each cluster has."""
        found = []
        for size, _, rows in self.runs:
            visits = self.visits[1][rows].reshape(-1, size)
            as_bytes = visits.view(np.dtype((np.void, visits.itemsize * size))).ravel()
            _, first, which = np.unique(as_bytes, return_index=True, return_inverse=True)
            found.append((visits[first], which))
        return found


def runs_of(codes: Array) -> tuple[Array, Array]:
    """Where each run of equal codes starts, and its length."""
    is_edge = np.ones(len(codes) + 1, dtype=bool)
    is_edge[1:-1] = codes[1:] != codes[:-1]
    edges = is_edge.nonzero()[0]
    return edges[:-1], edges[1:] - edges[:-1]


def optional_rows(values: Array | None, rows: Array) -> Array | None:
    return None if values is None else values[rows]

"""Blocks of whole clusters, and the adding of what jobs return from them.

Putting rows in order of cluster and time, and cutting them into blocks.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import pairwise

import numpy as np

from sklearn_geee._core.cluster_index import ClusterIndex, optional_rows, runs_of
from sklearn_geee._lazy import lazy
from sklearn_geee._typing import Array

_MANY_COLUMNS = 50


@dataclass(frozen=True, eq=False)
class Block:
    X: Array  # (columns, rows); in the orthonormal basis, each column is contiguous
    y: Array
    clusters: ClusterIndex
    offset: Array | None = None
    # What an extension needs of each row, under a key of its own. Rows are on the last axis.
    auxiliary: Mapping[str, Array] = field(default_factory=dict)

    def predictor(self, theta: Array) -> Array:
        """η, on the link's scale."""
        if len(theta) > _MANY_COLUMNS and 4 * np.count_nonzero(theta) < len(theta):  # a lasso's
            terms = theta.nonzero()[0]
            eta = np.dot(theta[terms], self.X[terms])
        else:
            eta = np.dot(theta, self.X)
        return eta if self.offset is None else eta + self.offset

    @lazy
    def gram(self) -> Array:
        """XᵀWX."""
        weighted = self.clusters.root_weigh(self.X)
        return np.dot(weighted, weighted.T)

    @lazy
    def neighbour_grams(self) -> tuple[Array, Array]:
        """Σ w′·x·x′ᵀ over neighbouring rows, both ways, and Σ w·x·xᵀ over first and last rows."""
        clusters, X = self.clusters, self.X
        if clusters.weights is None:
            adjacent = np.dot(X, _next_rows(X, clusters.linked).T)
            adjacent = adjacent + adjacent.T
        else:  # both neighbours of each row at once, so that weights cost no second product
            before, after = (
                clusters.linked * part for part in (clusters.weights[:-1], clusters.weights[1:])
            )
            around = _next_rows(X, after)
            for column, target in zip(X, around, strict=True):
                target[1:] += column[:-1] * before
            adjacent = np.dot(X, around.T)
        ends = np.append(clusters.starts, clusters.ends)
        rooted = (
            take_rows(X, ends)
            if clusters.weights is None
            else take_rows(X, ends) * clusters.root_weights[ends]
        )
        return adjacent, np.dot(rooted, rooted.T)

    @lazy
    def totals(self) -> Array:
        """The sum of each cluster's rows."""
        return self.clusters.sum(self.X)

    @lazy
    def weighted_totals(self) -> Array:
        return (
            self.totals
            if self.clusters.weights is None
            else self.clusters.dot(self.X, self.clusters.weights)
        )

    @lazy
    def leverage(self) -> Array:
        """Each cluster's share of the trace of XᵀWX."""
        return self.clusters.sum(self.clusters.weigh(np.einsum("ij,ij->j", self.X, self.X)))

    def select(self, chosen: Array) -> "Block":
        """The clusters marked in `chosen`, as a block."""
        if chosen.all():
            return self
        clusters, rows = self.clusters.select(chosen)
        return self.of_rows(clusters, rows)

    def of_rows(self, clusters: ClusterIndex, rows: Array) -> "Block":
        auxiliary = {key: values[..., rows] for key, values in self.auxiliary.items()}
        return Block(
            self.X.take(rows, axis=1),
            self.y[rows],
            clusters,
            optional_rows(self.offset, rows),
            auxiliary,
        )

    def __sizeof__(self) -> int:
        # Dask spills by this figure. The layout caches a few more vectors of one value per row.
        auxiliary = sum(values.nbytes for values in self.auxiliary.values())
        return self.X.nbytes + 5 * self.y.nbytes + auxiliary


def _next_rows(X: Array, linked: Array) -> Array:
    """In each row's place the next of its cluster, or zero."""
    following = np.empty(X.shape)
    following[:, -1] = 0.0
    np.multiply(X[:, 1:], linked, out=following[:, :-1])
    return following


def concatenate_blocks(blocks: Sequence[Block]) -> Block:
    indexes = [block.clusters for block in blocks]
    clusters = ClusterIndex(
        np.concatenate([one.sizes for one in indexes]),
        np.concatenate([one.times for one in indexes]),
        _joined(one.weights for one in indexes),
        _joined(one.sequential_weights for one in indexes),
        _joined(one.subgroups for one in indexes),
    )
    X, y = np.hstack([block.X for block in blocks]), np.hstack([block.y for block in blocks])
    return Block(X, y, clusters, _joined(block.offset for block in blocks))


def _joined(parts: Iterable[Array | None]) -> Array | None:
    found = [part for part in parts if part is not None]
    return np.concatenate(found) if found else None


def take_rows(values: Array, indices: Array) -> Array:
    """Along the last axis. An index past either end gives that end, which spares a check."""
    return values.take(indices, axis=-1, mode="clip")


# A block and its temporaries should stay in cache, yet be long enough to hide NumPy's call cost.
BLOCK_VALUES = 2**18
BLOCK_ROWS = 2**15


@dataclass(frozen=True)
class Rows:
    """Numeric data in the user's order, never written to, and where each cluster is in it."""

    X: Array | list[Array]  # a (rows, columns) matrix, or its columns
    y: Array
    weights: Array | None
    order: Array  # row numbers, cluster after cluster
    times: Array  # of those rows
    sizes: Array  # of the clusters
    codes: Array  # the group of each cluster
    offset: Array | None = None
    subgroups: Array | None = None
    auxiliary: Mapping[str, Array] = field(default_factory=dict)  # each (rows, columns)

    def take(self, clusters: Array) -> "Rows":
        """The given clusters, repeats allowed, sorted by size so that equal sizes are adjacent."""
        sizes = self.sizes[clusters]
        # NumPy sorts short integers by radix, which is several times faster.
        by_size = sizes.astype(np.min_scalar_type(sizes.max(initial=0))).argsort(kind="stable")
        clusters, sizes = clusters[by_size], sizes[by_size]
        picked = (self.sizes.cumsum()[clusters] - sizes.cumsum()).repeat(sizes)
        picked += np.arange(len(picked))
        order, times = take_rows(self.order, picked), take_rows(self.times, picked)
        return replace(self, order=order, times=times, sizes=sizes, codes=self.codes[clusters])

    def only(self, is_kept: Array) -> "Rows":
        """The rows that are marked, in the user's order."""
        is_kept = is_kept[self.order]
        sizes = np.add.reduceat(is_kept.astype(int), self.sizes.cumsum() - self.sizes)
        part = replace(self, order=self.order[is_kept], times=self.times[is_kept], sizes=sizes)
        return part.take(sizes.nonzero()[0])

    def blocks(self, max_rows: int | None = None) -> list[Block]:
        return [make() for make in self.block_makers(max_rows)]

    def block_makers(self, max_rows: int | None = None) -> list[Callable[[], Block]]:
        """Each copies some whole clusters into a block. Its last cluster may pass its length."""
        sizes = self.sizes
        if not len(sizes):
            return []
        width = len(self.X) if isinstance(self.X, list) else self.X.shape[1]
        length = min(max_rows or BLOCK_ROWS, max(BLOCK_VALUES // (width + 1), 4 * width))
        starts = np.append(0, sizes.cumsum())
        cuts = [*runs_of(starts[:-1] // length)[0].tolist(), len(sizes)]
        return [
            partial(self._block, sizes[first:last], slice(starts[first], starts[last]), width)
            for first, last in pairwise(cuts)
        ]

    def _block(self, sizes: Array, span: slice, width: int) -> Block:
        rows = self.order[span]
        weights, subgroups = optional_rows(self.weights, rows), optional_rows(self.subgroups, rows)
        clusters = ClusterIndex(sizes, self.times[span], weights, subgroups=subgroups)
        auxiliary = {key: values[rows].T for key, values in self.auxiliary.items()}
        return Block(
            self._gather(rows, width),
            self.y[rows],
            clusters,
            optional_rows(self.offset, rows),
            auxiliary,
        )

    def _gather(self, rows: Array, width: int) -> Array:
        if isinstance(self.X, np.ndarray) and self.X.flags.c_contiguous:
            # Left in the user's layout: the change of basis transposes it at no extra cost.
            return self.X.take(rows, axis=0, mode="clip").T
        gathered = np.empty((width, len(rows)))
        for index, column in enumerate(self.X if isinstance(self.X, list) else self.X.T):
            gathered[index] = (
                column.take(rows, mode="clip") if column.flags.contiguous else column[rows]
            )
        return gathered


def order_rows(
    codes: Array, times: Array | None, keep: Array | None
) -> tuple[Array, Array, Array, Array]:
    """The order, times, sizes and codes of `Rows`, leaving out the rows not in `keep`.

    Without times, positions within the group stand for them. Those are counted before rows are
    left out, so that these leave a gap.
    """
    rows = _sort(codes, times)
    if rows is None:
        rows = np.arange(len(codes))
    else:
        codes, times = codes[rows], optional_rows(times, rows)
    if times is None:
        starts, sizes = runs_of(codes)
        times = np.arange(len(rows), dtype=float) - starts.repeat(sizes)
    if keep is not None:
        kept = keep[rows]
        rows, codes, times = rows[kept], codes[kept], times[kept]
    starts, sizes = runs_of(codes)
    return rows, times, sizes, codes[starts]


def _sort(codes: Array, times: Array | None) -> Array | None:
    """None if the rows are in order already."""
    in_order = codes[1:] >= codes[:-1]
    if times is not None:
        in_order &= (codes[1:] > codes[:-1]) | (times[1:] >= times[:-1])
    if in_order.all():
        return None
    rows = np.arange(len(codes))
    # One sort of integer keys is several times faster than a lexsort.
    by_time = rows if times is None else times.argsort()
    keys = codes[by_time].astype(np.int64) * len(rows) + rows
    keys.sort()
    return by_time[keys % len(rows)]

"""Put the rows in order of cluster and time, and cut them into blocks of whole clusters.

`order_rows` finds the order, `Rows` holds it beside the user's arrays, and `Rows.blocks` copies the
data into `Block`s. Every later computation works on one block at a time.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import pairwise

import numpy as np

from sklearn_geee._core.cluster_index import ClusterIndex, optional_rows, runs_of
from sklearn_geee._lazy import lazy
from sklearn_geee._typing import Array

# A block and its temporaries should stay in cache, yet be long enough to hide NumPy's call cost.
BLOCK_VALUES = 2**18
BLOCK_ROWS = 2**15
# With more columns than this, it pays to skip the zero coefficients of a sparse θ.
_MANY_COLUMNS = 50


@dataclass(frozen=True, eq=False)
class Block:
    """The data of some whole clusters, and the sums of it that do not depend on θ.

    Every array has the rows on its last axis, so `X` is the transpose of the design matrix. The
    formulas are written for the design matrix, with the rows x and the weights W = diag(w).
    """

    X: Array  # (columns, rows); in the orthonormal basis, each column is contiguous
    y: Array  # (rows,)
    clusters: ClusterIndex
    offset: Array | None = None  # (rows,) on the link's scale
    # An extension keeps here what it needs of each row, under a key of its own.
    auxiliary: Mapping[str, Array] = field(default_factory=dict)

    def predictor(self, theta: Array) -> Array:
        """Return the linear predictor η = Xθ + offset, of shape (rows,)."""
        is_sparse = len(theta) > _MANY_COLUMNS and 4 * np.count_nonzero(theta) < len(theta)
        if is_sparse:  # as under the lasso
            terms = theta.nonzero()[0]
            eta = np.dot(theta[terms], self.X[terms])
        else:
            eta = np.dot(theta, self.X)
        return eta if self.offset is None else eta + self.offset

    @lazy
    def gram(self) -> Array:
        """XᵀWX, of shape (columns, columns)."""
        weighted = self.clusters.root_weigh(self.X)
        return np.dot(weighted, weighted.T)

    @lazy
    def neighbour_grams(self) -> tuple[Array, Array]:
        """The two matrices that, with `gram`, give XᵀR⁻¹WX under AR(1) for any α.

        The first is Σ w′·x·x′ᵀ over each row x and each neighbour x′ in its cluster. The second is
        Σ w·x·xᵀ over the first and the last row of each cluster, so a single row counts twice.
        """
        clusters, X = self.clusters, self.X
        ends = np.append(clusters.starts, clusters.ends)
        at_ends = take_rows(X, ends)
        if clusters.weights is None:
            # Taking all successive rows, less the pairs that span two clusters, copies no row.
            first, last = np.hsplit(at_ends, 2)
            adjacent = X[:, :-1] @ X[:, 1:].T - last[:, :-1] @ first[:, 1:].T
            adjacent = adjacent + adjacent.T
        else:
            # Add up both neighbours of each row first, so that the weights cost no second product.
            previous_weights = clusters.linked * clusters.weights[:-1]
            next_weights = clusters.linked * clusters.weights[1:]
            neighbours = _next_rows(X, next_weights)
            for column, target in zip(X, neighbours, strict=True):
                target[1:] += column[:-1] * previous_weights
            adjacent = np.dot(X, neighbours.T)
            at_ends = at_ends * clusters.root_weights[ends]
        return adjacent, np.dot(at_ends, at_ends.T)

    @lazy
    def totals(self) -> Array:
        """Σ x over the rows of each cluster, of shape (columns, clusters)."""
        return self.clusters.sum(self.X)

    @lazy
    def weighted_totals(self) -> Array:
        """Σ w·x over the rows of each cluster, of shape (columns, clusters)."""
        if self.clusters.weights is None:
            return self.totals
        return self.clusters.dot(self.X, self.clusters.weights)

    @lazy
    def leverage(self) -> Array:
        """tr(XᵢᵀWᵢXᵢ) for each cluster i. In the orthonormal basis that is its leverage."""
        return self.clusters.sum(self.clusters.weigh(np.einsum("ij,ij->j", self.X, self.X)))

    def select(self, chosen: Array) -> "Block":
        """Return a block of the clusters that the mask `chosen` marks."""
        if chosen.all():
            return self
        clusters, rows = self.clusters.select(chosen)
        return self.of_rows(clusters, rows)

    def of_rows(self, clusters: ClusterIndex, rows: Array) -> "Block":
        """Return a block of the rows at the indices `rows`, with `clusters` as its index."""
        X, offset = self.X.take(rows, axis=1), optional_rows(self.offset, rows)
        auxiliary = {key: values[..., rows] for key, values in self.auxiliary.items()}
        return Block(X, self.y[rows], clusters, offset, auxiliary)

    def __sizeof__(self) -> int:
        # Dask decides by this figure when to spill to disk. Beside y, it allows for the vectors of
        # one value per row that the cluster index caches.
        auxiliary = sum(values.nbytes for values in self.auxiliary.values())
        return self.X.nbytes + 5 * self.y.nbytes + auxiliary


@dataclass(frozen=True)
class Rows:
    """The numeric data in the user's order, and where each cluster's rows are in it.

    The data is never written to. A subset or a resample changes only `order`, `times`, `sizes` and
    `codes`, and the data is first copied when the blocks are made.
    """

    X: Array | list[Array]  # a (rows, columns) matrix, or its columns
    y: Array
    weights: Array | None
    order: Array  # the numbers of the rows in use, cluster after cluster
    times: Array  # the time of each row in `order`
    sizes: Array  # the number of rows in each cluster
    codes: Array  # the group code of each cluster
    offset: Array | None = None
    subgroups: Array | None = None
    auxiliary: Mapping[str, Array] = field(default_factory=dict)  # each (rows, columns)

    def take(self, clusters: Array) -> "Rows":
        """Return the clusters at the given indices, which may repeat.

        They are sorted by size, so that clusters of one size are adjacent.
        """
        sizes = self.sizes[clusters]
        # NumPy sorts short integers by radix, which is several times faster.
        by_size = sizes.astype(np.min_scalar_type(sizes.max(initial=0))).argsort(kind="stable")
        clusters, sizes = clusters[by_size], sizes[by_size]
        # A row's old position is its new one, plus the distance by which its cluster has moved.
        positions = (self.sizes.cumsum()[clusters] - sizes.cumsum()).repeat(sizes)
        positions += np.arange(len(positions))
        order, times = take_rows(self.order, positions), take_rows(self.times, positions)
        return replace(self, order=order, times=times, sizes=sizes, codes=self.codes[clusters])

    def only(self, is_kept: Array) -> "Rows":
        """Return the rows marked by `is_kept`, a mask in the user's order. Empty clusters go."""
        is_kept = is_kept[self.order]
        sizes = np.add.reduceat(is_kept.astype(int), self.sizes.cumsum() - self.sizes)
        subset = replace(self, order=self.order[is_kept], times=self.times[is_kept], sizes=sizes)
        return subset.take(sizes.nonzero()[0])

    def blocks(self, max_rows: int | None = None) -> list[Block]:
        """Copy the data into blocks of about `max_rows` rows or fewer."""
        return [make() for make in self.block_makers(max_rows)]

    def block_makers(self, max_rows: int | None = None) -> list[Callable[[], Block]]:
        """Return one function for each block, which copies its clusters when it is called.

        No cluster is split, so the last one of a block may take it past `max_rows`.
        """
        sizes = self.sizes
        if not len(sizes):
            return []
        width = len(self.X) if isinstance(self.X, list) else self.X.shape[1]
        length = min(max_rows or BLOCK_ROWS, max(BLOCK_VALUES // (width + 1), 4 * width))
        starts = np.append(0, sizes.cumsum())
        first_clusters, _ = runs_of(starts[:-1] // length)
        return [
            partial(self._block, sizes[first:stop], slice(starts[first], starts[stop]), width)
            for first, stop in pairwise([*first_clusters.tolist(), len(sizes)])
        ]

    def _block(self, sizes: Array, span: slice, width: int) -> Block:
        """Copy the rows `order[span]`, which make clusters of the given sizes, into a block."""
        rows = self.order[span]
        weights, subgroups = optional_rows(self.weights, rows), optional_rows(self.subgroups, rows)
        clusters = ClusterIndex(sizes, self.times[span], weights, subgroups=subgroups)
        X, offset = self._gather(rows, width), optional_rows(self.offset, rows)
        auxiliary = {key: values[rows].T for key, values in self.auxiliary.items()}
        return Block(X, self.y[rows], clusters, offset, auxiliary)

    def _gather(self, rows: Array, width: int) -> Array:
        """Return a copy of the given rows of X, as (columns, rows)."""
        if isinstance(self.X, np.ndarray) and self.X.flags.c_contiguous:
            # The copy stays row-major, because the change of basis transposes it at no extra cost.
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
    """Return the `order`, `times`, `sizes` and `codes` of `Rows`, for the rows that `keep` marks.

    Each argument has one value per row. Without times, a row's position within its group is its
    time. Positions are counted before any row is left out, so such a row leaves a gap.
    """
    rows = _sort_order(codes, times)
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


def concatenate_blocks(blocks: Sequence[Block]) -> Block:
    """Return one block with the clusters of all. Their auxiliary arrays are left out."""
    indexes = [block.clusters for block in blocks]
    clusters = ClusterIndex(
        np.concatenate([index.sizes for index in indexes]),
        np.concatenate([index.times for index in indexes]),
        _concatenate_optional([index.weights for index in indexes]),
        _concatenate_optional([index.sequential_weights for index in indexes]),
        _concatenate_optional([index.subgroups for index in indexes]),
    )
    X, y = np.hstack([block.X for block in blocks]), np.hstack([block.y for block in blocks])
    return Block(X, y, clusters, _concatenate_optional([block.offset for block in blocks]))


def take_rows(values: Array, indices: Array) -> Array:
    """Return `values[..., indices]` with no bounds check: an index past an end gives that end."""
    return values.take(indices, axis=-1, mode="clip")


def _sort_order(codes: Array, times: Array | None) -> Array | None:
    """Return the indices that sort the rows by code and then time, or None if they are sorted."""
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


def _next_rows(X: Array, multipliers: Array) -> Array:
    """Return X with row t replaced by `multipliers[t]` times row t + 1, and the last by zero."""
    following = np.empty(X.shape)
    following[:, -1] = 0.0
    np.multiply(X[:, 1:], multipliers, out=following[:, :-1])
    return following


def _concatenate_optional(parts: Sequence[Array | None]) -> Array | None:
    arrays = [part for part in parts if part is not None]
    return np.concatenate(arrays) if arrays else None

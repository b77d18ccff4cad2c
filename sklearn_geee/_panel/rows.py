"""Putting rows in order of cluster and time, and cutting them into blocks."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise

import numpy as np

from sklearn_geee._panel.blocks import Block, pick
from sklearn_geee._panel.layout import Layout, at, runs_of
from sklearn_geee._typing import Array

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
    extra: Array | None = None  # (rows, columns) of a dropout formula or of fixed effects

    def take(self, clusters: Array) -> "Rows":
        """The given clusters, repeats allowed, sorted by size so that equal sizes are adjacent."""
        sizes = self.sizes[clusters]
        # NumPy sorts short integers by radix, which is several times faster.
        by_size = sizes.astype(np.min_scalar_type(sizes.max(initial=0))).argsort(kind="stable")
        clusters, sizes = clusters[by_size], sizes[by_size]
        picked = (self.sizes.cumsum()[clusters] - sizes.cumsum()).repeat(sizes)
        picked += np.arange(len(picked))
        order, times = pick(self.order, picked), pick(self.times, picked)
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
        weights, subgroups = at(self.weights, rows), at(self.subgroups, rows)
        layout = Layout(sizes, self.times[span], weights, subgroups=subgroups)
        extra = None if self.extra is None else self.extra[rows].T
        return Block(self._gather(rows, width), self.y[rows], layout, at(self.offset, rows), extra)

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
        codes, times = codes[rows], at(times, rows)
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

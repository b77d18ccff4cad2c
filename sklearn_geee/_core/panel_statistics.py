"""When the clusters were seen: what a working correlation needs to know about all the data."""

from functools import partial
from typing import NamedTuple

import numpy as np

from sklearn_geee._core.blocks import Block
from sklearn_geee._core.panel import Panel
from sklearn_geee._lazy import lazy
from sklearn_geee._typing import Array

MAX_VISITS = 1000
_MAX_GAPS = 4096
# A pool holds the gaps that share their first 11 binary digits. Putting each at its pool's mean
# changes mean(α^gap) by less than 1e-8, and bounds the table whatever the number of rows.
_POOL_SHIFT = 52 - 11
_WHOLE = 1e-6


class PanelStatistics:
    """Sizes and times of all clusters. Each figure is worked out when first asked for.

    The counts ride along with the first pass, and so do the gaps if they will be wanted.
    """

    def __init__(self, panel: Panel, wants_gaps: bool = False) -> None:
        self._panel, self._counts = panel, panel.sum_later(_count)
        self._gaps = panel.sum_later(_gaps) if wants_gaps else partial(panel.sum, _gaps)

    @lazy
    def n_clusters(self) -> int:
        return self._counts().n_clusters

    @lazy
    def n_rows(self) -> int:
        return self._counts().n_rows

    @lazy
    def min_size(self) -> int:
        return self._counts().min_size

    @lazy
    def max_size(self) -> int:
        return self._counts().max_size

    @lazy
    def duration(self) -> float:
        return self._counts().duration

    @lazy
    def visits(self) -> Array | None:
        """The distinct times in order, or None if there are more than 1,000."""
        times = self._panel.sum(_visits).times
        return times if len(times) <= MAX_VISITS else None

    @lazy
    def step(self) -> float:
        """The median gap between consecutive visits; 1 if there is no such pair."""
        gaps, below = self.gaps, 0
        if not len(gaps.values):
            return 1.0
        total = int(gaps.counts.sum())
        middle = np.array([(total - 1) // 2, total // 2])
        if gaps.pooled:
            first, last = gaps.counts.cumsum().searchsorted(middle, side="right")
            below = int(gaps.counts[:first].sum())
            gaps = self._panel.sum(partial(_gaps_in_pools, _pool_of(gaps.values[[first, last]])))
        ranks = gaps.counts.cumsum().searchsorted(middle - below, side="right")
        return float(gaps.values[ranks].sum() / 2)

    @lazy
    def subgroup_sizes(self) -> Array:
        """The distinct sizes of the subgroups; empty if the rows have none."""
        found = self._panel.sum(_subgroup_sizes)
        return np.empty(0) if found is None else found.sizes

    def has_whole_steps(self, step: float) -> bool:
        """Whether every gap is a whole number of steps."""
        steps = self.gaps.values / step
        whole = steps.round()
        return not self.gaps.pooled and bool(((abs(steps - whole) <= _WHOLE) & (whole > 0)).all())

    @lazy
    def gaps(self) -> "Gaps":
        return self._gaps()


class _Counts(NamedTuple):
    n_clusters: int
    n_rows: int
    min_size: int
    max_size: int
    duration: float

    def merge(self, other: "_Counts") -> "_Counts":
        return _Counts(
            self.n_clusters + other.n_clusters,
            self.n_rows + other.n_rows,
            min(self.min_size, other.min_size),
            max(self.max_size, other.max_size),
            max(self.duration, other.duration),
        )


def _count(block: Block) -> _Counts:
    sizes, times = block.clusters.sizes, block.clusters.times
    duration = (times[block.clusters.ends] - times[block.clusters.starts]).max()
    return _Counts(len(sizes), len(times), int(sizes.min()), int(sizes.max()), float(duration))


class _Visits(NamedTuple):
    times: Array  # cut off one past the limit

    def merge(self, other: "_Visits") -> "_Visits":
        return _Visits(np.union1d(self.times, other.times)[: MAX_VISITS + 1])


def _visits(block: Block) -> _Visits:
    return _Visits(block.clusters.visits[0][: MAX_VISITS + 1])


class _Sizes(NamedTuple):
    sizes: Array

    def merge(self, other: "_Sizes") -> "_Sizes":
        return _Sizes(np.union1d(self.sizes, other.sizes))


def _subgroup_sizes(block: Block) -> _Sizes | None:
    return None if block.clusters.subgroups is None else _Sizes(np.unique(block.clusters.cells[1]))


class Gaps(NamedTuple):
    """The distribution of the gaps between consecutive visits."""

    values: Array
    counts: Array
    weights: Array
    pooled: bool = False
    limit: float = _MAX_GAPS

    def merge(self, other: "Gaps") -> "Gaps":
        values, counts, weights = map(np.concatenate, zip(self[:3], other[:3], strict=True))
        return _tabulate(values, counts, weights, self.pooled or other.pooled, self.limit)


def _tabulate(values: Array, counts: Array, weights: Array, pooled: bool, limit: float) -> Gaps:
    distinct, which = np.unique(values, return_inverse=True)
    if pooled := pooled or len(distinct) > limit:
        pools, which = np.unique(_pool_of(values), return_inverse=True)
        means = np.bincount(which, weights * values) / np.bincount(which, weights)
        # Rounding must not carry a mean over the edge of its pool.
        lowest, highest = pools << _POOL_SHIFT, ((pools + 1) << _POOL_SHIFT) - 1
        distinct = means.clip(lowest.view(float), highest.view(float))
    return Gaps(distinct, np.bincount(which, counts), np.bincount(which, weights), pooled, limit)


def _pool_of(gaps: Array) -> Array:
    return gaps.view(np.int64) >> _POOL_SHIFT


def _gaps(block: Block) -> Gaps:
    clusters = block.clusters
    values, counts = clusters.gap_counts
    if clusters.weights is None and len(values) <= _MAX_GAPS:
        return Gaps(values, counts, counts)
    ones = np.ones(len(clusters.times))
    weights = clusters.as_earlier(ones)[:-1] * clusters.as_later(ones)[1:]
    if len(values) == 1:
        return Gaps(values, counts, np.array([np.dot(weights, clusters.linked)]))
    weights = weights[clusters.linked > 0]
    return _tabulate(clusters.gaps(), np.ones(len(weights)), weights, False, _MAX_GAPS)


def _gaps_in_pools(pools: Array, block: Block) -> Gaps:
    values, counts = block.clusters.gap_counts
    inside = np.isin(_pool_of(values), pools)
    return Gaps(values[inside], counts[inside], counts[inside], limit=np.inf)

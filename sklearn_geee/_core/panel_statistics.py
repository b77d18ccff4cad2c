"""The sizes and times of all clusters, which a working correlation needs to know."""

from functools import partial
from typing import NamedTuple

import numpy as np

from sklearn_geee._core.blocks import Block
from sklearn_geee._core.panel import Panel, Reduction
from sklearn_geee._lazy import lazy
from sklearn_geee._typing import Array

MAX_VISITS = 1000
# With more distinct gaps than this they are binned, which bounds their table at any number of rows.
_MAX_GAPS = 4096
# A bin holds the gaps that agree in the exponent and the first 11 of a float's 52 binary digits.
# Putting each gap at the mean of its bin changes mean(α^gap) by less than 1e-8.
_BIN_SHIFT = 52 - 11
_WHOLE_STEP_TOLERANCE = 1e-6


class PanelStatistics:
    """The sizes and times of all clusters. Each figure is computed when it is first asked for.

    The counts are taken during the panel's next pass, and so are the gaps if `uses_gaps` is set.
    Every other figure costs a pass of its own.
    """

    def __init__(self, panel: Panel, uses_gaps: bool = False) -> None:
        self._panel = panel
        self._get_counts = panel.sum_later(_block_counts)
        self._get_gaps = (
            panel.sum_later(_block_gaps) if uses_gaps else partial(panel.sum, _block_gaps)
        )

    @lazy
    def n_clusters(self) -> int:
        return self._get_counts().n_clusters

    @lazy
    def n_rows(self) -> int:
        return self._get_counts().n_rows

    @lazy
    def min_size(self) -> int:
        """The number of rows in the smallest cluster."""
        return self._get_counts().min_size

    @lazy
    def max_size(self) -> int:
        """The number of rows in the largest cluster."""
        return self._get_counts().max_size

    @lazy
    def duration(self) -> float:
        """The longest time from a cluster's first row to its last."""
        return self._get_counts().duration

    @lazy
    def visits(self) -> Array | None:
        """The distinct times in order, or None if there are more than `MAX_VISITS`."""
        times = self._panel.sum(_block_visits).value
        return times if len(times) <= MAX_VISITS else None

    @lazy
    def subgroup_sizes(self) -> Array:
        """The distinct sizes of the subgroups. It is empty if the rows have no subgroups."""
        sizes = self._panel.sum(_block_subgroup_sizes)
        return np.empty(0) if sizes is None else sizes.value

    @lazy
    def gaps(self) -> "Gaps":
        """The distribution of the gaps between consecutive visits."""
        return self._get_gaps()

    @lazy
    def step(self) -> float:
        """The median gap between consecutive visits, or 1 if no cluster has two visits.

        It is exact even if the gaps are binned: a further pass then lists those in the middle bins.
        """
        gaps, n_below = self.gaps, 0
        if not len(gaps.values):
            return 1.0
        n_gaps = int(gaps.counts.sum())
        middle_ranks = np.array([(n_gaps - 1) // 2, n_gaps // 2])
        if gaps.is_binned:
            first, last = gaps.counts.cumsum().searchsorted(middle_ranks, side="right")
            n_below = int(gaps.counts[:first].sum())
            middle_bins = _bin_of(gaps.values[[first, last]])
            gaps = self._panel.sum(partial(_block_gaps_in_bins, middle_bins))
        middle = gaps.counts.cumsum().searchsorted(middle_ranks - n_below, side="right")
        return float(gaps.values[middle].sum() / 2)

    def has_whole_steps(self, step: float) -> bool:
        """Return whether each gap is a positive whole number of steps. Binned gaps never are."""
        steps = self.gaps.values / step
        nearest = steps.round()
        is_whole = (abs(steps - nearest) <= _WHOLE_STEP_TOLERANCE) & (nearest > 0)
        return not self.gaps.is_binned and bool(is_whole.all())


class Gaps(NamedTuple):
    """A frequency table of the gaps between consecutive visits."""

    values: Array  # the distinct gaps in rising order, or the weighted mean of each bin
    counts: Array  # the number of pairs of rows at each value
    weights: Array  # the total weight of those pairs
    is_binned: bool = False
    max_distinct: float = _MAX_GAPS  # the number of distinct gaps above which they are binned

    def merge(self, other: "Gaps") -> "Gaps":
        return _tabulate_gaps(
            np.concatenate([self.values, other.values]),
            np.concatenate([self.counts, other.counts]),
            np.concatenate([self.weights, other.weights]),
            self.is_binned or other.is_binned,
            self.max_distinct,
        )


class _Counts(NamedTuple):
    """The figures of `PanelStatistics` that every fit needs, over some of the clusters."""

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


def _block_counts(block: Block) -> _Counts:
    sizes, times = block.clusters.sizes, block.clusters.times
    duration = (times[block.clusters.ends] - times[block.clusters.starts]).max()
    return _Counts(len(sizes), len(times), int(sizes.min()), int(sizes.max()), float(duration))


def _block_visits(block: Block) -> Reduction[Array]:
    """Return the distinct times. One past the limit is enough to show that there are too many."""
    return Reduction(block.clusters.visits[0][: MAX_VISITS + 1], _merge_visits)


def _merge_visits(left: Array, right: Array) -> Array:
    return np.union1d(left, right)[: MAX_VISITS + 1]


def _block_subgroup_sizes(block: Block) -> Reduction[Array] | None:
    """Return the distinct sizes of the block's subgroups, or None if it has none."""
    if block.clusters.subgroups is None:
        return None
    return Reduction(np.unique(block.clusters.cells[1]), np.union1d)


def _block_gaps(block: Block) -> Gaps:
    """Return the table of one block's gaps, each with the weight of its pair of rows."""
    clusters = block.clusters
    values, counts = clusters.gap_counts
    if clusters.weights is None and len(values) <= _MAX_GAPS:
        return Gaps(values, counts, counts)
    ones = np.ones(len(clusters.times))
    weights = clusters.as_earlier(ones)[:-1] * clusters.as_later(ones)[1:]
    if len(values) == 1:
        return Gaps(values, counts, np.array([np.dot(weights, clusters.linked)]))
    weights = weights[clusters.linked > 0]
    return _tabulate_gaps(clusters.gaps(), np.ones(len(weights)), weights, False, _MAX_GAPS)


def _block_gaps_in_bins(bins: Array, block: Block) -> Gaps:
    """Return an unweighted table, which is never binned, of the gaps that fall in `bins`."""
    values, counts = block.clusters.gap_counts
    inside = np.isin(_bin_of(values), bins)
    return Gaps(values[inside], counts[inside], counts[inside], max_distinct=np.inf)


def _tabulate_gaps(
    values: Array, counts: Array, weights: Array, is_binned: bool, max_distinct: float
) -> Gaps:
    """Add up the counts and weights by distinct value, or by bin if there are too many values."""
    distinct, entry_of = np.unique(values, return_inverse=True)
    is_binned = is_binned or len(distinct) > max_distinct
    if is_binned:
        bins, entry_of = np.unique(_bin_of(values), return_inverse=True)
        means = np.bincount(entry_of, weights * values) / np.bincount(entry_of, weights)
        # Rounding must not carry a mean over the edge of its bin.
        lowest, highest = bins << _BIN_SHIFT, ((bins + 1) << _BIN_SHIFT) - 1
        distinct = means.clip(lowest.view(float), highest.view(float))
    counts, weights = np.bincount(entry_of, counts), np.bincount(entry_of, weights)
    return Gaps(distinct, counts, weights, is_binned, max_distinct)


def _bin_of(gaps: Array) -> Array:
    """Return the bin of each gap: its leading bits, as an integer that rises with the gap."""
    return gaps.view(np.int64) >> _BIN_SHIFT

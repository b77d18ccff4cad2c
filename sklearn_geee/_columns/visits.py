"""The one answer to what the next visit is: the plan that the subjects' times follow.

Times that lie close together make the window of one planned visit, on the calendar or counted from
each subject's entry. Where there are no clear windows, visits may still come at an even pace.

Reading times as the visits that they stand for, where they only spell those untidily.

Months as day counts, years in rounded or short floats and the odd late date are such spellings.
Where most rows have a time of their own, the times are real, and stay as they are.
"""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d

from sklearn_geee._core.blocks import Block
from sklearn_geee._core.cluster_index import ClusterIndex
from sklearn_geee._core.panel import Panel
from sklearn_geee._core.panel_statistics import PanelStatistics
from sklearn_geee._typing import Array

VISIT_TOLERANCE = 0.45  # of the way to the next visit, within which a time still belongs to its own
_CLEAR = 1 / 3  # and within which it plainly does
_MOST_TIMES = 20_000  # beyond so many distinct times, they are tallied on a fine grid
_WEEK = 7


@dataclass(frozen=True, eq=False)
class VisitPlan:
    step: float  # the usual time from one visit to the next
    # The windows of the planned visits, if there are any
    starts: Array = field(default_factory=lambda: np.empty(0))
    ends: Array = field(default_factory=lambda: np.empty(0))
    usual: Array = field(default_factory=lambda: np.empty(0))  # the commonest time in each
    numbers: Array = field(default_factory=lambda: np.empty(0))  # which skip what nobody had
    from_entry: bool = False
    is_shared: bool = False  # most visits are had by several subjects
    skips_weekends: bool = False
    share_on_time: float = 0.0  # of the rows, that are at their visit's usual time
    share_unclear: float = 0.0  # of the gaps, that are far from a whole number of visits

    def positions(self, clusters: ClusterIndex) -> Array:
        """Of each row, on a scale on which the next planned visit is 1 further."""
        return self.position_of(_since_entry(clusters) if self.from_entry else clusters.times)

    def position_of(self, times: Array) -> Array:
        if not len(self.numbers):
            return times / self.step
        edges = np.column_stack([self.starts, self.ends]).ravel()
        beyond = times - times.clip(edges[0], edges[-1])
        return np.interp(times, edges, self.numbers.repeat(2)) + beyond / self.step

    @property
    def missed_by_all(self) -> Array:
        """The usual times of the visits after which the plan has one that nobody had."""
        return self.usual[:-1][np.diff(self.numbers) > 1]

    def including(self, times: Array) -> "VisitPlan":
        """Working days follow no rule, so other times add their own."""
        if not self.skips_weekends:
            return self
        days = np.union1d(self.usual, times)
        numbers = _working_days(np.round(np.diff(days) / self.step))
        return replace(self, starts=days, ends=days, usual=days, numbers=numbers)


def find_plan(panel: Panel, statistics: PanelStatistics) -> VisitPlan | None:
    """None if the times follow no plan."""
    gaps = statistics.gaps
    if not gaps.counts[gaps.values > 0].sum():
        return VisitPlan(1.0)
    values, counts = gaps.values[gaps.values > 0], gaps.counts[gaps.values > 0]
    # The shortest gap that is planned: a fifth of the subjects could have it.
    rank = min(statistics.n_clusters, counts.sum()) / 5
    shortest = float(values[counts.cumsum().searchsorted(rank)])

    best, best_share = None, 0.0
    for from_entry in (False, True):
        tally = panel.sum(partial(_tally, from_entry, shortest / 64))
        if (plan := _windows(tally, shortest, from_entry)) is None:
            continue
        pace = panel.sum(partial(_pace, plan))
        if pace.is_planned and pace.share_next > best_share + 0.05:
            best, best_share = replace(plan, share_unclear=pace.share_unclear), pace.share_next
        if best_share > 0.95:
            break
    return best or _even_pace(panel, values, counts)


class _Tally(NamedTuple):
    times: Array
    counts: Array
    grain: float
    is_rounded: bool = False

    def merge(self, other: "_Tally") -> "_Tally":
        times, counts = np.append(self.times, other.times), np.append(self.counts, other.counts)
        return _Tally(times, counts, self.grain, self.is_rounded or other.is_rounded).distinct()

    def distinct(self) -> "_Tally":
        times = np.round(self.times / self.grain) * self.grain if self.is_rounded else self.times
        times, which = np.unique(times, return_inverse=True)
        found = self._replace(times=times, counts=np.bincount(which, self.counts))
        if len(times) > _MOST_TIMES and not self.is_rounded:
            return found._replace(is_rounded=True).distinct()
        return found


def _tally(from_entry: bool, grain: float, block: Block) -> _Tally:
    times = _since_entry(block.clusters) if from_entry else block.clusters.times
    return _Tally(times, np.ones(len(times)), grain).distinct()


def _since_entry(clusters: ClusterIndex) -> Array:
    return clusters.times - clusters.times[clusters.starts].repeat(clusters.sizes)


def _windows(tally: _Tally, shortest: float, from_entry: bool) -> VisitPlan | None:
    times, counts = tally.times, tally.counts
    is_first = np.append(True, np.diff(times) > VISIT_TOLERANCE * shortest)
    first, window = is_first.nonzero()[0], is_first.cumsum() - 1
    last = np.append(first[1:], len(times)) - 1
    commonest = np.lexsort((-counts, window))[first]
    attendance = np.add.reduceat(counts, first)
    kept = ~is_stray(attendance)
    # Times with no plan have a few narrow breaks by chance. A plan has room between its visits.
    if kept.sum() < 2 or (times[last] - times[first]).sum() > 0.7 * np.ptp(times):
        return None
    usual = times[commonest[kept]]
    # Under jitter the commonest time is luck, and the mean says better where the visit lies.
    means = (np.add.reduceat(counts * (times - times[0]), first) / attendance)[kept]
    is_shared = bool(np.median(attendance[kept]) >= 2)
    numbering = _number(np.diff(means), is_shared)
    if numbering is None:
        return None
    step, numbers, skips_weekends = numbering
    on_time = float(counts[commonest[kept]].sum() / counts.sum())
    starts, ends = times[first[kept]], times[last[kept]]
    return VisitPlan(
        step, starts, ends, usual, numbers, from_entry, is_shared, skips_weekends, on_time
    )


def is_stray(attendance: Array) -> Array:
    """Which of these successive visits are too rare, beside those around them, to be planned."""
    around = maximum_filter1d(attendance, 7, mode="constant")
    return (attendance < around / 20) | ((attendance == 1) & (around >= 8))


def _number(gaps: Array, is_shared: bool) -> tuple[float, Array, bool] | None:
    """The step, each window's number and whether weekends are skipped, from the gaps between."""
    is_one = gaps < 1.4 * gaps.min()  # so months of 28 and 31 days are alike
    step = float(gaps[is_one].mean())
    steps = np.round(gaps / step)
    numbers, in_turn = np.append(0.0, steps.cumsum()), np.arange(len(gaps) + 1.0)
    if not (abs(gaps / step - steps) < _CLEAR).all():
        return (float(np.median(gaps)), in_turn, False) if is_shared else None
    weekdays = len(np.unique(numbers % _WEEK))
    if numbers[-1] >= 2 * _WEEK and 4 <= weekdays < _WEEK and is_one.mean() >= 0.5:
        return step, _working_days(steps), True
    if is_shared and is_one.mean() < 0.5:  # an uneven plan, such as months 0, 1, 3, 6 and 12
        return float(np.median(gaps)), in_turn, False
    return step, numbers, False


def _working_days(days_between: Array) -> Array:
    """Weekends and holidays are skipped, but not a longer absence."""
    return np.append(
        0.0, np.where(days_between <= _WEEK, days_between.clip(0, 1), days_between).cumsum()
    )


class _Pace(NamedTuple):
    """Of the gaps between a subject's rows, in visits of a plan."""

    n_gaps: int
    n_same: int
    n_next: int
    n_unclear: int

    @property
    def share_next(self) -> float:
        return self.n_next / self.n_gaps

    @property
    def share_unclear(self) -> float:
        return self.n_unclear / self.n_gaps

    @property
    def is_planned(self) -> bool:
        """Times with no plan leave a third of the gaps unclear."""
        return self.share_next >= 0.2 and self.n_same + self.n_unclear <= 0.2 * self.n_gaps


def _pace(plan: VisitPlan, block: Block) -> _Pace:
    gaps = np.diff(plan.positions(block.clusters))[block.clusters.linked > 0]
    whole = gaps.round()
    counts = (whole == 0, whole == 1, abs(gaps - whole) > _CLEAR)
    return _Pace(len(gaps), *(int(one.sum()) for one in counts))


def _even_pace(panel: Panel, gaps: Array, counts: Array) -> VisitPlan | None:
    """With the shortest gap as the step if it divides the others, and else with the usual one."""
    median = gaps[counts.cumsum().searchsorted(counts.sum() / 2)]
    for step in (gaps[0], median):
        is_exact = abs(gaps / step - np.round(gaps / step)) <= 1e-6
        if counts[is_exact].sum() < counts.sum() / 2:  # jitter: take the mean pace
            step = counts @ gaps / (counts @ np.round(gaps / step))
            is_exact[:] = False
        pace = panel.sum(partial(_pace, VisitPlan(float(step))))
        if pace.is_planned or (is_exact.any() and pace.share_next >= 0.2):
            return VisitPlan(float(step), share_unclear=pace.share_unclear)
    return None


_MOSTLY = 0.9  # of the rows, that must be at their visit's usual time
_EVEN = 0.1  # of a step: the months' lengths move their first days by less
_SURVEYED = 5000


def may_be_untidy(times: Array, sizes: Array) -> bool:
    """A quick look at rows in order, which spares whole steps and real times the search."""
    is_within = np.ones(max(len(times) - 1, 0), dtype=bool)
    is_within[sizes.cumsum()[:-1] - 1] = False
    gaps = np.diff(times)[is_within]
    if not len(gaps) or gaps.min() == gaps.max() or gaps.min() <= 0:
        return False
    steps = gaps / gaps.min()
    if abs(steps - steps.round()).max() < 1e-9 and np.mean(steps < 1.5) >= 0.2:
        return False
    some = times[:_SURVEYED]
    return len(np.unique(some)) <= 0.6 * len(some)


def plan_to_snap_to(panel: Panel) -> VisitPlan | None:
    plan = find_plan(panel, PanelStatistics(panel))
    if plan is None or plan.from_entry or plan.skips_weekends or plan.share_on_time < _MOSTLY:
        return None
    return None if panel.sum(partial(_count_misfits, plan)) else plan


def planned_times(plan: VisitPlan) -> Array:
    """Of its visits: evenly spaced, if they nearly are."""
    even = np.interp(plan.numbers, plan.numbers[[0, -1]], plan.usual[[0, -1]])
    return even if (abs(even - plan.usual) <= _EVEN * plan.step).all() else plan.usual


def snapped(plan: VisitPlan, times: Array) -> Array:
    """A time that belongs to none of the plan's visits stays as it is."""
    positions = plan.position_of(times)
    nearest = plan.numbers.searchsorted(positions - 0.5).clip(0, len(plan.numbers) - 1)
    belongs = abs(plan.numbers[nearest] - positions) <= VISIT_TOLERANCE
    return np.where(belongs, planned_times(plan)[nearest], times)


def snapped_block(plan: VisitPlan, block: Block) -> Block:
    old = block.clusters
    clusters = ClusterIndex(
        old.sizes, snapped(plan, old.times), old.weights, subgroups=old.subgroups
    )
    return replace(block, clusters=clusters)


def _count_misfits(plan: VisitPlan, block: Block) -> int:
    """Rows that would fall on the same visit as the row before."""
    return int(np.count_nonzero(snapped_block(plan, block).clusters.gaps() <= 0))

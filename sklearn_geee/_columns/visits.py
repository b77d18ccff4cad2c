"""Inferring the schedule of planned visits from the observed times.

Lags, dropout and the working correlations all take from here what "the next visit" means. Times
that lie close together form the window of one planned visit, either in calendar time or counted
from each subject's entry. If there are no clear windows, visits may still be evenly spaced.

A fit also *snaps* times to their planned visits where they differ from those only by how they were
recorded: months as day counts, years as rounded or float32 numbers, or an occasional late date. If
most rows have a time of their own, the times are continuous, and they stay as they are.

`named_out_of_order` reads what the names of visits, such as "Feb" or "week 2", say of their order.
"""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import pairwise
from typing import TypeAlias

import numpy as np
from scipy.ndimage import maximum_filter1d

from sklearn_geee._core.blocks import Block
from sklearn_geee._core.cluster_index import ClusterIndex
from sklearn_geee._core.panel import Panel, Reduction
from sklearn_geee._core.panel_statistics import PanelStatistics
from sklearn_geee._typing import Array

# These three are in steps. A step is the usual time from one visit to the next.
VISIT_TOLERANCE = 0.45  # A time this close to a visit belongs to it.
_CLEAR_TOLERANCE = 1 / 3  # A gap further than this from a whole number of steps is unclear.
_EVEN_TOLERANCE = 0.1  # Visits this close to an even grid are even, as the firsts of months are.

_MIN_ON_TIME = 0.9  # Snapping needs this proportion of the rows at their visit's usual time.

# Words that name times, as patterns in the order of time. The cycles start again after their last.
_CYCLES = (
    "jan(uary)? feb(ruary)? mar(ch)? apr(il)? may june? july? aug(ust)? sep(t|tember)? oct(ober)? "
    "nov(ember)? dec(ember)?",
    "mon(day)? tue(s|sday)? wed(nesday)? thu(rs?|rsday)? fri(day)? sat(urday)? sun(day)?",
    "winter spring summer autumn|fall",
)
_SEQUENCES = (
    "screening|baseline|before|pre(test|op|treatment)?|start during|mid(test|line|point)? "
    "after|post(test|op|treatment)?|follow(up)?|end(line|point)?|final",
    "morning noon|midday afternoon evening",
    "one two three four five six seven eight nine ten eleven twelve",
    "first second third fourth fifth sixth seventh eighth ninth tenth",
    "i ii iii iv v vi vii viii ix x xi xii",
)
_DAYS_IN = {
    "min(ute)?s?": 1 / 1440,
    "h|hrs?|hours?": 1 / 24,
    "d|days?": 1.0,
    "w|wks?|weeks?": 7.0,
    "m|mos?|months?": 365.25 / 12,
    "y|yrs?|years?": 365.25,
}
_MAX_DISTINCT_TIMES = 20_000  # With more distinct times, they are counted on a fine grid.
_N_INSPECTED = 5000  # `may_need_snapping` counts the distinct times among this many rows.
_WEEK = 7

# The sorted distinct times, the number of rows at each, and whether they were rounded to the grid.
_TimeCounts: TypeAlias = tuple[Array, Array, bool]


@dataclass(frozen=True, eq=False)
class VisitPlan:
    """The schedule of planned visits.

    The four arrays have one entry for each visit's window. They are empty if there are no windows,
    and the plan is then only a step.
    """

    step: float  # the usual time from one visit to the next
    starts: Array = field(default_factory=lambda: np.empty(0))  # the earliest time in each window
    ends: Array = field(default_factory=lambda: np.empty(0))  # the latest
    usual: Array = field(default_factory=lambda: np.empty(0))  # the most frequent
    # The visits' numbers, from 0. They skip any visit that no subject attended.
    numbers: Array = field(default_factory=lambda: np.empty(0))
    from_entry: bool = False  # whether times are counted from each subject's first row
    is_shared: bool = False  # whether most visits are attended by several subjects
    skips_weekends: bool = False
    share_on_time: float = 0.0  # the proportion of rows at their visit's usual time
    share_unclear: float = 0.0  # the proportion of gaps far from a whole number of visits

    def positions(self, clusters: ClusterIndex) -> Array:
        """Return each row's time on a scale on which successive planned visits are 1 apart."""
        return self.position_of(_since_entry(clusters) if self.from_entry else clusters.times)

    def position_of(self, times: Array) -> Array:
        """Return the visit number of each time.

        It is constant within a window and linear between windows. Before the first window and
        after the last, it changes by 1 for each step.
        """
        if not len(self.numbers):
            return times / self.step
        edges = np.column_stack([self.starts, self.ends]).ravel()
        beyond = times - times.clip(edges[0], edges[-1])
        return np.interp(times, edges, self.numbers.repeat(2)) + beyond / self.step

    @property
    def missed_by_all(self) -> Array:
        """The usual time of each visit that is followed by one that no subject attended."""
        return self.usual[:-1][np.diff(self.numbers) > 1]

    def including(self, times: Array) -> "VisitPlan":
        """Return a plan of working days with `times` added as visits, or any other plan as it is.

        Holidays follow no rule, so only new times can tell which further days are working days.
        """
        if not self.skips_weekends:
            return self
        days = np.union1d(self.usual, times)
        numbers = _number_working_days(np.round(np.diff(days) / self.step))
        return replace(self, starts=days, ends=days, usual=days, numbers=numbers)


def find_plan(panel: Panel, statistics: PanelStatistics) -> VisitPlan | None:
    """Return the plan that the times follow, or None if they follow none.

    Windows are sought in calendar time, and then in time since entry. The latter win only if they
    put clearly more of the gaps at one visit. If neither fits, even spacing is tried.
    """
    is_positive = statistics.gaps.values > 0
    gaps, counts = statistics.gaps.values[is_positive], statistics.gaps.counts[is_positive]
    if not counts.sum():
        return VisitPlan(1.0)
    # The shortest planned gap is the shortest that a fifth of the subjects could have.
    rank = min(statistics.n_clusters, counts.sum()) / 5
    shortest_gap = float(gaps[counts.cumsum().searchsorted(rank)])
    resolution = shortest_gap / 64

    best, best_consecutive = None, 0.0
    for from_entry in (False, True):
        times, n_rows, _ = panel.sum(partial(_count_times, from_entry, resolution)).value
        if (plan := _plan_from_windows(times, n_rows, shortest_gap, from_entry)) is None:
            continue
        fits, consecutive, unclear = _assess_plan(panel, plan)
        if fits and consecutive > best_consecutive + 0.05:
            best, best_consecutive = replace(plan, share_unclear=unclear), consecutive
        if best_consecutive > 0.95:
            break
    return best or _evenly_spaced_plan(panel, gaps, counts)


def _count_times(from_entry: bool, resolution: float, block: Block) -> Reduction[_TimeCounts]:
    """Count one block's rows at each distinct time."""
    times = _since_entry(block.clusters) if from_entry else block.clusters.times
    time_counts = _tabulate(times, np.ones(len(times)), resolution, rounds=False)
    return Reduction(time_counts, partial(_merge_time_counts, resolution))


def _merge_time_counts(resolution: float, left: _TimeCounts, right: _TimeCounts) -> _TimeCounts:
    """Combine the counts of two blocks. If the times of either were rounded, all are."""
    left_times, left_counts, left_is_rounded = left
    right_times, right_counts, right_is_rounded = right
    times, counts = np.append(left_times, right_times), np.append(left_counts, right_counts)
    return _tabulate(times, counts, resolution, rounds=left_is_rounded or right_is_rounded)


def _tabulate(times: Array, counts: Array, resolution: float, rounds: bool) -> _TimeCounts:
    """Add up `counts` by time. The times are rounded to `resolution` if asked, or if too many."""
    if rounds:
        times = np.round(times / resolution) * resolution
    times, codes = np.unique(times, return_inverse=True)
    counts = np.bincount(codes, counts)
    if len(times) > _MAX_DISTINCT_TIMES and not rounds:
        return _tabulate(times, counts, resolution, rounds=True)
    return times, counts, rounds


def _since_entry(clusters: ClusterIndex) -> Array:
    """Return each row's time since the first row of its cluster."""
    return clusters.times - clusters.times[clusters.starts].repeat(clusters.sizes)


def _plan_from_windows(
    times: Array, counts: Array, shortest_gap: float, from_entry: bool
) -> VisitPlan | None:
    """Group the sorted distinct times into visit windows. Return None if they form no plan.

    `counts` is the number of rows at each time. A new window starts at each break that is wide
    in relation to `shortest_gap`.
    """
    is_first = np.append(True, np.diff(times) > VISIT_TOLERANCE * shortest_gap)
    window = is_first.cumsum() - 1
    # For each window, these are the positions of its first, last and most frequent time.
    first = is_first.nonzero()[0]
    last = np.append(first[1:], len(times)) - 1
    mode = np.lexsort((-counts, window))[first]
    n_rows = np.add.reduceat(counts, first)
    kept = ~is_stray(n_rows)
    # Unplanned times have a few narrow breaks by chance, so their windows fill most of the range.
    if kept.sum() < 2 or (times[last] - times[first]).sum() > 0.7 * np.ptp(times):
        return None
    # Under jitter the most frequent time is arbitrary, so the means give the spacing.
    means = (np.add.reduceat(counts * (times - times[0]), first) / n_rows)[kept]
    is_shared = bool(np.median(n_rows[kept]) >= 2)
    numbering = _number_visits(np.diff(means), is_shared)
    if numbering is None:
        return None
    step, numbers, skips_weekends = numbering
    return VisitPlan(
        step,
        starts=times[first[kept]],
        ends=times[last[kept]],
        usual=times[mode[kept]],
        numbers=numbers,
        from_entry=from_entry,
        is_shared=is_shared,
        skips_weekends=skips_weekends,
        share_on_time=float(counts[mode[kept]].sum() / counts.sum()),
    )


def is_stray(n_rows: Array) -> Array:
    """Return a mask of the visits that have too few rows to be planned ones.

    `n_rows` counts the rows of successive visits. Each is compared with three on either side.
    """
    largest_nearby = maximum_filter1d(n_rows, 7, mode="constant")
    return (n_rows < largest_nearby / 20) | ((n_rows == 1) & (largest_nearby >= 8))


def _number_visits(gaps: Array, is_shared: bool) -> tuple[float, Array, bool] | None:
    """Return the step, the number of each window, and whether weekends are skipped.

    `gaps` are the times between successive windows. If they are not near multiples of one step,
    shared windows are numbered consecutively, and others give None.
    """
    is_one_step = gaps < 1.4 * gaps.min()  # Months of 28 and of 31 days are both one step.
    step = float(gaps[is_one_step].mean())
    n_steps = np.round(gaps / step)
    numbers = np.append(0.0, n_steps.cumsum())
    consecutive = np.arange(len(gaps) + 1.0)
    if not (abs(gaps / step - n_steps) < _CLEAR_TOLERANCE).all():
        return (float(np.median(gaps)), consecutive, False) if is_shared else None
    n_weekdays = len(np.unique(numbers % _WEEK))
    if numbers[-1] >= 2 * _WEEK and 4 <= n_weekdays < _WEEK and is_one_step.mean() >= 0.5:
        return step, _number_working_days(n_steps), True
    if is_shared and is_one_step.mean() < 0.5:  # The plan is uneven, as months 0, 1, 3, 6, 12 are.
        return float(np.median(gaps)), consecutive, False
    return step, numbers, False


def _number_working_days(days_between: Array) -> Array:
    """Number days so that a break of up to a week, such as a weekend or holiday, is one step."""
    n_steps = np.where(days_between <= _WEEK, days_between.clip(0, 1), days_between)
    return np.append(0.0, n_steps.cumsum())


def _evenly_spaced_plan(panel: Panel, gaps: Array, counts: Array) -> VisitPlan | None:
    """Return a plan without windows, or None if no step fits the gaps.

    `gaps` are the sorted distinct gaps, and `counts` their frequencies. The shortest gap is tried
    as the step, and then the median gap.
    """
    median = gaps[counts.cumsum().searchsorted(counts.sum() / 2)]
    for step in (gaps[0], median):
        n_steps = np.round(gaps / step)
        is_multiple = abs(gaps / step - n_steps) <= 1e-6
        has_jitter = counts[is_multiple].sum() < counts.sum() / 2
        if has_jitter:  # The mean time per step is then a better estimate.
            step = counts @ gaps / (counts @ n_steps)
        fits, consecutive, unclear = _assess_plan(panel, VisitPlan(float(step)))
        if fits or (not has_jitter and consecutive >= 0.2):
            return VisitPlan(float(step), share_unclear=unclear)
    return None


def _assess_plan(panel: Panel, plan: VisitPlan) -> tuple[bool, float, float]:
    """Return whether the plan fits, and the proportions of consecutive and of unclear gaps.

    A gap between two rows of a subject is consecutive if it rounds to one visit. The limit on
    unclear gaps is well below the third that times without any plan would give.
    """
    n_gaps, n_same_visit, n_consecutive, n_unclear = panel.sum(partial(_count_gaps, plan))
    fits = n_consecutive / n_gaps >= 0.2 and n_same_visit + n_unclear <= 0.2 * n_gaps
    return fits, n_consecutive / n_gaps, n_unclear / n_gaps


def _count_gaps(plan: VisitPlan, block: Block) -> tuple[int, int, int, int]:
    """Count a block's gaps: all, those of no visit, those of one visit, and the unclear ones."""
    gaps = np.diff(plan.positions(block.clusters))[block.clusters.linked > 0]
    n_visits = gaps.round()
    is_unclear = abs(gaps - n_visits) > _CLEAR_TOLERANCE
    return len(gaps), int((n_visits == 0).sum()), int((n_visits == 1).sum()), int(is_unclear.sum())


def may_need_snapping(times: Array, sizes: Array) -> bool:
    """Return whether snapping might change the times, by a check far cheaper than `find_plan`.

    The rows are sorted by cluster and time, and `sizes` are those of the clusters. The answer is
    False for times that have ties, are already whole steps apart, or are continuous.
    """
    is_within = np.ones(max(len(times) - 1, 0), dtype=bool)
    is_within[sizes.cumsum()[:-1] - 1] = False
    gaps = np.diff(times)[is_within]
    if not len(gaps) or gaps.min() == gaps.max() or gaps.min() <= 0:
        return False
    steps = gaps / gaps.min()
    if abs(steps - steps.round()).max() < 1e-9 and np.mean(steps < 1.5) >= 0.2:
        return False
    sample = times[:_N_INSPECTED]
    return len(np.unique(sample)) <= 0.6 * len(sample)


def plan_to_snap_to(panel: Panel) -> VisitPlan | None:
    """Return the plan to which the times should be snapped, or None to leave them as they are.

    It must be in calendar time and not skip weekends. Most rows must be on time, and no two rows
    of a subject may fall on the same visit.
    """
    plan = find_plan(panel, PanelStatistics(panel))
    if plan is None or plan.from_entry or plan.skips_weekends or plan.share_on_time < _MIN_ON_TIME:
        return None
    return None if panel.sum(partial(_count_ties, plan)) else plan


def snapped_block(plan: VisitPlan, block: Block) -> Block:
    """Return the block with its times snapped to the plan."""
    clusters = block.clusters
    times = snapped(plan, clusters.times)
    index = ClusterIndex(clusters.sizes, times, clusters.weights, subgroups=clusters.subgroups)
    return replace(block, clusters=index)


def count_moved(plan: VisitPlan, block: Block) -> int:
    """Count the rows whose time snapping changes by more than the error of its arithmetic."""
    times = block.clusters.times
    return int(np.count_nonzero(abs(snapped(plan, times) - times) > 1e-9 * plan.step))


def snapped(plan: VisitPlan, times: Array) -> Array:
    """Replace each time by that of its planned visit. A time that belongs to none is unchanged."""
    positions = plan.position_of(times)
    nearest = plan.numbers.searchsorted(positions - 0.5).clip(0, len(plan.numbers) - 1)
    belongs = abs(plan.numbers[nearest] - positions) <= VISIT_TOLERANCE
    return np.where(belongs, planned_times(plan)[nearest], times)


def planned_times(plan: VisitPlan) -> Array:
    """Return the usual times of the visits, made evenly spaced if they nearly are."""
    even = np.interp(plan.numbers, plan.numbers[[0, -1]], plan.usual[[0, -1]])
    return even if (abs(even - plan.usual) <= _EVEN_TOLERANCE * plan.step).all() else plan.usual


def _count_ties(plan: VisitPlan, block: Block) -> int:
    """Count the rows that snapping would put on the same visit as the subject's previous row."""
    return int(np.count_nonzero(snapped_block(plan, block).clusters.gaps() <= 0))


def named_out_of_order(labels: Sequence[str]) -> Iterator[tuple[str, str]]:
    """Yield pairs of labels of which the first is listed earlier, but names a later time."""
    timelines = [_years(labels), _durations(labels)]
    for words in _SEQUENCES:
        timelines += _ranks_by_prefix(labels, words.split())
    for words in _CYCLES:
        period = len(words.split())
        for ranks in _ranks_by_prefix(labels, words.split()):
            # December may precede January, if that order takes no longer than any other.
            steps, distinct = np.diff(list(ranks.values())), np.unique(list(ranks.values()))
            shortest = period - np.diff(distinct, append=distinct[0] + period).max()
            is_school_year = period == 4 and (steps % period).sum() < period  # fall to summer
            if (steps % period).sum() > shortest and not is_school_year:
                timelines.append(ranks)
    for times in timelines:
        yield from ((first, then) for first, then in pairwise(times) if times[first] > times[then])


def _years(labels: Sequence[str]) -> dict[str, float]:
    """Return the year in each label that has one, such as "Q1 2000" or "Q1-19"."""
    years = {}
    for label in labels:
        if match := re.search(r"(?<![\d.])(?:19|20)\d\d(?!\d)", label):
            years[label] = float(match[0])
        elif match := re.fullmatch(r"(?i)(?:[QH][1-4]|[1-4][QH])\W*(?:FY)?(\d\d)", label):
            years[label] = 1950.0 + (int(match[1]) - 50) % 100
    # Among other numbers, as in "day 1950" and "day 2100", these are no years.
    return years if len(years) == len(labels) else {}


def _durations(labels: Sequence[str]) -> dict[str, float]:
    """Return the days in each label such as "week 2", "6 months" or "baseline"."""
    days, pattern = {}, r"([a-z]*)[ _]*(\d+(?:\.\d+)?)[ _-]*([a-z]*)"
    for label in labels:
        if label.casefold() == "baseline":
            days[label] = 0.0
        elif match := re.fullmatch(pattern, label.casefold()):
            for unit, length in _DAYS_IN.items():
                if re.fullmatch(unit, match[1] + match[3]):
                    days[label] = float(match[2]) * length
    return days


def _ranks_by_prefix(labels: Sequence[str], words: list[str]) -> list[dict[str, float]]:
    """Return the rank of each label's word, in groups of labels with the same text before it.

    That text may give the order by itself, as in "1 Sep" and "2 Jan", or "2000 May" and "2001 Apr".
    """
    groups: dict[str, dict[str, float]] = defaultdict(dict)
    for label in labels:
        for word in re.finditer(r"[^\W\d_]+", label):
            ranks = [k for k, name in enumerate(words) if re.fullmatch(name, word[0].casefold())]
            if ranks:
                groups[label[: word.start()]][label] = ranks[0]
                break
    return list(groups.values())

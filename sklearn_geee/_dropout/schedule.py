"""Which planned visit each row is, and after which rows a subject was due to come back."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from sklearn_geee._columns.visits import VisitPlan, find_plan, is_stray
from sklearn_geee._core.blocks import Block
from sklearn_geee._core.cluster_index import ClusterIndex
from sklearn_geee._core.panel import Panel
from sklearn_geee._core.panel_statistics import PanelStatistics
from sklearn_geee._typing import Array

_MAX_VISITS = 100


class VisitSchedule(NamedTuple):
    plan: VisitPlan
    from_entry: bool  # visits are counted from each subject's first
    numbers: Array  # of the planned visits that were held
    closing: Array  # by visit, the time after which the study ends before the next one is due

    @property
    def times(self) -> Array:
        """Of those visits; or if they are counted from entry, their numbers from 1."""
        if self.from_entry:
            return self.numbers + 1
        return np.interp(self.numbers, self.plan.numbers, self.plan.usual)

    def visit_of(self, clusters: ClusterIndex) -> Array:
        """Each row's place among the planned visits. A later row counts as the last."""
        numbers = _numbers(self.plan, self.from_entry, clusters)
        return (self.numbers.searchsorted(numbers, side="right") - 1).clip(0)

    def is_due_back(self, clusters: ClusterIndex, visit: Array) -> Array:
        comes_back = clusters.has_next
        return (visit < len(self.numbers) - 1) & (
            comes_back | (clusters.times <= self.closing[visit])
        )


def find_visit_schedule(panel: Panel, statistics: PanelStatistics) -> VisitSchedule:
    plan = find_plan(panel, statistics)
    if plan is None:
        raise _no_plan("the times follow no plan")
    extent = panel.sum(partial(_extent, plan))
    from_entry = plan.from_entry or not len(plan.numbers) or extent.is_staggered()
    numbers = plan.numbers
    if from_entry:
        seen = panel.sum(partial(_seen, plan)).counts
        numbers = np.flatnonzero(~is_stray(seen) & (seen > 0))
    if len(numbers) > _MAX_VISITS:
        raise _no_plan(f"the data has {len(numbers):,}")
    schedule = VisitSchedule(plan, from_entry, numbers.astype(float), np.full(len(numbers), np.inf))
    return _with_closing(schedule, panel, extent.latest, statistics) if from_entry else schedule


def _with_closing(
    schedule: VisitSchedule, panel: Panel, latest: float, statistics: PanelStatistics
) -> VisitSchedule:
    """A study that closes on a date cuts off its late entrants, who have not dropped out."""
    plan = schedule.plan
    waits = np.full(len(schedule.numbers), plan.step)
    if plan.from_entry:
        waits[:-1] = np.diff(np.interp(schedule.numbers, plan.numbers, plan.usual))
    # Whoever was last seen this late plainly had no time for another visit.
    plainly = schedule._replace(closing=latest - waits / 2)
    n_cut_off = panel.sum(partial(_count_cut_off, plainly))
    if n_cut_off < 0.01 * statistics.n_clusters:
        return plainly
    return schedule._replace(closing=latest - waits * (1 - 1e-9))


def _count_cut_off(schedule: VisitSchedule, block: Block) -> int:
    visit = schedule.visit_of(block.clusters)
    is_unfinished = visit < len(schedule.numbers) - 1
    return int((is_unfinished & ~schedule.is_due_back(block.clusters, visit)).sum())


def _no_plan(cause: str) -> ValueError:
    return ValueError(
        f"Dropout needs planned visits that the subjects share, at most {_MAX_VISITS}, and "
        f"{cause}. Give the number of the planned visit as the time."
    )


def _numbers(plan: VisitPlan, from_entry: bool, clusters: ClusterIndex) -> Array:
    positions = plan.positions(clusters)
    if not from_entry or plan.from_entry:
        return positions.round()
    # Gap by gap, so that small delays do not add up to a visit.
    passed = np.append(0.0, (np.diff(positions) * clusters.linked).round().cumsum())
    return passed - passed[clusters.starts].repeat(clusters.sizes)


class _Extent(NamedTuple):
    latest: float  # time
    n_at_the_end: int  # subjects who are seen at the calendar's last visit
    n_throughout: int  # and at its first

    def merge(self, other: "_Extent") -> "_Extent":
        latest, at_the_end = max(self.latest, other.latest), self.n_at_the_end + other.n_at_the_end
        return _Extent(latest, at_the_end, self.n_throughout + other.n_throughout)

    def is_staggered(self) -> bool:
        """Whether next to nobody is followed from the calendar's start to its end."""
        return self.n_throughout <= self.n_at_the_end / 20


def _extent(plan: VisitPlan, block: Block) -> _Extent:
    clusters = block.clusters
    numbers = plan.positions(clusters).round()
    at_the_end = numbers[clusters.ends] >= plan.numbers.max(initial=0)
    throughout = at_the_end & (numbers[clusters.starts] <= 0)
    return _Extent(float(clusters.times.max()), int(at_the_end.sum()), int(throughout.sum()))


class _Seen(NamedTuple):
    counts: Array  # by the number of the visit

    def merge(self, other: "_Seen") -> "_Seen":
        shorter, longer = sorted((self.counts, other.counts), key=len)
        return _Seen(longer + np.pad(shorter, (0, len(longer) - len(shorter))))


def _seen(plan: VisitPlan, block: Block) -> _Seen:
    return _Seen(np.bincount(_numbers(plan, True, block.clusters).astype(int)))


@dataclass(frozen=True)
class DropoutSpecification:
    schedule: VisitSchedule
    max_weight: float | None
    has_formula: bool
    names: tuple[str, ...] = ()  # of the formula's columns, or of the response and the predictors
    has_intercept: bool = False  # among those names
    allows_missing: bool = False  # values in the formula's columns
    columns: tuple[int, ...] = ()  # those of X that are its predictors, if it has no formula

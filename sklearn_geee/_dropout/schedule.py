"""The visit schedule: which planned visit each row is, and whether another was due after it.

A subject has dropped out only if a visit was due and they never came back. None is due after the
last planned visit, or if the study closed before the next one.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from sklearn_geee._columns.visits import VisitPlan, find_plan, is_stray
from sklearn_geee._core.blocks import Block
from sklearn_geee._core.cluster_index import ClusterIndex
from sklearn_geee._core.panel import Panel, Reduction
from sklearn_geee._core.panel_statistics import PanelStatistics
from sklearn_geee._typing import Array

_MAX_VISITS = 100


class VisitSchedule(NamedTuple):
    """The planned visits of a study. In the methods, a visit is a position in `numbers`."""

    plan: VisitPlan
    from_entry: bool  # whether visits are counted from each subject's first, not by the calendar
    numbers: Array  # the numbers of the planned visits that were held
    closing: Array  # by visit, the time after which the study ends before the next one is due

    @property
    def times(self) -> Array:
        """The usual time of each visit or, if visits are counted from entry, its number from 1."""
        if self.from_entry:
            return self.numbers + 1
        return np.interp(self.numbers, self.plan.numbers, self.plan.usual)

    def visit_of(self, clusters: ClusterIndex) -> Array:
        """Return the visit of each row. A row after the last planned visit counts as that visit."""
        numbers = _visit_numbers(self.plan, self.from_entry, clusters)
        return (self.numbers.searchsorted(numbers, side="right") - 1).clip(0)

    def is_due_back(self, clusters: ClusterIndex, visit: Array) -> Array:
        """Return a mask of the rows after which the subject was due to come back."""
        has_later_visit = visit < len(self.numbers) - 1
        had_time = clusters.has_next | (clusters.times <= self.closing[visit])
        return has_later_visit & had_time


@dataclass(frozen=True)
class DropoutSpecification:
    """A `DropoutModel`'s validated parameters, with the visit schedule of the data."""

    schedule: VisitSchedule
    max_weight: float | None
    has_formula: bool
    names: tuple[str, ...] = ()  # of the formula's columns, or of the response and the predictors
    has_intercept: bool = False  # whether `names` starts with an intercept
    allows_missing: bool = False  # whether the formula's columns may have missing values
    columns: tuple[int, ...] = ()  # the columns of X that are predictors, if there is no formula
    n_unobserved: int = 0  # subjects who have rows in the data but no response, and so no block


def find_visit_schedule(panel: Panel, statistics: PanelStatistics) -> VisitSchedule:
    """Infer the planned visits from the times, or raise a ValueError if there are none."""
    plan = find_plan(panel, statistics)
    if plan is None:
        raise _no_schedule_error("the times follow no plan")
    latest, n_at_end, n_throughout = panel.sum(partial(_follow_up, plan))
    # Entry is staggered if almost nobody is followed from the calendar's start to its end.
    is_staggered = n_throughout <= n_at_end / 20
    from_entry = plan.from_entry or not len(plan.numbers) or is_staggered
    numbers = plan.numbers
    if from_entry:
        counts = panel.sum(partial(_count_rows_by_visit, plan)).value
        numbers = np.flatnonzero(~is_stray(counts) & (counts > 0))
    if len(numbers) > _MAX_VISITS:
        raise _no_schedule_error(f"the data has {len(numbers):,} visits")
    schedule = VisitSchedule(plan, from_entry, numbers.astype(float), np.full(len(numbers), np.inf))
    return _with_closing(schedule, panel, latest.value, statistics) if from_entry else schedule


def unobserved_subjects(codes: Array, times: Array | None, has_response: Array) -> Array:
    """Return the position of the first row of each subject who has no response in any row.

    Each argument has one value for each row. A negative code belongs to no subject.
    """
    rows = np.flatnonzero((codes >= 0) & ~np.isin(codes, codes[has_response]))
    if times is not None:
        rows = rows[times[rows].argsort(kind="stable")]
    return rows[np.unique(codes[rows], return_index=True)[1]]


def _no_schedule_error(cause: str) -> ValueError:
    return ValueError(
        f"Dropout needs planned visits that the subjects share, and at most {_MAX_VISITS} of them, "
        f"but {cause}. Give the number of the planned visit as the time."
    )


def _with_closing(
    schedule: VisitSchedule, panel: Panel, latest: float, statistics: PanelStatistics
) -> VisitSchedule:
    """Return the schedule with its closing times. `latest` is the last time in the data.

    A study that closes on a date censors its late entrants, who have not dropped out. A subject
    who was last seen within half a gap of `latest` clearly had no time for another visit. If under
    1% of the subjects are like that, only they are censored. Otherwise, so is everyone whose next
    visit would fall after `latest`.
    """
    plan = schedule.plan
    gaps = np.full(len(schedule.numbers), plan.step)  # from each visit to the next
    if plan.from_entry:
        gaps[:-1] = np.diff(np.interp(schedule.numbers, plan.numbers, plan.usual))
    within_half_a_gap = schedule._replace(closing=latest - gaps / 2)
    n_censored = panel.sum(partial(_count_censored, within_half_a_gap))
    if n_censored < 0.01 * statistics.n_clusters:
        return within_half_a_gap
    return schedule._replace(closing=latest - gaps * (1 - 1e-9))


def _count_censored(schedule: VisitSchedule, block: Block) -> int:
    """Count the subjects for whom the study closed before their last planned visit."""
    visit = schedule.visit_of(block.clusters)
    has_later_visit = visit < len(schedule.numbers) - 1
    return int((has_later_visit & ~schedule.is_due_back(block.clusters, visit)).sum())


def _visit_numbers(plan: VisitPlan, from_entry: bool, clusters: ClusterIndex) -> Array:
    """Return the number of each row's planned visit, by the calendar or from entry."""
    positions = plan.positions(clusters)
    if not from_entry or plan.from_entry:
        return positions.round()
    # Each gap is rounded separately, so that small delays do not add up to a visit.
    elapsed = np.append(0.0, (np.diff(positions) * clusters.linked).round().cumsum())
    return elapsed - elapsed[clusters.starts].repeat(clusters.sizes)


def _follow_up(plan: VisitPlan, block: Block) -> tuple[Reduction[float], int, int]:
    """Return the latest time, and two counts of subjects.

    The first counts those seen at the calendar's last visit, and the second those of them who were
    also seen at its first.
    """
    clusters = block.clusters
    numbers = plan.positions(clusters).round()
    is_at_end = numbers[clusters.ends] >= plan.numbers.max(initial=0)
    is_throughout = is_at_end & (numbers[clusters.starts] <= 0)
    latest = Reduction(float(clusters.times.max()), max)
    return latest, int(is_at_end.sum()), int(is_throughout.sum())


def _count_rows_by_visit(plan: VisitPlan, block: Block) -> Reduction[Array]:
    """Count the rows at each visit, with the visits numbered from each subject's entry."""
    numbers = _visit_numbers(plan, True, block.clusters)
    return Reduction(np.bincount(numbers.astype(int)), _add_padded)


def _add_padded(left: Array, right: Array) -> Array:
    """Add two vectors, of which the shorter is padded with zeros."""
    shorter, longer = sorted((left, right), key=len)
    return longer + np.pad(shorter, (0, len(longer) - len(shorter)))

"""Which planned visit each row is, and after which rows a subject was due to come back."""

from functools import partial
from typing import NamedTuple

import numpy as np

from sklearn_geee._panel.blocks import Block
from sklearn_geee._panel.census import Census
from sklearn_geee._panel.layout import Layout
from sklearn_geee._panel.panel import Panel
from sklearn_geee._panel.visits import VisitPlan, find_plan, is_stray
from sklearn_geee._typing import Array

_MAX_VISITS = 100


class Attendance(NamedTuple):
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

    def visit_of(self, layout: Layout) -> Array:
        """Each row's place among the planned visits. A later row counts as the last."""
        numbers = _numbers(self.plan, self.from_entry, layout)
        return (self.numbers.searchsorted(numbers, side="right") - 1).clip(0)

    def is_due_back(self, layout: Layout, visit: Array) -> Array:
        comes_back = layout.has_next
        return (visit < len(self.numbers) - 1) & (
            comes_back | (layout.times <= self.closing[visit])
        )


def find_attendance(panel: Panel, census: Census) -> Attendance:
    plan = find_plan(panel, census)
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
    attendance = Attendance(plan, from_entry, numbers.astype(float), np.full(len(numbers), np.inf))
    return _with_closing(attendance, panel, extent.latest, census) if from_entry else attendance


def _with_closing(
    attendance: Attendance, panel: Panel, latest: float, census: Census
) -> Attendance:
    """A study that closes on a date cuts off its late entrants, who have not dropped out."""
    plan = attendance.plan
    waits = np.full(len(attendance.numbers), plan.step)
    if plan.from_entry:
        waits[:-1] = np.diff(np.interp(attendance.numbers, plan.numbers, plan.usual))
    # Whoever was last seen this late plainly had no time for another visit.
    plainly = attendance._replace(closing=latest - waits / 2)
    n_cut_off = panel.sum(partial(_count_cut_off, plainly))
    if n_cut_off < 0.01 * census.n_clusters:
        return plainly
    return attendance._replace(closing=latest - waits * (1 - 1e-9))


def _count_cut_off(attendance: Attendance, block: Block) -> int:
    visit = attendance.visit_of(block.layout)
    is_unfinished = visit < len(attendance.numbers) - 1
    return int((is_unfinished & ~attendance.is_due_back(block.layout, visit)).sum())


def _no_plan(cause: str) -> ValueError:
    return ValueError(
        f"Dropout needs planned visits that the subjects share, at most {_MAX_VISITS}, and "
        f"{cause}. Give the number of the planned visit as the time."
    )


def _numbers(plan: VisitPlan, from_entry: bool, layout: Layout) -> Array:
    positions = plan.positions(layout)
    if not from_entry or plan.from_entry:
        return positions.round()
    # Gap by gap, so that small delays do not add up to a visit.
    passed = np.append(0.0, (np.diff(positions) * layout.linked).round().cumsum())
    return passed - passed[layout.starts].repeat(layout.sizes)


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
    layout = block.layout
    numbers = plan.positions(layout).round()
    at_the_end = numbers[layout.ends] >= plan.numbers.max(initial=0)
    throughout = at_the_end & (numbers[layout.starts] <= 0)
    return _Extent(float(layout.times.max()), int(at_the_end.sum()), int(throughout.sum()))


class _Seen(NamedTuple):
    counts: Array  # by the number of the visit

    def merge(self, other: "_Seen") -> "_Seen":
        shorter, longer = sorted((self.counts, other.counts), key=len)
        return _Seen(longer + np.pad(shorter, (0, len(longer) - len(shorter))))


def _seen(plan: VisitPlan, block: Block) -> _Seen:
    return _Seen(np.bincount(_numbers(plan, True, block.layout).astype(int)))

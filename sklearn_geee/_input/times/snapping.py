"""Reading times as the visits that they stand for, where they only spell those untidily.

Months as day counts, years in rounded or short floats and the odd late date are such spellings.
Where most rows have a time of their own, the times are real, and stay as they are.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from sklearn_geee._panel.blocks import Block
from sklearn_geee._panel.census import Census
from sklearn_geee._panel.layout import Layout
from sklearn_geee._panel.panel import Panel
from sklearn_geee._panel.visits import NEAR, VisitPlan, find_plan
from sklearn_geee._typing import Array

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
    plan = find_plan(panel, Census(panel))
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
    belongs = abs(plan.numbers[nearest] - positions) <= NEAR
    return np.where(belongs, planned_times(plan)[nearest], times)


def snapped_block(plan: VisitPlan, block: Block) -> Block:
    old = block.layout
    layout = Layout(old.sizes, snapped(plan, old.times), old.weights, subgroups=old.subgroups)
    return replace(block, layout=layout)


def _count_misfits(plan: VisitPlan, block: Block) -> int:
    """Rows that would fall on the same visit as the row before."""
    return int(np.count_nonzero(snapped_block(plan, block).layout.gaps() <= 0))

"""Which fixed effect is absorbed, which become columns, and the units that this leaves."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from sklearn_geee._panel.blocks import Block
from sklearn_geee._panel.layout import Layout, at
from sklearn_geee._panel.panel import Panel
from sklearn_geee._typing import Array

UNORDERED = 2.0**52  # codes from here up stand for labels that have no order
_MOST_COLUMNS = 1000


class Absorption(NamedTuple):
    """The effects' codes are the `extra` of each block."""

    names: tuple[str, ...]
    absorbed: int | None  # None if no effect lies within the clusters
    is_cluster: bool  # the absorbed one
    crossed: dict[int, Array]  # the levels of each effect that becomes columns
    clock: int | None  # the effect that stands for the time, if none is given

    @property
    def n_columns(self) -> int:
        return sum(len(levels) - 1 for levels in self.crossed.values())

    def dummies(self, block: Block) -> list[Array]:
        return [_codes(block, k) == levels[1:, None] for k, levels in self.crossed.items()]

    def arranged(self, block: Block) -> Block | None:
        """Without singletons, and with each unit's rows together, in time order, as a subgroup."""
        layout, unit = block.layout, self._units(block)
        times = layout.times if self.clock is None else _codes(block, self.clock)
        rows = np.flatnonzero(self._is_informative(unit))
        if not len(rows):
            return None
        is_in_order = (np.diff(unit) > 0) | ((np.diff(unit) == 0) & (np.diff(times) >= 0))
        if not is_in_order.all():
            rows = rows[np.lexsort((times[rows], unit[rows]))]
        sizes = np.bincount(layout.owner[rows])
        arranged = Layout(
            sizes[sizes > 0], times[rows], at(layout.weights, rows), subgroups=unit[rows]
        )
        if len(rows) == len(unit) and is_in_order.all():
            return replace(block, layout=arranged)
        return block.of_rows(arranged, rows)

    def keeps(self, block: Block) -> Array:
        """Which clusters `arranged` leaves."""
        return block.layout.sum(1.0 * self._is_informative(self._units(block))) > 0

    def _is_informative(self, unit: Array) -> Array:
        return np.bincount(unit)[unit] > (self.absorbed is not None)

    def _units(self, block: Block) -> Array:
        """Numbered cluster by cluster, so that two copies of a cluster have different ones."""
        if self.absorbed is None or self.is_cluster:
            return block.layout.owner
        return _pairs(block.layout.owner, _codes(block, self.absorbed))


def find_absorption(
    panel: Panel, names: tuple[str, ...], is_cluster: list[bool], has_time: bool
) -> Absorption:
    others = [k for k in range(len(names)) if not is_cluster[k]]
    found = dict(zip(others, panel.sum(partial(_levels, others)) if others else (), strict=True))
    nested = [k for k in others if found[k].n_pairs == len(found[k].levels)]
    absorbed = max(nested, key=lambda k: found[k].n_pairs, default=None)
    plan = Absorption(names, absorbed, False, {}, None)
    if absorbed is None and any(is_cluster):
        plan = plan._replace(absorbed=is_cluster.index(True), is_cluster=True)

    others = [k for k in others if k != absorbed]
    if not others:
        return plan
    counts = panel.sum(partial(_count_within_units, plan, others))
    n_pairs = dict(zip(others, counts.n_pairs, strict=True))
    if plan.absorbed is not None:  # one that no unit changes is absorbed with the units
        others = [k for k in others if n_pairs[k] > counts.n_units]
    plan = plan._replace(crossed={k: found[k].levels for k in others})
    if plan.n_columns > _MOST_COLUMNS:
        raise ValueError(too_large(plan, f"at most {_MOST_COLUMNS:,} can be"))
    if has_time:
        return plan
    clocks = {k: n_pairs[k] for k in others if _could_be_time(found[k].levels, n_pairs[k], counts)}
    return plan._replace(clock=max(clocks, key=lambda k: clocks[k], default=None))


class _Counts(NamedTuple):
    n_rows: int
    n_units: int
    n_pairs: Array  # by effect, of a level and a unit that has it


def _count_within_units(plan: Absorption, effects: list[int], block: Block) -> _Counts:
    unit = plan._units(block)
    n_pairs = [_pairs(unit, _codes(block, k)).max() + 1 for k in effects]
    return _Counts(len(unit), int(unit.max()) + 1, np.array(n_pairs))


def _could_be_time(levels: Array, n_pairs: int, counts: _Counts) -> bool:
    """Unlike an occupation, it tells most of a unit's rows apart, or all units go through it."""
    is_ordered = levels[-1] < UNORDERED
    return is_ordered and (
        n_pairs > counts.n_rows / 2 or n_pairs > 0.9 * counts.n_units * len(levels)
    )


def too_large(plan: Absorption, limit: str) -> str:
    effect = max(plan.crossed, key=lambda k: len(plan.crossed[k]))
    return (
        f"The fixed effect {plan.names[effect]!r} cannot be fitted. Only one effect is absorbed, "
        f"the finest that lies within the clusters, so its {len(plan.crossed[effect]):,} levels "
        f"would be columns, and {limit}. Use coarser levels, or cluster by it or by something that "
        "holds it."
    )


class _Levels(NamedTuple):
    levels: Array
    n_pairs: int  # of a level and a cluster that has it

    def merge(self, other: "_Levels") -> "_Levels":
        return _Levels(np.union1d(self.levels, other.levels), self.n_pairs + other.n_pairs)


def _levels(effects: list[int], block: Block) -> list[_Levels]:
    owner, codes = block.layout.owner, [_codes(block, k) for k in effects]
    return [_Levels(np.unique(one), int(_pairs(owner, one).max()) + 1) for one in codes]


def _codes(block: Block, effect: int) -> Array:
    return np.asarray(block.extra)[effect]


def _pairs(owner: Array, codes: Array) -> Array:
    """A number for each pair of a cluster and a level, in that order."""
    level = np.unique(codes, return_inverse=True)[1]
    return np.unique(owner * (level.max() + 1) + level, return_inverse=True)[1]

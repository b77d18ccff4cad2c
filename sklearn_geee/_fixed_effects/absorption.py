"""Which fixed effect is absorbed, which become columns, and the units that this leaves.

Fixed effects on their way in: from a formula's bar or a parameter, to codes for each row.
"""

import re
from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from sklearn_geee._columns.audit import Audit
from sklearn_geee._columns.frames import Vector
from sklearn_geee._columns.labels import Labels, read_labels
from sklearn_geee._columns.numbers import is_numeric
from sklearn_geee._core.blocks import Block
from sklearn_geee._core.cluster_index import ClusterIndex, optional_rows
from sklearn_geee._core.panel import Panel
from sklearn_geee._format import split_outside_brackets
from sklearn_geee._typing import Array

# Keys in `Block.auxiliary`: the code of each effect's level, as (effects, rows), and the number of
# each row's unit.
EFFECT_CODES, UNIT = "effect codes", "unit"

UNORDERED = 2.0**52  # codes from here up stand for labels that have no order
_MOST_COLUMNS = 1000


class AbsorptionPlan(NamedTuple):
    """The effects' codes are the `extra` of each block."""

    names: tuple[str, ...]
    absorbed: int | None  # None if no effect lies within the clusters
    is_cluster: bool  # the absorbed one
    crossed: dict[int, Array]  # the levels of each effect that becomes columns
    time_effect: int | None  # the effect that stands for the time, if none is given

    @property
    def n_columns(self) -> int:
        return sum(len(levels) - 1 for levels in self.crossed.values())

    def dummies(self, block: Block) -> list[Array]:
        return [_effect_codes(block, k) == levels[1:, None] for k, levels in self.crossed.items()]

    def arranged(self, block: Block) -> Block | None:
        """Without singletons, and with each unit's rows together, in time order, as a subgroup."""
        clusters, unit = block.clusters, self._units(block)
        times = (
            clusters.times if self.time_effect is None else _effect_codes(block, self.time_effect)
        )
        rows = np.flatnonzero(self._is_informative(unit))
        if not len(rows):
            return None
        is_in_order = (np.diff(unit) > 0) | ((np.diff(unit) == 0) & (np.diff(times) >= 0))
        if not is_in_order.all():
            rows = rows[np.lexsort((times[rows], unit[rows]))]
        sizes = np.bincount(clusters.owner[rows])
        arranged = ClusterIndex(
            sizes[sizes > 0], times[rows], optional_rows(clusters.weights, rows)
        )
        block = replace(block, auxiliary={**block.auxiliary, UNIT: unit})
        if len(rows) == len(unit) and is_in_order.all():
            return replace(block, clusters=arranged)
        return block.of_rows(arranged, rows)

    def keeps(self, block: Block) -> Array:
        """Which clusters `arranged` leaves."""
        return block.clusters.sum(1.0 * self._is_informative(self._units(block))) > 0

    def _is_informative(self, unit: Array) -> Array:
        return np.bincount(unit)[unit] > (self.absorbed is not None)

    def _units(self, block: Block) -> Array:
        """Numbered cluster by cluster, so that two copies of a cluster have different ones."""
        if self.absorbed is None or self.is_cluster:
            return block.clusters.owner
        return _pairs(block.clusters.owner, _effect_codes(block, self.absorbed))


def plan_absorption(
    panel: Panel, names: tuple[str, ...], is_cluster: list[bool], has_time: bool
) -> AbsorptionPlan:
    others = [k for k in range(len(names)) if not is_cluster[k]]
    found = dict(zip(others, panel.sum(partial(_levels, others)) if others else (), strict=True))
    nested = [k for k in others if found[k].n_pairs == len(found[k].levels)]
    absorbed = max(nested, key=lambda k: found[k].n_pairs, default=None)
    plan = AbsorptionPlan(names, absorbed, False, {}, None)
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
        raise ValueError(too_many_dummies_message(plan, f"at most {_MOST_COLUMNS:,} can be"))
    if has_time:
        return plan
    clocks = {k: n_pairs[k] for k in others if _could_be_time(found[k].levels, n_pairs[k], counts)}
    return plan._replace(time_effect=max(clocks, key=lambda k: clocks[k], default=None))


class _Counts(NamedTuple):
    n_rows: int
    n_units: int
    n_pairs: Array  # by effect, of a level and a unit that has it


def _count_within_units(plan: AbsorptionPlan, effects: list[int], block: Block) -> _Counts:
    unit = plan._units(block)
    n_pairs = [_pairs(unit, _effect_codes(block, k)).max() + 1 for k in effects]
    return _Counts(len(unit), int(unit.max()) + 1, np.array(n_pairs))


def _could_be_time(levels: Array, n_pairs: int, counts: _Counts) -> bool:
    """Unlike an occupation, it tells most of a unit's rows apart, or all units go through it."""
    is_ordered = levels[-1] < UNORDERED
    return is_ordered and (
        n_pairs > counts.n_rows / 2 or n_pairs > 0.9 * counts.n_units * len(levels)
    )


def too_many_dummies_message(plan: AbsorptionPlan, limit: str) -> str:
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
    owner, codes = block.clusters.owner, [_effect_codes(block, k) for k in effects]
    return [_Levels(np.unique(one), int(_pairs(owner, one).max()) + 1) for one in codes]


def _effect_codes(block: Block, effect: int) -> Array:
    return block.auxiliary[EFFECT_CODES][effect]


def _pairs(owner: Array, codes: Array) -> Array:
    """A number for each pair of a cluster and a level, in that order."""
    level = np.unique(codes, return_inverse=True)[1]
    return np.unique(owner * (level.max() + 1) + level, return_inverse=True)[1]


_NAME = re.compile(r"\s*(?:C\(\s*)?(?:`([^`]+)`|([^\W\d][\w.]*))\s*\)?\s*")
_PERIOD = r"(?:[1-9][0-9]{0,7}|[0-9]{4}(?:-[0-9]{2}){1,2}|[0-9]{4}Q[1-4])"  # as text, with an order


def split_at_bar(formula: str) -> tuple[str, str | None]:
    """The formula proper, and what stands after a bar that is outside all brackets."""
    terms, *effects = split_outside_brackets(formula, "|")
    if len(effects) > 1:
        raise ValueError(
            f"The formula {formula!r} has several bars. One sets off the fixed effects, as in "
            "'y ~ x | unit + year'; there are no instruments."
        )
    return terms, effects[0] if effects else None


def _codes(vector: Vector, what: str, audit: Audit) -> Array:
    rows, labels = read_labels(vector, what, audit)
    return np.append(_code_of_each(labels), np.nan)[rows]


def _code_of_each(labels: Labels) -> Array:
    """In the labels' own order if they have one, so that years can order a unit's visits."""
    index = pd.Index(labels)
    if isinstance(index, pd.CategoricalIndex):
        return index.codes.astype(float) if index.ordered else _code_of_each(np.asarray(index))
    if isinstance(index, pd.PeriodIndex):
        return index.asi8.astype(float)
    if isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex):
        return index.as_unit("ms").asi8.astype(float)
    if is_numeric(index) and not (abs(numbers := index.to_numpy(float)) >= UNORDERED).any():
        return numbers
    codes = _hashed(pd.DataFrame({"text": list(map(repr, index))}))
    if pd.api.types.is_string_dtype(index):
        is_period = np.asarray(index.str.fullmatch(_PERIOD), dtype=bool)
        codes[is_period] = index[is_period].str.replace(r"\D", "", regex=True).astype(float)
    return codes


def _hashed(table: pd.DataFrame) -> Array:
    hashes = pd.util.hash_pandas_object(table, index=False).to_numpy()
    return UNORDERED + (hashes >> np.uint64(12)).astype(float)


def _columns_of(term: str) -> tuple[Hashable, ...]:
    found = [_NAME.fullmatch(part) for part in split_outside_brackets(term, ":^")]
    if not all(found):
        raise ValueError(
            f"The fixed effect {term.strip()!r} must be a column, or several joined by ':', as in "
            "'y ~ x | firm + industry:year'. Make any other beforehand."
        )
    return tuple(one[1] or one[2] for one in found if one)


def parse_effects(text: str) -> list[tuple[Hashable, ...]]:
    """Return the columns of each fixed effect in `text`, the part of a formula after its bar."""
    return [_columns_of(term) for term in split_outside_brackets(text, "+")]


def effect_names(effects: Sequence[tuple[Hashable, ...]]) -> tuple[str, ...]:
    return tuple(":".join(map(str, effect)) for effect in effects)


def effect_columns(effects: Sequence[tuple[Hashable, ...]]) -> list[Hashable]:
    """Return the distinct columns that the effects are made of."""
    return list(dict.fromkeys(column for effect in effects for column in effect))


def read_effects(
    effects: Sequence[tuple[Hashable, ...]],
    are_the_cluster: Sequence[bool],
    vectors: Sequence[Vector],
    audit: Audit,
) -> Array:
    """Return codes of shape (rows, effects). A level has the same code in every part of the data.

    `vectors` holds the values of `effect_columns`.
    """
    by_column, codes = dict(zip(effect_columns(effects), vectors, strict=True)), []
    for effect, is_cluster in zip(effects, are_the_cluster, strict=True):
        if is_cluster:  # its labels have been read already, as the groups
            codes.append(np.zeros(len(vectors[0])))
            continue
        parts = [_codes(by_column[column], f"Column {column!r}", audit) for column in effect]
        codes.append(parts[0] if len(parts) == 1 else _hashed(pd.DataFrame(np.transpose(parts))))
    return np.transpose(codes)

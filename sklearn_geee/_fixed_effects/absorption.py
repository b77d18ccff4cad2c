"""Reading the fixed effects, and deciding which is absorbed and which become dummy columns.

`read_effects` gives each row a numeric code for its level of each effect. `plan_absorption` then
chooses one effect to absorb, and its levels are called the units. Every other effect that varies
within the units is *crossed*, and is fitted by dummy columns.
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
from sklearn_geee._core.panel import Panel, Reduction
from sklearn_geee._format import split_outside_brackets
from sklearn_geee._typing import Array

# Keys in `Block.auxiliary`: the code of each effect's level, as (effects, rows), and the number of
# each row's unit.
EFFECT_CODES, UNIT = "effect codes", "unit"

_UNORDERED = 2.0**52  # Codes from here up stand for labels that have no order.
_MAX_DUMMIES = 1000

# A column's name, which may be in backticks or inside C().
_COLUMN_NAME = re.compile(r"\s*(?:C\(\s*)?(?:`([^`]+)`|([^\W\d][\w.]*))\s*\)?\s*")
# Text whose digits put it in time order, such as "7", "2020-03", "2020-03-31" or "2020Q1".
_PERIOD = r"(?:[1-9][0-9]{0,7}|[0-9]{4}(?:-[0-9]{2}){1,2}|[0-9]{4}Q[1-4])"


class AbsorptionPlan(NamedTuple):
    """How each fixed effect is fitted. An effect is identified by its position in `names`.

    The methods take blocks that have the effects' codes in `auxiliary[EFFECT_CODES]`.
    """

    names: tuple[str, ...]
    absorbed: int | None  # None if no effect is nested in the clusters
    is_cluster: bool  # whether the absorbed effect is the cluster itself
    crossed: dict[int, Array]  # the sorted codes of the levels of each crossed effect
    time_effect: int | None  # the effect that stands for the time, if no times are given

    @property
    def n_columns(self) -> int:
        """The number of dummy columns. The first level of each crossed effect has none."""
        return sum(len(levels) - 1 for levels in self.crossed.values())

    def dummies(self, block: Block) -> list[Array]:
        """Return the dummy columns of each crossed effect, as (levels − 1, rows)."""
        return [
            _effect_codes(block, effect) == levels[1:, None]
            for effect, levels in self.crossed.items()
        ]

    def arrange(self, block: Block) -> Block | None:
        """Drop the singletons, and sort the other rows by unit and then by time.

        The new block has each row's unit in `auxiliary[UNIT]`. Return None if no row is left.
        """
        clusters, unit = block.clusters, self._units(block)
        times = clusters.times
        if self.time_effect is not None:
            times = _effect_codes(block, self.time_effect)
        rows = np.flatnonzero(self._is_kept(unit))
        if not len(rows):
            return None
        is_sorted = ((np.diff(unit) > 0) | ((np.diff(unit) == 0) & (np.diff(times) >= 0))).all()
        if not is_sorted:
            rows = rows[np.lexsort((times[rows], unit[rows]))]
        sizes, weights = (
            np.bincount(clusters.cluster_of_row[rows]),
            optional_rows(clusters.weights, rows),
        )
        arranged = ClusterIndex(sizes[sizes > 0], times[rows], weights)
        block = replace(block, auxiliary={**block.auxiliary, UNIT: unit})
        if len(rows) == len(unit) and is_sorted:  # The rows need not be copied.
            return replace(block, clusters=arranged)
        return block.of_rows(arranged, rows)

    def kept_clusters(self, block: Block) -> Array:
        """Return a mask of the clusters that still have rows after `arrange`."""
        return block.clusters.sum(1.0 * self._is_kept(self._units(block))) > 0

    def _is_kept(self, unit: Array) -> Array:
        """Return a mask of the rows to fit. An absorbed effect fits a unit's only row exactly."""
        min_rows = 1 if self.absorbed is None else 2
        return np.bincount(unit)[unit] >= min_rows

    def _units(self, block: Block) -> Array:
        """Return the number of each row's unit, or of its cluster if no effect is absorbed.

        Units are numbered cluster by cluster, so two copies of a cluster have different units.
        """
        if self.absorbed is None or self.is_cluster:
            return block.clusters.cluster_of_row
        return _number_pairs(block.clusters.cluster_of_row, _effect_codes(block, self.absorbed))


def plan_absorption(
    panel: Panel, names: tuple[str, ...], is_cluster: list[bool], has_time: bool
) -> AbsorptionPlan:
    """Decide how each effect is fitted. `is_cluster` marks those that are the cluster itself.

    The finest effect that is nested in the clusters is absorbed. If no times are given, a crossed
    effect that looks like the time is chosen to order the visits.
    """
    others = [effect for effect in range(len(names)) if not is_cluster[effect]]
    sums = panel.sum(partial(_find_levels, others)) if others else []
    levels, nested = {}, []
    for effect, (distinct, n_pairs) in zip(others, sums, strict=True):
        levels[effect] = distinct.value
        if n_pairs == len(distinct.value):  # Each level occurs in a single cluster.
            nested.append(effect)
    absorbed = max(nested, key=lambda effect: len(levels[effect]), default=None)
    plan = AbsorptionPlan(names, absorbed, is_cluster=False, crossed={}, time_effect=None)
    if absorbed is None and any(is_cluster):
        plan = plan._replace(absorbed=is_cluster.index(True), is_cluster=True)

    others = [effect for effect in others if effect != absorbed]
    if not others:
        return plan
    n_rows, n_units, pair_counts = panel.sum(partial(_count_within_units, plan, others))
    n_unit_levels = dict(zip(others, pair_counts, strict=True))
    if plan.absorbed is not None:
        # An effect that is constant within every unit is absorbed together with the units.
        others = [effect for effect in others if n_unit_levels[effect] > n_units]
    plan = plan._replace(crossed={effect: levels[effect] for effect in others})
    if plan.n_columns > _MAX_DUMMIES:
        raise ValueError(too_many_dummies_message(plan, f"at most {_MAX_DUMMIES:,} are allowed"))
    if has_time:
        return plan
    candidates = [
        effect
        for effect in others
        if _could_be_time(levels[effect], n_unit_levels[effect], n_rows, n_units)
    ]
    time_effect = max(candidates, key=lambda effect: n_unit_levels[effect], default=None)
    return plan._replace(time_effect=time_effect)


def too_many_dummies_message(plan: AbsorptionPlan, limit: str) -> str:
    """Return the error for the largest crossed effect. `limit` is a clause that names the limit."""
    largest = max(plan.crossed, key=lambda effect: len(plan.crossed[effect]))
    name, n_levels = plan.names[largest], len(plan.crossed[largest])
    return (
        f"The fixed effect {name!r} cannot be fitted. Only the finest effect that is nested in the "
        f"clusters is absorbed, so the {n_levels:,} levels of {name!r} need dummy columns, and "
        f"{limit}. Use coarser levels, or cluster by {name!r} or by groups in which it is nested."
    )


def _find_levels(effects: list[int], block: Block) -> list[tuple[Reduction[Array], int]]:
    """Return each effect's distinct codes, and its number of distinct (cluster, level) pairs."""
    sums = []
    for effect in effects:
        codes = _effect_codes(block, effect)
        n_pairs = _count_pairs(block.clusters.cluster_of_row, codes)
        sums.append((Reduction(np.unique(codes), np.union1d), n_pairs))
    return sums


def _count_within_units(
    plan: AbsorptionPlan, effects: list[int], block: Block
) -> tuple[int, int, list[int]]:
    """Count the rows, the units, and each effect's distinct (unit, level) pairs."""
    unit = plan._units(block)
    n_pairs = [_count_pairs(unit, _effect_codes(block, effect)) for effect in effects]
    return len(unit), int(unit.max()) + 1, n_pairs


def _could_be_time(levels: Array, n_pairs: int, n_rows: int, n_units: int) -> bool:
    """Return whether an effect with `n_pairs` distinct (unit, level) pairs looks like the time.

    Its levels must have an order. Unlike an effect such as the occupation, it must also tell most
    of a unit's rows apart, or else nearly every unit must pass through all of its levels.
    """
    is_ordered = levels[-1] < _UNORDERED
    return is_ordered and (n_pairs > n_rows / 2 or n_pairs > 0.9 * n_units * len(levels))


def _effect_codes(block: Block, effect: int) -> Array:
    return block.auxiliary[EFFECT_CODES][effect]


def _number_pairs(groups: Array, codes: Array) -> Array:
    """Number the distinct (group, code) pairs in sorted order, and return each row's number."""
    level = np.unique(codes, return_inverse=True)[1]
    return np.unique(groups * (level.max() + 1) + level, return_inverse=True)[1]


def _count_pairs(groups: Array, codes: Array) -> int:
    return int(_number_pairs(groups, codes).max()) + 1


def split_at_bar(formula: str) -> tuple[str, str | None]:
    """Return the formula before its bar, and the fixed effects after it, or None if it has no bar.

    A bar inside brackets does not count.
    """
    terms, *effects = split_outside_brackets(formula, "|")
    if len(effects) > 1:
        raise ValueError(
            f"The formula {formula!r} has several bars. Put all the fixed effects after a single "
            "bar, as in 'y ~ x | unit + year'. Instrumental variables are not supported."
        )
    return terms, effects[0] if effects else None


def parse_effects(text: str) -> list[tuple[Hashable, ...]]:
    """Return the columns of each fixed effect in `text`, the part of a formula after its bar."""
    return [_parse_effect(term) for term in split_outside_brackets(text, "+")]


def _parse_effect(term: str) -> tuple[Hashable, ...]:
    """Return the columns of one effect, such as "firm" or "industry:year"."""
    matches = [_COLUMN_NAME.fullmatch(part) for part in split_outside_brackets(term, ":^")]
    if not all(matches):
        raise ValueError(
            f"The fixed effect {term.strip()!r} must be a column, or several joined by ':', as in "
            "'y ~ x | firm + industry:year'. Compute it first, and add it to the data as a column."
        )
    return tuple(match[1] or match[2] for match in matches if match)


def effect_names(effects: Sequence[tuple[Hashable, ...]]) -> tuple[str, ...]:
    """Return the name of each effect, which is its columns joined by colons."""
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
        if is_cluster:  # Its labels have already been read as the groups.
            codes.append(np.zeros(len(vectors[0])))
            continue
        parts = [_row_codes(by_column[column], f"Column {column!r}", audit) for column in effect]
        codes.append(parts[0] if len(parts) == 1 else _hashed(pd.DataFrame(np.transpose(parts))))
    return np.transpose(codes)


def _row_codes(vector: Vector, what: str, audit: Audit) -> Array:
    """Return the code of each row's label, or NaN if it is missing. `what` names the column."""
    rows, labels = read_labels(vector, what, audit)
    return np.append(_label_codes(labels), np.nan)[rows]


def _label_codes(labels: Labels) -> Array:
    """Return a code for each distinct label.

    The codes keep the labels' order if they have one, so that an effect such as the year can order
    a unit's visits. Other labels are hashed.
    """
    index = pd.Index(labels)
    if isinstance(index, pd.CategoricalIndex):
        return index.codes.astype(float) if index.ordered else _label_codes(np.asarray(index))
    if isinstance(index, pd.PeriodIndex):
        return index.asi8.astype(float)
    if isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex):
        return index.as_unit("ms").asi8.astype(float)
    if is_numeric(index) and not (abs(numbers := index.to_numpy(float)) >= _UNORDERED).any():
        return numbers
    codes = _hashed(pd.DataFrame({"text": list(map(repr, index))}))
    if pd.api.types.is_string_dtype(index):
        is_period = np.asarray(index.str.fullmatch(_PERIOD), dtype=bool)
        codes[is_period] = index[is_period].str.replace(r"\D", "", regex=True).astype(float)
    return codes


def _hashed(table: pd.DataFrame) -> Array:
    """Return an unordered code for each row. It keeps 52 bits of the hash, to fit in a float."""
    hashes = pd.util.hash_pandas_object(table, index=False).to_numpy()
    return _UNORDERED + (hashes >> np.uint64(12)).astype(float)

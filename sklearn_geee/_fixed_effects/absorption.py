"""Reading the fixed effects, and deciding which is absorbed and which become dummy columns.

`read_effects` gives each row a numeric code for its level of each effect. `plan_absorption` then
chooses one effect to absorb, and its levels are called the units. Every other effect that varies
within the units is *crossed*, and is fitted by dummy columns. If no times are given, a column of a
crossed effect may stand for the time.
"""

import re
from collections.abc import Hashable, Iterator, KeysView, Sequence, Set
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from sklearn_geee._checks import as_python_scalar, listed
from sklearn_geee._columns.audit import Audit
from sklearn_geee._columns.frames import Vector
from sklearn_geee._columns.labels import Labels, read_labels
from sklearn_geee._columns.times import (
    calendar_of,
    count_steps,
    find_date_format,
    level_order_warning,
    make_time_scale,
    standardize_times,
    two_digit_years_warning,
    why_not_periods,
    why_not_times,
)
from sklearn_geee._core.blocks import Block
from sklearn_geee._core.cluster_index import ClusterIndex, optional_rows
from sklearn_geee._core.panel import Panel, Reduction
from sklearn_geee._format import split_outside_brackets
from sklearn_geee._typing import Array, ColumnNames

# Keys in `Block.auxiliary`: the codes of each of `with_parts(effects)`, as (those, rows), and the
# number of each row's unit.
EFFECT_CODES, UNIT = "effect codes", "unit"

# The labels of the columns that could be the time, indexed by their codes. A key is the column's
# position in `with_parts(effects)`.
EffectLabels: TypeAlias = dict[int, pd.Series]

_HASHED = 2.0**52  # Codes from here up are hashes. A number of a smaller size is its own code.
_MAX_DUMMIES = 1000
_MAX_EFFECTS = 10  # A longer list is taken to hold a column's values.

# A column's name, which may be in backticks or inside C().
_COLUMN_NAME = re.compile(r"\s*(?:C\(\s*)?(?:`([^`]+)`|([^\W\d][\w.]*))\s*\)?\s*")
# Text that is no date, but whose digits put it in time order: "7" or "2020Q1".
_PERIODS = (r"[0-9]{1,8}", r"[0-9]{4}[Qq][1-4]")


class AbsorptionPlan(NamedTuple):
    """How each fixed effect is fitted. An effect is identified by its position in `names`.

    The methods take blocks that have the effects' codes in `auxiliary[EFFECT_CODES]`.
    """

    names: tuple[str, ...]
    absorbed: int | None  # None if no effect is nested in the clusters
    is_cluster: bool  # whether the absorbed effect is the cluster itself
    crossed: dict[int, Array]  # the sorted codes of the levels of each crossed effect
    time_effect: int | None  # the effect that stands for the time, if no times are given
    # The position of that effect's column of times in the codes, its sorted codes, and their times.
    time_column: tuple[int, Array, Array] | None = None
    order_doubt: str | None = None  # why the times may not give the order of each unit's visits
    period_doubt: str | None = None  # why they may not be the periods that share their shocks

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
        times = self._times(block)
        rows = np.flatnonzero(self._is_kept(unit))
        if not len(rows):
            return None
        is_sorted = ((np.diff(unit) > 0) | ((np.diff(unit) == 0) & (np.diff(times) >= 0))).all()
        if not is_sorted:
            rows = rows[np.lexsort((times[rows], unit[rows]))]
        sizes = np.bincount(clusters.cluster_of_row[rows])
        weights = optional_rows(clusters.weights, rows)
        arranged = ClusterIndex(sizes[sizes > 0], times[rows], weights)
        block = replace(block, auxiliary={**block.auxiliary, UNIT: unit})
        if len(rows) == len(unit) and is_sorted:  # The rows need not be copied.
            return replace(block, clusters=arranged)
        return block.of_rows(arranged, rows)

    def kept_clusters(self, block: Block) -> Array:
        """Return a mask of the clusters that still have rows after `arrange`."""
        return block.clusters.sum(1.0 * self._is_kept(self._units(block))) > 0

    def _times(self, block: Block) -> Array:
        """Return each row's time. If there are no times, it is the row's position."""
        if self.time_column is None:
            return block.clusters.times
        column, codes, times = self.time_column
        return times[codes.searchsorted(_effect_codes(block, column))]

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
    panel: Panel,
    effects: Sequence[tuple[Hashable, ...]],
    is_cluster: list[bool],
    labels: EffectLabels,
) -> AbsorptionPlan:
    """Decide how each effect is fitted. `is_cluster` marks those that are the cluster itself.

    The finest effect that is nested in the clusters is absorbed. The time is sought among the
    columns that have `labels`, which is empty if times are given.
    """
    names = effect_names(effects)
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
    counted = sorted({*others, *labels})
    n_rows, n_units, pair_counts = panel.sum(partial(_count_within_units, plan, counted))
    n_unit_levels = dict(zip(counted, pair_counts, strict=True))
    if plan.absorbed is not None:
        # An effect that is constant within every unit is absorbed together with the units.
        others = [effect for effect in others if n_unit_levels[effect] > n_units]
    plan = plan._replace(crossed={effect: levels[effect] for effect in others})
    if plan.n_columns > _MAX_DUMMIES:
        raise ValueError(too_many_dummies_message(plan, f"at most {_MAX_DUMMIES:,} are allowed"))
    parts = with_parts(effects)
    varying = {
        column: n_unit_levels[column]
        for column in labels
        if any(parts[column][0] in effects[effect] for effect in others)
        and (plan.absorbed is None or n_unit_levels[column] > n_units)
    }
    candidates = {
        k: n for k, n in varying.items() if _could_be_time(len(labels[k]), n, n_rows, n_units)
    }
    dated = [k for k in varying if k not in candidates and _are_dates_or_years(labels[k])]
    return _choose_time(plan, panel, parts, labels, candidates, dated, n_rows)


def _choose_time(
    plan: AbsorptionPlan,
    panel: Panel,
    parts: Sequence[tuple[Hashable, ...]],
    labels: EffectLabels,
    n_pairs: dict[int, int],
    dated: list[int],
    n_rows: int,
) -> AbsorptionPlan:
    """Return the plan with a column as the time, and with any reason to doubt that choice.

    `n_pairs` has the number of distinct (unit, level) pairs of each column that looks like the
    time. The ordered column with the most is chosen, and among equals that with the fewest levels.
    The `dated` columns hold dates or years. They are too coarse to be chosen, but can raise doubt.
    """
    names = effect_names(parts)
    ranked = sorted(n_pairs, key=lambda k: (-n_pairs[k], len(labels[k]), names[k]))
    by_column = {column: labels[column].sort_index() for column in ranked + dated}
    ordered = {
        column: (column, series.index.to_numpy(), times)
        for column, series in by_column.items()
        if (times := _as_times(series.reset_index(drop=True))) is not None
    }
    if not ordered.keys() & n_pairs.keys():
        doubt = f"The labels of {listed([names[k] for k in ranked])} cannot be put in time order. "
        return plan._replace(order_doubt=doubt if ranked else None)
    chosen = next(iter(ordered))
    effects = (effect for effect in (chosen, *plan.crossed) if effect in plan.crossed)
    effect = next(effect for effect in effects if parts[chosen][0] in parts[effect])
    plan = plan._replace(time_effect=effect, time_column=ordered[chosen])

    # Beside a column that tells nearly all of a unit's rows apart, a much coarser one is a rival
    # only if it puts them in another order.
    fewest = 0.75 * n_pairs[chosen] if n_pairs[chosen] > 0.9 * n_rows else 0
    in_order, in_periods = [], []
    for rival in by_column:
        if rival == chosen or (rival not in ordered and n_pairs.get(rival, 0) < n_pairs[chosen]):
            continue
        codes = by_column[rival].index.to_numpy()
        other = plan._replace(time_column=ordered.get(rival, (rival, codes, codes)))
        n_conflicts, pairs = panel.sum(partial(_compare_times, plan, other))
        if rival in ordered and n_conflicts:
            in_order.append(names[rival])
        splits_periods = len(pairs.value) > len(np.unique(pairs.value.real))
        if (splits_periods and n_pairs.get(rival, -1) >= fewest) or names[rival] in in_order:
            in_periods.append(names[rival])

    reason = of_periods = None
    if not _are_dates_or_years(labels[chosen]):
        steps = panel.sum(partial(_count_steps, plan, np.unique(ordered[chosen][2])))
        reason = why_not_times(names[chosen], labels[chosen], steps)
        of_periods = reason or why_not_periods(len(labels[chosen]), steps)

    def doubt_from(rivals: list[str], reason: str | None) -> str | None:
        cause = f"{listed(rivals)} could be it too" if rivals else reason
        return f"{names[chosen]!r} was taken as the time, but {cause}. " if cause else None

    order_doubt, dtype = doubt_from(in_order, reason), labels[chosen].dtype
    message = None
    if isinstance(dtype, pd.CategoricalDtype) and dtype.ordered:
        message = level_order_warning(dtype.categories)
    elif (texts := labels[chosen].astype(str)).str.fullmatch(r"[0-9]{1,2}(?:\.0)?").all():
        message = two_digit_years_warning(ordered[chosen][2], texts.str.len().eq(2).all())
    if message:
        order_doubt = f"{names[chosen]!r} was taken as the time, but that {message} "
    return plan._replace(order_doubt=order_doubt, period_doubt=doubt_from(in_periods, of_periods))


def _as_times(labels: pd.Series) -> Array | None:
    """Return distinct labels as numbers, read as `time_column` is, or None if unordered."""
    try:
        spelling = find_date_format(labels)
        times = standardize_times(labels, spelling)
        calendar = calendar_of(times, np.zeros(len(labels)))
        numbers = make_time_scale(times, calendar, spelling).numbers(times)
    except (TypeError, ValueError):
        texts = labels.astype(str)
        if not any(texts.str.fullmatch(pattern).all() for pattern in _PERIODS):
            return None
        numbers = texts.str.replace(r"\D", "", regex=True).astype(float).to_numpy()
    return numbers if np.isfinite(numbers).all() else None


def _are_dates_or_years(labels: pd.Series) -> bool:
    """Return whether the labels are dates, periods, or years from 1900 to 2099."""
    if labels.astype(str).str.fullmatch(r"(?:19|20)[0-9]{2}(?:\.0|[Qq][1-4])?").all():
        return True
    try:
        dtype = standardize_times(labels, find_date_format(labels)).dtype
    except (TypeError, ValueError):
        return False
    return dtype.kind == "M" or isinstance(dtype, pd.PeriodDtype)


def _count_steps(plan: AbsorptionPlan, times: Array, block: Block) -> Array:
    return count_steps(plan._units(block), times.searchsorted(plan._times(block)))


def _compare_times(
    plan: AbsorptionPlan, other: AbsorptionPlan, block: Block
) -> tuple[int, Reduction[Array]]:
    """Count the steps between a unit's rows that the `other` plan's times would order differently.

    Also return the distinct pairs of the two times, as the parts of complex numbers.
    """
    unit, times, rival = plan._units(block), plan._times(block), other._times(block)
    rows = np.lexsort((rival, times, unit))
    step, rival_step = np.diff(times[rows]), np.diff(rival[rows])
    differs = (np.diff(unit[rows]) == 0) & np.where(step > 0, rival_step < 0, rival_step > 0)
    return int(differs.sum()), Reduction(np.unique(times + 1j * rival), np.union1d)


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


def _could_be_time(n_levels: int, n_pairs: int, n_rows: int, n_units: int) -> bool:
    """Return whether a column with `n_pairs` distinct (unit, level) pairs looks like the time.

    Unlike an effect such as the occupation, it must tell most of a unit's rows apart, or else
    nearly every unit must pass through all of its levels.
    """
    return n_pairs > n_rows / 2 or n_pairs > 0.9 * n_units * n_levels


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


def check_fixed_effects(value: Any) -> ColumnNames:
    """Return the parameter `fixed_effects` as one column or a list of them, or else raise."""
    if isinstance(value, np.ndarray | pd.Index):
        value = value.tolist()
    is_sequence = isinstance(value, list | tuple | range | KeysView)
    columns = list(value) if is_sequence else [value]
    are_names = (
        isinstance(column, Hashable) and not isinstance(column, Set | Iterator)
        for column in columns
    )
    if len(columns) > _MAX_EFFECTS or not all(are_names):
        raise TypeError(
            f"fixed_effects must be a column's name or position, or a list of up to {_MAX_EFFECTS} "
            "of them, as in ['firm', 'year']. To give the values themselves, add them to X as a "
            "column. For an interaction, use a formula such as 'y ~ x | firm + industry:year'."
        )
    return columns if is_sequence else value


def with_parts(effects: Sequence[tuple[Hashable, ...]]) -> list[tuple[Hashable, ...]]:
    """Return the effects, followed by each column that occurs only in their interactions."""
    return list(dict.fromkeys([*effects, *((column,) for column in effect_columns(effects))]))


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
    """Return the codes of each of `with_parts(effects)`, as (rows, those).

    A level has the same code in every part of the data. `vectors` holds the values of
    `effect_columns`.
    """
    by_column = dict(zip(effect_columns(effects), vectors, strict=True))
    clusters = [effect for effect, flag in zip(effects, are_the_cluster, strict=True) if flag]
    needed = effect_columns([effect for effect in effects if effect not in clusters])
    by_column = {name: _row_codes(by_column[name], f"Column {name!r}", audit) for name in needed}
    codes = []
    for effect in with_parts(effects):
        if effect in clusters or effect[0] not in needed:  # It has been read as the groups.
            codes.append(np.zeros(len(vectors[0])))
            continue
        parts = [by_column[column] for column in effect]
        codes.append(parts[0] if len(parts) == 1 else _hashed(pd.DataFrame(np.transpose(parts))))
    return np.transpose(codes)


def labels_of_effects(
    effects: Sequence[tuple[Hashable, ...]], vectors: Sequence[Vector], codes: Array, rows: Array
) -> EffectLabels:
    """Return the labels that each column has in `rows`, given the `codes` of `read_effects`.

    They are read as times only once all partitions are merged, because a date's format may be
    ambiguous in some. A column with too many labels to be crossed keeps just enough to show that.
    """
    by_column, labels = dict(zip(effect_columns(effects), vectors, strict=True)), {}
    for position, effect in enumerate(with_parts(effects)):
        if len(effect) == 1 and len(rows):
            firsts = pd.Series(codes[rows, position]).drop_duplicates().iloc[: _MAX_DUMMIES + 2]
            series = pd.Series(by_column[effect[0]]).iloc[rows[firsts.index]]
            labels[position] = series.set_axis(firsts.to_numpy())
    return labels


def merge_labels(first: EffectLabels, second: EffectLabels) -> EffectLabels:
    """Return the labels of two partitions together."""
    merged = first | second
    for position in first.keys() & second.keys():
        both = pd.concat([first[position], second[position]])
        merged[position] = both[~both.index.duplicated()].iloc[: _MAX_DUMMIES + 2]
    return merged


def _row_codes(vector: Vector, what: str, audit: Audit) -> Array:
    """Return the code of each row's label, or NaN if it is missing. `what` names the column."""
    try:
        rows, labels = read_labels(vector, what, audit)
    except TypeError:
        raise TypeError(
            f"{what} is among the fixed_effects, but holds values such as lists, which cannot be "
            "labels. Convert it with .astype(str)."
        ) from None
    return np.append(_label_codes(labels), np.nan)[rows]


def _label_codes(labels: Labels) -> Array:
    """Return a code for each distinct label, which depends on that label alone."""
    if labels.dtype.kind in "iuf":
        codes = np.asarray(labels, dtype=float) + 0.0  # The sum turns −0 into 0.
    else:
        codes = np.array(
            [float(label) + 0.0 if _is_own_code(label) else np.inf for label in labels], float
        )
    if (is_hashed := abs(codes) >= _HASHED).any():
        texts = [repr(as_python_scalar(label)) for label in labels[is_hashed]]
        codes[is_hashed] = _hashed(pd.DataFrame({"text": texts}))
    return codes


def _is_own_code(label: Any) -> bool:
    """Return whether the label is a number that a float holds exactly."""
    is_number = isinstance(label, Real)
    return is_number and abs(label) < _HASHED and float(label) == label


def _hashed(table: pd.DataFrame) -> Array:
    """Return a code for each row. It keeps 52 bits of the hash, to fit in a float."""
    hashes = pd.util.hash_pandas_object(table, index=False).to_numpy()
    return _HASHED + (hashes >> np.uint64(12)).astype(float)

"""The split of a column x into x_between, the subject's mean, and x_within = x − x_between.

The mean must be that of the rows that are fitted, but `WithinBetween` cannot know which rows a
later model will leave out. So a model that finds such a pair of columns makes the split again.
"""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from sklearn_geee._columns.frames import Table
from sklearn_geee._columns.numbers import as_floats, is_numeric
from sklearn_geee._input.reader import Reader
from sklearn_geee._input.roles import ParsedTable
from sklearn_geee._typing import Array

WITHIN, BETWEEN = "_within", "_between"
_ROUNDING = 64 * np.finfo(float).eps
_NEGLIGIBLE = 1e-6  # A mean counts as zero below this fraction of the column's largest value.


def split_within_between(
    values: Array, subjects: Array, usable: Array | None = None
) -> tuple[Array, Array]:
    """Return each row's deviation from its subject's mean, and that mean.

    The mean is over the subject's `usable` rows that have a value. A negative code in `subjects`
    marks a missing id.
    """
    is_known = (subjects >= 0) & ~np.isnan(values)
    is_counted = is_known if usable is None else is_known & usable
    by_subject = pd.Series(np.where(is_counted, values, np.nan)).groupby(subjects)
    # Clipping gives a subject whose value never changes an exact zero, and not a rounding error.
    lowest, highest = by_subject.transform("min"), by_subject.transform("max")
    between = by_subject.transform("mean").clip(lowest, highest).to_numpy()
    within = np.where(is_known, values - between, np.nan)
    noise = _ROUNDING * np.nanmax(abs(values), initial=0.0)
    return _zero_if_noise(within, noise), _zero_if_noise(between, noise)


def resplit_for_fit(parsed: ParsedTable) -> pd.DataFrame | None:
    """Return the table with the model's pairs centred on the usable rows, or None if none changes.

    A pair that needs centring, but whose subjects are unknown, gets a warning instead.
    """
    usable = parsed.audit.usable(parsed.values.get("sample_weight"))
    if usable is None:
        return None
    table, uncentred = resplit(parsed.table, parsed.reader.features or (), parsed.values, usable)
    for name in uncentred:
        parsed.audit.add_warning(
            "within",
            name,
            f"Column {name!r} was centred on rows that the fit leaves out, and its subjects are "
            "not the fit's groups, so its slope is not the one within subjects. Drop the "
            "incomplete rows before WithinBetween.",
        )
    return table


def count_recentred(parsed: ParsedTable, recentred: pd.DataFrame) -> dict[str, int]:
    """Return the number of usable rows that `resplit_for_fit` changed, for each x_within."""
    usable, counts = parsed.audit.usable(parsed.values.get("sample_weight")), {}
    for name in _within_names(parsed.reader.features or ()):
        if _is_pair(recentred, name):
            before, after = (as_floats(table[name], "X") for table in (parsed.table, recentred))
            is_changed = abs(after - before) > _NEGLIGIBLE * np.nanmax(abs(before), initial=0.0)
            counts[name] = int(is_changed[usable].sum())
    return {name: count for name, count in counts.items() if count}


def resplit(
    table: Table, features: tuple[str, ...], ids: dict[str, Array], usable: Array
) -> tuple[pd.DataFrame | None, list[str]]:
    """Centre each pair among `features` on the `usable` rows. `ids` has the codes of each role.

    Return the changed table, or None if nothing changes; and the columns that needed centring but
    whose subjects are unknown.
    """
    if not isinstance(table, pd.DataFrame):
        return None, []
    changes, uncentred = {}, []
    for name in _within_names(features):
        if not _is_pair(table, name):
            continue
        within, between = as_floats(table[name], "X"), as_floats(table[partner(name)], "X")
        subjects = _subjects_of_split(ids, within, between)
        if subjects is None:
            pooled = np.zeros(len(within), dtype=int)
            if _is_centred(within, pooled) and not _is_centred(within[usable], pooled[usable]):
                uncentred.append(name)
        elif not _is_centred(within[usable], subjects[usable]):
            centred, shift = split_within_between(within, subjects, usable)
            # A subject with no usable row keeps its values, so it is dropped for the same reasons.
            changes[name] = np.where(np.isnan(shift), within, centred)
            changes[str(partner(name))] = between + np.nan_to_num(shift)
    return table.assign(**changes) if changes else None, uncentred


def partner(label: Hashable) -> Hashable:
    """Return x_between for x_within, and the reverse. Any other label is returned as it is."""
    for suffix, other_suffix in ((WITHIN, BETWEEN), (BETWEEN, WITHIN)):
        if isinstance(label, str) and label.endswith(suffix):
            return label.removesuffix(suffix) + other_suffix
    return label


def has_pairs(reader: Reader) -> bool:
    """Return whether the model reads a column that is named like half of a pair."""
    return any(partner(name) != name for name in reader.features or ())


def _within_names(features: tuple[str, ...]) -> list[str]:
    """Return `features` in sorted order, with x_within in the place of each x_between."""
    return sorted({name if name.endswith(WITHIN) else str(partner(name)) for name in features})


def _is_pair(table: pd.DataFrame, name: Hashable) -> bool:
    """Return whether `name` is an x_within, and both it and x_between are numeric columns."""
    pair = name, partner(name)
    is_named = isinstance(name, str) and name.endswith(WITHIN)
    return is_named and all(label in table.columns and is_numeric(table[label]) for label in pair)


def _subjects_of_split(ids: dict[str, Array], within: Array, between: Array) -> Array | None:
    """Return the codes of the groups or the subgroups, whichever the pair was split by, or None."""
    candidates = [ids["groups"]] if "groups" in ids else []
    if candidates and "subgroups" in ids:
        candidates.append(ids["groups"] * (ids["subgroups"].max() + 2) + ids["subgroups"] + 1)
    for subjects in candidates:
        deviations, _ = split_within_between(between, subjects)
        between_is_constant = not np.nan_to_num(deviations).any()
        if between_is_constant and _is_centred(within, subjects):
            return subjects
    return None


def _is_centred(within: Array, subjects: Array) -> bool:
    """Return whether every subject's mean is negligible next to the largest value."""
    has_id = subjects >= 0
    means = pd.Series(within)[has_id].groupby(subjects[has_id]).mean()
    return not (abs(means) > _NEGLIGIBLE * np.nanmax(abs(within), initial=0.0)).any()


def _zero_if_noise(part: Array, noise: float) -> Array:
    """Return `part`, or zeros if none of it exceeds `noise`. A NaN stays NaN."""
    return part if np.nanmax(abs(part), initial=0.0) > noise else 0.0 * abs(part)

"""The split of a column within and between subjects, which must be of the rows that are fitted.

`WithinBetween` cannot know which rows a later model will leave out. So the model, on finding such a
pair of columns, makes the split again.
"""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from sklearn_geee._columns.frames import Table
from sklearn_geee._columns.numbers import as_floats, is_numeric
from sklearn_geee._input.reader import Reader
from sklearn_geee._input.roles import Reading
from sklearn_geee._typing import Array

WITHIN, BETWEEN = "_within", "_between"
_ROUNDING = 64 * np.finfo(float).eps


def split_within_between(
    values: Array, subjects: Array, counts: Array | None = None
) -> tuple[Array, Array]:
    """The distance from the subject's mean, and that mean: of its known rows that count."""
    is_known = (subjects >= 0) & ~np.isnan(values)
    is_counted = is_known if counts is None else is_known & counts
    by_subject = pd.Series(np.where(is_counted, values, np.nan)).groupby(subjects)
    # A subject whose value never changes gets an exact zero, and not a rounding error.
    lowest, highest = by_subject.transform("min"), by_subject.transform("max")
    between = by_subject.transform("mean").clip(lowest, highest).to_numpy()
    within = np.where(is_known, values - between, np.nan)
    noise = _ROUNDING * np.nanmax(abs(values), initial=0.0)
    return _unless_noise(within, noise), _unless_noise(between, noise)


def _unless_noise(part: Array, noise: float) -> Array:
    return part if np.nanmax(abs(part), initial=0.0) > noise else 0.0 * abs(part)


def partner(label: Hashable) -> Hashable:
    """The other column of the pair, if it is one of a pair."""
    for own, other in ((WITHIN, BETWEEN), (BETWEEN, WITHIN)):
        if isinstance(label, str) and label.endswith(own):
            return label.removesuffix(own) + other
    return label


def has_pairs(reader: Reader) -> bool:
    return any(partner(name) != name for name in reader.features or ())


def resplit_for_fit(reading: Reading) -> pd.DataFrame | None:
    """The table with the pairs that the model reads split again, if that changes any."""
    usable = reading.audit.usable(reading.values.get("sample_weight"))
    if usable is None:
        return None
    table, doubtful = resplit(reading.table, reading.reader.features or (), reading.values, usable)
    for name in doubtful:
        reading.audit.add_warning(
            "within",
            name,
            f"Column {name!r} was centred on rows that the fit leaves out, and its subjects are "
            "not the fit's groups, so its slope is not the one within subjects. Drop the "
            "incomplete rows before WithinBetween.",
        )
    return table


def resplit(
    table: Table, read: tuple[str, ...], ids: dict[str, Array], counts: Array
) -> tuple[pd.DataFrame | None, list[str]]:
    """The changed table or None, and the columns that needed it but whose subjects are unknown."""
    if not isinstance(table, pd.DataFrame):
        return None, []
    changes, doubtful = {}, []
    for name in {name if name.endswith(WITHIN) else str(partner(name)) for name in read}:
        if not _is_pair(table, name):
            continue
        within, between = (as_floats(table[one], "X") for one in (name, partner(name)))
        subjects = _subjects(ids, within, between)
        if subjects is None:
            everyone = np.zeros(len(within), dtype=int)
            if _is_centred(within, everyone) and not _is_centred(within[counts], everyone[counts]):
                doubtful.append(name)
        elif not _is_centred(within[counts], subjects[counts]):
            centred, shift = split_within_between(within, subjects, counts)
            # A subject with no row that counts keeps its values, and so its reasons to be dropped.
            changes[name] = np.where(np.isnan(shift), within, centred)
            changes[str(partner(name))] = between + np.nan_to_num(shift)
    return table.assign(**changes) if changes else None, doubtful


def _is_pair(table: pd.DataFrame, name: Hashable) -> bool:
    pair = name, partner(name)
    is_named = isinstance(name, str) and name.endswith(WITHIN)
    return is_named and all(one in table.columns and is_numeric(table[one]) for one in pair)


def _subjects(ids: dict[str, Array], within: Array, between: Array) -> Array | None:
    """The groups or the subgroups, if the pair was split by those."""
    candidates = [ids["groups"]] if "groups" in ids else []
    if candidates and "subgroups" in ids:
        candidates.append(ids["groups"] * (ids["subgroups"].max() + 2) + ids["subgroups"] + 1)
    for subjects in candidates:
        is_level = not np.nan_to_num(split_within_between(between, subjects)[0]).any()
        if is_level and _is_centred(within, subjects):
            return subjects
    return None


def _is_centred(within: Array, subjects: Array) -> bool:
    means = pd.Series(within)[subjects >= 0].groupby(subjects[subjects >= 0]).mean()
    return not (abs(means) > 1e-6 * np.nanmax(abs(within), initial=0.0)).any()

"""Fixed effects on their way in: from a formula's bar or a parameter, to codes for each row."""

import re
from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from sklearn_geee._format import split_outside_brackets
from sklearn_geee._input.reader import Reader
from sklearn_geee._input.tables.audit import Audit
from sklearn_geee._input.tables.frames import Vector
from sklearn_geee._input.tables.labels import Labels, read_labels
from sklearn_geee._input.tables.numbers import is_numeric
from sklearn_geee._panel.absorption import UNORDERED
from sklearn_geee._typing import Array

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


def with_effects(reader: Reader, has_groups: bool) -> Reader:
    """With its fixed effects as a role. Without groups, the first of them is the cluster."""
    if reader.effects:
        return reader
    written = split_at_bar(reader.formula)[1] if isinstance(reader.formula, str) else None
    named = reader.wanted.get("effects")
    if written is not None and named is not None:
        raise ValueError("The formula has a bar, and fixed_effects is set too. Use only one.")
    if written is not None:
        effects = [_columns_of(term) for term in split_outside_brackets(written, "+")]
    elif named is not None:
        effects = [(one,) for one in (named if isinstance(named, list | tuple) else [named])]
    else:
        return reader
    effects = list(dict.fromkeys(effects))
    wanted = {role: one for role, one in reader.wanted.items() if role != "effects"}
    if effects:
        wanted["effects"] = list(dict.fromkeys(column for one in effects for column in one))
        if not has_groups and "groups" not in wanted:
            wanted["groups"] = list(effects[0])
    return replace(reader, wanted=wanted, effects=tuple(effects))


def effect_names(reader: Reader) -> tuple[str, ...]:
    return tuple(":".join(map(str, effect)) for effect in reader.effects)


def is_the_cluster(reader: Reader) -> list[bool]:
    """For each effect, whether it is made of the groups' own columns."""
    places = reader.labels or reader.positions
    columns = dict(zip(_flat(reader), places["effects"], strict=True))
    return [
        {columns[one] for one in effect} == set(places.get("groups", ()))
        for effect in reader.effects
    ]


def read_effects(reader: Reader, vectors: Sequence[Vector], audit: Audit) -> Array:
    """(rows, effects). A level has the same code in every part of the data."""
    by_column, found = dict(zip(_flat(reader), vectors, strict=True)), []
    for effect, is_cluster in zip(reader.effects, is_the_cluster(reader), strict=True):
        if is_cluster:  # which has been read already
            found.append(np.zeros(len(vectors[0])))
            continue
        parts = [_codes(by_column[one], f"Column {one!r}", audit) for one in effect]
        found.append(parts[0] if len(parts) == 1 else _hashed(pd.DataFrame(np.transpose(parts))))
    return np.transpose(found)


def _flat(reader: Reader) -> list[Hashable]:
    return list(dict.fromkeys(column for effect in reader.effects for column in effect))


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

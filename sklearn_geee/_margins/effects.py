"""The effect of a feature: its mean slope, or the comparison of its levels.

How the design changes with one column, through whatever transforms stand between them.
"""

from collections.abc import Hashable, Mapping, Sequence
from contextlib import suppress
from itertools import combinations as pairs_of
from typing import NamedTuple

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from sklearn_geee._checks import listed
from sklearn_geee._columns.numbers import as_floats, is_numeric
from sklearn_geee._format import distinct_labels
from sklearn_geee._inference.intervals import EstimateRange
from sklearn_geee._input.roles import Arguments
from sklearn_geee._input.within import BETWEEN, WITHIN
from sklearn_geee._margins.averaging import Averager, Means
from sklearn_geee._margins.scenarios import (
    Scenarios,
    Setting,
    labels_by,
    settings_from,
    values_to_set,
)
from sklearn_geee._results.model import FittedModel
from sklearn_geee._results.tables import exponentiated, unique_level_name
from sklearn_geee._typing import Array, ColumnNames
from sklearn_geee.preprocessing import Lagged, WithinBetween

_MOST_LEVELS = 100


class EffectRequest(NamedTuple):
    feature: Hashable
    reference: Hashable | None = None
    by: ColumnNames | None = None
    at: Mapping[Hashable, object] | None = None
    ratio: bool = False
    pairs: bool = False


class Effects(NamedTuple):
    table: pd.DataFrame
    model: FittedModel
    compared: dict[str, tuple[Hashable, Hashable]]  # by effect, a level and what it is set against
    remark: str  # on what the effect is of


def effects_table(
    estimator: BaseEstimator,
    given: Arguments,
    wanted: EffectRequest,
    level: float,
    interval: str | None,
) -> Effects:
    averager = Averager(estimator, given, "average_effects")
    scenarios, model = averager.scenarios, averager.model
    label = scenarios.label(wanted.feature, "feature")
    remark, values_at = _what_it_is_of(scenarios, label), values_to_set(scenarios, wanted.at)
    by_labels = [one for one in labels_by(scenarios, wanted.by) if one not in values_at]
    by_keys, settings, compared = averager.group_by(by_labels), settings_from(values_at), {}

    is_by_level = wanted.reference is not None or wanted.pairs or len(scenarios.levels(label)) == 2
    found = None if is_by_level else _slopes(averager, label, settings, wanted.ratio)
    if found is not None:
        effects, within = [("per unit" if wanted.ratio else "slope") + remark], EstimateRange()
    else:
        levels = values_at.pop(label, None) or scenarios.levels(label)
        settings, pairs = settings_from(values_at), _pairs(label, levels, wanted)
        found = _comparisons(averager, label, settings, pairs, wanted.ratio)
        effects = [name + remark for name in _names(pairs, wanted.ratio)]
        compared = dict(zip(effects, pairs, strict=True))
        within = EstimateRange() if wanted.ratio else model.range_of_differences

    keys = [(*key, *one.values(), name) for key in by_keys for one in settings for name in effects]
    names = list(map(scenarios.name, [*by_labels, *values_at]))
    table = averager.table(
        found, keys, [*names, unique_level_name("effect", names)], level, interval, within
    )
    return Effects(exponentiated(table) if wanted.ratio else table, model, compared, remark)


def _what_it_is_of(scenarios: Scenarios, label: Hashable) -> str:
    """Setting a column in all of a subject's rows moves its mean, and all its lags."""
    step = scenarios.subject_step(label)
    if isinstance(step, WithinBetween):
        if not scenarios.is_read(f"{label}{BETWEEN}") and scenarios.is_read(f"{label}{WITHIN}"):
            raise ValueError(
                f"The model has {label!r} only within subjects. Name feature='{label}{WITHIN}'."
            )
        remark = " (between subjects)"
    elif isinstance(step, Lagged):
        lags = (
            name for name in step.get_feature_names_out() if str(name).startswith(f"{label}_lag")
        )
        remark = " (summed over lags)" if any(map(scenarios.is_read, lags)) else ""
    else:
        remark = ""
    if scenarios.is_absorbed(label):
        raise ValueError(
            f"{label!r} is a fixed effect, whose levels the model does not keep. To compare them, "
            f"make it a term, as in C({label})."
        )
    if not scenarios.is_read(label):
        raise ValueError(f"The model does not depend on {label!r}. Name one of its predictors.")
    return remark


def _slopes(
    averager: Averager, label: Hashable, settings: Sequence[Setting], ratio: bool
) -> list[Means] | None:
    """None if the model does not take the column as a smooth number."""
    found, is_flat = [], True
    for changes in averager.with_progress(settings):
        if (change := design_derivatives(averager.scenarios, label, changes)) is None:
            return None
        is_flat &= not np.nan_to_num(change).any()
        slopes = averager.mean_slopes(changes, change)
        found.append(slopes.over(averager.means([changes])[0]) if ratio else slopes)
    if not is_flat or (settings[0] and label not in settings[0]):  # `at` may switch a term off
        return found
    if label in settings[0] or len(averager.scenarios.levels(label)) <= _MOST_LEVELS:
        return None
    raise ValueError(
        f"The model changes with {label!r} only in steps, so it has no slope. Name the values to "
        f"compare, as in at={{{label!r}: [-1, 1]}}."
    )


def _pairs(
    label: Hashable, levels: list[Hashable], wanted: EffectRequest
) -> list[tuple[Hashable, Hashable]]:
    reference = levels[0] if wanted.reference is None else wanted.reference
    others = [one for one in dict.fromkeys(levels) if one != reference]
    if not 0 < len(others) <= _MOST_LEVELS:
        raise ValueError(
            f"{label!r} is compared level by level, which needs 2 to {_MOST_LEVELS} values, and "
            f"there are {listed(levels)}. Give values of your choice with at=."
        )
    pairs = (
        pairs_of([reference, *others], 2) if wanted.pairs else ((reference, one) for one in others)
    )
    return [(later, earlier) for earlier, later in pairs]


def _names(pairs: list[tuple[Hashable, Hashable]], ratio: bool) -> list[str]:
    shown = distinct_labels([level for pair in pairs for level in pair])
    sign = "/" if ratio else "-"
    return [f"{one} {sign} {other}" for one, other in zip(shown[::2], shown[1::2], strict=True)]


def _comparisons(
    averager: Averager,
    label: Hashable,
    settings: Sequence[Setting],
    pairs: list[tuple[Hashable, Hashable]],
    ratio: bool,
) -> list[Means]:
    levels = list(dict.fromkeys(level for pair in pairs for level in pair))
    means = iter(averager.means([{**one, label: level} for one in settings for level in levels]))
    found = []
    for _ in settings:
        at = {level: next(means).logged() if ratio else next(means) for level in levels}
        found += [at[one].less(at[other]) for one, other in pairs]
    return found


# Of the column's range. No one step suits every row: near zero, log(x) bends within the first.
_STEPS = (1e-5, 1e-7, 1e-9, 1e-11, 1e-13, 1e-15)
_AGREE = 1e-3  # two quotients this close leave the finer one some eight digits


def design_derivatives(scenarios: Scenarios, label: Hashable, changes: Setting) -> Array | None:
    """Of `Cases.with_offset`, by row. None unless the model takes the column as a smooth number."""
    column = scenarios.column(label)
    if (
        not is_numeric(column)
        or isinstance(column.dtype, pd.CategoricalDtype)
        or column.dtype.kind == "b"
    ):
        return None
    # A spline ends with the data. But a subject's mean needs all its rows moved alike.
    for stays_inside in (True,) if scenarios.subject_step(label) is None else (False, True):
        with suppress(ValueError):  # an unknown level, or a value out of bounds
            return _settled_quotients(scenarios, label, changes, stays_inside)
    return None


def _settled_quotients(
    scenarios: Scenarios, label: Hashable, changes: Setting, stays_inside: bool
) -> Array | None:
    known = as_floats(scenarios.column(label), "X")
    values = np.full(len(known), changes[label], dtype=float) if label in changes else known
    low, high = np.nanmin([known, values]), np.nanmax([known, values])
    limits = (low, high) if stays_inside and high > low else (-np.inf, np.inf)
    span = high - low or abs(high) or 1.0

    def quotients(share: float) -> Array:
        lower, higher = ((values + step).clip(*limits) for step in (-share * span, share * span))
        below, above = (
            scenarios.cases({**changes, label: one}).with_offset() for one in (lower, higher)
        )
        with np.errstate(divide="ignore", invalid="ignore"):
            return (above - below) / (higher - lower)[:, None]

    here = scenarios.cases(changes).with_offset()
    is_open = np.asarray(np.isfinite(here).all(axis=1))
    # Rounding the design itself leaves this much in a quotient, per unit of one over the step.
    rounding = 8 * np.finfo(float).eps * np.fmax.reduce(abs(here), axis=0) / span
    found = quotients(_STEPS[0])
    for share in _STEPS[1:]:
        finer = quotients(share)
        gaps = abs(finer - found)
        has_settled = (gaps <= _AGREE * abs(finer) + rounding / share).all(axis=1)
        # Where rounding already shows, the coarser quotient is the better one.
        is_better = is_open[:, None] & ~(gaps <= rounding / share)
        found, is_open = np.where(is_better, finer, found), is_open & ~has_settled
        if not is_open.any():
            return found
    return None

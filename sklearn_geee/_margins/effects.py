"""The average effect of a feature: its mean slope, or the comparisons of its levels.

A slope needs the derivative of the design in the feature. It is taken numerically, so that it
passes through any formula and any steps of a Pipeline.
"""

from collections.abc import Hashable, Mapping, Sequence
from contextlib import suppress
from itertools import combinations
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
    check_table_size,
    labels_by,
    settings_from,
    values_to_set,
)
from sklearn_geee._results.model import FittedModel
from sklearn_geee._results.tables import exponentiated, unique_level_name
from sklearn_geee._typing import Array, ColumnNames
from sklearn_geee.preprocessing import Lagged, WithinBetween

_MAX_LEVELS = 100  # the most levels that are compared with a reference
# The steps of the difference quotients, as fractions of the column's range. No one step suits every
# row: near zero, log(x) is far from linear within the first.
_RELATIVE_STEPS = (1e-5, 1e-7, 1e-9, 1e-11, 1e-13, 1e-15)
_QUOTIENT_TOLERANCE = 1e-3  # if two quotients are this close, the finer has about eight digits


class EffectRequest(NamedTuple):
    """The arguments of `average_effects` that say which effect to estimate."""

    feature: Hashable
    reference: Hashable | None = None
    by: ColumnNames | None = None
    at: Mapping[Hashable, object] | None = None
    ratio: bool = False
    pairs: bool = False


def effects_table(
    estimator: BaseEstimator,
    given: Arguments,
    request: EffectRequest,
    level: float,
    interval: str | None,
) -> tuple[pd.DataFrame, FittedModel, dict[str, tuple[Hashable, Hashable]], str]:
    """Estimate the mean slope of a feature if it has one, and else compare its levels.

    Return the table, and then what a plot needs to label it: the model, the level and the reference
    of each comparison, and the end of each effect's name, such as " (between subjects)".
    """
    averager = Averager(estimator, given, "average_effects")
    scenarios, model, ratio = averager.scenarios, averager.model, request.ratio
    label = scenarios.label(request.feature, "feature")
    qualifier = _qualifier(scenarios, label)
    _check_has_effect(scenarios, label)
    values_at = values_to_set(scenarios, request.at)
    by_labels = [column for column in labels_by(scenarios, request.by) if column not in values_at]
    by_keys, settings, compared = averager.group_by(by_labels), settings_from(values_at), {}
    check_table_size(model, len(settings), len(by_keys))

    asks_for_levels = request.reference is not None or request.pairs
    is_by_level = asks_for_levels or len(scenarios.levels(label)) == 2
    means = None if is_by_level else _slopes(averager, label, settings, ratio)
    if means is not None:
        effects, within = [("per unit" if ratio else "slope") + qualifier], EstimateRange()
    else:
        levels = values_at.pop(label, None) or scenarios.levels(label)
        settings, pairs = settings_from(values_at), _pairs(label, levels, request)
        check_table_size(model, len(settings) * len(pairs), len(by_keys))
        means = _comparisons(averager, label, settings, pairs, ratio)
        effects = [name + qualifier for name in _comparison_names(pairs, ratio)]
        compared = dict(zip(effects, pairs, strict=True))
        within = EstimateRange() if ratio else model.range_of_differences

    keys = [
        (*key, *setting.values(), effect)
        for key in by_keys
        for setting in settings
        for effect in effects
    ]
    names = list(map(scenarios.name, [*by_labels, *values_at]))
    names.append(unique_level_name("effect", names))
    table = averager.table(means, keys, names, level, interval, within)
    table.attrs["feature"] = scenarios.name(label)
    return exponentiated(table) if ratio else table, model, compared, qualifier


def _qualifier(scenarios: Scenarios, label: Hashable) -> str:
    """Return the words that say which effect this is, if a Pipeline transforms the column.

    Setting a column in all of a subject's rows changes its subject mean and all its lags, and
    leaves its deviations from that mean alone. So a model with only those deviations is refused.
    """
    step = scenarios.subject_step(label)
    if isinstance(step, WithinBetween):
        if not scenarios.is_read(f"{label}{BETWEEN}") and scenarios.is_read(f"{label}{WITHIN}"):
            raise ValueError(
                f"The model has {label!r} only within subjects. Name feature='{label}{WITHIN}'."
            )
        return " (between subjects)"
    if isinstance(step, Lagged):
        outputs = step.get_feature_names_out()
        lags = (name for name in outputs if str(name).startswith(f"{label}_lag"))
        if any(map(scenarios.is_read, lags)):
            return " (summed over lags)"
    return ""


def _check_has_effect(scenarios: Scenarios, label: Hashable) -> None:
    """Raise a ValueError if the predictions do not depend on the column."""
    if scenarios.is_absorbed(label):
        raise ValueError(
            f"{label!r} is a fixed effect, whose levels the model does not keep. To compare them, "
            f"make it a term, as in C({label})."
        )
    if not scenarios.is_read(label):
        raise ValueError(f"The model does not depend on {label!r}. Name one of its predictors.")


def _slopes(
    averager: Averager, label: Hashable, settings: Sequence[Setting], ratio: bool
) -> list[Means] | None:
    """Return the mean slope under each setting, divided by the mean prediction if `ratio` is set.

    Return None if the design is not differentiable in the column, so that levels must be compared.
    """
    slopes, is_flat = [], True
    for setting in averager.with_progress(settings):
        if (derivatives := design_derivatives(averager.scenarios, label, setting)) is None:
            return None
        is_flat &= not np.nan_to_num(derivatives).any()
        slope = averager.mean_slopes(setting, derivatives)
        slopes.append(slope.divided_by(averager.means([setting])[0]) if ratio else slope)
    # A slope of zero is real if `at` sets only other columns, because they may switch a term off.
    if not is_flat or (settings[0] and label not in settings[0]):
        return slopes
    if label in settings[0] or len(averager.scenarios.levels(label)) <= _MAX_LEVELS:
        return None
    raise ValueError(
        f"The model changes with {label!r} only in steps, so it has no slope. Name the values to "
        f"compare, as in at={{{label!r}: [-1, 1]}}."
    )


def _pairs(
    label: Hashable, levels: list[Hashable], request: EffectRequest
) -> list[tuple[Hashable, Hashable]]:
    """Return each (level, reference) to compare: all against one reference, or all pairs."""
    reference = levels[0] if request.reference is None else request.reference
    others = [level for level in dict.fromkeys(levels) if level != reference]
    if not 0 < len(others) <= _MAX_LEVELS:
        raise ValueError(
            f"{label!r} is compared level by level, which needs 2 to {_MAX_LEVELS} values, but "
            f"its values are {listed(levels)}. Choose the values to compare with at=."
        )
    if request.pairs:
        return [(later, earlier) for earlier, later in combinations([reference, *others], 2)]
    return [(level, reference) for level in others]


def _comparisons(
    averager: Averager,
    label: Hashable,
    settings: Sequence[Setting],
    pairs: list[tuple[Hashable, Hashable]],
    ratio: bool,
) -> list[Means]:
    """Return each pair's difference of means, or of their logarithms, setting by setting."""
    levels = list(dict.fromkeys(level for pair in pairs for level in pair))
    means = averager.means([{**setting, label: level} for setting in settings for level in levels])
    if ratio:
        means = [mean.log() for mean in means]
    differences = []
    for start in range(0, len(means), len(levels)):
        by_level = dict(zip(levels, means[start : start + len(levels)], strict=True))
        differences += [by_level[level].minus(by_level[reference]) for level, reference in pairs]
    return differences


def _comparison_names(pairs: list[tuple[Hashable, Hashable]], ratio: bool) -> list[str]:
    """Return a name such as "b - a" or "b / a" for each pair."""
    texts = distinct_labels([level for pair in pairs for level in pair])
    sign = " / " if ratio else " - "
    return [sign.join(pair) for pair in zip(texts[::2], texts[1::2], strict=True)]


def design_derivatives(scenarios: Scenarios, label: Hashable, setting: Setting) -> Array | None:
    """Return the derivative of `Cases.with_offset` in one column, row by row, under `setting`.

    Return None unless the column is numeric and the design is differentiable in it.
    """
    column = scenarios.column(label)
    if (
        not is_numeric(column)
        or isinstance(column.dtype, pd.CategoricalDtype)
        or column.dtype.kind == "b"
    ):
        return None
    # A spline is defined only on the range of the data, so the steps are clipped to it. But a
    # subject's mean needs all its rows shifted equally, so there unclipped steps are tried first.
    attempts = (True,) if scenarios.subject_step(label) is None else (False, True)
    for stays_in_range in attempts:
        with suppress(ValueError):  # a shifted value is an unknown level, or is out of bounds
            return _central_differences(scenarios, label, setting, stays_in_range)
    return None


def _central_differences(
    scenarios: Scenarios, label: Hashable, setting: Setting, stays_in_range: bool
) -> Array | None:
    """Return (x(v + h) − x(v − h)) / 2h for each row's design x, with v the column's value.

    The step h shrinks until two successive quotients of the row agree. Return None if it fails for
    a complete row. Under `stays_in_range`, the differences are one-sided at the ends of the range.
    """
    observed = as_floats(scenarios.column(label), "X")
    values = np.full(len(observed), setting[label], dtype=float) if label in setting else observed
    low, high = np.nanmin([observed, values]), np.nanmax([observed, values])
    limits = (low, high) if stays_in_range and high > low else (-np.inf, np.inf)
    span = high - low or abs(high) or 1.0

    def quotients(step: float) -> Array:
        lower, upper = (values - step * span).clip(*limits), (values + step * span).clip(*limits)
        below = scenarios.cases({**setting, label: lower}).with_offset()
        above = scenarios.cases({**setting, label: upper}).with_offset()
        with np.errstate(divide="ignore", invalid="ignore"):
            return (above - below) / (upper - lower)[:, None]

    design = scenarios.cases(setting).with_offset()
    is_pending = np.asarray(np.isfinite(design).all(axis=1))
    # The rounding error of a quotient is this, divided by the relative step.
    rounding = 8 * np.finfo(float).eps * np.fmax.reduce(abs(design), axis=0) / span
    derivatives = quotients(_RELATIVE_STEPS[0])
    for step in _RELATIVE_STEPS[1:]:
        finer = quotients(step)
        gaps = abs(finer - derivatives)
        has_converged = (gaps <= _QUOTIENT_TOLERANCE * abs(finer) + rounding / step).all(axis=1)
        # Where rounding can explain the gap, the coarser quotient is the better one.
        is_better = is_pending[:, None] & ~(gaps <= rounding / step)
        derivatives = np.where(is_better, finer, derivatives)
        is_pending = is_pending & ~has_converged
        if not is_pending.any():
            return derivatives
    return None

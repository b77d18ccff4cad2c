"""Adjusted expectiles and average effects."""

from collections.abc import Hashable, Mapping
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_list_like
from sklearn.base import BaseEstimator

from sklearn_geee._checks import check_flag, listed
from sklearn_geee._inference.intervals import Range
from sklearn_geee._input.roles import Arguments
from sklearn_geee._report.tables import exponentiated
from sklearn_geee._typing import Data
from sklearn_geee.inspection._averaging import Averager, Means

_MOST_LEVELS = 100


def average_predictions(
    estimator: BaseEstimator,
    X: Data,
    y: Data = None,
    sample_weight: Data = None,
    *,
    groups: Data = None,
    time: Data = None,
    by: Any = None,
    at: Mapping[Hashable, Any] | None = None,
    level: float = 0.95,
    interval: str | None = None,
) -> pd.DataFrame:
    """The fitted expectiles averaged over the rows, on the response's scale.

    An average of conditional expectiles is not the population's expectile, except at τ = 0.5. It
    is the tail of subjects who are alike in their predictors, averaged over the kinds of subject.

    Parameters
    ----------
    estimator : estimator
        Any of this package's: alone, at the end of a Pipeline, in a search or in a
        FrozenEstimator. One that is not fitted is fitted to the data given, as a copy.
    X, y, sample_weight, groups, time
        As in `fit`. The averages are over the complete rows, with their case weights.
    by : column or list of columns, default=None
        Average separately over the rows that have each of their values.
    at : dict of column to value or list of values, default=None
        Set these columns in every row, to each combination in turn. This adjusts for the others:
        `at={"arm": ["drug", "placebo"]}` gives both arms the same subjects.
    level : float, default=0.95
    interval : {"skew_corrected", "wald", "simultaneous"}, default=None
        None follows the regressor's `interval`. "simultaneous" holds for all rows of the table at
        once. All take the predictors of the rows as given.

    Returns
    -------
    DataFrame
        The columns of `coef_table`, by τ (for a grid) and by the values of `by` and `at`.

    Examples
    --------
    >>> from sklearn_geee import ExpectileGEERegressor
    >>> from sklearn_geee.datasets import make_panel
    >>> data = make_panel(2000, as_frame=True, random_state=0)
    >>> model = ExpectileGEERegressor(0.9).fit(data.X, data.y, groups=data.groups)
    >>> average_predictions(model, data.X, at={"x1": [0, 1], "x2": 0})["estimate"].round(1).tolist()
    [1.5, 1.9]
    """
    if not isinstance(at, Mapping | None):
        raise TypeError(f"at must be a dict such as {{'arm': [0, 1]}}; got {at!r}.")
    averager = Averager(
        estimator, Arguments(X, y, sample_weight, groups, time), "average_predictions"
    )
    scenarios = averager.scenarios
    settings = {scenarios.label(column, "at"): _as_list(one) for column, one in (at or {}).items()}
    labels = [scenarios.label(column, "by") for column in _as_list(by)]
    labels = [label for label in labels if label not in settings]
    combinations = list(product(*settings.values()))
    if not combinations:
        raise ValueError("at needs at least one value for each of its columns.")
    keys = [(*key, *values) for key in averager.group_by(labels) for values in combinations]
    found = [averager.means(dict(zip(settings, one, strict=True))) for one in combinations]
    names = list(map(scenarios.name, [*labels, *settings]))
    return averager.table(found, keys, names, level, interval, averager.model.range)


def average_effects(
    estimator: BaseEstimator,
    X: Data,
    y: Data = None,
    sample_weight: Data = None,
    *,
    groups: Data = None,
    time: Data = None,
    feature: Hashable,
    reference: Any = None,
    by: Any = None,
    ratio: bool = False,
    level: float = 0.95,
    interval: str | None = None,
) -> pd.DataFrame:
    """What a feature does to the expectiles, averaged over the rows, on the response's scale.

    For categories, or a number with two values, it compares every row set to each level with every
    row set to the reference. For any other number it is the mean slope. It follows the feature
    through interactions, splines, links, offsets and Pipelines. An average of conditional
    expectiles is not the population's expectile, except at τ = 0.5.

    Parameters
    ----------
    estimator : estimator
        Any of this package's: alone, at the end of a Pipeline, in a search or in a
        FrozenEstimator. One that is not fitted is fitted to the data given, as a copy.
    X, y, sample_weight, groups, time
        As in `fit`. The averages are over the complete rows, with their case weights.
    feature : column name or position
    reference : value, default=None
        By default the first level. Giving one makes the values of a number count as levels.
    by : column or list of columns, default=None
        Average separately over the rows that have each of their values.
    ratio : bool, default=False
        Give the ratio of the two averages, with an interval made on the log scale and a test that
        it is 1. For a slope it is the factor per unit, exp(mean slope / mean expectile).
    level : float, default=0.95
    interval : {"skew_corrected", "wald", "simultaneous"}, default=None
        None follows the regressor's `interval`. "simultaneous" holds for all rows of the table at
        once. All take the predictors of the rows as given.

    Returns
    -------
    DataFrame
        The columns of `coef_table`, by τ (for a grid), the values of `by`, and the `effect`.

    Examples
    --------
    >>> from sklearn_geee import ExpectileGEERegressor
    >>> from sklearn_geee.datasets import make_panel
    >>> data = make_panel(2000, as_frame=True, random_state=0)
    >>> model = ExpectileGEERegressor(0.9, formula="y ~ x1 * x2", group_column="subject")
    >>> average_effects(model, data.frame, feature="x1")["estimate"].round(1).to_dict()
    {'1 - 0': 0.4}
    """
    averager = Averager(estimator, Arguments(X, y, sample_weight, groups, time), "average_effects")
    scenarios, ratio = averager.scenarios, check_flag("ratio", ratio)
    label = scenarios.label(feature, "feature")
    labels = [scenarios.label(column, "by") for column in _as_list(by)]
    by_keys, levels = averager.group_by(labels), scenarios.levels(label)
    if reference is None and len(levels) != 2 and scenarios.is_smooth(label):
        effects = {"per unit" if ratio else "slope": _slope(averager, label, ratio)}
    else:
        effects = _comparisons(averager, label, levels, reference, ratio)
    if not any(
        np.any(abs(one.gradients) > 0) or np.any(abs(one.values) > 0) for one in effects.values()
    ):
        raise ValueError(f"The model does not depend on {feature!r}. Name one of its predictors.")
    keys = [(*key, name) for key in by_keys for name in effects]
    names = [*map(scenarios.name, labels), "effect"]
    within = Range() if ratio or "slope" in effects else averager.model.range_of_differences
    table = averager.table(list(effects.values()), keys, names, level, interval, within)
    return exponentiated(table) if ratio else table


def _comparisons(
    averager: Averager, label: Hashable, levels: list[Any], reference: Any, ratio: bool
) -> dict[str, Means]:
    reference = levels[0] if reference is None else reference
    others = [one for one in levels if one != reference]
    if not 0 < len(others) <= _MOST_LEVELS:
        raise ValueError(
            f"{label!r} is compared level by level, which needs 2 to {_MOST_LEVELS} values, and X "
            f"has {listed(levels)}. Use average_predictions with at= for values of your choice."
        )

    def at(value: Any) -> Means:
        means = averager.means({label: value})
        return _logged(means) if ratio else means

    base, sign = at(reference), "/" if ratio else "-"
    return {f"{_shown(one)} {sign} {_shown(reference)}": _less(at(one), base) for one in others}


def _slope(averager: Averager, label: Hashable, ratio: bool) -> Means:
    lower, higher = averager.scenarios.nudged(label)
    per_unit = 1 / (higher - lower)
    slope = _less(*(averager.means({label: one}, per_unit) for one in (higher, lower)))
    if not ratio:
        return slope
    means = averager.means({})
    relative = slope.values / means.values
    gradients = slope.gradients / means.values[..., None]
    return Means(relative, gradients - relative[..., None] * _logged(means).gradients)


def _less(first: Means, second: Means) -> Means:
    return Means(first.values - second.values, first.gradients - second.gradients)


def _logged(means: Means) -> Means:
    if (means.values <= 0).any():
        raise ValueError(
            f"A ratio needs positive expectiles, and one averages {means.values.min():.3g}. Use "
            "ratio=False, or fit with a log link."
        )
    return Means(np.log(means.values), means.gradients / means.values[..., None])


def _shown(level: Any) -> str:
    return f"{level:g}" if isinstance(level, float) else str(level)


def _as_list(values: Any) -> list[Any]:
    return [] if values is None else list(values) if is_list_like(values) else [values]

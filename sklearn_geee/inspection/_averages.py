"""Predictions and effects averaged over the rows, on the scale of the response."""

from collections.abc import Hashable, Mapping

import pandas as pd
from sklearn.base import BaseEstimator

from sklearn_geee._checks import check_flag
from sklearn_geee._input.roles import Arguments
from sklearn_geee._margins.averaging import Averager
from sklearn_geee._margins.effects import EffectRequest, effects_table
from sklearn_geee._margins.scenarios import (
    check_table_size,
    labels_by,
    settings_from,
    values_to_set,
)
from sklearn_geee._typing import ColumnNames, Data


def average_predictions(
    estimator: BaseEstimator,
    X: Data,
    y: Data = None,
    sample_weight: Data = None,
    *,
    groups: Data = None,
    time: Data = None,
    by: ColumnNames | None = None,
    at: Mapping[Hashable, object] | None = None,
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
        As in `fit`. The averages are over the complete rows, with their case weights. After a fit
        weighted for dropout they are weighted for it too, and so describe everyone. They then
        include the rows of subjects who have no response at all.
    by : column or list of columns, default=None
        Average separately over the rows that have each of their values.
    at : dict of column to value or list of values, default=None
        Set these columns in every row, to each combination in turn. This adjusts for the others:
        `at={"arm": ["drug", "placebo"]}` gives both arms the same subjects.
    level : float, default=0.95
    interval : {"skew_corrected", "wald", "simultaneous"}, default=None
        None follows the regressor's `interval`. "simultaneous" aims to cover all rows of the table
        together. All take the predictors of the rows as given.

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
    given = Arguments(X, y, sample_weight, groups, time)
    averager = Averager(estimator, given, "average_predictions")
    values_at = values_to_set(averager.scenarios, at)
    by_labels = [label for label in labels_by(averager.scenarios, by) if label not in values_at]
    averager.scenarios.warn_if_absorbed(by_labels)
    settings = settings_from(values_at)
    by_keys = averager.group_by(by_labels)
    check_table_size(averager.model, len(settings), len(by_keys))
    keys = [(*key, *setting.values()) for key in by_keys for setting in settings]
    names = list(map(averager.scenarios.name, [*by_labels, *values_at]))
    means = averager.predictions(settings)
    return averager.table(means, keys, names, level, interval, averager.model.range)


def average_effects(
    estimator: BaseEstimator,
    X: Data,
    y: Data = None,
    sample_weight: Data = None,
    *,
    groups: Data = None,
    time: Data = None,
    feature: Hashable,
    reference: Hashable | None = None,
    by: ColumnNames | None = None,
    ratio: bool = False,
    level: float = 0.95,
    interval: str | None = None,
    at: Mapping[Hashable, object] | None = None,
    pairs: bool = False,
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
        As in `fit`. The averages are over the complete rows, with their case weights. After a fit
        weighted for dropout they are weighted for it too, and so describe everyone.
    feature : column name or position
        It may be one that a step of the Pipeline makes, such as "union_within".
    reference : value, default=None
        By default the first level. Giving one makes the values of a number count as levels.
    by : column or list of columns, default=None
        Average separately over the rows that have each of their values.
    ratio : bool, default=False
        Give the ratio of the two averages, with an interval made on the log scale and a test that
        it is 1. For a slope it is the factor per unit, exp(mean slope / mean expectile).
    level : float, default=0.95
    interval : {"skew_corrected", "wald", "simultaneous"}, default=None
        None follows the regressor's `interval`. "simultaneous" aims to cover all rows of the table
        together. All take the predictors of the rows as given.
    at : dict of column to value or list of values, default=None
        Set these columns in every row, to each combination in turn, as in `at={"days": 56}` for a
        difference per 56 days of exposure. Values of `feature` itself are where to take its slope
        or, if it has none or a reference, the levels to compare.
    pairs : bool, default=False
        Compare every pair of levels, and not only each with the reference.

    Returns
    -------
    DataFrame
        The columns of `coef_table`, by τ (for a grid), the values of `by` and `at`, and the
        `effect`. Its label says if it is the one between subjects, or a sum over lags.

    Examples
    --------
    >>> from sklearn_geee import ExpectileGEERegressor
    >>> from sklearn_geee.datasets import make_panel
    >>> data = make_panel(2000, as_frame=True, random_state=0)
    >>> model = ExpectileGEERegressor(0.9, formula="y ~ x1 * x2", group_column="subject")
    >>> average_effects(model, data.frame, feature="x1")["estimate"].round(1).to_dict()
    {'1 - 0': 0.4}
    """
    given = Arguments(X, y, sample_weight, groups, time)
    ratio, pairs = check_flag("ratio", ratio), check_flag("pairs", pairs)
    request = EffectRequest(feature, reference, by, at, ratio, pairs)
    table, *_ = effects_table(estimator, given, request, level, interval)
    return table

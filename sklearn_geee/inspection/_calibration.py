"""Whether predicted expectiles or quantiles are too high or too low on new data."""

from collections.abc import Hashable

import numpy as np
import pandas as pd
from scipy import stats
from sklearn.base import BaseEstimator

from sklearn_geee._checks import check_probability
from sklearn_geee._dropout.weights import DropoutFit
from sklearn_geee._estimators.regressor import ExpectileGEERegressor
from sklearn_geee._estimators.unwrap import unwrap_estimator
from sklearn_geee._fixed_effects.diagnostics import FixedEffectsFit
from sklearn_geee._input.roles import Arguments
from sklearn_geee._margins.averaging import count_rows
from sklearn_geee._margins.scenarios import Scenarios
from sklearn_geee._results.tables import coefficient_report, unique_level_name
from sklearn_geee._typing import Array, Data
from sklearn_geee._warn import warn
from sklearn_geee.exceptions import InferenceWarning

_MOST_VALUES, _N_BANDS = 30, 5  # a number with more values is cut into bands of equal size


def calibration_table(
    estimator: BaseEstimator,
    X: Data,
    y: Data = None,
    sample_weight: Data = None,
    *,
    groups: Data = None,
    level: float = 0.95,
    by: Hashable | None = None,
    time: Data = None,
) -> pd.DataFrame:
    """Whether each curve is too high or too low on held-out subjects, with intervals by cluster.

    For an expectile it gives the bias: the constant that, taken from every prediction, would
    balance the residuals. Its interval is skew-corrected. For a quantile it gives the share of the
    responses below the curve, with Korn and Graubard's interval. That checks a centile chart or a
    prediction interval, and backtests a value at risk.

    The fitted model is taken as given, so with little training data it is seldom quite right.

    Parameters
    ----------
    estimator : estimator
        A fitted one: alone, at the end of a Pipeline, in a search or in a FrozenEstimator.
    X, y, sample_weight, groups, time
        Of rows that the estimator was not fitted on. If it was weighted for dropout, so are they.
    level : float, default=0.95
    by : column name or position, default=None
        Check each of its values apart. A number with over 30 values is cut into five bands.

    Returns
    -------
    DataFrame
        By tau: `bias` in the unit of y, `std_error`, `p_value`, `lower`, `upper`, and the
        `share_below` of the responses. Or by quantile: `share_below`, `std_error`, the `p_value`
        of the share that was asked for, `lower` and `upper`. `by` adds an inner level.
    """
    found, level = unwrap_estimator(estimator), check_probability("level", level)
    model, given = found.model, Arguments(X, y, sample_weight, groups, time)
    cases = model.read_observed(found.transform_arguments(given), ["groups"])
    if "groups" not in cases.values and model.result.max_size > 1:
        raise ValueError("The intervals need the held-out rows' subjects. Pass groups=.")
    if model.result.extension(FixedEffectsFit) is not None:
        warn(
            "With fixed effects a curve is of a unit's own distribution, at the average level, so "
            "it is not calibrated for all rows together. Check a model without them.",
            InferenceWarning,
        )
    n_rows = len(cases.design)
    excess = model.expectiles(cases) - cases.values["y"][:, None]
    weights = cases.values.get("sample_weight", np.ones(n_rows))
    if model.result.extension(DropoutFit) is not None:
        weights = count_rows(found, given, "calibration_table").weights
    clusters = cases.values.get("groups", np.arange(n_rows))
    bands = pd.Series(0, range(n_rows)) if by is None else _bands(Scenarios(found, X, "by"), by)
    is_used = (weights > 0) if cases.usable is None else cases.usable & (weights > 0)
    if not is_used.any():
        raise ValueError("No complete row is left to check. Look at X, y and sample_weight.")
    rows_of = pd.Series(range(n_rows))[is_used].groupby(bands.reset_index(drop=True), observed=True)

    check = _bias if model.quantile_levels is None else _share_below
    figures = {
        (curve, band): check(curve, excess[rows, index], weights[rows], clusters[rows], level)
        for index, curve in enumerate(model.curves)
        for band, rows in rows_of
    }
    names = [unique_level_name(model.curves.name, [bands.name]), bands.name]
    table = pd.DataFrame(list(figures.values()), pd.MultiIndex.from_tuples(figures, names=names))
    return table.droplevel(1) if by is None else table


def _bands(scenarios: Scenarios, by: Hashable) -> pd.Series:
    label = scenarios.label(by, "by")
    column = scenarios.column(label).rename(scenarios.name(label))
    if column.dtype.kind in "iuf" and column.nunique() > _MOST_VALUES:
        return pd.qcut(column, _N_BANDS, duplicates="drop")
    return column


def _bias(
    tau: float, excess: Array, weights: Array, clusters: Array, level: float
) -> dict[str, float]:
    # The bias is minus the τ-expectile of the residuals, and negating them mirrors τ.
    constant = ExpectileGEERegressor(1 - tau, cov_type="bias_reduced")
    constant.fit(pd.DataFrame(index=range(len(excess))), excess, weights, groups=clusters)
    table = coefficient_report(unwrap_estimator(constant).model, level, "skew_corrected").table
    row = table.iloc[0].drop("statistic")
    share = np.average(excess > 0, weights=weights)
    return {**row.rename({"estimate": "bias"}), "share_below": share}


def _share_below(
    asked: float, excess: Array, weights: Array, clusters: Array, level: float
) -> dict[str, float]:
    """Clopper and Pearson's limits, for as many independent rows as would be so precise."""
    share = float(np.average(excess > 0, weights=weights))
    owner = np.unique(clusters, return_inverse=True)[1]
    cluster_weights = np.bincount(owner, weights)
    n_clusters, tail = len(cluster_weights), (1 - level) / 2
    if n_clusters < 2:
        unknown = dict.fromkeys(["std_error", "p_value", "lower", "upper"], np.nan)
        return {"share_below": share, **unknown}
    deleted = np.bincount(owner, weights * ((excess > 0) - share)) / (
        weights.sum() - cluster_weights
    )
    variance = deleted @ deleted
    size = min(share * (1 - share) / variance, len(excess)) if variance else n_clusters
    size *= (stats.norm.isf(tail) / stats.t.isf(tail, n_clusters - 1)) ** 2
    below, above = size * share, size * (1 - share)
    low, high = stats.beta(below or 1e-300, above + 1), stats.beta(below + 1, above or 1e-300)
    return {
        "share_below": share,
        "std_error": np.sqrt(variance),
        "p_value": min(2 * low.cdf(asked), 2 * high.sf(asked), 1.0),
        "lower": low.ppf(tail) if below else 0.0,
        "upper": high.isf(tail) if above else 1.0,
    }

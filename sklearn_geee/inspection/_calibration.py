"""The check of whether predicted expectiles or quantiles are too high or too low on new data."""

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
from sklearn_geee._margins.averaging import row_weights_and_ids
from sklearn_geee._margins.scenarios import Scenarios
from sklearn_geee._results.tables import coefficient_report, unique_level_name
from sklearn_geee._typing import Array, Data
from sklearn_geee._warn import warn
from sklearn_geee.exceptions import InferenceWarning

# A numeric `by` with more than _MAX_VALUES values is cut into bands of equal size.
_MAX_VALUES, _N_BANDS = 30, 5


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
    balance the residuals. Its interval is skew-corrected. For a quantile it gives the proportion of
    the responses below the curve, with Korn and Graubard's interval. That checks a centile chart or
    a prediction interval, and backtests a value at risk.

    The fitted model is taken as given, so with little training data it is seldom quite right.

    Parameters
    ----------
    estimator : estimator
        A fitted one: alone, at the end of a Pipeline, in a search or in a FrozenEstimator.
    X, y, sample_weight, groups, time
        Of rows that the estimator was not fitted on. If it was weighted for dropout, so are they.
    level : float, default=0.95
    by : column name or position, default=None
        Check each of its values separately. A number with over 30 values is cut into five bands.

    Returns
    -------
    DataFrame
        By tau: `bias` in the unit of y, `std_error`, `p_value`, `lower`, `upper`, and the
        `share_below` of the responses. Or by quantile: `share_below`, `std_error`, the `p_value`
        of the level that was asked for, `lower` and `upper`. `by` adds an inner level.
    """
    unwrapped, level = unwrap_estimator(estimator), check_probability("level", level)
    model, given = unwrapped.model, Arguments(X, y, sample_weight, groups, time)
    cases = model.read_observed(unwrapped.transform_arguments(given), ["groups"])
    if "groups" not in cases.values and model.result.max_size > 1:
        raise ValueError("The intervals need the held-out rows' subjects. Pass groups=.")
    if model.result.extension(FixedEffectsFit) is not None:
        warn(
            "With fixed effects a curve describes a unit's own distribution, at the average level, "
            "so it is not calibrated for all rows together. Check a model without them.",
            InferenceWarning,
        )

    n_rows = len(cases.design)
    excess = model.expectiles(cases) - cases.values["y"][:, None]
    weights = cases.values.get("sample_weight", np.ones(n_rows))
    if model.result.extension(DropoutFit) is not None:
        weights, _ = row_weights_and_ids(unwrapped, given, "calibration_table")
    clusters = cases.values.get("groups", np.arange(n_rows))
    bands = pd.Series(0, range(n_rows))
    if by is not None:
        bands = _bands(Scenarios(unwrapped, X, "by"), by)
    is_used = (weights > 0) if cases.usable is None else cases.usable & (weights > 0)
    if not is_used.any():
        raise ValueError("No complete row is left to check. Look at X, y and sample_weight.")
    used_rows = pd.Series(range(n_rows))[is_used]
    rows_by_band = used_rows.groupby(bands.reset_index(drop=True), observed=True)

    check = _bias if model.quantile_levels is None else _proportion_below
    records = {
        (curve, band): check(curve, excess[rows, index], weights[rows], clusters[rows], level)
        for index, curve in enumerate(model.curves)
        for band, rows in rows_by_band
    }
    names = [unique_level_name(model.curves.name, [bands.name]), bands.name]
    table = pd.DataFrame(list(records.values()), pd.MultiIndex.from_tuples(records, names=names))
    return table.droplevel(1) if by is None else table


def _bands(scenarios: Scenarios, by: Hashable) -> pd.Series:
    """Return each row's value of `by`, or its band if `by` is a number with many values."""
    label = scenarios.label(by, "by")
    column = scenarios.column(label).rename(scenarios.name(label))
    if column.dtype.kind in "iuf" and column.nunique() > _MAX_VALUES:
        return pd.qcut(column, _N_BANDS, duplicates="drop")
    return column


def _bias(
    tau: float, excess: Array, weights: Array, clusters: Array, level: float
) -> dict[str, float]:
    """Return the bias of one expectile, with its interval. `excess` is the prediction less y."""
    # The bias is minus the τ-expectile of the residuals, and negating them mirrors τ.
    constant = ExpectileGEERegressor(1 - tau, cov_type="bias_reduced")
    constant.fit(pd.DataFrame(index=range(len(excess))), excess, weights, groups=clusters)
    table = coefficient_report(unwrap_estimator(constant).model, level, "skew_corrected").value
    row = table.iloc[0].drop("statistic")
    proportion = np.average(excess > 0, weights=weights)
    return {**row.rename({"estimate": "bias"}), "share_below": proportion}


def _proportion_below(
    quantile_level: float, excess: Array, weights: Array, clusters: Array, level: float
) -> dict[str, float]:
    """Return the proportion p of responses below one curve, with Korn and Graubard's interval.

    That is Clopper and Pearson's interval at the effective sample size p(1 − p) / var(p), reduced
    by (z / t)² for the number of clusters. The variance is the sum of the squared changes in p from
    deleting each cluster. The p-value tests that p equals `quantile_level`.
    """
    is_below = excess > 0
    proportion = float(np.average(is_below, weights=weights))
    cluster_of_row = np.unique(clusters, return_inverse=True)[1]
    cluster_weights = np.bincount(cluster_of_row, weights)
    n_clusters, tail = len(cluster_weights), (1 - level) / 2
    if n_clusters < 2:
        unknown = dict.fromkeys(["std_error", "p_value", "lower", "upper"], np.nan)
        return {"share_below": proportion, **unknown}

    cluster_residuals = np.bincount(cluster_of_row, weights * (is_below - proportion))
    changes = cluster_residuals / (weights.sum() - cluster_weights)
    variance = changes @ changes
    size = min(proportion * (1 - proportion) / variance, len(excess)) if variance else n_clusters
    size *= (stats.norm.isf(tail) / stats.t.isf(tail, n_clusters - 1)) ** 2

    n_below, n_above = size * proportion, size * (1 - proportion)
    # The beta distribution needs positive parameters, even where a count is zero.
    lower_beta = stats.beta(n_below or 1e-300, n_above + 1)
    upper_beta = stats.beta(n_below + 1, n_above or 1e-300)
    return {
        "share_below": proportion,
        "std_error": np.sqrt(variance),
        "p_value": min(2 * lower_beta.cdf(quantile_level), 2 * upper_beta.sf(quantile_level), 1.0),
        "lower": lower_beta.ppf(tail) if n_below else 0.0,
        "upper": upper_beta.isf(tail) if n_above else 1.0,
    }

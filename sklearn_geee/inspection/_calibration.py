"""The check of whether predicted expectiles or quantiles are too high or too low on new data."""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special, stats
from sklearn.base import BaseEstimator

from sklearn_geee._checks import check_probability, listed
from sklearn_geee._columns.frames import as_table
from sklearn_geee._dropout.weights import DropoutFit
from sklearn_geee._estimators.regressor import ExpectileGEERegressor
from sklearn_geee._estimators.unwrap import unwrap_estimator
from sklearn_geee._fixed_effects.diagnostics import FixedEffectsFit
from sklearn_geee._inference.intervals import LinearFunctions, skewed_reference
from sklearn_geee._input.dataset import Cases, refuse_dask
from sklearn_geee._input.roles import Arguments, has_role
from sklearn_geee._margins.averaging import row_weights_and_ids
from sklearn_geee._margins.scenarios import Scenarios
from sklearn_geee._results.diagnostics import warn_once
from sklearn_geee._results.model import FittedModel
from sklearn_geee._results.tables import Reported, coefficient_report, unique_level_name
from sklearn_geee._typing import Array, Data
from sklearn_geee.exceptions import InferenceWarning, warn

# A numeric `by` with more than _MAX_VALUES values is cut into bands of equal size.
_MAX_VALUES, _N_BANDS = 30, 5
_NO_INTERVAL = dict.fromkeys(["std_error", "p_value", "lower", "upper"], np.nan)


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

    The intervals are clustered as the model's are: by subject and, under `cov_type="two_way"`, by
    time too. Where there can be no interval it is NaN, and a warning gives the reason.

    The fitted model is taken as given, so with little training data it is seldom quite right.

    Parameters
    ----------
    estimator : estimator
        A fitted one: alone, at the end of a Pipeline, in a search or in a FrozenEstimator.
    X, y, sample_weight, groups, time
        Of rows that the estimator was not fitted on. If it was weighted for dropout, so are they.
        A two-way model needs their times: its `time_column`, `time`, or the fixed effect that
        stood for the time.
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
    cases = _read_held_out(model, unwrapped.transform_arguments(given))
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

    periods, messages = _periods(model, cases)
    check = _bias if model.quantile_levels is None else _proportion_below
    records = {}
    bands_by_reason: dict[str, list[str]] = {}
    for index, curve in enumerate(model.curves):
        for band, rows in rows_by_band:
            # Only the order of the periods matters, and their ranks are valid times of any kind.
            ranks = None if periods is None else np.unique(periods[rows], return_inverse=True)[1]
            sample = Arguments(None, excess[rows, index], weights[rows], clusters[rows], ranks)
            records[curve, band], reasons = check(curve, sample, level)
            for reason in reasons:
                bands_by_reason.setdefault(reason, []).append(str(band))
    for reason, affected in bands_by_reason.items():
        where = listed(list(dict.fromkeys(affected)), 3)
        messages.append(reason if by is None else f"Where {bands.name} is {where}: {reason}")
    warn_once(messages)

    names = [unique_level_name(model.curves.name, [bands.name]), bands.name]
    table = pd.DataFrame(list(records.values()), pd.MultiIndex.from_tuples(records, names=names))
    return table.droplevel(1) if by is None else table


def _read_held_out(model: FittedModel, given: Arguments) -> Cases:
    """Read the rows with their subjects and, for a two-way model, whatever gives their times."""
    refuse_dask(given.X, "This check")
    if not model.result.covariance_type.clusters_by_time:
        return model.read_observed(given, ["groups"])
    roles = ["groups"]
    if given.groups is not None or has_role(model.reader, "groups", as_table(given.X)):
        roles += ["time"] if _time_effect(model) is None else ["time", "effects"]
    # A backtest has later times, which the scale that was learnt in training may not know.
    reader = replace(model.reader, time_scale=None)
    return replace(model, reader=reader).read_observed(given, roles)


def _time_effect(model: FittedModel) -> int | None:
    """Return the position of the fixed effect that stood for the time, if one did."""
    effects = model.result.extension(FixedEffectsFit)
    if effects is None or effects.time_effect is None:
        return None
    return effects.names.index(effects.time_effect)


def _periods(model: FittedModel, cases: Cases) -> tuple[Array | None, list[str]]:
    """Return each row's time if the model clusters by it, with a message if the rows have none."""
    if not model.result.covariance_type.clusters_by_time:
        return None, []
    if "time" in cases.values:
        return cases.values["time"], []
    if "effects" in cases.values:
        return cases.values["effects"][:, _time_effect(model)], []
    return None, [
        "The model is clustered by time too, but these rows have no time. So the intervals are "
        "clustered by subject only, and are too short if the subjects share shocks. Keep the "
        "time's column in X, or pass time=."
    ]


def _bands(scenarios: Scenarios, by: Hashable) -> pd.Series:
    """Return each row's value of `by`, or its band if `by` is a number with many values."""
    label = scenarios.label(by, "by")
    column = scenarios.column(label).rename(scenarios.name(label))
    if column.dtype.kind in "iuf" and column.nunique() > _MAX_VALUES:
        return pd.qcut(column, _N_BANDS, duplicates="drop")
    return column


def _why_no_interval(sample: Arguments) -> str | None:
    """Return a message if the rows have a single cluster, or a single period, and else None."""
    if np.ptp(sample.groups) == 0:
        return (
            "There is no interval, because the rows are all of one cluster. Check several clusters "
            "together. For one long series, use blocks of consecutive times as the groups."
        )
    if sample.time is not None and not sample.time.any():
        return (
            "There is no interval, because the rows are all of one time, whose common shock cannot "
            "be told from an error of the model. Check several times together."
        )
    return None


def _fit_constant(tau: float, sample: Arguments) -> FittedModel:
    """Fit the τ-expectile of `sample.y` with an intercept alone, clustered by any times too."""
    cov_type = "bias_reduced" if sample.time is None else "two_way"
    constant = ExpectileGEERegressor(tau, cov_type=cov_type)
    X = pd.DataFrame(index=range(len(sample.y)))
    constant.fit(X, sample.y, sample.sample_weight, groups=sample.groups, time=sample.time)
    return unwrap_estimator(constant).model


def _intercept(constant: FittedModel, level: float) -> Reported[pd.Series]:
    """Return the row of a constant's skew-corrected table, with any messages about it."""
    table, messages = coefficient_report(constant, level, "skew_corrected")
    source = "The interval comes from fitting an intercept alone to the held-out rows."
    return Reported(table.iloc[0], [" ".join([source, *messages])] if messages else [])


def _bias(tau: float, sample: Arguments, level: float) -> Reported[dict[str, float]]:
    """Return the bias of one expectile, with its interval. `sample.y` is the prediction less y."""
    proportion = np.average(sample.y > 0, weights=sample.sample_weight)
    if reason := _why_no_interval(sample):
        sample = sample._replace(groups=None, time=None)  # The estimate needs neither.
    # The bias is minus the τ-expectile of the residuals.
    constant = _fit_constant(tau, sample._replace(y=-sample.y))
    row, messages = _intercept(constant, level)
    interval = {
        "std_error": row["std_error"],
        "p_value": row["p_value"],
        "lower": -row["upper"],
        "upper": -row["lower"],
    }
    if reason:
        interval, messages = _NO_INTERVAL, [reason]
    elif sample.time is None and np.isfinite(row["std_error"]):
        messages = []
    return Reported({"bias": -row["estimate"], **interval, "share_below": proportion}, messages)


def _proportion_below(
    quantile_level: float, sample: Arguments, level: float
) -> Reported[dict[str, float]]:
    """Return the proportion p of responses below one curve, with Korn and Graubard's interval.

    That is Clopper and Pearson's interval at the effective sample size p(1 − p) / var(p), reduced
    by (z / t)² for the degrees of freedom of var(p). If var(p) is zero, the size is the number of
    clusters, or of periods if they are fewer. The p-value tests that p equals `quantile_level`.
    `sample.y` is the prediction less y.
    """
    excess, sample = sample, sample._replace(y=1.0 * (sample.y > 0))
    proportion = float(np.average(sample.y, weights=sample.sample_weight))
    if reason := _why_no_interval(sample):
        return Reported({"share_below": proportion, **_NO_INTERVAL}, [reason])

    n_units = min(len(np.unique(ids)) for ids in (sample.groups, sample.time) if ids is not None)
    variance, df, tail = 0.0, n_units - 1.0, (1 - level) / 2
    messages: list[str] = []
    max_size = np.inf
    if sample.time is None:
        cluster_of_row = np.unique(sample.groups, return_inverse=True)[1]
        variance = _jackknife_variance(sample, cluster_of_row, proportion)
        max_size = _size_from_ranks(excess, cluster_of_row, quantile_level)
    elif np.ptp(sample.y):
        constant = _fit_constant(0.5, sample)
        row, messages = _intercept(constant, level)
        result = constant.result.skew_corrected()
        variance = row["std_error"] ** 2
        df = np.asarray(skewed_reference(result, LinearFunctions.of_terms(result)).df).item()
    size = min(proportion * (1 - proportion) / variance, len(sample.y)) if variance else n_units
    size = min(size, max_size) * (stats.norm.isf(tail) / stats.t.isf(tail, df)) ** 2

    n_below, n_above = size * proportion, size * (1 - proportion)
    # The beta distribution needs positive parameters, even where a count is zero.
    lower_beta = stats.beta(n_below or 1e-300, n_above + 1)
    upper_beta = stats.beta(n_below + 1, n_above or 1e-300)
    record = {
        "share_below": proportion,
        "std_error": np.sqrt(variance),
        "p_value": min(2 * lower_beta.cdf(quantile_level), 2 * upper_beta.sf(quantile_level), 1.0),
        "lower": lower_beta.ppf(tail) if n_below else 0.0,
        "upper": upper_beta.isf(tail) if n_above else 1.0,
    }
    return Reported(record, messages)


def _size_from_ranks(sample: Arguments, cluster_of_row: Array, level: float) -> float:
    """Return the effective sample size that the correlation of all the residuals implies.

    The jackknife sees only the clusters that fall in the tail, so it is too hopeful when no large
    one does. Here ρ is the correlation of the residuals' normal scores within clusters. Two normal
    variables both lie below their quantile z at the level s with the probability
    s − 2·T(z, √((1 − ρ) / (1 + ρ))), where T is Owen's function. That gives the correlation r of
    the indicators, and the size is (Σw)² / (Σw² + r·Σww′) over the pairs of rows in one cluster.
    """
    weights = sample.sample_weight
    scores = special.ndtri((stats.rankdata(sample.y) - 0.5) / len(sample.y))
    scores -= np.average(scores, weights=weights)

    def sum_of_others(values: Array) -> Array:
        return np.bincount(cluster_of_row, values)[cluster_of_row] - values

    # Dividing by each cluster's weight keeps the largest cluster from deciding ρ alone.
    other_weights = sum_of_others(weights)
    weighted_scores = scores * weights / (weights + other_weights)
    variance = weighted_scores @ (scores * other_weights)
    covariance = weighted_scores @ sum_of_others(weights * scores)
    rho = np.clip(covariance / variance, 0, 1) if variance > 0 else 0.0
    discordant = 2 * special.owens_t(special.ndtri(level), np.sqrt((1 - rho) / (1 + rho)))
    correlation = 1 - discordant / (level * (1 - level))
    return float(weights.sum() ** 2 / (weights @ (weights + correlation * other_weights)))


def _jackknife_variance(sample: Arguments, cluster_of_row: Array, mean: float) -> float:
    """Return the sum of the squared changes in the `mean` of y from deleting each cluster."""
    weights = sample.sample_weight
    cluster_residuals = np.bincount(cluster_of_row, weights * (sample.y - mean))
    changes = cluster_residuals / (weights.sum() - np.bincount(cluster_of_row, weights))
    return changes @ changes

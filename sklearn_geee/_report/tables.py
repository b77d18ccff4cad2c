"""Tables of estimates."""

from collections.abc import Collection, Hashable, Iterable

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from sklearn_geee._checks import check_option, check_share
from sklearn_geee._inference.grid_tests import simultaneous_multipliers
from sklearn_geee._inference.result import Estimates, Result, Unmeasured
from sklearn_geee._inference.skew import SkewedReference
from sklearn_geee._input.times.clock import Clock
from sklearn_geee._solver.dropout import DropoutFit
from sklearn_geee._typing import Array

INTERVALS = ("wald", "skew_corrected", "simultaneous")
PENALTY_NOTE = "The fit is penalised: its intervals and tests ignore the shrinkage bias."


def apart_from(name: Hashable, taken: Collection[Hashable]) -> str:
    """One of our names for a level of an index, in brackets if a user's column has it."""
    text = str(name)
    while text in taken:
        text = f"({text})"
    return text


def make_index(curves: pd.Index | None, labels: Iterable[object], name: Hashable) -> pd.Index:
    """`labels`, repeated under each τ or share if those are given."""
    index = pd.Index(labels, name=name, tupleize_cols=False)
    if curves is None:
        return index
    return pd.MultiIndex.from_product(
        [curves, index], names=[apart_from(curves.name, [name]), name]
    )


def make_table(
    result: Result | None,
    index: pd.Index,
    estimates: Estimates,
    p_values: Array,
    lower: Array,
    upper: Array,
) -> pd.DataFrame:
    values, std_errors = estimates
    columns = {
        "estimate": values,
        "std_error": std_errors,
        "statistic": statistics(estimates),
        "p_value": p_values,
        "lower": lower,
        "upper": upper,
    }
    table = pd.DataFrame({name: column.ravel() for name, column in columns.items()}, index=index)
    if result is not None and result.alpha:
        note = "penalised: intervals ignore shrinkage bias"
        if isinstance(result, Unmeasured):
            cause = "terms selected by the penalty" if result.l1_ratio else "more columns than rows"
            note = f"no p-values: {cause}"
        table.attrs["note"] = table.columns.name = note
    return table


def statistics(estimates: Estimates) -> Array:
    with np.errstate(divide="ignore", invalid="ignore"):
        return estimates.values / estimates.std_errors


def interval_table(
    result: Result,
    index: pd.Index,
    estimates: Estimates,
    level: float,
    multiplier: Array | float | None = None,
) -> pd.DataFrame:
    """Wald intervals, or with another `multiplier` of the standard errors, a band."""
    level, (values, std_errors) = check_share("level", level), estimates
    margin = (result.critical(level) if multiplier is None else multiplier) * std_errors
    p_values = 2 * result.tail(abs(statistics(estimates)))
    return make_table(result, index, estimates, p_values, values - margin, values + margin)


def skewed_table(
    result: Result, index: pd.Index, estimates: Estimates, level: float, skewed: SkewedReference
) -> pd.DataFrame:
    (values, std_errors), (low, high) = estimates, skewed.bounds(check_share("level", level))
    lower, upper = values - high * std_errors, values - low * std_errors
    return make_table(
        result, index, estimates, skewed.p_values(statistics(estimates)), lower, upper
    )


def term_table(result: Result, index: pd.Index, level: float, interval: str) -> pd.DataFrame:
    if check_option("interval", interval, INTERVALS) == "skew_corrected":
        skewed, result = SkewedReference.of_terms(result), result.bias_reduced()
        return skewed_table(result, index, result.term_estimates(), level, skewed)
    is_band = interval == "simultaneous"
    multiplier = simultaneous_multipliers(result, check_share("level", level)) if is_band else None
    return interval_table(result, index, result.term_estimates(), level, multiplier)


def contrast_table(result: Result, index: pd.Index, contrast: Array, level: float) -> pd.DataFrame:
    is_known = result.basis.estimable(contrast).all(axis=1)
    values = np.where(is_known, np.einsum("rkj,kj->r", contrast, result.coefficients()), np.nan)
    std_errors = np.sqrt(result.covariance_of(contrast).diagonal().clip(0))
    return interval_table(result, index, Estimates(values, std_errors), level)


def with_support(table: pd.DataFrame, result: Result) -> pd.DataFrame:
    """A table of coefficients, with the effective number of clusters behind each."""
    if result.effective_clusters is None:
        return table
    effective = np.where(result.basis.aliased, np.nan, result.effective_clusters)
    return table.assign(effective_clusters=np.tile(effective, len(result.taus)))


def exponentiated(table: pd.DataFrame) -> pd.DataFrame:
    with np.errstate(over="ignore"):
        ratios = {name: np.exp(table[name]) for name in ("estimate", "lower", "upper")}
    return table.assign(**ratios, std_error=ratios["estimate"] * table["std_error"])


def dropout_table(fit: DropoutFit, clock: Clock | None, level: float) -> pd.DataFrame:
    visits = [f"visit {label}" for label in (clock or Clock()).labels(fit.visits)]
    estimates, index = Estimates(fit.estimates, fit.std_errors), [*visits, *fit.names]
    margin = ndtri(0.5 + check_share("level", level) / 2) * fit.std_errors
    p_values = 2 * ndtr(-abs(statistics(estimates)))
    limits = fit.estimates - margin, fit.estimates + margin
    return make_table(None, pd.Index(index, name="term"), estimates, p_values, *limits)

"""A fitted model's tables of estimates, each with what should be said about it.

Tables of estimates.
"""

from collections.abc import Collection, Hashable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from sklearn_geee._checks import check_flag, check_probability
from sklearn_geee._columns.times import TimeScale
from sklearn_geee._core.result import Estimates, Result, ResultWithoutCovariance
from sklearn_geee._dropout.weights import DropoutFit
from sklearn_geee._fixed_effects.diagnostics import FixedEffectsFit
from sklearn_geee._inference.intervals import (
    EstimateRange,
    IntervalChoice,
    Intervals,
    LinearFunctions,
    compute_intervals,
)
from sklearn_geee._inference.terms import Hypothesis, labelled_contrast
from sklearn_geee._input.dataset import Cases, refuse_dask
from sklearn_geee._results.diagnostics import diagnose, interval_diagnostics, warn_once
from sklearn_geee._results.model import FittedModel
from sklearn_geee._typing import Array, Data


class Reported(NamedTuple):
    table: pd.DataFrame
    cautions: list[str]

    def warned(self) -> pd.DataFrame:
        warn_once(self.cautions)
        return self.table


def coefficient_report(
    model: FittedModel,
    level: float = 0.95,
    interval: str | None = None,
    exponentiate: bool = False,
    shown: Sequence[str] | None = None,
) -> Reported:
    """Of all the terms. The cautions concern the slopes that are to be `shown`."""
    result, names, choice = model.result, model.reader.names, model.choose(interval)
    functions = LinearFunctions.of_terms(result)
    found = compute_intervals(result, functions, level, choice, band_by_row=True)
    table = make_table(result, make_index(model.outer_level, names, "term"), found)
    slopes = [term for term in model.slopes if shown is None or names[term] in shown]
    said = interval_diagnostics(result, functions.rows(slopes), choice, [names[k] for k in slopes])
    table = exponentiated(table) if check_flag("exponentiate", exponentiate) else table
    return Reported(
        one_row_per_smooth(table, result), list(diagnose(model.context, "table")) + said
    )


def contrast_report(
    model: FittedModel, hypothesis: Hypothesis, level: float, interval: str | None
) -> Reported:
    result, choice = model.result, model.choose(interval)
    contrast, labels, is_each = labelled_contrast(hypothesis, model.reader.terms, result.taus)
    model.refuse_smooths(contrast.nonzero()[2].tolist())
    if (contrast.any(axis=2).sum(axis=1) > 1).any() and not choice.is_skewed:
        result.check_joint()
    index = make_index(model.tidy_level if is_each else None, labels, "contrast")
    return function_report(
        model, LinearFunctions.across(result, contrast), index, level, choice, EstimateRange()
    )


def difference_report(
    model: FittedModel, X: Data, baseline: Data, level: float, interval: str | None
) -> Reported:
    for data in (X, baseline):
        refuse_dask(data, "predict_difference")
    first, gradients = model.linearized(model.read(X))
    second, baseline_gradients = model.linearized(model.read(baseline))
    n_rows = np.shape(first)[1]
    if second.shape[1] not in (1, n_rows):
        raise ValueError(
            f"X has {n_rows} rows and baseline has {second.shape[1]}. It needs as many, or one."
        )
    functions = LinearFunctions.at_each(
        model.result, first - second, gradients - baseline_gradients
    )
    labels = X.index if isinstance(X, pd.DataFrame) else pd.RangeIndex(n_rows)
    index = make_index(model.outer_level, labels, labels.name or "row")
    choice = model.choose(interval)
    return function_report(model, functions, index, level, choice, model.range_of_differences)


def curve_bands(
    model: FittedModel, cases: Cases, level: float, choice: IntervalChoice
) -> tuple[list[Array], list[str]]:
    """The lower and upper limits of the curves, each as (rows, curves); and the cautions."""
    values, gradients = model.linearized(cases)
    functions = LinearFunctions.at_each(model.result, values, gradients)
    table, said = function_report(
        model, functions, pd.RangeIndex(values.size), level, choice, model.range
    )
    limits = [table[edge].to_numpy().reshape(values.shape).T for edge in ("lower", "upper")]
    if model.quantile_levels is not None:
        limits = [model.in_rising_order(values.T, one) for one in limits]
    return limits, said


def function_report(
    model: FittedModel,
    functions: LinearFunctions,
    index: pd.Index,
    level: float,
    choice: IntervalChoice,
    within: EstimateRange,
) -> Reported:
    result = model.result
    table = make_table(result, index, compute_intervals(result, functions, level, choice, within))
    said = list(diagnose(model.context, "table")) + interval_diagnostics(result, functions, choice)
    return Reported(table, said)


USUAL_LEVEL = 0.95


def unique_level_name(name: Hashable, taken: Collection[Hashable]) -> str:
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
        [curves, index], names=[unique_level_name(curves.name, [name]), name]
    )


def make_table(result: Result | None, index: pd.Index, found: Intervals) -> pd.DataFrame:
    columns = {
        "estimate": found.estimates.values,
        "std_error": found.estimates.std_errors,
        "statistic": found.estimates.statistics,
        "p_value": found.p_values,
        "lower": found.lower,
        "upper": found.upper,
    }
    table = pd.DataFrame({name: column.ravel() for name, column in columns.items()}, index=index)
    if found.level != USUAL_LEVEL:  # `pool` must know
        table.attrs["level"] = found.level
    if np.isfinite(found.bounds).any():
        table.attrs["bounds"] = found.bounds
    if found.is_simultaneous:
        table.attrs["simultaneous"] = True
    if result is not None and result.alpha:
        note = "penalised: intervals ignore shrinkage bias"
        if isinstance(result, ResultWithoutCovariance):
            cause = "terms selected by the penalty" if result.l1_ratio else "more columns than rows"
            note = f"no p-values: {cause}"
        table.attrs["note"] = table.columns.name = note
    elif result is not None and (effects := result.extension(FixedEffectsFit)) is not None:
        table.attrs["note"] = table.columns.name = f"fixed effects: {', '.join(effects.names)}"
    return table


def one_row_per_smooth(table: pd.DataFrame, result: Result) -> pd.DataFrame:
    """A table of all the terms, in which each smooth curve has its `edf` and no estimate."""
    if not result.penalized_terms:
        return table
    edf = np.full((len(result.taus), len(result.in_penalized_term)), np.nan)
    edf[:, [curve.first for curve in result.penalized_terms]] = result.edf.T
    is_shown = np.ones(edf.shape, dtype=bool)
    is_shown[:, [term for curve in result.penalized_terms for term in curve.columns[1:]]] = False
    table = table.assign(edf=edf.ravel())
    table.loc[np.tile(result.in_penalized_term, len(edf)), table.columns[:-1]] = np.nan
    table = table[is_shown.ravel()]
    if isinstance(table.index, pd.MultiIndex):
        table.index = table.index.remove_unused_levels()
    return table


def with_effective_clusters(table: pd.DataFrame, result: Result) -> pd.DataFrame:
    """A table of the terms other than smooths, with the effective clusters behind each."""
    if result.effective_clusters is None:
        return table
    effective = np.where(result.basis.aliased, np.nan, result.effective_clusters)
    return table.assign(
        effective_clusters=np.tile(effective[~result.in_penalized_term], len(result.taus))
    )


def exponentiated(table: pd.DataFrame) -> pd.DataFrame:
    with np.errstate(over="ignore"):
        ratios = {name: np.exp(table[name]) for name in ("estimate", "lower", "upper")}
    return table.assign(**ratios, std_error=ratios["estimate"] * table["std_error"])


def dropout_table(fit: DropoutFit, time_scale: TimeScale | None, level: float) -> pd.DataFrame:
    time_scale = TimeScale() if fit.from_entry else time_scale or TimeScale()
    visits = [f"visit {label}" for label in time_scale.labels(fit.visits)]
    estimates, index = Estimates(fit.estimates, fit.std_errors), [*visits, *fit.names]
    margin = ndtri(0.5 + check_probability("level", level) / 2) * fit.std_errors
    p_values = 2 * ndtr(-abs(estimates.statistics))
    limits = fit.estimates - margin, fit.estimates + margin
    return make_table(
        None, pd.Index(index, name="term"), Intervals(estimates, p_values, *limits, level)
    )

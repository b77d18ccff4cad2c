"""Gathering a fitted model's facts, tables and notes.

The facts of a fit, at the head of its summary.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from sklearn_geee._core.correlation.operations import describe_structure
from sklearn_geee._core.result import Result
from sklearn_geee._dropout.diagnostics import describe_dropout
from sklearn_geee._dropout.weights import DropoutFit
from sklearn_geee._fixed_effects.diagnostics import FixedEffectsFit, describe_fixed_effects
from sklearn_geee._format import (
    counted,
    distinct_labels,
    format_fixed,
    format_number,
    format_numbers,
    p_is,
    round_levels,
)
from sklearn_geee._inference.intervals import IntervalChoice
from sklearn_geee._input.reader import Reader
from sklearn_geee._results.diagnostics import diagnose
from sklearn_geee._results.model import FittedModel
from sklearn_geee._results.rendering import Summary
from sklearn_geee._results.tables import coefficient_report, dropout_table, with_effective_clusters
from sklearn_geee._results.tests import run_equal_slopes_test, run_wald_test


def summarize(
    model: FittedModel, level: float, interval: str | None, exponentiate: bool
) -> Summary:
    result, reader, choice = model.result, model.reader, model.choose(interval)
    table, said = coefficient_report(model, level, interval, exponentiate)
    # The overall test follows the interval that the table has.
    tested = model if choice.is_default else replace(model, interval=choice.kind)
    outcome, of_test = _overall_test(tested)
    found = summary_facts(result, reader, choice) | outcome
    shown = _curves(model) | _shared(model, exponentiate)
    shown |= _coefficient_tables(model, table, f"{100 * level:g}% {choice}", exponentiate)
    if (dropout := result.extension(DropoutFit)) is not None and dropout.names:
        returns = dropout_table(dropout, reader.time_scale, level)
        shown["Dropout model: log odds of coming back"] = returns.dropna(subset="estimate")
    context = model.context._replace(is_skew_corrected=choice.is_skewed)
    remarks = [*diagnose(context, "summary"), *said, *of_test]
    if model.quantile_levels is None:
        return Summary("Expectile GEE", found, shown, remarks)
    for name in ("Expectile", "Expectiles"):  # the table of quantiles has them, by share
        found.pop(name, None)
    return Summary("Quantiles by expectile GEE", found, shown, remarks)


def _overall_test(model: FittedModel) -> tuple[dict[str, str], list[str]]:
    """Its figures, or the first sentence of why there are none; and its cautions."""
    if model.result.penalized_terms and not model.slopes:
        return {}, []
    name = "Test of equal slopes" if model.is_grid else "Wald test, all slopes"
    name += ", but for smooths" * bool(model.result.penalized_terms)
    try:
        test, said = run_equal_slopes_test(model) if model.is_grid else run_wald_test(model)
    except ValueError as error:
        return {name: "none: " + str(error).split(". ")[0].split(": ")[0].removesuffix(".")}, []
    # The table's own caution speaks for a single fit's test too.
    return {name: str(test)}, [
        f"{name}: {one}" for one in said if model.is_grid or not model.choose().is_default
    ]


def _shared(model: FittedModel, exponentiate: bool) -> dict[str, pd.DataFrame]:
    """A shared coefficient can be far from the mean's, and no test need notice."""
    result, shared = model.result, list(model.result.shared)
    if result.at_the_mean is None:
        return {}
    columns = {"shared": model.coefficients[0, shared], "at the mean": result.at_the_mean[shared]}
    table = pd.DataFrame(columns, pd.Index([model.reader.names[k] for k in shared], name="term"))
    return {"Shared coefficients, beside the mean's": np.exp(table) if exponentiate else table}


def _curves(model: FittedModel) -> dict[str, pd.DataFrame]:
    result = model.result
    if model.quantile_levels is not None:
        reached = [f"{one.share_below:.1%}" for one in result.expectiles]
        columns = {"tau": result.taus, "below the fit": reached}
        return {"Quantiles": pd.DataFrame(columns, model.curves)}
    return {"Expectiles": expectile_table(result)} if len(result.taus) > 1 else {}


def _coefficient_tables(
    model: FittedModel, table: pd.DataFrame, kind: str, exponentiate: bool
) -> dict[str, pd.DataFrame]:
    result, heading = model.result, "Ratios" if exponentiate else "Coefficients"
    if result.alpha and result.l1_ratio:
        is_kept = np.tile(model.coefficients.any(axis=0), len(result.taus))
        return {f"{heading} that are not zero": table[is_kept]}
    smooths = {}
    if result.penalized_terms:
        curves = pd.Index(
            [model.reader.names[term.first] for term in result.penalized_terms], name="smooth"
        )
        heads = [f"{model.curves.name} = {one}" for one in distinct_labels(list(model.curves))]
        columns = pd.Index(heads if model.is_grid else ["edf"], name="edf")
        shown = pd.DataFrame(result.edf, curves, columns)
        smooths["Smooths, with their effective degrees of freedom"] = shown
        table = table.drop(columns="edf")[~table.index.isin(curves, level=-1)]
    return {
        f"{heading}, with {kind}intervals": with_effective_clusters(table, result).dropna(
            how="all"
        ),
        **smooths,
    }


def summary_facts(result: Result, reader: Reader, choice: IntervalChoice) -> dict[str, str]:
    found = _model_facts(result, reader) | {"Covariance": _covariance_fact(result, choice)}
    found |= _data_facts(result, reader.n_dropped) | _outcome(result)
    return {name: value for name, value in found.items() if value}


def _model_facts(result: Result, reader: Reader) -> dict[str, str | None]:
    first, is_single, response = result.expectiles[0], len(result.expectiles) == 1, result.family
    correlation = describe_structure(first.correlation) if is_single else first.correlation.name
    if reader.time_scale and reader.time_scale.unit and first.correlation.uses_time:
        correlation += f" (time in {reader.time_scale.unit})"
    offsets = [*(reader.offsets.names if reader.offsets else ())]
    offsets += [str(reader.wanted["offset"])] if "offset" in reader.wanted else []
    has_family_variance = result.variance == "constant" and not response.is_linear
    return {
        "Response": reader.response_name,
        "Expectile" if is_single else "Expectiles": format_numbers(result.taus),
        "Weights": format_numbers(result.tau_weights.round(4))
        if np.ptp(result.tau_weights)
        else None,
        "Shared": ", ".join(reader.names[term] for term in result.shared),
        "Family": None if response.is_linear else f"{response}, with the {response.link_name} link",
        "Offset": ", ".join(offsets),
        "Correlation": correlation,
        "Variance": "the family's" if has_family_variance else result.variance,
        "Ridge penalty": f"{result.alpha:g}" if result.alpha and not result.l1_ratio else None,
        "Elastic net": _elastic_net(result, reader) if result.alpha and result.l1_ratio else None,
        "Unpenalised": ", ".join(reader.names[term] for term in result.unpenalized),
    }


def _covariance_fact(result: Result, choice: IntervalChoice) -> str:
    if result.why_no_covariance:
        return result.cov_type
    if choice.is_skewed:
        kind = result.cov_type if result.n_periods else "bias_reduced"
        return f"{kind}, with skew-corrected t and F references"
    df = result.reference_df
    laws = "normal and chi2" if df == np.inf else f"t({df}) and F"
    kind = result.cov_type
    if result.penalized_terms and not (result.covariance_type.is_model_based or result.n_periods):
        kind = "bias_reduced"  # which a model with smooths always takes
    return f"{kind}, with {laws} references"


def _elastic_net(result: Result, reader: Reader) -> str:
    is_kept = result.coefficients()[:, reader.has_intercept :].any(axis=0)
    kept = f"{is_kept.sum():,} of {counted(is_kept.size, 'predictor')} kept"
    return f"alpha = {format_number(result.alpha)}, l1_ratio = {result.l1_ratio:g}; {kept}"


def _data_facts(result: Result, n_dropped: int) -> dict[str, str | None]:
    effects, dropout = result.extension(FixedEffectsFit), result.extension(DropoutFit)
    sizes = f"{result.min_size:,}"
    if result.max_size > result.min_size:
        sizes += f" to {result.max_size:,}"
    dropped = f" ({n_dropped:,} dropped for missing values)" if n_dropped else ""
    return {
        "Rows": f"{result.n_rows:,}{dropped}",
        "Clusters": f"{result.n_clusters:,}, of size {sizes}",
        "Periods": None if result.n_periods is None else f"{result.n_periods:,}",
        "Fixed effects": None if effects is None else describe_fixed_effects(effects),
        "Row weights": "weighted by sample_weight" if result.is_weighted else None,
        "Dropout": None if dropout is None else describe_dropout(dropout),
    }


def _outcome(result: Result) -> dict[str, str | None]:
    first, is_single = result.expectiles[0], len(result.expectiles) == 1
    found: dict[str, str | None] = {"Converged": "yes" if result.converged else "NO"}
    if is_single:
        found["Converged"] = f"{found['Converged']}, after {counted(first.n_iter, 'step')}"
        found["Scale"] = format_number(first.scale)
        found["Below the fit"] = f"{first.share_below:.1%} of responses"
    if np.isfinite(cic := result.criterion("cic")):
        both = f"{format_fixed(cic, 2)} and {format_number(result.criterion('qic'), 6)}"
        found["CIC, QIC" if is_single else "asymCIC, asymQIC"] = both
    if result.sharing_p is not None:
        found["Test of the sharing"] = p_is(result.sharing_p)
    return found


def expectile_table(result: Result) -> pd.DataFrame:
    rows = [
        (
            f"{one.share_below:.1%}",
            one.scale,
            one.cic,
            one.n_iter,
            describe_structure(one.correlation),
        )
        for one in result.expectiles
    ]
    columns = ["below the fit", "scale", "CIC", "steps", "correlation"]
    return pd.DataFrame(rows, pd.Index(round_levels(result.taus), name="tau"), columns)

"""Gathering the facts, tables and messages of a fitted model into its `Summary`."""

from dataclasses import replace

import numpy as np
import pandas as pd

from sklearn_geee._checks import listed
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
    p_value_clause,
    round_levels,
)
from sklearn_geee._inference.intervals import IntervalChoice
from sklearn_geee._input.reader import Reader
from sklearn_geee._input.within import partner
from sklearn_geee._results.diagnostics import MIN_EFFECTIVE_CLUSTERS, diagnose
from sklearn_geee._results.model import FittedModel
from sklearn_geee._results.rendering import Summary
from sklearn_geee._results.tables import coefficient_report, dropout_table, with_effective_clusters
from sklearn_geee._results.tests import run_equal_slopes_test, run_smooth_test, run_wald_test
from sklearn_geee._smooths.inference import level_columns, level_messages


def summarize(
    model: FittedModel, level: float, interval: str | None, exponentiate: bool
) -> Summary:
    """Return the summary. It gives no warnings, because its notes hold every message."""
    result, reader, choice = model.result, model.reader, model.interval_choice(interval)
    # A fit for prediction refuses a table, but its summary still shows the estimates.
    lenient = replace(model, result=replace(result, is_for_prediction=False))
    coefficients, table_messages = coefficient_report(lenient, level, interval, exponentiate)
    # The overall test follows the interval that the table has.
    tested = model if choice.is_default else replace(model, interval=choice.kind)
    test_fact, test_messages = _overall_test(tested)
    facts = _facts(result, reader, choice) | test_fact

    tables = _curve_tables(model) | _common_coefficient_tables(model, exponentiate)
    tables |= _coefficient_tables(model, coefficients, f"{100 * level:g}% {choice}", exponentiate)
    if result.penalized_terms and model.quantile_levels is None:
        smooth_tables, smooth_messages = _smooth_tests(model)
        tables |= smooth_tables
        # The overall test repeats the note on a `by` variable if that is all that it tests.
        test_messages = [text for text in test_messages if not text.endswith((*smooth_messages,))]
        test_messages += smooth_messages
    if (dropout := result.extension(DropoutFit)) is not None and dropout.names:
        continuation = dropout_table(dropout, reader.time_scale, level)
        tables["Dropout model: log odds of coming back"] = continuation.dropna(subset="estimate")

    context = model.context._replace(is_skew_corrected=choice.is_skewed)
    messages = list(dict.fromkeys([*diagnose(context, "summary"), *table_messages, *test_messages]))
    if model.quantile_levels is None:
        return Summary("Expectile GEE", facts, tables, messages)
    for name in ("Expectile", "Expectiles"):  # the table of quantiles has the τ of each level
        facts.pop(name, None)
    return Summary("Quantiles by expectile GEE", facts, tables, messages)


def _overall_test(model: FittedModel) -> tuple[dict[str, str], list[str]]:
    """Return the overall test as a fact, and its messages.

    A term with too few effective clusters is left out, and the fact says so. Its variance cannot be
    trusted, and it would set the denominator degrees of freedom of the whole test. If the test
    cannot be made, the fact gives the first clause of the reason.
    """
    if model.result.penalized_terms and not model.slopes:
        return {}, []
    name = "Test of equal slopes" if model.is_grid else "Wald test, all slopes"
    if model.result.penalized_terms:
        name += ", but for smooths"
    slopes = [k for k in model.slopes if not (model.is_grid and k in model.result.shared)]
    effective = model.result.effective_clusters
    scarce = [k for k in slopes if effective is not None and effective[k] < MIN_EFFECTIVE_CLUSTERS]
    kept = [model.reader.names[k] for k in slopes if k not in scarce] if scarce else None
    if kept == []:
        return {name: "none: every slope has too few effective clusters"}, []
    try:
        test, messages = (run_equal_slopes_test if model.is_grid else run_wald_test)(model, kept)
    except ValueError as error:
        reason = str(error).split(". ")[0].split(": ")[0].removesuffix(".")
        return {name: f"none: {reason}"}, []
    if not model.is_grid and model.interval_choice().is_default:
        messages = []  # the table's message about its intervals covers this test too
    left_out = listed([model.reader.names[k] for k in scarce])
    fact = f"{test}, without {left_out} (too few effective clusters)" if scarce else str(test)
    return {name: fact}, [f"{name}: {message}" for message in messages]


def _smooth_tests(model: FittedModel) -> tuple[dict[str, pd.DataFrame], list[str]]:
    """Return a table of the tests of smooths that can be made, by its heading, and the notes."""
    if model.result.why_no_covariance:  # Another note says that there are no tests.
        return {}, []
    try:
        table, messages = run_smooth_test(model)
    except ValueError as error:
        return {}, [str(error)]
    terms = model.reader.terms
    for smooth in model.reader.smooths:
        messages += level_messages(terms, [smooth], level_columns(terms, smooth))
    n_tests = len(table) // len(model.curves)
    labels = pd.Index([f"{key[-2]}: {key[-1]}" for key in table.index[:n_tests]], name="hypothesis")
    if model.is_grid:
        headers = [f"tau = {label}" for label in distinct_labels(list(model.curves))]
        p_values = table["p_value"].to_numpy().reshape(-1, n_tests).T
        table = pd.DataFrame(p_values, labels, pd.Index(headers, name="p_value"))
        heading, table = "P-values of the tests of smooths", table.dropna(how="all")
    else:
        heading, table = "F tests of smooths", table.set_axis(labels).dropna()
    return {heading: table} if len(table) else {}, messages


def _curve_tables(model: FittedModel) -> dict[str, pd.DataFrame]:
    """Return a table with a row for each curve, by its heading. A single expectile has none."""
    result = model.result
    if model.quantile_levels is not None:
        below = [f"{expectile.share_below:.1%}" for expectile in result.expectiles]
        columns = {"tau": result.taus, "below the fit": below}
        return {"Quantiles": pd.DataFrame(columns, model.curves)}
    return {"Expectiles": _expectile_table(result)} if len(result.taus) > 1 else {}


def _expectile_table(result: Result) -> pd.DataFrame:
    """Return the statistics of a grid's fit, with a row for each τ."""
    rows = [
        (
            f"{expectile.share_below:.1%}",
            expectile.scale,
            expectile.cic,
            expectile.n_iter,
            describe_structure(expectile.correlation),
        )
        for expectile in result.expectiles
    ]
    columns = ["below the fit", "scale", "CIC", "steps", "correlation"]
    return pd.DataFrame(rows, pd.Index(round_levels(result.taus), name="tau"), columns)


def _common_coefficient_tables(model: FittedModel, exponentiate: bool) -> dict[str, pd.DataFrame]:
    """Return a table of any common coefficients beside those at τ = 0.5, by its heading.

    A common coefficient can be far from that of the mean without any test detecting it.
    """
    result, common = model.result, list(model.result.shared)
    if result.at_the_mean is None:
        return {}
    columns = {"shared": model.coefficients[0, common], "at the mean": result.at_the_mean[common]}
    table = pd.DataFrame(columns, pd.Index([model.reader.names[k] for k in common], name="term"))
    return {"Shared coefficients, beside the mean's": np.exp(table) if exponentiate else table}


def _coefficient_tables(
    model: FittedModel, table: pd.DataFrame, interval_label: str, exponentiate: bool
) -> dict[str, pd.DataFrame]:
    """Split `coef_table` into a table of coefficients and one of any smooths, by their headings."""
    result, heading = model.result, "Ratios" if exponentiate else "Coefficients"
    if result.alpha and result.l1_ratio:
        is_kept = np.tile(model.coefficients.any(axis=0), len(result.taus))
        return {f"{heading} that are not zero": table[is_kept]}
    smooth_tables = {}
    if result.penalized_terms:
        edf = _edf_table(model)
        smooth_tables["Smooths, with their effective degrees of freedom"] = edf
        table = table.drop(columns="edf")[~table.index.isin(edf.index, level=-1)]
    table = with_effective_clusters(table, result).dropna(how="all")
    return {f"{heading}, with {interval_label}intervals": table, **smooth_tables}


def _edf_table(model: FittedModel) -> pd.DataFrame:
    """Return the effective degrees of freedom, with a row for each smooth and τ across."""
    smooths = [model.reader.names[term.first] for term in model.result.penalized_terms]
    headers = [f"{model.curves.name} = {label}" for label in distinct_labels(list(model.curves))]
    columns = pd.Index(headers if model.is_grid else ["edf"], name="edf")
    return pd.DataFrame(model.result.edf, pd.Index(smooths, name="smooth"), columns)


def _facts(result: Result, reader: Reader, choice: IntervalChoice) -> dict[str, str]:
    """Return the facts of the model, the data and the fit, without those that are empty."""
    facts = _model_facts(result, reader) | {"Covariance": _covariance_fact(result, choice)}
    facts |= _data_facts(result, reader.n_dropped) | _changes_to_data(reader) | _fit_facts(result)
    return {name: fact for name, fact in facts.items() if fact}


def _model_facts(result: Result, reader: Reader) -> dict[str, str | None]:
    """Describe the model that was fitted. A fact that does not apply is None or empty."""
    first, is_single, family = result.expectiles[0], len(result.expectiles) == 1, result.family
    correlation = describe_structure(first.correlation) if is_single else first.correlation.name
    if reader.time_scale and reader.time_scale.unit and first.correlation.uses_time:
        correlation += f" (time in {reader.time_scale.unit})"
    offsets = [*(reader.offsets.names if reader.offsets else ())]
    offsets += [str(reader.wanted["offset"])] if "offset" in reader.wanted else []
    has_family_variance = result.variance == "constant" and not family.is_linear
    has_unequal_weights = np.ptp(result.tau_weights) > 0
    is_elastic_net = result.alpha and result.l1_ratio
    return {
        "Response": reader.response_name,
        "Expectile" if is_single else "Expectiles": format_numbers(result.taus),
        "Weights": format_numbers(result.tau_weights.round(4)) if has_unequal_weights else None,
        "Shared": ", ".join(reader.names[term] for term in result.shared),
        "Family": None if family.is_linear else f"{family}, with the {family.link_name} link",
        "Offset": ", ".join(offsets),
        "Correlation": correlation,
        "Variance": "the family's" if has_family_variance else result.variance,
        "Ridge penalty": f"{result.alpha:g}" if result.alpha and not result.l1_ratio else None,
        "Elastic net": _elastic_net_fact(result, reader) if is_elastic_net else None,
        "Unpenalised": ", ".join(reader.names[term] for term in result.unpenalized),
    }


def _covariance_fact(result: Result, choice: IntervalChoice) -> str:
    """Name the covariance and the reference distributions that intervals and tests use."""
    if result.why_no_covariance:
        return "none" if result.is_for_prediction else result.cov_type
    if choice.is_skewed:
        kind = result.cov_type if result.n_periods else "bias_reduced"
        return f"{kind}, with skew-corrected t; joint tests use plain F"
    df = result.reference_df
    references = "normal and chi2" if df == np.inf else f"t({df}) and F"
    kind = result.cov_type
    if result.penalized_terms and not (result.covariance_type.is_model_based or result.n_periods):
        kind = "bias_reduced"  # a model with smooths always takes the bias reduction
    return f"{kind}, with {references} references"


def _elastic_net_fact(result: Result, reader: Reader) -> str:
    """Describe the penalty, and how many predictors it kept at any τ."""
    is_kept = result.coefficients()[:, reader.has_intercept :].any(axis=0)
    kept = f"{is_kept.sum():,} of {counted(is_kept.size, 'predictor')} kept"
    return f"alpha = {format_number(result.alpha)}, l1_ratio = {result.l1_ratio:g}; {kept}"


def _data_facts(result: Result, n_dropped: int) -> dict[str, str | None]:
    """Describe the rows, the clusters, and any fixed effects and weights."""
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


def _changes_to_data(reader: Reader) -> dict[str, str | None]:
    """Describe the values that the fit changed: re-centred columns, and times moved to visits."""
    pairs = "; ".join(
        f"{name} and {partner(name)}, in {counted(count, 'row')}"
        for name, count in sorted(reader.recentred.items())
    )
    moved = None
    if reader.time_scale and reader.time_scale.plan and reader.n_moved != 0:
        rows = "some rows" if reader.n_moved is None else counted(reader.n_moved, "row")
        moved = f"to the planned visit, in {rows}"
    return {
        "Re-centred": pairs and f"{pairs} (on the subjects' means over the fitted rows)",
        "Times moved": moved,
    }


def _fit_facts(result: Result) -> dict[str, str | None]:
    """Describe the outcome of the fit: its convergence, scale and criteria."""
    first, is_single = result.expectiles[0], len(result.expectiles) == 1
    facts: dict[str, str | None] = {"Converged": "yes" if result.converged else "NO"}
    if is_single:
        facts["Converged"] = f"{facts['Converged']}, after {counted(first.n_iter, 'step')}"
        facts["Scale"] = format_number(first.scale)
        facts["Below the fit"] = f"{first.share_below:.1%} of responses"
    if np.isfinite(cic := result.criterion("cic")):
        both = f"{format_fixed(cic, 2)} and {format_number(result.criterion('qic'), 6)}"
        facts["CIC, QIC" if is_single else "asymCIC, asymQIC"] = both
    if result.sharing_p is not None:
        facts["Test of the sharing"] = p_value_clause(result.sharing_p)
    return facts

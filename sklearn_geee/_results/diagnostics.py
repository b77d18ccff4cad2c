"""The diagnostics: checks of a fitted model, whose messages become warnings or summary notes.

`DIAGNOSTICS`, at the end of this file, lists the checks of the fit itself. The checks of one table
or test need its contrasts too, so the code that computes that table or test calls them.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from sklearn_geee._checks import listed
from sklearn_geee._core.leverage import FEW_CLUSTERS
from sklearn_geee._core.result import Result, ResultWithoutCovariance
from sklearn_geee._dropout.diagnostics import dropout_messages, unobserved_messages
from sklearn_geee._dropout.weights import DropoutFit
from sklearn_geee._fixed_effects.diagnostics import (
    MANY_VISITS,
    FixedEffectsFit,
    aliasing_reasons,
    crossed_effect_messages,
    lagged_response_messages,
    row_order_messages,
    short_panel_messages,
    unequal_effect_messages,
    unit_level_messages,
)
from sklearn_geee._format import counted, format_numbers, p_value_clause
from sklearn_geee._inference.agreement import AgreementTest, agreement
from sklearn_geee._inference.context import (
    WARNING_P_VALUE,
    FitContext,
    dominant_cluster_messages,
    exposure_messages,
    few_periods_messages,
)
from sklearn_geee._inference.intervals import IntervalChoice, LinearFunctions, width_ratios
from sklearn_geee._inference.wald import Restrictions, WaldTest
from sklearn_geee._input.formula import changed_meaning_messages
from sklearn_geee._input.reader import Reader
from sklearn_geee._quantiles.diagnostics import (
    chart_messages,
    location_scale_messages,
    overfitted_level_messages,
    unreached_level_messages,
)
from sklearn_geee._typing import Array
from sklearn_geee.exceptions import InferenceWarning, SafeguardWarning, warn

# A Wald interval is too short if the skew-corrected one is more than this many times as long.
_MAX_WIDTH_RATIO = 1.3
# Joint tests have no skew correction, so under `skew_corrected` they warn above this width ratio.
_MAX_WIDTH_RATIO_IF_SKEWED = 1.5
MIN_EFFECTIVE_CLUSTERS = 4  # with fewer, no interval or test of a term is reliable
_FEW_BEYOND = 10  # only the clusters beyond the fit show a tail's variance and skewness
# A test needs this many clusters for each restriction, and more if it spans many expectiles.
_CLUSTERS_PER_RESTRICTION, _CLUSTERS_PER_RESTRICTION_ACROSS_TAUS = 10, 50
_REMEDY = "Set interval='skew_corrected' on the ExpectileGEERegressor, or 'wald' to silence this."

When: TypeAlias = Literal["fit", "table", "summary"]


class Diagnostic(NamedTuple):
    """One check of a fitted model. `DIAGNOSTICS`, at the end of this file, lists them all."""

    messages: Callable[[FitContext], list[str]]  # empty if all is well
    # "fit" is a warning from `fit`, and "table" a warning from every table and test. "summary" is
    # a note in the summary, which also notes whatever its own table would warn of.
    shown: tuple[When, ...]
    category: type[Warning] = InferenceWarning
    applies: Callable[[FitContext], bool] | None = None  # None if it applies to every fit


def diagnose(context: FitContext, when: When) -> dict[str, type[Warning]]:
    """Run the diagnostics that are shown `when`, and return each message with its category."""
    return {
        message: diagnostic.category
        for diagnostic in DIAGNOSTICS
        if when in diagnostic.shown and (diagnostic.applies is None or diagnostic.applies(context))
        for message in diagnostic.messages(context)
    }


def fit_context(reader: Reader, result: Result, quantile_levels: Array | None = None) -> FitContext:
    """Gather what the diagnostics need to know about a fit."""
    responses = reader.response.columns if reader.response else (str(reader.response_name),)
    return FitContext(
        result,
        reader.terms,
        reader.has_groups,
        reader.has_time,
        responses,
        reader.features or (),
        quantile_levels,
        references=reader.references,
        basis_columns=reader.predictors.basis_columns if reader.predictors else (),
    )


def warn_after_fit(*contexts: FitContext) -> None:
    """Give the warnings of `fit`. A message that several fits have in common is given once."""
    messages: dict[str, type[Warning]] = {}
    for context in contexts:
        messages |= diagnose(context, "fit")
    for message, category in messages.items():
        warn(message, category)


def warn_once(messages: Iterable[str]) -> None:
    """Give all the messages of one table or test as a single warning."""
    if distinct := list(dict.fromkeys(messages)):
        warn(" ".join(distinct), InferenceWarning)


def interval_messages(
    result: Result, functions: LinearFunctions, choice: IntervalChoice, names: Sequence[str] = ()
) -> list[str]:
    """Report default intervals of `functions` that are too short. `names` labels their rows."""
    if not choice.is_default or result.why_no_covariance:
        return []
    ratios = np.fmax.reduce(width_ratios(result, functions), axis=0, initial=0.0)
    if not (ratios > _MAX_WIDTH_RATIO).any():
        return []
    short = [name for name, ratio in zip(names, ratios, strict=False) if ratio > _MAX_WIDTH_RATIO]
    where = f" for {listed(short, 3)}" if short else " here"
    return [
        f"The default interval is too short{where}: the skew-corrected one is up to "
        f"{ratios.max():.1f} times as long. {_REMEDY}"
    ]


def dominated_test_messages(
    result: Result, restrictions: Restrictions, choice: IntervalChoice, test: WaldTest
) -> list[str]:
    """Report a test that a few clusters dominate, as the width ratios of its contrasts show."""
    is_joint = test.df > 1
    if not (choice.is_default or (choice.is_skewed and is_joint)):
        return []
    is_conservative = restrictions.is_conservative or choice.is_skewed
    functions = LinearFunctions.across_taus(result, restrictions.contrast)
    as_tested = result.for_joint_test(choice.is_skewed) if is_conservative else result
    # A skew-corrected test has allowed for any bias already, so none counts against it.
    null = functions.values if choice.is_skewed else restrictions.value
    ratios = width_ratios(as_tested, functions, test.df_denominator, null)
    if not (ratios > (_MAX_WIDTH_RATIO_IF_SKEWED if choice.is_skewed else _MAX_WIDTH_RATIO)).any():
        return []
    remedy = _REMEDY
    if is_conservative and is_joint:
        remedy = "Test one restriction at a time, with interval='skew_corrected' on the regressor."
    cause = "A few clusters dominate this test"
    if result.penalized_terms and choice.is_default:
        cause += ", or the penalty of a smooth biases it"
    if result.remaining_bias is not None and not choice.is_skewed:
        cause += ", or the fixed effects bias it"
    return [f"{cause}, so its p-value tends to be too small. {remedy}"]


def restriction_messages(result: Result, restrictions: Restrictions, test: WaldTest) -> list[str]:
    """Report that the clusters are too few to estimate the covariance that `test` inverted."""
    contrast, effective = restrictions.contrast, result.effective_clusters
    is_tested = contrast.any(axis=(0, 1))
    n_clusters = result.n_clusters if effective is None else effective[is_tested].min()
    # Neighbouring expectiles are nearly collinear, so what sets them apart rests on a few rows.
    spans_taus = contrast.any(axis=(0, 2)).sum() > 2 and test.df > 2
    for_each = _CLUSTERS_PER_RESTRICTION_ACROSS_TAUS if spans_taus else _CLUSTERS_PER_RESTRICTION
    needed = test.df * for_each
    if n_clusters >= needed:
        return []
    remedy = "Test fewer coefficients at a time, or give a factor fewer levels."
    if test.df == 1:
        remedy = "Set interval='skew_corrected' on the regressor."
    elif spans_taus and not restrictions.is_conservative:  # a trend test is conservative
        remedy = "Test fewer restrictions, such as only each term's trend, with method='trend'."
    count = f"{n_clusters:.0f} clusters"
    if effective is not None:
        count = f"about {n_clusters:.0f} effective clusters (of {result.n_clusters:,} clusters)"
    return [
        f"This test has {counted(test.df, 'restriction')} and rests on {count}. With fewer than "
        f"{needed} it rejects too often: its p-value is too small. {remedy}"
    ]


def unsupported_term_messages(context: FitContext, shown: Sequence[str] | None = None) -> list[str]:
    """Report the terms, among those `shown`, with too few effective clusters for any interval."""
    result, names = context.result, context.terms.names
    if result.why_no_covariance or result.effective_clusters is None:
        return []
    has_too_few = result.effective_clusters < MIN_EFFECTIVE_CLUSTERS
    terms = [names[term] for term in result.testable_terms() if has_too_few[term]]
    if not (terms := [name for name in terms if shown is None or name in shown]):
        return []
    return [
        f"Fewer than {MIN_EFFECTIVE_CLUSTERS} effective clusters support {listed(terms, 8)}. No "
        "interval or test can be trusted there. Merge rare levels, transform a skewed predictor, "
        "or leave a mere control out of the table with regression_table(terms=...)."
    ]


def disagreement_messages(name: str, test: AgreementTest | None) -> list[str]:
    """Report the terms on which the fit under the correlation `name` and independence disagree."""
    if test is None or test.pvalue >= WARNING_P_VALUE:
        return []
    table = test.by_term.sort_values("p_value")
    table = table[table["p_value"] * len(table) < WARNING_P_VALUE]
    terms = [
        f"{term!r} is {row['correlated']:.3g} under {name} and {row['independence']:.3g} under "
        "independence"
        for term, row in table.head(3).iterrows()
    ]
    if len(table) > len(terms):
        terms.append(f"and {len(table) - len(terms)} more")
    return [
        f"The correlated fit disagrees with independence ({p_value_clause(test.pvalue)}), so one "
        f"of the two is biased: {'; '.join(terms)}. Use independence if a predictor responds to "
        "earlier responses (feedback); fixed effects or WithinBetween if its effects within and "
        "between subjects differ; or dropout=DropoutModel() if dropout depends on the response."
    ]


def nonconvergence_messages(context: FitContext) -> list[str]:
    """Report the expectiles at which the solver stopped short of a root."""
    failures = (expectile.failure for expectile in context.result.expectiles)
    return [
        f"The fit did not converge at {where}: {reason}. Its coefficients are not a solution, and "
        "have no standard errors. Raise max_iter, or use a simpler correlation or a less extreme "
        "tau."
        for reason, where in _with_taus(context.result, failures)
    ]


def _safeguards(context: FitContext) -> list[str]:
    """Report how the working correlation was restricted at the expectiles that converged."""
    expectiles = context.result.expectiles
    actions = (None if expectile.failure else expectile.safeguard for expectile in expectiles)
    return [
        f"Safeguard at {where}: the working correlation {action}. That costs at most some "
        "precision, provided that each visit's expectile is right given the predictors at all "
        "visits, which agreement_test checks."
        for action, where in _with_taus(context.result, actions)
    ]


def _with_taus(result: Result, texts: Iterable[str | None]) -> list[tuple[str, str]]:
    """Pair each distinct text with the τ that have it. `texts` has one entry for each τ."""
    taus_by_text: dict[str, list[float]] = {}
    for tau, text in zip(result.taus, texts, strict=True):
        if text:
            taus_by_text.setdefault(text, []).append(tau)
    return [(text, f"tau = {format_numbers(taus)}") for text, taus in taus_by_text.items()]


def _leverage_one(context: FitContext) -> list[str]:
    """Report the terms that a cluster of leverage one determines, which have no standard error."""
    result = context.result
    if result.leverage_one is None or result.covariance_type.is_model_based:
        return []
    terms = context.named(result.rests_on_one_cluster(result.basis.term_rows))
    count = result.leverage_one.n_clusters
    return [
        f"One cluster alone determines {terms} ({counted(count, 'such cluster')}), so no standard "
        "error can be estimated there. Unless these are meant as the subjects' own intercepts, "
        "merge rare levels or drop the term."
    ]


def _few_effective_clusters(context: FitContext) -> list[str]:
    """Report the terms that have too few effective clusters for their intervals."""
    result, terms = context.result, context.terms.names
    if result.why_no_covariance or result.effective_clusters is None:
        return []
    effective, tested = np.full(len(terms), np.inf), result.testable_terms()
    effective[tested] = result.effective_clusters[tested]
    if messages := unsupported_term_messages(context):
        return messages
    if context.is_skew_corrected or not (effective < FEW_CLUSTERS).any():
        return []
    return [
        f"Few effective clusters support {context.named(effective < FEW_CLUSTERS)} (down to "
        f"{effective.min():.0f} of {result.n_clusters:,}). Wald intervals do not allow for that; "
        "interval='skew_corrected' does."
    ]


def _common_coefficients_differ(context: FitContext) -> list[str]:
    """Report that the coefficients that were fitted as common to all τ have a trend over τ."""
    result = context.result
    if result.sharing_p is None or result.sharing_p >= WARNING_P_VALUE:
        return []
    return [
        f"The data contradicts a common coefficient: the shared terms' slopes change with tau "
        f"({p_value_clause(result.sharing_p)}). A shared coefficient is then only a weighted mean "
        "of those slopes. Fit without `shared`, and see heteroscedasticity_test().by_term."
    ]


def _few_clusters_beyond(context: FitContext) -> list[str]:
    """Report the expectiles at which few clusters have a response on the tail's side of the fit."""
    result = context.result
    if result.why_no_covariance:
        return []
    # Where the clusters are few altogether, the degrees of freedom already say so.
    fewest = min(_FEW_BEYOND + 1, result.n_clusters / 4)
    levels = context.quantile_levels
    name, levels = ("tau", result.taus) if levels is None else ("quantile", levels)
    counts = {
        level: expectile.n_beyond
        for level, expectile in zip(levels, result.expectiles, strict=True)
        if expectile.n_beyond is not None and expectile.n_beyond < fewest and expectile.tau != 0.5
    }
    if not counts:
        return []
    return [
        f"At {name} = {format_numbers(counts)}, as few as {min(counts.values())} of "
        f"{result.n_clusters:,} clusters have a response beyond the fit, so no interval or test "
        f"holds there. Use a less extreme {name}, or more clusters."
    ]


def _has_subject_dummies(result: Result) -> bool:
    """Return whether the design has a dummy for each cluster, or for most."""
    leverage_one = result.leverage_one
    return leverage_one is not None and 2 * leverage_one.n_clusters > result.n_clusters


def _subject_intercepts(context: FitContext) -> list[str]:
    """Report the incidental-parameter bias that subject dummies cause in a short panel."""
    result = context.result
    visits = result.n_rows / result.n_clusters
    if (
        result.extension(FixedEffectsFit)
        or not _has_subject_dummies(result)
        or visits > MANY_VISITS
        or (result.taus == 0.5).all()
    ):
        return []
    return [
        f"Subjects have intercepts of their own, and {visits:.3g} visits on average. Away from "
        "tau=0.5 that biases the slopes toward the mean's: at tau=0.9, about 60% of the difference "
        "is lost with 4 visits, 35% with 8 and 15% with 20. Absorb them instead, as in "
        "'y ~ x | unit' or with fixed_effects."
    ]


def _leverage_one_cannot_be_deleted(context: FitContext) -> list[str]:
    """Report clusters of leverage one under a covariance that deletes each cluster in turn."""
    result = context.result
    if not result.covariance_type.leaves_one_out or _has_subject_dummies(result):
        return []
    return _leverage_one(context)


def _no_covariance_by_design(context: FitContext) -> list[str]:
    """Report a fit that was asked for without a covariance. Its tables say so, and do not warn."""
    is_by_design = isinstance(context.result, ResultWithoutCovariance)
    return [_no_covariance_message(context.result)] if is_by_design else []


def _covariance_unsupported(context: FitContext) -> list[str]:
    """Report that the data cannot support a covariance."""
    result = context.result
    is_unsupported = result.why_no_covariance and not isinstance(result, ResultWithoutCovariance)
    return [_no_covariance_message(result)] if is_unsupported else []


def _no_covariance_message(result: Result) -> str:
    return f"There are no standard errors or tests: {result.why_no_covariance}."


def _no_groups(context: FitContext) -> list[str]:
    """Report that no groups were given, so that the rows count as independent."""
    if context.result.max_size > 1 or context.has_groups:
        return []
    return ["Each row is its own cluster. If rows repeat within subjects, pass groups."]


def _one_row_in_each_group(context: FitContext) -> list[str]:
    """Report that groups were given, but that none of them has a second row."""
    result = context.result
    if result.max_size > 1 or not context.has_groups or result.why_no_covariance:
        return []
    return [
        "Every cluster is one row, so the standard errors allow for no correlation. Several group "
        "columns are combined into one id, so name only the subject. To cluster by time as well, "
        "set time_column and cov_type='two_way'."
    ]


def _aliased_terms(context: FitContext) -> list[str]:
    """Report the terms that cannot be estimated, with one message for each reason."""
    result = context.result
    if (effects := result.extension(FixedEffectsFit)) is not None:
        reasons = aliasing_reasons(effects, result.basis)
    else:
        aliased = result.basis.aliased.copy()
        for term in result.penalized_terms:
            if term.penalized:  # a curve loses nothing if other terms span its unpenalised part
                aliased[list(term.unpenalized)] = False
        reasons = {"being zero or a combination of earlier terms": aliased}
    is_reference = result.basis.aliased & np.isin(
        range(len(context.terms.names)), context.references
    )
    reasons = {reason: is_chosen & ~is_reference for reason, is_chosen in reasons.items()}
    reasons["being the stated reference level"] = is_reference
    return [
        f"Cannot be estimated, {reason}: {context.named(is_chosen)}. The fit leaves them out; "
        "coef_ holds zero."
        for reason, is_chosen in reasons.items()
        if is_chosen.any()
    ]


def _shrinkage_bias(context: FitContext) -> list[str]:
    """Report that inference on a penalised fit ignores its bias."""
    if not context.result.alpha or context.result.why_no_covariance:
        return []
    return ["The fit is penalised: its intervals and tests ignore the shrinkage bias."]


def _binary_response(context: FitContext) -> list[str]:
    """Report expectiles other than the mean of a binary response."""
    if not context.result.is_binary or (context.result.taus == 0.5).all():
        return []
    return [
        "The response is 0 or 1, so its expectiles say no more than its mean: on the logit "
        "scale tau moves only the intercept, by logit(tau). Use tau=0.5."
    ]


def _disagreement(context: FitContext) -> list[str]:
    """Report a significant agreement test between the correlated and independence fits."""
    result = context.result
    if result.comparison is None:
        return []
    name = result.expectiles[0].correlation.name
    return disagreement_messages(name, agreement(result, context.terms))


def _has_aliased_terms(context: FitContext) -> bool:
    """Return whether a formula or fixed effects, which add columns unseen, have aliased terms."""
    return bool(
        context.result.basis.aliased.any() and (context.terms.spans or _has_effects(context))
    )


def _has_dropout(context: FitContext) -> bool:
    return context.result.extension(DropoutFit) is not None


def _has_effects(context: FitContext) -> bool:
    return context.result.extension(FixedEffectsFit) is not None


def _has_periods(context: FitContext) -> bool:
    return context.result.n_periods is not None


def _has_working_weights(context: FitContext) -> bool:
    return context.result.is_weighted or not context.result.family.is_linear


def _has_quantiles(context: FitContext) -> bool:
    return context.quantile_levels is not None


# Every check of a fitted model, in the order in which the messages are shown.
DIAGNOSTICS = (
    Diagnostic(unreached_level_messages, ("fit", "summary"), applies=_has_quantiles),
    Diagnostic(overfitted_level_messages, ("fit", "summary"), applies=_has_quantiles),
    Diagnostic(chart_messages, ("fit", "summary"), applies=_has_quantiles),
    Diagnostic(nonconvergence_messages, ("fit", "summary"), ConvergenceWarning),
    Diagnostic(_safeguards, ("fit", "summary"), SafeguardWarning),
    Diagnostic(_no_covariance_by_design, ("summary",)),
    Diagnostic(_no_groups, ("summary",)),
    Diagnostic(_aliased_terms, ("summary",)),
    Diagnostic(changed_meaning_messages, ("fit", "summary"), applies=_has_aliased_terms),
    Diagnostic(row_order_messages, ("summary",), applies=_has_effects),
    Diagnostic(unit_level_messages, ("summary",), applies=_has_effects),
    Diagnostic(_leverage_one, ("summary",)),
    Diagnostic(_shrinkage_bias, ("summary",)),
    Diagnostic(_binary_response, ("summary",)),
    Diagnostic(_common_coefficients_differ, ("fit", "summary")),
    Diagnostic(dropout_messages, ("fit", "summary"), applies=_has_dropout),
    Diagnostic(unobserved_messages, ("summary",), applies=_has_dropout),
    Diagnostic(_subject_intercepts, ("fit", "summary")),
    Diagnostic(short_panel_messages, ("fit", "summary"), applies=_has_effects),
    Diagnostic(crossed_effect_messages, ("fit", "summary"), applies=_has_effects),
    Diagnostic(lagged_response_messages, ("fit", "summary"), applies=_has_effects),
    Diagnostic(_leverage_one_cannot_be_deleted, ("fit",)),
    Diagnostic(_few_effective_clusters, ("summary",)),
    Diagnostic(location_scale_messages, ("summary",), applies=_has_quantiles),
    Diagnostic(_covariance_unsupported, ("table",)),
    Diagnostic(_few_clusters_beyond, ("table",)),
    Diagnostic(unequal_effect_messages, ("table",), applies=_has_effects),
    Diagnostic(few_periods_messages, ("table",), applies=_has_periods),
    Diagnostic(dominant_cluster_messages, ("table",), applies=_has_working_weights),
    Diagnostic(exposure_messages, ("table",), applies=_has_working_weights),
    Diagnostic(_disagreement, ("table",)),
    Diagnostic(_one_row_in_each_group, ("table",)),
)

"""A fitted model's tests of hypotheses, each with its diagnostics' messages."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from sklearn_geee._checks import check_option, listed
from sklearn_geee._columns.factors import Factor
from sklearn_geee._inference.terms import (
    Hypothesis,
    TermNames,
    as_term_list,
    named_terms,
    read_contrast,
    read_value,
    zero_contrast,
)
from sklearn_geee._inference.wald import (
    Restrictions,
    WaldTest,
    contrast_of,
    equal_slope_patterns,
    mean_and_trend,
    symmetry_patterns,
    wald,
)
from sklearn_geee._quantiles.chart import Chart
from sklearn_geee._results.diagnostics import dominated_test_messages, restriction_messages
from sklearn_geee._results.model import FittedModel
from sklearn_geee._results.tables import Reported
from sklearn_geee._smooths.inference import level_messages, shape_tests
from sklearn_geee._typing import Array


def run_wald_test(
    model: FittedModel,
    hypothesis: Hypothesis | None = None,
    value: ArrayLike = 0.0,
    method: str = "trend",
    levels: ArrayLike | None = None,
) -> Reported[WaldTest]:
    """Test that a contrast, or each named term, equals `value`. By default test all slopes.

    In a grid, `method="trend"` tests each term's mean and trend over τ, and "all" tests every τ.
    `levels` narrows a factor's term to the coefficients of those levels.
    """
    result = model.result
    check_option("method", method, ("trend", "all"))
    result.check_has_covariance()
    terms, is_grid = model.reader.terms, len(result.expectiles) > 1
    if isinstance(hypothesis, Iterator):
        hypothesis = list(hypothesis)
    if levels is not None:
        named = _columns_of_levels(model, hypothesis, levels, bool(np.any(value)))
    elif hypothesis is None:
        named = model.slopes
    elif named_terms(hypothesis, terms) is not None:
        named = _testable(model, hypothesis, "The hypothesis")
    else:
        contrast = read_contrast(hypothesis, terms, result.taus, result.shared)
        restrictions = Restrictions(contrast, read_value(value, len(contrast)))
        return _run(model, restrictions, is_custom=True)
    if not named:
        model.refuse_smooths(range(len(terms.names)))
    if is_grid and method == "trend" and np.ndim(value) == 0:
        return _run(model, mean_and_trend(result, named, read_value(value, 1)[0]))
    contrast = zero_contrast(named, (len(result.taus), len(terms.names)), result.shared)
    return _run(model, Restrictions(contrast, read_value(value, len(contrast))), is_custom=is_grid)


def run_equal_slopes_test(
    model: FittedModel, terms: TermNames | None = None, method: str = "trend"
) -> Reported[WaldTest]:
    """Test that the slopes of `terms` are the same at every τ."""
    patterns = equal_slope_patterns(model.result.taus, _is_trend(method))
    return _run_by_term(model, patterns, _terms_to_compare(model, terms, model.slopes), method)


def run_symmetry_test(
    model: FittedModel, terms: TermNames | None, method: str
) -> Reported[WaldTest]:
    """Test that β(τ) + β(1 − τ) = 2β(0.5) for `terms`, as symmetric errors imply."""
    patterns = symmetry_patterns(model.result.taus, _is_trend(method))
    columns = _terms_to_compare(model, terms, model.result.testable_terms())
    return _run_by_term(model, patterns, columns, method)


def run_smooth_test(model: FittedModel, terms: TermNames | None = None) -> Reported[pd.DataFrame]:
    """Test the shape of the smooths in `terms`, by default all, at each τ."""
    if model.result.extension(Chart) is not None:
        raise ValueError(
            "The curves of a centile chart have no tests of their shape. Fit the same formula in "
            "an ExpectileGridRegressor, and call its smooth_test."
        )
    table, messages = shape_tests(model.result, model.reader.terms, model.reader.smooths, terms)
    return Reported(table if model.is_grid else table.droplevel("tau"), messages)


def _run_by_term(
    model: FittedModel, patterns: Array, terms: Sequence[int], method: str
) -> Reported[WaldTest]:
    """Test that each pattern of weights over τ gives zero, for `terms` jointly and one by one."""
    result, names, is_trend = model.result, model.reader.names, _is_trend(method)
    result.check_has_covariance()
    if not terms:
        model.refuse_smooths(range(len(names)))
        raise ValueError(
            "No term is free to differ between the expectiles. Add a predictor, or name fewer "
            "terms in `shared`."
        )

    def restrictions_on(chosen: Sequence[int]) -> Restrictions:
        contrast = contrast_of(patterns, chosen, len(names))
        return Restrictions(contrast, is_conservative=is_trend)

    joint, messages = _run(model, restrictions_on(terms), is_custom=not is_trend)
    tests = [
        wald(result, restrictions_on([term]), model.interval_choice().is_skewed) for term in terms
    ]
    by_term = pd.DataFrame(
        [(test.statistic, test.df, test.pvalue) for test in tests],
        index=pd.Index([names[term] for term in terms], name="term"),
        columns=["statistic", "df", "p_value"],
    )
    return Reported(replace(joint, by_term=by_term), messages)


def _run(
    model: FittedModel, restrictions: Restrictions, is_custom: bool = False
) -> Reported[WaldTest]:
    """Run one Wald test and its diagnostics.

    `is_custom` marks restrictions that the user chose, which may be too many for the clusters.
    """
    result, choice = model.result, model.interval_choice()
    model.refuse_smooths(restrictions.contrast.nonzero()[2].tolist())
    test = wald(result, restrictions, choice.is_skewed)
    # The test of one restriction agrees with its skew-corrected interval, and needs no such check.
    is_skew_corrected = choice.is_skewed and test.df == 1
    may_be_too_many = (is_custom or test.df > result.residual_df) and not is_skew_corrected
    messages = restriction_messages(result, restrictions, test) if may_be_too_many else []
    messages = messages or dominated_test_messages(result, restrictions, choice, test)
    if result.penalized_terms:
        tested = restrictions.contrast.nonzero()[2].tolist()
        messages += level_messages(model.reader.terms, model.reader.smooths, tested)
    return Reported(test, messages)


def _is_trend(method: str) -> bool:
    return check_option("method", method, ("trend", "differences")) == "trend"


def _terms_to_compare(model: FittedModel, terms: TermNames | None, default: list[int]) -> list[int]:
    """Return the columns of `terms`, or else those of `default` that are not common to all τ."""
    if terms is not None:
        return _testable(model, terms, "terms")
    return [term for term in default if term not in model.result.shared]


def _testable(model: FittedModel, terms: TermNames, parameter: str) -> list[int]:
    """Return the columns of `terms`. A term's aliased columns are left out, unless all are."""
    is_aliased, testable = model.result.basis.aliased, []
    for term in as_term_list(terms):
        columns = model.reader.terms.find([term], parameter)
        testable += [column for column in columns if not is_aliased[column]] or columns
    return list(dict.fromkeys(testable))


def _columns_of_levels(
    model: FittedModel, term: Hypothesis | None, levels: ArrayLike, has_value: bool
) -> list[int]:
    """Return the columns of `term` that belong to `levels` of its factor, in the order given."""
    if not isinstance(term, str):
        raise ValueError(
            "levels needs the name of one term, as in wald_test('since', levels=[-2])."
        )
    given: Any = levels
    wanted = list(as_term_list(given))
    if not wanted:
        raise ValueError("levels is empty. List the levels to test, or leave it out to test all.")
    names = {k: model.reader.names[k] for k in _columns_of_factor_term(model, term)}
    model.refuse_smooths(list(names))
    factor = _factor_with_levels(model, term, names, wanted)
    by_level = _columns_by_level(factor, names)
    chosen = [by_level[_find_level(factor, level)] for level in wanted]
    if not any(chosen) or (has_value and not all(chosen)):
        raise ValueError(
            f"{wanted[chosen.index([])]!r} is the reference level of {factor.text!r}, so its "
            "coefficient is zero by definition. List other levels."
        )
    return list(dict.fromkeys(column for columns in chosen for column in columns))


def _columns_of_factor_term(model: FittedModel, name: str) -> list[int]:
    """Return the columns of the term `name`, or of the only term that has it as a factor.

    So "since" stands for `treated:C(since)`, unless the factor also has a main effect.
    """
    terms, side = model.reader.terms, model.reader.predictors
    holders = {}
    if side is not None:
        for (term, span), factors in zip(side.spans.items(), side.factors_by_term, strict=True):
            keys = [(factor.text, *factor.columns) for factor in factors if factor.levels]
            if any(name in key or name.strip(" `") in key for key in keys):
                holders[term] = list(span)
    if len(holders) == 1:
        return next(iter(holders.values()))
    try:
        return terms.find(name, "The hypothesis")
    except ValueError:
        if not terms.spans:
            raise
    problem = "a factor of several terms" if holders else "neither a term nor a factor of one"
    raise ValueError(
        f"The hypothesis has {name!r}, which is {problem}. Name one of the terms "
        f"{listed(list(holders or terms.spans), 20)}."
    )


def _factor_with_levels(
    model: FittedModel, term: str, names: dict[int, str], wanted: Sequence[Hashable]
) -> Factor:
    """Return the only factor of the columns `names` that has all the `wanted` levels."""
    side = model.reader.predictors
    factors = [
        factor
        for factor in (side.factors.values() if side else ())
        if factor.levels and any(f":{factor.text}[" in f":{name}" for name in names.values())
    ]
    if not factors:
        raise ValueError(
            f"{term!r} is not a factor of a formula, so it has no levels. Write it as C(...) in "
            "the formula, or list the coefficients to test and leave out levels."
        )
    matching = [
        factor for factor in factors if all(_find_level(factor, x) is not None for x in wanted)
    ]
    if len(matching) == 1:
        return matching[0]
    known = "; ".join(
        f"{factor.text!r} has {listed(factor.levels or [], 20)}" for factor in factors
    )
    raise ValueError(
        f"levels has {listed(wanted, 20)}, which must all be levels of exactly one factor of the "
        f"term: {known}. Correct them, or list the coefficients to test and leave out levels."
    )


def _find_level(factor: Factor, level: Hashable) -> Hashable:
    """Return the factor's level that equals `level` or is printed like it, or else None."""
    matches = (known for known in factor.levels or () if str(known) == str(level) or known == level)
    return next(matches, None)


def _columns_by_level(factor: Factor, names: dict[int, str]) -> dict[Hashable, list[int]]:
    """Return the columns of each level. Raise unless the factor is coded by indicators.

    Under treatment coding the reference level has no column. Under full coding every level has.
    """
    for prefix, n_references in (("T.", 1), ("", 0)):
        by_level = {
            level: [
                k for k, name in names.items() if f":{factor.text}[{prefix}{level}]:" in f":{name}:"
            ]
            for level in factor.levels or ()
        }
        if list(by_level.values()).count([]) == n_references:
            return by_level
    raise ValueError(
        f"The coefficients {listed(list(names.values()))} are not one for each level of "
        f"{factor.text!r}. Name the whole term, and use treatment contrasts in the formula."
    )

"""A fitted model's tests of hypotheses, each with its diagnostics' messages."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from sklearn_geee._checks import check_option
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
) -> Reported[WaldTest]:
    """Test that a contrast, or each named term, equals `value`. By default test all slopes.

    In a grid, `method="trend"` tests each term's mean and trend over τ, and "all" tests every τ.
    """
    result = model.result
    check_option("method", method, ("trend", "all"))
    result.check_has_covariance()
    terms, is_grid = model.reader.terms, len(result.expectiles) > 1
    if isinstance(hypothesis, Iterator):
        hypothesis = list(hypothesis)
    if hypothesis is not None and named_terms(hypothesis, terms) is None:
        contrast = read_contrast(hypothesis, terms, result.taus, result.shared)
        restrictions = Restrictions(contrast, read_value(value, len(contrast)))
        return _run(model, restrictions, is_custom=True)
    named = model.slopes if hypothesis is None else _testable(model, hypothesis, "The hypothesis")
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

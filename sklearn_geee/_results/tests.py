"""A fitted model's tests of hypotheses, each with what should be said about it."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from sklearn_geee._checks import check_option
from sklearn_geee._inference.terms import (
    Hypothesis,
    TermNames,
    named_terms,
    one_by_one,
    read_contrast,
    read_value,
    zero_contrast,
)
from sklearn_geee._inference.wald import (
    Restrictions,
    WaldTest,
    contrast_of,
    equal_slope_patterns,
    level_and_trend,
    symmetry_patterns,
    wald,
)
from sklearn_geee._results.diagnostics import (
    diagnose,
    restriction_diagnostics,
    test_diagnostics,
    warn_once,
)
from sklearn_geee._results.model import FittedModel
from sklearn_geee._typing import Array


class Tested(NamedTuple):
    test: WaldTest
    cautions: list[str]  # beside those of the fit

    def warned(self, model: FittedModel) -> WaldTest:
        warn_once(list(diagnose(model.context, "table")) + self.cautions)
        return self.test


def run_wald_test(
    model: FittedModel,
    hypothesis: Hypothesis | None = None,
    value: ArrayLike = 0.0,
    method: str = "trend",
) -> Tested:
    result = model.result
    check_option("method", method, ("trend", "all"))
    result.check_has_covariance()
    terms, is_grid = model.reader.terms, len(result.expectiles) > 1
    if isinstance(hypothesis, Iterator):
        hypothesis = list(hypothesis)
    if hypothesis is not None and named_terms(hypothesis, terms) is None:
        contrast = read_contrast(hypothesis, terms, result.taus, result.shared)
        return _run(model, Restrictions(contrast, read_value(value, len(contrast))), is_own=True)
    named = model.slopes if hypothesis is None else _testable(model, hypothesis, "The hypothesis")
    if not named:
        model.refuse_smooths(range(len(terms.names)))
    if is_grid and method == "trend" and np.ndim(value) == 0:
        return _run(model, level_and_trend(result, named, read_value(value, 1)[0]))
    contrast = zero_contrast(named, (len(result.taus), len(terms.names)), result.shared)
    return _run(model, Restrictions(contrast, read_value(value, len(contrast))), is_own=is_grid)


def run_equal_slopes_test(
    model: FittedModel, terms: TermNames | None = None, method: str = "trend"
) -> Tested:
    patterns = equal_slope_patterns(model.result.taus, _is_trend(method))
    return _run_by_term(model, patterns, _free(model, terms, model.slopes), method)


def run_symmetry_test(model: FittedModel, terms: TermNames | None, method: str) -> Tested:
    patterns = symmetry_patterns(model.result.taus, _is_trend(method))
    return _run_by_term(model, patterns, _free(model, terms, model.result.testable_terms()), method)


def _run(model: FittedModel, restrictions: Restrictions, is_own: bool = False) -> Tested:
    """`is_own` marks the user's own choice of restrictions, which may be too many."""
    result, choice = model.result, model.choose()
    model.refuse_smooths(restrictions.contrast.nonzero()[2].tolist())
    test = wald(result, restrictions, choice.is_skewed)
    is_an_interval = choice.is_skewed and test.df == 1
    is_checked = (is_own or test.df > result.residual_df) and not is_an_interval
    strain = restriction_diagnostics(result, restrictions, test) if is_checked else []
    return Tested(test, strain or test_diagnostics(result, restrictions, choice, test))


def _run_by_term(model: FittedModel, patterns: Array, terms: Sequence[int], method: str) -> Tested:
    """Test that each pattern of weights over the expectiles gives zero, for each of `terms`."""
    result, names, is_trend = model.result, model.reader.names, _is_trend(method)
    result.check_has_covariance()
    if not terms:
        model.refuse_smooths(range(len(names)))
        raise ValueError(
            "No term is free to differ between the expectiles. Add a predictor, or share fewer."
        )

    def on(chosen: Sequence[int]) -> Restrictions:
        contrast = contrast_of(patterns, chosen, len(names))
        return Restrictions(contrast, is_conservative=is_trend)

    overall = _run(model, on(terms), is_own=not is_trend)
    each = [wald(result, on([term]), model.choose().is_skewed) for term in terms]
    by_term = pd.DataFrame(
        [(one.statistic, one.df, one.pvalue) for one in each],
        index=pd.Index([names[term] for term in terms], name="term"),
        columns=["statistic", "df", "p_value"],
    )
    return overall._replace(test=replace(overall.test, by_term=by_term))


def _is_trend(method: str) -> bool:
    return check_option("method", method, ("trend", "differences")) == "trend"


def _free(model: FittedModel, terms: TermNames | None, default: list[int]) -> list[int]:
    if terms is not None:
        return _testable(model, terms, "terms")
    return [term for term in default if term not in model.result.shared]


def _testable(model: FittedModel, wanted: TermNames, what: str) -> list[int]:
    """A term of several columns is tested by those of them that are not aliased."""
    is_aliased, found = model.result.basis.aliased, []
    for term in one_by_one(wanted):
        columns = model.reader.terms.find([term], what)
        found += [column for column in columns if not is_aliased[column]] or columns
    return list(dict.fromkeys(found))

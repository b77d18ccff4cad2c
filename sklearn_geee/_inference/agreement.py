"""Whether a correlated fit agrees with the independence fit.

A correlated fit needs each visit's expectile to be right given the predictors at all visits.
Independence does not. Where that holds, both estimate the same thing.
"""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy.special import stdtr

from sklearn_geee._core.result import Comparison, Result
from sklearn_geee._inference.intervals import LinearFunctions
from sklearn_geee._inference.terms import Terms

# In a balanced design a term can be the same under both, up to the solver's tolerance.
_NO_DIFFERENCE = 1e-4


@dataclass(frozen=True)
class AgreementTest:
    """The outcome of `agreement_test`.

    Attributes
    ----------
    pvalue : float
        The smallest p-value in `by_term`, times the number of terms there, and at most 1.
    by_term : DataFrame
        For each slope in which the fits can differ: its mean over τ under `independence` and in
        the `correlated` fit, and their `difference`, with `std_error`, `statistic` and `p_value`.
    """

    pvalue: float
    by_term: pd.DataFrame = field(repr=False, compare=False)


def why_no_agreement(result: Result) -> str | None:
    if result.alpha:
        return "a penalty shrinks the two fits by different amounts. Set alpha=0"
    if result.why_no_covariance or not result.converged:
        return result.why_no_covariance or "the fit did not converge"
    if result.comparison is None and result.is_correlated:
        return "the independence fit did not converge, or this one is from an earlier release"
    return None


def agreement(result: Result, terms: Terms) -> AgreementTest | None:
    """None if the fits cannot be compared."""
    if why_no_agreement(result):
        return None
    result, q = result.bias_reduced(), len(result.taus)
    slopes = terms.slopes_among(result.testable_terms())
    correlated = result.coefficients()
    same = Comparison(correlated, np.zeros((len(terms.names), q, q)))
    independent, covariances = result.comparison or same

    variances = covariances[slopes].mean(axis=(1, 2))
    means = np.eye(len(terms.names))[slopes, None].repeat(q, axis=1) / q
    differs = (
        variances > _NO_DIFFERENCE**2 * LinearFunctions.across(result, means).variances(result)[0]
    )
    first, second = (one.mean(axis=0)[slopes] for one in (independent, correlated))
    std_errors = np.sqrt(np.where(differs, variances, np.nan))
    statistics = (second - first) / std_errors
    p_values = 2 * stdtr(result.conservative_df()[slopes], -abs(statistics))
    columns = {
        "independence": first,
        "correlated": second,
        "difference": second - first,
        "std_error": std_errors,
        "statistic": statistics,
        "p_value": p_values,
    }
    table = pd.DataFrame(columns, pd.Index([terms.names[term] for term in slopes], name="term"))
    pvalue = p_values[differs].min(initial=1.0) * max(differs.sum(), 1)
    return AgreementTest(float(min(pvalue, 1)), table[differs])

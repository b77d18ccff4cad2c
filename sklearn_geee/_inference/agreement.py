"""The test of whether a correlated fit agrees with the independence fit.

A correlated fit is consistent only if each visit's expectile is right given the predictors at all
of the subject's visits. The independence fit does not need that assumption. If it holds, both
estimate the same coefficients, so a difference between them is evidence against it.
"""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy.special import stdtr

from sklearn_geee._core.result import Comparison, Result
from sklearn_geee._inference.intervals import LinearFunctions
from sklearn_geee._inference.terms import Terms

# In a balanced design, both fits can give a term the same estimate, up to the solver's tolerance.
# A term is not tested if the standard error of the difference is below this multiple of its own.
_NEGLIGIBLE_DIFFERENCE = 1e-4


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


def agreement(result: Result, terms: Terms) -> AgreementTest | None:
    """Return the agreement test, or None if the fits cannot be compared.

    Each slope has a t test of the difference between its two estimates, averaged over τ. The
    variance is Σ (dᵢ − dᵢ′)², from the two fits' bias-reduced influences. The overall p-value is
    Bonferroni's.
    """
    if why_no_agreement(result):
        return None
    result, q, n_terms = result.bias_reduced(), len(result.taus), len(terms.names)
    slopes = terms.slopes_among(result.testable_terms())
    coefficients = result.coefficients()
    # A fit without correlation is its own independence fit.
    comparison = result.comparison or Comparison(coefficients, np.zeros((n_terms, q, q)))
    independence_coefficients, difference_covariances = comparison
    independence = independence_coefficients.mean(axis=0)[slopes]
    correlated = coefficients.mean(axis=0)[slopes]

    difference_variances = difference_covariances[slopes].mean(axis=(1, 2))
    mean_over_taus = np.eye(n_terms)[slopes, None].repeat(q, axis=1) / q
    slope_variances = LinearFunctions.across_taus(result, mean_over_taus).variances(result)[0]
    can_differ = difference_variances > _NEGLIGIBLE_DIFFERENCE**2 * slope_variances
    std_errors = np.sqrt(np.where(can_differ, difference_variances, np.nan))
    statistics = (correlated - independence) / std_errors
    p_values = 2 * stdtr(result.conservative_df()[slopes], -abs(statistics))
    columns = {
        "independence": independence,
        "correlated": correlated,
        "difference": correlated - independence,
        "std_error": std_errors,
        "statistic": statistics,
        "p_value": p_values,
    }
    table = pd.DataFrame(columns, pd.Index([terms.names[term] for term in slopes], name="term"))
    bonferroni = p_values[can_differ].min(initial=1.0) * max(can_differ.sum(), 1)
    return AgreementTest(float(min(bonferroni, 1)), table[can_differ])


def why_no_agreement(result: Result) -> str | None:
    """Return why the two fits cannot be compared, or None if they can."""
    if result.alpha:
        return "a penalty shrinks the two fits by different amounts. Set alpha=0"
    if result.why_no_covariance or not result.converged:
        return result.why_no_covariance or "the fit did not converge"
    if result.comparison is None and result.is_correlated:
        return "the independence fit did not converge, or this fit is from an earlier release"
    return None

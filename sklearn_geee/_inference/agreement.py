"""Whether a correlated fit agrees with the independence fit.

A correlated fit needs each visit's expectile to be right given the predictors at all visits.
Independence does not. Where that holds, both estimate the same thing.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtr

from sklearn_geee._inference.influence import Influence
from sklearn_geee._inference.result import Result
from sklearn_geee._inference.terms import Terms
from sklearn_geee._panel.blocks import Block
from sklearn_geee._typing import Array

Fit = tuple[Any, Result]  # with its Sandwich, if it has standard errors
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
    return result.withheld or (None if result.converged else "a fit did not converge")


def agreement(independent: Fit, others: Sequence[Fit], terms: Terms) -> list[AgreementTest]:
    """The test of each of `others`, all in one pass."""
    sandwich, base = independent
    slopes = [term for term in base.testable_terms() if term or not terms.has_intercept]
    q, rows = len(base.taus), base.basis.term_rows[slopes]
    influences = [one.influence for one, _ in (independent, *others)]
    sums = sandwich.problem.panel.sum(partial(_variances, np.tile(rows, q) / q, influences))
    tests = []
    for (_, result), variances in zip(others, sums[1:], strict=True):
        first, second = (one.coefficients().mean(axis=0)[slopes] for one in (base, result))
        differs = variances > _NO_DIFFERENCE**2 * sums[0]
        std_errors = np.sqrt(np.where(differs, variances, np.nan))
        statistics = (second - first) / std_errors
        columns = {
            "independence": first,
            "correlated": second,
            "difference": second - first,
            "std_error": std_errors,
            "statistic": statistics,
            "p_value": 2 * stdtr(base.cautious_df()[slopes], -abs(statistics)),
        }
        index = pd.Index([terms.names[term] for term in slopes], name="term")
        table = pd.DataFrame(columns, index)[differs]
        smallest = columns["p_value"][differs].min(initial=1.0)
        tests.append(AgreementTest(float(min(smallest * max(len(table), 1), 1)), table))
    return tests


def _variances(rows: Array, influences: Sequence[Influence], block: Block) -> Array:
    """Σd² of the first fit, and then Σ(d − d′)² of each other one."""
    first = rows @ influences[0].reduced(block)
    changes = np.array(
        [first if one is influences[0] else rows @ one.reduced(block) for one in influences]
    )
    changes[1:] -= changes[0]
    return np.vecdot(changes, changes)

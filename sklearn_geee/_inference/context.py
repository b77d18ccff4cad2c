"""What a diagnostic may know about a fit, and the checks of what every interval assumes.

The list of diagnostics is in `_results`.
"""

from collections.abc import Iterable, Sequence
from itertools import compress
from typing import NamedTuple, TypeVar

import numpy as np

from sklearn_geee._checks import listed
from sklearn_geee._core.result import Result
from sklearn_geee._inference.terms import Terms
from sklearn_geee._typing import Array

_Record = TypeVar("_Record")

# A check of the model warns if its p-value is below this.
WARNING_P_VALUE = 0.01
# The persistence of common shocks is too uncertain if the periods are worth at most half of their
# number, held within these limits. The samples that miss are those in which it is underestimated.
_FEW_PERIODS = (15, 30)
# A few clusters dominate if, by their weights, the clusters are worth both less than this
# proportion of their number, and fewer than this many.
_DOMINATED_PROPORTION, _DOMINATED_COUNT = 1 / 3, 100
# A bias of half a standard error brings the coverage of a 95% interval down to 92%.
MAX_BIAS = 0.5


class FitContext(NamedTuple):
    """A result, with the facts about its data and its estimator that diagnostics need."""

    result: Result
    terms: Terms
    has_groups: bool
    has_time: bool | None  # None for a fit stored by a release that did not record it
    response_columns: Sequence[str]  # the response's name, or the columns of X that it is made from
    features: Sequence[str]  # the columns of X that the predictors are made from, if it has names
    quantile_levels: Array | None = None  # None unless it is a quantile model
    is_skew_corrected: bool = False  # whether its table has skew-corrected intervals
    references: Sequence[int] = ()  # the columns for the reference levels that a formula states
    basis_columns: Sequence[int] = ()  # the columns of a formula's splines and polynomials

    def record(self, kind: type[_Record]) -> _Record:
        """Return the record of an extension that the fit is known to have used."""
        record = self.result.extension(kind)
        assert record is not None
        return record

    def named(self, is_chosen: Iterable[bool]) -> str:
        """Return the names of the chosen terms, as a message lists them."""
        return listed(list(compress(self.terms.names, is_chosen)), 8)


def few_periods_messages(context: FitContext) -> list[str]:
    """Report the slopes that rest on few independent periods, under two-way clustering."""
    result = context.result
    if result.why_no_covariance or result.effective_periods is None or not result.n_periods:
        return []
    effective = result.effective_periods.min(axis=0)
    has_few = _is_checked(context) & (effective <= np.clip(result.n_periods / 2, *_FEW_PERIODS))
    if not has_few.any():
        return []
    return [
        f"Common shocks dominate the error of {context.named(has_few)}, and the "
        f"{result.n_periods:,} periods count as {effective[has_few].min():.2g} independent "
        "ones. That is too few to judge how far the shocks persist, so even the skew-corrected "
        "interval may be too short. Add predictors that account for them, or use more periods. A "
        "term that concerns a few periods, or a curve in time, cannot be told from their shocks."
    ]


def dominant_cluster_messages(context: FitContext) -> list[str]:
    """Report that a few clusters hold most of the weight, so that larger ones may be unsampled."""
    result, effective = context.result, context.result.effective_by_weight
    if result.why_no_covariance or effective is None:
        return []
    if not effective < min(_DOMINATED_PROPORTION * result.n_clusters, _DOMINATED_COUNT):
        return []
    comparison = "without the largest clusters"
    if result.is_weighted:
        comparison = "without sample_weight"
    elif result.family.name == "poisson":
        comparison = "under family=1.5, which gives large counts less weight"
    return [
        f"A few clusters hold most of the weight: the {result.n_clusters:,} clusters count as "
        f"{effective:.0f} of equal weight. Even the skew-corrected interval may then be too short. "
        f"See inspection.cluster_influence, and compare with a fit {comparison}."
    ]


def exposure_messages(context: FitContext) -> list[str]:
    """Report the slopes and curves that unequal exposure may move by over half a standard error."""
    result = context.result
    if result.why_no_covariance or result.exposure_bias is None:
        return []
    bias = np.where(result.taus[:, None] == 0.5, 0.0, abs(result.exposure_bias))
    is_biased = (bias > MAX_BIAS * result.term_estimates().std_errors) & _is_checked(context)
    bias = np.where(is_biased, bias, 0.0)
    if result.exposure_bends is not None:
        curves = [term.first for term in result.penalized_terms]
        bias[:, curves] = np.maximum(bias[:, curves], result.exposure_bends)
    if not bias.any():
        return []
    source = "exposure in sample_weight or the offset" if result.is_weighted else "offset"
    named, link = context.named(bias.max(axis=0) > 0), result.family.link_name
    if link != "log":
        exposure = "number of trials" if result.family.name == "binomial" else "exposure"
        change = f"a coefficient by about {bias.max():.2g}"
        if link == "logit":
            change = f"an odds ratio by about {np.expm1(bias.max()):.0%}"
        return [
            f"The {exposure} in sample_weight differs with {named}. The response varies less where "
            f"that is larger, so away from tau=0.5 that alone can change {change}. Use rows of "
            f"equal {exposure} or, if its ranges overlap, adjust for it with a smooth, as in "
            "s(np.log(n))."
        ]
    return [
        f"The {source} differs with {named}. An expectile does not "
        "grow in proportion to the exposure, so away from tau=0.5 that alone can change a ratio by "
        f"about {np.expm1(bias.max()):.0%}. Use rows of equal exposure or, if its ranges overlap, "
        "adjust for it with a smooth, as in s(np.log(years))."
    ]


def _is_checked(context: FitContext) -> Array:
    """Return a mask of the slopes and of each smooth's first column, or else of the intercept."""
    result = context.result
    testable, curves = result.testable_terms(), [term.first for term in result.penalized_terms]
    columns = [*context.terms.slopes_among(testable), *curves] or testable
    return np.isin(np.arange(len(context.terms.names)), columns)

"""Where a table or a test can mislead. It gives one warning of these; a summary notes them."""

from collections.abc import Iterable, Sequence

import numpy as np

from sklearn_geee._checks import listed
from sklearn_geee._format import counted, numbers, p_is
from sklearn_geee._inference.agreement import AgreementTest, agreement
from sklearn_geee._inference.functions import Functions
from sklearn_geee._inference.intervals import Choice, shortfall
from sklearn_geee._inference.result import Result, Unmeasured
from sklearn_geee._inference.wald import Restrictions, WaldTest
from sklearn_geee._input.reader import Reader
from sklearn_geee._report.notes import ALARM
from sklearn_geee._warn import warn
from sklearn_geee.exceptions import InferenceWarning

# A Wald interval is too short if the skew-corrected one is so many times as long.
_TOO_SHORT = 1.3
# A joint test cannot be stretched. Who has taken the remedy hears only of tails this heavy.
_TOO_SHORT_IF_SKEWED = 1.5
_FEW_BEYOND = 10  # clusters, which are all that show a tail's variance and skewness
# The clusters that a test of the user's own needs for each of its restrictions.
_CLUSTERS_WITHIN, _CLUSTERS_ACROSS = 10, 50
_REMEDY = "Set interval='skew_corrected' on the ExpectileGEERegressor, or 'wald' to keep this."


def warn_once(cautions: Iterable[str]) -> None:
    if distinct := list(dict.fromkeys(cautions)):
        warn(" ".join(distinct), InferenceWarning)


def of_fit(result: Result, reader: Reader) -> list[str]:
    """Those that hold whichever interval is chosen."""
    if isinstance(result, Unmeasured):  # its tables say so, and the user asked for it
        return []
    if result.withheld:
        return [f"There are no standard errors or tests: {result.withheld}."]
    found = _few_beyond(result)
    if result.comparison is not None:
        found += disagreement(
            result.expectiles[0].correlation.name, agreement(result, reader.terms)
        )
    if result.max_size == 1 and reader.has_groups:
        found.append(
            "Every cluster is one row, so the standard errors allow for no correlation. Several "
            "group columns make one id: name the subject alone, and to cluster by time as well, "
            "set time_column and cov_type='two_way'."
        )
    return found


def of_table(
    result: Result, functions: Functions, choice: Choice, names: Sequence[str] = ()
) -> list[str]:
    """Of the intervals of `functions`, whose rows may have `names`."""
    if not choice.is_default or result.withheld:
        return []
    ratios = np.fmax.reduce(shortfall(result, functions), axis=0, initial=0.0)
    if not (ratios > _TOO_SHORT).any():
        return []
    short = [name for name, ratio in zip(names, ratios, strict=False) if ratio > _TOO_SHORT]
    where = f" for {listed(short, 3)}" if short else " here"
    return [
        f"The default interval is too short{where}: the skew-corrected one is up to "
        f"{ratios.max():.1f} times as long. {_REMEDY}"
    ]


def of_test(
    result: Result, restrictions: Restrictions, choice: Choice, test: WaldTest
) -> list[str]:
    is_cautious = restrictions.is_cautious or choice.is_skewed
    is_heeded = choice.is_default or (choice.is_skewed and test.df > 1)
    if not is_heeded:
        return []
    functions = Functions.across(result, restrictions.contrast)
    ratios = shortfall(
        result.bias_reduced() if is_cautious else result, functions, test.df_denominator
    )
    if not (ratios > (_TOO_SHORT_IF_SKEWED if choice.is_skewed else _TOO_SHORT)).any():
        return []
    remedy = _REMEDY
    if is_cautious and test.df > 1:
        remedy = "Test one restriction at a time, with interval='skew_corrected' on the regressor."
    return [f"A few clusters dominate this test, so its p-value tends to be too small. {remedy}"]


def strain(result: Result, restrictions: Restrictions, test: WaldTest) -> list[str]:
    """If the clusters are too few to estimate the covariance that `test` inverted."""
    contrast, effective = restrictions.contrast, result.effective_clusters
    in_play = contrast.any(axis=(0, 1))
    n_clusters = result.n_clusters if effective is None else effective[in_play].min()
    # Neighbouring expectiles are nearly collinear, so what sets them apart rests on a few rows.
    is_across = contrast.any(axis=(0, 2)).sum() > 2 and test.df > 2
    needed = test.df * (_CLUSTERS_ACROSS if is_across else _CLUSTERS_WITHIN)
    if n_clusters >= needed:
        return []
    return [
        f"This test has {counted(test.df, 'restriction')} and about {n_clusters:.0f} "
        f"clusters behind it. With fewer than {needed} it rejects too often, and its p-value is "
        "too small. Test fewer restrictions; in a grid, name the terms and keep method='trend'."
    ]


def disagreement(name: str, test: AgreementTest | None) -> list[str]:
    if test is None or test.pvalue >= ALARM:
        return []
    table = test.by_term.sort_values("p_value")
    table = table[table["p_value"] * len(table) < ALARM]
    terms = [
        f"{term!r} is {row['correlated']:.3g} under {name} and {row['independence']:.3g} under "
        "independence"
        for term, row in table.head(3).iterrows()
    ]
    if len(table) > len(terms):
        terms.append(f"and {len(table) - len(terms)} more")
    return [
        f"The correlated fit disagrees with independence ({p_is(test.pvalue)}), so one of the two "
        f"is biased: {'; '.join(terms)}. Use independence if a predictor responds to earlier "
        "responses (feedback); fixed effects or WithinBetween if its effects within and between "
        "subjects differ; or dropout=DropoutModel() if leaving depends on the response."
    ]


def _few_beyond(result: Result) -> list[str]:
    # Where the clusters are few altogether, the degrees of freedom already say so.
    fewest = min(_FEW_BEYOND + 1, result.n_clusters / 4)
    counts = {
        one.tau: one.n_beyond
        for one in result.expectiles
        if one.n_beyond is not None and one.n_beyond < fewest and one.tau != 0.5
    }
    if not counts:
        return []
    return [
        f"At tau = {numbers(counts)}, as few as {min(counts.values())} of {result.n_clusters:,} "
        "clusters have a response beyond the fit, so no interval or test holds there. Use a less "
        "extreme tau, or more clusters."
    ]

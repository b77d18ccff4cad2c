"""What needs attention in a result, in words: for warnings, and for the notes of a summary."""

from collections.abc import Iterable, Sequence
from itertools import compress

import numpy as np

from sklearn_geee._checks import listed
from sklearn_geee._format import counted, numbers, p_is
from sklearn_geee._inference.effective_clusters import FEW
from sklearn_geee._inference.intervals import Choice
from sklearn_geee._inference.result import Result, Unmeasured
from sklearn_geee._input.reader import Reader
from sklearn_geee._report import unit_notes
from sklearn_geee._report.tables import PENALTY_NOTE

_TOO_FEW = 4
_EXTREME_WEIGHT = 20
ALARM = 0.01  # the p-value below which a check of the model speaks up


def failure_notes(result: Result) -> list[str]:
    return [
        f"The fit did not converge at {where}: {reason}. Its coefficients are not a solution, and "
        "have no standard errors. Raise max_iter, or use a simpler correlation or a less extreme "
        "tau."
        for reason, where in _grouped(result, (one.failure for one in result.expectiles))
    ]


def safeguard_notes(result: Result) -> list[str]:
    acts = (None if one.failure else one.safeguard for one in result.expectiles)
    return [
        f"Safeguard at {where}: the working correlation {act}. That costs at most some "
        "precision, provided that each visit's expectile is right given the predictors at all "
        "visits, which agreement_test checks."
        for act, where in _grouped(result, acts)
    ]


def separation(positions: Sequence[int], terms: Sequence[str]) -> str:
    if not positions:
        return (
            "Separation: the responses lie at or beyond the edge of the range that the family and "
            "link allow, as when all are zero, so no finite fit exists. Check y, or the link."
        )
    return (
        f"Separation: the terms {listed([terms[k] for k in positions])} single out rows whose "
        "responses are all at the edge of their range, such as a level with only zeros, so a "
        "coefficient is infinite. Merge or drop that level or term, or set a penalty alpha."
    )


def lone_notes(result: Result, terms: Sequence[str]) -> list[str]:
    if result.lone is None or result.cov_type == "naive":
        return []
    rows = result.basis.term_rows
    count = result.lone.n_clusters
    return [
        f"One cluster alone determines {_names(terms, result.rests_on_one_cluster(rows))} "
        f"({counted(count, 'such cluster')}), so no standard error can be estimated there. Unless "
        "these are meant as the subjects' own intercepts, merge rare levels or drop the term."
    ]


def all_notes(result: Result, reader: Reader, choice: Choice) -> list[str]:
    terms, found = reader.names, failure_notes(result) + safeguard_notes(result)
    if isinstance(result, Unmeasured):
        found.append(f"There are no standard errors or tests: {result.withheld}.")
    if result.max_size == 1 and not reader.has_groups:
        found.append("Each row is its own cluster. If rows repeat within subjects, pass groups.")
    found += _aliased_notes(result, terms) + unit_notes.order_notes(result, reader)
    found += lone_notes(result, terms)
    if result.alpha and not result.withheld:
        found.append(PENALTY_NOTE)
    if result.is_binary and (result.taus != 0.5).any():
        found.append(
            "The response is 0 or 1, so its expectiles say no more than its mean: on the logit "
            "scale tau moves only the intercept, by logit(tau). Use tau=0.5."
        )
    return found + alarms(result, reader) + _scarce_notes(result, terms, choice)


def _aliased_notes(result: Result, terms: Sequence[str]) -> list[str]:
    aliased, reasons = result.basis.aliased.copy(), {}
    # A curve loses nothing if another term is its line.
    aliased[[curve[0] for curve in result.smooths if len(curve) > 1]] = False
    if result.absorbed is None:
        reasons["being zero or a combination of earlier terms"] = aliased
    else:
        is_constant = aliased & (result.basis.spread == 0)
        reasons[f"as they do not vary within any {result.absorbed.unit or 'unit'}"] = is_constant
        reasons["as the fixed effects and earlier terms determine them"] = aliased & ~is_constant
    return [
        f"Cannot be estimated, {reason}: {_names(terms, chosen)}. The fit leaves them out; coef_ "
        "holds zero."
        for reason, chosen in reasons.items()
        if chosen.any()
    ]


def _scarce_notes(result: Result, terms: Sequence[str], choice: Choice) -> list[str]:
    if result.withheld or result.effective_clusters is None:
        return []
    effective, tested = np.full(len(terms), np.inf), result.testable_terms()
    effective[tested] = result.effective_clusters[tested]
    if (effective < _TOO_FEW).any():
        return [
            f"Fewer than {_TOO_FEW} clusters in effect stand behind "
            f"{_names(terms, effective < _TOO_FEW)}. No interval or test can be trusted there."
        ]
    if choice.is_skewed or not (effective < FEW).any():
        return []
    return [
        f"Few clusters in effect stand behind {_names(terms, effective < FEW)} (down to "
        f"{effective.min():.0f} of {result.n_clusters:,}), which Wald intervals do not allow for."
    ]


def alarms(result: Result, reader: Reader) -> list[str]:
    """What is doubtful about the model, for a warning as well as for the summary."""
    return _sharing_notes(result) + _dropout_notes(result) + unit_notes.alarms(result, reader)


def _dropout_notes(result: Result) -> list[str]:
    if (fit := result.dropout) is None:
        return []
    found = []
    if fit.highest > _EXTREME_WEIGHT and fit.max_weight is None:
        found.append(
            f"The dropout weights reach {fit.highest:.3g}, so a few rows stand for many subjects "
            "and the fit is noisy. Cap them with DropoutModel(max_weight=...), or give it a "
            "simpler formula."
        )
    if fit.n_incomplete:
        found.append(
            f"{counted(fit.n_incomplete, 'row')} lack a column of the dropout formula. They stay "
            "in the fit, but their chance of coming back depends on the visit alone. Fill the "
            "values in, or leave that column out."
        )
    if fit.n_sure_to_leave:
        found.append(
            f"The dropout model finds {fit.n_sure_to_leave} rows after which a subject is sure to "
            "leave (separation). Nobody who stays stands for them, so weights cannot correct for "
            "their loss. If its terms are too many, give DropoutModel a simpler formula."
        )
    return found


def _sharing_notes(result: Result) -> list[str]:
    if result.sharing_p is None or result.sharing_p >= ALARM:
        return []
    return [
        f"The data contradicts the sharing: the shared terms' slopes change with tau "
        f"({p_is(result.sharing_p)}). A shared coefficient is then only a weighted mean of those "
        "slopes. Fit without `shared`, and see heteroscedasticity_test().by_term."
    ]


def unreached_notes(result: Result, shares: Sequence[float]) -> list[str]:
    found = []
    for share, one in zip(shares, result.expectiles, strict=True):
        reached = one.share_below
        if abs(reached - share) <= max(0.1 * min(share, 1 - share), 1 / result.n_rows):
            continue
        remedy = "nearer the middle"
        if abs(reached - 0.5) > abs(share - 0.5):  # as when most responses are zero
            remedy = f"{'above' if reached > share else 'below'} {reached:.2%}"
        found.append(
            f"No expectile has {share:.2%} of the responses below it; the nearest has "
            f"{reached:.2%}. The responses are too few or too often tied: ask for a share {remedy}."
        )
    return found


def _grouped(result: Result, texts: Iterable[str | None]) -> list[tuple[str, str]]:
    """Each distinct text, with the expectiles that have it."""
    taus: dict[str, list[float]] = {}
    for tau, text in zip(result.taus, texts, strict=True):
        if text:
            taus.setdefault(text, []).append(tau)
    return [(text, f"tau = {numbers(found)}") for text, found in taus.items()]


def _names(terms: Sequence[str], chosen: Iterable[bool]) -> str:
    return listed(list(compress(terms, chosen)), 8)

"""What a summary says about dropout weights, and when they deserve a warning."""

from sklearn_geee._dropout.weights import DropoutFit
from sklearn_geee._format import counted
from sklearn_geee._inference.context import FitContext

_EXTREME_WEIGHT = 20


def describe_dropout(fit: DropoutFit) -> str:
    """Return the summary's line about dropout."""
    capped = f" ({fit.n_capped:,} rows capped)" if fit.n_capped else ""
    weights = f"weights from {fit.lowest:.3g} to {fit.highest:.3g}{capped}"
    counted_from = ", with visits counted from each subject's entry" if fit.from_entry else ""
    unobserved = ""
    if fit.n_unobserved:
        unobserved = f"; {counted(fit.n_unobserved, 'subject')} with no response"
    return f"{fit.share_complete:.0%} of subjects complete{counted_from}{unobserved}; {weights}"


def unobserved_messages(context: FitContext) -> list[str]:
    """Return the note about subjects with no response, for whom the weights cannot correct."""
    if not (count := context.record(DropoutFit).n_unobserved):
        return []
    return [
        f"The weights do not correct for the loss of the {counted(count, 'subject')} with no "
        "response at any visit. If the response was measured at baseline, make the baseline a "
        "visit, with a row for every subject."
    ]


def dropout_messages(context: FitContext) -> list[str]:
    """Return the messages about extreme weights, missing predictors and separation."""
    fit = context.record(DropoutFit)
    messages = []
    if fit.highest > _EXTREME_WEIGHT and fit.max_weight is None:
        messages.append(
            f"The dropout weights reach {fit.highest:.3g}, so a few rows stand for many subjects "
            "and the fit is noisy. Cap the weights with DropoutModel(max_weight=...), or give "
            "DropoutModel a simpler formula."
        )
    if fit.n_incomplete:
        lack = "lacks" if fit.n_incomplete == 1 else "lack"
        messages.append(
            f"{counted(fit.n_incomplete, 'row')} {lack} a column of the dropout formula. Such rows "
            "stay in the fit, but their chance of coming back is estimated from the visit alone. "
            "Fill in the missing values, or leave that column out of the formula."
        )
    if fit.n_sure_to_leave:
        messages.append(
            f"The dropout model finds {fit.n_sure_to_leave} rows after which a subject is sure to "
            "leave (separation). No similar subject stays, so weights cannot correct for the loss "
            "of these subjects. If the model has too many terms, give DropoutModel a simpler "
            "formula."
        )
    return messages

"""What a summary says about dropout weights, and when they deserve a warning."""

from sklearn_geee._dropout.weights import DropoutFit
from sklearn_geee._format import counted
from sklearn_geee._inference.context import FitContext

_EXTREME_WEIGHT = 20


def describe_dropout(fit: DropoutFit) -> str:
    capped = f" ({fit.n_capped:,} rows capped)" * bool(fit.n_capped)
    weights = f"weights from {fit.lowest:.3g} to {fit.highest:.3g}{capped}"
    counted_from = ", with visits counted from each one's entry" if fit.from_entry else ""
    return f"{fit.share_complete:.0%} of subjects complete{counted_from}; {weights}"


def dropout_messages(context: FitContext) -> list[str]:
    fit = context.record(DropoutFit)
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

"""The messages of a quantile model's diagnostics."""

from sklearn_geee._inference.context import FitContext


def unreached_level_messages(context: FitContext) -> list[str]:
    """Return a message for each quantile level that no expectile comes close to.

    The proportion below the fit may miss the level by a tenth of the smaller tail, or by one row.
    """
    result, levels = context.result, context.quantile_levels
    assert levels is not None
    messages = []
    for level, expectile in zip(levels, result.expectiles, strict=True):
        reached = expectile.share_below
        if abs(reached - level) <= max(0.1 * min(level, 1 - level), 1 / result.n_rows):
            continue
        remedy = "nearer the middle"
        if abs(reached - 0.5) > abs(level - 0.5):  # as when most responses are zero
            remedy = f"{'above' if reached > level else 'below'} {reached:.2%}"
        messages.append(
            f"No expectile has {level:.2%} of the responses below it; the nearest has "
            f"{reached:.2%}. The responses are too few or too often tied: ask for a quantile "
            f"level {remedy}."
        )
    return messages


def known_tau_messages(context: FitContext) -> list[str]:
    """Return the note on what every quantile model assumes."""
    return [
        "A single tau gives the same quantile level at every x only in a location-scale model. "
        "The standard errors treat tau as known."
    ]

"""What needs attention in a quantile model."""

from sklearn_geee._inference.context import FitContext


def unreached_level_messages(context: FitContext) -> list[str]:
    result, shares = context.result, context.quantile_levels
    assert shares is not None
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


def known_tau_messages(context: FitContext) -> list[str]:
    return [
        "One tau matches a share at every x only in a location-scale model. The standard errors "
        "treat tau as known."
    ]

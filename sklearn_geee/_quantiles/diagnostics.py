"""The messages of a quantile model's diagnostics."""

import numpy as np

from sklearn_geee._format import format_numbers
from sklearn_geee._inference.context import FitContext
from sklearn_geee._quantiles.chart import Chart

# A separate fit needs this many rows beyond it for each of its columns. With fewer, the true level
# is under half or over twice the stated one for 30% of new rows or more.
_ROWS_PER_COLUMN = 2
_MOST_FLOORED = 0.1  # the proportion of a chart's rows that may rest on the floor of its spread
_FEWEST_TIED = 10  # Fewer rows than this at the lowest or highest response can be mere rounding.


def unreached_level_messages(context: FitContext) -> list[str]:
    """Return a message for each quantile level that no expectile comes close to.

    The proportion below the fit may miss the level by a tenth of the smaller tail, or by one row.
    """
    result, levels = context.result, context.quantile_levels
    assert levels is not None
    chart = result.extension(Chart)
    if chart is not None and _tied_end_messages(chart, result.n_rows):  # which names the cause
        return []
    messages = []
    for level, expectile in zip(levels, result.expectiles, strict=True):
        reached = expectile.share_below
        if expectile.failure:  # which has a message of its own
            continue
        if abs(reached - level) <= max(0.1 * min(level, 1 - level), 1 / result.n_rows):
            continue
        remedy = "The responses are too few or too often tied: ask for a level nearer the middle."
        if abs(reached - 0.5) > abs(level - 0.5):  # as when most responses are zero
            remedy = "Many responses are tied there: report that proportion, or fit an expectile."
        messages.append(
            f"No expectile has {level:.2%} of the responses below it; the nearest has "
            f"{reached:.2%}. {remedy}"
        )
    return messages


def overfitted_level_messages(context: FitContext) -> list[str]:
    """Return a message if so few rows lie beyond a separate fit that it follows those rows."""
    result, levels = context.result, context.quantile_levels
    assert levels is not None
    if result.extension(Chart) is not None:
        return []
    # Each column beyond the intercept lets the curve pass one more row. A lasso uses only some.
    n_columns = np.full(len(levels), result.n_terms - 1)
    if result.alpha and result.l1_ratio:
        n_columns = np.count_nonzero(result.coefficients(), axis=1) - 1
    n_beyond = result.n_rows * np.minimum(levels, 1 - levels)
    is_overfitted = n_beyond < _ROWS_PER_COLUMN * n_columns
    if not is_overfitted.any():
        return []
    return [
        f"At quantile = {format_numbers(levels[is_overfitted])}, as few as "
        f"{n_beyond[is_overfitted].min():.0f} rows lie beyond a fit of {n_columns.max() + 1} "
        "columns. The fit follows those rows, so many new subjects will not have the stated level. "
        "Use fewer columns or a level nearer the middle, or write a curve as a smooth s(x), with "
        "which all levels come from one location and spread."
    ]


def chart_messages(context: FitContext) -> list[str]:
    """Return the messages that concern only a chart with smooths."""
    chart = context.result.extension(Chart)
    if chart is None:
        return []
    return _floored_spread_messages(chart) + _tied_end_messages(chart, context.result.n_rows)


def _tied_end_messages(chart: Chart, n_rows: int) -> list[str]:
    """Return a message for each end of the responses whose ties reach past a curve's level."""
    messages = []
    ends = {"lowest": chart.levels, "highest": 1 - chart.levels}
    for (end, beyond), tied in zip(ends.items(), chart.proportions_at_ends, strict=True):
        if tied * n_rows >= _FEWEST_TIED and (beyond < tied).any():
            messages.append(
                f"{tied:.0%} of the responses are tied at the {end} value. So the curves at "
                f"quantile = {format_numbers(chart.levels[beyond < tied])} do not have their level "
                "at every x, and may pass that value. Report the proportion that is tied, and "
                "chart the other responses."
            )
    return messages


def _floored_spread_messages(chart: Chart) -> list[str]:
    """Return a message if a chart's width comes largely from the uncertainty of its centre."""
    if chart.proportion_floored <= _MOST_FLOORED:
        return []
    return [
        f"For {chart.proportion_floored:.0%} of the rows, the central curve is too uncertain for "
        "the spread around it to be measured. The centiles are too far apart there, above all "
        "between the observed values. If the spread grows with the response, use family='gamma'. "
        "Otherwise see how much it matters with calibration_table(by=...)."
    ]


def location_scale_messages(context: FitContext) -> list[str]:
    """Return the note on what every quantile model assumes."""
    message = (
        "The quantile levels hold at every x only if the errors have the same shape everywhere (a "
        "location-scale model)."
    )
    if context.result.observed_covariance is None:
        return [f"{message} The standard errors treat tau as known."]
    if context.is_skew_corrected:
        return [message]
    return [
        f"{message} The default standard errors treat tau as known; skew-corrected ones do not."
    ]

"""Placing responses on a chart of quantile curves."""

import numpy as np

from sklearn_geee._typing import Array


def interpolate_z_scores(y: Array, curves: Array, normal: Array) -> Array:
    """`curves` are (rows, shares), in rising order, and `normal` is the z of each."""
    rows = np.arange(len(y))
    upper = (curves < y[:, None]).sum(axis=1).clip(1, len(normal) - 1)
    low, high = curves[rows, upper - 1], curves[rows, upper]
    slopes, widths = np.diff(normal)[upper - 1], high - low
    # Where the outer curves touch, the chart's whole width gives the scale.
    slopes = np.where(widths > 0, slopes, normal[-1] - normal[0])
    widths = np.where(widths > 0, widths, curves[:, -1] - curves[:, 0])
    start = np.where(y > high, normal[upper], normal[upper - 1])
    with np.errstate(divide="ignore", invalid="ignore"):
        return start + slopes * (y - np.where(y > high, high, low)) / widths


def expected_shortfall(quantiles: Array, means: Array, taus: Array, levels: Array) -> Array:
    """Return the mean response beyond each quantile curve (Taylor 2008), as (rows, levels).

    Above the curve q at the level s it is q + (q − m)(1 − τ) / ((2τ − 1)(1 − s)), with m the mean.
    """
    factors = np.where(levels >= 0.5, (1 - taus) / (1 - levels), -taus / levels)
    return quantiles + (quantiles - means) * factors / (2 * taus - 1)

"""What is read from fitted quantile curves: z-scores and the expected shortfall."""

import numpy as np

from sklearn_geee._typing import Array


def interpolate_z_scores(y: Array, curves: Array, normal_quantiles: Array) -> Array:
    """Return the z-score of each response, by linear interpolation between the quantile curves.

    `curves` has the shape (rows, levels), with the levels in rising order, and `normal_quantiles`
    has the z of each level. Beyond the outermost curves, the nearest segment is extended.
    """
    rows = np.arange(len(y))
    upper = (curves < y[:, None]).sum(axis=1).clip(1, len(normal_quantiles) - 1)
    y_lower, y_upper = curves[rows, upper - 1], curves[rows, upper]
    z_lower, z_upper = normal_quantiles[upper - 1], normal_quantiles[upper]
    # Where the two outer curves touch, the whole width of the chart gives the scale.
    are_apart = y_upper > y_lower
    z_width = np.where(are_apart, z_upper - z_lower, normal_quantiles[-1] - normal_quantiles[0])
    y_width = np.where(are_apart, y_upper - y_lower, curves[:, -1] - curves[:, 0])
    is_above = y > y_upper
    y_start, z_start = np.where(is_above, y_upper, y_lower), np.where(is_above, z_upper, z_lower)
    with np.errstate(divide="ignore", invalid="ignore"):
        return z_start + z_width * (y - y_start) / y_width


def expected_shortfall(quantiles: Array, means: Array, taus: Array, levels: Array) -> Array:
    """Return the mean response beyond each quantile curve (Taylor 2008), as (rows, levels).

    With the mean m, and the curve q at the level s ≥ 0.5, the mean above the curve is
    q + (q − m)(1 − τ) / ((2τ − 1)(1 − s)). For s < 0.5, the mean below the curve is
    q − (q − m)·τ / ((2τ − 1)·s).
    """
    factors = np.where(levels >= 0.5, (1 - taus) / (1 - levels), -taus / levels)
    return quantiles + (quantiles - means) * factors / (2 * taus - 1)

"""Simultaneous (sup-t) bands, and the adjusted p-values that agree with them.

A band holds for a whole family of estimates if its critical value is a quantile of max|Tⱼ|, where T
is multivariate t with the correlation of the estimates. See Montiel Olea and Plagborg-Møller (2019)
for the bands, and Hothorn, Bretz and Westfall (2008) for the p-values.
"""

from collections.abc import Sequence

import numpy as np
from scipy import stats
from scipy.special import chdtri, ndtri, stdtr, stdtrit

from sklearn_geee._core.influence import symmetric_root
from sklearn_geee._typing import Array

# The distribution of max|T| is integrated over quasi-random points, which are fixed so that the
# answer is repeatable. In many dimensions the maximum varies less, so fewer points suffice.
_N_POINTS, _N_POINTS_IN_MANY_DIMENSIONS, _MANY_DIMENSIONS = 2**15, 2**13, 128
_CHUNK_POINTS = 1024


def adjust_for_multiplicity(
    gradients: Array, p_values: Array, covariance: Array, df: float, level: float
) -> tuple[Array, Array]:
    """Return the tail probabilities that make intervals simultaneous, and the adjusted p-values.

    Both are kept between their pointwise values and Bonferroni's.

    Parameters
    ----------
    gradients : ndarray of shape (families, estimates, q·rank)
        Each estimate's gradient in θ. Each family is adjusted on its own, and an estimate with no
        variance does not count in it.
    p_values : ndarray of shape (families, estimates)
        The pointwise two-sided p-values.
    covariance : ndarray of shape (q·rank, q·rank)
        The covariance of θ.
    df : float
        The degrees of freedom of T, which are infinite for the normal.
    level : float
        The probability that all the intervals of a family hold together.

    Returns
    -------
    tails : ndarray of shape (families, estimates)
        The probability that each interval may leave beyond each of its limits.
    adjusted : ndarray of shape (families, estimates)
        One minus the level at which the band first contains each estimate's null value.
    """
    covariance = np.nan_to_num(covariance)
    factors = [_correlation_factor(family, covariance) for family in gradients]
    tails, adjusted = np.empty(p_values.shape), np.empty(p_values.shape)
    pointwise_tail = (1 - level) / 2
    for family, maxima in enumerate(_draw_maxima(factors, df)):
        n_estimates = max(factors[family].shape[1], 1)
        tail = stdtr(df, -np.quantile(maxima, level))
        tails[family] = np.clip(tail, pointwise_tail / n_estimates, pointwise_tail)
        adjusted[family] = _adjusted_p_values(p_values[family], maxima, df, n_estimates)
    return tails, adjusted


def _adjusted_p_values(p_values: Array, maxima: Array, df: float, n_estimates: int) -> Array:
    """Return P(max|T| > |t|) for the t behind each p-value, from the sorted draws of max|T|."""
    statistics = -stdtrit(df, p_values.clip(1e-300) / 2)
    below = np.interp(statistics, maxima, np.linspace(0, 1, len(maxima)))
    # Beyond the largest draw, only Bonferroni's bound is known.
    beyond = np.maximum(1 - below, 1 / len(maxima))
    return np.clip(beyond, p_values, n_estimates * p_values)


def _draw_maxima(factors: Sequence[Array], df: float) -> Array:
    """Return draws of max|T| in rising order, of shape (families, points).

    T = zᵀL / √(χ²/df), where z is standard normal and L is the family's factor.
    """
    n_dimensions = max(len(factor) for factor in factors)
    n_points = _N_POINTS if n_dimensions <= _MANY_DIMENSIONS else _N_POINTS_IN_MANY_DIMENSIONS
    sequence = stats.qmc.Sobol(n_dimensions + 1, seed=0)  # the last coordinate gives the χ²
    maxima = []
    for _ in range(n_points // _CHUNK_POINTS):
        uniform = sequence.random(_CHUNK_POINTS).clip(1e-12, 1 - 1e-12)
        draws = ndtri(uniform[:, :n_dimensions])
        if df < np.inf:
            draws /= np.sqrt(chdtri(df, 1 - uniform[:, n_dimensions:]) / df)
        by_family = (draws[:, : len(factor)] @ factor for factor in factors)
        maxima.append([abs(statistics).max(axis=1, initial=0) for statistics in by_family])
    return np.sort(np.hstack(maxima))


def _correlation_factor(gradients: Array, covariance: Array) -> Array:
    """Return L such that LᵀL is the correlation matrix of the estimates that have a variance.

    L has a column for each of those. It has as many rows, or one for each element of θ if that is
    fewer.
    """
    with_theta = gradients @ covariance  # each estimate's covariance with θ
    variances = np.vecdot(with_theta, gradients)
    has_variance = variances > 0
    std = np.sqrt(variances[has_variance])[:, None]
    gradients, with_theta = gradients[has_variance] / std, with_theta[has_variance] / std
    if len(gradients) <= len(covariance):
        return symmetric_root(with_theta @ gradients.T)
    return symmetric_root(covariance) @ gradients.T

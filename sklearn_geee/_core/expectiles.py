"""The tilted residual that defines an expectile, and the expectiles of known distributions.

The τ-expectile of Y is the t that minimises E ψ·(Y − t)², where ψ is τ if Y > t and otherwise 1 − τ
(Newey and Powell 1987). So it solves E ψ·(Y − t) = 0.
"""

from collections.abc import Callable
from functools import lru_cache
from math import exp, pi, sqrt

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr, ndtri

from sklearn_geee._typing import Array


def tilt(residuals: Array, tau: float) -> Array:
    """Return the tilted residuals u = ψ·r, where ψ is τ if r > 0 and otherwise 1 − τ."""
    # At either sign of r, ψ·r is the larger of τ·r and (1 − τ)·r if τ > 0.5, and else the smaller.
    pick = np.maximum if tau > 0.5 else np.minimum
    tilted = tau * residuals
    return pick(tilted, (1 - tau) * residuals, out=tilted)


def distribution_expectile(tau: float, mean: float, excess: Callable[[float], float]) -> float:
    """Return the τ-expectile of a distribution, from its mean and `excess(t)` = E max(Y − t, 0).

    It is the root of E ψ·(Y − t) = (2τ − 1)·excess(t) + (1 − τ)·(mean − t), which falls with t.
    """

    def mean_tilted(t: float) -> float:
        return (2 * tau - 1) * excess(t) + (1 - tau) * (mean - t)

    half_width = 1.0
    while mean_tilted(mean + half_width) > 0 or mean_tilted(mean - half_width) < 0:
        half_width *= 2
    return float(brentq(mean_tilted, mean - half_width, mean + half_width, xtol=1e-14))


@lru_cache(maxsize=256)
def normal_expectile(tau: float) -> float:
    """Return the τ-expectile of the standard normal distribution."""
    return distribution_expectile(tau, 0.0, normal_excess)


def normal_tau(quantile_level: float) -> float:
    """Return the τ at which the standard normal's expectile equals its quantile at this level.

    At that quantile z, τ = E max(z − Z, 0) / E |Z − z|.
    """
    quantile = ndtri(quantile_level)
    below, above = normal_excess(-quantile), normal_excess(quantile)
    return below / (below + above)


def normal_excess(t: float) -> float:
    """Return E max(Z − t, 0) = φ(t) − t·Φ(−t) for a standard normal Z."""
    return float(exp(-t * t / 2) / sqrt(2 * pi) - t * ndtr(-t))

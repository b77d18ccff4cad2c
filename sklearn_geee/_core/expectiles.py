"""Expectiles of distributions, and the asymmetric residual that defines them."""

from collections.abc import Callable
from functools import lru_cache
from math import exp, pi, sqrt

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr, ndtri

from sklearn_geee._typing import Array


def tilt(residuals: Array, tau: float) -> Array:
    """ψ·r, where ψ is τ above zero and 1 − τ elsewhere."""
    pick = np.maximum if tau > 0.5 else np.minimum
    tilted = tau * residuals
    return pick(tilted, (1 - tau) * residuals, out=tilted)


def law_expectile(tau: float, mean: float, excess: Callable[[float], float]) -> float:
    """The expectile of a law with the given mean and `excess(t)` = E max(Y − t, 0)."""

    def balance(t: float) -> float:
        return (2 * tau - 1) * excess(t) + (1 - tau) * (mean - t)

    reach = 1.0
    while balance(mean + reach) > 0 or balance(mean - reach) < 0:
        reach *= 2
    return float(brentq(balance, mean - reach, mean + reach, xtol=1e-14))


def normal_excess(t: float) -> float:
    return float(exp(-t * t / 2) / sqrt(2 * pi) - t * ndtr(-t))


@lru_cache(maxsize=256)
def normal_expectile(tau: float) -> float:
    return law_expectile(tau, 0.0, normal_excess)


def normal_tau(share: float) -> float:
    """The τ whose standard-normal expectile has `share` of the law below it."""
    below, above = normal_excess(-ndtri(share)), normal_excess(ndtri(share))
    return below / (below + above)

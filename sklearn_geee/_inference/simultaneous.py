"""Bands that hold for several estimates at once (sup-t), and the p-values that go with them."""

from typing import NamedTuple

import numpy as np
from scipy import stats
from scipy.special import chdtri, ndtri, stdtr, stdtrit

from sklearn_geee._core.influence import symmetric_root
from sklearn_geee._typing import Array

# Quasi-random points stand in for an integral; a fixed set keeps the answer repeatable. In many
# dimensions the largest of many estimates varies less, and fewer points do.
_POINTS, _POINTS_IF_WIDE, _WIDE = 2**15, 2**13, 128
_CHUNK = 1024


class MaxT(NamedTuple):
    """The law of the largest |T| in a family of estimates."""

    draws: Array  # in rising order
    df: float
    n_estimates: int

    def pointwise_tail(self, level: float) -> float:
        """What each interval may leave beyond each arm, for all to hold together."""
        alone = (1 - level) / 2
        tail = stdtr(self.df, -np.quantile(self.draws, level))
        return float(np.clip(tail, alone / self.n_estimates, alone))

    def adjusted(self, p_values: Array) -> Array:
        """The level at which each estimate's band first holds the null."""
        statistics = -stdtrit(self.df, p_values.clip(1e-300) / 2)
        below = np.interp(statistics, self.draws, np.linspace(0, 1, len(self.draws)))
        # Beyond the draws, only Bonferroni's bound is known.
        beyond = np.maximum(1 - below, 1 / len(self.draws))
        return np.clip(beyond, p_values, self.n_estimates * p_values)


def max_t_distributions(families: list[Array], covariance: Array, df: float) -> list[MaxT]:
    """Each family is some gradients (estimates, size of θ), and `covariance` is that of θ."""
    covariance = np.nan_to_num(covariance)
    roots = [_root(rows, covariance) for rows in families]
    width = max(len(root) for root in roots)
    sequence, maxima = stats.qmc.Sobol(width + 1, seed=0), []
    for _ in range((_POINTS if width <= _WIDE else _POINTS_IF_WIDE) // _CHUNK):
        uniform = sequence.random(_CHUNK).clip(1e-12, 1 - 1e-12)
        normal = ndtri(uniform[:, :width])
        if df < np.inf:
            normal /= np.sqrt(chdtri(df, 1 - uniform[:, width:]) / df)
        maxima.append([abs(normal[:, : len(root)] @ root).max(axis=1, initial=0) for root in roots])
    draws = np.sort(np.hstack(maxima))
    return [MaxT(one, df, max(root.shape[1], 1)) for one, root in zip(draws, roots, strict=True)]


def _root(rows: Array, covariance: Array) -> Array:
    """L with LᵀL the correlation of the estimates, and as few rows as they or θ have."""
    spread = rows @ covariance
    variances = np.vecdot(spread, rows)
    is_known = variances > 0
    std = np.sqrt(variances[is_known])[:, None]
    rows, spread = rows[is_known] / std, spread[is_known] / std
    if len(rows) <= len(covariance):
        return symmetric_root(spread @ rows.T)
    return symmetric_root(covariance) @ rows.T

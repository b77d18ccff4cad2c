"""Intervals that allow for the skewness and the heavy tails of the clusters' influence.

In a tail, a few clusters carry the estimate. A sample that lacks them has both an estimate too
near the centre and too small a standard error, so the studentised estimate T is skewed. Hall's
(1992) monotone cubic removes that skewness, and Satterthwaite's degrees of freedom allow for the
noise in the standard error.
"""

import numpy as np
from scipy import stats

from sklearn_geee._inference.result import Result
from sklearn_geee._typing import Array


class SkewedReference:
    """The distribution of T for each coefficient, as (expectiles, terms)."""

    def __init__(self, result: Result) -> None:
        if result.cov_type != "bias_reduced":
            raise ValueError("Skew-corrected intervals need a fit with cov_type='bias_reduced'.")
        shape = len(result.expectiles), len(result.basis.aliased)
        unknown = np.full((2, *shape), np.nan)
        skewness, kurtosis = unknown if result.influence_shape is None else result.influence_shape
        self._bend = skewness / 3
        most = max(result.residual_df, 1)
        self._df = 2 / np.maximum(kurtosis - 1 / result.n_clusters, 2 / most)

    def p_values(self, statistics: Array) -> Array:
        bent = self._bend * statistics
        straightened = statistics * (1 + bent + bent**2 / 3) + self._bend / 2
        return 2 * stats.t.sf(abs(straightened), self._df)

    def bounds(self, level: float) -> tuple[Array, Array]:
        """The range that holds T with probability `level`."""
        critical = stats.t.isf((1 - level) / 2, self._df)
        return self._invert(-critical), self._invert(critical)

    def _invert(self, straightened: Array) -> Array:
        shifted = straightened - self._bend / 2
        root = np.cbrt(1 + 3 * self._bend * shifted)
        return 3 * shifted / (root**2 + root + 1)  # (root − 1) / bend, but finite at zero

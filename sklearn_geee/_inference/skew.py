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
    """The distribution of T, from Σd³ and Σd⁴ of an influence that is scaled to Σd² = 1."""

    def __init__(self, skewness: Array, kurtosis: Array, n_clusters: int, most_df: Array) -> None:
        self._bend = skewness / 3
        self._df = 2 / np.maximum(kurtosis - 1 / n_clusters, 2 / most_df)

    @classmethod
    def of_terms(cls, result: Result) -> "SkewedReference":
        """For each coefficient, as (expectiles, terms)."""
        shape = result.influence_shape
        if shape is None:
            if result.converged and not result.withheld:
                raise ValueError(
                    "This estimator was stored by release 0.1.0 without what skew-corrected "
                    "intervals need. Fit it again."
                )
            shape = np.full((2, len(result.expectiles), len(result.basis.aliased)), np.nan)
        return cls(shape[0], shape[1], result.n_clusters, result.cautious_df())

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

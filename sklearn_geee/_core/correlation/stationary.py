"""The stationary correlation, with one α for each lag. R is a banded Toeplitz matrix."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import solveh_banded, toeplitz

from sklearn_geee._checks import check_count
from sklearn_geee._core.correlation.base import (
    Clusters,
    Moments,
    Schedule,
    WorkingCorrelation,
    check_step,
    shrinkage,
)
from sklearn_geee._core.correlation.matrices import distances
from sklearn_geee._typing import Array

_MAX_LAGS = 100
# For a series of more steps than this, the spectral density stands in for the eigenvalues.
_LONG_SERIES = 200


@dataclass(frozen=True, eq=False)
class Stationary(WorkingCorrelation):
    """Rows d steps apart have correlation `alpha[d - 1]`, and none beyond `max_lag` steps.

    Every gap must be a whole number of steps.

    Parameters
    ----------
    max_lag : int, default=None
        The m of an m-dependent structure, at most 100. By default every lag in the data has a
        correlation, which is the Toeplitz structure.
    alpha : sequence of float, default=None
        Held at these values if given; otherwise estimated.
    step : float, default=None
        The length of one step; by default the median gap between consecutive visits.

    Examples
    --------
    >>> Stationary(alpha=[0.5, 0.2]).matrix([0, 1, 2, 3])[0].tolist()
    [1.0, 0.5, 0.2, 0.0]
    """

    max_lag: int | None = None
    alpha: Sequence[float] | None = None
    step: float | None = None

    def __post_init__(self) -> None:
        if self.alpha is not None:
            object.__setattr__(self, "alpha", tuple(map(float, self.alpha)))

    @property
    def n_parameters(self) -> int:
        return (self.max_lag or _MAX_LAGS) if self.alpha is None else 0

    def matrix(self, times: ArrayLike) -> Array:
        steps = distances(times) / (self.step or 1.0)
        if not np.allclose(steps, steps.round()):
            raise ValueError(
                f"times must be whole steps of {self.step or 1:g} apart. Give such times, or a "
                "`step` that divides every gap."
            )
        return self._at_steps(steps)

    def prepare(self, schedule: Schedule) -> "Stationary":
        check_step(self.step)
        step = self.step or schedule.step
        if not schedule._statistics.has_whole_steps(step):
            raise ValueError(
                f"The stationary correlation needs every gap to be a whole number of steps of "
                f"{step:g}. Give a step that divides every gap, as in Stationary(step=1), or use "
                "correlation='ar1'."
            )
        max_lag = self.max_lag
        if max_lag is None:
            longest = max(round(schedule.duration / step), 1)
            max_lag = longest if self.alpha is None else len(self.alpha)
        if check_count("max_lag", max_lag) > _MAX_LAGS:
            raise ValueError(
                f"The stationary correlation has a limit of {_MAX_LAGS} lags, and this one has "
                f"{max_lag}. Give fewer, as in Stationary(max_lag=3)."
            )
        prepared = Stationary(max_lag, self.alpha, step)
        if self.alpha is not None and len(self.alpha) != max_lag:
            raise ValueError(f"alpha needs one value per lag: {max_lag}, not {len(self.alpha)}.")
        if self.alpha is not None and not prepared._smallest_eigenvalue(schedule) > 1e-10:
            raise ValueError(
                f"With alpha={self.alpha}, the stationary correlation is not positive definite "
                "over the time span of the longest cluster. Move the values toward zero."
            )
        return prepared

    def sums(self, residuals: Array, clusters: Clusters) -> Array:
        """Return Σ w·u·u′, Σ w and the count of the pairs at each lag, as (max_lag, 3)."""
        max_lag = self._known(self.max_lag)
        n_bins = max_lag + 2  # the bins of lag 0 and of all longer lags are dropped at the end
        sums = np.zeros((3, n_bins))
        # Every gap is at least one step, so rows more than `max_lag` apart have a longer lag.
        for offset in range(1, min(max_lag + 1, clusters.sizes.max())):
            first, second = clusters.pairs(offset)
            lags = self._lags((clusters.times[second] - clusters.times[first]) / self.step)
            weights = clusters._index.pair_weights(first, second)
            products = weights * residuals[first] * residuals[second]
            sums[0] += np.bincount(lags, products, minlength=n_bins)
            sums[1] += np.bincount(lags, weights, minlength=n_bins)
            sums[2] += np.bincount(lags, minlength=n_bins)
        return sums.T[1:-1]

    def estimate(self, moments: Moments) -> "Stationary":
        """Return the structure with αₖ = Σ u·u′ / ((Pₖ − p) σ²) at each lag k.

        The sum is over the Pₖ pairs of rows that are k steps apart within a cluster. A lag with p
        pairs or fewer gets zero. The result need not be positive definite until it is shrunk.
        """
        alpha = [moments.correlation(at_lag) for at_lag in moments.sums]
        return Stationary(self.max_lag, alpha, self.step)

    def shrink(self, floor: float, schedule: Schedule) -> "Stationary":
        factor = shrinkage(self._smallest_eigenvalue(schedule), floor)
        if factor == 1:
            return self
        alpha = [factor * value for value in self._known(self.alpha)]
        return Stationary(self.max_lag, alpha, self.step)

    def solve(self, values: Array, clusters: Clusters) -> Array:
        """Return R⁻¹·values, cluster by cluster, for `values` of shape (..., n_rows).

        The clusters' matrices together make one banded matrix, so one banded Cholesky serves all.
        """
        n_bands = min(self._known(self.max_lag) + 1, clusters.sizes.max())
        if n_bands == 1:
            return values
        bands = np.zeros((n_bands, values.shape[-1]))
        bands[0] = 1.0
        for offset in range(1, n_bands):
            first, second = clusters.pairs(offset)
            gaps = clusters.times[second] - clusters.times[first]
            bands[offset, first] = self._at_steps(gaps / self.step)
        return solveh_banded(bands, values.T, lower=True, check_finite=False).T

    def _lags(self, steps: Array) -> Array:
        """Return the steps as whole lags, where `max_lag` + 1 stands for all longer ones."""
        max_lag = self.max_lag or len(self.alpha or ())
        return np.minimum(steps.round(), max_lag + 1).astype(int)

    def _at_steps(self, steps: Array) -> Array:
        """Return the correlation of rows that are the given numbers of steps apart."""
        return np.array([1.0, *self._known(self.alpha), 0.0])[self._lags(steps)]

    def _smallest_eigenvalue(self, schedule: Schedule) -> float:
        """Return a lower bound on the eigenvalues of every cluster's R.

        Each R is a submatrix of that of the longest cluster with no visit missed, so the smallest
        eigenvalue of that matrix is such a bound. For a long series it tends, from above, to the
        minimum of the spectral density 1 + 2 Σ αₖ·cos kω, which is then used.
        """
        length = round(schedule.duration / self._known(self.step)) + 1
        by_lag = self._at_steps(np.arange(min(length, _LONG_SERIES)))
        if length <= _LONG_SERIES:
            return float(np.linalg.eigvalsh(toeplitz(by_lag))[0])
        spectral_density = 2 * np.fft.rfft(by_lag, 2**17).real - 1
        return float(spectral_density.min())

    def _describe(self) -> str:
        if self.alpha is None:
            return self.name + ("" if self.max_lag is None else f", max_lag = {self.max_lag}")
        shown = ", ".join(f"{value:.3g}" for value in self.alpha[:4])
        return f"{self.name}, alpha = {shown}" + (", ..." if len(self.alpha) > 4 else "")

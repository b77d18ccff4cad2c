"""One correlation for each distance in time."""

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

_LIMIT = 100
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
        return (self.max_lag or _LIMIT) if self.alpha is None else 0

    def matrix(self, times: ArrayLike) -> Array:
        steps = distances(times) / (self.step or 1.0)
        if not np.allclose(steps, steps.round()):
            raise ValueError(f"times must be whole steps of {self.step or 1:g} apart.")
        return self._at(steps)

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
        if check_count("max_lag", max_lag) > _LIMIT:
            raise ValueError(
                f"The stationary correlation has a limit of {_LIMIT} lags, and this one has "
                f"{max_lag}. Give fewer, as in Stationary(max_lag=3)."
            )
        prepared = Stationary(max_lag, self.alpha, step)
        if self.alpha is not None and len(self.alpha) != max_lag:
            raise ValueError(f"alpha needs one value per lag: {max_lag}, not {len(self.alpha)}.")
        if self.alpha is not None and not prepared._smallest_eigenvalue(schedule) > 1e-10:
            raise ValueError(f"alpha={self.alpha} is not positive definite here. Shrink it.")
        return prepared

    def sums(self, residuals: Array, clusters: Clusters) -> Array:
        max_lag = self._known(self.max_lag)
        sums = np.zeros((3, max_lag + 2))
        for offset in range(1, min(max_lag + 1, clusters.sizes.max())):
            first, second = clusters.pairs(offset)
            lags = self._lags((clusters.times[second] - clusters.times[first]) / self.step)
            weights = clusters._index.pair_weights(first, second)
            products = weights * residuals[first] * residuals[second]
            sums += [np.bincount(lags, part, sums.shape[1]) for part in (products, weights, None)]
        return sums.T[1:-1]

    def estimate(self, moments: Moments) -> "Stationary":
        alpha = [moments.correlation(at_lag) for at_lag in moments.sums]
        return Stationary(self.max_lag, alpha, self.step)

    def shrink(self, floor: float, schedule: Schedule) -> "Stationary":
        kept = shrinkage(self._smallest_eigenvalue(schedule), floor)
        if kept == 1:
            return self
        return Stationary(
            self.max_lag, [kept * value for value in self._known(self.alpha)], self.step
        )

    def solve(self, values: Array, clusters: Clusters) -> Array:
        n_bands = min(self._known(self.max_lag) + 1, clusters.sizes.max())
        bands = np.zeros((n_bands, values.shape[-1]))
        if len(bands) == 1:
            return values
        bands[0] = 1.0
        for offset in range(1, len(bands)):
            first, second = clusters.pairs(offset)
            gaps = clusters.times[second] - clusters.times[first]
            bands[offset, first] = self._at(gaps / self.step)
        return solveh_banded(bands, values.T, lower=True, check_finite=False).T

    def _lags(self, steps: Array) -> Array:
        """Whole lags, with one past the last standing for all that are longer."""
        last = self.max_lag or len(self.alpha or ())
        return np.minimum(steps.round(), last + 1).astype(int)

    def _at(self, steps: Array) -> Array:
        return np.array([1.0, *self._known(self.alpha), 0.0])[self._lags(steps)]

    def _smallest_eigenvalue(self, schedule: Schedule) -> float:
        """Of the longest cluster with no visit missed, which bounds all others from below."""
        length = round(schedule.duration / self._known(self.step)) + 1
        column = self._at(np.arange(min(length, _LONG_SERIES)))
        if length <= _LONG_SERIES:
            return float(np.linalg.eigvalsh(toeplitz(column))[0])
        # For a long series it tends, from above, to the minimum of the spectral density.
        return float((2 * np.fft.rfft(column, 2**17).real - 1).min())

    def _describe(self) -> str:
        if self.alpha is None:
            return self.name + ("" if self.max_lag is None else f", max_lag = {self.max_lag}")
        shown = ", ".join(f"{value:.3g}" for value in self.alpha[:4])
        return f"{self.name}, alpha = {shown}" + (", ..." if len(self.alpha) > 4 else "")

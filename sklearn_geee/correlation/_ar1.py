"""A correlation that decays with the distance in time."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import brentq

from sklearn_geee._panel.blocks import Block, pick
from sklearn_geee._panel.clusters import Clusters
from sklearn_geee._panel.schedule import Schedule
from sklearn_geee._typing import Array
from sklearn_geee.correlation._base import (
    Moments,
    WorkingCorrelation,
    check_alpha,
    check_step,
    not_estimated,
)
from sklearn_geee.correlation._matrices import distances

# From this many rows, working column by column keeps the temporaries in cache.
_LONG_COLUMN = 2048


@dataclass(frozen=True, eq=False)
class AR1(WorkingCorrelation):
    """Rows d steps apart have correlation `alpha ** d`. Gaps may be uneven.

    Parameters
    ----------
    alpha : float, default=None
        Held at this value if given; otherwise estimated. It can be negative only if every
        gap is a whole number of steps.
    step : float, default=None
        The length of one step; by default the median gap between consecutive visits.

    Examples
    --------
    >>> AR1(0.5, step=30).matrix([30, 60, 120])[0].tolist()
    [1.0, 0.5, 0.125]
    """

    alpha: float | None = None
    step: float | None = None

    @property
    def n_parameters(self) -> int:
        return int(self.alpha is None)

    def matrix(self, times: ArrayLike) -> Array:
        steps = distances(times) / (self.step or 1.0)
        if self.alpha is not None and self.alpha < 0 and not np.allclose(steps, steps.round()):
            raise ValueError(f"A negative alpha needs times in whole steps of {self.step or 1:g}.")
        return self._power(steps)

    def prepare(self, schedule: Schedule) -> "AR1":
        check_alpha(self.alpha)
        check_step(self.step)
        step = self.step or schedule.step
        if self.alpha is not None and self.alpha < 0 and not schedule._whole_steps(step):
            raise ValueError(
                f"A negative ar1 alpha needs every gap to be a whole number of steps of {step:g}. "
                "Give a `step` that divides every gap, or an alpha of zero or more."
            )
        return AR1(self.alpha, step)

    def sums(self, residuals: Array, clusters: Clusters) -> Array:
        def over_neighbours(values: Array) -> float:
            return float((values[1:] * values[:-1]) @ clusters._linked)

        count = len(residuals) - len(clusters.sizes)
        weight = count if clusters.weights is None else over_neighbours(clusters._root_weights)
        return np.array([over_neighbours(clusters._root_weigh(residuals)), weight, count])

    def estimate(self, moments: Moments) -> "AR1":
        assert self.step is not None
        target, gaps = moments.correlation(moments.sums), moments.schedule._gaps
        if target == 0 or target >= 1 or gaps.values.tolist() == [self.step]:
            return AR1(target, self.step)
        steps, shares = gaps.values / self.step, gaps.weights / gaps.weights.sum()
        if target > 0:
            alpha = brentq(lambda a: shares @ a**steps - target, 0, 1 + 1e-12, xtol=1e-15)
        elif moments.schedule._whole_steps(self.step):
            alpha = _negative_root(steps.round(), shares, target)
        else:
            alpha = 0.0
        return AR1(float(alpha), self.step)

    def shrink(self, floor: float, schedule: Schedule) -> "AR1":
        # On whole steps, every eigenvalue exceeds (1 − |α|) / (1 + |α|) at any cluster size.
        assert self.alpha is not None
        limit = (1 - floor) / (1 + floor)
        if abs(self.alpha) <= limit:
            return self
        return AR1(limit if self.alpha > 0 else -limit, self.step)

    def solve(self, values: Array, clusters: Clusters) -> Array:
        # R⁻¹ = LᵀDL, where L takes from each row its prediction from the row before.
        carried = self._neighbour_correlations(clusters)
        precision = 1 / (1 - carried * carried)
        solved = np.empty(values.shape)
        by_column = values.ndim == 2 and len(carried) > _LONG_COLUMN
        for source, target in zip(values, solved, strict=True) if by_column else [(values, solved)]:
            target[..., 0] = source[..., 0]
            later = target[..., 1:]
            np.multiply(source[..., :-1], carried, out=later)
            np.subtract(source[..., 1:], later, out=later)
            later *= precision
            target[..., :-1] -= carried * later
        return solved

    def _products(self, block: Block, rows: Array) -> tuple[Array, Array]:
        gaps, X = block.clusters._gap_counts[0], block.X
        if len(gaps) != 1 or len(block.y) <= _LONG_COLUMN:
            return super()._products(block, rows)
        # With even gaps, (1 − α²)R⁻¹ is a quadratic in α whose matrices are worked out once.
        alpha = self._power(gaps / (self.step or 1.0)).item()
        adjacent, ends = block.neighbour_grams
        information = (1 + alpha**2) * block.gram - alpha**2 * ends - alpha * adjacent
        links = np.concatenate([[0.0], block.clusters._linked, [0.0]])
        before, after, picked = links[rows], links[rows + 1], pick(X, rows)
        solved = picked * (1 + alpha**2 * (before + after - 1))
        for offset, linked in ((-1, before), (1, after)):
            neighbours = pick(X, rows + offset)
            neighbours *= alpha * linked
            solved -= neighbours
        return information / (1 - alpha**2), solved @ picked.T / (1 - alpha**2)

    def _neighbour_correlations(self, clusters: Clusters) -> Array:
        """Between each row and the next; zero across clusters."""
        gaps, step = clusters._gap_counts[0], self.step or 1.0
        if len(gaps) == 1:
            return clusters._linked * self._power(gaps / step)
        carried = self._power(np.diff(clusters.times) * clusters._linked / step) * clusters._linked
        # Times that differ by rounding alone would make R singular.
        return np.minimum(carried, 1 - 1e-12)

    def _power(self, steps: Array) -> Array:
        if self.alpha is None:
            raise not_estimated(self)
        return self.alpha ** (steps.round() if self.alpha < 0 else steps)

    def _describe(self) -> str:
        alpha = "" if self.alpha is None else f", alpha = {self.alpha:.4g}"
        return self.name + alpha + ("" if self.step is None else f" per step of {self.step:.6g}")


def _negative_root(steps: Array, shares: Array, target: float) -> float:
    """The α < 0 nearest zero with mean(α^steps) = target, or the closest if even gaps bar it."""
    grid = np.linspace(0, -1, 257)
    excess = grid[:, None] ** steps @ shares - target
    if excess.min() > 0:
        return float(grid[excess.argmin()])
    past = int((excess <= 0).argmax())
    return brentq(lambda a: shares @ a**steps - target, grid[past], grid[past - 1], xtol=1e-15)

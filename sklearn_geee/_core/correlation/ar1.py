"""A correlation that decays with the distance in time."""

from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import brentq

from sklearn_geee._core.blocks import Block, take_rows
from sklearn_geee._core.cluster_index import ClusterIndex
from sklearn_geee._core.correlation.base import (
    Clusters,
    Moments,
    Schedule,
    WorkingCorrelation,
    check_alpha,
    check_step,
    eigenvalue_floor,
    product_over_rows,
)
from sklearn_geee._core.correlation.matrices import as_times, distances
from sklearn_geee._typing import Array

# What two visits at all but the same time are given, in place of a correlation of nearly 1.
_AT_A_TIE = 0.9
_NEAR_TIE = 0.1  # of a step. Longer gaps are ordinary, and cost at most a tenfold lower eigenvalue.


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
    limit : float, default=None
        Set by the fit if some visits are so close that R would be nearly singular. Neighbours
        whose correlation would pass it get less: down to 0.9, or `alpha`, at a tie.

    Examples
    --------
    >>> AR1(0.5, step=30).matrix([30, 60, 120])[0].tolist()
    [1.0, 0.5, 0.125]
    """

    alpha: float | None = None
    step: float | None = None
    limit: float | None = field(default=None, repr=False, kw_only=True)

    @property
    def n_parameters(self) -> int:
        return int(self.alpha is None)

    def matrix(self, times: ArrayLike) -> Array:
        steps = distances(times) / (self.step or 1.0)
        if self.alpha is not None and self.alpha < 0 and not np.allclose(steps, steps.round()):
            raise ValueError(f"A negative alpha needs times in whole steps of {self.step or 1:g}.")
        if self.limit is None:
            return self._power(steps)
        # The correlation of two rows is the product of those of the neighbours between them.
        visits, which = np.unique(as_times(times), return_inverse=True)
        decays = -np.log(self._between(np.diff(visits)).clip(1e-300))
        return np.exp(-distances(np.append(0, decays.cumsum())[which]))

    def prepare(self, schedule: Schedule) -> "AR1":
        check_alpha(self.alpha)
        check_step(self.step)
        step = self.step or schedule.step
        if (
            self.alpha is not None
            and self.alpha < 0
            and not schedule._statistics.has_whole_steps(step)
        ):
            raise ValueError(
                f"A negative ar1 alpha needs every gap to be a whole number of steps of {step:g}. "
                "Give a `step` that divides every gap, or an alpha of zero or more."
            )
        if self.alpha is None:
            return AR1(None, step)
        floor = eigenvalue_floor(schedule.n_clusters)
        return replace(self, step=step)._held_apart(floor, schedule)

    def sums(self, residuals: Array, clusters: Clusters) -> Array:
        index = clusters._index

        def over_neighbours(values: Array) -> float:
            products = index.as_earlier(values)[:-1] * index.as_later(values)[1:]
            return float(np.dot(products, index.linked))

        count = len(residuals) - len(index.sizes)
        weight = count if index.weights is None else over_neighbours(np.ones(len(residuals)))
        return np.array([over_neighbours(residuals), weight, count])

    def estimate(self, moments: Moments) -> "AR1":
        step = self._known(self.step)
        target, gaps = moments.correlation(moments.sums), moments.schedule._statistics.gaps
        if target == 0 or target >= 1 or gaps.values.tolist() == [self.step]:
            return AR1(target, self.step)
        steps, shares = gaps.values / step, gaps.weights / gaps.weights.sum()
        if target > 0:
            alpha = brentq(lambda a: shares @ a**steps - target, 0, 1 + 1e-12, xtol=1e-15)
        elif moments.schedule._statistics.has_whole_steps(step):
            alpha = _negative_root(steps.round(), shares, target)
        else:
            alpha = 0.0
        return AR1(float(alpha), self.step)

    def shrink(self, floor: float, schedule: Schedule) -> "AR1":
        alpha, limit = self._known(self.alpha), _largest_neighbour(floor)
        if abs(alpha) <= limit:
            return self._held_apart(floor, schedule)
        return AR1(limit if alpha > 0 else -limit, self.step)._held_apart(floor, schedule)

    def _is_at(self, floor: float) -> bool:
        return abs(self.alpha or 0.0) == _largest_neighbour(floor)

    def _held_apart(self, floor: float, schedule: Schedule) -> "AR1":
        """With a `limit`, if near-tied visits would break the floor."""
        alpha, step = self._known(self.alpha), self._known(self.step)
        gaps, limit = schedule._statistics.gaps.values, max(_largest_neighbour(floor), alpha)
        is_close = len(gaps) and gaps[0] < _NEAR_TIE * step and alpha > 0
        if is_close and self.limit is None and alpha ** (gaps[0] / step) > limit:
            return replace(self, limit=limit)
        return self

    def solve(self, values: Array, clusters: Clusters) -> Array:
        # R⁻¹ = LᵀDL. L takes from each row its prediction from the row before, and D divides by
        # the variance that is left.
        carried = self._neighbour_correlations(clusters._index)
        solved = np.array(values, dtype=float)
        solved[..., 1:] = (values[..., 1:] - carried * values[..., :-1]) / (1 - carried**2)
        solved[..., :-1] -= carried * solved[..., 1:]
        return solved

    def _neighbour_correlations(self, index: ClusterIndex) -> Array:
        """Between each row and the next; zero across clusters."""
        gaps = index.gap_counts[0]
        if len(gaps) == 1 and gaps[0] == self.step and self.alpha is not None:
            return self.alpha * index.linked
        if len(gaps) != 1:
            gaps = np.diff(index.times) * index.linked
        return self._between(gaps) * index.linked

    def _between(self, gaps: Array) -> Array:
        """The correlation of neighbours."""
        correlations = self._power(gaps / (self.step or 1.0))
        if self.limit is None or self.alpha is None:
            # Times that differ by rounding alone would make R singular.
            return np.minimum(correlations, 1 - 1e-12)
        # It falls in a line from the limit to the tie, so that the fit is continuous in alpha.
        at_a_tie = min(max(_AT_A_TIE, self.alpha), self.limit)
        return np.interp(correlations, [0, self.limit, 1], [0, self.limit, at_a_tie])

    def _power(self, steps: Array) -> Array:
        alpha = self._known(self.alpha)
        return alpha ** (steps.round() if alpha < 0 else steps)

    def _describe(self) -> str:
        alpha = "" if self.alpha is None else f", alpha = {self.alpha:.4g}"
        return self.name + alpha + ("" if self.step is None else f" per step of {self.step:.6g}")


def _largest_neighbour(floor: float) -> float:
    """With no neighbours' correlation beyond c, every eigenvalue exceeds (1 − c) / (1 + c)."""
    return (1 - floor) / (1 + floor)


def _negative_root(steps: Array, shares: Array, target: float) -> float:
    """The α < 0 nearest zero with mean(α^steps) = target, or the closest if even gaps bar it."""
    grid = np.linspace(0, -1, 257)
    excess = grid[:, None] ** steps @ shares - target
    if excess.min() > 0:
        return float(grid[excess.argmin()])
    past = int((excess <= 0).argmax())
    return brentq(lambda a: shares @ a**steps - target, grid[past], grid[past - 1], xtol=1e-15)


# From this many rows, working column by column keeps the temporaries in cache.
_LONG_COLUMN = 2048


def fast_ar1_solve(structure: AR1, values: Array, index: ClusterIndex) -> Array:
    carried = structure._neighbour_correlations(index)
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


def fast_ar1_products(structure: AR1, block: Block, rows: Array) -> tuple[Array, Array] | None:
    """With even gaps, (1 − α²)R⁻¹ is a quadratic in α whose matrices are worked out once."""
    index, X = block.clusters, block.X
    if len(block.y) <= _LONG_COLUMN or len(index.gap_counts[0]) != 1:
        return None
    alpha = structure._between(index.gap_counts[0]).item()
    adjacent, ends = block.neighbour_grams
    whole = (1 + alpha**2) * block.gram - alpha**2 * ends - alpha * adjacent
    links = np.concatenate([[0.0], index.linked, [0.0]])
    before, after, picked = links[rows], links[rows + 1], take_rows(X, rows)
    solved = picked * (1 + alpha**2 * (before + after - 1))
    for offset, linked in ((-1, before), (1, after)):
        neighbours = take_rows(X, rows + offset)
        neighbours *= alpha * linked
        solved -= neighbours
    return whole / (1 - alpha**2), product_over_rows(solved, picked, index, rows) / (1 - alpha**2)

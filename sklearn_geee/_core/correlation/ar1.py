"""The AR(1) correlation α^d of two rows that are d steps apart, for even or uneven gaps.

*Neighbours* are consecutive rows of a cluster. The correlation of any two rows is the product of
those of the neighbours between them, so R⁻¹ is tridiagonal and is applied in linear time.
"""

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

# Under a `limit`, two visits at almost the same time get this correlation, and not one near 1.
_CORRELATION_AT_A_TIE = 0.9
# A gap below this fraction of a step is a near tie. Longer gaps are left alone, because they lower
# the smallest eigenvalue at most tenfold.
_NEAR_TIE = 0.1
# The fast forms are tuned for blocks with more rows than this, whose temporaries stay in cache only
# if they work column by column.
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
    limit : float, default=None
        Set by the fit if some visits are so close that R would be nearly singular. A correlation
        between consecutive visits that would exceed it is lowered, to between the limit and 0.9
        (or `alpha`, if that is higher). The closer the visits, the more it is lowered.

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
            raise ValueError(
                f"A negative alpha needs times in whole steps of {self.step or 1:g}. Give such "
                "times, or a `step` that divides every gap."
            )
        if self.limit is None:
            return self._power(steps)
        # Products of the neighbours' correlations become distances between cumulative logarithms.
        visits, visit_of_row = np.unique(as_times(times), return_inverse=True)
        decays = -np.log(self._at_gaps(np.diff(visits)).clip(1e-300))
        return np.exp(-distances(np.append(0, decays.cumsum())[visit_of_row]))

    def prepare(self, schedule: Schedule) -> "AR1":
        check_alpha(self.alpha)
        check_step(self.step)
        step = self.step or schedule.step
        is_negative = self.alpha is not None and self.alpha < 0
        if is_negative and not schedule._statistics.has_whole_steps(step):
            raise ValueError(
                f"A negative ar1 alpha needs every gap to be a whole number of steps of {step:g}. "
                "Give a `step` that divides every gap, or an alpha of zero or more."
            )
        if self.alpha is None:
            return AR1(None, step)
        floor = eigenvalue_floor(schedule.n_clusters)
        return replace(self, step=step)._cap_near_ties(floor, schedule)

    def sums(self, residuals: Array, clusters: Clusters) -> Array:
        """Return Σ w·u·u′, Σ w and the count, over the pairs of consecutive rows."""
        index = clusters._index

        def over_neighbours(values: Array) -> float:
            products = index.as_earlier(values)[:-1] * index.as_later(values)[1:]
            return float(np.dot(products, index.linked))

        count = len(residuals) - len(index.sizes)
        weight = count if index.weights is None else over_neighbours(np.ones(len(residuals)))
        return np.array([over_neighbours(residuals), weight, count])

    def estimate(self, moments: Moments) -> "AR1":
        """Return the structure with the α that solves mean(α^d) = Σ u·u′ / ((P − p) σ²).

        The sum and the weighted mean are over the P pairs of consecutive rows, each d steps apart.
        If every gap is one step, α is the right side itself, which is the estimate of Barry,
        Oualkacha and Charpentier (2022) with every pair counted. If the right side is negative and
        some gap is not a whole number of steps, α is zero.
        """
        step, statistics = self._known(self.step), moments.schedule._statistics
        observed, gaps = moments.correlation(moments.sums), statistics.gaps
        # A correlation of 1 or more has no root below 1. It is left for `shrink` to lower.
        if observed == 0 or observed >= 1 or gaps.values.tolist() == [step]:
            return AR1(observed, step)
        steps, proportions = gaps.values / step, gaps.weights / gaps.weights.sum()
        if observed > 0:
            alpha = _root_between(0, 1 + 1e-12, steps, proportions, observed)
        elif statistics.has_whole_steps(step):
            alpha = _negative_root(steps.round(), proportions, observed)
        else:
            alpha = 0.0
        return AR1(float(alpha), step)

    def shrink(self, floor: float, schedule: Schedule) -> "AR1":
        alpha, bound = self._known(self.alpha), _max_neighbour_correlation(floor)
        if abs(alpha) <= bound:
            return self._cap_near_ties(floor, schedule)
        return AR1(bound if alpha > 0 else -bound, self.step)._cap_near_ties(floor, schedule)

    def solve(self, values: Array, clusters: Clusters) -> Array:
        """Return R⁻¹·values, cluster by cluster, for `values` of shape (..., n_rows).

        Let ρ be the correlation of a row with the row before. Then R⁻¹ = LᵀDL, where L subtracts
        from each row ρ times the row before, and D divides by the remaining variance 1 − ρ².
        """
        rho = self._neighbour_correlations(clusters._index)
        solved = np.array(values, dtype=float)
        solved[..., 1:] = (values[..., 1:] - rho * values[..., :-1]) / (1 - rho**2)
        solved[..., :-1] -= rho * solved[..., 1:]
        return solved

    def _is_at_bound(self, floor: float) -> bool:
        """Return whether α is at the bound to which `shrink` moves it under `floor`."""
        return abs(self.alpha or 0.0) == _max_neighbour_correlation(floor)

    def _cap_near_ties(self, floor: float, schedule: Schedule) -> "AR1":
        """Return a copy with a `limit` if nearly tied visits would break the floor, else `self`."""
        alpha, step = self._known(self.alpha), self._known(self.step)
        gaps = schedule._statistics.gaps.values  # the shortest comes first
        limit = max(_max_neighbour_correlation(floor), alpha)
        has_near_tie = len(gaps) > 0 and gaps[0] < _NEAR_TIE * step
        if has_near_tie and self.limit is None and alpha > 0 and alpha ** (gaps[0] / step) > limit:
            return replace(self, limit=limit)
        return self

    def _neighbour_correlations(self, index: ClusterIndex) -> Array:
        """Return each row's correlation with the next, as (rows − 1,). It is 0 across clusters."""
        gaps = index.gap_counts[0]
        if len(gaps) == 1 and gaps[0] == self.step and self.alpha is not None:
            return self.alpha * index.linked
        if len(gaps) != 1:  # a single distinct gap is broadcast to all rows
            gaps = np.diff(index.times) * index.linked
        return self._at_gaps(gaps) * index.linked

    def _at_gaps(self, gaps: Array) -> Array:
        """Return the correlation of neighbours at the given gaps in time, under any `limit`."""
        correlations = self._power(gaps / (self.step or 1.0))
        if self.limit is None or self.alpha is None:
            # Times that differ by rounding alone would make R singular.
            return np.minimum(correlations, 1 - 1e-12)
        # Past the limit it falls linearly to its value at a tie, so the fit is continuous in α.
        at_a_tie = min(max(_CORRELATION_AT_A_TIE, self.alpha), self.limit)
        return np.interp(correlations, [0, self.limit, 1], [0, self.limit, at_a_tie])

    def _power(self, steps: Array) -> Array:
        """Return α^steps. A negative α has only whole powers, so the steps are then rounded."""
        alpha = self._known(self.alpha)
        return alpha ** (steps.round() if alpha < 0 else steps)

    def _describe(self) -> str:
        alpha = "" if self.alpha is None else f", alpha = {self.alpha:.4g}"
        return self.name + alpha + ("" if self.step is None else f" per step of {self.step:.6g}")


def fast_ar1_solve(structure: AR1, values: Array, index: ClusterIndex) -> Array:
    """Return the same as `AR1.solve`, with fewer and smaller temporaries."""
    rho = structure._neighbour_correlations(index)
    precision = 1 / (1 - rho * rho)
    solved = np.empty(values.shape)
    by_column = values.ndim == 2 and len(rho) > _LONG_COLUMN
    parts = zip(values, solved, strict=True) if by_column else [(values, solved)]
    for source, target in parts:
        target[..., 0] = source[..., 0]
        innovations = target[..., 1:]
        np.multiply(source[..., :-1], rho, out=innovations)
        np.subtract(source[..., 1:], innovations, out=innovations)
        innovations *= precision
        target[..., :-1] -= rho * innovations
    return solved


def fast_ar1_products(structure: AR1, block: Block, rows: Array) -> tuple[Array, Array] | None:
    """Return the same as `operations.products`, or None if there is no faster way.

    If all neighbours have the correlation ρ, then (1 − ρ²)·R⁻¹ = (1 + ρ²)·I − ρ²·E − ρ·N. The
    diagonal E counts how many of its two neighbours a row lacks, and N has a 1 for each pair of
    neighbours. The block caches XᵀWX, XᵀEWX and XᵀNWX, which do not depend on ρ.
    """
    index, X = block.clusters, block.X
    if len(block.y) <= _LONG_COLUMN or len(index.gap_counts[0]) != 1:
        return _innovation_products(structure, block, rows) if index.weights is None else None
    rho = structure._at_gaps(index.gap_counts[0]).item()
    adjacent, ends = block.neighbour_grams
    over_all = (1 + rho**2) * block.gram - rho**2 * ends - rho * adjacent

    links = np.concatenate([[0.0], index.linked, [0.0]])
    has_previous, has_next = links[rows], links[rows + 1]
    X_rows = take_rows(X, rows)
    solved = X_rows * (1 + rho**2 * (has_previous + has_next - 1))
    for offset, has_neighbour in ((-1, has_previous), (1, has_next)):
        neighbours = take_rows(X, rows + offset)
        neighbours *= rho * has_neighbour
        solved -= neighbours
    return over_all / (1 - rho**2), product_over_rows(solved, X_rows, index, rows) / (1 - rho**2)


def _innovation_products(structure: AR1, block: Block, rows: Array) -> tuple[Array, Array]:
    """Return the same for any gaps but no weights, and cache nothing, which suits wide blocks.

    With the standardised innovations zₜ = (xₜ − ρₜ·xₜ₋₁) / √(1 − ρₜ²), XᵀR⁻¹X is Σ z·zᵀ. That
    product is symmetric, and so costs half as much. R⁻¹X is needed only at `rows`.
    """
    X = block.X
    rho = np.concatenate([[0.0], structure._neighbour_correlations(block.clusters), [0.0]])
    inverse_std = 1 / np.sqrt(1 - rho * rho)
    innovations = np.empty(X.shape)
    innovations[:, 0] = 0.0
    np.multiply(X[:, :-1], rho[1:-1], out=innovations[:, 1:])
    np.subtract(X, innovations, out=innovations)
    innovations *= inverse_std[:-1]
    solved = take_rows(innovations, rows) * inverse_std[rows]
    solved -= take_rows(innovations, rows + 1) * (rho * inverse_std)[rows + 1]
    return np.dot(innovations, innovations.T), np.dot(solved, take_rows(X, rows).T)


def _max_neighbour_correlation(floor: float) -> float:
    """Return the bound c on the neighbours' correlations that keeps R's eigenvalues above `floor`.

    If none of them is beyond ±c, every eigenvalue exceeds (1 − c) / (1 + c).
    """
    return (1 - floor) / (1 + floor)


def _negative_root(steps: Array, proportions: Array, observed: float) -> float:
    """Return the α < 0 nearest to zero at which mean(α^steps) is the `observed` correlation.

    Gaps of an even number of steps add positive terms, so there may be no root. Then return the α
    on a grid that comes closest.
    """
    grid = np.linspace(0, -1, 257)
    excess = grid[:, None] ** steps @ proportions - observed
    if excess.min() > 0:
        return float(grid[excess.argmin()])
    crossing = int((excess <= 0).argmax())
    return _root_between(grid[crossing], grid[crossing - 1], steps, proportions, observed)


def _root_between(
    lower: float, upper: float, steps: Array, proportions: Array, observed: float
) -> float:
    """Solve Σ proportions·α^steps = observed for α, between limits that bracket a root."""
    return brentq(lambda alpha: proportions @ alpha**steps - observed, lower, upper, xtol=1e-15)

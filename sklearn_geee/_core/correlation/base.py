"""The contract of a working correlation, and the two structures that have nothing to estimate.

A fit calls a structure's `prepare` once. Then, each time that it estimates R, it adds up `sums`
over the blocks, passes the total to `estimate`, and calls `shrink` to keep R well conditioned. The
estimating equation applies R⁻¹ through `solve`.

The estimates are moment estimates, as in Liang and Zeger (1986), but of the tilted residuals
u = ψ·r, as in Barry, Oualkacha and Charpentier (2022). In their formulas, u and u′ belong to two
rows of one cluster, σ² = Σ u² / (N − p), and there are N rows and p terms.

`Clusters`, `Schedule` and `Moments` are all that a user's structure sees of the data. They are
public and must stay as they are. Each is a narrow view, so the records behind it can change.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from sklearn_geee._core.cluster_index import ClusterIndex
from sklearn_geee._core.correlation.matrices import (
    check_correlation_matrix,
    check_visits,
    frozen_array,
    solve_submatrices,
    submatrix,
)
from sklearn_geee._core.panel_statistics import MAX_VISITS, PanelStatistics
from sklearn_geee._typing import Array

Parameter = TypeVar("Parameter")


class Clusters:
    """Whole clusters laid end to end, each in time order.

    Arrays that go with it have the rows on their last axis.

    Attributes
    ----------
    sizes : ndarray of shape (n_clusters,)
        Rows in each cluster.
    times : ndarray of shape (n_rows,)
        Time of each row, as a number.
    weights : ndarray of shape (n_rows,) or None
        Positive row weights, or None if there are none.
    """

    def __init__(self, sizes: Array, times: Array, weights: Array | None = None) -> None:
        self.sizes, self.times, self.weights = sizes, times, weights
        self._index = ClusterIndex(sizes, times, weights)

    @classmethod
    def _of(cls, index: ClusterIndex) -> "Clusters":
        """Return a view of `index`, which shares its cached arrays and its other weights."""
        clusters = cls.__new__(cls)
        clusters.sizes, clusters.times = index.sizes, index.times
        clusters.weights, clusters._index = index.weights, index
        return clusters

    def sum(self, values: Array) -> Array:
        """Add up the rows of each cluster: (..., n_rows) to (..., n_clusters)."""
        return self._index.sum(values)

    def pairs(self, offset: int = 1) -> tuple[Array, Array]:
        """Return the indices of the earlier and the later row of all pairs `offset` rows apart."""
        return self._index.pairs(offset)

    def pair_sums(self, residuals: Array, first: Array, second: Array) -> Array:
        """Return Σ w·u·u′, Σ w and the count, over the pairs of rows `first` and `second`.

        A pair's weight w is the geometric mean of its rows' case weights, times the dropout weight
        of the later row. `Moments.correlation` turns the three sums into an estimate.
        """
        products = residuals[first] * residuals[second]
        weights = self._index.pair_weights(first, second)
        return np.array([products @ weights, weights.sum(), len(first)])


class Schedule:
    """Sizes and times of all clusters."""

    def __init__(self, statistics: PanelStatistics) -> None:
        self._statistics = statistics

    @property
    def n_clusters(self) -> int:
        """Number of clusters."""
        return self._statistics.n_clusters

    @property
    def n_rows(self) -> int:
        """Number of rows."""
        return self._statistics.n_rows

    @property
    def min_size(self) -> int:
        """Rows in the smallest cluster."""
        return self._statistics.min_size

    @property
    def max_size(self) -> int:
        """Rows in the largest cluster."""
        return self._statistics.max_size

    @property
    def duration(self) -> float:
        """The longest time from a cluster's first row to its last."""
        return self._statistics.duration

    @property
    def visits(self) -> Array | None:
        """The distinct times in order, or None if there are more than 1,000."""
        return self._statistics.visits

    @property
    def step(self) -> float:
        """The median gap between consecutive visits; 1 if there is no such pair."""
        return self._statistics.step


@dataclass(frozen=True)
class Moments:
    """The statistics from which `WorkingCorrelation.estimate` estimates a structure.

    Attributes
    ----------
    sums : ndarray
        The structure's own `sums`, added over all blocks.
    scale : float
        The variance σ² = Σ u² / (N − p) of the tilted residuals u, over all N rows.
    n_terms : int
        The number of independent columns p, intercept included.
    schedule : Schedule
        Sizes and times of all clusters.
    """

    sums: Array
    scale: float
    n_terms: int
    schedule: Schedule

    def correlation(self, pair_sums: Array) -> float:
        """Return the correlation Σ u·u′ / ((P − p) σ²) of P pairs, from `Clusters.pair_sums`.

        With weights, P times the weighted mean of u·u′ takes the place of the sum. With p pairs or
        fewer, the estimate is 0.
        """
        products, weight, count = pair_sums.tolist()
        if count <= self.n_terms:
            return 0.0
        return float(products / weight * count / (count - self.n_terms) / self.scale)


class WorkingCorrelation(ABC):
    """Base class of the working correlations: small immutable objects.

    A fixed structure needs only `matrix`. An estimated one adds `sums` and `estimate`. The
    defaults of the other methods suit any structure on up to 1,000 distinct times.
    """

    uses_time: ClassVar[bool] = True
    """Whether the structure depends on the times, which must then differ within a cluster."""

    @abstractmethod
    def matrix(self, times: ArrayLike) -> Array:
        """Return the correlation matrix of a cluster seen at the given numeric times."""

    @property
    def name(self) -> str:
        """The name in tables and plots."""
        return type(self).__name__.lower()

    @property
    def n_parameters(self) -> int:
        """How many numbers are left to estimate. Zero marks a fixed structure."""
        return int(type(self).estimate is not WorkingCorrelation.estimate)

    def prepare(self, schedule: Schedule) -> "WorkingCorrelation":
        """Refuse data that does not suit, and return the structure to fit with."""
        visits = self._visits_of(schedule)
        if not self.n_parameters:
            check_correlation_matrix(self.matrix(visits), len(visits))
        return self

    def sums(self, residuals: Array, clusters: Clusters) -> Array:
        """Return the sums over one block's clusters that `estimate` needs.

        `residuals` has the tilted residuals u, of shape (n_rows,). The result must have the same
        shape for every block, because the blocks' results are added.
        """
        return np.zeros(0)

    def estimate(self, moments: Moments) -> "WorkingCorrelation":
        """Return a copy with its parameters estimated."""
        return self

    def shrink(self, floor: float, schedule: Schedule) -> "WorkingCorrelation":
        """Return the structure moved toward independence until no eigenvalue is below `floor`.

        Return `self`, and not a copy, if no eigenvalue is below it already.
        """
        visits = self._visits_of(schedule)
        matrix = self.matrix(visits)
        factor = shrinkage(np.linalg.eigvalsh(matrix)[0], floor)
        if factor == 1:
            return self
        return Fixed(factor * matrix + (1 - factor) * np.eye(len(matrix)), visits)

    def solve(self, values: Array, clusters: Clusters) -> Array:
        """Return R⁻¹·values, cluster by cluster, for `values` of shape (..., n_rows).

        It must not change `values`.
        """
        return solve_submatrices(self.matrix(clusters._index.visits[0]), values, clusters._index)

    def _visits_of(self, schedule: Schedule) -> Array:
        """Return the distinct times, or raise if there are too many for one matrix."""
        if schedule.visits is None:
            raise ValueError(
                f"The {self.name} correlation takes at most {MAX_VISITS} distinct times. Round "
                "the times to planned visits, or use correlation='ar1'."
            )
        return schedule.visits

    def _known(self, parameter: Parameter | None) -> Parameter:
        """Return `parameter`, or raise if neither the user nor a fit has set it."""
        if parameter is None:
            raise ValueError(
                f"This {self.name} correlation has no parameters yet. Give them, or use the "
                "`correlation_` of a fitted estimator."
            )
        return parameter

    def _describe(self) -> str:
        """Return the name and the parameters, as a summary shows them."""
        return repr(self)

    def __eq__(self, other: object) -> bool:
        if type(other) is not type(self):
            return False
        # A structure from an older pickle may lack a field. The class then supplies its default.
        return all(
            np.array_equal(getattr(self, field, np.nan), getattr(other, field, np.nan))
            for field in vars(self) | vars(other)
        )

    def __hash__(self) -> int:
        return hash(type(self))


@dataclass(frozen=True, eq=False, init=False)
class Fixed(WorkingCorrelation):
    """A given correlation matrix. Each cluster uses the rows and columns of its own visits.

    Parameters
    ----------
    alpha : array-like of shape (n_visits, n_visits)
        A positive definite correlation matrix.
    times : array-like of shape (n_visits,), default=None
        The time of each visit, in rising order. By default the distinct times of the data,
        which must then be as many as the matrix has rows, or be counted 0, 1, 2, ...

    Examples
    --------
    >>> Fixed([[1, 0.5, 0.2], [0.5, 1, 0.4], [0.2, 0.4, 1]], [0, 6, 12]).matrix([0, 12]).tolist()
    [[1.0, 0.2], [0.2, 1.0]]
    """

    alpha: Array
    times: Array | None

    def __init__(self, alpha: ArrayLike, times: ArrayLike | None = None) -> None:
        vars(self).update(
            alpha=frozen_array(alpha), times=None if times is None else frozen_array(times)
        )
        check_visits(self._times)
        check_correlation_matrix(self.alpha, len(self._times))

    @property
    def _times(self) -> Array:
        """The time of each row of the matrix, which is 0, 1, 2, ... if none were given."""
        if self.times is None:
            return np.arange(float(len(np.atleast_1d(self.alpha))))
        return self.times

    def matrix(self, times: ArrayLike) -> Array:
        return submatrix(self.alpha, self._times, times)

    def prepare(self, schedule: Schedule) -> WorkingCorrelation:
        visits = schedule.visits
        if self.times is not None or visits is None:
            return super().prepare(schedule)
        if len(visits) == len(self.alpha):
            return Fixed(self.alpha, visits)
        if np.array_equal(visits, self._times[: len(visits)]):
            return Fixed(self.alpha, self._times)
        raise ValueError(
            f"The fixed correlation has {len(self.alpha)} visits and the data has {len(visits)}. "
            "Say which time each row of the matrix stands for: Fixed(matrix, times=[...])."
        )

    def _describe(self) -> str:
        return f"{self.name}, {len(self.alpha)} visits"


@dataclass(frozen=True, eq=False)
class Independence(WorkingCorrelation):
    """R = I. The robust covariance still allows for any correlation within a cluster."""

    uses_time: ClassVar[bool] = False

    def matrix(self, times: ArrayLike) -> Array:
        return np.eye(np.size(times))

    def prepare(self, schedule: Schedule) -> "Independence":
        return self

    def solve(self, values: Array, clusters: Clusters) -> Array:
        return values

    def _describe(self) -> str:
        return self.name


def eigenvalue_floor(n_clusters: int) -> float:
    """Return min(0.05, 1/n), the smallest eigenvalue that an estimate of R may have.

    It falls as the clusters grow in number, so in the limit it never binds on a valid R.
    """
    return min(0.05, 1 / n_clusters)


def shrinkage(smallest_eigenvalue: float, floor: float) -> float:
    """Return the largest k ≤ 1 for which k·R + (1 − k)·I has no eigenvalue below `floor`.

    Each eigenvalue λ of R becomes k·λ + 1 − k, so k = (1 − floor) / (1 − λ) at the smallest.
    """
    if smallest_eigenvalue >= floor:
        return 1.0
    return float((1 - floor) / (1 - smallest_eigenvalue))


def product_over_rows(solved: Array, X_rows: Array, index: ClusterIndex, rows: Array) -> Array:
    """Return Σ w·z·xᵀ over `rows`, where z is a row of R⁻¹X and x is the same row of X.

    `solved` and `X_rows` hold only those rows of R⁻¹X and of X, each as (columns, len(rows)).
    """
    weighted = X_rows if index.weights is None else X_rows * index.weights[rows]
    return np.dot(solved, weighted.T)


def check_alpha(alpha: float | None) -> None:
    if alpha is not None and not -1 < alpha < 1:
        raise ValueError(f"A fixed alpha must lie strictly between -1 and 1; got {alpha!r}.")


def check_step(step: float | None) -> None:
    if step is not None and not 0 < step < np.inf:
        raise ValueError(f"step must be a positive number; got {step!r}.")

"""Two levels within a cluster, such as pupils within a school."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from sklearn_geee._core.correlation.base import (
    Clusters,
    Moments,
    Schedule,
    WorkingCorrelation,
    shrinkage,
)
from sklearn_geee._core.correlation.exchangeable import Exchangeable
from sklearn_geee._typing import Array


@dataclass(frozen=True, eq=False)
class Nested(WorkingCorrelation):
    """Rows of one subgroup have correlation `alpha[0]`, and other rows of a cluster `alpha[1]`.

    The estimator's `subgroup_column` says which rows make a subgroup.

    Parameters
    ----------
    alpha : pair of float, default=None
        Held at these values if given; otherwise estimated.

    Examples
    --------
    >>> Nested((0.6, 0.2)).matrix([1, 2, 1], subgroups=["a", "a", "b"])[0].tolist()
    [1.0, 0.6, 0.2]
    """

    alpha: Sequence[float] | None = None
    uses_time: ClassVar[bool] = False

    def __post_init__(self) -> None:
        if self.alpha is not None:
            if np.shape(self.alpha) != (2,):
                raise ValueError(f"alpha needs two values, as in (0.6, 0.2); got {self.alpha!r}.")
            object.__setattr__(self, "alpha", tuple(map(float, self.alpha)))

    @property
    def n_parameters(self) -> int:
        return 2 * (self.alpha is None)

    @property
    def _alpha(self) -> Sequence[float]:
        return self._known(self.alpha)

    def matrix(self, times: ArrayLike, subgroups: ArrayLike | None = None) -> Array:
        """The correlation matrix of rows in the given subgroups; by default, all in one."""
        labels = np.zeros(np.size(times)) if subgroups is None else np.asarray(subgroups)
        if labels.shape != (np.size(times),):
            raise ValueError("subgroups needs one label for each of the times.")
        between = np.where(labels[:, None] == labels, self._alpha[0], self._alpha[1])
        return np.where(np.eye(len(labels), dtype=bool), 1.0, between)

    def prepare(self, schedule: Schedule) -> "Nested":
        if not len(schedule._statistics.subgroup_sizes):
            raise ValueError(
                "The nested correlation needs the subgroups within each cluster. Set "
                "subgroup_column, such as the pupil where group_column is the school."
            )
        if self.alpha is not None and not self._smallest_eigenvalue(schedule) > 1e-10:
            raise ValueError(f"alpha={self.alpha} is not positive definite here. Shrink it.")
        return self

    def sums(self, residuals: Array, clusters: Clusters) -> Array:
        index = clusters._index

        def within(values: Array) -> float:
            totals = index.cell_sum(values)
            return (totals @ totals - values @ values) / 2

        ones = np.ones(len(residuals))
        same = np.array(
            [within(index.root_weigh(one)) for one in (residuals, ones)] + [within(ones)]
        )
        return np.array([same, Exchangeable().sums(residuals, clusters) - same])

    def estimate(self, moments: Moments) -> "Nested":
        return Nested([moments.correlation(pairs) for pairs in moments.sums])

    def shrink(self, floor: float, schedule: Schedule) -> "Nested":
        kept = shrinkage(self._smallest_eigenvalue(schedule), floor)
        return self if kept == 1 else Nested([kept * value for value in self._alpha])

    def solve(self, values: Array, clusters: Clusters) -> Array:
        # R = M + other·11ᵀ, where M has one exchangeable block for each subgroup. With h = M⁻¹1,
        # R⁻¹ = M⁻¹ − other·hhᵀ / (1 + other·Σh).
        index, (same, other) = clusters._index, self._alpha
        cell, sizes = index.cells
        h = 1 / (1 - same + (same - other) * sizes[cell])
        by_blocks = (values - (same - other) * h * index.cell_sum(values)[..., cell]) / (1 - same)
        shared = other * index.sum(h * values) / (1 + other * index.sum(h))
        return by_blocks - h * shared[..., index.owner]

    def _smallest_eigenvalue(self, schedule: Schedule) -> float:
        """A lower bound, which is exact for subgroups and clusters of one size."""
        (same, other), sizes = self._alpha, schedule._statistics.subgroup_sizes
        of_blocks = (1 - same + (same - other) * sizes).min()
        return float(min(1 - same, of_blocks + min(other, 0) * schedule.max_size))

    def _describe(self) -> str:
        if self.alpha is None:
            return self.name
        same, other = self.alpha
        return f"{self.name}, alpha = {same:.4g} within subgroups, {other:.4g} between"

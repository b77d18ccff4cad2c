"""The nested correlation, for subgroups within a cluster, such as pupils within a school."""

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
        """Return the correlation matrix of rows in the given subgroups; by default all in one."""
        labels = np.zeros(np.size(times)) if subgroups is None else np.asarray(subgroups)
        if labels.shape != (np.size(times),):
            raise ValueError("subgroups needs one label for each of the times.")
        within, between = self._alpha
        off_diagonal = np.where(labels[:, None] == labels, within, between)
        return np.where(np.eye(len(labels), dtype=bool), 1.0, off_diagonal)

    def prepare(self, schedule: Schedule) -> "Nested":
        if not len(schedule._statistics.subgroup_sizes):
            raise ValueError(
                "The nested correlation needs the subgroups within each cluster. Set "
                "subgroup_column, such as the pupil where group_column is the school."
            )
        if self.alpha is not None and not self._smallest_eigenvalue(schedule) > 1e-10:
            raise ValueError(
                f"With alpha={self.alpha}, the nested correlation is not positive definite for "
                "clusters and subgroups of these sizes. Move the values toward zero."
            )
        return self

    def sums(self, residuals: Array, clusters: Clusters) -> Array:
        """Return Σ w·u·u′, Σ w and the count, as (2, 3): within subgroups, then between them."""
        index = clusters._index

        def over_subgroup_pairs(values: Array) -> float:
            # Within a subgroup, Σ a·a′ = ((Σ a)² − Σ a²) / 2.
            totals = index.cell_sum(values)
            return (totals @ totals - values @ values) / 2

        ones = np.ones(len(residuals))
        products = over_subgroup_pairs(index.root_weigh(residuals))
        weight = over_subgroup_pairs(index.root_weigh(ones))
        within = np.array([products, weight, over_subgroup_pairs(ones)])
        over_all_pairs = Exchangeable().sums(residuals, clusters)
        return np.array([within, over_all_pairs - within])

    def estimate(self, moments: Moments) -> "Nested":
        """Return the structure with α = Σ u·u′ / ((P − p) σ²) for each of two sets of P pairs.

        `alpha[0]` comes from the pairs of rows within a subgroup, and `alpha[1]` from the other
        pairs within a cluster.
        """
        return Nested([moments.correlation(pair_sums) for pair_sums in moments.sums])

    def shrink(self, floor: float, schedule: Schedule) -> "Nested":
        factor = shrinkage(self._smallest_eigenvalue(schedule), floor)
        return self if factor == 1 else Nested([factor * value for value in self._alpha])

    def solve(self, values: Array, clusters: Clusters) -> Array:
        """Return R⁻¹·values, cluster by cluster, for `values` of shape (..., n_rows).

        With `alpha` = (a, b), R = M + b·11ᵀ, where M has the block (1 − a)·I + (a − b)·11ᵀ for each
        subgroup. With h = M⁻¹1, the Sherman-Morrison formula gives R⁻¹ = M⁻¹ − b·hhᵀ / (1 + b·Σ h).
        """
        index = clusters._index
        within, between = self._alpha
        cell_of_row, cell_sizes = index.cells
        h = 1 / (1 - within + (within - between) * cell_sizes[cell_of_row])
        subgroup_terms = (within - between) * h * index.cell_sum(values)[..., cell_of_row]
        solved_by_subgroup = (values - subgroup_terms) / (1 - within)  # M⁻¹·values
        correction = between * index.sum(h * values) / (1 + between * index.sum(h))
        return solved_by_subgroup - h * correction[..., index.cluster_of_row]

    def _smallest_eigenvalue(self, schedule: Schedule) -> float:
        """Return a lower bound on the eigenvalues of every cluster's R.

        In the notation of `solve`, a subgroup of k rows gives M the eigenvalues 1 − a and
        1 − a + (a − b)·k. A negative b lowers the second by at most −b times the cluster's size.
        The bound is exact if the subgroups have one size, and so do the clusters.
        """
        within, between = self._alpha
        sizes = schedule._statistics.subgroup_sizes
        of_subgroups = (1 - within + (within - between) * sizes).min()
        return float(min(1 - within, of_subgroups + min(between, 0) * schedule.max_size))

    def _describe(self) -> str:
        if self.alpha is None:
            return self.name
        within, between = self.alpha
        return f"{self.name}, alpha = {within:.4g} within subgroups, {between:.4g} between"

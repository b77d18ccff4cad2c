"""The unstructured correlation, with one α for each pair of visits."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from sklearn_geee._core.correlation.base import (
    Clusters,
    Moments,
    Schedule,
    WorkingCorrelation,
    shrinkage,
)
from sklearn_geee._core.correlation.matrices import frozen_array, submatrix
from sklearn_geee._core.panel_statistics import MAX_VISITS
from sklearn_geee._typing import Array

_MAX_UNSTRUCTURED_VISITS = 100


@dataclass(frozen=True, eq=False, init=False)
class Unstructured(WorkingCorrelation):
    """Each pair of visits has its own correlation, estimated from the clusters seen at both.

    It takes at most 100 distinct times, and needs more clusters than times. A pair of visits
    that no cluster has gets zero.

    Attributes
    ----------
    alpha : ndarray of shape (n_visits, n_visits)
        The correlation matrix, once fitted.
    times : ndarray of shape (n_visits,)
        The visits, once fitted.
    """

    alpha: Array | None = None
    times: Array | None = None

    def __init__(self) -> None:
        vars(self).update(alpha=None, times=None)

    @classmethod
    def _of(cls, alpha: Array | None, times: Array | None) -> "Unstructured":
        """Return a structure with these attributes, which the public constructor does not take."""
        structure = cls()
        for field, value in {"alpha": alpha, "times": times}.items():
            object.__setattr__(structure, field, None if value is None else frozen_array(value))
        return structure

    @property
    def n_parameters(self) -> int:
        if self.alpha is not None:
            return 0
        n_visits = 0 if self.times is None else len(self.times)
        return max(n_visits * (n_visits - 1) // 2, 1)

    def matrix(self, times: ArrayLike) -> Array:
        return submatrix(self._known(self.alpha), self._known(self.times), times)

    def prepare(self, schedule: Schedule) -> WorkingCorrelation:
        if self.alpha is not None:
            return super().prepare(schedule)
        visits = schedule.visits
        remedy = "Round the times to fewer planned visits, or use correlation='ar1'."
        if visits is None or len(visits) > _MAX_UNSTRUCTURED_VISITS:
            n_visits = f"more than {MAX_VISITS}" if visits is None else len(visits)
            raise ValueError(
                f"The unstructured correlation has a limit of {_MAX_UNSTRUCTURED_VISITS} distinct "
                f"visits, and the data has {n_visits}. {remedy}"
            )
        if len(visits) >= max(schedule.n_clusters, 2):
            raise ValueError(
                f"The unstructured correlation needs more clusters than distinct visits, and the "
                f"data has {schedule.n_clusters} clusters and {len(visits)} visits. {remedy}"
            )
        return self._of(None, visits)

    def sums(self, residuals: Array, clusters: Clusters) -> Array:
        """Return Σ w·uₜ·uₛ and Σ w·uₜ² at each entry (t, s), as (2, n_visits, n_visits).

        Both sums are over the clusters seen at both visits, and w is the weight of that pair.
        """
        all_visits = self._known(self.times)
        index, ones = clusters._index, np.ones(len(residuals))
        # Spread the rows over tables of (clusters, visits), which are zero at a missed visit.
        block_visits, visit_of_row = index.visits
        cells = index.cluster_of_row, all_visits.searchsorted(block_visits)[visit_of_row]
        u, as_earlier, as_later = np.zeros((3, len(index.sizes), len(all_visits)))
        u[cells] = residuals
        as_earlier[cells], as_later[cells] = index.as_earlier(ones), index.as_later(ones)

        def over_pairs(first: Array, second: Array) -> Array:
            """Return at (t, s) the weighted sum of `first` at visit t times `second` at visit s."""
            forward = (first * as_earlier).T @ (second * as_later)
            if index.sequential_weights is None:
                return forward
            # Below the diagonal, t is the later visit, so it supplies the sequential weight.
            backward = (first * as_later).T @ (second * as_earlier)
            return np.triu(forward) + np.tril(backward, -1)

        return np.array([over_pairs(u, u), over_pairs(u * u, np.ones(1))])

    def estimate(self, moments: Moments) -> "Unstructured":
        """Return the structure with αₜₛ = Σ uₜuₛ / √(Σ uₜ² · Σ uₛ²) for the visits t and s.

        All three sums are over the clusters seen at both visits, so the result need not be positive
        definite until it is shrunk. Barry, Oualkacha and Charpentier (2022) divide by (N − p) σ²
        instead, which makes every correlation too small by about the size of a cluster.
        """
        products, squares = moments.sums
        products = (products + products.T) / 2
        norms = np.sqrt(squares) * np.sqrt(squares.T)
        alpha = np.divide(products, norms, out=np.zeros_like(products), where=norms > 0)
        np.fill_diagonal(alpha, 1.0)
        return self._of(alpha, self.times)

    def shrink(self, floor: float, schedule: Schedule) -> "Unstructured":
        alpha = self._known(self.alpha)
        factor = shrinkage(np.linalg.eigvalsh(alpha)[0], floor)
        if factor == 1:
            return self
        return self._of(factor * alpha + (1 - factor) * np.eye(len(alpha)), self.times)

    def _describe(self) -> str:
        if self.alpha is None or len(self.alpha) < 2:
            return self.name
        pairs = self.alpha[np.triu_indices(len(self.alpha), 1)]
        return f"{self.name}, {len(self.alpha)} visits, {pairs.min():.3g} to {pairs.max():.3g}"

"""The contract between a working correlation and the solver."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from sklearn_geee._panel.blocks import Block, pick
from sklearn_geee._panel.clusters import Clusters
from sklearn_geee._panel.schedule import MAX_VISITS, Schedule
from sklearn_geee._typing import Array
from sklearn_geee.correlation._matrices import (
    check_correlation_matrix,
    shrinkage,
    solve_submatrices,
)


@dataclass(frozen=True)
class Moments:
    """What `WorkingCorrelation.estimate` has to go on.

    Attributes
    ----------
    sums : ndarray
        The structure's own `sums`, added over all blocks.
    scale : float
        The variance σ² of the residuals.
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
        """Σ u·u′ / ((pairs − p) σ²) from `Clusters.pair_sums`; 0 with p pairs or fewer."""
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
        """The correlation matrix of a cluster seen at the given numeric times."""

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
        if schedule.visits is None:
            raise ValueError(
                f"The {self.name} correlation takes at most {MAX_VISITS} distinct times. Round "
                "the times to planned visits, or use correlation='ar1'."
            )
        if not self.n_parameters:
            check_correlation_matrix(self.matrix(schedule.visits), len(schedule.visits))
        return self

    def sums(self, residuals: Array, clusters: Clusters) -> Array:
        """Sums over one block's clusters, in an array of the same shape for every block."""
        return np.zeros(0)

    def estimate(self, moments: Moments) -> "WorkingCorrelation":
        """A copy with its parameters estimated."""
        return self

    def shrink(self, floor: float, schedule: Schedule) -> "WorkingCorrelation":
        """Move toward independence until no eigenvalue is below `floor`; `self` if none is."""
        from sklearn_geee.correlation._fixed import Fixed  # a subclass, so not at the top

        assert schedule.visits is not None
        matrix = self.matrix(schedule.visits)
        kept = shrinkage(np.linalg.eigvalsh(matrix)[0], floor)
        if kept == 1:
            return self
        return Fixed(kept * matrix + (1 - kept) * np.eye(len(matrix)), schedule.visits)

    def solve(self, values: Array, clusters: Clusters) -> Array:
        """R⁻¹ applied along the last axis, cluster by cluster. `values` must not be changed."""
        return solve_submatrices(self.matrix(clusters._visits[0]), values, clusters)

    def _products(self, block: Block, rows: Array) -> tuple[Array, Array]:
        """XᵀR⁻¹X, and XᵀR⁻¹DX where D picks `rows`. Some structures know a shorter way."""
        solved = self.solve(block.X, block.clusters)
        return solved @ block.X.T, pick(solved, rows) @ pick(block.X, rows).T

    def _is_zero(self) -> bool:
        """Whether an estimate came out as exactly zero, which only a fallback does."""
        alpha = getattr(self, "alpha", None)
        return isinstance(alpha, float | tuple) and not np.any(alpha)

    def _describe(self) -> str:
        return repr(self)

    def __eq__(self, other: object) -> bool:
        if type(other) is not type(self) or vars(other).keys() != vars(self).keys():
            return False
        return all(np.array_equal(value, vars(other)[field]) for field, value in vars(self).items())

    def __hash__(self) -> int:
        return hash(type(self))


def not_estimated(structure: WorkingCorrelation) -> ValueError:
    return ValueError(
        f"This {structure.name} correlation has no parameters yet. Give them, or use the "
        "`correlation_` of a fitted estimator."
    )


def check_alpha(alpha: float | None) -> None:
    if alpha is not None and not -1 < alpha < 1:
        raise ValueError(f"A fixed alpha must lie strictly between -1 and 1; got {alpha!r}.")


def check_step(step: float | None) -> None:
    if step is not None and not 0 < step < np.inf:
        raise ValueError(f"step must be a positive number; got {step!r}.")

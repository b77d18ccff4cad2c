"""The base class of the working correlations, and the plain matrix that any of them shrinks to."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from sklearn_geee._correlation.matrices import (
    check_correlation_matrix,
    check_visits,
    frozen_array,
    shrinkage,
    solve_submatrices,
    submatrix,
)
from sklearn_geee._correlation.views import Clusters, Moments, Schedule
from sklearn_geee._panel.census import MAX_VISITS
from sklearn_geee._typing import Array

Parameter = TypeVar("Parameter")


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
        visits = self._visits_of(schedule)
        if not self.n_parameters:
            check_correlation_matrix(self.matrix(visits), len(visits))
        return self

    def _visits_of(self, schedule: Schedule) -> Array:
        if schedule.visits is None:
            raise ValueError(
                f"The {self.name} correlation takes at most {MAX_VISITS} distinct times. Round "
                "the times to planned visits, or use correlation='ar1'."
            )
        return schedule.visits

    def _known(self, parameter: Parameter | None) -> Parameter:
        """One of its parameters, which the user or the fit must have set."""
        if parameter is None:
            raise ValueError(
                f"This {self.name} correlation has no parameters yet. Give them, or use the "
                "`correlation_` of a fitted estimator."
            )
        return parameter

    def sums(self, residuals: Array, clusters: Clusters) -> Array:
        """Sums over one block's clusters, in an array of the same shape for every block."""
        return np.zeros(0)

    def estimate(self, moments: Moments) -> "WorkingCorrelation":
        """A copy with its parameters estimated."""
        return self

    def shrink(self, floor: float, schedule: Schedule) -> "WorkingCorrelation":
        """Move toward independence until no eigenvalue is below `floor`; `self` if none is."""
        visits = self._visits_of(schedule)
        matrix = self.matrix(visits)
        kept = shrinkage(np.linalg.eigvalsh(matrix)[0], floor)
        if kept == 1:
            return self
        return Fixed(kept * matrix + (1 - kept) * np.eye(len(matrix)), visits)

    def solve(self, values: Array, clusters: Clusters) -> Array:
        """R⁻¹ applied along the last axis, cluster by cluster. `values` must not be changed."""
        return solve_submatrices(self.matrix(clusters._layout.visits[0]), values, clusters._layout)

    def _describe(self) -> str:
        return repr(self)

    def __eq__(self, other: object) -> bool:
        if type(other) is not type(self):
            return False
        # A field that a stored structure lacks has its default on the class.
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


def check_alpha(alpha: float | None) -> None:
    if alpha is not None and not -1 < alpha < 1:
        raise ValueError(f"A fixed alpha must lie strictly between -1 and 1; got {alpha!r}.")


def check_step(step: float | None) -> None:
    if step is not None and not 0 < step < np.inf:
        raise ValueError(f"step must be a positive number; got {step!r}.")

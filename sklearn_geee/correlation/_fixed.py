"""A correlation matrix that the user gives."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from sklearn_geee._panel.schedule import Schedule
from sklearn_geee._typing import Array
from sklearn_geee.correlation._base import WorkingCorrelation
from sklearn_geee.correlation._matrices import (
    check_correlation_matrix,
    check_visits,
    frozen_array,
    submatrix,
)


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

"""No correlation."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from sklearn_geee._correlation.contract import WorkingCorrelation
from sklearn_geee._correlation.views import Clusters, Schedule
from sklearn_geee._typing import Array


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

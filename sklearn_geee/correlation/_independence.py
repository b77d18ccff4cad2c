"""No correlation."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from sklearn_geee._panel.blocks import Block, pick
from sklearn_geee._panel.clusters import Clusters
from sklearn_geee._panel.schedule import Schedule
from sklearn_geee._typing import Array
from sklearn_geee.correlation._base import WorkingCorrelation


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

    def _products(self, block: Block, rows: Array) -> tuple[Array, Array]:
        picked = pick(block.X, rows)
        return block.gram, picked @ picked.T

    def _describe(self) -> str:
        return self.name

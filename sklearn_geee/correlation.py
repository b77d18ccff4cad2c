"""Working correlation structures, and the pieces for writing your own."""

from sklearn_geee._core.correlation.ar1 import AR1
from sklearn_geee._core.correlation.base import (
    Clusters,
    Fixed,
    Independence,
    Moments,
    Schedule,
    WorkingCorrelation,
)
from sklearn_geee._core.correlation.exchangeable import Exchangeable
from sklearn_geee._core.correlation.nested import Nested
from sklearn_geee._core.correlation.stationary import Stationary
from sklearn_geee._core.correlation.unstructured import Unstructured
from sklearn_geee._stored.state import publish

__all__ = [
    "AR1",
    "Clusters",
    "Exchangeable",
    "Fixed",
    "Independence",
    "Moments",
    "Nested",
    "Schedule",
    "Stationary",
    "Unstructured",
    "WorkingCorrelation",
]

publish(__name__)

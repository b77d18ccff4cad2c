"""Working correlation structures, and the pieces for writing your own."""

from sklearn_geee._correlation.ar1 import AR1
from sklearn_geee._correlation.contract import Fixed, WorkingCorrelation
from sklearn_geee._correlation.exchangeable import Exchangeable
from sklearn_geee._correlation.independence import Independence
from sklearn_geee._correlation.nested import Nested
from sklearn_geee._correlation.stationary import Stationary
from sklearn_geee._correlation.unstructured import Unstructured
from sklearn_geee._correlation.views import Clusters, Moments, Schedule
from sklearn_geee._public import publish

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

"""Working correlation structures, and the pieces for writing your own."""

from sklearn_geee._panel.clusters import Clusters
from sklearn_geee._panel.schedule import Schedule
from sklearn_geee.correlation._ar1 import AR1
from sklearn_geee.correlation._base import Moments, WorkingCorrelation
from sklearn_geee.correlation._exchangeable import Exchangeable
from sklearn_geee.correlation._fixed import Fixed
from sklearn_geee.correlation._independence import Independence
from sklearn_geee.correlation._stationary import Stationary
from sklearn_geee.correlation._unstructured import Unstructured

__all__ = [
    "AR1",
    "Clusters",
    "Exchangeable",
    "Fixed",
    "Independence",
    "Moments",
    "Schedule",
    "Stationary",
    "Unstructured",
    "WorkingCorrelation",
]

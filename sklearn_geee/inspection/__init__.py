"""Checks of a model that need the data again, since a fitted estimator keeps none of it."""

from sklearn_geee._inference.agreement import AgreementTest
from sklearn_geee._stored.state import publish
from sklearn_geee.inspection._agreement import agreement_test
from sklearn_geee.inspection._averages import average_effects, average_predictions
from sklearn_geee.inspection._bootstrap import ClusterBootstrap, cluster_bootstrap
from sklearn_geee.inspection._calibration import calibration_table
from sklearn_geee.inspection._influence import cluster_influence

__all__ = [
    "AgreementTest",
    "ClusterBootstrap",
    "agreement_test",
    "average_effects",
    "average_predictions",
    "calibration_table",
    "cluster_bootstrap",
    "cluster_influence",
]

publish(__name__)

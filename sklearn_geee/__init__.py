"""Expectile regression for repeated measurements (GEEE), as scikit-learn estimators."""

from sklearn_geee import correlation as correlation
from sklearn_geee._estimators.dropout import DropoutModel
from sklearn_geee._estimators.elastic_net import ExpectileElasticNetCV
from sklearn_geee._estimators.grid import ExpectileGridRegressor
from sklearn_geee._estimators.quantile import ExpectileQuantileRegressor
from sklearn_geee._estimators.regressor import ExpectileGEERegressor
from sklearn_geee._estimators.selector import CorrelationSelector
from sklearn_geee._inference.wald import WaldTest
from sklearn_geee._results.rendering import Summary
from sklearn_geee._stored.migrations import register_old_paths
from sklearn_geee._stored.state import publish

__version__ = "0.3.0"

__all__ = [
    "CorrelationSelector",
    "DropoutModel",
    "ExpectileElasticNetCV",
    "ExpectileGEERegressor",
    "ExpectileGridRegressor",
    "ExpectileQuantileRegressor",
    "Summary",
    "WaldTest",
]

publish(__name__)
register_old_paths()

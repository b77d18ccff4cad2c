"""scikit-learn's own checks. They need only the core dependencies, so they run on 1.6 too."""

import pytest
from sklearn import config_context
from sklearn.utils.estimator_checks import check_estimator

from sklearn_geee import (
    CorrelationSelector,
    ExpectileElasticNetCV,
    ExpectileGEERegressor,
    ExpectileGridRegressor,
    ExpectileQuantileRegressor,
)

# The checks pass no groups and fit data too small for inference, of which the estimators warn.
pytestmark = pytest.mark.filterwarnings(
    "ignore::sklearn_geee.exceptions.MissingGroupsWarning",
    "ignore::sklearn_geee.exceptions.InferenceWarning",
    "ignore::sklearn.exceptions.SkipTestWarning",
)

ESTIMATORS = [
    *(
        ExpectileGEERegressor(tau, correlation=correlation)
        for correlation in ("independence", "exchangeable", "ar1", "unstructured", "stationary")
        for tau in (0.5, 0.8)
    ),
    ExpectileGEERegressor(0.3, cov_type="bias_reduced", missing="drop"),
    ExpectileGEERegressor(0.3, alpha=1.0, fit_intercept=False),
    ExpectileGEERegressor(variance="loglinear"),
    *(ExpectileGEERegressor(0.7, family=family) for family in ("poisson", "gamma", 1.5)),
    ExpectileGridRegressor(ExpectileGEERegressor(family="poisson"), (0.3, 0.7)),
    ExpectileGridRegressor(),
    ExpectileGridRegressor(ExpectileGEERegressor(correlation="ar1"), (0.3, 0.7), shared="all"),
    CorrelationSelector(),
    CorrelationSelector(ExpectileGEERegressor(0.7)),
    ExpectileQuantileRegressor(),
    ExpectileGEERegressor(0.7, alpha=0.1, l1_ratio=0.5),
    ExpectileElasticNetCV(alphas=3, cv=2),
]


@pytest.mark.parametrize("estimator", ESTIMATORS, ids=lambda one: "".join(repr(one).split()))
def test_check_estimator(estimator):
    outcomes = check_estimator(estimator, on_fail=None)
    assert len(outcomes) > 45
    assert {
        one["check_name"]: one["exception"] for one in outcomes if one["status"] == "failed"
    } == {}


def test_check_estimator_with_routing():
    with config_context(enable_metadata_routing=True):
        test_check_estimator(CorrelationSelector(ExpectileGridRegressor(taus=(0.3, 0.7))))

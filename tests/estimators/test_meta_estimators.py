"""Meta-estimators work with the groups, or warn with the recipe that does."""

import warnings
from contextlib import suppress

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn import config_context
from sklearn.ensemble import BaggingRegressor, StackingRegressor, VotingRegressor
from sklearn.feature_selection import RFE, RFECV, SelectFromModel, SequentialFeatureSelector
from sklearn.model_selection import GroupKFold, cross_val_predict
from sklearn.pipeline import make_pipeline

from sklearn_geee import (
    CorrelationSelector,
    ExpectileGEERegressor,
    ExpectileGridRegressor,
    ExpectileQuantileRegressor,
)
from sklearn_geee.exceptions import DataWarning

SELECTORS = {
    "RFE": lambda one: RFE(one, n_features_to_select=1),
    "SelectFromModel": lambda one: SelectFromModel(one, max_features=1),
    "SequentialFeatureSelector": lambda one: SequentialFeatureSelector(
        one, n_features_to_select=1, cv=GroupKFold(3)
    ),
}


def regressor(**params):
    return ExpectileGEERegressor(correlation="exchangeable", **params)


@pytest.fixture
def X(frame):
    return frame[["id", "age", "dose"]]


@pytest.mark.parametrize("name", SELECTORS)
@pytest.mark.parametrize("column", ["id", 0])
def test_feature_selectors_warn_of_an_id_column(X, data, name, column):
    selector = SELECTORS[name](regressor(group_column=column))
    if name == "SequentialFeatureSelector":
        selector.set_params(cv=3)
    with pytest.warns(DataWarning) as caught, suppress(ValueError):  # a name is lost in an array
        warnings.simplefilter("ignore", UserWarning)
        warnings.filterwarnings("always", "A feature selector")
        selector.fit(X, data.y)
    assert "groups=" in str(caught[0].message)


def test_a_feature_selector_warns_of_a_formula(X, data):
    with pytest.warns(DataWarning, match="wrong columns may be kept"):
        SelectFromModel(regressor(formula="dose + age")).fit(X, data.y, groups=X["id"])


@pytest.mark.parametrize("name", SELECTORS)
def test_their_recipes_work(X, data, name):
    with config_context(enable_metadata_routing=name == "SequentialFeatureSelector"):
        selector = SELECTORS[name](regressor()).fit(X[["age", "dose"]], data.y, groups=X["id"])
    assert selector.get_feature_names_out().tolist() == ["dose"]


def test_recursive_elimination_with_the_id_last_or_cross_validated(X, data):
    selector = RFE(regressor(group_column=-1), n_features_to_select=2)
    assert selector.fit(X.iloc[:, ::-1], data.y).get_feature_names_out().tolist() == ["dose", "id"]
    with config_context(enable_metadata_routing=True):
        search = RFECV(regressor(), cv=GroupKFold(3)).fit(X.iloc[:, 1:], data.y, groups=X["id"])
    assert search.estimator_.n_groups_ == 80


def test_bagging(X, data):
    options = {"n_estimators": 3, "random_state": 0}
    with pytest.raises(ValueError, match="needs X with column names"):
        BaggingRegressor(regressor(group_column="id")).fit(X, data.y)
    with pytest.warns(DataWarning, match="holds fractions.*BaggingRegressor"):
        inner = ExpectileGEERegressor(group_column=0)
        BaggingRegressor(inner, max_features=2, random_state=0).fit(X, data.y)
    by_position = BaggingRegressor(regressor(group_column=0), **options).fit(X, data.y)
    assert min(one.correlation_.alpha for one in by_position.estimators_) > 0
    with config_context(enable_metadata_routing=True):
        routed = BaggingRegressor(regressor(), **options).fit(X.iloc[:, 1:], data.y, groups=X["id"])
        assert max(one.n_groups_ for one in routed.estimators_) <= 80
        assert routed.score(X.iloc[:, 1:], data.y) > 0.3


def test_stacking_and_voting(X, data):
    inner = regressor(group_column="id")
    folds = list(GroupKFold(3).split(X, groups=X["id"]))
    stack = StackingRegressor([("geee", inner)], ExpectileGEERegressor(), cv=folds).fit(X, data.y)
    held_out = cross_val_predict(inner, X, data.y, cv=folds)[:, None]
    final, alone = ExpectileGEERegressor().fit(held_out, data.y), inner.fit(X, data.y).predict(X)
    assert_allclose(stack.predict(X), final.predict(alone[:, None]))
    assert_allclose(VotingRegressor([("geee", inner)]).fit(X, data.y).predict(X), alone)


WRAPPERS = {
    "grid": lambda inner: ExpectileGridRegressor(inner, [0.8]),
    "selector": lambda inner: CorrelationSelector(ExpectileGridRegressor(inner, [0.8]), ["ar1"]),
    "quantile": ExpectileQuantileRegressor,
}


@pytest.mark.parametrize("wrap", WRAPPERS.values(), ids=WRAPPERS)
def test_a_wrapper_honours_the_requests_of_its_estimator(data, wrap):
    with config_context(enable_metadata_routing=True):
        declines = wrap(ExpectileGEERegressor().set_fit_request(sample_weight=False))
        for estimator in (make_pipeline(declines), declines):
            with pytest.raises(TypeError, match="sample_weight"):
                estimator.fit(data.X, data.y, sample_weight=data.w, groups=data.groups)
        renamed = make_pipeline(wrap(ExpectileGEERegressor().set_fit_request(groups="patient")))
        predicted = renamed.fit(data.X, data.y, patient=data.groups).predict(data.X)
    plain = wrap(ExpectileGEERegressor()).fit(data.X, data.y, groups=data.groups)
    assert np.array_equal(predicted, plain.predict(data.X))

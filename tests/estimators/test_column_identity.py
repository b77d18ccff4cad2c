"""A column, and a setting, keep their meaning after `fit`."""

import pickle
import warnings
from contextlib import suppress

import pandas as pd
import pytest
from sklearn import clone, config_context
from sklearn.feature_selection import SelectFromModel, SequentialFeatureSelector
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils import estimator_checks

from sklearn_geee import (
    CorrelationSelector,
    ExpectileElasticNetCV,
    ExpectileGEERegressor,
    ExpectileGridRegressor,
    ExpectileQuantileRegressor,
)
from sklearn_geee.exceptions import DataWarning
from sklearn_geee.preprocessing import Lagged, WithinBetween
from tests.helpers import build, fit

pytestmark = pytest.mark.filterwarnings("ignore::sklearn_geee.exceptions.InferenceWarning")
STEPS = [
    Lagged("dose", group_column=1, time_column=2),
    Lagged("dose", group_column=[-4], time_column=-3),
    WithinBetween("dose", group_column=1),
]


@pytest.mark.parametrize("step", STEPS)
def test_a_position_is_that_in_fit(frame, step):
    table = frame[["y", "id", "t", "dose", "age"]]
    step = clone(step).fit(table)
    whole = step.transform(table)
    for absent in ("y", "age"):
        without = step.transform(table.drop(columns=absent))
        pd.testing.assert_frame_equal(without, whole.drop(columns=absent))
    with pytest.raises(ValueError, match="was the column 'id' in fit"):
        step.transform(table.drop(columns="id"))
    with pytest.warns(DataWarning, match="'subject' is in its place"):
        step.transform(table.rename(columns={"id": "subject"}))
    assert step.get_feature_names_out(table.columns).tolist() == whole.columns.tolist()
    with pytest.raises(ValueError, match="not equal to feature_names_in_"):
        step.get_feature_names_out(table.columns[::-1])


@pytest.mark.filterwarnings("ignore::UserWarning")  # the checks' data has no groups
@pytest.mark.parametrize("suffix", ["", "_pandas"])
@pytest.mark.parametrize(
    "model",
    [ExpectileGridRegressor(), CorrelationSelector(), ExpectileElasticNetCV(alphas=2, cv=2)],
)
def test_scikit_learns_checks_of_feature_names(model, suffix):
    check = getattr(estimator_checks, f"check_transformer_get_feature_names_out{suffix}")
    check(type(model).__name__, model)


@pytest.mark.parametrize("params", [{}, {"formula": "dose"}, {"group_column": 3}])
def test_a_pipeline_may_pass_on_the_names_of_ids(frame, params):
    output = "default" if "group_column" in params else "pandas"
    grid = ExpectileGridRegressor(ExpectileGEERegressor(**{"group_column": "id"} | params), [0.5])
    scaler = StandardScaler(with_mean=False, with_std=False).set_output(transform=output)
    pipeline = make_pipeline(scaler, grid).fit(frame.drop(columns="y"), frame["y"])
    assert pipeline.get_feature_names_out().tolist() == ["expectile_0.5"]
    with pytest.raises(ValueError, match="input_features"):
        grid.get_feature_names_out(["wrong"])


@pytest.mark.parametrize(
    "make",
    [
        SelectFromModel,
        lambda model: SequentialFeatureSelector(model, n_features_to_select=1, cv=2),
        lambda model: SequentialFeatureSelector(model, n_features_to_select=1, cv=2, n_jobs=2),
    ],
)
def test_only_recursive_elimination_is_safe_with_the_id_last(frame, make):
    with warnings.catch_warnings(record=True) as caught, suppress(ValueError):
        warnings.simplefilter("always")
        make(ExpectileGEERegressor(group_column=-1)).fit(frame[["arm", "id"]], frame["y"])
    assert "A feature selector" in str(caught[0].message)


def test_interval_reaches_the_fitted_copies(data):
    expected = fit(build("grid", interval="skew_corrected"), data).estimators_[2].coef_table()
    grid, selector = fit(build("grid"), data), fit(build("selector"), data)
    held = grid.estimators_[2]
    grid.set_params(estimator__interval="skew_corrected")
    selector.estimator.estimator.interval = "skew_corrected"
    for fitted in (held, selector.estimators_[2], selector.candidates_["ar1"].estimators_[2]):
        pd.testing.assert_frame_equal(fitted.coef_table(), expected)
    grid.estimators_[0].set_params(interval="wald")
    assert [fitted.interval for fitted in grid.estimators_] == ["wald", *["skew_corrected"] * 2]
    quantiles = fit(ExpectileQuantileRegressor(quantile=[0.3, 0.7]), data)
    quantiles.set_params(estimator__interval="wald")
    assert quantiles.estimator_.estimators_[0].interval == "wald"
    assert quantiles.mean_estimator_.interval == "wald"


def test_a_pickle_keeps_metadata_requests_as_plain_data(data, kind):
    with config_context(enable_metadata_routing=True):
        inner = ExpectileGEERegressor().set_fit_request(groups="subject", time=False)
        model = inner if kind == "single" else build(kind).set_score_request(sample_weight=False)
        stored = pickle.dumps(model.fit(data.X, data.y, groups=data.groups))
        assert b"sklearn.utils" not in stored
        for restored in (pickle.loads(stored), clone(pickle.loads(stored))):
            assert str(restored.get_metadata_routing()) == str(model.get_metadata_routing())

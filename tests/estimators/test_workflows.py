"""scikit-learn's workflows, each against fitting the folds by hand."""

import pickle

import numpy as np
import pandas as pd
import pytest
import sklearn
from numpy.testing import assert_allclose
from sklearn import clone, config_context
from sklearn.compose import make_column_transformer
from sklearn.inspection import partial_dependence, permutation_importance
from sklearn.model_selection import (
    GridSearchCV,
    GroupKFold,
    cross_val_predict,
    cross_val_score,
    cross_validate,
)
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

from sklearn_geee import CorrelationSelector, ExpectileGridRegressor
from sklearn_geee.exceptions import MissingGroupsWarning
from sklearn_geee.metrics import expectile_loss_scorer, mean_expectile_loss
from tests.helpers import assert_same_fit, build, fit

IDS = {"group_column": "id", "time_column": "t"}
CV = GroupKFold(3)


def by_hand(estimator, data, weights=None):
    scores, predicted = [], np.empty(len(data.y))
    for train, test in CV.split(data.X, groups=data.groups):
        w_train, w_test = (None, None) if weights is None else (weights[train], weights[test])
        ids = {"groups": data.groups[train], "time": data.time[train]}
        model = clone(estimator).fit(data.X[train], data.y[train], w_train, **ids)
        scores.append(model.score(data.X[test], data.y[test], w_test))
        predicted[test] = model.predict(data.X[test])
    return scores, predicted


def test_cross_validation_with_id_columns(data, frame, kind):
    scores, predicted = by_hand(build(kind), data)
    given = build(kind, **IDS), frame.drop(columns="y"), frame["y"]
    assert_allclose(cross_val_score(*given, groups=data.groups, cv=CV), scores)
    assert_allclose(cross_validate(*given, groups=data.groups, cv=CV)["test_score"], scores)
    assert_allclose(cross_val_predict(*given, groups=data.groups, cv=CV), predicted)


@pytest.mark.parametrize("in_pipeline", [False, True])
def test_cross_validation_with_routing(data, kind, in_pipeline):
    if in_pipeline and sklearn.__version__.startswith("1.6."):
        pytest.skip("scikit-learn 1.6 cannot route weights to Pipeline.score")
    scores, predicted = by_hand(build(kind), data, data.w)
    params = {"groups": data.groups, "time": data.time, "sample_weight": data.w}
    with config_context(enable_metadata_routing=True):
        model = build(kind)
        if in_pipeline:
            model = Pipeline(
                [("scale", StandardScaler().set_fit_request(sample_weight=False)), ("geee", model)]
            )
        given = model, data.X, data.y
        assert_allclose(cross_val_score(*given, params=params, cv=CV), scores)
        assert_allclose(cross_validate(*given, params=params, cv=CV)["test_score"], scores)
        assert_allclose(cross_val_predict(*given, params=params, cv=CV), predicted)


@pytest.mark.parametrize("n_jobs", [None, 2])
@pytest.mark.parametrize("routing", [False, True])
def test_grid_search(data, frame, routing, n_jobs):
    names = ["independence", "exchangeable", "ar1"]
    expected = [np.mean(by_hand(build("single", correlation=name), data)[0]) for name in names]
    search = GridSearchCV(
        build("single", **({} if routing else IDS)), {"correlation": names}, cv=CV, n_jobs=n_jobs
    )
    with config_context(enable_metadata_routing=routing):
        if routing:
            fit(search, data)
        else:
            search.fit(frame.drop(columns="y"), frame["y"], groups=data.groups)
    assert_allclose(search.cv_results_["mean_test_score"], expected)
    assert_same_fit(search.best_estimator_, fit(build("single", **search.best_params_), data))


@pytest.mark.parametrize("routing", [False, True])
def test_a_real_selection_inside_outer_folds(data, frame, routing):
    def selector(**ids):
        return CorrelationSelector(build("grid", **ids), n_jobs=2)

    with config_context(enable_metadata_routing=routing):
        if routing:
            params = {"groups": data.groups, "time": data.time}
            scores = cross_val_score(selector(), data.X, data.y, params=params, cv=CV, n_jobs=2)
        else:
            X = frame.drop(columns="y")
            scores = cross_val_score(
                selector(**IDS), X, data.y, groups=data.groups, cv=CV, n_jobs=2
            )
    assert_allclose(scores, by_hand(selector(), data)[0])


def test_pipeline_with_a_column_transformer(data, frame, kind):
    columns = make_column_transformer(
        (OneHotEncoder(sparse_output=False), ["arm"]),
        (StandardScaler(), ["dose", "age"]),
        ("passthrough", ["id", "t"]),
        verbose_feature_names_out=False,
    ).set_output(transform="pandas")
    pipeline = Pipeline([("columns", columns), ("geee", build(kind, **IDS))])
    predicted = cross_val_predict(pipeline, frame, frame["y"], groups=data.groups, cv=CV)
    assert_allclose(predicted, by_hand(build(kind), data)[1])
    with pytest.raises(ValueError, match="Did you mean 'passthrough__id'"):
        pipeline.set_params(columns__verbose_feature_names_out=True).fit(frame, frame["y"])
    with pytest.raises(ValueError, match="set_output"):
        pipeline.set_output(transform="default").fit(frame, frame["y"])


@pytest.mark.parametrize("wrapper", [ExpectileGridRegressor, CorrelationSelector])
def test_all_expectiles_come_out_of_a_pipeline(data, wrapper):
    pipeline = Pipeline([("scale", StandardScaler()), ("geee", wrapper())]).set_output(
        transform="pandas"
    )
    table = pipeline.fit(data.X, data.y, geee__groups=data.groups).transform(data.X)
    assert table.columns[-1] == "expectile_0.9"
    assert_allclose(
        table, wrapper().fit(data.X, data.y, groups=data.groups).predict_expectiles(data.X)
    )


def test_the_warning_gives_spellings_that_work(data):
    data.time = pd.Series(data.groups).groupby(data.groups).cumcount().to_numpy()
    expected, given = by_hand(build("single"), data)[0], {"groups": data.groups, "cv": CV}
    with pytest.warns(MissingGroupsWarning) as caught:
        cross_val_score(build("single"), data.X, data.y, **given)
    pipeline = Pipeline([("geee", build("single"))])
    for model, key, spelling in (
        (build("single"), "groups", "groups"),
        (pipeline, "geee__groups", "<step>__groups"),
    ):
        assert f'params={{"{spelling}": subject}}' in str(caught[0].message)
        assert_allclose(
            cross_val_score(model, data.X, data.y, params={key: data.groups}, **given), expected
        )


def test_scorers_get_routed_weights(data):
    params = {"groups": data.groups, "time": data.time, "sample_weight": data.w}
    with config_context(enable_metadata_routing=True):
        scores = cross_val_score(
            build("single"),
            data.X,
            data.y,
            params=params,
            cv=CV,
            scoring=expectile_loss_scorer(0.8),
        )
    predicted = by_hand(build("single"), data, data.w)[1]
    expected = [
        -mean_expectile_loss(data.y[test], predicted[test], tau=0.8, sample_weight=data.w[test])
        for _, test in CV.split(data.X, groups=data.groups)
    ]
    assert_allclose(scores, expected)


def test_clone_and_pickle(data, kind):
    model = fit(build(kind), data)
    assert_same_fit(fit(clone(model), data), model)
    assert str(pickle.loads(pickle.dumps(model)).summary()) == str(model.summary())


def test_a_pickle_holds_nothing_per_row_or_subject(data, kind):
    groups = np.array([f"patient-{k}" for k in range(20 * len(data.y))])
    many = np.tile(data.X, (20, 1)), np.tile(data.y, 20)
    stored = pickle.dumps(build(kind).fit(*many, groups=groups[np.arange(len(groups)) // 4]))
    assert len(stored) < len(pickle.dumps(fit(build(kind), data))) + 200
    assert b"patient" not in stored


def test_inspection_tools(data, frame, kind):
    X = frame.drop(columns="y")
    model, plain = build(kind, **IDS).fit(X, data.y), fit(build(kind), data)
    importance = permutation_importance(
        model, X, data.y, n_repeats=2, random_state=0
    ).importances_mean
    expected = permutation_importance(
        plain, data.X, data.y, n_repeats=2, random_state=0
    ).importances_mean
    assert_allclose(importance, [*expected, 0, 0], atol=1e-9)
    dependence = partial_dependence(model, X, ["dose"], grid_resolution=3)
    by_hand = [model.predict(X.assign(dose=dose)).mean() for dose in dependence["grid_values"][0]]
    assert_allclose(dependence["average"][0], by_hand)

"""Every table, tool and display takes every kind of estimator, behind every kind of wrapper."""

import pickle

import maketables
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from sklearn_geee import (
    CorrelationSelector,
    ExpectileElasticNetCV,
    ExpectileGEERegressor,
    ExpectileGridRegressor,
    ExpectileQuantileRegressor,
    inspection,
    plotting,
)
from sklearn_geee.model_selection import AllRows, asym_cic_scorer
from sklearn_geee.tables import for_latex, regression_table
from tests.helpers import gappy_panel

pytestmark = pytest.mark.filterwarnings("ignore::sklearn_geee.exceptions.InferenceWarning")

DATA = gappy_panel()
X = pd.DataFrame(DATA.X, columns=["arm", "dose", "age"])
ROWS, IDS = (X, DATA.y), {"groups": DATA.groups, "time": DATA.time}
KINDS = {
    "regressor": ExpectileGEERegressor(),
    "grid": ExpectileGridRegressor(taus=(0.2, 0.8)),
    "selector": CorrelationSelector(),
    "lasso": ExpectileElasticNetCV(alphas=3),
    "quantile": ExpectileQuantileRegressor(),
    "chart": ExpectileQuantileRegressor(quantile=[0.1, 0.9]),
}


def searched(model):
    search = GridSearchCV(clone(model), {}, cv=AllRows())
    search.best_estimator_ = model  # as its fit would leave it, which another test makes
    return search


WRAPPERS = {
    "alone": lambda model: model,
    "pipeline": lambda model: make_pipeline(FunctionTransformer().fit(X), "passthrough", model),
    "all three": lambda model: FrozenEstimator(make_pipeline(searched(FrozenEstimator(model)))),
}
TOOLS = {
    "table": regression_table,
    "latex": lambda one: for_latex(one)[0].__maketables_coef_table__,
    "predictions": lambda one: inspection.average_predictions(one, *ROWS, by="arm"),
    "effects": lambda one: inspection.average_effects(one, *ROWS, feature="dose"),
    "calibration": lambda one: inspection.calibration_table(one, *ROWS, groups=DATA.groups),
    "coefficient plot": lambda one: plotting.CoefficientDisplay.from_estimator(
        one, terms="arm"
    ).tables[""],
    "effect plot": lambda one: plotting.EffectDisplay.from_estimator(one, X, feature="arm").table,
    "fan": lambda one: (
        plotting.ExpectileFanDisplay.from_estimator(one, *ROWS, feature="age").curves
    ),
    "dropout plot": lambda one: plotting.DropoutDisplay.from_estimator(one, *ROWS, **IDS).retention,
    "calibration plot": lambda one: (
        plotting.CalibrationDisplay.from_estimator(one, *ROWS, groups=DATA.groups).table
    ),
}
NEED_STANDARD_ERRORS = {
    "agreement": lambda one: inspection.agreement_test(one, *ROWS, **IDS).by_term,
    "influence": lambda one: plotting.InfluenceDisplay.from_estimator(one, *ROWS, **IDS).table,
    "bootstrap": lambda one: inspection.cluster_bootstrap(
        one, *ROWS, **IDS, n_resamples=3, random_state=0
    ).coef_table(0.5),
    "correlation plot": lambda one: (
        plotting.CorrelationDisplay.from_estimator(one, *ROWS, **IDS).empirical
    ),
}


@pytest.fixture(scope="module")
def fitted():
    return {name: clone(model).fit(*ROWS, **IDS) for name, model in KINDS.items()}


@pytest.mark.parametrize("tool", TOOLS | NEED_STANDARD_ERRORS)
@pytest.mark.parametrize("kind", KINDS)
def test_a_tool_gives_one_answer_and_changes_nothing(fitted, kind, tool):
    model, run = fitted[kind], (TOOLS | NEED_STANDARD_ERRORS)[tool]
    if kind == "lasso" and tool in NEED_STANDARD_ERRORS:
        with pytest.raises(ValueError, match="needs standard errors"):
            run(FrozenEstimator(model))
        return
    before = model.predict(X)
    alone, *wrapped = (run(wrap(model)) for wrap in WRAPPERS.values())
    assert all(alone.equals(one) for one in wrapped)
    assert np.array_equal(model.predict(X), before)
    if kind == "chart" and isinstance(alone, pd.DataFrame):
        assert "tau" not in [*alone.index.names, *alone.columns.names]


@pytest.mark.parametrize("kind", ["selector", "quantile", "grid"])
@pytest.mark.parametrize("tool", ["effect plot", "influence", "dropout plot"])
def test_an_estimator_that_is_not_fitted_is_fitted_as_a_copy(kind, tool):
    model = clone(KINDS[kind])
    if tool == "effect plot":
        found = plotting.EffectDisplay.from_estimator(model, *ROWS, **IDS, feature="arm").table
    else:
        found = (TOOLS | NEED_STANDARD_ERRORS)[tool](model)
    assert len(found)
    assert not hasattr(model, "converged_")


def test_other_data_does_not_overwrite_a_frozen_model(fitted):
    model = fitted["regressor"]
    before = pickle.dumps(model)
    with pytest.warns(UserWarning, match="got another fit"):
        inspection.cluster_bootstrap(FrozenEstimator(model), X, -DATA.y, **IDS, n_resamples=2)
    assert pickle.dumps(model) == before


def test_a_real_search_and_what_is_not_ours():
    search = GridSearchCV(
        ExpectileGEERegressor(),
        {"correlation": ["exchangeable"]},
        cv=AllRows(),
        scoring=asym_cic_scorer,
    )
    with pytest.raises(NotFittedError, match="best_estimator_"):
        regression_table(search)
    search.set_params(estimator__group_column="id").fit(X.assign(id=DATA.groups), DATA.y)
    assert regression_table(search).equals(regression_table(search.best_estimator_))
    assert plotting.SelectionDisplay.from_estimator(
        FrozenEstimator(CorrelationSelector().fit(*ROWS, **IDS))
    ).best
    with pytest.raises(TypeError, match="got Ridge"):
        regression_table(make_pipeline(Ridge()))


def test_a_quantile_model_goes_by_its_shares(fitted):
    chart = fitted["chart"]
    table, inner = chart.coef_table(), chart.estimator_.coef_table()
    assert table.index.unique("quantile").tolist() == [0.1, 0.9]
    assert_allclose(table, inner)
    assert regression_table(chart).columns.tolist() == ["0.1", "0.9"]
    assert regression_table([chart, fitted["regressor"]]).columns[-1] == ("(2)", "tau 0.5")
    expected = chart.estimator_.predict_expectiles(X, monotone=True, return_std=True)
    assert_allclose(chart.predict(X, return_std=True), expected)
    assert fitted["quantile"].predict(X, return_std=True)[1].shape == (len(X),)
    assert "Quantile" in maketables.ETable([fitted["quantile"]]).df.index.get_level_values(-1)


def test_each_expectile_has_its_own_statistics_in_latex(fitted):
    found = [one.__maketables_stat__("cic") for one in for_latex(fitted["grid"])]
    assert found == [one.cic_ for one in fitted["grid"].estimators_]

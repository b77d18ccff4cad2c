"""The tools that replay a Pipeline or refit a model describe the model that was fitted."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn import clone
from sklearn.compose import make_column_transformer
from sklearn.pipeline import make_pipeline, make_union
from sklearn.preprocessing import FunctionTransformer, StandardScaler

from sklearn_geee import ExpectileGEERegressor, ExpectileQuantileRegressor
from sklearn_geee._estimators.unwrap import unwrap_estimator
from sklearn_geee._margins.scenarios import Scenarios, sweep, typical_row
from sklearn_geee.exceptions import DataWarning
from sklearn_geee.inspection import (
    agreement_test,
    average_effects,
    average_predictions,
    cluster_bootstrap,
    cluster_influence,
)
from sklearn_geee.preprocessing import Lagged, WithinBetween
from tests.helpers import build

pytestmark = pytest.mark.filterwarnings("ignore::sklearn_geee.exceptions.InferenceWarning")
IDS = {"group_column": "id", "time_column": "t"}


class NoisyInFit(FunctionTransformer):
    """Like TargetEncoder, it gives the training rows other values in `fit_transform`."""

    def fit_transform(self, X, y=None):
        return X.assign(dose=X["dose"] + np.random.default_rng(0).normal(size=len(X)))


@pytest.mark.parametrize("tool", [agreement_test, cluster_bootstrap, cluster_influence])
def test_a_step_that_does_not_repeat_itself_is_noticed(frame, tool):
    X, y = frame.drop(columns="y"), frame["y"]
    pipeline = make_pipeline(NoisyInFit(), build("single", **IDS)).fit(X, y)
    options = {"n_resamples": 2, "random_state": 0} if tool is cluster_bootstrap else {}
    with pytest.warns(DataWarning, match="'dose' the coefficient.*TargetEncoder"):
        tool(pipeline, X, y, **options)


def test_other_data_gets_a_warning_and_the_results_of_a_clone(frame, kind):
    model = build(kind, **IDS).fit(frame, "y")
    cluster_influence(model, frame[::-1], "y")
    for other, cause in (
        (frame[frame["id"] < 60], "in 60 clusters"),
        (frame.assign(y=frame["y"] + frame["age"]), "'age' the coefficient"),
        (frame.drop(columns="age"), "other terms"),
    ):
        with pytest.warns(DataWarning, match=f"{cause}.*clone"):
            table = cluster_influence(model, other, "y")
        pd.testing.assert_frame_equal(table, cluster_influence(clone(model), other, "y"))


@pytest.mark.parametrize(
    "params",
    [
        {"formula": "y ~ arm + s(dose) + s(age)", "correlation": "ar1"},
        {"formula": "y ~ arm + dose", "correlation": "ar1", "tol": 0.1},
        {"formula": "y ~ dose + I(2 * dose) + I(id == 3)", "family": "gamma"},
    ],
)
def test_the_same_data_in_another_order_is_silent(frame, params):
    regressor = ExpectileGEERegressor(0.8, **IDS, **params)
    for model in (regressor, ExpectileQuantileRegressor(regressor, quantile=[0.3, 0.8])):
        cluster_influence(model.fit(frame), frame[::-1])


def test_polars_steps_get_polars_with_its_types(frame):
    X = pl.DataFrame({name: frame[name].to_numpy() for name in frame}).with_columns(
        arm=pl.col("arm").cast(int).cast(str).cast(pl.Enum(["0", "1"])),
        site=(pl.col("id") % 2).cast(str).cast(pl.Categorical),
        day=pl.col("t").cast(int).cast(pl.Date),
        count=pl.col("id") % 7,
    )

    def derive(table):
        assert all(table.schema[name] == X.schema[name] for name in ("arm", "site", "day"))
        return table.with_columns(twice=2 * pl.col("count"))

    again = FunctionTransformer(lambda table: table.with_columns(six=3 * pl.col("twice")))
    model = ExpectileGEERegressor(formula="y ~ arm + C(site) + six", group_column="id")
    pipeline = make_pipeline(FunctionTransformer(derive), again, model).fit(X)
    arm, site, six = model.coef_
    for feature, expected in {"arm": arm, "site": site, "count": 6 * six, "twice": 3 * six}.items():
        assert_allclose(average_effects(pipeline, X, feature=feature)["estimate"], expected)
    scenarios = Scenarios(unwrap_estimator(pipeline), X, "A test")
    swept = sweep(scenarios, "count", np.array([0.5, 2]), typical_row(scenarios))
    assert_allclose(swept.design[:, -1], [3, 12])


def test_arrow_and_sparse_steps_get_their_own_kind(frame, data):
    step = FunctionTransformer(lambda table: table.append_column("copy", table["dose"]))
    model = ExpectileGEERegressor(formula="y ~ copy", group_column="id")
    X = pa.Table.from_pandas(frame)
    pipeline = make_pipeline(step, model).fit(X)
    for feature in ("dose", "copy"):
        assert_allclose(average_effects(pipeline, X, feature=feature)["estimate"], model.coef_)
    X, model = sparse.csr_array(data.X), ExpectileGEERegressor()
    pipeline = make_pipeline(FunctionTransformer(lambda X: X.toarray()), model).fit(X, data.y)
    assert_allclose(average_effects(pipeline, X, feature=1)["estimate"], model.coef_[1])


NESTINGS = {
    "columns": lambda step: make_column_transformer(
        (make_pipeline(step), ["id", "t", "dose"]), remainder="passthrough"
    ).set_output(transform="pandas"),
    "union": lambda step: make_union(make_pipeline(make_union(step))).set_output(
        transform="pandas"
    ),
    "after a step": lambda step: make_pipeline(FunctionTransformer(), step),
}


@pytest.mark.parametrize("nesting", NESTINGS)
@pytest.mark.parametrize("step", [Lagged("dose", **IDS), WithinBetween("dose", group_column="id")])
def test_nested_transformers_act_as_they_do_alone(frame, step, nesting):
    X, y = frame.drop(columns="y"), frame["y"]
    plain_names = FunctionTransformer(lambda X: X.rename(columns=lambda name: name.split("__")[-1]))
    model = ExpectileGEERegressor(group_column="id", missing="drop")
    alone = make_pipeline(clone(step), clone(model)).fit(X, y)
    nested = make_pipeline(NESTINGS[nesting](clone(step)), plain_names, model).fit(X, y)
    made = "dose_lag1" if isinstance(step, Lagged) else "dose_within"
    for feature in ("dose", made, "t", "age"):
        tables = [average_effects(fit, X, y, feature=feature) for fit in (nested, alone)]
        pd.testing.assert_frame_equal(*tables)
    tables = [average_predictions(fit, X, y, at={"t": [1, 3]}) for fit in (nested, alone)]
    pd.testing.assert_frame_equal(*tables)


def test_a_time_reaches_the_neighbours_of_a_nested_lag(frame):
    columns = make_column_transformer(
        (Lagged("dose", **IDS), ["id", "t", "dose"]), (StandardScaler(), ["t"]), n_jobs=2
    ).set_output(transform="pandas")
    model = ExpectileGEERegressor(formula="standardscaler__t + lagged__dose_lag1", missing="drop")
    pipeline = make_pipeline(columns, model).fit(frame, frame["y"])
    means = average_predictions(pipeline, frame, at={"t": [1, 3]})["estimate"]
    assert_allclose(np.diff(means), 2 * model.coef_[0] / frame["t"].std(ddof=0))

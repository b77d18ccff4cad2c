"""Smooths, against a plain dense version of Schall's rule, and with every other option."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import BSpline
from sklearn import clone
from sklearn.model_selection import GroupKFold, cross_val_score

from sklearn_geee import (
    CorrelationSelector,
    DropoutModel,
    ExpectileElasticNetCV,
    ExpectileGEERegressor,
    ExpectileGridRegressor,
    inspection,
    plotting,
)
from sklearn_geee._smooths.spline import Spline
from sklearn_geee.exceptions import InferenceWarning
from sklearn_geee.tables import for_latex, regression_table

pytestmark = pytest.mark.filterwarnings("ignore:.*too short")


@pytest.fixture
def table():
    random = np.random.default_rng(0)
    ids, t = np.arange(120).repeat(5), np.tile(np.arange(5), 120)
    x, z, arm = random.random(600), random.random(120)[ids], np.where(ids % 2, "drug", "placebo")
    mean = 4 + np.sin(6 * x) * (ids % 2) + z
    y = mean + 0.3 * random.normal(size=120)[ids] + 0.3 * random.normal(size=600)
    return pd.DataFrame({"id": ids, "t": t, "x": x, "z": z, "arm": arm, "mean": mean, "y": y})


def model_of(formula="y ~ z + s(x, by=arm)", tau=0.8, **options):
    options = {"correlation": "exchangeable", "interval": "skew_corrected"} | options
    return ExpectileGEERegressor(
        tau, formula=formula, group_column="id", time_column="t", **options
    )


def test_with_even_knots_the_penalty_is_on_second_differences():
    x = np.linspace(0, 1, 18)
    fine, spline = np.linspace(0, 1, 200), Spline.learn(x, 20)
    weights = np.random.default_rng(0).normal(size=18)
    splines = BSpline.design_matrix(fine, np.arange(-3, 21) / 17 + 1e-15 * (np.arange(24) > 19), 3)
    coefficients = np.linalg.lstsq(splines.toarray(), weights @ spline.penalized(fine))[0]
    # The outer knots have data on one side only, and count half.
    halves = np.sqrt(np.convolve(np.ones(17), [0.5, 0.5]))
    assert_allclose(np.diff(coefficients, 2) * halves, weights, atol=1e-6)


@pytest.mark.parametrize("tau", [0.5, 0.85])
def test_the_fit_and_its_covariance_are_the_dense_rule(table, tau):
    model = model_of("y ~ z + s(x)", tau).fit(table)
    x, y, spline = (
        table["x"].to_numpy(),
        table["y"].to_numpy(),
        Spline.learn(table["x"].to_numpy(), 20),
    )
    X = np.column_stack([np.ones(600), table["z"], spline.unpenalized(x)[0], spline.penalized(x).T])
    beta, K = np.append(model.intercept_, model.coef_), np.diag(np.arange(21) > 2) * 1.0
    psi, precision = (
        np.where(y > X @ beta, tau, 1 - tau),
        np.linalg.inv(model.working_correlation(range(5))),
    )
    clusters = [slice(k, k + 5) for k in range(0, 600, 5)]
    scores = np.array([X[c].T @ precision @ (psi * (y - X @ beta))[c] for c in clusters])
    slopes = np.array([X[c].T @ precision @ (psi[:, None] * X)[c] for c in clusters])

    penalty = scores.sum(axis=0) @ K @ beta / (beta @ K @ beta)
    assert_allclose(scores.sum(axis=0), penalty * K @ beta, atol=1e-4)
    B, H = slopes.sum(axis=0), slopes.sum(axis=0) + penalty * K
    edf = np.trace(np.linalg.solve(H, B)) - 2
    assert model.edf_["s(x)"] == pytest.approx(edf, rel=1e-4)
    dispersion = np.trace(np.linalg.solve(H, scores.T @ scores)[2:, 2:]) / edf
    assert penalty == pytest.approx(dispersion * (edf - 1) / (beta @ K @ beta), rel=0.03)

    deleted = np.linalg.solve(H - slopes, scores[..., None])[..., 0]
    bias = dispersion * penalty * np.linalg.solve(H, K) @ np.linalg.inv(H).T
    expected = np.sqrt(np.vecdot(X @ (deleted.T @ deleted + bias), X))
    assert_allclose(model.predict(table, return_std=True)[1], expected, rtol=0.01)


def test_each_level_has_its_own_curve_and_smoothness(table):
    model = model_of(tau=0.5).fit(table)
    assert model.edf_["s(x, by=arm)[drug]"] > 5 > 3 > model.edf_["s(x, by=arm)[placebo]"]
    assert np.std(model.predict(table) - table["mean"]) < 0.08
    explicit = model_of("y ~ arm + z + s(x, by='arm', k=20)", 0.5).fit(table)
    with pytest.warns(InferenceWarning, match="changes the meaning of 'x'"):
        redundant = model_of("y ~ x + z + s(x, by=C(arm))", 0.5).fit(table)
    for again in (explicit, redundant):
        assert_allclose(again.predict(table), model.predict(table), atol=0.01)


@pytest.mark.parametrize(("shift", "factor"), [(1.7e9, 86_400.0), (0, -1e-8)])
def test_location_and_scale_change_nothing(table, shift, factor):
    expected = model_of().fit(table).predict(table, return_std=True)
    moved = table.assign(x=shift + factor * table["x"], y=1e3 * table["y"])
    weights = np.full(600, 1e-9)
    found = model_of().fit(moved, sample_weight=weights).predict(moved, return_std=True)
    assert_allclose(np.divide(found, 1e3), expected, rtol=1e-5)


@pytest.mark.parametrize("n_values", [1, 2, 3, 5])
def test_few_distinct_values(table, n_values):
    table = table.assign(t2=table["t"] % n_values, y=table["y"] + 9 * (table["t"] % n_values == 1))
    model = model_of("y ~ s(t2)", 0.5, correlation="independence").fit(table)
    assert model.edf_["s(t2)"] == pytest.approx(n_values - 1, abs=0.02)
    assert_allclose(model.predict(table), table.groupby("t2")["y"].transform("mean"), atol=0.03)


def test_a_skewed_x_is_followed_where_it_is_dense(table):
    age = 18 * table["x"] ** 6
    table = table.assign(age=age, y=table["y"] - table["mean"] + np.log(age + 0.01))
    errors = model_of("y ~ s(age)", 0.5).fit(table).predict(table) - np.log(age + 0.01)
    assert abs(errors).max() < 0.2


def test_beyond_the_data_it_goes_on_as_a_line(table):
    model = model_of("y ~ s(x)").fit(table)
    for edge, way in ((table["x"].max(), 1), (table["x"].min(), -1)):
        points = edge + way * np.array([-1e-6, 0, 1, 50])
        slopes = np.diff(model.predict(pd.DataFrame({"x": points}))) / np.diff(points)
        assert_allclose(slopes, slopes[0], rtol=1e-4)


def test_exact_and_noiseless_responses(table):
    line = model_of("y ~ z + s(x)").fit(table.assign(y=table["x"] + table["z"]))
    assert_allclose(line.predict(table), table["x"] + table["z"], atol=1e-9)
    wave = table.assign(y=np.sin(6 * table["x"]))
    found = model_of("y ~ s(x)", correlation="independence").fit(wave).predict(wave)
    assert_allclose(found, wave["y"], atol=1e-3)


def test_more_columns_than_clusters(table):
    few = table[table["id"] < 30]
    model = model_of("y ~ s(x, by=arm) + s(z)").fit(few)
    assert np.isfinite(model.predict(few, return_std=True)).all()


@pytest.mark.parametrize(
    "options",
    [
        {"correlation": "independence"},
        {"correlation": "unstructured"},
        {"family": "gamma"},
        {"variance": "loglinear"},
        {"alpha": 1.0},
        {"dropout": DropoutModel()},
        {"cov_type": "naive"},
        {"cov_type": "two_way", "correlation": "independence"},
    ],
    ids=str,
)
def test_with_each_option_in_a_grid_on_dask_and_pickled(table, options):
    table = table[table["t"] <= 2 + table["id"] % 4]
    model = model_of(**options).fit(table)
    assert np.std(model.predict(table) - table["mean"]) < 0.15
    expected = model.predict(table, return_std=True)
    others = [
        ExpectileGridRegressor(model, (0.3, 0.8)).fit(table).estimators_[1],
        clone(model).fit(dd.from_pandas(table, npartitions=3)),
        pickle.loads(pickle.dumps(model)),
    ]
    for other in others:
        assert_allclose(other.predict(table, return_std=True), expected, rtol=1e-5)


def test_the_selector_sharing_and_cross_validation(table):
    grid = ExpectileGridRegressor(model_of(), (0.3, 0.7), shared=["z"])
    selector = CorrelationSelector(grid, ["independence", "exchangeable"]).fit(table)
    assert selector.best_correlation_ == "exchangeable"
    assert selector.coef_[0, 0] == selector.coef_[1, 0]
    assert selector.edf_["s(x, by=arm)[drug]"].shape == (2,)
    scores = cross_val_score(model_of(), table, groups=table["id"], cv=GroupKFold(3))
    assert scores.min() > 0.5


def test_reports_give_one_line_for_a_curve(table):
    model, curves = model_of().fit(table), ["s(x, by=arm)[drug]", "s(x, by=arm)[placebo]"]
    grid = ExpectileGridRegressor(model, (0.3, 0.8)).fit(table)
    names = ["Intercept", "z", "arm[T.placebo]", *curves]
    assert model.coef_table().index.tolist() == names
    assert model.coef_table()["edf"].dropna().to_dict() == model.edf_
    assert model.coef_table().loc[curves, "estimate"].isna().all()
    assert regression_table(grid, counts=False).index.tolist() == names
    assert (
        regression_table(model, terms="s(x, by=arm)").iloc[0, 0]
        == f"edf {model.edf_[curves[0]]:.1f}"
    )
    assert len(for_latex(grid)[0].__maketables_coef_table__) == 5
    bootstrap = inspection.cluster_bootstrap(model, table, n_resamples=5, random_state=0)
    assert bootstrap.coef_table(0.5).index.tolist() == names
    assert inspection.cluster_influence(model, table).shape == (120, 5)
    assert len(plotting.CoefficientDisplay.from_estimator(grid).figure_.axes) == 3
    for one in (model, grid):
        assert str(one.summary()).count(curves[0]) == 3  # its edf, and two tests
        assert "bend" not in str(one.summary())
    assert grid.heteroscedasticity_test().by_term.index.tolist() == names[1:3]


def test_the_slope_and_the_difference_between_arms(table):
    model, points = model_of(tau=0.5).fit(table), np.array([0.2, 0.5, 0.8])
    at = {"x": points.tolist(), "arm": "drug"}
    slopes = inspection.average_effects(model, table, feature="x", at=at)
    assert_allclose(slopes["estimate"], 6 * np.cos(6 * points), atol=1.2)
    display = plotting.EffectDisplay.from_estimator(model, table, feature="arm", by="x")
    truth, found = -np.sin(6 * display.table.index.get_level_values("x")), display.table
    assert ((found["lower"] < truth) & (truth < found["upper"])).mean() > 0.9


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"formula": "y ~ s(x):arm"}, "part of the interaction"),
        ({"formula": "y ~ s(x, z)"}, "one variable"),
        ({"formula": "y ~ s(x, df=3)"}, "one variable"),
        ({"formula": "y ~ s(x, k=2)"}, "at least 4"),
        ({"formula": "y ~ s(arm)"}, "one numeric column"),
        ({"formula": "y ~ s(x, by=z)"}, "120 curves"),
        ({"formula": "y ~ s(x, by=ram)"}, "not a column"),
        ({"formula": "y ~ s(np.log(t))"}, "is -inf in row"),
        ({"formula": "y ~ s(x) | id", "correlation": "independence"}, "cannot go with a smooth"),
        ({"alpha": 1.0, "l1_ratio": 0.5}, "cannot go with l1_ratio"),
        ({"dropout": DropoutModel("s(x)")}, "no offset, smooth or bar"),
    ],
)
def test_refusals(table, options, message):
    with pytest.raises(ValueError, match=message):
        model_of().set_params(**options).fit(table)


def test_what_a_smooth_does_not_have(table):
    model = model_of("y ~ s(x)").fit(table)
    for call in (model.wald_test, model.contrast_table):
        with pytest.raises(ValueError, match="no coefficient or test"):
            call("s(x)")
    with pytest.raises(ValueError, match="no coefficient or test"):
        model.wald_test()
    with pytest.raises(ValueError, match="cannot include a smooth"):
        ExpectileGridRegressor(model, shared="all").fit(table)
    with pytest.raises(ValueError, match="cannot go with l1_ratio"):
        ExpectileElasticNetCV(model).fit(table)


def test_one_subject_at_the_end_of_a_curve_does_not_make_other_terms_scarce(table):
    table["x"] = np.where(table["id"] == 0, 1 + table["t"], table["x"])  # distinct values far out

    def effective_clusters(formula):
        tables = model_of(formula).fit(table).summary().tables.values()
        return next(one["effective_clusters"] for one in tables if "effective_clusters" in one)

    curved = effective_clusters("y ~ z + s(x, by=arm)")
    table["x"] -= table["x"].drop_duplicates().mean()
    straight = effective_clusters("y ~ z + arm + x:arm")
    assert_allclose(curved, straight[curved.index], rtol=1e-6)
    assert curved.min() > 20


def test_a_smooth_needs_a_term_for_the_level(table):
    with pytest.raises(ValueError, match="Keep the intercept"):
        model_of("y ~ z + s(x) - 1").fit(table)
    by_dummies = model_of("y ~ z + s(x, by=arm) - 1").fit(table)
    assert_allclose(by_dummies.predict(table), model_of().fit(table).predict(table), rtol=1e-4)

"""The lighter fit of smooths and the tests of their shape, against dense formulas."""

import pickle
from dataclasses import replace

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from sklearn import clone

from sklearn_geee import (
    CorrelationSelector,
    DropoutModel,
    ExpectileGEERegressor,
    ExpectileGridRegressor,
    ExpectileQuantileRegressor,
    inspection,
)
from sklearn_geee._smooths.inference import LighterFit
from sklearn_geee._smooths.spline import Spline
from sklearn_geee.exceptions import InferenceWarning

BY_ARM = "s(x, by=arm)"


@pytest.fixture
def table():
    random = np.random.default_rng(0)
    ids, t = np.arange(120).repeat(5), np.tile(np.arange(5), 120)
    x, z, arm = random.random(600), random.random(120)[ids], np.where(ids % 2, "drug", "placebo")
    noise = 0.3 * random.normal(size=120)[ids] + 0.3 * random.normal(size=600)
    y = 4 + np.sin(6 * x) * (ids % 2) + z + noise
    return pd.DataFrame({"id": ids, "t": t, "x": x, "z": z, "arm": arm, "noise": noise, "y": y})


def model_of(formula=f"y ~ z + {BY_ARM}", tau=0.8, **options):
    options = {"correlation": "exchangeable", "interval": "skew_corrected"} | options
    return ExpectileGEERegressor(
        tau, formula=formula, group_column="id", time_column="t", **options
    )


@pytest.mark.parametrize("amplitude", [0.15, 1.0])  # λ* is set by the edf of 5, and by λ/10
def test_intervals_and_tests_are_those_of_the_dense_lighter_fit(table, amplitude):
    x = table["x"].to_numpy()
    y, spline = amplitude * np.sin(4 * x) + table["noise"].to_numpy(), Spline.learn(x, 20)
    model = model_of("y ~ s(x)", tol=1e-10).fit(table.assign(y=y))

    def design(x):
        return np.vstack([np.ones(len(x)), spline.unpenalized(x), spline.penalized(x)]).T

    X, beta, K = design(x), np.append(model.intercept_, model.coef_), np.diag(np.arange(20) > 1)
    psi, clusters = np.where(y > X @ beta, 0.8, 0.2), np.arange(600).reshape(120, 5)
    left = X[clusters].mT @ np.linalg.inv(model.working_correlation(range(5)))
    scores = left @ (psi * (y - X @ beta))[clusters, None]
    breads = left @ (psi[:, None] * X)[clusters]
    B, penalty = breads.sum(axis=0), scores.sum(axis=0)[:, 0] @ K @ beta / (beta @ K @ beta)
    at_five = optimize.brentq(lambda v: np.trace(np.linalg.solve(B + v * K, B)) - 6, 1e-6, 1e8)
    assert (at_five < penalty / 10) == (amplitude < 1)
    lighter = min(at_five, penalty / 10)
    step = np.linalg.solve(B + lighter * K, (penalty - lighter) * K @ beta)
    influences = np.linalg.solve(B + lighter * K - breads, scores)[..., 0]
    V = influences.T @ influences

    points = np.linspace(np.sort(x)[59], np.sort(x)[-60], 5)
    rows, rises = pd.DataFrame({"x": points}), design(points[1:]) - design(points[:1])
    expected = np.sqrt(np.vecdot(rises @ (V + np.outer(step, step)), rises))
    assert_allclose(model.predict_difference(rows[1:], rows[:1])["std_error"], expected, rtol=1e-4)
    for order, hypothesis in ((1, "flat"), (2, "linear")):
        C = np.diff(design(points), order, axis=0)
        values = C @ (beta + step)
        weights = np.linalg.solve(C @ V @ C.T, values)
        skewness = ((influences @ C.T @ weights) ** 3).sum() / (values @ weights) ** 1.5
        F = values @ weights / len(C) / (1 + 0.75 * max(-skewness, 0)) ** 2
        statistic, df, p_value = model.smooth_test().loc[("s(x)", hypothesis)]
        assert_allclose([statistic, df], [F, len(C)], rtol=1e-4)
        lengths = np.vecdot(influences @ C.T, np.linalg.solve(C @ V @ C.T, C @ influences.T).T)
        denominator = min(df * (df + 1) / (lengths @ lengths - df / 120), 118)
        assert np.log(p_value) == pytest.approx(stats.f.logsf(statistic, df, denominator), rel=1e-4)


def test_a_simultaneous_band_does_not_depend_on_the_estimators_interval(table):
    tables = [
        model_of(interval=interval)
        .fit(table)
        .predict_difference(table[1:9], table[:1], interval="simultaneous")
        for interval in (None, "wald", "skew_corrected")
    ]
    assert_allclose(tables[:2], [tables[2]] * 2)


def test_parallel_ignores_the_levels_and_equal_does_not(table):
    y = np.sin(6 * table["x"]) + table["noise"]
    same, apart = (
        model_of(f"y ~ {BY_ARM}").fit(table.assign(y=y + gap * (table["id"] % 2))).smooth_test()
        for gap in (0, 1)
    )
    assert same["df"].tolist() == [4, 3, 4, 3, 4, 5]
    assert_allclose(same[:5], apart[:5], rtol=1e-3)
    assert apart.loc[(BY_ARM, "equal"), "p_value"] < 1e-6 < same.loc[(BY_ARM, "equal"), "p_value"]


def test_equal_adds_the_mean_gap_to_parallel(table):
    """The part that `equal` adds vanishes for some shift of one arm, and grows as its square."""
    added = []
    for shift in (-3, 0, 3):
        tests = model_of().fit(table.assign(y=table["y"] + shift * (table["id"] % 2))).smooth_test()
        parallel, equal = (tests["statistic"] * tests["df"])[-2:]
        added.append(np.sqrt(equal - parallel))
    assert added[1] < 0.1 * min(added[0], added[2])
    assert added[0] == pytest.approx(added[2], rel=0.3)


@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_tests_that_rest_on_few_events_warn(table, family):
    model, draws = model_of(tau=0.5, family=family), np.random.default_rng(1).random(600)
    model.fit(table.assign(y=1.0 * (draws < 0.3))).smooth_test()
    rare = draws < 0.05 if family == "poisson" else draws > 0.05
    with pytest.warns(InferenceWarning, match="too few events"):
        model.fit(table.assign(y=1.0 * rare)).smooth_test()


def test_curves_are_compared_only_at_the_visits_that_they_share(table):
    def tests_with(*schedules):
        x = np.array(schedules, dtype=float)[table["id"] % 2, table["t"]]
        rows = table.assign(x=x, y=30 * np.exp(-x / 3) + table["noise"])
        return model_of(f"y ~ {BY_ARM}", 0.5).fit(rows).smooth_test().loc[BY_ARM]

    tests = tests_with([0, 1, 2, 6, 12], [0, 4, 6, 8, 12])
    assert tests["df"].tolist() == [2, 3]
    assert (tests["p_value"] > 0.01).all()
    with pytest.warns(InferenceWarning, match="share fewer than two values"):
        assert tests_with([0, 2, 4, 6, 8], [1, 3, 5, 7, 9])["p_value"].isna().all()


def test_the_coding_of_by_and_the_units_of_x_change_nothing(table):
    expected = model_of().fit(table).smooth_test()
    for formula in (f"y ~ z + {BY_ARM} - 1", f"y ~ z + C(arm, contr.sum) + {BY_ARM}"):
        assert_allclose(model_of(formula).fit(table).smooth_test(), expected, rtol=1e-3)
    moved = table.assign(x=1e6 - 1e3 * table["x"], y=1e-4 * table["y"], arm=table["id"] % 2 * -7)
    assert_allclose(model_of().fit(moved).smooth_test(), expected, rtol=1e-3)


@pytest.mark.parametrize(
    "options",
    [
        {"family": "gamma"},
        {"variance": "loglinear"},
        {"alpha": 1.0},
        {"dropout": DropoutModel()},
        {"cov_type": "naive"},
    ],
    ids=str,
)
def test_in_a_grid_on_dask_and_pickled(table, options):
    table = table[table["t"] <= 2 + table["id"] % 4]
    model = model_of(**options).fit(table)
    grid = ExpectileGridRegressor(model, (0.3, 0.8)).fit(table)
    others = [
        grid.smooth_test().loc[0.8],
        grid.estimators_[1].smooth_test(),
        clone(model).fit(dd.from_pandas(table, npartitions=3)).smooth_test(),
        pickle.loads(pickle.dumps(model)).smooth_test(),
    ]
    assert_allclose(others, [model.smooth_test()] * 4, rtol=1e-3)


def test_the_selector_with_common_coefficients_and_the_choice_of_terms(table):
    grid = ExpectileGridRegressor(model_of(), (0.3, 0.7), shared=["z"])
    selector = CorrelationSelector(grid, ["independence", "exchangeable"]).fit(table)
    tests = selector.smooth_test()
    assert tests.index.names == ["tau", "smooth", "hypothesis"]
    assert tests.loc[(0.7, BY_ARM)].index.tolist() == ["parallel", "equal"]
    assert tests.equals(selector.smooth_test(BY_ARM))
    assert len(selector.smooth_test(f"{BY_ARM}[drug]")) == 4
    assert_allclose(
        selector.summary().tables["P-values of the tests of smooths"],
        tests["p_value"].to_numpy().reshape(2, -1).T,
    )
    for terms, message in (("z", "not a smooth"), ("w", "not a term"), ([], "is empty")):
        with pytest.raises(ValueError, match=message):
            selector.smooth_test(terms)
    with pytest.raises(ValueError, match="no smooth to test"):
        model_of("y ~ x").fit(table).smooth_test()


@pytest.mark.parametrize(("n_values", "df"), [(2, [1, 0]), (3, [2, 1]), (5, [4, 3])])
def test_few_values_of_x_give_fewer_restrictions(table, n_values, df):
    model = model_of("y ~ s(x)").fit(table.assign(x=table["t"] % n_values))
    assert model.smooth_test()["df"].tolist() == df


def test_equal_has_no_meaning_if_by_interacts_with_another_variable(table):
    for other in ("arm * z", "s(z, by=arm)"):
        tests = model_of(f"y ~ {other} + {BY_ARM}").fit(table).smooth_test(BY_ARM)
        assert tests["p_value"].isna().tolist() == [False] * 5 + [True]


@pytest.mark.parametrize(
    ("formula", "change", "message"),
    [
        (f"y ~ {BY_ARM}", {"x": lambda X: X["x"] + X["id"] % 2}, "no range of x"),
        ("y ~ s(x)", {"x": 1.0}, "no range of x"),
        ("y ~ x + s(x)", {}, "same straight line"),
        (f"y ~ {BY_ARM}", {"arm": lambda X: X["id"] < 3}, "too few clusters"),
        (f"y ~ {BY_ARM}", {"arm": lambda X: X["id"] < 15}, "may be too small"),
    ],
)
def test_doubtful_and_impossible_tests_are_explained(table, formula, change, message):
    model = model_of(formula, 0.5).fit(table.assign(**change))
    with pytest.warns(InferenceWarning, match=message):
        model.smooth_test()
    assert message in " ".join(model.summary().notes)
    assert str(model.summary())


def test_the_summary_of_fits_without_tests(table):
    exact = model_of("y ~ z + s(x)").fit(table.assign(y=table["x"] + table["z"]))
    with pytest.warns(Warning, match="did not converge"):
        failed = model_of("y ~ s(x)", max_iter=1).fit(table)
    quantiles = ExpectileQuantileRegressor(model_of("y ~ s(x)"), [0.25, 0.75]).fit(table)
    for model in (exact, failed, quantiles):
        assert "tests of smooths" not in str(model.summary())
    assert not hasattr(quantiles, "smooth_test")


def test_a_fit_without_the_record_needs_a_refit(table):
    model = model_of().fit(table)
    assert model._result.extension(LighterFit) is not None
    model._result = replace(model._result, extensions=(), observed_covariance=None)
    with pytest.raises(ValueError, match="needs a refit"):
        model.smooth_test()
    assert "needs a refit" in " ".join(model.summary().notes)


def test_a_test_of_by_alone_says_that_it_concerns_the_level(table):
    model = model_of(f"y ~ {BY_ARM}").fit(table)
    with pytest.warns(InferenceWarning, match="only the level"):
        model.wald_test("arm")
    assert " ".join(model.summary().notes).count("only the level") == 1
    model_of().fit(table).wald_test(["arm", "z"])


def test_the_agreement_test_still_detects_confounding_by_subject(table):
    level = table.groupby("id")["noise"].transform("mean")
    table["z"] = 3 * level + np.random.default_rng(1).normal(size=600)
    model = model_of("noise ~ z + s(x)").fit(table)
    assert inspection.agreement_test(model, table).pvalue < 1e-4

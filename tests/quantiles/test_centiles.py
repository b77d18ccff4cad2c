"""Placing rows on a chart, and checking the chart on other subjects."""

from functools import partial

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from sklearn_geee import ExpectileGEERegressor, ExpectileQuantileRegressor
from sklearn_geee.exceptions import DataWarning
from sklearn_geee.inspection import calibration_table
from sklearn_geee.plotting import CalibrationDisplay

SHARES = [0.5, 0.03, 0.1, 0.25, 0.75, 0.9, 0.97]


def children(seed, law, n_children=600):
    random = np.random.default_rng(seed)
    child, age = np.arange(n_children).repeat(5), 5 * random.random(5 * n_children) ** 2
    normal = (random.normal(size=n_children)[child] + random.normal(size=len(age))) / np.sqrt(2)
    errors = (law.ppf(stats.norm.cdf(normal)) - law.mean()) / law.std()
    weight = (4 + 6 * np.sqrt(age + 0.1)) * (1 + 0.12 * errors)
    return pd.DataFrame({"child": child, "age": age, "weight": weight, "normal": normal})


def chart_of(table, formula="weight ~ s(age)", shares=SHARES):
    regressor = ExpectileGEERegressor(formula=formula, group_column="child", missing="drop")
    return ExpectileQuantileRegressor(regressor, shares).fit(table)


@pytest.fixture(scope="module")
def chart():
    return chart_of(children(0, stats.norm()))


@pytest.mark.parametrize("law", [stats.norm(), stats.gamma(6)], ids=["normal", "skewed"])
def test_new_children_have_standard_normal_scores(law):
    new = children(1, law, 3000)
    scores = chart_of(children(0, law, 2000)).z_score(new)
    assert abs(scores.mean()) < 0.05
    assert abs(scores.std() - 1) < 0.05
    assert np.corrcoef(scores, new["normal"])[0, 1] > 0.98


def test_between_and_beyond_the_curves(chart):
    ages = pd.DataFrame({"age": [0.5, 3.0]})
    curves, normal = chart.predict(ages), stats.norm.ppf(SHARES)
    for column, share in zip(curves.T, SHARES, strict=True):
        assert_allclose(chart.centile(ages, column), share)
    for low, high, step in [(0, 4, 0.3), (0, 6, 3.0), (0, 1, 2.0)]:  # beyond, from the median on
        weight = curves[:, low] + step * (curves[:, high] - curves[:, low])
        assert_allclose(
            chart.z_score(ages, weight), normal[low] + step * (normal[high] - normal[low])
        )


def test_missing_rows_dask_and_a_single_curve(chart):
    new = children(1, stats.norm(), 10)
    new.loc[0, "age"] = new.loc[1, "weight"] = np.nan
    scores = chart.z_score(new)
    assert np.isnan(scores).nonzero()[0].tolist() == [0, 1]
    assert_allclose(chart.centile(dd.from_pandas(new, 2)).compute(), stats.norm.cdf(scores))
    with pytest.raises(ValueError, match="several curves"):
        chart_of(new, "weight ~ age", 0.5).z_score(new)


def test_the_check_by_age_finds_a_straight_chart_wrong(chart):
    new = children(1, stats.norm(), 300)
    table = calibration_table(chart, new, by="age")
    is_below = pd.Series(new["weight"] < chart.predict(new)[:, 5])
    expected = is_below.groupby(pd.qcut(new["age"], 5), observed=True).mean()
    assert_allclose(table.loc[0.9, "share_below"], expected)
    straight = calibration_table(chart_of(children(0, stats.norm()), "weight ~ age"), new, by="age")
    assert straight["p_value"].min() < 1e-6 < table["p_value"].min()
    assert CalibrationDisplay.from_estimator(chart, new, by="age").table.equals(table)


def test_the_interval_is_by_cluster(chart):
    new = children(1, stats.norm(), 200)
    alone = new.assign(child=np.arange(len(new)))
    once = calibration_table(chart, alone).loc[0.9]
    exact = stats.binomtest(round(once["share_below"] * 1000), 1000).proportion_ci()
    assert_allclose(once[["lower", "upper"]], exact, atol=1e-4)
    assert_allclose(calibration_table(chart, pd.concat([alone] * 3)).loc[0.9], once, rtol=1e-6)


def test_a_response_that_is_not_on_the_left_sides_scale():
    table = children(0, stats.norm(), 100)
    chart = chart_of(table, "np.log(weight) ~ age")
    assert_allclose(chart.z_score(table, np.log(table["weight"])), chart.z_score(table))
    for call in (chart.z_score, chart.score, partial(calibration_table, chart)):
        with pytest.warns(DataWarning, match=r"'weight', but the model predicts np.log\(weight\)"):
            call(table, table["weight"])

"""`calibration_table` clusters as the model does, and explains an interval that is missing."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from sklearn_geee import ExpectileGEERegressor, ExpectileQuantileRegressor
from sklearn_geee.exceptions import InferenceWarning
from sklearn_geee.inspection import calibration_table

TWO_WAY = {"group_column": "firm", "time_column": "day", "cov_type": "two_way"}


def market(seed, days=200, firms=30):
    random = np.random.default_rng(seed)
    day, firm = np.divmod(np.arange(days * firms), firms)
    x, noise = random.normal(size=(2, len(day)))
    r = random.normal(size=days)[day] + noise
    return pd.DataFrame({"firm": firm, "day": day, "x": x, "r": r})


def fit(kind, table):
    regressor = ExpectileGEERegressor(0.1, formula="r ~ x", **TWO_WAY)
    is_quantile = kind == "quantile"
    return (ExpectileQuantileRegressor(regressor, 0.1) if is_quantile else regressor).fit(table)


@pytest.fixture(params=["expectile", "quantile"], scope="module")
def model(request):
    return fit(request.param, market(0))


def test_the_standard_error_is_that_of_a_two_way_constant(model):
    new = market(1)
    residuals, is_quantile = new["r"] - model.predict(new).ravel(), hasattr(model, "z_score")
    new["e"] = 1.0 * (residuals < 0) if is_quantile else residuals
    constant = ExpectileGEERegressor(0.5 if is_quantile else 0.1, formula="e ~ 1", **TWO_WAY)
    expected = constant.fit(new).coef_table(interval="skew_corrected")["std_error"].item()
    table = calibration_table(model, new)
    assert table["std_error"].item() == pytest.approx(expected)
    if is_quantile:  # Nearly all the variance is that of the daily proportions.
        assert expected == pytest.approx(new.groupby("day")["e"].mean().sem(), rel=0.25)
    shuffled = new.sample(frac=1, random_state=0)
    assert_allclose(
        calibration_table(model, shuffled.drop(columns="day"), time=shuffled.day), table
    )


def test_rows_without_a_time_warn(model):
    with pytest.warns(InferenceWarning, match="these rows have no time"):
        by_firm = calibration_table(model, market(1).drop(columns="day"))
    assert by_firm["std_error"].item() < calibration_table(model, market(1))["std_error"].item() / 2


@pytest.mark.parametrize(("by", "cause"), [("firm", "one cluster"), ("day", "one time")])
def test_a_missing_interval_is_explained(model, by, cause):
    with pytest.warns(InferenceWarning, match=f"Where {by} is .*all of {cause}"):
        table = calibration_table(model, market(1, 6, 6), by=by)
    assert table["lower"].isna().all()
    assert table.iloc[:, 0].notna().all()


def test_later_levels_of_the_time_are_accepted():
    def labelled(table):
        return table.assign(day=pd.Categorical(table["day"], ordered=True))

    model, new = fit("quantile", labelled(market(0))), market(1).eval("day = day + 200")
    expected = calibration_table(fit("quantile", market(0)), new)
    assert_allclose(calibration_table(model, labelled(new)), expected)


def test_the_time_may_be_a_fixed_effect():
    tables = []
    for options in ({"cov_type": "two_way"}, TWO_WAY):
        model = ExpectileGEERegressor(formula="r ~ x | firm + day", **options).fit(market(0, 40))
        with pytest.warns(InferenceWarning, match="With fixed effects"):
            tables.append(calibration_table(model, market(1).eval("day = day + 40")))
    assert_allclose(*tables)


def test_no_exceedance_counts_the_fewer_of_firms_and_days():
    table = calibration_table(fit("quantile", market(0)), market(1, days=12).eval("r = r + 50"))
    size = 12 * (stats.norm.isf(0.025) / stats.t.isf(0.025, 11)) ** 2
    assert_allclose(table[["lower", "upper"]], [[0, 1 - 0.025 ** (1 / size)]])

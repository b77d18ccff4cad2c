"""Subjects who have rows but no response count as dropouts, and belong in the averages."""

import dask.dataframe as dd
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from sklearn_geee import DropoutModel, ExpectileGEERegressor
from sklearn_geee.inspection import average_predictions, calibration_table
from sklearn_geee.plotting import DropoutDisplay


def trial(leave_later=True):
    """Of 200 subjects, the 30 with the highest x have no response."""
    random = np.random.default_rng(0)
    ids, t = np.divmod(np.arange(600), 3)
    x = np.sort(random.normal(size=200))[ids]
    n_seen = np.where(np.arange(200) < 170, random.integers(1 if leave_later else 3, 4, 200), 0)
    y = np.where(t < n_seen[ids], x + random.normal(size=600), np.nan)
    table = pd.DataFrame({"id": ids, "t": t, "arm": 1 * (ids % 3 == 0), "x": x, "y": y})
    return table.sample(frac=1, random_state=0)


def regressor(formula="y ~ x + arm"):
    return ExpectileGEERegressor(
        formula=formula, group_column="id", time_column="t", missing="drop", dropout=DropoutModel()
    )


@pytest.mark.parametrize("form", ["formula", "columns", "dask"])
def test_they_do_not_complete(form):
    table = trial()
    if form == "columns":
        model = regressor(None).fit(table.drop(columns="y"), table["y"])
    else:
        model = regressor().fit(dd.from_pandas(table, 3) if form == "dask" else table)
    assert model.dropout_.share_complete_ == pytest.approx(table.query("t == 2").y.notna().mean())
    assert "30 subjects with no response" in str(model.summary())
    assert_allclose(
        model.coef_, regressor().fit(table.dropna()).coef_[[1, 0] if form == "columns" else [0, 1]]
    )


def test_a_missing_predictor_or_a_zero_weight_is_not_dropout():
    table = trial()
    table.loc[table["id"] < 5, "x"] = np.nan
    model = regressor().fit(table, sample_weight=1.0 * table["id"].between(0, 189))
    assert "20 subjects with no response" in str(model.summary())


def test_the_display_counts_them_in_their_arm():
    table = trial()
    expected = table.assign(seen=table["y"].notna()).pivot_table("seen", "t", "arm")
    assert_allclose(DropoutDisplay.from_estimator(regressor(), table, by="arm").retention, expected)
    overall = DropoutDisplay.from_estimator(regressor(), table).retention
    assert_allclose(overall, table["y"].notna().groupby(table["t"]).mean())
    plt.close("all")


def test_averages_include_them_and_calibration_does_not():
    table = trial(leave_later=False)
    table.loc[table["id"] == 199, "x"] = np.nan
    model, weights = regressor().fit(table), 1.0 + table["id"] % 2
    known = table["x"].notna()
    expected = np.average(model.predict(table[known]), weights=weights[known])
    average = average_predictions(model, table, sample_weight=weights)
    assert average["estimate"].item() == pytest.approx(expected)
    assert_allclose(
        calibration_table(model, table), calibration_table(model, table.dropna()), atol=1e-9
    )

"""Levels in the order of text, and terms that mean something else than they say, are reported."""

import calendar
import warnings

import numpy as np
import pandas as pd
import pytest

from sklearn_geee import ExpectileGEERegressor
from sklearn_geee._columns.times import level_order_warning
from sklearn_geee.exceptions import DataWarning, InferenceWarning
from sklearn_geee.inspection import average_effects

MONTHS = list(calendar.month_abbr)[1:]


@pytest.fixture
def table():
    random = np.random.default_rng(0)
    table = pd.DataFrame(random.normal(size=(600, 2)), columns=["x", "y"])
    unit, age = np.arange(600) // 6, np.arange(600) % 6
    cohort = random.integers(0, 20, 100)[unit]
    return table.assign(unit=unit, age=age, cohort=cohort, period=age + cohort)


def fit(formula, table, **options):
    options |= {"formula": formula, "group_column": "unit", "interval": "wald"}
    return ExpectileGEERegressor(**options).fit(table)


@pytest.mark.parametrize(
    "labels",
    [
        MONTHS,
        ["january", "february"],
        ["Mon", "Wed", "Fri"],
        ["spring", "summer", "autumn", "winter"],
        ["Q1 2000", "Q2 2000", "Q1 2001"],
        ["Q4-19", "Q1-20"],
        ["2000 Jan", "2000 Feb", "2001 Jan"],
        ["Dec 1999", "Apr 2000"],
        ["15/01/2000", "14/02/2000"],
        ["wave2", "wave10"],
        ["baseline", "6 months"],
        ["week 2", "month 1"],
        ["6m", "1y"],
        ["pre", "post"],
        ["before", "after"],
        ["visit one", "visit two", "visit three"],
        ["VIII", "IX"],
    ],
    ids=str,
)
def test_labels_show_that_the_order_of_text_is_wrong(labels):
    assert "sorted as text" in level_order_warning(sorted(labels))
    assert level_order_warning(labels) is None


@pytest.mark.parametrize(
    "labels",
    [
        ["baseline", "month 1", "month 2"],
        ["baseline", "follow-up"],
        ["2000Q1", "2000Q2", "2001Q1"],
        ["2000 May", "2001 Apr"],
        ["Dec", "Jan"],
        ["Apr", "Dec"],
        ["Dec 1999", "Jan 2000"],
        ["fall", "spring", "summer"],
        ["1 Sep", "2 Jan", "3 May"],
        ["1 pre", "2 post", "3 pre"],
        ["day 1", "week 1", "year 1"],
        ["I", "II", "III", "IV", "V"],
        list("ABCDEFGHIJKLMNOPQRSTUVWXYZ"),
        [1, 2, 3],
    ],
    ids=str,
)
def test_a_sound_alphabetical_order_is_silent(labels):
    assert level_order_warning(labels) is None


@pytest.mark.parametrize(
    ("formula", "options"), [("y ~ x | unit + month", {}), ("y ~ x", {"time_column": "month"})]
)
def test_a_fit_warns_of_months_sorted_as_text(table, formula, options):
    table["month"] = pd.Categorical(np.array(MONTHS)[table["age"]], ordered=True)
    with pytest.warns(DataWarning, match="'Apr' before 'Feb'"):
        fit(formula, table, tau=0.85, **options)


def test_other_columns_that_determine_the_straight_part_of_a_smooth_are_reported(table):
    fit("y ~ period + s(period)", table)
    with pytest.warns(InferenceWarning, match="changes the meaning of.*'age', 'cohort'"):
        model = fit("y ~ age + cohort + s(period)", table)
    with pytest.warns(InferenceWarning, match="Every estimate of average_effects is NaN"):
        assert average_effects(model, table, feature="age")["estimate"].isna().all()


@pytest.mark.parametrize("contrasts", ["contr.poly", "contr.diff()", "contr.helmert"])
def test_contrasts_warn_of_levels_sorted_as_text(table, contrasts):
    table["month"] = np.array(MONTHS)[table["age"]]
    fit(f"y ~ C(month, {contrasts}, levels={MONTHS[:6]})", table)
    fit("y ~ C(month, contr.sum)", table)
    with pytest.warns(DataWarning, match="sorted as text: 'Apr', 'Feb'"):
        fit(f"y ~ C(month, {contrasts})", table)
    table["dose"] = np.array(["low", "medium", "high"])[table["age"] % 3]
    with pytest.warns(DataWarning, match="sorted as text: 'high', 'low'"):
        fit(f"y ~ C(dose, {contrasts})", table)


def test_exp10_is_a_power_of_ten_or_else_warns(table):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        slope = fit("y ~ exp10(x)", table).coef_[0]
    is_right = np.isclose(slope, np.polyfit(10 ** table["x"], table["y"], 1)[0], atol=0)
    assert is_right != any("as x**10" in str(warning.message) for warning in caught)

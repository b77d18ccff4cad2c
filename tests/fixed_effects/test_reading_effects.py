"""The labels, times and precision of fixed effects are read as they are elsewhere."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from sklearn_geee import ExpectileGEERegressor
from sklearn_geee._core.cluster_index import ClusterIndex
from sklearn_geee._fixed_effects.problem import _halves
from sklearn_geee.exceptions import DataWarning

pytestmark = pytest.mark.filterwarnings("ignore:.*too short")
DATES = pd.Series(pd.date_range("2019-11-05", periods=8, freq="23D"))


@pytest.fixture
def table():
    random = np.random.default_rng(0)
    unit, year = np.indices((50, 8)).reshape(2, -1)
    x, noise = random.normal(size=(2, len(unit)))
    table = pd.DataFrame({"unit": unit, "year": year, "age": year + unit % 7, "sector": unit % 3})
    return table.assign(x=x, y=x + noise * (2 + np.tanh(x))).sample(frac=1, random_state=0)


def fit(effects, table, tau=0.8, terms="x", **options):
    formula = f"y ~ {terms} | {effects}"
    return ExpectileGEERegressor(tau, formula=formula, interval="wald", **options).fit(table)


def numbers(model):
    return model.coef_table().loc["x", ["estimate", "std_error"]]


@pytest.mark.parametrize("effects", ["unit + date", "unit + sector:date"])
@pytest.mark.parametrize(
    "dates",
    [
        DATES.dt.date,
        DATES.dt.strftime("%d/%m/%Y"),
        DATES.dt.strftime("%d%b%Y").astype("category"),
        DATES.dt.tz_localize("Europe/Paris"),
        DATES.dt.to_period("D"),
        DATES - DATES[0],
        pd.Series(pd.date_range("2020", periods=8, freq="us")),
        pd.Series(pd.Categorical(list("hgfedcba"), list("hgfedcba"), ordered=True)),
    ],
)
def test_a_period_effect_orders_the_visits(table, effects, dates):
    expected = fit(effects.replace("date", "year"), table, time_column="year", cov_type="two_way")
    model = fit(effects, table.assign(date=dates.array[table["year"]]), cov_type="two_way")
    assert_allclose(numbers(model), numbers(expected), rtol=1e-7)


def test_partitions_share_one_date_format(table):
    table["date"] = DATES.dt.strftime("%d/%m/%Y").array[table["year"]]
    table = table[(table["unit"] < 2) | table["year"].isin([0, 4, 5, 7])]
    model = fit("unit + sector:date", dd.from_pandas(table, npartitions=4))
    expected = fit("unit + sector:year", table, time_column="year")
    assert_allclose(numbers(model), numbers(expected), rtol=1e-6)


def test_an_ambiguous_time_warns_where_it_matters(table):
    expected = fit("unit + age + year", table, 0.5, cov_type="two_way", time_column="year")
    for effects in ("unit + age + year", "unit + year + age"):
        with pytest.warns(DataWarning, match="'age' could be it too. The two-way"):
            model = fit(effects, table, 0.5, cov_type="two_way")
        assert_allclose(numbers(model), numbers(expected), rtol=1e-7)
        fit(effects, table)  # The age and the year put the visits in the same order.
    seasons = table.assign(season=table["year"] % 4, cycle=table["year"] // 4)
    with pytest.warns(DataWarning, match="could be it too. Away from tau=0.5"):
        fit("unit + cycle:season", seasons)
    fit("unit + cycle:season", seasons, 0.5)


def test_an_absent_time_warns_where_it_matters(table):
    table["date"] = [f"01/0{year + 1}/2020" for year in table["year"]]
    with pytest.warns(DataWarning, match="'date' cannot be put in time order.*time_column"):
        fit("unit + date", table)
    with pytest.warns(DataWarning, match="No times were given"):
        fit("unit", table)
    fit("unit", table, 0.5)


@pytest.mark.parametrize("options", [{}, {"time_column": "year"}])
def test_the_order_of_rows_at_one_time_does_not_matter(table, options):
    table["year"] = 2000 + table["year"] // 3
    first, second = (fit("unit + year", rows, **options) for rows in (table, table[::-1]))
    assert_allclose(numbers(first), numbers(second), rtol=1e-7)


def test_units_are_cut_at_the_change_of_time_nearest_their_middle():
    times = np.array([1, 2, 3, 1, 1, 1, 2, 2, 2, 3, 4, 3, 3, 3, 3, 4, 4.0, 4, 4])
    halves = _halves(ClusterIndex(np.array([3, 8, 6, 2]), times))
    assert np.bincount(halves).tolist() == [1, 2, 3, 5, 4, 2, 0, 2]


def test_units_with_a_single_time_are_said_to_be_uncorrected(table):
    with pytest.warns(DataWarning, match="100% of the rows.*single time"):
        fit("unit", table, time_column="sector")


@pytest.mark.parametrize(
    "labels",
    [
        ["2020-01", "202001", "2020Q1", "20201", "7", "07", "2020-01-01", "20200101"],
        [2**60 + k for k in range(8)],
        [1, "1", 1.5, "1.5", (1,), b"1", 2**70, 2**70 + 1],
        pd.date_range("2020", periods=8, freq="ns"),
        pd.interval_range(0, 8),
    ],
)
def test_distinct_labels_are_distinct_levels(table, labels):
    table["label"] = pd.Series(labels).array[table["year"]]
    assert_allclose(
        numbers(fit("unit + label", table, 0.5)), numbers(fit("unit + year", table, 0.5))
    )


@pytest.mark.parametrize(("dtype", "level"), [("float32", 10), ("float64", 1e9)])
def test_aliasing_is_judged_at_the_precision_of_the_column(table, dtype, level):
    table["size"] = (level + np.sin(table["unit"]) + table["year"] / 49).astype(dtype)
    model = fit("unit + year", table, terms="x + size")
    assert model.aliased_ == ["size"]
    assert_allclose(numbers(model), numbers(fit("unit + year", table)), rtol=1e-7)
    table["size"] += (table["x"] ** 2 / 100).astype(dtype)
    assert not fit("unit + year", table, terms="x + size").aliased_


def test_the_parameter_takes_any_sequence_of_names(table):
    def fit_with(effects):
        return ExpectileGEERegressor(formula="y ~ x", fixed_effects=effects).fit(table)

    names = ["unit", "year"]
    for effects in (pd.Index(names), np.array(names), range(2), dict.fromkeys(names).keys()):
        assert_allclose(fit_with(effects).coef_, fit_with(names).coef_)
    values = table["sector"]
    for effects in (values, values.tolist(), values.to_numpy(), table[names], [names], set(names)):
        with pytest.raises(TypeError, match="fixed_effects must be"):
            fit_with(effects)


@pytest.mark.parametrize("is_staggered", [False, True])
@pytest.mark.filterwarnings("ignore:.*does not lie within the clusters")
def test_a_code_that_conflicts_with_a_coarser_year_warns(table, is_staggered):
    table["judge"] = np.random.default_rng(1).integers(100, 160, len(table))
    table["visit"] = table["year"]
    table["year"] = 2000 + table["visit"] // 4 + is_staggered * (table["unit"] % 3)
    with pytest.warns(DataWarning, match="'judge' was taken.*'year' could be it too. Away"):
        fit("unit + year + judge", table)
    with pytest.warns(DataWarning, match="'year' could be it too. The two-way"):
        fit("unit + year + judge", table, 0.5, cov_type="two_way")
    fit("unit + year + judge", table, 0.5)
    fit("unit + year + judge", table, time_column="year")
    fit("unit + year + visit", table)  # These two agree on the order.


def test_two_digit_years_across_a_century_warn(table):
    years = (96 + table["year"]) % 100
    texts = years.map("{:02d}".format)
    alphabetical = texts.astype(pd.CategoricalDtype(ordered=True))
    for labels in (texts, years, years.astype(float), alphabetical):
        with pytest.warns(DataWarning, match="two digits, and 00 is put before 99"):
            fit("unit + yy", table.assign(yy=labels))
        fit("unit + yy", table.assign(yy=labels), 0.5)
    for labels in (years, alphabetical):
        with pytest.warns(DataWarning, match="two digits"):
            fit("unit", table.assign(yy=labels), time_column="yy")
    with pytest.raises(ValueError, match=r"time (is|holds) text"):
        fit("unit", table.assign(yy=texts), time_column="yy")
    in_order = pd.Categorical(texts, ["96", "97", "98", "99", "00", "01", "02", "03"], ordered=True)
    model = fit("unit + yy", table.assign(yy=in_order))
    assert_allclose(numbers(model), numbers(fit("unit + year", table)), rtol=1e-7)


@pytest.mark.parametrize("days", [[0, 1, 2, 3, 7, 14, 21, 90], [0, 7, 14, 21, 28, 84, 91, 98]])
def test_days_of_follow_up_are_not_taken_for_years(table, days):
    table["day"] = np.array(days)[table["year"]]
    fit("unit + day", table)
    fit("unit", table, time_column="day")


@pytest.mark.parametrize("kind", ["season", "code", "distinct codes"])
@pytest.mark.filterwarnings("ignore:.*does not lie within the clusters")
def test_a_lone_effect_that_is_no_evident_time_warns(table, kind):
    random = np.random.default_rng(1)
    distinct = np.array([random.permutation(40) for _ in range(50)])
    table["other"] = {
        "season": table["year"] % 4 + 1,
        "code": random.integers(100, 130, len(table)),
        "distinct codes": distinct[table["unit"], table["year"]],
    }[kind]
    with pytest.warns(DataWarning, match="'other' was taken as the time.*Away.*time_column"):
        fit("unit + other", table)
    with pytest.warns(DataWarning, match="'other' was taken as the time.*two-way.*time_column"):
        fit("unit + other", table, 0.5, cov_type="two_way")
    fit("unit + other", table, 0.5)
    fit("unit + other", table, time_column="year")


@pytest.mark.parametrize(
    "months",
    [
        [10, 11, 12, 1, 2, 3, 4, 5],
        [2019.6, 2019.7, 2019.8, 2019.9, 2019.10, 2019.11, 2019.12, 2020.1],
        [9012019, 10012019, 11012019, 12012019, 1012020, 2012020, 3012020, 4012020],
    ],
)
def test_numbers_that_contradict_the_order_of_every_units_rows_warn(table, months):
    table = table.sort_index().assign(month=lambda X: np.array(months)[X["year"]])
    with pytest.warns(DataWarning, match="rows follow another order"):
        fit("unit + month", table)


def test_in_shuffled_rows_only_a_column_named_as_a_time_is_taken_in_silence(table):
    expected = numbers(fit("unit + wave", table.assign(wave=table["year"])))
    table["item"] = table["year"]
    with pytest.warns(DataWarning, match="'item' was taken as the time.*may be a code"):
        fit("unit + item", table)
    assert_allclose(numbers(fit("unit + item", table.sort_index())), expected)


def test_waves_with_gaps_and_late_entry_are_silent(table):
    rows = table.assign(t=table["year"] + table["unit"] % 5).iloc[:320]
    expected = numbers(fit("unit + t", rows, time_column="t"))
    for data in (rows, dd.from_pandas(rows, npartitions=2)):
        assert_allclose(numbers(fit("unit + t", data)), expected, rtol=1e-6)


def test_an_age_is_not_taken_for_the_period_in_silence(table):
    fit("unit + age", table)  # It does order each unit's visits.
    with pytest.warns(DataWarning, match="'age' was taken as the time.*two-way"):
        fit("unit + age", table, 0.5, cov_type="two_way")


@pytest.mark.parametrize("tau", [0.5, 0.8])
def test_the_intercept_does_not_depend_on_which_dummies_are_redundant(table, tau):
    table["date"] = table["year"] + 2000
    tables = [
        fit(f"unit + {effect}", table, tau).coef_table()
        for effect in ("sector:year", "year:sector", "sector:date", "date:sector")
    ]
    assert_allclose(tables[1:], [tables[0]] * 3, rtol=1e-6)
    if tau == 0.5:  # The intercept is then the mean of y − xβ over the units.
        centered = table.assign(x=table["x"] - table["x"].mean())
        result = fit("unit + sector:year", centered, tau).coef_table()
        levels = centered["y"] - centered["x"] * result.loc["x", "estimate"]
        expected = levels.groupby(table["unit"]).mean().sem(ddof=0)
        assert result.loc["Intercept", "std_error"] == pytest.approx(expected, rel=1e-6)

"""Every kind of time gives the fit that its numbers give."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

from sklearn_geee import ExpectileGEERegressor
from sklearn_geee.exceptions import DataWarning
from tests.helpers import assert_same_fit, fit

VISITS = ["screening", "baseline", "week 1", "month 1", "end"]


def dates(start, frequency, **options):
    return lambda t: pd.Series(pd.date_range(start, periods=5, freq=frequency, **options)[t])


SPRING = dates("2021-03-26 09:00", "D", tz="Europe/Paris")
TIMES = {
    "tenths": lambda t: 0.1 * t,
    "nullable": lambda t: pd.array(t, dtype="Int8"),
    "unsigned": lambda t: t.astype(np.uint8),
    "weeks": dates("2021-01-04", "7D"),
    "month starts": dates("2021-01-01", "MS"),
    "month ends": dates("2020-01-31", "ME"),
    "the 30th": lambda t: [pd.Timestamp("2020-12-30") + pd.DateOffset(months=int(k)) for k in t],
    "quarters": dates("2021-01-01", "QS"),
    "years": dates("2019-01-01", "YS"),
    "days across summer time": SPRING,
    "hours across summer time": dates("2021-10-31 00:00", "h", tz="Europe/Paris"),
    "milliseconds": dates("2021-06-01 12:00", "ms"),
    "numpy months": lambda t: np.datetime64("2021-01") + t,
    "date objects": lambda t: dates("2021-01-01", "MS")(t).dt.date,
    "timedeltas": lambda t: pd.to_timedelta(t * 30, unit="min"),
    "timedelta objects": lambda t: list(pd.to_timedelta(t, unit="h").to_pytimedelta()),
    "periods": lambda t: pd.period_range("2021-01", periods=5, freq="M")[t],
    "ordered": lambda t: pd.Categorical.from_codes(t, VISITS, ordered=True),
    "unordered numbers": lambda t: pd.Categorical(t, categories=[3, 1, 0, 4, 2]),
    "arrow stamps": lambda t: SPRING(t).astype("timestamp[us, tz=Europe/Paris][pyarrow]"),
    "arrow dates": lambda t: dates("2021-01-01", "MS")(t).astype("date32[pyarrow]"),
    "polars stamps": lambda t: pl.from_pandas(SPRING(t)),
    "polars dates": lambda t: pl.from_pandas(dates("2021-01-01", "MS")(t)).cast(pl.Date),
    "polars durations": lambda t: pl.Series(t.astype("timedelta64[ms]")),
    "polars enum": lambda t: pl.Series(np.array(VISITS)[t], dtype=pl.Enum(VISITS)),
}


@pytest.mark.parametrize("correlation", ["ar1", "unstructured", "stationary"])
@pytest.mark.parametrize("convert", TIMES.values(), ids=TIMES)
def test_kinds_of_time(data, convert, correlation):
    expected = fit(ExpectileGEERegressor(0.7, correlation=correlation), data)
    model = fit(
        ExpectileGEERegressor(0.7, correlation=correlation),
        data,
        time=convert(data.time.astype(int)),
    )
    assert_same_fit(model, expected)
    visits = np.array([0, 1, 4])
    assert_allclose(
        model.working_correlation(convert(visits)), expected.correlation_.matrix(visits), atol=1e-6
    )


def test_each_subject_may_have_its_own_day_of_the_month(data):
    time = [
        pd.Timestamp(2021, 1 + int(t), 1 + group % 28)
        for group, t in zip(data.groups, data.time, strict=True)
    ]
    model = fit(ExpectileGEERegressor(correlation="ar1"), data, time=time)
    assert_same_fit(model, fit(ExpectileGEERegressor(correlation="ar1"), data))
    assert "time in months" in str(model.summary())


def test_irregular_dates_count_days(data):
    days = (30 * data.time).astype(int) + np.random.default_rng(0).integers(20, size=len(data.y))
    model = fit(
        ExpectileGEERegressor(correlation="ar1"), data, time=np.datetime64("2021-01-01") + days
    )
    assert_same_fit(model, fit(ExpectileGEERegressor(correlation="ar1"), data, time=days))


@pytest.mark.parametrize("name", ["month starts", "periods", "timedeltas", "ordered"])
def test_a_missing_time_of_any_kind(data, name):
    time, numbers = pd.Series(TIMES[name](data.time.astype(int))), data.time.copy()
    time[3], numbers[3] = None, np.nan
    with pytest.raises(ValueError, match=r"time has a missing value .* row 3"):
        fit(ExpectileGEERegressor(correlation="ar1"), data, time=time)
    model, expected = (ExpectileGEERegressor(correlation="ar1", missing="drop") for _ in range(2))
    assert_same_fit(fit(model, data, time=time), fit(expected, data, time=numbers))


@pytest.mark.parametrize("wrap", [list, pd.Categorical, pl.Series, lambda t: pd.array(t, "string")])
def test_text_times_say_how_to_convert(data, wrap):
    with pytest.raises(ValueError, match=r"text .* such as 'week \d'.*pd.to_datetime"):
        fit(ExpectileGEERegressor(), data, time=wrap([f"week {t:.0f}" for t in data.time]))


SPELLINGS = [
    "%Y-%m-%d",
    "%Y-%m-%dT%H:%M:%SZ",
    "%Y%m%d",
    "%Y/%m/%d",
    "%d/%m/%Y",
    "%m/%d/%Y",
    "%d.%m.%y",
    "%d%b%Y",
    "%B %d, %Y",
    " %m/%d/%Y %I:%M %p",
]


@pytest.mark.parametrize("spelling", SPELLINGS)
@pytest.mark.parametrize("wrap", [list, pd.Categorical, pl.Series])
def test_dates_as_text(data, spelling, wrap):
    texts = dates("2023-01-09", "14D")(data.time.astype(int)).dt.strftime(spelling).tolist()
    model = fit(ExpectileGEERegressor(correlation="ar1"), data, time=wrap(texts))
    assert_same_fit(model, fit(ExpectileGEERegressor(correlation="ar1"), data))
    assert_allclose(
        model.working_correlation(texts[:3]), model.correlation_.matrix(14 * data.time[:3])
    )


def test_text_dates_that_cannot_be_trusted(data):
    firsts = dates("2023-01-01", "MS")(data.time.astype(int))
    with pytest.raises(ValueError, match=r"day and month could be swapped.*%d/%m/%Y"):
        fit(ExpectileGEERegressor(), data, time=firsts.dt.strftime("%d/%m/%Y"))
    texts = firsts.dt.strftime("%Y-%m-%d")
    with pytest.raises(ValueError, match=r"no one spelling fits .* '2023-02-30'"):
        fit(ExpectileGEERegressor(), data, time=texts.mask(texts.index == 5, "2023-02-30"))
    blank = texts.mask(texts.index == 5, " ")
    assert fit(ExpectileGEERegressor(missing="drop"), data, time=blank).n_dropped_ == 1


@pytest.mark.parametrize(
    "days",
    [
        pd.date_range("2019-09-01", periods=5, freq="BME"),
        pd.date_range("2019-09-01", periods=5, freq="BMS"),
        pd.to_datetime(["2024-01-31", "2024-02-29", "2024-03-28", "2024-04-30", "2024-05-31"]),
        pd.date_range("2021-01-28", periods=5, freq="D"),
    ],
)
def test_working_days_at_a_months_edge(data, days):
    model = fit(
        ExpectileGEERegressor(correlation="stationary"), data, time=days[data.time.astype(int)]
    )
    assert_same_fit(model, fit(ExpectileGEERegressor(correlation="stationary"), data))


@pytest.mark.parametrize(("spelling", "name"), [("%Y%m", "yyyymm"), ("%Y%m%d", "yyyymmdd")])
def test_dates_packed_into_integers(data, spelling, name):
    packed = dates("2019-11-01", "MS")(data.time.astype(int)).dt.strftime(spelling).astype(int)
    with pytest.warns(DataWarning, match=f"written as {name},.*format='{spelling}'"):
        fit(ExpectileGEERegressor(), data, time=packed)
    for start in (2019, 20_000, 200_050, 1_600_000_000):
        fit(ExpectileGEERegressor(), data, time=start + data.time)


def test_ordered_labels_whose_numbers_are_out_of_order(data):
    def ordered(levels):
        return pd.Categorical.from_codes(data.time.astype(int), levels, ordered=True)

    with pytest.warns(DataWarning, match="'Week 12' before 'Week 2'"):
        fit(
            ExpectileGEERegressor(),
            data,
            time=ordered(sorted(f"Week {k}" for k in (0, 2, 4, 10, 12))),
        )
    for levels in (
        ["Day -7", "Day -1", "Day 2", "Day 10", "Week 2"],
        [f"{k} left" for k in "54321"],
    ):
        fit(ExpectileGEERegressor(), data, time=ordered(levels))

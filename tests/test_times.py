"""Every kind of time gives the fit that its numbers give."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

from sklearn_geee import ExpectileGEERegressor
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

"""Times of any kind, as numbers."""

from collections.abc import Hashable
from dataclasses import dataclass
from datetime import tzinfo
from typing import NamedTuple

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from sklearn_geee._checks import quoted
from sklearn_geee._format import distinct_labels
from sklearn_geee._input.tables.audit import Audit
from sklearn_geee._input.tables.frames import Vector
from sklearn_geee._input.tables.numbers import as_floats, is_numeric
from sklearn_geee._input.tables.spelling import is_blank, why_not_numbers
from sklearn_geee._input.times import dates
from sklearn_geee._input.times.snapping import planned_times, snapped
from sklearn_geee._panel.visits import VisitPlan
from sklearn_geee._typing import Array

_DAY = pd.Timedelta(days=1)


class Calendar(NamedTuple):
    """How the dates within each cluster relate."""

    earliest: pd.Timestamp
    same_hour: bool  # always the same time on the wall clock
    same_day: bool  # and the same day of the month, where the month has it
    same_edge: bool  # or always a month's first working day, or always its last

    def merge(self, other: "Calendar") -> "Calendar":
        facts = (ours and theirs for ours, theirs in zip(self[1:], other[1:], strict=True))
        return Calendar(min(self.earliest, other.earliest), *facts)


@dataclass(frozen=True)
class Clock:
    """The rule that turns times into numbers, kept so that later times get the same ones."""

    kind: str = "number"
    origin: str | None = None  # of dates: the midnight from which they are counted
    zone: tzinfo | None = None
    levels: tuple[Hashable, ...] = ()
    frequency: str | None = None
    spelling: str | None = None  # of dates that came as text
    plan: VisitPlan | None = None  # if the fit read the times as its visits

    @property
    def unit(self) -> str | None:
        days = dict.fromkeys(("date", "instant", "duration"), "days")
        return {"month": "months", "period": "periods", "category": "levels", **days}.get(self.kind)

    def numbers(self, times: Vector) -> Array:
        """Floats, with NaN for what is missing."""
        numbers = self._as_given(times)
        return numbers if self.plan is None else snapped(self.plan, numbers)

    def _as_given(self, times: Vector) -> Array:
        if self.kind == "category":
            codes = pd.Index(self.levels).get_indexer(pd.Series(times).astype(object))
            return np.where(codes < 0, np.nan, codes)
        times = standardize(times, self.spelling)
        if self.kind != "number" and pd.isna(times).all():
            return np.full(len(times), np.nan)
        if _kind(times) != (self.kind if self.origin is None else "date"):
            raise ValueError(f"These times have type {times.dtype}. Give them as they were in fit.")
        if self.kind == "number":
            return as_floats(times, "time")
        series = pd.Series(times)
        if self.kind == "duration":
            return np.asarray(series / _DAY, dtype=float)
        if self.kind == "period":
            return np.where(series.isna(), np.nan, series.dt.asfreq(self.frequency).array.asi8)
        if series.dt.tz is not None:
            # On the wall clock, a change to summer time does not shorten a day.
            zone = "UTC" if self.kind == "instant" else self.zone
            series = series.dt.tz_convert(zone).dt.tz_localize(None)
        origin = pd.Timestamp(self.origin)
        if self.kind == "month":
            months = 12 * (series.dt.year - origin.year) + series.dt.month - origin.month
            return np.asarray(months, dtype=float)
        return np.asarray((series - origin) / _DAY, dtype=float)

    def labels(self, numbers: Array) -> list[str]:
        """The times as a reader would write them."""
        if self.plan is not None:
            planned = planned_times(self.plan)
            numbers = numbers + np.interp(numbers, planned, self.plan.usual - planned)
        if self.kind == "category":
            return [str(self.levels[int(number)]) for number in numbers]
        if self.kind == "period":
            return [str(pd.Period(ordinal=int(number), freq=self.frequency)) for number in numbers]
        if self.kind == "month":
            return [str(pd.Period(self.origin, "M") + int(number)) for number in numbers]
        if self.origin is not None:
            stamps = (pd.Timestamp(self.origin) + number * _DAY for number in numbers)
            return [str(stamp.round("s")).removesuffix(" 00:00:00") for stamp in stamps]
        return distinct_labels(numbers.tolist())


def text_spelling(times: Vector) -> str | None:
    """How the times are spelt, if they are dates as text."""
    is_ordered = isinstance(times.dtype, pd.CategoricalDtype) and times.dtype.ordered
    if times.dtype.kind not in "OUT" or is_ordered:
        return None
    distinct = pd.Series(pd.Series(times).dropna().unique()).astype(object)
    if infer_dtype(distinct) != "string":
        return None
    texts = distinct[~distinct.map(is_blank).to_numpy(bool)]
    return dates.find_spelling(texts) if len(texts) else None


def standardize(times: Vector, spelling: str | None = None, audit: Audit | None = None) -> Vector:
    """Times in one of the types that `Clock` reads, or an error that says how to convert them."""
    if isinstance(times.dtype, np.dtype) and times.dtype.kind in "iuf":
        return times
    series = pd.Series(times)
    if isinstance(series.dtype, pd.ArrowDtype) and not is_numeric(series):
        series = _from_arrow(series)
    if isinstance(series.dtype, pd.CategoricalDtype):
        if series.cat.ordered:
            return series
        series = series.astype(object)
    if series.dtype.kind == "O" and not isinstance(series.dtype, pd.PeriodDtype):
        series = _from_text(series, spelling)
    if series.dtype == object:
        content = infer_dtype(series.dropna())
        if content in ("date", "datetime", "datetime64"):
            zones = {getattr(value, "tzinfo", None) for value in series.dropna()}
            if None in zones and len(zones) > 1:
                raise ValueError("Some times have a zone and some have none. Give all of them one.")
            series = pd.to_datetime(series, utc=len(zones) > 1)
        elif content in ("timedelta", "timedelta64"):
            series = pd.to_timedelta(series)
        elif content == "period":
            series = pd.Series(pd.PeriodIndex(series))
    if _kind(series) == "number" and not is_numeric(series):
        audit = audit or Audit(series.to_frame(), False)
        if reason := why_not_numbers(series, audit):
            raise ValueError(f"time is text: {reason} For dates, use pd.to_datetime.")
        raise ValueError(
            "time holds text or other values with no order, such as "
            f"{quoted(series.dropna().iloc[0])}. Convert it with pd.to_datetime or pd.to_numeric, "
            "or give the order of the visits with "
            "pd.Categorical(time, categories=[...], ordered=True)."
        )
    return series


def _from_text(series: pd.Series, spelling: str | None) -> pd.Series:
    """Blank text as missing, and other text as dates if it has a `spelling`."""
    codes, distinct = pd.factorize(series)
    values = pd.Series(distinct).astype(object)
    values = values.mask(values.map(is_blank).to_numpy(bool))
    if spelling and infer_dtype(values) == "string":
        parsed = dates.parse(values, spelling)
        if (odd := parsed.isna() & values.notna()).any():
            raise ValueError(
                f"The time {quoted(values[odd].iloc[0])} is not spelt as those in fit were. "
                "Convert it with pd.to_datetime."
            )
        values = parsed
    return pd.Series(values.array.take(codes, allow_fill=True), dtype=values.dtype)


def survey(times: Vector, codes: Array) -> Calendar | None:
    """The calendar of standardised times; None unless there are dates among them."""
    if _kind(times) != "date":
        return None
    stamps = pd.DatetimeIndex(times).tz_localize(None)
    stamps, codes = stamps[~stamps.isna()], codes[~stamps.isna()]
    if stamps.empty:
        return None

    def is_kept_by_each_cluster(values: Array, excused: Array | bool = False) -> bool:
        largest = pd.Series(values).groupby(codes).transform("max").to_numpy()
        return bool(((values == largest) | excused).all())

    if not is_kept_by_each_cluster((stamps - stamps.normalize()).asi8):
        return Calendar(stamps.min(), False, False, False)
    days = np.asarray(stamps.day)
    same_day = is_kept_by_each_cluster(days, stamps.is_month_end)
    # Weekends and holidays move a month's first or last working day by up to three days.
    is_weekday, is_late = stamps.day_of_week < 5, stamps.days_in_month - days <= 3
    same_edge = bool(
        (stamps.is_month_end | (is_weekday & (is_late | (days <= 4)))).all()
        and is_kept_by_each_cluster(np.asarray(is_late))
    )
    if same_edge:
        visits = pd.DataFrame({"cluster": codes, "month": stamps.to_period("M").asi8, "day": days})
        same_edge = not visits.drop_duplicates().duplicated(["cluster", "month"]).any()
    return Calendar(stamps.min(), True, same_day, same_edge)


def make_clock(times: Vector, calendar: Calendar | None, spelling: str | None) -> Clock:
    """The clock for standardised times, of which only the type is read."""
    kind = _kind(times)
    if kind == "number":
        return Clock()
    series = pd.Series(times)
    if kind == "category":
        return Clock(kind, levels=tuple(series.cat.categories))
    if kind == "period":
        return Clock(kind, frequency=series.array.freqstr)
    if kind == "duration":
        return Clock(kind)
    earliest, same_hour, *monthly = calendar or Calendar(pd.Timestamp(0), True, False, False)
    kind = "month" if any(monthly) else "date" if same_hour else "instant"
    return Clock(kind, str(earliest.date()), series.dt.tz, spelling=spelling)


def _kind(times: Vector) -> str:
    if isinstance(times.dtype, pd.CategoricalDtype):
        return "category"
    if isinstance(times.dtype, pd.PeriodDtype):
        return "period"
    return {"M": "date", "m": "duration"}.get(times.dtype.kind, "number")


def _from_arrow(series: pd.Series) -> pd.Series:
    return series.array.__arrow_array__().to_pandas(date_as_object=False)

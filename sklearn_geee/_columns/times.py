"""Times of any kind, as numbers.

Dates that come as text, and times that are probably not what they seem.
"""

import re
from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from datetime import tzinfo
from itertools import pairwise, product
from typing import NamedTuple

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from sklearn_geee._checks import quoted
from sklearn_geee._columns.audit import Audit
from sklearn_geee._columns.frames import Vector
from sklearn_geee._columns.numbers import as_floats, is_blank, is_numeric, why_not_numbers
from sklearn_geee._columns.visits import VisitPlan, planned_times, snapped
from sklearn_geee._format import distinct_labels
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
class TimeScale:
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
        times = standardize_times(times, self.spelling)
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
    return find_spelling(texts) if len(texts) else None


def standardize_times(
    times: Vector, spelling: str | None = None, audit: Audit | None = None
) -> Vector:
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
        parsed = parse_dates(values, spelling)
        if (odd := parsed.isna() & values.notna()).any():
            raise ValueError(
                f"The time {quoted(values[odd].iloc[0])} is not spelt as those in fit were. "
                "Convert it with pd.to_datetime."
            )
        values = parsed
    return pd.Series(values.array.take(codes, allow_fill=True), dtype=values.dtype)


def calendar_of(times: Vector, codes: Array) -> Calendar | None:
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


def make_time_scale(times: Vector, calendar: Calendar | None, spelling: str | None) -> TimeScale:
    """The clock for standardised times, of which only the type is read."""
    kind = _kind(times)
    if kind == "number":
        return TimeScale()
    series = pd.Series(times)
    if kind == "category":
        return TimeScale(kind, levels=tuple(series.cat.categories))
    if kind == "period":
        return TimeScale(kind, frequency=series.array.freqstr)
    if kind == "duration":
        return TimeScale(kind)
    earliest, same_hour, *monthly = calendar or Calendar(pd.Timestamp(0), True, False, False)
    kind = "month" if any(monthly) else "date" if same_hour else "instant"
    return TimeScale(kind, str(earliest.date()), series.dt.tz, spelling=spelling)


def _kind(times: Vector) -> str:
    if isinstance(times.dtype, pd.CategoricalDtype):
        return "category"
    if isinstance(times.dtype, pd.PeriodDtype):
        return "period"
    return {"M": "date", "m": "duration"}.get(times.dtype.kind, "number")


def _from_arrow(series: pd.Series) -> pd.Series:
    return series.array.__arrow_array__().to_pandas(date_as_object=False)


_ISO = "ISO8601"
_DAYS = (
    *(
        mark.join([*order, year])
        for mark, year, order in product("/.-", ("%Y", "%y"), (("%d", "%m"), ("%m", "%d")))
    ),
    *(
        spelling.replace("%b", month).replace("%Y", year)
        for spelling in ("%d%b%Y", "%d-%b-%Y", "%d %b %Y", "%d/%b/%Y", "%b %d, %Y", "%b %d %Y")
        for month, year in product(("%b", "%B"), ("%Y", "%y"))
    ),
    *("%Y/%m/%d", "%Y.%m.%d", "%Y年%m月%d日", "%d. %m. %Y", "%a, %d %b %Y", "%A, %B %d, %Y"),
)
_MONTHS = ("%b %Y", "%B %Y", "%b-%Y", "%b%Y", "%m/%Y", "%Y/%m", "%Ym%m", "%YM%m")
_HOURS = ("", " %H:%M", " %H:%M:%S", " %I:%M %p", " %I:%M:%S %p")
_SPELLINGS = (*(day + hour for hour in _HOURS for day in _DAYS), *_MONTHS)
_ISO_START = re.compile(r"\d{4}-\d\d?|\d{4}-\d\d?-\d\d?([T ].*)?|\d{8}(T.*)?")
_ZONE = re.compile(r"[T ].*\d\s?(Z|[+-]\d\d(:?\d\d)?)$")
_NUMBER = re.compile(r"(?:(?<![\w-])-)?\d+(?:\.\d+)?")


def find_spelling(texts: pd.Series) -> str | None:
    """The one spelling that fits all the distinct `texts`; None if they are no dates."""
    texts = texts.str.strip()
    if texts.str.fullmatch(r"[+-]?\d{1,7}([.,]\d*)?").all():
        return None
    first = texts.iloc[:1]
    candidates = [_ISO] if _ISO_START.fullmatch(first.iloc[0]) else _SPELLINGS
    readings = {
        one: parse_dates(texts, one) for one in candidates if parse_dates(first, one).notna().all()
    }
    if not readings:
        return None
    fitting = {one: dates for one, dates in readings.items() if dates.notna().all()}
    if not fitting:
        best = max(readings.values(), key=lambda dates: dates.notna().sum())
        odd = texts[best.isna().to_numpy()].iloc[0]
        raise ValueError(
            f"time holds dates as text, but no one spelling fits both {quoted(first.iloc[0])} and "
            f"{quoted(odd)}. Correct that cell, or convert the column with pd.to_datetime."
        )
    (spelling, dates), *others = fitting.items()
    for other, other_dates in others:
        if (differs := (dates != other_dates).to_numpy()).any():
            raise ValueError(
                f"time holds dates as text in which day and month could be swapped, such as "
                f"{quoted(texts[differs].iloc[0])}. Say which they are: pd.to_datetime(time, "
                f"format={spelling!r}) or format={other!r}."
            )
    return spelling


def parse_dates(texts: pd.Series, spelling: str) -> pd.Series:
    """Dates, with NaT where a text does not fit."""
    texts = texts.astype(object).str.strip()
    if spelling != _ISO:
        return pd.to_datetime(texts, format=spelling, errors="coerce")
    # pandas would read a bare year, and words such as "today".
    texts = texts.where([bool(_ISO_START.fullmatch(str(text))) for text in texts])
    zones = {found and found[1] for found in map(_ZONE.search, texts.dropna())}
    if None in zones and len(zones) > 1:
        raise ValueError("Some times have a zone and some have none. Give all of them one.")
    return pd.to_datetime(texts, format=_ISO, errors="coerce", utc=len(zones) > 1)


def packed_dates(numbers: Array) -> str | None:
    """A warning, if all the numbers read as dates with their digits run together."""
    lowest = np.fmin.reduce(numbers, initial=np.inf)
    if not 19001 <= lowest <= 21001231:
        return None
    distinct = pd.unique(numbers[~np.isnan(numbers)])
    if (distinct % 1).any() or distinct.max() > 21001231:
        return None
    whole = pd.Series(distinct.astype(np.int64))
    for name, spelling, width in (("yyyymm", "%Y%m", 6), ("yyyymmdd", "%Y%m%d", 8)):
        years = whole // 10 ** (width - 4)
        if (
            years.between(1900, 2100).all()
            and parse_dates(whole.astype(str), spelling).notna().all()
        ):
            remedy = f"pd.to_datetime(time.astype('Int64').astype('string'), format={spelling!r})"
            return _packed(name, whole[0], remedy)
    years = whole // 10
    if years.between(1900, 2100).all() and years.nunique() > 1 and set(whole % 10) == {1, 2, 3, 4}:
        return _packed("yyyyq", whole[0], "4 * (time // 10) + time % 10")
    return None


def _packed(name: str, example: int, remedy: str) -> str:
    return (
        f"time looks like dates written as {name}, such as {example}. It is read as plain numbers, "
        f"so the step into a new year is far too long. Convert it with {remedy}."
    )


def levels_out_of_order(levels: Sequence[object]) -> str | None:
    """A warning, if labels that differ only in their numbers do not follow those numbers."""
    alike = defaultdict(list)
    for level in map(str, levels):
        alike[_NUMBER.sub("#", level).casefold()].append(level)
    for labels in alike.values():
        numbers = {label: tuple(map(float, _NUMBER.findall(label))) for label in labels}
        falls = [(a, b) for a, b in pairwise(labels) if numbers[a] > numbers[b]]
        # A countdown is an order too, unless the alphabet explains it.
        is_mixed = len(numbers[labels[0]]) == 1 and len(falls) < len(labels) - 1
        if falls and (is_mixed or labels == sorted(labels)):
            return (
                f"time has {quoted(falls[0][0])} before {quoted(falls[0][1])} among its ordered "
                "levels, as sorting text would. Give the order of the visits with "
                "pd.Categorical(time, categories=[...], ordered=True)."
            )
    return None

"""Converting times of any type to numbers.

`find_date_format` finds the format of dates that come as text, and `standardize_times` brings times
to one of a few types. `make_time_scale` then chooses their unit, with the help of `calendar_of` for
dates. `packed_dates_warning` and `level_order_warning` detect times that are probably misread.
"""

import re
from collections import defaultdict
from collections.abc import Hashable, Sequence
from contextlib import suppress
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
from sklearn_geee._columns.visits import VisitPlan, named_out_of_order, planned_times, snapped
from sklearn_geee._format import distinct_labels
from sklearn_geee._typing import Array

_DAY = pd.Timedelta(days=1)

# The formats, or spellings, that are tried on dates that come as text.
_ISO = "ISO8601"
_DAY_SPELLINGS = (
    *(
        mark.join([*order, year])
        for mark, year, order in product("/.-", ("%Y", "%y"), (("%d", "%m"), ("%m", "%d")))
    ),
    *(
        pattern.replace("%b", month).replace("%Y", year)
        for pattern in ("%d%b%Y", "%d-%b-%Y", "%d %b %Y", "%d/%b/%Y", "%b %d, %Y", "%b %d %Y")
        for month, year in product(("%b", "%B"), ("%Y", "%y"))
    ),
    *("%Y/%m/%d", "%Y.%m.%d", "%Y年%m月%d日", "%d. %m. %Y", "%a, %d %b %Y", "%A, %B %d, %Y"),
)
_MONTH_SPELLINGS = ("%b %Y", "%B %Y", "%b-%Y", "%b%Y", "%m/%Y", "%Y/%m", "%Ym%m", "%YM%m")
_HOUR_SPELLINGS = ("", " %H:%M", " %H:%M:%S", " %I:%M %p", " %I:%M:%S %p")
_SPELLINGS = (
    *(day + hour for hour in _HOUR_SPELLINGS for day in _DAY_SPELLINGS),
    *_MONTH_SPELLINGS,
)
_ISO_START = re.compile(r"\d{4}-\d\d?|\d{4}-\d\d?-\d\d?([T ].*)?|\d{8}(T.*)?")
_ZONE = re.compile(r"[T ].*\d\s?(Z|[+-]\d\d(:?\d\d)?)$")

# A hyphen is a minus sign unless it is attached to what precedes it, as in "week-2".
_NUMBER = re.compile(r"(?:(?<![\w-])-)?\d+(?:\.\d+)?")
_NAME_OF_A_TIME = re.compile(
    r"(?i)time|date|year|quarter|month|week|day|hour|period|wave|visit|round|occasion|session"
    r"|(?<![a-z])(?:t|yr|qtr|age)(?![a-z])"
)
_MOST_PERIODS = 0.9  # Numbers are clearly periods if a unit has this proportion of them on average.
_SHUFFLED_Z = 3  # In shuffled rows, the rises and falls differ by less than this times √steps.
_MIXED_ZONES = "Some times have a zone and some have none. Give all of them a time zone."


class Calendar(NamedTuple):
    """What the dates within each cluster have in common. It decides the unit of time.

    Each flag holds for every cluster, and the last two imply the first.
    """

    earliest: pd.Timestamp
    same_hour: bool  # always the same local time of day
    same_day: bool  # always the same day of the month, or the last day of a shorter month
    same_edge: bool  # always the first working day of a month, or always the last

    def merge(self, other: "Calendar") -> "Calendar":
        """Return the calendar of two sets of clusters together."""
        return Calendar(
            min(self.earliest, other.earliest),
            self.same_hour and other.same_hour,
            self.same_day and other.same_day,
            self.same_edge and other.same_edge,
        )


@dataclass(frozen=True)
class TimeScale:
    """The rule that turns times into numbers. A fit keeps it, to convert new times alike.

    `kind` is "number", "category", "period" or "duration", or for dates one of "month" (calendar
    months), "date" (days in local time) and "instant" (days in UTC).
    """

    kind: str = "number"
    origin: str | None = None  # the midnight from which dates are counted
    zone: tzinfo | None = None
    levels: tuple[Hashable, ...] = ()  # the levels of an ordered categorical
    frequency: str | None = None  # the frequency of periods
    spelling: str | None = None  # the format of dates that came as text
    plan: VisitPlan | None = None  # the planned visits, if the fit rounded the times to them

    @property
    def unit(self) -> str | None:
        """The name of the unit, or None if the times were plain numbers."""
        if self.kind in ("date", "instant", "duration"):
            return "days"
        return {"month": "months", "period": "periods", "category": "levels"}.get(self.kind)

    def numbers(self, times: Vector) -> Array:
        """Return the times as floats on this scale, with NaN where they are missing."""
        numbers = self._unrounded(times)
        return numbers if self.plan is None else snapped(self.plan, numbers)

    def _unrounded(self, times: Vector) -> Array:
        """Return the times as floats, before any rounding to planned visits."""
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
            # In local time, the change to summer time does not shorten a day.
            zone = "UTC" if self.kind == "instant" else self.zone
            series = series.dt.tz_convert(zone).dt.tz_localize(None)
        origin = pd.Timestamp(self.origin)
        if self.kind == "month":
            months = 12 * (series.dt.year - origin.year) + series.dt.month - origin.month
            return np.asarray(months, dtype=float)
        return np.asarray((series - origin) / _DAY, dtype=float)

    def labels(self, numbers: Array) -> list[str]:
        """Return labels for numbers on this scale, in the form in which the times were given."""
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


def find_date_format(times: Vector) -> str | None:
    """Return the format of the times if they are dates stored as text, and else None."""
    is_ordered = isinstance(times.dtype, pd.CategoricalDtype) and times.dtype.ordered
    if times.dtype.kind not in "OUT" or is_ordered:
        return None
    distinct = pd.Series(pd.Series(times).dropna().unique()).astype(object)
    if infer_dtype(distinct) != "string":
        return None
    texts = distinct[~distinct.map(is_blank).to_numpy(bool)]
    return _find_spelling(texts) if len(texts) else None


def standardize_times(
    times: Vector, spelling: str | None = None, audit: Audit | None = None
) -> Vector:
    """Return the times as numbers, dates, durations, periods or an ordered categorical.

    Text is parsed as dates in the format `spelling`. Any other type raises a ValueError that says
    how to convert it.
    """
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
                raise ValueError(_MIXED_ZONES)
            series = pd.to_datetime(series, utc=len(zones) > 1)
        elif content in ("timedelta", "timedelta64"):
            series = pd.to_timedelta(series)
        elif content == "period":
            series = pd.Series(pd.PeriodIndex(series))
    if _kind(series) == "number" and not is_numeric(series):
        audit = audit or Audit(series.to_frame(), drops_missing=False)
        if reason := why_not_numbers(series, audit):
            raise ValueError(f"time is text: {reason} For dates, use pd.to_datetime.")
        raise ValueError(
            "time holds text or other values with no order, such as "
            f"{quoted(series.dropna().iloc[0])}. Convert it with pd.to_datetime or pd.to_numeric, "
            "or give the order of the visits with "
            "pd.Categorical(time, categories=[...], ordered=True)."
        )
    return series


def calendar_of(times: Vector, codes: Array) -> Calendar | None:
    """Return the calendar of standardised times, or None if they hold no dates.

    `codes` gives the cluster of each row.
    """
    if _kind(times) != "date":
        return None
    stamps = pd.DatetimeIndex(times).tz_localize(None)
    stamps, codes = stamps[~stamps.isna()], codes[~stamps.isna()]
    if stamps.empty:
        return None

    def is_constant_in_clusters(values: Array, exempt: Array | bool = False) -> bool:
        """Return whether each row that is not exempt has the largest value of its cluster."""
        largest = pd.Series(values).groupby(codes).transform("max").to_numpy()
        return bool(((values == largest) | exempt).all())

    if not is_constant_in_clusters((stamps - stamps.normalize()).asi8):
        return Calendar(stamps.min(), same_hour=False, same_day=False, same_edge=False)
    days = np.asarray(stamps.day)
    same_day = is_constant_in_clusters(days, stamps.is_month_end)
    # Weekends and holidays move a month's first or last working day by up to three days.
    is_weekday, is_late = stamps.day_of_week < 5, stamps.days_in_month - days <= 3
    same_edge = bool(
        (stamps.is_month_end | (is_weekday & (is_late | (days <= 4)))).all()
        and is_constant_in_clusters(np.asarray(is_late))
    )
    if same_edge:  # Two dates of one cluster in the same month rule out monthly visits.
        visits = pd.DataFrame({"cluster": codes, "month": stamps.to_period("M").asi8, "day": days})
        same_edge = not visits.drop_duplicates().duplicated(["cluster", "month"]).any()
    return Calendar(stamps.min(), same_hour=True, same_day=same_day, same_edge=same_edge)


def make_time_scale(times: Vector, calendar: Calendar | None, spelling: str | None) -> TimeScale:
    """Return the scale for standardised times. Only their dtype is read, not their values."""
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
    if calendar is None:  # Every date is missing.
        calendar = Calendar(pd.Timestamp(0), same_hour=True, same_day=False, same_edge=False)
    if calendar.same_day or calendar.same_edge:
        kind = "month"
    else:
        kind = "date" if calendar.same_hour else "instant"
    return TimeScale(kind, str(calendar.earliest.date()), series.dt.tz, spelling=spelling)


def _from_text(series: pd.Series, spelling: str | None) -> pd.Series:
    """Make blank text missing, and parse other text as dates if a `spelling` is given."""
    codes, distinct = pd.factorize(series)
    values = pd.Series(distinct).astype(object)
    values = values.mask(values.map(is_blank).to_numpy(bool))
    if spelling and infer_dtype(values) == "string":
        parsed = _parse_dates(values, spelling)
        if (failed := parsed.isna() & values.notna()).any():
            raise ValueError(
                f"The time {quoted(values[failed].iloc[0])} does not have the format of the dates "
                "in fit. Convert it with pd.to_datetime."
            )
        values = parsed
    return pd.Series(values.array.take(codes, allow_fill=True), dtype=values.dtype)


def _kind(times: Vector) -> str:
    """Return "category", "period", "date", "duration" or, for any other dtype, "number"."""
    if isinstance(times.dtype, pd.CategoricalDtype):
        return "category"
    if isinstance(times.dtype, pd.PeriodDtype):
        return "period"
    return {"M": "date", "m": "duration"}.get(times.dtype.kind, "number")


def _from_arrow(series: pd.Series) -> pd.Series:
    """Convert a Series backed by Arrow to one of pandas' own dtypes."""
    return series.array.__arrow_array__().to_pandas(date_as_object=False)


def _find_spelling(texts: pd.Series) -> str | None:
    """Return the date format that fits all the distinct `texts`, or None if they are not dates.

    Raise if a format fits the first text but none fits all, or if two fit and disagree.
    """
    texts = texts.str.strip()
    if texts.str.fullmatch(r"[+-]?\d{1,7}([.,]\d*)?").all():  # These are plain numbers.
        return None
    first = texts.iloc[:1]
    candidates = [_ISO] if _ISO_START.fullmatch(first.iloc[0]) else _SPELLINGS
    parsed = {
        spelling: _parse_dates(texts, spelling)
        for spelling in candidates
        if _parse_dates(first, spelling).notna().all()
    }
    if not parsed:
        return None
    fitting = {spelling: dates for spelling, dates in parsed.items() if dates.notna().all()}
    if not fitting:
        best = max(parsed.values(), key=lambda dates: dates.notna().sum())
        misfit = texts[best.isna().to_numpy()].iloc[0]
        raise ValueError(
            f"time holds dates as text, but no one spelling fits both {quoted(first.iloc[0])} and "
            f"{quoted(misfit)}. Correct that cell, or convert the column with pd.to_datetime."
        )
    (spelling, dates), *others = fitting.items()
    for other, other_dates in others:
        if (differs := (dates != other_dates).to_numpy()).any():
            raise ValueError(
                f"time holds dates as text in which day and month could be swapped, such as "
                f"{quoted(texts[differs].iloc[0])}. Give the format with pd.to_datetime(time, "
                f"format={spelling!r}) or format={other!r}."
            )
    return spelling


def _parse_dates(texts: pd.Series, spelling: str) -> pd.Series:
    """Parse the texts as dates in the format `spelling`, with NaT where one does not fit it."""
    texts = texts.astype(object).str.strip()
    if spelling != _ISO:
        return pd.to_datetime(texts, format=spelling, errors="coerce")
    # Without this, pandas would accept a bare year, and words such as "today".
    texts = texts.where([bool(_ISO_START.fullmatch(str(text))) for text in texts])
    zones = {match[1] if match else None for match in map(_ZONE.search, texts.dropna())}
    if None in zones and len(zones) > 1:
        raise ValueError(_MIXED_ZONES)
    return pd.to_datetime(texts, format=_ISO, errors="coerce", utc=len(zones) > 1)


def packed_dates_warning(numbers: Array) -> str | None:
    """Return a warning's text if all the numbers look like dates, such as 202401, and else None."""
    lowest = np.fmin.reduce(numbers, initial=np.inf)
    if not 19001 <= lowest <= 21001231:  # from the first quarter of 1900 to the last day of 2100
        return None
    distinct = pd.unique(numbers[~np.isnan(numbers)])
    if (distinct % 1).any() or distinct.max() > 21001231:
        return None
    whole = pd.Series(distinct.astype(np.int64))
    for name, spelling, width in (("yyyymm", "%Y%m", 6), ("yyyymmdd", "%Y%m%d", 8)):
        years = whole // 10 ** (width - 4)
        if (
            years.between(1900, 2100).all()
            and _parse_dates(whole.astype(str), spelling).notna().all()
        ):
            remedy = f"pd.to_datetime(time.astype('Int64').astype('string'), format={spelling!r})"
            return _packed_dates_message(name, whole[0], remedy)
    years = whole // 10
    if years.between(1900, 2100).all() and years.nunique() > 1 and set(whole % 10) == {1, 2, 3, 4}:
        return _packed_dates_message("yyyyq", whole[0], "4 * (time // 10) + time % 10")
    return None


def _packed_dates_message(name: str, example: int, remedy: str) -> str:
    return (
        f"time looks like dates written as {name}, such as {example}. It is read as plain numbers, "
        f"which makes the gap from one year to the next far too long. Convert it with {remedy}."
    )


def two_digit_years_warning(numbers: Array, is_text: bool = False) -> str | None:
    """Return a warning's text if the numbers look like two-digit years on both sides of 2000.

    They do if they fall in two distant runs, which adding 100 to the lower run would join. Unless
    they were written as text, the step that joins them must be short and like the other steps, so
    that visits on days 0, 7, 14 and 90 pass.
    """
    highest = np.fmax.reduce(numbers, initial=-np.inf)
    if not 80 <= highest <= 99 or not 0 <= np.fmin.reduce(numbers) <= 20:
        return None
    years = np.sort(pd.unique(numbers[~np.isnan(numbers)]))
    if (years % 1).any():
        return None
    gaps, joining_step = np.diff(years), years[0] + 100 - highest
    steps = np.delete(gaps, gaps.argmax())
    is_regular = len(steps) > 0 and steps.min() <= joining_step <= min(steps.max(), 5)
    is_distant = gaps.max() >= max(20, 3 * steps.max(initial=joining_step))
    if not (is_distant and (is_text or is_regular)):
        return None
    return (
        f"time looks like years written with two digits, and {years[0]:02.0f} is put before "
        f"{highest:.0f}. If they are years, write them with four digits."
    )


def level_order_warning(levels: Sequence[object]) -> str | None:
    """Return a warning's text if the levels' labels contradict their order, and else None.

    Levels that differ in nothing but their numbers are compared, such as "week 10" and "week 2".
    Levels in alphabetical order are also read as dates, durations and names such as "Feb".
    """
    if len(levels) and all(re.fullmatch(r"[0-9]{2}", str(level)) for level in levels):
        years = np.array(list(map(str, levels)), dtype=float)
        if message := two_digit_years_warning(years, is_text=True):
            if (np.diff(years) > 0).all():
                return message
            if (np.diff((years - years[0]) % 100) > 0).all():  # 99 is rightly followed by 00.
                return None
    by_template = defaultdict(list)
    for level in map(str, levels):
        by_template[_NUMBER.sub("#", level).casefold()].append(level)
    for labels in by_template.values():
        numbers = {label: tuple(map(float, _NUMBER.findall(label))) for label in labels}
        inversions = [(a, b) for a, b in pairwise(labels) if numbers[a] > numbers[b]]
        if not inversions:
            continue
        # Numbers that only decrease may be meant, unless the labels are in alphabetical order.
        is_mixed = len(numbers[labels[0]]) == 1 and len(inversions) < len(labels) - 1
        if is_mixed or labels == sorted(labels):
            return _level_order_message(*inversions[0])
    labels = list(map(str, levels))
    if len(labels) < 2 or labels not in (sorted(labels), sorted(labels, key=str.casefold)):
        return None
    inversions = list(named_out_of_order(labels))
    with suppress(ValueError):  # The dates have several formats, or day and month could be swapped.
        if spelling := _find_spelling(pd.Series(labels)):
            dates = dict(zip(labels, _parse_dates(pd.Series(labels), spelling), strict=True))
            inversions = [(a, b) for a, b in pairwise(labels) if dates[a] > dates[b]]
    return _level_order_message(*inversions[0]) if inversions else None


def _level_order_message(earlier: str, later: str) -> str:
    return (
        f"time has {quoted(earlier)} before {quoted(later)} among its ordered levels, as if they "
        "had been sorted as text. Give the order of the visits with "
        "pd.Categorical(time, categories=[...], ordered=True)."
    )


def count_steps(units: Array, ranks: Array) -> Array:
    """Count the steps between a unit's successive rows. `ranks` has the rank of each row's level.

    With the rows sorted by rank, the counts are of the steps that keep their level, go to the next,
    and skip a level. With the rows as given, they are of the steps that rise and that fall. The
    last count is that of the units.
    """
    by_rank, as_given = np.lexsort((ranks, units)), np.argsort(units, kind="stable")
    is_within = np.diff(units[by_rank]) == 0
    steps, given = np.diff(ranks[by_rank])[is_within], np.diff(ranks[as_given])[is_within]
    masks = steps == 0, steps == 1, steps > 1, given > 0, given < 0
    return np.array([*map(np.count_nonzero, masks), len(units) - len(steps)])


def why_not_times(name: str, labels: pd.Series, counts: Array) -> str | None:
    """Return a clause that says why ordered labels that are not dates may not be times, or None.

    The `counts` are those of `count_steps`. Durations and ordered categoricals are taken as times.
    Other labels must behave as waves do: none occurs twice in a unit, and at least half of the
    steps go to the next level. The rows must be in their order too, or else be shuffled and have a
    column whose `name` is that of a time.
    """
    is_ordered = isinstance(labels.dtype, pd.CategoricalDtype) and labels.dtype.ordered
    if is_ordered or infer_dtype(labels) in ("timedelta", "timedelta64"):
        return None
    n_ties, n_next, n_skips, n_rises, n_falls, n_units = counts
    if n_ties:
        return "its values repeat within a unit, as those of a season or a code do"
    if n_skips > n_next:
        return "the units do not pass through its values in turn, so it may be a code"
    n_contrary = min(n_rises, n_falls)
    is_shuffled = abs(n_rises - n_falls) < _SHUFFLED_Z * np.sqrt(n_rises + n_falls)
    if n_contrary >= n_units / 2 and not is_shuffled:
        return "the units' rows follow another order, as when months run into a new year"
    if n_contrary and not _NAME_OF_A_TIME.search(name):
        return "the units' rows are not in its order, so it may be a code"
    return None


def why_not_periods(n_levels: int, counts: Array) -> str | None:
    """Return a clause that says why times that are not dates may be each unit's own, or None."""
    _, n_next, n_skips, _, _, n_units = counts
    if n_units + n_next + n_skips < _MOST_PERIODS * n_units * n_levels:
        return "the units cover different parts of its range, as they do of an age"
    return None

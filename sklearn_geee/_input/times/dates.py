"""Dates that come as text, and times that are probably not what they seem."""

import re
from collections import defaultdict
from collections.abc import Sequence
from itertools import pairwise, product

import numpy as np
import pandas as pd

from sklearn_geee._checks import quoted
from sklearn_geee._typing import Array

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
    readings = {one: parse(texts, one) for one in candidates if parse(first, one).notna().all()}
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


def parse(texts: pd.Series, spelling: str) -> pd.Series:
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
        if years.between(1900, 2100).all() and parse(whole.astype(str), spelling).notna().all():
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

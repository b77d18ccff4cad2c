"""Recognising text that was meant as numbers."""

import re
import unicodedata
from numbers import Number

import numpy as np
import pandas as pd

from sklearn_geee._checks import quoted
from sklearn_geee._input.tables.audit import Audit

_PLAIN = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
_DIGITS = r"[+\-−–]?\s?\d[\d.,' ’]*([eE][+-]?\d+)?"
_UNITS = r"%|[$€£¥]|[kmµμ]?[gml]|cm|lbs?|mmHg|EUR|USD|GBP"
# Numbers as people write them, each with the likely cause and its remedy.
_DRESSED = (
    (
        re.compile(r"[+-]?\d{1,3}(,\d{3})+(\.\d+)?"),
        "a thousands separator or a decimal comma. Read the file with thousands=',' or decimal=','",
    ),
    (
        re.compile(r"[+\-−]?\d*,\d+([eE][+-]?\d+)?"),
        "a decimal comma. Read the file with decimal=','",
    ),
    (
        re.compile(rf"[<>≤≥]=?\s?{_DIGITS}"),
        "a limit of detection. Decide what value it stands for, then use pd.to_numeric",
    ),
    (
        re.compile(rf"[(\-−']?[$€£¥]?\s?{_DIGITS}\s?({_UNITS})?[)*\-]?"),
        "a number with a unit, separator or special sign. Strip that, then use pd.to_numeric",
    ),
)
_MISSING = re.compile(
    r"|\.[a-z]?|[-–—?*.]+|#.*|n\.?/?[ad]\.?|nan|<na>|null|none|missing|unknown", re.IGNORECASE
)
_OPEN_RANGE = re.compile(r"\d+\s?(\+|or more|[-–]\s?\d+)")
_SURVEYED = 2000  # distinct values, which are plenty to judge a column by


def is_blank(value: object) -> bool:
    return isinstance(value, str) and not value.strip().strip("\u200b\ufeff")


def why_not_numbers(column: pd.Series, audit: Audit) -> str | None:
    """If the column seems meant as numbers: the cell that spoils it, the cause and the remedy."""
    if column.dtype.kind in "mM":
        return None
    codes, distinct = pd.factorize(column)
    values = list(distinct[:_SURVEYED])
    texts = [_tidy(value) for value in values]
    is_plain = np.array([bool(_PLAIN.fullmatch(text)) for text in texts], dtype=bool)
    causes = [None if plain else _dress(text) for plain, text in zip(is_plain, texts, strict=True)]
    is_number = is_plain | np.array([cause is not None for cause in causes], dtype=bool)
    words = [k for k, text in enumerate(texts) if not is_number[k] and not _MISSING.fullmatch(text)]
    n_numbers = int(is_number.sum())
    is_categorical = isinstance(column.dtype, pd.CategoricalDtype)
    is_labelled = is_categorical and any(isinstance(value, Number) for value in values)

    if is_plain.all():
        if is_categorical or not values:
            return None
        culprit = next((k for k, value in enumerate(values) if isinstance(value, str)), 0)
        if len(distinct) > _SURVEYED:
            rest = (_PLAIN.fullmatch(_tidy(value)) is None for value in distinct[_SURVEYED:])
            culprit = next((k for k, is_odd in enumerate(rest, _SURVEYED) if is_odd), culprit)
    elif n_numbers < 2 or (len(words) > n_numbers / 2 and not is_labelled):
        return None
    elif len(values) <= 12 and any(_OPEN_RANGE.fullmatch(text) for text in texts):
        return None  # classes such as 0, 1, 2 and 3+
    else:
        culprit = int((~is_plain).argmax())
    cell = f"it has {quoted(distinct[culprit])} in {audit.where((codes == culprit).argmax())}"
    return f"{cell}, which is {_cause(_tidy(distinct[culprit]), is_labelled)}."


def _cause(text: str, is_labelled: bool) -> str:
    if _PLAIN.fullmatch(text):
        return "a number stored as text. Convert the column with pd.to_numeric"
    if is_labelled:
        return (
            "probably a labelled code among numbers. Read the file with "
            "convert_categoricals=False, and set such codes to NaN"
        )
    if _MISSING.fullmatch(text):
        return f"probably a code for a missing value. Read the file with na_values=[{text!r}]"
    return _dress(text) or (
        "a word among numbers. Correct it, or make it missing with "
        "pd.to_numeric(column, errors='coerce')"
    )


def _dress(text: str) -> str | None:
    return next((cause for pattern, cause in _DRESSED if pattern.fullmatch(text)), None)


def _tidy(value: object) -> str:
    return unicodedata.normalize("NFKC", str(value)).strip()

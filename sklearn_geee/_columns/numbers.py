"""Reading columns as numbers, and saying which cell is in the way.

Recognising text that was meant as numbers.
"""

import re
import unicodedata
from collections.abc import Sequence
from numbers import Number

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype, is_bool_dtype, is_complex_dtype, is_numeric_dtype

from sklearn_geee._checks import quoted
from sklearn_geee._columns.audit import Audit
from sklearn_geee._columns.frames import Table, Vector
from sklearn_geee._typing import Array

_IF_MEANT = " If categories are meant, use OneHotEncoder or a formula."
_ENCODE = (
    "Encode it with OneHotEncoder, or use a formula; name an id in group_column or time_column."
)


def is_numeric(vector: Vector) -> bool:
    if vector.dtype == object:
        kinds = ("integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty")
        return infer_dtype(np.asarray(vector)[~np.asarray(pd.isna(vector))]) in kinds
    return is_numeric_dtype(vector.dtype) or is_bool_dtype(vector.dtype)


def as_floats(
    vector: Vector, what: str, remedy: str = "Convert it to numbers.", audit: Audit | None = None
) -> Array:
    """Floats, with NaN for what is missing. They may share memory with `vector`."""
    if isinstance(vector.dtype, np.dtype) and vector.dtype.kind in "fiub":
        return np.asarray(vector, dtype=float)
    if is_complex_dtype(vector.dtype):
        raise ValueError(f"Complex data not supported: {what} is complex. Pass its real part.")
    if vector.dtype == object:
        values = np.where(pd.isna(vector), np.nan, vector)
        if audit and audit.drops_missing:
            values[np.fromiter(map(is_blank, values), bool, len(values))] = np.nan
        if not any(isinstance(value, str | bytes) for value in values):
            try:
                return values.astype(float)
            except TypeError as error:
                raise TypeError(f"{what} is not numeric ({error}). {remedy}") from None
    elif is_numeric(vector) and not isinstance(vector.dtype, pd.CategoricalDtype):
        return pd.Series(vector).to_numpy(dtype=float, na_value=np.nan)
    elif all(map(is_blank, pd.Series(vector).dropna().unique())):
        return np.full(len(vector), np.nan)
    raise ValueError(not_numeric(vector, what, remedy, audit))


def not_numeric(vector: Vector, what: str, remedy: str, audit: Audit | None) -> str:
    series = pd.Series(vector)
    audit = audit or Audit(series.to_frame(), False)
    if reason := why_not_numbers(series, audit):
        return f"{what} is not numeric: {reason}" + _IF_MEANT * (remedy == _ENCODE)
    rows = series.notna().to_numpy().nonzero()[0]
    row = next((row for row in rows if isinstance(series.iloc[row], str)), rows[0])
    return (
        f"{what} is not numeric: it has type {vector.dtype} and holds {quoted(series.iloc[row])} "
        f"in {audit.where(row)}. {remedy}"
    )


def numeric_columns(table: Table, names: Sequence[str], audit: Audit) -> Array | list[Array]:
    """The table as a numeric matrix, or as a list of columns where that avoids a copy."""
    found: Array | list[Array]
    if isinstance(table, np.ndarray) and table.dtype.kind in "fiub":
        found = table
    else:
        columns = table.T if isinstance(table, np.ndarray) else (one for _, one in table.items())
        found = [
            as_floats(column, f"Column {name!r}", _ENCODE, audit)
            for name, column in zip(names, columns, strict=True)
        ]
    audit.add_columns(found, names)
    return found


def rounding_of(vector: Vector) -> float:
    """The relative rounding of a column that came in short floats; zero for any other."""
    dtype = getattr(vector.dtype, "numpy_dtype", vector.dtype)
    if not isinstance(dtype, np.dtype) or dtype.kind != "f" or dtype.itemsize >= 8:
        return 0.0
    limits = np.finfo(dtype)
    for part in (pd.Series(vector).head(100), vector):  # small whole numbers were never rounded
        values = as_floats(part, "X")
        if (abs(np.modf(values)[0]) > 0).any() or (abs(values) > 2.0 ** (limits.nmant + 1)).any():
            return float(limits.eps)
    return 0.0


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

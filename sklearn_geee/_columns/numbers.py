"""Reading columns as numbers.

Where a column is text that was probably meant as numbers, the message names the first offending
cell, the likely cause and the remedy.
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

_IF_CATEGORIES = " If categories are meant, use OneHotEncoder or a formula."
_ENCODING_REMEDY = (
    "Encode it with OneHotEncoder, or use a formula. If it holds the ids or the times, name it in "
    "group_column or time_column."
)

_PLAIN_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
_DIGITS = r"[+\-−–]?\s?\d[\d.,' ’]*([eE][+-]?\d+)?"
_UNITS = r"%|[$€£¥]|[kmµμ]?[gml]|cm|lbs?|mmHg|EUR|USD|GBP"
# Ways of writing a number that pandas reads as text, each with its description and remedy.
_FORMATTED_NUMBERS = (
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
# Common codes for a missing value, including those of Stata, SAS and Excel.
_MISSING_CODE = re.compile(
    r"|\.[a-z]?|[-–—?*.]+|#.*|n\.?/?[ad]\.?|nan|<na>|null|none|missing|unknown", re.IGNORECASE
)
_CLASS_LABEL = re.compile(r"\d+\s?(\+|or more|[-–]\s?\d+)")  # classes such as "3+" or "1-5"
_N_INSPECTED = 2000  # This many distinct values are enough to judge a column.


def numeric_columns(table: Table, names: Sequence[str], audit: Audit) -> Array | list[Array]:
    """Return the table as a numeric matrix, or as a list of columns where that avoids a copy."""
    numbers: Array | list[Array]
    if isinstance(table, np.ndarray) and table.dtype.kind in "fiub":
        numbers = table
    else:
        columns = (
            table.T if isinstance(table, np.ndarray) else (column for _, column in table.items())
        )
        numbers = [
            as_floats(column, f"Column {name!r}", _ENCODING_REMEDY, audit)
            for name, column in zip(names, columns, strict=True)
        ]
    audit.add_columns(numbers, names)
    return numbers


def is_numeric(vector: Vector) -> bool:
    """Return whether all the values that are not missing are numbers or booleans."""
    if vector.dtype == object:
        kinds = ("integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty")
        return infer_dtype(np.asarray(vector)[~np.asarray(pd.isna(vector))]) in kinds
    return is_numeric_dtype(vector.dtype) or is_bool_dtype(vector.dtype)


def as_floats(
    vector: Vector, what: str, remedy: str = "Convert it to numbers.", audit: Audit | None = None
) -> Array:
    """Return the values as floats, with NaN where missing. They may share memory with `vector`.

    If they are not numbers, the error ends with `remedy`, unless a more specific one is known.
    """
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
    raise ValueError(not_numeric_message(vector, what, remedy, audit))


def not_numeric_message(vector: Vector, what: str, remedy: str, audit: Audit | None) -> str:
    """Return the message for a column that is not numeric, with a cell that shows it."""
    series = pd.Series(vector)
    audit = audit or Audit(series.to_frame(), drops_missing=False)
    if reason := why_not_numbers(series, audit):
        alternative = _IF_CATEGORIES if remedy == _ENCODING_REMEDY else ""
        return f"{what} is not numeric: {reason}{alternative}"
    rows = series.notna().to_numpy().nonzero()[0]
    row = next((row for row in rows if isinstance(series.iloc[row], str)), rows[0])
    return (
        f"{what} is not numeric: it has type {vector.dtype} and holds {quoted(series.iloc[row])} "
        f"in {audit.where(row)}. {remedy}"
    )


def rounding_error_of(vector: Vector) -> float:
    """Return the relative rounding error of a float32 or float16 column, and 0 for any other."""
    dtype = getattr(vector.dtype, "numpy_dtype", vector.dtype)
    if not isinstance(dtype, np.dtype) or dtype.kind != "f" or dtype.itemsize >= 8:
        return 0.0
    limits = np.finfo(dtype)
    # Small whole numbers are stored exactly. The first rows usually show if there are others.
    for part in (pd.Series(vector).head(100), vector):
        values = as_floats(part, "X")
        has_fractions = (abs(np.modf(values)[0]) > 0).any()
        if has_fractions or (abs(values) > 2.0 ** (limits.nmant + 1)).any():
            return float(limits.eps)
    return 0.0


def is_blank(value: object) -> bool:
    """Return whether the value is text that is empty or holds only spaces."""
    return isinstance(value, str) and not value.strip().strip("\u200b\ufeff")


def why_not_numbers(column: pd.Series, audit: Audit) -> str | None:
    """Explain why a column that seems meant as numbers is not numeric.

    Return a clause that names an offending cell, its likely cause and the remedy. Return None if
    the column seems to hold real categories, or dates.
    """
    if column.dtype.kind in "mM":
        return None
    codes, distinct = pd.factorize(column)
    values = list(distinct[:_N_INSPECTED])
    texts = [_tidy(value) for value in values]
    is_plain = np.array([bool(_PLAIN_NUMBER.fullmatch(text)) for text in texts], dtype=bool)
    others = [text for text, plain in zip(texts, is_plain, strict=True) if not plain]
    non_numbers = [text for text in others if _formatting_of(text) is None]
    n_numbers = len(texts) - len(non_numbers)
    n_words = sum(not _MISSING_CODE.fullmatch(text) for text in non_numbers)
    is_categorical = isinstance(column.dtype, pd.CategoricalDtype)
    # Stata and SPSS files give such a column where only some of the numbers have value labels.
    is_labelled = is_categorical and any(isinstance(value, Number) for value in values)

    if is_plain.all():
        if is_categorical or not values:
            return None
        offender = next((k for k, value in enumerate(values) if isinstance(value, str)), 0)
        for k, value in enumerate(distinct[_N_INSPECTED:], _N_INSPECTED):
            if not _PLAIN_NUMBER.fullmatch(_tidy(value)):
                offender = k
                break
    elif n_numbers < 2 or (n_words > n_numbers / 2 and not is_labelled):
        return None
    elif len(values) <= 12 and any(_CLASS_LABEL.fullmatch(text) for text in texts):
        return None  # These are classes, such as 0, 1, 2 and 3+.
    else:
        offender = int((~is_plain).argmax())
    cell = f"it has {quoted(distinct[offender])} in {audit.where((codes == offender).argmax())}"
    return f"{cell}, which is {_cause(_tidy(distinct[offender]), is_labelled)}."


def _cause(text: str, is_labelled: bool) -> str:
    """Return what a cell of text among numbers probably is, followed by the remedy."""
    if _PLAIN_NUMBER.fullmatch(text):
        return "a number stored as text. Convert the column with pd.to_numeric"
    if is_labelled:
        return (
            "probably a labelled code among numbers. Read the file with "
            "convert_categoricals=False, and set such codes to NaN"
        )
    if _MISSING_CODE.fullmatch(text):
        return f"probably a code for a missing value. Read the file with na_values=[{text!r}]"
    return _formatting_of(text) or (
        "a word among numbers. Correct it, or make it missing with "
        "pd.to_numeric(column, errors='coerce')"
    )


def _formatting_of(text: str) -> str | None:
    """Return the description and remedy if the text is a formatted number, and else None."""
    return next((cause for pattern, cause in _FORMATTED_NUMBERS if pattern.fullmatch(text)), None)


def _tidy(value: object) -> str:
    """Return the value as text in Unicode NFKC form, without surrounding spaces."""
    return unicodedata.normalize("NFKC", str(value)).strip()

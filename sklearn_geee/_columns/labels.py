"""Encoding group ids and factor levels as integers, with checks for blanks and typing errors."""

import re
import unicodedata
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from sklearn_geee._checks import quoted
from sklearn_geee._columns.audit import Audit
from sklearn_geee._columns.frames import Vector
from sklearn_geee._columns.numbers import is_blank
from sklearn_geee._typing import Array

Labels: TypeAlias = pd.Index | Array  # the distinct labels, in the order of their codes

# Terminal colour codes, the soft hyphen, and characters of zero width.
_INVISIBLE = re.compile("\x1b\\[[\\d;]*m|[\u00ad\u200b-\u200f\u2060\ufeff]")
_DASHES = re.compile("[\u2010-\u2015\u2212]")
_SPACES = " \t\r\n\v\f"
_SEPARATOR = "\0"  # the character between labels that are joined into one string


def read_labels(vector: Vector, what: str, audit: Audit) -> tuple[Array, Labels]:
    """Return the codes and labels of `encode`, and report missing or suspect labels to `audit`."""
    codes, labels = encode(vector)
    keys = spelling_keys(labels)
    if keys is not None:
        if "" in keys:
            codes = _handle_blanks(codes, labels, what, audit)
        _check_lookalikes(codes, labels, keys, what, audit)
    audit.add_missing(codes < 0, what)
    return codes, labels


def read_ids(vectors: Sequence[Vector], what: str, audit: Audit) -> tuple[Array, Labels]:
    """Return codes and labels for an id of one or more columns, such as a site and a patient.

    With several columns each label is a tuple, and an id is missing if any of its parts is.
    """
    if len(vectors) == 1:
        codes, labels = read_labels(vectors[0], what, audit)
        _check_exact(labels)
        return codes, labels
    parts = [
        read_ids([vector], f"Column {getattr(vector, 'name', k)!r}", audit)
        for k, vector in enumerate(vectors)
    ]
    codes = np.zeros(len(vectors[0]), dtype=np.int64)
    for part_codes, labels in parts:
        # Encoding after each column keeps the combined codes from overflowing.
        codes = pd.factorize(codes * (len(labels) + 1) + part_codes + 1)[0]
    is_complete = np.logical_and.reduce([part_codes >= 0 for part_codes, _ in parts])
    codes[is_complete] = pd.factorize(codes[is_complete])[0]
    codes[~is_complete] = -1
    distinct, first_rows = np.unique(codes, return_index=True)
    first_rows = first_rows[distinct >= 0]
    part_labels = [pd.Index(labels)[part_codes[first_rows]] for part_codes, labels in parts]
    return codes, pd.MultiIndex.from_arrays(part_labels).to_flat_index()


def encode(vector: Vector) -> tuple[Array, Labels]:
    """Return each row's code, in order of first appearance or −1 if missing, and the labels."""
    if isinstance(vector.dtype, np.dtype) and vector.dtype.kind in "iu" and len(vector):
        ids = np.asarray(vector)
        if (ids[1:] >= ids[:-1]).all():  # Sorted integers, the usual case, need no hashing.
            is_first = np.concatenate([[True], ids[1:] != ids[:-1]])
            return is_first.cumsum() - 1, ids[is_first]
    if vector.dtype.kind == "f" and isinstance(vector, pd.Series):
        # Arrow and the nullable types would treat NaN as a label rather than as missing.
        vector = vector.to_numpy(getattr(vector.dtype, "numpy_dtype", None), na_value=np.nan)
    return pd.factorize(vector)


def spelling_keys(labels: Labels, always: bool = False) -> list[str] | None:
    """Return a key for each label that ignores spaces, case, Unicode form and a final full stop.

    Return None if the labels are not text. Unless `always` is set, also return None if it is
    evident that no label is blank and no two have the same key.
    """
    if labels.dtype.kind not in "OUTS":
        return None
    values = np.asarray(labels, dtype=object)
    content = infer_dtype(values)
    if content not in ("string", "mixed", "mixed-integer"):
        return None
    texts = values if content == "string" else [_as_text(value) for value in values]
    # Working on one long string saves a Python call for each of what may be a million labels.
    joined = _SEPARATOR.join(texts)
    if joined.count(_SEPARATOR) != len(values) - 1:
        joined = _SEPARATOR.join(text.replace(_SEPARATOR, " ") for text in texts)
    folded = _folded(joined)
    if "." in folded:  # Drop a full stop that ends a label and follows a letter.
        folded = re.sub(r"(?<=[^\W\d])\.(?=\0|$)", "", folded)
    has_blank = _SEPARATOR * 2 in f"{_SEPARATOR}{folded}{_SEPARATOR}"
    if not (always or has_blank):
        is_tidy = len(folded) == len(joined) and joined in (folded, folded.upper())
        if is_tidy:
            return None
    return folded.split(_SEPARATOR)


def _folded(text: str) -> str:
    """Return the text in lower case and NFKC form, with plain dashes and nothing invisible."""
    if text.isascii() and "\x1b" not in text:
        return text.lower().encode().translate(None, _SPACES.encode()).decode()
    text = _INVISIBLE.sub("", unicodedata.normalize("NFKC", text))
    return "".join(_DASHES.sub("-", text).casefold().split())


def _as_text(value: object) -> str:
    """Return any label as text. Other types get a prefix, so that 1 and "1" remain two ids."""
    if isinstance(value, tuple):
        return "\1" + "\1".join(map(_as_text, value))
    return value if isinstance(value, str) else f"\2{value!r}"


def _handle_blanks(codes: Array, labels: Labels, what: str, audit: Audit) -> Array:
    """Return the codes, with blank labels as missing under missing='drop'. Otherwise warn."""
    is_blank_row = np.append(list(map(is_blank, labels)), False)[codes]
    if audit.drops_missing:
        return np.where(is_blank_row, -1, codes)
    audit.add_warning(
        "blank",
        what,
        f"{what} is blank in {audit.where(is_blank_row.argmax())}, one of {is_blank_row.sum()}, "
        "and blank text is read as a label of its own. If it means a missing value, fill it in "
        "or set missing='drop'.",
    )
    return codes


def _check_lookalikes(
    codes: Array, labels: Labels, keys: list[str], what: str, audit: Audit
) -> None:
    """Warn if two labels that are not blank have the same spelling key."""
    if len(set(keys)) == len(keys):
        return
    spellings = pd.Series(keys)
    repeats = (spellings.duplicated() & (spellings != "")).to_numpy()
    if not repeats.any():
        return
    second = int(repeats.argmax())
    pair = [labels[keys.index(keys[second])], labels[second]]
    # Escapes reveal the differences between characters that print alike.
    first_shown, second_shown = (
        quoted(label).encode("ascii", "backslashreplace").decode() for label in pair
    )
    audit.add_warning(
        "lookalike",
        what,
        f"{what} has both {first_shown} and, in {audit.where((codes == second).argmax())}, "
        f"{second_shown}, which differ only in spaces, case, Unicode form or a full stop "
        f"(such variants: {repeats.sum()}). They are kept apart. If they mean the same, tidy the "
        "column first, as with .str.normalize('NFKC').str.strip().str.lower().",
    )


def _check_exact(labels: Labels) -> None:
    """Raise if the ids are floats too large to represent every integer exactly."""
    if labels.dtype.kind == "f" and len(labels):
        values = np.asarray(labels)
        n_bits = np.finfo(values.dtype).nmant + 1
        if (largest := abs(values).max()) >= 2.0**n_bits:
            raise ValueError(
                f"The group ids are floats as large as {largest:.0f}, so distinct ids may have "
                "been rounded to the same value. Read them as integers or strings (pandas: "
                "dtype='Int64')."
            )

"""Labels of groups and levels: as codes, and checked for slips of the pen."""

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

Labels: TypeAlias = pd.Index | Array  # the distinct ones, by code

_INVISIBLE = re.compile("\x1b\\[[\\d;]*m|[\u00ad\u200b-\u200f\u2060\ufeff]")
_DASHES = re.compile("[\u2010-\u2015\u2212]")
_SPACES = " \t\r\n\v\f"
_APART = "\0"


def read_labels(vector: Vector, what: str, audit: Audit) -> tuple[Array, Labels]:
    """A code per row in order of first appearance (−1 if missing), and each code's label."""
    codes, labels = encode(vector)
    keys = spelling_keys(labels)
    if keys is not None:
        if "" in keys:
            codes = _handle_blanks(codes, labels, what, audit)
        _check_lookalikes(codes, labels, keys, what, audit)
    audit.add_missing(codes < 0, what)
    return codes, labels


def read_ids(vectors: Sequence[Vector], what: str, audit: Audit) -> tuple[Array, Labels]:
    """The same for an id that may have several parts, such as a site and a patient."""
    if len(vectors) == 1:
        codes, labels = read_labels(vectors[0], what, audit)
        _check_exact(labels)
        return codes, labels
    parts = [
        read_ids([vector], f"Column {getattr(vector, 'name', k)!r}", audit)
        for k, vector in enumerate(vectors)
    ]
    codes = np.zeros(len(vectors[0]), dtype=np.int64)
    for part, labels in parts:
        codes = pd.factorize(codes * (len(labels) + 1) + part + 1)[0]
    is_complete = np.logical_and.reduce([part >= 0 for part, _ in parts])
    codes[is_complete], codes[~is_complete] = pd.factorize(codes[is_complete])[0], -1
    distinct, first = np.unique(codes, return_index=True)
    named = [pd.Index(labels)[part[first[distinct >= 0]]] for part, labels in parts]
    return codes, pd.MultiIndex.from_arrays(named).to_flat_index()


def encode(vector: Vector) -> tuple[Array, Labels]:
    if isinstance(vector.dtype, np.dtype) and vector.dtype.kind in "iu" and len(vector):
        ids = np.asarray(vector)
        if (ids[1:] >= ids[:-1]).all():  # the usual case needs no hashing
            is_first = np.concatenate([[True], ids[1:] != ids[:-1]])
            return is_first.cumsum() - 1, ids[is_first]
    if vector.dtype.kind == "f" and isinstance(vector, pd.Series):
        # Arrow and the nullable types take NaN for a value like any other.
        vector = vector.to_numpy(getattr(vector.dtype, "numpy_dtype", None), na_value=np.nan)
    return pd.factorize(vector)


def spelling_keys(labels: Labels, always: bool = False) -> list[str] | None:
    """Each label without its spaces, case and Unicode form. None if no two can be alike so.

    `always` asks for the keys of text even then.
    """
    if labels.dtype.kind not in "OUTS":
        return None
    values = np.asarray(labels, dtype=object)
    content = infer_dtype(values)
    if content not in ("string", "mixed", "mixed-integer"):
        return None
    # One long string spares a Python call for each of what may be a million labels.
    # A number gets a mark, as 1 and "1" are two ids by intent.
    texts = values if content == "string" else [_as_text(value) for value in values]
    joined = _APART.join(texts)
    if joined.count(_APART) != len(values) - 1:
        joined = _APART.join(text.replace(_APART, " ") for text in texts)
    key = _folded(joined)
    if "." in key:  # a full stop at the end of a word
        key = re.sub(r"(?<=[^\W\d])\.(?=\0|$)", "", key)
    has_blank = _APART * 2 in f"{_APART}{key}{_APART}"
    if not (always or has_blank) and len(key) == len(joined) and joined in (key, key.upper()):
        return None
    return key.split(_APART)


def _folded(text: str) -> str:
    if text.isascii() and "\x1b" not in text:
        return text.lower().encode().translate(None, _SPACES.encode()).decode()
    text = _INVISIBLE.sub("", unicodedata.normalize("NFKC", text))
    return "".join(_DASHES.sub("-", text).casefold().split())


def _as_text(value: object) -> str:
    if isinstance(value, tuple):
        return "\1" + "\1".join(map(_as_text, value))
    return value if isinstance(value, str) else f"\2{value!r}"


def _handle_blanks(codes: Array, labels: Labels, what: str, audit: Audit) -> Array:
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
    if len(set(keys)) == len(keys):
        return
    spellings = pd.Series(keys)
    repeats = (spellings.duplicated() & (spellings != "")).to_numpy()
    if not repeats.any():
        return
    second = int(repeats.argmax())
    pair = [labels[keys.index(keys[second])], labels[second]]
    first_shown, second_shown = (
        quoted(one).encode("ascii", "backslashreplace").decode() for one in pair
    )
    audit.add_warning(
        "lookalike",
        what,
        f"{what} has both {first_shown} and, in {audit.where((codes == second).argmax())}, "
        f"{second_shown}, which differ only in spaces, case, Unicode form or a full stop "
        f"({repeats.sum()} such). They are kept apart. If they are one, tidy the column first, "
        "as with .str.normalize('NFKC').str.strip().str.lower().",
    )


def _check_exact(labels: Labels) -> None:
    if labels.dtype.kind == "f" and len(labels):
        values = np.asarray(labels)
        digits = np.finfo(values.dtype).nmant + 1
        if (largest := abs(values).max()) >= 2.0**digits:
            raise ValueError(
                f"The group ids are floats as large as {largest:.0f}, where distinct ids may have "
                "been rounded to one. Read them as integers or strings (pandas: dtype='Int64')."
            )

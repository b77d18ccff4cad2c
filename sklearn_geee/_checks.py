"""Checks of scalar arguments, with messages that give the remedy."""

import re
from collections.abc import Collection
from difflib import get_close_matches
from importlib import import_module
from itertools import islice
from math import isfinite
from numbers import Integral, Real
from types import ModuleType

import numpy as np

_ALIKE = 0.75  # one wrong letter in four


def suggest(word: object, options: Collection[object]) -> str:
    """A sentence that offers the option of which `word` is a slip or the start, or nothing."""
    typed = str(word).lower()
    begun = [one for one in options if len(typed) > 1 and str(one).lower().startswith(typed)]
    close = _slips_of(typed, options) or begun
    return f" Did you mean {close[0]!r}?" if close else ""


def suggest_name(word: object, names: Collection[object]) -> str:
    """The same for a column or a term, but never one that merely resembles it.

    "x_within" is no answer to "x", nor "arm[T.b]" to "arm[T.a]".
    """
    typed = _words(word)

    def is_another(name: object) -> bool:
        own = _words(name)
        is_made_from = own != typed and (own <= typed or typed <= own)
        return is_made_from or _levels(name) != _levels(word)

    close = _slips_of(str(word).lower(), [name for name in names if not is_another(name)])
    return f" Did you mean {close[0]!r}?" if close else ""


def _slips_of(typed: str, options: Collection[object]) -> list[object]:
    """Another number makes another thing, as "ar2" is no slip for "ar1"."""
    digits = re.findall(r"\d", typed)
    by_spelling = {
        str(one).lower(): one for one in options if re.findall(r"\d", str(one)) == digits
    }
    return [by_spelling[one] for one in get_close_matches(typed, by_spelling, n=1, cutoff=_ALIKE)]


def _words(name: object) -> set[str]:
    return set(re.findall(r"[^\W_]+", str(name).lower()))


def _levels(name: object) -> list[str]:
    return re.findall(r"\[(?:t\.)?([^\]]*)\]", str(name).lower())


def as_python_scalar(value: object) -> object:
    """A NumPy number or string as Python's own, which prints without its type."""
    return value.item() if isinstance(value, np.number | np.str_ | np.bool_) else value


def quoted(value: object) -> str:
    """A value as a message shows it: without its NumPy type, and cut off if it is long."""
    text = repr(as_python_scalar(value))
    return text if len(text) <= 60 else text[:57] + "..."


def listed(values: Collection[object], most: int = 5) -> str:
    shown = ", ".join(map(quoted, islice(values, most)))
    return shown + (f" and {len(values) - most:,} more" if len(values) > most else "")


def check_option(name: str, value: object, options: Collection[str], other: str = "") -> str:
    if isinstance(value, str) and value in options:
        return value
    allowed = ", ".join(map(repr, options)) + (f", or {other}" if other else "")
    raise ValueError(f"{name} must be one of {allowed}; got {value!r}.{suggest(value, options)}")


def check_probability(name: str, value: object) -> float:
    """A number strictly between 0 and 1."""
    number = float(value) if isinstance(value, Real) else np.nan
    if 0 < number < 1:
        return number
    hint = f" For {number:g}%, pass {number / 100:g}." if 1 < number < 100 else ""
    raise ValueError(f"{name} must be a number strictly between 0 and 1; got {value!r}.{hint}")


def check_nonnegative(name: str, value: object) -> float:
    if isinstance(value, Real) and isfinite(value) and float(value) >= 0:
        return float(value)
    raise ValueError(f"{name} must be a finite number, zero or more; got {value!r}.")


def check_fraction(name: str, value: object) -> float:
    if isinstance(value, Real) and 0 <= float(value) <= 1:
        return float(value)
    raise ValueError(f"{name} must be a number from 0 to 1; got {value!r}.")


def check_count(name: str, value: object, minimum: int = 1) -> int:
    if isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= minimum:
        return int(value)
    raise ValueError(f"{name} must be a whole number, {minimum} or more; got {value!r}.")


def check_flag(name: str, value: object) -> bool:
    if isinstance(value, bool | np.bool_):
        return bool(value)
    raise ValueError(f"{name} must be True or False; got {value!r}.")


def import_extra(module: str, extra: str) -> ModuleType:
    """Import `module`, or say how to install the extra that brings it."""
    try:
        return import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(
            f"This feature needs {package}, from the extra sklearn-geee[{extra}]. In a clone of "
            f'sklearn-geee, run: pip install ".[{extra}]" (or anywhere: pip install {package}).'
        ) from error

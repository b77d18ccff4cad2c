"""Checks of scalar arguments, and the parts from which error messages are built.

Each `check_*` function takes an argument's name and value. It returns the value as a plain Python
type, or raises a ValueError that says what is allowed.
"""

import re
from collections.abc import Collection
from difflib import get_close_matches
from importlib import import_module
from itertools import islice
from math import isfinite
from numbers import Integral, Real
from types import ModuleType

import numpy as np

_MIN_SIMILARITY = 0.75  # A typo may have one wrong letter in four.


def check_option(name: str, value: object, options: Collection[str], other: str = "") -> str:
    """Require one of `options`. `other` describes, for the message, what else is accepted."""
    if isinstance(value, str) and value in options:
        return value
    allowed = ", ".join(map(repr, options)) + (f", or {other}" if other else "")
    raise ValueError(f"{name} must be one of {allowed}; got {value!r}.{suggest(value, options)}")


def check_probability(name: str, value: object) -> float:
    """Require a number strictly between 0 and 1."""
    number = float(value) if isinstance(value, Real) else np.nan
    if 0 < number < 1:
        return number
    hint = f" For {number:g}%, pass {number / 100:g}." if 1 < number < 100 else ""
    raise ValueError(f"{name} must be a number strictly between 0 and 1; got {value!r}.{hint}")


def check_nonnegative(name: str, value: object) -> float:
    """Require a finite number that is zero or more."""
    if isinstance(value, Real) and isfinite(value) and float(value) >= 0:
        return float(value)
    raise ValueError(f"{name} must be a finite number, zero or more; got {value!r}.")


def check_fraction(name: str, value: object) -> float:
    """Require a number from 0 to 1, both included."""
    if isinstance(value, Real) and 0 <= float(value) <= 1:
        return float(value)
    raise ValueError(f"{name} must be a number from 0 to 1; got {value!r}.")


def check_count(name: str, value: object, minimum: int = 1) -> int:
    """Require an integer of at least `minimum`. True and False do not count as integers."""
    if isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= minimum:
        return int(value)
    raise ValueError(f"{name} must be a whole number, {minimum} or more; got {value!r}.")


def check_flag(name: str, value: object) -> bool:
    """Require True or False."""
    if isinstance(value, bool | np.bool_):
        return bool(value)
    raise ValueError(f"{name} must be True or False; got {value!r}.")


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or raise an ImportError that says how to install it."""
    try:
        return import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(
            f"This feature needs {package}, from the extra sklearn-geee[{extra}]. In a clone of "
            f'sklearn-geee, run: pip install ".[{extra}]" (or anywhere: pip install {package}).'
        ) from error


def suggest(word: object, options: Collection[object]) -> str:
    """Return " Did you mean ...?" if `word` misspells or abbreviates an option, and else ""."""
    typed = str(word).lower()
    completions = [
        option for option in options if len(typed) > 1 and str(option).lower().startswith(typed)
    ]
    matches = _closest_spelling(typed, options) or completions
    return f" Did you mean {matches[0]!r}?" if matches else ""


def suggest_name(word: object, names: Collection[object]) -> str:
    """Return " Did you mean ...?" if `word` misspells the name of a column or term, and else "".

    A name that looks similar but means something else is never offered: neither "x_within" for
    "x", nor "arm[T.b]" for "arm[T.a]".
    """
    typed_words = _words(word)

    def means_something_else(name: object) -> bool:
        words = _words(name)
        adds_or_drops_words = words < typed_words or words > typed_words
        return adds_or_drops_words or _levels(name) != _levels(word)

    candidates = [name for name in names if not means_something_else(name)]
    matches = _closest_spelling(str(word).lower(), candidates)
    return f" Did you mean {matches[0]!r}?" if matches else ""


def _closest_spelling(typed: str, options: Collection[object]) -> list[object]:
    """Return a list of the option that `typed` most likely misspells. It is empty if none is close.

    The digits must agree, because "ar2" is not a typo for "ar1".
    """
    digits = re.findall(r"\d", typed)
    by_spelling = {
        str(option).lower(): option
        for option in options
        if re.findall(r"\d", str(option)) == digits
    }
    matches = get_close_matches(typed, by_spelling, n=1, cutoff=_MIN_SIMILARITY)
    return [by_spelling[spelling] for spelling in matches]


def _words(name: object) -> set[str]:
    """Return the words of a name in lower case: {"x", "within"} for "X_within"."""
    return set(re.findall(r"[^\W_]+", str(name).lower()))


def _levels(name: object) -> list[str]:
    """Return the factor levels in a term's name in lower case: ["b"] for "arm[T.B]"."""
    return re.findall(r"\[(?:t\.)?([^\]]*)\]", str(name).lower())


def as_python_scalar(value: object) -> object:
    """Convert a NumPy number or string to the Python one, which prints without its type."""
    return value.item() if isinstance(value, np.number | np.str_ | np.bool_) else value


def quoted(value: object) -> str:
    """Return a value's repr for a message, without its NumPy type and cut to 60 characters."""
    text = repr(as_python_scalar(value))
    return text if len(text) <= 60 else text[:57] + "..."


def listed(values: Collection[object], most: int = 5) -> str:
    """Return the first `most` values for a message, followed by a count of the rest."""
    shown = ", ".join(map(quoted, islice(values, most)))
    return shown + (f" and {len(values) - most:,} more" if len(values) > most else "")

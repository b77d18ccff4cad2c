"""Numbers as a reader wants them."""

import re
from collections.abc import Iterable, Sequence
from math import floor, isfinite, isnan, log10

import numpy as np

from sklearn_geee._typing import Array

_MOST_DECIMALS = 6


def format_number(value: float, digits: int = 4) -> str:
    """To so many significant digits, but with all those before the point."""
    if not isfinite(value) or not 1e-4 <= abs(value) < 1e15:
        return "-" if isnan(value) else f"{value:.{digits}g}"
    text = f"{value:,.{max(digits - 1 - floor(log10(abs(value))), 0)}f}"
    return text.rstrip("0").rstrip(".") if "." in text else text


def format_fixed(value: float, decimals: int) -> str:
    if not isfinite(value) or abs(value) >= 1e15:
        return format_number(value, 3)
    return f"{round(value, decimals) + 0.0:,.{decimals}f}"


def decimals_for(sizes: Iterable[float], digits: int = 2) -> int:
    """The decimals at which the smallest of `sizes` shows so many digits."""
    smallest = min((abs(size) for size in sizes if isfinite(size) and size), default=1.0)
    return min(max(digits - 1 - floor(log10(smallest)), 0), _MOST_DECIMALS)


def format_estimate(value: float, size: float, decimals: int) -> str:
    """An estimate at the table's decimals, unless its own `size` would vanish at those."""
    if not (0 < abs(size) < 10.0**-decimals and isfinite(value)):
        return format_fixed(value, decimals)
    if abs(value) < 100 * abs(size):
        return f"{value:.2e}"
    # Such as a ratio near 1, of which only the late digits tell anything.
    needed = 1 - floor(log10(abs(size)))
    if abs(value) >= 1e-3:
        return format_fixed(value, min(needed, 16))
    return f"{value:.{min(needed + floor(log10(abs(value))), 16)}e}"


def format_p_value(value: float) -> str:
    return "<0.001" if value < 0.001 else format_fixed(value, 3)


def p_is(value: float) -> str:
    return "p < 0.0001" if value < 1e-4 else f"p = {format_number(value, 3)}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def round_levels(taus: Iterable[float]) -> Array:
    """0.3 for the 0.30000000000000004 of np.linspace."""
    return np.array([float(f"{tau:.14g}") for tau in taus])


def format_numbers(values: Iterable[float]) -> str:
    return ", ".join(distinct_labels(list(map(float, values))))


def distinct_labels(values: Sequence[object]) -> list[str]:
    """Short labels, yet with all the digits or quotes that keep unequal values apart."""
    n_distinct = len(set(values))
    for digits in (6, 10, 14, 17):
        labels = [f"{one:.{digits}g}" if isinstance(one, float) else str(one) for one in values]
        if len(set(labels)) == n_distinct:
            return labels
    return [repr(one) if isinstance(one, str) else str(one) for one in values]


def split_outside_brackets(text: str, marks: str) -> list[str]:
    """At each of the marks that stands outside all brackets and quotes."""
    parts, depth = [""], 0
    for token in re.findall(r"`[^`]*`|'[^']*'|\"[^\"]*\"|.", text, re.DOTALL):
        depth += (token in ("(", "[", "{")) - (token in (")", "]", "}"))
        if len(token) == 1 and token in marks and not depth:
            parts.append("")
        else:
            parts[-1] += token
    return parts

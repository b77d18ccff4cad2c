"""Formatting numbers and labels for tables and messages, and splitting the text of a formula."""

import re
from collections.abc import Collection, Hashable, Iterable, Sequence
from math import floor, isfinite, isnan, log10

import numpy as np

from sklearn_geee._typing import Array

_MAX_DECIMALS = 6


def format_number(value: float, digits: int = 4) -> str:
    """Format to `digits` significant digits, but keep every digit before the decimal point.

    NaN is shown as "-", and very small or large numbers are shown in scientific notation.
    """
    if isnan(value):
        return "-"
    if not 1e-4 <= abs(value) < 1e15:
        return f"{value:.{digits}g}"
    decimals = max(digits - 1 - floor(log10(abs(value))), 0)
    text = f"{value:,.{decimals}f}"
    return text.rstrip("0").rstrip(".") if "." in text else text


def format_fixed(value: float, decimals: int) -> str:
    """Format to a fixed number of decimals, unless the value is huge or not finite."""
    if not isfinite(value) or abs(value) >= 1e15:
        return format_number(value, 3)
    return f"{round(value, decimals) + 0.0:,.{decimals}f}"  # Adding 0.0 turns -0.0 into 0.0.


def decimals_for(sizes: Iterable[float], digits: int = 2) -> int:
    """Return the decimals that show the smallest nonzero size to `digits` significant digits."""
    smallest = min((abs(size) for size in sizes if isfinite(size) and size), default=1.0)
    return min(max(digits - 1 - floor(log10(smallest)), 0), _MAX_DECIMALS)


def format_estimate(value: float, size: float, decimals: int) -> str:
    """Format an estimate to the table's `decimals`, or more finely if those would hide `size`.

    `size` is the magnitude that must stay visible, such as the estimate's standard error.
    """
    if not (0 < abs(size) < 10.0**-decimals and isfinite(value)):
        return format_fixed(value, decimals)
    if abs(value) < 100 * abs(size):
        return f"{value:.2e}"
    # The value dwarfs its size, as a ratio near 1 may, so only its last digits are informative.
    needed_decimals = 1 - floor(log10(abs(size)))
    if abs(value) >= 1e-3:
        return format_fixed(value, min(needed_decimals, 16))
    mantissa_decimals = needed_decimals + floor(log10(abs(value)))
    return f"{value:.{min(mantissa_decimals, 16)}e}"


def format_p_value(value: float) -> str:
    """Format a p-value for a table: "0.042" or "<0.001"."""
    return "<0.001" if value < 0.001 else format_fixed(value, 3)


def p_value_clause(value: float) -> str:
    """Format a p-value for a sentence: "p = 0.0421" or "p < 0.0001"."""
    return "p < 0.0001" if value < 1e-4 else f"p = {format_number(value, 3)}"


def counted(count: int, noun: str) -> str:
    """Return a count with its noun: "1 row" or "1,200 rows"."""
    return f"{count:,} {noun}" + ("" if count == 1 else "s")


def round_levels(taus: Iterable[float]) -> Array:
    """Remove floating-point noise, so that the 0.30000000000000004 of np.linspace becomes 0.3."""
    return np.array([float(f"{tau:.14g}") for tau in taus])


def format_numbers(values: Iterable[float]) -> str:
    """Join numbers by commas, with enough digits to tell them apart."""
    return ", ".join(distinct_labels(list(map(float, values))))


def distinct_labels(values: Sequence[object]) -> list[str]:
    """Return short labels, with as many digits or quotes as it takes to tell the values apart."""
    n_distinct = len(set(values))
    for digits in (6, 10, 14, 17):
        labels = [
            f"{value:.{digits}g}" if isinstance(value, float) else str(value) for value in values
        ]
        if len(set(labels)) == n_distinct:
            return labels
    return [repr(value) if isinstance(value, str) else str(value) for value in values]


def readable_effect(effect: str) -> str:
    """Return an effect's name with negative levels made legible: "-6 - -1" as "−6 vs −1"."""
    if not re.search(r"(^| )-\d", effect) or effect.count(" - ") > 1:
        return effect
    return re.sub(r"(^| )-(?=\d)", r"\1−", effect.replace(" - ", " vs "))


def split_outside_brackets(text: str, marks: str) -> list[str]:
    """Split `text` at each character of `marks` that is outside all brackets and quotes."""
    parts, depth = [""], 0
    for token in re.findall(r"`[^`]*`|'[^']*'|\"[^\"]*\"|.", text, re.DOTALL):
        if token in ("(", "[", "{"):
            depth += 1
        elif token in (")", "]", "}"):
            depth -= 1
        if len(token) == 1 and token in marks and not depth:
            parts.append("")
        else:
            parts[-1] += token
    return parts


def r_syntax_hint(code: str, columns: Collection[Hashable]) -> str:
    """Return how Python writes the R notation in code that has failed. It may be empty."""
    hints = {
        r"\^": "Inside a function, write a power with **, as in I(x**2).",
        r"!(?!=)": "For R's !a, write I(a == 0).",
        r"%%|%/%": "For R's %% and %/%, write % and //.",
        r"%in%": "Inside a function, write x.isin([1, 2]) for R's %in%.",
        r"&&|\|\||[<>=!]=.*[&|]|[<>].*[&|]|[&|].*[<>=]|[<>][^,()]*[<>]": (
            "Join comparisons by & or |, each in parentheses, as in I((x > 0) & (x < 1))."
        ),
        r"\bifelse\(": "For R's ifelse, write np.where.",
        r"\blog\([^()]*,": "For a logarithm to a base, write I(np.log(x) / np.log(base)).",
    }
    advice = [hint for pattern, hint in hints.items() if re.search(pattern, code)]
    if any(name not in columns for name in re.findall(r"(?<![\w.])(?:TRUE|FALSE|T|F)\b", code)):
        advice.append("The logical constants are written True and False.")
    return "".join(f" {hint}" for hint in advice)

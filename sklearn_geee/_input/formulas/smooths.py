"""A formula's `s(x)` or `s(x, by=arm, k=20)`: what it reads, and the curves that it gives."""

import ast
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from sklearn_geee._format import split_outside_brackets
from sklearn_geee._input.formulas.factors import Factor, Values
from sklearn_geee._input.formulas.spline import Spline
from sklearn_geee._typing import Array

_SIZE, _SMALLEST = 20, 4
_MOST_CURVES = 50
_USAGE = "Write s(x), s(x, k=30) or s(x, by=group)."


@dataclass(frozen=True)
class Smooth:
    text: str
    x: Factor
    by: Factor | None
    size: int  # the most functions in a curve's basis, the constant included
    spline: Spline | None = None

    @property
    def factors(self) -> tuple[Factor, ...]:
        return (self.x,) if self.by is None else (self.x, self.by)

    @property
    def curves(self) -> list[str]:
        if self.by is None:
            return [self.text]
        return [f"{self.text}[{level}]" for level in self.by.levels or ()]

    @property
    def n_bends(self) -> int:
        """Of each curve."""
        return 0 if self.spline is None else len(self.spline.knots)

    def fit(self, fitted: Mapping[str, tuple[Factor, Values]]) -> "Smooth":
        x, values = fitted[self.x.text]
        if type(values) is not np.ndarray or values.ndim != 1:
            raise ValueError(
                f"{self.text} needs one numeric column, and {x.text!r} is not one. {_USAGE}"
            )
        by = None if self.by is None else fitted[self.by.text][0]
        if by is not None and (count := len(by.levels or ())) > _MOST_CURVES:
            raise ValueError(
                f"{self.text} would have {count:,} curves, one for each value of `by`, and "
                f"{_MOST_CURVES} is the most. Group the values. An id belongs in group_column."
            )
        finite = values[np.isfinite(values)]  # the others are refused with the columns
        spline = Spline.learn(finite if len(finite) else np.zeros(1), self.size)
        return replace(self, x=x, by=by, spline=spline)

    def lines(self, values: Mapping[str, Values]) -> Iterator[tuple[str, Array]]:
        """The straight part of each curve, under the curve's name."""
        assert self.spline is not None
        line = self.spline.line(values[self.x.text])
        return zip(self.curves, self._by_level(line, values), strict=True)

    def bends(self, values: Mapping[str, Values]) -> Iterator[tuple[str, Array]]:
        assert self.spline is not None
        bends = self._by_level(self.spline.bends(values[self.x.text]), values)
        for curve, own in zip(self.curves, bends, strict=True):
            yield from ((f"{curve}[bend {k}]", one) for k, one in enumerate(own, 1))

    def _by_level(self, columns: Array, values: Mapping[str, Values]) -> list[Array]:
        if self.by is None:
            return [columns]
        codes = pd.Series(values[self.by.text].__wrapped__).cat.codes.to_numpy()
        return [columns * (codes == code) for code in range(len(self.curves))]


def is_smooth(factor: Factor) -> bool:
    if factor.method != "python" or not factor.text.startswith("s("):
        return False
    call = ast.parse(re.sub(r"`[^`]*`", "name", factor.text), mode="eval").body
    return isinstance(call, ast.Call) and isinstance(call.func, ast.Name)


def parse_smooth(text: str, factor_of: Callable[[str], Factor]) -> Smooth:
    """`factor_of` reads an expression as a formula would."""
    x, *others = map(str.strip, split_outside_brackets(text[2:-1], ","))
    found = [re.fullmatch(r"(by|k)\s*=\s*(.+)", one) for one in others]
    if not x or re.match(r"\w+\s*=[^=]", x) or not all(found):
        raise ValueError(f"{text} cannot be read: a smooth has one variable. {_USAGE}")
    options = {one[1]: one[2] for one in found if one}
    size = options.get("k", str(_SIZE))
    if not size.isdigit() or int(size) < _SMALLEST:
        raise ValueError(f"In {text}, k must be a whole number of at least {_SMALLEST}.")
    by = options.get("by")
    if by is not None and not by.startswith("C("):
        name = re.sub(r"^(['\"])(.*)\1$", r"`\2`", by)
        factor_of(name)  # which refuses a column that is not there
        by = f"C({name})"
    return Smooth(text, factor_of(x), None if by is None else factor_of(by), int(size))

"""A formula's `s(x)` or `s(x, by=arm, k=20)`: what it reads, and the curves that it gives."""

import ast
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from sklearn_geee._columns.factors import Factor, Values
from sklearn_geee._core.specification import PenalizedTerm
from sklearn_geee._format import split_outside_brackets
from sklearn_geee._smooths.spline import Spline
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

    @property
    def n_columns(self) -> int:
        """The columns of all its curves together."""
        assert self.spline is not None
        return len(self.curves) * (self.spline.n_unpenalized + self.spline.n_penalized)

    def columns(self, values: Mapping[str, Values]) -> tuple[dict[str, Array], dict[str, Array]]:
        """Return the unpenalised and the penalised columns of all its curves, each by name."""
        assert self.spline is not None
        x = values[self.x.text]
        unpenalized: dict[str, Array] = {}
        penalized: dict[str, Array] = {}
        of_curves = zip(
            self.curves,
            self._by_level(self.spline.unpenalized(x), values),
            self._by_level(self.spline.penalized(x), values),
            strict=True,
        )
        for curve, free, shrunk in of_curves:
            names = [f"{curve}[trend {k + 1}]" for k in range(len(free))]
            names += [f"{curve}[bend {k + 1}]" for k in range(len(shrunk))]
            names[0] = curve  # the first column stands for the curve in tables
            unpenalized.update(zip(names[: len(free)], free, strict=True))
            penalized.update(zip(names[len(free) :], shrunk, strict=True))
        return unpenalized, penalized

    def penalized_terms(self, positions: Sequence[int]) -> list[PenalizedTerm]:
        """Divide the positions of its columns, in the order of `columns`, among its curves."""
        assert self.spline is not None
        n_curves, n_free = len(self.curves), self.spline.n_unpenalized
        free = np.reshape(positions[: n_curves * n_free], (n_curves, n_free))
        shrunk = np.reshape(positions[n_curves * n_free :], (n_curves, self.spline.n_penalized))
        pairs = zip(free.tolist(), shrunk.tolist(), strict=True)
        return [PenalizedTerm(tuple(first), tuple(second)) for first, second in pairs]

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


# The records of this package that a pickle can hold. Their keys are part of the stored format.
SMOOTH_RECORDS: dict[str, type] = {"smooth": Smooth, "spline": Spline}

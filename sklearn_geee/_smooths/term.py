"""A formula's smooth term, such as `s(x)` or `s(x, by=arm, k=20)`: its syntax and its columns.

A smooth has one curve, or with `by` one for each level. All its curves have the same basis, and
each has its own penalty. `Spline` states what a basis must provide.
"""

import ast
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from sklearn_geee._columns.factors import Factor, Values, replace_backticks
from sklearn_geee._core.specification import PenalizedTerm
from sklearn_geee._format import split_outside_brackets
from sklearn_geee._smooths.spline import Spline
from sklearn_geee._typing import Array
from sklearn_geee.exceptions import DataWarning, warn

_DEFAULT_SIZE, _MIN_SIZE = 20, 4
_MAX_CURVES = 50
_USAGE = "Write s(x), s(x, k=30) or s(x, by=group)."


@dataclass(frozen=True)
class Smooth:
    """One smooth term of a formula."""

    text: str  # the term as it is written in the formula
    x: Factor
    by: Factor | None
    size: int  # k: the most functions in a curve's basis, the constant included
    spline: Spline | None = None  # None until the term is fitted

    @property
    def factors(self) -> tuple[Factor, ...]:
        """The expressions that the term reads from the data."""
        return (self.x,) if self.by is None else (self.x, self.by)

    @property
    def curves(self) -> list[str]:
        """The name of each curve."""
        if self.by is None:
            return [self.text]
        return [f"{self.text}[{level}]" for level in self.by.levels or ()]

    @property
    def n_columns(self) -> int:
        """The number of columns of all the curves together."""
        assert self.spline is not None
        return len(self.curves) * (self.spline.n_unpenalized + self.spline.n_penalized)

    def fit(self, fitted: Mapping[str, tuple[Factor, Values]]) -> "Smooth":
        """Return a copy that has learnt its basis and the levels of `by`.

        `fitted` maps the text of each factor to the fitted factor and its training values.
        """
        x, values = fitted[self.x.text]
        if type(values) is not np.ndarray or values.ndim != 1:
            raise ValueError(
                f"{self.text} needs one numeric column, and {x.text!r} is not one. {_USAGE}"
            )
        by = None if self.by is None else fitted[self.by.text][0]
        if by is not None and (n_curves := len(by.levels or ())) > _MAX_CURVES:
            raise ValueError(
                f"{self.text} would have {n_curves:,} curves, one for each value of `by`, and at "
                f"most {_MAX_CURVES} are allowed. Merge the values into fewer groups. If they "
                "identify the subjects, name that column in group_column instead."
            )
        finite = values[np.isfinite(values)]  # The check of the design's columns refuses the rest.
        spline = Spline.learn(finite if len(finite) else np.zeros(1), self.size)
        return replace(self, x=x, by=by, spline=spline)

    def columns(self, values: Mapping[str, Values]) -> tuple[dict[str, Array], dict[str, Array]]:
        """Return the unpenalised and the penalised columns of all the curves, each by name."""
        assert self.spline is not None
        x, n_unpenalized = values[self.x.text], self.spline.n_unpenalized
        all_unpenalized: dict[str, Array] = {}
        all_penalized: dict[str, Array] = {}
        by_curve = zip(
            self.curves,
            self._split_by_level(self.spline.unpenalized(x), values),
            self._split_by_level(self.spline.penalized(x), values),
            strict=True,
        )
        for curve, unpenalized, penalized in by_curve:
            names = [f"{curve}[trend {k + 1}]" for k in range(len(unpenalized))]
            names += [f"{curve}[bend {k + 1}]" for k in range(len(penalized))]
            names[0] = curve  # The first column stands for the curve in tables.
            all_unpenalized.update(zip(names[:n_unpenalized], unpenalized, strict=True))
            all_penalized.update(zip(names[n_unpenalized:], penalized, strict=True))
        return all_unpenalized, all_penalized

    def penalized_terms(self, positions: Sequence[int]) -> list[PenalizedTerm]:
        """Return a `PenalizedTerm` for each curve.

        `positions` says where the term's columns are in the design, in the order of `columns`.
        """
        assert self.spline is not None
        n_curves = len(self.curves)
        split = n_curves * self.spline.n_unpenalized
        unpenalized = np.reshape(positions[:split], (n_curves, self.spline.n_unpenalized)).tolist()
        penalized = np.reshape(positions[split:], (n_curves, self.spline.n_penalized)).tolist()
        return [PenalizedTerm(tuple(unpenalized[k]), tuple(penalized[k])) for k in range(n_curves)]

    def _split_by_level(self, columns: Array, values: Mapping[str, Values]) -> list[Array]:
        """Return the columns for each curve, with zeros in the rows of the other levels of `by`."""
        if self.by is None:
            return [columns]
        codes = pd.Series(values[self.by.text].__wrapped__).cat.codes.to_numpy()
        return [columns * (codes == code) for code in range(len(self.curves))]


# The records of this package that a pickle can hold. Their keys are part of the stored format.
SMOOTH_RECORDS: dict[str, type] = {"smooth": Smooth, "spline": Spline}


def is_smooth(factor: Factor) -> bool:
    """Return whether the factor is one call of `s`, and not an expression such as `s(x) * 2`."""
    if factor.method != "python" or not factor.text.startswith("s("):
        return False
    python = replace_backticks(factor.text, lambda _: "name")  # Python cannot parse backticks.
    expression = ast.parse(python, mode="eval").body
    return isinstance(expression, ast.Call) and isinstance(expression.func, ast.Name)


def parse_smooth(text: str, factor_of: Callable[[str], Factor]) -> Smooth:
    """Return the unfitted term for `text`. `factor_of` reads an expression as a formula would."""
    x, *keywords = map(str.strip, split_outside_brackets(text[2:-1], ","))
    matches = [re.fullmatch(r"(by|k)\s*=\s*(.+)", keyword) for keyword in keywords]
    unknown = [keyword for keyword, match in zip(keywords, matches, strict=True) if not match]
    if re.match(r"\*|\w+\s*=[^=]", x):
        unknown.insert(0, x)
    if not x or unknown:
        raise ValueError(
            f"{text} cannot be read: a smooth takes one variable, and then only the options `k` "
            f"and `by`{f', not {unknown[0]}' if unknown else ''}. {_USAGE}"
        )
    if len({match[1] for match in matches if match}) < len(matches):
        raise ValueError(f"{text} gives an option twice. {_USAGE}")
    options = {match[1]: match[2] for match in matches if match}
    size = options.get("k", str(_DEFAULT_SIZE))
    if not size.isdigit() or int(size) < _MIN_SIZE:
        raise ValueError(f"In {text}, k must be a whole number of at least {_MIN_SIZE}.")
    by = options.get("by")
    by_factor = None if by is None else _by_factor(by, text, factor_of)
    return Smooth(text, _variable(x, text, factor_of), by_factor, int(size))


def _by_factor(argument: str, text: str, factor_of: Callable[[str], Factor]) -> Factor:
    """Return the argument `by` of the smooth `text` as a categorical factor."""
    name = re.sub(r"^(['\"])([^'\"]*)\1$", r"`\2`", argument)  # A name in quotes is a column too.
    factor = _variable(name, text, factor_of)
    is_arithmetic = re.fullmatch(r"(?:\w+|`[^`]+`)(?:\s*[*+]\s*(?:\w+|`[^`]+`))+", name)
    if is_arithmetic and len(factor.columns) > 1:
        warn(
            f"In {text}, {argument} is arithmetic, so different pairs of values can share a curve. "
            f"For a curve in each cell, combine the columns first. Otherwise write I({argument}).",
            DataWarning,
        )
    return factor if name.startswith("C(") else factor_of(f"C({name})")


def _variable(argument: str, text: str, factor_of: Callable[[str], Factor]) -> Factor:
    """Return an argument of the smooth `text`. Raise unless it is a column or made from columns."""
    expression = ast.parse(replace_backticks(argument, lambda _: "name"), mode="eval").body
    if isinstance(expression, ast.List | ast.Tuple | ast.Set | ast.Dict):
        raise ValueError(
            f"In {text}, {argument} must be a single column. Combine the columns beforehand. "
            + _USAGE
        )
    if not (factor := factor_of(argument)).columns:
        raise ValueError(f"In {text}, {argument} is not a column of X, nor made from one. {_USAGE}")
    return factor

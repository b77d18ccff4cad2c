"""Casting the columns that a formula reads to the types that they had in fit.

An expression can give different values for integers, floats and categories. So each column gets
the same type in fit and in predict, whatever kind of table it comes in.
"""

import ast
import re
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from sklearn_geee._checks import listed, quoted
from sklearn_geee._columns.audit import Audit
from sklearn_geee._columns.numbers import as_floats, is_numeric
from sklearn_geee._typing import Array

_INT64_LIMIT = 2.0**63
_NUMERIC_KINDS = ("float", "float32", "whole", "bool")


@dataclass(frozen=True)
class ColumnType:
    """The type that a column had in fit."""

    kind: str  # one of _NUMERIC_KINDS, "text", "category", or "other" for a type that is not cast
    categories: list[Hashable] | None = None  # kept only if an expression could depend on them
    ordered: bool = False

    @property
    def is_numeric(self) -> bool:
        return self.kind in _NUMERIC_KINDS

    def cast(self, column: pd.Series, audit: Audit) -> pd.Series:
        """Return `column`, which must have no missing value, in this type."""
        name, values = column.name, column.array
        if self.is_numeric:
            numbers = self._numbers(column, audit)
            series_class = Whole if numbers.dtype.kind in "iu" else pd.Series
            return series_class(numbers, copy=False)
        if self.categories is not None:
            codes = codes_among(column, self.categories, f"Column {name!r}", audit)
            values = pd.Categorical.from_codes(codes, self.categories, self.ordered)
        elif self.kind == "text" or (column.dtype.kind == "O" and not _has_pandas_dtype(column)):
            return pd.Series(column.to_numpy(object), dtype=object)
        return pd.Series(values, copy=False)

    def _numbers(self, column: pd.Series, audit: Audit) -> Array:
        """Return the values in this numeric type if that loses nothing, and else as float64."""
        if self.kind == "whole" and _kind_of(column) == "whole":
            exact = column.infer_objects()
            if exact.dtype.kind in "iu":
                return exact.to_numpy(np.uint64 if exact.max() >= _INT64_LIMIT else np.int64)
        floats = as_floats(column, f"Column {column.name!r}", "Give it as it was in fit.", audit)
        if self.kind == "whole" and ((floats % 1 == 0) & (abs(floats) < _INT64_LIMIT)).all():
            return floats.astype(np.int64)
        if self.kind == "bool" and ((floats == 0) | (floats == 1)).all():
            return floats.astype(bool)
        if self.kind == "float32" and _kind_of(column) == "float32":
            return floats.astype(np.float32)
        return floats


def type_of(column: pd.Series, keeps_categories: bool) -> ColumnType:
    """Return the type of a column, with its categories if `keeps_categories` is set."""
    kind = _kind_of(column)
    if kind == "category" and keeps_categories:
        return ColumnType(kind, list(column.cat.categories), bool(column.cat.ordered))
    return ColumnType(kind)


def codes_among(values: pd.Series, levels: list[Hashable], what: str, audit: Audit) -> Array:
    """Return the position of each value among `levels`. Raise if a value is not among them."""
    codes, distinct = pd.factorize(values)
    position_of = {level: position for position, level in enumerate(levels)}
    # A missing value has the code −1, which selects the −1 that is appended here.
    positions = np.array([*(position_of.get(value, -1) for value in distinct), -1])[codes]
    if (positions < 0).any():
        row = int(positions.argmin())
        raise ValueError(
            f"{what} has the level {quoted(values.iloc[row])}, which was not seen in fit or is not "
            f"among the levels given ({audit.where(row)}). Use one of {listed(levels, 8)}, or "
            "refit on data that has it."
        )
    return positions


def misreading(node: ast.AST, value_of: Callable[[ast.expr], Array]) -> str:
    """Return advice if an operation on operands of these types differs from R's, or else "".

    `value_of` evaluates an operand.
    """
    match node:
        case ast.BinOp(left, ast.BitXor(), right):
            if {value_of(left).dtype.kind, value_of(right).dtype.kind} != {"b"}:
                return "^ is a bitwise exclusive or. For a power, write **, as in I(x**2)."
        case ast.BinOp(left, ast.Add(), right):
            first = value_of(left)
            if first.dtype == (second := value_of(right)).dtype == bool and (first & second).any():
                return (
                    "+ between booleans is a logical or, so True + True is 1. To count, write "
                    "I(1 * a + b). For a logical or, write I(a | b)."
                )
        case ast.BinOp(left, ast.BitAnd() | ast.BitOr(), right):
            operands = value_of(left), value_of(right)
            # An operation with a constant, as in code & 4, is taken to be meant bit by bit.
            if all(x.ndim for x in operands) and not all(
                np.isin(x, (0, 1)).all() for x in operands
            ):
                return (
                    "& and | act on the bits of integers, so 2 & 1 is 0. Compare first, as in "
                    "I((a != 0) & (b != 0)), or write np.bitwise_and or np.bitwise_or."
                )
        case ast.UnaryOp(ast.USub(), operand):
            if value_of(operand).dtype == bool:
                return "a minus before a boolean is a logical not. For −1 and 0, write I(-1 * a)."
        case ast.UnaryOp(ast.Invert(), operand):
            if value_of(operand).dtype.kind in "iu":
                return "~ turns the integers 0 and 1 into -1 and -2. To negate, write I(a == 0)."
        case ast.Call(ast.Name("exp10"), [operand]) as call:
            if not np.allclose(value_of(call), 10.0 ** value_of(operand), equal_nan=True):
                return "formulaic computes exp10(x) as x**10. Write I(10.0**x)."
    return ""


def _kind_of(column: pd.Series) -> str:
    """Return the `ColumnType.kind` of a column."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return "category"
    if not is_numeric(column):
        return "text" if column.dtype.kind in "OU" and not _has_pandas_dtype(column) else "other"
    if column.dtype == object:
        return {"integer": "whole", "boolean": "bool"}.get(infer_dtype(column), "float")
    if getattr(column.dtype, "numpy_dtype", column.dtype) == np.float32:
        return "float32"
    return {"i": "whole", "u": "whole", "b": "bool"}.get(column.dtype.kind, "float")


def _has_pandas_dtype(column: pd.Series) -> bool:
    """Return whether the dtype is one that pandas reports as object, though it is not text."""
    return isinstance(column.dtype, pd.CategoricalDtype | pd.PeriodDtype | pd.IntervalDtype)


def _without_overflow(name: str) -> Callable[..., pd.Series]:
    """Return the Series method `name`, changed to give floats where integers would overflow."""
    operation = getattr(pd.Series, name)

    def method(self: pd.Series, *others: object, **options: object) -> pd.Series:
        if self.dtype.kind in "iub":
            operands = map(_float_if_integer, others)
            in_floats = operation(pd.Series(self, dtype=float), *operands, **options)
            if _overflows(in_floats, self):
                return Whole(in_floats)
        return operation(self, *others, **options)

    return method


class Whole(pd.Series):
    """A Series of integers whose arithmetic switches to floats where it would overflow."""

    @property
    def _constructor(self) -> type:
        return Whole

    __add__, __radd__, add = map(_without_overflow, ("__add__", "__radd__", "add"))
    __sub__, __rsub__, sub = map(_without_overflow, ("__sub__", "__rsub__", "sub"))
    __mul__, __rmul__, mul = map(_without_overflow, ("__mul__", "__rmul__", "mul"))
    __pow__, __rpow__, pow = map(_without_overflow, ("__pow__", "__rpow__", "pow"))

    def __array_ufunc__(
        self, ufunc: np.ufunc, method: str, *inputs: object, **options: object
    ) -> object:
        if ufunc in (np.square, np.reciprocal):
            inputs = tuple(map(_float_if_integer, inputs))
        return super().__array_ufunc__(ufunc, method, *inputs, **options)


def _float_if_integer(operand: object) -> object:
    """Convert a Series of integers to floats, and return any other operand unchanged."""
    is_integer = isinstance(operand, pd.Series) and operand.dtype.kind in "iu"
    return pd.Series(operand, dtype=float) if is_integer else operand


def _overflows(in_floats: pd.Series, integers: pd.Series) -> bool:
    """Return whether a result computed in floats may be out of range for the type of `integers`."""
    lowest = 0 if integers.dtype.kind == "u" else -_INT64_LIMIT
    return not ((in_floats > lowest) & (in_floats < _INT64_LIMIT)).all()


def precedence_messages(unquoted: str) -> Iterator[str]:
    """Yield a message if a comparison stands beside & or |, with no parentheses between them."""
    innermost = r"[(\[{]([^][(){}]*)[)\]}]"
    while groups := re.findall(innermost, unquoted):
        for argument in re.split(r",|\b(?:if|else|and|or|for)\b", ",".join(groups)):
            if re.search(r"[&|]", argument) and re.search(r"[<>]|[=!]=", argument):
                yield (
                    "In a formula, & and | act before a comparison, so x > 0 & a means "
                    "x > (0 & a). Put each comparison in parentheses, as in I((x > 0) & a)."
                )
                return
        unquoted = re.sub(innermost, "_", unquoted)

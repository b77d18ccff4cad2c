"""Handing a formula its columns: the same type for the same column, whatever table it came in."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from sklearn_geee._checks import listed, quoted
from sklearn_geee._columns.audit import Audit
from sklearn_geee._columns.numbers import as_floats, is_numeric
from sklearn_geee._typing import Array

_LARGEST = 2.0**63
_NUMBERS = ("float", "float32", "whole", "bool")


@dataclass(frozen=True)
class ColumnType:
    """What a column held in training."""

    kind: str  # one of _NUMBERS, "text", "category", or "other" for what is passed on as it is
    categories: list[Hashable] | None = None  # kept only where an expression could tell
    ordered: bool = False

    @property
    def is_numeric(self) -> bool:
        return self.kind in _NUMBERS

    def cast(self, column: pd.Series, audit: Audit) -> pd.Series:
        """A column with no missing value, in this type."""
        name, values = column.name, column.array
        if self.is_numeric:
            numbers = self._numbers(column, audit)
            return (Whole if numbers.dtype.kind in "iu" else pd.Series)(numbers, copy=False)
        if self.categories is not None:
            codes = codes_among(column, self.categories, f"Column {name!r}", audit)
            values = pd.Categorical.from_codes(codes, self.categories, self.ordered)
        elif self.kind == "text" or (column.dtype.kind == "O" and not _is_pandas_kind(column)):
            return pd.Series(column.to_numpy(object), dtype=object)
        return pd.Series(values, copy=False)

    def _numbers(self, column: pd.Series, audit: Audit) -> Array:
        if self.kind == "whole" and _kind_of(column) == "whole":
            exact = column.infer_objects()
            if exact.dtype.kind in "iu":
                return exact.to_numpy(np.uint64 if exact.max() >= _LARGEST else np.int64)
        floats = as_floats(column, f"Column {column.name!r}", "Give it as it was in fit.", audit)
        if self.kind == "whole" and ((floats % 1 == 0) & (abs(floats) < _LARGEST)).all():
            return floats.astype(np.int64)
        if self.kind == "bool" and ((floats == 0) | (floats == 1)).all():
            return floats.astype(bool)
        if self.kind == "float32" and _kind_of(column) == "float32":
            return floats.astype(np.float32)
        return floats


def type_of(column: pd.Series, keeps_categories: bool) -> ColumnType:
    kind = _kind_of(column)
    if kind == "category" and keeps_categories:
        return ColumnType(kind, list(column.cat.categories), bool(column.cat.ordered))
    return ColumnType(kind)


def codes_among(values: pd.Series, levels: list[Hashable], what: str, audit: Audit) -> Array:
    """The position of each value among `levels`, or an error that names the one that has none."""
    codes, distinct = pd.factorize(values)
    positions = {level: position for position, level in enumerate(levels)}
    found = np.array([*(positions.get(value, -1) for value in distinct), -1])[codes]
    if (found < 0).any():
        row = int(found.argmin())
        raise ValueError(
            f"{what} has the level {quoted(values.iloc[row])}, which was not seen in fit or is not "
            f"among the levels given ({audit.where(row)}). Use one of {listed(levels, 8)}, or "
            "refit on data that has it."
        )
    return found


def _kind_of(column: pd.Series) -> str:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return "category"
    if not is_numeric(column):
        return "text" if column.dtype.kind in "OU" and not _is_pandas_kind(column) else "other"
    if column.dtype == object:
        return {"integer": "whole", "boolean": "bool"}.get(infer_dtype(column), "float")
    if getattr(column.dtype, "numpy_dtype", column.dtype) == np.float32:
        return "float32"
    return {"i": "whole", "u": "whole", "b": "bool"}.get(column.dtype.kind, "float")


def _is_pandas_kind(column: pd.Series) -> bool:
    return isinstance(column.dtype, pd.CategoricalDtype | pd.PeriodDtype | pd.IntervalDtype)


def _widened(values: object) -> object:
    is_whole = isinstance(values, pd.Series) and values.dtype.kind in "iu"
    return pd.Series(values, dtype=float) if is_whole else values


def _overflows(in_floats: pd.Series, values: pd.Series) -> bool:
    lowest = 0 if values.dtype.kind == "u" else -_LARGEST
    return not ((in_floats > lowest) & (in_floats < _LARGEST)).all()


def _guarded(name: str) -> Callable[..., pd.Series]:
    operation = getattr(pd.Series, name)

    def method(self: pd.Series, *others: object, **options: object) -> pd.Series:
        if self.dtype.kind in "iub":
            in_floats = operation(pd.Series(self, dtype=float), *map(_widened, others), **options)
            if _overflows(in_floats, self):
                return Whole(in_floats)
        return operation(self, *others, **options)

    return method


class Whole(pd.Series):
    """Integers that turn into floats where arithmetic on them would wrap around."""

    @property
    def _constructor(self) -> type:
        return Whole

    __add__, __radd__, add = map(_guarded, ("__add__", "__radd__", "add"))
    __sub__, __rsub__, sub = map(_guarded, ("__sub__", "__rsub__", "sub"))
    __mul__, __rmul__, mul = map(_guarded, ("__mul__", "__rmul__", "mul"))
    __pow__, __rpow__, pow = map(_guarded, ("__pow__", "__rpow__", "pow"))

    def __array_ufunc__(
        self, ufunc: np.ufunc, method: str, *inputs: object, **options: object
    ) -> object:
        if ufunc in (np.square, np.reciprocal):
            inputs = tuple(map(_widened, inputs))
        return super().__array_ufunc__(ufunc, method, *inputs, **options)

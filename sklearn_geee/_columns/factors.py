"""Evaluating one factor of a formula, such as `age`, `np.log(dose)` or `C(site)`."""

import ast
import re
from collections.abc import Hashable, Iterable, Iterator, Mapping
from copy import deepcopy
from dataclasses import dataclass, field, replace
from types import ModuleType
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from sklearn_geee._checks import import_extra, listed, quoted
from sklearn_geee._columns.audit import Audit
from sklearn_geee._columns.casting import codes_among
from sklearn_geee._columns.numbers import is_numeric, why_not_numbers
from sklearn_geee._typing import Array

Columns: TypeAlias = Mapping[str, pd.Series]
Values: TypeAlias = Any  # whatever the user's expression gives: a vector, a matrix, a record
_PROBED = 48  # rows on which a factor is tried apart from the others


class Marked(NamedTuple):
    """Values that are categorical, with the arguments of `C` if that said so."""

    data: Values
    contrasts: object = None
    levels: Iterable[Hashable] | None = None
    spans_intercept: bool = True
    is_meant: bool = True


@dataclass(frozen=True)
class Factor:
    """A factor and what it learnt, as plain data, so that a pickle outlives formulaic's changes."""

    text: str
    method: str  # "lookup", "python" or "literal"
    columns: tuple[str, ...]  # of X, that it reads
    state: dict[str, Any] = field(default_factory=dict)  # knots, means and the like
    levels: list[Hashable] | None = None  # if it is categorical
    is_rowwise: bool | None = True  # a row's value does not depend on the others; None if unknown

    def fit(self, columns: Columns, n_rows: int, audit: Audit) -> tuple["Factor", Values]:
        fitted = replace(self, state={})
        values = fitted._compute(columns, fitted.state, n_rows, audit)
        if isinstance(values, Marked):
            fitted = replace(fitted, levels=self._learn_levels(values, audit))
        fitted = replace(fitted, is_rowwise=fitted._probe(columns, values, n_rows, audit))
        return fitted, fitted._finish(values, audit)

    def evaluate(self, columns: Columns, n_rows: int, audit: Audit) -> Values:
        """Floats, or formulaic's own record of values that have several columns or levels."""
        values = self._compute(columns, deepcopy(self.state), n_rows, audit)
        if self.is_rowwise is None:
            is_rowwise = self._probe(columns, values, n_rows, audit)
            return replace(self, is_rowwise=is_rowwise)._finish(values, audit)
        return self._finish(values, audit)

    def representative_rows(
        self, columns: Columns, n_rows: int, audit: Audit, n_values: int
    ) -> Array:
        """One row for each of its levels, or for up to `n_values` numbers spread over its own."""
        values = self._compute(columns, {}, n_rows, audit)
        if isinstance(values, Marked):
            return np.flatnonzero(~_series(values.data).duplicated().to_numpy())
        if not n_values or np.ndim(values) != 1:
            return np.arange(0)
        rows = np.unique(values, return_index=True)[1]
        return rows[np.linspace(0, len(rows) - 1, min(len(rows), n_values)).round().astype(int)]

    def _compute(
        self, columns: Columns, state: dict[str, Any], n_rows: int, audit: Audit
    ) -> Values:
        own = {name: columns[name] for name in self.columns}
        values = own[self.text] if self.method == "lookup" else self._run(own, state, audit)
        if isinstance(values, Marked) or _has_encoder(values):
            return values
        inner = getattr(values, "__wrapped__", values)
        if isinstance(inner, dict | pd.DataFrame) or np.ndim(inner) == 2:
            return values
        if np.shape(inner) != (n_rows,):
            raise ValueError(f"The formula's term {self.text!r} must give one value for each row.")
        series = pd.Series(inner, copy=False)
        if series.dtype.kind in "mM" and self.levels is None:
            raise ValueError(
                f"The formula uses {self.text!r}, which holds dates or durations. Add a numeric "
                "column, such as the days since the first visit, and use that."
            )
        is_categorical = isinstance(series.dtype, pd.CategoricalDtype) or not is_numeric(series)
        if is_categorical or self.levels is not None:
            return Marked(series, is_meant=False)
        return series.to_numpy(dtype=float, na_value=np.nan)

    def _run(self, columns: Columns, state: dict[str, Any], audit: Audit) -> Values:
        if not _compares(self.text):  # arithmetic is done in full precision
            columns = _as_floats(columns, (np.float32,))
        try:
            return _run_python(self.text, columns, state)
        except Exception as error:
            failure = error
        try:  # floats allow what booleans and integers do not, such as a - b and t ** -1
            return _run_python(self.text, _as_floats(columns, (bool, np.int64, np.uint64)), state)
        except Exception:
            problem = f"{type(failure).__name__}: {str(failure)[:200]}"
        for name, column in columns.items():
            if not is_numeric(column) and (reason := why_not_numbers(column, audit)):
                problem = f"Column {name!r} is not numeric: {reason}"
        raise ValueError(f"The formula's term {self.text!r} cannot be evaluated on X. {problem}")

    def _learn_levels(self, values: Marked, audit: Audit) -> list[Hashable]:
        series = _series(values.data)
        if not values.is_meant and (reason := why_not_numbers(series, audit)):
            audit.add_warning(
                "text",
                self._what,
                f"{self._what} is read as {series.nunique():,} categories, not as numbers: "
                f"{reason} If categories are meant, write C({_in_code(self.text, self.method)}).",
            )
        if values.levels is not None:
            return list(values.levels)
        levels = list(series.astype("category").cat.remove_unused_categories().cat.categories)
        names = pd.Series(list(map(str, levels)))
        if names.duplicated().any():
            alike = [levels[k] for k in names.index[names.duplicated(keep=False)]]
            raise ValueError(
                f"{self._what} has the levels {listed(alike, 4)}, which would get one name. If "
                "they are the same, convert the column with .astype(str); else rename one."
            )
        return levels

    def _finish(self, values: Values, audit: Audit) -> Values:
        if not self.is_rowwise:
            audit.add_warning(
                "batch",
                self.text,
                f"The formula's term {self.text!r} depends on the other rows that it is given "
                "with, so a row's prediction changes with the rows beside it. Use center(x) or "
                "scale(x), which keep what they learnt in fit, or make the column beforehand.",
            )
        if self.levels is None or not isinstance(values, Marked):
            return values
        series = _series(values.data)
        if (is_missing := series.isna().to_numpy()).any():
            raise ValueError(
                f"The formula's term {self.text!r} has no value in "
                f"{audit.where(is_missing.argmax())}. Make it cover every row."
            )
        codes = codes_among(series, self.levels, self._what, audit)
        levels = [_Visible(one) if str(one).startswith("__") else one for one in self.levels]
        data = pd.Categorical.from_codes(codes, pd.Index(levels, dtype=object, tupleize_cols=False))
        return formulaic("transforms").C(
            pd.Series(data), values.contrasts, spans_intercept=values.spans_intercept
        )

    def _probe(self, columns: Columns, values: Values, n_rows: int, audit: Audit) -> bool:
        """Whether some rows, taken alone or in another order, keep their values."""
        if self.method == "lookup" or re.fullmatch(r"C\((\w+|`[^`]*`)\)", self.text):
            return True
        whole = _parts(values)
        rows = np.linspace(n_rows - 1, 0, min(n_rows, _PROBED)).astype(int)
        numbers = [*whole, *(columns[name].to_numpy() for name in self.columns)]
        ends = {
            int(find(one))
            for one in numbers[:1] + numbers[len(whole) :]
            for find in (np.argmin, np.argmax)
            if one.dtype.kind in "fiub"
        }
        for chosen in (rows, rows[::3], *(np.array([row]) for row in {0, n_rows - 1, *ends})):
            few = {name: columns[name].iloc[chosen].reset_index(drop=True) for name in self.columns}
            try:
                alone = _parts(self._compute(few, deepcopy(self.state), len(chosen), audit))
            except ValueError:
                return False
            if len(alone) != len(whole) or not all(
                map(_same, alone, (one[chosen] for one in whole))
            ):
                return False
        return True

    @property
    def _what(self) -> str:
        is_column = self.method == "lookup" or re.match(r"C\((\w+|`[^`]*`)[,)]", self.text)
        if is_column and self.columns:
            return f"Column {self.columns[0]!r}"
        return f"The term {quoted(self.text)}"


def formulaic(module: str = "") -> ModuleType:
    return import_extra(f"formulaic.{module}".rstrip("."), "formula")


def names_in(expression: str) -> Iterator[str]:
    """The names that a Python expression reads, other than the functions it calls."""
    yield from re.findall(r"`([^`]*)`", expression)
    nodes = _nodes(expression)
    called = {node.func for node in nodes if isinstance(node, ast.Call)}
    for node in nodes:
        if isinstance(node, ast.Name) and node not in called:
            yield node.id
        elif isinstance(node, ast.Call) and getattr(node.func, "id", None) == "Q":
            yield from (str(arg.value) for arg in node.args if isinstance(arg, ast.Constant))


def width_of(factor: Factor, values: Values) -> int:
    """The most columns that the factor can give."""
    return len(factor.levels) if factor.levels is not None else len(_parts(values))


def _nodes(expression: str) -> list[ast.AST]:
    return list(ast.walk(ast.parse(re.sub(r"`[^`]*`", "None", expression).strip())))


def _compares(expression: str) -> bool:
    lookups = ("isin", "map", "replace", "between", "eq", "ne", "lt", "le", "gt", "ge")
    return any(
        isinstance(node, ast.Compare) or getattr(node, "attr", None) in lookups
        for node in _nodes(expression)
    )


def _as_floats(columns: Columns, types: tuple[type, ...]) -> Columns:
    return {name: one.astype(float) if one.dtype in types else one for name, one in columns.items()}


def _run_python(expression: str, columns: Columns, state: dict[str, Any]) -> Values:
    def mark(data: Values, contrasts: object = None, **options: Any) -> Marked:
        # The levels of a boolean column are named 0.0 and 1.0, like those of any other flag.
        if any(data is column for column in columns.values()) and data.dtype == bool:
            data = data.astype(float)
        return Marked(data, contrasts, **options)

    names = {**formulaic("transforms").TRANSFORMS, "C": mark, "Q": columns.__getitem__, **columns}
    if expression.startswith("offset("):  # which may well hold a column called offset
        expression = expression.removeprefix("offset")
    spec = formulaic().ModelSpec(formula=[], output="numpy")
    with np.errstate(all="ignore"):
        run = formulaic("utils.stateful_transforms").stateful_eval
        return run(expression, names, {}, state, spec)


def _in_code(text: str, method: str) -> str:
    return text if method == "python" or text.isidentifier() else f"`{text}`"


def _has_encoder(values: Values) -> bool:
    return bool(getattr(getattr(values, "__formulaic_metadata__", None), "encoder", None))


def _series(data: Values) -> pd.Series:
    return pd.Series(getattr(data, "__wrapped__", data), copy=False)


def _parts(values: Values) -> list[Array]:
    """A factor's values, column by column."""
    if isinstance(values, Marked):
        return [_series(values.data).to_numpy(object)]
    inner = getattr(values, "__wrapped__", values)
    if isinstance(inner, dict):
        return [np.asarray(one) for name, one in inner.items() if not str(name).startswith("__")]
    array = np.asarray(inner)
    return list(array.T) if array.ndim == 2 else [array]


def _same(first: Array, second: Array) -> bool:
    if first.dtype.kind == second.dtype.kind == "f":
        slack = 1e-12 * np.nan_to_num(abs(second)).max()
        return np.allclose(first, second, rtol=1e-6, atol=slack, equal_nan=True)
    return pd.Series(first, dtype=object).equals(pd.Series(second, dtype=object))


class _Visible:
    """A level such as "__missing__", which formulaic would take for a key of its own and drop."""

    def __init__(self, level: Hashable) -> None:
        self.level = level

    def __eq__(self, other: object) -> bool:
        return bool(self.level == getattr(other, "level", other))

    def __hash__(self) -> int:
        return hash(self.level)

    def __repr__(self) -> str:
        return str(self.level)

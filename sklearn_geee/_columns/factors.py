"""Evaluating one factor of a formula, such as `age`, `np.log(dose)` or `C(site)`.

"Factor" has formulaic's meaning here: any operand of a formula's terms, numeric or categorical.
"""

import ast
import keyword
import re
import unicodedata
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sized
from contextlib import suppress
from copy import deepcopy
from dataclasses import dataclass, field, replace
from functools import wraps
from inspect import signature
from numbers import Integral
from types import ModuleType
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from sklearn_geee._checks import import_extra, listed, quoted
from sklearn_geee._columns.audit import Audit
from sklearn_geee._columns.casting import codes_among, misreading
from sklearn_geee._columns.memory import check_room
from sklearn_geee._columns.numbers import is_numeric, why_not_numbers
from sklearn_geee._columns.times import level_order_warning
from sklearn_geee._format import r_syntax_hint
from sklearn_geee._typing import Array

Columns: TypeAlias = Mapping[str, pd.Series]
Values: TypeAlias = Any  # whatever the user's expression gives: a vector, a matrix, a record

_N_TEST_ROWS = 48  # the number of rows on which a factor is tested for dependence on other rows
_SIZED_TRANSFORMS = ("bs", "cc", "cr", "cs", "hashed", "poly")  # An argument sets their width.
_HANDLES_MISSING = r"\b(?:[bf]fill|fillna|nan_to_num|interpolate|(?:is|not)(?:na|nan|null))\("

# A name in backticks or a string literal. Whichever starts first may hold the other's marks.
QUOTED = r"""`[^`]*`|'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*\""""


class CategoricalValues(NamedTuple):
    """The values of a categorical factor, with any arguments that the formula gave to `C`."""

    data: Values
    contrasts: object = None
    levels: Iterable[Hashable] | None = None
    spans_intercept: bool = True
    is_explicit: bool = True  # True if the formula says C(...), False if inferred from the dtype


@dataclass(frozen=True)
class Factor:
    """A factor, with what it learnt in fit.

    It holds only plain data, so that a pickle still loads after formulaic's classes change.
    """

    text: str
    method: str  # "lookup" for a bare column, "python" for an expression, or "literal"
    columns: tuple[str, ...]  # the columns of X that it reads
    state: dict[str, Any] = field(default_factory=dict)  # the learnt knots, means and the like
    levels: list[Hashable] | None = None  # None unless it is categorical
    is_rowwise: bool | None = True  # whether a row's value depends on it alone; None if untested
    reference: str | None = None  # the reference level, if the formula states one

    def fit(self, columns: Columns, n_rows: int, audit: Audit) -> tuple["Factor", Values]:
        """Learn the state and the levels. Return the fitted factor and its values."""
        fitted = replace(self, state={})
        values = fitted._compute(columns, fitted.state, n_rows, audit)
        if self.method == "python":
            self._audit_operators({name: columns[name] for name in self.columns}, audit)
            if audit.incomplete is not None and re.search(_HANDLES_MISSING, self.text):
                message = (
                    f"The formula's term {self.text!r} never sees a missing value, because "
                    "incomplete rows are left out first. Make that column in the table instead."
                )
                audit.add_warning("filled", self.text, message)
        if isinstance(values, CategoricalValues):
            levels = self._learn_levels(values, audit)
            self._audit_contrasts(values, levels, audit)
            fitted = replace(fitted, levels=levels, reference=_reference(values.contrasts, levels))
        fitted = replace(fitted, is_rowwise=fitted._test_rowwise(columns, values, n_rows, audit))
        return fitted, fitted._encode(values, audit)

    def evaluate(self, columns: Columns, n_rows: int, audit: Audit) -> Values:
        """Return the values as floats, or as formulaic's record if they have columns or levels."""
        values = self._compute(columns, deepcopy(self.state), n_rows, audit)
        if self.is_rowwise is None:
            is_rowwise = self._test_rowwise(columns, values, n_rows, audit)
            return replace(self, is_rowwise=is_rowwise)._encode(values, audit)
        return self._encode(values, audit)

    def representative_rows(
        self, columns: Columns, n_rows: int, audit: Audit, n_values: int
    ) -> Array:
        """Return the positions of rows that cover the factor's values.

        A categorical factor gets one row for each level. A numeric one gets up to `n_values` rows,
        evenly spaced among its sorted distinct values.
        """
        values = self._compute(columns, {}, n_rows, audit)
        if isinstance(values, CategoricalValues):
            return np.flatnonzero(~_series(values.data).duplicated().to_numpy())
        if not n_values or np.ndim(values) != 1:
            return np.arange(0)
        rows = np.unique(values, return_index=True)[1]
        return rows[np.linspace(0, len(rows) - 1, min(len(rows), n_values)).round().astype(int)]

    def _compute(
        self, columns: Columns, state: dict[str, Any], n_rows: int, audit: Audit
    ) -> Values:
        """Return the values before any encoding. A stateful transform fills in `state`."""
        inputs = {name: columns[name] for name in self.columns}
        values = inputs[self.text] if self.method == "lookup" else self._run(inputs, state, audit)
        if isinstance(values, CategoricalValues) or _has_encoder(values):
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
            return CategoricalValues(series, is_explicit=False)
        return series.to_numpy(dtype=float, na_value=np.nan)

    def _run(self, columns: Columns, state: dict[str, Any], audit: Audit) -> Values:
        """Evaluate the Python expression, or raise a ValueError that gives the likely cause."""
        # Arithmetic is done in float64. A comparison keeps float32, in which x == 0.1 still holds.
        if not _compares(self.text):
            columns = _as_floats(columns, (np.float32,))
        try:
            return _run_python(self.text, columns, state)
        except Exception as error:
            failure = error
        try:  # Floats allow what booleans and integers do not, such as a - b and t ** -1.
            return _run_python(self.text, _as_floats(columns, (bool, np.int64, np.uint64)), state)
        except Exception:
            problem = f"{type(failure).__name__}: {str(failure)[:200]}"
        for name, column in columns.items():
            if not is_numeric(column) and (reason := why_not_numbers(column, audit)):
                problem = f"Column {name!r} is not numeric: {reason}"
        problem += r_syntax_hint(re.sub(QUOTED, "name", self.text), columns)
        raise ValueError(f"The formula's term {self.text!r} cannot be evaluated on X. {problem}")

    def _audit_operators(self, columns: Columns, audit: Audit) -> None:
        """Warn of each operation that gives another number in Python than it does in R."""
        expression, variables = _as_python(self.text, columns)

        def value_of(operand: ast.expr) -> Array:
            return np.asarray(_run_python(ast.unparse(operand), variables, {}))

        def messages() -> Iterator[str]:
            for node in _nodes(expression):
                with suppress(Exception):  # An operand inside a lambda cannot be evaluated alone.
                    if advice := misreading(node, value_of):
                        yield f"In the formula's term {self.text!r}, {advice}"

        if not list(messages()):
            return
        try:
            _run_python(self.text, columns, {})
        except Exception:  # Then `_run` has used floats, on which the operators may be right.
            variables = dict(_as_floats(variables, (bool, np.int64, np.uint64)))
        for message in list(messages()):
            audit.add_warning(message, self.text, message)

    def _learn_levels(self, values: CategoricalValues, audit: Audit) -> list[Hashable]:
        """Return the levels given to `C`, or else those that occur. Warn of numbers as text."""
        series = _series(values.data)
        if not values.is_explicit and (reason := why_not_numbers(series, audit)):
            audit.add_warning(
                "text",
                self._what,
                f"{self._what} is read as {series.nunique():,} categories, not as numbers: "
                f"{reason} If categories are meant, write C({in_code(self.text, self.method)}).",
            )
        if values.levels is not None:
            n_levels = len(values.levels) if isinstance(values.levels, Sized) else 0
            what = f"the {n_levels:,} levels of {quoted(self.text)}"
            check_room(8 * n_levels * (len(series) + 32), what, "List fewer levels")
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

    def _audit_contrasts(self, values: CategoricalValues, levels: list[Any], audit: Audit) -> None:
        """Refuse a level given as contrasts. Warn if contrasts rest on a doubtful order."""
        if (contrasts := values.contrasts) is not None and np.isscalar(contrasts):
            raise ValueError(
                f"In {self.text!r}, the second argument must be contrasts. For a reference level, "
                f"write contr.treatment({contrasts!r})."
            )
        kind = (contrasts if isinstance(contrasts, type) else type(contrasts)).__name__
        uses_order = kind in ("PolyContrasts", "DiffContrasts", "HelmertContrasts")
        dtype = _series(values.data).dtype
        is_stated = values.levels is not None or isinstance(dtype, pd.CategoricalDtype)
        is_text = not is_stated and len(levels) > 2 and isinstance(levels[0], str)
        if uses_order and (is_text or (values.levels is None and level_order_warning(levels))):
            message = f"{self.text!r} has its levels sorted as text: {listed(levels)}."
            audit.add_warning("order", self.text, f"{message} Give their order in levels=[...].")

    def _encode(self, values: Values, audit: Audit) -> Values:
        """Encode categorical values by the learnt levels, and warn if rows affect each other."""
        if not self.is_rowwise:
            audit.add_warning(
                "batch",
                self.text,
                f"The formula's term {self.text!r} depends on the other rows of X, so a row's "
                "prediction changes with the rows that are passed along with it. Use center(x) or "
                "scale(x), which keep what they learnt in fit, or make the column beforehand.",
            )
        if self.levels is None or not isinstance(values, CategoricalValues):
            return values
        series = _series(values.data)
        if (is_missing := series.isna().to_numpy()).any():
            raise ValueError(
                f"The formula's term {self.text!r} has no value in "
                f"{audit.where(is_missing.argmax())}. Define it for every row."
            )
        codes = codes_among(series, self.levels, self._what, audit)
        levels = [
            _EscapedLevel(level) if str(level).startswith("__") else level for level in self.levels
        ]
        data = pd.Categorical.from_codes(codes, pd.Index(levels, dtype=object, tupleize_cols=False))
        return formulaic("transforms").C(
            pd.Series(data), values.contrasts, spans_intercept=values.spans_intercept
        )

    def _test_rowwise(self, columns: Columns, values: Values, n_rows: int, audit: Audit) -> bool:
        """Return whether sample rows keep their values when evaluated alone or in another order.

        The single rows that are tried are the first, the last, and those with the extremes of the
        factor and of its inputs.
        """
        if self.method == "lookup" or re.fullmatch(r"C\((\w+|`[^`]*`)\)", self.text):
            return True
        outputs = _columns_of(values)
        inputs = [columns[name].to_numpy() for name in self.columns]
        extreme_rows = {
            int(find(column))
            for column in outputs[:1] + inputs
            for find in (np.argmin, np.argmax)
            if column.dtype.kind in "fiub"
        }
        single_rows = [np.array([row]) for row in {0, n_rows - 1, *extreme_rows}]
        reversed_rows = np.linspace(n_rows - 1, 0, min(n_rows, _N_TEST_ROWS)).astype(int)
        for rows in (reversed_rows, reversed_rows[::3], *single_rows):
            subset = {
                name: columns[name].iloc[rows].reset_index(drop=True) for name in self.columns
            }
            try:
                actual = _columns_of(self._compute(subset, deepcopy(self.state), len(rows), audit))
            except ValueError:
                return False
            expected = (column[rows] for column in outputs)
            if len(actual) != len(outputs) or not all(map(_are_equal, actual, expected)):
                return False
        return True

    @property
    def _what(self) -> str:
        """The factor's name in a message: that of its column if it is `x` or `C(x, ...)`."""
        is_column = self.method == "lookup" or re.match(r"C\((\w+|`[^`]*`)[,)]", self.text)
        if is_column and self.columns:
            return f"Column {self.columns[0]!r}"
        return f"The term {quoted(self.text)}"


def formulaic(module: str = "") -> ModuleType:
    """Import the optional package formulaic, or one of its modules."""
    return import_extra(f"formulaic.{module}".rstrip("."), "formula")


def names_in(expression: str) -> Iterator[str]:
    """Yield the names that a Python expression reads, other than the functions that it calls."""
    yield from (token[1:-1] for token in re.findall(QUOTED, expression) if token[0] == "`")
    nodes = _nodes(expression)
    called = {node.func for node in nodes if isinstance(node, ast.Call)}
    for node in nodes:
        if isinstance(node, ast.Name) and node not in called:
            yield node.id
        elif isinstance(node, ast.Call) and getattr(node.func, "id", None) == "Q":
            yield from (str(arg.value) for arg in node.args if isinstance(arg, ast.Constant))


def width_of(factor: Factor, values: Values) -> int:
    """Return the largest number of design columns that the factor can give."""
    if factor.levels is not None:
        return len(factor.levels)
    return values._self_width if hasattr(values, "_self_width") else len(_columns_of(values))


def replace_backticks(expression: str, name_for: Callable[[str], str]) -> str:
    """Replace each name in backticks by `name_for(name)`. String literals stay as they are."""

    def replacement(match: re.Match[str]) -> str:
        return f" {name_for(match[0][1:-1])} " if match[0][0] == "`" else match[0]

    return re.sub(QUOTED, replacement, expression).strip()


def is_python_name(name: str) -> bool:
    """Return whether Python reads the name as itself. It would turn a micro sign into a mu."""
    is_normal = unicodedata.is_normalized("NFKC", name)
    return name.isidentifier() and is_normal and not keyword.iskeyword(name)


def functions_in(expression: str) -> set[str]:
    """Return the names of the functions that an expression calls, other than methods."""
    calls = (node.func for node in _nodes(expression) if isinstance(node, ast.Call))
    return {function.id for function in calls if isinstance(function, ast.Name)}


def spans_levels(terms: list[Values], factor: Values) -> bool:
    """Return whether some main effects and a constant can give each level of `factor` its own mean.

    All the arguments are values that `Factor.fit` has returned.
    """
    codes, numeric = pd.factorize(_series(factor))[0], []
    for values in terms:
        if not _has_encoder(values):
            numeric += _columns_of(values)
        elif np.ndim(inner := values.__wrapped__) == 1:
            pairs = pd.DataFrame({"term": _series(inner).to_numpy(), "factor": codes})
            if pairs.drop_duplicates()["term"].is_unique:
                return True
    if len(numeric) < codes.max():
        return False
    columns = np.nan_to_num(np.column_stack([np.ones(len(codes)), *numeric]), posinf=0, neginf=0)
    columns[:, 1:] -= columns[:, 1:].mean(axis=0)
    columns /= abs(columns).max(axis=0).clip(1e-300)
    dummies = 1.0 * (codes[:, None] == np.arange(codes.max() + 1))
    return np.allclose(columns @ np.linalg.lstsq(columns, dummies)[0], dummies, atol=1e-6)


def _reference(contrasts: Any, levels: list[Hashable]) -> str | None:
    """Return the name of the level that treatment contrasts compare the others with, or None."""
    treatment = formulaic("transforms.contrasts").TreatmentContrasts
    if isinstance(contrasts, type) and issubclass(contrasts, treatment):
        contrasts = contrasts()
    if not isinstance(contrasts, treatment) or not levels:
        return None
    base = contrasts.get_drop_field(levels, reduced_rank=False)
    return next((f"{level}" for level in levels if level == base), None)


def _nodes(expression: str) -> list[ast.AST]:
    """Return the syntax nodes of an expression. Each name in backticks is replaced by None."""
    return list(ast.walk(ast.parse(replace_backticks(expression, lambda _: "None"))))


def _compares(expression: str) -> bool:
    """Return whether the expression compares values, by an operator or by a pandas method."""
    methods = ("isin", "map", "replace", "between", "eq", "ne", "lt", "le", "gt", "ge")
    return any(
        isinstance(node, ast.Compare) or getattr(node, "attr", None) in methods
        for node in _nodes(expression)
    )


def _as_floats(columns: Columns, types: tuple[type, ...]) -> Columns:
    """Convert the columns that have one of these dtypes to float64."""
    return {
        name: column.astype(float) if column.dtype in types else column
        for name, column in columns.items()
    }


def _run_python(expression: str, columns: Columns, state: dict[str, Any]) -> Values:
    """Evaluate an expression with formulaic's transforms, but with our own `C` and `Q`."""

    def mark(data: Values, contrasts: object = None, **options: Any) -> CategoricalValues:
        # The levels of a boolean column are named 0.0 and 1.0, like those of any other flag.
        if any(data is column for column in columns.values()) and data.dtype == bool:
            data = data.astype(float)
        return CategoricalValues(data, contrasts, **options)

    transforms = formulaic("transforms").TRANSFORMS
    sized = {name: _checked(transforms[name]) for name in _SIZED_TRANSFORMS if name in expression}
    names = {**transforms, **sized, "C": mark, "Q": columns.__getitem__}
    if expression.startswith("offset("):  # Drop the call, because a column may be named offset too.
        expression = expression.removeprefix("offset")
    expression, variables = _as_python(expression, columns)
    model_spec = formulaic().ModelSpec(formula=[], output="numpy")
    with np.errstate(all="ignore"):
        run = formulaic("utils.stateful_transforms").stateful_eval
        return run(expression, names | variables, {}, state, model_spec)


def _as_python(expression: str, columns: Columns) -> tuple[str, dict[str, pd.Series]]:
    """Return the expression without backticks, and the columns by the names that they have in it.

    A column gets another name if Python cannot read its own, or if a function has it, as in C(C).
    A transform's state is stored under these names, so they must not change between releases.
    """
    functions = functions_in(expression)
    aliases = {name: name for name in columns if is_python_name(name) and name not in functions}
    for position, name in enumerate(columns):
        if name not in aliases:
            alias = re.sub(r"^(?=\d)|\W", "_", name)
            while not is_python_name(alias) or alias in (*functions, *aliases.values()):
                alias = f"_{alias}" if alias.isascii() else f"_column_{position}"
            aliases[name] = alias
    expression = replace_backticks(expression, aliases.__getitem__)
    if functions & set(columns):
        tree = ast.parse(expression)
        called = {node.func for node in ast.walk(tree) if isinstance(node, ast.Call)}
        for node in ast.walk(tree):
            if isinstance(node, ast.Name) and node not in called:
                node.id = aliases.get(node.id, node.id)
        expression = ast.unparse(tree)
    return expression, {alias: columns[name] for name, alias in aliases.items()}


def _checked(transform: Callable[..., Values]) -> Callable[..., Values]:
    """Wrap a formulaic transform, so that it first checks that its columns will fit in memory."""

    @wraps(transform)
    def checked(*args: Any, **options: Any) -> Values:
        given = dict(zip(signature(transform).parameters, args, strict=False)) | options
        sizes = [given.get(name) for name in ("df", "degree", "knots", "levels")]
        counts = (len(size) if isinstance(size, Sized) else size for size in sizes)
        width = max((int(count) for count in counts if isinstance(count, Integral)), default=0)
        n_rows = len(given.get("x", given.get("data", ())))
        # A transform holds a few copies of its columns, and some hold square matrices too.
        n_bytes = 32 * max(width, 0) * (n_rows + width)
        check_room(n_bytes, f"{n_rows:,} rows of {width:,} columns", "Ask for fewer columns")
        values = transform(*args, **options)
        if "levels" in given:  # hashed gives one vector of codes, which hides its width.
            values._self_width = width  # With this prefix, formulaic's proxy keeps it for itself.
        return values

    return checked


def in_code(text: str, method: str) -> str:
    """Return a factor as it is typed in a formula, in backticks if its name needs them."""
    return text if method == "python" or text.isidentifier() else f"`{text}`"


def _has_encoder(values: Values) -> bool:
    """Return whether a formulaic transform has attached its own encoding to the values."""
    return bool(getattr(getattr(values, "__formulaic_metadata__", None), "encoder", None))


def _series(data: Values) -> pd.Series:
    """Return the data as a Series, without formulaic's wrapper."""
    return pd.Series(getattr(data, "__wrapped__", data), copy=False)


def _columns_of(values: Values) -> list[Array]:
    """Return a factor's values as a list of columns."""
    if isinstance(values, CategoricalValues):
        return [_series(values.data).to_numpy(object)]
    inner = getattr(values, "__wrapped__", values)
    if isinstance(inner, dict):
        return [
            np.asarray(column) for name, column in inner.items() if not str(name).startswith("__")
        ]
    array = np.asarray(inner)
    return list(array.T) if array.ndim == 2 else [array]


def _are_equal(first: Array, second: Array) -> bool:
    """Return whether two columns are equal, up to rounding if they are floats."""
    if first.dtype.kind == second.dtype.kind == "f":
        tolerance = 1e-12 * np.nan_to_num(abs(second)).max()
        return np.allclose(first, second, rtol=1e-6, atol=tolerance, equal_nan=True)
    return pd.Series(first, dtype=object).equals(pd.Series(second, dtype=object))


class _EscapedLevel:
    """A wrapper for a level such as "__missing__", which formulaic would drop as a private key."""

    def __init__(self, level: Hashable) -> None:
        self.level = level

    def __eq__(self, other: object) -> bool:
        return bool(self.level == getattr(other, "level", other))

    def __hash__(self) -> int:
        return hash(self.level)

    def __repr__(self) -> str:
        return str(self.level)

"""Model formulas, through formulaic."""

import ast
import re
import warnings
from collections.abc import Collection, Iterator
from copy import deepcopy
from dataclasses import dataclass, field, replace
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from sklearn_geee._checks import suggest
from sklearn_geee._extras import import_extra
from sklearn_geee._input.frames import Table
from sklearn_geee._input.numbers import as_floats, is_numeric
from sklearn_geee._typing import Array

_NO_BARS = " Leave out the terms with '|', and name the subject in group_column."


@dataclass(frozen=True)
class Side:
    """One side of a formula, and what it learnt in training.

    It holds plain data and none of formulaic's objects, so that a pickle outlives their changes.
    """

    terms: tuple[tuple[tuple[str, str], ...], ...]  # each factor's text, and how it is evaluated
    columns: tuple[str, ...]  # of X, that the terms read
    numeric: tuple[bool, ...] = ()  # whether each column held numbers in training
    names: tuple[str, ...] = ()  # of the columns that come out
    positions: dict[str, list[int]] = field(default_factory=dict)  # of those, by term
    transforms: dict[str, Any] = field(default_factory=dict)  # knots, means and the like
    levels: dict[str, list[Any]] = field(default_factory=dict)  # by categorical factor

    def fit(self, frame: pd.DataFrame) -> tuple["Side", Array]:
        side = replace(self, numeric=tuple(_holds_numbers(frame[name]) for name in self.columns))
        matrix = _evaluate(side, _plain_columns(side, frame))
        spec = matrix.model_spec
        states = {factor: state for factor, (_, state) in spec.encoder_state.items()}
        fitted = replace(
            side,
            names=tuple(spec.column_names),
            positions={str(term): list(found) for term, found in spec.term_indices.items()},
            transforms=spec.transform_state,
            levels={
                factor: list(state["categories"])
                for factor, state in states.items()
                if "categories" in state
            },
        )
        return fitted, np.asarray(matrix, dtype=float)

    def evaluate(self, frame: pd.DataFrame) -> Array:
        matrix = _evaluate(self, _plain_columns(self, frame))
        if (names := tuple(matrix.model_spec.column_names)) != self.names:
            raise ValueError(
                f"The formula gives the columns {names} here, and gave {self.names} in fit. Use "
                "terms whose columns do not depend on the rows, or refit."
            )
        return np.asarray(matrix, dtype=float)

    @property
    def factors(self) -> list[str]:
        return [text for term in self.terms for text, _ in term]

    @property
    def has_intercept(self) -> bool:
        return any(all(method == "literal" for _, method in term) for term in self.terms)

    def check_columns(self, table: Table) -> pd.DataFrame:
        frame = _as_frame(table)
        if absent := [name for name in self.columns if name not in frame.columns]:
            raise ValueError(f"The formula needs the column {absent[0]!r}. Add it to X.")
        return frame


def parse(
    formula: Any, table: Table, ids: Collection[Any], intercept: bool
) -> tuple[Side | None, Side]:
    """The left and right sides. A `.` stands for the columns other than `ids` and the response."""
    formulaic, frame = _formulaic(), _as_frame(table)
    if not isinstance(formula, str):
        raise TypeError(f"formula must be a string such as 'y ~ x1 + x2'; got {formula!r}.")
    available = [name for name in frame.columns if name not in ids]
    try:
        parsed = formulaic.Formula(
            formula, _context={"__formulaic_variables_available__": available}
        )
    except (formulaic.errors.FormulaicError, SyntaxError) as error:
        problem = str(error).splitlines()[0] + _NO_BARS * ("|" in formula)
        raise ValueError(f"The formula {formula!r} cannot be read: {problem}") from None
    left, right = getattr(parsed, "lhs", None), getattr(parsed, "rhs", parsed)
    if not all(isinstance(side, formulaic.SimpleFormula | None) for side in (left, right)):
        raise ValueError(f"The formula {formula!r} has several parts.{_NO_BARS}")
    if re.search(r"(?<![\w.`])\.(?![\w.`])", formula) and any(
        not isinstance(name, str) or name == "1" for name in available
    ):
        raise ValueError("A '.' needs column names that are text other than '1'. Rename them.")
    if not intercept:
        right = formulaic.SimpleFormula([term for term in right if term.degree])
    return None if left is None else _side(left, frame), _side(right, frame)


def _side(parsed: Any, frame: pd.DataFrame) -> Side:
    terms = tuple(
        tuple((factor.expr, factor.eval_method.value) for factor in term.factors) for term in parsed
    )
    columns: dict[str, None] = {}
    for text, method in (factor for term in terms for factor in term):
        if method == "python":
            columns.update((name, None) for name in _names_in(text) if name in frame.columns)
        elif method == "lookup":
            if text not in frame.columns:
                raise ValueError(
                    f"The formula names {text!r}, which is not a column of X."
                    f"{suggest(text, frame.columns)}"
                )
            columns[text] = None
    return Side(terms, tuple(columns))


def _model_spec(side: Side) -> Any:
    formulaic = _formulaic()
    types = formulaic.parser.types
    terms = [
        types.Term([types.Factor(text, eval_method=method) for text, method in term])
        for term in side.terms
    ]
    return formulaic.ModelSpec(
        formula=formulaic.SimpleFormula(terms),
        output="numpy",
        na_action="ignore",
        transform_state=deepcopy(side.transforms),
        encoder_state={
            factor: (types.Factor.Kind.CATEGORICAL, {"categories": list(levels)})
            for factor, levels in side.levels.items()
        },
    )


def _names_in(expression: str) -> Iterator[str]:
    """The names that a Python expression reads, other than the functions it calls."""
    yield from re.findall(r"`([^`]*)`", expression)
    nodes = list(ast.walk(ast.parse(re.sub(r"`[^`]*`", "None", expression).strip())))
    called = {node.func for node in nodes if isinstance(node, ast.Call)}
    for node in nodes:
        if isinstance(node, ast.Name) and node not in called:
            yield node.id
        elif isinstance(node, ast.Call) and getattr(node.func, "id", None) == "Q":
            yield from (str(arg.value) for arg in node.args if isinstance(arg, ast.Constant))


def _holds_numbers(column: pd.Series) -> bool:
    return is_numeric(column) and not isinstance(column.dtype, pd.CategoricalDtype)


def _plain_columns(side: Side, frame: pd.DataFrame) -> pd.DataFrame:
    """The columns in the few types that formulaic is sure to read rightly."""
    levels = {name for text in side.factors if text.startswith("C(") for name in _names_in(text)}
    columns = {}
    for name, as_numbers in zip(side.columns, side.numeric, strict=True):
        column = frame[name].reset_index(drop=True)
        if as_numbers:
            values = as_floats(column, f"Column {name!r}", "Give it as it was in fit.")
            # Integers keep their spelling as levels; elsewhere their powers could overflow.
            whole = column.infer_objects().dtype.kind in "iu" and name in levels
            columns[name] = column.astype(np.int64) if whole else values
        elif isinstance(column.dtype, pd.CategoricalDtype):
            columns[name] = column.cat.remove_unused_categories()
        elif column.dtype.kind in "mM":
            columns[name] = column
        else:
            columns[name] = column.astype(object).astype("category")
    return pd.DataFrame(columns, index=range(len(frame)))


def _evaluate(side: Side, frame: pd.DataFrame) -> Any:
    errors = _formulaic().errors
    for name in frame.select_dtypes(["datetime", "datetimetz", "timedelta"]):
        if name in side.factors:
            raise ValueError(
                f"The formula uses {name!r}, which holds dates or durations. Add a numeric column, "
                "such as the days since the first visit, and use that."
            )
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore", DeprecationWarning)  # between formulaic and pandas
        warnings.simplefilter("error", errors.DataMismatchWarning)
        try:
            return _model_spec(side).get_model_matrix(frame, context={})
        except errors.DataMismatchWarning as warning:
            raise ValueError(_unseen_level(side, frame, str(warning))) from None
        except errors.FormulaicError as error:
            raise ValueError(f"The formula cannot be evaluated on X: {error}") from None


def _unseen_level(side: Side, frame: pd.DataFrame, message: str) -> str:
    for factor, levels in side.levels.items():
        names = [factor] if factor in frame else [n for n in _names_in(factor) if n in frame]
        if len(names) == 1:
            column = frame[names[0]]
            for level in column[~column.isin(levels)].head(1).tolist():
                if repr(level) in message or str(level) in message:
                    return (
                        f"Column {names[0]!r} has the level {level!r}, which was not seen in fit. "
                        f"Use one of {levels}, or refit on data that has it."
                    )
    return f"X has a level that the formula does not know. Leave those rows out. {message}"


def _as_frame(table: Table) -> pd.DataFrame:
    if not isinstance(table, pd.DataFrame):
        raise TypeError(
            "A formula needs X with column names. Pass a DataFrame; in a Pipeline, call "
            "set_output(transform='pandas')."
        )
    return table


def _formulaic() -> ModuleType:
    return import_extra("formulaic", "formula")

"""What a fitted estimator remembers of its input, so as to read new data the same way."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.utils.validation import validate_data

from sklearn_geee._checks import suggest
from sklearn_geee._input.clock import Clock
from sklearn_geee._input.formula import Side
from sklearn_geee._input.frames import Table, Vector, as_table, column_at, without_columns
from sklearn_geee._input.numbers import Gaps, numeric_columns
from sklearn_geee._typing import Array, Data


@dataclass(frozen=True)
class Reader:
    terms: tuple[str, ...]  # the intercept first, if there is one
    has_intercept: bool
    features: tuple[str, ...] | None  # the columns that predictions need, if they have names
    n_features: int
    id_labels: tuple[Hashable, ...]
    id_positions: tuple[int, ...]
    has_group_column: bool  # it is then the first of the ids
    drops_missing: bool
    clock: Clock
    response: Side | None = None
    predictors: Side | None = None

    def design(self, X: Data, estimator: BaseEstimator) -> Array:
        """The predictors as a matrix with no intercept. A row with a missing value is all NaN."""
        table = as_table(X)
        gaps = Gaps(table, self.drops_missing)
        names = self.terms[self.has_intercept :]
        if self.predictors is not None:
            return evaluate_complete(self.predictors, table, gaps)[:, self.has_intercept :]
        table = without_columns(table, self._id_positions_in(table))
        if table.shape[1] or names:
            validate_data(estimator, table, reset=False, skip_check_array=True)
        columns = numeric_columns(table, names)
        gaps.add_columns(columns, names)
        if isinstance(columns, list):
            return np.array(columns).reshape(len(names), len(table)).T
        return np.asarray(columns, dtype=float)

    def with_intercept(self, design: Array) -> Array:
        return np.column_stack([np.ones(len(design)), design]) if self.has_intercept else design

    def find_terms(self, wanted: Any, what: str = "terms") -> list[int]:
        """Positions among the terms, from their names or from positions among the predictors.

        The name of a formula's term, such as a spline, stands for all its columns.
        """
        is_one = isinstance(wanted, str) or not isinstance(wanted, Iterable)
        found = (self._find_term(term, what) for term in ([wanted] if is_one else wanted))
        return list(dict.fromkeys(position for positions in found for position in positions))

    def _find_term(self, term: Any, what: str) -> list[int]:
        if isinstance(term, str) and term in self.terms:
            return [self.terms.index(term)]
        slopes = range(self.has_intercept, len(self.terms))
        if _is_position(term, len(slopes)):
            return [slopes[term]]
        if self.predictors is not None and isinstance(term, str):
            columns = ((name, [position]) for position, name in enumerate(self.terms))
            for name, positions in (*columns, *self.predictors.positions.items()):
                if name.replace(" ", "") == term.replace(" ", ""):
                    return list(positions)
        hint = suggest(term, self.terms) or f" The terms are {list(self.terms)}."
        raise ValueError(f"{what} has {term!r}, which is not a term of the model.{hint}")

    def groups_in(self, table: Table) -> Vector | None:
        if not self.has_group_column:
            return None
        if isinstance(table, pd.DataFrame) and self.id_labels:
            return table.get(self.id_labels[0])
        positions = self._id_positions_in(table)
        return column_at(table, positions[0]) if positions else None

    def _id_positions_in(self, table: Table) -> list[int]:
        if isinstance(table, pd.DataFrame) and self.id_labels:
            return [k for k, label in enumerate(table.columns) if label in self.id_labels]
        has_ids = table.shape[1] == self.n_features + len(self.id_positions)
        return list(self.id_positions) if has_ids else []


def _is_position(value: Any, count: int) -> bool:
    return (
        isinstance(value, Integral) and not isinstance(value, bool) and -count <= int(value) < count
    )


def add_formula_gaps(side: Side, frame: pd.DataFrame, gaps: Gaps) -> None:
    for name in side.columns:
        column = frame[name]
        gaps.add(column.isna().to_numpy(), f"Column {name!r}")
        if column.dtype.kind == "f":
            gaps.add_numbers(column.to_numpy(dtype=float, na_value=np.nan), f"Column {name!r}")


def spread_rows(side: Side, matrix: Array, kept: Array | None, gaps: Gaps) -> Array:
    """A side's values on the `kept` rows, checked and put back among all rows."""
    if not np.isfinite(matrix).all():
        row, column = np.argwhere(~np.isfinite(matrix))[0]
        raise ValueError(
            f"The formula's term {side.names[column]!r} is {matrix[row, column]} in "
            f"{gaps.where(row if kept is None else kept.nonzero()[0][row])}. Change the transform, "
            "or leave that row out."
        )
    if kept is None:
        return matrix
    spread = np.full((len(kept), matrix.shape[1]), np.nan)
    spread[kept] = matrix
    return spread


def evaluate_complete(side: Side, table: Table, gaps: Gaps) -> Array:
    """A fitted side on new data, with NaN in the rows that `gaps` has or finds."""
    frame = side.check_columns(table)
    add_formula_gaps(side, frame, gaps)
    kept = None if gaps.rows is None else ~gaps.rows
    complete = frame if kept is None else frame[kept]
    matrix = side.evaluate(complete) if len(complete) else np.empty((0, len(side.names)))
    return spread_rows(side, matrix, kept, gaps)

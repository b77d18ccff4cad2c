"""Rows that run along one column while the others stay typical."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from sklearn_geee._format import number
from sklearn_geee._input.dataset import Cases
from sklearn_geee._input.tables.frames import index_names
from sklearn_geee._input.tables.numbers import as_floats
from sklearn_geee._scenarios.scenarios import Scenarios
from sklearn_geee._typing import Array

_POINTS, _MOST_LEVELS = 200, 100


def points_along(scenarios: Scenarios, label: Hashable, rows: Array, is_smooth: bool) -> Array:
    """A fine grid over the range of the rows, or the levels that they have."""
    column = scenarios.column(label)[rows]
    if is_smooth or (column.dtype.kind in "iuf" and column.nunique() > _MOST_LEVELS):
        values = as_floats(column, "X")
        return np.linspace(np.nanmin(values), np.nanmax(values), _POINTS)
    return column.dropna().drop_duplicates().sort_values().array


def sweep(scenarios: Scenarios, label: Hashable, points: Array, typical: pd.DataFrame) -> Cases:
    """The one row of `typical`, with each of the points in turn."""
    return scenarios.cases({label: points}, typical.iloc[[0] * len(points)].reset_index(drop=True))


def typical_row(scenarios: Scenarios) -> pd.DataFrame:
    """Each column's median or mode. It is always a value that occurs, so it is a valid level."""
    labels = [*scenarios.frame.columns, *index_names(scenarios.frame)]
    return pd.DataFrame({label: _typical(scenarios.column(label)).array for label in labels})


def held_in_words(scenarios: Scenarios, typical: pd.DataFrame, free: list[Hashable]) -> str:
    """The columns that vary in X and that the curves depend on, with their values."""
    here, held = scenarios.model.expectiles(scenarios.cases({}, typical)), []
    for label in (label for label in typical.columns if label not in free):
        column, value = scenarios.column(label).dropna(), typical[label].iloc[0]
        others = column[column != value] if len(column) else column
        if len(others):
            there = scenarios.cases({label: others.array[:1]}, typical)
            if not np.array_equal(here, scenarios.model.expectiles(there)):
                shown = number(value) if isinstance(value, float) else value
                held.append(f"{scenarios.name(label)} = {shown}")
    return ", ".join(held[:6]) + f" and {len(held) - 6} more" * (len(held) > 6)


def _typical(column: pd.Series) -> pd.Series:
    present = column.dropna()
    if present.empty:
        return column.iloc[:1]
    if present.dtype.kind in "iuf":
        return present.sort_values().iloc[[len(present) // 2]]
    codes = pd.factorize(present)[0]
    return present.iloc[[(codes == np.bincount(codes).argmax()).argmax()]]

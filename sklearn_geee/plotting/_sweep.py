"""Rows that run along one column while the others stay typical."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from sklearn_geee._input.frames import Table, column_at, locate
from sklearn_geee._input.numbers import as_floats
from sklearn_geee._typing import Array

_POINTS = 200


def sweep(table: Table, feature: Hashable) -> tuple[str, Array, Array, Table]:
    """The feature's name, its values in `table`, the values swept, and the rows that have them."""
    position = locate(table, feature, "feature")
    is_frame = isinstance(table, pd.DataFrame)
    frame = table if isinstance(table, pd.DataFrame) else pd.DataFrame(table)
    name = str(frame.columns[position]) if is_frame else f"x{position}"
    observed = as_floats(
        column_at(table, position), f"Column {name!r}", "Choose a numeric feature."
    )
    values = np.linspace(np.nanmin(observed), np.nanmax(observed), _POINTS)
    columns = {label: _typical(column).repeat(_POINTS).array for label, column in frame.items()}
    swept = pd.DataFrame(columns | {frame.columns[position]: values})
    return name, observed, values, swept if is_frame else swept.to_numpy()


def _typical(column: pd.Series) -> pd.Series:
    """The median or the mode. It is always a value that occurs, so it is a valid level."""
    present = column.dropna()
    if present.empty:
        return column.iloc[:1]
    if present.dtype.kind in "iuf":
        return present.sort_values().iloc[[len(present) // 2]]
    codes = pd.factorize(present)[0]
    return present.iloc[[(codes == np.bincount(codes).argmax()).argmax()]]

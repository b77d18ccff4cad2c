"""Warnings about data that can be read, but that the user has probably given by mistake.

They cover a response among the predictors, a predictor that is only rounding error, swapped groups
and subgroups, an exposure that was not logged, and a y on another scale than the model's.
"""

import numpy as np
import pandas as pd
from scipy.special import softmax, xlogy

from sklearn_geee._input.roles import ParsedTable
from sklearn_geee._typing import Array

_SAMPLE_ROWS = 64  # This many rows are enough to clear nearly every sound column.


def check_roles(parsed: ParsedTable, usable: Array | None) -> None:
    """Add a warning to the audit for each likely mistake. Only the `usable` rows are examined."""
    rows = np.arange(len(parsed.table)) if usable is None else usable.nonzero()[0]
    if len(rows) < 2:
        return
    _check_predictors(parsed, rows)
    if "subgroups" in parsed.values and "groups" in parsed.values:
        _check_subgroups(parsed, rows)
    if "offset" in parsed.values and parsed.reader.family.link_name == "log":
        _check_exposure(parsed, rows)


def check_response_scale(parsed: ParsedTable) -> None:
    """Warn if the formula transforms the response, but the y given in its place is the raw one."""
    left, table = parsed.reader.response, parsed.table
    if left is None or len(left.columns) != 1 or not isinstance(table, pd.DataFrame):
        return
    (column,), (name,) = left.columns, left.names
    is_transformed = name.strip("`") != column and not name.startswith("Q(")
    if is_transformed and column in table:
        raw = pd.to_numeric(table[column], errors="coerce").to_numpy(float, na_value=np.nan)
        if np.array_equal(raw, parsed.values["y"], equal_nan=True):
            parsed.audit.add_warning(
                "scale",
                "y",
                f"y is the column {column!r}, but the model predicts {name}. Leave y out, or give "
                "it on that scale.",
            )


def _check_predictors(parsed: ParsedTable, rows: Array) -> None:
    """Warn of a predictor that is the response, or that is only rounding error.

    A column is examined in full only if a small sample of its rows is suspect.
    """
    reader, design, y = parsed.reader, parsed.design, parsed.values["y"]
    names = reader.names[reader.has_intercept :]
    if not names:
        return
    sampled_rows = rows[:: max(len(rows) // _SAMPLE_ROWS, 1)]
    if isinstance(design, list):
        sample = np.array([column[sampled_rows] for column in design])  # (columns, rows)
    else:
        sample = design[sampled_rows].T

    def full_column(index: int) -> Array:
        column = design[index] if isinstance(design, list) else design[:, index]
        return column[rows].astype(float)

    leaks = _response_columns_among_predictors(parsed)
    # Bare arrays without groups may come from an estimator check, which often sets y = X[:, 0].
    if not leaks and (isinstance(parsed.table, pd.DataFrame) or "groups" in parsed.values):
        suspects = np.flatnonzero(_is_collinear(sample, y[sampled_rows])).tolist()
        leaks = [names[k] for k in suspects if _is_copy(full_column(k), y[rows], len(names))]
    if leaks:
        parsed.audit.add_warning(
            "leak",
            leaks[0],
            f"The response is among the predictors, as {leaks[0]!r}, so the fit and its score are "
            "meaningless. Leave it out of X, or name the predictors in a formula.",
        )

    sizes = abs(sample.astype(float)).max(axis=1)
    for index in np.flatnonzero((sizes > 0) & (sizes < 1e-9)).tolist():
        if _is_rounding_noise(full_column(index)):
            parsed.audit.add_warning(
                "noise",
                names[index],
                f"{names[index]!r} is only rounding error, of size {sizes[index]:.0e}, so its "
                "coefficient means nothing. Leave it out.",
            )


def _response_columns_among_predictors(parsed: ParsedTable) -> list[str]:
    """Return the columns that make up the response, if the right side reads all of them."""
    reader = parsed.reader
    columns = reader.response.columns if reader.response else reader.labels.get("y", ())
    features = reader.features or ()
    return list(map(str, columns)) if all(name in features for name in columns) else []


def _is_collinear(columns: Array, y: Array) -> Array:
    """Return whether each column's correlation with y is ±1. `columns` is (..., rows)."""
    with np.errstate(all="ignore"):
        columns, y = columns - columns.mean(axis=-1, keepdims=True), y - y.mean()
        return (columns @ y) ** 2 > (1 - 1e-12) * np.vecdot(columns, columns) * (y @ y)


def _is_copy(column: Array, y: Array, n_columns: int) -> bool:
    """Return whether the column is a copy of y.

    A rescaled copy counts only among other predictors. On its own, it is merely an exact fit.
    """
    return np.array_equal(column, y) or (n_columns > 1 and bool(_is_collinear(column, y)))


def _is_rounding_noise(column: Array) -> bool:
    """Return whether the column looks like the remainder when nearly equal numbers cancel.

    Such values are tiny, have both signs, and have only a few significant binary digits.
    """
    mantissas = np.frexp(column)[0]
    has_few_digits = not (mantissas * 2**16 % 1).any()
    return has_few_digits and abs(column).max() < 1e-9 and column.min() < 0 < column.max()


def _check_subgroups(parsed: ParsedTable, rows: Array) -> None:
    """Warn if the groups are nested in the subgroups, rather than the other way round."""
    groups, subgroups = parsed.values["groups"][rows], parsed.values["subgroups"][rows]
    n_groups, n_subgroups = len(np.unique(groups)), len(np.unique(subgroups))
    n_cells = len(np.unique(groups * (subgroups.max() + 1) + subgroups))
    if n_cells < 1.1 * n_groups and 1 < n_subgroups < n_groups:
        parsed.audit.add_warning(
            "swapped",
            "subgroups",
            "subgroup_column is coarser than the groups, as nearly every group lies within one "
            "subgroup, so the standard errors ignore it. Swap them: the larger unit, such as the "
            "school, is group_column.",
        )


def _check_exposure(parsed: ParsedTable, rows: Array) -> None:
    """Warn if the offset of a log-link model looks like an exposure that was not logged.

    The mean is proportional to exp(offset) if the offset is a log exposure, and to the offset
    itself if it is a raw one. The check compares each with y, by the Kullback-Leibler divergence.
    An offset of whole numbers is suspect in any case.
    """
    offset, y = parsed.values["offset"][rows], parsed.values["y"][rows]
    offset_terms = parsed.reader.offsets
    is_logged = offset_terms is not None and all("log" in text for text in offset_terms.factors)
    if is_logged or offset.min() < 0 or np.ptp(offset) < 1 or y.min() < 0 or not y.any():
        return
    observed = y / y.sum()

    def divergence(expected: Array) -> float:
        return (xlogy(observed, observed) - xlogy(observed, expected.clip(1e-300))).sum()

    if_logged, if_raw = divergence(softmax(offset)), divergence(offset / offset.sum())
    is_whole = np.ptp(offset) >= 2 and not (offset % 1).any()
    if is_whole or if_logged > 2 * if_raw:
        parsed.audit.add_warning(
            "exposure",
            "offset",
            f"The offset runs from {offset.min():g} to {offset.max():g}, and looks like a raw "
            "exposure. Under a log link it must be the exposure's log, as in offset(np.log(days)).",
        )

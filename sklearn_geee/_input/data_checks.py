"""Roles that can hardly be meant, although each column could be read."""

import numpy as np
import pandas as pd
from scipy.special import softmax, xlogy

from sklearn_geee._input.roles import Reading
from sklearn_geee._typing import Array

_SURVEYED = 64  # rows, on which nearly every sound column already shows that it is


def check_roles(reading: Reading, usable: Array | None) -> None:
    rows = np.arange(len(reading.table)) if usable is None else usable.nonzero()[0]
    if len(rows) < 2:
        return
    _doubt_the_columns(reading, rows)
    if "subgroups" in reading.values and "groups" in reading.values:
        _doubt_the_subgroups(reading, rows)
    if "offset" in reading.values and reading.reader.family.link_name == "log":
        _doubt_the_exposure(reading, rows)


def check_response_scale(reading: Reading) -> None:
    """Of a y that takes the place of the formula's left side."""
    left, table = reading.reader.response, reading.table
    if left is None or len(left.columns) != 1 or not isinstance(table, pd.DataFrame):
        return
    (column,), (name,) = left.columns, left.names
    is_transformed = name.strip("`") != column and not name.startswith("Q(")
    if is_transformed and column in table:
        raw = pd.to_numeric(table[column], errors="coerce").to_numpy(float, na_value=np.nan)
        if np.array_equal(raw, reading.values["y"], equal_nan=True):
            reading.audit.add_warning(
                "scale",
                "y",
                f"y is the column {column!r}, but the model predicts {name}. Leave y out, or give "
                "it on that scale.",
            )


def _doubt_the_columns(reading: Reading, rows: Array) -> None:
    reader, design, y = reading.reader, reading.design, reading.values["y"]
    names = reader.names[reader.has_intercept :]
    if not names:
        return
    some = rows[:: max(len(rows) // _SURVEYED, 1)]
    sample = np.array([one[some] for one in design]) if isinstance(design, list) else design[some].T

    def column(index: int) -> Array:
        return (design[index] if isinstance(design, list) else design[:, index])[rows].astype(float)

    leaks = _made_of_the_response(reading)
    # Bare arrays with no groups may be a mere check of the estimator, which often sets y = X[:, 0].
    if not leaks and (isinstance(reading.table, pd.DataFrame) or "groups" in reading.values):
        suspects = np.flatnonzero(_follows(sample, y[some])).tolist()
        leaks = [names[k] for k in suspects if _is_copy(column(k), y[rows], len(names))]
    for name in leaks[:1]:
        reading.audit.add_warning(
            "leak",
            name,
            f"The response is among the predictors, as {name!r}, so the fit and its score say "
            "nothing. Leave it out of X, or name the predictors in a formula.",
        )
    sizes = abs(sample.astype(float)).max(axis=1)
    for index in np.flatnonzero((sizes > 0) & (sizes < 1e-9)).tolist():
        if _is_rounding_noise(column(index)):
            reading.audit.add_warning(
                "noise",
                names[index],
                f"{names[index]!r} is only rounding error, of size {sizes[index]:.0e}, so its "
                "coefficient means nothing. Leave it out.",
            )


def _made_of_the_response(reading: Reading) -> list[str]:
    """The response's columns, if the formula's right side reads all of them."""
    reader = reading.reader
    made_from = reader.response.columns if reader.response else reader.labels.get("y", ())
    is_read = [name in (reader.features or ()) for name in made_from]
    return list(map(str, made_from)) if all(is_read) else []


def _follows(columns: Array, y: Array) -> Array:
    """Which columns are a line in y."""
    with np.errstate(all="ignore"):
        columns, y = columns - columns.mean(axis=-1, keepdims=True), y - y.mean()
        return (columns @ y) ** 2 > (1 - 1e-12) * np.vecdot(columns, columns) * (y @ y)


def _is_copy(column: Array, y: Array, n_columns: int) -> bool:
    """Beside other columns it may have been scaled. Alone, that is merely an exact fit."""
    return np.array_equal(column, y) or (n_columns > 1 and bool(_follows(column, y)))


def _is_rounding_noise(column: Array) -> bool:
    """What is left when nearly equal numbers cancel has only a few binary digits."""
    has_few_digits = not (np.frexp(column)[0] * 2**16 % 1).any()
    return has_few_digits and abs(column).max() < 1e-9 and column.min() < 0 < column.max()


def _doubt_the_subgroups(reading: Reading, rows: Array) -> None:
    groups, subgroups = reading.values["groups"][rows], reading.values["subgroups"][rows]
    n_groups, n_subgroups = len(np.unique(groups)), len(np.unique(subgroups))
    n_cells = len(np.unique(groups * (subgroups.max() + 1) + subgroups))
    if n_cells < 1.1 * n_groups and 1 < n_subgroups < n_groups:
        reading.audit.add_warning(
            "swapped",
            "subgroups",
            "subgroup_column is coarser than the groups, as nearly every group lies within one "
            "subgroup, so the standard errors ignore it. Swap them: the larger unit, such as the "
            "school, is group_column.",
        )


def _doubt_the_exposure(reading: Reading, rows: Array) -> None:
    """Under a log link the mean grows as exp(offset), where a raw exposure has it grow in step."""
    offset, y, formula = (
        reading.values["offset"][rows],
        reading.values["y"][rows],
        reading.reader.offsets,
    )
    is_logged = formula is not None and all("log" in text for text in formula.factors)
    if is_logged or offset.min() < 0 or np.ptp(offset) < 1 or y.min() < 0 or not y.any():
        return
    shares = y / y.sum()
    as_log, as_raw = (
        (xlogy(shares, shares) - xlogy(shares, expected.clip(1e-300))).sum()
        for expected in (softmax(offset), offset / offset.sum())
    )
    are_whole = np.ptp(offset) >= 2 and not (offset % 1).any()
    if are_whole or as_log > 2 * as_raw:
        reading.audit.add_warning(
            "exposure",
            "offset",
            f"The offset runs from {offset.min():g} to {offset.max():g}, and looks like a raw "
            "exposure. Under a log link it must be the exposure's log, as in offset(np.log(days)).",
        )

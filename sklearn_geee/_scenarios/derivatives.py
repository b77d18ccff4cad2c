"""How the design changes with one column, through whatever transforms stand between them."""

from collections.abc import Hashable
from contextlib import suppress

import numpy as np
import pandas as pd

from sklearn_geee._input.tables.numbers import as_floats, is_numeric
from sklearn_geee._scenarios.scenarios import Changes, Scenarios
from sklearn_geee._typing import Array

# Of the column's range. No one step suits every row: near zero, log(x) bends within the first.
_STEPS = (1e-5, 1e-7, 1e-9, 1e-11, 1e-13, 1e-15)
_AGREE = 1e-3  # two quotients this close leave the finer one some eight digits


def derivatives(scenarios: Scenarios, label: Hashable, changes: Changes) -> Array | None:
    """Of `Cases.with_offset`, by row. None unless the model takes the column as a smooth number."""
    column = scenarios.column(label)
    if (
        not is_numeric(column)
        or isinstance(column.dtype, pd.CategoricalDtype)
        or column.dtype.kind == "b"
    ):
        return None
    # A spline ends with the data. But a subject's mean needs all its rows moved alike.
    for stays_inside in (True,) if scenarios.subject_step(label) is None else (False, True):
        with suppress(ValueError):  # an unknown level, or a value out of bounds
            return _settled_quotients(scenarios, label, changes, stays_inside)
    return None


def _settled_quotients(
    scenarios: Scenarios, label: Hashable, changes: Changes, stays_inside: bool
) -> Array | None:
    known = as_floats(scenarios.column(label), "X")
    values = np.full(len(known), changes[label], dtype=float) if label in changes else known
    low, high = np.nanmin([known, values]), np.nanmax([known, values])
    limits = (low, high) if stays_inside and high > low else (-np.inf, np.inf)
    span = high - low or abs(high) or 1.0

    def quotients(share: float) -> Array:
        lower, higher = ((values + step).clip(*limits) for step in (-share * span, share * span))
        below, above = (
            scenarios.cases({**changes, label: one}).with_offset() for one in (lower, higher)
        )
        with np.errstate(divide="ignore", invalid="ignore"):
            return (above - below) / (higher - lower)[:, None]

    here = scenarios.cases(changes).with_offset()
    is_open = np.asarray(np.isfinite(here).all(axis=1))
    # Rounding the design itself leaves this much in a quotient, per unit of one over the step.
    rounding = 8 * np.finfo(float).eps * np.fmax.reduce(abs(here), axis=0) / span
    found = quotients(_STEPS[0])
    for share in _STEPS[1:]:
        finer = quotients(share)
        gaps = abs(finer - found)
        has_settled = (gaps <= _AGREE * abs(finer) + rounding / share).all(axis=1)
        # Where rounding already shows, the coarser quotient is the better one.
        is_better = is_open[:, None] & ~(gaps <= rounding / share)
        found, is_open = np.where(is_better, finer, found), is_open & ~has_settled
        if not is_open.any():
            return found
    return None

"""Tables of estimates."""

from collections.abc import Collection, Hashable, Iterable

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from sklearn_geee._checks import check_share
from sklearn_geee._inference.intervals import Intervals
from sklearn_geee._inference.result import Estimates, Result, Unmeasured
from sklearn_geee._input.times.clock import Clock
from sklearn_geee._solver.dropout import DropoutFit

USUAL_LEVEL = 0.95
PENALTY_NOTE = "The fit is penalised: its intervals and tests ignore the shrinkage bias."


def apart_from(name: Hashable, taken: Collection[Hashable]) -> str:
    """One of our names for a level of an index, in brackets if a user's column has it."""
    text = str(name)
    while text in taken:
        text = f"({text})"
    return text


def make_index(curves: pd.Index | None, labels: Iterable[object], name: Hashable) -> pd.Index:
    """`labels`, repeated under each τ or share if those are given."""
    index = pd.Index(labels, name=name, tupleize_cols=False)
    if curves is None:
        return index
    return pd.MultiIndex.from_product(
        [curves, index], names=[apart_from(curves.name, [name]), name]
    )


def make_table(result: Result | None, index: pd.Index, found: Intervals) -> pd.DataFrame:
    columns = {
        "estimate": found.estimates.values,
        "std_error": found.estimates.std_errors,
        "statistic": found.estimates.statistics,
        "p_value": found.p_values,
        "lower": found.lower,
        "upper": found.upper,
    }
    table = pd.DataFrame({name: column.ravel() for name, column in columns.items()}, index=index)
    if found.level != USUAL_LEVEL:  # `pool` must know
        table.attrs["level"] = found.level
    if np.isfinite(found.bounds).any():
        table.attrs["bounds"] = found.bounds
    if found.is_simultaneous:
        table.attrs["simultaneous"] = True
    if result is not None and result.alpha:
        note = "penalised: intervals ignore shrinkage bias"
        if isinstance(result, Unmeasured):
            cause = "terms selected by the penalty" if result.l1_ratio else "more columns than rows"
            note = f"no p-values: {cause}"
        table.attrs["note"] = table.columns.name = note
    elif result is not None and result.absorbed is not None:
        table.attrs["note"] = table.columns.name = (
            f"fixed effects: {', '.join(result.absorbed.names)}"
        )
    return table


def one_row_per_smooth(table: pd.DataFrame, result: Result) -> pd.DataFrame:
    """A table of all the terms, in which each smooth curve has its `edf` and no estimate."""
    if not result.smooths:
        return table
    edf = np.full((len(result.taus), len(result.is_smooth)), np.nan)
    edf[:, [curve[0] for curve in result.smooths]] = result.edf.T
    is_shown = np.ones(edf.shape, dtype=bool)
    is_shown[:, [term for curve in result.smooths for term in curve[1:]]] = False
    table = table.assign(edf=edf.ravel())
    table.loc[np.tile(result.is_smooth, len(edf)), table.columns[:-1]] = np.nan
    table = table[is_shown.ravel()]
    if isinstance(table.index, pd.MultiIndex):
        table.index = table.index.remove_unused_levels()
    return table


def with_support(table: pd.DataFrame, result: Result) -> pd.DataFrame:
    """A table of the terms other than smooths, with the effective clusters behind each."""
    if result.effective_clusters is None:
        return table
    effective = np.where(result.basis.aliased, np.nan, result.effective_clusters)
    return table.assign(effective_clusters=np.tile(effective[~result.is_smooth], len(result.taus)))


def exponentiated(table: pd.DataFrame) -> pd.DataFrame:
    with np.errstate(over="ignore"):
        ratios = {name: np.exp(table[name]) for name in ("estimate", "lower", "upper")}
    return table.assign(**ratios, std_error=ratios["estimate"] * table["std_error"])


def dropout_table(fit: DropoutFit, clock: Clock | None, level: float) -> pd.DataFrame:
    clock = Clock() if fit.from_entry else clock or Clock()
    visits = [f"visit {label}" for label in clock.labels(fit.visits)]
    estimates, index = Estimates(fit.estimates, fit.std_errors), [*visits, *fit.names]
    margin = ndtri(0.5 + check_share("level", level) / 2) * fit.std_errors
    p_values = 2 * ndtr(-abs(estimates.statistics))
    limits = fit.estimates - margin, fit.estimates + margin
    return make_table(
        None, pd.Index(index, name="term"), Intervals(estimates, p_values, *limits, level)
    )

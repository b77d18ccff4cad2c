"""Combining tables of estimates over imputed data sets.

Rubin's rules, with Barnard and Rubin's degrees of freedom.
"""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri, stdtridf

from sklearn_geee._checks import check_probability, listed
from sklearn_geee._core.result import Estimates
from sklearn_geee._inference.intervals import SKEW_FACTOR, Intervals, ReferenceDistribution
from sklearn_geee._results.tables import USUAL_LEVEL, exponentiated, make_table
from sklearn_geee._typing import Array

_COLUMNS = ["estimate", "std_error", "statistic", "lower", "upper"]


def pool(
    tables: Iterable[pd.DataFrame], level: float = 0.95, *, df: float | None = None
) -> pd.DataFrame:
    """Combine one table from each imputed data set, by Rubin's rules.

    Ratios are recognised by their `statistic`, and pooled on the log scale. Skew-corrected
    intervals pass their skewness on.

    Parameters
    ----------
    tables : list of DataFrame
        With the same rows, and the columns of `coef_table`: from that, `contrast_table`,
        `predict_difference`, `average_predictions` or `average_effects`.
    level : float, default=0.95
    df : float, default=None
        The degrees of freedom that complete data would have. By default those behind the tables'
        own intervals, which are infinite for the paper's Wald interval.

    Returns
    -------
    DataFrame
        The same columns, then Barnard and Rubin's `df`, and `fmi`, the fraction of the information
        that is missing. A row that any table lacks an estimate for is NaN.

    Examples
    --------
    >>> import pandas as pd
    >>> tables = [pd.DataFrame({"estimate": [one], "std_error": [0.4]}) for one in (0.8, 1, 1.2)]
    >>> pool(tables)[["estimate", "std_error", "df", "fmi"]].round(2)
       estimate  std_error    df   fmi
    0       1.0       0.46  32.0  0.29
    """
    level, tables = check_probability("level", level), _aligned(tables)
    if df is not None and not df > 0:
        raise ValueError(f"df must be positive, or None; got {df!r}.")
    figures = np.array([one.reindex(columns=_COLUMNS).to_numpy(float) for one in tables])
    values, std_errors, statistics, lower, upper = figures.transpose(2, 0, 1)
    with np.errstate(divide="ignore", invalid="ignore"):
        as_ratios = np.log(values) * values / std_errors
        looks_like = abs(as_ratios - statistics) < abs(values / std_errors - statistics)
        _refuse_mixed_scales(looks_like, np.isfinite(statistics))
        is_ratio = 2 * looks_like.sum(axis=0) > len(tables)
        std_errors = np.where(is_ratio, std_errors / values, std_errors)
        limits = np.array([values, lower, upper])
        values, lower, upper = np.where(is_ratio, np.log(limits), limits)
        arms = (values - lower) / std_errors, (upper - values) / std_errors

    first = tables[0]
    reference = reference_behind(*arms, first.attrs.get("level", USUAL_LEVEL))
    reference = reference if df is None else reference._replace(df=df)
    pooled = rubin(Estimates(values, std_errors), reference, level)
    table = make_table(None, first.index, pooled.intervals)
    table[is_ratio] = exponentiated(table[is_ratio])
    if bounds := first.attrs.get("bounds"):
        table[["lower", "upper"]] = table[["lower", "upper"]].clip(*bounds)
    if "edf" in first:
        table["edf"] = np.mean([one["edf"] for one in tables], axis=0)
    table = table.assign(df=pooled.df, fmi=pooled.missing_information)
    return table.rename_axis(columns=first.columns.name)


def _refuse_mixed_scales(looks_like_ratio: Array, is_known: Array) -> None:
    """Both are (tables, rows). A single row may look like either by chance."""
    counts, n_known = looks_like_ratio.sum(axis=1), is_known.sum(axis=1)
    all_ratios, no_ratios = (counts == n_known) & (n_known > 1), (counts == 0) & (n_known > 1)
    if all_ratios.any() and no_ratios.any():
        raise ValueError(
            f"Table {all_ratios.argmax() + 1} holds ratios, and table {no_ratios.argmax() + 1} "
            "does not. Make them all with the same exponentiate or ratio."
        )


def _labelled(table: pd.DataFrame) -> pd.DataFrame:
    """With the labels of its rows as the index again, as after `reset_index` or `read_csv`."""
    labels = list(table.columns[: list(table).index("estimate")]) if "estimate" in table else []
    return table.set_index(labels) if labels and table.index.names == [None] else table


def _aligned(tables: Iterable[pd.DataFrame]) -> list[pd.DataFrame]:
    found = [tables] if isinstance(tables, pd.DataFrame) else tables
    found = list(found.values() if isinstance(found, Mapping) else found)
    if not all(isinstance(one, pd.DataFrame) for one in found):
        raise TypeError("pool takes tables. Give [model.coef_table() for model in models].")
    if len(found) < 2:
        raise ValueError("pool needs a list with a table from each of several imputed data sets.")
    found = list(map(_labelled, found))
    rows = found[0].index
    for number, table in enumerate(found, 1):
        if "estimate" not in table or "std_error" not in table or table["std_error"].isna().all():
            raise ValueError(
                f"Table {number} lacks estimates with standard errors. Give tables with the "
                "columns of coef_table, from fits with no lasso."
            )
        if table.attrs.get("simultaneous"):
            raise ValueError("Simultaneous bands cannot be pooled. Give tables of plain intervals.")
        if table.attrs.get("level") != found[0].attrs.get("level"):
            raise ValueError(f"Tables 1 and {number} differ in their level. Make them all at one.")
        if not table.index.equals(rows) and (
            len(differing := table.index.symmetric_difference(rows)) or not rows.is_unique
        ):
            raise ValueError(
                f"Tables 1 and {number} differ in the rows {listed(differing.tolist())}. Fit the "
                "same model to each data set, with the same levels."
            )
    return [one if one.index.equals(rows) else one.loc[rows] for one in found]


class Pooled(NamedTuple):
    intervals: Intervals
    df: Array
    missing_information: Array


def reference_behind(below: Array, above: Array, level: float) -> ReferenceDistribution:
    """The law whose arms have these lengths in standard errors; the normal if they are unknown."""
    shorter, longer, share = np.minimum(below, above), np.maximum(below, above), 0.5 + level / 2
    with np.errstate(divide="ignore", invalid="ignore"):
        is_t = shorter > ndtri(share) * (1 + 1e-7)
        df = np.where(is_t, stdtridf(share, shorter), np.inf)
        skewness = np.sign(above - below) * (longer / shorter - 1) / SKEW_FACTOR
    return ReferenceDistribution(df, np.nan_to_num(skewness).clip(-1, 1))


def rubin(each: Estimates, reference: ReferenceDistribution, level: float) -> Pooled:
    """Every array has a row for each imputation."""
    count, values = len(each.values), each.values.mean(axis=0)
    added = (1 + 1 / count) * each.values.var(axis=0, ddof=1)
    total = np.square(each.std_errors).mean(axis=0) + added
    with np.errstate(divide="ignore", invalid="ignore"):
        share = added / total
        # In reciprocals, so that infinite degrees of freedom need no case of their own.
        complete = np.mean(1 / np.broadcast_to(reference.df, each.values.shape), axis=0)
        observed = complete * (1 + 3 * complete) / (1 + complete) / (1 - share)
        df = 1 / (share**2 / (count - 1) + observed)
    # Only the part of the variance that lies within the imputations is skewed.
    skewness = np.mean(reference.skewness, axis=0) * (1 - share) ** 1.5
    pooled, estimates = ReferenceDistribution(df, skewness), Estimates(values, np.sqrt(total))
    below, above = pooled.arms((1 - level) / 2)
    limits = values - below * estimates.std_errors, values + above * estimates.std_errors
    found = Intervals(estimates, pooled.p_values(estimates.statistics), *limits, level)
    return Pooled(found, df, share + (1 - share) * 2 / (df + 3))

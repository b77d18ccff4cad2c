"""Pooling tables of estimates over imputed data sets.

The rules are Rubin's (1987), with the degrees of freedom of Barnard and Rubin (1999).
"""

from collections.abc import Iterable, Mapping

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
        Tables with the same rows, from `coef_table`, `contrast_table`, `predict_difference`,
        `average_predictions` or `average_effects`.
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
    >>> tables = [pd.DataFrame({"estimate": [b], "std_error": [0.4]}) for b in (0.8, 1, 1.2)]
    >>> pool(tables)[["estimate", "std_error", "df", "fmi"]].round(2)
       estimate  std_error    df   fmi
    0       1.0       0.46  32.0  0.29
    """
    level, tables = check_probability("level", level), _aligned(tables)
    if df is not None and not df > 0:
        raise ValueError(f"df must be positive, or None; got {df!r}.")
    figures = np.array([table.reindex(columns=_COLUMNS).to_numpy(float) for table in tables])
    values, std_errors, statistics, lower, upper = figures.transpose(2, 0, 1)  # (tables, rows)
    with np.errstate(divide="ignore", invalid="ignore"):
        is_ratio = _find_ratios(values, std_errors, statistics)
        std_errors = np.where(is_ratio, std_errors / values, std_errors)
        limits = np.array([values, lower, upper])
        values, lower, upper = np.where(is_ratio, np.log(limits), limits)
        arms = (values - lower) / std_errors, (upper - values) / std_errors

    first = tables[0]
    reference = _implied_reference(*arms, first.attrs.get("level", USUAL_LEVEL))
    reference = reference if df is None else reference._replace(df=df)
    intervals, pooled_df, fmi = _rubins_rules(Estimates(values, std_errors), reference, level)
    pooled = make_table(None, first.index, intervals)
    pooled[is_ratio] = exponentiated(pooled[is_ratio])
    if bounds := first.attrs.get("bounds"):
        pooled[["lower", "upper"]] = pooled[["lower", "upper"]].clip(*bounds)
    if "edf" in first:
        pooled["edf"] = np.mean([table["edf"] for table in tables], axis=0)
    return pooled.assign(df=pooled_df, fmi=fmi).rename_axis(columns=first.columns.name)


def _rubins_rules(
    imputed: Estimates, reference: ReferenceDistribution, level: float
) -> tuple[Intervals, Array, Array]:
    """Return the pooled intervals, their degrees of freedom ν, and the missing information.

    `imputed` holds arrays of shape (m, rows), for m imputations. With the mean variance W within
    imputations, the variance B between them, and the complete-data degrees of freedom ν₀,

        T = W + (1 + 1/m)·B,    λ = (1 + 1/m)·B / T,
        1/ν = λ² / (m − 1) + (ν₀ + 3) / (ν₀·(ν₀ + 1)·(1 − λ)).

    T is the pooled variance, and the fraction of missing information is λ + 2(1 − λ) / (ν + 3).
    """
    m, values = len(imputed.values), imputed.values.mean(axis=0)
    between = (1 + 1 / m) * imputed.values.var(axis=0, ddof=1)
    total = np.square(imputed.std_errors).mean(axis=0) + between
    with np.errstate(divide="ignore", invalid="ignore"):
        fraction = between / total  # λ
        # These two are reciprocals, so that infinite degrees of freedom need no special case.
        complete = np.mean(1 / np.broadcast_to(reference.df, imputed.values.shape), axis=0)
        observed = complete * (1 + 3 * complete) / (1 + complete) / (1 - fraction)
        df = 1 / (fraction**2 / (m - 1) + observed)
    # Only the part of the variance that lies within the imputations is skewed.
    skewness = np.mean(reference.skewness, axis=0) * (1 - fraction) ** 1.5
    pooled, estimates = ReferenceDistribution(df, skewness), Estimates(values, np.sqrt(total))
    below, above = pooled.arms((1 - level) / 2)
    limits = values - below * estimates.std_errors, values + above * estimates.std_errors
    intervals = Intervals(estimates, pooled.p_values(estimates.statistics), *limits, level)
    return intervals, df, fraction + (1 - fraction) * 2 / (df + 3)


def _implied_reference(below: Array, above: Array, level: float) -> ReferenceDistribution:
    """Return the distribution whose intervals have these arms, measured in standard errors.

    The shorter arm gives the degrees of freedom, and the ratio of the arms gives the skewness.
    Where the arms are unknown, the distribution is the normal.
    """
    shorter, longer = np.minimum(below, above), np.maximum(below, above)
    probability = 0.5 + level / 2
    with np.errstate(divide="ignore", invalid="ignore"):
        is_t = shorter > ndtri(probability) * (1 + 1e-7)
        df = np.where(is_t, stdtridf(probability, shorter), np.inf)
        skewness = np.sign(above - below) * (longer / shorter - 1) / SKEW_FACTOR
    return ReferenceDistribution(df, np.nan_to_num(skewness).clip(-1, 1))


def _find_ratios(values: Array, std_errors: Array, statistics: Array) -> Array:
    """Return whether each row is a ratio in most tables. The arguments are (tables, rows).

    The statistic of a ratio r is log(r)·r / se, and that of any other estimate is r / se.
    """
    of_ratios = np.log(values) * values / std_errors
    looks_like_ratio = abs(of_ratios - statistics) < abs(values / std_errors - statistics)
    _refuse_mixed_scales(looks_like_ratio, np.isfinite(statistics))
    return 2 * looks_like_ratio.sum(axis=0) > len(values)


def _refuse_mixed_scales(looks_like_ratio: Array, is_known: Array) -> None:
    """Raise if one table holds only ratios and another none. The arguments are (tables, rows).

    A single row may look like either by chance, so only tables with several known rows count.
    """
    counts, n_known = looks_like_ratio.sum(axis=1), is_known.sum(axis=1)
    all_ratios, no_ratios = (counts == n_known) & (n_known > 1), (counts == 0) & (n_known > 1)
    if all_ratios.any() and no_ratios.any():
        raise ValueError(
            f"Table {all_ratios.argmax() + 1} holds ratios, and table {no_ratios.argmax() + 1} "
            "does not. Make them all with the same value of exponentiate or ratio."
        )


def _aligned(given: Iterable[pd.DataFrame]) -> list[pd.DataFrame]:
    """Check that the tables can be pooled, and return them with the first one's order of rows."""
    tables = [given] if isinstance(given, pd.DataFrame) else given
    tables = list(tables.values() if isinstance(tables, Mapping) else tables)
    if not all(isinstance(table, pd.DataFrame) for table in tables):
        raise TypeError("pool takes tables. Give [model.coef_table() for model in models].")
    if len(tables) < 2:
        raise ValueError("pool needs a list with a table from each of several imputed data sets.")
    tables = list(map(_with_labels_as_index, tables))
    rows = tables[0].index
    for number, table in enumerate(tables, 1):
        if "estimate" not in table or "std_error" not in table or table["std_error"].isna().all():
            raise ValueError(
                f"Table {number} lacks estimates with standard errors. Give tables with the "
                "columns of coef_table, from fits with no lasso."
            )
        if table.attrs.get("simultaneous"):
            raise ValueError("Simultaneous bands cannot be pooled. Give pointwise intervals.")
        if table.attrs.get("level") != tables[0].attrs.get("level"):
            raise ValueError(
                f"Tables 1 and {number} differ in their level. Make them all with the same "
                "confidence level."
            )
        if table.index.equals(rows):
            continue
        differing = table.index.symmetric_difference(rows)
        if len(differing) or not rows.is_unique:
            raise ValueError(
                f"Tables 1 and {number} differ in the rows {listed(differing.tolist())}. Fit the "
                "same model to each data set, with the same factor levels."
            )
    return [table if table.index.equals(rows) else table.loc[rows] for table in tables]


def _with_labels_as_index(table: pd.DataFrame) -> pd.DataFrame:
    """Move row labels back into the index, if `reset_index` or `read_csv` made columns of them."""
    labels = list(table.columns[: list(table).index("estimate")]) if "estimate" in table else []
    return table.set_index(labels) if labels and table.index.names == [None] else table

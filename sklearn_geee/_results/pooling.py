"""Pooling tables of estimates over imputed data sets.

The rules are Rubin's (1987), with the degrees of freedom of Barnard and Rubin (1999).

They need two facts that are not among a table's columns: its confidence level, and the scale on
which its intervals were made. A table carries both in its `attrs`, which a CSV file loses. They are
then deduced from the columns if these determine them, and otherwise the caller is asked.
"""

from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri, stdtr, stdtridf

from sklearn_geee._checks import check_option, check_probability, listed
from sklearn_geee._core.families import LINKS
from sklearn_geee._core.result import Estimates
from sklearn_geee._inference.intervals import SKEW_FACTOR, Intervals, ReferenceDistribution
from sklearn_geee._results.tables import (
    check_same_origin,
    make_table,
    with_labels_as_index,
    with_last_labels,
)
from sklearn_geee._typing import Array
from sklearn_geee.exceptions import InferenceWarning, warn

_COLUMNS = ["estimate", "std_error", "statistic", "p_value", "lower", "upper"]
# The link of each scale. A ratio is tested against 1, and any other estimate against 0.
_LINKS = {"identity": LINKS["identity"], "ratio": LINKS["log"]} | LINKS
_SCALES = np.array(list(_LINKS))
_USUAL_LEVEL = 0.95
_TOLERANCE = 1e-8  # Figures that have not been rounded satisfy an identity to within this.


def pool(
    tables: Iterable[pd.DataFrame],
    level: float = 0.95,
    *,
    df: float | None = None,
    table_level: float | None = None,
    scale: str | None = None,
) -> pd.DataFrame:
    """Combine one table from each imputed data set, by Rubin's rules.

    Ratios are pooled on the log scale. Predictions under a link are pooled as they are, and get
    their intervals on the scale of the link. Skew-corrected intervals pass their skewness on. A row
    that is the same in all the tables has no missing information, and stays as it is.

    Parameters
    ----------
    tables : list of DataFrame
        Tables with the same rows, from `coef_table`, `contrast_table`, `predict_difference`,
        `average_predictions` or `average_effects`. They must share their τ, link and level.
    level : float, default=0.95
        The confidence level of the pooled intervals.
    df : float, default=None
        The degrees of freedom that complete data would have. By default they are read from the
        tables' columns `lower` and `upper`, and are infinite for the paper's Wald interval.
    table_level : float, default=None
        The confidence level of the tables' own intervals.
    scale : {"identity", "ratio", "log", "logit"}, default=None
        "ratio" for tables made with `exponentiate` or `ratio`, the model's link for
        `average_predictions`, and "identity" for all others. Tables carry this and `table_level`
        with them. If they were read from a file and their columns leave either in doubt, a warning
        asks for it.

    Returns
    -------
    DataFrame
        The same columns, then Barnard and Rubin's `df`, and `fmi`, the fraction of the information
        that is missing. A row that any table lacks an estimate for is NaN.

    Examples
    --------
    >>> import pandas as pd
    >>> tables = [pd.DataFrame({"estimate": [b], "std_error": [0.4]}) for b in (0.8, 1, 1.2)]
    >>> pool(tables, df=1e9, scale="identity")[["estimate", "std_error", "df", "fmi"]].round(2)
       estimate  std_error    df   fmi
    0       1.0       0.46  32.0  0.29
    """
    level, tables = check_probability("level", level), _aligned(tables)
    if df is not None and not df > 0:
        raise ValueError(f"df must be positive, or None; got {df!r}.")
    if table_level is not None:
        table_level = check_probability("table_level", table_level)
    by_table = [
        table.reindex(columns=_COLUMNS).to_numpy(float, na_value=np.nan) for table in tables
    ]
    figures = np.transpose(by_table, (2, 0, 1))  # (columns, tables, rows)
    values, std_errors, _, p_values, lower, upper = figures

    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        for number, table in enumerate(tables, 1):
            if not _check_columns(number, table, figures[:, number - 1]):
                break
        scales = _find_scales(tables, figures) if scale is None else _stated_scales(scale, values)
        if len(recorded := {table.attrs.get("scale") for table in tables} - {None}) > 1:
            _find_scales(tables, figures)  # A stated scale does not excuse tables that differ.
        elif scale and recorded - {scale}:
            warn(f"The tables have the scale {recorded.pop()!r}. Check `scale`.", InferenceWarning)
        low, high = _find_bounds(tables, figures)
        linked = _on_link_scale(Estimates(values, std_errors), scales)
        # A limit that was clipped to a bound says nothing about the reference distribution.
        unclipped = np.where(lower > low, lower, np.nan), np.where(upper < high, upper, np.nan)
        arms = _arms(linked, *unclipped, scales)
        if table_level is None:
            table_level = _find_level(tables, linked, p_values, arms, is_needed=df is None)
        reference = _implied_reference(arms[0], arms[1], table_level)
        reference = reference if df is None else reference._replace(df=df)

        is_ratio = scales == "ratio"
        imputed = Estimates(*np.where(is_ratio, linked, [values, std_errors]))
        estimates, reference, fmi = _rubins_rules(imputed, reference)
        pooled = _pooled_table(tables[0].index, estimates, reference, scales, level)
    pooled["lower"], pooled["upper"] = pooled[["lower", "upper"]].to_numpy().T.clip(low, high)
    if df is None and level == table_level:
        _keep_common_rows(pooled, figures)

    if "edf" in tables[0]:
        pooled["edf"] = np.mean([table["edf"] for table in tables], axis=0)
    pooled = pooled.assign(df=reference.df, fmi=fmi).rename_axis(columns=tables[0].columns.name)
    pooled.attrs = tables[0].attrs | {"level": level, "scale": str(scales[0])}
    if len(set(scales)) > 1:
        del pooled.attrs["scale"]
    return pooled


def _rubins_rules(
    imputed: Estimates, reference: ReferenceDistribution
) -> tuple[Estimates, ReferenceDistribution, Array]:
    """Return the pooled estimates, their reference distribution, and the missing information.

    `imputed` holds arrays of shape (m, rows), for m imputations. With the mean variance W within
    imputations, the variance B between them, and the complete-data degrees of freedom ν₀,

        T = W + (1 + 1/m)·B,    λ = (1 + 1/m)·B / T,
        1/ν = λ² / (m − 1) + (ν₀ + 3) / (ν₀·(ν₀ + 1)·(1 − λ)).

    T is the pooled variance, and the fraction of missing information is λ + 2(1 − λ) / (ν + 3).
    If B = 0, the imputations do not affect the estimate. Then ν = ν₀, and the fraction is zero.
    """
    m, values = len(imputed.values), imputed.values.mean(axis=0)
    between = (1 + 1 / m) * imputed.values.var(axis=0, ddof=1)
    total = np.square(imputed.std_errors).mean(axis=0) + between
    is_complete = between <= _TOLERANCE**2 * total
    fraction = np.where(is_complete, 0.0, between / total)  # λ
    # These two are reciprocals, so that infinite degrees of freedom need no special case.
    complete = np.mean(1 / np.broadcast_to(reference.df, imputed.values.shape), axis=0)
    observed = complete * (1 + 3 * complete) / (1 + complete) / (1 - fraction)
    df = 1 / np.where(is_complete, complete, fraction**2 / (m - 1) + observed)
    fmi = np.where(is_complete, 0.0, fraction + (1 - fraction) * 2 / (df + 3))
    # Only the part of the variance that lies within the imputations is skewed.
    skewness = np.mean(reference.skewness, axis=0) * (1 - fraction) ** 1.5
    return Estimates(values, np.sqrt(total)), ReferenceDistribution(df, skewness), fmi


def _pooled_table(
    index: pd.Index,
    estimates: Estimates,
    reference: ReferenceDistribution,
    scales: Array,
    level: float,
) -> pd.DataFrame:
    """Return the table of pooled `estimates`, in which ratios are given as their logarithms.

    With the link h of a row's scale, its limits are h⁻¹(h(estimate) ± arm·SE·h′(estimate)).
    """
    is_ratio = scales == "ratio"
    links = np.where(is_ratio, "identity", scales)
    center, std_errors = _on_link_scale(estimates, links)
    below, above = reference.arms((1 - level) / 2)
    lower = _apply("inverse", center - below * std_errors, scales)
    upper = _apply("inverse", center + above * std_errors, scales)
    null = _apply("link", np.zeros(len(index)), links)
    p_values = reference.p_values((center - null) / std_errors)
    table = make_table(None, index, Intervals(estimates, p_values, lower, upper, level))
    ratios = np.exp(estimates.values)
    return table.assign(
        estimate=np.where(is_ratio, ratios, estimates.values),
        std_error=np.where(is_ratio, ratios, 1.0) * estimates.std_errors,
    )


def _keep_common_rows(pooled: pd.DataFrame, figures: Array) -> None:
    """Give `pooled` the tables' own figures in the rows on which all the tables agree.

    No t distribution need reproduce those figures: they may be a bootstrap's, or have been clipped.
    """
    first = figures[:, 0]
    is_same = np.isclose(figures, first[:, None], rtol=1e-12, atol=0, equal_nan=True)
    is_kept = is_same.all(axis=(0, 1)) & ~np.isnan(first)
    pooled[_COLUMNS] = np.where(is_kept.T, first.T, pooled[_COLUMNS])


def _apply(method: str, values: Array, scales: Array) -> Array:
    """Apply a method of each row's `Link` to `values`, which have the rows on their last axis."""
    results = np.ones(values.shape)  # the derivative of the identity, which gives it as None
    for name, link in _LINKS.items():
        if (result := getattr(link, method)(values[..., scales == name])) is not None:
            results[..., scales == name] = result
    return results


def _on_link_scale(estimates: Estimates, scales: Array) -> Estimates:
    """Return h(estimate) with its standard error SE·h′(estimate), for the link h of each row."""
    values, std_errors = estimates
    derivatives = _apply("derivative", values, scales)
    return Estimates(_apply("link", values, scales), std_errors / derivatives)


def _arms(linked: Estimates, lower: Array, upper: Array, scales: Array) -> Array:
    """Return how far the limits lie below and above, in standard errors on the link's scale.

    The shape is (2, tables, rows). An arm that is unknown is NaN.
    """
    upper = np.where((scales == "logit") & (upper > 1 - _TOLERANCE), np.nan, upper)  # too inexact
    lower, upper = _apply("link", np.array([lower, upper]), scales)
    arms = np.array([linked.values - lower, upper - linked.values]) / linked.std_errors
    return np.where(np.isfinite(arms), arms, np.nan)


def _skewness(below: Array, above: Array) -> Array:
    """Return the skewness that gives arms in this ratio, or zero if an arm is unknown."""
    stretch = np.maximum(below, above) / np.minimum(below, above)
    return np.nan_to_num(np.sign(above - below) * (stretch - 1) / SKEW_FACTOR).clip(-1, 1)


def _implied_reference(below: Array, above: Array, level: float) -> ReferenceDistribution:
    """Return the distribution whose intervals have these arms, measured in standard errors.

    The shorter arm gives the degrees of freedom, and the ratio of the arms gives the skewness.
    Where the arms are unknown, the distribution is the normal.
    """
    shorter, probability = np.fmin(below, above), 0.5 + level / 2
    is_t = shorter > ndtri(probability) * (1 + 1e-7)
    df = np.where(is_t, stdtridf(probability, shorter), np.inf)
    return ReferenceDistribution(df, _skewness(below, above))


def _find_level(
    tables: list[pd.DataFrame], linked: Estimates, p_values: Array, arms: Array, is_needed: bool
) -> float:
    """Return the tables' confidence level. If it is unknown but needed, warn and return 0.95."""
    levels = [
        table.attrs.get("level") or _implied_level(linked.statistics[k], p_values[k], *arms[:, k])
        for k, table in enumerate(tables)
    ]
    known = [(number, level) for number, level in enumerate(levels, 1) if level is not None]
    for number, level in known:
        if abs(level - known[0][1]) > _TOLERANCE:
            raise ValueError(
                f"Tables {known[0][0]} and {number} differ in their level. Make them all with the "
                "same confidence level."
            )
    level = known[0][1] if known else _USUAL_LEVEL
    in_doubt = [
        k + 1 for k in range(len(tables)) if levels[k] is None and np.isfinite(arms[:, k]).any()
    ]
    if is_needed and not all({"lower", "upper"} & {*table} for table in tables):
        warn(
            "The degrees of freedom are read from the columns lower and upper, which a table "
            "lacks. They are taken as infinite, so with few clusters the intervals are too short. "
            "Keep those columns, or pass df.",
            InferenceWarning,
        )
    elif is_needed and in_doubt:
        warn(
            f"Table {in_doubt[0]} has lost its confidence level, and its columns do not determine "
            f"it. The degrees of freedom are read from its limits as if the level were {level:g}. "
            "Pass table_level, or pass df if the figures were rounded. The limits must be "
            "pointwise, and not simultaneous.",
            InferenceWarning,
        )
    return level


def _implied_level(statistics: Array, p_values: Array, below: Array, above: Array) -> float | None:
    """Return the confidence level that one table's columns determine, or None if they do not.

    A row's p-value and statistic give its degrees of freedom, and with those its shorter arm gives
    the level. If no row has a usable p-value, the normal is tried. The level counts as determined
    only if most rows give the same number of four decimals, which rounded figures do not.
    """
    statistics = ReferenceDistribution(np.inf, _skewness(below, above)).corrected_statistics(
        statistics
    )
    shorter = np.minimum(below, above)
    is_used = np.isfinite(shorter)
    is_informative = is_used & (p_values > 1e-100) & (p_values < 0.999)
    is_t = is_informative & (p_values > 2 * ndtr(-statistics) * (1 + 1e-10))
    df = np.where(is_t, stdtridf(p_values / 2, -statistics), np.inf)
    levels = 1 - 2 * stdtr(df, -shorter)[is_informative if is_informative.any() else is_used]
    level = round(float(np.median(levels)), 4) if len(levels) else np.nan
    agrees = abs(levels - level) < _TOLERANCE
    return level if 0 < level < 1 and agrees.mean() > 0.5 else None


def _check_columns(number: int, table: pd.DataFrame, figures: Array) -> bool:
    """Return whether one table's columns agree. If they do not, raise or warn.

    Up to rounding, statistic·SE must be the estimate r, or r·log(r) for a ratio. If it is log(r),
    the estimate was exponentiated and its standard error was not. With no statistic, the sign of
    that is a table made on the identity scale whose limits suit its level best as r·exp(±z·SE).
    """
    values, errors, statistics, _, lower, upper = figures
    logs, (of_value, of_error, of_statistic) = np.log(values), _rounding(figures[:3])
    slack = (abs(statistics) + of_statistic) * of_error + errors * of_statistic
    product = statistics * errors
    fits = (
        (abs(abs(product) - abs(values)) <= slack + of_value)
        | (abs(product - values * logs) <= slack + 2 * of_value * (1 + abs(logs)))
        | np.isclose(statistics, (values / errors) ** 2, rtol=0.05)  # Wald's χ²
    )
    is_contradicted = ~fits & np.isfinite(product + values) & (errors > 0)
    is_exponentiated = abs(product - logs) <= slack + 2 * of_value / values
    remedy = (
        "Pool the tables as they were made, and transform the result. For ratios, make the tables "
        "with exponentiate=True."
    )
    if is_contradicted.any() and is_exponentiated[is_contradicted].all():
        raise ValueError(
            f"The estimates of table {number} were exponentiated, but its std_error and statistic "
            f"are still those of their logarithms. {remedy}"
        )
    made_with = table.attrs.get("level") if table.attrs.get("scale") == "identity" else None
    if made_with and np.isnan(statistics).all():
        rows = np.isfinite(values + lower + upper) & (errors > 0)
        z = ndtri(0.5 + made_with / 2) * (1 - 1e-6)
        of_logs = np.minimum(logs - np.log(lower), np.log(upper) - logs) / errors
        below, above = (values - lower) / errors, (upper - values) / errors
        rivals = np.array([np.minimum(below, above), of_logs * values])
        is_best = ((rivals < z) | (rivals > of_logs)).all(axis=0) & (above > below * (1 + 1e-6))
        is_contradicted = rows & is_best & (of_logs >= z)[rows].all()
    if is_contradicted.any():
        warn(
            f"In table {number}, the row {table.index[is_contradicted].tolist()[0]!r} has a "
            "std_error that contradicts its other columns, as if only some were transformed. The "
            f"pooled intervals may be wrong. {remedy}",
            InferenceWarning,
        )
    return not is_contradicted.any()


def _rounding(values: Array) -> Array:
    """Return a bound on each value's rounding error, from its last decimal that is not zero."""
    errors = np.zeros(values.shape)
    for decimals in range(12, -1, -1):
        is_round = np.isclose(values, values.round(decimals), rtol=1e-7, atol=0)
        errors[is_round] = 0.5 * 10.0**-decimals
    return errors + 1e-3 * abs(values)


def _stated_scales(scale: str, values: Array) -> Array:
    """Check the argument `scale` against the estimates, and return it once for each row."""
    low, high = _LINKS[check_option("scale", scale, _LINKS, "None")].bounds
    if (is_outside := (values < low) | (values > high)).any():
        raise ValueError(
            f"scale={scale!r} needs estimates from {low:g} to {high:g}, but the tables have "
            f"{values[is_outside][0]:g}. For coefficients and differences, use scale='identity'."
        )
    return np.full(values.shape[1], scale)


def _find_scales(tables: list[pd.DataFrame], figures: Array) -> Array:
    """Return the name of each row's scale. Raise if the tables differ, and warn if it is in doubt.

    All the rows get the same scale if one suits them all. Otherwise the table was put together from
    several, and each row is judged alone.
    """
    by_table = _possible_scales(tables, figures)
    is_estimated = np.isfinite(figures[:2]).all(axis=(0, 1))
    possible = np.asarray(by_table.all(axis=1) | ~is_estimated)
    if not possible.any(axis=0).all():
        _refuse_mixed_scales(by_table[:, :, possible.any(axis=0).argmin()])
    if (common := possible.all(axis=1, keepdims=True)).any():
        possible = possible & common
    if (in_doubt := is_estimated & (possible.sum(axis=0) > 1)).any():
        options = _SCALES[possible[:, in_doubt.argmax()]].tolist()
        warn(
            f"The tables do not record their scale, and their columns fit each of {listed(options)}"
            f". They are pooled with scale={options[0]!r}. Pass scale='ratio' for ratios, the "
            "model's link for average predictions, and otherwise scale='identity'.",
            InferenceWarning,
        )
    return _SCALES[possible.argmax(axis=0)]


def _possible_scales(tables: list[pd.DataFrame], figures: Array) -> Array:
    """Return a mask of the scales that each row can have, of shape (scales, tables, rows).

    Each piece of evidence narrows the choice, unless it contradicts those before it. The columns
    come before `attrs`, which stay the same if a user transforms the columns.
    """
    values, std_errors, statistics, p_values, lower, upper = figures
    names = _SCALES[:, None, None]
    is_link = (names == "log") | (names == "logit")
    is_symmetric = []
    for name in _SCALES:
        scales = np.full(values.shape[1], name)
        linked = _on_link_scale(Estimates(values, std_errors), scales)
        below, above = _arms(linked, lower, upper, scales)
        is_symmetric.append(abs(below / above - 1) < _TOLERANCE)
    evidence = [
        (names == "identity") | ~(np.fmin(values, lower) < 0),
        (names != "logit") | ~(np.fmax(values, upper) > 1),
        np.where(names == "ratio", *_agree_with_statistic(values, std_errors, statistics)),
        ~(is_link & (p_values > 0)),  # Under these links a prediction cannot be zero, so p is.
        np.array(is_symmetric) & _is_unrounded(lower),
        names == np.array([[str(table.attrs.get("scale"))] for table in tables]),
        ~is_link | ~np.isnan(np.fmin(lower, upper)),  # A link concerns only the limits.
    ]
    possible = np.ones((len(_SCALES), *values.shape), dtype=bool)
    for allowed in evidence:
        narrowed = possible & allowed
        possible = np.where(narrowed.any(axis=0), narrowed, possible)
    return possible


def _agree_with_statistic(
    values: Array, std_errors: Array, statistics: Array
) -> tuple[Array, Array]:
    """Return where the statistic is that of a ratio, log(r)·r / SE, and where it is r / SE.

    A rounded statistic agrees with one of them if the two are far apart, and it is much nearer to
    that one.
    """
    candidates = np.array([np.log(values), np.ones(values.shape)]) * values / std_errors
    gap, size = abs(candidates[0] - candidates[1]), abs(candidates).max(axis=0)
    tolerance = np.where(gap > 0.3 * size, gap / 4, _TOLERANCE * size)
    of_ratio, of_other = abs(candidates - statistics) < tolerance
    return of_ratio, of_other


def _is_unrounded(values: Array) -> Array:
    """Return where the values have more than eight significant digits."""
    shifted = abs(values) / 10 ** (np.floor(np.log10(abs(values))) - 7)
    return abs(shifted - shifted.round()) > 1e-6


def _refuse_mixed_scales(possible: Array) -> None:
    """Raise an error for a row that no scale suits in all tables. Its mask is (scales, tables)."""
    may_be_ratio = possible[_SCALES == "ratio"][0]
    is_ratio = may_be_ratio & (possible.sum(axis=0) == 1)
    if is_ratio.any():
        raise ValueError(
            f"Table {is_ratio.argmax() + 1} holds ratios, and table {may_be_ratio.argmin() + 1} "
            "does not. Make them all with the same value of exponentiate or ratio."
        )
    raise ValueError(
        "The tables' intervals were made on different scales. Make them all in the same way, from "
        "models with the same link."
    )


def _find_bounds(tables: list[pd.DataFrame], figures: Array) -> tuple[Array, Array]:
    """Return the bounds to which each row's limits are clipped.

    If no table records them, an unrounded estimate with a limit of exactly −1, 0 or 1 shows one.
    """
    values, *_, lower, upper = figures
    for table in tables:
        if "level" in table.attrs or "bounds" in table.attrs:
            low, high = table.attrs.get("bounds", (-np.inf, np.inf))
            return np.full(len(table), low), np.full(len(table), high)
    is_exact = _is_unrounded(values)
    lows = np.where(is_exact & np.isin(lower, (-1, 0)), lower, -np.inf)
    return lows.max(axis=0), np.where(is_exact & (upper == 1), upper, np.inf).min(axis=0)


def _aligned(given: Iterable[pd.DataFrame]) -> list[pd.DataFrame]:
    """Check that the tables can be pooled, and return them with the first one's order of rows."""
    tables = [given] if isinstance(given, pd.DataFrame) else given
    tables = list(tables.values() if isinstance(tables, Mapping) else tables)
    if not all(isinstance(table, pd.DataFrame) for table in tables):
        raise TypeError("pool takes tables. Give [model.coef_table() for model in models].")
    if len(tables) < 2:
        raise ValueError("pool needs a list with a table from each of several imputed data sets.")
    tables = list(map(with_labels_as_index, tables))
    tables = with_last_labels(tables, [*_COLUMNS, "edf", "df", "fmi"])
    rows = tables[0].index
    for number, table in enumerate(tables, 1):
        if "estimate" not in table or "std_error" not in table or table["std_error"].isna().all():
            raise ValueError(
                f"Table {number} lacks estimates with standard errors. Give tables with the "
                "columns of coef_table, from fits with no lasso."
            )
        if table.attrs.get("simultaneous"):
            raise ValueError("Simultaneous bands cannot be pooled. Give pointwise intervals.")
        if table.index.equals(rows):
            continue
        differing = table.index.symmetric_difference(rows)
        if len(differing) or not rows.is_unique:
            raise ValueError(
                f"Tables 1 and {number} differ in the rows {listed(differing.tolist())}. Fit the "
                "same model to each data set, with the same factor levels."
            )
    check_same_origin(tables)
    return [table if table.index.equals(rows) else table.loc[rows] for table in tables]

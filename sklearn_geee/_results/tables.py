"""A fitted model's tables of estimates and intervals, each with its diagnostics' messages."""

import re
from collections.abc import Collection, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from sklearn_geee._checks import check_flag, check_probability
from sklearn_geee._columns.memory import check_room
from sklearn_geee._columns.times import TimeScale
from sklearn_geee._core.result import Estimates, Result, ResultWithoutCovariance
from sklearn_geee._dropout.weights import DropoutFit
from sklearn_geee._fixed_effects.diagnostics import FixedEffectsFit
from sklearn_geee._inference.intervals import (
    EstimateRange,
    IntervalChoice,
    Intervals,
    LinearFunctions,
    compute_intervals,
)
from sklearn_geee._inference.terms import Hypothesis, labelled_contrast
from sklearn_geee._input.dataset import Cases, refuse_dask
from sklearn_geee._results.diagnostics import (
    diagnose,
    interval_messages,
    unsupported_term_messages,
    warn_once,
)
from sklearn_geee._results.model import FittedModel
from sklearn_geee._typing import Array, Data
from sklearn_geee.exceptions import InferenceWarning, warn

_Value = TypeVar("_Value")

# The keys of `attrs` in which tables to be pooled must agree, and those in which they should.
_MUST_AGREE = ("curve", "tau", "quantile", "link", "level")
_SHOULD_AGREE = ("family", "response", "feature", "fixed_effects", "interval")


@dataclass(frozen=True)  # a NamedTuple cannot be generic in Python 3.10
class Reported(Generic[_Value]):
    """A table or a test, with the messages that a caller gives as a warning or as summary notes."""

    value: _Value
    messages: list[str]

    def __iter__(self) -> Iterator[Any]:
        return iter((self.value, self.messages))

    def warned(self, model: FittedModel | None = None) -> _Value:
        """Give the messages as one warning, and return the value.

        A table's messages include those about the fit. A test's do not, so pass `model` for those.
        """
        about_fit = [] if model is None else list(diagnose(model.context, "table"))
        warn_once(about_fit + self.messages)
        return self.value


def coefficient_report(
    model: FittedModel,
    level: float = 0.95,
    interval: str | None = None,
    exponentiate: bool = False,
    shown: Sequence[str] | None = None,
) -> Reported[pd.DataFrame]:
    """Return the table of all terms. Only the intervals of the terms in `shown` are checked."""
    result, names, choice = model.result, model.reader.names, model.interval_choice(interval)
    result.refuse_if_for_prediction()
    functions = LinearFunctions.of_terms(result)
    intervals = compute_intervals(result, functions, level, choice, band_by_row=True)
    table = make_table(result, make_index(model.outer_level, names, "term"), intervals)
    table.attrs.update(_origin_of(model, choice))
    # The search for a quantile level moves the intercept most of all, so it is checked too.
    checked = model.slopes if model.quantile_levels is None else result.testable_terms()
    slopes = [term for term in checked if shown is None or names[term] in shown]
    slope_names = [names[term] for term in slopes]
    about_intervals = interval_messages(result, functions.rows(slopes), choice, slope_names)
    if choice.is_skewed:
        about_intervals += unsupported_term_messages(model.context, shown)
    if check_flag("exponentiate", exponentiate):
        table = exponentiated(table)
    messages = [*diagnose(model.context, "table"), *about_intervals]
    return Reported(one_row_per_smooth(table, result), messages)


def contrast_report(
    model: FittedModel, hypothesis: Hypothesis, level: float, interval: str | None
) -> Reported[pd.DataFrame]:
    """Return the table of the linear combinations of coefficients in `hypothesis`."""
    result, choice = model.result, model.interval_choice(interval)
    contrast, labels, is_per_tau = labelled_contrast(hypothesis, model.reader.terms, result.taus)
    model.refuse_smooths(contrast.nonzero()[2].tolist())
    spans_taus = (contrast.any(axis=2).sum(axis=1) > 1).any()
    if spans_taus and not choice.is_skewed:
        result.check_joint()
    index = make_index(model.rounded_outer_level if is_per_tau else None, labels, "contrast")
    functions = LinearFunctions.across_taus(result, contrast)
    return function_report(model, functions, index, level, choice, EstimateRange())


def difference_report(
    model: FittedModel, X: Data, baseline: Data, level: float, interval: str | None
) -> Reported[pd.DataFrame]:
    """Return the table of the predictions for X less those for `baseline`, row by row."""
    for data in (X, baseline):
        refuse_dask(data, "predict_difference")
    values, gradients = model.linearized(model.read(X))
    baseline_values, baseline_gradients = model.linearized(model.read(baseline))
    n_rows, n_baseline_rows = values.shape[1], baseline_values.shape[1]
    if n_baseline_rows not in (1, n_rows):
        raise ValueError(
            f"X has {n_rows} rows and baseline has {n_baseline_rows}. Give baseline as many rows "
            "as X, or a single row."
        )
    functions = LinearFunctions.at_each_tau(
        model.result, values - baseline_values, gradients - baseline_gradients
    )
    labels = X.index if isinstance(X, pd.DataFrame) else pd.RangeIndex(n_rows)
    index = make_index(model.outer_level, labels, labels.name or "row")
    choice = model.interval_choice(interval)
    return function_report(model, functions, index, level, choice, model.range_of_differences)


def curve_bands(
    model: FittedModel, cases: Cases, level: float, choice: IntervalChoice
) -> tuple[list[Array], list[str]]:
    """Return the lower and upper limits of the curves, each (rows, curves), and the messages."""
    values, gradients = model.linearized(cases)
    functions = LinearFunctions.at_each_tau(model.result, values, gradients)
    table, messages = function_report(
        model, functions, pd.RangeIndex(values.size), level, choice, model.range
    )
    limits = [table[edge].to_numpy().reshape(values.shape).T for edge in ("lower", "upper")]
    if model.quantile_levels is not None:
        limits = [model.in_rising_order(values.T, limit) for limit in limits]
    return limits, messages


def function_report(
    model: FittedModel,
    functions: LinearFunctions,
    index: pd.Index,
    level: float,
    choice: IntervalChoice,
    within: EstimateRange,
) -> Reported[pd.DataFrame]:
    """Return the table of any linear functions of the coefficients, labelled by `index`."""
    result = model.result
    result.refuse_if_for_prediction()
    if choice.is_simultaneous:
        # Each row has copies of its gradient in all of θ, and of its statistic in a batch of draws.
        n_bytes = 8 * len(index) * (5 * result.theta.size + 2048)
        remedy = "Ask for fewer rows, or for pointwise intervals"
        check_room(n_bytes, f"a simultaneous band over {len(index):,} estimates", remedy)
    table = make_table(result, index, compute_intervals(result, functions, level, choice, within))
    table.attrs.update(_origin_of(model, choice), scale=within.link.name)
    messages = [*diagnose(model.context, "table"), *interval_messages(result, functions, choice)]
    return Reported(table, messages)


def dropout_table(fit: DropoutFit, time_scale: TimeScale | None, level: float) -> pd.DataFrame:
    """Return the coefficients of the continuation model, with normal Wald intervals."""
    if fit.from_entry or time_scale is None:  # the visits are then plain numbers
        time_scale = TimeScale()
    visits = [f"visit {label}" for label in time_scale.labels(fit.visits)]
    index = pd.Index([*visits, *fit.names], name="term")
    estimates = Estimates(fit.estimates, fit.std_errors)
    margin = ndtri(0.5 + check_probability("level", level) / 2) * fit.std_errors
    p_values = 2 * ndtr(-abs(estimates.statistics))
    limits = fit.estimates - margin, fit.estimates + margin
    return make_table(None, index, Intervals(estimates, p_values, *limits, level))


def make_index(curves: pd.Index | None, labels: Iterable[object], name: Hashable) -> pd.Index:
    """Return an index of `labels`, repeated under each of `curves` if those are given."""
    index = pd.Index(labels, name=name, tupleize_cols=False)
    if curves is None:
        return index
    return pd.MultiIndex.from_product(
        [curves, index], names=[unique_level_name(curves.name, [name]), name]
    )


def make_table(result: Result | None, index: pd.Index, intervals: Intervals) -> pd.DataFrame:
    """Return the intervals as a table with the columns of `coef_table`.

    Its `attrs` hold what `pool` needs: the confidence level, the scale on which the intervals were
    made, and any bounds. If `result` has a penalty or fixed effects, the table says so in the name
    of its columns, which pandas prints.
    """
    columns = {
        "estimate": intervals.estimates.values,
        "std_error": intervals.estimates.std_errors,
        "statistic": intervals.estimates.statistics,
        "p_value": intervals.p_values,
        "lower": intervals.lower,
        "upper": intervals.upper,
    }
    table = pd.DataFrame({name: column.ravel() for name, column in columns.items()}, index=index)
    table.attrs.update(level=float(intervals.level), scale="identity")
    if np.isfinite(intervals.bounds).any():
        table.attrs["bounds"] = intervals.bounds
    if intervals.is_simultaneous:
        table.attrs["simultaneous"] = True
    if result is not None and result.alpha:
        caption = "penalised: intervals ignore shrinkage bias"
        if isinstance(result, ResultWithoutCovariance):
            cause = "terms selected by the penalty" if result.l1_ratio else "more columns than rows"
            caption = f"no p-values: {cause}"
        table.attrs["note"] = table.columns.name = caption
    elif result is not None and (effects := result.extension(FixedEffectsFit)) is not None:
        table.attrs["note"] = table.columns.name = f"fixed effects: {', '.join(effects.names)}"
    return table


def origin(result: Result, curves: pd.Index | None, interval: str) -> dict[Hashable, object]:
    """Return the `attrs` that say what a table estimates, where its rows' labels do not.

    `curves` holds the model's τ or quantile levels, and is None if they are unknown.
    """
    effects = result.extension(FixedEffectsFit)
    facts: dict[Hashable, object] = {
        "link": result.family.link_name,
        "family": result.family.name,
        "fixed_effects": "none" if effects is None else ", ".join(sorted(effects.names)),
        "interval": interval,
    }
    if curves is not None:
        facts["curve"] = "expectile" if curves.name == "tau" else "quantile"
        if len(curves) == 1:
            facts[curves.name] = float(f"{curves[0]:.14g}")  # 0.1 + 0.2 is then 0.3.
    return facts


def _origin_of(model: FittedModel, choice: IntervalChoice) -> dict[Hashable, object]:
    """Return `origin`, with the form of a formula's response, such as "np.log(y)".

    Every column is called y in that form, because each imputation may have a column of its own.
    """
    facts = origin(model.result, model.curves, choice.kind)
    if (left := model.reader.response) is not None:
        names = "|".join(map(re.escape, sorted(left.columns, key=len, reverse=True)))
        facts["response"] = re.sub(rf"(?<!\w)`?(?:{names})`?(?!\w)", "y", ":".join(left.factors))
    return facts


def check_same_origin(tables: Sequence[pd.DataFrame]) -> None:
    """Raise or warn if tables to be pooled record different facts. A lost fact is passed over."""
    facts, rows = [dict(table.attrs) for table in tables], tables[0].index
    is_numbered = len(rows) > 1 and rows.name is None and rows.equals(pd.RangeIndex(len(rows)))
    if is_numbered and not any(facts):
        warn(
            "The tables' rows have no labels, so they are matched by position. Keep the index when "
            "you save a table. If the order is right, name the index with rename_axis('row').",
            InferenceWarning,
        )
    for table, of_table in zip(tables, facts, strict=True):
        names = [name for name in table.index.names if name not in ("index", "Unnamed: 0")]
        if names and None not in names:
            of_table["row labels"] = names
    for key in (*_MUST_AGREE, *_SHOULD_AGREE, "row labels"):
        known = [(number, fact[key]) for number, fact in enumerate(facts, 1) if key in fact]
        if (other := next((pair for pair in known if pair[1] != known[0][1]), None)) is None:
            continue
        message = (
            f"Tables {known[0][0]} and {other[0]} differ in their {key}: {known[0][1]!r} and "
            f"{other[1]!r}. Rubin's rules need the same analysis of each imputed data set, so make "
            "all the tables in the same way."
        )
        if key in _MUST_AGREE:
            raise ValueError(message)
        warn(message, InferenceWarning)
        return


def unique_level_name(name: Hashable, taken: Collection[Hashable]) -> str:
    """Return `name` for a level of an index, in brackets if a user's column has taken it."""
    text = str(name)
    while text in taken:
        text = f"({text})"
    return text


def one_row_per_smooth(table: pd.DataFrame, result: Result) -> pd.DataFrame:
    """Collapse the rows of each smooth in a table of all terms into one, with only its `edf`."""
    if not result.penalized_terms:
        return table
    edf = np.full((len(result.taus), len(result.in_penalized_term)), np.nan)
    edf[:, [curve.first for curve in result.penalized_terms]] = result.edf.T
    is_shown = np.ones(edf.shape, dtype=bool)
    is_shown[:, [term for curve in result.penalized_terms for term in curve.columns[1:]]] = False
    table = table.assign(edf=edf.ravel())
    table.loc[np.tile(result.in_penalized_term, len(edf)), table.columns[:-1]] = np.nan
    table = table[is_shown.ravel()]
    if isinstance(table.index, pd.MultiIndex):
        table.index = table.index.remove_unused_levels()
    return table


def with_effective_clusters(table: pd.DataFrame, result: Result) -> pd.DataFrame:
    """Add each term's effective number of clusters to a table of the terms other than smooths."""
    if result.effective_clusters is None:
        return table
    effective = np.where(result.basis.aliased, np.nan, result.effective_clusters)
    return table.assign(
        effective_clusters=np.tile(effective[~result.in_penalized_term], len(result.taus))
    )


def exponentiated(table: pd.DataFrame) -> pd.DataFrame:
    """Return the table on the ratio scale, with delta-method standard errors exp(b)·se(b)."""
    with np.errstate(over="ignore"):
        ratios = {name: np.exp(table[name]) for name in ("estimate", "lower", "upper")}
    table = table.assign(**ratios, std_error=ratios["estimate"] * table["std_error"])
    table.attrs["scale"] = "ratio"
    return table


def with_labels_as_index(table: pd.DataFrame) -> pd.DataFrame:
    """Move row labels back into the index, if `reset_index` or `read_csv` made columns of them."""
    labels = list(table.columns[: list(table).index("estimate")]) if "estimate" in table else []
    if "term" in labels and labels[0] == "Unnamed: 0" and table[labels[0]].dtype.kind == "i":
        table = table.drop(columns=labels.pop(0))  # It holds the rows' numbers in a file.
    return table.set_index(labels) if labels and table.index.names == [None] else table


def with_last_labels(tables: list[pd.DataFrame], figures: Collection[str]) -> list[pd.DataFrame]:
    """Add label columns to each index, unless it identifies the rows. No `figures` are labels."""
    index = tables[0].index
    is_position = index.dtype.kind in "iu" and index.name in (None, "index", "Unnamed: 0")
    if index.is_unique and not is_position:
        return tables
    labels = [name for name in tables[0] if name not in figures and _is_label(name, tables)]
    if not labels:
        return tables
    return [table.set_index(labels, append=not is_position) for table in tables]


def _is_label(name: Hashable, tables: list[pd.DataFrame]) -> bool:
    """Return whether a column names rows, unlike a figure, stars or the imputation's number."""
    if not all(name in table for table in tables):
        return False
    texts = [sorted(map(str, table[name])) for table in tables]
    if name in ("term", "tau"):
        return True
    if len(set(texts[0])) < 2 or all(text.strip("*.+ ") in ("", "nan", "ns") for text in texts[0]):
        return False
    if tables[0][name].dtype.kind != "O":
        return tables[0][name].dtype.kind != "b" and all(text == texts[0] for text in texts)
    return any(any(map(str.isalpha, text)) for text in set(texts[0]).intersection(*texts))


# The package maketables reads a model through attributes, whose values come from what follows.
_MAKETABLES_COLUMNS = {
    "estimate": "b",
    "std_error": "se",
    "statistic": "t",
    "p_value": "p",
    "lower": "ci95l",
    "upper": "ci95u",
}
MAKETABLES_STATISTICS = {
    "tau": "Expectile",
    "quantile": "Quantile",
    "n_clusters": "Clusters",
    "correlation": "Correlation",
    "cic": "CIC",
}


def maketables_table(table: pd.DataFrame) -> pd.DataFrame:
    """Return a `coef_table` under maketables' names. A grid's τ goes into the row labels."""
    if "edf" in table:  # a smooth has no estimate, so its edf is shown instead
        smooths = table.index.get_level_values(-1)[table["edf"].notna()]
        table = table.assign(estimate=table["estimate"].fillna(table["edf"])).drop(columns="edf")
        table = table.rename({name: f"{name}, edf" for name in smooths})
    if table.index.nlevels == 2:
        name = table.index.names[0]
        table = table.set_axis([f"{term} ({name} = {curve:.10g})" for curve, term in table.index])
    return table.rename(columns=_MAKETABLES_COLUMNS).rename_axis(index="Coefficient", columns=None)


def maketables_response(model: FittedModel) -> str:
    """Return the name of the dependent variable."""
    return model.reader.response_name or "y"


def maketables_fixed_effects(model: FittedModel) -> str | None:
    """Return the absorbed effects, as in "unit+year", or None if there are none."""
    absorbed = model.result.extension(FixedEffectsFit)
    return None if absorbed is None else "+".join(absorbed.names)


def maketables_covariance(model: FittedModel) -> dict[str, str]:
    """Return the kind of covariance, or of interval if that is skew-corrected."""
    kind = "skew_corrected" if model.interval_choice().is_skewed else model.result.cov_type
    return {"vcov_type": kind.replace("_", "-")}


def maketables_default_statistics(model: FittedModel) -> list[str]:
    """Return the keys of the statistics that a table shows by default."""
    return [str(model.curves.name), "N", "n_clusters"]


def maketables_statistic(model: FittedModel, key: str) -> str | float | None:
    """Return the statistic with this key, or None if the model has no such statistic."""
    result = model.result
    statistics: dict[str, str | float] = {
        "N": result.n_rows,
        "n_clusters": result.n_clusters,
        str(model.curves.name): ", ".join(f"{curve:.10g}" for curve in model.curves),
        "correlation": result.expectiles[0].correlation.name,
        "cic": result.criterion("cic"),
    }
    return statistics.get(key)

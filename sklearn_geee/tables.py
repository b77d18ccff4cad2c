"""Tables for a paper: models side by side, and estimates pooled over imputed data sets."""

import re
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import TypeAlias

import pandas as pd
from sklearn.base import BaseEstimator

from sklearn_geee._checks import check_count, check_flag, check_option, listed
from sklearn_geee._columns.memory import check_room
from sklearn_geee._core.result import Result
from sklearn_geee._estimators.unwrap import unwrap_estimator
from sklearn_geee._fixed_effects.diagnostics import FixedEffectsFit
from sklearn_geee._inference.terms import TermNames, common_names, find_among
from sklearn_geee._results.diagnostics import warn_once
from sklearn_geee._results.maketables import (
    MAKETABLES_STATISTICS,
    maketables_covariance,
    maketables_default_statistics,
    maketables_fixed_effects,
    maketables_response,
    maketables_statistic,
    maketables_table,
)
from sklearn_geee._results.model import FittedModel
from sklearn_geee._results.pooling import pool
from sklearn_geee._results.rendering import as_text
from sklearn_geee._results.tables import coefficient_report

__all__ = ["for_latex", "pool", "regression_table"]

Models: TypeAlias = BaseEstimator | Sequence[BaseEstimator] | Mapping[Hashable, BaseEstimator]
# A column of a regression table is a model's label, one of its curves, and that curve's table.
_Columns: TypeAlias = list[tuple[Hashable, FittedModel, pd.DataFrame]]

_FOOTER_ROWS = ("Fixed effects", "Rows", "Clusters")
_LATEX = {
    **{mark: "\\" + mark for mark in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
}
# The writers of Excel files store such text as a formula, an array formula or an error value.
_EXCEL_CODE = re.compile(r"=|\{=|#(NULL!|DIV/0!|VALUE!|REF!|NAME\?|NUM!|N/A)$")


def regression_table(
    models: Models,
    *,
    terms: TermNames | None = None,
    uncertainty: str = "interval",
    level: float = 0.95,
    interval: str | None = None,
    exponentiate: bool = False,
    decimals: int | None = None,
    counts: bool = True,
    labels: Mapping[str, str] | None = None,
) -> pd.DataFrame:
    """Tabulate terms down and expectiles or models across, as text for pandas' exports.

    A label that Excel would take for a formula, such as one that starts with "=", gets a space in
    front. `to_html()` escapes the labels. For LaTeX use `for_latex(table).to_latex()`, because
    `to_latex(escape=True)` leaves "<", ">" and "|", which LaTeX's default font misprints.

    Parameters
    ----------
    models : estimator, list of them, or dict of label to estimator
        Fitted estimators: alone, at the end of a Pipeline, in a search or in a FrozenEstimator.
    terms : name or list of names, default=None
        The rows, in this order. By default all.
    uncertainty : {"interval", "std_error"}, default="interval"
        What stands in brackets after each estimate.
    level, interval, exponentiate
        As in `coef_table`. If only some of the models have a link, only those are exponentiated.
    decimals : int, default=None
        By default those at which the smallest standard error shows two digits.
    counts : bool, default=True
        End with the numbers of rows and of clusters.
    labels : dict of str to str, default=None
        What to call the rows, by term.

    Returns
    -------
    DataFrame of str

    Examples
    --------
    >>> from sklearn_geee import ExpectileGridRegressor
    >>> from sklearn_geee.datasets import make_panel
    >>> data = make_panel(gamma=0.3, as_frame=True, random_state=0)
    >>> grid = ExpectileGridRegressor(taus=(0.1, 0.9)).fit(data.X, data.y, groups=data.groups)
    >>> regression_table(grid, terms="x2", interval="skew_corrected", decimals=1)
    tau                  0.1             0.9
    x2        1.0 (0.9, 1.1)  1.4 (1.3, 1.6)
    Rows                 400             400
    Clusters             100             100
    """
    check_option("uncertainty", uncertainty, ("interval", "std_error"))
    decimals = None if decimals is None else check_count("decimals", decimals, 0)
    if not isinstance(labels, Mapping | None):
        raise TypeError(f"labels must be a dict such as {{'arm': 'Therapy'}}; got {labels!r}.")
    fitted = _fitted_by_label(models)
    names = _row_names(list(fitted.values()), terms)
    columns = _columns(fitted, level, interval, exponentiate, names)
    _, curves, tables = zip(*columns, strict=True)

    # Models may spell one interaction in different ways, and it must still get a single row.
    common = common_names([model.reader.terms for model in fitted.values()])
    names = list(dict.fromkeys(common[name] for name in names))
    body = _body([table.rename(common) for table in tables], names, uncertainty, decimals)
    footer = _footer([curve.result for curve in curves], check_flag("counts", counts))

    text = pd.concat([body, *footer]).set_axis(_header(columns, models), axis=1).rename_axis(None)
    text = text.rename(_row_labels(labels or {}, list(fitted.values()), common))
    text = _with_text_changed(text, _keep_as_text)
    text.attrs = next((table.attrs for table in tables if "note" in table.attrs), tables[0].attrs)
    return text


def for_latex(
    models: Models | pd.DataFrame, *, interval: str | None = None, exponentiate: bool = False
) -> list[object] | pd.DataFrame:
    """Escape labels for LaTeX: those of a table, or those of models for maketables' `ETable`.

    A table may be any DataFrame, such as that of `regression_table` or `average_effects`. Write the
    result with `to_latex()`, and without `escape=True`, which would escape it a second time.

    A fitted estimator can go into `ETable` as it is, which suits Word and HTML. But maketables
    writes labels into LaTeX unchanged, where a name such as "dose_mg" or "R&D" is code.

    Parameters
    ----------
    models : DataFrame, estimator, list of estimators, or dict of label to estimator
    interval, exponentiate
        As in `coef_table`. They apply only to estimators.

    Returns
    -------
    DataFrame or list
        A copy of the table, or a list with a model for each expectile.

    Examples
    --------
    >>> import pandas as pd
    >>> print(for_latex(pd.DataFrame({"share": [0.2]}, ["age <18"])).index[0])
    age \\textless{}18
    """
    if isinstance(models, pd.DataFrame):
        if interval is not None or exponentiate:
            raise ValueError(
                "interval and exponentiate cannot change a finished table. Pass them to the "
                "function that makes it."
            )
        return _with_text_changed(models, _escape)
    columns = _columns(_fitted_by_label(models), 0.95, interval, exponentiate)
    return [_LatexColumn(model, table) for _, model, table in columns]


def _fitted_by_label(models: Models) -> dict[Hashable, FittedModel]:
    """Return the fitted models by label. Those without labels are called "(1)", "(2)" and so on."""
    if not isinstance(models, Mapping):
        estimators = models if isinstance(models, Sequence) else [models]
        models = {f"({number})": estimator for number, estimator in enumerate(estimators, 1)}
    if not models:
        raise ValueError("models is empty. Give at least one fitted estimator.")
    return {label: unwrap_estimator(estimator).model for label, estimator in models.items()}


def _row_names(models: list[FittedModel], terms: TermNames | None) -> list[str]:
    """Return the names of the rows that `terms` selects, or by default of all the models' rows."""
    if terms is None:
        return list(dict.fromkeys(name for model in models for name in model.reader.shown_names))
    return find_among([model.reader.terms for model in models], terms)


def _columns(
    fitted: dict[Hashable, FittedModel],
    level: float,
    interval: str | None,
    exponentiate: bool,
    shown: list[str] | None = None,
) -> _Columns:
    """Return a column for each curve of each model, and give all their messages as one warning."""
    columns, all_messages = [], []
    linked = [
        label for label, model in fitted.items() if model.result.family.link_name != "identity"
    ]
    for label, model in fitted.items():
        is_ratio = exponentiate if label in linked or not linked else False
        table, messages = coefficient_report(model, level, interval, is_ratio, shown)
        prefix = f"Model {label}: " if len(fitted) > 1 else ""
        all_messages += [prefix + message for message in messages]
        for index, curve in enumerate(model.curves):
            rows = table.loc[curve] if model.is_grid else table
            columns.append((label, model.at(index), rows))
    warn_once(all_messages)
    return columns


def _body(
    tables: list[pd.DataFrame], names: list[str], uncertainty: str, decimals: int | None
) -> pd.DataFrame:
    """Return the cells "estimate (uncertainty)", with a row per name and a column per table."""
    numbers = pd.concat(tables, keys=range(len(tables)))
    n_bytes = 12 * len(numbers) * (decimals or 0)  # a few copies of the four numbers in a row
    check_room(n_bytes, f"numbers with {decimals} decimals", "Lower decimals")
    text = as_text(numbers[numbers.index.isin(names, level=1)], decimals)
    spread = (
        text["std_error"] if uncertainty == "std_error" else text["lower"] + ", " + text["upper"]
    )
    cells = text["estimate"] + (" (" + spread + ")").mask(text["std_error"] == "-", "")
    if "edf" in numbers:
        edf = numbers["edf"].reindex(cells.index)
        cells = cells.mask(edf.notna(), edf.map("edf {:.1f}".format))
    return cells.unstack(0).reindex(index=names, columns=range(len(tables))).fillna("")


def _footer(results: list[Result], counts: bool) -> list[pd.DataFrame]:
    """Return the rows below the terms: any fixed effects, and the counts if they are asked for."""
    footer = []
    absorbed = [result.extension(FixedEffectsFit) for result in results]
    if any(absorbed):
        names = [", ".join(effects.names) if effects else "" for effects in absorbed]
        footer.append(pd.DataFrame([names], ["Fixed effects"]))
    if counts:
        n_rows = [f"{result.n_rows:,}" for result in results]
        n_clusters = [f"{result.n_clusters:,}" for result in results]
        footer.append(pd.DataFrame([n_rows, n_clusters], ["Rows", "Clusters"]))
    return footer


def _header(columns: _Columns, models: Models) -> pd.Index:
    """Return the column labels by model and curve, without a level that tells none apart."""
    labels = [label for label, _, _ in columns]
    curves = [model.curves for _, model, _ in columns]
    names = list(dict.fromkeys(curve.name for curve in curves))
    texts = [f"{curve[0]:.10g}" for curve in curves]
    if len(names) > 1:  # expectiles stand beside quantiles
        texts = [f"{curve.name} {text}" for curve, text in zip(curves, texts, strict=True)]
    name = names[0] if len(names) == 1 else "curve"
    header = pd.MultiIndex.from_tuples(zip(labels, texts, strict=True), names=["model", name])
    if not isinstance(models, Mapping | Sequence):
        return header.droplevel(0)
    return header.droplevel(1) if len(header) == len(models) and len(set(texts)) == 1 else header


def _row_labels(
    labels: Mapping[str, str], models: list[FittedModel], common: dict[str, str]
) -> dict[str, str]:
    """Return `labels` keyed by the names of the rows, however the user wrote an interaction."""
    by_row, terms = {}, [model.reader.terms for model in models]
    for term, label in labels.items():
        names = [term] if term in _FOOTER_ROWS else find_among(terms, term, "labels")
        names = list(dict.fromkeys(common.get(name, name) for name in names))
        if len(names) > 1:
            raise ValueError(f"{term!r} has the rows {listed(names)}. Give each its own label.")
        by_row[names[0]] = label
    return by_row


class _LatexColumn:
    """One curve of a model as maketables reads it, with its labels escaped for LaTeX."""

    __maketables_stat_labels__ = MAKETABLES_STATISTICS

    def __init__(self, model: FittedModel, table: pd.DataFrame) -> None:
        self._model = model
        self.__maketables_coef_table__ = maketables_table(table).rename(index=_escape)
        self.__maketables_depvar__ = _escape(maketables_response(model))
        self.__maketables_fixef_string__ = _escape(maketables_fixed_effects(model) or "") or None
        self.__maketables_vcov_info__ = maketables_covariance(model)
        self.__maketables_default_stat_keys__ = maketables_default_statistics(model)

    def __maketables_stat__(self, key: str) -> str | float | None:
        return maketables_statistic(self._model, key)


def _with_text_changed(table: pd.DataFrame, change: Callable[[str], str]) -> pd.DataFrame:
    """Return a copy with `change` applied to the text of its cells, labels and names of axes."""

    def changed(value: object) -> object:
        text = str(value) if isinstance(value, pd.Interval) else value
        return change(text) if isinstance(text, str) and change(text) != text else value

    table = table.map(changed).rename(index=changed, columns=changed)
    return table.rename_axis(index=changed, columns=changed)


def _keep_as_text(label: str) -> str:
    """Return the label with a space in front, if a spreadsheet would not read it as text."""
    return f" {label}" if _EXCEL_CODE.match(label) else label


def _escape(label: str) -> str:
    """Return the LaTeX code that prints the label as it is.

    Empty braces keep two hyphens from becoming a dash, and keep a first "[" or "*" from being read
    as an argument of the command that ends the row before.
    """
    return re.sub(r"(?<=-)(?=-)|^(?=\s*[\[*])", "{}", label.translate(str.maketrans(_LATEX)))

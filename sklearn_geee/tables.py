"""Tables for a paper."""

from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import pandas as pd
from sklearn.base import BaseEstimator

from sklearn_geee._checks import check_count, check_flag, check_option, listed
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

_OWN_ROWS = ("Fixed effects", "Rows", "Clusters")
_LATEX = {
    **{mark: "\\" + mark for mark in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
}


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
    """Terms down, and expectiles or models across, as text that is ready for pandas' exports.

    Labels are left as they are. `to_html()` escapes them, and so does `to_latex(escape=True)`.

    Parameters
    ----------
    models : estimator, list of them, or dict of label to estimator
        Fitted ones: alone, at the end of a Pipeline, in a search or in a FrozenEstimator.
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
    found = _found(models)
    names = _rows(list(found.values()), terms)
    columns = _columns(found, level, interval, exponentiate, names)
    common = common_names([model.reader.terms for model in found.values()])
    names = list(dict.fromkeys(common[name] for name in names))
    tables = [column.table.rename(common) for column in columns]
    numbers = pd.concat(tables, keys=range(len(columns)))
    text = as_text(numbers[numbers.index.isin(names, level=1)], decimals)
    spread = (
        text["std_error"] if uncertainty == "std_error" else text["lower"] + ", " + text["upper"]
    )
    cells = text["estimate"] + (" (" + spread + ")").mask(text["std_error"] == "-", "")
    if "edf" in numbers:
        edf = numbers["edf"].reindex(cells.index)
        cells = cells.mask(edf.notna(), edf.map("edf {:.1f}".format))
    table = cells.unstack(0).reindex(index=names, columns=range(len(columns))).fillna("")
    results = [column.model.result for column in columns]
    absorbed = [result.extension(FixedEffectsFit) for result in results]
    if any(absorbed):
        effects = [", ".join(record.names) if record else "" for record in absorbed]
        table = pd.concat([table, pd.DataFrame([effects], ["Fixed effects"])])
    if check_flag("counts", counts):
        sizes = [[f"{one.n_rows:,}" for one in results], [f"{one.n_clusters:,}" for one in results]]
        table = pd.concat([table, pd.DataFrame(sizes, ["Rows", "Clusters"])])
    table = table.set_axis(_heads(columns, models), axis=1).rename_axis(None)
    table = table.rename(_row_labels(labels or {}, list(found.values()), common))
    table.attrs = next((column.table.attrs for column in columns if column.table.attrs), {})
    return table


def for_latex(
    models: Models, *, interval: str | None = None, exponentiate: bool = False
) -> list[object]:
    """The models for maketables' `ETable`, one for each expectile, with labels escaped for LaTeX.

    A fitted estimator can go into `ETable` as it is, which suits Word and HTML. But maketables
    writes labels into LaTeX unchanged, where a name such as "dose_mg" or "R&D" is code.

    Parameters
    ----------
    models : estimator, list of them, or dict of label to estimator
    interval, exponentiate
        As in `coef_table`.

    Returns
    -------
    list
    """
    columns = _columns(_found(models), 0.95, interval, exponentiate)
    return [_LatexColumn(column) for column in columns]


class _Column(NamedTuple):
    label: Hashable  # of the model
    model: FittedModel  # one of its curves
    table: pd.DataFrame  # of its terms


def _found(models: Models) -> dict[Hashable, FittedModel]:
    """By label."""
    if not isinstance(models, Mapping):
        several = models if isinstance(models, Sequence) else [models]
        models = {f"({number})": one for number, one in enumerate(several, 1)}
    if not models:
        raise ValueError("models is empty. Give at least one fitted estimator.")
    return {label: unwrap_estimator(estimator).model for label, estimator in models.items()}


def _columns(
    found: dict[Hashable, FittedModel],
    level: float,
    interval: str | None,
    exponentiate: bool,
    shown: list[str] | None = None,
) -> list[_Column]:
    """One for each curve of each model, with one warning for them all."""
    columns, said = [], []
    has_link = {label: one.result.family.link_name != "identity" for label, one in found.items()}
    for label, model in found.items():
        is_ratio = exponentiate if has_link[label] or not any(has_link.values()) else False
        table, cautions = coefficient_report(model, level, interval, is_ratio, shown)
        said += [f"Model {label}: {one}" if len(found) > 1 else one for one in cautions]
        for index, curve in enumerate(model.curves):
            rows = table.loc[curve] if model.is_grid else table
            columns.append(_Column(label, model.at(index), rows))
    warn_once(said)
    return columns


def _heads(columns: list[_Column], models: Models) -> pd.Index:
    """By model and curve, without a level that says nothing."""
    curves = [column.model.curves for column in columns]
    names = list(dict.fromkeys(curve.name for curve in curves))
    texts = [f"{curve[0]:.10g}" for curve in curves]
    if len(names) > 1:
        texts = [f"{curve.name} {text}" for curve, text in zip(curves, texts, strict=True)]
    labels = [column.label for column in columns]
    name = names[0] if len(names) == 1 else "curve"
    heads = pd.MultiIndex.from_tuples(zip(labels, texts, strict=True), names=["model", name])
    if not isinstance(models, Mapping | Sequence):
        return heads.droplevel(0)
    return heads.droplevel(1) if len(heads) == len(models) and len(set(texts)) == 1 else heads


def _rows(models: list[FittedModel], wanted: TermNames | None) -> list[str]:
    if wanted is None:
        return list(dict.fromkeys(name for model in models for name in model.reader.shown_names))
    return find_among([model.reader.terms for model in models], wanted)


def _row_labels(
    labels: Mapping[str, str], models: list[FittedModel], common: dict[str, str]
) -> dict[str, str]:
    """By the names that the rows have, however the user wrote an interaction."""
    found, terms = {}, [model.reader.terms for model in models]
    for term, label in labels.items():
        names = [term] if term in _OWN_ROWS else find_among(terms, term, "labels")
        if len(names := list(dict.fromkeys(common.get(name, name) for name in names))) > 1:
            raise ValueError(f"{term!r} has the rows {listed(names)}. Give each its own label.")
        found[names[0]] = label
    return found


class _LatexColumn:
    __maketables_stat_labels__ = MAKETABLES_STATISTICS

    def __init__(self, column: _Column) -> None:
        model = self._model = column.model
        self.__maketables_coef_table__ = maketables_table(column.table).rename(index=_escape)
        self.__maketables_depvar__ = _escape(maketables_response(model))
        self.__maketables_fixef_string__ = _escape(maketables_fixed_effects(model) or "") or None
        self.__maketables_vcov_info__ = maketables_covariance(model)
        self.__maketables_default_stat_keys__ = maketables_default_statistics(model)

    def __maketables_stat__(self, key: str) -> str | float | None:
        return maketables_statistic(self._model, key)


def _escape(label: str) -> str:
    return label.translate(str.maketrans(_LATEX))

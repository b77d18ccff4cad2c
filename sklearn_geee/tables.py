"""Tables for a paper."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import pandas as pd

from sklearn_geee._checks import check_count, check_flag, check_option
from sklearn_geee._estimators.maketables import plugin_table
from sklearn_geee._fitted.model import FittedModel, fitted_model
from sklearn_geee._inference.terms import find_among
from sklearn_geee._report.cells import as_text

__all__ = ["for_latex", "regression_table"]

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
    models: Any,
    *,
    terms: Any = None,
    uncertainty: str = "interval",
    level: float = 0.95,
    interval: str = "wald",
    exponentiate: bool = False,
    decimals: int | None = None,
    counts: bool = True,
) -> pd.DataFrame:
    """Terms down, and expectiles or models across, as text that is ready for pandas' exports.

    Labels are left as they are. `to_html()` escapes them, and so does `to_latex(escape=True)`.

    Parameters
    ----------
    models : estimator, list of them, or dict of label to estimator
        Fitted regressors, grids or selectors, alone or at the end of a Pipeline.
    terms : name or list of names, default=None
        The rows, in this order. By default all.
    uncertainty : {"interval", "std_error"}, default="interval"
        What stands in brackets after each estimate.
    level, interval, exponentiate
        As in `coef_table`.
    decimals : int, default=None
        By default those at which the smallest standard error shows two digits.
    counts : bool, default=True
        End with the numbers of rows and of clusters.

    Returns
    -------
    DataFrame of str

    Examples
    --------
    >>> from sklearn_geee import ExpectileGridRegressor
    >>> from sklearn_geee.datasets import make_panel
    >>> data = make_panel(gamma=0.3, as_frame=True, random_state=0)
    >>> grid = ExpectileGridRegressor(taus=(0.1, 0.9)).fit(data.X, data.y, groups=data.groups)
    >>> regression_table(grid, terms="x2", uncertainty="std_error", decimals=1)
    tau             0.1        0.9
    x2        1.0 (0.1)  1.4 (0.1)
    Rows            400        400
    Clusters        100        100
    """
    check_option("uncertainty", uncertainty, ("interval", "std_error"))
    decimals = None if decimals is None else check_count("decimals", decimals, 0)
    columns = dict(_columns(models, level=level, interval=interval, exponentiate=exponentiate))
    numbers = pd.concat([table for _, table in columns.values()], keys=range(len(columns)))
    names = _rows([model for model, _ in columns.values()], terms)
    text = as_text(numbers[numbers.index.isin(names, level=1)], decimals)
    spread = (
        text["std_error"] if uncertainty == "std_error" else text["lower"] + ", " + text["upper"]
    )
    cells = text["estimate"] + (" (" + spread + ")").mask(text["std_error"] == "-", "")
    table = cells.unstack(0).reindex(index=names, columns=range(len(columns))).fillna("")
    if check_flag("counts", counts):
        results = [model.result for model, _ in columns.values()]
        sizes = [[f"{one.n_rows:,}" for one in results], [f"{one.n_clusters:,}" for one in results]]
        table = pd.concat([table, pd.DataFrame(sizes, ["Rows", "Clusters"])])
    heads = pd.MultiIndex.from_tuples(list(columns), names=["model", "tau"])
    if not isinstance(models, Mapping | Sequence):
        heads = heads.droplevel("model")
    elif len(heads) == len(models) and heads.unique("tau").size == 1:
        heads = heads.droplevel("tau")
    table = table.set_axis(heads, axis=1).rename_axis(None)
    table.attrs = next((one.attrs for _, one in columns.values() if one.attrs), {})
    return table


def for_latex(models: Any, *, interval: str = "wald", exponentiate: bool = False) -> list[Any]:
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
    columns = _columns(models, interval=interval, exponentiate=exponentiate)
    return [_LatexColumn(model, tau, table) for (_, tau), (model, table) in columns]


def _columns(
    models: Any, **options: Any
) -> Iterator[tuple[tuple[Any, str], tuple[FittedModel, pd.DataFrame]]]:
    """By model and τ, the fitted model and its table of terms."""
    if not isinstance(models, Mapping):
        several = models if isinstance(models, Sequence) else [models]
        models = {f"({number})": one for number, one in enumerate(several, 1)}
    if not models:
        raise ValueError("models is empty. Give at least one fitted estimator.")
    for label, estimator in models.items():
        model = fitted_model(estimator)[0]
        table = model.estimator.coef_table(**options)
        for tau in model.result.taus:
            yield (
                (label, f"{tau:.10g}"),
                (model, table if model.tau_level is None else table.loc[tau]),
            )


def _rows(models: list[FittedModel], wanted: Any) -> list[str]:
    if wanted is None:
        return list(dict.fromkeys(name for model in models for name in model.reader.names))
    return find_among([model.reader.terms for model in models], wanted)


class _LatexColumn:
    def __init__(self, model: FittedModel, tau: str, table: pd.DataFrame) -> None:
        estimator = model.estimator
        self._estimator, self._tau = estimator, tau
        self.__maketables_coef_table__ = plugin_table(table).rename(index=_escape)
        self.__maketables_depvar__ = _escape(estimator.__maketables_depvar__)
        self.__maketables_vcov_info__ = estimator.__maketables_vcov_info__
        self.__maketables_stat_labels__ = estimator.__maketables_stat_labels__
        self.__maketables_default_stat_keys__ = estimator.__maketables_default_stat_keys__

    def __maketables_stat__(self, key: str) -> Any:
        return self._tau if key == "tau" else self._estimator.__maketables_stat__(key)


def _escape(label: str) -> str:
    return label.translate(str.maketrans(_LATEX))

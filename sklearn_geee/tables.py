"""Tables for a paper: models side by side, and estimates pooled over imputed data sets."""

import re
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import TypeAlias

import pandas as pd
from sklearn.base import BaseEstimator

from sklearn_geee._checks import (
    check_count,
    check_flag,
    check_option,
    check_probability,
    listed,
    suggest_name,
)
from sklearn_geee._columns.memory import check_room
from sklearn_geee._core.result import Result
from sklearn_geee._estimators.unwrap import unwrap_estimator
from sklearn_geee._fixed_effects.diagnostics import FixedEffectsFit
from sklearn_geee._format import distinct_labels, readable_effect, split_outside_brackets
from sklearn_geee._inference.terms import TermNames, Terms, as_term_list, common_names, find_among
from sklearn_geee._results.diagnostics import warn_once
from sklearn_geee._results.model import FittedModel
from sklearn_geee._results.pooling import pool
from sklearn_geee._results.rendering import as_text, with_intervals
from sklearn_geee._results.tables import (
    MAKETABLES_STATISTICS,
    coefficient_report,
    maketables_covariance,
    maketables_default_statistics,
    maketables_fixed_effects,
    maketables_response,
    maketables_statistic,
    maketables_table,
)

__all__ = ["for_latex", "pool", "regression_table"]

Models: TypeAlias = BaseEstimator | Sequence[BaseEstimator] | Mapping[Hashable, BaseEstimator]
Source: TypeAlias = BaseEstimator | pd.DataFrame
Sources: TypeAlias = Source | Sequence[Source] | Mapping[Hashable, Source]
# A row of a regression table is a name, such as a term or an effect, and the (column, value) pairs
# of `by` and `at` that it holds for.
_Row: TypeAlias = tuple[str, tuple[tuple[str, str], ...]]
# A column is its source's label, the name and value of its curve, its numbers by row, and the
# result of its fit. A result table has no fit, and that of a single fit does not name its curve.
_Column: TypeAlias = tuple[Hashable, tuple[str, str] | None, pd.DataFrame, Result | None]

_NUMBERS = ["estimate", "std_error", "lower", "upper", "edf"]
# The level in a coefficient's name, such as "[T.b]". It may itself have brackets, as "[0, 5)" has.
_LEVEL = re.compile(r"\[(?:T\.)?((?:[^\[]|\[[^\[\]]*[\])])*?)\](?=:|$)")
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
    "−": "$-$",
}
# The writers of Excel files store such text as a formula, an array formula or an error value.
_EXCEL_CODE = re.compile(r"=|\{=|#(NULL!|DIV/0!|VALUE!|REF!|NAME\?|NUM!|N/A)$")


def regression_table(
    models: Sources,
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
    """Tabulate terms or effects down and expectiles or models across, as text for export.

    A label that Excel would take for a formula, such as one that starts with "=", gets a space in
    front. `to_html()` escapes the labels. For LaTeX use `for_latex(table).to_latex()`, because
    `to_latex(escape=True)` leaves "<", ">" and "|", which LaTeX's default font misprints.

    Parameters
    ----------
    models : estimator or DataFrame, list of them, or dict of label to them
        Fitted estimators: alone, at the end of a Pipeline, in a search or in a FrozenEstimator. Or
        result tables, from `average_effects`, `average_predictions`, `contrast_table`, `coef_table`
        or `pool`. The two kinds may be mixed.
    terms : name or list of names, default=None
        The rows, in this order: terms, or the effects and contrasts of tables. By default all.
    uncertainty : {"interval", "std_error"}, default="interval"
        What stands in brackets after each estimate.
    level, interval, exponentiate
        As in `coef_table`. If only some of the models have a link, only those are exponentiated.
        Result tables are shown as they are, and all the columns must have one confidence level.
    decimals : int, default=None
        By default each row has those at which its smallest standard error shows two digits.
    counts : bool, default=True
        End with the numbers of rows and of clusters of the estimators. Result tables have none.
    labels : dict of str to str, default=None
        What to call the rows, by term or effect. A factor's label serves all its levels, as in
        "Month: 4". A column of `by` or `at` can be labelled too. If there are result tables, rows
        from different columns that get the same label are joined.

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
    sources = _by_label(models)
    tables = {label: table for label, table in sources.items() if isinstance(table, pd.DataFrame)}
    fitted = _fitted_by_label({label: sources[label] for label in sources if label not in tables})
    if not fitted:
        _refuse_options_for_tables(interval, exponentiate)
    if uncertainty == "interval":
        _check_one_level(tables, check_probability("level", level), bool(fitted))
    # Models may spell one interaction in different ways, and it must still get a single row.
    model_terms = [model.reader.terms for model in fitted.values()]
    common = common_names(model_terms)
    by_label = {
        label: _table_columns(label, table, uncertainty, common) for label, table in tables.items()
    }
    table_rows = [row for columns in by_label.values() for c in columns for row in c[2].index]

    def find(name: str | int, parameter: str) -> list[_Row]:
        return _find_rows(name, parameter, model_terms, common, table_rows)

    rows = None if terms is None else [r for t in as_term_list(terms) for r in find(t, "terms")]
    chosen = {name for name, _ in rows or ()}
    shown = None if rows is None else [name for name in common if common[name] in chosen]
    for label, model, table in _model_tables(fitted, level, interval, exponentiate, shown):
        table = _with_rows(table, [(common[name], ()) for name in table.index])
        curve = str(model.curves.name), f"{model.curves[0]:.10g}"
        by_label.setdefault(label, []).append((label, curve, table, model.result))
    columns = [column for label in sources for column in by_label[label]]
    numbers = [table for _, _, table, _ in columns]
    if rows is None:
        rows = [row for table in numbers for row in table.index]

    texts = _row_labels(list(dict.fromkeys(rows)), labels or {}, find, table_rows)
    body = _body(numbers, texts, uncertainty, decimals, joins_rows=bool(tables))
    footer = _footer([result for *_, result in columns], check_flag("counts", counts))
    text = pd.concat([body, *(part.rename(labels or {}) for part in footer)])
    text = text.set_axis(_header(columns, models), axis=1).rename_axis(None)
    text = _with_text_changed(text, _keep_as_text)
    text.attrs = next((table.attrs for table in numbers if "note" in table.attrs), numbers[0].attrs)
    return text


def for_latex(
    models: Models | pd.DataFrame, *, interval: str | None = None, exponentiate: bool = False
) -> list[object] | pd.DataFrame:
    """Escape labels for LaTeX: those of a table, or those of models for maketables' `ETable`.

    A table may be any DataFrame, such as that of `regression_table` or `average_effects`. Write the
    result with `to_latex()`, and without `escape=True`, which would escape it a second time. An
    effect such as "-6 - -1" is written as "−6 vs −1".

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
        _refuse_options_for_tables(interval, exponentiate)
        if "effect" in models.index.names:
            models = models.rename(lambda name: readable_effect(str(name)), level="effect")
        return _with_text_changed(models, _escape)
    tables = _model_tables(_fitted_by_label(_by_label(models)), 0.95, interval, exponentiate)
    return [_LatexColumn(model, table) for _, model, table in tables]


def _by_label(models: Sources) -> Mapping[Hashable, Source]:
    """Return the models by label. Those without labels are called "(1)", "(2)" and so on."""
    if not isinstance(models, Mapping):
        sources = models if isinstance(models, Sequence) else [models]
        models = {f"({number})": source for number, source in enumerate(sources, 1)}
    if not models:
        raise ValueError("models is empty. Give at least one fitted estimator.")
    return models


def _fitted_by_label(estimators: Mapping[Hashable, Source]) -> dict[Hashable, FittedModel]:
    return {label: unwrap_estimator(estimator).model for label, estimator in estimators.items()}


def _refuse_options_for_tables(interval: str | None, exponentiate: bool) -> None:
    if interval is not None or exponentiate:
        raise ValueError(
            "interval and exponentiate cannot change a finished table. Pass them to the "
            "function that makes it."
        )


def _check_one_level(tables: dict[Hashable, pd.DataFrame], level: float, has_models: bool) -> None:
    """Raise if the columns' confidence levels differ. Tables alone need not have the default."""
    stated = {label: t.attrs["level"] for label, t in tables.items() if "level" in t.attrs}
    if level == 0.95 and not has_models:
        level = next(iter(stated.values()), level)
    for label, own in stated.items():
        if abs(own - level) > 1e-9:
            raise ValueError(
                f"Table {label} has intervals of level {own:g}, where {level:g} is expected. Give "
                "the same level to regression_table and to the functions that make the tables."
            )


def _model_tables(
    fitted: dict[Hashable, FittedModel],
    level: float,
    interval: str | None,
    exponentiate: bool,
    shown: list[str] | None = None,
) -> list[tuple[Hashable, FittedModel, pd.DataFrame]]:
    """Return each curve of each model with its table, and give all messages as one warning."""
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


def _table_columns(
    label: Hashable, table: pd.DataFrame, uncertainty: str, common: dict[str, str]
) -> list[_Column]:
    """Return a column for each curve of a result table."""
    needed = ["estimate", "lower", "upper"] if uncertainty == "interval" else _NUMBERS[:2]
    if table.empty or any(
        name not in table or table[name].dtype.kind not in "iuf" for name in needed
    ):
        raise ValueError(
            f"Table {label} needs at least one row, and the numeric columns {listed(needed)}. Give "
            "a table such as that of average_effects or pool."
        )
    if misplaced := [
        name for name in ("tau", "quantile", "term", "effect", "contrast") if name in table
    ]:
        raise ValueError(
            f"Table {label} has {listed(misplaced)} among its columns. Move all that labels its "
            "rows into the index, with set_index or the index_col of read_csv."
        )
    levels = {
        str(name or ""): table.index.get_level_values(k) for k, name in enumerate(table.index.names)
    }
    curve = next((n for n in ("(tau)", "(quantile)", "tau", "quantile") if n in levels), None)
    curves = (
        [None] * len(table) if curve is None else [f"{float(x):.10g}" for x in levels.pop(curve)]
    )
    texts = {name: distinct_labels(list(values)) for name, values in levels.items()}
    kind = next((n for n in ("(effect)", "effect", "term", "contrast", "") if n in texts), None)
    names = [""] * len(table) if kind is None else texts.pop(kind)
    if kind in ("effect", "(effect)"):
        names = list(map(readable_effect, names))
    rows = [
        (common.get(name, name), tuple((column, texts[column][k]) for column in sorted(texts)))
        for k, name in enumerate(names)
    ]
    if (
        len(set(zip(curves, rows, strict=True))) < len(rows)
        or len(levels) + bool(curve) < table.index.nlevels
    ):
        raise ValueError(
            f"Table {label} has rows that cannot be told apart. Give each row its own label, and "
            "each level of the index its own name."
        )
    table = _with_rows(table, rows)
    return [
        (
            label,
            (curve.strip("()"), value) if curve and value else None,
            table[[other == value for other in curves]],
            None,
        )
        for value in dict.fromkeys(curves)
    ]


def _with_rows(table: pd.DataFrame, rows: list[_Row]) -> pd.DataFrame:
    """Return the numbers that a regression table may show, indexed by `rows`."""
    return table.reindex(columns=_NUMBERS).set_axis(pd.Index(rows, tupleize_cols=False))


def _find_rows(
    name: str | int,
    parameter: str,
    model_terms: list[Terms],
    common: dict[str, str],
    table_rows: list[_Row],
) -> list[_Row]:
    """Return the rows that a name stands for, in the result tables and in the models."""
    text = str(name)
    rows = [
        row
        for row in dict.fromkeys(table_rows)
        if readable_effect(text) == row[0] or text in (row[0], _row_text(row, {}))
    ] or [
        row
        for row in dict.fromkeys(table_rows)
        if _factors(text) == _factors(_LEVEL.sub("", row[0]))
    ]
    try:
        rows += (
            [(common[term], ()) for term in find_among(model_terms, name, parameter)]
            if model_terms
            else []
        )
    except ValueError:
        if not table_rows:
            raise
    if not rows and table_rows:
        known = list(dict.fromkeys([*(_row_text(row, {}) for row in table_rows), *common]))
        hint = suggest_name(name, known) or f" The rows are {listed(known, 12)}."
        raise ValueError(f"{parameter} has {name!r}, which is not a row of any table.{hint}")
    return list(dict.fromkeys(rows))


def _factors(term: str) -> list[str]:
    """Return a key that is the same for "a:C(b)" and "b:a"."""
    factors = split_outside_brackets(term.replace(" ", ""), ":")
    return sorted(re.sub(r"^C\(([^,]+)(,.*)?\)$", r"\1", factor) for factor in factors)


def _row_text(row: _Row, labels: Mapping[str, str]) -> str:
    """Return a label such as "b - a, month = 4", with `labels` for the columns of `by` and `at`."""
    settings = [f"{labels.get(name, name)} = {readable_effect(value)}" for name, value in row[1]]
    return ", ".join(filter(None, [row[0], *settings])) or "estimate"


def _row_labels(
    rows: list[_Row],
    labels: Mapping[str, str],
    find: Callable[[str, str], list[_Row]],
    table_rows: list[_Row],
) -> dict[_Row, str]:
    """Return the label of each row. A row's own label overrides that of its factor or effect."""
    set_columns = {name for _, settings in table_rows for name, _ in settings}
    matches = {}
    for key in labels:
        try:
            matches[key] = find(key, "labels")
        except ValueError:
            if key not in (*_FOOTER_ROWS, *set_columns):
                raise
    texts = {row: _row_text(row, labels) for row in rows}
    for key in sorted(matches, key=lambda key: -len(matches[key])):
        has_levels = len({name for name, _ in matches[key]}) > 1
        for name, settings in texts.keys() & matches[key]:
            levels = ", ".join(map(readable_effect, _LEVEL.findall(name)))
            label = f"{labels[key]}: {levels}" if has_levels and levels else labels[key]
            if settings and key != _row_text((name, settings), {}):
                label = _row_text((label, settings), labels)
            texts[name, settings] = label
    return texts


def _body(
    tables: list[pd.DataFrame],
    texts: dict[_Row, str],
    uncertainty: str,
    decimals: int | None,
    joins_rows: bool,
) -> pd.DataFrame:
    """Return the cells "estimate (uncertainty)", with a row per label and a column per table.

    Under `joins_rows`, rows with the same label share a line, unless some table has two of them.
    """
    keys: dict[_Row, Hashable] = {row: row for row in texts}
    if joins_rows:
        shown = [pd.Index([texts[row] for row in table.index if row in texts]) for table in tables]
        repeated = {label for labels in shown for label in labels[labels.duplicated()]}
        keys = {row: row if text in repeated else text for row, text in texts.items()}
    labels = {keys[row]: text for row, text in texts.items()}
    line_of = {key: line for line, key in enumerate(labels)}
    lines = [[line_of.get(keys.get(row), -1) for row in table.index] for table in tables]
    numbers = pd.concat(list(map(pd.DataFrame.set_axis, tables, lines)), keys=range(len(tables)))
    n_bytes = 12 * len(numbers) * (decimals or 0)  # a few copies of the four numbers in a row
    check_room(n_bytes, f"numbers with {decimals} decimals", "Lower decimals")
    numbers = numbers[numbers.index.get_level_values(1) >= 0]
    cells = with_intervals(as_text(numbers, decimals).astype(str), uncertainty)
    cells = cells.mask(numbers["edf"].notna(), numbers["edf"].map("edf {:.1f}".format))
    body = cells.unstack(0).reindex(index=range(len(labels)), columns=range(len(tables)))
    return body.fillna("").set_axis(list(labels.values()))


def _footer(results: list[Result | None], counts: bool) -> list[pd.DataFrame]:
    """Return the rows below the terms: any fixed effects, and the counts if they are asked for."""
    footer = []
    absorbed = [result.extension(FixedEffectsFit) if result else None for result in results]
    if any(absorbed):
        names = [", ".join(effects.names) if effects else "" for effects in absorbed]
        footer.append(pd.DataFrame([names], ["Fixed effects"]))
    if counts and any(results):
        n_rows = [f"{result.n_rows:,}" if result else "" for result in results]
        n_clusters = [f"{result.n_clusters:,}" if result else "" for result in results]
        footer.append(pd.DataFrame([n_rows, n_clusters], ["Rows", "Clusters"]))
    return footer


def _header(columns: list[_Column], models: Sources) -> pd.Index:
    """Return the column labels by model and curve, without a level that tells none apart."""
    labels, curves, _, _ = zip(*columns, strict=True)
    names = list(dict.fromkeys(curve[0] for curve in curves if curve))
    # The name is repeated in each label if expectiles stand beside quantiles.
    texts = [(" ".join(curve) if len(names) > 1 else curve[1]) if curve else "" for curve in curves]
    name = names[0] if len(names) == 1 else "curve"
    header = pd.MultiIndex.from_tuples(zip(labels, texts, strict=True), names=["model", name])
    if not isinstance(models, Mapping | Sequence):
        return header.droplevel(0) if names else pd.Index(["estimate"])
    is_one_curve = len(header) == len(models) and len(set(texts) - {""}) <= 1
    return header.droplevel(1) if is_one_curve else header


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

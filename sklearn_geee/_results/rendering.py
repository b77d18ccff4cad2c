"""`Summary`, and the formatting of its facts and tables as text and as HTML."""

import re
import textwrap
from dataclasses import dataclass
from html import escape
from itertools import zip_longest
from typing import TypeAlias

import numpy as np
import pandas as pd

from sklearn_geee._format import (
    decimals_for,
    distinct_labels,
    format_estimate,
    format_fixed,
    format_number,
    format_p_value,
    readable_effect,
)

# A printed row is a label, its cells, and whether it is indented. A table's first is its header.
_Row: TypeAlias = tuple[str, list[str], bool]

_WIDTH = 80
_MIN_LABEL_WIDTH = 14  # Labels get at least this much room before columns continue below.
_MAX_FACT_NAME = 22  # A longer name stands on a line of its own.
# These facts and tables are details of the fit, which are printed after the notes.
_DETAIL_FACTS = ("Variance", "Covariance", "Converged", "Scale", "Below the", "CIC", "asymCIC")
_DETAIL_TABLES = ("Expectiles", "Candidates", "Dropout model")
_COEFFICIENT_TABLES = ("Coefficients", "Ratios")
_TEST_FACTS = ("Wald test", "Test of")
_TABLE_STYLE = 'style="border-collapse: collapse; font-variant-numeric: tabular-nums"'
# These columns are in the units of the estimate, so they are printed with the same decimals.
_ESTIMATE_COLUMNS = ("estimate", "std_error", "lower", "upper")
_FIXED_DECIMALS = {"statistic": 2, "effective_clusters": 0, "CIC": 2, "asym_cic": 2, "edf": 1}


@dataclass(frozen=True, eq=False, repr=False)
class Summary:
    """The report of a fit. Print it, or leave it as the last line of a notebook cell.

    It shows the model and the data, the coefficients, the tests, the notes, and last the details of
    the fit. The text is at most 80 columns wide.

    Attributes
    ----------
    title : str
    facts : dict of str to str
        The model, the data and the overall test.
    tables : dict of str to DataFrame
        The tables, by heading, as numbers. They have some columns that are not printed.
    notes : list of str
        Safeguards that acted, terms with no standard error, and advice.
    """

    title: str
    facts: dict[str, str]
    tables: dict[str, pd.DataFrame]
    notes: list[str]

    def __repr__(self) -> str:
        parts = []
        for heading, content in self._sections():
            if isinstance(content, dict):
                parts.append(_text_facts(content))
            elif isinstance(content, list):
                parts.append("\n".join([heading, *(_fill(note, "- ", "  ") for note in content)]))
            else:
                parts.append(_text_table(heading, content))
        rule = "=" * min(len(self.title), _WIDTH)
        return f"{_fill(self.title)}\n{rule}\n" + "\n\n".join(parts)

    def _repr_html_(self) -> str:
        parts = [f"<h3>{escape(self.title)}</h3>"]
        for heading, content in self._sections():
            if isinstance(content, dict):
                parts.append(_html_facts(content))
            elif isinstance(content, list):
                items = "".join(f"<li>{escape(note)}</li>" for note in content)
                parts.append(f'<h4>{heading}</h4><ul style="max-width: 48em">{items}</ul>')
            else:
                parts.append(_html_table(heading, content))
        # The classes keep a notebook from reading dollar signs in names as mathematics. The styles
        # are inline, as pages outside a notebook have none for tables and some strip a <style>.
        return (
            '<div class="tex2jax_ignore mathjax_ignore" style="overflow-x: auto">'
            f"{''.join(parts)}</div>"
        )

    def _sections(self) -> list[tuple[str, dict[str, str] | list[str] | pd.DataFrame]]:
        """Return the groups of facts, the tables and the notes, with headings, in printed order.

        A failure to converge, whose text starts with "NO", is always among the first facts.
        """
        main: dict[str, str] = {}
        tests: dict[str, str] = {}
        details: dict[str, str] = {}
        for name, fact in self.facts.items():
            is_detail = name.startswith(_DETAIL_FACTS) and not fact.startswith("NO")
            (details if is_detail else tests if name.startswith(_TEST_FACTS) else main)[name] = fact
        tables = self.tables.items()
        placed = _COEFFICIENT_TABLES + _DETAIL_TABLES
        sections: list[tuple[str, dict[str, str] | list[str] | pd.DataFrame]] = [
            ("", main),
            *(item for item in tables if item[0].startswith(_COEFFICIENT_TABLES)),
            ("", tests),
            *(item for item in tables if not item[0].startswith(placed)),
            ("Notes", self.notes),
            *(item for item in tables if item[0].startswith(_DETAIL_TABLES)),
            ("", details),
        ]
        return [(heading, content) for heading, content in sections if len(content)]


def as_text(table: pd.DataFrame, decimals: int | None = None) -> pd.DataFrame:
    """Return the table with its numbers as strings.

    Estimates, standard errors and limits all get `decimals`. By default each term, which the last
    level of the index names, gets those at which its smallest standard error shows two digits.
    """
    has_estimates = _has_estimates(table)
    sizes, by_row = np.zeros(len(table)), [decimals or 0] * len(table)
    if has_estimates and decimals is None:
        numbers = table.reindex(columns=list(_ESTIMATE_COLUMNS)).astype(float)
        estimates, std_errors, lower, upper = numbers.to_numpy().T
        sizes = np.where(np.isnan(std_errors), (upper - lower) / 4, std_errors)
        sizes = np.where(np.isnan(sizes), abs(estimates) / 10, sizes)
        terms = pd.factorize(table.index.get_level_values(-1))[0]
        usable = pd.Series(np.where(sizes > 0, sizes, np.nan))
        by_row = [decimals_for([size]) for size in usable.groupby(terms).transform("min")]
    columns = []
    for name, column in table.items():
        if has_estimates and name in _ESTIMATE_COLUMNS:
            columns.append(list(map(format_estimate, column.astype(float), sizes, by_row)))
        else:
            # A table with τ across names the quantity that all its columns hold.
            is_across = table.columns.name in ("edf", "p_value")
            columns.append(_column_as_text(column, str(table.columns.name if is_across else name)))
    return pd.DataFrame(dict(enumerate(columns)), table.index).set_axis(table.columns, axis=1)


def _has_estimates(table: pd.DataFrame) -> bool:
    """Return whether the table has a numeric column "estimate", as that of `coef_table` has."""
    is_plain = table.columns.nlevels == 1 and table.columns.is_unique
    return is_plain and "estimate" in table and table["estimate"].dtype.kind in "iuf"


def _column_as_text(column: pd.Series, name: str) -> list[str]:
    """Format a column that is not in the units of an estimate, according to its name and type."""
    if column.dtype.kind != "f":
        return list(map(str, column))
    values = column.to_numpy(float, na_value=np.nan)
    if name in ("p_value", "agreement_p"):
        return list(map(format_p_value, values))
    if name in _FIXED_DECIMALS:
        return [format_fixed(value, _FIXED_DECIMALS[name]) for value in values]
    if name == "df":
        return [format_number(value, 3) for value in values]
    decimals = decimals_for(values, 6 if name == "asym_qic" else 4)
    return [format_estimate(value, value, decimals) for value in values]


def with_intervals(text: pd.DataFrame, uncertainty: str = "interval") -> pd.Series:
    """Return "estimate (lower, upper)" or "estimate (std_error)" for each row of `as_text`."""
    spread = (
        text["lower"] + ", " + text["upper"] if uncertainty == "interval" else text["std_error"]
    )
    return text["estimate"] + (" (" + spread + ")").mask(spread.isin(["-", "-, -"]), "")


def _fill(text: str, first: str = "", indent: str = "") -> str:
    """Wrap `text` to the width, with `first` before its first line and `indent` before the rest.

    A short name in quotes is kept on one line.
    """
    text = re.sub(r"(?<!\w)'[^']{1,40}'", lambda name: name[0].replace(" ", "\0"), text)
    filled = textwrap.fill(
        text, _WIDTH, initial_indent=first, subsequent_indent=indent, break_on_hyphens=False
    )
    return filled.replace("\0", " ")


def _text_facts(facts: dict[str, str]) -> str:
    """Return the facts as two columns of plain text, in which long values wrap."""
    width = max((len(name) for name in facts if len(name) <= _MAX_FACT_NAME), default=0)
    indent = " " * (width + 2)
    return "\n".join(
        _fill(fact, name.ljust(len(indent)), indent)
        if len(name) <= width
        else f"{_fill(name)}\n{_fill(fact, indent, indent)}"
        for name, fact in facts.items()
    )


def _text_table(heading: str, table: pd.DataFrame) -> str:
    """Return the table as plain text. Columns that do not fit the width continue below."""
    rows, footnote = _printed_rows(table)
    labels = [f"  {label}" if is_indented else label for label, _, is_indented in rows]
    label_width = min(max(map(len, labels)), _MIN_LABEL_WIDTH)
    widths = [min(width, _WIDTH - label_width) for width in _column_widths(rows)]
    blocks: list[list[int]] = [[]]  # each holds as many columns as fit side by side
    for position, width in enumerate(widths):
        if label_width + sum(widths[k] for k in blocks[-1]) + width > _WIDTH:
            blocks.append([])
        blocks[-1].append(position)
    texts = [
        _text_block(
            labels, [[row[1][k] for k in block] for row in rows], [widths[k] for k in block]
        )
        for block in blocks
    ]
    return "\n".join(filter(None, [_fill(heading), "\n\n".join(texts), footnote]))


def _column_widths(rows: list[_Row]) -> list[int]:
    """Return each column's width, with the gap before it. A long header is left to wrap."""
    widths = []
    for header, *cells in zip(*(cells for _, cells, _ in rows), strict=True):
        is_wrapped = header == "effective clusters"
        header_width = len("effective") if is_wrapped else min(len(header), 31)
        widths.append(2 + max(1, header_width, *map(len, cells)))
    return widths


def _text_block(labels: list[str], rows: list[list[str]], widths: list[int]) -> str:
    """Lay out columns that fit side by side. A label that is too long stands above its cells."""
    room = _WIDTH - sum(widths)
    beside = [label for label, cells in zip(labels, rows, strict=True) if any(cells)]
    label_width = max((len(label) for label in beside if len(label) <= room), default=0)
    lines = []
    for number, (label, cells) in enumerate(zip(labels, rows, strict=True)):
        wrapped = [
            [cell] if len(cell) <= width - 2 else textwrap.wrap(cell, width - 2)
            for cell, width in zip(cells, widths, strict=True)
        ]
        step = -1 if number == 0 else 1  # the header is aligned on its last line
        by_line = list(zip_longest(*(parts[::step] for parts in wrapped), fillvalue=""))
        if len(label) > label_width or not by_line:
            lines.append(_fill(label, indent="  "))
            label = ""
        starts = [label, *[""] * len(by_line)]
        texts = [
            start.ljust(label_width) + "".join(map(str.rjust, parts, widths))
            for start, parts in zip(starts, by_line, strict=False)
        ]
        lines += texts[::step]
    return "\n".join(line.rstrip() for line in lines if line.strip())


def _html_facts(facts: dict[str, str]) -> str:
    """Return the facts as an HTML table of two columns."""
    rows = "".join(
        f"<tr>{_html_cell('th', name, 'left')}{_html_cell('td', fact, 'left')}</tr>"
        for name, fact in facts.items()
    )
    return f'<div style="margin: 1em 0"><table {_TABLE_STYLE}>{rows}</table></div>'


def _html_table(heading: str, table: pd.DataFrame) -> str:
    """Return the table as HTML, under its heading."""
    ((index_name, column_names, _), *rows), footnote = _printed_rows(table)
    tags = [f"<thead><tr>{_html_cell('th', index_name, 'left')}"]
    tags += [*(_html_cell("th", name, "right") for name in column_names), "</tr></thead><tbody>"]
    for label, cells, is_indented in rows:
        style = "" if is_indented else "border-top: 1px solid #8884"
        indent = "; padding-left: 1.8em; font-weight: normal" if is_indented else ""
        tags += [f'<tr style="{style}">', _html_cell("th", label, "left" + indent)]
        tags += [*(_html_cell("td", cell, "right") for cell in cells), "</tr>"]
    tags += ["</tbody></table>", f"<p>{escape(footnote)}</p>" if footnote else ""]
    return f"<h4>{escape(heading)}</h4><table {_TABLE_STYLE}>{''.join(tags)}"


def _html_cell(tag: str, text: str, align: str) -> str:
    style = f"padding: 0.15em 0.7em; white-space: pre; text-align: {align}"
    return f'<{tag} style="{style}">{escape(text)}</{tag}>'


def _printed_rows(table: pd.DataFrame) -> tuple[list[_Row], str]:
    """Return the header and each row that is not empty, and any footnote.

    A table of coefficients ends with the intercept, and leaves out the test statistic.
    """
    if not (_has_estimates(table) and set(_ESTIMATE_COLUMNS) <= set(table)):
        return _plain_rows(as_text(table)), ""
    if table["estimate"].notna().any():
        table = table[table["estimate"].notna()]
    is_intercept = table.index.get_level_values(-1) == "Intercept"
    table = table.iloc[np.argsort(is_intercept, kind="stable")]
    text = as_text(table)
    if table.index.names in (["tau", "term"], ["quantile", "term"]) and table.index.is_unique:
        footnote = ""
        if "effective_clusters" in table and table["effective_clusters"].notna().any():
            limits = table["effective_clusters"].min(), table["effective_clusters"].max()
            counts = " to ".join(dict.fromkeys(format_fixed(limit, 0) for limit in limits))
            footnote = f"Effective clusters per term: {counts}"
        return _grid_rows(text), footnote
    others = [name for name in text if name not in (*_ESTIMATE_COLUMNS, "statistic")]
    text = text[["estimate"] if table["std_error"].isna().all() else [*_ESTIMATE_COLUMNS, *others]]
    aligned = {
        name: _points_aligned(list(text[name])) for name in _ESTIMATE_COLUMNS if name in text
    }
    text = text.assign(**aligned).rename(columns={"effective_clusters": "effective clusters"})
    return _plain_rows(text), ""


def _points_aligned(cells: list[str]) -> list[str]:
    """Pad numbers on the right, so that their decimal points line up when right-aligned."""
    tails = [len(cell.lstrip("-0123456789,")) for cell in cells]
    longest = max(tails, default=0)
    return [cell + " " * (longest - tail) for cell, tail in zip(cells, tails, strict=True)]


def _plain_rows(text: pd.DataFrame) -> list[_Row]:
    """Return the rows of any table. The outer levels of its index head groups of indented rows."""
    *outer, labels = (_level_labels(text.index, k) for k in range(text.index.nlevels))
    for k, name in enumerate(text.index.names[:-1]):
        if name is not None and text.index.get_level_values(k).dtype.kind in "iufb":
            outer[k] = [f"{name} = {label}" for label in outer[k]]
    header = zip(
        *(_level_labels(text.columns, k) for k in range(text.columns.nlevels)), strict=True
    )
    names = list(map(", ".join, header))
    for prefix in ("tau = ", "quantile = "):  # it is enough to name the curves once
        if all(name.startswith(prefix) for name in names):
            names[1:] = [name.removeprefix(prefix) for name in names[1:]]
    rows = [(str(text.index.names[-1] or ""), names, False)]
    last_group: list[str] = []
    for label, cells, *group in zip(labels, text.to_numpy(), *outer, strict=True):
        if not {cell.strip() for cell in cells} - {"-", ""}:
            continue
        if group != last_group:
            rows.append((", ".join(group), [""] * len(cells), False))
        rows.append((label, list(cells), bool(group)))
        last_group = group
    return rows


def _level_labels(index: pd.Index, level: int) -> list[str]:
    """Return one level of an index as text."""
    labels = distinct_labels(list(index.get_level_values(level)))
    return list(map(readable_effect, labels)) if index.names[level] == "effect" else labels


def _grid_rows(text: pd.DataFrame) -> list[_Row]:
    """Return the rows of a table by (τ, term).

    If all τ fit across the page, each term has a row of estimates with their intervals below.
    Otherwise τ runs down the page, and each term has a column.
    """
    taus, terms = list(text.index.unique(0)), list(text.index.unique(1))
    name, tau_labels = str(text.index.names[0]), distinct_labels(taus)
    cells = (
        with_intervals(text).unstack(0).reindex(index=terms, columns=taus).fillna("-").to_numpy()
    )
    rows = [("term", [f"{name} = {tau_labels[0]}", *tau_labels[1:]], False)]
    for term, by_tau in zip(terms, cells, strict=True):
        estimates, _, intervals = zip(*(cell.partition(" ") for cell in by_tau), strict=True)
        rows.append((str(term), list(estimates), False))
        if any(intervals):
            rows.append(("", list(intervals), True))
    label_width = min(max(len(label) for label, _, _ in rows), _MIN_LABEL_WIDTH)
    if label_width + sum(_column_widths(rows)) <= _WIDTH or len(rows) == 1 + len(terms):
        return rows
    columns = [_intervals_aligned(list(by_tau)) for by_tau in cells]
    by_row = zip(tau_labels, *columns, strict=True)
    return [(name, list(map(str, terms)), False), *((tau, row, False) for tau, *row in by_row)]


def _intervals_aligned(cells: list[str]) -> list[str]:
    """Pad cells "estimate (lower, upper)" within, so that their estimates line up."""
    parts = [cell.partition(" ") for cell in cells]
    width = max(len(interval) for _, _, interval in parts)
    return [f"{estimate} {interval:>{width}}" for estimate, _, interval in parts]

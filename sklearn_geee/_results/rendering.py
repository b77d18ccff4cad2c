"""`Summary`, and the formatting of its facts and tables as text and as HTML."""

import textwrap
from dataclasses import dataclass
from html import escape

import numpy as np
import pandas as pd

from sklearn_geee._format import (
    decimals_for,
    distinct_labels,
    format_estimate,
    format_fixed,
    format_p_value,
)

_TEXT_WIDTH, _TABLE_WIDTH = 88, 120
# These facts and tables are details of the fit, which are printed after the notes.
_DETAIL_FACTS = ("Converged", "Scale", "Below the fit", "CIC, QIC", "asymCIC, asymQIC")
_DETAIL_TABLES = ("Expectiles", "Candidates")
_TABLE_STYLE = 'style="border-collapse: collapse; font-variant-numeric: tabular-nums"'
# These columns are in the units of the estimate, so they are printed with the same decimals.
_ESTIMATE_COLUMNS = ("estimate", "std_error", "lower", "upper")
_FIXED_DECIMALS = {"statistic": 2, "effective_clusters": 0, "CIC": 2, "asym_cic": 2}


@dataclass(frozen=True, eq=False, repr=False)
class Summary:
    """The report of a fit. Print it, or leave it as the last line of a notebook cell.

    Attributes
    ----------
    title : str
    facts : dict of str to str
        The model, the data and the overall test.
    tables : dict of str to DataFrame
        The tables, by heading, as numbers. A grid's coefficients are shown with τ across.
    notes : list of str
        Safeguards that acted, terms with no standard error, and advice.
    """

    title: str
    facts: dict[str, str]
    tables: dict[str, pd.DataFrame]
    notes: list[str]

    def __repr__(self) -> str:
        facts, tables = self._section(details=False)
        detail_facts, detail_tables = self._section(details=True)
        parts = [f"{self.title}\n{'=' * len(self.title)}\n{_text_facts(facts)}"]
        parts += [_text_table(heading, table) for heading, table in tables.items()]
        if self.notes:
            wrapped = (
                textwrap.fill(f"- {message}", _TEXT_WIDTH, subsequent_indent="  ")
                for message in self.notes
            )
            parts.append("Notes\n" + "\n".join(wrapped))
        parts += [_text_table(heading, table) for heading, table in detail_tables.items()]
        return "\n\n".join(filter(None, [*parts, _text_facts(detail_facts)]))

    def _repr_html_(self) -> str:
        facts, tables = self._section(details=False)
        detail_facts, detail_tables = self._section(details=True)
        items = "".join(f"<li>{escape(message)}</li>" for message in self.notes)
        parts = [
            f"<h3>{escape(self.title)}</h3>",
            _html_facts(facts),
            *(_html_table(heading, table) for heading, table in tables.items()),
            f'<h4>Notes</h4><ul style="max-width: 48em">{items}</ul>' if items else "",
            *(_html_table(heading, table) for heading, table in detail_tables.items()),
            _html_facts(detail_facts),
        ]
        # The classes keep a notebook from reading dollar signs in names as mathematics. The styles
        # are inline, as pages outside a notebook have none for tables and some strip a <style>.
        return (
            '<div class="tex2jax_ignore mathjax_ignore" style="overflow-x: auto">'
            f"{''.join(parts)}</div>"
        )

    def _section(self, details: bool) -> tuple[dict[str, str], dict[str, pd.DataFrame]]:
        """Return the facts and tables that are details of the fit, or else the main ones.

        A failure to converge, whose text starts with "NO", is always among the main facts.
        """
        facts = {
            name: fact
            for name, fact in self.facts.items()
            if (name in _DETAIL_FACTS and not fact.startswith("NO")) == details
        }
        tables = {
            heading: table
            for heading, table in self.tables.items()
            if heading.startswith(_DETAIL_TABLES) == details
        }
        return facts, tables


def as_text(table: pd.DataFrame, decimals: int | None = None) -> pd.DataFrame:
    """Return the table with its numbers as strings, whose decimal points line up in each column.

    Estimates, standard errors and limits all get `decimals`. By default these are the decimals at
    which the smallest standard error shows two digits.
    """
    if "estimate" in table:
        if decimals is None:
            sizes = table["std_error"].fillna(table["estimate"].abs() / 10).to_numpy()
            decimals = decimals_for(sizes)
        else:
            sizes = np.zeros(len(table))  # so that no row is given extra digits
        common_decimals = decimals
    columns = {}
    for name, column in table.items():
        if name in _ESTIMATE_COLUMNS and "estimate" in table:
            columns[name] = [
                format_estimate(value, size, common_decimals)
                for value, size in zip(column, sizes, strict=True)
            ]
        elif name in ("p_value", "agreement_p") or table.columns.name == "p_value":
            columns[name] = list(map(format_p_value, column))
        elif name in _FIXED_DECIMALS:
            columns[name] = [format_fixed(value, _FIXED_DECIMALS[str(name)]) for value in column]
        elif table.columns.name == "edf":
            columns[name] = [format_fixed(value, 1) for value in column]
        elif column.dtype.kind == "f":
            column_decimals = decimals_for(column, 6 if name == "asym_qic" else 4)
            columns[name] = [format_estimate(value, value, column_decimals) for value in column]
        else:
            columns[name] = list(map(str, column))
    return pd.DataFrame(columns, table.index)


def _text_facts(facts: dict[str, str]) -> str:
    """Return the facts as two columns of plain text, in which long values wrap."""
    indent = " " * (max(map(len, facts), default=0) + 2)
    return "\n".join(
        textwrap.fill(
            fact, _TEXT_WIDTH, initial_indent=name.ljust(len(indent)), subsequent_indent=indent
        )
        for name, fact in facts.items()
    )


def _text_table(heading: str, table: pd.DataFrame) -> str:
    """Return the table as plain text. Columns that do not fit the width continue below."""
    rows = _printed_rows(table)
    labels = [f"  {label}" if is_indented else label for label, _, is_indented in rows]
    label_width = max(map(len, labels))
    max_width = max(_TABLE_WIDTH, label_width + 60)
    parts: list[list[str]] = []  # each holds the lines of as many columns as fit side by side
    for column in zip(*(cells for _, cells, _ in rows), strict=True):
        width = max(map(len, column)) + 2
        if not parts or len(parts[-1][0]) + width > max_width:
            parts.append([label.ljust(label_width) for label in labels])
        parts[-1] = [line + cell.rjust(width) for line, cell in zip(parts[-1], column, strict=True)]
    filled = ([line.rstrip() for line in lines if line[label_width:].strip()] for lines in parts)
    return f"{heading}\n" + "\n\n".join(map("\n".join, filled))


def _html_facts(facts: dict[str, str]) -> str:
    """Return the facts as an HTML table of two columns."""
    rows = "".join(
        f"<tr>{_html_cell('th', name, 'left')}{_html_cell('td', fact, 'left')}</tr>"
        for name, fact in facts.items()
    )
    return f'<div style="margin: 1em 0"><table {_TABLE_STYLE}>{rows}</table></div>'


def _html_table(heading: str, table: pd.DataFrame) -> str:
    """Return the table as HTML, under its heading."""
    (index_name, column_names, _), *rows = _printed_rows(table)
    tags = [f"<thead><tr>{_html_cell('th', index_name, 'left')}"]
    tags += [*(_html_cell("th", name, "right") for name in column_names), "</tr></thead><tbody>"]
    for label, cells, is_indented in rows:
        style = "opacity: 0.7" if is_indented else "border-top: 1px solid #8884"
        indent = "; padding-left: 1.8em; font-weight: normal" if is_indented else ""
        tags += [f'<tr style="{style}">', _html_cell("th", label, "left" + indent)]
        tags += [*(_html_cell("td", cell, "right") for cell in cells), "</tr>"]
    return f"<h4>{escape(heading)}</h4><table {_TABLE_STYLE}>{''.join(tags)}</tbody></table>"


def _html_cell(tag: str, text: str, align: str) -> str:
    style = f"padding: 0.15em 0.7em; white-space: nowrap; text-align: {align}"
    return f'<{tag} style="{style}">{escape(text)}</{tag}>'


def _printed_rows(table: pd.DataFrame) -> list[tuple[str, list[str], bool]]:
    """Return (label, cells, is_indented) for the header and for each row that is not empty.

    In a grid's table, the standard errors and limits are indented under their term's estimates.
    """
    text = as_text(table)
    if "estimate" in table and table["std_error"].isna().all():
        text = text[["estimate"]]
    if text.index.nlevels == 2 and len(text):
        text = _with_taus_across(text)
        labels = [
            (term, False) if quantity == "estimate" else (quantity, True)
            for term, quantity in text.index
        ]
    else:
        labels = [(label, False) for label in distinct_labels(list(text.index))]
    rows = [(str(table.index.names[-1] or ""), list(map(str, text.columns)), False)]
    for (label, is_indented), cells in zip(labels, text.to_numpy(), strict=True):
        if set(cells) - {"-", ""}:
            rows.append((str(label), list(cells), is_indented))
    return rows


def _with_taus_across(text: pd.DataFrame) -> pd.DataFrame:
    """Pivot a table by (tau, term) into one by (term, quantity), with a column for each τ."""
    taus, terms = (text.index.unique(level) for level in (0, 1))
    quantities = [name for name in _ESTIMATE_COLUMNS if name in text]
    first, *others = distinct_labels(list(taus))
    headers = [f"{taus.name} = {first}", *others]
    cells = text[quantities].to_numpy().reshape(len(taus), -1).T
    wide = pd.DataFrame(cells, pd.MultiIndex.from_product([terms, quantities]), headers)
    if "effective_clusters" in text:
        wide["effective_clusters"] = ""
        wide.iloc[:: len(quantities), -1] = text["effective_clusters"].to_numpy()[: len(terms)]
    return wide

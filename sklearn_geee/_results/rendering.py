"""A report that reads well as text and as HTML.

Tables of numbers as tables of text, with the decimals in line.
"""

import textwrap
from dataclasses import dataclass
from html import escape
from typing import NamedTuple

import numpy as np
import pandas as pd

from sklearn_geee._format import (
    decimals_for,
    distinct_labels,
    format_estimate,
    format_fixed,
    format_p_value,
)

_WIDTH, _TABLE_WIDTH = 88, 120
_DETAILS = ("Converged", "Scale", "Below the fit", "CIC, QIC", "asymCIC, asymQIC")
_DETAILED_TABLES = ("Expectiles", "Candidates")
_TABLE = 'style="border-collapse: collapse; font-variant-numeric: tabular-nums"'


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
        lead, details = self._sections()
        parts = [f"{self.title}\n{'=' * len(self.title)}\n{_text_facts(lead.facts)}"]
        parts += [f"{name}\n{_text_table(table)}" for name, table in lead.tables.items()]
        if self.notes:
            wrapped = (
                textwrap.fill(f"- {note}", _WIDTH, subsequent_indent="  ") for note in self.notes
            )
            parts.append("Notes\n" + "\n".join(wrapped))
        parts += [f"{name}\n{_text_table(table)}" for name, table in details.tables.items()]
        return "\n\n".join(filter(None, [*parts, _text_facts(details.facts)]))

    def _repr_html_(self) -> str:
        lead, details = self._sections()
        notes = "".join(f"<li>{escape(note)}</li>" for note in self.notes)
        parts = [
            f"<h3>{escape(self.title)}</h3>",
            _html_facts(lead.facts),
            *map(_html_table, lead.tables.items()),
            f'<h4>Notes</h4><ul style="max-width: 48em">{notes}</ul>' * bool(notes),
            *map(_html_table, details.tables.items()),
            _html_facts(details.facts),
        ]
        # The classes keep a notebook from reading dollar signs in names as mathematics. The styles
        # are inline, as pages outside a notebook have none for tables and some strip a <style>.
        return (
            '<div class="tex2jax_ignore mathjax_ignore" style="overflow-x: auto">'
            f"{''.join(parts)}</div>"
        )

    def _sections(self) -> tuple["_Section", "_Section"]:
        """What a reader needs, and the details of the fit. A failure is no detail."""
        lead, details = _Section({}, {}), _Section({}, {})
        for name, fact in self.facts.items():
            is_detail = name in _DETAILS and not fact.startswith("NO")
            (details if is_detail else lead).facts[name] = fact
        for name, table in self.tables.items():
            (details if name.startswith(_DETAILED_TABLES) else lead).tables[name] = table
        return lead, details


class _Section(NamedTuple):
    facts: dict[str, str]
    tables: dict[str, pd.DataFrame]


class _Row(NamedTuple):
    label: str
    cells: list[str]
    is_detail: bool = False  # it belongs to the row above


def _rows(table: pd.DataFrame) -> list[_Row]:
    """The heading, and then the rows."""
    text = as_text(table)
    if "estimate" in table and table["std_error"].isna().all():
        text = text[["estimate"]]
    if text.index.nlevels == 2 and len(text):
        text = across_taus(text)
        labels = [
            (term if line == "estimate" else line, line != "estimate") for term, line in text.index
        ]
    else:
        labels = [(one, False) for one in distinct_labels(list(text.index))]
    rows = (
        _Row(str(label), list(cells), is_detail)
        for (label, is_detail), cells in zip(labels, text.to_numpy(), strict=True)
    )
    heading = _Row(str(table.index.names[-1] or ""), list(map(str, text.columns)))
    return [heading, *(row for row in rows if set(row.cells) - {"-", ""})]


def _text_facts(facts: dict[str, str]) -> str:
    indent = " " * (max(map(len, facts), default=0) + 2)
    return "\n".join(
        textwrap.fill(
            fact, _WIDTH, initial_indent=name.ljust(len(indent)), subsequent_indent=indent
        )
        for name, fact in facts.items()
    )


def _html_facts(facts: dict[str, str]) -> str:
    rows = "".join(
        f"<tr>{_cell('th', name, 'left')}{_cell('td', fact, 'left')}</tr>"
        for name, fact in facts.items()
    )
    return f'<div style="margin: 1em 0"><table {_TABLE}>{rows}</table></div>'


def _text_table(table: pd.DataFrame) -> str:
    """Columns that do not fit the width go on below."""
    rows = _rows(table)
    labels = ["  " * row.is_detail + row.label for row in rows]
    stub = max(map(len, labels))
    parts: list[list[str]] = []
    for column in zip(*(row.cells for row in rows), strict=True):
        width = max(map(len, column)) + 2
        if not parts or len(parts[-1][0]) + width > max(_TABLE_WIDTH, stub + 60):
            parts.append([label.ljust(stub) for label in labels])
        parts[-1] = [line + cell.rjust(width) for line, cell in zip(parts[-1], column, strict=True)]
    filled = ([line.rstrip() for line in lines if line[stub:].strip()] for lines in parts)
    return "\n\n".join(map("\n".join, filled))


def _html_table(named: tuple[str, pd.DataFrame]) -> str:
    title, table = named
    head, *rows = _rows(table)
    lines = [f"<thead><tr>{_cell('th', head.label, 'left')}"]
    lines += [*(_cell("th", name, "right") for name in head.cells), "</tr></thead><tbody>"]
    for row in rows:
        look = "opacity: 0.7" if row.is_detail else "border-top: 1px solid #8884"
        indent = "; padding-left: 1.8em; font-weight: normal" * row.is_detail
        lines += [f'<tr style="{look}">', _cell("th", row.label, "left" + indent)]
        lines += [*(_cell("td", cell, "right") for cell in row.cells), "</tr>"]
    return f"<h4>{escape(title)}</h4><table {_TABLE}>{''.join(lines)}</tbody></table>"


def _cell(tag: str, text: str, align: str) -> str:
    style = f"padding: 0.15em 0.7em; white-space: nowrap; text-align: {align}"
    return f'<{tag} style="{style}">{escape(text)}</{tag}>'


_MEASURED = ("estimate", "std_error", "lower", "upper")
_DECIMALS = {"statistic": 2, "effective_clusters": 0, "CIC": 2, "asym_cic": 2}


def as_text(table: pd.DataFrame, decimals: int | None = None) -> pd.DataFrame:
    """Estimates share the decimals at which the smallest standard error shows two digits."""
    if "estimate" in table:
        sizes = table["std_error"].fillna(table["estimate"].abs() / 10).to_numpy()
        if decimals is not None:
            sizes = np.zeros(len(table))
        shared = decimals_for(sizes) if decimals is None else decimals
    columns = {}
    for name, column in table.items():
        if name in _MEASURED and "estimate" in table:
            columns[name] = [
                format_estimate(*pair, shared) for pair in zip(column, sizes, strict=True)
            ]
        elif name in ("p_value", "agreement_p"):
            columns[name] = list(map(format_p_value, column))
        elif name in _DECIMALS:
            columns[name] = [format_fixed(value, _DECIMALS[str(name)]) for value in column]
        elif table.columns.name == "edf":
            columns[name] = [format_fixed(value, 1) for value in column]
        elif column.dtype.kind == "f":
            own = decimals_for(column, 6 if name == "asym_qic" else 4)
            columns[name] = [format_estimate(value, value, own) for value in column]
        else:
            columns[name] = list(map(str, column))
    return pd.DataFrame(columns, table.index)


def across_taus(text: pd.DataFrame) -> pd.DataFrame:
    """A table by (tau, term) with τ across, and a few lines for each term."""
    taus, terms = (text.index.unique(level) for level in (0, 1))
    lines = [name for name in _MEASURED if name in text]
    first, *others = distinct_labels(list(taus))
    heads = [f"{taus.name} = {first}", *others]
    cells = text[lines].to_numpy().reshape(len(taus), -1).T
    wide = pd.DataFrame(cells, pd.MultiIndex.from_product([terms, lines]), heads)
    if "effective_clusters" in text:
        wide["effective_clusters"] = ""
        wide.iloc[:: len(lines), -1] = text["effective_clusters"].to_numpy()[: len(terms)]
    return wide

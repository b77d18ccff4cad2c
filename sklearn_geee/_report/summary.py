"""A report that reads well as text and as HTML."""

import textwrap
from dataclasses import dataclass
from html import escape

import pandas as pd

_WIDTH = 88


@dataclass(frozen=True, eq=False, repr=False)
class Summary:
    """The report of a fit. Print it, or leave it as the last line of a notebook cell.

    Attributes
    ----------
    title : str
    facts : dict of str to str
        The model, the data and the overall test.
    tables : dict of str to DataFrame
        The tables, by heading.
    notes : list of str
        Safeguards that acted, terms with no standard error, and advice.
    """

    title: str
    facts: dict[str, str]
    tables: dict[str, pd.DataFrame]
    notes: list[str]

    def __repr__(self) -> str:
        width = max(map(len, self.facts)) + 2
        facts = "\n".join(f"{name:<{width}}{value}" for name, value in self.facts.items())
        parts = [f"{self.title}\n{'=' * len(self.title)}\n{facts}"]
        parts += [f"{name}\n{_as_text(table).to_string()}" for name, table in self.tables.items()]
        if self.notes:
            wrapped = (
                textwrap.fill(f"- {note}", _WIDTH, subsequent_indent="  ") for note in self.notes
            )
            parts.append("Notes\n" + "\n".join(wrapped))
        return "\n\n".join(parts)

    def _repr_html_(self) -> str:
        left = 'style="text-align: left"'
        facts = "".join(
            f"<tr><th {left}>{escape(name)}</th><td {left}>{escape(value)}</td></tr>"
            for name, value in self.facts.items()
        )
        tables = "".join(
            f"<h4>{escape(name)}</h4>{_as_text(table).to_html(border=0, escape=True)}"
            for name, table in self.tables.items()
        )
        notes = "".join(f"<li>{escape(note)}</li>" for note in self.notes)
        # The classes keep a notebook from reading dollar signs in names as mathematics.
        return (
            f'<div class="tex2jax_ignore mathjax_ignore"><h3>{escape(self.title)}</h3>'
            f"<table>{facts}</table>{tables}<ul>{notes}</ul></div>"
        )


def _as_text(table: pd.DataFrame) -> pd.DataFrame:
    def show(value: object) -> str:
        if isinstance(value, float):
            return "-" if pd.isna(value) else f"{value:#.4g}".removesuffix(".")
        return str(value)

    return table.map(show).rename_axis(columns=None)

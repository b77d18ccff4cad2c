"""Tables of numbers as tables of text, with the decimals in line."""

import numpy as np
import pandas as pd

from sklearn_geee._format import decimals_for, distinct_labels, fixed, measured, p_value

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
            columns[name] = [measured(*pair, shared) for pair in zip(column, sizes, strict=True)]
        elif name in ("p_value", "agreement_p"):
            columns[name] = list(map(p_value, column))
        elif name in _DECIMALS:
            columns[name] = [fixed(value, _DECIMALS[str(name)]) for value in column]
        elif table.columns.name == "edf":
            columns[name] = [fixed(value, 1) for value in column]
        elif column.dtype.kind == "f":
            own = decimals_for(column, 6 if name == "asym_qic" else 4)
            columns[name] = [measured(value, value, own) for value in column]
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

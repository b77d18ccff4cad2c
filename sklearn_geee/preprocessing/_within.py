"""The transformer that splits a predictor into its parts within and between subjects."""

from collections.abc import Hashable, Iterable

from sklearn_geee._columns.numbers import as_floats
from sklearn_geee._input.reading import read_id_columns
from sklearn_geee._input.within import BETWEEN, WITHIN, split_within_between
from sklearn_geee._typing import Data
from sklearn_geee.preprocessing._base import BySubject, NewColumn


class WithinBetween(BySubject):
    """Replace each column x by x_within, its distance from the subject's mean, and x_between.

    At τ = 0.5 under independence, with every predictor that varies in time split, the coefficient
    of x_within is the fixed-effects slope. At other τ it is the change in the expectile of all
    subjects pooled. For the change in a subject's own expectile, use `fixed_effects`.

    The means are those of the rows that `transform` is given, so give it whole subjects. Missing
    values stay missing, and are left out of the means. All other columns pass through. If a model
    then leaves rows out, it centres the pair again on those that it keeps.

    Parameters
    ----------
    columns : str or list of str
    group_column : column name, or list of them
        The subject. It may be a level of the index.

    Examples
    --------
    >>> import pandas as pd
    >>> visits = pd.DataFrame({"id": ["a", "b", "a"], "x": [1, 5, 3]})
    >>> WithinBetween("x", group_column="id").fit_transform(visits)
      id  x_within  x_between
    0  a      -1.0        2.0
    1  b       0.0        5.0
    2  a       1.0        2.0
    """

    def __init__(
        self, columns: str | Iterable[str], *, group_column: Hashable | list[Hashable]
    ) -> None:
        self.columns = columns
        self.group_column = group_column

    def fit(self, X: Data, y: Data = None) -> "WithinBetween":
        """Check the columns. Nothing is learnt from the rows."""
        table = self._table(X)
        read_id_columns(table.head(0), {"groups": self.group_column})
        self._remember_features(table)
        return self

    def transform(self, X: Data) -> Data:
        """Return X with each chosen column replaced by its two parts."""
        table = self._table_to_transform(X)
        parsed = read_id_columns(table, {"groups": self._as_in_fit("group_column", table)})
        codes = parsed.values["groups"]
        added: dict[str, NewColumn] = {}
        for name in self._chosen():
            remedy = "Encode it first, with OneHotEncoder or as 0 and 1."
            values = as_floats(table[name], f"Column {name!r}", remedy, parsed.audit)
            parsed.audit.add_numbers(values, f"Column {name!r}")
            within, between = split_within_between(values, codes)
            added[f"{name}{WITHIN}"], added[f"{name}{BETWEEN}"] = within, between
        return self._with_columns(X, table, added)

    def _arrange(self, names: list[Hashable]) -> list[Hashable]:
        parts: dict[Hashable, list[Hashable]]
        parts = {name: [f"{name}{WITHIN}", f"{name}{BETWEEN}"] for name in self._chosen()}
        return [part for name in names for part in parts.get(name, [name])]

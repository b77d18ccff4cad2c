"""The machinery of averages over rows: their groups, gradients and intervals."""

from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.base import BaseEstimator

from sklearn_geee._estimators.door import find
from sklearn_geee._estimators.refit import refit
from sklearn_geee._fitted.model import FittedModel
from sklearn_geee._fitted.tables import report
from sklearn_geee._inference.functions import Functions
from sklearn_geee._inference.intervals import Range
from sklearn_geee._inference.skew import can_correct
from sklearn_geee._input.dataset import refuse_dask
from sklearn_geee._input.roles import Arguments
from sklearn_geee._scenarios.scenarios import Scenarios
from sklearn_geee._typing import Array


class Means(NamedTuple):
    values: Array  # (expectiles, groups)
    gradients: Array  # (expectiles, groups, terms)


class Averager:
    """Weighted means of a model's expectiles over the rows of each group of `by`."""

    def __init__(self, estimator: BaseEstimator, given: Arguments, what: str) -> None:
        refuse_dask(given.X, what)
        self._estimator, self._given, self._what = estimator, given, what
        self.scenarios = Scenarios(found := find(estimator).fitted_to(given), given.X, what)
        self.model = self.scenarios.model
        self._weights = self.model.weights_of_rows(found.reach(given))

    def group_by(self, by: list[Hashable]) -> list[tuple[Any, ...]]:
        """Choose the groups, and return their values."""
        used, columns = self._weights > 0, [self.scenarios.column(label) for label in by]
        for column in columns:
            used &= column.notna().to_numpy()
        if not used.any():
            raise ValueError("No complete row is left to average over. Check X and sample_weight.")
        rows = used.nonzero()[0]
        codes, keys = np.zeros(len(rows), dtype=int), [()]
        if by:
            table = pd.DataFrame({k: column.array[rows] for k, column in enumerate(columns)})
            codes = table.groupby(list(table), observed=True).ngroup().to_numpy()
            first = np.unique(codes, return_index=True)[1]
            keys = list(table.iloc[first].itertuples(index=False, name=None))
        shares = self._weights[rows] / np.bincount(codes, self._weights[rows])[codes]
        self._rows, self._shares = rows, sparse.csr_array((shares, (codes, np.arange(len(rows)))))
        return keys

    def means(self, changes: Mapping[Hashable, Any], factor: Array | None = None) -> Means:
        """With `changes` made to the rows, and each expectile multiplied by its row's `factor`."""
        cases, model = self.scenarios.cases(changes), self.model
        values, terms = model.expectiles(cases)[self._rows], model.rows_of_terms(cases)[self._rows]
        slopes = model.result.response.link.derivative(values)
        shares = self._shares if factor is None else self._shares * factor[self._rows]
        each = np.ones_like(values) if slopes is None else slopes
        return Means((shares @ values).T, np.array([(shares * one) @ terms for one in each.T]))

    def table(
        self,
        found: list[Means],
        keys: list[tuple[Any, ...]],
        names: list[str],
        level: float,
        interval: str | None,
        within: Range,
    ) -> pd.DataFrame:
        """`found` holds several figures for each group, which `keys` labels group by group."""
        values, gradients = (np.stack(parts, axis=2) for parts in zip(*found, strict=True))
        q, model, choice = len(values), self.model, self.model.choose(interval)
        if choice.is_skewed and not can_correct(model.result):
            model = self._fitted_again()
        functions = Functions.at_each(
            model.result, values.reshape(q, -1), gradients.reshape(q, len(keys), -1)
        )
        return report(model, functions, self._index(keys, names), level, choice, within).warned()

    def _index(self, keys: list[tuple[Any, ...]], names: list[str]) -> pd.Index:
        if (taus := self.model.tidy_level) is not None:
            keys, names = [(tau, *key) for tau in taus for key in keys], [str(taus.name), *names]
        if not names:
            return pd.Index(["all rows"])
        index = pd.MultiIndex.from_tuples(keys, names=names)
        return index if len(names) > 1 else index.get_level_values(0)

    def _fitted_again(self) -> FittedModel:
        """A fit from release 0.2.0 or before has to get its clusters' influence from the data."""
        again, stored = refit(self._estimator, self._given, self._what).fitted, self.model
        is_same = (again.reader.names, again.result.n_rows) == (
            stored.reader.names,
            stored.result.n_rows,
        )
        std_errors = Functions.of_terms(again.result).estimates(again.result).std_errors
        if not is_same or (abs(again.coefficients - stored.coefficients) > 1e-3 * std_errors).any():
            raise ValueError(
                "This estimator was stored by an earlier release, so its skew-corrected intervals "
                "need the data that it was fitted on. Pass all of that, or fit it again."
            )
        return again

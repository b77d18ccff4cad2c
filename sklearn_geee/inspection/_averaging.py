"""The machinery of averages over rows: their groups, gradients and intervals."""

from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.base import BaseEstimator

from sklearn_geee._checks import check_option, check_share
from sklearn_geee._estimators.door import find
from sklearn_geee._estimators.refit import refit
from sklearn_geee._inference.grid_tests import sup_t
from sklearn_geee._inference.skew import SkewedReference
from sklearn_geee._input.dataset import refuse_dask
from sklearn_geee._input.roles import Arguments
from sklearn_geee._report.tables import INTERVALS, interval_table, skewed_table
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
        interval: str,
    ) -> pd.DataFrame:
        """`found` holds several figures for each group, which `keys` labels group by group."""
        values, gradients = (np.stack(parts, axis=2) for parts in zip(*found, strict=True))
        q, result = len(values), self.model.result
        values, gradients = values.reshape(q, -1), gradients.reshape(q, len(keys), -1)
        index, level = self._index(keys, names), check_share("level", level)
        if check_option("interval", interval, INTERVALS) == "skew_corrected":
            reference, result = self._skewed(gradients), result.bias_reduced()
            return skewed_table(
                result, index, result.estimates(values, gradients), level, reference
            )
        multiplier = None
        if interval == "simultaneous":
            if result.cov_type == "naive" and q > 1:
                raise ValueError("A simultaneous band needs cov_type='robust' or 'bias_reduced'.")
            contrast = np.einsum("kl,krj->krlj", np.eye(q), gradients).reshape(values.size, q, -1)
            multiplier = sup_t(result, result.covariance_of(contrast), level)
        return interval_table(result, index, result.estimates(values, gradients), level, multiplier)

    def _index(self, keys: list[tuple[Any, ...]], names: list[str]) -> pd.Index:
        if (taus := self.model.tidy_level) is not None:
            keys, names = [(tau, *key) for tau in taus for key in keys], [str(taus.name), *names]
        if not names:
            return pd.Index(["all rows"])
        index = pd.MultiIndex.from_tuples(keys, names=names)
        return index if len(names) > 1 else index.get_level_values(0)

    def _skewed(self, gradients: Array) -> SkewedReference:
        """From the clusters' influence, which only the training data can give."""
        fit = refit(self._estimator, self._given, self._what)
        again, result = fit.fitted.result, self.model.result
        same_terms = fit.fitted.reader.names == self.model.reader.names
        gaps = abs(again.coefficients() - result.coefficients()) if same_terms else np.inf
        if again.n_rows != result.n_rows or (gaps > 1e-3 * again.term_estimates().std_errors).any():
            raise ValueError(
                "Skew-corrected intervals need the data that the estimator was fitted on, and this "
                "gives another fit. Pass all of it, and pick rows out with by= or at=."
            )
        skewness, kurtosis, effective = fit.sandwich.shape_of(again.basis.to_basis(gradients))
        return SkewedReference(skewness, kurtosis, again.n_clusters, again.cautious_df(effective))

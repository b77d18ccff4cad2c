"""What a fitted estimator can do with its result: predict, tabulate, test and report."""

from collections.abc import Callable, Sequence
from copy import copy
from functools import partial
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from sklearn_geee._estimators.base import BaseGEEE, check_times, warn_of, warn_without_groups
from sklearn_geee._inference.result import Estimates, Result
from sklearn_geee._inference.study import Study
from sklearn_geee._inference.wald import WaldTest, wald
from sklearn_geee._input.dataset import Dataset, read_evaluation, refuse_dask
from sklearn_geee._input.frames import as_vector, is_dask
from sklearn_geee._input.hypotheses import find_tau, read_contrast, read_value, zero_contrast
from sklearn_geee._input.partitions import predict_lazily
from sklearn_geee._input.training import Arguments
from sklearn_geee._report import describe
from sklearn_geee._report.summary import Summary
from sklearn_geee._report.tables import interval_table, make_index
from sklearn_geee._solver.model import Model
from sklearn_geee._typing import Array, Data
from sklearn_geee.metrics import d2_expectile_score


class LinearGEEE(BaseGEEE):
    """An estimator that holds the result of one model, at one expectile or at several."""

    __metadata_request__predict: ClassVar = {"groups": True, "return_std": True}

    _result: Result
    coef_: Array
    intercept_: Any

    def _fit(self, dataset: Dataset, study: Study, model: Model) -> None:
        warn_without_groups(model.correlation, dataset.findings)
        check_times(model.correlation, dataset.findings)
        result = study.fit(model)
        warn_of(result, dataset.reader)
        self._store(dataset, result)

    def _store(self, dataset: Dataset, result: Result) -> None:
        self._remember(dataset.reader)
        self._result = result
        has_intercept, coefficients = dataset.reader.has_intercept, result.coefficients()
        self.coef_ = coefficients[:, has_intercept:]
        self.intercept_ = coefficients[:, 0] if has_intercept else np.zeros(len(coefficients))
        self.covariance_ = result.term_covariance()
        self.terms_ = list(dataset.reader.terms)
        self.aliased_ = [self.terms_[term] for term in result.basis.aliased.nonzero()[0]]
        self.converged_ = result.converged
        self.n_groups_ = result.sample.n_clusters
        self.n_dropped_ = dataset.findings.n_dropped

    def _fitted(self) -> Result:
        check_is_fitted(self)
        return self._result

    def _tau_level(self) -> Array | None:
        """The outer level of a table's index, which only a grid has."""
        return self._result.taus if self.coef_.ndim == 2 else None

    def predict(self, X: Data, groups: Data = None, *, return_std: bool = False) -> Data:
        """Predict the expectile; for a grid, the weighted combination of its expectiles.

        Parameters
        ----------
        X : array-like or DataFrame of shape (n_rows, n_columns)
            With or without the group and time columns. A Dask DataFrame is predicted lazily.
        groups : ignored
            Predictions are marginal: they are the same for a new subject and a known one.
        return_std : bool, default=False
            Also return the standard error of the estimate, which is not the spread of y. It is
            NaN where the training data cannot support one.

        Returns
        -------
        prediction : ndarray of shape (n_rows,)
        std : ndarray of shape (n_rows,), if `return_std`
        """
        names = ["prediction", "std"][: 1 + bool(return_std)]
        table = self._map_rows(partial(_combined, bool(return_std)), X, names)
        columns = tuple(table[name] for name in names) if is_dask(table) else tuple(table.T)
        return columns if return_std else columns[0]

    def _map_rows(
        self, function: Callable[["LinearGEEE", Array], Array], X: Data, names: Sequence[Any]
    ) -> Data:
        """`function` of this estimator and the design of X; lazily if X is a Dask DataFrame."""
        check_is_fitted(self)
        if is_dask(X):  # from a copy, so that a later fit cannot change what is computed
            return predict_lazily(partial(_on_design, function, copy(self)), X, names)
        return _on_design(function, self, X)

    def _expectiles(self, design: Array) -> Array:
        return design @ np.atleast_2d(self.coef_).T + self.intercept_

    def score(self, X: Data, y: Data = None, sample_weight: Data = None) -> float:
        """D² of the expectile loss, which is R² at τ = 0.5.

        For a grid it is the weighted mean of each expectile's D². With `missing="drop"`,
        incomplete rows are left out.
        """
        result = self._fitted()
        design, y, weights, _ = read_evaluation(self._reader, self, Arguments(X, y, sample_weight))
        scores = [
            d2_expectile_score(y, predicted, tau=tau, sample_weight=weights)
            for tau, predicted in zip(result.taus, self._expectiles(design).T, strict=True)
        ]
        return float(result.tau_weights @ scores)

    def coef_table(self, level: float = 0.95, *, interval: str = "wald") -> pd.DataFrame:
        """The coefficients with their standard errors, tests and confidence intervals.

        Parameters
        ----------
        level : float, default=0.95
        interval : {"wald", "skew_corrected", "simultaneous"}, default="wald"
            "wald" is the estimate plus and minus a multiple of its standard error.
            "skew_corrected" intervals and p-values keep their level with few clusters and in
            the tails; they need `cov_type="bias_reduced"`. "simultaneous" widens a grid's
            intervals so that each term's hold at all expectiles at once.

        Returns
        -------
        DataFrame
            Columns `estimate`, `std_error`, `statistic`, `p_value`, `lower` and `upper`, by term
            or, for a grid, by (tau, term). NaN marks what the data cannot support.
        """
        result = self._fitted()
        index = make_index(self._tau_level(), self._reader.terms, "term")
        return interval_table(result, index, result.term_estimates(), level, interval)

    def predict_difference(self, X: Data, baseline: Data, level: float = 0.95) -> pd.DataFrame:
        """The expectile at each row of `X` less that at `baseline`, with a confidence interval.

        Parameters
        ----------
        X : array-like or DataFrame of shape (n_rows, n_columns)
        baseline : array-like or DataFrame of shape (n_rows, n_columns) or (1, n_columns)
        level : float, default=0.95

        Returns
        -------
        DataFrame
            The columns of `coef_table`, by row of `X` or, for a grid, by (tau, row).
        """
        result, reader = self._fitted(), self._reader
        for data in (X, baseline):
            refuse_dask(data, "predict_difference")
        first, second = (reader.with_intercept(reader.design(one, self)) for one in (X, baseline))
        if len(second) not in (1, len(first)):
            raise ValueError(
                f"X has {len(first)} rows and baseline has {len(second)}. It needs as many, or one."
            )
        rows = first - second
        values = np.where(result.basis.estimable(rows), result.coefficients() @ rows.T, np.nan)
        std_errors = np.array([result.std_errors(rows, one) for one in np.eye(len(values))])
        labels = X.index if isinstance(X, pd.DataFrame) else range(len(rows))
        index = make_index(self._tau_level(), labels, getattr(labels, "name", None) or "row")
        return interval_table(result, index, Estimates(values, std_errors), level)

    def wald_test(self, hypothesis: Any = None, value: Any = 0.0) -> WaldTest:
        """Test that linear combinations of the coefficients equal `value`.

        Parameters
        ----------
        hypothesis : str, list of str, dict, list of dict or matrix, default=None
            Term names test those terms, in a grid at every expectile. A dict is one combination:
            `{"a": 1, "b": -1}`, or in a grid `{(0.9, "a"): 1, (0.1, "a"): -1}`. A matrix has one
            column per row of `coef_table`. By default, all terms but the intercept.
        value : float or array-like, default=0

        Returns
        -------
        WaldTest
        """
        result = self._fitted()
        if hypothesis is None:
            shape = len(result.expectiles), len(self.terms_)
            contrast = zero_contrast(self._slopes(), shape, result.shared)
        else:
            contrast = read_contrast(hypothesis, self._reader, result.taus, result.shared)
        return wald(result, contrast, read_value(value, len(contrast)))

    def _slopes(self) -> list[int]:
        """The terms that can be tested, other than the intercept."""
        testable = self._result.testable_terms()
        return [term for term in testable if term or not self._reader.has_intercept]

    def working_correlation(self, times: Data, tau: float | None = None) -> Array:
        """The fitted correlation matrix of a subject seen at `times`, given as they were in fit.

        A grid needs `tau` too.
        """
        result = self._fitted()
        if tau is None and len(result.expectiles) > 1:
            raise ValueError(
                f"Each expectile has its own correlation. Pass tau, one of {result.taus}."
            )
        numbers = self._reader.clock.numbers(as_vector(times, "times"))
        if np.isnan(numbers).any():
            raise ValueError("times has a missing value or an unknown level. Leave it out.")
        index = 0 if tau is None else find_tau(tau, result.taus)
        return result.expectiles[index].correlation.matrix(numbers)

    def summary(self, level: float = 0.95, *, interval: str = "wald") -> Summary:
        """The model, the data, the coefficients, and anything that needs attention."""
        result = self._fitted()
        facts = describe.facts(result, self._reader, self.n_dropped_)
        table = self.coef_table(level, interval=interval)
        kind = "" if interval == "wald" else interval.replace("_", "-") + " "
        tables = {f"Coefficients, with {100 * level:g}% {kind}intervals": table}
        if len(result.expectiles) > 1:
            tables = {"Expectiles": describe.expectile_table(result), **tables}
        facts |= {name: describe.outcome_of(test) for name, test in self._overall_tests().items()}
        return Summary(
            "Expectile GEE", facts, tables, describe.notes(result, self.terms_, interval)
        )

    def _overall_tests(self) -> dict[str, Callable[[], WaldTest]]:
        return {"Wald test, all slopes": self.wald_test}


def last_step(estimator: Any, X: Data = None) -> tuple[LinearGEEE, Data]:
    """The expectile model, alone or at the end of a fitted Pipeline, and X as it reaches it."""
    while isinstance(estimator, Pipeline):
        if X is not None and len(estimator) > 1:
            X = estimator[:-1].transform(X)
        estimator = estimator[-1]
    if not isinstance(estimator, LinearGEEE):
        raise TypeError(
            "estimator must be an ExpectileGEERegressor, ExpectileGridRegressor or "
            "CorrelationSelector, alone or at the end of a Pipeline; got "
            f"{type(estimator).__name__}. Of a search or another wrapper, pass the inner one."
        )
    return estimator, X


def _on_design(function: Callable[[LinearGEEE, Array], Array], model: LinearGEEE, X: Data) -> Array:
    return function(model, model._reader.design(X, model))


def _combined(with_std: bool, model: LinearGEEE, design: Array) -> Array:
    result = model._result
    columns = [model._expectiles(design) @ result.tau_weights]
    if with_std:
        if result.cov_type == "naive" and np.count_nonzero(result.tau_weights) > 1:
            raise ValueError(
                "The naive covariance says nothing about how expectiles vary together. Refit with "
                "cov_type='robust' or 'bias_reduced' for the standard error of their combination."
            )
        columns.append(result.std_errors(model._reader.with_intercept(design), result.tau_weights))
    return np.array(columns).T

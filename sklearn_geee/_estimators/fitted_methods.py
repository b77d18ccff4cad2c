"""The methods that estimators offer once they are fitted. Each hands on to the `FittedModel`."""

from functools import partial
from typing import ClassVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from sklearn_geee._estimators.base import Estimator
from sklearn_geee._fitted import tables, tests
from sklearn_geee._fitted.dask_score import d2_on_dask
from sklearn_geee._fitted.model import FittedModel
from sklearn_geee._fitted.summary import summarize
from sklearn_geee._format import numbers
from sklearn_geee._inference.hypotheses import Hypothesis, find_tau
from sklearn_geee._inference.wald import WaldTest
from sklearn_geee._input.dataset import Cases
from sklearn_geee._input.roles import Arguments
from sklearn_geee._input.tables.frames import as_vector, is_dask
from sklearn_geee._input.times.clock import Clock
from sklearn_geee._report.summary import Summary
from sklearn_geee._typing import Array, Data
from sklearn_geee.metrics import d2_expectile_score


class ReportMethods(Estimator):
    """Of every estimator."""

    def coef_table(
        self, level: float = 0.95, *, interval: str | None = None, exponentiate: bool = False
    ) -> pd.DataFrame:
        """The coefficients with their standard errors, tests and confidence intervals.

        Parameters
        ----------
        level : float, default=0.95
        interval : {"skew_corrected", "wald", "simultaneous"}, default=None
            None follows the regressor's `interval`. "wald" is the estimate plus and minus a
            multiple of its standard error. "skew_corrected" keeps its level with few clusters and
            in the tails, and has bias-reduced standard errors. "simultaneous" widens the
            regressor's own kind so that each term's hold at all expectiles at once. The p-values
            agree with the intervals.
        exponentiate : bool, default=False
            Give exp of the estimates and their limits: ratios under a log link, and odds ratios
            under a logit. The standard errors follow by the delta method; the tests stay.

        Returns
        -------
        DataFrame
            Columns `estimate`, `std_error`, `statistic`, `p_value`, `lower` and `upper`, by term
            or, for several curves, by (tau, term) or (quantile, term). NaN marks what the
            data cannot support. A smooth has one row, with only its `edf`.
        """
        return tables.coefficients(self._fitted(), level, interval, exponentiate).warned()

    def summary(
        self, level: float = 0.95, *, interval: str | None = None, exponentiate: bool = False
    ) -> Summary:
        """The model, the data, the coefficients, and anything that needs attention."""
        return summarize(self._fitted(), level, interval, exponentiate)


class ExpectileMethods(ReportMethods):
    """Of all but the quantile regressor."""

    __metadata_request__predict: ClassVar = {"groups": True, "return_std": True}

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
        names = ["prediction", "std"] if return_std else ["prediction"]
        table = self._fitted().map_rows(partial(_combined, bool(return_std)), X, names)
        columns = tuple(table[name] for name in names) if is_dask(table) else tuple(table.T)
        return columns if return_std else columns[0]

    def score(self, X: Data, y: Data = None, sample_weight: Data = None) -> float:
        """D² of the expectile loss, which is R² at τ = 0.5.

        For a grid it is the weighted mean of each expectile's D². With `missing="drop"`,
        incomplete rows are left out.
        """
        model = self._fitted()
        result, given = model.result, Arguments(X, y, sample_weight)
        if is_dask(X):
            return float(result.tau_weights @ d2_on_dask(model, given))
        cases = model.read_observed(given).complete()
        y, weights = cases.values["y"], cases.values.get("sample_weight")
        scores = [
            d2_expectile_score(y, predicted, tau=tau, sample_weight=weights)
            for tau, predicted in zip(result.taus, model.expectiles(cases).T, strict=True)
        ]
        return float(result.tau_weights @ scores)

    def predict_difference(
        self, X: Data, baseline: Data, level: float = 0.95, *, interval: str | None = None
    ) -> pd.DataFrame:
        """The expectile at each row of `X` less that at `baseline`, with a confidence interval.

        Both are on the response's scale, whatever the link.

        Parameters
        ----------
        X : array-like or DataFrame of shape (n_rows, n_columns)
        baseline : array-like or DataFrame of shape (n_rows, n_columns) or (1, n_columns)
        level, interval
            As in `coef_table`. A simultaneous band holds for all the rows at once.

        Returns
        -------
        DataFrame
            The columns of `coef_table`, by row of `X` or, for a grid, by (tau, row).
        """
        return tables.differences(self._fitted(), X, baseline, level, interval).warned()

    def contrast_table(
        self, hypothesis: Hypothesis, level: float = 0.95, *, interval: str | None = None
    ) -> pd.DataFrame:
        """Linear combinations of the coefficients, each with its interval and test.

        Parameters
        ----------
        hypothesis : str, list of str, dict, list of dict, dict of dicts or matrix
            As in `wald_test`. The keys of a dict of dicts label its rows. In a grid, a dict that
            names no τ gives a row at each.
        level, interval
            As in `coef_table`. A simultaneous band holds for all the rows at once.

        Returns
        -------
        DataFrame
            The columns of `coef_table`, on the link's scale.
        """
        return tables.contrasts(self._fitted(), hypothesis, level, interval).warned()

    def wald_test(
        self, hypothesis: Hypothesis | None = None, value: ArrayLike = 0.0, *, method: str = "trend"
    ) -> WaldTest:
        """Test that linear combinations of the coefficients equal `value`.

        Under `interval="skew_corrected"`, a test of one restriction agrees with its interval, and
        one of several has the bias-reduced covariance and an F reference.

        Parameters
        ----------
        hypothesis : str, list of str, dict, list of dict or matrix, default=None
            Term names test those terms, in a grid at every expectile. A dict is one combination:
            `{"a": 1, "b": -1}`, or in a grid `{(0.9, "a"): 1, (0.1, "a"): -1}`. A matrix has one
            column per row of `coef_table`. By default, all terms but the intercept.
        value : float or array-like, default=0
        method : {"trend", "all"}, default="trend"
            For named terms in a grid. "trend" tests each term's mean over τ and its trend, with
            the bias-reduced covariance and an F reference. "all" tests it at each τ, as a `value`
            for each does; that needs hundreds of clusters, and warns if it lacks them.

        Returns
        -------
        WaldTest
        """
        model = self._fitted()
        return tests.wald_test(model, hypothesis, value, method).warned(model)

    def working_correlation(self, times: Data, tau: float | None = None) -> Array:
        """The fitted correlation matrix of a subject seen at `times`, given as they were in fit.

        A grid needs `tau` too.
        """
        model = self._fitted()
        result = model.result
        if tau is None and len(result.expectiles) > 1:
            raise ValueError(
                f"Each expectile has its own correlation. Pass tau, one of {numbers(result.taus)}."
            )
        points = (model.reader.clock or Clock()).numbers(as_vector(times, "times"))
        if np.isnan(points).any():
            raise ValueError("times has a missing value or an unknown level. Leave it out.")
        index = 0 if tau is None else find_tau(tau, result.taus)
        return result.expectiles[index].correlation.matrix(points)


def _combined(with_std: bool, model: FittedModel, cases: Cases) -> Array:
    result = model.result
    expectiles = model.expectiles(cases)
    columns = [expectiles @ result.tau_weights]
    if with_std:
        if np.count_nonzero(result.tau_weights) > 1:
            result.check_joint()
        derivative, weights = result.response.link.derivative(expectiles), result.tau_weights
        weights = weights if derivative is None else weights * derivative
        columns.append(result.std_errors(model.rows_of_terms(cases), weights))
    return np.array(columns).T

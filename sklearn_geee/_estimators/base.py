"""The base classes of the estimators.

`Estimator` has what all of them offer: scikit-learn's tags and routing, the coefficient table and
the summary. `OneModel` stores the result of a fit. `ExpectileMethods` adds predictions and tests.
The public methods delegate to a `FittedModel`.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, ClassVar, TypeVar, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, RegressorMixin, clone
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from sklearn_geee._columns.frames import as_vector, is_dask
from sklearn_geee._columns.memory import check_room
from sklearn_geee._columns.times import TimeScale
from sklearn_geee._core.correlation.base import WorkingCorrelation
from sklearn_geee._core.result import Result
from sklearn_geee._estimators.fitting import FullSpecification
from sklearn_geee._format import format_numbers
from sklearn_geee._inference.terms import Hypothesis, TermNames, find_tau
from sklearn_geee._inference.wald import WaldTest
from sklearn_geee._input.dataset import Cases, Dataset
from sklearn_geee._input.reader import Reader
from sklearn_geee._input.roles import Arguments
from sklearn_geee._results.model import FittedModel
from sklearn_geee._results.rendering import Summary
from sklearn_geee._results.summary import summarize
from sklearn_geee._results.tables import (
    MAKETABLES_STATISTICS,
    coefficient_report,
    contrast_report,
    difference_report,
    maketables_covariance,
    maketables_default_statistics,
    maketables_fixed_effects,
    maketables_response,
    maketables_statistic,
    maketables_table,
)
from sklearn_geee._results.tests import run_smooth_test, run_wald_test
from sklearn_geee._stored.state import Stored
from sklearn_geee._typing import Array, Data
from sklearn_geee.metrics import d2_expectile_score

_OneModel = TypeVar("_OneModel", bound="OneModel")


class Estimator(Stored, RegressorMixin, BaseEstimator):
    """The base of every regressor in this package."""

    # With these defaults, metadata routing needs no call to set_fit_request.
    __metadata_request__fit: ClassVar = {"sample_weight": True, "groups": True, "time": True}
    __metadata_request__score: ClassVar = {"sample_weight": True}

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
            regressor's own kind so that each term's intervals hold at all expectiles at once. The
            p-values agree with the intervals.
        exponentiate : bool, default=False
            Give exp of the estimates and their limits: ratios under a log link, and odds ratios
            under a logit. The standard errors follow by the delta method; the tests stay.

        Returns
        -------
        DataFrame
            Columns `estimate`, `std_error`, `statistic`, `p_value`, `lower` and `upper`, by term
            or, for a grid or chart, by (tau, term) or (quantile, term). NaN marks what the
            data cannot support. A smooth has one row, with only its `edf`.
        """
        return coefficient_report(self._fitted(), level, interval, exponentiate).warned()

    def summary(
        self, level: float = 0.95, *, interval: str | None = None, exponentiate: bool = False
    ) -> Summary:
        """The model, the data, the coefficients, and anything that needs attention."""
        return summarize(self._fitted(), level, interval, exponentiate)

    def _fitted(self) -> FittedModel:
        """Return the fitted model, or raise a NotFittedError."""
        raise NotImplementedError

    def _final_estimator(self) -> "OneModel":
        """Return the regressor or grid that gives this fit, with the choices of `fit` fixed."""
        raise NotImplementedError

    def _clear_fit(self) -> None:
        """Delete the fitted attributes, so that a fit that fails does not leave the last result."""
        for name in list(vars(self)):
            if name in ("_reader", "_result") or is_fitted_attribute(name):
                delattr(self, name)

    def _store_features(self, reader: Reader) -> None:
        """Set `n_features_in_` and, if the columns have names, `feature_names_in_`."""
        for name, value in reader.feature_attributes().items():
            setattr(self, name, value)

    def _interval(self) -> str | None:
        return cast(str | None, self._regressor_parameter("interval"))

    def _regressor_parameter(self, name: str) -> object:
        """Return a parameter of the innermost regressor, or None if that regressor is not given."""
        innermost: object = self
        while (wrapped := getattr(innermost, "estimator", None)) is not None:
            innermost = wrapped
        return getattr(innermost, name, None)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        family = self._regressor_parameter("family")
        tags.input_tags.sparse = True
        tags.input_tags.allow_nan = self._regressor_parameter("missing") == "drop"
        tags.target_tags.positive_only = family not in (None, "gaussian", 0)
        return tags

    # The package maketables finds an estimator's table through the attributes below.

    __maketables_stat_labels__: ClassVar = MAKETABLES_STATISTICS

    def __dir__(self) -> list[str]:
        # scikit-learn reads each attribute to list it, and building a table can warn or fail.
        names = object.__dir__(self)
        return [name for name in names if "__maketables_" not in name and hasattr(self, name)]

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        return maketables_default_statistics(self._fitted())

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        return maketables_table(coefficient_report(self._fitted()).warned())

    @property
    def __maketables_depvar__(self) -> str:
        return maketables_response(self._fitted())

    @property
    def __maketables_fixef_string__(self) -> str | None:
        return maketables_fixed_effects(self._fitted())

    @property
    def __maketables_vcov_info__(self) -> dict[str, str]:
        return maketables_covariance(self._fitted())

    def __maketables_stat__(self, key: str) -> str | float | None:
        return maketables_statistic(self._fitted(), key)


class OneModel(Estimator):
    """A regressor or a grid, whose parameters specify the whole model. It holds the result."""

    coef_: Array
    intercept_: Array | float

    def _prepare(
        self, given: Arguments, structures: Sequence[WorkingCorrelation] = ()
    ) -> tuple[Dataset, FullSpecification]:
        """Validate the parameters, read the data, and return it with the specification.

        `structures` are the correlations that will be fitted, by default the estimator's own.
        """
        raise NotImplementedError

    def _final_estimator(self) -> "OneModel":
        return self

    def _fitted(self) -> FittedModel:
        check_is_fitted(self)
        coefficients = np.array(self.coef_, ndmin=2)
        if self._reader.has_intercept:
            coefficients = np.column_stack([np.atleast_1d(self.intercept_), coefficients])
        return self._as_model(self._reader, self._result, coefficients)

    def _as_model(self, reader: Reader, result: Result, coefficients: Array) -> FittedModel:
        return FittedModel(reader, result, coefficients, type(self).__name__, self._interval())

    def _fitted_copy(
        self: _OneModel, reader: Reader, result: Result, **params: object
    ) -> _OneModel:
        """Return a clone with `params` set, in the state of a fit that gave `result`."""
        fitted = clone(self).set_params(**params)
        fitted._store(reader, result)
        return fitted

    def _store(self, reader: Reader, result: Result) -> None:
        """Set the fitted attributes of both a regressor and a grid, with a first axis for τ."""
        coefficients, first_slope = result.coefficients(), int(reader.has_intercept)
        self._store_features(reader)
        self._reader, self._result = reader, result
        self.coef_ = coefficients[:, first_slope:]
        self.intercept_ = (
            coefficients[:, 0] if reader.has_intercept else np.zeros(len(coefficients))
        )
        self.covariance_ = result.term_covariance()
        self.terms_ = list(reader.names)
        self.aliased_ = [self.terms_[term] for term in result.basis.aliased.nonzero()[0]]
        smooth_names = (reader.names[term.first] for term in result.penalized_terms)
        self.edf_: dict[str, Any] = dict(zip(smooth_names, result.edf, strict=True))
        self.converged_ = result.converged
        self.n_rows_ = result.n_rows
        self.n_groups_ = result.n_clusters
        self.n_dropped_ = reader.n_dropped


class ExpectileMethods(Estimator):
    """The predictions, score and tests of every estimator except the quantile regressor."""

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
        if return_std:
            self._fitted().result.refuse_if_for_prediction()
        names = ["prediction", "std"] if return_std else ["prediction"]
        table = self._fitted().map_rows(partial(_combine_expectiles, bool(return_std)), X, names)
        columns = tuple(table[name] for name in names) if is_dask(table) else tuple(table.T)
        return columns if return_std else columns[0]

    def score(self, X: Data, y: Data = None, sample_weight: Data = None) -> float:
        """D² of the expectile loss, which is R² at τ = 0.5.

        For a grid it is the weighted mean of each expectile's D². With `missing="drop"`,
        incomplete rows are left out.

        With fixed effects it scores `predict`, which puts every unit at the average level. So it
        does not measure the fit within units, and can be negative for a correct model.
        """
        model = self._fitted()
        result, given = model.result, Arguments(X, y, sample_weight)
        if is_dask(X):
            return float(result.tau_weights @ model.d2_on_dask(given))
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
            As in `coef_table`. A simultaneous band aims to cover all the rows together with the
            probability `level`. With smooths it is always skew-corrected, and it still covers less
            often at a sharp bend.

        Returns
        -------
        DataFrame
            The columns of `coef_table`, by row of `X` or, for a grid, by (tau, row).
        """
        return difference_report(self._fitted(), X, baseline, level, interval).warned()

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
            As in `coef_table`. A simultaneous band aims to cover all the rows together with the
            probability `level`.

        Returns
        -------
        DataFrame
            The columns of `coef_table`, on the link's scale.
        """
        return contrast_report(self._fitted(), hypothesis, level, interval).warned()

    def wald_test(
        self,
        hypothesis: Hypothesis | None = None,
        value: ArrayLike = 0.0,
        *,
        method: str = "trend",
        levels: ArrayLike | None = None,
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
        levels : list, default=None
            Test only these levels of the factor that `hypothesis` names, jointly. For example,
            `wald_test("since", levels=[-4, -3, -2])` is the pre-trend test of an event study. Each
            level is compared with the formula's reference level, so listing that one adds nothing.
            The variable's name also stands for an interaction, such as `treated:C(since)`, if no
            other term has it as a factor.

        Returns
        -------
        WaldTest
        """
        model = self._fitted()
        return run_wald_test(model, hypothesis, value, method, levels).warned(model)

    def smooth_test(self, terms: TermNames | None = None) -> pd.DataFrame:
        """Test the shape of each smooth, and whether the curves of a `by` differ.

        A curve is tested for being "flat" and for being "linear". The curves of one `by` are tested
        for being "parallel" and for being "equal", which includes their levels. Each is an F test
        on the link's scale, at five evenly spaced points from the 10th to the 90th percentile of x,
        or across the part of that range that the curves share. Curves with different visits are
        compared only at those that they have in common. A test uses a lighter penalty than the fit
        does, and the bias-reduced covariance.

        Parameters
        ----------
        terms : str or list of str, default=None
            Smooths as the formula has them, or single curves as `edf_` names them. Only the curves
            that are named are compared with each other. By default, all.

        Returns
        -------
        DataFrame
            Columns `statistic`, `df` and `p_value`, by (smooth, hypothesis) or, for a grid, by
            (tau, smooth, hypothesis). NaN marks a test that cannot be made, such as "linear" if x
            has two values, or "equal" if `by` also interacts with another variable.
        """
        model = self._fitted()
        return run_smooth_test(model, terms).warned(model)

    def working_correlation(self, times: Data, tau: float | None = None) -> Array:
        """The fitted correlation matrix of a subject seen at `times`, given as they were in fit.

        A grid needs `tau` too.
        """
        model = self._fitted()
        result = model.result
        if tau is None and len(result.expectiles) > 1:
            raise ValueError(
                "Each expectile has its own correlation. Pass tau, one of "
                f"{format_numbers(result.taus)}."
            )
        time_scale = model.reader.time_scale or TimeScale()
        points = time_scale.numbers(as_vector(times, "times"))
        if np.isnan(points).any():
            raise ValueError("times has a missing value or an unknown level. Leave it out.")
        what = f"the correlations of {len(points):,} times"
        check_room(32 * len(points) ** 2, what, "Ask for fewer times")
        index = 0 if tau is None else find_tau(tau, result.taus)
        return result.expectiles[index].correlation.matrix(points)


def _combine_expectiles(with_std: bool, model: FittedModel, cases: Cases) -> Array:
    """Return Σ wₖμₖ over the expectiles as (rows, 1), or with its standard error as (rows, 2).

    The standard error follows by the delta method, in which ηₖ has the weight wₖ·dμₖ/dηₖ.
    """
    result = model.result
    expectiles = model.expectiles(cases)
    columns = [expectiles @ result.tau_weights]
    if with_std:
        if np.count_nonzero(result.tau_weights) > 1:
            result.check_joint()
        derivative, weights = result.family.link.derivative(expectiles), result.tau_weights
        weights = weights if derivative is None else weights * derivative
        columns.append(result.std_errors(model.rows_of_terms(cases), weights))
    return np.array(columns).T


def is_fitted_attribute(name: str) -> bool:
    """Return whether `name` is that of a public fitted attribute, such as `coef_`."""
    return name.endswith("_") and not name.startswith("_")

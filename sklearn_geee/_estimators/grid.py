"""The estimator for a grid of expectiles."""

from collections.abc import Iterable, Sequence, Sized
from copy import deepcopy
from dataclasses import replace
from typing import cast

import numpy as np
from sklearn.base import clone

from sklearn_geee._checks import check_nonnegative, check_option, check_probability
from sklearn_geee._columns.memory import check_room
from sklearn_geee._core.correlation.base import WorkingCorrelation
from sklearn_geee._core.covariance import COVARIANCE_TYPES
from sklearn_geee._core.result import Result
from sklearn_geee._estimators.base import OneModel
from sklearn_geee._estimators.fitting import FullSpecification, fit_one_model
from sklearn_geee._estimators.meta_estimators import ExpectileColumns, Wrapper
from sklearn_geee._estimators.regressor import ExpectileGEERegressor
from sklearn_geee._inference.terms import TermNames
from sklearn_geee._inference.wald import WaldTest
from sklearn_geee._input.dataset import Dataset
from sklearn_geee._input.reader import Reader
from sklearn_geee._input.roles import Arguments
from sklearn_geee._results.model import FittedModel
from sklearn_geee._results.tests import run_equal_slopes_test, run_symmetry_test
from sklearn_geee._typing import Array, Data


class ExpectileGridRegressor(Wrapper, ExpectileColumns, OneModel):
    """Several expectiles fitted together, with their joint covariance.

    Parameters
    ----------
    estimator : ExpectileGEERegressor, default=None
        The model at each expectile; its own `tau` is not used. By default, under independence.
    taus : sequence of float, default=(0.1, 0.2, ..., 0.9)
    weights : sequence of float or "optimal", default=None
        One weight per expectile, equal by default. They act in `predict`, `score`, the criteria
        and `shared`. They do not move coefficients that are not shared. "optimal" chooses those
        that make the shared coefficients most precise, and warns if their slopes change with τ;
        the criteria then keep equal weights.
    shared : list of names or positions, or "all", default=None
        Predictors that have one coefficient for all expectiles. The intercept is never shared.

    Attributes
    ----------
    taus_, weights_ : ndarray of shape (n_expectiles,)
        The weights sum to 1.
    estimators_ : list of ExpectileGEERegressor
        The fit at each expectile, with its correlation, scale and criteria.
    coef_ : ndarray of shape (n_expectiles, n_predictors)
    intercept_ : ndarray of shape (n_expectiles,)
    covariance_ : ndarray of shape (n_expectiles * n_terms, n_expectiles * n_terms)
        Expectile by expectile, each with its intercept first.
    asym_cic_, asym_qic_ : float
        The criteria, summed over the grid. Lower is better.
    n_iter_ : ndarray of shape (n_expectiles,)
    edf_ : dict of str to ndarray of shape (n_expectiles,)
    terms_, aliased_, dropout_, converged_, n_rows_, n_groups_, n_dropped_
        As in `ExpectileGEERegressor`.
    n_features_in_, feature_names_in_
        As in `ExpectileGEERegressor`.

    Examples
    --------
    >>> from sklearn_geee.datasets import make_panel
    >>> data = make_panel(500, gamma=0.3, random_state=0)
    >>> grid = ExpectileGridRegressor(ExpectileGEERegressor(correlation="ar1"))
    >>> grid.fit(data.X, data.y, groups=data.groups).heteroscedasticity_test().pvalue < 0.001
    True
    """

    _wraps = (ExpectileGEERegressor,)

    def __init__(
        self,
        estimator: ExpectileGEERegressor | None = None,
        taus: Sequence[float] = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9),
        *,
        weights: str | Sequence[float] | None = None,
        shared: str | Sequence[str | int] | None = None,
    ) -> None:
        self.estimator = estimator
        self.taus = taus
        self.weights = weights
        self.shared = shared

    def fit(
        self,
        X: Data,
        y: Data = None,
        sample_weight: Data = None,
        *,
        groups: Data = None,
        time: Data = None,
    ) -> "ExpectileGridRegressor":
        """Fit every expectile. The arguments are those of `ExpectileGEERegressor.fit`."""
        self._clear_fit()
        dataset, spec = self._prepare(Arguments(X, y, sample_weight, groups, time))
        self._store(dataset.reader, fit_one_model(dataset, spec, type(self).__name__))
        return self

    def _prepare(
        self, given: Arguments, structures: Sequence[WorkingCorrelation] = ()
    ) -> tuple[Dataset, FullSpecification]:
        """Validate the parameters, have the regressor read the data, and specify the grid."""
        taus, weights = self._taus_and_weights()
        dataset, spec = self._regressor()._prepare(
            self._check_routing(given), structures, len(taus)
        )
        if self.shared is not None and COVARIANCE_TYPES[spec.cov_type].is_model_based:
            raise ValueError(
                "Shared coefficients have no naive covariance, because the working covariance says "
                "nothing about how expectiles vary together. Use cov_type='robust'."
            )
        shared, is_optimal = self._shared_terms(dataset.reader), self._is_optimal()
        if is_optimal and not shared:
            raise ValueError(
                "weights='optimal' makes shared coefficients precise, and none is shared. Name "
                "some, as in shared=['treatment'], or leave the weights out."
            )
        if shared and spec.absorption is not None:
            raise ValueError(
                "Shared coefficients cannot go with fixed effects, whose estimate at each "
                "expectile combines several fits. Leave one of them out."
            )
        if shared and spec.alpha and spec.l1_ratio:
            raise ValueError(
                "Shared coefficients cannot go with l1_ratio, which selects terms at each "
                "expectile on its own. Leave one of them out."
            )
        spec = replace(spec, taus=taus, tau_weights=weights, shared=shared, optimal=is_optimal)
        return dataset, spec

    def _regressor(self) -> ExpectileGEERegressor:
        return cast(ExpectileGEERegressor, self._inner())

    def _is_optimal(self) -> bool:
        """Return whether `weights` is "optimal", and raise if it is any other string."""
        if isinstance(self.weights, str):
            check_option("weights", self.weights, ["optimal"], "a list of numbers")
        return isinstance(self.weights, str)

    def _taus_and_weights(self) -> tuple[tuple[float, ...], tuple[float, ...]]:
        """Return the validated expectiles, and their weights scaled to sum to 1."""
        taus = [check_probability("Each of taus", tau) for tau in _as_list("taus", self.taus)]
        if not taus or len(set(taus)) < len(taus):
            raise ValueError(f"taus needs at least one expectile, and each only once; got {taus}.")
        is_given = self.weights is not None and not self._is_optimal()
        weights = _as_list("weights", self.weights) if is_given else [1.0] * len(taus)
        weights = [check_nonnegative("Each of weights", weight) for weight in weights]
        if len(weights) != len(taus) or not any(weights):
            raise ValueError(
                f"weights needs one value for each of the {len(taus)} expectiles, not all zero; "
                f"got {weights}."
            )
        total = sum(weights)
        return tuple(taus), tuple(weight / total for weight in weights)

    def _shared_terms(self, reader: Reader) -> tuple[int, ...]:
        """Return the columns of the design whose coefficient is common to all expectiles."""
        shared: Sequence[int] = ()
        if isinstance(self.shared, str) and self.shared == "all":
            shared = range(reader.has_intercept, len(reader.names))
        elif self.shared is not None:
            shared = reader.terms.find(self.shared, "shared")
        if reader.has_intercept and 0 in shared:
            raise ValueError("The intercept cannot be shared, as it sets the expectiles apart.")
        if any(column in shared for smooth in reader.penalized_terms for column in smooth.columns):
            raise ValueError(
                "Shared coefficients cannot include a smooth, which has its own penalty at each "
                "expectile. Name the other terms in `shared`."
            )
        return tuple(sorted(shared))

    def _store(self, reader: Reader, result: Result) -> None:
        """Set the fitted attributes, with a fitted regressor for each expectile."""
        super()._store(reader, result)
        self.taus_ = result.taus
        self.weights_ = result.tau_weights.copy()
        self.asym_cic_ = result.criterion("cic")
        self.asym_qic_ = result.criterion("qic")
        self.n_iter_ = np.array([expectile.n_iter for expectile in result.expectiles])
        # Copying a clone is several times faster than cloning again, which reads the signature.
        unfitted, self.estimators_ = clone(self._regressor()), []
        for index, tau in enumerate(result.taus.tolist()):
            regressor = deepcopy(unfitted)
            regressor.tau = tau
            regressor._store(reader, result.at(index))
            self.estimators_.append(regressor)
        self.dropout_ = self.estimators_[0].dropout_

    def _as_model(self, reader: Reader, result: Result, coefficients: Array) -> FittedModel:
        return replace(super()._as_model(reader, result, coefficients), is_grid=True)

    def heteroscedasticity_test(
        self, terms: TermNames | None = None, *, method: str = "trend"
    ) -> WaldTest:
        """Test that the slopes are the same at every expectile.

        Parameters
        ----------
        terms : name, position or list of them, default=None
            By default every predictor that is not shared.
        method : {"trend", "differences"}, default="trend"
            "trend" tests one contrast per predictor, its slopes against the standard-normal
            expectiles, with the bias-reduced covariance and an F reference. "differences" tests
            all differences with the fit's own covariance; it needs hundreds of clusters, and
            warns if it lacks them.

        Returns
        -------
        WaldTest
            The joint test; its `by_term` has the test of each predictor.
        """
        model = self._fitted()
        return run_equal_slopes_test(model, terms, method).warned(model)

    def symmetry_test(self, terms: TermNames | None = None, *, method: str = "trend") -> WaldTest:
        """Newey and Powell's test that β(τ) + β(1 − τ) = 2β(0.5), as symmetric errors imply.

        The parameters are those of `heteroscedasticity_test`, but the intercept is tested too.
        """
        model = self._fitted()
        return run_symmetry_test(model, terms, method).warned(model)


def _as_list(name: str, values: object) -> list[float]:
    if isinstance(values, str) or not isinstance(values, Iterable):
        raise TypeError(f"{name} must be a list of numbers; got {values!r}.")
    if isinstance(values, Sized):  # Each expectile gets a fitted estimator of its own.
        check_room(5000 * len(values), f"{len(values):,} expectiles", "Use fewer taus")
    return list(values)

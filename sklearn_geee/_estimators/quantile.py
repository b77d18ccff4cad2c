"""The estimator of quantiles and expected shortfall."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import ClassVar

import numpy as np
from scipy.special import ndtr, ndtri
from sklearn.base import clone
from sklearn.metrics import d2_pinball_score
from sklearn.utils.validation import check_is_fitted

from sklearn_geee._checks import check_flag, check_probability
from sklearn_geee._columns.frames import is_dask
from sklearn_geee._dask.partitions import predict_lazily
from sklearn_geee._estimators.base import OneModel, ReportMethods
from sklearn_geee._estimators.fitting import check_structure, open_fitter
from sklearn_geee._estimators.grid import ExpectileGridRegressor
from sklearn_geee._estimators.meta_estimators import Wrapper
from sklearn_geee._estimators.regressor import ExpectileGEERegressor
from sklearn_geee._input.dataset import Cases, read_cases
from sklearn_geee._input.roles import Arguments
from sklearn_geee._quantiles.chart import expected_shortfall, interpolate_z_scores
from sklearn_geee._quantiles.search import fit_quantile_levels
from sklearn_geee._results.diagnostics import fit_context, warn_after_fit
from sklearn_geee._results.model import FittedModel
from sklearn_geee._typing import Array, Data


class ExpectileQuantileRegressor(Wrapper, ReportMethods):
    """A quantile and its expected shortfall, from the expectile that matches it.

    It finds the τ whose fit has the share `quantile` of the responses below it (Efron 1991), and
    the mean beyond that fit from the balance that defines an expectile (Taylor 2008).

    Both assume a location-scale model, y = xᵀβ + (xᵀγ)·ε with one law of ε for all rows. If the
    shape of the errors changes with x, the share is right on average but not at each x.

    Parameters
    ----------
    estimator : ExpectileGEERegressor, default=None
        The model; its own `tau` is not used.
    quantile : float or sequence of float, default=0.9
        The share of responses to lie below the fit. Several, such as those of a centile chart, give
        one column each in predictions, and curves that do not cross.

    Attributes
    ----------
    quantile_, tau_ : float or ndarray
        The shares that were asked for, and the expectiles that match them.
    estimator_ : ExpectileGEERegressor or ExpectileGridRegressor
        The fit at `tau_`. Its standard errors treat `tau_` as known.
    mean_estimator_ : ExpectileGEERegressor
        The fit at τ = 0.5.
    share_below_ : float or ndarray
        The shares that were reached in training.
    converged_ : bool
    n_features_in_, feature_names_in_
        As in `ExpectileGEERegressor`.

    Examples
    --------
    >>> from sklearn_geee.datasets import make_panel
    >>> data = make_panel(2000, random_state=0)
    >>> model = ExpectileQuantileRegressor(quantile=0.9).fit(data.X, data.y, groups=data.groups)
    >>> round(model.tau_, 2), round(model.share_below_, 3)
    (0.97, 0.9)
    """

    __metadata_request__predict: ClassVar = {"groups": True, "return_std": True}
    _wraps = (ExpectileGEERegressor,)

    def __init__(
        self,
        estimator: ExpectileGEERegressor | None = None,
        quantile: float | Sequence[float] = 0.9,
    ) -> None:
        self.estimator = estimator
        self.quantile = quantile

    def fit(
        self,
        X: Data,
        y: Data = None,
        sample_weight: Data = None,
        *,
        groups: Data = None,
        time: Data = None,
    ) -> "ExpectileQuantileRegressor":
        """Find the expectile. The arguments are those of `ExpectileGEERegressor.fit`."""
        self._forget()
        shares, is_one = self._shares(), np.ndim(self.quantile) == 0
        given = self._routed(Arguments(X, y, sample_weight, groups, time))
        dataset, model = self._inner()._prepare(given)
        if model.absorption is not None:
            raise ValueError(
                "Quantiles cannot go with fixed effects: predictions are for a unit at the "
                "average level, so no share lies below them. Use ExpectileGridRegressor."
            )
        with open_fitter(dataset, model, type(self).__name__) as fitter:
            check_structure(model.correlation, dataset, fitter)
            mean = fitter.fit(replace(model, taus=(0.5,))).result
            matched = fit_quantile_levels(fitter, model, shares)
        warn_after_fit(
            fit_context(dataset.reader, mean),
            fit_context(dataset.reader, matched, quantile_levels=np.array(shares)),
        )

        reader, regressor, taus = dataset.reader, self._inner(), matched.taus.tolist()
        self._remember_features(reader)
        self.mean_estimator_ = regressor._fitted_copy(reader, mean, tau=0.5)
        if is_one:
            self.estimator_ = regressor._fitted_copy(reader, matched, tau=taus[0])
        else:
            grid = ExpectileGridRegressor(taus=taus)
            self.estimator_ = grid._fitted_copy(reader, matched, estimator=clone(regressor))
        figures = np.array([shares, taus, [one.share_below for one in matched.expectiles]])
        self.quantile_, self.tau_, self.share_below_ = figures[:, 0].tolist() if is_one else figures
        self.converged_ = mean.converged and matched.converged
        return self

    def _shares(self) -> list[float]:
        given = np.atleast_1d(np.array(self.quantile, dtype=object))
        shares = [check_probability("quantile", share) for share in given]
        if not shares or len(set(shares)) < len(shares):
            raise ValueError(
                f"quantile needs at least one share, and each only once; got {shares}."
            )
        return shares

    def _settled(self) -> OneModel:
        return vars(self).get("estimator_", self._inner())

    def _fitted(self) -> FittedModel:
        check_is_fitted(self)
        shares = np.atleast_1d(self.quantile_)
        return replace(self.estimator_._fitted(), quantile_levels=shares, interval=self._interval())

    def predict(self, X: Data, groups: Data = None, *, return_std: bool = False) -> Data:
        """Predict the quantiles.

        Parameters
        ----------
        X : array-like or DataFrame of shape (n_rows, n_columns)
        groups : ignored
            Predictions are marginal: they are the same for a new subject and a known one.
        return_std : bool, default=False
            Also return the standard error of each estimate, which treats `tau_` as known.

        Returns
        -------
        quantiles : ndarray of shape (n_rows,) or (n_rows, n_shares)
        std : ndarray of the same shape, if `return_std`
        """
        quantiles = self._by_share(FittedModel.expectiles, X)
        if check_flag("return_std", return_std):
            return quantiles, self._by_share(FittedModel.std_errors, X)
        return quantiles

    def predict_shortfall(self, X: Data) -> Data:
        """The mean of the responses beyond each quantile: above it from 0.5 up, else below it."""
        check_is_fitted(self)
        return self._by_share(partial(_shortfall, self.mean_estimator_._fitted()), X)

    def z_score(self, X: Data, y: Data = None) -> Data:
        """Place each row's response on the chart, on the standard normal scale.

        It is interpolated between the fitted curves, and goes on linearly beyond the outer ones.
        So it needs at least two shares; with skewed responses, fit shares as far out as you read.

        Parameters
        ----------
        X : array-like or DataFrame of shape (n_rows, n_columns)
        y : array-like of shape (n_rows,) or column name, default=None
            It may be left out if the formula has a left side, and is else on that side's scale.

        Returns
        -------
        ndarray of shape (n_rows,)
            NaN for an incomplete row, under `missing="drop"`.
        """
        return _z_scores(self._fitted(), Arguments(X, y))

    def centile(self, X: Data, y: Data = None) -> Data:
        """The share of like rows whose response is lower, from 0 to 1. See `z_score`."""
        return ndtr(self.z_score(X, y))

    def _by_share(self, function: Callable[[FittedModel, Cases], Array], X: Data) -> Data:
        model = self._fitted()
        names = [f"quantile_{share:.10g}" for share in np.atleast_1d(self.quantile_)]
        table = model.map_rows(function, X, names if np.ndim(self.quantile_) else ["prediction"])
        if np.ndim(self.quantile_):
            return table
        return table["prediction"] if is_dask(table) else table[:, 0]

    def score(self, X: Data, y: Data = None, sample_weight: Data = None) -> float:
        """D² of the pinball loss, averaged over the shares."""
        model = self._fitted()
        if is_dask(X):
            return float(model.d2_on_dask(Arguments(X, y, sample_weight)).mean())
        cases = model.read_observed(Arguments(X, y, sample_weight)).complete()
        y, weights = cases.values["y"], cases.values.get("sample_weight")
        scores = [
            d2_pinball_score(y, predicted, sample_weight=weights, alpha=share)
            for share, predicted in zip(
                np.atleast_1d(self.quantile_), model.expectiles(cases).T, strict=True
            )
        ]
        return float(np.mean(scores))


def _shortfall(mean: FittedModel, model: FittedModel, cases: Cases) -> Array:
    levels = model.curves.to_numpy()
    return expected_shortfall(
        model.expectiles(cases), mean.expectiles(cases), model.result.taus, levels
    )


def _z_scores(model: FittedModel, given: Arguments) -> Data:
    """Lazily if X is a Dask DataFrame."""
    if len(model.curves) < 2:
        raise ValueError(
            "A z-score or a centile needs several curves. Fit a chart, as with "
            "quantile=[0.01, 0.03, 0.1, 0.25, 0.5, 0.75, 0.9, 0.97, 0.99]."
        )
    if not is_dask(given.X):
        return _z_scores_of_rows(model, given.y, given.X)
    if not isinstance(given.y, str | None):
        raise TypeError("With Dask, keep the response in X and pass the name of its column as y.")
    return predict_lazily(partial(_z_scores_of_rows, model, given.y), given.X, ["z_score"])[
        "z_score"
    ]


def _z_scores_of_rows(model: FittedModel, y: Data, X: Data) -> Array:
    cases = read_cases(model.reader, model.name, Arguments(X, y), ["y"])
    rising = model.curves.to_numpy().argsort()
    normal = ndtri(model.curves.to_numpy()[rising])
    return interpolate_z_scores(cases.values["y"], model.expectiles(cases)[:, rising], normal)

"""The estimator of quantiles and expected shortfall."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import ClassVar, cast

import numpy as np
from scipy.special import ndtr
from sklearn.base import clone
from sklearn.metrics import d2_pinball_score
from sklearn.utils.validation import check_is_fitted

from sklearn_geee._checks import check_flag, check_probability
from sklearn_geee._columns.frames import is_dask
from sklearn_geee._dask.partitions import predict_lazily
from sklearn_geee._estimators.base import OneModel
from sklearn_geee._estimators.fitting import check_structure, open_fitter
from sklearn_geee._estimators.grid import ExpectileGridRegressor
from sklearn_geee._estimators.meta_estimators import Wrapper
from sklearn_geee._estimators.regressor import ExpectileGEERegressor
from sklearn_geee._input.dataset import Cases, read_cases
from sklearn_geee._input.roles import Arguments
from sklearn_geee._quantiles.chart import Chart, ChartFitter, expected_shortfall, z_scores
from sklearn_geee._quantiles.search import fit_quantile_levels
from sklearn_geee._results.diagnostics import fit_context, warn_after_fit
from sklearn_geee._results.model import FittedModel
from sklearn_geee._typing import Array, Data
from sklearn_geee.exceptions import InferenceWarning, warn


class ExpectileQuantileRegressor(Wrapper):
    """A quantile and its expected shortfall, from the expectile that matches it.

    It finds the τ whose fit has the proportion `quantile` of the responses below it (Efron 1991),
    and the mean beyond that fit from the balance that defines an expectile (Taylor 2008).

    If the formula has a smooth, every curve comes from one location and one spread instead, so that
    the outer centiles do not follow a handful of rows.

    Both ways assume a location-scale model, y = m(x) + h(x)·ε with one law of ε for all rows. If
    the shape of the errors changes with x, the level is right on average but not at each x.

    Parameters
    ----------
    estimator : ExpectileGEERegressor, default=None
        The model; its own `tau` is not used.
    quantile : float or sequence of float, default=0.9
        The quantile level: the proportion of responses to lie below the fit. Several, such as those
        of a centile chart, give one column each in predictions, and curves that do not cross.

    Attributes
    ----------
    quantile_, tau_ : float or ndarray
        The levels that were asked for, and the τ at which each curve's residuals balance.
    estimator_ : ExpectileGEERegressor or ExpectileGridRegressor
        The fit at `tau_`; with a smooth, the chart's own curves. Its default standard errors treat
        `tau_` as known, and its skew-corrected intervals allow for the search.
    mean_estimator_ : ExpectileGEERegressor
        The fit at τ = 0.5.
    share_below_ : float or ndarray
        The proportion of the training responses below each curve.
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
        self._clear_fit()
        levels, is_scalar = self._quantile_levels(), np.ndim(self.quantile) == 0
        given = self._check_routing(Arguments(X, y, sample_weight, groups, time))
        inner = cast(ExpectileGEERegressor, self._inner())
        dataset, spec = inner._prepare(given, n_expectiles=len(levels))
        if spec.absorption is not None:
            raise ValueError(
                "Quantiles cannot go with fixed effects: predictions are for a unit at the "
                "average level, so the proportion of all responses below them is not a quantile "
                "level. Use ExpectileGridRegressor."
            )

        with open_fitter(dataset, spec, type(self).__name__) as fitter:
            check_structure(spec.correlation, dataset, fitter)
            if spec.penalized_terms:
                (result, _, _), mean_result = ChartFitter(fitter, levels).fit_with_mean(spec)
            else:
                mean_result = fitter.fit(replace(spec, taus=(0.5,))).result
                result = fit_quantile_levels(fitter, spec, levels)
        warn_after_fit(
            fit_context(dataset.reader, mean_result),
            fit_context(dataset.reader, result, quantile_levels=np.array(levels)),
        )

        reader, regressor, taus = dataset.reader, self._inner(), result.taus.tolist()
        self._store_features(reader)
        self.mean_estimator_ = regressor._fitted_copy(reader, mean_result, tau=0.5)
        if is_scalar:
            self.estimator_ = regressor._fitted_copy(reader, result, tau=taus[0])
        else:
            grid = ExpectileGridRegressor(taus=taus)
            self.estimator_ = grid._fitted_copy(reader, result, estimator=clone(regressor))
        proportions_below = [expectile.share_below for expectile in result.expectiles]
        by_curve = np.array([levels, taus, proportions_below])
        attributes = by_curve[:, 0].tolist() if is_scalar else by_curve
        self.quantile_, self.tau_, self.share_below_ = attributes
        self.converged_ = mean_result.converged and result.converged
        return self

    def _quantile_levels(self) -> list[float]:
        """Validate `quantile`, and return it as a list."""
        given = np.atleast_1d(np.array(self.quantile, dtype=object))
        levels = [check_probability("quantile", level) for level in given]
        if not levels or len(set(levels)) < len(levels):
            raise ValueError(
                f"quantile needs at least one level, and each only once; got {levels}."
            )
        return levels

    def _final_estimator(self) -> OneModel:
        return vars(self).get("estimator_", self._inner())

    def _fitted(self) -> FittedModel:
        check_is_fitted(self)
        levels = np.atleast_1d(self.quantile_)
        return replace(self.estimator_._fitted(), quantile_levels=levels, interval=self._interval())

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
        quantiles : ndarray of shape (n_rows,) or (n_rows, n_quantiles)
        std : ndarray of the same shape, if `return_std`
        """
        quantiles = self._by_quantile(FittedModel.expectiles, X)
        if check_flag("return_std", return_std):
            self._fitted().result.refuse_if_for_prediction()
            return quantiles, self._by_quantile(FittedModel.std_errors, X)
        return quantiles

    def predict_shortfall(self, X: Data) -> Data:
        """The mean of the responses beyond each quantile: above it from 0.5 up, else below it."""
        check_is_fitted(self)
        return self._by_quantile(partial(_shortfall, self.mean_estimator_._fitted()), X)

    def z_score(self, X: Data, y: Data = None) -> Data:
        """Place each row's response on the chart, on the standard normal scale.

        It is interpolated between the fitted curves, and goes on linearly beyond the outer ones.
        So it needs at least two quantiles. With skewed responses, fit them as far out as you read.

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
        """The proportion of similar rows whose response is lower, from 0 to 1. See `z_score`."""
        return ndtr(self.z_score(X, y))

    def _by_quantile(self, function: Callable[[FittedModel, Cases], Array], X: Data) -> Data:
        """Return `function` of X, with a column for each level; a vector for a single number."""
        model = self._fitted()
        if np.ndim(self.quantile_):
            names = [f"quantile_{level:.10g}" for level in self.quantile_]
            return model.map_rows(function, X, names)
        table = model.map_rows(function, X, ["prediction"])
        return table["prediction"] if is_dask(table) else table[:, 0]

    def score(self, X: Data, y: Data = None, sample_weight: Data = None) -> float:
        """D² of the pinball loss, averaged over the quantiles."""
        model, given = self._fitted(), Arguments(X, y, sample_weight)
        if is_dask(X):
            return float(model.d2_on_dask(given).mean())
        cases = model.read_observed(given).complete()
        y, weights = cases.values["y"], cases.values.get("sample_weight")
        levels = np.atleast_1d(self.quantile_)
        scores = [
            d2_pinball_score(y, predicted, sample_weight=weights, alpha=level)
            for level, predicted in zip(levels, model.expectiles(cases).T, strict=True)
        ]
        return float(np.mean(scores))


def _shortfall(mean_model: FittedModel, model: FittedModel, cases: Cases) -> Array:
    """Return the expected shortfall beyond each quantile curve, as (rows, levels)."""
    if (chart := model.result.extension(Chart)) is not None:
        rows = model.result.basis.to_basis(model.rows_of_terms(cases))
        return chart.shortfall(rows, model.linear_predictor(cases), model.result.family)
    quantiles, means = model.expectiles(cases), mean_model.expectiles(cases)
    shortfall = expected_shortfall(quantiles, means, model.result.taus, model.curves.to_numpy())
    is_upper = model.curves.to_numpy() >= 0.5
    distances = np.where(is_upper, 1, -1) * (shortfall - quantiles)
    if n_crossed := np.count_nonzero((distances < -1e-9 * abs(quantiles)).any(axis=1)):
        warn(
            f"For {n_crossed:,} rows a quantile curve crosses the fitted mean, so the shortfall is "
            "on the wrong side of the curve and means nothing. Let the curves bend with a smooth "
            "s(x), use a family with a log link, or ask for a level further from the middle.",
            InferenceWarning,
        )
    return shortfall.clip(*model.result.family.bounds)


def _z_scores(model: FittedModel, given: Arguments) -> Data:
    """Return the z-score of each row, lazily if X is a Dask DataFrame."""
    if len(model.curves) < 2:
        raise ValueError(
            "A z-score or a centile needs several curves. Fit a chart, as with "
            "quantile=[0.01, 0.03, 0.1, 0.25, 0.5, 0.75, 0.9, 0.97, 0.99]."
        )
    if not is_dask(given.X):
        return _z_scores_of_rows(model, given.y, given.X)
    if not isinstance(given.y, str | None):
        raise TypeError("With Dask, keep the response in X and pass the name of its column as y.")
    table = predict_lazily(partial(_z_scores_of_rows, model, given.y), given.X, ["z_score"])
    return table["z_score"]


def _z_scores_of_rows(model: FittedModel, y: Data, X: Data) -> Array:
    """Return z-scores for rows in memory. The curve of level p lies at z = Φ⁻¹(p)."""
    cases = read_cases(model.reader, model.name, Arguments(X, y), ["y"])
    levels = model.curves.to_numpy()
    order = levels.argsort()
    quantiles = model.expectiles(cases)[:, order]
    is_chart = model.result.extension(Chart) is not None
    std_errors = None if is_chart else model.std_errors(cases)[:, order]
    return z_scores(cases.values["y"], quantiles, levels[order], std_errors)

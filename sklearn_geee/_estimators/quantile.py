"""The estimator of quantiles and expected shortfall."""

from dataclasses import replace
from typing import ClassVar

from sklearn.base import clone
from sklearn.metrics import d2_pinball_score
from sklearn.utils.validation import check_is_fitted

from sklearn_geee._checks import check_share
from sklearn_geee._estimators.base import Estimator
from sklearn_geee._estimators.regressor import ExpectileGEERegressor
from sklearn_geee._estimators.steps import check_structure, open_problem, warn_of
from sklearn_geee._estimators.wrapping import Wrapper
from sklearn_geee._inference.conclusion import fit_model
from sklearn_geee._inference.matching import match_share
from sklearn_geee._inference.result import Result
from sklearn_geee._input.dataset import Dataset
from sklearn_geee._input.roles import Arguments
from sklearn_geee._typing import Data
from sklearn_geee._warn import warn
from sklearn_geee.exceptions import InferenceWarning


class ExpectileQuantileRegressor(Wrapper, Estimator):
    """A quantile and its expected shortfall, from the expectile that matches it.

    It finds the τ whose fit has the share `quantile` of the responses below it (Efron 1991), and
    the mean beyond that fit from the balance that defines an expectile (Taylor 2008).

    Both assume a location-scale model, y = xᵀβ + (xᵀγ)·ε with one law of ε for all rows. If the
    shape of the errors changes with x, the share is right on average but not at each x.

    Parameters
    ----------
    estimator : ExpectileGEERegressor, default=None
        The model; its own `tau` is not used.
    quantile : float, default=0.9
        The share of responses to lie below the fit.

    Attributes
    ----------
    quantile_, tau_ : float
        The share that was asked for, and the expectile that matches it.
    estimator_ : ExpectileGEERegressor
        The fit at `tau_`. Its standard errors treat `tau_` as known.
    mean_estimator_ : ExpectileGEERegressor
        The fit at τ = 0.5.
    share_below_ : float
        The share that was reached in training.
    converged_ : bool

    Examples
    --------
    >>> from sklearn_geee.datasets import make_panel
    >>> data = make_panel(2000, random_state=0)
    >>> model = ExpectileQuantileRegressor(quantile=0.9).fit(data.X, data.y, groups=data.groups)
    >>> round(model.tau_, 2), round(model.share_below_, 3)
    (0.97, 0.9)
    """

    __metadata_request__predict: ClassVar = {"groups": True}
    _wraps = (ExpectileGEERegressor,)

    def __init__(
        self, estimator: ExpectileGEERegressor | None = None, quantile: float = 0.9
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
        check_share("quantile", self.quantile)
        given = self._routed(Arguments(X, y, sample_weight, groups, time))
        dataset, model = self._inner()._prepare(given)
        with open_problem(dataset, model, type(self).__name__) as problem:
            check_structure(model.correlation, dataset, problem)
            mean = fit_model(problem, replace(model, taus=(0.5,)))
            matched = match_share(problem, model, self.quantile)
        for result in (mean, matched):
            warn_of(result, dataset)
        reached = matched.expectiles[0].share_below
        slack = max(0.1 * min(self.quantile, 1 - self.quantile), 1 / matched.n_rows)
        if abs(reached - self.quantile) > slack:
            warn(
                f"No expectile has {self.quantile:.2%} of the responses below it; the nearest has "
                f"{reached:.2%}. The responses are too few or too often tied: ask for a share "
                "nearer the middle.",
                InferenceWarning,
            )
        self._remember_features(dataset.reader)
        self.quantile_ = float(self.quantile)
        self.estimator_, self.mean_estimator_ = (
            self._wrap(dataset, one) for one in (matched, mean)
        )
        self.tau_, self.share_below_ = self.estimator_.tau, reached
        self.converged_ = mean.converged and matched.converged
        return self

    def _wrap(self, dataset: Dataset, result: Result) -> ExpectileGEERegressor:
        estimator = clone(self._inner()).set_params(tau=result.expectiles[0].tau)
        estimator._store(dataset, result)
        return estimator

    def predict(self, X: Data, groups: Data = None) -> Data:
        """Predict the quantile. Predictions are marginal, so `groups` changes nothing."""
        check_is_fitted(self)
        return self.estimator_.predict(X)

    def predict_shortfall(self, X: Data) -> Data:
        """The mean of the responses beyond the quantile: above it from 0.5 up, else below it."""
        threshold, mean = self.predict(X), self.mean_estimator_.predict(X)
        tau, share = self.tau_, self.quantile_
        factor = (1 - tau) / (1 - share) if share >= 0.5 else -tau / share
        return threshold + (threshold - mean) * factor / (2 * tau - 1)

    def score(self, X: Data, y: Data = None, sample_weight: Data = None) -> float:
        """D² of the pinball loss."""
        check_is_fitted(self)
        model = self.estimator_._fitted()
        cases = model.read_observed(Arguments(X, y, sample_weight))
        y, weights = cases.values["y"], cases.values.get("sample_weight")
        predicted = model.expectiles(cases)[:, 0]
        return float(d2_pinball_score(y, predicted, sample_weight=weights, alpha=self.quantile_))

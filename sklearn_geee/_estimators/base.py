"""What every estimator owes scikit-learn: tags, routing and fitted attributes."""

from collections.abc import Sequence
from typing import Any, ClassVar, TypeVar, cast

import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin, clone
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from sklearn_geee._correlation.contract import WorkingCorrelation
from sklearn_geee._estimators.maketables import MaketablesPlugin
from sklearn_geee._fitted.model import FittedModel
from sklearn_geee._inference.result import Result
from sklearn_geee._input.dataset import Dataset
from sklearn_geee._input.reader import Reader
from sklearn_geee._input.roles import Arguments
from sklearn_geee._solver.model import Model
from sklearn_geee._stored.state import Stored
from sklearn_geee._typing import Array

Self = TypeVar("Self", bound="OneModel")


class Estimator(Stored, MaketablesPlugin, RegressorMixin, BaseEstimator):
    # With these defaults, metadata routing needs no call to set_fit_request.
    __metadata_request__fit: ClassVar = {"sample_weight": True, "groups": True, "time": True}
    __metadata_request__score: ClassVar = {"sample_weight": True}

    def _settled(self) -> "OneModel":
        """The regressor or grid that gives this fit, with every choice of the fit held."""
        raise NotImplementedError

    def _forget(self) -> None:
        """A fit that fails must not leave the last one behind as if it were its result."""
        for name in list(vars(self)):
            if name in ("_reader", "_result") or (name.endswith("_") and not name.startswith("_")):
                delattr(self, name)

    def _remember_features(self, reader: Reader) -> None:
        for name, value in reader.feature_attributes().items():
            setattr(self, name, value)

    def _interval(self) -> str | None:
        return cast(str | None, self._option("interval"))

    def _option(self, name: str) -> object:
        """A parameter of the innermost regressor; None if that is left to its default."""
        inner: object = self
        while (deeper := getattr(inner, "estimator", None)) is not None:
            inner = deeper
        return getattr(inner, name, None)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.input_tags.allow_nan = self._option("missing") == "drop"
        tags.target_tags.positive_only = self._option("family") not in (None, "gaussian", 0)
        return tags


class OneModel(Estimator):
    """A regressor or a grid: its parameters say all of the model, and it holds the result."""

    coef_: Array
    intercept_: Array | float

    def _prepare(
        self, given: Arguments, structures: Sequence[WorkingCorrelation] = ()
    ) -> tuple[Dataset, Model]:
        """Validate the parameters, then read the data: for `structures`, or else for its own."""
        raise NotImplementedError

    def _settled(self) -> "OneModel":
        return self

    def _fitted(self) -> FittedModel:
        check_is_fitted(self)
        coefficients = np.array(self.coef_, ndmin=2)
        if self._reader.has_intercept:
            coefficients = np.column_stack([np.atleast_1d(self.intercept_), coefficients])
        return self._as_model(self._reader, self._result, coefficients)

    def _as_model(self, reader: Reader, result: Result, coefficients: Array) -> FittedModel:
        return FittedModel(reader, result, coefficients, type(self).__name__, self._interval())

    def _fitted_copy(self: Self, reader: Reader, result: Result, **params: object) -> Self:
        """A clone with `params`, as if it had been fitted and had found `result`."""
        fitted = clone(self).set_params(**params)
        fitted._store(reader, result)
        return fitted

    def _store(self, reader: Reader, result: Result) -> None:
        """The attributes that a regressor and a grid have in common, with an axis for τ."""
        coefficients, lead = result.coefficients(), int(reader.has_intercept)
        self._remember_features(reader)
        self._reader, self._result = reader, result
        self.coef_ = coefficients[:, lead:]
        self.intercept_ = coefficients[:, 0] if lead else np.zeros(len(coefficients))
        self.covariance_ = result.term_covariance()
        self.terms_ = list(reader.names)
        self.aliased_ = [self.terms_[term] for term in result.basis.aliased.nonzero()[0]]
        curves = (reader.names[line] for line, *_ in result.smooths)
        self.edf_: dict[str, Any] = dict(zip(curves, result.edf, strict=True))
        self.converged_ = result.converged
        self.n_rows_ = result.n_rows
        self.n_groups_ = result.n_clusters
        self.n_dropped_ = reader.n_dropped

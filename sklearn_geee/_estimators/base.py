"""What every estimator owes scikit-learn: tags, routing and fitted attributes."""

from typing import Any, ClassVar

import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils import Tags

from sklearn_geee._inference.result import Result
from sklearn_geee._input.dataset import Dataset
from sklearn_geee._input.reader import Reader
from sklearn_geee._stored.state import Stored
from sklearn_geee._typing import Array


class Estimator(Stored, RegressorMixin, BaseEstimator):
    # With these defaults, metadata routing needs no call to set_fit_request.
    __metadata_request__fit: ClassVar = {"sample_weight": True, "groups": True, "time": True}
    __metadata_request__score: ClassVar = {"sample_weight": True}

    def _forget(self) -> None:
        """A fit that fails must not leave the last one behind as if it were its result."""
        for name in list(vars(self)):
            if name in ("_reader", "_result") or (name.endswith("_") and not name.startswith("_")):
                delattr(self, name)

    def _remember_features(self, reader: Reader) -> None:
        self.n_features_in_ = reader.n_features
        if reader.features is not None:
            self.feature_names_in_ = np.array(reader.features, dtype=object)

    def _remember_model(self, dataset: Dataset, result: Result) -> None:
        """Store the attributes that a regressor and a grid have in common."""
        reader, coefficients = dataset.reader, result.coefficients()
        self._remember_features(reader)
        self._reader, self._result = reader, result
        self.coef_: Array = coefficients[:, reader.has_intercept :]
        self.intercept_: Any = (
            coefficients[:, 0] if reader.has_intercept else np.zeros(len(coefficients))
        )
        self.covariance_ = result.term_covariance()
        self.terms_ = list(reader.names)
        self.aliased_ = [self.terms_[term] for term in result.basis.aliased.nonzero()[0]]
        self.converged_ = result.converged
        self.n_rows_ = result.n_rows
        self.n_groups_ = result.n_clusters
        self.n_dropped_ = dataset.findings.n_dropped

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        inner: Any = self
        while getattr(inner, "estimator", None) is not None:
            inner = inner.estimator
        tags.input_tags.allow_nan = getattr(inner, "missing", None) == "drop"
        tags.target_tags.positive_only = getattr(inner, "family", 0) not in ("gaussian", 0)
        return tags

"""A fitted model apart from its estimator: the door for `inspection` and `plotting`."""

from collections.abc import Callable, Collection, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.pipeline import Pipeline

from sklearn_geee._format import tidy
from sklearn_geee._inference.result import Result
from sklearn_geee._input.dask.partitions import predict_lazily
from sklearn_geee._input.dataset import Cases, read_cases, refuse_dask
from sklearn_geee._input.reader import Reader
from sklearn_geee._input.roles import Arguments
from sklearn_geee._input.tables.frames import as_table, is_dask
from sklearn_geee._typing import Array, Data


@dataclass(frozen=True)
class FittedModel:
    estimator: BaseEstimator  # a regressor or a grid
    reader: Reader
    result: Result
    shares: Array | None = None  # of a quantile regressor, whose curves are kept from crossing

    @property
    def tau_level(self) -> Array | None:
        """The outer level of a table's index, which only a grid has."""
        return self.result.taus if np.ndim(self.estimator.coef_) == 2 else None

    @property
    def tidy_level(self) -> Array | None:
        return None if self.tau_level is None else tidy(self.tau_level)

    @property
    def slopes(self) -> list[int]:
        """The terms that can be tested, other than the intercept."""
        testable = self.result.testable_terms()
        return [term for term in testable if term or not self.reader.has_intercept]

    def read(self, X: Data) -> Cases:
        """The rows of X, to predict."""
        return read_cases(self.reader, self.estimator, Arguments(X))

    def read_observed(self, given: Arguments, roles: Collection[str] = ()) -> Cases:
        """The complete rows with their responses, weights and other `roles`, to judge the fit."""
        refuse_dask(given.X, "This check")
        roles = ("y", "sample_weight", *roles)
        return read_cases(self.reader, self.estimator, given, roles).complete()

    def read_response(self, given: Arguments) -> Array:
        """The response of every row, with NaN where it is missing."""
        lenient = replace(self.reader, drops_missing=True)
        return read_cases(lenient, self.estimator, given, ["y"]).values["y"]

    def weights_of_rows(self, given: Arguments) -> Array:
        """Each row's case weight; zero if it is incomplete. The response counts if it is there."""
        reader, table = self.reader, as_table(given.X)
        sources = reader.response.columns if reader.response else reader.labels.get("y", [None])
        has_y = given.y is not None or all(one in getattr(table, "columns", ()) for one in sources)
        cases = read_cases(reader, self.estimator, given, ["sample_weight", *["y"] * has_y])
        weights = cases.values.get("sample_weight", np.ones(len(table)))
        return weights if cases.usable is None else np.where(cases.usable, weights, 0.0)

    def rows_of_terms(self, cases: Cases) -> Array:
        """The design, with the intercept's column if there is one."""
        design = cases.design
        return (
            np.column_stack([np.ones(len(design)), design]) if self.reader.has_intercept else design
        )

    def expectiles(self, cases: Cases) -> Array:
        """(rows, expectiles)."""
        eta = cases.design @ np.atleast_2d(self.estimator.coef_).T + self.estimator.intercept_
        if "offset" in cases.values:
            eta += cases.values["offset"][:, None]
        values = self.result.response.link.inverse(eta)
        return (
            values if self.shares is None else np.sort(values)[:, self.shares.argsort().argsort()]
        )

    def std_errors(self, cases: Cases) -> Array:
        """Of the expectiles: (rows, expectiles)."""
        return self.result.estimates(*self.linearized(cases)).std_errors.T

    def linearized(self, cases: Cases) -> tuple[Array, Array]:
        """The expectiles (expectiles, rows), and their gradients (expectiles, rows, terms)."""
        values, rows = self.expectiles(cases).T, self.rows_of_terms(cases)
        if (derivative := self.result.response.link.derivative(values)) is None:
            return values, np.broadcast_to(rows, (len(values), *rows.shape))
        return values, derivative[..., None] * rows

    def map_rows(
        self, function: Callable[["FittedModel", Cases], Array], X: Data, names: Sequence[Any]
    ) -> Data:
        """`function` of this model and the rows of X; lazily if X is a Dask DataFrame."""
        if not is_dask(X):
            return _on_rows(function, self, X)
        return predict_lazily(partial(_on_rows, function, self.frozen()), X, names)

    def frozen(self) -> "FittedModel":
        """With a copy of the estimator, so that a later fit cannot change what is computed."""
        return replace(self, estimator=copy(self.estimator))


def reaching(estimator: Any, X: Data = None) -> tuple[Any, Data]:
    """The estimator itself or the last step of a fitted Pipeline, and X as it reaches that."""
    while isinstance(estimator, Pipeline):
        if X is not None and len(estimator) > 1:
            X = estimator[:-1].transform(X)
        estimator = estimator[-1]
    return estimator, X


def last_step(estimator: Any, X: Data = None) -> tuple[Any, Data]:
    """The same, if that is an estimator of expectiles."""
    estimator, X = reaching(estimator, X)
    if not hasattr(estimator, "_fitted"):
        raise TypeError(
            "estimator must be an ExpectileGEERegressor, ExpectileGridRegressor or "
            "CorrelationSelector, alone or at the end of a Pipeline; got "
            f"{type(estimator).__name__}. Of a search or another wrapper, pass the inner one."
        )
    return estimator, X


def fitted_model(estimator: Any, X: Data = None) -> tuple[FittedModel, Data]:
    """The model of a fitted estimator or Pipeline, and X as it reaches it."""
    estimator, X = last_step(estimator, X)
    return estimator._fitted(), X


def fitted_curves(estimator: Any) -> FittedModel:
    """The same, or the centiles of a quantile regressor."""
    last = reaching(estimator)[0]
    return last._centiles() if hasattr(last, "_centiles") else fitted_model(last)[0]


def _on_rows(function: Callable[[FittedModel, Cases], Array], model: FittedModel, X: Data) -> Array:
    return function(model, model.read(X))

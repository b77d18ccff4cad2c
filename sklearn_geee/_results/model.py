"""A fitted model: how it reads rows, what it predicts for them, and what its curves are called."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from sklearn_geee._columns.frames import as_table, is_dask
from sklearn_geee._core.result import Result
from sklearn_geee._dask.partitions import predict_lazily
from sklearn_geee._dask.score import d2_on_dask
from sklearn_geee._format import round_levels
from sklearn_geee._inference.context import FitContext
from sklearn_geee._inference.intervals import EstimateRange, IntervalChoice, LinearFunctions
from sklearn_geee._input.dataset import Cases, read_cases, refuse_dask
from sklearn_geee._input.reader import Reader
from sklearn_geee._input.roles import Arguments, has_role
from sklearn_geee._results.diagnostics import fit_context
from sklearn_geee._typing import Array, Data


@dataclass(frozen=True)
class FittedModel:
    reader: Reader
    result: Result
    coefficients: Array  # (curves, terms); those of the result, unless the user has set coef_
    name: str  # of the estimator, for messages
    interval: str | None = None  # the estimator's
    is_grid: bool = False  # its tables have a level for the curves, even if there is only one
    quantile_levels: Array | None = None  # of a quantile model, whose curves are kept from crossing

    @property
    def curves(self) -> pd.Index:
        """What tells the curves apart: their τ, or their share."""
        if self.quantile_levels is not None:
            return pd.Index(self.quantile_levels, name="quantile")
        return pd.Index(self.result.taus, name="tau")

    @property
    def outer_level(self) -> pd.Index | None:
        """Of a table's index."""
        return self.curves if self.is_grid else None

    @property
    def tidy_level(self) -> pd.Index | None:
        return pd.Index(round_levels(self.curves), name=self.curves.name) if self.is_grid else None

    @property
    def slopes(self) -> list[int]:
        """The terms that can be tested, other than the intercept."""
        return self.reader.terms.slopes_among(self.result.testable_terms())

    def refuse_smooths(self, terms: Sequence[int]) -> None:
        for curve in self.result.penalized_terms:
            if set(curve.columns) & set(terms):
                raise ValueError(
                    f"The smooth {self.reader.names[curve.first]!r} has no coefficient or test: its "
                    "shape was chosen from the same data. Compare its values by predict_difference "
                    "or EffectDisplay, or test a spline of a fixed size such as bs(x, df=5)."
                )

    def choose(self, interval: str | None = None) -> IntervalChoice:
        return IntervalChoice.of(interval, self.interval)

    @property
    def range(self) -> EstimateRange:
        """Of an expectile."""
        return EstimateRange(self.result.family.link, self.result.family.bounds)

    @property
    def range_of_differences(self) -> EstimateRange:
        low, high = self.result.family.bounds
        return EstimateRange(bounds=(low - high, high - low))

    def at(self, index: int) -> "FittedModel":
        """One of the curves."""
        quantile_levels = (
            None if self.quantile_levels is None else self.quantile_levels[index : index + 1]
        )
        return replace(
            self.with_fit(self.reader, self.result.at(index)),
            is_grid=False,
            quantile_levels=quantile_levels,
        )

    def with_fit(self, reader: Reader, result: Result) -> "FittedModel":
        return replace(self, reader=reader, result=result, coefficients=result.coefficients())

    def read(self, X: Data) -> Cases:
        """The rows of X, to predict."""
        return read_cases(self.reader, self.name, Arguments(X))

    def read_observed(self, given: Arguments, roles: Collection[str] = ()) -> Cases:
        """The rows with their responses, weights and other `roles`, to judge the fit."""
        refuse_dask(given.X, "This check")
        return read_cases(self.reader, self.name, given, ("y", "sample_weight", *roles))

    def observe(self, given: Arguments) -> tuple[Array, Array, Array]:
        """Return the predictions (rows, curves), responses and weights of the complete rows."""
        cases = self.read_observed(given).complete()
        y = cases.values["y"]
        return self.expectiles(cases), y, cases.values.get("sample_weight", np.ones(len(y)))

    def d2_on_dask(self, given: Arguments) -> Array:
        """Return D² of each curve: in the expectile loss, or for quantiles in the pinball loss."""
        is_pinball = self.quantile_levels is not None
        return d2_on_dask(self.observe, self.curves.to_numpy(), is_pinball, given)

    @property
    def context(self) -> FitContext:
        """What the diagnostics need to know about this model."""
        return fit_context(self.reader, self.result, quantile_levels=self.quantile_levels)

    def read_response(self, given: Arguments) -> Array:
        """The response of every row, with NaN where it is missing."""
        lenient = replace(self.reader, drops_missing=True)
        return read_cases(lenient, self.name, given, ["y"]).values["y"]

    def read_as_in_fit(self, given: Arguments) -> Cases:
        """With every role that is there, so that the same rows are incomplete."""
        reader, table = self.reader, as_table(given.X)
        sources = reader.response.columns if reader.response else reader.labels.get("y", [None])
        has_y = given.y is not None or all(one in getattr(table, "columns", ()) for one in sources)
        roles = ["sample_weight", "y"] if has_y else ["sample_weight"]
        if has_y or given.groups is not None:  # made-up rows need no ids
            roles += ["groups", "subgroups", "effects"]
            roles += (
                ["time"] if given.groups is not None or has_role(reader, "groups", table) else []
            )
        return read_cases(reader, self.name, given, roles)

    def rows_of_terms(self, cases: Cases) -> Array:
        """The design, with the intercept's column if there is one."""
        if not self.reader.has_intercept:
            return cases.design
        return np.column_stack([np.ones(len(cases.design)), cases.design])

    def linear_predictor(self, cases: Cases) -> Array:
        """(rows, curves), on the link's scale."""
        lead = int(self.reader.has_intercept)
        eta = cases.design @ self.coefficients[:, lead:].T
        if lead:
            eta += self.coefficients[:, 0]
        if "offset" in cases.values:
            eta += cases.values["offset"][:, None]
        return eta

    def expectiles(self, cases: Cases) -> Array:
        """(rows, curves)."""
        return self.uncrossed(self.result.family.link.inverse(self.linear_predictor(cases)))

    def uncrossed(self, values: Array) -> Array:
        return values if self.quantile_levels is None else self.in_rising_order(values, values)

    def std_errors(self, cases: Cases) -> Array:
        """Of the expectiles: (rows, curves)."""
        values, gradients = self.linearized(cases)
        std_errors = (
            LinearFunctions.at_each(self.result, values, gradients)
            .estimates(self.result)
            .std_errors.T
        )
        return (
            std_errors
            if self.quantile_levels is None
            else self.in_rising_order(values.T, std_errors)
        )

    def in_rising_order(self, values: Array, columns: Array) -> Array:
        """Each row of `columns`, rearranged as `values` must be to rise with the curves."""
        ranks = self.curves.to_numpy().argsort().argsort()
        return np.take_along_axis(columns, values.argsort(axis=1)[:, ranks], axis=1)

    def linearized(self, cases: Cases) -> tuple[Array, Array]:
        """Each curve as it was fitted (curves, rows), and its gradients (curves, rows, terms)."""
        link, rows = self.result.family.link, self.rows_of_terms(cases)
        values = link.inverse(self.linear_predictor(cases)).T
        if (derivative := link.derivative(values)) is None:
            return values, np.broadcast_to(rows, (len(values), *rows.shape))
        return values, derivative[..., None] * rows

    def map_rows(
        self, function: Callable[["FittedModel", Cases], Array], X: Data, names: Sequence[str]
    ) -> Data:
        """`function` of this model and the rows of X; lazily if X is a Dask DataFrame."""
        if not is_dask(X):
            return _on_rows(function, self, X)
        return predict_lazily(partial(_on_rows, function, self), X, names)


def _on_rows(function: Callable[[FittedModel, Cases], Array], model: FittedModel, X: Data) -> Array:
    return function(model, model.read(X))

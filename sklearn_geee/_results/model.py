"""A fitted model: how it reads rows, what it predicts for them, and what its curves are called."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from sklearn_geee._columns.frames import as_table, is_dask
from sklearn_geee._columns.memory import check_room
from sklearn_geee._core.result import Result
from sklearn_geee._dask.partitions import predict_lazily
from sklearn_geee._dask.score import d2_on_dask
from sklearn_geee._format import round_levels
from sklearn_geee._inference.context import FitContext
from sklearn_geee._inference.intervals import EstimateRange, IntervalChoice, LinearFunctions
from sklearn_geee._input.dataset import Cases, read_cases, refuse_dask
from sklearn_geee._input.reader import Reader
from sklearn_geee._input.roles import Arguments, has_role
from sklearn_geee._quantiles.chart import Chart
from sklearn_geee._results.diagnostics import fit_context
from sklearn_geee._smooths.inference import LighterFit
from sklearn_geee._typing import Array, Data


@dataclass(frozen=True)
class FittedModel:
    """The result of a fit, with the reader that turns new rows into its design.

    A curve is the fit at one τ or, in a quantile model, at one quantile level.
    """

    reader: Reader
    result: Result
    coefficients: Array  # (curves, terms); those of the result, unless the user has set coef_
    name: str  # the estimator's class name, for messages
    interval: str | None = None  # the estimator's `interval` parameter
    is_grid: bool = False  # whether tables are indexed by curve, even if there is only one
    quantile_levels: Array | None = None  # only in a quantile model, whose curves must not cross

    @property
    def curves(self) -> pd.Index:
        """Return the labels of the curves: their τ, or their quantile levels."""
        if self.quantile_levels is not None:
            return pd.Index(self.quantile_levels, name="quantile")
        return pd.Index(self.result.taus, name="tau")

    @property
    def outer_level(self) -> pd.Index | None:
        """Return the outer level of a table's index, or None if the model is not a grid."""
        return self.curves if self.is_grid else None

    @property
    def rounded_outer_level(self) -> pd.Index | None:
        """Return `outer_level` without floating-point noise, so that 0.3 can be looked up."""
        return pd.Index(round_levels(self.curves), name=self.curves.name) if self.is_grid else None

    @property
    def slopes(self) -> list[int]:
        """Return the terms that can be tested, other than the intercept."""
        return self.reader.terms.slopes_among(self.result.testable_terms())

    def refuse_smooths(self, terms: Sequence[int]) -> None:
        """Raise a ValueError if any of `terms` is a column of a smooth."""
        for curve in self.result.penalized_terms:
            if set(curve.columns) & set(terms):
                name = self.reader.names[curve.first]
                raise ValueError(
                    f"The smooth {name!r} has no coefficient or test of its columns: its shape was "
                    "chosen from the same data. Test that shape with smooth_test, or compare its "
                    "values by predict_difference or EffectDisplay."
                )

    def interval_choice(self, interval: str | None = None) -> IntervalChoice:
        """Return the interval to give. A call's `interval` overrides the estimator's.

        With smooths, a simultaneous band is always skew-corrected, to allow for their bias.
        """
        choice = IntervalChoice.of(interval, self.interval)
        if choice.is_simultaneous and self._has_lighter_covariance:
            return choice._replace(kind="skew_corrected")
        return choice

    @property
    def _has_lighter_covariance(self) -> bool:
        """Return whether the fit has smooths, and was not stored before they had a lighter fit."""
        result = self.result
        if self.quantile_levels is None:
            return result.extension(LighterFit) is not None
        # A centile chart keeps the covariance without the record.
        return bool(result.penalized_terms) and result.observed_covariance is not None

    @property
    def range(self) -> EstimateRange:
        """Return the link and the bounds for the interval of an expectile."""
        return EstimateRange(self.result.family.link, self.result.family.bounds)

    @property
    def range_of_differences(self) -> EstimateRange:
        """Return the bounds for the interval of a difference between two expectiles."""
        low, high = self.result.family.bounds
        return EstimateRange(bounds=(low - high, high - low))

    def at(self, index: int) -> "FittedModel":
        """Return the model of the curve at this position."""
        levels = None if self.quantile_levels is None else self.quantile_levels[index : index + 1]
        model = self.with_fit(self.reader, self.result.at(index))
        return replace(model, is_grid=False, quantile_levels=levels)

    def with_fit(self, reader: Reader, result: Result) -> "FittedModel":
        """Return a copy that holds another fit, with that fit's coefficients."""
        return replace(self, reader=reader, result=result, coefficients=result.coefficients())

    def read(self, X: Data) -> Cases:
        """Read the rows of X for prediction."""
        return read_cases(self.reader, self.name, Arguments(X))

    def read_observed(self, given: Arguments, roles: Collection[str] = ()) -> Cases:
        """Read the rows with their responses, weights and other `roles`, to judge the fit."""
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
        """Return what the diagnostics need to know about this model."""
        return fit_context(self.reader, self.result, quantile_levels=self.quantile_levels)

    def read_response(self, given: Arguments) -> Array:
        """Return the response of every row, with NaN where it is missing."""
        lenient = replace(self.reader, drops_missing=True)
        return read_cases(lenient, self.name, given, ["y"]).values["y"]

    def read_as_in_fit(self, given: Arguments) -> Cases:
        """Read the rows with every available role, so that those the fit dropped are incomplete."""
        reader, table = self.reader, as_table(given.X)
        sources = reader.response.columns if reader.response else reader.labels.get("y", [None])
        columns = getattr(table, "columns", ())
        has_y = given.y is not None or all(source in columns for source in sources)
        roles = ["sample_weight", "y"] if has_y else ["sample_weight"]
        if has_y or given.groups is not None:  # hypothetical rows need no ids
            roles += ["groups", "subgroups", "effects"]
            if given.groups is not None or has_role(reader, "groups", table):
                roles.append("time")
        return read_cases(reader, self.name, given, roles)

    def rows_of_terms(self, cases: Cases) -> Array:
        """Return the design as (rows, terms), with the intercept's column if there is one."""
        if not self.reader.has_intercept:
            return cases.design
        return np.column_stack([np.ones(len(cases.design)), cases.design])

    def linear_predictor(self, cases: Cases) -> Array:
        """Return η = xᵀβ + offset, of shape (rows, curves)."""
        is_final = self.result.family.link_name == "identity" and self.quantile_levels is None
        self._check_room(cases, 1 if is_final else 3)  # a link or a sort makes copies of η
        first_slope = int(self.reader.has_intercept)
        eta = cases.design @ self.coefficients[:, first_slope:].T
        if self.reader.has_intercept:
            eta += self.coefficients[:, 0]
        if "offset" in cases.values:
            eta += cases.values["offset"][:, None]
        if (chart := self.result.extension(Chart)) is not None:
            eta += chart.floor_shift(self.result.basis.to_basis(self.rows_of_terms(cases)))
        return eta

    def expectiles(self, cases: Cases) -> Array:
        """Return the predictions μ = g⁻¹(η), of shape (rows, curves)."""
        return self.uncrossed(self.result.family.link.inverse(self.linear_predictor(cases)))

    def uncrossed(self, values: Array) -> Array:
        """Rearrange a quantile model's `values`, (rows, curves), so that no two curves cross."""
        return values if self.quantile_levels is None else self.in_rising_order(values, values)

    def std_errors(self, cases: Cases) -> Array:
        """Return the delta-method standard errors of the predictions, as (rows, curves)."""
        values, gradients = self.linearized(cases)
        functions = LinearFunctions.at_each_tau(self.result, values, gradients)
        std_errors = functions.estimates(self.result).std_errors.T
        if self.quantile_levels is None:
            return std_errors
        return self.in_rising_order(values.T, std_errors)

    def in_rising_order(self, values: Array, columns: Array) -> Array:
        """Permute each row of `columns` in the way that makes `values` rise with the curves.

        Both have the shape (rows, curves). The curves' labels need not be sorted.
        """
        ranks = self.curves.to_numpy().argsort().argsort()
        return np.take_along_axis(columns, values.argsort(axis=1)[:, ranks], axis=1)

    def linearized(self, cases: Cases) -> tuple[Array, Array]:
        """Return the predictions μ, before any uncrossing, and their gradients ∂μ/∂β.

        The shapes are (curves, rows) and (curves, rows, terms).
        """
        self._check_room(cases, 3 * self.coefficients.shape[1] + 4)
        link, rows = self.result.family.link, self.rows_of_terms(cases)
        values = link.inverse(self.linear_predictor(cases)).T
        if (derivative := link.derivative(values)) is None:
            return values, np.broadcast_to(rows, (len(values), *rows.shape))
        return values, derivative[..., None] * rows

    def _check_room(self, cases: Cases, n_numbers: int) -> None:
        """Raise unless there is memory for `n_numbers` floats for each row and curve."""
        n_rows, n_curves = len(cases.design), len(self.coefficients)
        what = f"{n_rows:,} rows at {n_curves:,} expectiles"
        check_room(8 * n_numbers * n_rows * n_curves, what, "Pass fewer rows at a time")

    def map_rows(
        self, function: Callable[["FittedModel", Cases], Array], X: Data, names: Sequence[str]
    ) -> Data:
        """Apply `function` to this model and the rows of X, lazily if X is a Dask DataFrame."""
        if not is_dask(X):
            return _on_rows(function, self, X)
        return predict_lazily(partial(_on_rows, function, self), X, names)


def _on_rows(function: Callable[[FittedModel, Cases], Array], model: FittedModel, X: Data) -> Array:
    """Apply `function` to the rows of X, which is in memory or is one Dask partition."""
    return function(model, model.read(X))

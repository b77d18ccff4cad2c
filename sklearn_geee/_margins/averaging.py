"""Weighted means of a model's predictions and slopes over rows, with delta-method intervals.

An average counts the rows that the fit would use, with the weights that the fit would give them.
Under a dropout model it therefore describes all subjects, and not only those who stayed. No
weight stands for a subject who has no row in the fit, so such a subject's own rows are counted.
"""

from collections.abc import Hashable, Iterable, Iterator, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.base import BaseEstimator
from tqdm.auto import tqdm

from sklearn_geee._core.panel_statistics import PanelStatistics
from sklearn_geee._dropout.weights import DropoutFit, weigh_for_dropout
from sklearn_geee._estimators.unwrap import Unwrapped, refit, training_data, unwrap_estimator
from sklearn_geee._fixed_effects.diagnostics import FixedEffectsFit
from sklearn_geee._inference.intervals import (
    EstimateRange,
    LinearFunctions,
    supports_skew_correction,
)
from sklearn_geee._input.dataset import Cases, refuse_dask
from sklearn_geee._input.roles import Arguments
from sklearn_geee._input.within import partner
from sklearn_geee._margins.scenarios import Scenarios, Setting
from sklearn_geee._quantiles.chart import Chart
from sklearn_geee._results.model import FittedModel
from sklearn_geee._results.tables import function_report, unique_level_name
from sklearn_geee._typing import Array, Data
from sklearn_geee.exceptions import InferenceWarning, warn

Key: TypeAlias = tuple[Hashable, ...]  # the label of one group, or of one row of a table


class Means(NamedTuple):
    """The mean m of each curve in each group of rows, and its gradient ∂m/∂β."""

    values: Array  # (curves, groups)
    gradients: Array  # (curves, groups, terms)

    def minus(self, other: "Means") -> "Means":
        return Means(self.values - other.values, self.gradients - other.gradients)

    def log(self) -> "Means":
        """Return log m, whose gradient is ∇m / m."""
        if (self.values <= 0).any():
            raise ValueError(
                f"A ratio needs positive expectiles, but one average is {self.values.min():.3g}. "
                "Use ratio=False, or fit with a log link."
            )
        return Means(np.log(self.values), self.gradients / self.values[..., None])

    def divided_by(self, other: "Means") -> "Means":
        """Return m / n, whose gradient is ∇m / n − (m / n)·∇log n. Each n must be positive."""
        ratio = self.values / other.values
        gradients = self.gradients / other.values[..., None]
        return Means(ratio, gradients - ratio[..., None] * other.log().gradients)


class Averager:
    """Weighted means of a model's curves over the rows of each group of `by`.

    Call `group_by` first, then compute the means, and pass them to `table`. `caller` is the name of
    the public function, for messages.
    """

    def __init__(self, estimator: BaseEstimator, given: Arguments, caller: str) -> None:
        refuse_dask(given.X, caller)
        self._estimator, self._given, self._caller = estimator, given, caller
        unwrapped = unwrap_estimator(estimator).ensure_fitted(given)
        self.scenarios, self.model = Scenarios(unwrapped, given.X, caller), unwrapped.model
        self._weights, ids = row_weights_and_ids(unwrapped, given, caller)
        if not self._weights.all():
            self.scenarios.fitted_rows = ids, self._weights > 0

    def group_by(self, by: list[Hashable]) -> list[Key]:
        """Group the rows by these columns, and return the columns' values in each group."""
        is_used, columns = self._weights > 0, [self.scenarios.column(label) for label in by]
        for column in columns:
            is_used &= column.notna().to_numpy()
        if not is_used.any():
            raise ValueError("No complete row is left to average over. Check X and sample_weight.")
        rows = is_used.nonzero()[0]
        codes, keys = np.zeros(len(rows), dtype=int), [()]
        if by:
            table = pd.DataFrame({k: column.array[rows] for k, column in enumerate(columns)})
            codes = table.groupby(list(table), observed=True).ngroup().to_numpy()
            first = np.unique(codes, return_index=True)[1]
            keys = list(table.iloc[first].itertuples(index=False, name=None))
        normalized = self._weights[rows] / np.bincount(codes, self._weights[rows])[codes]
        self._rows = rows
        # A product with this matrix, of shape (groups, used rows), gives each group's mean.
        self._averaging = sparse.csr_array((normalized, (codes, np.arange(len(rows)))))
        return list(keys)

    def means(self, settings: Sequence[Setting]) -> list[Means]:
        """Return the mean predictions under each setting. All must set the same columns."""
        if len(settings) > 2 and (strata := self._stratify(list(settings[0]))) is not None:
            return list(self._means_by_stratum(settings, *strata))
        return [
            self._mean_predictions(self._used_cases(setting))
            for setting in self.with_progress(settings)
        ]

    def predictions(self, settings: Sequence[Setting]) -> list[Means]:
        """Return `means`, with gradients that allow for the terms that fixed effects absorb.

        A unit's effect includes those terms at their values in these rows. So a prediction is
        unknown only under a setting that changes such a term.
        """
        predictions, basis = self.means(settings), self.model.result.basis
        if self.model.result.extension(FixedEffectsFit) is not None and basis.aliased.any():
            observed = basis.centered(self.means([{}])[0].gradients)
            for means in predictions:
                means.gradients[..., basis.aliased] -= observed @ basis.relations
        return predictions

    def mean_slopes(self, setting: Setting, derivatives: Array) -> Means:
        """Return the mean of ∂μ/∂v under `setting`, for one column v.

        `derivatives` holds ∂x/∂v for each row's design x without the intercept, and that of the
        offset as its last column. With μ′ = dμ/dη, the slope is μ′·∂η/∂v, and its gradient in β is
        μ′·∂x/∂v + μ″·(∂η/∂v)·x.
        """
        model, link = self.model, self.model.result.family.link
        cases, derivatives = self._used_cases(setting), derivatives[self._rows]
        of_intercept = np.zeros((len(derivatives), int(model.reader.has_intercept)))
        dx_dv = np.hstack([of_intercept, derivatives[:, :-1]])
        deta_dv = dx_dv @ model.coefficients.T + derivatives[:, -1:]
        if (chart := model.result.extension(Chart)) is not None:
            rows = map(model.result.basis.to_basis, (model.rows_of_terms(cases), dx_dv))
            deta_dv += chart.floor_shift_derivative(*rows)
        mu = link.inverse(model.linear_predictor(cases))
        dmu_deta = self._dmu_deta(mu)
        gradients = self._mean_products(dmu_deta, dx_dv)
        gradients += self._mean_products(
            dmu_deta * link.derivative_ratio(mu) * deta_dv, model.rows_of_terms(cases)
        )
        return Means((self._averaging @ (dmu_deta * deta_dv)).T, gradients)

    def table(
        self,
        means: list[Means],
        keys: list[Key],
        names: list[str],
        level: float,
        interval: str | None,
        within: EstimateRange,
    ) -> pd.DataFrame:
        """Return the table of `means` with their intervals, and warn of any diagnostics.

        `keys` labels the rows: all of `means` in the first group, then all in the second, and so
        on. `names` are the names of the parts of a key.
        """
        values, gradients = (np.stack(parts, axis=2) for parts in zip(*means, strict=True))
        q, model, choice = len(values), self.model, self.model.interval_choice(interval)
        if choice.is_skewed and not supports_skew_correction(model.result):
            model = self._refitted()
        functions = LinearFunctions.at_each_tau(
            model.result, values.reshape(q, -1), gradients.reshape(q, len(keys), -1)
        )
        index = self._index(keys, names)
        report = function_report(model, functions, index, level, choice, within)
        aliased = model.result.basis.aliased
        if aliased.any() and report.value["estimate"].isna().all():
            report.messages.append(
                f"Every estimate of {self._caller} is NaN, because it depends on "
                f"{model.context.named(aliased)}, which the other terms or the fixed effects "
                "determine. Remove a redundant term, or choose with at= values that the data hold."
            )
        return report.warned()

    def with_progress(self, settings: Sequence[Setting]) -> Iterable[Setting]:
        """Wrap more than two settings in a progress bar, if the estimator is verbose."""
        is_verbose = len(settings) > 2 and self.scenarios.unwrapped.is_verbose
        return tqdm(settings, self._caller, unit=" settings") if is_verbose else settings

    def _used_cases(self, setting: Setting) -> Cases:
        """Return the rows that the averages count, under `setting`."""
        cases = self.scenarios.cases(setting)
        values = {role: column[self._rows] for role, column in cases.values.items()}
        return Cases(cases.design[self._rows], values, None)

    def _mean_predictions(self, cases: Cases) -> Means:
        """Return the mean of μ, whose gradient is the mean of (dμ/dη)·x."""
        values, dmu_deta = self._mean_curves(self.model.linear_predictor(cases))
        return Means(values, self._mean_products(dmu_deta, self.model.rows_of_terms(cases)))

    def _mean_curves(self, eta: Array) -> tuple[Array, Array]:
        """Return the mean of μ = g⁻¹(η) as (curves, groups), and dμ/dη as (rows, curves)."""
        mu = self.model.result.family.link.inverse(eta)
        return (self._averaging @ self.model.uncrossed(mu)).T, self._dmu_deta(mu)

    def _dmu_deta(self, mu: Array) -> Array:
        derivative = self.model.result.family.link.derivative(mu)
        return np.ones_like(mu) if derivative is None else derivative

    def _mean_products(self, factors: Array, design: Array) -> Array:
        """Return the means of `design` (rows, terms) times each of `factors` (rows, curves).

        Their shape is (curves, groups, terms).
        """
        return np.array([(self._averaging * factor) @ design for factor in factors.T])

    def _stratify(self, labels: list[Hashable]) -> tuple[Array, Array] | None:
        """Return which terms depend on these columns, and the stratum of each used row.

        The rows of a stratum agree in every column that `labels` interact with. So a setting gives
        them the same values of those terms, and only one of them has to be read, which saves much
        for a factor of many levels. Return None if the formula does not show which terms change, or
        if the strata are too many.
        """
        reader, scenarios = self.model.reader, self.scenarios
        in_offset = [
            *reader.labels.get("offset", ()),
            *(reader.offsets.columns if reader.offsets else ()),
        ]
        if reader.predictors is None or scenarios.unwrapped.steps or set(labels) & set(in_offset):
            return None
        if self.model.result.extension(Chart) is not None:
            return None  # the floor on its spread is not linear in the terms
        changed = {key: span for key, span in reader.terms.by_columns.items() if key & set(labels)}
        interacting = sorted({name for key in changed for name in key} - set(labels))
        if any(partner(name) != name for name in (*labels, *interacting)):
            return None  # a within-between pair may be split again, which needs all the rows
        strata = np.zeros(len(self._rows), dtype=int)
        if interacting:
            columns = {name: scenarios.column(name).array[self._rows] for name in interacting}
            strata = pd.DataFrame(columns).groupby(interacting, observed=True).ngroup().to_numpy()
        changed_terms = [term for span in changed.values() for term in span]
        is_changed = np.isin(range(len(reader.names)), changed_terms)
        return (is_changed, strata) if strata.max() < len(strata) / 4 else None

    def _means_by_stratum(
        self, settings: Sequence[Setting], is_changed: Array, strata: Array
    ) -> Iterator[Means]:
        """Yield the mean predictions under each setting, from the output of `_stratify`."""
        model, cases = self.model, self._used_cases({})
        design, coefficients = model.rows_of_terms(cases), model.coefficients[:, is_changed].T
        fixed_eta = model.linear_predictor(cases) - design[:, is_changed] @ coefficients
        fixed_design = design[:, ~is_changed]
        indicators = sparse.csr_array((np.ones(len(strata)), (np.arange(len(strata)), strata)))
        for changed in self._changed_terms(settings, is_changed, strata):
            values, dmu_deta = self._mean_curves(fixed_eta + (changed @ coefficients)[strata])
            gradients = np.empty((*values.shape, len(is_changed)))
            gradients[..., ~is_changed] = self._mean_products(dmu_deta, fixed_design)
            gradients[..., is_changed] = [
                (self._averaging * factor) @ indicators @ changed for factor in dmu_deta.T
            ]
            yield Means(values, gradients)

    def _changed_terms(
        self, settings: Sequence[Setting], is_changed: Array, strata: Array
    ) -> Iterator[Array]:
        """Yield the values of the changed terms under each setting, as (strata, changed terms).

        The settings are read in batches, each of which has no more rows than the data.
        """
        scenarios = self.scenarios
        first_rows = self._rows[np.unique(strata, return_index=True)[1]]
        n_strata = len(first_rows)
        batch_size = len(strata) // n_strata
        for start in range(0, len(settings), batch_size):
            batch = settings[start : start + batch_size]
            columns = {}
            for label in batch[0]:
                parts = (scenarios.constant(label, setting[label], n_strata) for setting in batch)
                columns[label] = pd.concat(map(pd.Series, parts)).array
            rows = scenarios.frame.iloc[np.tile(first_rows, len(batch))]
            changed = self.model.rows_of_terms(scenarios.cases(columns, rows))[:, is_changed]
            yield from np.split(changed, len(batch))

    def _index(self, keys: list[Key], names: list[str]) -> pd.Index:
        """Return an index of `keys`, repeated under each curve of a grid."""
        if (curves := self.model.rounded_outer_level) is not None:
            keys = [(curve, *key) for curve in curves for key in keys]
            names = [unique_level_name(curves.name, names), *names]
        if not names:
            return pd.Index(["all rows"])
        index = pd.MultiIndex.from_tuples(keys, names=names)
        return index if len(names) > 1 else index.get_level_values(0)

    def _refitted(self) -> FittedModel:
        """Refit the model to get its clusters' influences, which releases up to 0.2.0 did not keep.

        Raise a ValueError if the data does not reproduce the stored fit.
        """
        refitted = refit(self._estimator, self._given, self._caller, compare=False).model
        stored = self.model
        is_same = refitted.reader.names == stored.reader.names
        is_same &= refitted.result.n_rows == stored.result.n_rows
        tolerance = 1e-3 * refitted.result.term_estimates().std_errors
        if not is_same or (abs(refitted.coefficients - stored.coefficients) > tolerance).any():
            raise ValueError(
                "This estimator was stored by an earlier release, so its skew-corrected intervals "
                "need the data that it was fitted on. Pass all of that data, or fit it again."
            )
        return refitted


def row_weights_and_ids(
    unwrapped: Unwrapped, given: Arguments, caller: str
) -> tuple[Array, dict[str, Array]]:
    """Return each row's sample weight times its dropout weight, and the rows' ids."""
    model, transformed = unwrapped.model, unwrapped.transform_arguments(given)
    cases = model.read_as_in_fit(transformed)
    weights = cases.values.get("sample_weight", np.ones(len(cases.design)))
    if cases.usable is not None:
        weights = np.where(cases.usable, weights, 0.0)
    dropout = model.result.extension(DropoutFit)
    if dropout is not None and dropout.highest > 1:
        weights = weights * _dropout_weights(unwrapped, given, caller, cases.values, weights > 0)
    if dropout is not None and cases.usable is not None and "groups" in cases.values:
        weights = weights + _weights_of_unobserved(model, transformed.X, cases)
    ids = {role: codes for role, codes in cases.values.items() if role in ("groups", "subgroups")}
    return weights, ids


def _weights_of_unobserved(model: FittedModel, X: Data, cases: Cases) -> Array:
    """Return the case weights of the subjects who have no usable row, and zero for the others.

    Of those subjects' rows, only the ones that have all the predictors can be counted.
    """
    codes = cases.values["groups"]
    is_counted = (codes >= 0) & ~np.isin(codes, codes[cases.usable])
    if is_counted.any() and (has_predictors := model.read(X).usable) is not None:
        is_counted &= has_predictors
    return is_counted * np.nan_to_num(cases.values.get("sample_weight", 1.0))


def _dropout_weights(
    unwrapped: Unwrapped, given: Arguments, caller: str, values: dict[str, Array], is_used: Array
) -> Array:
    """Return inverse-probability weights for dropout, which are estimated from these rows.

    The weights are all 1 if the rows do not hold the subjects' histories.
    """
    weights, model = np.ones(len(is_used)), unwrapped.model
    has_histories = "y" in values and "groups" in values
    if has_histories and len(np.unique(values["groups"][is_used])) < is_used.sum():
        dataset, spec = training_data(unwrapped, given, caller)
        if spec.dropout and (dataset.reader.has_time or not model.reader.has_time):
            weigh_for_dropout(dataset.panel, PanelStatistics(dataset.panel), spec.dropout)
            by_block = [block.clusters.sequential_weights for block in dataset.panel.blocks]
            if estimated := [part for part in by_block if part is not None]:
                weights[dataset.in_memory()[0].order] = np.concatenate(estimated)
            return weights
    # One row for each subject, or a few hypothetical rows, need no weights and so no warning.
    n_rows, n_subjects = is_used.sum(), model.result.n_clusters
    if n_rows > n_subjects or ("y" in values and 1 < n_rows < n_subjects):
        warn(
            "The fit is weighted for dropout, but the weights cannot be estimated from these rows, "
            "so the figures describe only those who stayed. Give each subject's visits, with the "
            "response, groups and time as in fit, and select rows with by= or at=.",
            InferenceWarning,
        )
    return weights

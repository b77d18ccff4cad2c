"""Which rows an average counts, and how much: those that the fit would, for everyone.

The machinery of averages over rows: their groups, gradients and intervals.
"""

from collections.abc import Hashable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.base import BaseEstimator
from tqdm.auto import tqdm

from sklearn_geee._core.panel_statistics import PanelStatistics
from sklearn_geee._dropout.weights import DropoutFit, weigh_for_dropout
from sklearn_geee._estimators.unwrap import Unwrapped, refit, training_data, unwrap_estimator
from sklearn_geee._fixed_effects.diagnostics import FixedEffectsFit
from sklearn_geee._inference.intervals import EstimateRange, LinearFunctions, can_correct
from sklearn_geee._input.dataset import Cases, refuse_dask
from sklearn_geee._input.roles import Arguments
from sklearn_geee._input.within import partner
from sklearn_geee._margins.scenarios import Scenarios, Setting
from sklearn_geee._results.model import FittedModel
from sklearn_geee._results.tables import function_report, unique_level_name
from sklearn_geee._typing import Array
from sklearn_geee._warn import warn
from sklearn_geee.exceptions import InferenceWarning


class Counted(NamedTuple):
    weights: Array  # zero for a row that is incomplete
    ids: dict[str, Array]  # the codes of the groups and subgroups, if those are given


def count_rows(found: Unwrapped, given: Arguments, what: str) -> Counted:
    model, reaching = found.model, found.transform_arguments(given)
    cases = model.read_as_in_fit(reaching)
    weights = cases.values.get("sample_weight", np.ones(len(cases.design)))
    if cases.usable is not None:
        weights = np.where(cases.usable, weights, 0.0)
    dropout = model.result.extension(DropoutFit)
    if dropout is not None and dropout.highest > 1:
        weights = weights * _dropout_weights(found, given, what, cases.values, weights > 0)
    return Counted(
        weights,
        {role: cases.values[role] for role in ("groups", "subgroups") if role in cases.values},
    )


def _dropout_weights(
    found: Unwrapped, given: Arguments, what: str, values: dict[str, Array], is_used: Array
) -> Array:
    """By which those who stayed stand for those who left. They are estimated from these rows."""
    weights, fitted = np.ones(len(is_used)), found.model
    has_histories = "y" in values and "groups" in values
    if has_histories and len(np.unique(values["groups"][is_used])) < is_used.sum():
        dataset, model = training_data(found, given, what)
        if model.dropout and (dataset.reader.has_time or not fitted.reader.has_time):
            weigh_for_dropout(dataset.panel, PanelStatistics(dataset.panel), model.dropout)
            indexes = [block.clusters for block in dataset.panel.blocks]
            found_weights = [
                one.sequential_weights for one in indexes if one.sequential_weights is not None
            ]
            if found_weights:
                weights[dataset.in_memory()[0].order] = np.concatenate(found_weights)
            return weights
    # One row for each subject, or some made-up rows, need no weights.
    n_rows, n_subjects = is_used.sum(), fitted.result.n_clusters
    if n_rows > n_subjects or ("y" in values and 1 < n_rows < n_subjects):
        warn(
            "The fit is weighted for dropout, but these rows cannot be, so the figures describe "
            "only those who stayed. Give each subject's visits, with the response, groups and time "
            "as in fit, and pick rows out with by= or at=.",
            InferenceWarning,
        )
    return weights


Key = tuple[Hashable, ...]


class Means(NamedTuple):
    values: Array  # (curves, groups)
    gradients: Array  # (curves, groups, terms)

    def less(self, other: "Means") -> "Means":
        return Means(self.values - other.values, self.gradients - other.gradients)

    def logged(self) -> "Means":
        if (self.values <= 0).any():
            raise ValueError(
                f"A ratio needs positive expectiles, and one averages {self.values.min():.3g}. Use "
                "ratio=False, or fit with a log link."
            )
        return Means(np.log(self.values), self.gradients / self.values[..., None])

    def over(self, other: "Means") -> "Means":
        ratio = self.values / other.values
        gradients = self.gradients / other.values[..., None]
        return Means(ratio, gradients - ratio[..., None] * other.logged().gradients)


class Averager:
    """Weighted means of a model's curves over the rows of each group of `by`."""

    def __init__(self, estimator: BaseEstimator, given: Arguments, what: str) -> None:
        refuse_dask(given.X, what)
        self._estimator, self._given, self._what = estimator, given, what
        found = unwrap_estimator(estimator).fitted_to(given)
        self.scenarios, self.model = Scenarios(found, given.X, what), found.model
        self._weights, ids = count_rows(found, given, what)
        if not self._weights.all():
            self.scenarios.fitted_rows = ids, self._weights > 0

    def group_by(self, by: list[Hashable]) -> list[Key]:
        """Choose the groups, and return their values."""
        used, columns = self._weights > 0, [self.scenarios.column(label) for label in by]
        for column in columns:
            used &= column.notna().to_numpy()
        if not used.any():
            raise ValueError("No complete row is left to average over. Check X and sample_weight.")
        rows = used.nonzero()[0]
        codes, keys = np.zeros(len(rows), dtype=int), [()]
        if by:
            table = pd.DataFrame({k: column.array[rows] for k, column in enumerate(columns)})
            codes = table.groupby(list(table), observed=True).ngroup().to_numpy()
            first = np.unique(codes, return_index=True)[1]
            keys = list(table.iloc[first].itertuples(index=False, name=None))
        shares = self._weights[rows] / np.bincount(codes, self._weights[rows])[codes]
        self._rows, self._shares = rows, sparse.csr_array((shares, (codes, np.arange(len(rows)))))
        return list(keys)

    def means(self, settings: Sequence[Setting]) -> list[Means]:
        """Under each of the settings, which all concern the same columns."""
        if len(settings) > 2 and (split := self._split(list(settings[0]))) is not None:
            return list(self._means_by_kind(settings, *split))
        cases = map(self.scenarios.cases, self.with_progress(settings))
        return [self._means(self._counted(one)) for one in cases]

    def predictions(self, settings: Sequence[Setting]) -> list[Means]:
        """A unit's level holds the terms that fixed effects determine, as these rows have them.

        So only a setting that moves such a term makes a prediction unknown.
        """
        found, basis = self.means(settings), self.model.result.basis
        if self.model.result.extension(FixedEffectsFit) is not None and basis.aliased.any():
            observed = basis.centered(self.means([{}])[0].gradients)
            for one in found:
                one.gradients[..., basis.aliased] -= observed @ basis.relations
        return found

    def with_progress(self, settings: Sequence[Setting]) -> Iterable[Setting]:
        is_verbose = len(settings) > 2 and self.scenarios.found.is_verbose
        return tqdm(settings, self._what, unit=" settings") if is_verbose else settings

    def mean_slopes(self, changes: Setting, derivatives: Array) -> Means:
        """From the derivatives of each row's design and offset."""
        model, link = self.model, self.model.result.family.link
        cases, derivatives = self._counted(self.scenarios.cases(changes)), derivatives[self._rows]
        lead = np.zeros((len(derivatives), int(model.reader.has_intercept)))
        of_terms = np.hstack([lead, derivatives[:, :-1]])
        of_eta = of_terms @ model.coefficients.T + derivatives[:, -1:]
        values = link.inverse(model.linear_predictor(cases))
        gains = self._gains(values)
        gradients = self._weighted(gains, of_terms)
        gradients += self._weighted(
            gains * link.derivative_ratio(values) * of_eta, model.rows_of_terms(cases)
        )
        return Means((self._shares @ (gains * of_eta)).T, gradients)

    def _counted(self, cases: Cases) -> Cases:
        values = {role: one[self._rows] for role, one in cases.values.items()}
        return Cases(cases.design[self._rows], values, None)

    def _means(self, cases: Cases) -> Means:
        values, gains = self._curves(self.model.linear_predictor(cases))
        return Means(values, self._weighted(gains, self.model.rows_of_terms(cases)))

    def _curves(self, eta: Array) -> tuple[Array, Array]:
        """The mean of each curve, and each row's derivative in η."""
        values = self.model.result.family.link.inverse(eta)
        return (self._shares @ self.model.uncrossed(values)).T, self._gains(values)

    def _gains(self, values: Array) -> Array:
        gains = self.model.result.family.link.derivative(values)
        return np.ones_like(values) if gains is None else gains

    def _weighted(self, factors: Array, terms: Array) -> Array:
        """The means of `terms` times each curve's `factors`: (curves, groups, terms)."""
        return np.array([(self._shares * one) @ terms for one in factors.T])

    def _split(self, labels: list[Hashable]) -> tuple[Array, Array] | None:
        """The terms that move with these columns, and the kind of each row for those terms.

        A factor of many levels moves its own terms alike in all rows, or in all that share what it
        interacts with. None if the formula does not show that, or if the kinds are many.
        """
        reader, scenarios = self.model.reader, self.scenarios
        in_offset = [
            *reader.labels.get("offset", ()),
            *(reader.offsets.columns if reader.offsets else ()),
        ]
        if reader.predictors is None or scenarios.found.steps or set(labels) & set(in_offset):
            return None
        moving = {key: span for key, span in reader.terms.by_columns.items() if key & set(labels)}
        partners = sorted({name for key in moving for name in key} - set(labels))
        if any(partner(name) != name for name in (*labels, *partners)):
            return None
        table = pd.DataFrame({name: scenarios.column(name).array[self._rows] for name in partners})
        kinds = np.zeros(len(self._rows), dtype=int)
        if partners:
            kinds = table.groupby(partners, observed=True).ngroup().to_numpy()
        is_moving = np.isin(range(len(reader.names)), [k for span in moving.values() for k in span])
        return (is_moving, kinds) if kinds.max() < len(kinds) / 4 else None

    def _means_by_kind(
        self, settings: Sequence[Setting], is_moving: Array, kinds: Array
    ) -> Iterator[Means]:
        model, scenarios = self.model, self.scenarios
        cases = self._counted(scenarios.cases({}))
        terms, moving_coefficients = model.rows_of_terms(cases), model.coefficients[:, is_moving].T
        fixed_eta = model.linear_predictor(cases) - terms[:, is_moving] @ moving_coefficients
        fixed = terms[:, ~is_moving]
        of_kind = sparse.csr_array((np.ones(len(kinds)), (np.arange(len(kinds)), kinds)))
        examples = self._rows[np.unique(kinds, return_index=True)[1]]

        at_once = len(kinds) // len(examples)
        for batch in (settings[k : k + at_once] for k in range(0, len(settings), at_once)):
            columns = {
                label: pd.concat(
                    pd.Series(scenarios.constant(label, one[label], len(examples))) for one in batch
                ).array
                for label in batch[0]
            }
            rows = scenarios.frame.iloc[np.tile(examples, len(batch))]
            for moved in np.split(
                model.rows_of_terms(scenarios.cases(columns, rows))[:, is_moving], len(batch)
            ):
                values, gains = self._curves(fixed_eta + (moved @ moving_coefficients)[kinds])
                gradients = np.empty((*values.shape, len(is_moving)))
                gradients[..., ~is_moving] = self._weighted(gains, fixed)
                gradients[..., is_moving] = [
                    (self._shares * one) @ of_kind @ moved for one in gains.T
                ]
                yield Means(values, gradients)

    def table(
        self,
        found: list[Means],
        keys: list[Key],
        names: list[str],
        level: float,
        interval: str | None,
        within: EstimateRange,
    ) -> pd.DataFrame:
        """`found` holds several figures for each group, which `keys` labels group by group."""
        values, gradients = (np.stack(parts, axis=2) for parts in zip(*found, strict=True))
        q, model, choice = len(values), self.model, self.model.choose(interval)
        if choice.is_skewed and not can_correct(model.result):
            model = self._fitted_again()
        functions = LinearFunctions.at_each(
            model.result, values.reshape(q, -1), gradients.reshape(q, len(keys), -1)
        )
        return function_report(
            model, functions, self._index(keys, names), level, choice, within
        ).warned()

    def _index(self, keys: list[Key], names: list[str]) -> pd.Index:
        if (curves := self.model.tidy_level) is not None:
            keys = [(curve, *key) for curve in curves for key in keys]
            names = [unique_level_name(curves.name, names), *names]
        if not names:
            return pd.Index(["all rows"])
        index = pd.MultiIndex.from_tuples(keys, names=names)
        return index if len(names) > 1 else index.get_level_values(0)

    def _fitted_again(self) -> FittedModel:
        """A fit from release 0.2.0 or before has to get its clusters' influence from the data."""
        again, stored = refit(self._estimator, self._given, self._what).fitted, self.model
        is_same = again.reader.names == stored.reader.names
        is_same &= again.result.n_rows == stored.result.n_rows
        std_errors = again.result.term_estimates().std_errors
        if not is_same or (abs(again.coefficients - stored.coefficients) > 1e-3 * std_errors).any():
            raise ValueError(
                "This estimator was stored by an earlier release, so its skew-corrected intervals "
                "need the data that it was fitted on. Pass all of that, or fit it again."
            )
        return again

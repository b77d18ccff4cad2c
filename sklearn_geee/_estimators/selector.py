"""The estimator that fits several working correlations, ranks them and keeps the best."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.exceptions import FitFailedWarning
from sklearn.utils.metaestimators import available_if
from sklearn.utils.parallel import Parallel, delayed

from sklearn_geee._checks import check_fraction, check_option
from sklearn_geee._core.correlation.base import Independence, WorkingCorrelation
from sklearn_geee._core.correlation.operations import as_structure, structure_label
from sklearn_geee._core.fit import Fitter
from sklearn_geee._core.panel import in_this_context
from sklearn_geee._core.result import Result
from sklearn_geee._estimators.fitting import (
    FullSpecification,
    check_times,
    open_fitter,
    warn_without_groups,
)
from sklearn_geee._estimators.grid import ExpectileGridRegressor
from sklearn_geee._estimators.meta_estimators import Chooser, ExpectileColumns
from sklearn_geee._estimators.regressor import ExpectileGEERegressor
from sklearn_geee._inference.agreement import agreement
from sklearn_geee._inference.terms import TermNames
from sklearn_geee._inference.wald import WaldTest
from sklearn_geee._input.dataset import Dataset
from sklearn_geee._input.reader import Reader
from sklearn_geee._input.roles import Arguments
from sklearn_geee._results.diagnostics import disagreement_messages, fit_context, warn_after_fit
from sklearn_geee._results.rendering import Summary
from sklearn_geee._results.tests import run_equal_slopes_test, run_symmetry_test
from sklearn_geee._typing import Array, Data
from sklearn_geee.exceptions import InferenceWarning, warn

_CRITERIA = ("asym_cic", "asym_qic", "cic", "qic")
_TIE = 1e-10  # scores within this relative distance differ by rounding alone


def _wraps_grid(selector: "CorrelationSelector") -> bool:
    """Return whether the selector wraps a grid, as it does by default."""
    return not isinstance(selector.estimator, ExpectileGEERegressor)


class CorrelationSelector(Chooser, ExpectileColumns):
    """Fit several working correlations, and keep the one with the lowest criterion.

    It chooses as a `GridSearchCV` with `AllRows` and `asym_cic_scorer` would, but reads the data
    and fits independence only once. Predictions, tables, tests and fitted attributes such as
    `coef_` are those of the best estimator.

    Parameters
    ----------
    estimator : ExpectileGridRegressor or ExpectileGEERegressor, default=None
        By default the grid of nine expectiles. Its own correlation is not used.
    correlations : sequence of str or WorkingCorrelation
        By default independence, exchangeable and ar1. One that fails or does not converge is
        reported and cannot win. Ties go to the simpler.
    criterion : {"asym_cic", "asym_qic"}, default="asym_cic"
        Around a single regressor these are CIC and QIC, and may be spelt "cic" and "qic".
    n_jobs : int, default=None
        Threads over the candidates.
    min_agreement : float, default=0.0
        A candidate whose `agreement_test` has a smaller p-value cannot win. The criteria are blind
        to bias, so a winner with a p-value below 0.01 gets a warning in any case.

    Attributes
    ----------
    best_correlation_ : str or WorkingCorrelation
        The winner, as it was given.
    best_estimator_ : estimator
    best_params_ : dict
        For `estimator.set_params`.
    best_score_ : float
        Minus the criterion, since scikit-learn's scores rise with quality.
    best_index_ : int
    cv_results_ : dict of columns
        Per candidate: `correlation`, `asym_cic`, `asym_qic`, `agreement_p`, `converged`,
        `error`, `params`, `mean_test_score` and `rank_test_score`.
    candidates_ : dict of str to estimator
        Every candidate that could be fitted, by name.

    Examples
    --------
    >>> from sklearn_geee.datasets import make_panel
    >>> data = make_panel(500, rho=0.8, random_state=0)
    >>> CorrelationSelector().fit(data.X, data.y, groups=data.groups).best_correlation_
    'ar1'
    """

    _wraps = (ExpectileGridRegressor, ExpectileGEERegressor)
    _disagreement: Sequence[str] = ()

    def __init__(
        self,
        estimator: ExpectileGridRegressor | ExpectileGEERegressor | None = None,
        correlations: Sequence[str | WorkingCorrelation] = ("independence", "exchangeable", "ar1"),
        *,
        criterion: str = "asym_cic",
        n_jobs: int | None = None,
        min_agreement: float = 0.0,
    ) -> None:
        self.estimator = estimator
        self.correlations = correlations
        self.criterion = criterion
        self.n_jobs = n_jobs
        self.min_agreement = min_agreement

    def fit(
        self,
        X: Data,
        y: Data = None,
        sample_weight: Data = None,
        *,
        groups: Data = None,
        time: Data = None,
    ) -> "CorrelationSelector":
        """Fit and rank the candidates. The arguments are those of `ExpectileGEERegressor.fit`."""
        self._clear_fit()
        criterion = check_option("criterion", self.criterion, _CRITERIA).removeprefix("asym_")
        structures = self._structures()
        check_fraction("min_agreement", self.min_agreement)
        given = self._check_routing(Arguments(X, y, sample_weight, groups, time))
        dataset, spec = self._inner()._prepare(given, structures)
        if not spec.wants_covariance:
            raise ValueError(
                "The selector cannot compare correlations under cov_type=None, so set "
                "cov_type='robust' on the regressor."
            )
        if spec.absorption is not None:
            raise ValueError(
                "The selector cannot go with fixed effects, which need independence. Fit the "
                "estimator on its own."
            )

        with open_fitter(dataset, spec, type(self).__name__) as fitter:
            outcomes = _fit_candidates(dataset, fitter, spec, structures, self.n_jobs)
        columns = _tabulate(list(map(structure_label, self.correlations)), outcomes)
        agreements = [
            agreement(outcome, dataset.reader.terms) if isinstance(outcome, Result) else None
            for outcome in outcomes
        ]
        columns["agreement_p"] = np.array([test.pvalue if test else np.nan for test in agreements])
        scores = -columns[f"asym_{criterion}"]
        ranks = _rank(scores, self._eligible(columns), structures)
        self._store(dataset.reader, outcomes, columns, scores, ranks)

        result, best_name = self._fitted().result, columns["correlation"][self.best_index_]
        if np.isnan(self.best_score_):
            warn(
                f"The correlations cannot be compared, so the simplest, {best_name}, is kept. "
                f"There are no standard errors: {result.why_no_covariance}.",
                InferenceWarning,
            )
        self._disagreement = disagreement_messages(best_name, agreements[self.best_index_])
        for message in self._disagreement:
            warn(message, InferenceWarning)
        warn_after_fit(fit_context(dataset.reader, result))
        return self

    def _eligible(self, columns: dict[str, Any]) -> Array:
        """Return which candidates can win: those that converged and pass `min_agreement`."""
        eligible = columns["converged"] & ~(columns["agreement_p"] < self.min_agreement)
        if not eligible.any():
            raise ValueError(
                f"No candidate agrees with independence at min_agreement={self.min_agreement:g}; "
                f"the best has p = {np.nanmax(columns['agreement_p']):.2g}. Add 'independence' to "
                "the correlations."
            )
        return eligible

    def _structures(self) -> list[WorkingCorrelation]:
        """Validate `correlations`, and return each as a structure."""
        if isinstance(self.correlations, str | WorkingCorrelation) or not len(self.correlations):
            raise ValueError(
                "correlations must list at least one structure, as in ['exchangeable', 'ar1']; "
                f"got {self.correlations!r}."
            )
        return [as_structure(correlation) for correlation in self.correlations]

    def _store(
        self,
        reader: Reader,
        outcomes: list[Result | Exception],
        columns: dict[str, Any],
        scores: Array,
        ranks: Array,
    ) -> None:
        """Set the fitted attributes, with a fitted estimator for each result."""
        names, best = columns["correlation"], int(ranks.argmin())
        key = "estimator__correlation" if _wraps_grid(self) else "correlation"
        params = [{key: correlation} for correlation in self.correlations]
        self.candidates_ = {}
        for name, setting, outcome in zip(names, params, outcomes, strict=True):
            if isinstance(outcome, Result):
                self.candidates_[name] = self._inner()._fitted_copy(reader, outcome, **setting)
        self.best_index_, self.best_score_ = best, float(scores[best])
        self.best_params_, self.best_correlation_ = params[best], params[best][key]
        self.best_estimator_ = self.candidates_[names[best]]
        self.cv_results_ = columns | {
            "params": params,
            f"param_{key}": list(self.correlations),
            "mean_test_score": scores,
            "rank_test_score": ranks,
        }

    @available_if(_wraps_grid)
    def heteroscedasticity_test(
        self, terms: TermNames | None = None, *, method: str = "trend"
    ) -> WaldTest:
        """See `ExpectileGridRegressor.heteroscedasticity_test`."""
        model = self._fitted()
        return run_equal_slopes_test(model, terms, method).warned(model)

    @available_if(_wraps_grid)
    def symmetry_test(self, terms: TermNames | None = None, *, method: str = "trend") -> WaldTest:
        """See `ExpectileGridRegressor.symmetry_test`."""
        model = self._fitted()
        return run_symmetry_test(model, terms, method).warned(model)

    def summary(
        self, level: float = 0.95, *, interval: str | None = None, exponentiate: bool = False
    ) -> Summary:
        """The best estimator's summary, with the criteria of every candidate."""
        summary = super().summary(level, interval=interval, exponentiate=exponentiate)
        model = self._fitted()
        candidates = pd.DataFrame(self.cv_results_).set_index("correlation")
        candidates = candidates.rename(columns={"rank_test_score": "rank"})
        criteria = candidates[["asym_cic", "asym_qic", "agreement_p", "rank"]]
        tables = {f"Candidates, chosen by {self.criterion}": criteria, **summary.tables}

        # A result from release 0.2.0 or before has no comparison with independence, so only the
        # selector's stored messages can report a disagreement.
        notes = [] if model.result.comparison else list(self._disagreement)
        notes += summary.notes
        for name, error in candidates["error"].dropna().items():
            notes.append(f"Candidate {name} failed: {error}")
        chosen = model.result.expectiles[0].correlation
        if chosen.uses_time and model.reader.has_time is False:
            notes.append(
                f"No times were given, so the choice of {chosen.name} rests on the order of each "
                "cluster's rows in the file. If the rows are not in time order, leave it out of "
                "the correlations."
            )
        return replace(summary, tables=tables, notes=notes)


def _fit_candidates(
    dataset: Dataset,
    fitter: Fitter,
    spec: FullSpecification,
    structures: list[WorkingCorrelation],
    n_jobs: int | None,
) -> list[Result | Exception]:
    """Return each candidate's result, or the error that its fit raised."""
    warn_without_groups(max(structures, key=_complexity), dataset, fitter)
    first, *others = (replace(spec, correlation=structure) for structure in structures)
    # The first candidate runs alone, and leaves its independence fits for the others to reuse.
    outcomes = [_try_fit(dataset, fitter, first)]
    job = delayed(in_this_context(_try_fit))
    threads = Parallel(n_jobs=n_jobs and min(n_jobs, len(structures)), require="sharedmem")
    return outcomes + threads(job(dataset, fitter, candidate) for candidate in others)


def _try_fit(dataset: Dataset, fitter: Fitter, spec: FullSpecification) -> Result | Exception:
    """Return the result of one candidate, or the error that its fit raised."""
    try:
        check_times(spec.correlation, dataset)
        return fitter.fit(spec).result
    except Exception as error:  # as GridSearchCV does: a candidate may be the user's own code
        return error


def _tabulate(names: list[str], outcomes: list[Result | Exception]) -> dict[str, Any]:
    """Return the columns of `cv_results_` that describe the fits, and report any failures."""

    def criterion(name: str) -> Array:
        values = [
            outcome.criterion(name) if isinstance(outcome, Result) else np.nan
            for outcome in outcomes
        ]
        return np.array(values)

    errors = list(map(_failure_message, outcomes))
    columns = {
        "correlation": _number_duplicates(names),
        "asym_cic": criterion("cic"),
        "asym_qic": criterion("qic"),
        "converged": np.array([error is None for error in errors]),
        "error": errors,
    }
    _report_failures(columns, outcomes)
    return columns


def _failure_message(outcome: Result | Exception) -> str | None:
    """Return why a candidate failed, or None if its fit converged."""
    if isinstance(outcome, Exception):
        return str(outcome)
    return None if outcome.converged else "It did not converge."


def _report_failures(columns: dict[str, Any], outcomes: list[Result | Exception]) -> None:
    """Warn of each candidate that failed, or raise if all did."""
    failures = [
        f"{name}: {error}"
        for name, error in zip(columns["correlation"], columns["error"], strict=True)
        if error is not None
    ]
    if len(failures) == len(outcomes):
        cause = next((outcome for outcome in outcomes if isinstance(outcome, Exception)), None)
        raise ValueError(
            "No candidate correlation gave a converged fit. Fix the causes below, or raise "
            "max_iter.\n" + "\n".join(failures)
        ) from cause
    for failure in failures:
        warn(f"A candidate cannot win. {failure}", FitFailedWarning)


def _complexity(structure: WorkingCorrelation) -> tuple[int, bool, bool]:
    """Return a key that sorts the structures from the simplest to the most complex."""
    return structure.n_parameters, structure.uses_time, not isinstance(structure, Independence)


def _rank(scores: Array, eligible: Array, structures: list[WorkingCorrelation]) -> Array:
    """Return each candidate's rank from 1: the eligible ones first, and then by falling score.

    Scores that differ by rounding alone are tied, and the simpler structure goes first.
    """
    unranked = list(range(len(scores)))
    unranked.sort(key=lambda k: (not eligible[k], _complexity(structures[k])))
    ranks = np.empty(len(scores), dtype=int)
    for rank in range(1, len(scores) + 1):
        simplest = unranked[0]
        peers = [k for k in unranked if eligible[k] == eligible[simplest]]
        top = np.fmax.reduce(scores[peers])  # if all scores are NaN, the simplest wins
        best = next((k for k in peers if scores[k] >= top - _TIE * abs(top)), simplest)
        ranks[best] = rank
        unranked.remove(best)
    return ranks


def _number_duplicates(names: list[str]) -> list[str]:
    """Return the names with any repeats numbered, as in "ar1 (1)" and "ar1 (2)"."""
    return [
        f"{name} ({names[: k + 1].count(name)})" if names.count(name) > 1 else name
        for k, name in enumerate(names)
    ]

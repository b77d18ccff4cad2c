"""The estimator that chooses the working correlation."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.exceptions import FitFailedWarning
from sklearn.utils.metaestimators import available_if
from sklearn.utils.parallel import Parallel, delayed
from sklearn.utils.validation import check_is_fitted

from sklearn_geee._checks import check_option
from sklearn_geee._estimators.base import check_times, warn_of, warn_without_groups
from sklearn_geee._estimators.grid import ExpectileGridRegressor
from sklearn_geee._estimators.regressor import ExpectileGEERegressor
from sklearn_geee._estimators.wrapping import ExpectileColumns, Wrapper
from sklearn_geee._inference.result import Result
from sklearn_geee._inference.study import Study
from sklearn_geee._inference.wald import WaldTest
from sklearn_geee._input.dataset import Dataset
from sklearn_geee._input.reader import Reader
from sklearn_geee._report.summary import Summary
from sklearn_geee._solver.model import Model
from sklearn_geee.correlation import Independence, WorkingCorrelation
from sklearn_geee.correlation._names import as_structure, label
from sklearn_geee.exceptions import InferenceWarning

_CRITERIA = ("asym_cic", "asym_qic", "cic", "qic")
_TIE = 1e-10


def _wraps_grid(selector: "CorrelationSelector") -> bool:
    return not isinstance(selector.estimator, ExpectileGEERegressor)


class CorrelationSelector(Wrapper, ExpectileColumns):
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
        Per candidate: `correlation`, `asym_cic`, `asym_qic`, `converged`, `error`, `params`,
        `mean_test_score` and `rank_test_score`.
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

    def __init__(
        self,
        estimator: ExpectileGridRegressor | ExpectileGEERegressor | None = None,
        correlations: Sequence[str | WorkingCorrelation] = ("independence", "exchangeable", "ar1"),
        *,
        criterion: str = "asym_cic",
        n_jobs: int | None = None,
    ) -> None:
        self.estimator = estimator
        self.correlations = correlations
        self.criterion = criterion
        self.n_jobs = n_jobs

    def _regressor(self) -> ExpectileGEERegressor:
        return self._inner()._regressor()

    def _model(self) -> Model:
        check_option("criterion", self.criterion, _CRITERIA)
        self._structures()
        return self._inner()._model()

    def _bind(self, model: Model, reader: Reader) -> Model:
        return self._inner()._bind(model, reader)

    def _structures(self) -> list[WorkingCorrelation]:
        if isinstance(self.correlations, str | WorkingCorrelation) or not len(self.correlations):
            raise ValueError(
                "correlations must list at least one structure, as in ['exchangeable', 'ar1']; "
                f"got {self.correlations!r}."
            )
        return [as_structure(correlation) for correlation in self.correlations]

    def _fit(self, dataset: Dataset, study: Study, model: Model) -> None:
        structures, names = self._structures(), _distinct(list(map(label, self.correlations)))
        warn_without_groups(max(structures, key=_complexity), dataset.findings)
        study.starts(model)
        outcomes = Parallel(n_jobs=self.n_jobs, require="sharedmem")(
            delayed(_attempt)(dataset, study, replace(model, correlation=structure))
            for structure in structures
        )
        columns = _tabulate(names, outcomes)
        _report_failures(columns, outcomes)
        scores = -columns["asym_" + self.criterion.removeprefix("asym_")]
        ranks = _rank(scores, columns["converged"], structures)
        best = int(ranks.argmin())
        if np.isnan(scores[best]):
            warnings.warn(
                f"The correlations cannot be compared, so the simplest, {names[best]}, is kept. "
                f"There are no standard errors: {outcomes[best].withheld}.",
                InferenceWarning,
                stacklevel=3,
            )
        warn_of(outcomes[best], dataset.reader)

        key = "estimator__correlation" if _wraps_grid(self) else "correlation"
        params = [{key: correlation} for correlation in self.correlations]
        candidates = {}
        for name, chosen, outcome in zip(names, params, outcomes, strict=True):
            if isinstance(outcome, Result):
                candidates[name] = clone(self._inner()).set_params(**chosen)
                candidates[name]._store(dataset, outcome)
        self.candidates_ = candidates
        self.best_index_, self.best_score_ = best, float(scores[best])
        self.best_params_, self.best_correlation_ = params[best], params[best][key]
        self.best_estimator_ = candidates[names[best]]
        self.cv_results_ = columns | {
            "params": params,
            f"param_{key}": list(self.correlations),
            "mean_test_score": scores,
            "rank_test_score": ranks,
        }
        self.__dict__.update(self.best_estimator_._fitted_state())

    @available_if(_wraps_grid)
    def heteroscedasticity_test(self, terms: Any = None, *, method: str = "trend") -> WaldTest:
        """See `ExpectileGridRegressor.heteroscedasticity_test`."""
        check_is_fitted(self)
        return self.best_estimator_.heteroscedasticity_test(terms, method=method)

    @available_if(_wraps_grid)
    def symmetry_test(self, terms: Any = None, *, method: str = "trend") -> WaldTest:
        """See `ExpectileGridRegressor.symmetry_test`."""
        check_is_fitted(self)
        return self.best_estimator_.symmetry_test(terms, method=method)

    def summary(self, level: float = 0.95, *, interval: str = "wald") -> Summary:
        """The best estimator's summary, with the criteria of every candidate."""
        summary, table = super().summary(level, interval=interval), pd.DataFrame(self.cv_results_)
        table = table.set_index("correlation").rename(columns={"rank_test_score": "rank"})
        shown = table[["asym_cic", "asym_qic"]].map("{:.8g}".format).replace("nan", "-")
        heading = f"Candidates, chosen by {self.criterion}"
        failures = [
            f"Candidate {name} failed: {error}" for name, error in table["error"].dropna().items()
        ]
        tables = {heading: shown.assign(rank=table["rank"]), **summary.tables}
        return replace(summary, tables=tables, notes=summary.notes + failures)

    def _overall_tests(self) -> dict[str, Callable[[], WaldTest]]:
        return self.best_estimator_._overall_tests()


def _attempt(dataset: Dataset, study: Study, model: Model) -> Result | Exception:
    try:
        check_times(model.correlation, dataset.findings)
        return study.fit(model)
    except Exception as error:  # as GridSearchCV does: a candidate may be the user's own code
        return error


def _tabulate(names: list[str], outcomes: list[Result | Exception]) -> dict[str, Any]:
    def criterion(name: str) -> Any:
        return np.array(
            [one.criterion(name) if isinstance(one, Result) else np.nan for one in outcomes]
        )

    errors = list(map(_error, outcomes))
    return {
        "correlation": names,
        "asym_cic": criterion("cic"),
        "asym_qic": criterion("qic"),
        "converged": np.array([error is None for error in errors]),
        "error": errors,
    }


def _error(outcome: Result | Exception) -> str | None:
    if isinstance(outcome, Exception):
        return str(outcome)
    return None if outcome.converged else "It did not converge."


def _report_failures(columns: dict[str, Any], outcomes: list[Result | Exception]) -> None:
    failures = [
        f"{name}: {error}"
        for name, error in zip(columns["correlation"], columns["error"], strict=True)
        if error is not None
    ]
    if len(failures) == len(outcomes):
        cause = next((one for one in outcomes if isinstance(one, Exception)), None)
        raise ValueError(
            "No candidate correlation gave a converged fit. Mend the causes below, or raise "
            "max_iter.\n" + "\n".join(failures)
        ) from cause
    for failure in failures:
        warnings.warn(f"A candidate cannot win. {failure}", FitFailedWarning, stacklevel=4)


def _complexity(structure: WorkingCorrelation) -> tuple[int, bool, bool]:
    return structure.n_parameters, structure.uses_time, not isinstance(structure, Independence)


def _rank(scores: Any, converged: Any, structures: list[WorkingCorrelation]) -> Any:
    """From 1, by score. Scores that differ by rounding alone tie, and the simpler goes first."""
    left = sorted(range(len(scores)), key=lambda k: (not converged[k], _complexity(structures[k])))
    ranks = np.empty(len(scores), dtype=int)
    for rank in range(1, len(scores) + 1):
        top = np.fmax.reduce(scores[left])
        best = next((k for k in left if scores[k] >= top - _TIE * abs(top)), left[0])
        ranks[best] = rank
        left.remove(best)
    return ranks


def _distinct(names: list[str]) -> list[str]:
    return [
        f"{name} ({names[: k + 1].count(name)})" if names.count(name) > 1 else name
        for k, name in enumerate(names)
    ]

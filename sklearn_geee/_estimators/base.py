"""The course of `fit`, which all estimators share."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import TYPE_CHECKING, Any, ClassVar, TypeVar

import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Tags
from tqdm.auto import tqdm

from sklearn_geee._inference.result import Result
from sklearn_geee._inference.study import Study
from sklearn_geee._input.dataset import Dataset, read_dataset
from sklearn_geee._input.reader import Reader
from sklearn_geee._input.training import Arguments, Findings
from sklearn_geee._report import describe
from sklearn_geee._solver.model import Model
from sklearn_geee._typing import Data
from sklearn_geee.correlation import Independence, WorkingCorrelation
from sklearn_geee.exceptions import InferenceWarning, MissingGroupsWarning, SafeguardWarning

if TYPE_CHECKING:
    from sklearn_geee._estimators.regressor import ExpectileGEERegressor

Self = TypeVar("Self", bound="BaseGEEE")

_NO_GROUPS = """\
No groups reached fit, so each row is its own cluster and the {name} correlation has no effect.
  Directly: fit(X, y, groups=subject).
  In a Pipeline: fit(X, y, <step>__groups=subject).
  In cross_val_score, cross_validate or cross_val_predict, groups= goes to the splitter only: add \
params={{"groups": subject}}, or params={{"<step>__groups": subject}} for a Pipeline.
  Anywhere, GridSearchCV included: keep the id in X and set group_column="subject"; or call \
sklearn.set_config(enable_metadata_routing=True) and pass groups=subject to fit, or \
params={{"groups": subject}} to cross-validation."""


class BaseGEEE(RegressorMixin, BaseEstimator):
    # With these defaults, metadata routing needs no call to set_fit_request.
    __metadata_request__fit: ClassVar = {"sample_weight": True, "groups": True, "time": True}
    __metadata_request__score: ClassVar = {"sample_weight": True}
    __metadata_request__predict: ClassVar = {"groups": True}

    _reader: Reader

    def fit(
        self: Self,
        X: Data,
        y: Data = None,
        sample_weight: Data = None,
        *,
        groups: Data = None,
        time: Data = None,
    ) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : array-like or DataFrame of shape (n_rows, n_columns)
            The predictors, in any row order: NumPy, pandas, polars or a Dask DataFrame.
        y : array-like of shape (n_rows,), default=None
            The response. It may be left out if the formula has a left side.
        sample_weight : array-like of shape (n_rows,), default=None
            Case weights. A row of weight zero is a missing visit.
        groups : array-like of shape (n_rows,), default=None
            The subject of each row. Without it or `group_column`, each row is its own cluster.
        time : array-like of shape (n_rows,), default=None
            The time of each row. Without it or `time_column`, the rows of a group are taken to
            be in time order, one step apart.

        Returns
        -------
        self
        """
        # A fit that fails must not leave the last one behind as if it were its result.
        for name in self._fitted_state():
            delattr(self, name)
        with self._study(Arguments(X, y, sample_weight, groups, time)) as (dataset, study, model):
            self._fit(dataset, study, model)
        return self

    def _regressor(self) -> "ExpectileGEERegressor":
        """The estimator whose parameters say how to read and fit the data."""
        raise NotImplementedError

    def _model(self) -> Model:
        """The validated parameters."""
        raise NotImplementedError

    def _bind(self, model: Model, reader: Reader) -> Model:
        """`model`, completed with what depends on the columns."""
        return replace(model, has_intercept=reader.has_intercept)

    def _fit(self, dataset: Dataset, study: Study, model: Model) -> None:
        raise NotImplementedError

    @contextmanager
    def _study(self, given: Arguments) -> Iterator[tuple[Dataset, Study, Model]]:
        model, regressor = self._model(), self._regressor()
        dataset = read_dataset(regressor._options(), given)
        model = self._bind(model, dataset.reader)
        if not regressor.verbose:
            yield dataset, Study(dataset.panel, model), model
            return
        with tqdm(desc=type(self).__name__, unit=" passes") as bar:
            dataset.panel.on_pass = bar.update
            yield dataset, Study(dataset.panel, model), model

    def _fitted_state(self) -> dict[str, Any]:
        return {
            name: value
            for name, value in vars(self).items()
            if name in ("_reader", "_result") or (name.endswith("_") and not name.startswith("_"))
        }

    def _remember(self, reader: Reader) -> None:
        self._reader = reader
        self.n_features_in_ = reader.n_features
        if reader.features is not None:
            self.feature_names_in_ = np.array(reader.features, dtype=object)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        inner: Any = self
        while getattr(inner, "estimator", None) is not None:
            inner = inner.estimator
        tags.input_tags.allow_nan = getattr(inner, "missing", None) == "drop"
        return tags


def warn_without_groups(structure: WorkingCorrelation, findings: Findings) -> None:
    if not findings.has_groups and not isinstance(structure, Independence):
        warnings.warn(_NO_GROUPS.format(name=structure.name), MissingGroupsWarning, stacklevel=4)


def check_times(structure: WorkingCorrelation, findings: Findings) -> None:
    if structure.uses_time and findings.repeat:
        raise ValueError(
            f"The {structure.name} correlation needs distinct times within a group, but "
            f"{findings.repeat}. Remove or average the repeats, or use correlation='exchangeable'."
        )


def warn_of(result: Result, reader: Reader) -> None:
    for note in describe.failure_notes(result):
        warnings.warn(note, ConvergenceWarning, stacklevel=4)
    for note in describe.safeguard_notes(result):
        warnings.warn(note, SafeguardWarning, stacklevel=4)
    if result.cov_type == "bias_reduced":
        for note in describe.lone_notes(result, reader.terms):
            warnings.warn(note, InferenceWarning, stacklevel=4)

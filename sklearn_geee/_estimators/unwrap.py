"""Finding this package's estimator inside what a user passes, and fitting its model again.

`unwrap_estimator` looks through Pipelines, searches and frozen estimators. `refit` serves the tools
that need what a fitted estimator does not keep, such as the data and the clusters' influences.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from sklearn.base import BaseEstimator, clone
from sklearn.exceptions import NotFittedError
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline

from sklearn_geee._core.fit import Fitter
from sklearn_geee._core.influence import InfluenceFunction
from sklearn_geee._core.sandwich import Bread
from sklearn_geee._estimators.base import Estimator, OneModel
from sklearn_geee._estimators.fitting import FullSpecification, check_structure, open_fitter
from sklearn_geee._input.dataset import Dataset, refuse_dask
from sklearn_geee._input.roles import Arguments
from sklearn_geee._quantiles.chart import Chart
from sklearn_geee._results.diagnostics import fit_context, nonconvergence_messages
from sklearn_geee._results.model import FittedModel
from sklearn_geee._typing import Data
from sklearn_geee.exceptions import DataWarning, warn

# A refit is the same model if no coefficient moves by more than this many standard errors, plus ten
# times the solver's tolerance.
_SAME_FIT = 0.01


class Unwrapped(NamedTuple):
    """One of this package's estimators, with the transformers that X passes through before it."""

    estimator: Estimator
    steps: tuple[BaseEstimator, ...] = ()

    @property
    def model(self) -> FittedModel:
        return self.estimator._fitted()

    @property
    def is_fitted(self) -> bool:
        return hasattr(self.estimator, "converged_")

    @property
    def is_verbose(self) -> bool:
        return bool(self.estimator._regressor_parameter("verbose"))

    def transform_arguments(self, given: Arguments) -> Arguments:
        """Return the arguments with X transformed as it reaches the estimator."""
        X: Data = given.X
        for step in self.steps:
            X = step.transform(X)
        return given._replace(X=X)

    def ensure_fitted(self, given: Arguments) -> "Unwrapped":
        """Return self if it is fitted. Otherwise fit a copy of the estimator to `given`."""
        if self.is_fitted:
            return self
        try:
            arguments = self.transform_arguments(given)._asdict()
        except NotFittedError:
            raise NotFittedError("The Pipeline is not fitted. Call its fit first.") from None
        return self._replace(estimator=clone(self.estimator).fit(**arguments))


class Refit(NamedTuple):
    """A new fit of an estimator's model, with the data and the parts that estimators discard."""

    model: FittedModel
    dataset: Dataset
    spec: FullSpecification
    fitter: Fitter
    influence: InfluenceFunction
    bread: Bread | None  # B and the roots; None under fixed effects


def unwrap_estimator(estimator: BaseEstimator) -> Unwrapped:
    """Find our estimator in any Pipeline, fitted search or FrozenEstimator, changing nothing."""
    *steps, last = _flatten(estimator)
    if isinstance(last, Estimator):
        return Unwrapped(last, tuple(steps))
    if hasattr(last, "refit") and hasattr(last, "cv"):
        raise NotFittedError(
            f"This {type(last).__name__} has no best_estimator_. Fit it first, with refit=True."
        )
    raise TypeError(
        "estimator must be one of this package's estimators, such as an ExpectileGEERegressor: "
        "alone, at the end of a Pipeline, in a fitted search or in a FrozenEstimator; got "
        f"{type(last).__name__}. For any other wrapper, pass the estimator inside it."
    )


def _flatten(estimator: BaseEstimator) -> list[BaseEstimator]:
    """Return the estimators that X passes through, in order, with all wrappers opened."""
    if isinstance(estimator, Estimator):
        return [estimator]
    if isinstance(estimator, FrozenEstimator):
        return _flatten(estimator.estimator)
    if isinstance(estimator, Pipeline):
        steps = [step for _, step in estimator.steps if step not in (None, "passthrough")]
        return [inner for step in steps for inner in _flatten(step)]
    if hasattr(estimator, "best_estimator_"):
        return _flatten(estimator.best_estimator_)
    return [estimator]


def refit(estimator: BaseEstimator, given: Arguments, caller: str, compare: bool = True) -> Refit:
    """Fit the estimator's model to `given`, and leave the estimator unchanged.

    Raise unless the fit converges and has standard errors. `caller` names the tool in messages.
    If `compare` is set and the estimator is fitted, warn unless the new fit is the same as its own.
    """
    refuse_dask(given.X, caller)
    unwrapped = unwrap_estimator(estimator)
    was_fitted = unwrapped.is_fitted
    if not isinstance(unwrapped.estimator, OneModel):  # a wrapper must first make its choices
        unwrapped = unwrapped.ensure_fitted(given)
    dataset, spec = training_data(unwrapped, given, caller)
    with open_fitter(dataset, spec, caller) as fitter:
        check_structure(spec.correlation, dataset, fitter)
        result, influence, bread = fitter.fit(spec)
    if not result.converged:
        cause = nonconvergence_messages(fit_context(dataset.reader, result))[0]
        raise ValueError(f"{caller} needs a converged fit. {cause}")
    if result.why_no_covariance or influence is None:
        raise ValueError(
            f"{caller} needs standard errors, and there are none: {result.why_no_covariance}."
        )
    if unwrapped.is_fitted:
        fitted = unwrapped.model.with_fit(dataset.reader, result)
    else:
        final_estimator = unwrapped.estimator._final_estimator()
        fitted = final_estimator._as_model(dataset.reader, result, result.coefficients())
    if compare and was_fitted and (difference := _difference(unwrapped.model, fitted, spec.tol)):
        _warn_of_another_fit(difference, bool(unwrapped.steps), caller)
    return Refit(fitted, dataset, spec, fitter, influence, bread)


def _difference(stored: FittedModel, refitted: FittedModel, tol: float) -> str | None:
    """Describe how a refit differs from the stored fit, or return None if they are the same."""
    old, new = stored.result, refitted.result
    if (new.n_rows, new.n_clusters) != (old.n_rows, old.n_clusters):
        return (
            f"it has {new.n_rows} rows in {new.n_clusters} clusters, and the estimator had "
            f"{old.n_rows} in {old.n_clusters}"
        )
    if refitted.reader.names != stored.reader.names:
        return "it has other terms"
    # A chart's τ follow from its residuals, so they are only as exact as its coefficients.
    if new.extension(Chart) is None and not np.array_equal(new.taus, old.taus):
        return "it is at other expectiles"
    before, after = stored.coefficients, refitted.coefficients
    rounding = 1e-9 * abs(before).max(initial=0.0) + np.finfo(float).tiny  # for an exact fit
    std_errors = new.term_estimates().std_errors
    # A term with no standard error, such as one that rests on one cluster, is judged by its size.
    scale = np.where(np.isnan(std_errors), abs(before), std_errors)
    excess = abs(after - before) / ((_SAME_FIT + 10 * tol) * scale + rounding)
    if not (excess > 1).any():
        return None
    curve, term = np.unravel_index(excess.argmax(), excess.shape)
    return (
        f"it gives {stored.reader.names[term]!r} the coefficient {after[curve, term]:.5g}, and the "
        f"estimator has {before[curve, term]:.5g}"
    )


def _warn_of_another_fit(difference: str, has_steps: bool, caller: str) -> None:
    """Warn that a tool's results describe another fit than the estimator's."""
    remedy = "To fit other data or parameters on purpose, pass sklearn.clone(estimator)."
    if has_steps:
        remedy = (
            "If you did, a step of the Pipeline gives other columns now than in fit, as "
            "TargetEncoder does. In that case, or to fit other data on purpose, transform X "
            "yourself and pass it with a clone of the last step."
        )
    warn(
        f"{caller} fitted the model again and got another fit, which its results describe: "
        f"{difference}. Pass the data, weights, groups and times that fit was given. {remedy}",
        DataWarning,
    )


def training_data(
    unwrapped: Unwrapped, given: Arguments, caller: str
) -> tuple[Dataset, FullSpecification]:
    """Return the data and the specification as the estimator would prepare them in `fit`."""
    refuse_dask(given.X, caller)
    final_estimator = unwrapped.estimator._final_estimator()
    dataset, spec = final_estimator._prepare(unwrapped.transform_arguments(given))
    was_clustered = unwrapped.is_fitted and unwrapped.model.result.max_size > 1
    if was_clustered and not dataset.summary.has_groups:
        raise ValueError(
            f"{caller} needs the groups that the estimator was fitted with. Pass groups=."
        )
    if unwrapped.is_fitted and (chart := unwrapped.model.result.extension(Chart)) is not None:
        spec = replace(spec, chart_levels=tuple(chart.levels.tolist()))
    return dataset, spec

"""A fitted model's tables of estimates, each with what should be said about it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from sklearn_geee._checks import check_flag
from sklearn_geee._fitted.model import FittedModel
from sklearn_geee._inference.functions import Functions
from sklearn_geee._inference.hypotheses import Hypothesis, labelled_contrast
from sklearn_geee._inference.intervals import Choice, Range, intervals
from sklearn_geee._input.dataset import Cases, refuse_dask
from sklearn_geee._report import cautions
from sklearn_geee._report.tables import exponentiated, make_index, make_table, one_row_per_smooth
from sklearn_geee._typing import Array, Data


class Reported(NamedTuple):
    table: pd.DataFrame
    cautions: list[str]

    def warned(self) -> pd.DataFrame:
        cautions.warn_once(self.cautions)
        return self.table


def coefficients(
    model: FittedModel,
    level: float = 0.95,
    interval: str | None = None,
    exponentiate: bool = False,
    shown: Sequence[str] | None = None,
) -> Reported:
    """Of all the terms. The cautions concern the slopes that are to be `shown`."""
    result, names, choice = model.result, model.reader.names, model.choose(interval)
    functions = Functions.of_terms(result)
    found = intervals(result, functions, level, choice, band_by_row=True)
    table = make_table(result, make_index(model.outer_level, names, "term"), found)
    slopes = [term for term in model.slopes if shown is None or names[term] in shown]
    said = cautions.of_table(result, functions.rows(slopes), choice, [names[k] for k in slopes])
    table = exponentiated(table) if check_flag("exponentiate", exponentiate) else table
    return Reported(one_row_per_smooth(table, result), cautions.of_fit(result, model.reader) + said)


def contrasts(
    model: FittedModel, hypothesis: Hypothesis, level: float, interval: str | None
) -> Reported:
    result, choice = model.result, model.choose(interval)
    contrast, labels, is_each = labelled_contrast(hypothesis, model.reader.terms, result.taus)
    model.refuse_smooths(contrast.nonzero()[2].tolist())
    if (contrast.any(axis=2).sum(axis=1) > 1).any() and not choice.is_skewed:
        result.check_joint()
    index = make_index(model.tidy_level if is_each else None, labels, "contrast")
    return report(model, Functions.across(result, contrast), index, level, choice, Range())


def differences(
    model: FittedModel, X: Data, baseline: Data, level: float, interval: str | None
) -> Reported:
    for data in (X, baseline):
        refuse_dask(data, "predict_difference")
    first, gradients = model.linearized(model.read(X))
    second, baseline_gradients = model.linearized(model.read(baseline))
    n_rows = np.shape(first)[1]
    if second.shape[1] not in (1, n_rows):
        raise ValueError(
            f"X has {n_rows} rows and baseline has {second.shape[1]}. It needs as many, or one."
        )
    functions = Functions.at_each(model.result, first - second, gradients - baseline_gradients)
    labels = X.index if isinstance(X, pd.DataFrame) else pd.RangeIndex(n_rows)
    index = make_index(model.outer_level, labels, labels.name or "row")
    choice = model.choose(interval)
    return report(model, functions, index, level, choice, model.range_of_differences)


def bands(
    model: FittedModel, cases: Cases, level: float, choice: Choice
) -> tuple[list[Array], list[str]]:
    """The lower and upper limits of the curves, each as (rows, curves); and the cautions."""
    values, gradients = model.linearized(cases)
    functions = Functions.at_each(model.result, values, gradients)
    table, said = report(model, functions, pd.RangeIndex(values.size), level, choice, model.range)
    limits = [table[edge].to_numpy().reshape(values.shape).T for edge in ("lower", "upper")]
    if model.shares is not None:
        limits = [model.in_rising_order(values.T, one) for one in limits]
    return limits, said


def report(
    model: FittedModel,
    functions: Functions,
    index: pd.Index,
    level: float,
    choice: Choice,
    within: Range,
) -> Reported:
    result = model.result
    table = make_table(result, index, intervals(result, functions, level, choice, within))
    said = cautions.of_fit(result, model.reader) + cautions.of_table(result, functions, choice)
    return Reported(table, said)

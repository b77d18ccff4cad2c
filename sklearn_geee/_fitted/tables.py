"""A fitted model's tables of estimates."""

import numpy as np
import pandas as pd

from sklearn_geee._checks import check_flag
from sklearn_geee._fitted.model import FittedModel
from sklearn_geee._inference.hypotheses import Hypothesis, labelled_contrast
from sklearn_geee._input.dataset import refuse_dask
from sklearn_geee._report import tables
from sklearn_geee._typing import Data


def coefficients(
    model: FittedModel, level: float = 0.95, interval: str = "wald", exponentiate: bool = False
) -> pd.DataFrame:
    index = tables.make_index(model.outer_level, model.reader.names, "term")
    table = tables.term_table(model.result, index, level, interval)
    return tables.exponentiated(table) if check_flag("exponentiate", exponentiate) else table


def contrasts(model: FittedModel, hypothesis: Hypothesis, level: float) -> pd.DataFrame:
    result = model.result
    contrast, labels, is_each = labelled_contrast(hypothesis, model.reader.terms, result.taus)
    if (contrast.any(axis=2).sum(axis=1) > 1).any():
        result.check_joint()
    index = tables.make_index(model.tidy_level if is_each else None, labels, "contrast")
    return tables.contrast_table(result, index, contrast, level)


def differences(model: FittedModel, X: Data, baseline: Data, level: float) -> pd.DataFrame:
    for data in (X, baseline):
        refuse_dask(data, "predict_difference")
    first, gradients = model.linearized(model.read(X))
    second, baseline_gradients = model.linearized(model.read(baseline))
    n_rows = np.shape(first)[1]
    if second.shape[1] not in (1, n_rows):
        raise ValueError(
            f"X has {n_rows} rows and baseline has {second.shape[1]}. It needs as many, or one."
        )
    estimates = model.result.estimates(first - second, gradients - baseline_gradients)
    labels = X.index if isinstance(X, pd.DataFrame) else pd.RangeIndex(n_rows)
    index = tables.make_index(model.outer_level, labels, labels.name or "row")
    return tables.interval_table(model.result, index, estimates, level)

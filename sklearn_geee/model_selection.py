"""The pieces that let scikit-learn's own searches choose a working correlation."""

from collections.abc import Iterator

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.model_selection import BaseCrossValidator

from sklearn_geee._estimators.unwrap import unwrap_estimator
from sklearn_geee._typing import Array, Data

__all__ = ["AllRows", "asym_cic_scorer", "asym_qic_scorer"]


class AllRows(BaseCrossValidator):
    """One split that trains and tests on every row, for criteria that need no held-out data.

    Examples
    --------
    >>> next(AllRows().split([[1.0], [2.0]]))
    (array([0, 1]), array([0, 1]))
    """

    def split(self, X: Data, y: Data = None, groups: Data = None) -> Iterator[tuple[Array, Array]]:
        rows = np.arange(X.shape[0] if hasattr(X, "shape") else len(X))
        yield rows, rows.copy()

    def get_n_splits(self, X: Data = None, y: Data = None, groups: Data = None) -> int:
        return 1


def asym_cic_scorer(
    estimator: BaseEstimator, X: Data, y: Data = None, sample_weight: Data = None
) -> float:
    """Minus the asymCIC of a fitted grid, or the CIC of a regressor; NaN if it did not converge.

    The criterion belongs to the training data, so the other arguments are not used.
    """
    return -_criterion(estimator, "cic")


def asym_qic_scorer(
    estimator: BaseEstimator, X: Data, y: Data = None, sample_weight: Data = None
) -> float:
    """The same as `asym_cic_scorer`, for asymQIC and QIC."""
    return -_criterion(estimator, "qic")


def _criterion(estimator: BaseEstimator, name: str) -> float:
    result = unwrap_estimator(estimator).model.result
    result.refuse_if_for_prediction()
    return result.criterion(name)

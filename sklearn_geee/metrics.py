"""The expectile of a sample, the expectile loss, and scorers built on it."""

import warnings
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike
from sklearn import config_context
from sklearn.exceptions import UndefinedMetricWarning
from sklearn.metrics import make_scorer

from sklearn_geee._checks import check_probability
from sklearn_geee._columns.frames import as_vector, check_aligned
from sklearn_geee._columns.numbers import as_floats
from sklearn_geee._core.expectiles import tilt
from sklearn_geee._typing import Array, Data

__all__ = [
    "d2_expectile_score",
    "d2_expectile_scorer",
    "expectile",
    "expectile_loss_scorer",
    "mean_expectile_loss",
]


def expectile(y: Data, tau: ArrayLike = 0.5, *, sample_weight: Data = None) -> float | Array:
    """The value μ that minimises the expectile loss of a sample. At τ = 0.5 it is the mean.

    Parameters
    ----------
    y : array-like of shape (n_rows,)
    tau : float or array-like of float, default=0.5
    sample_weight : array-like of shape (n_rows,), default=None

    Returns
    -------
    float, or ndarray with the shape of `tau`

    Examples
    --------
    >>> expectile([0, 0, 0, 8], [0.5, 0.75]).tolist()
    [2.0, 4.0]
    """
    (values,), weights = _read_samples({"y": y}, sample_weight)
    taus = [check_probability("tau", level) for level in np.ravel(tau).tolist()]
    expectiles = [_expectile(values, weights, level) for level in taus]
    return np.reshape(expectiles, np.shape(tau)) if np.ndim(tau) else expectiles[0]


def mean_expectile_loss(
    y_true: Data, y_pred: Data, *, tau: float = 0.5, sample_weight: Data = None
) -> float:
    """The mean of ψ·r², where r = y_true − y_pred, and ψ is τ for r > 0 and else 1 − τ.

    At τ = 0.5 it is half the mean squared error.

    Examples
    --------
    >>> mean_expectile_loss([2, 0], [0, 0], tau=0.75)
    1.5
    """
    (y, predicted), weights = _read_samples({"y_true": y_true, "y_pred": y_pred}, sample_weight)
    return _loss(y - predicted, weights, check_probability("tau", tau))


def d2_expectile_score(
    y_true: Data, y_pred: Data, *, tau: float = 0.5, sample_weight: Data = None
) -> float:
    """One minus the ratio of the expectile loss to that of the best constant prediction.

    At τ = 0.5 it is R². As with `r2_score`, a constant `y_true` scores 1 if it is predicted
    exactly and else 0, and a single row scores NaN.

    Examples
    --------
    >>> d2_expectile_score([0, 0, 0, 8], [4, 4, 4, 4], tau=0.75)
    0.0
    """
    (y, predicted), weights = _read_samples({"y_true": y_true, "y_pred": y_pred}, sample_weight)
    tau = check_probability("tau", tau)
    if len(y) < 2:
        warnings.warn("D² needs at least two rows.", UndefinedMetricWarning, stacklevel=2)
        return float("nan")
    loss = _loss(y - predicted, weights, tau)
    null_loss = _loss(y - _expectile(y, weights, tau), weights, tau)
    return 1 - loss / null_loss if null_loss else float(loss == 0)


def expectile_loss_scorer(tau: float) -> Callable[..., float]:
    """A scorer of minus `mean_expectile_loss` at `tau`, for any regressor."""
    return _scorer(mean_expectile_loss, tau, greater_is_better=False)


def d2_expectile_scorer(tau: float) -> Callable[..., float]:
    """A scorer of `d2_expectile_score` at `tau`, for any regressor."""
    return _scorer(d2_expectile_score, tau, greater_is_better=True)


def _scorer(
    metric: Callable[..., float], tau: float, greater_is_better: bool
) -> Callable[..., float]:
    """Return a scikit-learn scorer of `metric` at `tau`."""
    scorer = make_scorer(
        metric, greater_is_better=greater_is_better, tau=check_probability("tau", tau)
    )
    # Under metadata routing the scorer then receives the weights, as `score` does.
    with config_context(enable_metadata_routing=True):
        return scorer.set_score_request(sample_weight=True)


def _loss(residuals: Array, weights: Array, tau: float) -> float:
    """Return the weighted mean of ψ·r²."""
    return float(np.average(tilt(residuals, tau) * residuals, weights=weights))


def _expectile(values: Array, weights: Array, tau: float) -> float:
    """Return the exact root μ of Σ ψ·w·(y − μ) = 0.

    Between two successive order statistics ψ is constant, so the sum is linear in μ. The root is
    Σ ψ·w·y / Σ ψ·w, with the ψ of the interval in which the sum changes sign.
    """
    order = values.argsort()
    values, weights = values[order], weights[order]
    origin = values[weights.argmax()]  # Centring avoids cancellation in the cumulative sums.
    values = values - origin
    weight_below, total_below = weights.cumsum(), (weights * values).cumsum()
    # Entry k holds Σ ψ·w and Σ ψ·w·y for a μ just above the k-th order statistic.
    weight = (1 - tau) * weight_below + tau * (weight_below[-1] - weight_below)
    total = (1 - tau) * total_below + tau * (total_below[-1] - total_below)
    interval = max(np.count_nonzero(total >= weight * values) - 1, 0)
    return float(origin + total[interval] / weight[interval])


def _read_samples(samples: dict[str, Data], sample_weight: Data) -> tuple[list[Array], Array]:
    """Return the samples as finite float vectors of equal length, and their weights."""
    given = samples if sample_weight is None else samples | {"sample_weight": sample_weight}
    arrays = {name: as_floats(as_vector(values, name), name) for name, values in given.items()}
    lengths = {name: len(values) for name, values in arrays.items()}
    if len(set(lengths.values())) > 1 or not all(lengths.values()):
        raise ValueError(f"The inputs need the same number of rows, at least one; got {lengths}.")
    check_aligned(given)
    for name, values in arrays.items():
        if not np.isfinite(values).all():
            raise ValueError(f"{name} has NaN or inf. Leave those rows out of all the inputs.")
    weights = arrays.get("sample_weight", np.ones(max(lengths.values())))
    if (weights < 0).any() or not weights.any():
        raise ValueError("sample_weight must have no negative value, and must not be all zero.")
    return [arrays[name] for name in samples], weights

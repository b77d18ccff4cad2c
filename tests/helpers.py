"""Data and comparisons that several test modules use."""

from types import SimpleNamespace

import numpy as np
from numpy.testing import assert_allclose

from sklearn_geee import CorrelationSelector, ExpectileGEERegressor, ExpectileGridRegressor

STRUCTURES = ("independence", "exchangeable", "ar1", "unstructured")


def gappy_panel(n_groups=80, seed=0):
    """Skewed, heteroscedastic visits at times 0 to 4, some missed, in shuffled rows."""
    rng = np.random.default_rng(seed)
    groups, time = (rng.random((n_groups, 5)) < 0.8).nonzero()
    X = np.column_stack([rng.integers(2, size=n_groups)[groups], rng.normal(size=(len(groups), 2))])
    noise = 0.6 * rng.normal(size=n_groups)[groups] + rng.gamma(4, 0.5, len(groups))
    y = 6 + X @ [0.5, 1.0, -0.3] + np.exp(0.25 * X[:, 1]) * noise
    rows = rng.permutation(len(y))
    return SimpleNamespace(
        X=X[rows],
        y=y[rows],
        groups=groups[rows],
        time=time[rows].astype(float),
        w=rng.uniform(0.5, 2, len(y)),
        design=np.column_stack([np.ones(len(y)), X[rows]]),
    )


def fit(estimator, data, **changes):
    given = {"X": data.X, "y": data.y, "groups": data.groups, "time": data.time} | changes
    return estimator.fit(**given)


def build(kind, **params):
    """One of the three estimators around an ar1 regressor with `params`."""
    regressor = ExpectileGEERegressor(**{"tau": 0.8, "correlation": "ar1"} | params)
    if kind == "single":
        return regressor
    grid = ExpectileGridRegressor(regressor, (0.2, 0.5, 0.8))
    return grid if kind == "grid" else CorrelationSelector(grid, [regressor.correlation])


def coefficients(model):
    return np.column_stack([np.atleast_1d(model.intercept_), np.atleast_2d(model.coef_)])


def assert_close_covariance(actual, expected, tolerance=1e-6):
    """Entry by entry, relative to the two standard errors."""
    std = np.sqrt(expected.diagonal())
    assert_allclose(
        actual / np.outer(std, std), expected / np.outer(std, std), rtol=0, atol=tolerance
    )


def assert_matches(model, coef, covariance, tolerance=1e-6):
    std = np.sqrt(covariance.diagonal())
    assert np.isfinite(std).all()
    assert_allclose((coefficients(model) - coef).ravel() / std, 0, atol=tolerance)
    assert_close_covariance(model.covariance_, covariance, tolerance)


def assert_same_fit(model, other, tolerance=1e-6):
    assert_matches(model, coefficients(other), other.covariance_, tolerance)

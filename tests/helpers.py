"""Data and comparisons that several test modules use."""

from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sklearn_geee import CorrelationSelector, ExpectileGEERegressor, ExpectileGridRegressor
from sklearn_geee.correlation import WorkingCorrelation
from tests import dense

STRUCTURES = ("independence", "exchangeable", "ar1", "unstructured")

# For tests of the paper's default numbers, on data too small or too skewed for its intervals.
paper_defaults = pytest.mark.filterwarnings(
    "ignore:.*(The default interval is too short|A few clusters dominate)"
)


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


VARIANCES = {
    "gaussian": np.ones_like,
    "poisson": lambda mu: mu,
    "gamma": np.square,
    1.5: lambda mu: mu**1.5,
    "binomial": lambda mu: mu * (1 - mu),
}


def family_panel(family, n_groups=80):
    """`gappy_panel` with a response that suits the family, and an offset as the last column."""
    data, rng = gappy_panel(n_groups), np.random.default_rng(1)
    data.offset = rng.uniform(-0.4, 0.4, len(data.y))
    eta = data.X @ [0.4, 0.3, -0.2] + data.offset + 0.4 * rng.normal(size=n_groups)[data.groups]
    if family == "binomial":
        data.y = rng.binomial(8, 1 / (1 + np.exp(-eta))) / 8
    elif family in ("poisson", 1.5):
        data.y = rng.poisson(np.exp(1 + eta)).astype(float)
    else:
        data.y = rng.gamma(5, np.exp(1 + eta) / 5)
    data.X = np.column_stack([data.X, data.offset])
    return data


def assert_is_root(model, X, y, groups, time):
    design = np.column_stack([np.ones(len(y)), np.asarray(X, dtype=float)])
    y, time, beta = np.asarray(y), np.asarray(time, dtype=float), coefficients(model)[0]
    clusters = dense.split(np.asarray(groups), time)
    matrix = model.correlation_.matrix
    at = dense.pieces(design, y, clusters, time, np.ones(len(y)), model.tau, beta, matrix, None)
    step = np.linalg.solve(at.B.sum(axis=0), at.s.sum(axis=0))
    assert_allclose(step / np.sqrt(model.covariance_.diagonal()), 0, atol=1e-5)


@dataclass(frozen=True)
class Neighbours(WorkingCorrelation):
    """Stationary(1), from the public contract alone."""

    alpha: float = 0.0

    def matrix(self, times):
        gaps = abs(np.subtract.outer(times, times))
        return (gaps == 0) + self.alpha * (gaps == 1)

    def sums(self, residuals, clusters):
        first, second = clusters.pairs()
        adjacent = clusters.times[second] - clusters.times[first] == 1
        return clusters.pair_sums(residuals, first[adjacent], second[adjacent])

    def estimate(self, moments):
        return Neighbours(moments.correlation(moments.sums))

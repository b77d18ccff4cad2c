"""Simulated visits of any size, for timing."""

from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter


class Visits(NamedTuple):
    X: np.ndarray
    y: np.ndarray
    groups: np.ndarray
    time: np.ndarray


def visits(n_rows: int, n_columns: int, sizes: tuple[int, int] = (3, 7), seed: int = 0) -> Visits:
    """Sorted rows with normal predictors, and heteroscedastic errors of ar1 correlation 0.5."""
    random = np.random.default_rng(seed)
    counts = random.integers(sizes[0], sizes[1] + 1, n_rows // sizes[0] + 1)
    groups = np.arange(len(counts)).repeat(counts)[:n_rows]
    time = np.arange(n_rows) - (counts.cumsum() - counts)[groups]
    X = random.standard_normal((n_rows, n_columns))
    # One series, less what each cluster inherits from the one before it.
    shocks = random.standard_normal(n_rows) * np.where(time, np.sqrt(0.75), 1)
    series = lfilter([1], [1, -0.5], shocks)
    inherited = np.append(0, series)[np.arange(n_rows) - time] * 0.5 ** (time + 1)
    y = 1 + X @ np.linspace(-1, 1, n_columns) + np.exp(0.2 * X[:, 0]) * (series - inherited)
    return Visits(X, y, groups, time)


def as_counts(data: Visits) -> Visits:
    """Overdispersed counts, whose log-mean is linear in the predictors but for the first."""
    means = np.exp(1 + data.y / 5)
    return data._replace(y=np.random.default_rng(1).poisson(means).astype(float))


def shuffled_with_text_ids(data: Visits) -> Visits:
    rows = np.random.default_rng(1).permutation(len(data.y))
    labels = np.array(
        [f"patient-{group:07d}" for group in range(data.groups[-1] + 1)], dtype=object
    )
    return Visits(data.X[rows], data.y[rows], labels[data.groups[rows]], data.time[rows])


def with_missed_visits(n_rows: int, n_columns: int, n_visits: int) -> Visits:
    """Each planned visit is kept with probability 0.8, so that most patterns are unique."""
    planned = visits(int(n_rows / 0.8), n_columns, (n_visits, n_visits))
    kept = np.random.default_rng(1).random(len(planned.y)) < 0.8
    return Visits(*(values[kept] for values in planned))


def with_uneven_times(data: Visits) -> Visits:
    return data._replace(time=data.time + np.random.default_rng(1).uniform(0, 0.9, len(data.y)))

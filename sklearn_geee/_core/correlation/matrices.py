"""Correlation matrices on a common set of visits, of which each cluster sees a part."""

import numpy as np
from numpy.typing import ArrayLike

from sklearn_geee._core.cluster_index import ClusterIndex
from sklearn_geee._typing import Array


def frozen_array(values: ArrayLike) -> Array:
    array = np.array(values, dtype=float)
    array.flags.writeable = False
    return array


def as_times(times: ArrayLike) -> Array:
    array = np.asarray(times)
    if array.ndim != 1 or array.dtype.kind not in "iuf":
        raise ValueError(
            "times must be a list of numbers. For dates or categories, call the fitted "
            "estimator's working_correlation(times)."
        )
    return array.astype(float)


def distances(times: ArrayLike) -> Array:
    numbers = as_times(times)
    return abs(numbers[:, None] - numbers)


def check_correlation_matrix(matrix: Array, size: int) -> None:
    if matrix.shape != (size, size):
        problem = f"have shape ({size}, {size}), not {matrix.shape}"
    elif not np.allclose(matrix, matrix.T, rtol=0, atol=1e-10):
        problem = "be finite and symmetric"
    elif not np.allclose(matrix.diagonal(), 1, rtol=0, atol=1e-10):
        problem = "have ones on its diagonal; divide a covariance by its standard deviations"
    elif (smallest := np.linalg.eigvalsh(matrix)[0]) < 1e-10:
        problem = f"be positive definite, but has an eigenvalue of {smallest:.3g}; shrink it"
    else:
        return
    raise ValueError(f"A working correlation matrix must {problem}.")


def check_visits(times: Array) -> None:
    if times.ndim != 1 or not (np.diff(times) > 0).all():
        raise ValueError(f"times must be distinct numbers in rising order; got {times}.")


def submatrix(matrix: Array, known: Array, times: ArrayLike) -> Array:
    """The rows and columns of `matrix` at `times`, where it is given at the `known` times."""
    wanted = as_times(times)
    nearest = abs(wanted[:, None] - known).argmin(axis=1)
    slack = 1e-9 * np.diff(known).min() if len(known) > 1 else 0.0
    if (unknown := ~(abs(known[nearest] - wanted) <= slack)).any():
        raise ValueError(
            f"The working correlation has no visit at time {wanted[unknown][0]:g}. Use its own "
            f"times, {known.tolist()}, or give a matrix that covers every visit."
        )
    return matrix[np.ix_(nearest, nearest)]


def solve_submatrices(matrix: Array, values: Array, index: ClusterIndex) -> Array:
    """Apply to each cluster the inverse of its part of `matrix`, given at the block's visits."""
    n_visits = len(matrix)
    stacked = values.reshape(-1, values.shape[-1])
    solved = np.empty(stacked.shape)
    for (size, _, rows), (patterns, which) in zip(index.runs, index.patterns, strict=True):
        run = stacked[:, rows].reshape(len(stacked), -1, size)
        by_seen = 2 * size <= n_visits or len(patterns) == 1
        solve = _solve_patterns if by_seen else _solve_by_missed_visits
        solved[:, rows] = solve(matrix, patterns, which, run).reshape(len(stacked), -1)
    return solved.reshape(values.shape)


def _solve_patterns(matrix: Array, patterns: Array, which: Array, run: Array) -> Array:
    inverses = np.linalg.inv(matrix[patterns[:, :, None], patterns[:, None, :]])
    if len(patterns) == 1:
        return run @ inverses[0]
    return (run.transpose(1, 0, 2) @ inverses[which]).transpose(1, 0, 2)


def _solve_by_missed_visits(matrix: Array, patterns: Array, which: Array, run: Array) -> Array:
    """The same through K = R⁻¹, inverting only K's part at the few visits that were missed."""
    n_visits, precision = len(matrix), np.linalg.inv(matrix)
    is_missed = np.ones((len(patterns), n_visits), dtype=bool)
    np.put_along_axis(is_missed, patterns, False, axis=1)
    missed = is_missed.nonzero()[1].reshape(len(patterns), -1)
    cluster = np.arange(len(which))[:, None]
    at_seen, at_missed = (..., cluster, patterns[which]), (..., cluster, missed[which])
    padded = np.zeros((*run.shape[:2], n_visits))
    padded[at_seen] = run
    # Fill in the missed visits so that K·padded vanishes there; what remains is the answer.
    padded[at_missed] = -_solve_patterns(precision, missed, which, (padded @ precision)[at_missed])
    return (padded @ precision)[at_seen]


def solve_weighted(matrix: Array, values: Array, weights: Array, index: ClusterIndex) -> Array:
    """Lᵀ·diag(weights)·L in the place of R⁻¹ = LᵀL, where L is lower triangular.

    Row t of L·u is what is new in visit t given the earlier ones, so it can take its weight.
    """
    stacked = values.reshape(-1, values.shape[-1])
    solved = np.empty(stacked.shape)
    for (size, _, rows), (patterns, which) in zip(index.runs, index.patterns, strict=True):
        L = np.linalg.inv(np.linalg.cholesky(matrix[patterns[:, :, None], patterns[:, None, :]]))
        L = L[0] if len(L) == 1 else L[which]
        run = stacked[:, rows].reshape(len(stacked), -1, size).transpose(1, 0, 2)
        innovations = run @ L.mT * weights[rows].reshape(-1, 1, size)
        solved[:, rows] = (innovations @ L).transpose(1, 0, 2).reshape(len(stacked), -1)
    return solved.reshape(values.shape)

"""Solve with, index and check a correlation matrix on a set of visits common to all clusters.

A cluster's R is the submatrix at the visits at which it was seen, which are its *pattern*. The
clusters of one size are solved together, with one inverse for each distinct pattern.
"""

import numpy as np
from numpy.typing import ArrayLike

from sklearn_geee._core.cluster_index import ClusterIndex
from sklearn_geee._typing import Array


def solve_submatrices(matrix: Array, values: Array, index: ClusterIndex) -> Array:
    """Return R⁻¹·values, cluster by cluster, for `values` of shape (..., rows).

    `matrix` is the correlation at the block's distinct times, `index.visits[0]`.
    """
    n_visits = len(matrix)
    vectors = values.reshape(-1, values.shape[-1])
    solved = np.empty(vectors.shape)
    for (size, _, rows), (patterns, pattern_of) in zip(index.runs, index.patterns, strict=True):
        run = vectors[:, rows].reshape(len(vectors), -1, size)
        # Invert at the visits seen or at those missed, whichever are fewer.
        by_seen_visits = 2 * size <= n_visits or len(patterns) == 1
        solve = _solve_by_seen_visits if by_seen_visits else _solve_by_missed_visits
        solved[:, rows] = solve(matrix, patterns, pattern_of, run).reshape(len(vectors), -1)
    return solved.reshape(values.shape)


def solve_weighted(matrix: Array, values: Array, weights: Array, index: ClusterIndex) -> Array:
    """Return Lᵀ·diag(weights)·L·values, where R⁻¹ = LᵀL and L is lower triangular.

    Row t of L·u is the innovation at visit t: what is new in it, given the earlier visits. It
    involves no later visit, so it can take the weight of visit t. The shapes are those of
    `solve_submatrices`, and `weights` has one value per row.
    """
    vectors = values.reshape(-1, values.shape[-1])
    solved = np.empty(vectors.shape)
    for (size, _, rows), (patterns, pattern_of) in zip(index.runs, index.patterns, strict=True):
        L = np.linalg.inv(np.linalg.cholesky(_at_patterns(matrix, patterns)))
        L = L[0] if len(L) == 1 else L[pattern_of]
        by_cluster = vectors[:, rows].reshape(len(vectors), -1, size).transpose(1, 0, 2)
        innovations = by_cluster @ L.mT * weights[rows].reshape(-1, 1, size)
        solved[:, rows] = (innovations @ L).transpose(1, 0, 2).reshape(len(vectors), -1)
    return solved.reshape(values.shape)


def _solve_by_seen_visits(matrix: Array, patterns: Array, pattern_of: Array, run: Array) -> Array:
    """Return R⁻¹·run for clusters of one size, by inverting the submatrix of each pattern.

    `patterns` has shape (patterns, size), `pattern_of` has the pattern of each cluster, and `run`
    has shape (vectors, clusters, size).
    """
    inverses = np.linalg.inv(_at_patterns(matrix, patterns))
    if len(patterns) == 1:
        return run @ inverses[0]
    return (run.transpose(1, 0, 2) @ inverses[pattern_of]).transpose(1, 0, 2)


def _solve_by_missed_visits(matrix: Array, patterns: Array, pattern_of: Array, run: Array) -> Array:
    """Return the same as `_solve_by_seen_visits`, but invert only at the few missed visits.

    With K the inverse of `matrix`, and s and m the visits seen and missed, R⁻¹ is the Schur
    complement Kₛₛ − Kₛₘ·Kₘₘ⁻¹·Kₘₛ.
    """
    n_visits, precision = len(matrix), np.linalg.inv(matrix)
    is_missed = np.ones((len(patterns), n_visits), dtype=bool)
    np.put_along_axis(is_missed, patterns, False, axis=1)
    missed = is_missed.nonzero()[1].reshape(len(patterns), -1)
    cluster = np.arange(len(pattern_of))[:, None]
    at_seen, at_missed = (..., cluster, patterns[pattern_of]), (..., cluster, missed[pattern_of])

    # Fill in the missed visits so that K·padded vanishes there. At the others it is then R⁻¹·run.
    padded = np.zeros((*run.shape[:2], n_visits))
    padded[at_seen] = run
    to_cancel = (padded @ precision)[at_missed]
    padded[at_missed] = -_solve_by_seen_visits(precision, missed, pattern_of, to_cancel)
    return (padded @ precision)[at_seen]


def _at_patterns(matrix: Array, patterns: Array) -> Array:
    """Return the submatrix of each pattern, as (patterns, size, size)."""
    return matrix[patterns[:, :, None], patterns[:, None, :]]


def submatrix(matrix: Array, visits: Array, times: ArrayLike) -> Array:
    """Return the rows and columns at `times` of a matrix that is given at `visits`.

    A time may differ from its visit by rounding error.
    """
    times = as_times(times)
    nearest = abs(times[:, None] - visits).argmin(axis=1)
    tolerance = 1e-9 * np.diff(visits).min() if len(visits) > 1 else 0.0
    is_matched = abs(visits[nearest] - times) <= tolerance
    if not is_matched.all():
        raise ValueError(
            f"The working correlation has no visit at time {times[~is_matched][0]:g}. Use its own "
            f"times, {visits.tolist()}, or give a matrix that covers every visit."
        )
    return matrix[np.ix_(nearest, nearest)]


def distances(times: ArrayLike) -> Array:
    """Return the matrix of |t − s| for all pairs of the times."""
    numbers = as_times(times)
    return abs(numbers[:, None] - numbers)


def as_times(times: ArrayLike) -> Array:
    """Return the times as a vector of floats, or raise if they are not numbers."""
    array = np.asarray(times)
    if array.ndim != 1 or array.dtype.kind not in "iuf":
        raise ValueError(
            "times must be a list of numbers. For dates or categories, call the fitted "
            "estimator's working_correlation(times)."
        )
    return array.astype(float)


def frozen_array(values: ArrayLike) -> Array:
    """Return a read-only copy in floats, for an immutable structure to hold."""
    array = np.array(values, dtype=float)
    array.flags.writeable = False
    return array


def check_correlation_matrix(matrix: Array, size: int) -> None:
    """Raise unless `matrix` is a positive definite correlation matrix of shape (size, size)."""
    if matrix.shape != (size, size):
        requirement = f"have shape ({size}, {size}), not {matrix.shape}"
    elif not np.allclose(matrix, matrix.T, rtol=0, atol=1e-10):
        requirement = "be finite and symmetric"
    elif not np.allclose(matrix.diagonal(), 1, rtol=0, atol=1e-10):
        requirement = "have ones on its diagonal; divide a covariance by its standard deviations"
    elif (smallest := np.linalg.eigvalsh(matrix)[0]) < 1e-10:
        requirement = (
            f"be positive definite, but has an eigenvalue of {smallest:.3g}; move its "
            "correlations toward zero"
        )
    else:
        return
    raise ValueError(f"A working correlation matrix must {requirement}.")


def check_visits(times: Array) -> None:
    if times.ndim != 1 or not (np.diff(times) > 0).all():
        raise ValueError(f"times must be distinct numbers in rising order; got {times}.")

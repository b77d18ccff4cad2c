"""The hypotheses that span the expectiles of a grid."""

from collections.abc import Sequence

import numpy as np

from sklearn_geee._expectiles import normal_expectile
from sklearn_geee._format import numbers
from sklearn_geee._inference.result import Result
from sklearn_geee._inference.wald import Restrictions
from sklearn_geee._typing import Array


def trend(taus: Array) -> Array:
    """The standard-normal expectiles, centred."""
    positions = np.array([normal_expectile(tau) for tau in taus])
    return positions - positions.mean()


def contrast_of(patterns: Array, terms: Sequence[int], n_terms: int) -> Array:
    """Each pattern of weights over the expectiles, for each of `terms`."""
    contrast = np.einsum("ak,bj->abkj", patterns, np.eye(n_terms)[list(terms)])
    return contrast.reshape(-1, patterns.shape[1], n_terms)


def level_and_trend(result: Result, terms: Sequence[int], value: float) -> Restrictions:
    """That `terms` equal `value` at every expectile: their mean over τ, and their trend."""
    q, n_terms = len(result.taus), len(result.basis.aliased)
    free = [term for term in terms if term not in result.shared]
    levels = contrast_of(np.full((1, q), 1 / q), terms, n_terms)
    contrast = np.concatenate([levels, contrast_of(trend(result.taus)[None], free, n_terms)])
    return Restrictions(contrast, np.repeat([value, 0.0], [len(terms), len(free)]), True)


def equal_slopes(taus: Array, by_trend: bool) -> Array:
    """Patterns of weights that give zero if a slope is the same at every expectile."""
    if len(taus) < 2:
        raise ValueError("Comparing slopes needs at least two expectiles. Add some to `taus`.")
    return trend(taus)[None] if by_trend else np.diff(np.eye(len(taus)), axis=0)


def symmetry(taus: Array, by_trend: bool) -> Array:
    """Patterns of weights that give zero if β(τ) + β(1 − τ) is the same at every τ."""
    is_mirror = np.isclose(taus[:, None] + taus, 1, rtol=0, atol=1e-9)
    paired = is_mirror.any(axis=1)
    lower = (paired & (taus < 0.5 + 1e-9)).nonzero()[0]
    if len(lower) < 2:
        raise ValueError(
            "The symmetry test needs a pair τ and 1 − τ, and either 0.5 or a second pair. Use a "
            f"grid such as taus=(0.1, 0.5, 0.9); got {numbers(taus)}."
        )
    if not by_trend:
        return np.diff(np.eye(len(taus))[lower] + is_mirror[lower], axis=0)
    squares = np.array([normal_expectile(tau) ** 2 for tau in taus])
    return np.where(paired, squares - squares[paired].mean(), 0)[None]

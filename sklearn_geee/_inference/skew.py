"""Intervals that allow for the skewness and the heavy tails of the clusters' influence.

In a tail, a few clusters carry the estimate. A sample that lacks them has both an estimate too near
the centre and too small a standard error, so the studentised estimate T is skewed. The arm of the
interval on the heavy side is stretched for that, and Satterthwaite's degrees of freedom allow for
the noise in the standard error.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import stdtr, stdtrit

from sklearn_geee._inference.effective_clusters import effective_clusters
from sklearn_geee._inference.functions import Functions
from sklearn_geee._inference.result import Result
from sklearn_geee._typing import Array

STRETCH = 0.75  # Cornish and Fisher's (2z² + 1) / 6z at z = 1.96


class Reference(NamedTuple):
    """The law of T for each estimate: a t, with one arm that may be stretched."""

    df: Array | float
    skewness: Array | float = 0.0  # Σd³, where Σd² is 1

    def arms(self, tail: Array | float) -> tuple[Array, Array]:
        """In standard errors, below and above the estimate, with `tail` left beyond each."""
        critical = -stdtrit(self.df, tail)
        return critical * self._stretch(-1.0), critical * self._stretch(1.0)

    def straightened(self, statistics: Array) -> Array:
        """|T|, less the stretch if the null lies on the heavy side."""
        return abs(statistics) / self._stretch(-np.sign(statistics))

    def p_values(self, statistics: Array) -> Array:
        return 2 * stdtr(self.df, -self.straightened(statistics))

    def _stretch(self, side: Array | float) -> Array:
        return 1 + STRETCH * np.maximum(side * self.skewness, 0)


def can_correct(result: Result) -> bool:
    """Whether the result holds what any function's skew-corrected interval needs."""
    return result.leading is not None or bool(result.withheld) or not result.converged


def skewed_reference(result: Result, functions: Functions) -> Reference:
    """For a `result` that is `skew_corrected()`."""
    if result.withheld:
        return Reference(np.inf)
    parts = [_reference(result, chunk) for chunk in functions.chunks()]
    return Reference(*map(np.hstack, zip(*parts, strict=True)))


def _reference(result: Result, functions: Functions) -> tuple[Array, Array]:
    unit = _of_unit_length(functions.by_expectile(result))
    term, is_term = _nearest_term(result, unit)
    if result.leading is not None:
        skewness, kurtosis = _shape(result, result.leading, functions)
    else:
        skewness, kurtosis = _stored_shape(result, functions, term, is_term)

    effective = np.full(term.shape, float(result.n_clusters))
    if result.leverages is not None:
        shares = result.leverages.shares(unit.reshape(term.size, *unit.shape[2:]))
        effective = effective_clusters(shares, result.n_clusters, term.size).reshape(term.shape)
    most = np.where(is_term, result.cautious_df()[term], result.cautious_df(effective))
    return 2 / np.maximum(kurtosis - 1 / result.n_clusters, 2 / most), skewness


def _shape(result: Result, leading: Array, functions: Functions) -> tuple[Array, Array]:
    """Σd³ and Σd⁴ of the influences, scaled so that Σd² is 1."""
    changes = functions.gradients @ leading.reshape(len(functions.values), -1, leading.shape[1])
    kept = np.vecdot(changes, changes)
    total = np.maximum(functions.variances(result), kept)
    with np.errstate(divide="ignore", invalid="ignore"):
        changes /= np.sqrt(total)[..., None]
        rest = 1 - kept / total
    squares = changes * changes
    n_others = result.n_clusters - np.count_nonzero(leading.any(axis=0))
    of_others = rest**2 / (n_others or result.n_clusters)
    # A function with no variance at all has an interval of no length.
    skewness, kurtosis = np.vecdot(squares, changes), np.vecdot(squares, squares) + of_others
    return np.nan_to_num(skewness), np.nan_to_num(kurtosis)


def _stored_shape(
    result: Result, functions: Functions, term: Array, is_term: Array
) -> tuple[Array, Array]:
    """Of a fit from an earlier release, which kept these for the coefficients alone."""
    is_each = len(functions.values) == len(result.taus)
    is_known = is_term | np.isnan(functions.values)
    if result.influence_shape is not None and is_each and is_known.all():
        skewness, kurtosis = np.take_along_axis(result.influence_shape, term[None], axis=2)
        signs = np.sign(np.vecdot(functions.gradients, result.basis.term_rows[term]))
        return signs * skewness, kurtosis
    if not result.converged:
        return np.zeros(term.shape), np.zeros(term.shape)
    raise ValueError(
        "This estimator was stored by an earlier release, without what this skew-corrected "
        "interval needs. Fit it again."
    )


def _of_unit_length(rows: Array) -> Array:
    lengths = np.sqrt(np.square(rows).sum(axis=(-2, -1), keepdims=True))
    return rows / lengths.clip(1e-300)


def _nearest_term(result: Result, unit: Array) -> tuple[Array, Array]:
    """For each function the term that it is most like, and whether it involves no other."""
    terms = _of_unit_length(result.basis.term_rows[:, None])[:, 0]
    likeness = np.square(unit @ terms.T).sum(axis=2)
    return likeness.argmax(axis=-1), likeness.max(axis=-1) > 1 - 1e-12

"""Functions of the coefficients, in the linear form from which their intervals are made.

Intervals that allow for the skewness and the heavy tails of the clusters' influence.

In a tail, a few clusters carry the estimate. A sample that lacks them has both an estimate too near
the centre and too small a standard error, so the studentised estimate T is skewed. The arm of the
interval on the heavy side is stretched for that, and Satterthwaite's degrees of freedom allow for
the noise in the standard error.

The one answer to which interval to give, with the p-values that agree with it.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import stdtr, stdtrit

from sklearn_geee._checks import check_option, check_probability
from sklearn_geee._core.families import Identity, Link
from sklearn_geee._core.influence import diagonal_blocks
from sklearn_geee._core.leverage import effective_clusters
from sklearn_geee._core.result import Estimates, Result
from sklearn_geee._inference.simultaneous import max_t_distributions
from sklearn_geee._typing import Array

_CHUNK_ROWS = 2000


class LinearFunctions(NamedTuple):
    """Either each expectile has its own part of them, or there is one part that spans them all."""

    values: Array  # (parts, rows); NaN if it depends on which aliased terms were left out
    gradients: Array  # (parts, rows, width), in the part's own stretch of θ

    @classmethod
    def of_terms(cls, result: Result) -> "LinearFunctions":
        values = np.where(result.basis.aliased, np.nan, result.coefficients())
        rows = result.basis.term_rows
        return cls(values, np.broadcast_to(rows, (len(values), *rows.shape)))

    @classmethod
    def at_each(cls, result: Result, values: Array, gradients: Array) -> "LinearFunctions":
        """From gradients (expectiles, rows, terms) in each expectile's coefficients."""
        known = np.where(result.basis.estimable(gradients), values, np.nan)
        return cls(known, result.basis.to_basis(gradients))

    @classmethod
    def across(cls, result: Result, contrast: Array) -> "LinearFunctions":
        """From weights (rows, expectiles, terms)."""
        values = np.einsum("rkj,kj->r", contrast, result.coefficients())
        known = np.where(result.basis.estimable(contrast).all(axis=1), values, np.nan)
        in_basis = result.basis.to_basis(contrast)
        width = in_basis.shape[1] * in_basis.shape[2]
        return cls(known[None], in_basis.reshape(1, len(contrast), width))

    def rows(self, chosen: Array | slice | list[int]) -> "LinearFunctions":
        return LinearFunctions(self.values[:, chosen], self.gradients[:, chosen])

    def chunks(self) -> Iterator["LinearFunctions"]:
        """Of so few rows that a product with the leading clusters stays small."""
        for first in range(0, max(self.values.shape[1], 1), _CHUNK_ROWS):
            yield self.rows(slice(first, first + _CHUNK_ROWS))

    def by_expectile(self, result: Result) -> Array:
        """The gradients as (parts, rows, expectiles of a part, rank)."""
        q, rank = result.theta.shape
        return self.gradients.reshape(*self.values.shape, q // len(self.values), rank)

    def variances(self, result: Result) -> Array:
        """NaN for what the data cannot support."""
        if result.why_no_covariance:
            return np.full(self.values.shape, np.nan)
        blocks = diagonal_blocks(result.covariance, len(self.values))
        is_unknown = np.isnan(blocks)
        variances = np.vecdot(self.gradients @ np.where(is_unknown, 0.0, blocks), self.gradients)
        has_leverage_one = result.rests_on_one_cluster(self.by_expectile(result)).any(axis=-1)
        lacks = np.isnan(self.values) | has_leverage_one
        if is_unknown.any():
            is_used = self.gradients != 0
            lacks |= ((is_used @ is_unknown) & is_used).any(axis=-1)
        return np.where(lacks, np.nan, np.maximum(variances, 0))

    def estimates(self, result: Result) -> Estimates:
        return Estimates(self.values, np.sqrt(self.variances(result)))

    def in_all_of_theta(self) -> Array:
        """The gradients as (parts, rows, expectiles × rank)."""
        parts = np.eye(len(self.values))[:, None, :, None] * self.gradients[:, :, None]
        return parts.reshape(*self.values.shape, -1)


SKEW_FACTOR = 0.75  # Cornish and Fisher's (2z² + 1) / 6z at z = 1.96


class ReferenceDistribution(NamedTuple):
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
        return 1 + SKEW_FACTOR * np.maximum(side * self.skewness, 0)


def can_correct(result: Result) -> bool:
    """Whether the result holds what any function's skew-corrected interval needs."""
    return (
        result.largest_influences is not None
        or bool(result.why_no_covariance)
        or not result.converged
    )


def skewed_reference(result: Result, functions: LinearFunctions) -> ReferenceDistribution:
    """For a `result` that is `skew_corrected()`."""
    if result.why_no_covariance:
        return ReferenceDistribution(np.inf)
    parts = [_df_and_skewness(result, chunk) for chunk in functions.chunks()]
    return ReferenceDistribution(*map(np.hstack, zip(*parts, strict=True)))


def _df_and_skewness(result: Result, functions: LinearFunctions) -> tuple[Array, Array]:
    unit = _of_unit_length(functions.by_expectile(result))
    term, is_term = _nearest_term(result, unit)
    if result.largest_influences is not None:
        skewness, kurtosis = _shape(result, result.largest_influences, functions)
    else:
        skewness, kurtosis = _stored_shape(result, functions, term, is_term)

    effective = np.full(term.shape, float(result.n_clusters))
    if result.leverages is not None:
        shares = result.leverages.shares(unit.reshape(term.size, *unit.shape[2:]))
        effective = effective_clusters(shares, result.n_clusters, term.size).reshape(term.shape)
    most = np.where(is_term, result.conservative_df()[term], result.conservative_df(effective))
    return 2 / np.maximum(kurtosis - 1 / result.n_clusters, 2 / most), skewness


def _shape(
    result: Result, largest_influences: Array, functions: LinearFunctions
) -> tuple[Array, Array]:
    """Σd³ and Σd⁴ of the influences, scaled so that Σd² is 1."""
    changes = functions.gradients @ largest_influences.reshape(
        len(functions.values), -1, largest_influences.shape[1]
    )
    kept = np.vecdot(changes, changes)
    total = np.maximum(functions.variances(result), kept)
    with np.errstate(divide="ignore", invalid="ignore"):
        changes /= np.sqrt(total)[..., None]
        rest = 1 - kept / total
    squares = changes * changes
    n_others = result.n_clusters - np.count_nonzero(largest_influences.any(axis=0))
    of_others = rest**2 / (n_others or result.n_clusters)
    # A function with no variance at all has an interval of no length.
    skewness, kurtosis = np.vecdot(squares, changes), np.vecdot(squares, squares) + of_others
    return np.nan_to_num(skewness), np.nan_to_num(kurtosis)


def _stored_shape(
    result: Result, functions: LinearFunctions, term: Array, is_term: Array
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


_KINDS = ("wald", "skew_corrected")
_MOST_CHECKED = 10_000  # rows of a table; of more, as many are checked for being too short


class IntervalChoice(NamedTuple):
    kind: str = "wald"
    is_simultaneous: bool = False
    is_default: bool = True  # nobody chose it

    @classmethod
    def of(cls, asked: str | None, of_estimator: str | None) -> "IntervalChoice":
        """A call's `interval` goes before the estimator's, on which a band builds."""
        if of_estimator is not None:
            check_option("interval", of_estimator, _KINDS, "None")
        if asked is None:
            return cls(of_estimator or "wald", False, of_estimator is None)
        if check_option("interval", asked, (*_KINDS, "simultaneous"), "None") == "simultaneous":
            return cls(of_estimator or "wald", True, False)
        return cls(asked, False, False)

    @property
    def is_skewed(self) -> bool:
        return self.kind == "skew_corrected"

    def __str__(self) -> str:
        """What stands before the word "interval"."""
        return ("simultaneous " if self.is_simultaneous else "") + (
            "skew-corrected " if self.is_skewed else ""
        )


class EstimateRange(NamedTuple):
    """Of an estimate. Its interval is made on the link's scale, and kept within the bounds."""

    link: Link = Identity()
    bounds: tuple[float, float] = (-np.inf, np.inf)


_ANYWHERE = EstimateRange()


class Intervals(NamedTuple):
    estimates: Estimates
    p_values: Array
    lower: Array
    upper: Array
    level: float
    is_simultaneous: bool = False
    bounds: tuple[float, float] = _ANYWHERE.bounds


def compute_intervals(
    result: Result,
    functions: LinearFunctions,
    level: float,
    choice: IntervalChoice,
    within: EstimateRange = _ANYWHERE,
    band_by_row: bool = False,
) -> Intervals:
    """A band holds for all the functions at once or, `by_row`, for each row's expectiles."""
    level = check_probability("level", level)
    result, reference = _reference(result, functions, choice)
    estimates = functions.estimates(result)
    centre, std_errors = estimates
    with np.errstate(divide="ignore", invalid="ignore"):
        if (derivative := within.link.derivative(centre)) is not None:
            centre, std_errors = within.link.link(centre), std_errors / derivative
        null = within.link.link(np.zeros(1))
        p_values = reference.p_values((centre - null) / std_errors)

    tail = np.full(centre.shape, (1 - level) / 2)
    if choice.is_simultaneous and not result.why_no_covariance:
        if len(result.taus) > 1 and result.covariance_type.is_model_based:
            raise ValueError("A simultaneous band needs cov_type='robust' or 'bias_reduced'.")
        gradients = np.where(np.isnan(std_errors)[..., None], 0.0, functions.in_all_of_theta())
        columns = (
            [slice(k, k + 1) for k in range(centre.shape[1])] if band_by_row else [slice(None)]
        )
        families = [gradients[:, one].reshape(-1, gradients.shape[2]) for one in columns]
        df = np.inf if choice.is_skewed else result.reference_df  # each has its own t already
        for one, largest in zip(
            columns, max_t_distributions(families, result.covariance, df), strict=True
        ):
            tail[:, one] = largest.pointwise_tail(level)
            p_values[:, one] = largest.adjusted(p_values[:, one])

    below, above = reference.arms(tail if choice.is_simultaneous else (1 - level) / 2)
    limits = centre - below * std_errors, centre + above * std_errors
    lower, upper = (within.link.inverse(one).clip(*within.bounds) for one in limits)
    return Intervals(
        estimates, p_values, lower, upper, level, choice.is_simultaneous, within.bounds
    )


def width_ratios(result: Result, functions: LinearFunctions, df: float | None = None) -> Array:
    """How many times as long the skew-corrected 95% intervals are as the result's Wald intervals.

    NaN where that is not known. `df` replaces the result's own.
    """
    if not can_correct(result):
        return np.full(functions.values.shape, np.nan)
    if (n_rows := functions.values.shape[1]) > _MOST_CHECKED:
        functions = functions.rows(np.linspace(0, n_rows - 1, _MOST_CHECKED).astype(int))
    corrected, reference = _reference(result, functions, IntervalChoice("skew_corrected"))
    longer = sum(reference.arms(0.025)) * functions.estimates(corrected).std_errors
    wald = ReferenceDistribution(result.reference_df if df is None else df)
    with np.errstate(divide="ignore", invalid="ignore"):
        return longer / (sum(wald.arms(0.025)) * functions.estimates(result).std_errors)


def _reference(
    result: Result, functions: LinearFunctions, choice: IntervalChoice
) -> tuple[Result, ReferenceDistribution]:
    """The result with the covariance that the choice takes, and the law of T."""
    if not choice.is_skewed:
        return result, ReferenceDistribution(result.reference_df)
    result = result.skew_corrected()
    return result, skewed_reference(result, functions)

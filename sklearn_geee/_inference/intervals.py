"""Confidence intervals for functions of the coefficients, and the p-values that agree with them.

Every table states its estimates as `LinearFunctions` of θ, and passes them to `compute_intervals`.
An estimate with the gradient c has the standard error √(cᵀ·Cov(θ)·c), by the delta method. Its Wald
interval is the estimate ± t·SE, with a normal or t quantile as the covariance type says.

In a tail, a few clusters carry the estimate. A sample that lacks them has both an estimate too near
the centre and too small a standard error, so the studentised estimate T is skewed. The
skew-corrected interval allows for that. It takes the clusters' bias-reduced influences dᵢ on the
estimate, scaled so that Σd² = 1, and changes the t interval in two ways:

- The degrees of freedom are 2 / (Σd⁴ − 1/n), for the noise in the standard error (Satterthwaite
  1946). They are at most n − p, and fewer if few clusters inform the estimate.
- The arm on the side of the skewness g = Σd³ is stretched by 1 + ¾|g|, from the expansion of
  Cornish and Fisher.

If the fit says that a bias of up to δ may be left in θ, the skew-corrected interval allows for that
too. The arm opposite to cᵀδ is lengthened by |cᵀδ|, net of the sampling error in δ.

Either kind of interval can be widened into a simultaneous band: see `simultaneous.py`.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import stdtr, stdtrit

from sklearn_geee._checks import check_option, check_probability
from sklearn_geee._core.families import Link
from sklearn_geee._core.influence import diagonal_blocks
from sklearn_geee._core.leverage import effective_clusters
from sklearn_geee._core.result import Estimates, Result
from sklearn_geee._inference.simultaneous import adjust_for_multiplicity
from sklearn_geee._typing import Array

SKEW_FACTOR = 0.75  # Cornish and Fisher's (2z² + 1) / (6z) at z = 1.96
_KINDS = ("wald", "skew_corrected")
_CHUNK_ROWS = 2000  # few enough that their product with the largest influences stays small
_MAX_COMPARED_ROWS = 10_000  # of a longer table, `width_ratios` takes this many, evenly spaced


class LinearFunctions(NamedTuple):
    """Estimates with their gradients in θ, which is of shape (q, rank).

    They come in parts. Either there is one part for each expectile, with gradients of width `rank`
    in that expectile's θ, or there is a single part, with gradients of width q·rank in all of θ.
    """

    values: Array  # (parts, rows); NaN for a function that aliased terms make inestimable
    gradients: Array  # (parts, rows, width)

    @classmethod
    def of_terms(cls, result: Result) -> "LinearFunctions":
        """Return the coefficients themselves, with one part for each expectile."""
        values = np.where(result.basis.aliased, np.nan, result.coefficients())
        rows = result.basis.term_rows
        return cls(values, np.broadcast_to(rows, (len(values), *rows.shape)))

    @classmethod
    def at_each_tau(cls, result: Result, values: Array, gradients: Array) -> "LinearFunctions":
        """Return functions of each expectile's β, from gradients of shape (q, rows, terms)."""
        values = np.where(result.basis.estimable(gradients), values, np.nan)
        return cls(values, result.basis.to_basis(gradients))

    @classmethod
    def across_taus(cls, result: Result, contrast: Array) -> "LinearFunctions":
        """Return contrast·β as a single part, from weights of shape (rows, q, terms)."""
        values = np.einsum("rkj,kj->r", contrast, result.coefficients())
        values = np.where(result.basis.estimable(contrast).all(axis=1), values, np.nan)
        in_basis = result.basis.to_basis(contrast)
        n_rows, q, rank = in_basis.shape
        return cls(values[None], in_basis.reshape(1, n_rows, q * rank))

    def rows(self, chosen: Array | slice | list[int]) -> "LinearFunctions":
        """Return the chosen rows of every part."""
        return LinearFunctions(self.values[:, chosen], self.gradients[:, chosen])

    def chunks(self) -> Iterator["LinearFunctions"]:
        """Yield the rows in chunks, of which there is always at least one."""
        for first in range(0, max(self.values.shape[1], 1), _CHUNK_ROWS):
            yield self.rows(slice(first, first + _CHUNK_ROWS))

    def estimates(self, result: Result) -> Estimates:
        """Return the values with their standard errors, each of shape (parts, rows)."""
        return Estimates(self.values, np.sqrt(self.variances(result)))

    def variances(self, result: Result) -> Array:
        """Return cᵀ·Cov(θ)·c for each gradient c, of shape (parts, rows).

        It is NaN if the function is inestimable, if a single cluster determines it, or if it needs
        an element of the covariance that is NaN.
        """
        if result.why_no_covariance:
            return np.full(self.values.shape, np.nan)
        blocks = diagonal_blocks(result.covariance, len(self.values))
        is_unknown = np.isnan(blocks)
        variances = np.vecdot(self.gradients @ np.where(is_unknown, 0.0, blocks), self.gradients)
        has_leverage_one = result.rests_on_one_cluster(self.by_expectile(result)).any(axis=-1)
        is_unsupported = np.isnan(self.values) | has_leverage_one
        if is_unknown.any():
            is_used = self.gradients != 0
            is_unsupported |= ((is_used @ is_unknown) & is_used).any(axis=-1)
        return np.where(is_unsupported, np.nan, np.maximum(variances, 0))

    def relative_biases(self, result: Result) -> Array | float:
        """Return the bias that may be left in each value, in standard errors, as (parts, rows).

        The square of the estimated bias cᵀδ is too large by its variance v, on average. So the size
        that is returned is √max((cᵀδ)² − v, 0), and noise alone seldom lengthens an interval.
        """
        if result.remaining_bias is None or result.remaining_bias_factors is None:
            return 0.0
        n_parts, rank = len(self.values), result.theta.shape[1]
        biases = np.vecdot(self.gradients, result.remaining_bias.reshape(n_parts, 1, -1))
        factors = result.remaining_bias_factors.reshape(n_parts, 1, -1, rank, rank)
        errors = (self.by_expectile(result)[..., None, :] @ factors).reshape(self.gradients.shape)
        blocks = np.nan_to_num(diagonal_blocks(result.covariance, len(self.values)))
        squares = biases**2 - np.vecdot(errors @ blocks, errors)
        biases = np.sign(biases) * np.sqrt(np.fmax(squares, 0))
        std_errors = self.estimates(result).std_errors
        return np.divide(biases, std_errors, out=np.zeros(biases.shape), where=std_errors > 0)

    def by_expectile(self, result: Result) -> Array:
        """Return the gradients in the shape (parts, rows, expectiles in a part, rank)."""
        q, rank = result.theta.shape
        return self.gradients.reshape(*self.values.shape, q // len(self.values), rank)

    def in_all_of_theta(self) -> Array:
        """Return the gradients as (parts, rows, q·rank), with zeros outside each one's own part."""
        padded = np.eye(len(self.values))[:, None, :, None] * self.gradients[:, :, None]
        return padded.reshape(*self.values.shape, -1)


class ReferenceDistribution(NamedTuple):
    """The distribution of T = (estimate − truth) / SE: a t, of which one arm may be stretched.

    Each field is one number for all estimates, or an array with the estimates' shape.
    """

    df: Array | float  # infinite for the normal
    skewness: Array | float = 0.0  # g = Σd³, with Σd² = 1
    bias: Array | float = 0.0  # the mean of T may be anywhere from zero to this

    def arms(self, tail: Array | float) -> tuple[Array, Array]:
        """Return how far the interval reaches below and above the estimate, in standard errors.

        `tail` is the probability that is left beyond each limit.
        """
        critical = -stdtrit(self.df, tail)
        below, above = (critical * self._stretch(side) + self._allowance(side) for side in (-1, 1))
        return below, above

    def corrected_statistics(self, statistics: Array) -> Array:
        """Return |T|, corrected for the allowance and the stretch of the arm toward the null."""
        side = -np.sign(statistics)
        return np.maximum(abs(statistics) - self._allowance(side), 0) / self._stretch(side)

    def p_values(self, statistics: Array) -> Array:
        """Return two-sided p-values, which are below α when the 1 − α interval omits the null."""
        return 2 * stdtr(self.df, -self.corrected_statistics(statistics))

    def _allowance(self, side: Array | float) -> Array:
        """Return |bias| if `side` (−1 for below, 1 for above) is opposite to it, and else 0."""
        return np.maximum(-side * self.bias, 0)

    def _stretch(self, side: Array | float) -> Array:
        """Return 1 + ¾|g| if `side` (−1 for below, 1 for above) has the sign of g, and else 1."""
        return 1 + SKEW_FACTOR * np.maximum(side * self.skewness, 0)


class IntervalChoice(NamedTuple):
    """The kind of interval that a table gives."""

    kind: str = "wald"
    is_simultaneous: bool = False
    is_default: bool = True  # neither the call nor the estimator chose it

    @classmethod
    def of(cls, of_call: str | None, of_estimator: str | None) -> "IntervalChoice":
        """Check and combine the `interval` arguments of a call and of its estimator.

        The call's takes precedence. If it is "simultaneous", the band is of the estimator's kind.
        """
        if of_estimator is not None:
            check_option("interval", of_estimator, _KINDS, "None")
        if of_call is None:
            return cls(of_estimator or "wald", is_default=of_estimator is None)
        if check_option("interval", of_call, (*_KINDS, "simultaneous"), "None") == "simultaneous":
            return cls(of_estimator or "wald", is_simultaneous=True, is_default=False)
        return cls(of_call, is_default=False)

    @property
    def is_skewed(self) -> bool:
        return self.kind == "skew_corrected"

    def __str__(self) -> str:
        """Return the adjectives that go before the word "interval", each followed by a space."""
        simultaneous = "simultaneous " if self.is_simultaneous else ""
        return simultaneous + ("skew-corrected " if self.is_skewed else "")


class EstimateRange(NamedTuple):
    """The link on whose scale an interval is made, and the bounds to which it is then clipped."""

    link: Link = Link()
    bounds: tuple[float, float] = (-np.inf, np.inf)


_UNBOUNDED = EstimateRange()


class Intervals(NamedTuple):
    """Estimates with their confidence limits and p-values. All the arrays have the same shape."""

    estimates: Estimates
    p_values: Array  # two-sided, of the hypothesis that the function is zero
    lower: Array
    upper: Array
    level: float
    is_simultaneous: bool = False
    bounds: tuple[float, float] = _UNBOUNDED.bounds


def compute_intervals(
    result: Result,
    functions: LinearFunctions,
    level: float,
    choice: IntervalChoice,
    within: EstimateRange = _UNBOUNDED,
    band_by_row: bool = False,
) -> Intervals:
    """Return the intervals and p-values of `functions`, each of shape (parts, rows).

    With the link h, the limits are h⁻¹(h(estimate) ± arm·SE·h′(estimate)). A simultaneous band
    holds for all the functions at once or, under `band_by_row`, for each row across the expectiles.
    """
    level, link = check_probability("level", level), within.link
    result, reference = _result_and_reference(result, functions, choice)
    estimates = functions.estimates(result)
    center, std_errors = estimates
    with np.errstate(divide="ignore", invalid="ignore"):
        if (derivative := link.derivative(center)) is not None:  # dμ/dη, which is 1 / h′
            center, std_errors = link.link(center), std_errors / derivative
        null = link.link(np.zeros(1))
        p_values = reference.p_values((center - null) / std_errors)

    tail: Array | float = (1 - level) / 2
    if choice.is_simultaneous and not result.why_no_covariance:
        gradients = np.where(np.isnan(std_errors)[..., None], 0.0, functions.in_all_of_theta())
        # Skew-corrected estimates each have their own t, which the reference applies to the tail.
        df = np.inf if choice.is_skewed else result.reference_df
        tail, p_values = _band(result, gradients, p_values, df, level, band_by_row)

    below, above = reference.arms(tail)
    lower = link.inverse(center - below * std_errors).clip(*within.bounds)
    upper = link.inverse(center + above * std_errors).clip(*within.bounds)
    return Intervals(
        estimates, p_values, lower, upper, level, choice.is_simultaneous, within.bounds
    )


def width_ratios(
    result: Result,
    functions: LinearFunctions,
    df: float | None = None,
    null: Array | float | None = None,
) -> Array:
    """Return the width of each skew-corrected 95% interval over that of the Wald interval.

    The ratio is NaN where it is unknown. `df`, if given, is that of the Wald interval. Of a very
    long table, only some rows are compared. For a test, give each row's `null` value: an allowance
    for bias then counts only if it points toward that value, since otherwise it changes no p-value.
    """
    if not supports_skew_correction(result):
        return np.full(functions.values.shape, np.nan)
    if null is not None:
        functions = functions._replace(values=functions.values - null)
    if (n_rows := functions.values.shape[1]) > _MAX_COMPARED_ROWS:
        functions = functions.rows(np.linspace(0, n_rows - 1, _MAX_COMPARED_ROWS).astype(int))
    corrected = result.skew_corrected()
    skewed = skewed_reference(corrected, functions)
    if null is not None:
        skewed = skewed._replace(bias=np.where(skewed.bias * functions.values > 0, skewed.bias, 0))
    wald = ReferenceDistribution(result.reference_df if df is None else df)
    corrected_widths = sum(skewed.arms(0.025)) * functions.estimates(corrected).std_errors
    with np.errstate(divide="ignore", invalid="ignore"):
        return corrected_widths / (sum(wald.arms(0.025)) * functions.estimates(result).std_errors)


def supports_skew_correction(result: Result) -> bool:
    """Return whether a skew-corrected interval can be asked of any function of this result.

    It can if the result kept its largest influences, or needs none because the fit failed or has no
    standard errors.
    """
    has_influences = result.largest_influences is not None
    return has_influences or bool(result.why_no_covariance) or not result.converged


def skewed_reference(result: Result, functions: LinearFunctions) -> ReferenceDistribution:
    """Return each function's skew-corrected distribution. Pass `result.skew_corrected()`."""
    if result.why_no_covariance:
        return ReferenceDistribution(np.inf)
    by_chunk = [_df_and_skewness(result, chunk) for chunk in functions.chunks()]
    df, skewness = map(np.hstack, zip(*by_chunk, strict=True))
    return ReferenceDistribution(df, skewness, functions.relative_biases(result))


def _result_and_reference(
    result: Result, functions: LinearFunctions, choice: IntervalChoice
) -> tuple[Result, ReferenceDistribution]:
    """Return the result with the covariance that `choice` needs, and the distribution of T."""
    if not choice.is_skewed:
        return result, ReferenceDistribution(result.reference_df)
    result = result.skew_corrected()
    return result, skewed_reference(result, functions)


def _band(
    result: Result, gradients: Array, p_values: Array, df: float, level: float, by_row: bool
) -> tuple[Array, Array]:
    """Return the tail probabilities and p-values of a simultaneous band, each as (parts, rows)."""
    if len(result.taus) > 1 and result.covariance_type.is_model_based:
        raise ValueError(
            "A simultaneous band needs cov_type='robust' or 'bias_reduced', because the naive "
            "covariance says nothing about how expectiles vary together."
        )
    if by_row:
        families = gradients.swapaxes(0, 1), p_values.T
        tails, adjusted = adjust_for_multiplicity(*families, result.covariance, df, level)
        return tails.T, adjusted.T
    families = gradients.reshape(1, -1, gradients.shape[2]), p_values.reshape(1, -1)
    tails, adjusted = adjust_for_multiplicity(*families, result.covariance, df, level)
    return tails.reshape(p_values.shape), adjusted.reshape(p_values.shape)


def _df_and_skewness(result: Result, functions: LinearFunctions) -> tuple[Array, Array]:
    """Return the degrees of freedom 2 / (Σd⁴ − 1/n) and the skewness Σd³, each as (parts, rows).

    The degrees of freedom are capped at what the function's effective number of clusters supports.
    """
    directions = _normalized(functions.by_expectile(result))
    term, is_term = _nearest_term(result, directions)
    if result.largest_influences is not None:
        skewness, kurtosis = _influence_moments(result, result.largest_influences, functions)
    else:
        skewness, kurtosis = _stored_moments(result, functions, term, is_term)

    n_clusters, n_functions = result.n_clusters, term.size
    effective = np.full(term.shape, float(n_clusters))
    if result.leverages is not None:
        by_function = directions.reshape(n_functions, *directions.shape[2:])
        leverages = result.leverages.partial_leverages(by_function)
        effective = effective_clusters(leverages, n_clusters, n_functions).reshape(term.shape)
    # The fit counted each single term's effective clusters itself, so that count is used for it.
    max_df = np.where(is_term, result.conservative_df()[term], result.conservative_df(effective))
    return 2 / np.maximum(kurtosis - 1 / n_clusters, 2 / max_df), skewness


def _influence_moments(
    result: Result, largest_influences: Array, functions: LinearFunctions
) -> tuple[Array, Array]:
    """Return Σd³ and Σd⁴ of the influences on each function, scaled so that Σd² = 1.

    A fit keeps only the `largest_influences` on θ, of shape (q·rank, kept clusters). The other
    clusters are taken to divide the remaining variance evenly, and to add no skewness.
    """
    n_parts, n_kept = len(functions.values), largest_influences.shape[1]
    influences = functions.gradients @ largest_influences.reshape(n_parts, -1, n_kept)
    kept_variance = np.vecdot(influences, influences)
    variance = np.maximum(functions.variances(result), kept_variance)
    with np.errstate(divide="ignore", invalid="ignore"):
        influences /= np.sqrt(variance)[..., None]
        remainder = 1 - kept_variance / variance
    squares = influences * influences
    n_others = result.n_clusters - np.count_nonzero(largest_influences.any(axis=0))
    skewness = np.vecdot(squares, influences)
    kurtosis = np.vecdot(squares, squares) + remainder**2 / (n_others or result.n_clusters)
    # A function with no variance gives 0 / 0 above, and must get an interval of no length.
    return np.nan_to_num(skewness), np.nan_to_num(kurtosis)


def _stored_moments(
    result: Result, functions: LinearFunctions, term: Array, is_term: Array
) -> tuple[Array, Array]:
    """Return Σd³ and Σd⁴ from a fit of an earlier release, which kept them only for each term."""
    has_part_per_tau = len(functions.values) == len(result.taus)
    is_known = is_term | np.isnan(functions.values)
    if result.influence_shape is not None and has_part_per_tau and is_known.all():
        skewness, kurtosis = np.take_along_axis(result.influence_shape, term[None], axis=2)
        signs = np.sign(np.vecdot(functions.gradients, result.basis.term_rows[term]))
        return signs * skewness, kurtosis
    if not result.converged:
        return np.zeros(term.shape), np.zeros(term.shape)
    raise ValueError(
        "This estimator was stored by an earlier release, which did not keep the clusters' "
        "influences that this skew-corrected interval needs. Fit it again."
    )


def _nearest_term(result: Result, directions: Array) -> tuple[Array, Array]:
    """Return the term that each function is most nearly parallel to, and whether it is parallel.

    `directions` are gradients of unit length, as (parts, rows, expectiles in a part, rank). A
    function that is parallel to a term involves no other term.
    """
    term_directions = _normalized(result.basis.term_rows[:, None])[:, 0]
    squared_cosines = np.square(directions @ term_directions.T).sum(axis=2)
    return squared_cosines.argmax(axis=-1), squared_cosines.max(axis=-1) > 1 - 1e-12


def _normalized(gradients: Array) -> Array:
    """Return the gradients scaled to unit length over their last two axes."""
    lengths = np.sqrt(np.square(gradients).sum(axis=(-2, -1), keepdims=True))
    return gradients / lengths.clip(1e-300)

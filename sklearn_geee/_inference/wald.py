"""Wald tests of linear hypotheses Cβ = v, and the hypotheses that span the expectiles of a grid.

With r independent restrictions, the statistic is W = (Cβ − v)ᵀ (C·Cov(β)·Cᵀ)⁻¹ (Cβ − v). It is
referred to χ²(r), or W / r to F if the covariance type has a t reference.

A contrast C has the shape (rows, q, terms). A pattern is a row of q weights over the expectiles,
which `contrast_of` applies to chosen terms.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats
from scipy.linalg import solve_triangular

from sklearn_geee._core.expectiles import normal_expectile
from sklearn_geee._core.result import Result
from sklearn_geee._format import format_number, format_numbers, p_value_clause
from sklearn_geee._inference.intervals import LinearFunctions, skewed_reference
from sklearn_geee._typing import Array


@dataclass(frozen=True)
class WaldTest:
    """The outcome of a Wald test.

    Attributes
    ----------
    statistic : float
        χ², or F where `df_denominator` is given.
    df : int
        The number of independent restrictions.
    pvalue : float
        The probability of a larger statistic under the hypothesis.
    df_denominator : float or None
        Under an F reference, the number of clusters less the number of terms, or fewer for a term
        that rests on few clusters. It is None under χ². A skew-corrected test of one restriction
        has the degrees of freedom of its interval, and its t statistic is divided by that
        interval's stretch before it is squared.
    by_term : DataFrame or None
        For the tests across expectiles, the same test on each term alone.
    """

    statistic: float
    df: int
    pvalue: float
    df_denominator: float | None = None
    by_term: pd.DataFrame | None = field(default=None, repr=False, compare=False)

    def __str__(self) -> str:
        distribution = f"chi2({self.df})"
        if self.df_denominator is not None:
            distribution = f"F({self.df}, {round(self.df_denominator, 1):.10g})"
        return f"{distribution} = {format_number(self.statistic)}, {p_value_clause(self.pvalue)}"


class Restrictions(NamedTuple):
    """The hypothesis contrast·β = value."""

    contrast: Array  # (rows, q, terms)
    value: Array | float = 0.0
    # A conservative test, such as that of a trend over τ, takes the bias-reduced covariance
    # whatever the fit's own is. It has fewer degrees of freedom if a term rests on few clusters.
    is_conservative: bool = False


def wald(result: Result, restrictions: Restrictions, is_skewed: bool = False) -> WaldTest:
    """Return the Wald test of the restrictions.

    Under `is_skewed`, the test of one restriction agrees with its skew-corrected interval. A joint
    test has no skew correction, so it is made conservative instead.
    """
    is_conservative = restrictions.is_conservative or is_skewed
    result = result.for_joint_tests(is_skewed) if is_conservative else result
    _check_supported(result, restrictions.contrast)
    value = np.broadcast_to(restrictions.value, len(restrictions.contrast))
    contrast, value = _independent_rows(restrictions.contrast, value)
    df, n_clusters = len(contrast), min(result.n_clusters, result.n_periods or result.n_clusters)
    max_df = n_clusters - max(result.n_between_terms or 0, 1)
    if df > max_df:
        raise ValueError(
            f"This test has {df} restrictions, and {n_clusters} clusters support at most {max_df}. "
            "Test fewer terms or fewer expectiles."
        )
    statistic = _wald_statistic(result, contrast, value)
    if is_skewed and df == 1:
        return _skew_corrected_test(result.skew_corrected(), contrast, value)
    if result.reference_df == np.inf:
        return WaldTest(statistic, df, float(stats.chi2.sf(statistic, df)))
    denominator = result.residual_df
    if is_conservative:
        is_tested = restrictions.contrast.any(axis=(0, 1))
        denominator = round(result.conservative_df()[is_tested].min())
    pvalue = stats.f.sf(statistic / df, df, denominator)
    return WaldTest(statistic / df, df, float(pvalue), denominator)


def mean_and_trend(result: Result, terms: Sequence[int], value: float) -> Restrictions:
    """Return the hypothesis that `terms` equal `value` at every expectile.

    It restricts each term's mean over τ and, unless the term is common to all τ, its trend.
    """
    q, n_terms = len(result.taus), len(result.basis.aliased)
    varying = [term for term in terms if term not in result.shared]
    means = contrast_of(np.full((1, q), 1 / q), terms, n_terms)
    trends = contrast_of(trend_weights(result.taus)[None], varying, n_terms)
    values = np.repeat([value, 0.0], [len(terms), len(varying)])
    return Restrictions(np.concatenate([means, trends]), values, is_conservative=True)


def equal_slope_patterns(taus: Array, by_trend: bool) -> Array:
    """Return patterns that give zero if a slope is the same at every expectile.

    They are the single trend over τ, or else the q − 1 differences between neighbours.
    """
    if len(taus) < 2:
        raise ValueError("Comparing slopes needs at least two expectiles. Add some to `taus`.")
    return trend_weights(taus)[None] if by_trend else np.diff(np.eye(len(taus)), axis=0)


def symmetry_patterns(taus: Array, by_trend: bool) -> Array:
    """Return patterns that give zero if β(τ) + β(1 − τ) is the same at every τ.

    They are the centred squares of the standard-normal expectiles, or else the differences between
    neighbouring sums. A τ whose 1 − τ is not in the grid gets no weight.
    """
    is_mirror = np.isclose(taus[:, None] + taus, 1, rtol=0, atol=1e-9)
    is_paired = is_mirror.any(axis=1)
    lower = (is_paired & (taus < 0.5 + 1e-9)).nonzero()[0]
    if len(lower) < 2:
        raise ValueError(
            "The symmetry test needs a pair τ and 1 − τ, and either 0.5 or a second pair. Use a "
            f"grid such as taus=(0.1, 0.5, 0.9); got {format_numbers(taus)}."
        )
    if not by_trend:
        return np.diff(np.eye(len(taus))[lower] + is_mirror[lower], axis=0)
    squares = np.array([normal_expectile(tau) ** 2 for tau in taus])
    return np.where(is_paired, squares - squares[is_paired].mean(), 0)[None]


def trend_weights(taus: Array) -> Array:
    """Return the pattern of a trend over τ: the standard-normal expectiles, centred."""
    expectiles = np.array([normal_expectile(tau) for tau in taus])
    return expectiles - expectiles.mean()


def contrast_of(patterns: Array, terms: Sequence[int], n_terms: int) -> Array:
    """Return a contrast with a row for each of `patterns`, applied to each of `terms` in turn."""
    contrast = np.einsum("ak,bj->abkj", patterns, np.eye(n_terms)[list(terms)])
    return contrast.reshape(-1, patterns.shape[1], n_terms)


def _check_supported(result: Result, contrast: Array) -> None:
    """Raise ValueError unless the fit has a variance for everything that the contrast involves."""
    result.check_has_covariance()
    uses_tau = np.asarray(contrast.any(axis=(0, 2)))
    for expectile, is_used in zip(result.expectiles, uses_tau, strict=True):
        if is_used and expectile.failure:
            raise ValueError(
                f"The fit at tau={expectile.tau:g} did not converge, so it cannot be tested. Raise "
                "max_iter, or use a simpler correlation."
            )
    if uses_tau.sum() > 1:
        result.check_joint()
    basis = result.basis
    if (contrast[..., basis.aliased].any(axis=-1) & ~basis.estimable(contrast)).any():
        raise ValueError(
            "This test involves a term that cannot be estimated, because it is a combination of "
            "earlier ones. The summary names it: leave it out of the test."
        )
    if result.rests_on_one_cluster(basis.to_basis(contrast)).any():
        raise ValueError(
            "This test involves a term that one cluster alone determines, whose variance cannot "
            "be estimated. The summary names it: leave it out of the test."
        )


def _independent_rows(contrast: Array, value: Array) -> tuple[Array, Array]:
    """Return the contrast and value of an equivalent hypothesis with linearly independent rows."""
    n_rows, q, n_terms = contrast.shape
    matrix = contrast.reshape(n_rows, q * n_terms)
    is_used = matrix.any(axis=0)
    if not is_used.any():
        raise ValueError("There is nothing to test: give at least one term or non-zero contrast.")
    # Scaling the columns and the rows makes the rank independent of their units.
    scaled = matrix[:, is_used] / abs(matrix[:, is_used]).max(axis=0)
    norms = np.linalg.norm(scaled, axis=1)
    norms[norms == 0] = 1.0
    scaled, scaled_value = scaled / norms[:, None], value / norms
    rank = np.linalg.matrix_rank(scaled)
    if rank == n_rows:
        return contrast, value
    axes = np.linalg.svd(scaled)[0]
    # A combination of rows that vanishes must have the value zero.
    if np.linalg.norm(scaled_value @ axes[:, rank:]) > 1e-9 * np.linalg.norm(scaled_value):
        raise ValueError("The rows of this hypothesis contradict each other. Check `value`.")
    combinations = axes[:, :rank].T / norms
    return np.tensordot(combinations, contrast, 1), combinations @ value


def _wald_statistic(result: Result, contrast: Array, value: Array) -> float:
    """Return W for a contrast with independent rows, or raise ValueError if it has no variance."""
    uses_tau = contrast.any(axis=(0, 2))
    uses_theta = uses_tau.repeat(result.theta.shape[1])
    covariance = result.covariance[np.ix_(uses_theta, uses_theta)]
    rows = result.basis.to_basis(contrast[:, uses_tau]).reshape(len(contrast), -1)
    estimate = rows @ result.theta[uses_tau].ravel() + result.basis.offset(contrast).sum(axis=1)

    # Orthonormal rows make the check for singularity free of the columns' units.
    axes, triangle = np.linalg.qr(rows.T)
    variances, directions = np.linalg.eigh(axes.T @ covariance @ axes)
    if variances[0] <= 1e-13 * covariance.diagonal().mean():
        raise ValueError(
            "Some combination in this test has no variance, as when a shared coefficient is "
            "compared with itself or the clusters are too few. Test fewer terms or expectiles."
        )
    components = solve_triangular(triangle, estimate - value, trans="T") @ directions
    return float((components**2 / variances).sum())


def _skew_corrected_test(result: Result, contrast: Array, value: Array) -> WaldTest:
    """Return the F test of one restriction that agrees with its skew-corrected interval."""
    function = LinearFunctions.across_taus(result, contrast)
    estimate, std_error = function.estimates(result)
    reference = skewed_reference(result, function)
    t = (estimate - value) / std_error
    statistic, pvalue = reference.corrected_statistics(t) ** 2, reference.p_values(t)
    return WaldTest(statistic.item(), 1, pvalue.item(), np.asarray(reference.df).item())

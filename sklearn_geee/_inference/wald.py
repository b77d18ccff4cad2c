"""Wald tests of linear hypotheses.

The hypotheses that span the expectiles of a grid.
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
from sklearn_geee._format import format_number, format_numbers, p_is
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
        Under an F reference, clusters less terms, or fewer for a term that rests on few
        clusters; None under χ². A skew-corrected test of one restriction has the degrees of
        freedom of its interval, and a statistic that is less that interval's stretch.
    by_term : DataFrame or None
        For the tests across expectiles, the same test on each term alone.
    """

    statistic: float
    df: int
    pvalue: float
    df_denominator: float | None = None
    by_term: pd.DataFrame | None = field(default=None, repr=False, compare=False)

    def __str__(self) -> str:
        law = f"chi2({self.df})"
        if self.df_denominator is not None:
            law = f"F({self.df}, {round(self.df_denominator, 1):.10g})"
        return f"{law} = {format_number(self.statistic)}, {p_is(self.pvalue)}"


class Restrictions(NamedTuple):
    """The hypothesis contrast·β = value."""

    contrast: Array  # (rows, expectiles, terms)
    value: Array | float = 0.0
    # A trend over τ takes the bias-reduced covariance whatever the fit's own is, and degrees of
    # freedom that allow for terms with few clusters behind them.
    is_conservative: bool = False


def wald(result: Result, restrictions: Restrictions, is_skewed: bool = False) -> WaldTest:
    """Under `is_skewed`, one restriction agrees with its interval, and several are cautious."""
    is_conservative = restrictions.is_conservative or is_skewed
    result = result.bias_reduced() if is_conservative else result
    _check_supported(result, restrictions.contrast)
    value = np.broadcast_to(restrictions.value, len(restrictions.contrast))
    contrast, value = _independent_rows(restrictions.contrast, value)
    df, n_clusters = len(contrast), min(result.n_clusters, result.n_periods or result.n_clusters)
    if df > (most := n_clusters - max(result.n_between_terms or 0, 1)):
        raise ValueError(
            f"This test has {df} restrictions, and {n_clusters} clusters support at most {most}. "
            "Test fewer terms or fewer expectiles."
        )
    statistic = _quadratic_form(result, contrast, value)
    if is_skewed and df == 1:
        return _skewed(result.skew_corrected(), contrast, value)
    if result.reference_df == np.inf:
        return WaldTest(statistic, df, float(stats.chi2.sf(statistic, df)))
    denominator = result.residual_df
    if is_conservative:
        denominator = round(result.conservative_df()[restrictions.contrast.any(axis=(0, 1))].min())
    pvalue = stats.f.sf(statistic / df, df, denominator)
    return WaldTest(statistic / df, df, float(pvalue), denominator)


def _skewed(result: Result, contrast: Array, value: Array) -> WaldTest:
    function = LinearFunctions.across(result, contrast)
    estimate, std_error = function.estimates(result)
    reference, statistic = skewed_reference(result, function), (estimate - value) / std_error
    squared, pvalue = reference.straightened(statistic) ** 2, reference.p_values(statistic)
    return WaldTest(squared.item(), 1, pvalue.item(), np.asarray(reference.df).item())


def _quadratic_form(result: Result, contrast: Array, value: Array) -> float:
    used = contrast.any(axis=(0, 2))
    own = used.repeat(result.theta.shape[1])
    covariance = result.covariance[np.ix_(own, own)]
    rows = result.basis.to_basis(contrast[:, used]).reshape(len(contrast), -1)
    excess = rows @ result.theta[used].ravel() + result.basis.offset(contrast).sum(axis=1) - value

    # Orthonormal rows make the check for singularity free of the columns' units.
    axes, triangle = np.linalg.qr(rows.T)
    variances, directions = np.linalg.eigh(axes.T @ covariance @ axes)
    if variances[0] <= 1e-13 * covariance.diagonal().mean():
        raise ValueError(
            "Some combination in this test has no variance, as when a shared coefficient is "
            "compared with itself or the clusters are too few. Test fewer terms or expectiles."
        )
    along = solve_triangular(triangle, excess, trans="T") @ directions
    return float((along**2 / variances).sum())


def _check_supported(result: Result, contrast: Array) -> None:
    result.check_has_covariance()
    used = np.asarray(contrast.any(axis=(0, 2)))
    for expectile, is_used in zip(result.expectiles, used, strict=True):
        if is_used and expectile.failure:
            raise ValueError(
                f"The fit at tau={expectile.tau:g} did not converge, so it cannot be tested. Raise "
                "max_iter, or use a simpler correlation."
            )
    if used.sum() > 1:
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
    """An equivalent hypothesis in which no row repeats the others."""
    flat = contrast.reshape(len(contrast), contrast.shape[1] * contrast.shape[2])
    used = flat.any(axis=0)
    if not used.any():
        raise ValueError("There is nothing to test: give at least one term or non-zero contrast.")
    balanced = flat[:, used] / abs(flat[:, used]).max(axis=0)
    norms = np.linalg.norm(balanced, axis=1)
    norms[norms == 0] = 1.0
    rank = np.linalg.matrix_rank(balanced / norms[:, None])
    if rank == len(contrast):
        return contrast, value
    axes = np.linalg.svd(balanced / norms[:, None])[0]
    if np.linalg.norm(value / norms @ axes[:, rank:]) > 1e-9 * np.linalg.norm(value / norms):
        raise ValueError("The rows of this hypothesis contradict each other. Check `value`.")
    mixing = axes[:, :rank].T / norms
    return np.tensordot(mixing, contrast, 1), mixing @ value


def trend_weights(taus: Array) -> Array:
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
    contrast = np.concatenate(
        [levels, contrast_of(trend_weights(result.taus)[None], free, n_terms)]
    )
    return Restrictions(contrast, np.repeat([value, 0.0], [len(terms), len(free)]), True)


def equal_slope_patterns(taus: Array, by_trend: bool) -> Array:
    """Patterns of weights that give zero if a slope is the same at every expectile."""
    if len(taus) < 2:
        raise ValueError("Comparing slopes needs at least two expectiles. Add some to `taus`.")
    return trend_weights(taus)[None] if by_trend else np.diff(np.eye(len(taus)), axis=0)


def symmetry_patterns(taus: Array, by_trend: bool) -> Array:
    """Patterns of weights that give zero if β(τ) + β(1 − τ) is the same at every τ."""
    is_mirror = np.isclose(taus[:, None] + taus, 1, rtol=0, atol=1e-9)
    paired = is_mirror.any(axis=1)
    lower = (paired & (taus < 0.5 + 1e-9)).nonzero()[0]
    if len(lower) < 2:
        raise ValueError(
            "The symmetry test needs a pair τ and 1 − τ, and either 0.5 or a second pair. Use a "
            f"grid such as taus=(0.1, 0.5, 0.9); got {format_numbers(taus)}."
        )
    if not by_trend:
        return np.diff(np.eye(len(taus))[lower] + is_mirror[lower], axis=0)
    squares = np.array([normal_expectile(tau) ** 2 for tau in taus])
    return np.where(paired, squares - squares[paired].mean(), 0)[None]

"""Wald tests of linear hypotheses."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy import stats
from scipy.linalg import solve_triangular

from sklearn_geee._format import counted, number, p_is
from sklearn_geee._inference.result import Result
from sklearn_geee._typing import Array

# The clusters that a test needs for each of its restrictions.
_CLUSTERS_WITHIN, _CLUSTERS_ACROSS = 10, 50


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
    df_denominator : int or None
        Under an F reference, clusters less terms, or fewer for a term that rests on few
        clusters; None under χ².
    by_term : DataFrame or None
        For the tests across expectiles, the same test on each term alone.
    """

    statistic: float
    df: int
    pvalue: float
    df_denominator: int | None = None
    by_term: pd.DataFrame | None = field(default=None, repr=False, compare=False)

    def __str__(self) -> str:
        law = f"chi2({self.df})"
        if self.df_denominator is not None:
            law = f"F({self.df}, {self.df_denominator})"
        return f"{law} = {number(self.statistic)}, {p_is(self.pvalue)}"


def wald(result: Result, contrast: Array, value: Array, *, reduced: bool = False) -> WaldTest:
    """Test contrast·β = value, for a contrast of shape (rows, expectiles, terms).

    `reduced` asks for the bias-reduced covariance whatever the fit's own is, and for degrees of
    freedom that allow for terms with few clusters behind them.
    """
    result = result.bias_reduced() if reduced else result
    _check_supported(result, contrast)
    in_play = contrast.any(axis=(0, 1))
    contrast, value = _independent_rows(contrast, value)
    df = len(contrast)
    if df > result.residual_df:
        raise ValueError(
            f"This test has {df} restrictions, and {result.n_clusters} clusters with "
            f"{result.n_terms - result.n_lone_terms} terms support at most {result.residual_df}. "
            "Test fewer terms or fewer expectiles."
        )
    used = contrast.any(axis=(0, 2))
    own = used.repeat(result.theta.shape[1])
    covariance = result.covariance[np.ix_(own, own)]
    rows = result.basis.to_basis(contrast[:, used]).reshape(df, -1)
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
    statistic = float((along**2 / variances).sum())
    if result.cov_type == "bias_reduced":
        denominator = round(result.cautious_df()[in_play].min()) if reduced else result.residual_df
        pvalue = stats.f.sf(statistic / df, df, denominator)
        return WaldTest(statistic / df, df, float(pvalue), denominator)
    return WaldTest(statistic, df, float(stats.chi2.sf(statistic, df)))


def strain_of(result: Result, contrast: Array, test: WaldTest) -> str | None:
    """A warning, if the clusters are too few to estimate the covariance that `test` inverted."""
    in_play, effective = contrast.any(axis=(0, 1)), result.effective_clusters
    n_clusters = result.n_clusters if effective is None else effective[in_play].min()
    # Neighbouring expectiles are nearly collinear, so what sets them apart rests on a few rows.
    is_across = contrast.any(axis=(0, 2)).sum() > 2 and test.df > 2
    needed = test.df * (_CLUSTERS_ACROSS if is_across else _CLUSTERS_WITHIN)
    if n_clusters >= needed:
        return None
    return (
        f"This test has {counted(test.df, 'restriction')} and about {n_clusters:.0f} "
        f"clusters behind it. With fewer than {needed} it rejects too often, and its p-value is "
        "too small. Test fewer restrictions; in a grid, name the terms and keep method='trend'."
    )


def _check_supported(result: Result, contrast: Array) -> None:
    result.check_measured()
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

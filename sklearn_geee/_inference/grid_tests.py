"""Tests and bands that span the expectiles of a grid."""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np
import pandas as pd
from scipy import stats

from sklearn_geee._checks import check_option
from sklearn_geee._expectiles import normal_expectile
from sklearn_geee._format import numbers
from sklearn_geee._inference.result import Result
from sklearn_geee._inference.wald import WaldTest, strain_of, wald
from sklearn_geee._typing import Array
from sklearn_geee._warn import warn
from sklearn_geee.exceptions import InferenceWarning

_METHODS = ("trend", "differences")


def trend(taus: Array) -> Array:
    """The standard-normal expectiles, centred."""
    positions = np.array([normal_expectile(tau) for tau in taus])
    return positions - positions.mean()


def contrast_of(patterns: Array, terms: Sequence[int], n_terms: int) -> Array:
    """Each pattern of weights over the expectiles, for each of `terms`."""
    contrast = np.einsum("ak,bj->abkj", patterns, np.eye(n_terms)[list(terms)])
    return contrast.reshape(-1, patterns.shape[1], n_terms)


def level_and_trend(result: Result, terms: Sequence[int], value: float) -> WaldTest:
    """Whether `terms` equal `value` at every expectile: their mean over τ, and their trend."""
    q, n_terms = len(result.taus), len(result.basis.aliased)
    free = [term for term in terms if term not in result.shared]
    levels = contrast_of(np.full((1, q), 1 / q), terms, n_terms)
    contrast = np.concatenate([levels, contrast_of(trend(result.taus)[None], free, n_terms)])
    return wald(result, contrast, np.repeat([value, 0.0], [len(terms), len(free)]), reduced=True)


def warned_wald(result: Result, contrast: Array, value: Array) -> WaldTest:
    """A test with the fit's own covariance, which warns if it asks too much of the clusters."""
    test = wald(result, contrast, value)
    if strain := strain_of(result, contrast, test):
        warn(strain, InferenceWarning)
    return test


def heteroscedasticity(
    result: Result, terms: Sequence[int], names: Sequence[str], method: str
) -> WaldTest:
    """Whether the slopes are the same at every expectile."""
    taus = result.taus
    if len(taus) < 2:
        raise ValueError("Comparing slopes needs at least two expectiles. Add some to `taus`.")
    if check_option("method", method, _METHODS) == "trend":
        patterns = trend(taus)[None]
    else:
        patterns = np.diff(np.eye(len(taus)), axis=0)
    return _test_patterns(result, patterns, terms, names, method)


def symmetry(result: Result, terms: Sequence[int], names: Sequence[str], method: str) -> WaldTest:
    """Whether β(τ) + β(1 − τ) is the same at every τ."""
    taus = result.taus
    is_mirror = np.isclose(taus[:, None] + taus, 1, rtol=0, atol=1e-9)
    lower = (is_mirror.any(axis=1) & (taus < 0.5 + 1e-9)).nonzero()[0]
    if len(lower) < 2:
        raise ValueError(
            "The symmetry test needs a pair τ and 1 − τ, and either 0.5 or a second pair. Use a "
            f"grid such as taus=(0.1, 0.5, 0.9); got {numbers(taus)}."
        )
    if check_option("method", method, _METHODS) == "trend":
        paired = is_mirror.any(axis=1)
        squares = np.array([normal_expectile(tau) ** 2 for tau in taus])
        patterns = np.where(paired, squares - squares[paired].mean(), 0)[None]
    else:
        patterns = np.diff(np.eye(len(taus))[lower] + is_mirror[lower], axis=0)
    return _test_patterns(result, patterns, terms, names, method)


def _test_patterns(
    result: Result, patterns: Array, terms: Sequence[int], names: Sequence[str], method: str
) -> WaldTest:
    """Test that each pattern of weights over the expectiles gives zero, for each of `terms`."""

    def test(chosen: Sequence[int]) -> WaldTest:
        contrast = contrast_of(patterns, chosen, len(names))
        if method != "trend" and chosen is terms:
            return warned_wald(result, contrast, np.zeros(len(contrast)))
        return wald(result, contrast, np.zeros(len(contrast)), reduced=method == "trend")

    result.check_measured()
    if not terms:
        raise ValueError(
            "No term is free to differ between the expectiles. Add a predictor, or share fewer."
        )
    overall, each = test(terms), [test([term]) for term in terms]
    by_term = pd.DataFrame(
        [(one.statistic, one.df, one.pvalue) for one in each],
        index=pd.Index([names[term] for term in terms], name="term"),
        columns=["statistic", "df", "p_value"],
    )
    return replace(overall, by_term=by_term)


def simultaneous_multipliers(result: Result, level: float) -> Array:
    """Per term, the standard errors within which all expectiles lie at once (the sup-t band)."""
    q, n_terms = len(result.expectiles), len(result.basis.aliased)
    if result.cov_type == "naive" and q > 1:
        raise ValueError("A simultaneous band needs cov_type='robust' or 'bias_reduced'.")
    covariance = result.term_covariance()
    blocks = (covariance[term::n_terms, term::n_terms] for term in range(n_terms))
    return np.array([sup_t(result, block, level) for block in blocks])


def sup_t(result: Result, covariance: Array, level: float) -> float:
    """The standard errors within which all the estimates of this covariance lie at once."""
    known = covariance.diagonal() > 0
    if not known.any():
        return np.nan
    std = np.sqrt(covariance.diagonal()[known])
    variances, axes = np.linalg.eigh(covariance[np.ix_(known, known)] / np.outer(std, std))
    root = (axes * np.sqrt(variances.clip(0))) @ axes.T
    draws = _draws(len(covariance), result.reference_df)[:, known]
    return max(float(np.quantile(abs(draws @ root).max(axis=1), level)), result.critical(level))


@lru_cache(maxsize=1)
def _draws(size: int, df: float) -> Array:
    """Quasi-random points stand in for an integral; a fixed set keeps the answer repeatable."""
    uniform = stats.qmc.Sobol(size + 1, seed=0).random_base2(15).clip(1e-12, 1 - 1e-12)
    draws = stats.norm.ppf(uniform[:, :size])
    return draws / np.sqrt(stats.chi2.ppf(uniform[:, size:], df) / df) if df < np.inf else draws

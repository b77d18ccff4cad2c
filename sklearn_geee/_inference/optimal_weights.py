"""The weights W of the expectiles that make their common coefficients most precise.

A common coefficient is close to a mixture Σ cₖβₖ of the separate estimates, in which cₖ is
proportional to wₖBₖ/σₖ². So the mixture c ≥ 0 with the least variance gives wₖ ∝ cₖσₖ²/Bₖ.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.optimize import nnls

from sklearn_geee._core.blocks import Block
from sklearn_geee._core.equation import Equation, Parameters
from sklearn_geee._core.fit import Fit, Fitter
from sklearn_geee._core.influence import diagonal_blocks
from sklearn_geee._core.result import Result
from sklearn_geee._core.sandwich import Bread
from sklearn_geee._core.specification import Specification
from sklearn_geee._inference.wald import Restrictions, contrast_of, trend_weights, wald
from sklearn_geee._typing import Array

# The covariance of a term across τ is noisy, and W would overfit that noise. So it is shrunk toward
# the covariance that the residuals of all rows imply, which counts as this many clusters.
_POOLED_CLUSTERS = 300


class OptimalWeightsFitter(Fitter):
    """A two-step fit of common coefficients: separate fits give W, and a joint fit uses it."""

    def __init__(self, fitter: Fitter) -> None:
        self._fitter = fitter
        self.panel, self.statistics = fitter.panel, fitter.statistics
        self.is_exact = fitter.is_exact

    def fit(self, spec: Specification) -> Fit:
        separate, _, bread = self._fitter.fit(replace(spec, shared=(), wants_covariance=True))
        assert bread is not None  # the fits that have none refuse common coefficients
        weights, p_value = _optimal_weights(bread, separate, spec.shared)
        joint = self._fitter.fit(replace(spec, tau_weights=weights))
        return joint._replace(result=replace(joint.result, sharing_p=p_value))


def _optimal_weights(
    bread: Bread, separate: Result, shared: tuple[int, ...]
) -> tuple[tuple[float, ...], float]:
    """Return W, and the p-value of the test that the `shared` terms have no trend over τ."""
    separate = separate.bias_reduced()
    terms = [term for term in shared if term in separate.testable_terms()]
    if separate.why_no_covariance or not separate.converged or not terms:
        cause = (
            separate.why_no_covariance
            or "they did not converge, or no shared term can be estimated"
        )
        raise ValueError(
            "weights='optimal' needs standard errors of the separate fits, and there are none: "
            f"{cause}. Give the weights as numbers instead."
        )
    q, n_terms = len(separate.taus), len(separate.basis.aliased)
    if q == 1:
        return (1.0,), 1.0
    mixture = _minimum_variance_mixture(_covariance_across_taus(bread, separate, terms))

    # A term's diagonal element of B⁻¹ stands for 1 / Bₖ. It is scaled so that terms count alike.
    rows, inverses = separate.basis.term_rows[terms], diagonal_blocks(bread.inverse, q)
    inverse_breads = np.einsum("ti,kij,tj->kt", rows, inverses, rows)  # (q, terms)
    weights = mixture * bread.scales * (inverse_breads / inverse_breads.mean(axis=0)).mean(axis=1)

    contrast = contrast_of(trend_weights(separate.taus)[None], terms, n_terms)
    test = wald(separate, Restrictions(contrast, is_conservative=True))
    return tuple((weights / weights.sum()).tolist()), test.pvalue


def _covariance_across_taus(bread: Bread, separate: Result, terms: Sequence[int]) -> Array:
    """Return the covariance of a term's separate estimates, up to a factor, of shape (q, q).

    It is the mean over `terms` of the sandwich, shrunk toward a pooled estimate from the residuals.
    """
    n_terms, n_clusters = len(separate.basis.aliased), separate.n_clusters
    covariance = separate.term_covariance()
    by_term = [_rescaled(covariance[term::n_terms, term::n_terms]) for term in terms]
    sandwich = np.mean(by_term, axis=0)

    products, breads, informations = bread.problem.panel.sum(partial(_pooled_sums, bread.fits))
    error_factors = np.sqrt(informations) / breads
    pooled = _rescaled(products * np.outer(error_factors, error_factors))

    sandwich_weight = n_clusters / (n_clusters + _POOLED_CLUSTERS)
    shrunk = sandwich_weight * sandwich + (1 - sandwich_weight) * pooled
    # A tail's variance rests on few clusters, and is too often underestimated.
    clusters_in_tail = n_clusters * np.minimum(separate.taus, 1 - separate.taus)
    inflation = np.sqrt(1 + 1 / clusters_in_tail)
    return shrunk * np.outer(inflation, inflation)


def _pooled_sums(fits: Sequence[Parameters], block: Block) -> tuple[Array, Array, Array]:
    """Return Σ u·uᵀ across τ, as (q, q), and the B and G of a column of ones, each as (q,)."""
    equations, clusters = [Equation(fit, block) for fit in fits], block.clusters
    tilted = clusters.root_weigh(np.array([equation.tilted for equation in equations]))
    ones = np.ones(len(block.y))
    derivatives = np.array([equation.times_derivative(ones) for equation in equations])
    informations = clusters.weigh(derivatives**2)
    breads = informations * [equation.psi() for equation in equations]
    return tilted @ tilted.T, breads.sum(axis=1), informations.sum(axis=1)


def _rescaled(covariance: Array) -> Array:
    """Return the covariance divided by its smallest variance, which frees it of units."""
    return covariance / covariance.diagonal().min()


def _minimum_variance_mixture(covariance: Array) -> Array:
    """Return the c ≥ 0 with Σc = 1 that minimises cᵀ·covariance·c."""
    variances, axes = np.linalg.eigh(covariance)
    factor = (axes * np.sqrt(variances.clip(0))).T
    # Any c ≥ 0 that minimises ‖factor·c‖² + (Σc − 1)² is a multiple of the answer.
    design = np.vstack([factor, np.ones(len(factor))])
    target = np.append(np.zeros(len(factor)), 1.0)
    mixture = nnls(design, target, maxiter=100 * len(design))[0]
    return mixture / mixture.sum()

"""The weights W that make shared coefficients most precise."""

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

# The covariance of a term across τ is noisy, and W would chase that noise. So it is blended with
# the one that the residuals of all rows imply, which counts as this many clusters.
_POOLED_WORTH = 300


class OptimalWeightsFitter(Fitter):
    """Fits common coefficients in two steps: separate fits give W, and a joint fit then uses it."""

    def __init__(self, inner: Fitter) -> None:
        self._inner = inner
        self.panel, self.statistics, self.is_exact = inner.panel, inner.statistics, inner.is_exact

    def fit(self, spec: Specification) -> Fit:
        separate, _, bread = self._inner.fit(replace(spec, shared=()))
        assert bread is not None  # the fits that have none refuse common coefficients
        weights, p_value = _optimal_weights(bread, separate, spec.shared)
        joint = self._inner.fit(replace(spec, tau_weights=weights))
        return joint._replace(result=replace(joint.result, sharing_p=p_value))


def _optimal_weights(
    bread: Bread, separate: Result, shared: tuple[int, ...]
) -> tuple[tuple[float, ...], float]:
    """From the separate fits: W, and the p-value of the test that the sharing is right."""
    separate = separate.bias_reduced()
    terms = [term for term in shared if term in separate.testable_terms()]
    if separate.why_no_covariance or not separate.converged or not terms:
        cause = (
            separate.why_no_covariance
            or "they did not converge, or no shared term can be estimated"
        )
        raise ValueError(
            f"weights='optimal' needs standard errors of the separate fits, and there are none: "
            f"{cause}. Or give the weights yourself."
        )
    q, n_terms = len(separate.taus), len(separate.basis.aliased)
    if q == 1:
        return (1.0,), 1.0
    covariance = separate.term_covariance()
    blocks = [covariance[term::n_terms, term::n_terms] for term in terms]
    own = np.mean([_relative(block) for block in blocks], axis=0)
    products, breads, informations = bread.problem.panel.sum(partial(_row_sums, bread.fits))
    spreads = np.sqrt(informations) / breads
    pooled = _relative(products * np.outer(spreads, spreads))
    # A tail's variance rests on few clusters, and is too often underestimated.
    in_tail = separate.n_clusters * np.minimum(separate.taus, 1 - separate.taus)
    caution = np.sqrt(1 + 1 / in_tail)
    trust = separate.n_clusters / (separate.n_clusters + _POOLED_WORTH)
    mixture = _least_variance((trust * own + (1 - trust) * pooled) * np.outer(caution, caution))

    # An equation pulls on the estimate in proportion to its weight times B / σ².
    rows, inverses = separate.basis.term_rows[terms], diagonal_blocks(bread.inverse, q)
    softness = np.einsum("ti,kij,tj->kt", rows, inverses, rows)
    weights = mixture * bread.scales * (softness / softness.mean(axis=0)).mean(axis=1)
    contrast = contrast_of(trend_weights(separate.taus)[None], terms, n_terms)
    test = wald(separate, Restrictions(contrast, is_conservative=True))
    return tuple((weights / weights.sum()).tolist()), test.pvalue


def _row_sums(fits: Sequence[Parameters], block: Block) -> tuple[Array, Array, Array]:
    """Σ u·uᵀ across τ, and the B and G of a predictor that is 1 in every row."""
    equations, clusters = [Equation(one, block) for one in fits], block.clusters
    tilted = clusters.root_weigh(np.array([one.tilted for one in equations]))
    gains = np.array([one.times_derivative(np.ones(len(block.y))) for one in equations])
    informations = clusters.weigh(gains**2)
    breads = informations * [one.psi() for one in equations]
    return tilted @ tilted.T, breads.sum(axis=1), informations.sum(axis=1)


def _relative(covariance: Array) -> Array:
    return covariance / covariance.diagonal().min()


def _least_variance(covariance: Array) -> Array:
    """The c ≥ 0 with Σc = 1 that minimises cᵀ·covariance·c."""
    variances, axes = np.linalg.eigh(covariance)
    root = (axes * np.sqrt(variances.clip(0))).T
    # Any solution of this least-squares problem, scaled to add up to 1, is the answer.
    rows = np.vstack([root, np.ones(len(root))])
    mixture = nnls(rows, np.eye(len(rows))[-1], maxiter=100 * len(rows))[0]
    return mixture / mixture.sum()

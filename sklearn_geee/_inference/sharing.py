"""The weights W that make shared coefficients most precise."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy.optimize import nnls

from sklearn_geee._inference import grid_tests
from sklearn_geee._inference.influence import diagonal_blocks
from sklearn_geee._inference.result import Result
from sklearn_geee._inference.sandwich import Sandwich
from sklearn_geee._inference.wald import Restrictions, wald
from sklearn_geee._panel.blocks import Block
from sklearn_geee._solver.equation import Equation, Parameters
from sklearn_geee._typing import Array

# The covariance of a term across τ is noisy, and W would chase that noise. So it is blended with
# the one that the residuals of all rows imply, which counts as this many clusters.
_POOLED_WORTH = 300


def optimal_weights(
    sandwich: Sandwich, separate: Result, shared: tuple[int, ...]
) -> tuple[tuple[float, ...], float]:
    """From the separate fits: W, and the p-value of the test that the sharing is right."""
    separate = separate.bias_reduced()
    terms = [term for term in shared if term in separate.testable_terms()]
    if separate.withheld or not separate.converged or not terms:
        cause = separate.withheld or "they did not converge, or no shared term can be estimated"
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
    products, slopes, informations = sandwich.problem.panel.sum(partial(_row_sums, sandwich.fits))
    spreads = np.sqrt(informations) / slopes
    pooled = _relative(products * np.outer(spreads, spreads))
    # A tail's variance rests on few clusters, and is too often underestimated.
    in_tail = separate.n_clusters * np.minimum(separate.taus, 1 - separate.taus)
    caution = np.sqrt(1 + 1 / in_tail)
    trust = separate.n_clusters / (separate.n_clusters + _POOLED_WORTH)
    mixture = _least_variance((trust * own + (1 - trust) * pooled) * np.outer(caution, caution))

    # An equation pulls on the estimate in proportion to its weight times B / σ².
    rows, inverses = separate.basis.term_rows[terms], diagonal_blocks(sandwich.inverse, q)
    softness = np.einsum("ti,kij,tj->kt", rows, inverses, rows)
    weights = mixture * sandwich.scales * (softness / softness.mean(axis=0)).mean(axis=1)
    contrast = grid_tests.contrast_of(grid_tests.trend(separate.taus)[None], terms, n_terms)
    test = wald(separate, Restrictions(contrast, is_cautious=True))
    return tuple((weights / weights.sum()).tolist()), test.pvalue


def _row_sums(fits: Sequence[Parameters], block: Block) -> tuple[Array, Array, Array]:
    """Σ u·uᵀ across τ, and the B and G of a predictor that is 1 in every row."""
    equations, layout = [Equation(one, block) for one in fits], block.layout
    tilted = layout.root_weigh(np.array([one.tilted for one in equations]))
    gains = np.array([one.amplify(np.ones(len(block.y))) for one in equations])
    informations = layout.weigh(gains**2)
    slopes = informations * [one.psi() for one in equations]
    return tilted @ tilted.T, slopes.sum(axis=1), informations.sum(axis=1)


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

"""Finding the expectile for a quantile level (Efron 1991).

It is the τ whose fit has that proportion of the responses below it.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache, partial

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit, logit

from sklearn_geee._core.blocks import Block
from sklearn_geee._core.equation import Equation, Parameters, all_row_sums
from sklearn_geee._core.expectiles import normal_tau
from sklearn_geee._core.fit import Fitter
from sklearn_geee._core.influence import diagonal_blocks
from sklearn_geee._core.result import Result
from sklearn_geee._core.solver.iteration import Root, Stop
from sklearn_geee._core.specification import Specification
from sklearn_geee._quantiles.influence import with_search_variance
from sklearn_geee._typing import Array

# The search keeps |logit τ| between these. The expected shortfall divides by 2τ − 1, so τ must
# stay away from 0.5.
_MIN_LOG_ODDS, _MAX_LOG_ODDS = 2e-3, float(logit(1 - 1e-6))


def fit_quantile_levels(fitter: Fitter, spec: Specification, levels: Sequence[float]) -> Result:
    """Return one fit with an expectile for each quantile level. A higher level has a higher τ."""
    by_level = [_root_for_level(fitter, spec, level) for level in levels]
    rising = sorted(by_level, key=lambda root: root.parameters.tau)
    roots = [rising[rank] for rank in np.argsort(np.argsort(levels))]
    taus = distinct_taus(np.array([root.parameters.tau for root in roots]), levels)
    spec = replace(spec, taus=tuple(taus.tolist()), tau_weights=(1 / len(levels),) * len(levels))

    # Solving afresh gives exactly the regressor's own fit at each τ. But the search started from
    # nearby roots, so it may have converged where this does not.
    for index, fresh in enumerate(fitter.solve(spec)):
        searched = roots[index]
        if fresh.stop is Stop.CONVERGED or searched.stop is not Stop.CONVERGED:
            roots[index] = fresh
        else:
            parameters = searched.parameters._replace(tau=fresh.parameters.tau)
            roots[index] = searched._replace(parameters=parameters)
    result, _, bread = fitter.fit_at(spec, roots)
    if bread is None or result.why_no_covariance or not result.converged:
        return result

    job = partial(_tau_derivatives, bread.fits)
    inverses = diagonal_blocks(bread.inverse, len(roots))
    directions = np.einsum("kij,kj->ki", inverses, fitter.panel.sum(job))  # v = ∂θ/∂τ
    residuals = partial(_pearson_residuals, bread.fits)
    return with_search_variance(result, bread, np.eye(len(roots)), directions, levels, residuals)


def distinct_taus(taus: Array, levels: Sequence[float]) -> Array:
    """Move the τ apart by next to nothing, as tied responses can give two levels the same one."""
    return expit(logit(taus) + 1e-9 * np.argsort(np.argsort(levels)))


def _tau_derivatives(fits: Sequence[Parameters], block: Block) -> Array:
    """Return ∂S/∂τ = DᵀV⁻¹W|r| at each expectile, as (q, rank)."""
    derivatives = []
    for fit in fits:
        equation = Equation(fit, block)
        sizes = abs(equation.tilted) / equation.psi()
        left, _ = equation.factors()
        derivatives.append(left @ block.clusters.case_weigh(sizes))
    return np.array(derivatives)


def _pearson_residuals(fits: Sequence[Parameters], block: Block) -> tuple[Array, Array]:
    """Return r/√A and minus its derivative in η, each of shape (q, rows)."""
    equations, ones = [Equation(fit, block) for fit in fits], np.ones(len(block.y))
    residuals = [equation.tilted / equation.psi() for equation in equations]
    return np.array(residuals), np.array([each.times_derivative(ones) for each in equations])


def _root_for_level(fitter: Fitter, spec: Specification, level: float) -> Root:
    """Return the root that has the proportion of responses below it nearest to `level`.

    The search is on the logit scale, and starts at the τ that normal errors would need. It doubles
    its step until it brackets the level, and then uses Brent's method. Fits that converged are
    preferred to all that did not.
    """
    start = _clip_log_odds(float(logit(normal_tau(level))))
    if fitter.is_exact:  # every expectile is the same
        return fitter.solve(replace(spec, taus=(_tau_at(start),)))[0]
    n_rows = fitter.statistics.n_rows
    roots: list[Root] = []
    errors: list[float] = []  # for each root, how far its proportion below is from the level

    @cache
    def excess(log_odds: float) -> float:
        """Fit at this logit of τ, and return the proportion below the fit less the level."""
        previous = roots[-1] if roots else None
        root = _solve_from(previous, fitter, replace(spec, taus=(_tau_at(log_odds),)))
        (sums,) = fitter.panel.sum(partial(all_row_sums, [root.parameters]))
        difference = sums.weight_below / n_rows - level
        roots.append(root)
        errors.append(abs(difference))
        # The proportion changes by a row at a time, so half a row counts as a match.
        return 0.0 if abs(difference) <= 0.5 / n_rows else difference

    direction = -1 if excess(start) > 0 else 1
    near, far, step = start, start, 0.5
    while direction * excess(far) < 0 and direction * far < _MAX_LOG_ODDS:
        near, far = far, _clip_log_odds(far + direction * step)
        step *= 2
    if excess(near) * excess(far) < 0:
        brentq(excess, near, far, xtol=1e-4)  # the fits that it tries are kept in `roots`
    best = min(range(len(roots)), key=lambda k: (roots[k].stop is not Stop.CONVERGED, errors[k]))
    return roots[best]


def _solve_from(previous: Root | None, fitter: Fitter, spec: Specification) -> Root:
    """Return the root at one τ, starting from `previous` if that converged without a fallback."""
    if previous is None or previous.stop is not Stop.CONVERGED or previous.held:
        return fitter.solve(spec)[0]
    return fitter.solve(spec, previous.parameters.theta[None])[0]


def _clip_log_odds(log_odds: float) -> float:
    return min(max(log_odds, -_MAX_LOG_ODDS), _MAX_LOG_ODDS)


def _tau_at(log_odds: float) -> float:
    """Return the τ with this logit, or one just above 0.5 if that would be too close to 0.5."""
    return float(expit(log_odds if abs(log_odds) > _MIN_LOG_ODDS else _MIN_LOG_ODDS))

"""Finding the expectile for a quantile level (Efron 1991).

It is the τ whose fit has that proportion of the responses below it.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache, partial

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit, logit

from sklearn_geee._core.equation import all_row_sums
from sklearn_geee._core.expectiles import normal_tau
from sklearn_geee._core.fit import Fitter
from sklearn_geee._core.result import Result
from sklearn_geee._core.solver.iteration import Root, Stop
from sklearn_geee._core.specification import Specification

# The search keeps |logit τ| between these. The expected shortfall divides by 2τ − 1, so τ must
# stay away from 0.5.
_MIN_LOG_ODDS, _MAX_LOG_ODDS = 2e-3, float(logit(1 - 1e-6))


def fit_quantile_levels(fitter: Fitter, spec: Specification, levels: Sequence[float]) -> Result:
    """Return one fit with an expectile for each quantile level. A higher level has a higher τ."""
    rising = np.sort([_tau_for_level(fitter, spec, level) for level in levels])
    # Tied responses can give two levels the same τ, and a grid needs distinct ones.
    distinct = expit(logit(rising) + 1e-9 * np.arange(len(rising)))
    ranks = np.argsort(np.argsort(levels))
    taus, weights = tuple(distinct[ranks].tolist()), (1 / len(levels),) * len(levels)
    return fitter.fit(replace(spec, taus=taus, tau_weights=weights)).result


def _tau_for_level(fitter: Fitter, spec: Specification, level: float) -> float:
    """Return the τ whose fit has the proportion of responses below it that is nearest to `level`.

    The search is on the logit scale, and starts at the τ that normal errors would need. It doubles
    its step until it brackets the level, and then uses Brent's method. Fits that converged are
    preferred to all that did not.
    """
    start = _clip_log_odds(float(logit(normal_tau(level))))
    if fitter.is_exact:  # every expectile is the same
        return _tau_at(start)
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
    return roots[best].parameters.tau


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

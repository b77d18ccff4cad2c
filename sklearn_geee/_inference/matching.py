"""Finding the expectile that has a given share of the responses below it."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit, logit

from sklearn_geee._expectiles import normal_tau
from sklearn_geee._inference.fit_model import AnyProblem, fit_model
from sklearn_geee._inference.result import Result
from sklearn_geee._solver.model import Model

_WIDEST = float(logit(1 - 1e-6))
# The shortfall divides by 1 − 2τ, so τ keeps this far from 0.5 on the logit scale.
_NEAREST = 2e-3


def match_shares(problem: AnyProblem, model: Model, shares: Sequence[float]) -> Result:
    """One fit with an expectile for each share, which rise as the shares do."""
    fits = [_match_share(problem, model, share) for share in shares]
    if len(fits) == 1:
        return fits[0]
    taus = np.sort([fit.taus[0] for fit in fits])
    # Tied responses can give two shares the same τ, and a grid needs distinct ones.
    taus = expit(logit(taus) + 1e-9 * np.arange(len(taus)))[np.argsort(np.argsort(shares))]
    weights = (1 / len(taus),) * len(taus)
    return fit_model(problem, replace(model, taus=tuple(taus.tolist()), tau_weights=weights)).result


def _match_share(problem: AnyProblem, model: Model, share: float) -> Result:
    """The fit whose share of responses below it is nearest to `share`."""
    tried: list[Result] = []

    @cache
    def excess(log_odds: float) -> float:
        tau = float(expit(log_odds if abs(log_odds) > _NEAREST else _NEAREST))
        tried.append(fit_model(problem, replace(model, taus=(tau,))).result)
        difference = tried[-1].expectiles[0].share_below - share
        # The share moves a row at a time, so half a row is as near as it can be asked to come.
        return 0.0 if abs(difference) <= 0.5 / problem.census.n_rows else difference

    near = far = min(max(float(logit(normal_tau(share))), -_WIDEST), _WIDEST)
    stride = -0.5 if excess(near) > 0 else 0.5
    while (
        tried[0].expectiles[0].scale
        and excess(far) * stride < 0
        and far * stride < _WIDEST * abs(stride)
    ):
        near, far, stride = far, min(max(far + stride, -_WIDEST), _WIDEST), 2 * stride
    if excess(near) * excess(far) < 0:
        brentq(excess, near, far, xtol=1e-4)
    return min(
        tried, key=lambda one: (not one.converged, abs(one.expectiles[0].share_below - share))
    )

"""Finding the expectile that has a given share of the responses below it."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit, logit

from sklearn_geee._expectiles import normal_tau
from sklearn_geee._inference.fit_model import fit_model
from sklearn_geee._inference.result import Result
from sklearn_geee._inference.sandwich import all_row_sums
from sklearn_geee._solver.elastic_net import ElasticNetProblem, Path
from sklearn_geee._solver.model import Model
from sklearn_geee._solver.problem import Problem
from sklearn_geee._solver.root import Root, Stop
from sklearn_geee._solver.strategy import solve, solve_near

_WIDEST = float(logit(1 - 1e-6))
# The shortfall divides by 1 − 2τ, so τ keeps this far from 0.5 on the logit scale.
_NEAREST = 2e-3


class _Trial(NamedTuple):
    root: Root
    excess: float  # of the share below it


def match_shares(
    problem: Problem | ElasticNetProblem, model: Model, shares: Sequence[float]
) -> Result:
    """One fit with an expectile for each share, which rise as the shares do."""
    taus = np.sort([_matching_tau(problem, model, share) for share in shares])
    # Tied responses can give two shares the same τ, and a grid needs distinct ones.
    taus = expit(logit(taus) + 1e-9 * np.arange(len(taus)))[np.argsort(np.argsort(shares))]
    weights = (1 / len(taus),) * len(taus)
    return fit_model(problem, replace(model, taus=tuple(taus.tolist()), tau_weights=weights)).result


def _matching_tau(problem: Problem | ElasticNetProblem, model: Model, share: float) -> float:
    """That of the root whose share of responses below it is nearest to `share`."""
    tried: list[_Trial] = []

    @cache
    def excess(log_odds: float) -> float:
        tau = float(expit(log_odds if abs(log_odds) > _NEAREST else _NEAREST))
        root, n_rows = _root(problem, replace(model, taus=(tau,)), tried), problem.census.n_rows
        (sums,) = problem.panel.sum(partial(all_row_sums, [root.parameters]))
        tried.append(_Trial(root, sums.weight_below / n_rows - share))
        # The share moves a row at a time, so half a row is as near as it can be asked to come.
        return 0.0 if abs(tried[-1].excess) <= 0.5 / n_rows else tried[-1].excess

    near = far = min(max(float(logit(normal_tau(share))), -_WIDEST), _WIDEST)
    if not problem.residual_norm:  # every expectile is the same
        return float(expit(near if abs(near) > _NEAREST else _NEAREST))
    stride = -0.5 if excess(near) > 0 else 0.5
    while excess(far) * stride < 0 and far * stride < _WIDEST * abs(stride):
        near, far, stride = far, min(max(far + stride, -_WIDEST), _WIDEST), 2 * stride
    if excess(near) * excess(far) < 0:
        brentq(excess, near, far, xtol=1e-4)
    best = min(tried, key=lambda one: (one.root.stop is not Stop.CONVERGED, abs(one.excess)))
    return best.root.parameters.tau


def _root(problem: Problem | ElasticNetProblem, model: Model, tried: Sequence[_Trial]) -> Root:
    if isinstance(problem, ElasticNetProblem):
        return Path(problem, model).roots_at(model.alpha)[0]
    last = tried[-1].root if tried else None
    if last is None or last.stop is not Stop.CONVERGED or last.held:
        return solve(problem, model)[0]
    return solve_near(problem, model, last.parameters.theta[None])[0]

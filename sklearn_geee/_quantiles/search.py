"""Finding the expectile that has a given share of the responses below it."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit, logit

from sklearn_geee._core.equation import all_row_sums
from sklearn_geee._core.expectiles import normal_tau
from sklearn_geee._core.fit import Fitter
from sklearn_geee._core.result import Result
from sklearn_geee._core.solver.iteration import Root, Stop
from sklearn_geee._core.specification import Specification

_WIDEST = float(logit(1 - 1e-6))
# The shortfall divides by 1 − 2τ, so τ keeps this far from 0.5 on the logit scale.
_NEAREST = 2e-3


class _Trial(NamedTuple):
    root: Root
    excess: float  # of the share below it


def fit_quantile_levels(fitter: Fitter, spec: Specification, shares: Sequence[float]) -> Result:
    """One fit with an expectile for each share, which rise as the shares do."""
    taus = np.sort([_tau_for_level(fitter, spec, share) for share in shares])
    # Tied responses can give two shares the same τ, and a grid needs distinct ones.
    taus = expit(logit(taus) + 1e-9 * np.arange(len(taus)))[np.argsort(np.argsort(shares))]
    weights = (1 / len(taus),) * len(taus)
    return fitter.fit(replace(spec, taus=tuple(taus.tolist()), tau_weights=weights)).result


def _tau_for_level(fitter: Fitter, spec: Specification, share: float) -> float:
    """That of the root whose share of responses below it is nearest to `share`."""
    tried: list[_Trial] = []

    @cache
    def excess(log_odds: float) -> float:
        tau = float(expit(log_odds if abs(log_odds) > _NEAREST else _NEAREST))
        root, n_rows = _root(fitter, replace(spec, taus=(tau,)), tried), fitter.statistics.n_rows
        (sums,) = fitter.panel.sum(partial(all_row_sums, [root.parameters]))
        tried.append(_Trial(root, sums.weight_below / n_rows - share))
        # The share moves a row at a time, so half a row is as near as it can be asked to come.
        return 0.0 if abs(tried[-1].excess) <= 0.5 / n_rows else tried[-1].excess

    near = far = min(max(float(logit(normal_tau(share))), -_WIDEST), _WIDEST)
    if fitter.is_exact:  # every expectile is the same
        return float(expit(near if abs(near) > _NEAREST else _NEAREST))
    stride = -0.5 if excess(near) > 0 else 0.5
    while excess(far) * stride < 0 and far * stride < _WIDEST * abs(stride):
        near, far, stride = far, min(max(far + stride, -_WIDEST), _WIDEST), 2 * stride
    if excess(near) * excess(far) < 0:
        brentq(excess, near, far, xtol=1e-4)
    best = min(tried, key=lambda one: (one.root.stop is not Stop.CONVERGED, abs(one.excess)))
    return best.root.parameters.tau


def _root(fitter: Fitter, spec: Specification, tried: Sequence[_Trial]) -> Root:
    last = tried[-1].root if tried else None
    if last is None or last.stop is not Stop.CONVERGED or last.held:
        return fitter.solve(spec)[0]
    return fitter.solve(spec, last.parameters.theta[None])[0]

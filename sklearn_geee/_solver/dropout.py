"""Inverse-probability weights for dropout, from a logistic regression of who comes back."""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import log_expit

from sklearn_geee._correlation.independence import Independence
from sklearn_geee._family.families import Response
from sklearn_geee._panel.basis import Basis, orthonormalize
from sklearn_geee._panel.blocks import Block
from sklearn_geee._panel.census import Census
from sklearn_geee._panel.panel import Panel
from sklearn_geee._solver.descent import Separation, descend
from sklearn_geee._solver.equation import Equation, Parameters
from sklearn_geee._solver.model import Dropout
from sklearn_geee._solver.passes import run_alone
from sklearn_geee._solver.root import Stop
from sklearn_geee._typing import Array

_MAX_VISITS = 100
_LOGISTIC = Response("binomial", "logit")
# Under separation, this ridge on the orthonormal columns keeps the chances at all but their limits.
_FAINT_RIDGE = 1e-7
_SURE_TO_LEAVE = 1e-3


@dataclass(frozen=True, eq=False)
class DropoutFit:
    """The logistic regression, and what its weights came to."""

    names: tuple[str, ...]  # of the columns after the visits' own
    visits: Array  # the times that have an intercept of their own
    estimates: Array  # NaN for an aliased term, or one that separation makes infinite
    std_errors: Array
    share_complete: float
    lowest: float
    highest: float
    n_capped: int
    n_sure_to_leave: int
    max_weight: float | None


class _Design(NamedTuple):
    """The columns of the regression, and the rows that are in it."""

    at_risk: Array  # times
    has_formula: bool

    def of(self, block: Block) -> tuple[Array, Array]:
        times = block.layout.times
        if self.has_formula:
            assert block.extra is not None
            return block.extra, np.isin(times, self.at_risk)
        dummies = times == self.at_risk[:, None]
        return np.vstack([dummies, block.y, block.X]), dummies.any(axis=0)


class _Weights(NamedTuple):
    lowest: float
    highest: float
    n_capped: int

    def merge(self, other: "_Weights") -> "_Weights":
        lowest, highest = min(self.lowest, other.lowest), max(self.highest, other.highest)
        return _Weights(lowest, highest, self.n_capped + other.n_capped)


def planned_visits(census: Census) -> Array:
    visits = census.visits
    if visits is None or len(visits) > min(_MAX_VISITS, 1.5 * census.max_size):
        found = "over 1,000" if visits is None else len(visits)
        raise ValueError(
            f"Dropout needs planned visits that the subjects share, at most {_MAX_VISITS}. The "
            f"data has {found} distinct times, and no subject more than {census.max_size}. Give "
            "the number of the planned visit as the time."
        )
    return visits


def weigh_for_dropout(panel: Panel, census: Census, dropout: Dropout) -> DropoutFit:
    """Fit the regression, and give `panel` its weights."""
    visits = planned_visits(census)
    seen, left = panel.sum(partial(_count_leavers, visits))
    at_risk = visits[:-1]
    if not dropout.has_formula:  # elsewhere the chance is exactly 1, or is never needed
        at_risk = at_risk[((left > 0) & (left < seen))[:-1]]
    design = _Design(at_risk, dropout.has_formula)
    own = np.empty(0) if dropout.has_formula else at_risk
    complete = float(seen[-1] / census.n_clusters)
    if not left[:-1].any() or not len(at_risk):
        return DropoutFit(
            (), own[:0], own[:0], own[:0], complete, 1.0, 1.0, 0, 0, dropout.max_weight
        )

    returns = panel.derive(partial(_returns, design))
    n_rows = int(seen[np.isin(visits, at_risk)].sum())
    basis, _ = orthonormalize(
        returns, dropout.has_formula and dropout.has_intercept, centers_y=False
    )
    fitted, is_finite = _regress(returns, basis, n_rows)
    information, n_sure = returns.sum(partial(_information, fitted))
    rows = basis.term_rows
    coefficients = rows @ fitted.theta
    variances = np.vecdot(rows @ np.linalg.pinv(information, hermitian=True), rows)
    estimates, std_errors = np.where(is_finite, [coefficients, np.sqrt(abs(variances))], np.nan)

    lead = int(basis.has_intercept)
    weights_of = partial(_weights, design, coefficients[:lead].sum(), coefficients[lead:])
    limit = dropout.max_weight or np.inf
    found = panel.sum(partial(_range, weights_of, limit))
    panel.replace(partial(_with_weights, weights_of, limit))
    return DropoutFit(
        dropout.names, own, estimates, std_errors, complete, *found, n_sure, dropout.max_weight
    )


def _regress(returns: Panel, basis: Basis, n_rows: int) -> tuple[Parameters, Array]:
    """The fit, and which terms have a finite estimate."""
    rank, is_finite = basis.transform.shape[1], ~basis.aliased
    start = Parameters(0.5, np.zeros(rank), Independence(), scale=0.25, response=_LOGISTIC)
    try:
        root = run_alone(returns, descend(start, n_rows, 1e-9, 200))
    except Separation as error:
        if error.direction is not None:
            is_finite = is_finite & ~basis.moves(error.direction)
        start = start._replace(penalty=_FAINT_RIDGE / 2 * np.eye(rank))
        root = run_alone(returns, descend(start, n_rows, 1e-9, 200))
    if root.stop is not Stop.CONVERGED:
        raise ValueError("The dropout model did not converge. Give it a formula with fewer terms.")
    return root.parameters, is_finite


def _comes_back(block: Block) -> Array:
    return np.append(block.layout.linked, 0.0)


def _count_leavers(visits: Array, block: Block) -> Array:
    visit = visits.searchsorted(block.layout.times)
    return np.array(
        [np.bincount(visit, one, len(visits)) for one in (None, 1 - _comes_back(block))]
    )


def _returns(design: _Design, block: Block) -> Block | None:
    columns, is_at_risk = design.of(block)
    if not is_at_risk.any():
        return None
    rows = is_at_risk.nonzero()[0]
    layout = block.layout.of_rows(np.ones(len(rows), dtype=int), rows)
    return Block(columns[:, rows], _comes_back(block)[rows], layout)


def _information(fitted: Parameters, block: Block) -> tuple[Array, int]:
    equation = Equation(fitted, block)
    return equation.information(), int(np.count_nonzero(equation.fitted < _SURE_TO_LEAVE))


def _weights(design: _Design, intercept: float, slopes: Array, block: Block) -> Array:
    """One over the product of the chances of coming back after the subject's earlier rows."""
    columns, is_at_risk = design.of(block)
    return np.exp(-block.layout.sum_before(log_expit(intercept + slopes @ columns) * is_at_risk))


def _range(weights_of: partial[Array], limit: float, block: Block) -> _Weights:
    weights = weights_of(block)
    return _Weights(
        float(weights.min()), float(min(weights.max(), limit)), int((weights > limit).sum())
    )


def _with_weights(weights_of: partial[Array], limit: float, block: Block) -> Block:
    weights = np.minimum(weights_of(block), limit)
    return replace(
        block, layout=block.layout.reweighted(block.layout.weigh(weights), weights), extra=None
    )

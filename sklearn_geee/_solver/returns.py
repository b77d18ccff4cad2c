"""The logistic regression of coming back. The visits' intercepts need no columns of their own."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.special import expit, log_expit

from sklearn_geee._correlation.independence import Independence
from sklearn_geee._family.families import Response
from sklearn_geee._panel.basis import orthonormalize
from sklearn_geee._panel.blocks import Block
from sklearn_geee._panel.panel import Panel
from sklearn_geee._solver.descent import Loss, Separation, descend
from sklearn_geee._solver.equation import Parameters
from sklearn_geee._solver.model import Dropout
from sklearn_geee._solver.passes import Passes, run_alone
from sklearn_geee._solver.root import Stop
from sklearn_geee._typing import Array

# Under separation, this ridge on the orthonormal columns keeps the chances at all but their limits.
_FAINT_RIDGE = 1e-7
_SURE_TO_LEAVE = 1e-3
_TOLERANCE, _MAX_ITER = 1e-9, 200  # the weights must be more exact than the fit that they enter


class Returns(NamedTuple):
    intercepts: Array  # by visit
    slopes: Array
    estimates: Array  # for a table: the intercepts that are estimated, and then the slopes
    std_errors: Array
    n_sure_to_leave: int

    @classmethod
    def none(cls, n_visits: int, n_columns: int) -> "Returns":
        return cls(np.zeros(n_visits), np.zeros(n_columns), np.empty(0), np.empty(0), 0)

    def log_odds(self, visit: Array, columns: Array) -> Array:
        return self.intercepts[visit] + self.slopes @ columns


def regress_returns(panel: Panel, counts: Array, dropout: Dropout) -> Returns:
    """`panel` has the visit as each row's time, and `counts` is the number of its rows by visit.

    Without a formula each visit has an intercept. θ then holds the orthonormal columns' weights,
    and after them each later visit's distance from the first.
    """
    visits = np.arange(0) if dropout.has_formula else np.flatnonzero(counts)
    origins = np.zeros((len(counts), len(dropout.names) - dropout.has_intercept))
    if len(visits):  # a column that the visit determines becomes exactly zero, and so aliased
        origins = np.nan_to_num(panel.sum(partial(_first_rows, len(counts))).rows)
        panel.replace(partial(_less, origins))
    has_intercept = dropout.has_intercept or not dropout.has_formula
    basis, _ = orthonormalize(panel, has_intercept, centers_y=False)
    shifts = (np.eye(len(counts)) / np.sqrt(counts.clip(1)))[:, visits[1:]]  # by visit, from θ

    # Each visit's intercept and each slope, as linear functions of θ.
    to_terms, lead = block_diag(basis.term_rows, shifts), int(has_intercept)
    to_slopes, to_shifts = to_terms[lead : len(basis.aliased)], to_terms[len(basis.aliased) :]
    to_intercepts = to_terms[:lead].sum(axis=0) + to_shifts - origins @ to_slopes
    own = to_intercepts[visits] if len(visits) else to_terms[:lead]
    shown = np.vstack([own, to_slopes])

    theta, runaway = _solve(panel, shifts, to_terms.shape[1], int(counts.sum()))
    is_finite = np.append(np.ones(len(own), dtype=bool), ~basis.aliased[lead:])
    if runaway is not None:
        pulls = abs(shown @ runaway) * np.append(np.ones(len(own)), basis.spread[lead:])
        is_finite &= pulls <= 0.01 * pulls.max()
    loss, n_sure = panel.sum(partial(_at_the_root, shifts, theta))
    variances = np.vecdot(shown @ np.linalg.pinv(loss.hessian, hermitian=True), shown)
    estimates, std_errors = np.where(is_finite, [shown @ theta, np.sqrt(abs(variances))], np.nan)
    return Returns(to_intercepts @ theta, to_slopes @ theta, estimates, std_errors, n_sure)


def _solve(panel: Panel, shifts: Array, size: int, n_rows: int) -> tuple[Array, Array | None]:
    """θ, and under separation the direction in which it would run off."""

    def loss_at(parameters: Parameters) -> Passes[Loss]:
        (loss,) = yield [partial(_loss, shifts, parameters.theta)]
        return loss

    logistic, runaway = Response("binomial", "logit"), None
    start = Parameters(0.5, np.zeros(size), Independence(), scale=0.5, response=logistic)
    try:
        root = run_alone(panel, descend(start, n_rows, _TOLERANCE, _MAX_ITER, loss_at))
    except Separation as error:
        start, runaway = start._replace(penalty=_FAINT_RIDGE * np.eye(size)), error.direction
        root = run_alone(panel, descend(start, n_rows, _TOLERANCE, _MAX_ITER, loss_at))
    if root.stop is not Stop.CONVERGED:
        raise ValueError("The dropout model did not converge. Give it a formula with fewer terms.")
    return root.parameters.theta, runaway


def _log_odds(shifts: Array, theta: Array, block: Block) -> Array:
    rank = len(block.X)
    return theta[:rank] @ block.X + (shifts @ theta[rank:])[block.layout.times]


def _loss(shifts: Array, theta: Array, block: Block) -> Loss:
    X, layout, log_odds = block.X, block.layout, _log_odds(shifts, theta, block)
    chances = expit(log_odds)
    residuals, variances = layout.weigh(block.y - chances), layout.weigh(chances * expit(-log_odds))

    def by_visit(values: Array) -> Array:
        return np.bincount(layout.times, values, len(shifts))

    weighted = X * variances
    between = np.array(list(map(by_visit, weighted))) @ shifts
    own = shifts.T * by_visit(variances) @ shifts
    value = -layout.weigh(log_expit((2 * block.y - 1) * log_odds)).sum()
    score = np.append(X @ residuals, by_visit(residuals) @ shifts)
    return Loss(float(value), score, np.block([[weighted @ X.T, between], [between.T, own]]))


def _at_the_root(shifts: Array, theta: Array, block: Block) -> tuple[Loss, int]:
    is_sure = expit(_log_odds(shifts, theta, block)) < _SURE_TO_LEAVE
    return _loss(shifts, theta, block), int(is_sure.sum())


class _FirstRows(NamedTuple):
    rows: Array  # (visits, columns); NaN for a visit that has none

    def merge(self, other: "_FirstRows") -> "_FirstRows":
        return _FirstRows(np.where(np.isnan(self.rows), other.rows, self.rows))


def _first_rows(n_visits: int, block: Block) -> _FirstRows:
    visits, first = np.unique(block.layout.times, return_index=True)
    rows = np.full((n_visits, len(block.X)), np.nan)
    rows[visits] = block.X[:, first].T
    return _FirstRows(rows)


def _less(origins: Array, block: Block) -> Block:
    return replace(block, X=block.X - origins[block.layout.times].T)

"""Inverse-probability weights for dropout, from a logistic regression of who comes back."""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.special import expit, log_expit

from sklearn_geee._core.basis import orthonormalize
from sklearn_geee._core.blocks import Block
from sklearn_geee._core.cluster_index import ClusterIndex, optional_rows
from sklearn_geee._core.correlation.base import Independence
from sklearn_geee._core.equation import Parameters
from sklearn_geee._core.families import Family
from sklearn_geee._core.panel import Panel, Passes, run_alone
from sklearn_geee._core.panel_statistics import PanelStatistics
from sklearn_geee._core.solver.descent import Loss, Separation, descend
from sklearn_geee._core.solver.iteration import Stop
from sklearn_geee._dropout.schedule import DropoutSpecification
from sklearn_geee._typing import Array

# The key in `Block.auxiliary` of the columns of a dropout formula.
DROPOUT_PREDICTORS = "dropout predictors"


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
    from_entry: bool = False  # `visits` are then numbers, counted from each subject's first
    n_incomplete: int = 0  # rows that lack a predictor which others at their visit have


class ContinuationModel(NamedTuple):
    intercepts: Array  # by visit
    slopes: Array
    estimates: Array  # for a table: the intercepts that are estimated, and then the slopes
    std_errors: Array
    n_sure_to_leave: int

    @classmethod
    def none(cls, n_visits: int, n_columns: int) -> "ContinuationModel":
        return cls(np.zeros(n_visits), np.zeros(n_columns), np.empty(0), np.empty(0), 0)

    def log_odds(self, visit: Array, columns: Array) -> Array:
        return self.intercepts[visit] + self.slopes @ columns


class _Rows(NamedTuple):
    """Of one block."""

    visit: Array
    comes_back: Array
    is_due: Array  # to come back
    columns: Array  # the predictors of coming back: (columns, rows)
    is_complete: Array  # in those


def _rows(dropout: DropoutSpecification, block: Block) -> _Rows:
    clusters, schedule, columns = (
        block.clusters,
        dropout.schedule,
        block.auxiliary.get(DROPOUT_PREDICTORS),
    )
    visit = schedule.visit_of(clusters)
    if columns is None:
        columns = np.vstack([block.y, block.X[list(dropout.columns)]])
    is_due, is_complete = (
        schedule.is_due_back(clusters, visit),
        np.asarray(~np.isnan(columns).any(axis=0)),
    )
    return _Rows(visit, 1.0 * clusters.has_next, is_due, columns, is_complete)


class _Chances(NamedTuple):
    """Of coming back. A row that lacks a predictor has that of such rows at its visit."""

    dropout: DropoutSpecification
    is_modelled: Array  # by visit. Elsewhere the chance is exactly 1, or is never needed.
    returns: ContinuationModel
    log_if_incomplete: Array  # by visit

    def weights(self, block: Block) -> Array:
        """One over the product of the chances after the subject's earlier rows."""
        visit, _, is_due, columns, is_complete = _rows(self.dropout, block)
        modelled = log_expit(self.returns.log_odds(visit, np.nan_to_num(columns)))
        logs = np.where(
            is_complete, modelled * self.is_modelled[visit], self.log_if_incomplete[visit]
        )
        return np.exp(-block.clusters.sum_before(logs * is_due))


def weigh_for_dropout(
    panel: Panel, statistics: PanelStatistics, dropout: DropoutSpecification
) -> DropoutFit:
    """Fit the regression, and give `panel` its weights."""
    schedule = dropout.schedule
    (due, left), (due_incomplete, left_incomplete) = panel.sum(partial(_count_leavers, dropout))
    if due_incomplete.any() and not dropout.allows_missing:
        raise ValueError(
            "A column of the dropout formula has a missing value (NaN) in "
            f"{due_incomplete.sum():.0f} rows that need it. Fill them in, or set missing='drop'."
        )
    is_modelled = (due > 0) & left.any() if dropout.has_formula else (left > 0) & (left < due)
    returns = ContinuationModel.none(len(due), len(dropout.names) - dropout.has_intercept)
    if is_modelled.any():
        modelled = panel.derive(partial(_modelled_rows, dropout, is_modelled))
        returns = fit_continuation_model(modelled, due * is_modelled, dropout)
    stayed = 1 - left_incomplete / due_incomplete.clip(1)
    chances = _Chances(dropout, is_modelled, returns, np.log(np.where(stayed, stayed, 1.0)))

    limit, found = dropout.max_weight or np.inf, _Range(1.0, 1.0, 0)
    if is_modelled.any() or left_incomplete.any():
        found = panel.sum(partial(_range, chances, limit))
        panel.replace(partial(_with_weights, chances, limit))
    return DropoutFit(
        names=dropout.names if is_modelled.any() else (),
        visits=schedule.times[is_modelled & (not dropout.has_formula)],
        estimates=returns.estimates,
        std_errors=returns.std_errors,
        share_complete=float(1 - (left.sum() + left_incomplete.sum()) / statistics.n_clusters),
        **found._asdict(),
        n_sure_to_leave=returns.n_sure_to_leave,
        max_weight=dropout.max_weight,
        from_entry=schedule.from_entry,
        n_incomplete=int(due_incomplete[due > 0].sum()),
    )


def _count_leavers(dropout: DropoutSpecification, block: Block) -> Array:
    """For the complete rows and the others: by visit, how many are due back and how many leave."""
    rows, n_visits = _rows(dropout, block), len(dropout.schedule.numbers)
    return np.array(
        [
            [np.bincount(rows.visit, chosen * one, n_visits) for one in (1.0, 1 - rows.comes_back)]
            for chosen in (rows.is_due & rows.is_complete, rows.is_due & ~rows.is_complete)
        ]
    )


def _modelled_rows(dropout: DropoutSpecification, is_modelled: Array, block: Block) -> Block | None:
    """As one cluster, with the visit as each row's time and coming back as its response."""
    visit, comes_back, is_due, columns, is_complete = _rows(dropout, block)
    chosen = np.flatnonzero(is_due & is_complete & is_modelled[visit])
    if not len(chosen):
        return None
    clusters = ClusterIndex(
        np.array([len(chosen)]), visit[chosen], optional_rows(block.clusters.weights, chosen)
    )
    return Block(columns[:, chosen], comes_back[chosen], clusters)


class _Range(NamedTuple):
    lowest: float
    highest: float
    n_capped: int

    def merge(self, other: "_Range") -> "_Range":
        lowest, highest = min(self.lowest, other.lowest), max(self.highest, other.highest)
        return _Range(lowest, highest, self.n_capped + other.n_capped)


def _range(chances: _Chances, limit: float, block: Block) -> _Range:
    weights = chances.weights(block)
    return _Range(
        float(weights.min()), float(min(weights.max(), limit)), int((weights > limit).sum())
    )


def _with_weights(chances: _Chances, limit: float, block: Block) -> Block:
    weights = np.minimum(chances.weights(block), limit)
    clusters = block.clusters.reweighted(block.clusters.weigh(weights), weights)
    return replace(block, clusters=clusters, auxiliary={})


# Under separation, this ridge on the orthonormal columns keeps the chances at all but their limits.
_FAINT_RIDGE = 1e-7
_SURE_TO_LEAVE = 1e-3
_TOLERANCE, _MAX_ITER = 1e-9, 200  # the weights must be more exact than the fit that they enter


def fit_continuation_model(
    panel: Panel, counts: Array, dropout: DropoutSpecification
) -> ContinuationModel:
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
    return ContinuationModel(
        to_intercepts @ theta, to_slopes @ theta, estimates, std_errors, n_sure
    )


def _solve(panel: Panel, shifts: Array, size: int, n_rows: int) -> tuple[Array, Array | None]:
    """θ, and under separation the direction in which it would run off."""

    def loss_at(parameters: Parameters) -> Passes[Loss]:
        (loss,) = yield [partial(_loss, shifts, parameters.theta)]
        return loss

    logistic, runaway = Family("binomial", "logit"), None
    start = Parameters(0.5, np.zeros(size), Independence(), scale=0.5, family=logistic)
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
    return theta[:rank] @ block.X + (shifts @ theta[rank:])[block.clusters.times]


def _loss(shifts: Array, theta: Array, block: Block) -> Loss:
    X, clusters, log_odds = block.X, block.clusters, _log_odds(shifts, theta, block)
    chances = expit(log_odds)
    residuals, variances = (
        clusters.weigh(block.y - chances),
        clusters.weigh(chances * expit(-log_odds)),
    )

    def by_visit(values: Array) -> Array:
        return np.bincount(clusters.times, values, len(shifts))

    weighted = X * variances
    between = np.array(list(map(by_visit, weighted))) @ shifts
    own = shifts.T * by_visit(variances) @ shifts
    value = -clusters.weigh(log_expit((2 * block.y - 1) * log_odds)).sum()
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
    visits, first = np.unique(block.clusters.times, return_index=True)
    rows = np.full((n_visits, len(block.X)), np.nan)
    rows[visits] = block.X[:, first].T
    return _FirstRows(rows)


def _less(origins: Array, block: Block) -> Block:
    return replace(block, X=block.X - origins[block.clusters.times].T)

"""Inverse-probability weights for dropout (Robins, Rotnitzky and Zhao 1995).

The continuation model is a logistic regression for the probability pₜ that a subject comes back
after visit t. The row at visit t has the weight 1 / (p₁ ⋯ pₜ₋₁), where the product is over the
subject's earlier rows.
"""

from collections.abc import Callable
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
from sklearn_geee._core.panel import Panel, Passes, Reduction, run_alone
from sklearn_geee._core.panel_statistics import PanelStatistics
from sklearn_geee._core.solver.descent import Loss, Separation, descend
from sklearn_geee._core.solver.iteration import Stop
from sklearn_geee._dropout.schedule import DropoutSpecification
from sklearn_geee._typing import Array

# The key in `Block.auxiliary` of the columns of a dropout formula.
DROPOUT_PREDICTORS = "dropout predictors"

# The weights must be more precise than the fit that uses them.
_TOLERANCE, _MAX_ITER = 1e-9, 200
# Under separation, this ridge on the orthonormal columns keeps the estimates finite, while the
# probabilities come very close to their limits.
_SEPARATION_RIDGE = 1e-7
# A subject counts as sure to leave if the probability of coming back is below this.
_SURE_TO_LEAVE = 1e-3


@dataclass(frozen=True, eq=False)
class DropoutFit:
    """What a result keeps about the continuation model and its weights."""

    names: tuple[str, ...]  # of the terms that follow the visits' intercepts
    visits: Array  # the times that have an intercept of their own
    estimates: Array  # NaN for an aliased term, or one that separation makes infinite
    std_errors: Array
    share_complete: float  # the proportion of the subjects who did not drop out
    lowest: float  # the smallest weight
    highest: float  # the largest weight, after capping
    n_capped: int  # rows whose weight was lowered to `max_weight`
    n_sure_to_leave: int  # rows after which coming back has almost no probability
    max_weight: float | None
    from_entry: bool = False  # whether `visits` are numbers, counted from each subject's first
    n_incomplete: int = 0  # rows that lack a predictor which others at their visit have
    n_unobserved: int = 0  # subjects with no response at all, who count as having dropped out


class ContinuationModel(NamedTuple):
    """A fitted logistic regression of coming back."""

    intercepts: Array  # (visits,)
    slopes: Array  # (predictors,)
    estimates: Array  # for a table: the intercepts that are estimated, and then the slopes
    std_errors: Array
    n_sure_to_leave: int

    @classmethod
    def empty(cls, n_visits: int, n_predictors: int) -> "ContinuationModel":
        """Return a placeholder for data in which no visit needs a model."""
        return cls(np.zeros(n_visits), np.zeros(n_predictors), np.empty(0), np.empty(0), 0)

    def log_odds(self, visit: Array, predictors: Array) -> Array:
        """Return each row's log odds of coming back. `predictors` is (predictors, rows)."""
        return self.intercepts[visit] + self.slopes @ predictors


def weigh_for_dropout(
    panel: Panel, statistics: PanelStatistics, dropout: DropoutSpecification
) -> DropoutFit:
    """Fit the continuation model, and multiply its weights into those of `panel`, in place."""
    # 1. Count who was due back and who left, at each visit. Incomplete rows lack a predictor.
    complete, incomplete = panel.sum(partial(_count_dropouts, dropout))
    (n_due, n_left), (n_due_incomplete, n_left_incomplete) = complete, incomplete
    if n_due_incomplete.any() and not dropout.allows_missing:
        raise ValueError(
            "A column of the dropout formula has a missing value (NaN) in "
            f"{n_due_incomplete.sum():.0f} rows after which another visit was due. Fill in the "
            "values, or set missing='drop'."
        )

    # 2. Fit the complete rows. At a visit that is not modelled, the probability of coming back is
    #    exactly 1, or is never needed because nobody came back.
    if dropout.has_formula:
        is_modelled = (n_due > 0) & n_left.any()
    else:
        is_modelled = (n_left > 0) & (n_left < n_due)
    continuation = ContinuationModel.empty(len(n_due), len(dropout.names) - dropout.has_intercept)
    if is_modelled.any():
        modelled = panel.derive(partial(_modelled_rows, dropout, is_modelled))
        continuation = _fit_continuation_model(modelled, n_due * is_modelled, dropout)

    # 3. An incomplete row gets the proportion of the incomplete rows at its visit that came back.
    came_back = 1 - n_left_incomplete / n_due_incomplete.clip(1)
    log_if_incomplete = np.log(np.where(came_back, came_back, 1.0))  # A zero is never needed.

    # 4. Weigh the rows.
    lowest, highest, n_capped = 1.0, 1.0, 0
    if is_modelled.any() or n_left_incomplete.any():
        weights_of = partial(_weights, dropout, continuation, is_modelled, log_if_incomplete)
        cap = dropout.max_weight or np.inf
        smallest, largest, n_capped = panel.sum(partial(_weight_range, weights_of, cap))
        lowest, highest = smallest.value, largest.value
        panel.replace(partial(_with_weights, weights_of, cap))

    n_gone = n_left.sum() + n_left_incomplete.sum() + dropout.n_unobserved
    return DropoutFit(
        names=dropout.names if is_modelled.any() else (),
        visits=dropout.schedule.times[is_modelled & (not dropout.has_formula)],
        estimates=continuation.estimates,
        std_errors=continuation.std_errors,
        share_complete=float(1 - n_gone / (statistics.n_clusters + dropout.n_unobserved)),
        lowest=lowest,
        highest=highest,
        n_capped=n_capped,
        n_sure_to_leave=continuation.n_sure_to_leave,
        max_weight=dropout.max_weight,
        from_entry=dropout.schedule.from_entry,
        n_incomplete=int(n_due_incomplete[n_due > 0].sum()),
        n_unobserved=dropout.n_unobserved,
    )


def _visits(dropout: DropoutSpecification, block: Block) -> tuple[Array, Array]:
    """Return each row's visit, and whether its subject was due to come back after it."""
    visit = dropout.schedule.visit_of(block.clusters)
    return visit, dropout.schedule.is_due_back(block.clusters, visit)


def _predictors(dropout: DropoutSpecification, block: Block) -> tuple[Array, Array]:
    """Return the predictors of coming back, as (predictors, rows), and which rows have them all."""
    predictors = block.auxiliary.get(DROPOUT_PREDICTORS)
    if predictors is None:
        predictors = np.vstack([block.y, block.X[list(dropout.columns)]])
    return predictors, np.asarray(~np.isnan(predictors).any(axis=0))


def _count_dropouts(dropout: DropoutSpecification, block: Block) -> list[tuple[Array, Array]]:
    """Count by visit the rows after which the subject was due back, and after which they left.

    Return these two counts for the complete rows, and then for the incomplete ones.
    """
    visit, is_due = _visits(dropout, block)
    _, is_complete = _predictors(dropout, block)
    is_last = ~block.clusters.has_next
    count = partial(np.bincount, visit, minlength=len(dropout.schedule.numbers))
    return [
        (count(rows), count(rows & is_last))
        for rows in (is_due & is_complete, is_due & ~is_complete)
    ]


def _modelled_rows(dropout: DropoutSpecification, is_modelled: Array, block: Block) -> Block | None:
    """Return the rows to which the continuation model is fitted, or None if there are none.

    They form one cluster. A row's time is its visit, and its response is 1 for coming back.
    """
    visit, is_due = _visits(dropout, block)
    predictors, is_complete = _predictors(dropout, block)
    rows = np.flatnonzero(is_due & is_complete & is_modelled[visit])
    if not len(rows):
        return None
    weights = optional_rows(block.clusters.weights, rows)
    clusters = ClusterIndex(np.array([len(rows)]), visit[rows], weights)
    return Block(predictors[:, rows], 1.0 * block.clusters.has_next[rows], clusters)


def _weights(
    dropout: DropoutSpecification,
    continuation: ContinuationModel,
    is_modelled: Array,
    log_if_incomplete: Array,
    block: Block,
) -> Array:
    """Return each row's weight 1 / (p₁ ⋯ pₜ₋₁), before any cap.

    `is_modelled` and `log_if_incomplete`, the log p of a row that lacks a predictor, are by visit.
    """
    visit, is_due = _visits(dropout, block)
    predictors, is_complete = _predictors(dropout, block)
    log_odds = continuation.log_odds(visit, np.nan_to_num(predictors))
    log_if_complete = log_expit(log_odds) * is_modelled[visit]
    log_probabilities = np.where(is_complete, log_if_complete, log_if_incomplete[visit])
    return np.exp(-block.clusters.sum_before(log_probabilities * is_due))


def _weight_range(
    weights_of: Callable[[Block], Array], cap: float, block: Block
) -> tuple[Reduction[float], Reduction[float], int]:
    """Return the smallest weight, the largest after capping, and the number of capped rows."""
    weights = weights_of(block)
    smallest, largest = float(weights.min()), float(min(weights.max(), cap))
    return Reduction(smallest, min), Reduction(largest, max), int((weights > cap).sum())


def _with_weights(weights_of: Callable[[Block], Array], cap: float, block: Block) -> Block:
    """Return the block with its capped dropout weights, and without the dropout predictors."""
    weights = np.minimum(weights_of(block), cap)
    clusters = block.clusters.reweighted(block.clusters.weigh(weights), weights)
    return replace(block, clusters=clusters, auxiliary={})


def _fit_continuation_model(
    panel: Panel, counts: Array, dropout: DropoutSpecification
) -> ContinuationModel:
    """Fit the logistic regression to a panel of `_modelled_rows`, which has `counts` rows by visit.

    θ starts with the coefficients of the orthonormalised predictors. Without a formula each visit
    has its own intercept, and θ ends with each later visit's difference from the first. These need
    no dummy columns: `shifts`, of shape (visits, later visits), maps them to each visit's log odds.
    """
    visits = np.arange(0) if dropout.has_formula else np.flatnonzero(counts)  # with an intercept
    origins = np.zeros((len(counts), len(dropout.names) - dropout.has_intercept))
    if len(visits):
        # Measured from the first row at its visit, a predictor that the visit determines becomes
        # exactly zero, and so is aliased.
        origins = np.nan_to_num(panel.sum(partial(_first_rows, len(counts))).value)
        panel.replace(partial(_subtract_origins, origins))
    has_intercept = dropout.has_intercept or not dropout.has_formula
    basis, _ = orthonormalize(panel, has_intercept, centers_y=False)
    shifts = (np.eye(len(counts)) / np.sqrt(counts.clip(1)))[:, visits[1:]]

    # Express each visit's intercept and each slope as a linear function of θ.
    to_terms = block_diag(basis.term_rows, shifts)
    first_slope, n_terms = int(has_intercept), len(basis.aliased)
    to_constant, to_slopes, to_shifts = np.split(to_terms, [first_slope, n_terms])
    to_intercepts = to_constant.sum(axis=0) + to_shifts - origins @ to_slopes
    to_reported_intercepts = to_intercepts[visits] if len(visits) else to_constant
    to_reported = np.vstack([to_reported_intercepts, to_slopes])
    n_intercepts = len(to_reported_intercepts)

    theta, divergence = _maximize_likelihood(panel, shifts, to_terms.shape[1], int(counts.sum()))
    is_finite = np.append(np.ones(n_intercepts, dtype=bool), ~basis.aliased[first_slope:])
    if divergence is not None:
        # An estimate is infinite if it changes noticeably along the direction of separation.
        spreads = np.append(np.ones(n_intercepts), basis.spread[first_slope:])
        rates = abs(to_reported @ divergence) * spreads
        is_finite &= rates <= 0.01 * rates.max()

    loss, n_sure_to_leave = panel.sum(partial(_final_sums, shifts, theta))
    variances = np.vecdot(to_reported @ np.linalg.pinv(loss.hessian, hermitian=True), to_reported)
    return ContinuationModel(
        intercepts=to_intercepts @ theta,
        slopes=to_slopes @ theta,
        estimates=np.where(is_finite, to_reported @ theta, np.nan),
        std_errors=np.where(is_finite, np.sqrt(abs(variances)), np.nan),
        n_sure_to_leave=n_sure_to_leave,
    )


def _first_rows(n_visits: int, block: Block) -> Reduction[Array]:
    """Return the first row at each visit, as (visits, predictors), or NaN if a visit has none."""
    visits, first = np.unique(block.clusters.times, return_index=True)
    rows = np.full((n_visits, len(block.X)), np.nan)
    rows[visits] = block.X[:, first].T
    return Reduction(rows, _fill_missing)


def _fill_missing(values: Array, fallback: Array) -> Array:
    return np.where(np.isnan(values), fallback, values)


def _subtract_origins(origins: Array, block: Block) -> Block:
    return replace(block, X=block.X - origins[block.clusters.times].T)


def _maximize_likelihood(
    panel: Panel, shifts: Array, n_parameters: int, n_rows: int
) -> tuple[Array, Array | None]:
    """Return θ and, under separation, the direction in which it diverges without the ridge."""

    def loss_at(parameters: Parameters) -> Passes[Loss]:
        (loss,) = yield [partial(_loss, shifts, parameters.theta)]
        return loss

    logistic, divergence = Family("binomial", "logit"), None
    start = Parameters(0.5, np.zeros(n_parameters), Independence(), scale=0.5, family=logistic)
    try:
        root = run_alone(panel, descend(start, n_rows, _TOLERANCE, _MAX_ITER, loss_at))
    except Separation as separation:
        divergence = separation.direction
        start = start._replace(penalty=_SEPARATION_RIDGE * np.eye(n_parameters))
        root = run_alone(panel, descend(start, n_rows, _TOLERANCE, _MAX_ITER, loss_at))
    if root.stop is not Stop.CONVERGED:
        raise ValueError("The dropout model did not converge. Give it a formula with fewer terms.")
    return root.parameters.theta, divergence


def _log_odds(shifts: Array, theta: Array, block: Block) -> Array:
    """Return the log odds of coming back for a block of `_modelled_rows`."""
    rank = len(block.X)
    return theta[:rank] @ block.X + (shifts @ theta[rank:])[block.clusters.times]


def _loss(shifts: Array, theta: Array, block: Block) -> Loss:
    """Return the negative log-likelihood, the score Zᵀ(y − p) and the Hessian Zᵀ diag(p(1 − p)) Z.

    Z has the predictors and then the visits' dummies. Products with the dummies are sums by visit.
    """
    X, clusters, log_odds = block.X, block.clusters, _log_odds(shifts, theta, block)
    probabilities = expit(log_odds)
    residuals = clusters.weigh(block.y - probabilities)
    variances = clusters.weigh(probabilities * expit(-log_odds))

    def sum_by_visit(values: Array) -> Array:
        return np.bincount(clusters.times, values, len(shifts))

    value = -clusters.weigh(log_expit((2 * block.y - 1) * log_odds)).sum()
    score = np.append(X @ residuals, sum_by_visit(residuals) @ shifts)
    weighted = X * variances
    cross = np.array(list(map(sum_by_visit, weighted))) @ shifts
    of_visits = shifts.T * sum_by_visit(variances) @ shifts
    return Loss(float(value), score, np.block([[weighted @ X.T, cross], [cross.T, of_visits]]))


def _final_sums(shifts: Array, theta: Array, block: Block) -> tuple[Loss, int]:
    """Return the loss at θ, and the number of rows after which the subject is sure to leave."""
    is_sure_to_leave = expit(_log_odds(shifts, theta, block)) < _SURE_TO_LEAVE
    return _loss(shifts, theta, block), int(is_sure_to_leave.sum())

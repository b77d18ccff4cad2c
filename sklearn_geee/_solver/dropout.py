"""Inverse-probability weights for dropout, from a logistic regression of who comes back."""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import log_expit

from sklearn_geee._panel.blocks import Block
from sklearn_geee._panel.census import Census
from sklearn_geee._panel.layout import Layout, at
from sklearn_geee._panel.panel import Panel
from sklearn_geee._solver.model import Dropout
from sklearn_geee._solver.returns import Returns, regress_returns
from sklearn_geee._typing import Array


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


class _Rows(NamedTuple):
    """Of one block."""

    visit: Array
    comes_back: Array
    is_due: Array  # to come back
    columns: Array  # the predictors of coming back: (columns, rows)
    is_complete: Array  # in those


def _rows(dropout: Dropout, block: Block) -> _Rows:
    layout, attendance, columns = block.layout, dropout.attendance, block.extra
    visit = attendance.visit_of(layout)
    if columns is None:  # a smooth's bends have no name here, and would separate
        columns = np.vstack([block.y, block.X[: len(dropout.names) - 1]])
    is_due, is_complete = (
        attendance.is_due_back(layout, visit),
        np.asarray(~np.isnan(columns).any(axis=0)),
    )
    return _Rows(visit, 1.0 * layout.has_next, is_due, columns, is_complete)


class _Chances(NamedTuple):
    """Of coming back. A row that lacks a predictor has that of such rows at its visit."""

    dropout: Dropout
    is_modelled: Array  # by visit. Elsewhere the chance is exactly 1, or is never needed.
    returns: Returns
    log_if_incomplete: Array  # by visit

    def weights(self, block: Block) -> Array:
        """One over the product of the chances after the subject's earlier rows."""
        visit, _, is_due, columns, is_complete = _rows(self.dropout, block)
        modelled = log_expit(self.returns.log_odds(visit, np.nan_to_num(columns)))
        logs = np.where(
            is_complete, modelled * self.is_modelled[visit], self.log_if_incomplete[visit]
        )
        return np.exp(-block.layout.sum_before(logs * is_due))


def weigh_for_dropout(panel: Panel, census: Census, dropout: Dropout) -> DropoutFit:
    """Fit the regression, and give `panel` its weights."""
    attendance = dropout.attendance
    (due, left), (due_incomplete, left_incomplete) = panel.sum(partial(_count_leavers, dropout))
    if due_incomplete.any() and not dropout.allows_missing:
        raise ValueError(
            "A column of the dropout formula has a missing value (NaN) in "
            f"{due_incomplete.sum():.0f} rows that need it. Fill them in, or set missing='drop'."
        )
    is_modelled = (due > 0) & left.any() if dropout.has_formula else (left > 0) & (left < due)
    returns = Returns.none(len(due), len(dropout.names) - dropout.has_intercept)
    if is_modelled.any():
        modelled = panel.derive(partial(_modelled_rows, dropout, is_modelled))
        returns = regress_returns(modelled, due * is_modelled, dropout)
    stayed = 1 - left_incomplete / due_incomplete.clip(1)
    chances = _Chances(dropout, is_modelled, returns, np.log(np.where(stayed, stayed, 1.0)))

    limit, found = dropout.max_weight or np.inf, _Range(1.0, 1.0, 0)
    if is_modelled.any() or left_incomplete.any():
        found = panel.sum(partial(_range, chances, limit))
        panel.replace(partial(_with_weights, chances, limit))
    return DropoutFit(
        names=dropout.names if is_modelled.any() else (),
        visits=attendance.times[is_modelled & (not dropout.has_formula)],
        estimates=returns.estimates,
        std_errors=returns.std_errors,
        share_complete=float(1 - (left.sum() + left_incomplete.sum()) / census.n_clusters),
        **found._asdict(),
        n_sure_to_leave=returns.n_sure_to_leave,
        max_weight=dropout.max_weight,
        from_entry=attendance.from_entry,
        n_incomplete=int(due_incomplete[due > 0].sum()),
    )


def _count_leavers(dropout: Dropout, block: Block) -> Array:
    """For the complete rows and the others: by visit, how many are due back and how many leave."""
    rows, n_visits = _rows(dropout, block), len(dropout.attendance.numbers)
    return np.array(
        [
            [np.bincount(rows.visit, chosen * one, n_visits) for one in (1.0, 1 - rows.comes_back)]
            for chosen in (rows.is_due & rows.is_complete, rows.is_due & ~rows.is_complete)
        ]
    )


def _modelled_rows(dropout: Dropout, is_modelled: Array, block: Block) -> Block | None:
    """As one cluster, with the visit as each row's time and coming back as its response."""
    visit, comes_back, is_due, columns, is_complete = _rows(dropout, block)
    chosen = np.flatnonzero(is_due & is_complete & is_modelled[visit])
    if not len(chosen):
        return None
    layout = Layout(np.array([len(chosen)]), visit[chosen], at(block.layout.weights, chosen))
    return Block(columns[:, chosen], comes_back[chosen], layout)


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
    layout = block.layout.reweighted(block.layout.weigh(weights), weights)
    return replace(block, layout=layout, extra=None)

"""From the fits of a fixed-effects problem to a result, which has the user's terms alone."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from sklearn_geee._core.basis import Basis
from sklearn_geee._core.blocks import Block
from sklearn_geee._core.correlation.base import Independence
from sklearn_geee._core.covariance import estimate_covariances
from sklearn_geee._core.equation import Equation, Parameters, RowSums, all_row_sums
from sklearn_geee._core.fit import Fit, Fitter, with_covariances
from sklearn_geee._core.leverage import LeverageOne, LeverageSummary, summarize_leverage_later
from sklearn_geee._core.panel import Panel
from sklearn_geee._core.panel_statistics import PanelStatistics
from sklearn_geee._core.result import ExpectileStatistics, Result
from sklearn_geee._core.sandwich import Sandwich
from sklearn_geee._core.solver.iteration import Root, Stop
from sklearn_geee._core.specification import Specification
from sklearn_geee._fixed_effects.absorption import AbsorptionPlan
from sklearn_geee._fixed_effects.diagnostics import (
    FixedEffectsFit,
    SerialSums,
    serial_correlation,
    serial_sums,
    share_in_short_units,
    typical_visits,
)
from sklearn_geee._fixed_effects.influence import ResidualFit, WithinInfluence, residual_derivatives
from sklearn_geee._fixed_effects.problem import FixedEffectsProblem, Tail, in_halves
from sklearn_geee._typing import Array


class FixedEffectsFitter(Fitter):
    """The estimate b + 2γ − γ′. Its result has the user's terms alone, and no effect's levels."""

    def __init__(
        self, panel: Panel, statistics: PanelStatistics, spec: Specification, plan: AbsorptionPlan
    ) -> None:
        problem = self.problem = FixedEffectsProblem(panel, statistics, spec, plan)
        self.panel, self.statistics = problem.panel, problem.statistics
        self.is_exact = not problem.mean.residual_norm
        self._basis, self._reported = _shown(problem, spec.has_intercept)

    def fit(self, spec: Specification) -> Fit:
        problem, basis, reported = self.problem, self._basis, self._reported
        n_clusters = self.statistics.n_clusters

        # The estimate is least squares within units, plus a combination of the residuals' fits.
        tails = problem.tails(spec)
        width = len(tails[0].mean) if tails else problem.rank
        at_zero = Parameters(0.5, np.zeros(width), Independence())
        parts, mixture = _parts(problem, spec, tails, at_zero)
        added = np.reshape([part.fit.theta[: problem.rank] for part in parts], (-1, problem.rank))
        theta = (problem.mean.theta + mixture @ added)[:, reported]

        roots = [[tail.roots[tau] for tail in tails if tau != 0.5] for tau in spec.taus]
        fits = [
            at_tau[0].parameters if at_tau else at_zero._replace(tau=tau)
            for tau, at_tau in zip(spec.taus, roots, strict=True)
        ]
        rows, serial = self.panel.sum(partial(_row_sums, fits))
        expectiles = tuple(map(partial(_figures, problem), spec.taus, roots, rows))

        is_absorbed = problem.absorption.absorbed is not None
        influence = WithinInfluence(problem.rank, is_absorbed, parts, mixture, reported)
        precision = self._precision(expectiles, serial)
        sandwich = Sandwich(self.panel, n_clusters, basis, influence, precision)
        leverage = _support(problem, basis, reported)
        reason = leverage.why_no_covariance(n_clusters, problem.rank, self.is_exact)
        is_unsupported = np.array([bool(reason or at_tau.failure) for at_tau in expectiles])
        covariances = estimate_covariances(sandwich, spec.cov_type, is_unsupported)

        result = self.make_result(spec, basis, problem.rank, theta, expectiles)
        result = replace(result, extensions=(self._record(serial, is_split=len(tails) == 2),))
        return Fit(with_covariances(result, covariances, leverage, reason), influence)

    def leverage_design(self, result: Result) -> tuple[Panel, Array]:
        """Leverage is that of least squares within units."""
        to_all_axes = np.eye(self.problem.rank)[self._reported]
        return self.problem.within, result.basis.term_rows @ to_all_axes

    def _precision(self, expectiles: Sequence[ExpectileStatistics], serial: SerialSums) -> Array:
        """Return a rough precision of θ, as (q, rank, rank), by which influences are ranked."""
        scales = np.array([at_tau.scale for at_tau in expectiles]).clip(1e-200)
        precision = np.eye(len(self._reported)) / scales[:, None, None]
        if self._basis.has_intercept:
            # The units' levels can be far apart, and must not decide the ranking.
            squares = self.problem.mean.residual_norm**2
            precision[:, 0, 0] *= squares / max(serial.level_squares, squares, 1e-300)
        return precision

    def _record(self, serial: SerialSums, is_split: bool) -> FixedEffectsFit:
        problem, plan = self.problem, self.problem.absorption
        return FixedEffectsFit(
            names=plan.names,
            unit=None if plan.absorbed is None else plan.names[plan.absorbed],
            n_units=problem.n_units,
            n_singletons=problem.n_rows_given - self.statistics.n_rows,
            typical_visits=typical_visits(serial),
            share_in_short_units=share_in_short_units(serial),
            serial_correlation=serial_correlation(serial) if is_split else 0.0,
            time_effect=None if plan.time_effect is None else plan.names[plan.time_effect],
            crossed={plan.names[k]: len(levels) for k, levels in plan.crossed.items()},
        )


def _shown(problem: FixedEffectsProblem, has_intercept: bool) -> tuple[Basis, Array]:
    """The basis of the user's terms, and its axes among those of b.

    The crossed effects come before the terms, so the last axes belong to the terms alone. The
    constant's axis holds the level of an average unit at the terms' means.
    """
    whole, n_hidden = problem.basis, problem.absorption.n_columns
    terms = np.arange(1 + n_hidden, len(whole.aliased))
    axes = np.arange(problem.rank - np.count_nonzero(~whole.aliased[terms]), problem.rank)
    center, y_center = np.zeros(len(terms)), 0.0
    if has_intercept:
        center, y_center = np.append(0.0, problem.means[n_hidden:-1]), float(problem.means[-1])
        terms, axes = np.append(0, terms), np.append(0, axes)
    if not len(axes):
        raise ValueError("No term varies within the fixed effects. Add one, or keep the intercept.")
    relations = whole.relations[terms][:, np.isin(whole.aliased.nonzero()[0], terms)]
    relations[: int(has_intercept)] = 0.0
    basis = Basis(
        has_intercept,
        center,
        whole.transform[np.ix_(terms, axes)],
        y_center,
        whole.aliased[terms],
        relations,
        whole.spread[terms],
        whole.rounding,
    )
    return basis, axes


def _parts(
    problem: FixedEffectsProblem, spec: Specification, tails: Sequence[Tail], at_zero: Parameters
) -> tuple[list[ResidualFit], Array]:
    """The fits of residuals, and how much of each goes into the estimate at each τ."""
    if not tails:
        return [], np.zeros((len(spec.taus), 0))
    whole, *halves = tails
    is_at = {tau: 1.0 * (np.array(spec.taus) == tau) for tau in whole.roots}
    found = [(whole.roots[tau], False, (1 + len(halves)) * at) for tau, at in is_at.items()]
    for half in halves:
        found += [(half.roots[tau], True, -at) for tau, at in is_at.items()]
        mean = Root(at_zero._replace(theta=half.mean), 0, Stop.CONVERGED)
        found.append((mean, True, sum(is_at.values(), np.zeros(len(spec.taus)))))
    roots, are_in_halves, shares = zip(*found, strict=True)

    fits = [
        (root.parameters, is_in_halves)
        for root, is_in_halves in zip(roots, are_in_halves, strict=True)
    ]
    pulls = problem.panel.sum(partial(_pulls, fits, problem.rank, bool(halves)))
    parts = []
    for root, is_in_halves, pull in zip(roots, are_in_halves, pulls, strict=True):
        bread = np.eye(len(pull)) / 2  # at τ = 0.5; and for a failed fit, which reports nothing
        if root.matrices is not None and root.stop is Stop.CONVERGED:
            bread = root.matrices.bread
        parts.append(ResidualFit(root.parameters, is_in_halves, np.linalg.inv(bread), pull))
    return parts, np.transpose(shares)


def _pulls(
    fits: Sequence[tuple[Parameters, bool]], rank: int, is_absorbed: bool, block: Block
) -> list[Array]:
    """C for each fit."""
    slopes = {
        one: residual_derivatives(block, rank, is_absorbed, one) for one in {one for _, one in fits}
    }
    pulls = []
    for fit, is_in_halves in fits:
        psi = Equation(fit, in_halves(block) if is_in_halves else block).psi()
        pulls.append(-block.X @ (slopes[is_in_halves] * block.clusters.weigh(psi)).T)
    return pulls


def _row_sums(fits: Sequence[Parameters], block: Block) -> tuple[list[RowSums], SerialSums]:
    own = replace(block, X=block.X[: len(fits[0].theta)])
    return all_row_sums(fits, own), serial_sums(block)


def _figures(
    problem: FixedEffectsProblem, tau: float, roots: Sequence[Root], sums: RowSums
) -> ExpectileStatistics:
    n_rows, is_exact = problem.statistics.n_rows, not problem.mean.residual_norm
    n_levels = 0 if problem.absorption.absorbed is None else problem.n_units - 1
    return ExpectileStatistics(
        tau=tau,
        correlation=Independence(),
        scale=0.0 if is_exact else sums.tilted_squares / max(n_rows - n_levels - problem.rank, 1),
        cic=np.nan,
        qic=np.nan,
        share_below=0.0 if is_exact else sums.weight_below / n_rows,
        n_beyond=sums.n_beyond,
        n_iter=max((root.n_iter for root in roots), default=1),
        failure=next((root.stop.value for root in roots if root.stop is not Stop.CONVERGED), None),
        safeguard=None,
    )


def _support(problem: FixedEffectsProblem, basis: Basis, shown: Array) -> LeverageSummary:
    """Of least squares within units, as far as it concerns the user's terms."""
    rows = basis.term_rows @ np.eye(problem.rank)[shown]
    found = summarize_leverage_later(
        problem.within, rows, problem.statistics.n_clusters, problem.rank
    )()
    leverage_one, leverages = found.leverage_one, found.leverages
    return found._replace(
        leverage_one=leverage_one
        and LeverageOne(leverage_one.n_clusters, leverage_one.projector[np.ix_(shown, shown)]),
        leverages=leverages and leverages._replace(factors=leverages.factors[:, shown]),
    )

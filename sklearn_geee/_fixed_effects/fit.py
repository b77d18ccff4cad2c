"""The fixed-effects fit: combine the regressions of `problem.py` into a result.

The result has only the user's terms. The units' levels and the crossed effects are not reported.

The split-panel correction leaves some bias toward the mean's slopes, which does not fall with the
number of units. So the result also says how large that bias may be: see `bias.py`.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from sklearn_geee._core.basis import Basis
from sklearn_geee._core.blocks import Block
from sklearn_geee._core.correlation.base import Independence
from sklearn_geee._core.covariance import estimate_covariances
from sklearn_geee._core.equation import Parameters, RowSums, all_row_sums
from sklearn_geee._core.fit import Fit, Fitter, with_covariances
from sklearn_geee._core.leverage import LeverageOne, LeverageSummary, summarize_leverage_later
from sklearn_geee._core.panel import Panel
from sklearn_geee._core.panel_statistics import PanelStatistics
from sklearn_geee._core.result import ExpectileStatistics, Result
from sklearn_geee._core.sandwich import Sandwich
from sklearn_geee._core.solver.iteration import Root, Stop
from sklearn_geee._core.specification import Specification
from sklearn_geee._fixed_effects.absorption import AbsorptionPlan
from sklearn_geee._fixed_effects.bias import bias_later
from sklearn_geee._fixed_effects.diagnostics import (
    serial_sums,
    summarize_fixed_effects,
)
from sklearn_geee._fixed_effects.influence import WithinInfluence, make_residual_fits
from sklearn_geee._fixed_effects.problem import (
    LEVEL,
    FixedEffectsProblem,
)
from sklearn_geee._typing import Array


class FixedEffectsFitter(Fitter):
    """The split-panel estimate b + 2γ − γ′, or b + γ if no effect is absorbed."""

    def __init__(
        self, panel: Panel, statistics: PanelStatistics, spec: Specification, plan: AbsorptionPlan
    ) -> None:
        problem = self.problem = FixedEffectsProblem(panel, statistics, spec, plan)
        self.panel, self.statistics = problem.panel, problem.statistics
        self.is_exact = not problem.mean.residual_norm
        self._basis, self._reported = _reported_basis(problem, spec.has_intercept)

    def fit(self, spec: Specification) -> Fit:
        problem, basis, reported = self.problem, self._basis, self._reported
        n_clusters, rank = self.statistics.n_clusters, problem.rank

        # 1. Regress the residuals of b at each τ, and add 2γ − γ′ to b.
        whole_roots, half_roots = problem.solve_residuals(spec)
        fits = make_residual_fits(problem, whole_roots, half_roots)
        multipliers = _multipliers(spec.taus, list(whole_roots), list(half_roots))
        gammas = np.reshape([fit.parameters.theta[:rank] for fit in fits], (-1, rank))
        tail_parts = (multipliers @ gammas)[:, reported]
        theta = problem.mean.theta[reported] + tail_parts

        # 2. Summarise the residuals at each τ. Where the estimate is b, γ is zero.
        zero = np.zeros(problem.width if whole_roots else rank)
        parameters = [
            whole_roots[tau].parameters
            if tau in whole_roots
            else Parameters(tau, zero, Independence())
            for tau in spec.taus
        ]
        row_sums, level_squares, serial = self.panel.sum(partial(_residual_sums, parameters))
        expectiles = [
            self._expectile_statistics(tau, (whole_roots, half_roots), sums)
            for tau, sums in zip(spec.taus, row_sums, strict=True)
        ]

        effects = summarize_fixed_effects(problem, *serial, is_split=bool(half_roots))
        result = self.make_result(spec, basis, rank, theta, expectiles)
        if not spec.wants_covariance:
            return Fit(replace(result, extensions=(effects,)))

        add_bias = bias_later(problem, effects, basis, reported) if half_roots else None

        # 3. Sum the clusters' influences into the sandwich covariance.
        is_absorbed = problem.plan.absorbed is not None
        influence = WithinInfluence(rank, is_absorbed, fits, multipliers, reported)
        precision = self._precision(expectiles, level_squares)
        sandwich = Sandwich(self.panel, n_clusters, basis, influence, precision, columns=reported)
        leverage = self._summarize_leverage()
        reason = leverage.why_no_covariance(n_clusters, rank, self.is_exact)
        is_unsupported = np.array([bool(reason or expectile.failure) for expectile in expectiles])
        covariances = estimate_covariances(sandwich, spec.cov_type, is_unsupported)

        result = with_covariances(result, covariances, leverage, reason)

        # 4. If the units' levels were estimated, bound the bias that is left in the tails. The
        # first column of the panel is the constant.
        if add_bias is not None:
            constants = np.array([fit.theta[0] for fit in parameters])
            result, effects = add_bias(result, tail_parts, constants)
        return Fit(replace(result, extensions=(effects,)), influence)

    def leverage_design(self, result: Result) -> tuple[Panel, Array]:
        """Return the design of least squares within units, on which leverage is measured."""
        to_all_axes = np.eye(self.problem.rank)[self._reported]
        return self.problem.within, result.basis.term_rows @ to_all_axes

    def _summarize_leverage(self) -> LeverageSummary:
        """Return the leverage in least squares within units, restricted to the user's terms."""
        problem, reported = self.problem, self._reported
        term_rows = self._basis.term_rows @ np.eye(problem.rank)[reported]
        get_leverage = summarize_leverage_later(
            problem.within, term_rows, self.statistics.n_clusters, problem.rank
        )
        summary = get_leverage()
        leverage_one, leverages = summary.leverage_one, summary.leverages
        if leverage_one is not None:
            projector = leverage_one.projector[np.ix_(reported, reported)]
            leverage_one = LeverageOne(leverage_one.n_clusters, projector)
        if leverages is not None:
            leverages = leverages._replace(factors=leverages.factors[:, reported])
        return summary._replace(leverage_one=leverage_one, leverages=leverages)

    def _expectile_statistics(
        self, tau: float, regressions: Iterable[dict[float, Root]], sums: RowSums
    ) -> ExpectileStatistics:
        """Gather what is reported at one τ. It has failed if either regression failed there."""
        problem, n_rows = self.problem, self.statistics.n_rows
        roots = [by_tau[tau] for by_tau in regressions if tau != 0.5 and tau in by_tau]
        failures = [root.stop.value for root in roots if root.stop is not Stop.CONVERGED]
        n_absorbed = 0 if problem.plan.absorbed is None else problem.n_units - 1
        residual_df = max(n_rows - n_absorbed - problem.rank, 1)
        return ExpectileStatistics(
            tau=tau,
            correlation=Independence(),
            scale=0.0 if self.is_exact else sums.tilted_squares / residual_df,
            cic=np.nan,
            qic=np.nan,
            share_below=0.0 if self.is_exact else sums.weight_below / n_rows,
            n_beyond=sums.n_beyond,
            n_iter=max((root.n_iter for root in roots), default=1),
            failure=failures[0] if failures else None,
            safeguard=None,
        )

    def _precision(self, expectiles: Sequence[ExpectileStatistics], level_squares: float) -> Array:
        """Return a rough precision of θ, as (q, rank, rank), by which influences are ranked."""
        scales = np.array([expectile.scale for expectile in expectiles]).clip(1e-200)
        precision = np.eye(len(self._reported)) / scales[:, None, None]
        if self._basis.has_intercept:
            # The units' levels can be far apart, and must not decide the ranking.
            residual_squares = self.problem.mean.residual_norm**2
            precision[:, 0, 0] *= residual_squares / max(level_squares, residual_squares, 1e-300)
        return precision


def _reported_basis(problem: FixedEffectsProblem, has_intercept: bool) -> tuple[Basis, Array]:
    """Return the basis of the user's terms, and the positions of its axes among those of b.

    The crossed effects come before the terms, so the last axes belong to the terms alone. The
    constant's axis holds the level of an average unit at the terms' means.
    """
    full, n_dummies = problem.basis, problem.plan.n_columns
    terms = np.arange(1 + n_dummies, len(full.aliased))
    axes = np.arange(problem.rank - np.count_nonzero(~full.aliased[terms]), problem.rank)
    center, y_center = np.zeros(len(terms)), 0.0
    if has_intercept:
        center, y_center = np.append(0.0, problem.means[n_dummies:-1]), float(problem.means[-1])
        terms, axes = np.append(0, terms), np.append(0, axes)
    if not len(axes):
        raise ValueError(
            "No term varies within the fixed effects, so there is nothing to estimate. Add a term "
            "that does, or keep the intercept."
        )
    relations = full.relations[terms][:, np.isin(full.aliased.nonzero()[0], terms)]
    if has_intercept:
        relations[0] = 0.0
    basis = Basis(
        has_intercept,
        center,
        full.transform[np.ix_(terms, axes)],
        y_center,
        full.aliased[terms],
        relations,
        full.spread[terms],
        full.rounding,
    )
    return basis, axes


def _multipliers(taus: Sequence[float], whole_taus: list[float], half_taus: list[float]) -> Array:
    """Return the multiple of each regression's θ that is added to b at each τ, as (q, fits).

    The regressions are those of the whole residuals at `whole_taus`, and then those of the
    residuals centred in halves at `half_taus`. With halves the sum is 2γ − γ′, and else it is γ.
    """
    grid = np.array(taus)
    columns = [(2.0 if half_taus else 1.0) * (grid == tau) for tau in whole_taus]
    # γ′ is the fit at τ less the fit at 0.5, so the latter is added back at every other τ.
    columns += [1.0 * (grid != 0.5) if tau == 0.5 else -1.0 * (grid == tau) for tau in half_taus]
    return np.reshape(columns, (-1, len(grid))).T


def _residual_sums(
    fits: Sequence[Parameters], block: Block
) -> tuple[list[RowSums], float, tuple[float, float, Array]]:
    """Return each fit's row sums, the rows' sum of squared unit levels, and `serial_sums`."""
    fitted_columns = replace(block, X=block.X[: len(fits[0].theta)])
    levels = block.auxiliary[LEVEL]
    level_squares = float(block.clusters.weigh(levels) @ levels)
    return all_row_sums(fits, fitted_columns), level_squares, serial_sums(block)

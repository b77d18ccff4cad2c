"""The fixed-effects estimate b + 2γ − γ′, and each cluster's influence on it.

`problem.py` has the regressions that give b, γ and γ′. The result has only the user's terms, and
not the units' levels or the crossed effects. `bias.py` says how large a bias may be left in it.

A regression of the residuals of b has the influence B⁻¹(sᵢ + C·dᵢ⁰). Here dᵢ⁰ is the influence on
b, and the cross-derivative C = ∂S/∂b says how the regression's score moves with b. The influences
combine with the same multipliers as the estimates.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from sklearn_geee._core.basis import Basis
from sklearn_geee._core.blocks import Block
from sklearn_geee._core.correlation.base import Independence
from sklearn_geee._core.covariance import estimate_covariances
from sklearn_geee._core.equation import Equation, Parameters, RowSums, all_row_sums
from sklearn_geee._core.fit import Fit, Fitter, with_covariances
from sklearn_geee._core.influence import Influences, leave_one_out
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
from sklearn_geee._fixed_effects.problem import (
    HALF,
    LEVEL,
    FixedEffectsProblem,
    center_within,
    in_halves,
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
        fits = _residual_fits(problem, whole_roots, half_roots)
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
) -> tuple[list[RowSums], float, tuple[float, float, float, Array]]:
    """Return each fit's row sums, the rows' sum of squared unit levels, and `serial_sums`."""
    fitted_columns = replace(block, X=block.X[: len(fits[0].theta)])
    levels = block.auxiliary[LEVEL]
    level_squares = float(block.clusters.weigh(levels) @ levels)
    return all_row_sums(fits, fitted_columns), level_squares, serial_sums(block)


class ResidualFit(NamedTuple):
    """A regression of the residuals of b at one τ, with what its influence needs."""

    parameters: Parameters
    is_in_halves: bool  # whether the residuals are centred in each half of a unit's visits
    inverse: Array  # B⁻¹: (width, width)
    cross_derivative: Array  # C: (width, rank)

    def equation(self, block: Block) -> Equation:
        return Equation(self.parameters, in_halves(block) if self.is_in_halves else block)


class WithinInfluence(NamedTuple):
    """The `InfluenceFunction` of the estimate, on the blocks of `FixedEffectsProblem.panel`."""

    rank: int  # the length of b
    is_absorbed: bool  # whether any effect is absorbed
    fits: Sequence[ResidualFit]
    multipliers: Array  # (q, fits): the multiple of each fit that is added to b at each τ
    reported: Array  # the coordinates of b that belong to the user's terms

    def by_cluster(self, block: Block) -> Array:
        return self._standard(block, block.clusters.dot)[0]

    def by_row(self, block: Block) -> Array:
        return self._standard(block, np.multiply)[0]

    def with_leave_one_out(self, block: Block) -> Influences:
        """Return the standard influences and the leave-one-out ones.

        The latter are (B − Bᵢ)⁻¹(sᵢ + (C − Cᵢ)·dᵢ⁰), with the leave-one-out dᵢ⁰: deleting a cluster
        also removes its part Cᵢ of C.
        """
        standard, on_b = self._standard(block, block.clusters.dot)
        clusters, within = block.clusters, replace(block, X=block.X[: self.rank])
        factors = within.X[None], clusters.weigh(within.X)[None]
        on_b = leave_one_out(on_b, np.eye(self.rank), *factors, within)

        # This is how far each row's residual falls when b moves by its own cluster's dᵢ⁰.
        derivatives = partial(_residual_derivatives, block, self.rank, self.is_absorbed)
        shifts = {
            is_in_halves: (derivatives(is_in_halves) * on_b[:, clusters.cluster_of_row]).sum(axis=0)
            for is_in_halves in {fit.is_in_halves for fit in self.fits}
        }
        on_fits = []
        for fit in self.fits:
            equation = fit.equation(block)
            correction = clusters.weigh(equation.psi()) * shifts[fit.is_in_halves]  # for −Cᵢ·dᵢ⁰
            scores = clusters.dot(block.X, equation.row_scores() + correction)
            on_fit = fit.inverse @ (scores + fit.cross_derivative @ on_b)
            left, right = equation.factors()
            on_fits.append(leave_one_out(on_fit, fit.inverse, left[None], right[None], block))
        return Influences(standard, self._combine(on_b, on_fits))

    def _standard(self, block: Block, dot: Callable[[Array, Array], Array]) -> tuple[Array, Array]:
        """Return the influences on the estimate and on b.

        `dot(X, values)` multiplies the columns by the values, either row by row or summed over
        each cluster. The columns of b are orthonormal, so its dᵢ⁰ is simply Xᵢᵀrᵢ.
        """
        weigh = block.clusters.weigh
        on_b = dot(block.X[: self.rank], weigh(block.y))
        # The constant is the mean of the units' levels, so those influence it too.
        on_b[:1] += dot(block.X[:1], weigh(block.auxiliary[LEVEL]))
        on_fits = []
        for fit in self.fits:
            scores = dot(block.X, fit.equation(block).row_scores())
            on_fits.append(fit.inverse @ (scores + fit.cross_derivative @ on_b))
        return self._combine(on_b, on_fits), on_b

    def _combine(self, on_b: Array, on_fits: Sequence[Array]) -> Array:
        """Return the influence on b + 2γ − γ′ at every τ, as (q·reported, clusters or rows)."""
        combined = np.tile(on_b[self.reported], (len(self.multipliers), 1, 1))
        for multipliers, on_fit in zip(self.multipliers.T, on_fits, strict=True):
            for index in multipliers.nonzero()[0]:
                combined[index] += multipliers[index] * on_fit[self.reported]
        return combined.reshape(-1, combined.shape[-1])


def _residual_fits(
    problem: FixedEffectsProblem, whole_roots: dict[float, Root], half_roots: dict[float, Root]
) -> list[ResidualFit]:
    """Return B⁻¹ and C at each of the whole roots and then each of the half roots, in one pass."""
    roots = [(root, False) for root in whole_roots.values()]
    roots += [(root, True) for root in half_roots.values()]
    if not roots:
        return []
    parameters = [(root.parameters, is_in_halves) for root, is_in_halves in roots]
    is_absorbed = problem.plan.absorbed is not None
    sums = problem.panel.sum(partial(_cross_derivatives, parameters, problem.rank, is_absorbed))
    fits = []
    for (root, is_in_halves), cross_derivative in zip(roots, sums, strict=True):
        # B is I/2 at τ = 0.5. That also serves for a failed fit, which reports nothing.
        bread = np.eye(problem.width) / 2
        if root.matrices is not None and root.stop is Stop.CONVERGED:
            bread = root.matrices.bread
        inverse = np.linalg.inv(bread)
        fits.append(ResidualFit(root.parameters, is_in_halves, inverse, cross_derivative))
    return fits


def _cross_derivatives(
    fits: Sequence[tuple[Parameters, bool]], rank: int, is_absorbed: bool, block: Block
) -> list[Array]:
    """Return one block's part of C = Σ ψ·z·(∂r/∂b)ᵀ for each fit. z is a row of the design."""
    derivatives = {
        is_in_halves: _residual_derivatives(block, rank, is_absorbed, is_in_halves)
        for is_in_halves in {is_in_halves for _, is_in_halves in fits}
    }
    sums = []
    for parameters, is_in_halves in fits:
        psi = Equation(parameters, in_halves(block) if is_in_halves else block).psi()
        sums.append(-block.X @ (derivatives[is_in_halves] * block.clusters.weigh(psi)).T)
    return sums


def _residual_derivatives(block: Block, rank: int, is_absorbed: bool, is_in_halves: bool) -> Array:
    """Return −∂r/∂b for each row's residual r, as (rank, rows)."""
    if is_in_halves:
        return center_within(block.X[:rank], block.clusters.by_runs_of(block.auxiliary[HALF]))[0]
    derivatives = block.X[:rank].copy()
    if is_absorbed:  # The units' levels take up any change in the constant.
        derivatives[0] = 0.0
    return derivatives

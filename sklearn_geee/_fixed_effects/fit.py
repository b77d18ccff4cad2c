"""The fixed-effects fit: combine the regressions of `problem.py` into a result.

The result has only the user's terms. The units' levels and the crossed effects are not reported.

The split-panel correction leaves some bias toward the mean's slopes, which does not fall with the
number of units. So the result also says how large that bias may be.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from sklearn_geee._core.basis import Basis
from sklearn_geee._core.blocks import Block
from sklearn_geee._core.cluster_index import ClusterIndex
from sklearn_geee._core.correlation.base import Independence
from sklearn_geee._core.covariance import estimate_covariances
from sklearn_geee._core.equation import Parameters, RowSums, all_row_sums
from sklearn_geee._core.expectiles import normal_expectile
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
    NEGLIGIBLE_BIAS,
    find_spread_terms,
    find_unequal_effects,
    serial_sums,
    slope_sums_later,
    summarize_fixed_effects,
)
from sklearn_geee._fixed_effects.influence import WithinInfluence, make_residual_fits
from sklearn_geee._fixed_effects.problem import HALF, LEVEL, FixedEffectsProblem, units_of
from sklearn_geee._typing import Array

# The skew-corrected interval allows for the loss of at most this much of a tail's part.
_MAX_LOST = 0.6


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
        get_slope_sums = slope_sums_later(problem) if half_roots else None
        row_sums, level_squares, serial = self.panel.sum(partial(_residual_sums, parameters))
        expectiles = [
            self._expectile_statistics(tau, (whole_roots, half_roots), sums)
            for tau, sums in zip(spec.taus, row_sums, strict=True)
        ]

        effects = summarize_fixed_effects(problem, *serial, is_split=bool(half_roots))
        result = self.make_result(spec, basis, rank, theta, expectiles)
        if not spec.wants_covariance:
            return Fit(replace(result, extensions=(effects,)))

        rho = effects.serial_correlation
        rho = rho if _is_correlated(rho, result.n_rows, problem.n_units) else 0.0
        get_profiles = self.panel.sum_later(partial(_profile_sums, rho, rank))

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

        # 4. If the units' levels were estimated, bound the bias that is left in the tails, and look
        # for effects that differ between units. The first column of the panel is the constant.
        if get_slope_sums is not None:
            constants = np.array([fit.theta[0] for fit in parameters])
            standardized = constants / problem.mean.residual_norm
            lost = _lost_proportions(result.taus, standardized, effects.effective_visits)
            result = _with_remaining_bias(result, tail_parts, lost)
            unequal = find_unequal_effects(
                problem, result, get_slope_sums(), standardized, effects.serial_correlation
            )
            effects = effects._replace(unequal_effects=unequal)
            expectiles_of_residuals = constants / np.sqrt(result.n_rows)
            biases = _centering_biases(result, reported, expectiles_of_residuals, *get_profiles())
            effects = effects._replace(centering_biases=biases)
            if capped := tuple(result.taus[(lost == _MAX_LOST) & (result.taus != 0.5)].tolist()):
                spread_terms = find_spread_terms(problem, result)
                effects = effects._replace(capped_taus=capped, spread_terms=spread_terms)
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


def _lost_proportions(taus: Array, standardized: Array, effective_visits: float) -> Array:
    """Return L, the proportion of the tail's part β(τ) − β(0.5) that may be lost, as (q,).

        L = min(0.6, κ³/W),    κ = max(1, |e(normal)| / |e(residuals)|)

    W is `effective_visits`, and e(residuals) is `standardized`: the residuals' expectile at each τ,
    over their standard deviation. κ exceeds 1 in the short tail of skewed errors, where the error
    in a unit's level is large beside the tail's own spread.
    """
    normal = np.array([normal_expectile(tau) for tau in taus])
    kappa = np.maximum(1, abs(normal) / abs(standardized).clip(1e-12))
    return np.minimum(_MAX_LOST, kappa**3 / effective_visits)


def _with_remaining_bias(result: Result, tail_parts: Array, lost: Array) -> Result:
    """Add the bias that may be left. `tail_parts` is θ − b, as (q, rank), and `lost` is L, as (q,).

    A slope's tail part may be too small by L/(1 − L) times its estimate. The correction does remove
    the constant's first-order bias, which leaves up to about L² times its tail part, of either
    sign. So half of that counts as a further standard deviation in the skew-corrected interval.
    """
    factors = np.outer(lost / (1 - lost), np.ones(tail_parts.shape[1]))
    if result.basis.has_intercept:
        factors[:, 0] = 0.0
        of_constant = np.zeros(tail_parts.shape)
        of_constant[:, 0] = lost**2 * tail_parts[:, 0] / 2
        covariance = result.skew_corrected().covariance + np.outer(of_constant, of_constant)
        result = replace(result, observed_covariance=covariance)
    return replace(result, remaining_bias=-factors * tail_parts, remaining_bias_factors=factors)


def _is_correlated(rho: float, n_rows: int, n_units: int) -> bool:
    """Return whether the estimate of ρ is more than three standard errors above zero.

    With independent errors, its standard error is about 1/√(rows − 2·units). It lies on a grid, so
    it may have been rounded up by 0.01.
    """
    return bool((rho - 0.01) * np.sqrt(max(n_rows - 2 * n_units, 0)) > 3)


def _centered_variances(rho: float, groups: ClusterIndex) -> Array:
    """Return each row's variance when AR(1) errors of variance 1 are centred within the groups.

    It is 1 − 2cₜ + mean(c), where cₜ is the mean of ρ^|t − s| over the group's visits s.
    """
    group = groups.cluster_of_row
    visit, size = np.arange(len(group)) - groups.starts[group], groups.sizes[group]
    powers = rho ** np.arange(groups.sizes.max(initial=0) + 1)
    c = (1 + rho - powers[visit + 1] - powers[size - visit]) / ((1 - rho) * size)
    return (1 - 2 * c + (groups.sum(c) / groups.sizes)[group]).clip(0)


def _profile_sums(rho: float, rank: int, block: Block) -> tuple[Array, float]:
    """Regress the profile of spreads 2d − d′ on the design, and also return Σ w·d².

    d and d′ are the standard deviations of AR(1) errors centred in a unit and in its halves. The
    coefficients have the shape (rank,). Even at ρ = 0 the profile is not flat if the halves differ
    in length.
    """
    units = units_of(block)
    halves = units.by_runs_of(block.auxiliary[HALF])
    whole, half = _centered_variances(rho, units), _centered_variances(rho, halves)
    # Rows at one time have no order, so each gets the mean of their values.
    periods = units.by_runs_of(
        np.append(0, (np.diff(units.times) != 0) | (units.linked == 0)).cumsum()
    )
    rows = np.vstack([2 * np.sqrt(whole) - np.sqrt(half), whole])
    rows = units.weigh((periods.sum(rows) / periods.sizes)[:, periods.cluster_of_row])
    return block.X[:rank] @ rows[0], float(rows[1].sum())


def _centering_biases(
    result: Result, reported: Array, expectiles: Array, profiles: Array, squares: float
) -> tuple[tuple[int, float, float], ...]:
    """Return `FixedEffectsFit.centering_biases`, given the totals of `_profile_sums`.

    A slope's bias is about e·a/√mean(d²). Here e is the residuals' expectile at each τ, given as
    `expectiles`, and a is the term's coefficient in the regression of 2d − d′ on the design.
    """
    slopes = profiles[reported] @ result.basis.transform.T / np.sqrt(squares / result.n_rows)
    biases = np.outer(expectiles, slopes)
    _, std_errors = result.term_estimates()
    matters = abs(biases) > NEGLIGIBLE_BIAS * std_errors
    matters[:, : int(result.basis.has_intercept)] = False
    matters[result.taus == 0.5] = False
    return tuple(
        (int(j), float(result.taus[k]), float(biases[k, j])) for k, j in np.argwhere(matters)
    )


def _residual_sums(
    fits: Sequence[Parameters], block: Block
) -> tuple[list[RowSums], float, tuple[float, float, Array]]:
    """Return each fit's row sums, the rows' sum of squared unit levels, and `serial_sums`."""
    fitted_columns = replace(block, X=block.X[: len(fits[0].theta)])
    levels = block.auxiliary[LEVEL]
    level_squares = float(block.clusters.weigh(levels) @ levels)
    return all_row_sums(fits, fitted_columns), level_squares, serial_sums(block)

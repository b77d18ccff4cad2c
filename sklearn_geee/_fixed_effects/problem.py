"""The regressions behind the fixed-effects estimate b + 2γ − γ′.

b is least squares within units. γ is the expectile regression of its residuals, as in the two-step
estimator of Canay (2011). γ′ is that of the same residuals centred in each half of a unit's visits,
less its value at τ = 0.5. Taking 2γ − γ′ is the split-panel bias correction of Dhaene and Jochmans
(2015). docs/method.md gives the steps.
"""

from dataclasses import replace
from functools import partial
from math import sqrt

import numpy as np

from sklearn_geee._core.basis import Basis, orthonormalize
from sklearn_geee._core.blocks import Block
from sklearn_geee._core.cluster_index import ClusterIndex
from sklearn_geee._core.correlation.base import Independence
from sklearn_geee._core.covariance import COVARIANCE_TYPES
from sklearn_geee._core.equation import Parameters
from sklearn_geee._core.panel import Panel
from sklearn_geee._core.panel_statistics import PanelStatistics
from sklearn_geee._core.solver.iteration import Root, Stop
from sklearn_geee._core.solver.problem import Problem, fit_mean
from sklearn_geee._core.solver.solve import solve_equation, solve_independence
from sklearn_geee._core.specification import Specification
from sklearn_geee._fixed_effects.absorption import EFFECT_CODES, UNIT, AbsorptionPlan
from sklearn_geee._typing import Array

# Keys in `Block.auxiliary` of the residuals' panel: the level of each row's unit, the number of its
# half of that unit's visits, its residual centred in that half, and the number of its period.
LEVEL, HALF, HALF_RESIDUAL, PERIOD = "unit level", "half", "residual in half", "period"

# The units' means count as constant if they vary by less than this, relative to the column's size.
_NO_VARIATION = 1e-10
# The fit warns if more than this proportion of the rows is in units that cannot be cut in halves.
_MAX_UNCUT = 0.1
_MANY_ROWS = 20  # A unit with more rows than this has little bias to correct.


class FixedEffectsProblem:
    """Least squares within units, and a panel on which to regress its residuals.

    Attributes
    ----------
    within : Panel
        The crossed effects' dummies, the terms and the response, centred within the absorbed units.
    basis : Basis
        The orthonormal basis of `within`. It has `rank` columns: a constant, the crossed effects,
        and then the terms.
    mean : MeanFit
        Least squares on `within`. Its θ is b.
    panel : Panel
        The residuals of b as the response, with `width` orthonormal columns. They are those of
        `basis` and, if some τ is not 0.5, the units' means of the dummies and the terms.
    means : ndarray of shape (dummies + terms + 1,)
        The overall mean of each column, with that of the response last.
    to_unit_means : ndarray of shape (dummies + terms, width − rank)
        The map from the last columns of `panel` back to the units' means, less `means`.
    n_rows_given : int
        The number of rows before the singletons were dropped.
    """

    def __init__(
        self, panel: Panel, statistics: PanelStatistics, spec: Specification, plan: AbsorptionPlan
    ) -> None:
        self.plan, self.n_rows_given = plan, statistics.n_rows
        arranged = panel.derive(plan.arrange)
        if (totals := arranged.sum(partial(_totals, plan))) is None:
            raise ValueError(
                "Every unit has one row, so the fixed effects explain everything. Use a fixed "
                "effect whose levels each have several rows."
            )
        self.n_units, total_weight, column_sums, column_squares = totals
        self.statistics, self.means = PanelStatistics(arranged), column_sums / total_weight
        n_rows = self.statistics.n_rows

        self.within = arranged.derive(partial(_within_block, plan))
        rounding = spec.rounding
        if rounding is not None:  # The dummies are exact.
            rounding = np.append(np.zeros(plan.n_columns), rounding)
        self.basis, _ = orthonormalize(
            self.within,
            True,
            rounding=rounding,
            references=[
                term + plan.n_columns + (not spec.has_intercept) for term in spec.references
            ],
            # Centring within units shrinks a column, but not its rounding error.
            magnitudes=np.sqrt(column_squares[:-1] / total_weight),
        )
        self.rank = self.basis.transform.shape[1]
        self.mean = fit_mean(self.within, spec.family, self.rank, None)

        between = self.to_unit_means = np.empty((len(self.means) - 1, 0))
        if self._tail_taus(spec) and plan.absorbed is not None:
            scatter = arranged.sum(partial(_between_scatter, plan, self.means))
            between = _between_transform(scatter / total_weight, self.means, self.basis)
            self.to_unit_means = scatter / total_weight @ between * sqrt(n_rows)
        self.width = self.rank + between.shape[1]
        self.panel = arranged.derive(
            partial(
                _residual_block,
                plan=plan,
                basis=self.basis,
                between=between / sqrt(n_rows),
                means=self.means,
                b=self.mean.theta,
                mean_weight=total_weight / n_rows,
            )
        )

    @property
    def n_periods(self) -> int:
        """The number of levels of the effect that stands for the periods, or 1 if there is none."""
        effect = _period_effect(self.plan)
        return 1 if effect is None else len(self.plan.crossed[effect])

    def solve_residuals(self, spec: Specification) -> tuple[dict[float, Root], dict[float, Root]]:
        """Return the roots behind γ and those behind γ′, each by τ and with its exact B.

        Both are empty if b is the estimate at every τ. The second is also empty if no effect is
        absorbed. Otherwise it has a root at τ = 0.5 too, which γ′ is measured from.
        """
        if not (taus := self._tail_taus(spec)):
            return {}, {}
        spec = replace(spec, taus=taus, cov_type="robust")
        whole_roots, _ = self._solve(self.panel, spec)
        if self.plan.absorbed is None:
            return whole_roots, {}
        half_roots, least_squares = self._solve(self.panel.derive(in_halves), spec)
        half_roots[0.5] = Root(Parameters(0.5, least_squares, Independence()), 0, Stop.CONVERGED)
        return whole_roots, half_roots

    def _tail_taus(self, spec: Specification) -> tuple[float, ...]:
        """Return the τ at which the estimate is not b: all but 0.5, or none if b fits exactly."""
        return tuple(tau for tau in spec.taus if tau != 0.5) if self.mean.residual_norm else ()

    def _solve(self, panel: Panel, spec: Specification) -> tuple[dict[float, Root], Array]:
        """Regress the response of `panel`. Return the root at each τ, and θ of least squares."""
        transform = np.eye(self.width)  # The columns are orthonormal already.
        transform[0, 0] = 1 / sqrt(self.statistics.n_rows)
        basis = replace(Basis.empty(self.width, True), transform=transform)
        problem = Problem(panel, self.statistics, spec, basis)
        solve_equation(problem, spec)  # On a large panel, this warm-starts from a subsample.
        roots = dict(zip(spec.taus, solve_independence(problem, spec), strict=True))
        return roots, problem.mean.theta


def time_messages(
    plan: AbsorptionPlan, panel: Panel, spec: Specification, has_time: bool
) -> list[str]:
    """Return a message for each way in which the fit depends on times that are absent or in doubt.

    The times matter to two-way clustering, and to the halves of the units away from τ = 0.5.
    """
    messages = []
    if plan.period_doubt and COVARIANCE_TYPES[spec.cov_type].clusters_by_time:
        messages.append(
            f"{plan.period_doubt}The two-way standard errors depend on the time. Set time_column."
        )
    if plan.absorbed is None or all(tau == 0.5 for tau in spec.taus):
        return messages
    n_rows, n_in_pairs, n_uncut = panel.sum(partial(_count_by_halves, plan))
    doubt = plan.order_doubt or ""
    if not has_time and plan.time_effect is None:
        doubt += "No times were given, so each unit's rows are assumed to be in time order. "
    if doubt and n_in_pairs < n_rows:  # Two rows make the same halves in either order.
        messages.append(
            f"{doubt}Away from tau=0.5 the estimates depend on the order of the visits, because "
            "the bias correction splits them into an earlier and a later half. Set time_column."
        )
    if n_uncut > _MAX_UNCUT * n_rows:
        unit = plan.names[plan.absorbed]
        messages.append(
            f"{n_uncut / n_rows:.0%} of the rows are in small units of {unit!r} "
            "that have a single time, and so no earlier and later half. Away from tau=0.5 their "
            "bias toward the mean's slopes is not corrected. Set time_column to a column that "
            "orders each unit's rows, or to random numbers if they have no order."
        )
    return messages


def _count_by_halves(plan: AbsorptionPlan, block: Block) -> tuple[int, int, int]:
    """Count the fitted rows, those in units of two rows, and those in small units with one time."""
    unit, times = plan._units(block), plan._times(block)
    sizes = np.bincount(unit)
    some_time = np.zeros(len(sizes))
    some_time[unit] = times
    is_uncut = (np.bincount(unit, times != some_time[unit]) == 0) & (sizes <= _MANY_ROWS)
    is_fitted = sizes > 1
    return int(sizes @ is_fitted), int(sizes @ (sizes == 2)), int(sizes @ (is_fitted & is_uncut))


def in_halves(block: Block) -> Block:
    """Return the block with the residuals centred in each half of a unit as its response."""
    return replace(block, y=block.auxiliary[HALF_RESIDUAL])


def units_of(block: Block) -> ClusterIndex:
    """Return an index of the block's rows in which each unit is a cluster."""
    return block.clusters.by_runs_of(block.auxiliary[UNIT])


def periods_of(units: ClusterIndex) -> ClusterIndex:
    """Return an index of the same rows, in which a unit's rows at one time are a cluster."""
    is_new = (np.diff(units.times) != 0) | (units.linked == 0)
    return units.by_runs_of(np.append(0, is_new).cumsum())


def lag_products(values: Array, units: ClusterIndex, periods: ClusterIndex) -> Array:
    """Return Σ vₜvₜ₊₁ in each unit.

    Rows at one time have no order, so each product is its mean over all their orders.
    """
    totals = periods.sum(values)
    means = totals / periods.sizes
    products = (totals**2 - periods.sum(values**2)) / periods.sizes
    products[:-1] += means[:-1] * means[1:] * units.linked[periods.ends[:-1]]
    return np.bincount(units.cluster_of_row[periods.starts], products)


def center_within(values: Array, groups: ClusterIndex) -> tuple[Array, Array]:
    """Return the values less the mean of their group, and those means.

    Each group's first value is subtracted first, so that a constant becomes exactly zero.
    """
    first = values[..., groups.starts]
    centered = values - first.repeat(groups.sizes, axis=-1)
    remainder = groups.means(centered)
    centered -= remainder.repeat(groups.sizes, axis=-1)
    return centered, first + remainder


def _columns(plan: AbsorptionPlan, block: Block) -> Array:
    """Stack the crossed effects' dummies, the terms, and the response less its offset."""
    y = block.y if block.offset is None else block.y - block.offset
    return np.vstack([*plan.dummies(block), block.X, y])


def _totals(plan: AbsorptionPlan, block: Block) -> tuple[int, float, Array, Array]:
    """Return the number of units, the total weight, and Σ w·x and Σ w·x² for each column."""
    weights, columns = block.clusters.row_weights, _columns(plan, block)
    squares = np.einsum("ij,ij,j->i", columns, columns, weights)
    return len(units_of(block).sizes), weights.sum(), columns @ weights, squares


def _halves(units: ClusterIndex) -> Array:
    """Return 2u for each row in the earlier half of unit u, and 2u + 1 for each in the later.

    A unit is cut at the change of time that is nearest to its middle, or the earlier of two such.
    So rows at one time stay together, and their order does not matter. A unit whose rows all have
    the same time is not cut.
    """
    unit = units.cluster_of_row
    visit, size = np.arange(len(unit)) - units.starts[unit], units.sizes[unit]
    can_cut = (visit == 0) | (np.diff(units.times, prepend=0.0) != 0)
    rank = np.where(can_cut, abs(2 * visit - size) * size + visit, size * (size + 1))
    cut = np.minimum.reduceat(rank, units.starts) % units.sizes
    return 2 * unit + (visit >= cut[unit])


def _period_effect(plan: AbsorptionPlan) -> int | None:
    """Return the effect that stands for the time, or else the crossed effect with most levels."""
    if plan.time_effect is not None:
        return plan.time_effect
    return max(plan.crossed, key=lambda effect: len(plan.crossed[effect]), default=None)


def _period_numbers(plan: AbsorptionPlan, block: Block) -> Array:
    """Return each row's level of the `_period_effect`, counted from zero."""
    if (effect := _period_effect(plan)) is None:
        return np.zeros(len(block.y), dtype=np.int16)
    codes = block.auxiliary[EFFECT_CODES][effect]
    return plan.crossed[effect].searchsorted(codes).astype(np.int16)


def _within_block(plan: AbsorptionPlan, block: Block) -> Block:
    """Add the dummies to a block and, if an effect is absorbed, centre it within the units."""
    columns = _columns(plan, block)
    if plan.absorbed is not None:
        columns, _ = center_within(columns, units_of(block))
    return Block(columns[:-1], columns[-1], block.clusters)


def _between_scatter(plan: AbsorptionPlan, means: Array, block: Block) -> Array:
    """Return Σ wᵤ(x̄ᵤ − x̄)(x̄ᵤ − x̄)ᵀ over the units, where wᵤ is a unit's total weight."""
    units = units_of(block)
    deviations = units.means(_columns(plan, block)[:-1]) - means[:-1, None]
    return deviations * units.sum(units.row_weights) @ deviations.T


def _between_transform(covariance: Array, means: Array, within: Basis) -> Array:
    """Return the map from the units' means to uncorrelated columns of variance 1 that span them.

    `covariance` is that of the units' means. The map has the shape (columns, their rank), and
    leaves out the columns that are aliased within units.
    """
    std = np.sqrt(covariance.diagonal())
    column_sizes = np.hypot(means[:-1], within.spread[1:])
    varies = ~within.aliased[1:] & (std > max(_NO_VARIATION, within.rounding) * column_sizes)
    correlation = covariance / np.outer(std, std).clip(1e-300)
    variances, axes = np.linalg.eigh(correlation[np.ix_(varies, varies)])
    is_kept = variances > _NO_VARIATION
    transform = np.zeros((len(std), is_kept.sum()))
    transform[varies] = axes[:, is_kept] / np.sqrt(variances[is_kept]) / std[varies, None]
    return transform


def _residual_block(
    block: Block,
    *,
    plan: AbsorptionPlan,
    basis: Basis,
    between: Array,
    means: Array,
    b: Array,
    mean_weight: float,
) -> Block:
    """Turn an arranged block into one of `FixedEffectsProblem.panel`.

    `basis` orthonormalises the variation within units, and `between` that of the units' means.
    """
    columns, units = _columns(plan, block), units_of(block)
    deviations = np.zeros((len(columns), len(units.sizes)))  # of the units' means from `means`
    if plan.absorbed is not None:
        columns, unit_means = center_within(columns, units)
        deviations = unit_means - means[:, None]

    rank, transform = len(b), basis.transform
    X = np.empty((rank + between.shape[1], len(block.y)))
    np.dot(transform[1:].T, columns[:-1], out=X[:rank])
    X[:rank] += (transform[0] - basis.center @ transform)[:, None]
    X[rank:] = (between.T @ deviations[:-1]).repeat(units.sizes, axis=1)
    residuals = columns[-1] - basis.y_center - b @ X[:rank]

    slopes = transform[1:] @ b
    if basis.aliased[1 : 1 + plan.n_columns].any():
        # How a level divides between the unit and the crossed effects is then arbitrary.
        slopes[: plan.n_columns] = 0.0
    unit_levels = deviations[-1] - slopes @ deviations[:-1]
    half = _halves(units)
    auxiliary = {
        UNIT: block.auxiliary[UNIT],
        LEVEL: unit_levels[units.cluster_of_row],
        HALF: half,
        PERIOD: _period_numbers(plan, block),
        HALF_RESIDUAL: center_within(residuals, units.by_runs_of(half))[0],
    }
    return Block(X, residuals, block.clusters.normalized(mean_weight), auxiliary=auxiliary)

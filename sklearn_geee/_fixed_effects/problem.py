"""The fits behind the fixed-effects estimate b + 2γ − γ′, as docs/method.md describes them.

b is least squares within units. γ is the expectile regression of its residuals, and γ′ that of the
same residuals centred in each half of a unit's visits, less its value at τ = 0.5.
"""

from dataclasses import replace
from functools import partial
from math import sqrt
from typing import NamedTuple

import numpy as np

from sklearn_geee._core.basis import Basis, orthonormalize
from sklearn_geee._core.blocks import Block
from sklearn_geee._core.cluster_index import ClusterIndex
from sklearn_geee._core.panel import Panel
from sklearn_geee._core.panel_statistics import PanelStatistics
from sklearn_geee._core.solver.iteration import Root
from sklearn_geee._core.solver.problem import Problem, fit_mean
from sklearn_geee._core.solver.solve import solve_equation, solve_independence
from sklearn_geee._core.specification import Specification
from sklearn_geee._fixed_effects.absorption import UNIT, AbsorptionPlan
from sklearn_geee._typing import Array

# Keys in `Block.auxiliary` of the residuals' panel: the level of each row's unit, the number of its
# half of that unit's visits, and its residual centred in that half.
LEVEL, HALF, HALF_RESIDUAL = "unit level", "half", "residual in half"
_NO_VARIATION = 1e-10  # of the units' means, as a share of a column's size


class FixedEffectsProblem:
    """Least squares within units, and a panel with its residuals as the response.

    The columns of that panel are orthonormal: a constant, the variation within units of the crossed
    effects and then of the terms, and, if a tail is wanted, the units' means of all those.
    """

    def __init__(
        self,
        panel: Panel,
        statistics: PanelStatistics,
        spec: Specification,
        absorption: AbsorptionPlan,
    ) -> None:
        self.absorption, self.n_rows_given = absorption, statistics.n_rows
        source = panel.derive(absorption.arranged)
        if (totals := source.sum(partial(_totals, absorption))) is None:
            raise ValueError(
                "Every unit has one row, so the fixed effects explain everything. Name the unit "
                "that is seen several times."
            )
        self.statistics = PanelStatistics(source)
        self.n_units, self.means = int(totals[0]), totals[2:] / totals[1]  # the response is last

        self.within = source.derive(partial(_within, absorption))
        rounding = spec.rounding
        if rounding is not None:
            rounding = np.append(np.zeros(absorption.n_columns), rounding)
        self.basis, _ = orthonormalize(self.within, True, rounding=rounding)
        self.rank = self.basis.transform.shape[1]
        self.mean = fit_mean(self.within, spec.family, self.rank, None)

        has_tails = any(tau != 0.5 for tau in spec.taus) and bool(self.mean.residual_norm)
        between = np.empty((len(self.means) - 1, 0))
        if has_tails and absorption.absorbed is not None:
            scatter = source.sum(partial(_between_scatter, absorption, self.means))
            between = _between_axes(scatter / totals[1], self.means, self.basis)
        design = _Design(
            absorption,
            self.basis,
            self.means,
            self.mean.theta,
            totals[1] / self.statistics.n_rows,
            between / sqrt(self.statistics.n_rows),
        )
        self.panel = source.derive(design.of)
        self._width = self.rank + between.shape[1]

    def tails(self, spec: Specification) -> list["Tail"]:
        """The fits of the residuals and, if a unit is absorbed, of those centred in each half."""
        taus = tuple(tau for tau in spec.taus if tau != 0.5)
        if not taus or not self.mean.residual_norm:
            return []
        spec = replace(spec, taus=taus, cov_type="robust")
        found = [self._tail(self.panel, spec)]
        if self.absorption.absorbed is not None:
            found.append(self._tail(self.panel.derive(in_halves), spec))
        return found

    def _tail(self, panel: Panel, spec: Specification) -> "Tail":
        identity = np.eye(self._width)
        identity[0, 0] = 1 / sqrt(self.statistics.n_rows)
        basis = replace(Basis.empty(self._width, True), transform=identity)
        problem = Problem(panel, self.statistics, spec, basis)
        solve_equation(problem, spec)  # which takes the short road if the panel is large
        roots = dict(zip(spec.taus, solve_independence(problem, spec), strict=True))
        return Tail(roots, problem.mean.theta)


class Tail(NamedTuple):
    roots: dict[float, Root]  # by τ, with their exact B
    mean: Array  # θ at τ = 0.5


def in_halves(block: Block) -> Block:
    """With the residuals that are centred in each half of a unit's visits as the response."""
    return replace(block, y=block.auxiliary[HALF_RESIDUAL])


def center_within(values: Array, runs: ClusterIndex) -> tuple[Array, Array]:
    """Less the mean of each run, and those means. What never changes becomes exactly zero."""
    first = values[..., runs.starts]
    within = values - first.repeat(runs.sizes, axis=-1)
    rest = runs.means(within)
    within -= rest.repeat(runs.sizes, axis=-1)
    return within, first + rest


def _columns(absorption: AbsorptionPlan, block: Block) -> Array:
    """The crossed effects' dummies, the terms and the response."""
    y = block.y if block.offset is None else block.y - block.offset
    return np.vstack([*absorption.dummies(block), block.X, y])


def units_of(block: Block) -> ClusterIndex:
    return block.clusters.by_runs_of(block.auxiliary[UNIT])


def _totals(absorption: AbsorptionPlan, block: Block) -> Array:
    """The number of units, the weight, and the weighted sum of each column."""
    weights = block.clusters.row_weights
    return np.append(
        [len(units_of(block).sizes), weights.sum()], _columns(absorption, block) @ weights
    )


def _within(absorption: AbsorptionPlan, block: Block) -> Block:
    columns = _columns(absorption, block)
    if absorption.absorbed is not None:
        columns, _ = center_within(columns, units_of(block))
    return Block(columns[:-1], columns[-1], block.clusters)


def _between_scatter(absorption: AbsorptionPlan, means: Array, block: Block) -> Array:
    units = units_of(block)
    apart = units.means(_columns(absorption, block)[:-1]) - means[:-1, None]
    return apart * units.sum(units.row_weights) @ apart.T


def _between_axes(covariance: Array, means: Array, within: Basis) -> Array:
    """From the units' means to uncorrelated columns of unit variance that span them."""
    std = np.sqrt(covariance.diagonal())
    varies = ~within.aliased[1:] & (std > _NO_VARIATION * np.hypot(means[:-1], within.spread[1:]))
    variances, axes = np.linalg.eigh(
        (covariance / np.outer(std, std).clip(1e-300))[np.ix_(varies, varies)]
    )
    is_kept = variances > _NO_VARIATION
    found = np.zeros((len(std), is_kept.sum()))
    found[varies] = axes[:, is_kept] / np.sqrt(variances[is_kept]) / std[varies, None]
    return found


class _Design(NamedTuple):
    absorption: AbsorptionPlan
    basis: Basis  # of the variation within units
    means: Array  # of the columns and the response
    theta: Array  # b
    mean_weight: float
    between: Array  # from the units' means to orthonormal columns

    def of(self, block: Block) -> Block:
        columns, units = _columns(self.absorption, block), units_of(block)
        apart = np.zeros((len(columns), len(units.sizes)))
        if self.absorption.absorbed is not None:
            columns, unit_means = center_within(columns, units)
            apart = unit_means - self.means[:, None]
        rank, transform = len(self.theta), self.basis.transform
        X = np.empty((rank + self.between.shape[1], len(block.y)))
        np.dot(transform[1:].T, columns[:-1], out=X[:rank])
        X[:rank] += (transform[0] - self.basis.center @ transform)[:, None]
        X[rank:] = (self.between.T @ apart[:-1]).repeat(units.sizes, axis=1)
        residuals = columns[-1] - self.basis.y_center - self.theta @ X[:rank]

        auxiliary = {UNIT: block.auxiliary[UNIT]}
        auxiliary[LEVEL] = (apart[-1] - transform[1:] @ self.theta @ apart[:-1])[units.owner]
        place = np.arange(len(residuals)) - units.starts[units.owner]
        auxiliary[HALF] = 2 * units.owner + (place >= units.sizes[units.owner] // 2)
        auxiliary[HALF_RESIDUAL] = center_within(residuals, units.by_runs_of(auxiliary[HALF]))[0]
        return Block(X, residuals, block.clusters.normalized(self.mean_weight), auxiliary=auxiliary)

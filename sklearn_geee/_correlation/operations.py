"""What the other folders do with a working correlation, be it built in or the user's own."""

from collections.abc import Sequence

import numpy as np

from sklearn_geee._correlation import kernels
from sklearn_geee._correlation.ar1 import AR1
from sklearn_geee._correlation.contract import Fixed, WorkingCorrelation
from sklearn_geee._correlation.independence import Independence
from sklearn_geee._correlation.matrices import solve_weighted
from sklearn_geee._correlation.stationary import Stationary
from sklearn_geee._correlation.unstructured import Unstructured
from sklearn_geee._correlation.views import Clusters, Moments, Schedule
from sklearn_geee._panel.blocks import Block, pick
from sklearn_geee._panel.census import Census
from sklearn_geee._panel.layout import Layout
from sklearn_geee._typing import Array


def prepare(structure: WorkingCorrelation, census: Census) -> WorkingCorrelation:
    return structure.prepare(Schedule(census))


def sums(structure: WorkingCorrelation, residuals: Array, layout: Layout) -> Array:
    return structure.sums(residuals, Clusters._of(layout))


def estimate(
    structure: WorkingCorrelation, totals: Array, scale: float, n_terms: int, census: Census
) -> WorkingCorrelation:
    return structure.estimate(Moments(totals, scale, n_terms, Schedule(census)))


def shrink(structure: WorkingCorrelation, floor: float, census: Census) -> WorkingCorrelation:
    return structure.shrink(floor, Schedule(census))


def solve(
    structure: WorkingCorrelation, values: Array, layout: Layout, weights: Array | None = None
) -> Array:
    """R⁻¹ applied along the last axis, with `weights` on its innovations if they are given."""
    if weights is not None and type(structure) is Independence:
        return values * weights
    if weights is not None:
        return solve_weighted(structure.matrix(layout.visits[0]), values, weights, layout)
    if kernel := kernels.SOLVE.get(type(structure)):
        return kernel(structure, values, layout)
    return structure.solve(values, Clusters._of(layout))


def products(structure: WorkingCorrelation, block: Block, rows: Array) -> tuple[Array, Array]:
    """XᵀR⁻¹WX, and XᵀR⁻¹WDX where D picks `rows`, for a block with no dropout weights."""
    kernel = kernels.PRODUCTS.get(type(structure))
    if kernel and (found := kernel(structure, block, rows)):
        return found
    solved = solve(structure, block.X, block.layout)
    over_rows = kernels.over_rows(pick(solved, rows), pick(block.X, rows), block.layout, rows)
    return np.dot(solved, block.layout.weigh(block.X).T), over_rows


def unstructured_at(visits: Array) -> Unstructured:
    """A structure that is ready to estimate the correlation of each pair of `visits`."""
    return Unstructured._of(None, visits)


def is_zero(structure: WorkingCorrelation) -> bool:
    """Whether an estimate came out as exactly zero, which only a fallback does."""
    alpha = getattr(structure, "alpha", None)
    return isinstance(alpha, float | tuple) and not np.any(alpha)


def holds_visits_apart(structure: WorkingCorrelation) -> bool:
    return isinstance(structure, AR1) and structure.limit is not None


def was_shrunk(structure: WorkingCorrelation, floor: float) -> bool:
    """Whether a structure that `shrink` changed had more done to it than visits held apart."""
    return not isinstance(structure, AR1) or structure._is_at(floor)


def can_take_planned_times(structures: Sequence[WorkingCorrelation]) -> bool:
    """Whether some of them use the times, and none was given a step or times of the user's own."""
    timed = [structure for structure in structures if structure.uses_time]
    return bool(timed) and all(
        type(one) in (AR1, Stationary, Unstructured, Fixed)
        and getattr(one, "step", None) is None
        and getattr(one, "times", None) is None
        for one in timed
    )

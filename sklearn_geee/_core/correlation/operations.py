"""From the `correlation` parameter to a structure, and from a structure to its name.

Fast forms of what the structures define plainly. Tests hold each to its plain form.

They are looked up by exact type, so that a user's subclass never gets its parent's shortcut.

What the other folders do with a working correlation, be it built in or the user's own.
"""

from collections.abc import Callable, Sequence

import numpy as np

from sklearn_geee._checks import check_option
from sklearn_geee._core.blocks import Block, take_rows
from sklearn_geee._core.cluster_index import ClusterIndex
from sklearn_geee._core.correlation.ar1 import AR1, fast_ar1_products, fast_ar1_solve
from sklearn_geee._core.correlation.base import (
    Clusters,
    Fixed,
    Independence,
    Moments,
    Schedule,
    WorkingCorrelation,
    product_over_rows,
)
from sklearn_geee._core.correlation.exchangeable import (
    Exchangeable,
    fast_exchangeable_products,
    fast_exchangeable_solve,
)
from sklearn_geee._core.correlation.matrices import solve_weighted
from sklearn_geee._core.correlation.nested import Nested
from sklearn_geee._core.correlation.stationary import Stationary
from sklearn_geee._core.correlation.unstructured import Unstructured
from sklearn_geee._core.panel_statistics import PanelStatistics
from sklearn_geee._typing import Array

_BY_NAME: dict[str, WorkingCorrelation] = {
    structure.name: structure
    for structure in (Independence(), Exchangeable(), AR1(), Unstructured(), Stationary(), Nested())
}
_OTHER_SPELLINGS = {
    "autoregressive": "ar1",
    "cs": "exchangeable",
    "compound symmetry": "exchangeable",
    "compound_symmetry": "exchangeable",
    "toeplitz": "stationary",
}


def as_structure(correlation: object) -> WorkingCorrelation:
    if isinstance(correlation, WorkingCorrelation):
        return correlation
    if isinstance(correlation, type) and issubclass(correlation, WorkingCorrelation):
        raise ValueError(f"correlation needs an instance: write {correlation.__name__}().")
    if isinstance(correlation, str) and (ours := _OTHER_SPELLINGS.get(correlation.lower())):
        raise ValueError(f"correlation {correlation!r} is not known. Did you mean {ours!r}?")
    other = "an object from sklearn_geee.correlation, such as Fixed(matrix)"
    return _BY_NAME[check_option("correlation", correlation, _BY_NAME, other)]


def describe_structure(structure: WorkingCorrelation) -> str:
    """The name, with the parameters."""
    return structure._describe()


def structure_label(correlation: str | WorkingCorrelation) -> str:
    """A short name for tables and plots."""
    if isinstance(correlation, str):
        return correlation
    if correlation == _BY_NAME.get(correlation.name):
        return correlation.name
    return describe_structure(correlation)


def _independence_products(_: Independence, block: Block, rows: Array) -> tuple[Array, Array]:
    picked = take_rows(block.X, rows)
    return block.gram, product_over_rows(picked, picked, block.clusters, rows)


_FAST_SOLVE: dict[type, Callable[..., Array]] = {
    AR1: fast_ar1_solve,
    Exchangeable: fast_exchangeable_solve,
}
_FAST_PRODUCTS: dict[type, Callable[..., tuple[Array, Array] | None]] = {
    Independence: _independence_products,
    Exchangeable: fast_exchangeable_products,
    AR1: fast_ar1_products,
}


def prepare(structure: WorkingCorrelation, statistics: PanelStatistics) -> WorkingCorrelation:
    return structure.prepare(Schedule(statistics))


def sums(structure: WorkingCorrelation, residuals: Array, index: ClusterIndex) -> Array:
    return structure.sums(residuals, Clusters._of(index))


def estimate(
    structure: WorkingCorrelation,
    totals: Array,
    scale: float,
    n_terms: int,
    statistics: PanelStatistics,
) -> WorkingCorrelation:
    return structure.estimate(Moments(totals, scale, n_terms, Schedule(statistics)))


def shrink(
    structure: WorkingCorrelation, floor: float, statistics: PanelStatistics
) -> WorkingCorrelation:
    return structure.shrink(floor, Schedule(statistics))


def solve(
    structure: WorkingCorrelation, values: Array, index: ClusterIndex, weights: Array | None = None
) -> Array:
    """R⁻¹ applied along the last axis, with `weights` on its innovations if they are given."""
    if weights is not None and type(structure) is Independence:
        return values * weights
    if weights is not None:
        return solve_weighted(structure.matrix(index.visits[0]), values, weights, index)
    if kernel := _FAST_SOLVE.get(type(structure)):
        return kernel(structure, values, index)
    return structure.solve(values, Clusters._of(index))


def products(structure: WorkingCorrelation, block: Block, rows: Array) -> tuple[Array, Array]:
    """XᵀR⁻¹WX, and XᵀR⁻¹WDX where D picks `rows`, for a block with no dropout weights."""
    kernel = _FAST_PRODUCTS.get(type(structure))
    if kernel and (found := kernel(structure, block, rows)):
        return found
    solved = solve(structure, block.X, block.clusters)
    over_rows = product_over_rows(
        take_rows(solved, rows), take_rows(block.X, rows), block.clusters, rows
    )
    return np.dot(solved, block.clusters.weigh(block.X).T), over_rows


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

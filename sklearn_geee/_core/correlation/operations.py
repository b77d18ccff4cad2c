"""What the rest of the package does with a working correlation, be it built in or the user's own.

These functions read the `correlation` parameter, call a structure's methods with the public views
of the data, and describe a fitted structure. Where a built-in structure has a fast form of a
method, they use that. The tests compare each fast form with the plain one.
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
# These names are refused, with a hint at ours.
_OTHER_SPELLINGS = {
    "autoregressive": "ar1",
    "cs": "exchangeable",
    "compound symmetry": "exchangeable",
    "compound_symmetry": "exchangeable",
    "toeplitz": "stationary",
}


def as_structure(correlation: object) -> WorkingCorrelation:
    """Check an estimator's `correlation` parameter, and return the structure that it names."""
    if isinstance(correlation, WorkingCorrelation):
        return correlation
    if isinstance(correlation, type) and issubclass(correlation, WorkingCorrelation):
        raise ValueError(f"correlation needs an instance: write {correlation.__name__}().")
    if isinstance(correlation, str) and (name := _OTHER_SPELLINGS.get(correlation.lower())):
        raise ValueError(f"correlation {correlation!r} is not known. Did you mean {name!r}?")
    alternative = "an object from sklearn_geee.correlation, such as Fixed(matrix)"
    return _BY_NAME[check_option("correlation", correlation, _BY_NAME, alternative)]


def prepare(structure: WorkingCorrelation, statistics: PanelStatistics) -> WorkingCorrelation:
    """Check that the structure suits the data, and return the structure to fit with."""
    return structure.prepare(Schedule(statistics))


def sums(structure: WorkingCorrelation, residuals: Array, index: ClusterIndex) -> Array:
    """Return the structure's sums over one block's tilted residuals, of shape (rows,)."""
    return structure.sums(residuals, Clusters._of(index))


def estimate(
    structure: WorkingCorrelation,
    totals: Array,
    scale: float,
    n_terms: int,
    statistics: PanelStatistics,
) -> WorkingCorrelation:
    """Return the structure estimated from the total of its `sums`, with σ² and p."""
    return structure.estimate(Moments(totals, scale, n_terms, Schedule(statistics)))


def shrink(
    structure: WorkingCorrelation, floor: float, statistics: PanelStatistics
) -> WorkingCorrelation:
    """Return the structure with no eigenvalue below `floor`: the same object, if it has none."""
    return structure.shrink(floor, Schedule(statistics))


def solve(
    structure: WorkingCorrelation, values: Array, index: ClusterIndex, weights: Array | None = None
) -> Array:
    """Return R⁻¹·values, cluster by cluster, for `values` of shape (..., rows).

    With sequential `weights`, return Lᵀ·diag(weights)·L·values, where R⁻¹ = LᵀL and L is lower
    triangular.
    """
    if weights is not None:
        if type(structure) is Independence:
            return values * weights
        return solve_weighted(structure.matrix(index.visits[0]), values, weights, index)
    if fast_solve := _FAST_SOLVE.get(type(structure)):
        return fast_solve(structure, values, index)
    return structure.solve(values, Clusters._of(index))


def products(structure: WorkingCorrelation, block: Block, rows: Array) -> tuple[Array, Array]:
    """Return XᵀR⁻¹WX and XᵀR⁻¹WJX, where the diagonal J has a 1 at each index in `rows`.

    Both have shape (columns, columns). With the rows in the tail of the expectile, the bread is a
    combination of the two. The block must have no sequential weights.
    """
    if fast_products := _FAST_PRODUCTS.get(type(structure)):
        matrices = fast_products(structure, block, rows)
        if matrices is not None:
            return matrices
    index, X = block.clusters, block.X
    solved = solve(structure, X, index)
    over_rows = product_over_rows(take_rows(solved, rows), take_rows(X, rows), index, rows)
    return np.dot(solved, index.weigh(X).T), over_rows


def describe_structure(structure: WorkingCorrelation) -> str:
    """Return the structure's name with its parameters."""
    return structure._describe()


def structure_label(correlation: str | WorkingCorrelation) -> str:
    """Return a label for tables and plots: the name, with any parameters that have been set."""
    if isinstance(correlation, str):
        return correlation
    if correlation == _BY_NAME.get(correlation.name):
        return correlation.name
    return describe_structure(correlation)


def unstructured_at(visits: Array) -> Unstructured:
    """Return a structure that is ready to estimate the correlation of each pair of `visits`."""
    return Unstructured._of(None, visits)


def is_zero(structure: WorkingCorrelation) -> bool:
    """Return whether an estimated α is exactly zero, which happens only as a fallback."""
    alpha = getattr(structure, "alpha", None)
    return isinstance(alpha, float | tuple) and not np.any(alpha)


def caps_near_ties(structure: WorkingCorrelation) -> bool:
    """Return whether the structure caps the correlation of visits at nearly the same time."""
    return isinstance(structure, AR1) and structure.limit is not None


def was_shrunk(structure: WorkingCorrelation, floor: float) -> bool:
    """Return whether `shrink`, which has changed this structure, moved its α toward zero.

    It did, unless the structure is an AR(1) in which it only capped nearly tied visits.
    """
    return not isinstance(structure, AR1) or structure._is_at_bound(floor)


def can_take_planned_times(structures: Sequence[WorkingCorrelation]) -> bool:
    """Return whether the times may be replaced by planned visits for all these structures.

    Some of them must use the times. Each that does must be built in, and have no step or times
    from the user.
    """
    timed = [structure for structure in structures if structure.uses_time]
    return bool(timed) and all(
        type(structure) in (AR1, Stationary, Unstructured, Fixed)
        and getattr(structure, "step", None) is None
        and getattr(structure, "times", None) is None
        for structure in timed
    )


def _independence_products(_: Independence, block: Block, rows: Array) -> tuple[Array, Array]:
    """Return the same as `products`, for R = I."""
    X_rows = take_rows(block.X, rows)
    return block.gram, product_over_rows(X_rows, X_rows, block.clusters, rows)


# The fast forms are looked up by exact type, so that a user's subclass never gets its parent's.
_FAST_SOLVE: dict[type, Callable[..., Array]] = {
    AR1: fast_ar1_solve,
    Exchangeable: fast_exchangeable_solve,
}
# A function here returns None for a block that it does not suit.
_FAST_PRODUCTS: dict[type, Callable[..., tuple[Array, Array] | None]] = {
    Independence: _independence_products,
    Exchangeable: fast_exchangeable_products,
    AR1: fast_ar1_products,
}

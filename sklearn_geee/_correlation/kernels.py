"""Fast forms of what the structures define plainly. Tests hold each to its plain form.

They are looked up by exact type, so that a user's subclass never gets its parent's shortcut.
"""

from collections.abc import Callable

import numpy as np

from sklearn_geee._correlation.ar1 import AR1
from sklearn_geee._correlation.exchangeable import Exchangeable
from sklearn_geee._correlation.independence import Independence
from sklearn_geee._panel.blocks import Block, pick
from sklearn_geee._panel.layout import Layout
from sklearn_geee._typing import Array

# From this many rows, working column by column keeps the temporaries in cache.
_LONG_COLUMN = 2048


def _ar1_solve(structure: AR1, values: Array, layout: Layout) -> Array:
    carried = structure._neighbour_correlations(layout)
    precision = 1 / (1 - carried * carried)
    solved = np.empty(values.shape)
    by_column = values.ndim == 2 and len(carried) > _LONG_COLUMN
    for source, target in zip(values, solved, strict=True) if by_column else [(values, solved)]:
        target[..., 0] = source[..., 0]
        later = target[..., 1:]
        np.multiply(source[..., :-1], carried, out=later)
        np.subtract(source[..., 1:], later, out=later)
        later *= precision
        target[..., :-1] -= carried * later
    return solved


def _exchangeable_solve(structure: Exchangeable, values: Array, layout: Layout) -> Array:
    solved = pick(layout.sum(values) * structure._share(layout.sizes), layout.owner)
    np.subtract(values, solved, out=solved)
    solved *= 1 / (1 - structure._alpha)
    return solved


def _independence_products(_: Independence, block: Block, rows: Array) -> tuple[Array, Array]:
    picked = pick(block.X, rows)
    return block.gram, over_rows(picked, picked, block.layout, rows)


def _exchangeable_products(
    structure: Exchangeable, block: Block, rows: Array
) -> tuple[Array, Array]:
    layout, picked, rest = block.layout, pick(block.X, rows), 1 - structure._alpha
    shared = block.totals * structure._share(layout.sizes)
    solved = picked - pick(shared, layout.owner[rows])
    whole = block.gram - np.dot(shared, block.weighted_totals.T)
    return whole / rest, over_rows(solved, picked, layout, rows) / rest


def _ar1_products(structure: AR1, block: Block, rows: Array) -> tuple[Array, Array] | None:
    """With even gaps, (1 − α²)R⁻¹ is a quadratic in α whose matrices are worked out once."""
    layout, X = block.layout, block.X
    if len(block.y) <= _LONG_COLUMN or len(layout.gap_counts[0]) != 1:
        return None
    alpha = structure._between(layout.gap_counts[0]).item()
    adjacent, ends = block.neighbour_grams
    whole = (1 + alpha**2) * block.gram - alpha**2 * ends - alpha * adjacent
    links = np.concatenate([[0.0], layout.linked, [0.0]])
    before, after, picked = links[rows], links[rows + 1], pick(X, rows)
    solved = picked * (1 + alpha**2 * (before + after - 1))
    for offset, linked in ((-1, before), (1, after)):
        neighbours = pick(X, rows + offset)
        neighbours *= alpha * linked
        solved -= neighbours
    return whole / (1 - alpha**2), over_rows(solved, picked, layout, rows) / (1 - alpha**2)


def over_rows(solved: Array, picked: Array, layout: Layout, rows: Array) -> Array:
    """Σ w·(R⁻¹x)·xᵀ over `rows`, from those rows of R⁻¹X and of X."""
    return np.dot(solved, (picked if layout.weights is None else picked * layout.weights[rows]).T)


SOLVE: dict[type, Callable[..., Array]] = {AR1: _ar1_solve, Exchangeable: _exchangeable_solve}
PRODUCTS: dict[type, Callable[..., tuple[Array, Array] | None]] = {
    Independence: _independence_products,
    Exchangeable: _exchangeable_products,
    AR1: _ar1_products,
}

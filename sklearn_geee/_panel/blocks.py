"""Blocks of whole clusters, and the adding of what jobs return from them."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from sklearn_geee._lazy import lazy
from sklearn_geee._panel.layout import Layout, at
from sklearn_geee._typing import Array

_MANY_COLUMNS = 50


@dataclass(frozen=True, eq=False)
class Block:
    X: Array  # (columns, rows); in the orthonormal basis, each column is contiguous
    y: Array
    layout: Layout
    offset: Array | None = None
    extra: Array | None = None  # (columns, rows) for dropout or for fixed effects

    def predictor(self, theta: Array) -> Array:
        """η, on the link's scale."""
        if len(theta) > _MANY_COLUMNS and 4 * np.count_nonzero(theta) < len(theta):  # a lasso's
            terms = theta.nonzero()[0]
            eta = np.dot(theta[terms], self.X[terms])
        else:
            eta = np.dot(theta, self.X)
        return eta if self.offset is None else eta + self.offset

    @lazy
    def gram(self) -> Array:
        """XᵀWX."""
        weighted = self.layout.root_weigh(self.X)
        return np.dot(weighted, weighted.T)

    @lazy
    def neighbour_grams(self) -> tuple[Array, Array]:
        """Σ w′·x·x′ᵀ over neighbouring rows, both ways, and Σ w·x·xᵀ over first and last rows."""
        layout, X = self.layout, self.X
        if layout.weights is None:
            adjacent = np.dot(X, _next_rows(X, layout.linked).T)
            adjacent = adjacent + adjacent.T
        else:  # both neighbours of each row at once, so that weights cost no second product
            before, after = (
                layout.linked * part for part in (layout.weights[:-1], layout.weights[1:])
            )
            around = _next_rows(X, after)
            for column, target in zip(X, around, strict=True):
                target[1:] += column[:-1] * before
            adjacent = np.dot(X, around.T)
        ends = np.append(layout.starts, layout.ends)
        rooted = (
            pick(X, ends) if layout.weights is None else pick(X, ends) * layout.root_weights[ends]
        )
        return adjacent, np.dot(rooted, rooted.T)

    @lazy
    def totals(self) -> Array:
        """The sum of each cluster's rows."""
        return self.layout.sum(self.X)

    @lazy
    def weighted_totals(self) -> Array:
        return (
            self.totals
            if self.layout.weights is None
            else self.layout.dot(self.X, self.layout.weights)
        )

    @lazy
    def leverage(self) -> Array:
        """Each cluster's share of the trace of XᵀWX."""
        return self.layout.sum(self.layout.weigh(np.einsum("ij,ij->j", self.X, self.X)))

    def select(self, chosen: Array) -> "Block":
        """The clusters marked in `chosen`, as a block."""
        if chosen.all():
            return self
        layout, rows = self.layout.select(chosen)
        return self.of_rows(layout, rows)

    def of_rows(self, layout: Layout, rows: Array) -> "Block":
        extra = None if self.extra is None else self.extra[:, rows]
        return Block(self.X.take(rows, axis=1), self.y[rows], layout, at(self.offset, rows), extra)

    def __sizeof__(self) -> int:
        # Dask spills by this figure. The layout caches a few more vectors of one value per row.
        return self.X.nbytes + 5 * self.y.nbytes + (0 if self.extra is None else self.extra.nbytes)


def _next_rows(X: Array, linked: Array) -> Array:
    """In each row's place the next of its cluster, or zero."""
    following = np.empty(X.shape)
    following[:, -1] = 0.0
    np.multiply(X[:, 1:], linked, out=following[:, :-1])
    return following


def concatenate(blocks: Sequence[Block]) -> Block:
    layouts = [block.layout for block in blocks]
    layout = Layout(
        np.concatenate([one.sizes for one in layouts]),
        np.concatenate([one.times for one in layouts]),
        _joined(one.weights for one in layouts),
        _joined(one.dropout_weights for one in layouts),
        _joined(one.subgroups for one in layouts),
    )
    X, y = np.hstack([block.X for block in blocks]), np.hstack([block.y for block in blocks])
    return Block(X, y, layout, _joined(block.offset for block in blocks))


def _joined(parts: Iterable[Array | None]) -> Array | None:
    found = [part for part in parts if part is not None]
    return np.concatenate(found) if found else None


def pick(values: Array, indices: Array) -> Array:
    """Along the last axis. An index past either end gives that end, which spares a check."""
    return values.take(indices, axis=-1, mode="clip")


def add(left: Any, right: Any) -> Any:
    """Add two records: by their `merge` if they have one, else field by field. None is zero."""
    if left is None or right is None:
        return right if left is None else left
    if hasattr(left, "merge"):
        return left.merge(right)
    if isinstance(left, tuple | list):
        fields = map(add, left, right)
        return type(left)(*fields) if hasattr(left, "_fields") else type(left)(fields)
    return left + right


def add_all(records: Iterable[Any]) -> Any:
    return reduce(add, records, None)

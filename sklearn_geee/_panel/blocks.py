"""Blocks of whole clusters, and the panel that adds up what they return.

Everything the method needs is a sum over clusters. A job takes one block and returns a small
record; a panel runs the job on all its blocks, wherever they live, and adds the records.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any, TypeVar

import numpy as np

from sklearn_geee._panel.layout import Layout, at
from sklearn_geee._typing import Array

Record = TypeVar("Record")


@dataclass(frozen=True, eq=False)
class Block:
    X: Array  # (columns, rows); in the orthonormal basis, each column is contiguous
    y: Array
    layout: Layout
    offset: Array | None = None
    extra: Array | None = None  # (columns, rows) of a dropout formula, until its weights are known

    def predictor(self, theta: Array) -> Array:
        """η, on the link's scale."""
        eta = np.dot(theta, self.X)
        return eta if self.offset is None else eta + self.offset

    @cached_property
    def gram(self) -> Array:
        """XᵀWX."""
        weighted = self.layout.root_weigh(self.X)
        return weighted @ weighted.T

    @cached_property
    def neighbour_grams(self) -> tuple[Array, Array]:
        """Σ x·x′ᵀ over neighbouring rows, both ways, and Σ x·xᵀ over first rows and last rows."""
        layout = self.layout
        adjacent = (self.X[:, :-1] * layout.linked) @ self.X[:, 1:].T
        ends = self.X.take(np.append(layout.starts, layout.starts + layout.sizes - 1), axis=1)
        return adjacent + adjacent.T, ends @ ends.T

    @cached_property
    def totals(self) -> Array:
        """The sum of each cluster's rows."""
        return self.layout.sum(self.X)

    @cached_property
    def leverage(self) -> Array:
        """Each cluster's share of the trace of XᵀWX."""
        return self.layout.sum(self.layout.weigh(np.einsum("ij,ij->j", self.X, self.X)))

    def select(self, chosen: Array) -> "Block":
        """The clusters marked in `chosen`, as a block."""
        if chosen.all():
            return self
        layout, rows = self.layout.select(chosen)
        return Block(self.X.take(rows, axis=1), self.y[rows], layout, at(self.offset, rows))

    def __sizeof__(self) -> int:
        # Dask spills by this figure. The layout caches a few more vectors of one value per row.
        return self.X.nbytes + 5 * self.y.nbytes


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


class Panel(ABC):
    """All the blocks of one data set."""

    def __init__(self) -> None:
        self.on_pass: Callable[[], object] = _nothing

    def sum(self, job: Callable[[Block], Record]) -> Record:
        """One pass over the data."""
        total = self._sum(job)
        self.on_pass()
        return total

    @abstractmethod
    def _sum(self, job: Callable[[Block], Record]) -> Record: ...

    @abstractmethod
    def derive(self, change: Callable[[Block], Block | None]) -> "Panel":
        """A new panel of the changed blocks, without those that are None."""

    @abstractmethod
    def replace(self, change: Callable[[Block], Block]) -> None:
        """Put `change(block)` in the place of each block."""


class MemoryPanel(Panel):
    def __init__(self, blocks: list[Block]) -> None:
        super().__init__()
        self.blocks = blocks

    def _sum(self, job: Callable[[Block], Record]) -> Record:
        return job(self.blocks[0]) if len(self.blocks) == 1 else add_all(map(job, self.blocks))

    def derive(self, change: Callable[[Block], Block | None]) -> "MemoryPanel":
        return MemoryPanel(list(filter(None, map(change, self.blocks))))

    def replace(self, change: Callable[[Block], Block]) -> None:
        # One at a time, so that the data is never held twice.
        for index, block in enumerate(self.blocks):
            self.blocks[index] = change(block)


def _nothing() -> None:
    pass

"""A sample of the clusters of a large panel, in memory, for finding where to start."""

from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from sklearn_geee._panel.blocks import Block, concatenate
from sklearn_geee._panel.census import Census
from sklearn_geee._panel.panel import MemoryPanel, Panel

# The rows to aim for: enough to bring the start within a percent or two of the residuals' spread.
SAMPLE_ROWS, _ROWS_PER_TERM = 8000, 1000
# On the largest panels, a sample that grows with them saves a pass. It is kept near 64 MB.
_USUAL_STRIDE, _MOST_VALUES = 50, 2**23
_LEAST_STRIDE, _LEAST_CLUSTERS = 5, 200


class Sample(NamedTuple):
    panel: MemoryPanel
    census: Census
    share: float  # of the rows


class _Drawn(NamedTuple):
    blocks: tuple[Block, ...]

    def merge(self, other: "_Drawn") -> "_Drawn":
        return _Drawn(self.blocks + other.blocks)


def draw_sample(panel: Panel, census: Census, n_terms: int) -> Callable[[], Sample] | None:
    """It is drawn during the next pass. None if the panel is too small to gain by one."""
    grown = min(census.n_rows // _USUAL_STRIDE, _MOST_VALUES // (n_terms + 2))
    wanted = max(SAMPLE_ROWS, _ROWS_PER_TERM * n_terms, grown)
    stride = min(census.n_rows // wanted, census.n_clusters // _LEAST_CLUSTERS)
    if stride < _LEAST_STRIDE:
        return None
    drawn = panel.sum_later(partial(_every, stride | 1))  # odd, as arms often alternate

    @cache
    def gather() -> Sample:
        small = MemoryPanel([concatenate(drawn().blocks)])
        counted = Census(small)
        return Sample(small, counted, counted.n_rows / census.n_rows)

    return gather


def _every(stride: int, block: Block) -> _Drawn:
    return _Drawn((block.select(np.arange(len(block.layout.sizes)) % stride == 0),))

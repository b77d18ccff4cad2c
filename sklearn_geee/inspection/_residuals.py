"""The correlation that the residuals show, to set beside the working one."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

from sklearn_geee._panel.blocks import Block, MemoryPanel
from sklearn_geee._solver import equation
from sklearn_geee._solver.equation import Local, Point
from sklearn_geee._typing import Array
from sklearn_geee.correlation import Moments, Unstructured
from sklearn_geee.inspection._refit import Refit

_MAX_OFFSET = 10
_N_BINS = 12


def by_visit(fit: Refit, point: Point, visits: Array) -> Array:
    """The correlation of the tilted residuals at each pair of visits; NaN if never both seen."""
    structure = Unstructured._of(None, visits)
    point = point._replace(working=point.working._replace(correlation=structure))
    _, sums = fit.problem.panel.sum(partial(equation.moments, point))
    assert sums is not None
    moments = Moments(sums, 1.0, fit.problem.n_terms, fit.problem.schedule)
    return np.where(sums[1] > 0, structure.estimate(moments).matrix(visits), np.nan)


def by_gap(fit: Refit, point: Point) -> pd.DataFrame:
    """The empirical and the working correlation of nearby rows, in bins of their distance."""
    panel = fit.problem.panel
    assert isinstance(panel, MemoryPanel)
    pairs = np.hstack([found for block in panel.blocks for found in _pairs(point, block)])
    pairs = pairs[:, (pairs[1] - pairs[0]).argsort()]
    rows = []
    for earlier, later, first, second in np.array_split(
        pairs, min(_N_BINS, pairs.shape[1]), axis=1
    ):
        # An actual pair stands for its bin, as a structure may be defined only at such times.
        times = [earlier[len(earlier) // 2], later[len(later) // 2]]
        empirical = first @ second / np.sqrt((first @ first) * (second @ second))
        rows.append((times[1] - times[0], point.working.correlation.matrix(times)[0, 1], empirical))
    return pd.DataFrame(rows, columns=["gap", "working", "empirical"]).set_index("gap")


def _pairs(point: Point, block: Block) -> Iterator[Array]:
    clusters = block.clusters
    tilted = Local(point, block).tilted
    for offset in range(1, _MAX_OFFSET + 1):
        first, second = clusters.pairs(offset)
        root = np.sqrt(clusters._root_weights[first] * clusters._root_weights[second])
        times = clusters.times
        yield np.array([times[first], times[second], root * tilted[first], root * tilted[second]])

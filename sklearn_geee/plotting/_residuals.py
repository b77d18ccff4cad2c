"""The correlation that the residuals show, to set beside the working one."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from sklearn_geee._correlation import operations
from sklearn_geee._panel.blocks import Block
from sklearn_geee._solver.equation import Equation, Parameters
from sklearn_geee._solver.problem import Problem
from sklearn_geee._typing import Array

_MAX_OFFSET = 10
_N_BINS = 12


def by_visit(problem: Problem, parameters: Parameters, visits: Array) -> Array:
    """The correlation of the tilted residuals at each pair of visits; NaN if never both seen."""
    structure = operations.unstructured_at(visits)

    def sums_of(block: Block) -> Array:
        return operations.sums(structure, Equation(parameters, block).tilted, block.layout)

    sums = problem.panel.sum(sums_of)
    estimate = operations.estimate(structure, sums, 1.0, problem.n_terms, problem.census)
    return np.where(sums[1] > 0, estimate.matrix(visits), np.nan)


def by_gap(problem: Problem, parameters: Parameters) -> pd.DataFrame:
    """The empirical and the working correlation of nearby rows, in bins of their distance."""
    pairs = np.hstack(
        [found for block in problem.panel.blocks for found in _pairs(parameters, block)]
    )
    pairs = pairs[:, (pairs[1] - pairs[0]).argsort()]
    rows = []
    for earlier, later, first, second in np.array_split(
        pairs, min(_N_BINS, pairs.shape[1]), axis=1
    ):
        # An actual pair stands for its bin, as a structure may be defined only at such times.
        times = [earlier[len(earlier) // 2], later[len(later) // 2]]
        empirical = first @ second / np.sqrt((first @ first) * (second @ second))
        rows.append((times[1] - times[0], parameters.correlation.matrix(times)[0, 1], empirical))
    return pd.DataFrame(rows, columns=["gap", "working", "empirical"]).set_index("gap")


def _pairs(parameters: Parameters, block: Block) -> Iterator[Array]:
    layout = block.layout
    tilted = Equation(parameters, block).tilted
    for offset in range(1, _MAX_OFFSET + 1):
        first, second = layout.pairs(offset)
        root = np.sqrt(layout.pair_weights(first, second))
        times = layout.times
        yield np.array([times[first], times[second], root * tilted[first], root * tilted[second]])

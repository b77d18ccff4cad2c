"""Fits along a path of penalties, each started from the last, and their loss on other rows."""

from collections.abc import Iterator, Sequence

import numpy as np

from sklearn_geee._expectiles import tilt
from sklearn_geee._panel.blocks import Block
from sklearn_geee._panel.census import Census
from sklearn_geee._panel.panel import MemoryPanel
from sklearn_geee._panel.rows import Rows
from sklearn_geee._solver.elastic_net import ElasticNetProblem, Path, Trails
from sklearn_geee._solver.model import Model
from sklearn_geee._solver.root import Root, all_converged
from sklearn_geee._typing import Array


def coefficients(problem: ElasticNetProblem, roots: Sequence[Root]) -> Array:
    """(expectiles, terms), or NaN for a fit that did not converge."""
    found = np.array([problem.coefficients(root.parameters.theta) for root in roots])
    return found if all_converged(roots) else found * np.nan


def held_out_losses(
    train: Rows, test: Rows, model: Model, alphas: Array, trails: Trails
) -> Iterator[float]:
    """The mean expectile loss at each alpha, which is for all rows: a fold gets its share of it."""
    panel, blocks = MemoryPanel(train.blocks()), test.blocks()
    problem = ElasticNetProblem(panel, Census(panel), model)
    weight = sum(block.layout.row_weights.sum() for block in blocks)
    own = problem.mean_weight * problem.census.n_rows
    path = Path(problem, model, trails)
    for alpha in (alphas * own / (own + weight)).tolist():
        found = coefficients(problem, path.roots_at(alpha))
        yield sum(_loss(model, found, block) for block in blocks) / weight


def _loss(model: Model, found: Array, block: Block) -> float:
    lead, total = int(model.has_intercept), 0.0
    for tau, share, beta in zip(model.taus, model.tau_weights, found, strict=True):
        fitted = model.response.link.inverse(beta[:lead].sum() + block.predictor(beta[lead:]))
        residuals = block.y - fitted
        total += share * float(block.layout.weigh(residuals) @ tilt(residuals, tau))
    return total

"""Fitting the loglinear spread: a gamma regression, with a log link, of the absolute residuals."""

from collections.abc import Callable
from functools import partial
from math import log, sqrt

import numpy as np

from sklearn_geee._correlation.independence import Independence
from sklearn_geee._family.links import Link
from sklearn_geee._panel.blocks import Block
from sklearn_geee._panel.panel import Panel
from sklearn_geee._solver.descent import Loss, descend
from sklearn_geee._solver.equation import Parameters
from sklearn_geee._solver.passes import Passes, run_alone
from sklearn_geee._solver.root import Stop
from sklearn_geee._solver.variance import LogLinear
from sklearn_geee._typing import Array

# A residual of exactly zero would drive its fitted variance to zero and its weight to infinity.
_SMALLEST_RESIDUAL = 1e-4
_TOLERANCE, _MAX_ITER = 1e-6, 100  # the last step squares that error


def fit_loglinear(panel: Panel, link: Link, theta: Array, n_rows: int, width: int) -> LogLinear:
    """From the residuals at `theta`, on the first `width` columns."""
    residuals = partial(_residuals, link, theta)
    residual_std = sqrt(panel.sum(partial(_squares, residuals)) / n_rows)

    def loss_at(parameters: Parameters) -> Passes[Loss]:
        (loss,) = yield [partial(_gamma_loss, residuals, residual_std, n_rows, parameters.theta)]
        return loss

    start = Parameters(0.5, np.zeros(width + 1), Independence(), scale=0.5)
    root = run_alone(panel, descend(start, n_rows, _TOLERANCE, _MAX_ITER, loss_at))
    if root.stop is not Stop.CONVERGED:
        raise ValueError(
            "The loglinear variance did not converge. Look for predictors that single out rows "
            "with no spread, or use variance='constant'."
        )
    constant, *slopes = np.pad(root.parameters.theta, (0, len(theta) - width))
    return LogLinear(np.array([constant / sqrt(n_rows) + log(residual_std), *slopes]))


def _residuals(link: Link, theta: Array, block: Block) -> Array:
    return block.y - link.inverse(block.predictor(theta))


def _squares(residuals: Callable[[Block], Array], block: Block) -> float:
    return float(block.layout.weigh(residuals(block) ** 2).sum())


def _gamma_loss(
    residuals: Callable[[Block], Array],
    residual_std: float,
    n_rows: int,
    gamma: Array,
    block: Block,
) -> Loss:
    size = np.maximum(abs(residuals(block)) / residual_std, _SMALLEST_RESIDUAL)
    X = np.vstack([np.full(len(size), 1 / sqrt(n_rows)), block.X[: len(gamma) - 1]])
    log_std = gamma @ X
    ratio = size * np.exp(np.minimum(-log_std, 300))
    weigh = block.layout.weigh
    value = float(weigh(ratio + log_std).sum())
    return Loss(value, X @ weigh(ratio - 1), (X * weigh(ratio)) @ X.T)

"""The variance functions that can replace the family's in the working covariance σ² A^½ R A^½.

A is diagonal. It is either the user's function of the fitted values, which follows θ during the
iteration, or loglinear in the columns, which is fitted once to the residuals of the mean.
"""

from collections.abc import Callable
from functools import partial
from math import log, sqrt
from typing import NamedTuple

import numpy as np

from sklearn_geee._core.blocks import Block
from sklearn_geee._core.correlation.base import Independence
from sklearn_geee._core.equation import Parameters
from sklearn_geee._core.families import Link
from sklearn_geee._core.panel import Panel, Passes, run_alone
from sklearn_geee._core.solver.descent import Loss, descend
from sklearn_geee._core.solver.iteration import Stop
from sklearn_geee._typing import Array

# Absolute residuals are raised to this fraction of their root mean square. One of exactly zero
# would drive its fitted variance to zero and its weight to infinity.
_SMALLEST_RESIDUAL = 1e-4
# The last Newton step is still taken, so the error that remains is about the tolerance squared.
_TOLERANCE, _MAX_ITER = 1e-6, 100


class UserVariance(NamedTuple):
    """The variance function A = ν(μ), for the user's ν and the fitted values μ at `theta`."""

    function: Callable[[Array], Array]
    link: Link
    y_center: float  # what the basis subtracted from y
    theta: Array

    def at(self, theta: Array) -> "UserVariance":
        return self._replace(theta=theta)

    def std(self, block: Block) -> Array:
        fitted = self.link.inverse(block.predictor(self.theta)) + self.y_center
        variance = np.asarray(self.function(fitted.copy()), dtype=float)
        if variance.shape not in (fitted.shape, ()):
            raise ValueError(
                f"The variance function must return one value per row, but gave shape "
                f"{variance.shape} for {len(fitted)} fitted values."
            )
        variance = np.broadcast_to(variance, fitted.shape)
        bad = ~((variance > 0) & np.isfinite(variance))
        if bad.any():
            raise ValueError(
                f"The variance function must be positive and finite, but gave {variance[bad][0]:g} "
                f"at the fitted expectile {fitted[bad][0]:g}. Bound it away from zero, as in "
                "np.maximum(mu, 0.1), or use variance='loglinear'."
            )
        return np.sqrt(variance)


class LogLinearVariance(NamedTuple):
    """The variance function with A^½ = exp(γ₀ + xᵀγ), which does not depend on θ."""

    gamma: Array  # (1 + rank,): the constant γ₀, then one entry for each column of the basis

    def at(self, theta: Array) -> "LogLinearVariance":
        return self

    def std(self, block: Block) -> Array:
        return np.exp(self.gamma[0] + self.gamma[1:] @ block.X)


def fit_loglinear(
    panel: Panel, link: Link, theta: Array, n_rows: int, n_columns: int
) -> LogLinearVariance:
    """Fit the loglinear variance to the residuals at `theta`.

    This is a gamma regression, with a log link, of the absolute residuals on a constant and the
    first `n_columns` columns. The other columns get a coefficient of zero.
    """
    residuals = partial(_residuals, link, theta)
    residual_std = sqrt(panel.sum(partial(_squares, residuals)) / n_rows)

    def loss_at(parameters: Parameters) -> Passes[Loss]:
        (loss,) = yield [partial(_gamma_loss, residuals, residual_std, n_rows, parameters.theta)]
        return loss

    start = Parameters(0.5, np.zeros(n_columns + 1), Independence(), scale=0.5)
    root = run_alone(panel, descend(start, n_rows, _TOLERANCE, _MAX_ITER, loss_at))
    if root.stop is not Stop.CONVERGED:
        raise ValueError(
            "The loglinear variance did not converge. Look for predictors that single out rows "
            "with no spread, or use variance='constant'."
        )
    constant, *slopes = np.pad(root.parameters.theta, (0, len(theta) - n_columns))
    # Undo the scaling of the constant column and of the residuals in `_gamma_loss`.
    return LogLinearVariance(np.array([constant / sqrt(n_rows) + log(residual_std), *slopes]))


def _residuals(link: Link, theta: Array, block: Block) -> Array:
    return block.y - link.inverse(block.predictor(theta))


def _squares(residuals: Callable[[Block], Array], block: Block) -> float:
    return float(block.clusters.weigh(residuals(block) ** 2).sum())


def _gamma_loss(
    residuals: Callable[[Block], Array],
    residual_std: float,
    n_rows: int,
    gamma: Array,
    block: Block,
) -> Loss:
    """Return one block's part of Σ w·(|r| / s + log s), where log s is linear in `gamma`.

    The residuals r are in units of `residual_std`. The constant column is 1 / √N, so that it has
    unit length like the others.
    """
    size = np.maximum(abs(residuals(block)) / residual_std, _SMALLEST_RESIDUAL)
    X = np.vstack([np.full(len(size), 1 / sqrt(n_rows)), block.X[: len(gamma) - 1]])
    log_std = gamma @ X
    ratio = size * np.exp(np.minimum(-log_std, 300))
    weigh = block.clusters.weigh
    value = float(weigh(ratio + log_std).sum())
    return Loss(value, X @ weigh(ratio - 1), (X * weigh(ratio)) @ X.T)

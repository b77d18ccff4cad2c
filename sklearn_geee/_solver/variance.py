"""Variance functions: the diagonal A of the working covariance."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np

from sklearn_geee._family.links import Link
from sklearn_geee._panel.blocks import Block
from sklearn_geee._panel.panel import Panel
from sklearn_geee._typing import Array

# A residual of exactly zero would drive its fitted variance to zero and its weight to infinity.
_SMALLEST_RESIDUAL = 1e-4
_MAX_ITER = 100


class Spread(Protocol):
    def std(self, block: Block) -> Array:
        """The diagonal of A^½."""

    def at(self, theta: Array) -> "Spread":
        """The same function, once the coefficients have moved to `theta`."""


class OfExpectile(NamedTuple):
    """A = ν(μ) for the user's ν."""

    function: Callable[[Array], Array]
    link: Link
    y_center: float
    theta: Array

    def at(self, theta: Array) -> "OfExpectile":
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
        if (bad := ~((variance > 0) & np.isfinite(variance))).any():
            raise ValueError(
                f"The variance function must be positive and finite, but gave {variance[bad][0]:g} "
                f"at the fitted expectile {fitted[bad][0]:g}. Bound it away from zero, as in "
                "np.maximum(mu, 0.1), or use variance='loglinear'."
            )
        return np.sqrt(variance)


class LogLinear(NamedTuple):
    """A^½ = exp(xᵀγ)."""

    gamma: Array  # a constant, then one entry per basis column

    def at(self, theta: Array) -> "LogLinear":
        return self

    def std(self, block: Block) -> Array:
        return np.exp(self.gamma[0] + self.gamma[1:] @ block.X)


def fit_loglinear(panel: Panel, link: Link, theta: Array, n_rows: int) -> LogLinear:
    """Gamma regression, with a log link, of the absolute residuals at `theta`."""
    residuals = partial(_residuals, link, theta)
    residual_std = np.sqrt(panel.sum(partial(_squares, residuals)) / n_rows)
    evaluate = partial(_gamma_sums, residuals, residual_std, n_rows)
    gamma = np.zeros(len(theta) + 1)
    loss, gradient, hessian = panel.sum(partial(evaluate, gamma))
    for _ in range(_MAX_ITER):
        # Least squares, as the constant repeats the intercept where the model has one.
        step = np.linalg.lstsq(hessian, gradient, rcond=1e-13)[0]
        if gradient @ step < 1e-12:
            gamma += step
            return LogLinear(np.r_[gamma[0] / np.sqrt(n_rows) + np.log(residual_std), gamma[1:]])
        while True:
            trial = panel.sum(partial(evaluate, gamma + step))
            if trial[0] <= loss + 1e-12 * n_rows:
                break
            step = step / 2
        gamma, (loss, gradient, hessian) = gamma + step, trial
    raise ValueError(
        "The loglinear variance did not converge. Look for predictors that single out rows with "
        "no spread, or use variance='constant'."
    )


def _residuals(link: Link, theta: Array, block: Block) -> Array:
    return block.y - link.inverse(block.predictor(theta))


def _squares(residuals: Callable[[Block], Array], block: Block) -> float:
    return float(block.layout.weigh(residuals(block) ** 2).sum())


def _gamma_sums(
    residuals: Callable[[Block], Array],
    residual_std: float,
    n_rows: int,
    gamma: Array,
    block: Block,
) -> tuple[float, Array, Array]:
    size = np.maximum(abs(residuals(block)) / residual_std, _SMALLEST_RESIDUAL)
    X = np.vstack([np.full(len(size), 1 / np.sqrt(n_rows)), block.X])
    log_std = gamma @ X
    ratio = size * np.exp(np.minimum(-log_std, 300))
    weigh = block.layout.weigh
    return float(weigh(ratio + log_std).sum()), X @ weigh(ratio - 1), (X * weigh(ratio)) @ X.T

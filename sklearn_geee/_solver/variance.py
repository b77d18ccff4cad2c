"""Variance functions: the diagonal A of the working covariance."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from sklearn_geee._family.links import Link
from sklearn_geee._panel.blocks import Block
from sklearn_geee._typing import Array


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

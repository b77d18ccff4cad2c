"""The panel made ready for solving: what every expectile and every structure can share."""

from functools import partial
from math import sqrt
from typing import Any

import numpy as np

from sklearn_geee._panel.basis import EPS, orthonormalize
from sklearn_geee._panel.blocks import Block, Panel
from sklearn_geee._panel.census import Census
from sklearn_geee._solver.equation import Curvature
from sklearn_geee._solver.model import Model
from sklearn_geee._solver.variance import OfExpectile, Spread, fit_loglinear
from sklearn_geee._typing import Array


class Problem:
    """A panel, rewritten in place in its orthonormal basis, with its least-squares fit.

    The models that are solved on it may differ from `model` in their correlation and taus.
    """

    def __init__(self, panel: Panel, model: Model) -> None:
        self.panel, self.census = panel, Census(panel)
        n_rows = self.census.n_rows
        self.basis, self.ridge = orthonormalize(
            panel, n_rows, model.has_intercept, model.alpha, model.rounding
        )
        self.rank = self.n_terms = self.basis.transform.shape[1]
        if self.ridge is not None:
            # A penalty keeps collinear columns in the basis: there, XᵀWX is zero.
            self.n_terms = int((np.linalg.eigvalsh(self.ridge) < 1 - 1e-10).sum())
        theta, residual_norm, self.y_norm = _least_squares(panel, self.rank, self.ridge)
        self.least_squares = theta
        self.residual_norm = residual_norm if residual_norm > 256 * EPS * self.y_norm else 0.0
        self.spread: Spread | None = None
        if callable(model.variance):
            self.spread = OfExpectile(model.variance, self.basis.y_center, theta)
        elif model.variance == "loglinear" and self.residual_norm:
            self.spread = fit_loglinear(panel, theta, residual_norm / sqrt(n_rows), n_rows)
        self.independent: dict[tuple[float, ...], list[Any]] = {}  # the roots, by taus

    def scale(self, squares: float) -> float:
        """σ² from Σ w·u², kept above zero so that it can divide."""
        return max(squares / max(self.census.n_rows - self.n_terms, 1), 1e-300)

    def spread_at(self, theta: Array) -> Spread | None:
        return None if self.spread is None else self.spread.at(theta)

    def penalized_score(self, score: Array, theta: Array) -> Array:
        # Halved, because ψ = ½ at τ = 0.5, where the fit must equal ordinary ridge regression.
        return score if self.ridge is None else score - self.ridge @ theta / 2

    def penalized(self, curvature: Curvature) -> Curvature:
        if self.ridge is None:
            return curvature
        return Curvature(curvature.slope + self.ridge / 2, curvature.information + self.ridge)


def _least_squares(panel: Panel, rank: int, ridge: Array | None) -> tuple[Array, float, float]:
    """θ, and the norms of its residuals and of y."""
    # One step will do unless the fit is near exact, where rounding hides what is left of y.
    theta, norms = np.zeros(rank), []
    for _ in range(5):
        step, squares = panel.sum(partial(_residual_sums, theta))
        if not np.isfinite(squares):
            raise ValueError("y has values so large that their squares overflow. Rescale it.")
        step = step if ridge is None else step - ridge @ theta
        theta = theta + step
        norms.append(sqrt(squares))
        left = squares - step @ step
        if left >= 1e-3 * squares:
            return theta, sqrt(left), norms[0]
    return theta, norms[-1], norms[0]


def _residual_sums(theta: Array, block: Block) -> tuple[Array, float]:
    residuals = block.y - theta @ block.X
    weighted = block.layout.weigh(residuals)
    with np.errstate(over="ignore"):
        return block.X @ weighted, float(weighted @ residuals)

"""The panel made ready for solving: what every expectile and every structure can share."""

from dataclasses import dataclass
from functools import partial
from math import sqrt

import numpy as np

from sklearn_geee._panel.basis import EPS, Basis, orthonormalize
from sklearn_geee._panel.blocks import Block, Panel
from sklearn_geee._panel.schedule import Schedule
from sklearn_geee._solver.equation import Curvature
from sklearn_geee._solver.model import Model
from sklearn_geee._solver.variance import OfExpectile, Spread, fit_loglinear
from sklearn_geee._typing import Array


@dataclass(frozen=True)
class Problem:
    panel: Panel  # in the orthonormal basis
    schedule: Schedule
    basis: Basis
    ridge: Array | None  # K
    n_terms: int  # p
    least_squares: Array  # θ at τ = 0.5 under independence
    residual_norm: float  # of that fit; zero if it is exact
    y_norm: float
    spread: Spread | None

    def scale(self, squares: float) -> float:
        """σ² from Σ w·u², kept above zero so that it can divide."""
        return max(squares / max(self.schedule.n_rows - self.n_terms, 1), 1e-300)

    def penalized_score(self, score: Array, theta: Array) -> Array:
        # Halved, because ψ = ½ at τ = 0.5, where the fit must equal ordinary ridge regression.
        return score if self.ridge is None else score - self.ridge @ theta / 2

    def penalized(self, curvature: Curvature) -> Curvature:
        if self.ridge is None:
            return curvature
        return Curvature(curvature.slope + self.ridge / 2, curvature.information + self.ridge)


def make_problem(panel: Panel, schedule: Schedule, model: Model) -> Problem:
    """Rewrite `panel` in place, and fit least squares and the variance function on it."""
    basis, ridge = orthonormalize(panel, schedule.n_rows, model.has_intercept, model.alpha)
    rank = basis.transform.shape[1]
    theta, residual_norm, y_norm = _least_squares(panel, rank, ridge)
    if residual_norm <= 256 * EPS * y_norm:
        residual_norm = 0.0
    spread: Spread | None = None
    if callable(model.variance):
        spread = OfExpectile(model.variance, basis.y_center, theta)
    elif model.variance == "loglinear" and residual_norm:
        n_rows = schedule.n_rows
        spread = fit_loglinear(panel, theta, residual_norm / sqrt(n_rows), n_rows)
    # A penalty keeps collinear columns in the basis; they are the directions where XᵀWX is zero.
    n_terms = rank if ridge is None else int((np.linalg.eigvalsh(ridge) < 1 - 1e-10).sum())
    return Problem(panel, schedule, basis, ridge, n_terms, theta, residual_norm, y_norm, spread)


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
    weighted = block.clusters._weigh(residuals)
    with np.errstate(over="ignore"):
        return block.X @ weighted, float(weighted @ residuals)

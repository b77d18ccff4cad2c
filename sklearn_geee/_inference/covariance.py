"""The last passes over the data: the covariances at a root."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from sklearn_geee._inference.influence import Lone, cluster_scores, deletion_influence, find_lone
from sklearn_geee._panel.blocks import Block
from sklearn_geee._solver import shortcuts
from sklearn_geee._solver.equation import Curvature, Equation, Parameters
from sklearn_geee._solver.model import Model
from sklearn_geee._solver.newton import Root, Stop
from sklearn_geee._solver.problem import Problem
from sklearn_geee._solver.strategy import system_of
from sklearn_geee._solver.system import Shared
from sklearn_geee._typing import Array

# The tests of a grid skip the bias reduction of clusters below this leverage: it is negligible
# there, and with many clusters it would cost more than the fit.
_NEGLIGIBLE_LEVERAGE = 1e-3


class _AtTau(NamedTuple):
    tilted_squares: float
    squares: float
    weight_below: float
    curvature: Curvature


class _Sums(NamedTuple):
    at_tau: list[_AtTau]
    meat: Array  # Σ s_i s_iᵀ
    lone: Lone | None
    n_leveraged: int


class Sandwich:
    """The sums at the roots, and the covariances that follow from them."""

    def __init__(self, problem: Problem, model: Model, roots: Sequence[Root]) -> None:
        self.problem, self.roots, system = problem, roots, system_of(problem, model)
        self.fits = [root.parameters for root in roots]
        self.sums = problem.panel.sum(partial(_sums, self.fits))
        self.scales = [problem.scale(sums.tilted_squares) for sums in self.sums.at_tau]
        self.failed = np.array([root.stop is not Stop.CONVERGED for root in roots])
        slopes = [
            # The slope of a failed fit may be singular, and nothing is reported from it.
            np.eye(problem.rank) if failed else problem.penalized(sums.curvature).slope
            for sums, failed in zip(self.sums.at_tau, self.failed, strict=True)
        ]
        self.inverse = system.inverse(slopes, [one.scale for one in self.fits])
        self.robust = self.inverse @ self.sums.meat @ self.inverse.T
        joint = isinstance(system, Shared)
        self.influence = partial(deletion_influence, self.fits, self.inverse, joint)

    def naive(self) -> Array:
        """NaN between expectiles, of which the working covariance says nothing."""
        informations = [
            scale * sums.curvature.information
            for scale, sums in zip(self.scales, self.sums.at_tau, strict=True)
        ]
        covariance = self.inverse @ block_diag(*informations) @ self.inverse.T
        return np.where(block_diag(*map(np.ones_like, informations)), covariance, np.nan)

    def bias_reduced(self) -> tuple[Array, Array]:
        """The covariance, and the skewness and kurtosis of each coefficient's influence."""
        basis = self.problem.basis
        rows = basis.term_rows
        rows /= np.linalg.norm(rows, axis=1, keepdims=True).clip(1e-300)
        job = partial(_powers, self.influence, rows / self.problem.residual_norm)
        covariance, (second, third, fourth) = self.problem.panel.sum(job)
        with np.errstate(divide="ignore", invalid="ignore"):
            return covariance, np.array([third / second**1.5, fourth / second**2])

    def nearly_bias_reduced(self) -> Array:
        """The same covariance, with the correction left out where it is negligible."""
        if not self.sums.n_leveraged:
            return self.robust.copy()
        job = partial(_correction, self.influence, self.fits, self.inverse)
        return self.robust + self.problem.panel.sum(job)


def _sums(fits: Sequence[Parameters], block: Block) -> _Sums:
    equations = [Equation(one, block) for one in fits]
    weigh = block.layout.weigh
    at_tau = [
        _AtTau(
            one.squares(),
            float(weigh(one.residuals) @ one.residuals),
            float(weigh(one.residuals < 0).sum()),
            shortcuts.curvature(one),
        )
        for one in equations
    ]
    scores = cluster_scores(equations)
    n_leveraged = int(np.count_nonzero(block.leverage > _NEGLIGIBLE_LEVERAGE))
    return _Sums(at_tau, scores @ scores.T, find_lone(block), n_leveraged)


def _powers(influence: Callable[[Block], Array], rows: Array, block: Block) -> tuple[Array, Array]:
    changes = influence(block)
    by_term = rows @ changes.reshape(-1, rows.shape[1], changes.shape[1])
    squares = by_term * by_term
    powers = np.array([squares, squares * by_term, squares * squares])
    return changes @ changes.T, powers.sum(axis=-1)


def _correction(
    influence: Callable[[Block], Array], fits: Sequence[Parameters], inverse: Array, block: Block
) -> Array | None:
    """What the bias reduction of the leveraged clusters adds to the robust covariance."""
    chosen = block.leverage > _NEGLIGIBLE_LEVERAGE
    if not chosen.any():
        return None
    block = block.select(chosen)
    reduced = influence(block)
    plain = inverse @ cluster_scores([Equation(one, block) for one in fits])
    return reduced @ reduced.T - plain @ plain.T

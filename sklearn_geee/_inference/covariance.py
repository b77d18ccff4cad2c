"""The last passes over the data: the covariances at a root."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag

from sklearn_geee._inference.effective_clusters import Shares, effective_clusters, shares_of
from sklearn_geee._inference.influence import Influence, Lone, cluster_scores, find_lone
from sklearn_geee._panel.blocks import Block, add
from sklearn_geee._solver import shortcuts
from sklearn_geee._solver.equation import Curvature, Equation, Parameters
from sklearn_geee._solver.model import Model
from sklearn_geee._solver.problem import Problem
from sklearn_geee._solver.root import Root, Stop
from sklearn_geee._solver.system import Shared, system_of
from sklearn_geee._typing import Array

# With more clusters than this, the bias reduction of those below a leverage is left out unless
# cov_type asks for it: it is negligible there, and would cost more than the fit. A grid's tests
# take differences between expectiles, which need it sooner than an interval does.
_MANY_CLUSTERS = 1000
_NEGLIGIBLE_IN_GRID, _NEGLIGIBLE_ALONE = 1e-3, 2e-2


class RowSums(NamedTuple):
    tilted_squares: float
    deviance: float
    weight_below: float


def row_sums(equation: Equation) -> RowSums:
    below = equation.layout.weigh(equation.residuals < 0).sum()
    return RowSums(equation.squares(), float(equation.deviances().sum()), float(below))


class _AtTau(NamedTuple):
    rows: RowSums
    slope: Array
    information: Array | None  # if it came at no further cost


class _Sums(NamedTuple):
    at_tau: list[_AtTau]
    meat: Array  # Σ s_i s_iᵀ
    lone: Lone | None
    shares: Shares | None
    n_leveraged: int
    powers: Array | None  # Σd², Σd³ and Σd⁴ by coefficient, over the clusters of little leverage


class Sandwich:
    """The sums at the roots, and the covariances that follow from them."""

    def __init__(self, problem: Problem, model: Model, roots: Sequence[Root]) -> None:
        self.problem, self.model, self.roots = problem, model, roots
        self.fits = [root.parameters for root in roots]
        self.failed = np.array([root.stop is not Stop.CONVERGED for root in roots])
        self._system = system_of(problem.basis, model)
        rows = problem.basis.term_rows
        self._unit_rows = rows / np.linalg.norm(rows, axis=1, keepdims=True).clip(1e-300)
        self._power_rows = self._unit_rows / (problem.residual_norm or 1.0)

        least = _NEGLIGIBLE_IN_GRID if len(roots) > 1 else _NEGLIGIBLE_ALONE
        if model.cov_type == "bias_reduced" or problem.census.n_clusters <= _MANY_CLUSTERS:
            least = -1.0
        rough = self._rough_influence() if least > 0 else None
        job = partial(_sums, self.fits, self._unit_rows, least, rough)
        self.sums = problem.panel.sum(job)
        self.scales = [problem.scale(sums.rows.tilted_squares) for sums in self.sums.at_tau]
        self.inverse = self._invert(
            [
                fit.penalized_slope(one.slope)
                for fit, one in zip(self.fits, self.sums.at_tau, strict=True)
            ]
        )
        self.robust = self.inverse @ self.sums.meat @ self.inverse.T
        self.influence = Influence(self.fits, self.inverse, isinstance(self._system, Shared), least)

    def _rough_influence(self) -> Array:
        """Maps from scores to each term's influence: one per τ, or one for all if they share.

        The solver's last B is near enough for the shape of the small clusters' influence.
        """
        inverse = self._invert([root.curvature and root.curvature.slope for root in self.roots])
        maps, q = _by_term(self._power_rows, inverse), len(self.roots)
        if isinstance(self._system, Shared):
            return maps.reshape(1, -1, len(inverse))
        return np.einsum("ktkj->ktj", maps.reshape(q, -1, q, self.problem.rank)).copy()

    def _invert(self, slopes: Sequence[Any]) -> Array:
        # The slope of a failed fit may be singular, and nothing is reported from it.
        regular = [
            np.eye(self.problem.rank) if failed else slope
            for slope, failed in zip(slopes, self.failed, strict=True)
        ]
        return self._system.inverse(regular, [one.scale for one in self.fits])

    def curvatures(self) -> list[Curvature]:
        """B and G at the roots, without the penalty."""
        informations: list[Any] = [one.information for one in self.sums.at_tau]
        if informations[0] is None:
            informations = self.problem.panel.sum(partial(_informations, self.fits))
        return list(map(Curvature, (one.slope for one in self.sums.at_tau), informations))

    def naive(self) -> Array:
        """NaN between expectiles, of which the working covariance says nothing."""
        pairs = zip(self.scales, self.curvatures(), strict=True)
        informations = [scale * curvature.information for scale, curvature in pairs]
        covariance = self.inverse @ block_diag(*informations) @ self.inverse.T
        return np.where(block_diag(*map(np.ones_like, informations)), covariance, np.nan)

    def bias_reduced(self) -> tuple[Array, Array]:
        """The covariance, and the skewness and kurtosis of each coefficient's influence."""
        covariance, powers = self.robust.copy(), self.sums.powers
        if self.sums.n_leveraged:
            found = self.problem.panel.sum(partial(_reduction, self.influence, self._power_rows))
            assert found is not None
            is_whole = self.influence.least < 0
            covariance = found[0] if is_whole else covariance + found[0]
            powers = add(powers, found[1])
        assert powers is not None
        second, third, fourth = powers
        with np.errstate(divide="ignore", invalid="ignore"):
            return covariance, np.array([third / second**1.5, fourth / second**2])

    def shape_of(self, in_basis: Array) -> tuple[Array, Array, Array]:
        """Skewness, kurtosis and effective clusters of functions (expectiles, rows, rank) of θ."""
        unit = in_basis / np.linalg.norm(in_basis, axis=-1, keepdims=True).clip(1e-300)
        job = partial(_shape_sums, self.influence, unit, self.problem.residual_norm)
        (second, third, fourth), shares = self.problem.panel.sum(job)
        effective = effective_clusters(shares, self.problem.census.n_clusters, second.size)
        with np.errstate(divide="ignore", invalid="ignore"):
            return third / second**1.5, fourth / second**2, effective.reshape(second.shape)

    def effective_clusters(self) -> Array:
        shape = self.problem.census.n_clusters, len(self._unit_rows)
        return effective_clusters(self.sums.shares, *shape)


def _sums(
    fits: Sequence[Parameters],
    unit_rows: Array,
    least: float,
    rough: Array | None,
    block: Block,
) -> _Sums:
    equations = [Equation(one, block) for one in fits]
    at_tau = [_AtTau(row_sums(one), *shortcuts.cheap_curvature(one)) for one in equations]
    scores, is_leveraged, powers = cluster_scores(equations), block.leverage > least, None
    if rough is not None:
        small = scores[:, ~is_leveraged] if is_leveraged.any() else scores
        powers = _powers(rough @ small.reshape(len(rough), rough.shape[2], small.shape[1]))
        powers = powers.reshape(3, len(fits), -1)
    lone, shares = find_lone(block), shares_of(block, unit_rows)
    return _Sums(at_tau, np.dot(scores, scores.T), lone, shares, int(is_leveraged.sum()), powers)


def _informations(fits: Sequence[Parameters], block: Block) -> list[Array]:
    return [Equation(one, block).information() for one in fits]


def _reduction(influence: Influence, rows: Array, block: Block) -> tuple[Array, Array] | None:
    """What the leveraged clusters add to the robust covariance (or all of it), and their powers."""
    chosen = block.leverage > influence.least
    if not chosen.any():
        return None
    block = block.select(chosen)
    reduced = influence.deleted(block)
    covariance = reduced @ reduced.T
    if influence.least > 0:
        plain = influence.plain(block)
        covariance -= plain @ plain.T
    return covariance, _powers(_by_term(rows, reduced))


def _shape_sums(
    influence: Influence, unit: Array, norm: float, block: Block
) -> tuple[Array, Shares | None]:
    powers = _powers(_by_term(unit / norm, influence.reduced(block)))
    return powers, shares_of(block, unit.reshape(-1, unit.shape[-1]))


def _by_term(rows: Array, changes: Array) -> Array:
    """From (expectiles × rank, columns) to (expectiles, terms, columns)."""
    return rows @ changes.reshape(-1, rows.shape[-1], changes.shape[1])


def _powers(changes: Array) -> Array:
    squares = changes * changes
    return np.array(
        [squares.sum(axis=-1), np.vecdot(squares, changes), np.vecdot(squares, squares)]
    )

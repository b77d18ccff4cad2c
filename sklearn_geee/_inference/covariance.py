"""The last passes over the data: covariances and criteria at the root."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from sklearn_geee._inference.influence import Lone, cluster_scores, deletion_influence, find_lone
from sklearn_geee._inference.result import Expectile, Result, Sample
from sklearn_geee._panel.blocks import Block
from sklearn_geee._solver.equation import Curvature, Local, Point
from sklearn_geee._solver.model import Model
from sklearn_geee._solver.newton import Stop
from sklearn_geee._solver.problem import Problem
from sklearn_geee._solver.strategy import Root, Solution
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
    """The sums at a solution, and the covariances that follow from them."""

    def __init__(self, problem: Problem, solution: Solution) -> None:
        self.problem, self.solution = problem, solution
        self.points = [root.point for root in solution.roots]
        self.sums = problem.panel.sum(partial(_sums, self.points))
        self.scales = [problem.scale(sums.tilted_squares) for sums in self.sums.at_tau]
        self.failed = np.array([root.stop is not Stop.CONVERGED for root in solution.roots])
        slopes = [
            # The slope of a failed fit may be singular, and nothing is reported from it.
            np.eye(len(problem.least_squares))
            if failed
            else problem.penalized(sums.curvature).slope
            for sums, failed in zip(self.sums.at_tau, self.failed, strict=True)
        ]
        self.inverse = solution.system.inverse(
            slopes, [point.working.scale for point in self.points]
        )
        self.robust = self.inverse @ self.sums.meat @ self.inverse.T
        joint = isinstance(solution.system, Shared)
        self.influence = partial(deletion_influence, self.points, self.inverse, joint)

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
        job = partial(_correction, self.influence, self.points, self.inverse)
        return self.robust + self.problem.panel.sum(job)


def conclude(problem: Problem, model: Model, solution: Solution) -> Result:
    sandwich = Sandwich(problem, solution)
    schedule, rank = problem.schedule, len(problem.least_squares)
    sample = Sample(
        schedule.n_rows, schedule.n_clusters, schedule.min_size, schedule.max_size, problem.n_terms
    )
    withheld = _reason_to_withhold(problem)
    unsupported = (sandwich.failed | (withheld is not None)).repeat(rank)

    robust = covariance = sandwich.robust
    reduced = shape = None
    if not unsupported.all():
        if model.cov_type == "bias_reduced":
            covariance, shape = sandwich.bias_reduced()
            reduced = covariance
        elif len(model.taus) > 1:
            reduced = sandwich.nearly_bias_reduced()
        if model.cov_type == "naive":
            covariance = sandwich.naive()
    if unsupported.any():
        for matrix in (robust, covariance, reduced):
            if matrix is not None:
                matrix[unsupported] = matrix[:, unsupported] = np.nan

    expectiles = []
    for k, (start, root, sums) in enumerate(
        zip(solution.starts, solution.roots, sandwich.sums.at_tau, strict=True)
    ):
        own = slice(k * rank, (k + 1) * rank)
        cic = float(np.vdot(start.precision, robust[own, own])) / start.scale
        exact = not problem.residual_norm
        expectiles.append(
            Expectile(
                tau=root.point.tau,
                correlation=root.point.working.correlation,
                scale=0.0 if exact else sandwich.scales[k],
                cic=cic,
                qic=sums.squares + 2 * cic,
                share_below=0.0 if exact else sums.weight_below / schedule.n_rows,
                n_iter=root.n_iter,
                failure=None if root.stop is Stop.CONVERGED else root.stop.value,
                safeguard=None if exact else _safeguard(root, model, sample),
            )
        )
    return Result(
        expectiles=tuple(expectiles),
        tau_weights=np.array(model.tau_weights),
        sample=sample,
        basis=problem.basis,
        theta=np.array([point.theta for point in sandwich.points]),
        cov_type=model.cov_type,
        covariance=covariance,
        reduced_covariance=reduced if len(model.taus) > 1 else None,
        influence_shape=shape,
        withheld=withheld,
        lone=None if withheld else sandwich.sums.lone,
        variance=model.variance if isinstance(model.variance, str) else "a function of the fit",
        alpha=model.alpha,
        shared=model.shared,
    )


def _reason_to_withhold(problem: Problem) -> str | None:
    n_clusters = problem.schedule.n_clusters
    if n_clusters <= problem.n_terms:
        return (
            f"they need more clusters ({n_clusters}) than terms ({problem.n_terms}). "
            "Use fewer terms or more clusters"
        )
    return None if problem.residual_norm else "the fit is exact, so no spread can be estimated"


def _safeguard(root: Root, model: Model, sample: Sample) -> str | None:
    acts, is_estimated = [], model.correlation.n_parameters and sample.max_size > 1
    if root.held:
        acts.append("did not settle, and was held at its estimate from the independence fit")
    if root.floor is not None:
        acts.append(
            f"was shrunk toward independence until no eigenvalue was below {root.floor:.2g}"
        )
    elif is_estimated and root.point.working.correlation._is_zero():
        acts.append(
            "was set to zero, because there are too few pairs of rows or because uneven gaps bar "
            "a negative value"
        )
    return "; it ".join(acts) or None


def _sums(points: Sequence[Point], block: Block) -> _Sums:
    locals_ = [Local(point, block) for point in points]
    weigh = block.clusters._weigh
    at_tau = [
        _AtTau(
            local.squares(),
            float(weigh(local.residuals) @ local.residuals),
            float(weigh(local.residuals < 0).sum()),
            local.curvature(),
        )
        for local in locals_
    ]
    scores = cluster_scores(locals_)
    n_leveraged = int(np.count_nonzero(block.leverage > _NEGLIGIBLE_LEVERAGE))
    return _Sums(at_tau, scores @ scores.T, find_lone(block), n_leveraged)


def _powers(influence: Callable[[Block], Array], rows: Array, block: Block) -> tuple[Array, Array]:
    changes = influence(block)
    by_term = rows @ changes.reshape(-1, rows.shape[1], changes.shape[1])
    squares = by_term * by_term
    powers = np.array([squares, squares * by_term, squares * squares])
    return changes @ changes.T, powers.sum(axis=-1)


def _correction(
    influence: Callable[[Block], Array], points: Sequence[Point], inverse: Array, block: Block
) -> Array | None:
    """What the bias reduction of the leveraged clusters adds to the robust covariance."""
    chosen = block.leverage > _NEGLIGIBLE_LEVERAGE
    if not chosen.any():
        return None
    block = block.select(chosen)
    reduced = influence(block)
    plain = inverse @ cluster_scores([Local(point, block) for point in points])
    return reduced @ reduced.T - plain @ plain.T

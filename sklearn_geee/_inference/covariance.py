"""The last passes over the data: covariances and criteria at the root."""

from collections.abc import Sequence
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
        self.inverse = solution.system.inverse(slopes, self.scales)
        self.robust = self.inverse @ self.sums.meat @ self.inverse.T

    def influence(self, block: Block) -> Array:
        joint = isinstance(self.solution.system, Shared)
        return deletion_influence(self.points, self.inverse, joint, block)

    def naive(self) -> Array:
        """NaN between expectiles, of which the working covariance says nothing."""
        informations = [
            scale * sums.curvature.information
            for scale, sums in zip(self.scales, self.sums.at_tau, strict=True)
        ]
        covariance = self.inverse @ block_diag(*informations) @ self.inverse.T
        return np.where(block_diag(*map(np.ones_like, informations)), covariance, np.nan)

    def bias_reduced(self, least_leverage: float) -> Array:
        if least_leverage and not self.sums.n_leveraged:
            return self.robust.copy()
        joint = isinstance(self.solution.system, Shared)
        job = partial(_reduction, self.points, self.inverse, joint, least_leverage)
        return self.problem.panel.sum(job) + (self.robust if least_leverage else 0)


def conclude(problem: Problem, model: Model, solution: Solution) -> Result:
    sandwich = Sandwich(problem, solution)
    schedule, rank = problem.schedule, len(problem.least_squares)
    sample = Sample(
        schedule.n_rows, schedule.n_clusters, schedule.min_size, schedule.max_size, problem.n_terms
    )
    withheld = _reason_to_withhold(problem)
    unsupported = (sandwich.failed | (withheld is not None)).repeat(rank)

    robust = covariance = sandwich.robust
    reduced = None
    if not unsupported.all():
        if model.cov_type == "bias_reduced":
            covariance = reduced = sandwich.bias_reduced(0.0)
        elif len(model.taus) > 1:
            reduced = sandwich.bias_reduced(_NEGLIGIBLE_LEVERAGE)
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
            f"they need more clusters than terms, and there are {n_clusters} and {problem.n_terms}. "
            "Use fewer terms or more clusters"
        )
    return None if problem.residual_norm else "the fit is exact, so no spread can be estimated"


def _safeguard(root: Root, model: Model, sample: Sample) -> str | None:
    acts = []
    if root.held:
        acts.append("did not settle, and was held at its estimate from the independence fit")
    if root.floor is not None:
        acts.append(
            f"was shrunk toward independence until no eigenvalue was below {root.floor:.2g}"
        )
    elif model.correlation.n_parameters and sample.max_size > 1:
        if root.point.working.correlation._is_zero():
            acts.append(
                "was set to zero, because there are too few pairs of rows or because uneven gaps "
                "bar a negative value"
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


def _reduction(
    points: Sequence[Point], inverse: Array, joint: bool, least_leverage: float, block: Block
) -> Array:
    """Σ d_i d_iᵀ; with a least leverage, what the clusters above it add to the robust covariance."""
    if least_leverage:
        chosen = block.leverage > least_leverage
        if not chosen.any():
            return np.zeros_like(inverse)
        block = block.select(chosen)
    influence = deletion_influence(points, inverse, joint, block)
    if not least_leverage:
        return influence @ influence.T
    plain = inverse @ cluster_scores([Local(point, block) for point in points])
    return influence @ influence.T - plain @ plain.T

"""The fit of a model with smooths, in which each curve's penalty is chosen by Schall's rule.

A curve has the penalty λ·βᵀKβ, where K picks out its penalised columns. The rule (Schall 1991) is

    λ ← φ·edf / βᵀKβ,

where edf is the effective degrees of freedom of those columns. The dispersion φ compares the
sandwich's meat M with its bread B along the curve. The fit alternates between solving the
estimating equation and choosing λ, until the curves' edf settle. Below, H = B + λK.
"""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from sklearn_geee._core.blocks import Block
from sklearn_geee._core.correlation import operations
from sklearn_geee._core.equation import Equation, Parameters, fast_bread
from sklearn_geee._core.fit import GEEEFitter
from sklearn_geee._core.panel import Passes
from sklearn_geee._core.sandwich import Bread
from sklearn_geee._core.solver.iteration import Root, all_converged, parameters_of
from sklearn_geee._core.solver.newton import system_of
from sklearn_geee._core.solver.problem import INITIAL_PENALTY, Problem
from sklearn_geee._core.solver.solve import run_searches, search_root, solve_independence
from sklearn_geee._core.specification import Specification
from sklearn_geee._typing import Array

# Fits and choices of λ alternate until no curve's edf would move by more than this.
_ROUND_TOLERANCE = 0.01
# B jumps where a residual changes sign, so the alternation can cycle for ever. After this many
# rounds, each step is half as long as the one before.
_UNDAMPED_ROUNDS = 6

# Within one choice, the rule is iterated until no curve's edf moves by this much.
_RULE_TOLERANCE, _MAX_ITER = 1e-5, 100
# The rule converges slowly where a curve is nearly straight. So a step in log λ is lengthened by
# this factor each time that it keeps its direction, up to this length.
_ACCELERATION, _MAX_LOG_STEP = 1.5, 2.0
# These bound the ratio of λ to the information in a curve's penalised columns. At the upper bound,
# those columns have an edf under 0.001.
_MIN_RATIO, _MAX_RATIO = 1e-10, 1e3


class SmoothFitter(GEEEFitter):
    """The paper's estimator for a model with smooths, whose penalties it chooses as it solves."""

    def solve(self, spec: Specification, start: Array | None = None) -> list[Root]:
        """Return the root at each expectile, with its chosen λ.

        `start` is ignored, so that the choice of penalties does not depend on it.
        """
        problem = self.problem
        if self.is_exact:
            return super().solve(spec)
        structure = operations.prepare(spec.correlation, self.statistics)
        penalties = CurvePenalties(problem, spec)
        search = partial(search_root, problem, spec, structure)
        groups = system_of(problem.basis, spec).solved_together(solve_independence(problem, spec))
        searches = [_alternate(penalties, partial(search, roots), roots) for roots in groups]
        return run_searches(problem, searches)

    def penalty_effects(self, spec: Specification, bread: Bread) -> tuple[Array, Array]:
        """Return each curve's edf, as (q, curves), and the allowance φ·H⁻¹(λK)H⁻ᵀ for its bias."""
        penalties = CurvePenalties(self.problem, spec)
        sums = self.panel.sum(partial(_all_sandwich_sums, bread.fits))
        edf = np.full((len(bread.fits), len(spec.penalized_terms)), np.nan)
        square_roots = []  # of φ·λK at each τ, as (rank, penalised columns)
        for index, (root, (_, unpenalized, meat)) in enumerate(zip(bread.roots, sums, strict=True)):
            lambdas = penalties.initial if root.lambdas is None else root.lambdas
            scales = np.zeros(len(lambdas))
            if not bread.failed[index]:
                inverse = np.linalg.inv(bread.by_tau[index])
                edf[index] = penalties.edf(lambdas, inverse)
                scales = np.sqrt(lambdas * penalties.dispersions(inverse, unpenalized, meat))
            square_roots.append(penalties.penalized_rows.T * (scales @ penalties.membership))
        # A curve has a similar shape at every expectile, so its biases are taken to move together.
        factor = bread.inverse @ np.vstack(square_roots)
        return edf, factor @ factor.T


class CurvePenalties:
    """The penalties of a model's curves, and Schall's rule for them. Nothing here reads the rows.

    In the methods, `lambdas` has one λ for each curve, and `inverse` is H⁻¹, as (rank, rank).

    Attributes
    ----------
    penalized_rows : ndarray of shape (penalised columns, rank)
        The map from θ to the coefficients of the penalised columns that are not aliased.
    membership : ndarray of shape (curves, penalised columns)
        It is 1 where the column belongs to the curve, and else 0.
    initial : ndarray of shape (curves,)
        The λ with which the independence fit is solved.
    """

    def __init__(self, problem: Problem, spec: Specification) -> None:
        transform, is_kept = problem.basis.transform, ~problem.basis.aliased
        terms = spec.penalized_terms
        curves = [[column for column in term.columns if is_kept[column]] for term in terms]
        penalized = [column for column in spec.penalized_columns if is_kept[column]]
        self.penalized_rows = transform[penalized]
        self.membership = np.array([np.isin(penalized, curve) for curve in curves], dtype=float)
        self.initial = np.full(len(curves), INITIAL_PENALTY * problem.statistics.n_rows / 2)
        # These map θ to each curve's coefficients, and the penalised coefficients back to θ.
        self._curve_rows = [transform[curve] for curve in curves]
        self._to_theta = np.linalg.inv(transform[is_kept])[:, problem.rank - len(penalized) :]
        self._n_unpenalized = np.array([is_kept[list(term.unpenalized)].sum() for term in terms])
        self._ridge: Array | float = 0.0
        if spec.alpha and problem.penalty is not None:
            self._ridge = problem.penalty - self.matrix(self.initial)

    def matrix(self, lambdas: Array) -> Array:
        """Return the penalty on θ, as (rank, rank): the curves' λK plus the other terms' ridge."""
        rows = self.penalized_rows
        return self._ridge + rows.T * (lambdas @ self.membership) @ rows

    def edf(self, lambdas: Array, inverse: Array) -> Array:
        """Return each curve's edf, in which an unpenalised column counts as 1."""
        return self._n_unpenalized + self._penalized_edf(lambdas, inverse)

    def dispersions(self, inverse: Array, bread: Array, meat: Array) -> Array:
        """Return each curve's φ, or zero if it has no penalised column.

        φ is tr(H⁻¹M) / tr(H⁻¹B) over the curve's columns, once the other terms are fitted. Let L
        map θ to the curve's coefficients, A = LH⁻¹, and V be the symmetric part of LH⁻¹Lᵀ. Then

            φ = tr(V⁻¹AMAᵀ) / tr(V⁻¹ABAᵀ).
        """
        dispersions = np.zeros(len(self._curve_rows))
        for curve in np.flatnonzero(self.membership.any(axis=1)):
            A = self._curve_rows[curve] @ inverse
            V = A @ self._curve_rows[curve].T
            weighted = np.linalg.solve(V + V.T, A)
            dispersions[curve] = np.vdot(weighted @ meat, A) / np.vdot(weighted @ bread, A)
        return abs(dispersions)

    def choose(
        self, lambdas: Array, fit: Parameters, sums: tuple[Array, Array, Array]
    ) -> tuple[Array, float]:
        """Iterate the rule from `lambdas`. Return its fixed point, and the largest change in edf.

        `sums` holds S, B and M at `fit`. The equation is linearised there, so that any λ has the
        root H⁻¹(Bθ + S) without a pass over the data. φ keeps its value at the first λ.
        """
        score, bread, meat = sums
        information = self.membership @ ((bread @ self._to_theta) * self._to_theta).sum(axis=0)
        information = np.where(information > 0, information, self.initial)
        right_side = bread @ fit.theta + score
        inverse = np.linalg.inv(bread + self.matrix(lambdas))
        dispersions = self.dispersions(inverse, bread, meat)
        edf = first_edf = self._penalized_edf(lambdas, inverse)
        last_steps, speeds = np.zeros(len(lambdas)), np.ones(len(lambdas))
        for _ in range(_MAX_ITER):
            theta = inverse @ right_side
            roughness = self.membership @ np.square(self.penalized_rows @ theta)  # βᵀKβ
            with np.errstate(divide="ignore", invalid="ignore"):  # The roughness may be zero.
                steps = np.log(dispersions * edf / roughness / lambdas)
            steps = np.where(np.isfinite(steps), steps, _MAX_LOG_STEP)
            speeds = np.where(steps * last_steps > 0, _ACCELERATION * speeds, 1.0)
            lambdas = lambdas * np.exp((speeds * steps).clip(-_MAX_LOG_STEP, _MAX_LOG_STEP))
            lambdas = lambdas.clip(_MIN_RATIO * information, _MAX_RATIO * information)
            inverse = np.linalg.inv(bread + self.matrix(lambdas))
            last_steps, last_edf = steps, edf
            edf = self._penalized_edf(lambdas, inverse)
            if abs(edf - last_edf).max() < _RULE_TOLERANCE:
                break
        return lambdas, float(abs(edf - first_edf).max())

    def _penalized_edf(self, lambdas: Array, inverse: Array) -> Array:
        """Return the trace of H⁻¹B = I − H⁻¹λK over each curve's penalised columns."""
        rows = self.penalized_rows
        shrinkage = (lambdas @ self.membership) * np.vecdot(rows @ inverse, rows)
        return (self.membership @ (1 - shrinkage)).clip(0)


def _alternate(
    penalties: CurvePenalties,
    search: Callable[[Sequence[Parameters]], Passes[list[Root]]],
    initial_roots: Sequence[Root],
) -> Passes[list[Root]]:
    """Choose λ and solve the equation in turn, until the edf settle or a fit fails.

    `initial_roots` are expectiles that are solved together, at the initial λ. `search` solves
    their equation from given starting values.
    """
    roots = [root._replace(lambdas=penalties.initial) for root in initial_roots]
    lambdas = np.array([penalties.initial] * len(roots))  # (expectiles, curves)
    n_rounds, step_size = 0, 1.0
    while all_converged(roots):
        fits = parameters_of(roots)
        sums = yield [partial(_sandwich_sums, fit) for fit in fits]
        chosen, edf_changes = zip(*map(penalties.choose, lambdas, fits, sums), strict=True)
        if n_rounds >= _UNDAMPED_ROUNDS:
            step_size /= 2
        if n_rounds and not step_size * max(edf_changes) > _ROUND_TOLERANCE:
            break
        n_rounds += 1
        lambdas = lambdas * (np.array(chosen) / lambdas) ** step_size
        starts = [
            fit._replace(penalty=penalties.matrix(at_tau))
            for fit, at_tau in zip(fits, lambdas, strict=True)
        ]
        n_earlier_steps = max(root.n_iter for root in roots)
        solved = yield from search(starts)
        roots = [
            root._replace(lambdas=at_tau, n_iter=n_earlier_steps + root.n_iter)
            for root, at_tau in zip(solved, lambdas, strict=True)
        ]
    return roots


def _sandwich_sums(fit: Parameters, block: Block) -> tuple[Array, Array, Array]:
    """Return one block's part of the score S, the bread B and the meat M, without the penalty."""
    equation = Equation(fit, block)
    scores = equation.cluster_scores()
    return scores.sum(axis=1), fast_bread(equation)[0], scores @ scores.T


def _all_sandwich_sums(fits: list[Parameters], block: Block) -> list[tuple[Array, Array, Array]]:
    return [_sandwich_sums(fit, block) for fit in fits]

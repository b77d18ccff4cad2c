"""Schall's rule for the penalty of each smooth curve, with a dispersion from the sandwich.

With H = B + λK and the meat M, λ ← φ·edf / βᵀKβ, where edf counts the bends alone and φ is M over
B along the curve. Nothing here sees the rows.

The root of a model with smooths: solve, choose the penalties again, until they settle.

What smooths add to a result: their degrees of freedom, and an allowance for their bias.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, TypeAlias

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

# Of λ over the information in a curve's bends. At the upper limit they have an edf under 0.001.
_LEAST, _MOST = 1e-10, 1e3
_TOLERANCE, _MAX_ITER = 1e-5, 100  # in degrees of freedom
# The rule creeps where a curve is nearly straight. So its steps in log λ lengthen while they keep
# their direction, up to a limit.
_FASTER, _LONGEST = 1.5, 2.0


class SmoothFitter(GEEEFitter):
    """The paper's estimator for a model with smooths, whose penalties it chooses as it solves."""

    def solve(self, spec: Specification, start: Array | None = None) -> list[Root]:
        """`start` is not used, so that the choice of penalties does not depend on it."""
        problem = self.problem
        if self.is_exact:
            return super().solve(spec)
        structure = operations.prepare(spec.correlation, self.statistics)
        roughness, search = Roughness(problem, spec), partial(search_root, problem, spec, structure)
        starts = system_of(problem.basis, spec).solved_together(solve_independence(problem, spec))
        searches = [choose_penalties(roughness, partial(search, first), first) for first in starts]
        return run_searches(problem, searches)

    def penalty_effects(self, spec: Specification, bread: Bread) -> tuple[Array, Array]:
        """Return each curve's edf, as (q, curves), and the allowance φ·H⁻¹(λK)H⁻ᵀ for its bias."""
        edf = np.full((len(bread.fits), len(spec.penalized_terms)), np.nan)
        roughness, penalty_roots = Roughness(self.problem, spec), []
        all_sums = self.panel.sum(partial(_all_smoothing_sums, bread.fits))
        for index, (root, sums) in enumerate(zip(bread.roots, all_sums, strict=True)):
            lambdas = roughness.first if root.lambdas is None else root.lambdas
            sizes = np.zeros(len(lambdas))
            if not bread.failed[index]:
                inverse = np.linalg.inv(bread.by_tau[index])
                edf[index] = roughness.edf(lambdas, inverse)
                sizes = np.sqrt(lambdas * roughness.dispersions(inverse, sums))
            penalty_roots.append(roughness.penalized.T * (sizes @ roughness.is_own))
        # The curves of different expectiles have like shapes, so their biases go together.
        factor = bread.inverse @ np.vstack(penalty_roots)
        return edf, factor @ factor.T


class _SmoothingSums(NamedTuple):
    score: Array  # S
    bread: Array  # B
    meat: Array  # M


class Roughness:
    """The curves of a model. Each method takes or gives one value for each."""

    def __init__(self, problem: Problem, spec: Specification) -> None:
        transform, is_kept = problem.basis.transform, ~problem.basis.aliased
        terms = spec.penalized_terms
        curves = [[column for column in term.columns if is_kept[column]] for term in terms]
        penalized = [term for term in spec.penalized_columns if is_kept[term]]
        self._rows = [transform[curve] for curve in curves]  # from θ to a curve's coefficients
        self.penalized = transform[penalized]
        self._to_theta = np.linalg.inv(transform[is_kept])[:, problem.rank - len(penalized) :]
        self.is_own = np.array([np.isin(penalized, curve) for curve in curves], dtype=float)
        self._n_unpenalized = np.array([is_kept[list(term.unpenalized)].sum() for term in terms])
        self.first = np.full(len(curves), INITIAL_PENALTY * problem.statistics.n_rows / 2)
        self._ridge: Array | float = 0.0
        if spec.alpha and problem.penalty is not None:
            self._ridge = problem.penalty - self.penalty(self.first)

    def penalty(self, lambdas: Array) -> Array:
        """P, with the ridge of the other terms."""
        return self._ridge + self.penalized.T * (lambdas @ self.is_own) @ self.penalized

    def edf(self, lambdas: Array, inverse: Array) -> Array:
        return self._n_unpenalized + self._penalized_edf(lambdas, inverse)

    def dispersions(self, inverse: Array, sums: _SmoothingSums) -> Array:
        """φ: the traces of M and B in a curve's own metric, once the other terms are fitted."""
        found = np.zeros(len(self._rows))
        for index in np.flatnonzero(self.is_own.any(axis=1)):
            pull = self._rows[index] @ inverse
            variance = pull @ self._rows[index].T
            weighted = np.linalg.solve(variance + variance.T, pull)
            found[index] = np.vdot(weighted @ sums.meat, pull) / np.vdot(
                weighted @ sums.bread, pull
            )
        return abs(found)

    def choose(self, lambdas: Array, fit: Parameters, sums: _SmoothingSums) -> tuple[Array, float]:
        """The rule's fixed point for the equation linearised at `fit`, and how far edf moves."""
        information = self.is_own @ ((sums.bread @ self._to_theta) * self._to_theta).sum(axis=0)
        information = np.where(information > 0, information, self.first)
        target = sums.bread @ fit.theta + sums.score
        inverse = np.linalg.inv(sums.bread + self.penalty(lambdas))
        dispersions = self.dispersions(inverse, sums)
        edf = first_edf = self._penalized_edf(lambdas, inverse)
        last_steps, speeds = np.zeros(len(lambdas)), np.ones(len(lambdas))
        for _ in range(_MAX_ITER):
            roughness = self.is_own @ np.square(self.penalized @ (inverse @ target))
            with np.errstate(divide="ignore", invalid="ignore"):  # a curve may have no bend at all
                steps = np.log(dispersions * edf / roughness / lambdas)
            steps = np.where(np.isfinite(steps), steps, _LONGEST)
            speeds = np.where(steps * last_steps > 0, _FASTER * speeds, 1.0)
            lambdas = lambdas * np.exp((speeds * steps).clip(-_LONGEST, _LONGEST))
            lambdas = lambdas.clip(_LEAST * information, _MOST * information)
            inverse = np.linalg.inv(sums.bread + self.penalty(lambdas))
            last_steps, last_edf, edf = steps, edf, self._penalized_edf(lambdas, inverse)
            if abs(edf - last_edf).max() < _TOLERANCE:
                break
        return lambdas, float(abs(edf - first_edf).max())

    def _penalized_edf(self, lambdas: Array, inverse: Array) -> Array:
        shrunk = (lambdas @ self.is_own) * np.vecdot(self.penalized @ inverse, self.penalized)
        return (self.is_own @ (1 - shrunk)).clip(0)


Search: TypeAlias = Callable[[Sequence[Parameters]], Passes[list[Root]]]

_SETTLED = 0.01  # degrees of freedom
# B jumps where a residual changes sign, so the rule can go back and forth for ever. After this many
# rounds each goes half as far as the one before.
_FULL_ROUNDS = 6


def choose_penalties(
    roughness: Roughness, search: Search, first: Sequence[Root]
) -> Passes[list[Root]]:
    """From the `first` roots, which have the first penalty. `search` solves from a start."""
    roots = [root._replace(lambdas=roughness.first) for root in first]
    lambdas, n_rounds, share = np.array([roughness.first] * len(roots)), 0, 1.0
    while all_converged(roots):
        fits = parameters_of(roots)
        sums = yield [partial(sums_of, one) for one in fits]
        wanted, moves = zip(*map(roughness.choose, lambdas, fits, sums), strict=True)
        if n_rounds >= _FULL_ROUNDS:
            share /= 2
        if n_rounds and not share * max(moves) > _SETTLED:
            break
        lambdas, n_rounds = lambdas * (np.array(wanted) / lambdas) ** share, n_rounds + 1
        starts = [
            one._replace(penalty=roughness.penalty(own))
            for one, own in zip(fits, lambdas, strict=True)
        ]
        n_before = max(root.n_iter for root in roots)
        roots = [
            root._replace(lambdas=own, n_iter=n_before + root.n_iter)
            for root, own in zip((yield from search(starts)), lambdas, strict=True)
        ]
    return roots


def sums_of(fit: Parameters, block: Block) -> _SmoothingSums:
    equation = Equation(fit, block)
    scores = equation.cluster_scores()
    return _SmoothingSums(scores.sum(axis=1), fast_bread(equation)[0], scores @ scores.T)


def _all_smoothing_sums(fits: list[Parameters], block: Block) -> list[_SmoothingSums]:
    return [sums_of(one, block) for one in fits]

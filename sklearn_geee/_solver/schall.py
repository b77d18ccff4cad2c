"""Schall's rule for the penalty of each smooth curve, with a dispersion from the sandwich.

With H = B + λK and the meat M, λ ← φ·edf / βᵀKβ, where edf counts the bends alone and φ is M over
B along the curve. Nothing here sees the rows.
"""

from typing import NamedTuple

import numpy as np

from sklearn_geee._solver.equation import Parameters
from sklearn_geee._solver.model import Model
from sklearn_geee._solver.problem import FIRST_PENALTY, Problem
from sklearn_geee._typing import Array

# Of λ over the information in a curve's bends. At the upper limit they have an edf under 0.001.
_LEAST, _MOST = 1e-10, 1e3
_TOLERANCE, _MAX_ITER = 1e-5, 100  # in degrees of freedom
# The rule creeps where a curve is nearly straight. So its steps in log λ lengthen while they keep
# their direction, up to a limit.
_FASTER, _LONGEST = 1.5, 2.0


class Sums(NamedTuple):
    score: Array  # S
    slope: Array  # B
    meat: Array  # M


class Roughness:
    """The curves of a model. Each method takes or gives one value for each."""

    def __init__(self, problem: Problem, model: Model) -> None:
        transform, is_kept = problem.basis.transform, ~problem.basis.aliased
        curves = [[term for term in curve if is_kept[term]] for curve in model.smooths]
        bends = [term for term in model.bends if is_kept[term]]
        self._rows = [transform[curve] for curve in curves]  # from θ to a curve's coefficients
        self.bends = transform[bends]
        self._to_theta = np.linalg.inv(transform[is_kept])[:, problem.rank - len(bends) :]
        self.is_own = np.array([np.isin(bends, curve) for curve in curves], dtype=float)
        self._n_lines = np.array([is_kept[curve[0]] for curve in model.smooths], dtype=float)
        self.first = np.full(len(curves), FIRST_PENALTY * problem.census.n_rows / 2)
        self._ridge: Array | float = 0.0
        if model.alpha and problem.penalty is not None:
            self._ridge = problem.penalty - self.penalty(self.first)

    def penalty(self, lambdas: Array) -> Array:
        """P, with the ridge of the other terms."""
        return self._ridge + self.bends.T * (lambdas @ self.is_own) @ self.bends

    def edf(self, lambdas: Array, inverse: Array) -> Array:
        return self._n_lines + self._edf_of_bends(lambdas, inverse)

    def dispersions(self, inverse: Array, sums: Sums) -> Array:
        """φ: the traces of M and B in a curve's own metric, once the other terms are fitted."""
        found = np.zeros(len(self._rows))
        for index in np.flatnonzero(self.is_own.any(axis=1)):
            pull = self._rows[index] @ inverse
            variance = pull @ self._rows[index].T
            weighted = np.linalg.solve(variance + variance.T, pull)
            found[index] = np.vdot(weighted @ sums.meat, pull) / np.vdot(
                weighted @ sums.slope, pull
            )
        return abs(found)

    def choose(self, lambdas: Array, fit: Parameters, sums: Sums) -> tuple[Array, float]:
        """The rule's fixed point for the equation linearised at `fit`, and how far edf moves."""
        information = self.is_own @ ((sums.slope @ self._to_theta) * self._to_theta).sum(axis=0)
        information = np.where(information > 0, information, self.first)
        target = sums.slope @ fit.theta + sums.score
        inverse = np.linalg.inv(sums.slope + self.penalty(lambdas))
        dispersions = self.dispersions(inverse, sums)
        edf = first_edf = self._edf_of_bends(lambdas, inverse)
        last_steps, speeds = np.zeros(len(lambdas)), np.ones(len(lambdas))
        for _ in range(_MAX_ITER):
            roughness = self.is_own @ np.square(self.bends @ (inverse @ target))
            with np.errstate(divide="ignore", invalid="ignore"):  # a curve may have no bend at all
                steps = np.log(dispersions * edf / roughness / lambdas)
            steps = np.where(np.isfinite(steps), steps, _LONGEST)
            speeds = np.where(steps * last_steps > 0, _FASTER * speeds, 1.0)
            lambdas = lambdas * np.exp((speeds * steps).clip(-_LONGEST, _LONGEST))
            lambdas = lambdas.clip(_LEAST * information, _MOST * information)
            inverse = np.linalg.inv(sums.slope + self.penalty(lambdas))
            last_steps, last_edf, edf = steps, edf, self._edf_of_bends(lambdas, inverse)
            if abs(edf - last_edf).max() < _TOLERANCE:
                break
        return lambdas, float(abs(edf - first_edf).max())

    def _edf_of_bends(self, lambdas: Array, inverse: Array) -> Array:
        shrunk = (lambdas @ self.is_own) * np.vecdot(self.bends @ inverse, self.bends)
        return (self.is_own @ (1 - shrunk)).clip(0)

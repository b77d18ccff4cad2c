"""Schall's rule for the penalty of each smooth curve, with a dispersion from the sandwich.

With H = B + λK and the meat M, λ ← φ·edf / βᵀKβ, where edf counts the bends alone and φ is M over
B along the curve. Nothing here sees the rows.
"""

from typing import NamedTuple

import numpy as np

from sklearn_geee._panel.basis import Basis
from sklearn_geee._solver.equation import Parameters
from sklearn_geee._solver.model import Model
from sklearn_geee._solver.problem import FIRST_PENALTY, Problem
from sklearn_geee._typing import Array

# Of λ over the information in a curve's bends. At the upper limit they have an edf under 0.001.
_LEAST, _MOST = 1e-10, 1e3
_TOLERANCE, _MAX_ITER = 1e-5, 300  # in degrees of freedom


class Sums(NamedTuple):
    score: Array  # S
    slope: Array  # B
    meat: Array  # M


class Curve(NamedTuple):
    rows: Array  # from θ to the coefficients of its line, unless that is aliased, and its bends
    bends: Array  # the last of those rows
    columns: Array  # from the coefficients of its bends to θ

    @classmethod
    def of(cls, basis: Basis, inverse: Array, terms: tuple[int, ...]) -> "Curve":
        kept = [term for term in terms if not basis.aliased[term]]
        bends = [term for term in kept if term != terms[0]]
        return cls(basis.transform[kept], basis.transform[bends], inverse[:, bends])

    def bent_edf(self, penalty: float, inverse: Array) -> float:
        return max(len(self.bends) - penalty * float(np.vdot(self.bends @ inverse, self.bends)), 0)

    def dispersion(self, inverse: Array, sums: Sums) -> float:
        """φ: the traces of M and B in the curve's own metric, once the other terms are fitted."""
        if not len(self.bends):
            return 0.0
        pull = self.rows @ inverse
        variance = pull @ self.rows.T
        metric = pull.T @ np.linalg.solve((variance + variance.T) / 2, pull)
        return abs(float(np.vdot(metric, sums.meat) / np.vdot(metric, sums.slope)))


class Roughness:
    """The curves of a model, and the penalty P that given values of λ make."""

    def __init__(self, problem: Problem, model: Model) -> None:
        basis = problem.basis
        inverse = np.zeros(basis.transform.T.shape)
        inverse[:, ~basis.aliased] = np.linalg.inv(basis.transform[~basis.aliased])
        self.curves = [Curve.of(basis, inverse, terms) for terms in model.smooths]
        self._matrices = np.array([one.bends.T @ one.bends for one in self.curves])
        self.first = np.full(len(self.curves), FIRST_PENALTY * problem.census.n_rows / 2)
        self._ridge: Array | float = 0.0
        if model.alpha and problem.penalty is not None:
            self._ridge = problem.penalty - self.penalty(self.first)

    def penalty(self, lambdas: Array) -> Array:
        return self._ridge + np.tensordot(lambdas, self._matrices, 1)

    def edf(self, lambdas: Array, inverse: Array) -> Array:
        """Of each curve, to which its line adds 1."""
        pairs = zip(self.curves, lambdas, strict=True)
        return np.array(
            [len(one.rows) - len(one.bends) + one.bent_edf(own, inverse) for one, own in pairs]
        )

    def choose(self, lambdas: Array, fit: Parameters, sums: Sums) -> tuple[Array, float]:
        """The rule's fixed point for the equation linearised at `fit`, and how far edf moves."""
        information = np.array(
            [np.vdot(one.columns, sums.slope @ one.columns) for one in self.curves]
        )
        information = np.where(information > 0, information, self.first)
        target, history = sums.slope @ fit.theta + sums.score, []
        for _ in range(_MAX_ITER):
            inverse = np.linalg.inv(sums.slope + self.penalty(lambdas))
            history.append(self.edf(lambdas, inverse))
            if len(history) > 1 and abs(history[-1] - history[-2]).max() < _TOLERANCE:
                break
            lambdas = self._next(lambdas, inverse @ target, inverse, sums)
            lambdas = lambdas.clip(_LEAST * information, _MOST * information)
        return lambdas, float(abs(history[-1] - history[0]).max())

    def _next(self, lambdas: Array, theta: Array, inverse: Array, sums: Sums) -> Array:
        found = np.full(len(lambdas), np.inf)
        for k, curve in enumerate(self.curves):
            if roughness := np.square(curve.bends @ theta).sum():
                allowed = curve.dispersion(inverse, sums) * curve.bent_edf(lambdas[k], inverse)
                found[k] = allowed / roughness or np.inf
        return found

"""Joining the equations of the expectiles that are solved together.

Coefficients are an array (expectiles, rank). With shared terms they are θ = Cφ, and the
equations are Lᵀ S = 0, where L is C with the shared part of expectile k weighted by w_k / σ_k².

What Newton's step is made from: the score at each point, and a B kept while it serves.

The step θ ← θ + B⁻¹S.
"""

from collections.abc import Sequence
from functools import partial
from math import inf, isfinite, sqrt
from typing import TypeVar

import numpy as np
from scipy.linalg import block_diag, lapack

from sklearn_geee._core.basis import Basis
from sklearn_geee._core.blocks import Block
from sklearn_geee._core.equation import Equation, Matrices, Parameters, fast_jacobian
from sklearn_geee._core.panel import Passes
from sklearn_geee._core.solver.iteration import Point
from sklearn_geee._core.solver.problem import Problem
from sklearn_geee._core.solver.working_covariance import Reestimate
from sklearn_geee._core.specification import Specification
from sklearn_geee._typing import Array

AtTau = TypeVar("AtTau")


class Separate:
    """Each expectile has its own coefficients: C = L = I."""

    is_joint = False

    def solved_together(self, each: Sequence[AtTau]) -> list[Sequence[AtTau]]:
        return [[one] for one in each]

    def nearest_allowed(self, parameters: Sequence[Parameters]) -> Sequence[Parameters]:
        return parameters

    def inverse(self, breads: Sequence[Array], scales: Sequence[float]) -> Array:
        """The matrix that turns the stacked scores into Newton's step: B⁻¹."""
        return _block_inverse(breads)

    def equations(self, score: Array, scales: Sequence[float]) -> Array:
        """Lᵀ S, which is zero at the root."""
        return score

    def precision(self, informations: Sequence[Array], scales: Sequence[float]) -> Array:
        """The inverse of the model-based variance of Lᵀ S."""
        return _block_inverse([scale * G for scale, G in zip(scales, informations, strict=True)])


class Shared(Separate):
    """The linear functions `rows` of the coefficients are the same at every expectile."""

    is_joint = True

    def __init__(self, rows: Array, tau_weights: Sequence[float]) -> None:
        axes = np.linalg.qr((rows / np.linalg.norm(rows, axis=1)[:, None]).T, mode="complete")[0]
        self._common = axes[:, : len(rows)]
        self._own = np.kron(np.eye(len(tau_weights)), axes[:, len(rows) :])
        self._tau_weights = np.array(tau_weights)
        self.span = self._map(np.ones(len(tau_weights)))  # C, with orthonormal columns

    def _map(self, weights: Array) -> Array:
        return np.hstack(
            [self._own, np.kron(weights[:, None] / np.hypot.reduce(weights), self._common)]
        )

    def solved_together(self, each: Sequence[AtTau]) -> list[Sequence[AtTau]]:
        return [each]

    def nearest_allowed(self, parameters: Sequence[Parameters]) -> Sequence[Parameters]:
        stacked = np.concatenate([one.theta for one in parameters])
        thetas = np.split(self.span @ (stacked @ self.span), len(parameters))
        return [one._replace(theta=theta) for one, theta in zip(parameters, thetas, strict=True)]

    def _maps(self, scales: Sequence[float]) -> tuple[Array, Array]:
        """L and C."""
        return self._map(self._tau_weights * (min(scales) / np.array(scales))), self.span

    def inverse(self, breads: Sequence[Array], scales: Sequence[float]) -> Array:
        left, right = self._maps(scales)
        return right @ np.linalg.solve(left.T @ block_diag(*breads) @ right, left.T)

    def equations(self, score: Array, scales: Sequence[float]) -> Array:
        # S itself stays large if the terms are not truly shared, and its square would round badly.
        return score @ self._maps(scales)[0]

    def precision(self, informations: Sequence[Array], scales: Sequence[float]) -> Array:
        left = self._maps(scales)[0]
        variance = block_diag(*(scale * G for scale, G in zip(scales, informations, strict=True)))
        return _inverse(left.T @ variance @ left)


def system_of(basis: Basis, spec: Specification) -> Separate:
    shared = [term for term in spec.shared if not basis.aliased[term]]
    if not shared or len(spec.taus) == 1:
        return Separate()
    return Shared(basis.transform[shared], spec.tau_weights)


def _block_inverse(blocks: Sequence[Array]) -> Array:
    return _inverse(blocks[0]) if len(blocks) == 1 else block_diag(*map(_inverse, blocks))


def _inverse(matrix: Array) -> Array:
    # In a small fit, the checks around np.linalg.inv cost more than the inversion.
    *_, inverse, info = lapack.dgesv(matrix, np.eye(len(matrix)))
    if info:
        raise np.linalg.LinAlgError("Singular matrix")
    return inverse


# B only steers. A new one pays once θ has moved by this share of the residuals' spread, which
# changes the sign of about one residual in a hundred.
_STALE_DRIFT = 0.02


class BreadCache:
    def __init__(self, theta_scale: float) -> None:
        self.all_matrices: Sequence[Matrices] = ()  # with the penalty
        self._allowed, self._drift = _STALE_DRIFT * theta_scale, inf

    def drift(self, length: float) -> None:
        self._drift += length

    def expire(self) -> None:
        self._drift = inf

    def scores(self, current: Sequence[Parameters]) -> Passes[list[Array]]:
        """S at each expectile, without the penalty. If B is stale, `curvatures` are renewed."""
        if self._drift <= self._allowed:
            return (yield from self._scores_alone(current))
        self._drift = 0.0
        return (yield from self._scores_and_breads(current))

    def _scores_alone(self, current: Sequence[Parameters]) -> Passes[list[Array]]:
        return (yield [partial(_score, one) for one in current])

    def _scores_and_breads(self, current: Sequence[Parameters]) -> Passes[list[Array]]:
        sums = yield [partial(_score_and_matrices, one) for one in current]
        scores, all_matrices = zip(*sums, strict=True)
        self.all_matrices = list(map(Parameters.penalized, current, all_matrices))
        return list(scores)


@np.errstate(all="ignore")  # a step may have left the family's range
def _score(parameters: Parameters, block: Block) -> Array:
    return Equation(parameters, block).score()


@np.errstate(all="ignore")
def _score_and_matrices(parameters: Parameters, block: Block) -> tuple[Array, Matrices]:
    equation = Equation(parameters, block)
    bread, information = fast_jacobian(equation)
    if information is None:
        information = equation.information()
    return equation.score(), Matrices(bread, information)


_MAX_HALVINGS = 10  # a thousandth of a step that still does not help is no way on
_SLOW = 0.25  # a good B leaves far less than this share of the distance


class Newton:
    """For one equation, or for several that `system` joins.

    `reestimate` gives a new working covariance after each step. Without it, that is held.
    """

    patience = 6.0  # near a root each step gains a digit, so this many idle ones mean a cycle

    def __init__(
        self,
        problem: Problem,
        system: Separate,
        tol: float,
        reestimate: Reestimate | None = None,
        breads: BreadCache | None = None,
    ) -> None:
        self._problem, self._system, self._tol = problem, system, tol
        self._reestimate, self._breads = reestimate, breads or BreadCache(problem.mean.theta_scale)
        self._inverted: Sequence[Matrices] = ()
        if reestimate is None:  # the distance is a fixed function of θ, so it must fall
            self._may_rise = 1.0
        else:  # it moves with R, but under a family a great rise shows a wild step
            self._may_rise = inf if problem.family.is_linear else 2.0

    def look(self, parameters: Sequence[Parameters]) -> Passes[Point]:
        parameters = self._system.nearest_allowed(parameters)
        scores = yield from self._breads.scores(parameters)
        score = np.concatenate(list(map(Parameters.penalized_score, parameters, scores)))
        scales = [one.scale for one in parameters]
        try:
            inverse, precision = self._inverses(scales)
        except np.linalg.LinAlgError:
            return Point(parameters, all_matrices=self._breads.all_matrices)
        unsolved = self._system.equations(score, scales)
        distance = sqrt(abs(unsolved @ precision @ unsolved))  # free of all units
        is_root = distance <= self._problem.tolerance(self._tol, parameters)
        steps = (inverse @ score).reshape(len(parameters), -1)
        return Point(parameters, steps, distance, is_root, self._breads.all_matrices)

    def advance(self, point: Point) -> Passes[Point]:
        self._breads.drift(sqrt(np.vdot(point.steps, point.steps)))
        for halvings in range(_MAX_HALVINGS + 1):
            trial = yield from self._try(point, 0.5**halvings)
            if not trial.distance < _SLOW * point.distance:
                self._breads.expire()
            if trial.distance < self._may_rise * point.distance:
                break
        return trial if isfinite(trial.distance) else point._replace(distance=trial.distance)

    def _try(self, point: Point, share: float) -> Passes[Point]:
        trial = point.ahead(share)
        if self._reestimate is not None:
            trial = yield from self._reestimate(trial)
        # A scale that leaps would make the distance look short.
        pairs = zip(trial, point.parameters, strict=True)
        if not all(new.scale <= self._may_rise**2 * old.scale for new, old in pairs):
            return Point(trial)
        return (yield from self.look(trial))

    def _inverses(self, scales: Sequence[float]) -> tuple[Array, Array]:
        """B⁻¹, and the inverse of the score's model-based variance."""
        all_matrices = self._breads.all_matrices
        if all_matrices is not self._inverted or self._system.is_joint:  # which scales weigh
            breads, informations = zip(*all_matrices, strict=True)
            self._inverse = self._system.inverse(breads, scales)
            self._precision = self._system.precision(informations, scales)
            self._inverted = all_matrices
        return self._inverse, self._precision

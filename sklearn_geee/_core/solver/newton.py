"""Newton's step θ ← θ + B⁻¹S on the estimating equation.

`Newton` takes the steps. It gets S and B from a `BreadCache`, which reuses B while θ moves little.
A *system* says how the equations of the expectiles are joined: not at all (`Separate`), or by
coefficients that are common to all of them (`Shared`).
"""

from collections.abc import Sequence
from functools import partial
from math import inf, isfinite, sqrt
from typing import TypeVar

import numpy as np
from scipy.linalg import block_diag, lapack

from sklearn_geee._core.basis import Basis
from sklearn_geee._core.blocks import Block
from sklearn_geee._core.correlation.base import Independence
from sklearn_geee._core.equation import Equation, Matrices, Parameters, fast_jacobian
from sklearn_geee._core.panel import Passes
from sklearn_geee._core.solver.iteration import Point
from sklearn_geee._core.solver.problem import Problem
from sklearn_geee._core.solver.working_covariance import Reestimate
from sklearn_geee._core.specification import Specification
from sklearn_geee._typing import Array

# If a thousandth of a step does not help, no shorter one will.
_MAX_HALVINGS = 10
# B is recomputed after a step that leaves this fraction of the distance. A good B leaves far less.
_SLOW = 0.25
# B affects the steps but not the root, so an old one will do. A new one is worth its cost once the
# fit has moved by this fraction of the residuals' spread, which changes about 1% of their signs.
_STALE_DRIFT = 0.02
_NARROW = 20  # columns, up to which that fraction applies

# An ordinary convex fit converges within this many full steps, which need no pass to search a line.
_MAX_FULL_STEPS = 8
# A line search tabulates the loss's derivative at these multiples of the step, which are 2% apart.
_STEP_LENGTHS = np.append(0.0, np.geomspace(1e-12, 1e7, 2048))
_MAX_REFINEMENTS = 3

AtTau = TypeVar("AtTau")


class Newton:
    """Newton's method for the equation of one expectile, or of several that `system` joins.

    The step is θ ← θ + B⁻¹S, as in Barry, Oualkacha and Charpentier (2022). Under a family, −∂S/∂θ
    takes the place of B. With a penalty P, the step uses S − Pθ and B + P.

    The distance to the root is √(Sᵀ(σ²G)⁻¹S). That is the length of the step in model-based
    standard errors, so it has no units. The search has converged once it is at most `tol`, plus an
    allowance for rounding.

    `reestimate` gives a new working covariance after each step, which is the paper's iteration.
    Without it the working covariance is held, and each step is halved until the distance falls.

    With R = I held and the identity link, the root minimises a convex loss. If the full steps do
    not reach it quickly, each further step is taken to the minimum of that loss along its line.
    The loss is piecewise quadratic, so this search always ends at the root.
    """

    # Near a root each step adds a correct digit, so this many without progress mean a cycle.
    patience = 6.0

    def __init__(
        self,
        problem: Problem,
        system: "Separate",
        tol: float,
        reestimate: Reestimate | None = None,
        breads: "BreadCache | None" = None,
    ) -> None:
        self._problem, self._system, self._tol = problem, system, tol
        self._reestimate, self._breads = reestimate, breads or BreadCache(_drift_scale(problem))
        self._inverted: Sequence[Matrices] = ()  # the B and G whose inverses are cached
        self._is_convex, self._full_steps_left = False, _MAX_FULL_STEPS
        # A step is accepted if it multiplies the distance by less than `_max_ratio`.
        if reestimate is None:  # The distance is a fixed function of θ, so it must fall.
            self._max_ratio = 1.0
        else:  # It changes with R and may rise, but under a family a large rise is an overshoot.
            self._max_ratio = inf if problem.family.is_linear else 2.0

    def evaluate(self, parameters: Sequence[Parameters]) -> Passes[Point]:
        parameters = self._system.nearest_allowed(parameters)
        self._is_convex = self._reestimate is None and all(map(_has_convex_loss, parameters))
        if self._is_convex:
            self.patience = inf  # The loss falls at each step, so the search cannot cycle.
        scores = yield from self._breads.scores(parameters)
        score = np.concatenate(list(map(Parameters.penalized_score, parameters, scores)))
        scales = [fit.scale for fit in parameters]
        try:
            inverse, precision = self._inverses(scales)
        except np.linalg.LinAlgError:
            return Point(parameters, all_matrices=self._breads.all_matrices)
        equations = self._system.equations(score, scales)
        distance = sqrt(abs(equations @ precision @ equations))
        is_root = distance <= self._problem.tolerance(self._tol, parameters)
        steps = (inverse @ score).reshape(len(parameters), -1)
        return Point(parameters, steps, distance, is_root, self._breads.all_matrices)

    def advance(self, point: Point) -> Passes[Point]:
        self._breads.add_drift(sqrt(np.vdot(point.steps, point.steps)))
        if self._is_convex:
            return (yield from self._advance_on_loss(point))
        for halvings in range(_MAX_HALVINGS + 1):
            trial = yield from self._try_step(point, 0.5**halvings)
            if not trial.distance < _SLOW * point.distance:  # This holds for NaN too.
                self._breads.expire()
            if trial.distance < self._max_ratio * point.distance:
                break
        return trial if isfinite(trial.distance) else point._replace(distance=trial.distance)

    def _advance_on_loss(self, point: Point) -> Passes[Point]:
        """Take a full step while those make progress, and from then on search along each line."""
        if self._full_steps_left:
            self._full_steps_left -= 1
            trial = yield from self._try_step(point, 1.0)
            if not trial.distance < _SLOW * point.distance:
                self._breads.expire()
            if trial.distance < point.distance:
                return trial
            self._full_steps_left = 0
        weights = self._system.loss_weights([fit.scale for fit in point.parameters])
        length = yield from _line_search(point, weights)
        self._breads.expire()
        return (yield from self._try_step(point, length))

    def _try_step(self, point: Point, fraction: float) -> Passes[Point]:
        """Return the point after this fraction of the step. Its distance is NaN if σ² jumps."""
        trial = point.after_step(fraction)
        if self._reestimate is not None:
            trial = yield from self._reestimate(trial)
        # The distance is divided by σ, so a jump in σ² would make a bad step look good.
        pairs = zip(trial, point.parameters, strict=True)
        if not all(new.scale <= self._max_ratio**2 * old.scale for new, old in pairs):
            return Point(trial)
        return (yield from self.evaluate(trial))

    def _inverses(self, scales: Sequence[float]) -> tuple[Array, Array]:
        """Return B⁻¹ and (σ²G)⁻¹, or their counterparts in a joint system."""
        all_matrices = self._breads.all_matrices
        # A joint system weights its equations by the current σ², so its inverses cannot be reused.
        if all_matrices is not self._inverted or self._system.is_joint:
            breads, informations = zip(*all_matrices, strict=True)
            self._inverse = self._system.inverse(breads, scales)
            self._precision = self._system.precision(informations, scales)
            self._inverted = all_matrices
        return self._inverse, self._precision


def _drift_scale(problem: Problem) -> float:
    """B costs a pass for every few columns, so on wide data an old one is kept for longer."""
    return problem.mean.theta_scale * max(1, problem.rank / _NARROW)


def _has_convex_loss(fit: Parameters) -> bool:
    """Whether S is minus the gradient of Σ w·ψ·r² / (2A). A floor of 1 has shrunk R to I."""
    return fit.family.is_linear and (isinstance(fit.correlation, Independence) or fit.floor == 1)


def _line_search(point: Point, weights: Array) -> Passes[float]:
    """Return the multiple t of the step that minimises the expectiles' weighted losses.

    Along the step, minus the loss's derivative is a − t·b, where a and b change only where a
    residual changes its sign. A pass tabulates them on a grid of t. The interval that holds the
    minimum is refined until at most one residual changes its sign there, so that t is exact.
    """
    grid, pairs = _STEP_LENGTHS, list(zip(point.parameters, point.steps, strict=True))
    for _ in range(_MAX_REFINEMENTS):
        tables = yield [partial(_derivative_along, fit, step, grid) for fit, step in pairs]
        for (fit, step), table in zip(pairs, tables, strict=True):
            if fit.penalty is not None:
                table[0] -= step @ fit.penalty @ fit.theta
                table[1] += step @ fit.penalty @ step
        a, b, _ = np.tensordot(weights, tables, 1)
        n_changed = np.sum(tables, axis=0)[2]
        end = int(np.clip(np.count_nonzero(a > grid * b), 1, len(grid) - 1))
        shortest, longest = grid[end - 1], grid[end]
        if n_changed[end] - n_changed[end - 1] <= 1:
            break
        grid = np.linspace(shortest, longest, len(grid))
    # The derivative follows one line up to the sign change and another after it.
    zeros = a[end - 1] / b[end - 1], a[end] / b[end]
    length = min(zeros) if b[end] >= b[end - 1] else max(zeros)
    return float(np.clip(length, shortest, longest))


def _derivative_along(fit: Parameters, step: Array, grid: Array, block: Block) -> Array:
    """Return a, b and the number of sign changes so far, at each t of the grid: (3, len(grid)).

    With d the change of a row's fit over the whole step, a = Σ w·ψ·r·d / A and b = Σ w·ψ·d² / A.
    """
    equation = Equation(fit, block)
    residuals, change = equation.residuals, np.dot(step, block.X)
    weighted = equation.times_derivative(equation.times_derivative(block.clusters.weigh(change)))
    is_positive = (residuals > 0) | ((residuals == 0) & (change < 0))
    psi = np.where(is_positive, fit.tau, 1 - fit.tau)
    crossing = np.flatnonzero(residuals * change > 0)
    first_after = grid.searchsorted(residuals[crossing] / change[crossing])
    jumps = ((1 - 2 * psi) * weighted)[crossing]  # ψ turns into 1 − ψ
    by_interval = [
        np.bincount(first_after, values, len(grid) + 1)[:-1]
        for values in (jumps * residuals[crossing], jumps * change[crossing], None)
    ]
    at_start = [(psi * weighted) @ residuals, (psi * weighted) @ change, 0.0]
    return np.cumsum(by_interval, axis=1) + np.array(at_start)[:, None]


class BreadCache:
    """Computes S at every point, but B and G only once θ has moved far enough to change them.

    `theta_scale` is about how far θ must move to shift the fit by the residuals' spread.
    """

    def __init__(self, theta_scale: float) -> None:
        self.all_matrices: Sequence[Matrices] = ()  # B and G at each expectile, with the penalty
        self._max_drift, self._drift = _STALE_DRIFT * theta_scale, inf

    def add_drift(self, length: float) -> None:
        """Record that θ has moved by a step of this length."""
        self._drift += length

    def expire(self) -> None:
        """Have B and G recomputed at the next point."""
        self._drift = inf

    def scores(self, fits: Sequence[Parameters]) -> Passes[list[Array]]:
        """Return S at each expectile, without the penalty, and renew `all_matrices` if stale."""
        if self._drift <= self._max_drift:
            return (yield from self._scores_alone(fits))
        self._drift = 0.0
        return (yield from self._scores_and_breads(fits))

    def _scores_alone(self, fits: Sequence[Parameters]) -> Passes[list[Array]]:
        return (yield [partial(_score, fit) for fit in fits])

    def _scores_and_breads(self, fits: Sequence[Parameters]) -> Passes[list[Array]]:
        sums = yield [partial(_score_and_matrices, fit) for fit in fits]
        scores, all_matrices = zip(*sums, strict=True)
        self.all_matrices = list(map(Parameters.penalized, fits, all_matrices))
        return list(scores)


@np.errstate(all="ignore")  # A step may have left the family's range.
def _score(parameters: Parameters, block: Block) -> Array:
    return Equation(parameters, block).score()


@np.errstate(all="ignore")
def _score_and_matrices(parameters: Parameters, block: Block) -> tuple[Array, Matrices]:
    """Return one block's part of S, −∂S/∂θ and G."""
    equation = Equation(parameters, block)
    jacobian, information = fast_jacobian(equation)
    if information is None:
        information = equation.information()
    return equation.score(), Matrices(jacobian, information)


class Separate:
    """The system in which each expectile has its own coefficients, and solves its own S = 0.

    The methods take one B, G or σ² for each of q expectiles, and their scores stacked as (q·rank,).
    """

    is_joint = False

    def solved_together(self, by_tau: Sequence[AtTau]) -> list[Sequence[AtTau]]:
        """Split a sequence with one item for each expectile into groups that are solved jointly."""
        return [[item] for item in by_tau]

    def nearest_allowed(self, parameters: Sequence[Parameters]) -> Sequence[Parameters]:
        """Return the nearest parameters that satisfy the system's constraints."""
        return parameters

    def loss_weights(self, scales: Sequence[float]) -> Array:
        """Return the weight of each expectile in the loss that the system minimises under R = I."""
        return np.ones(len(scales))

    def inverse(self, breads: Sequence[Array], scales: Sequence[float]) -> Array:
        """Return B⁻¹, the (q·rank, q·rank) matrix that turns the scores into Newton's step."""
        return _block_inverse(breads)

    def equations(self, score: Array, scales: Sequence[float]) -> Array:
        """Return the combinations of the scores that are zero at the root: here S itself."""
        return score

    def precision(self, informations: Sequence[Array], scales: Sequence[float]) -> Array:
        """Return the inverse of the model-based variance of `equations`: here (σ²G)⁻¹."""
        return _block_inverse(_score_variances(informations, scales))


class Shared(Separate):
    """The system in which the linear functions `rows` of θ are common to all expectiles.

    The stacked coefficients are θ = Cφ for free parameters φ, and the equations are LᵀS = 0. L is C
    with the common part of expectile k weighted by wₖ / σₖ², where the wₖ are the `tau_weights`.
    `rows` is (common terms, rank), and C and L are (q·rank, free parameters).
    """

    is_joint = True

    def __init__(self, rows: Array, tau_weights: Sequence[float]) -> None:
        unit_rows = rows / np.linalg.norm(rows, axis=1)[:, None]
        axes = np.linalg.qr(unit_rows.T, mode="complete")[0]
        self._common_axes = axes[:, : len(rows)]
        self._separate_columns = np.kron(np.eye(len(tau_weights)), axes[:, len(rows) :])
        self._tau_weights = np.array(tau_weights)
        self._C = self._weighted_columns(np.ones(len(tau_weights)))

    def solved_together(self, by_tau: Sequence[AtTau]) -> list[Sequence[AtTau]]:
        return [by_tau]

    def loss_weights(self, scales: Sequence[float]) -> Array:
        return self._tau_weights * (min(scales) / np.array(scales))

    def nearest_allowed(self, parameters: Sequence[Parameters]) -> Sequence[Parameters]:
        """Return the parameters with θ projected onto the columns of C."""
        stacked = np.concatenate([fit.theta for fit in parameters])
        thetas = np.split(self._C @ (stacked @ self._C), len(parameters))
        return [fit._replace(theta=theta) for fit, theta in zip(parameters, thetas, strict=True)]

    def inverse(self, breads: Sequence[Array], scales: Sequence[float]) -> Array:
        """Return C (LᵀBC)⁻¹ Lᵀ, which takes the place of B⁻¹."""
        L, C = self._equation_weights(scales), self._C
        return C @ np.linalg.solve(L.T @ block_diag(*breads) @ C, L.T)

    def equations(self, score: Array, scales: Sequence[float]) -> Array:
        """Return LᵀS.

        S itself stays large if the coefficients truly differ between the expectiles, so a quadratic
        form in S would lose the distance to rounding.
        """
        return score @ self._equation_weights(scales)

    def precision(self, informations: Sequence[Array], scales: Sequence[float]) -> Array:
        """Return (Lᵀ σ²G L)⁻¹."""
        L = self._equation_weights(scales)
        return _inverse(L.T @ block_diag(*_score_variances(informations, scales)) @ L)

    def _equation_weights(self, scales: Sequence[float]) -> Array:
        """Return L at these values of σ²."""
        return self._weighted_columns(self._tau_weights * (min(scales) / np.array(scales)))

    def _weighted_columns(self, weights: Array) -> Array:
        """Return C with each expectile's common part weighted. The columns are orthonormal."""
        unit_weights = weights[:, None] / np.hypot.reduce(weights)
        return np.hstack([self._separate_columns, np.kron(unit_weights, self._common_axes)])


def system_of(basis: Basis, spec: Specification) -> Separate:
    """Return `Shared` if several expectiles have a coefficient in common, and else `Separate`."""
    common = [term for term in spec.shared if not basis.aliased[term]]
    if not common or len(spec.taus) == 1:
        return Separate()
    return Shared(basis.transform[common], spec.tau_weights)


def _score_variances(informations: Sequence[Array], scales: Sequence[float]) -> list[Array]:
    """Return σ²G, the model-based variance of S, at each expectile."""
    return [scale * G for scale, G in zip(scales, informations, strict=True)]


def _block_inverse(blocks: Sequence[Array]) -> Array:
    """Return the inverse of the block-diagonal matrix that has these blocks."""
    return _inverse(blocks[0]) if len(blocks) == 1 else block_diag(*map(_inverse, blocks))


def _inverse(matrix: Array) -> Array:
    # In a small fit, the checks around np.linalg.inv cost more than the inversion.
    *_, inverse, info = lapack.dgesv(matrix, np.eye(len(matrix)))
    if info:
        raise np.linalg.LinAlgError("Singular matrix")
    return inverse

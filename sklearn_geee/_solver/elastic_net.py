"""The root under an elastic net, or under a ridge with more columns than rows.

It works on the columns as they are, only centred, and forms no square matrix that is larger than
the rows. There is no covariance.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from math import inf, isfinite, sqrt

import numpy as np

from sklearn_geee._correlation import operations
from sklearn_geee._correlation.contract import WorkingCorrelation
from sklearn_geee._correlation.independence import Independence
from sklearn_geee._correlation.matrices import eigenvalue_floor
from sklearn_geee._panel.basis import EPS, centered_terms
from sklearn_geee._panel.blocks import Block
from sklearn_geee._panel.census import Census
from sklearn_geee._panel.panel import Panel
from sklearn_geee._solver.descent import Separation
from sklearn_geee._solver.equation import Equation, Parameters
from sklearn_geee._solver.model import Model
from sklearn_geee._solver.passes import Passes, run_together
from sklearn_geee._solver.problem import Prepared
from sklearn_geee._solver.proximal import Factored, Penalty, Square, candidates, proximal_step
from sklearn_geee._solver.root import Root, Stop
from sklearn_geee._solver.variance import OfExpectile
from sklearn_geee._solver.working_covariance import HELD_FLOORS, STEPS_TO_SETTLE, reestimate
from sklearn_geee._typing import Array

# The damping is a share of each column's own information.
_FIRST_DAMPING, _LEAST_DAMPING, _MOST_DAMPING = 1.0, 1e-9, 1e6
_EASE, _TIGHTEN, _AFTER_A_RISE = 8, 4, 0.03
# With fewer rows than this per column, R is estimated once, from the independence fit. Alternating
# would run away: a larger correlation weakens the penalty, and the closer fit leaves smoother
# residuals.
_ROWS_PER_COLUMN = 10
_PATIENCE = 20  # steps allowed for halving the distance to the root


class ElasticNetProblem(Prepared):
    """A panel, centred in place. θ is the intercept at the centre, and then the coefficients."""

    def __init__(self, panel: Panel, census: Census, model: Model) -> None:
        super().__init__(panel, census, model)
        weight, totals, y_total, offset_total = panel.sum(_totals)
        self.mean_weight, self.has_intercept = weight / census.n_rows, model.has_intercept
        self.center = totals / weight * self.has_intercept
        mean, response = y_total / weight, model.response
        self.y_center = mean if self.has_intercept and response.is_linear else 0.0
        panel.replace(
            partial(_centered, self.center, self.y_center, self.mean_weight, self.has_intercept)
        )
        self.has_few_columns = model.n_terms * _ROWS_PER_COLUMN <= census.n_rows
        unpenalized = int(np.count_nonzero(model.penalties() == 0))
        self.n_terms = model.n_terms if self.has_few_columns else unpenalized
        self.null = np.zeros(model.n_terms)
        if not response.bounds[0] < mean < response.bounds[1]:
            raise Separation(None)
        if self.has_intercept:
            self.null[0] = (
                response.link.link(np.array(mean - self.y_center)) - offset_total / weight
            )
        if callable(model.variance):
            self.spread = OfExpectile(model.variance, response.link, self.y_center, self.null)
        self.residual_norm = sqrt(panel.sum(_squares))

    def coefficients(self, theta: Array) -> Array:
        found = theta.copy()
        if self.has_intercept:
            found[0] += self.y_center - self.center @ theta[1:]
        return found

    def penalty(self, model: Model) -> Penalty:
        # Halved, because ψ = ½ at τ = 0.5, where the fit must equal the ordinary elastic net.
        halves = model.penalties() / self.mean_weight / 2
        return Penalty(halves * model.l1_ratio, halves * (1 - model.l1_ratio))


def select(
    problem: ElasticNetProblem, model: Model, starts: Sequence[Root] | None = None
) -> list[Root]:
    """The root at each expectile, from `starts` if those are the roots at a similar penalty."""
    structure = operations.prepare(model.correlation, problem.census)
    thetas = (
        [problem.null] * len(model.taus)
        if starts is None
        else [one.parameters.theta for one in starts]
    )
    searches = [
        _search(
            problem,
            model,
            structure,
            Parameters(tau, theta, Independence(), response=model.response),
        )
        for tau, theta in zip(model.taus, thetas, strict=True)
    ]
    return run_together(problem.panel, searches)


def largest_alpha(problem: ElasticNetProblem, model: Model) -> float:
    """The least alpha at which every penalised coefficient is zero."""
    roots = select(problem, replace(model, alpha=1e100, l1_ratio=1.0))
    scores = problem.panel.sum(partial(_scores, [root.parameters for root in roots]))
    largest = abs(scores[:, model.penalties() > 0]).max(initial=0.0)
    return float(2 * problem.mean_weight * largest / model.l1_ratio)


def _search(
    problem: ElasticNetProblem, model: Model, structure: WorkingCorrelation, start: Parameters
) -> Passes[Root]:
    """With few columns, the paper's alternation. With many, or if that fails, R is held."""
    estimate = partial(reestimate, problem, structure)
    iterate = partial(_iterate, problem, problem.penalty(model), model.tol)
    floor, n_iter = eigenvalue_floor(problem.census.n_clusters), 0
    is_moving = bool(structure.n_parameters) or problem.spread is not None
    if not is_moving:
        return (yield from iterate(start, model.max_iter, partial(estimate, floor)))
    if problem.has_few_columns:
        budget = min(STEPS_TO_SETTLE, model.max_iter)
        root = yield from iterate(start, budget, partial(estimate, floor))
        if root.stop is Stop.CONVERGED or (n_iter := root.n_iter) == model.max_iter:
            return root

    independent = partial(reestimate, problem, Independence(), floor)
    root = yield from iterate(start, model.max_iter - n_iter, independent)
    n_iter, base, is_met = n_iter + root.n_iter, root.parameters, root.stop is Stop.CONVERGED
    for floor in HELD_FLOORS:
        (held,) = yield from estimate(floor, [base])
        if not is_met:
            return root._replace(parameters=held, n_iter=n_iter)
        root = yield from iterate(held, model.max_iter - n_iter, None)
        n_iter += root.n_iter
        if root.stop is not Stop.STALLED:
            break
    return root._replace(n_iter=n_iter, held=problem.has_few_columns)


def _iterate(
    problem: ElasticNetProblem,
    penalty: Penalty,
    tol: float,
    current: Parameters,
    max_iter: int,
    estimate: Callable[[Sequence[Parameters]], Passes[list[Parameters]]] | None,
) -> Passes[Root]:
    is_wide = len(current.theta) > problem.census.n_rows
    damping, last, best, best_at, before = _FIRST_DAMPING, inf, inf, 0, current
    for n_iter in range(1, max_iter + 1):
        if estimate is not None:
            (current,) = yield from estimate([current])
        ((score, informations, slope),) = yield [partial(_linearize, is_wide, current)]
        informations = informations + EPS * informations.max() * (informations == 0)
        # How far each term alone would move, in its standard errors.
        theta, lengths = current.theta, np.sqrt(informations / current.scale)
        moves = penalty.balanced(score + informations * theta, informations) - theta
        distance = sqrt(np.sum((moves * lengths) ** 2))
        if not isfinite(distance) or current.scale > 100 * before.scale * (n_iter > 1 or inf):
            current, damping = before, damping * _TIGHTEN**2
            continue
        if distance <= best / 2:
            best, best_at = distance, n_iter
        if distance < last:
            damping = max(damping / _EASE, _LEAST_DAMPING)
        else:  # by more than it eases, or the steps could swing between two points for ever
            damping = max(damping * _TIGHTEN**2, _AFTER_A_RISE)
        free = candidates(theta, score, penalty, informations)
        step = partial(
            proximal_step, theta[free], score[free], slope.among(free), penalty.among(free)
        )
        while (moved := step(damping * informations[free])) is None:
            if (damping := damping * _TIGHTEN) > _MOST_DAMPING:
                return Root(current, n_iter, Stop.STALLED)
        found = np.zeros(len(theta))
        found[free] = moved
        before, current, last = current, current._replace(theta=found), distance
        rounding = 1e3 * EPS * (abs(theta) @ lengths + problem.residual_norm / sqrt(current.scale))
        if max(distance, (abs(found - theta) * lengths).max()) <= tol + rounding:
            return Root(current, n_iter, Stop.CONVERGED)
        if n_iter - best_at > _PATIENCE:
            return Root(current, n_iter, Stop.STALLED)
    return Root(current, max_iter, Stop.MAX_ITER)


def _linearize(
    is_wide: bool, parameters: Parameters, block: Block
) -> tuple[Array, Array, Square | Factored]:
    """S, each column's information under independence, and B."""
    with np.errstate(all="ignore"):  # a step may have left the family's range
        equation = Equation(parameters, block)
        X, weights = block.X, equation.amplify(equation.amplify(block.layout.weigh(equation.psi())))
        informations = np.einsum("ij,ij,j->i", X, X, weights)
        if is_wide:
            return (
                equation.score(),
                informations,
                Factored(X, equation.jacobian_factor(np.eye(len(weights)))),
            )
        return equation.score(), informations, Square(equation.jacobian())


def _scores(fits: Sequence[Parameters], block: Block) -> Array:
    return np.array([Equation(one, block).score() for one in fits])


def _totals(block: Block) -> tuple[float, Array, float, float]:
    weights = block.layout.weigh(np.ones(len(block.y)))
    offset = 0.0 if block.offset is None else float(block.offset @ weights)
    return float(weights.sum()), block.X @ weights, float(block.y @ weights), offset


def _squares(block: Block) -> float:
    return float(block.layout.weigh(block.y) @ block.y)


def _centered(
    center: Array, y_center: float, mean_weight: float, has_intercept: bool, block: Block
) -> Block:
    X = centered_terms(np.append([0.0] * has_intercept, center), has_intercept, block)
    return Block(X, block.y - y_center, block.layout.normalized(mean_weight), block.offset)

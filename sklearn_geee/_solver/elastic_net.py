"""The root under an elastic net, or under a ridge with more columns than rows.

It works on the columns as they are, only centred, and forms no square matrix that is larger than
the rows. There is no covariance.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from math import sqrt
from typing import TypeAlias

import numpy as np

from sklearn_geee._correlation import operations
from sklearn_geee._correlation.contract import WorkingCorrelation
from sklearn_geee._correlation.independence import Independence
from sklearn_geee._panel.basis import centered_terms
from sklearn_geee._panel.blocks import Block
from sklearn_geee._panel.census import Census
from sklearn_geee._panel.panel import Panel
from sklearn_geee._solver.descent import Separation
from sklearn_geee._solver.equation import Equation, Parameters
from sklearn_geee._solver.iteration import iterate
from sklearn_geee._solver.linearized import Penalty
from sklearn_geee._solver.model import Model
from sklearn_geee._solver.passes import Passes, run_together
from sklearn_geee._solver.problem import Prepared
from sklearn_geee._solver.proximal import Course, Proximal
from sklearn_geee._solver.root import Root, all_converged, parameters_of
from sklearn_geee._solver.safeguards import Ladder
from sklearn_geee._solver.variance import OfExpectile
from sklearn_geee._solver.working_covariance import reestimate
from sklearn_geee._typing import Array

# With fewer rows than this per column, R is estimated once, from the independence fit. Alternating
# would run away: a larger correlation weakens the penalty, and the closer fit leaves smoother
# residuals.
_ROWS_PER_COLUMN = 10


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


class Path:
    """The roots at one penalty after another, each search starting where the last one ended.

    It can take up the `trails` of an earlier path on the same rows.
    """

    def __init__(
        self, problem: ElasticNetProblem, model: Model, trails: "Trails | None" = None
    ) -> None:
        self._problem, self._model = problem, model
        structure = operations.prepare(model.correlation, problem.census)
        trails = {} if trails is None else trails
        self._searches = []
        for tau in model.taus:
            null = Parameters(tau, problem.null, Independence(), response=model.response)
            own = trails.setdefault(tau, (Trail(null), Trail(null)))
            self._searches.append(_Search(problem, model, structure, *own))

    def roots_at(self, alpha: float) -> list[Root]:
        penalty = self._problem.penalty(replace(self._model, alpha=alpha))
        return run_together(self._problem.panel, [one.run(penalty) for one in self._searches])


def largest_alpha(problem: ElasticNetProblem, model: Model) -> float:
    """The least alpha at which every penalised coefficient is zero."""
    roots = Path(problem, replace(model, l1_ratio=1.0)).roots_at(1e100)
    scores = problem.panel.sum(partial(_scores, parameters_of(roots)))
    largest = abs(scores[:, model.penalties() > 0]).max(initial=0.0)
    return float(2 * problem.mean_weight * largest / model.l1_ratio)


@dataclass
class _Search:
    """At one expectile. With few columns it alternates as the paper does; with many, R is held."""

    problem: ElasticNetProblem
    model: Model
    structure: WorkingCorrelation
    last: "Trail"
    last_independent: "Trail"

    def run(self, penalty: Penalty) -> Passes[Root]:
        problem, model, last = self.problem, self.model, self.last
        if not problem.has_moving_covariance(self.structure):
            (root,) = yield from self._under_fixed(self.structure, last, penalty, model.max_iter)
            return root
        ladder = Ladder(
            problem,
            self.structure,
            partial(Proximal, problem, penalty, model.tol, last.course),
            partial(self._under_fixed, Independence(), self.last_independent, penalty),
            problem.has_few_columns,
            model.max_iter,
        )
        is_cold = not last.is_warm and not problem.has_few_columns
        roots = yield from ladder.climb(None if is_cold else [last.parameters])
        last.reach(roots)
        return roots[0]

    def _under_fixed(
        self, structure: WorkingCorrelation, trail: "Trail", penalty: Penalty, max_iter: int
    ) -> Passes[Sequence[Root]]:
        """Under a structure with nothing to estimate, so that only σ² and A move."""
        estimate = partial(reestimate, self.problem, structure, self.problem.floor)
        # From a root nearby, σ² is near enough for the tolerance, which is all that it enters.
        is_near = trail.is_warm and self.model.response.is_linear
        again = None if is_near and self.problem.spread is None else estimate
        stepper = Proximal(self.problem, penalty, self.model.tol, trail.course, again)
        roots = yield from iterate(stepper, (yield from estimate([trail.parameters])), max_iter)
        trail.reach(roots)
        return roots


class Trail:
    """The last root that was reached, and what its search hands on."""

    def __init__(self, start: Parameters) -> None:
        self.parameters, self.course, self.is_warm = start, Course(), False

    def reach(self, roots: Sequence[Root]) -> None:
        if all_converged(roots):
            self.parameters, self.is_warm = roots[0].parameters, True
        else:
            self.course = Course()


Trails: TypeAlias = dict[float, tuple[Trail, Trail]]  # by τ: the fit's, and its independence fit's


def _scores(fits: Sequence[Parameters], block: Block) -> Array:
    return np.array([Equation(one, block).score() for one in fits])


def _totals(block: Block) -> tuple[float, Array, float, float]:
    weights = block.layout.row_weights
    offset = 0.0 if block.offset is None else float(block.offset @ weights)
    return float(weights.sum()), block.X @ weights, float(block.y @ weights), offset


def _squares(block: Block) -> float:
    return float(block.layout.weigh(block.y) @ block.y)


def _centered(
    center: Array, y_center: float, mean_weight: float, has_intercept: bool, block: Block
) -> Block:
    X = centered_terms(np.append([0.0] * has_intercept, center), has_intercept, block)
    return Block(X, block.y - y_center, block.layout.normalized(mean_weight), block.offset)

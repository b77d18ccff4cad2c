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

from sklearn_geee._core.basis import Basis, centered_terms
from sklearn_geee._core.blocks import Block
from sklearn_geee._core.correlation import operations
from sklearn_geee._core.correlation.base import Independence, WorkingCorrelation
from sklearn_geee._core.equation import Equation, Parameters, all_row_sums
from sklearn_geee._core.fit import Fit, Fitter, expectile_statistics
from sklearn_geee._core.panel import Panel, Passes, run_together
from sklearn_geee._core.panel_statistics import PanelStatistics
from sklearn_geee._core.result import Result, ResultWithoutCovariance
from sklearn_geee._core.solver.descent import Separation
from sklearn_geee._core.solver.iteration import Root, all_converged, iterate, parameters_of
from sklearn_geee._core.solver.problem import BaseProblem
from sklearn_geee._core.solver.solve import RootSearch
from sklearn_geee._core.solver.variance import UserVariance
from sklearn_geee._core.solver.working_covariance import reestimate
from sklearn_geee._core.specification import Specification
from sklearn_geee._elastic_net.proximal import Course, Penalty, Proximal
from sklearn_geee._typing import Array

# With fewer rows than this per column, R is estimated once, from the independence fit. Alternating
# would run away: a larger correlation weakens the penalty, and the closer fit leaves smoother
# residuals.
_ROWS_PER_COLUMN = 10


def needs_elastic_net(spec: Specification) -> bool:
    """Whether a model with alpha > 0 is a lasso, or a ridge with more terms than rows.

    Neither has a covariance. Any other ridge is solved as the paper's estimator is.
    """
    needs_basis = spec.shared or spec.penalized_terms or spec.variance == "loglinear"
    return bool(spec.l1_ratio) or (spec.n_terms > spec.n_rows and not needs_basis)


class ElasticNetFitter(Fitter):
    """The penalised estimate. Its result has coefficients and no covariance."""

    def __init__(self, panel: Panel, statistics: PanelStatistics, spec: Specification) -> None:
        self.problem = ElasticNetProblem(panel, statistics, spec)
        self.panel, self.statistics = panel, statistics
        self.is_exact = not self.problem.residual_norm

    def fit(self, spec: Specification) -> Fit:
        return Fit(self.result_at(spec, self.solve(spec)))

    def solve(self, spec: Specification, start: Array | None = None) -> list[Root]:
        """`start` is not used: every search starts with all penalised coefficients at zero."""
        return PenaltyPath(self.problem, spec).roots_at(spec.alpha)

    def result_at(self, spec: Specification, roots: Sequence[Root]) -> Result:
        """Return the result for roots that are known already, such as those on a path."""
        problem = self.problem
        sums = self.panel.sum(partial(all_row_sums, parameters_of(roots)))
        result = self.make_result(
            spec,
            Basis.empty(spec.n_terms, spec.has_intercept),
            problem.n_terms,
            np.array([problem.coefficients(root.parameters.theta) for root in roots]),
            map(partial(expectile_statistics, problem, spec), roots, sums),
            ResultWithoutCovariance,
        )
        reason = "the columns outnumber the rows"
        if spec.l1_ratio:
            reason = "the penalty selected the terms from the same data, which would bias p-values"
        return replace(result, why_no_covariance=reason)


class ElasticNetProblem(BaseProblem):
    """A panel, centred in place. θ is the intercept at the centre, and then the coefficients."""

    def __init__(self, panel: Panel, statistics: PanelStatistics, spec: Specification) -> None:
        super().__init__(panel, statistics, spec)
        weight, totals, y_total, offset_total = panel.sum(_totals)
        self.mean_weight, self.has_intercept = weight / statistics.n_rows, spec.has_intercept
        self.center = totals / weight * self.has_intercept
        mean, family = y_total / weight, spec.family
        self.y_center = mean if self.has_intercept and family.is_linear else 0.0
        panel.replace(
            partial(_centered, self.center, self.y_center, self.mean_weight, self.has_intercept)
        )
        self.has_few_columns = spec.n_terms * _ROWS_PER_COLUMN <= statistics.n_rows
        unpenalized = int(np.count_nonzero(spec.penalties() == 0))
        self.n_terms = spec.n_terms if self.has_few_columns else unpenalized
        self.null = np.zeros(spec.n_terms)
        if not family.bounds[0] < mean < family.bounds[1]:
            raise Separation(None)
        if self.has_intercept:
            self.null[0] = family.link.link(np.array(mean - self.y_center)) - offset_total / weight
        if callable(spec.variance):
            self.variance_function = UserVariance(
                spec.variance, family.link, self.y_center, self.null
            )
        self.residual_norm = sqrt(panel.sum(_squares))

    def coefficients(self, theta: Array) -> Array:
        found = theta.copy()
        if self.has_intercept:
            found[0] += self.y_center - self.center @ theta[1:]
        return found

    def penalty(self, spec: Specification) -> Penalty:
        # Halved, because ψ = ½ at τ = 0.5, where the fit must equal the ordinary elastic net.
        halves = spec.penalties() / self.mean_weight / 2
        return Penalty(halves * spec.l1_ratio, halves * (1 - spec.l1_ratio))


class PenaltyPath:
    """The roots at one penalty after another, each search starting where the last one ended.

    It can take up the `trails` of an earlier path on the same rows.
    """

    def __init__(
        self, problem: ElasticNetProblem, spec: Specification, trails: "Trails | None" = None
    ) -> None:
        self._problem, self._spec = problem, spec
        structure = operations.prepare(spec.correlation, problem.statistics)
        trails = {} if trails is None else trails
        self._searches = []
        for tau in spec.taus:
            null = Parameters(tau, problem.null, Independence(), family=spec.family)
            own = trails.setdefault(tau, (Trail(null), Trail(null)))
            self._searches.append(_Search(problem, spec, structure, *own))

    def roots_at(self, alpha: float) -> list[Root]:
        penalty = self._problem.penalty(replace(self._spec, alpha=alpha))
        return run_together(self._problem.panel, [one.run(penalty) for one in self._searches])


def largest_alpha(problem: ElasticNetProblem, spec: Specification) -> float:
    """The least alpha at which every penalised coefficient is zero."""
    roots = PenaltyPath(problem, replace(spec, l1_ratio=1.0)).roots_at(1e100)
    scores = problem.panel.sum(partial(_scores, parameters_of(roots)))
    largest = abs(scores[:, spec.penalties() > 0]).max(initial=0.0)
    return float(2 * problem.mean_weight * largest / spec.l1_ratio)


@dataclass
class _Search:
    """At one expectile. With few columns it alternates as the paper does; with many, R is held."""

    problem: ElasticNetProblem
    spec: Specification
    structure: WorkingCorrelation
    last: "Trail"
    last_independent: "Trail"

    def run(self, penalty: Penalty) -> Passes[Root]:
        problem, spec, last = self.problem, self.spec, self.last
        if not problem.has_moving_covariance(self.structure):
            (root,) = yield from self._under_fixed(self.structure, last, penalty, spec.max_iter)
            return root
        ladder = RootSearch(
            problem,
            self.structure,
            partial(Proximal, problem, penalty, spec.tol, last.course),
            partial(self._under_fixed, Independence(), self.last_independent, penalty),
            problem.has_few_columns,
            spec.max_iter,
        )
        is_cold = not last.is_warm and not problem.has_few_columns
        roots = yield from ladder.run(None if is_cold else [last.parameters])
        last.reach(roots)
        return roots[0]

    def _under_fixed(
        self, structure: WorkingCorrelation, trail: "Trail", penalty: Penalty, max_iter: int
    ) -> Passes[Sequence[Root]]:
        """Under a structure with nothing to estimate, so that only σ² and A move."""
        estimate = partial(reestimate, self.problem, structure, self.problem.floor)
        # From a root nearby, σ² is near enough for the tolerance, which is all that it enters.
        is_near = trail.is_warm and self.spec.family.is_linear
        again = None if is_near and self.problem.variance_function is None else estimate
        stepper = Proximal(self.problem, penalty, self.spec.tol, trail.course, again)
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
    weights = block.clusters.row_weights
    offset = 0.0 if block.offset is None else float(block.offset @ weights)
    return float(weights.sum()), block.X @ weights, float(block.y @ weights), offset


def _squares(block: Block) -> float:
    return float(block.clusters.weigh(block.y) @ block.y)


def _centered(
    center: Array, y_center: float, mean_weight: float, has_intercept: bool, block: Block
) -> Block:
    X = centered_terms(np.append([0.0] * has_intercept, center), has_intercept, block)
    return Block(X, block.y - y_center, block.clusters.normalized(mean_weight), block.offset)

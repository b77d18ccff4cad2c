"""The fit under an elastic net, or under a ridge with more columns than rows.

With the penalty α, of which the proportion l is the lasso's (Zou and Hastie 2005), the fit solves

    Sⱼ = (α/2)·((1 − l)·βⱼ + l·sign βⱼ),    or |Sⱼ| ≤ α·l/2 where βⱼ = 0,

with σ² left out of S. The columns are only centred, not orthonormalised, and no square matrix is
formed that is much larger than the number of rows. The estimate has no covariance.
"""

from collections.abc import Sequence
from dataclasses import replace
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
from sklearn_geee._core.solver.iteration import Root, iterate, parameters_of
from sklearn_geee._core.solver.problem import BaseProblem
from sklearn_geee._core.solver.solve import RootSearch
from sklearn_geee._core.solver.variance import UserVariance
from sklearn_geee._core.solver.working_covariance import reestimate
from sklearn_geee._core.specification import Specification
from sklearn_geee._elastic_net.proximal import Penalty, Proximal, WarmStart
from sklearn_geee._typing import Array

# With fewer rows than this per column, R is estimated once, from the independence fit. Alternating
# would diverge: a larger correlation weakens the penalty, and the closer fit then leaves residuals
# that are more correlated still.
_ROWS_PER_COLUMN = 10

# For each τ, the warm start of the fit itself and that of its independence fit.
WarmStarts: TypeAlias = dict[float, tuple[WarmStart, WarmStart]]


def needs_elastic_net(spec: Specification) -> bool:
    """Return whether a model with alpha > 0 has a lasso, or is a ridge with more terms than rows.

    Neither has a covariance. Any other ridge is solved as the paper's estimator is.
    """
    needs_basis = spec.shared or spec.penalized_terms or spec.variance == "loglinear"
    return bool(spec.l1_ratio) or (spec.n_terms > spec.n_rows and not needs_basis)


class ElasticNetFitter(Fitter):
    """The fitter of the elastic net. Its result has coefficients and no covariance."""

    def __init__(self, panel: Panel, statistics: PanelStatistics, spec: Specification) -> None:
        self.problem = ElasticNetProblem(panel, statistics, spec)
        self.panel, self.statistics = panel, statistics
        self.is_exact = not self.problem.residual_norm

    def fit(self, spec: Specification) -> Fit:
        return self.fit_at(spec, self.solve(spec))

    def fit_at(self, spec: Specification, roots: Sequence[Root]) -> Fit:
        return Fit(self.result_at(spec, roots))

    def solve(self, spec: Specification, start: Array | None = None) -> list[Root]:
        """Return the root at each τ. `start` is ignored: every search begins at the null model."""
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
        if not spec.wants_covariance:
            return result
        reason = "the columns outnumber the rows"
        if spec.l1_ratio:
            reason = "the penalty selected the terms from the same data, which would bias p-values"
        return replace(result, why_no_covariance=reason)


class ElasticNetProblem(BaseProblem):
    """A panel prepared for the elastic net: centred in place, with weights that average 1.

    θ holds the intercept at the centre of the columns, and then the other coefficients.

    Attributes
    ----------
    center, y_center : ndarray and float
        What was subtracted from the predictors and from the response.
    mean_weight : float
        What the rows' weights were divided by.
    null_theta : ndarray of shape (terms,)
        θ of the null model, which has only the intercept.
    has_few_columns : bool
        Whether the rows per column suffice to re-estimate R at each step. If they do not, only the
        unpenalised terms count in `n_terms`.
    """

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
        n_unpenalized = int(np.count_nonzero(spec.penalties() == 0))
        self.n_terms = spec.n_terms if self.has_few_columns else n_unpenalized
        self.null_theta = np.zeros(spec.n_terms)
        if not family.bounds[0] < mean < family.bounds[1]:
            raise Separation(None)
        if self.has_intercept:
            linked_mean = family.link.link(np.array(mean - self.y_center))
            self.null_theta[0] = linked_mean - offset_total / weight
        if callable(spec.variance):
            self.variance_function = UserVariance(
                spec.variance, family.link, self.y_center, self.null_theta
            )
        self.residual_norm = sqrt(panel.sum(_response_squares))

    def coefficients(self, theta: Array) -> Array:
        """Return β for the columns as they were before centring."""
        beta = theta.copy()
        if self.has_intercept:
            beta[0] += self.y_center - self.center @ theta[1:]
        return beta

    def penalty(self, spec: Specification) -> Penalty:
        """Return each term's lasso and ridge penalty, on the scale of the normalised weights."""
        # The half matches ψ = ½, so that the fit at τ = 0.5 is the ordinary elastic net.
        halves = spec.penalties() / self.mean_weight / 2
        return Penalty(halves * spec.l1_ratio, halves * (1 - spec.l1_ratio))


class PenaltyPath:
    """The roots at one penalty after another, each search starting where the last one ended.

    The path updates `warm_starts` in place, so a later path on the same rows can continue from it.
    """

    def __init__(
        self, problem: ElasticNetProblem, spec: Specification, warm_starts: WarmStarts | None = None
    ) -> None:
        self._problem, self._spec = problem, spec
        self._structure = operations.prepare(spec.correlation, problem.statistics)
        self._warm_starts = {} if warm_starts is None else warm_starts
        for tau in spec.taus:
            null = Parameters(tau, problem.null_theta, Independence(), family=spec.family)
            self._warm_starts.setdefault(tau, (WarmStart(null), WarmStart(null)))

    def roots_at(self, alpha: float) -> list[Root]:
        """Return the root at each expectile under the penalty `alpha`."""
        penalty = self._problem.penalty(replace(self._spec, alpha=alpha))
        searches = [self._search(tau, penalty) for tau in self._spec.taus]
        return run_together(self._problem.panel, searches)

    def _search(self, tau: float, penalty: Penalty) -> Passes[Root]:
        """Find the root at one expectile.

        With few columns, the search alternates between R and β as the paper does. With many, it
        holds R at the estimate from the independence fit.
        """
        problem, spec, structure = self._problem, self._spec, self._structure
        warm_start, independence_start = self._warm_starts[tau]
        if not problem.has_moving_covariance(structure):
            (root,) = yield from self._search_fixed(structure, warm_start, penalty, spec.max_iter)
            return root
        search = RootSearch(
            problem,
            structure,
            partial(Proximal, problem, penalty, spec.tol, warm_start),
            partial(self._search_fixed, Independence(), independence_start, penalty),
            problem.has_few_columns,
            spec.max_iter,
        )
        starts_at_independence = not warm_start.has_root and not problem.has_few_columns
        roots = yield from search.run(None if starts_at_independence else [warm_start.parameters])
        warm_start.update(roots)
        return roots[0]

    def _search_fixed(
        self, structure: WorkingCorrelation, warm_start: WarmStart, penalty: Penalty, max_iter: int
    ) -> Passes[Sequence[Root]]:
        """Find the root under a correlation with nothing to estimate, so only σ² and A change."""
        problem, spec = self._problem, self._spec
        estimate = partial(reestimate, problem, structure, problem.floor)
        # σ² enters only the tolerance, and its value at a nearby root is close enough for that.
        has_constant_variance = spec.family.is_linear and problem.variance_function is None
        after_each_step = None if warm_start.has_root and has_constant_variance else estimate
        stepper = Proximal(problem, penalty, spec.tol, warm_start, after_each_step)
        start = yield from estimate([warm_start.parameters])
        roots = yield from iterate(stepper, start, max_iter)
        warm_start.update(roots)
        return roots


def largest_alpha(problem: ElasticNetProblem, spec: Specification) -> float:
    """Return the first penalty of a path: the least at which every penalised coefficient is zero.

    It is 2·max|Sⱼ| / l over the penalised terms, with S taken at the fit of the other terms alone.
    """
    roots = PenaltyPath(problem, replace(spec, l1_ratio=1.0)).roots_at(1e100)
    scores = problem.panel.sum(partial(_scores, parameters_of(roots)))
    largest_score = abs(scores[:, spec.penalties() > 0]).max(initial=0.0)
    return float(2 * problem.mean_weight * largest_score / spec.l1_ratio)


def _scores(fits: Sequence[Parameters], block: Block) -> Array:
    """Return one block's part of S, of shape (q, terms)."""
    return np.array([Equation(fit, block).score() for fit in fits])


def _totals(block: Block) -> tuple[float, Array, float, float]:
    """Return the block's total weight, and its weighted sums of X, y and the offset."""
    weights = block.clusters.row_weights
    offset = 0.0 if block.offset is None else float(block.offset @ weights)
    return float(weights.sum()), block.X @ weights, float(block.y @ weights), offset


def _response_squares(block: Block) -> float:
    """Return Σ w·y² over the block."""
    return float(block.clusters.weigh(block.y) @ block.y)


def _centered(
    center: Array, y_center: float, mean_weight: float, has_intercept: bool, block: Block
) -> Block:
    """Return the block with X and y centred, any intercept added, and its weights normalised."""
    X = centered_terms(np.append([0.0] * has_intercept, center), has_intercept, block)
    return Block(X, block.y - y_center, block.clusters.normalized(mean_weight), block.offset)

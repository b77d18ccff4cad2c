"""The fit of a model with smooths, in which each curve's penalty is chosen by Schall's rule.

A curve has the penalty λ·βᵀKβ, where K picks out its penalised columns. The rule (Schall 1991) is

    λ ← φ·edf / βᵀKβ,

where edf is the effective degrees of freedom of those columns. The dispersion φ compares the
sandwich's meat M with its bread B along the curve. The fit alternates between solving the
estimating equation and choosing λ, until the curves' edf settle. Below, H = B + λK.

The rule takes a mild bend for a line, and the fit's own covariance then misses the bias. So the
skew-corrected and simultaneous intervals take their uncertainty from a lighter penalty λ*, as
robust bias correction does (Calonico, Cattaneo and Farrell 2018). Their covariance is V* + δδᵀ:

    δ = (B + λ*K)⁻¹(λ − λ*)Kβ,    V* = Σ dᵢdᵢᵀ,    dᵢ = (B + λ*K − Bᵢ)⁻¹sᵢ.

δ is the one step from the fit to the lighter one. B and sᵢ are those of the fit itself.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from sklearn_geee._core.blocks import Block
from sklearn_geee._core.correlation import operations
from sklearn_geee._core.correlation.base import Independence
from sklearn_geee._core.covariance import estimate_covariances, informative_periods, period_means
from sklearn_geee._core.equation import Equation, Parameters, fast_bread
from sklearn_geee._core.fit import Fit, GEEEFitter
from sklearn_geee._core.leverage import exposure_bias_later, offset_products_later
from sklearn_geee._core.panel import Panel, Passes
from sklearn_geee._core.panel_statistics import PanelStatistics
from sklearn_geee._core.result import Comparison, Estimates, Result
from sklearn_geee._core.sandwich import Bread, Sandwich
from sklearn_geee._core.solver.iteration import Root, all_converged, parameters_of
from sklearn_geee._core.solver.newton import system_of
from sklearn_geee._core.solver.problem import INITIAL_PENALTY, Problem
from sklearn_geee._core.solver.solve import run_searches, search_root, solve_independence
from sklearn_geee._core.specification import Specification
from sklearn_geee._inference.context import MAX_BIAS
from sklearn_geee._smooths.inference import describe_curves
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

# The lighter penalty λ* is the smaller of this fraction of λ and the penalty that gives this edf.
_LIGHTER_FRACTION, _LIGHTER_EDF = 0.1, 5
# A curve with too few values of x to reach that edf gets this ratio of λ* to its information.
_LIGHTEST_RATIO = 1e-8
# Under two-way clustering, a curve is judged at this many evenly spaced periods.
_N_PERIODS_JUDGED = 5

# The exposure is compared with this many of a curve's smoothest bends. It differs with one of them
# if its coefficient is this many standard errors (p < 0.01, with Bonferroni's correction).
_N_BENDS, _BEND_Z = 4, 3.02


class SmoothFitter(GEEEFitter):
    """The paper's estimator for a model with smooths, whose penalties it chooses as it solves."""

    def __init__(self, panel: Panel, statistics: PanelStatistics, spec: Specification) -> None:
        self._curves = describe_curves(panel, spec)  # before the columns are made orthonormal
        super().__init__(panel, statistics, spec)

    def fit(self, spec: Specification) -> Fit:
        """Fit the model, and add V* + δδᵀ, the influences behind V*, and the agreement test.

        The two fits of the agreement test have different penalties, and so different biases. The
        covariance of their difference therefore follows the same rule, with δ − δ′ for δ.
        """
        fit = super().fit(spec)
        result, basis = fit.result, self.problem.basis
        if result.why_no_covariance or fit.bread is None:
            return fit
        lighter, step = self._lighter_fit(spec, fit.bread)
        independent = self._independence_bread(spec)
        other, other_step = self._lighter_fit(spec, independent) if independent else (None, step)
        sandwich = lighter.sandwich(other.influence if other else None)
        covariances = estimate_covariances(sandwich, spec.cov_type, lighter.failed)

        comparison = None
        if independent is not None and covariances.of_difference is not None:
            bias = basis.term_rows @ (step - other_step).T  # (terms, q)
            comparison = Comparison(
                basis.coefficients(np.array([fit.theta for fit in independent.fits])),
                covariances.of_difference + bias[:, :, None] * bias[:, None],
            )
        observed = covariances.observed
        covariance = covariances.bias_reduced if observed is None else observed
        result = replace(
            result,
            observed_covariance=covariance + np.outer(step, step),
            largest_influences=covariances.largest_influences.kept(),
            comparison=comparison,
            effective_periods=_with_periods_of_curves(result, sandwich),
            exposure_bends=self._exposure_bends(result, covariance),
            extensions=(*result.extensions, replace(self._curves, step=step)),
        )
        return fit._replace(result=result)

    def _exposure_bends(self, result: Result, covariance: Array) -> Array | None:
        """Return how far unequal exposure may bend each curve, as (q, curves). `covariance` is V*.

        Let T map θ to a curve's penalised coefficients. Its bends are the right singular vectors a
        of T. The smoothest have the smallest singular values, since the data determines them best.
        Each aᵀθ is checked as a slope is. A bend's size is twice its root mean square on the curve,
        and the largest is returned of those whose bias is over half a standard error.
        """
        if result.exposure_bias is None:
            return None
        (q, rank), basis = result.theta.shape, result.basis
        mean = self.problem.family, self.problem.mean.theta, self.is_rate
        products = offset_products_later(self.panel, *mean)()
        assert products is not None
        bends = np.zeros((len(result.penalized_terms), _N_BENDS, rank))
        for of_curve, curve in zip(bends, result.penalized_terms, strict=True):
            columns = [column for column in curve.penalized if not basis.aliased[column]]
            axes = np.linalg.svd(basis.term_rows[columns], full_matrices=False).Vh[::-1][:_N_BENDS]
            of_curve[: len(axes)] = axes
        rows = bends.reshape(-1, rank)
        # If x has few values, the penalty alone determines some bends.
        information = np.vecdot(rows @ products[1:-1, 1:-1], rows)
        rows[information < 1e-6 * products.diagonal()[1:-1].max()] = 0.0
        bias = exposure_bias_later(self.panel, rows, *mean, products, _BEND_Z)(result.theta)
        assert bias is not None
        variances = np.einsum("br,krks,bs->kb", rows, covariance.reshape(q, rank, q, rank), rows)
        matters = (bias**2 > MAX_BIAS**2 * variances) & (result.taus[:, None] != 0.5)
        largest = np.where(matters, abs(bias), 0.0).reshape(q, -1, _N_BENDS).max(axis=2)
        n_rows = result.n_rows * self._curves.n_clusters.clip(1) / result.n_clusters  # roughly
        return 2 * largest / np.sqrt(n_rows)

    def replicate(self, spec: Specification, start: Array) -> Estimates | None:
        result = super().fit(spec).result  # The bootstrap has no use for the lighter fit.
        return result.term_estimates() if result.converged else None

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

    def _lighter_fit(self, spec: Specification, bread: Bread) -> tuple[Bread, Array]:
        """Return the bread under the penalty λ*, and δ as (q, rank). A failed fit has δ = 0."""
        penalties = CurvePenalties(self.problem, spec)
        matrices = [fit.penalty for fit in bread.fits]
        scores = np.zeros((len(matrices), self.problem.rank))  # of the lighter equation, at the fit
        for index in np.flatnonzero(~bread.failed).tolist():
            lambdas, theta = bread.roots[index].lambdas, bread.fits[index].theta
            assert lambdas is not None  # Only an exact fit has none.
            lighter = penalties.lighter(lambdas, bread.by_tau[index] - penalties.matrix(lambdas))
            matrices[index] = penalties.matrix(lighter)
            rows = penalties.penalized_rows
            scores[index] = (((lambdas - lighter) @ penalties.membership) * (rows @ theta)) @ rows
        bread = bread.with_penalties(matrices)
        return bread, (bread.inverse @ scores.ravel()).reshape(scores.shape)

    def _independence_bread(self, spec: Specification) -> Bread | None:
        """Return the bread of the fit under independence, or None if there is none to compare."""
        if not self.is_compared_with_independence(spec):
            return None
        spec = replace(spec, correlation=Independence())
        roots = self.solve(spec)
        return Bread(self.problem, spec, roots) if all_converged(roots) else None


def _with_periods_of_curves(result: Result, sandwich: Sandwich) -> Array | None:
    """Return `effective_periods`, in which a curve's first column stands for the whole curve.

    A curve in time follows the common shocks, and each part of it rests on the periods nearby. So
    the curve's mean in a period, less its mean over all periods, is judged as a term would be.
    """
    if result.effective_periods is None:
        return None
    effective, basis = result.effective_periods.copy(), result.basis
    means, _, _ = period_means(sandwich)
    chosen = np.linspace(0, means.shape[1] - 1, _N_PERIODS_JUDGED).round().astype(int)
    centered = (means - means.mean(axis=1, keepdims=True))[:, chosen]
    columns = np.zeros((len(chosen), len(basis.aliased)))
    columns[:, ~basis.aliased] = np.linalg.solve(basis.transform[~basis.aliased].T, centered).T
    for curve in result.penalized_terms:
        own = list(curve.columns)
        counts = informative_periods(sandwich, columns[:, own] @ basis.transform[own])
        effective[:, curve.first] = np.minimum(effective[:, curve.first], counts.min(axis=1))
    return effective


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
        information = self._information(bread)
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

    def lighter(self, lambdas: Array, bread: Array) -> Array:
        """Return λ* for each curve: the smaller of λ/10 and the penalty at which its edf is 5.

        `bread` is B. Newton's method in log λ finds the penalties of all the curves together. With
        A = λ·LH⁻¹Lᵀ over a curve's penalised columns L, its edf has the derivative −tr(A − A²).
        """
        highest = _LIGHTER_FRACTION * lambdas
        lowest = np.minimum(_LIGHTEST_RATIO * self._information(bread), highest)
        rows, is_same_curve = self.penalized_rows, self.membership.T @ self.membership
        n_columns = self._n_unpenalized + self.membership.sum(axis=1)
        lambdas = highest = np.where(n_columns > _LIGHTER_EDF, highest, lowest)
        for _ in range(_MAX_ITER):
            inverse = np.linalg.inv(bread + self.matrix(lambdas))
            A = (lambdas @ self.membership) * (rows @ inverse @ rows.T) * is_same_curve
            slopes = self.membership @ (A.diagonal() - np.vecdot(A, A.T))
            steps = (self.edf(lambdas, inverse) - _LIGHTER_EDF) / slopes.clip(1e-12)
            last = lambdas
            lambdas = lambdas * np.exp(steps.clip(-_MAX_LOG_STEP, _MAX_LOG_STEP))
            lambdas = lambdas.clip(lowest, highest)
            if abs(np.log(lambdas / last)).max() < _RULE_TOLERANCE:
                break
        return lambdas

    def _information(self, bread: Array) -> Array:
        """Return the trace of B over each curve's penalised columns, which sets the scale of λ."""
        information = self.membership @ ((bread @ self._to_theta) * self._to_theta).sum(axis=0)
        return np.where(information > 0, information, self.initial)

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

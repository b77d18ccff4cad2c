"""One fit from start to end: solve the estimating equation, then add covariances and criteria.

`Fitter` is the interface of every kind of fit. `GEEEFitter` is the paper's estimator, and its `fit`
follows the algorithm of Barry, Oualkacha and Charpentier (2022). Its parts are in these files:

    the score S, the bread B and the information G    equation.py
    the root of S = 0                                 solver/solve.py
    the scale σ² and the correlation parameters α     solver/working_covariance.py
    the sandwich B⁻¹ M B⁻ᵀ                            sandwich.py
    the choice among covariances by `cov_type`        covariance.py
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from sklearn_geee._core.basis import Basis
from sklearn_geee._core.blocks import Block
from sklearn_geee._core.correlation import operations
from sklearn_geee._core.correlation.base import Independence
from sklearn_geee._core.covariance import COVARIANCE_TYPES, estimate_covariances
from sklearn_geee._core.equation import RowSums, all_row_sums
from sklearn_geee._core.influence import GEEEInfluence, InfluenceFunction, diagonal_blocks
from sklearn_geee._core.leverage import (
    LeverageOne,
    LeverageSummary,
    exposure_bias_later,
    find_leverage_one,
    is_rate_later,
    offset_products_later,
    summarize_leverage_later,
    unpenalized_term_rows,
)
from sklearn_geee._core.panel import Panel
from sklearn_geee._core.panel_statistics import PanelStatistics
from sklearn_geee._core.result import (
    Comparison,
    Estimates,
    ExpectileStatistics,
    Result,
    ResultWithoutCovariance,
)
from sklearn_geee._core.sandwich import Bread, Covariances
from sklearn_geee._core.solver.iteration import Root, Stop, all_converged, parameters_of
from sklearn_geee._core.solver.newton import Separate
from sklearn_geee._core.solver.problem import BaseProblem, Problem
from sklearn_geee._core.solver.solve import (
    equals_independence_fit,
    solve_equation,
    solve_independence,
    solve_near,
)
from sklearn_geee._core.specification import Specification
from sklearn_geee._typing import Array

_FOR_PREDICTION = "it was made with cov_type=None, so set cov_type='robust' and fit again"


class Fit(NamedTuple):
    """A result, with the parts of the fit that diagnostics need and an estimator does not keep."""

    result: Result
    influence: InfluenceFunction | None = None  # on the blocks of the fitter's panel
    bread: Bread | None = None  # only if the estimate is a root of the estimating equation


class Fitter(ABC):
    """One data set, prepared once for any number of fits.

    The specifications that it fits may differ from the one that it was prepared for in their
    correlation and expectiles. A new kind of fit needs only `fit`.
    """

    panel: Panel
    statistics: PanelStatistics
    is_exact: bool  # whether the predictors leave no residuals
    extensions: tuple[object, ...] = ()  # records that go into each of its results

    @abstractmethod
    def fit(self, spec: Specification) -> Fit:
        """Estimate the coefficients, with their covariances if this kind of fit has any."""

    def fit_at(self, spec: Specification, roots: Sequence[Root]) -> Fit:
        """Return the fit whose roots are known already."""
        raise NotImplementedError(f"The estimate of a {type(self).__name__} is not one root.")

    def solve(self, spec: Specification, start: Array | None = None) -> list[Root]:
        """Return the root at each expectile. `start` is a guess at θ, of shape (q, rank)."""
        raise NotImplementedError(f"The estimate of a {type(self).__name__} is not one root.")

    def replicate(self, spec: Specification, start: Array) -> Estimates | None:
        """Return only the coefficients and their standard errors, as the bootstrap needs them.

        `start` has the coefficients of the full fit. Return None if the fit does not converge.
        """
        result = self.fit(spec).result
        return result.term_estimates() if result.converged else None

    def leverage_design(self, result: Result) -> tuple[Panel, Array]:
        """Return the panel on which leverage is measured, and each term as a function of its θ."""
        return self.panel, result.basis.term_rows

    def make_result(
        self,
        spec: Specification,
        basis: Basis,
        n_terms: int,
        theta: Array,
        expectiles: Iterable[ExpectileStatistics],
        kind: type[Result] = Result,
    ) -> Result:
        """Return a result that has no covariances yet. `with_covariances` adds them."""
        statistics = self.statistics
        return (kind if spec.wants_covariance else ResultWithoutCovariance)(
            expectiles=tuple(expectiles),
            tau_weights=np.array(spec.tau_weights),
            family=spec.family,
            variance=spec.variance if isinstance(spec.variance, str) else "a function of the fit",
            cov_type=spec.cov_type,
            is_for_prediction=not spec.wants_covariance,
            alpha=spec.alpha,
            l1_ratio=spec.l1_ratio,
            unpenalized=spec.unpenalized,
            shared=spec.shared,
            penalized_terms=spec.penalized_terms,
            n_rows=statistics.n_rows,
            n_clusters=statistics.n_clusters,
            min_size=statistics.min_size,
            max_size=statistics.max_size,
            is_weighted=spec.is_weighted,
            basis=basis,
            n_terms=n_terms,
            theta=theta,
            covariance=np.empty((0, 0)),
            why_no_covariance=None if spec.wants_covariance else _FOR_PREDICTION,
            extensions=self.extensions,
        )


class GEEEFitter(Fitter):
    """The paper's estimator, with any family, weights and ridge penalty."""

    def __init__(self, panel: Panel, statistics: PanelStatistics, spec: Specification) -> None:
        is_rate = is_rate_later(panel, spec.family, spec.is_weighted)
        self.problem = Problem(panel, statistics, spec)  # This rescales the weights.
        self.is_rate = is_rate()
        self.panel, self.statistics = panel, statistics
        self.is_exact = not self.problem.residual_norm

    def fit(self, spec: Specification) -> Fit:
        # 1. Solve S(β) = 0 at each τ: from the independence fit, alternate between estimating
        #    σ² and R and taking a Newton step.
        return self.fit_at(spec, self.solve(spec))

    def fit_at(self, spec: Specification, roots: Sequence[Root]) -> Fit:
        if not spec.wants_covariance:
            return Fit(self._for_prediction(spec, roots))
        problem, basis, n_clusters = self.problem, self.problem.basis, self.statistics.n_clusters
        independent = self._independence_influence(spec)

        # 2. Work out the bread B at the roots. The same pass measures the clusters' leverage.
        term_rows = unpenalized_term_rows(basis, spec.penalized_columns)
        mean = problem.family, problem.mean.theta
        get_leverage = summarize_leverage_later(
            self.panel, term_rows, n_clusters, problem.n_terms, mean
        )
        get_products = offset_products_later(self.panel, *mean, self.is_rate)
        bread = Bread(problem, spec, roots)
        leverage = get_leverage()
        exposure_bias = exposure_bias_later(
            self.panel, term_rows, *mean, self.is_rate, get_products()
        )

        # 3. Sum the clusters' influences B⁻¹sᵢ into the sandwich covariance.
        edf, bias = self.penalty_effects(spec, bread)
        reason = leverage.why_no_covariance(n_clusters, problem.n_terms, self.is_exact)
        is_unsupported = bread.failed | (reason is not None)
        sandwich = bread.sandwich(independent)
        covariances = estimate_covariances(sandwich, spec.cov_type, is_unsupported, bias)

        # 4. Compute CIC and QIC, by which working correlations are compared.
        robust = diagonal_blocks(covariances.robust, len(roots))
        cics = map(_cic, solve_independence(problem, spec), robust)
        expectiles = map(
            partial(expectile_statistics, problem, spec), roots, bread.row_sums, cics, edf
        )

        # 5. Gather the result, with the independence and mean fits that it is compared with.
        theta = np.array([fit.theta for fit in bread.fits])
        comparison = None
        if independent is not None and covariances.of_difference is not None:
            coefficients = basis.coefficients(np.array([fit.theta for fit in independent.fits]))
            comparison = Comparison(coefficients, covariances.of_difference)
        result = replace(
            self.make_result(spec, basis, problem.n_terms, theta, expectiles),
            comparison=comparison,
            at_the_mean=self._at_the_mean(spec) if spec.shared else None,
            is_binary=problem.mean.is_binary,
            exposure_bias=exposure_bias(theta),
        )
        return Fit(with_covariances(result, covariances, leverage, reason), bread.influence, bread)

    def solve(self, spec: Specification, start: Array | None = None) -> list[Root]:
        if start is None:
            return solve_equation(self.problem, spec)
        return solve_near(self.problem, spec, start)

    def penalty_effects(self, spec: Specification, bread: Bread) -> tuple[Array, Array | None]:
        """Return the edf of each penalised term, as (q, terms), and an allowance for their bias.

        This fit has no such terms. A subclass that chooses their penalties overrides it.
        """
        return np.empty((len(bread.roots), 0)), None

    def replicate(self, spec: Specification, start: Array) -> Estimates | None:
        problem, basis = self.problem, self.problem.basis
        influences = COVARIANCE_TYPES[spec.cov_type].influences
        has_errors = not self.is_exact and self.statistics.n_clusters > problem.n_terms
        if influences is None or spec.penalized_terms or not has_errors:
            return super().replicate(spec, start)
        roots = self.solve(spec, basis.theta_of(start))
        if not all_converged(roots):
            return None
        bread, rows = Bread(problem, spec, roots), basis.term_rows
        job = partial(_term_variances, partial(influences, bread.influence), rows)
        variances, leverage_one = self.panel.sum(job)
        if leverage_one is not None:
            variances[:, leverage_one.determines(rows)] = np.nan
        variances[:, basis.aliased] = np.nan
        values = basis.coefficients(np.array([fit.theta for fit in bread.fits]))
        return Estimates(np.where(basis.aliased, np.nan, values), np.sqrt(variances))

    def _for_prediction(self, spec: Specification, roots: Sequence[Root]) -> Result:
        """Return the result of the roots alone, with no covariance, criterion or leverage."""
        problem, fits = self.problem, parameters_of(roots)
        row_sums, edf = self.panel.sum(partial(all_row_sums, fits)), np.empty((len(roots), 0))
        if spec.penalized_terms:
            edf, _ = self.penalty_effects(spec, Bread(problem, spec, roots))
        expectiles = (
            expectile_statistics(problem, spec, root, sums, edf=of_terms)
            for root, sums, of_terms in zip(roots, row_sums, edf, strict=True)
        )
        theta = np.array([fit.theta for fit in fits])
        result = self.make_result(spec, problem.basis, problem.n_terms, theta, expectiles)
        return replace(result, is_binary=problem.mean.is_binary)

    def is_compared_with_independence(self, spec: Specification) -> bool:
        """Return whether the fit under independence is another, and an agreement test applies."""
        is_uncorrelated = isinstance(spec.correlation, Independence)
        return not (is_uncorrelated or self.statistics.max_size == 1 or spec.alpha)

    def _independence_influence(self, spec: Specification) -> GEEEInfluence | None:
        """Return the influence function of the same model under independence.

        The agreement test needs it. Return None if there is no such other fit to compare with.
        A subclass that chooses the penalties of some terms makes its own comparison.
        """
        if spec.penalized_terms or not self.is_compared_with_independence(spec):
            return None
        spec = replace(spec, correlation=Independence())
        if not equals_independence_fit(self.problem, spec):  # as under a variance function
            roots = self.solve(spec)
            return Bread(self.problem, spec, roots).influence if all_converged(roots) else None
        roots = solve_independence(self.problem, spec)  # These are cached, with their exact B.
        if not all_converged(roots):
            return None
        breads = [root.matrices.bread for root in roots if root.matrices]
        return GEEEInfluence(parameters_of(roots), Separate().inverse(breads, ()))

    def _at_the_mean(self, spec: Specification) -> Array | None:
        """Return the coefficients of an ordinary GEE, which a summary shows beside common ones."""
        roots = self.solve(replace(spec, taus=(0.5,), tau_weights=(1.0,), shared=()))
        if not all_converged(roots):
            return None
        return self.problem.basis.coefficients(roots[0].parameters.theta)


def with_covariances(
    result: Result, covariances: Covariances, leverage: LeverageSummary, reason: str | None
) -> Result:
    """Add the uncertainty to a result. `reason` says why it has no standard errors, if so."""
    return replace(
        result,
        covariance=covariances.reported,
        reduced_covariance=covariances.bias_reduced,
        observed_covariance=covariances.observed,
        largest_influences=covariances.largest_influences.kept(),
        n_periods=covariances.n_periods,
        effective_periods=covariances.effective_periods,
        why_no_covariance=reason,
        leverage_one=None if reason else leverage.leverage_one,
        n_leverage_one_terms=leverage.n_leverage_one_terms,
        n_between_terms=leverage.n_between_terms,
        effective_clusters=leverage.effective_clusters,
        leverages=leverage.leverages,
        effective_by_weight=leverage.effective_by_weight,
    )


def expectile_statistics(
    problem: BaseProblem,
    spec: Specification,
    root: Root,
    sums: RowSums,
    cic: float = np.nan,
    edf: Iterable[float] = (),
) -> ExpectileStatistics:
    """Gather what is reported of the fit at one τ. QIC is the deviance plus 2·CIC (Pan 2001)."""
    is_exact = not problem.residual_norm
    return ExpectileStatistics(
        tau=root.parameters.tau,
        correlation=root.parameters.correlation,
        scale=0.0 if is_exact else problem.scale(sums.tilted_squares),
        cic=cic,
        qic=sums.deviance + 2 * cic,
        share_below=0.0 if is_exact else sums.weight_below / problem.statistics.n_rows,
        n_beyond=sums.n_beyond,
        edf=tuple(map(float, edf)),
        n_iter=root.n_iter,
        failure=None if root.stop is Stop.CONVERGED else root.stop.value,
        safeguard=None if is_exact else _safeguard(root, spec, problem),
    )


def _cic(independent: Root, robust: Array) -> float:
    """Return CIC = trace(Ω⁻¹·robust) at one τ, or NaN if there is no robust covariance.

    Ω = B⁻¹ (σ²G) B⁻¹ is the naive covariance of the independence fit, whose B is symmetric.
    """
    if independent.matrices is None or np.isnan(robust).any():
        return np.nan
    bread, information = independent.matrices
    precision = bread @ np.linalg.solve(information, bread) / independent.parameters.scale
    return float(np.vdot(precision, robust))


def _safeguard(root: Root, spec: Specification, problem: BaseProblem) -> str | None:
    """Say what was done to R to make it usable, or return None if nothing was.

    The text completes a sentence that starts with "The working correlation".
    """
    structure, floor = root.parameters.correlation, root.parameters.floor
    is_estimated = spec.correlation.n_parameters and problem.statistics.max_size > 1
    actions = []
    if root.held:
        actions.append("did not settle, and was held at its estimate from the independence fit")
    if operations.caps_near_ties(structure):
        actions.append(
            "was capped between visits so close in time that they would otherwise dominate the fit"
        )
    if floor is not None and operations.was_shrunk(structure, floor):
        actions.append(f"was shrunk toward independence until no eigenvalue was below {floor:.2g}")
    elif is_estimated and operations.is_zero(structure):
        actions.append(
            "was set to zero, because there are too few pairs of rows, or because its estimate was "
            "negative, which uneven gaps in time do not allow"
        )
    return "; it ".join(actions) or None


def _term_variances(
    influences: Callable[[Block], Array], term_rows: Array, block: Block
) -> tuple[Array, LeverageOne | None]:
    """Return Σ dᵢ² for each coefficient, as (q, terms), and the clusters of leverage one."""
    of_theta = influences(block)
    of_terms = term_rows @ of_theta.reshape(-1, term_rows.shape[1], of_theta.shape[1])
    return np.vecdot(of_terms, of_terms), find_leverage_one(block)

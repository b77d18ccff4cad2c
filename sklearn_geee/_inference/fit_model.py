"""From a problem and a model to a result: solve, then add covariances and criteria."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from sklearn_geee._correlation import operations
from sklearn_geee._correlation.independence import Independence
from sklearn_geee._inference.covariance import Influences
from sklearn_geee._inference.design import PendingSupport
from sklearn_geee._inference.fit_fixed_effects import fit_fixed_effects
from sklearn_geee._inference.influence import Influence, RootInfluence, diagonal_blocks
from sklearn_geee._inference.measuring import Estimate, described, measure
from sklearn_geee._inference.result import Comparison, Expectile, Result, Unmeasured
from sklearn_geee._inference.sandwich import RowSums, Sandwich, all_row_sums
from sklearn_geee._inference.sharing import optimal_weights
from sklearn_geee._inference.smooths import measure_smoothing, rows_beside_lines
from sklearn_geee._panel.basis import Basis
from sklearn_geee._panel.census import Census
from sklearn_geee._panel.panel import Panel
from sklearn_geee._solver.elastic_net import ElasticNetProblem, Path
from sklearn_geee._solver.fixed_effects import FixedEffectsProblem
from sklearn_geee._solver.independence import solve_independence
from sklearn_geee._solver.model import Model
from sklearn_geee._solver.problem import Prepared, Problem
from sklearn_geee._solver.root import Root, Stop, all_converged, parameters_of
from sklearn_geee._solver.strategy import is_independence, solve
from sklearn_geee._solver.system import Separate
from sklearn_geee._typing import Array

AnyProblem = Problem | ElasticNetProblem | FixedEffectsProblem


class Fit(NamedTuple):
    result: Result
    influence: Influence | None = None  # on the blocks of the problem's panel
    sandwich: Sandwich | None = None  # if the estimate is a root of the estimating equation


def make_problem(panel: Panel, model: Model) -> AnyProblem:
    census = Census(panel, wants_gaps=model.correlation.uses_time and model.dropout is None)
    if model.absorption is not None:
        return FixedEffectsProblem(panel, census, model, model.absorption)
    kind = Problem if model.needs_covariance else ElasticNetProblem
    return kind(panel, census, model)


def fit_model(problem: AnyProblem, model: Model) -> Fit:
    if isinstance(problem, ElasticNetProblem):
        roots = Path(problem, model).roots_at(model.alpha)
        return Fit(result_without_covariance(problem, model, roots))
    if isinstance(problem, FixedEffectsProblem):
        return Fit(*fit_fixed_effects(problem, model))
    sharing_p = None
    if model.optimal:
        separate, sandwich = _fit(problem, replace(model, shared=(), optimal=False))
        weights, sharing_p = optimal_weights(sandwich, separate, model.shared)
        model = replace(model, tau_weights=weights, optimal=False)
    result, sandwich = _fit(problem, model)
    if model.shared:
        result = replace(result, sharing_p=sharing_p, at_the_mean=_at_the_mean(problem, model))
    return Fit(result, sandwich.influence, sandwich)


def _fit(problem: Problem, model: Model) -> tuple[Result, Sandwich]:
    panel, basis, n_clusters = problem.panel, problem.basis, problem.census.n_clusters
    roots, independent = solve(problem, model), _independent_influence(problem, model)
    pending = PendingSupport(panel, rows_beside_lines(basis, model.bends), n_clusters)
    sandwich = Sandwich(problem, model, roots)
    support = pending.finish(problem.n_terms)

    stiffness = np.array(sandwich.slopes) / np.reshape(sandwich.scales, (-1, 1, 1)).clip(1e-200)
    influences = Influences(
        sandwich.influence, stiffness, sandwich.observed_influence(), independent
    )
    is_exact, (edf, bias) = not problem.residual_norm, measure_smoothing(sandwich)
    estimate = Estimate(
        basis, problem.n_terms, influences, support, sandwich.failed, is_exact, sandwich.naive, bias
    )
    measured, sums = measure(panel, problem.census, model, estimate)

    comparison = None
    if independent is not None and sums.of_difference is not None:
        theta = np.array([one.theta for one in independent.fits])
        comparison = Comparison(basis.coefficients(theta), sums.of_difference)
    cics = map(_cic, solve_independence(problem, model), diagonal_blocks(sums.robust, len(roots)))
    result = Result(
        **described(problem.census, model),
        **measured,
        expectiles=tuple(map(partial(_figures, problem, model), roots, sandwich.rows, cics, edf)),
        theta=np.array([one.theta for one in sandwich.fits]),
        comparison=comparison,
        dropout=problem.dropout,
        is_binary=problem.mean.is_binary,
    )
    return result, sandwich


def _independent_influence(problem: Problem, model: Model) -> RootInfluence | None:
    """On the same model's fit under independence, if there is one to compare a fit with."""
    is_correlated = not isinstance(model.correlation, Independence) and problem.census.max_size > 1
    if not is_correlated or model.alpha:
        return None
    model = replace(model, correlation=Independence())
    if is_independence(problem, model):  # which is at hand, with its exact B
        roots = solve_independence(problem, model)
        slopes = [root.curvature.slope for root in roots if root.curvature]
        if all_converged(roots):
            return RootInfluence(parameters_of(roots), Separate().inverse(slopes, ()))
    elif all_converged(roots := solve(problem, model)):
        return Sandwich(problem, model, roots).influence
    return None


def _at_the_mean(problem: Problem, model: Model) -> Array | None:
    """The coefficients of an ordinary GEE, to show beside shared ones."""
    (root,) = solve(problem, replace(model, taus=(0.5,), tau_weights=(1.0,), shared=()))
    return problem.basis.coefficients(root.parameters.theta) if all_converged([root]) else None


def result_without_covariance(
    problem: ElasticNetProblem, model: Model, roots: Sequence[Root]
) -> Result:
    sums = problem.panel.sum(partial(all_row_sums, parameters_of(roots)))
    withheld = "the columns outnumber the rows"
    if model.l1_ratio:
        withheld = "the penalty selected the terms from the same data, which would bias p-values"
    return Unmeasured(
        **described(problem.census, model),
        n_terms=problem.n_terms,
        dropout=problem.dropout,
        expectiles=tuple(map(partial(_figures, problem, model), roots, sums)),
        basis=Basis.empty(model.n_terms, model.has_intercept),
        theta=np.array([problem.coefficients(root.parameters.theta) for root in roots]),
        covariance=np.empty((0, 0)),
        withheld=withheld,
    )


def _figures(
    problem: Prepared,
    model: Model,
    root: Root,
    sums: RowSums,
    cic: float = np.nan,
    edf: Iterable[float] = (),
) -> Expectile:
    is_exact = not problem.residual_norm
    return Expectile(
        tau=root.parameters.tau,
        correlation=root.parameters.correlation,
        scale=0.0 if is_exact else problem.scale(sums.tilted_squares),
        cic=cic,
        qic=sums.deviance + 2 * cic,
        share_below=0.0 if is_exact else sums.weight_below / problem.census.n_rows,
        n_beyond=sums.n_beyond,
        edf=tuple(map(float, edf)),
        n_iter=root.n_iter,
        failure=None if root.stop is Stop.CONVERGED else root.stop.value,
        safeguard=None if is_exact else _safeguard(root, model, problem),
    )


def _cic(independent: Root, robust: Array) -> float:
    """trace(M⁻¹ · robust), where M is the naive covariance of the independence fit."""
    if independent.curvature is None or np.isnan(robust).any():
        return np.nan
    slope, information = independent.curvature
    precision = slope @ np.linalg.solve(information, slope) / independent.parameters.scale
    return float(np.vdot(precision, robust))


def _safeguard(root: Root, model: Model, problem: Prepared) -> str | None:
    acts, is_estimated = [], model.correlation.n_parameters and problem.census.max_size > 1
    if root.held:
        acts.append("did not settle, and was held at its estimate from the independence fit")
    structure, floor = root.parameters.correlation, root.parameters.floor
    if operations.holds_visits_apart(structure):
        acts.append("was capped between visits so close in time that they would take over the fit")
    if floor is not None and operations.was_shrunk(structure, floor):
        acts.append(f"was shrunk toward independence until no eigenvalue was below {floor:.2g}")
    elif is_estimated and operations.is_zero(structure):
        acts.append(
            "was set to zero, because there are too few pairs of rows or because uneven gaps bar "
            "a negative value"
        )
    return "; it ".join(acts) or None

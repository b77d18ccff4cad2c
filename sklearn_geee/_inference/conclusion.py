"""From a problem and a model to a result: solve, then add covariances and criteria."""

from dataclasses import replace

import numpy as np

from sklearn_geee._correlation import operations
from sklearn_geee._inference.covariance import Sandwich
from sklearn_geee._inference.result import Expectile, Result
from sklearn_geee._inference.sharing import optimal_weights
from sklearn_geee._solver.model import Model
from sklearn_geee._solver.problem import Problem
from sklearn_geee._solver.root import Root, Stop
from sklearn_geee._solver.strategy import solve, solve_independence
from sklearn_geee._typing import Array


def fit_model(problem: Problem, model: Model) -> Result:
    return solve_and_conclude(problem, model)[1]


def solve_and_conclude(problem: Problem, model: Model) -> tuple[Sandwich, Result]:
    """The result, and the sums behind it for whoever needs the clusters' influence."""
    if not model.optimal:
        sandwich = Sandwich(problem, model, solve(problem, model))
        return sandwich, _conclude(sandwich)
    separate = solve_and_conclude(problem, replace(model, shared=(), optimal=False))
    weights, sharing_p = optimal_weights(*separate, model.shared)
    model = replace(model, tau_weights=weights, optimal=False)
    sandwich, result = solve_and_conclude(problem, model)
    return sandwich, replace(result, sharing_p=sharing_p)


def _conclude(sandwich: Sandwich) -> Result:
    problem, model, census = sandwich.problem, sandwich.model, sandwich.problem.census
    n_lone_terms = sandwich.sums.lone.n_terms if sandwich.sums.lone else 0
    withheld = _reason_to_withhold(problem, n_lone_terms)
    unsupported = (sandwich.failed | (withheld is not None)).repeat(problem.rank)

    robust = covariance = reduced = sandwich.robust
    shape = None
    if not unsupported.all():
        reduced, shape = sandwich.bias_reduced()
        if model.cov_type != "robust":
            covariance = sandwich.naive() if model.cov_type == "naive" else reduced
    if unsupported.any():
        for matrix in (robust, covariance, reduced):
            matrix[unsupported] = matrix[:, unsupported] = np.nan

    return Result(
        expectiles=tuple(_expectile(sandwich, model, robust, k) for k in range(len(model.taus))),
        tau_weights=np.array(model.tau_weights),
        n_rows=census.n_rows,
        n_clusters=census.n_clusters,
        min_size=census.min_size,
        max_size=census.max_size,
        n_terms=problem.n_terms,
        basis=problem.basis,
        theta=np.array([one.theta for one in sandwich.fits]),
        cov_type=model.cov_type,
        covariance=covariance,
        reduced_covariance=reduced,
        influence_shape=shape,
        withheld=withheld,
        lone=None if withheld else sandwich.sums.lone,
        variance=model.variance if isinstance(model.variance, str) else "a function of the fit",
        alpha=model.alpha,
        response=model.response,
        is_weighted=model.is_weighted,
        dropout=problem.dropout,
        n_lone_terms=n_lone_terms,
        is_binary=problem.mean.is_binary,
        shared=model.shared,
        effective_clusters=sandwich.effective_clusters(),
    )


def _expectile(sandwich: Sandwich, model: Model, robust: Array, index: int) -> Expectile:
    problem, root, sums = sandwich.problem, sandwich.roots[index], sandwich.sums.at_tau[index]
    own = slice(index * problem.rank, (index + 1) * problem.rank)
    cic = _cic(solve_independence(problem, model)[index], robust[own, own])
    is_exact = not problem.residual_norm
    return Expectile(
        tau=root.parameters.tau,
        correlation=root.parameters.correlation,
        scale=0.0 if is_exact else sandwich.scales[index],
        cic=cic,
        qic=sums.deviance + 2 * cic,
        share_below=0.0 if is_exact else sums.weight_below / problem.census.n_rows,
        n_iter=root.n_iter,
        failure=None if root.stop is Stop.CONVERGED else root.stop.value,
        safeguard=None if is_exact else _safeguard(root, model, problem),
    )


def _cic(independent: Root, robust: Array) -> float:
    """trace(M⁻¹ · robust), where M is the naive covariance of the independence fit."""
    if np.isnan(robust).any():
        return np.nan
    assert independent.curvature is not None
    slope, information = independent.curvature
    precision = slope @ np.linalg.solve(information, slope) / independent.parameters.scale
    return float(np.vdot(precision, robust))


def _reason_to_withhold(problem: Problem, n_lone_terms: int) -> str | None:
    n_clusters = problem.census.n_clusters
    # A term that one cluster determines, such as its own intercept, costs the others nothing.
    if n_clusters <= (problem.n_terms - n_lone_terms or problem.n_terms):
        return (
            f"they need more clusters ({n_clusters}) than terms ({problem.n_terms}). "
            "Use fewer terms or more clusters"
        )
    return None if problem.residual_norm else "the fit is exact, so no spread can be estimated"


def _safeguard(root: Root, model: Model, problem: Problem) -> str | None:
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

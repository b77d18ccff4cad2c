"""From a problem and a model to a result: solve, then add covariances and criteria."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from sklearn_geee._correlation import operations
from sklearn_geee._inference.covariance import RowSums, Sandwich, row_sums
from sklearn_geee._inference.result import Expectile, Result, Unmeasured
from sklearn_geee._inference.sharing import optimal_weights
from sklearn_geee._panel.basis import Basis
from sklearn_geee._panel.blocks import Block
from sklearn_geee._panel.census import Census
from sklearn_geee._panel.panel import Panel
from sklearn_geee._solver.elastic_net import ElasticNetProblem, Path
from sklearn_geee._solver.equation import Equation, Parameters
from sklearn_geee._solver.independence import solve_independence
from sklearn_geee._solver.model import Model
from sklearn_geee._solver.problem import Prepared, Problem
from sklearn_geee._solver.root import Root, Stop
from sklearn_geee._solver.strategy import solve
from sklearn_geee._typing import Array


def make_problem(panel: Panel, model: Model) -> Problem | ElasticNetProblem:
    census = Census(panel, wants_gaps=model.correlation.uses_time and model.dropout is None)
    kind = Problem if model.needs_covariance else ElasticNetProblem
    return kind(panel, census, model)


def fit_model(problem: Prepared, model: Model) -> Result:
    return solve_and_conclude(problem, model)[1]


def solve_and_conclude(problem: Prepared, model: Model) -> tuple[Sandwich | None, Result]:
    """The result, and any sums behind it for whoever needs the clusters' influence."""
    if isinstance(problem, ElasticNetProblem):
        return None, result_without_covariance(
            problem, model, Path(problem, model).roots_at(model.alpha)
        )
    assert isinstance(problem, Problem)
    return _measure(problem, model)


def _measure(problem: Problem, model: Model) -> tuple[Sandwich, Result]:
    if not model.optimal:
        sandwich = Sandwich(problem, model, solve(problem, model))
        return sandwich, _conclude(sandwich)
    separate = _measure(problem, replace(model, shared=(), optimal=False))
    weights, sharing_p = optimal_weights(*separate, model.shared)
    model = replace(model, tau_weights=weights, optimal=False)
    sandwich, result = _measure(problem, model)
    return sandwich, replace(result, sharing_p=sharing_p)


def _conclude(sandwich: Sandwich) -> Result:
    problem, model = sandwich.problem, sandwich.model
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
        **_described(problem, model),
        expectiles=tuple(_expectile(sandwich, model, robust, k) for k in range(len(model.taus))),
        basis=problem.basis,
        theta=np.array([one.theta for one in sandwich.fits]),
        covariance=covariance,
        reduced_covariance=reduced,
        influence_shape=shape,
        withheld=withheld,
        lone=None if withheld else sandwich.sums.lone,
        is_binary=problem.mean.is_binary,
        n_lone_terms=n_lone_terms,
        effective_clusters=sandwich.effective_clusters(),
    )


def result_without_covariance(
    problem: ElasticNetProblem, model: Model, roots: Sequence[Root]
) -> Result:
    sums = problem.panel.sum(partial(_row_sums, [root.parameters for root in roots]))
    withheld = "the columns outnumber the rows"
    if model.l1_ratio:
        withheld = "the penalty selected the terms from the same data, which would bias p-values"
    return Unmeasured(
        **_described(problem, model),
        expectiles=tuple(
            _figures(problem, model, root, one, np.nan)
            for root, one in zip(roots, sums, strict=True)
        ),
        basis=Basis.empty(model.n_terms, model.has_intercept),
        theta=np.array([problem.coefficients(root.parameters.theta) for root in roots]),
        covariance=np.empty((0, 0)),
        reduced_covariance=None,
        influence_shape=None,
        withheld=withheld,
        lone=None,
    )


def _described(problem: Prepared, model: Model) -> dict[str, Any]:
    """The fields of a result that only repeat the model and the census."""
    of_model = ("cov_type", "alpha", "l1_ratio", "unpenalized", "response", "is_weighted", "shared")
    of_census = ("n_rows", "n_clusters", "min_size", "max_size")
    return {
        **{name: getattr(model, name) for name in of_model},
        **{name: getattr(problem.census, name) for name in of_census},
        "tau_weights": np.array(model.tau_weights),
        "variance": model.variance if isinstance(model.variance, str) else "a function of the fit",
        "n_terms": problem.n_terms,
        "dropout": problem.dropout,
    }


def _row_sums(fits: Sequence[Parameters], block: Block) -> list[RowSums]:
    return [row_sums(Equation(one, block)) for one in fits]


def _expectile(sandwich: Sandwich, model: Model, robust: Array, index: int) -> Expectile:
    problem, root, sums = sandwich.problem, sandwich.roots[index], sandwich.sums.at_tau[index]
    own = slice(index * problem.rank, (index + 1) * problem.rank)
    cic = _cic(solve_independence(problem, model)[index], robust[own, own])
    return _figures(problem, model, root, sums.rows, cic)


def _figures(problem: Prepared, model: Model, root: Root, sums: RowSums, cic: float) -> Expectile:
    is_exact = not problem.residual_norm
    return Expectile(
        tau=root.parameters.tau,
        correlation=root.parameters.correlation,
        scale=0.0 if is_exact else problem.scale(sums.tilted_squares),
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

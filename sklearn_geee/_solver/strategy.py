"""Where the search for a root starts: at the independence fit, a sample's root, or one nearby."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from sklearn_geee._correlation import operations
from sklearn_geee._correlation.contract import WorkingCorrelation
from sklearn_geee._correlation.independence import Independence
from sklearn_geee._panel.sample import Sample
from sklearn_geee._solver import head_start
from sklearn_geee._solver.descent import Separation
from sklearn_geee._solver.equation import Parameters
from sklearn_geee._solver.independence import measured, solve_independence, start_at
from sklearn_geee._solver.iteration import iterate
from sklearn_geee._solver.model import Model
from sklearn_geee._solver.newton import Newton
from sklearn_geee._solver.passes import Passes, run_together
from sklearn_geee._solver.problem import Problem
from sklearn_geee._solver.root import Root, all_converged
from sklearn_geee._solver.safeguards import Ladder, as_correlated
from sklearn_geee._solver.schall import Roughness
from sklearn_geee._solver.smoothing import settle
from sklearn_geee._solver.system import Separate, system_of
from sklearn_geee._solver.working_covariance import reestimate
from sklearn_geee._typing import Array

_SAMPLE_TOLERANCE = 1.0  # in the sample's standard errors, by which its root is off anyway


def solve(problem: Problem, model: Model) -> list[Root]:
    """The root at each expectile."""
    structure = operations.prepare(model.correlation, problem.census)
    if model.smooths and problem.residual_norm:
        return _with_smooths(problem, model, structure)
    if problem.sample is not None and problem.residual_norm:
        with suppress(np.linalg.LinAlgError, Separation):  # a rare column may be absent from it
            if roots := _from_sample(problem, problem.sample, model, structure):
                return roots
    return _from_independence(problem, model, structure)


def solve_near(problem: Problem, model: Model, thetas: Array) -> list[Root]:
    """From a start for each expectile, with no independence fit; else by the usual road."""
    if model.smooths or not problem.residual_norm:
        return solve(problem, model)
    structure = operations.prepare(model.correlation, problem.census)
    system = system_of(problem.basis, model)
    estimate = partial(reestimate, problem, structure, problem.floor)
    alternates = system.is_joint or problem.has_moving_covariance(structure)

    def search(start: Sequence[Parameters]) -> Passes[list[Root]]:
        if alternates or not is_independence(problem, model):
            start = yield from estimate(start)
        stepper = Newton(problem, system, model.tol, estimate if alternates else None)
        return (yield from iterate(stepper, start, model.max_iter))

    starts = [start_at(problem, tau, theta) for tau, theta in zip(model.taus, thetas, strict=True)]
    roots = _run(problem, list(map(search, system.solved_together(starts))))
    return roots if all_converged(roots) else solve(problem, model)


def is_independence(problem: Problem, model: Model) -> bool:
    """Whether the model's roots are those of `solve_independence`."""
    is_uncorrelated = isinstance(model.correlation, Independence) or problem.census.max_size == 1
    is_joint = system_of(problem.basis, model).is_joint
    return is_uncorrelated and problem.spread is None and not is_joint and not model.smooths


def _from_independence(problem: Problem, model: Model, structure: WorkingCorrelation) -> list[Root]:
    """The long road."""
    groups = system_of(problem.basis, model).solved_together(solve_independence(problem, model))
    return _run(problem, [_search(problem, model, structure, group) for group in groups])


def _search(
    problem: Problem, model: Model, structure: WorkingCorrelation, independent: Sequence[Root]
) -> Passes[list[Root]]:
    # An exact fit solves every equation.
    if not problem.residual_norm or is_independence(problem, model):
        return as_correlated(problem, structure, independent)
    return _climb(problem, model, structure, independent)


def _with_smooths(problem: Problem, model: Model, structure: WorkingCorrelation) -> list[Root]:
    groups = system_of(problem.basis, model).solved_together(solve_independence(problem, model))
    roughness, climb = Roughness(problem, model), partial(_climb, problem, model, structure)
    return _run(problem, [settle(roughness, partial(climb, group), group) for group in groups])


def _climb(
    problem: Problem,
    model: Model,
    structure: WorkingCorrelation,
    independent: Sequence[Root],
    start: Sequence[Parameters] | None = None,
) -> Passes[list[Root]]:
    def known(_: int) -> Passes[Sequence[Root]]:
        yield from ()
        return independent

    system = system_of(problem.basis, model)
    alternates = system.is_joint or problem.has_moving_covariance(structure)
    new_stepper = partial(Newton, problem, system, model.tol)
    return Ladder(problem, structure, new_stepper, known, alternates, model.max_iter).climb(start)


def _from_sample(
    problem: Problem, sample: Sample, model: Model, structure: WorkingCorrelation
) -> list[Root] | None:
    """The short road, on which the independence fits share the passes. None if it does not lead."""
    small, loose = problem.on(sample), replace(model, tol=_SAMPLE_TOLERANCE)
    rough = _from_independence(small, loose, structure)
    if not all_converged(rough):
        return None
    rough_independent = solve_independence(small, loose)
    finish = partial(head_start.finish, problem, sample, model)
    system = system_of(problem.basis, model)

    def finish_independence(start: Root) -> Passes[list[Root]]:
        (root,) = yield from finish(Separate(), None, [start])
        return [(yield from measured(problem, root))]

    wanted = [] if model.taus in problem.independent else rough_independent
    groups = [] if is_independence(problem, model) else system.solved_together(rough)
    solvers = [
        *map(finish_independence, wanted),
        *(finish(system, structure, one) for one in groups),
    ]
    found = _run(problem, solvers)
    independent, roots = found[: len(wanted)], found[len(wanted) :]
    if independent and all_converged(independent):
        problem.independent[model.taus] = independent
    return roots if all_converged(roots) else None


def _run(problem: Problem, solvers: Sequence[Passes[list[Root]]]) -> list[Root]:
    return [root for roots in run_together(problem.panel, solvers) for root in roots]

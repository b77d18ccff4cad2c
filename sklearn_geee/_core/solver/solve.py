"""Where the search for a root starts: at the independence fit, a sample's root, or one nearby.

The independence fits, from which the correlated ones start and against which they are judged.

The ladder to a correlated root: the paper's iteration, and below it the safeguards.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from math import sqrt

import numpy as np

from sklearn_geee._core.blocks import Block
from sklearn_geee._core.correlation import operations
from sklearn_geee._core.correlation.base import Independence, WorkingCorrelation
from sklearn_geee._core.equation import Equation, Matrices, Parameters, fast_matrices
from sklearn_geee._core.expectiles import normal_expectile
from sklearn_geee._core.panel import Passes, run_together
from sklearn_geee._core.solver.descent import Separation, descend
from sklearn_geee._core.solver.iteration import (
    Root,
    Stepper,
    Stop,
    all_converged,
    iterate,
    parameters_of,
)
from sklearn_geee._core.solver.newton import Newton, Separate, system_of
from sklearn_geee._core.solver.problem import BaseProblem, Problem, Subsample
from sklearn_geee._core.solver.warm_start import solve_from_subsample
from sklearn_geee._core.solver.working_covariance import Reestimate, reestimate
from sklearn_geee._core.specification import Specification
from sklearn_geee._typing import Array

_SAMPLE_TOLERANCE = 1.0  # in the sample's standard errors, by which its root is off anyway


def solve_equation(problem: Problem, spec: Specification) -> list[Root]:
    """The root at each expectile."""
    structure = operations.prepare(spec.correlation, problem.statistics)
    if problem.subsample is not None and problem.residual_norm:
        with suppress(np.linalg.LinAlgError, Separation):  # a rare column may be absent from it
            if roots := _from_subsample(problem, problem.subsample, spec, structure):
                return roots
    return _from_independence(problem, spec, structure)


def solve_near(problem: Problem, spec: Specification, thetas: Array) -> list[Root]:
    """From a start for each expectile, with no independence fit; else by the usual road."""
    if not problem.residual_norm:
        return solve_equation(problem, spec)
    structure = operations.prepare(spec.correlation, problem.statistics)
    system = system_of(problem.basis, spec)
    estimate = partial(reestimate, problem, structure, problem.floor)
    alternates = system.is_joint or problem.has_moving_covariance(structure)

    def search(start: Sequence[Parameters]) -> Passes[list[Root]]:
        if alternates or not is_independence(problem, spec):
            start = yield from estimate(start)
        stepper = Newton(problem, system, spec.tol, estimate if alternates else None)
        return (yield from iterate(stepper, start, spec.max_iter))

    starts = [start_at(problem, tau, theta) for tau, theta in zip(spec.taus, thetas, strict=True)]
    roots = run_searches(problem, list(map(search, system.solved_together(starts))))
    return roots if all_converged(roots) else solve_equation(problem, spec)


def is_independence(problem: Problem, spec: Specification) -> bool:
    """Whether the model's roots are those of `solve_independence`."""
    is_uncorrelated = isinstance(spec.correlation, Independence) or problem.statistics.max_size == 1
    is_joint = system_of(problem.basis, spec).is_joint
    return (
        is_uncorrelated
        and problem.variance_function is None
        and not is_joint
        and not spec.penalized_terms
    )


def _from_independence(
    problem: Problem, spec: Specification, structure: WorkingCorrelation
) -> list[Root]:
    """The long road."""
    groups = system_of(problem.basis, spec).solved_together(solve_independence(problem, spec))
    return run_searches(problem, [_search(problem, spec, structure, group) for group in groups])


def _search(
    problem: Problem,
    spec: Specification,
    structure: WorkingCorrelation,
    independent: Sequence[Root],
) -> Passes[list[Root]]:
    # An exact fit solves every equation.
    if not problem.residual_norm or is_independence(problem, spec):
        return as_correlated(problem, structure, independent)
    return search_root(problem, spec, structure, independent)


def search_root(
    problem: Problem,
    spec: Specification,
    structure: WorkingCorrelation,
    independent: Sequence[Root],
    start: Sequence[Parameters] | None = None,
) -> Passes[list[Root]]:
    def known(_: int) -> Passes[Sequence[Root]]:
        yield from ()
        return independent

    system = system_of(problem.basis, spec)
    alternates = system.is_joint or problem.has_moving_covariance(structure)
    new_stepper = partial(Newton, problem, system, spec.tol)
    return RootSearch(problem, structure, new_stepper, known, alternates, spec.max_iter).run(start)


def _from_subsample(
    problem: Problem, subsample: Subsample, spec: Specification, structure: WorkingCorrelation
) -> list[Root] | None:
    """The short road, on which the independence fits share the passes. None if it does not lead."""
    small, loose = problem.on(subsample), replace(spec, tol=_SAMPLE_TOLERANCE)
    rough = _from_independence(small, loose, structure)
    if not all_converged(rough):
        return None
    rough_independent = solve_independence(small, loose)
    finish = partial(solve_from_subsample, problem, subsample, spec)
    system = system_of(problem.basis, spec)

    def finish_independence(start: Root) -> Passes[list[Root]]:
        (root,) = yield from finish(Separate(), None, [start])
        return [(yield from with_exact_matrices(problem, root))]

    wanted = [] if spec.taus in problem.independent else rough_independent
    groups = [] if is_independence(problem, spec) else system.solved_together(rough)
    solvers = [
        *map(finish_independence, wanted),
        *(finish(system, structure, one) for one in groups),
    ]
    found = run_searches(problem, solvers)
    independent, roots = found[: len(wanted)], found[len(wanted) :]
    if independent and all_converged(independent):
        problem.independent[spec.taus] = independent
    return roots if all_converged(roots) else None


def run_searches(problem: Problem, solvers: Sequence[Passes[list[Root]]]) -> list[Root]:
    return [root for roots in run_together(problem.panel, solvers) for root in roots]


def solve_independence(problem: Problem, spec: Specification) -> list[Root]:
    """At the family's own variance, with their exact scale and curvature."""
    if spec.taus not in problem.independent:
        solvers = [_solve_independence_at(problem, spec, _start(problem, tau)) for tau in spec.taus]
        with problem.naming_separation():
            problem.independent[spec.taus] = run_together(problem.panel, solvers)
    return problem.independent[spec.taus]


def with_exact_matrices(problem: Problem, root: Root) -> Passes[Root]:
    """With the exact scale and curvature, which CIC needs."""
    ((squares, matrices),) = yield [partial(_squares_and_matrices, root.parameters)]
    parameters = root.parameters._replace(scale=problem.scale(squares))
    return root._replace(parameters=parameters, matrices=parameters.penalized(matrices))


def _start(problem: Problem, tau: float) -> Parameters:
    """The mean's fit, with its intercept moved to where normal errors would put it."""
    theta = problem.mean.theta.copy()
    if problem.family.is_linear and problem.basis.has_intercept:
        std = problem.residual_norm / sqrt(problem.statistics.n_rows)
        theta[0] += normal_expectile(tau) * std / problem.basis.transform[0, 0]
    return start_at(problem, tau, theta)


def start_at(problem: Problem, tau: float, theta: Array) -> Parameters:
    # No σ² is known yet. This lower bound errs toward iterating too long.
    scale = problem.scale((min(tau, 1 - tau) * problem.residual_norm) ** 2)
    return Parameters(
        tau, theta, Independence(), scale=scale, family=problem.family, penalty=problem.penalty
    )


def _solve_independence_at(
    problem: Problem, spec: Specification, start: Parameters
) -> Passes[Root]:
    if not problem.residual_norm:
        root = Root(start, 1, Stop.CONVERGED)
    elif problem.family.is_linear:
        (root,) = yield from iterate(Newton(problem, Separate(), spec.tol), [start], spec.max_iter)
    else:
        tolerance = problem.tolerance(spec.tol, [start])
        root = yield from descend(start, problem.statistics.n_rows, tolerance, spec.max_iter)
    return (yield from with_exact_matrices(problem, root))


def _squares_and_matrices(parameters: Parameters, block: Block) -> tuple[float, Matrices]:
    equation = Equation(parameters, block)
    return equation.squares(), fast_matrices(equation)


# The paper's iteration gets this many steps whatever max_iter is, so that max_iter never decides
# which of two estimates comes back.
_STEPS_TO_SETTLE = 60
# Eigenvalue floors for a held R, tried in turn. The last is independence, which always has a root.
_HELD_FLOORS = (0.05, 0.2, 0.5, 1.0)


@dataclass
class RootSearch:
    """The search for one root: of one expectile, or of several with shared coefficients."""

    problem: BaseProblem
    structure: WorkingCorrelation
    new_stepper: Callable[[Reestimate | None], Stepper]
    fit_independence: Callable[[int], Passes[Sequence[Root]]]  # in at most so many steps
    alternates: bool  # between estimating the working covariance and stepping
    max_iter: int
    n_iter: int = 0

    def run(self, start: Sequence[Parameters] | None = None) -> Passes[list[Root]]:
        """From `start`, or else from the independence fit."""
        independent = None
        if start is None:
            independent = yield from self._independent()
            start = parameters_of(independent)

        if self.alternates and all_converged(independent or ()):
            roots = yield from self._alternate(start)
            if all_converged(roots) or self.n_iter == self.max_iter:
                return self._counted(roots)

        independent = independent or (yield from self._independent())
        if not all_converged(independent):
            return self._counted(
                (yield from as_correlated(self.problem, self.structure, independent))
            )
        # Any fixed working covariance gives a consistent estimate.
        for floor in _HELD_FLOORS if self.structure.n_parameters else _HELD_FLOORS[:1]:
            roots = yield from self._hold(floor, independent, start)
            if roots[0].stop is not Stop.STALLED:
                break
        return [root._replace(held=self.alternates) for root in self._counted(roots)]

    def _independent(self) -> Passes[Sequence[Root]]:
        roots = yield from self.fit_independence(self.max_iter - self.n_iter)
        self.n_iter += max(root.n_iter for root in roots)
        return roots

    def _alternate(self, start: Sequence[Parameters]) -> Passes[list[Root]]:
        estimate = partial(reestimate, self.problem, self.structure, self.problem.floor)
        first = yield from estimate(start)
        return (yield from self._step(self.new_stepper(estimate), first, _STEPS_TO_SETTLE))

    def _hold(
        self, floor: float, independent: Sequence[Root], start: Sequence[Parameters]
    ) -> Passes[list[Root]]:
        """With the working covariance of the independence fit."""
        held = yield from reestimate(
            self.problem, self.structure, floor, parameters_of(independent)
        )
        first = [
            one._replace(theta=begin.theta, penalty=begin.penalty)
            for one, begin in zip(held, start, strict=True)
        ]
        return (yield from self._step(self.new_stepper(None), first, self.max_iter))

    def _step(self, stepper: Stepper, start: Sequence[Parameters], most: int) -> Passes[list[Root]]:
        roots = yield from iterate(stepper, start, min(most, self.max_iter - self.n_iter))
        self.n_iter += roots[0].n_iter
        return roots

    def _counted(self, roots: Sequence[Root]) -> list[Root]:
        return [root._replace(n_iter=self.n_iter) for root in roots]


def as_correlated(
    problem: BaseProblem, structure: WorkingCorrelation, independent: Sequence[Root]
) -> Passes[list[Root]]:
    """The independence fits with the structure that they suggest, where no step is to be taken."""
    estimated = yield from reestimate(problem, structure, problem.floor, parameters_of(independent))
    stop = next((one.stop for one in independent if one.stop is not Stop.CONVERGED), Stop.CONVERGED)
    n_iter = max(one.n_iter for one in independent)
    pairs = zip(estimated, independent, strict=True)
    return [Root(one, n_iter, stop, root.matrices) for one, root in pairs]

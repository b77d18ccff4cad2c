"""Solving the estimating equation S(θ) = 0 at each expectile. The entry point is `solve_equation`.

1. Fit under independence, starting from the fit of the mean (`solve_independence`). For a Gaussian
   family this is the iterated weighted least squares of Newey and Powell (1987).
2. From there, alternate between estimating σ² and R and taking the step θ ← θ + B⁻¹S, as Barry,
   Oualkacha and Charpentier (2022) do (`RootSearch`).
3. If that does not converge, fall back on holding R at its estimate from the independence fit. Any
   fixed R gives a consistent estimate.

Each stage stops once a step is shorter than `tol` model-based standard errors. A large panel first
tries a warm start from a subsample of its clusters, which reaches the same root in fewer passes.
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

# The paper's iteration gets this many steps to converge however large max_iter is, so that max_iter
# never decides whether its estimate or the fallback's is returned.
_STEPS_TO_SETTLE = 60
# These eigenvalue floors for a held R are tried in turn. The last gives independence, which always
# has a root.
_HELD_FLOORS = (0.05, 0.2, 0.5, 1.0)
# A subsample is solved to one of its standard errors, because its root is off by that much anyway.
_SUBSAMPLE_TOLERANCE = 1.0


def solve_equation(problem: Problem, spec: Specification) -> list[Root]:
    """Return the root at each expectile. Its `stop` says whether the search converged."""
    structure = operations.prepare(spec.correlation, problem.statistics)
    if problem.subsample is not None and problem.residual_norm:
        with suppress(np.linalg.LinAlgError, Separation):  # The subsample may miss a rare column.
            if roots := _from_subsample(problem, problem.subsample, spec, structure):
                return roots
    is_for_prediction = not spec.wants_covariance
    if is_for_prediction and problem.residual_norm and not equals_independence_fit(problem, spec):
        # Nothing is measured against the independence fit, so a rough start will do.
        with suppress(Separation):
            thetas = np.array([start.theta for start in _rough_starts(problem, spec)])
            first_try = replace(spec, max_iter=min(spec.max_iter, _STEPS_TO_SETTLE))
            if all_converged(roots := _iterate_from(problem, first_try, structure, thetas)):
                return roots
    return _from_independence(problem, spec, structure)


def solve_near(problem: Problem, spec: Specification, thetas: Array) -> list[Root]:
    """Return the roots, starting from `thetas`, of shape (q, rank), with no independence fit.

    If that does not converge, fall back on `solve_equation`.
    """
    if not problem.residual_norm:
        return solve_equation(problem, spec)
    structure = operations.prepare(spec.correlation, problem.statistics)
    roots = _iterate_from(problem, spec, structure, thetas)
    return roots if all_converged(roots) else solve_equation(problem, spec)


def _iterate_from(
    problem: Problem, spec: Specification, structure: WorkingCorrelation, thetas: Array
) -> list[Root]:
    """Run the paper's iteration from `thetas`, of shape (q, rank), with no fallback."""
    system = system_of(problem.basis, spec)
    estimate = partial(reestimate, problem, structure, problem.floor)
    alternates = system.is_joint or problem.has_moving_covariance(structure)

    def search(start: Sequence[Parameters]) -> Passes[list[Root]]:
        if alternates or not equals_independence_fit(problem, spec):
            start = yield from estimate(start)
        stepper = Newton(problem, system, spec.tol, estimate if alternates else None)
        return (yield from iterate(stepper, start, spec.max_iter))

    starts = [_start_at(problem, tau, theta) for tau, theta in zip(spec.taus, thetas, strict=True)]
    return run_searches(problem, list(map(search, system.solved_together(starts))))


def solve_independence(problem: Problem, spec: Specification) -> list[Root]:
    """Return the separate roots under R = I and the family's own variance, with σ², B and G.

    Correlated fits start from these roots, and CIC is measured against them. They are cached on
    `problem`.
    """
    if spec.taus not in problem.independent:
        starts = [_start_from_mean(problem, tau) for tau in spec.taus]
        solvers = [_solve_independence_at(problem, spec, start) for start in starts]
        with problem.naming_separation():
            problem.independent[spec.taus] = run_together(problem.panel, solvers)
    return problem.independent[spec.taus]


def equals_independence_fit(problem: Problem, spec: Specification) -> bool:
    """Return whether the roots of `spec` are those of `solve_independence`."""
    is_uncorrelated = isinstance(spec.correlation, Independence) or problem.statistics.max_size == 1
    is_joint = system_of(problem.basis, spec).is_joint
    return (
        is_uncorrelated
        and problem.variance_function is None
        and not is_joint
        and not spec.penalized_terms
    )


def search_root(
    problem: Problem,
    spec: Specification,
    structure: WorkingCorrelation,
    independent: Sequence[Root],
    start: Sequence[Parameters] | None = None,
) -> Passes[list[Root]]:
    """Run a `RootSearch` with Newton's steps, for expectiles whose independence roots are known."""

    def known_independence(max_iter: int) -> Passes[Sequence[Root]]:
        yield from ()  # This generator asks for no pass.
        return independent

    system = system_of(problem.basis, spec)
    alternates = system.is_joint or problem.has_moving_covariance(structure)
    new_stepper = partial(Newton, problem, system, spec.tol)
    search = RootSearch(
        problem, structure, new_stepper, known_independence, alternates, spec.max_iter
    )
    return search.run(start)


def run_searches(problem: Problem, solvers: Sequence[Passes[list[Root]]]) -> list[Root]:
    """Run the solvers so that they share each pass, and return all their roots in order."""
    return [root for roots in run_together(problem.panel, solvers) for root in roots]


@dataclass
class RootSearch:
    """The paper's iteration and its fallbacks, for one expectile or several with common terms.

    The iteration alternates between estimating the working covariance and taking a step. If it
    stalls, or has not converged in `_STEPS_TO_SETTLE` steps, the working covariance is held at its
    estimate from the independence fit. If that stalls too, R is shrunk further toward I, by each of
    the `_HELD_FLOORS` in turn. All stages together take at most `max_iter` steps.
    """

    problem: BaseProblem
    structure: WorkingCorrelation
    new_stepper: Callable[[Reestimate | None], Stepper]  # given None, it holds the covariance
    fit_independence: Callable[[int], Passes[Sequence[Root]]]  # its argument limits the steps
    alternates: bool  # whether to try the paper's iteration before holding the covariance
    max_iter: int
    n_iter: int = 0  # the steps taken so far, in all stages

    def run(self, start: Sequence[Parameters] | None = None) -> Passes[list[Root]]:
        """Return the roots, starting from `start` or by default from the independence fit."""
        independent = None
        if start is None:
            independent = yield from self._independent()
            start = parameters_of(independent)

        if self.alternates and all_converged(independent or ()):
            roots = yield from self._alternate(start)
            if all_converged(roots) or self.n_iter == self.max_iter:
                return self._with_total_steps(roots)

        independent = independent or (yield from self._independent())
        if not all_converged(independent):
            roots = yield from _as_correlated(self.problem, self.structure, independent)
            return self._with_total_steps(roots)
        for floor in _HELD_FLOORS if self.structure.n_parameters else _HELD_FLOORS[:1]:
            roots = yield from self._hold(floor, independent, start)
            if roots[0].stop is not Stop.STALLED:
                break
        return [root._replace(held=self.alternates) for root in self._with_total_steps(roots)]

    def _independent(self) -> Passes[Sequence[Root]]:
        """Return the independence roots, and count their steps."""
        roots = yield from self.fit_independence(self.max_iter - self.n_iter)
        self.n_iter += max(root.n_iter for root in roots)
        return roots

    def _alternate(self, start: Sequence[Parameters]) -> Passes[list[Root]]:
        """Run the paper's iteration, which estimates the working covariance before each step."""
        estimate = partial(reestimate, self.problem, self.structure, self.problem.floor)
        first = yield from estimate(start)
        return (yield from self._iterate(self.new_stepper(estimate), first, _STEPS_TO_SETTLE))

    def _hold(
        self, floor: float, independent: Sequence[Root], start: Sequence[Parameters]
    ) -> Passes[list[Root]]:
        """Solve from `start`, with the working covariance held at that of the independence fit."""
        fits = parameters_of(independent)
        held = yield from reestimate(self.problem, self.structure, floor, fits)
        first = [
            fit._replace(theta=initial.theta, penalty=initial.penalty)
            for fit, initial in zip(held, start, strict=True)
        ]
        return (yield from self._iterate(self.new_stepper(None), first, self.max_iter))

    def _iterate(
        self, stepper: Stepper, start: Sequence[Parameters], max_steps: int
    ) -> Passes[list[Root]]:
        """Take at most `max_steps` of the steps that remain, and count them."""
        roots = yield from iterate(stepper, start, min(max_steps, self.max_iter - self.n_iter))
        self.n_iter += roots[0].n_iter
        return roots

    def _with_total_steps(self, roots: Sequence[Root]) -> list[Root]:
        return [root._replace(n_iter=self.n_iter) for root in roots]


def _from_independence(
    problem: Problem, spec: Specification, structure: WorkingCorrelation
) -> list[Root]:
    """Fit under independence, and search for the correlated roots from there."""
    groups = system_of(problem.basis, spec).solved_together(solve_independence(problem, spec))
    # An exact fit solves the equation under every working covariance, so it needs no search either.
    if not problem.residual_norm or equals_independence_fit(problem, spec):
        solvers = [_as_correlated(problem, structure, group) for group in groups]
    else:
        solvers = [search_root(problem, spec, structure, group) for group in groups]
    return run_searches(problem, solvers)


def _from_subsample(
    problem: Problem, subsample: Subsample, spec: Specification, structure: WorkingCorrelation
) -> list[Root] | None:
    """Warm-start from a subsample of clusters. Return None if that does not converge.

    The independence fits are solved in the same passes, and cached on `problem`. If they are all
    that `spec` asks for, the list is empty, and the caller takes them from that cache.
    """
    small, loose = problem.on(subsample), replace(spec, tol=_SUBSAMPLE_TOLERANCE)
    small_roots = _from_independence(small, loose, structure)
    if not all_converged(small_roots):
        return None
    finish = partial(solve_from_subsample, problem, subsample, spec)
    system = system_of(problem.basis, spec)

    def finish_independence(start: Root) -> Passes[list[Root]]:
        (root,) = yield from finish(Separate(), None, [start])
        return [(yield from _with_exact_matrices(problem, root))]

    is_needed = spec.wants_covariance or equals_independence_fit(problem, spec)
    starts = []
    if is_needed and spec.taus not in problem.independent:
        starts = solve_independence(small, loose)
    groups = [] if equals_independence_fit(problem, spec) else system.solved_together(small_roots)
    solvers = [finish_independence(start) for start in starts]
    solvers += [finish(system, structure, group) for group in groups]
    all_roots = run_searches(problem, solvers)
    independent, roots = all_roots[: len(starts)], all_roots[len(starts) :]
    if independent and all_converged(independent):
        problem.independent[spec.taus] = independent
    return roots if all_converged(roots) else None


def _as_correlated(
    problem: BaseProblem, structure: WorkingCorrelation, independent: Sequence[Root]
) -> Passes[list[Root]]:
    """Return the independence roots with `structure` estimated at them, taking no step.

    If any of them has not converged, all are marked with its failure.
    """
    estimated = yield from reestimate(problem, structure, problem.floor, parameters_of(independent))
    failures = [root.stop for root in independent if root.stop is not Stop.CONVERGED]
    stop = failures[0] if failures else Stop.CONVERGED
    n_iter = max(root.n_iter for root in independent)
    pairs = zip(estimated, independent, strict=True)
    return [Root(fit, n_iter, stop, root.matrices) for fit, root in pairs]


def _solve_independence_at(
    problem: Problem, spec: Specification, start: Parameters
) -> Passes[Root]:
    """Return the independence root at one τ, by Newton's steps or under a family by descent."""
    if not problem.residual_norm:  # An exact fit of the mean is the fit of every expectile.
        root = Root(start, 1, Stop.CONVERGED)
    elif problem.family.is_linear:
        (root,) = yield from iterate(Newton(problem, Separate(), spec.tol), [start], spec.max_iter)
    else:
        tolerance = problem.tolerance(spec.tol, [start])
        root = yield from descend(start, problem.statistics.n_rows, tolerance, spec.max_iter)
    return (yield from _with_exact_matrices(problem, root))


def _with_exact_matrices(problem: Problem, root: Root) -> Passes[Root]:
    """Return `root` with σ², B and G computed at its final θ, as CIC needs them."""
    ((squares, matrices),) = yield [partial(_squares_and_matrices, root.parameters)]
    parameters = root.parameters._replace(scale=problem.scale(squares))
    return root._replace(parameters=parameters, matrices=parameters.penalized(matrices))


def _squares_and_matrices(parameters: Parameters, block: Block) -> tuple[float, Matrices]:
    equation = Equation(parameters, block)
    return equation.squares(), fast_matrices(equation)


def _rough_starts(problem: Problem, spec: Specification) -> list[Parameters]:
    """Return a start at each τ without finishing the independence fit.

    Under a family the steps can overshoot from afar, so a short descent comes first.
    """
    starts = [_start_from_mean(problem, tau) for tau in spec.taus]
    if problem.family.is_linear:
        return starts
    n_rows = problem.statistics.n_rows
    descents = [descend(start, n_rows, _SUBSAMPLE_TOLERANCE, spec.max_iter) for start in starts]
    return parameters_of(run_together(problem.panel, descents))


def _start_from_mean(problem: Problem, tau: float) -> Parameters:
    """Return the fit of the mean as the start at τ.

    In a linear model, its intercept is moved to the τ-expectile that normal errors would have.
    """
    theta = problem.mean.theta.copy()
    if problem.family.is_linear and problem.basis.has_intercept:
        std = problem.residual_norm / sqrt(problem.statistics.n_rows)
        theta[0] += normal_expectile(tau) * std / problem.basis.transform[0, 0]
    return _start_at(problem, tau, theta)


def _start_at(problem: Problem, tau: float, theta: Array) -> Parameters:
    """Return starting parameters at `theta`, under independence."""
    # σ² is not known yet. This lower bound errs toward iterating too long.
    scale = problem.scale((min(tau, 1 - tau) * problem.residual_norm) ** 2)
    return Parameters(
        tau, theta, Independence(), scale=scale, family=problem.family, penalty=problem.penalty
    )

"""The ladder to a correlated root: the paper's iteration, and below it the safeguards."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

from sklearn_geee._correlation.contract import WorkingCorrelation
from sklearn_geee._solver.equation import Parameters
from sklearn_geee._solver.iteration import Stepper, iterate
from sklearn_geee._solver.passes import Passes
from sklearn_geee._solver.problem import Prepared
from sklearn_geee._solver.root import Root, Stop, all_converged, parameters_of
from sklearn_geee._solver.working_covariance import Reestimate, reestimate

# The paper's iteration gets this many steps whatever max_iter is, so that max_iter never decides
# which of two estimates comes back.
_STEPS_TO_SETTLE = 60
# Eigenvalue floors for a held R, tried in turn. The last is independence, which always has a root.
_HELD_FLOORS = (0.05, 0.2, 0.5, 1.0)


@dataclass
class Ladder:
    """The search for one root: of one expectile, or of several with shared coefficients."""

    problem: Prepared
    structure: WorkingCorrelation
    new_stepper: Callable[[Reestimate | None], Stepper]
    fit_independence: Callable[[int], Passes[Sequence[Root]]]  # in at most so many steps
    alternates: bool  # between estimating the working covariance and stepping
    max_iter: int
    n_iter: int = 0

    def climb(self, start: Sequence[Parameters] | None = None) -> Passes[list[Root]]:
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
    problem: Prepared, structure: WorkingCorrelation, independent: Sequence[Root]
) -> Passes[list[Root]]:
    """The independence fits with the structure that they suggest, where no step is to be taken."""
    estimated = yield from reestimate(problem, structure, problem.floor, parameters_of(independent))
    stop = next((one.stop for one in independent if one.stop is not Stop.CONVERGED), Stop.CONVERGED)
    n_iter = max(one.n_iter for one in independent)
    pairs = zip(estimated, independent, strict=True)
    return [Root(one, n_iter, stop, root.curvature) for one, root in pairs]

"""The iteration β ← β + B⁻¹S."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import zip_longest
from math import inf, isfinite, nan, sqrt
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np

from sklearn_geee._correlation.contract import WorkingCorrelation
from sklearn_geee._panel.blocks import Block
from sklearn_geee._solver import shortcuts
from sklearn_geee._solver.equation import Curvature, Equation, Parameters
from sklearn_geee._solver.passes import Passes
from sklearn_geee._solver.problem import Problem
from sklearn_geee._solver.root import Root, Stop
from sklearn_geee._solver.system import Separate, Shared
from sklearn_geee._typing import Array

# B only steers, so it is kept until the fit has moved by this share of the residuals' spread,
# or until a step is no smaller than this share of the one before.
_STALE_DRIFT = 0.02
_STALE_RATE = 0.25
_PATIENCE = 6  # steps allowed for halving the distance to the root
_MAX_HALVINGS = 10


Reestimate: TypeAlias = Callable[[Sequence[Parameters]], Passes[list[Parameters]]]


class Observer(Protocol):
    """Is told the moments of its structure wherever the score is evaluated."""

    structure: WorkingCorrelation

    def observe(self, current: Sequence[Parameters], moments: Sequence[Any]) -> None: ...


@dataclass(frozen=True)
class Newton:
    """The solver of one equation, or of several that `system` joins."""

    problem: Problem
    system: Separate
    tol: float
    stale_drift: float = _STALE_DRIFT
    # On a large panel, a sample's B takes the first step, and its G measures them all.
    rough: Sequence[Curvature] | None = None
    observer: Observer | None = None

    def iterate(
        self, current: Sequence[Parameters], max_iter: int, reestimate: Reestimate | None = None
    ) -> Passes[list[Root]]:
        """Step to a root, calling `reestimate` for a new working covariance after each step.

        With a fixed one the distance to the root is a fixed function of θ, and steps are halved
        until it falls. Under a family they are also halved if it rises much.
        """
        reach, tolerance = self.problem.mean.reach, self.tolerance(current)
        may_rise = 1.0 if reestimate is None else inf if self.problem.response.is_linear else 2.0
        step = np.zeros((len(current), len(current[0].theta)))
        last = best = drift = inf
        best_at = 0
        curvatures: list[Curvature] = []

        def stopped(stop: Stop, n_iter: int) -> list[Root]:
            pairs = zip_longest(current, curvatures)
            return [Root(one, n_iter, stop, curvature) for one, curvature in pairs]

        for n_iter in range(1, max_iter + 1):
            before = current
            for _ in range(_MAX_HALVINGS + 1):
                current, distance = moved(before, step) if n_iter > 1 else before, nan
                if reestimate is not None and n_iter > 1:
                    current = yield from reestimate(current)
                if _is_in_range(current, before, may_rise):
                    stale = drift > self.stale_drift * reach
                    is_rough = self.rough is not None and n_iter == 1
                    score, fresh = yield from self._evaluate(current, stale and not is_rough)
                    if is_rough:
                        curvatures = list(self.rough or ())
                    elif stale:
                        curvatures, drift = fresh, 0.0
                    # Shared equations are weighted by the scales, which must never be stale.
                    if stale or isinstance(self.system, Shared):
                        if (metric := self._invert(curvatures, current)) is None:
                            return stopped(Stop.STALLED, n_iter)
                        inverse, precision = metric
                    # The length of the step in model-based standard errors: free of all units.
                    unsolved = self.system.equations(score, [one.scale for one in current])
                    distance = sqrt(abs(unsolved @ precision @ unsolved))
                if distance < may_rise * last or n_iter == 1:
                    break
                step, drift = step / 2, inf
            if not isfinite(distance):
                current = before
            if distance <= best / 2:
                best, best_at = distance, n_iter
            if not isfinite(distance) or n_iter - best_at > _PATIENCE:
                return stopped(Stop.STALLED, n_iter)
            step = (inverse @ score).reshape(step.shape)
            if distance <= tolerance or n_iter == max_iter:
                current = moved(current, step)
            if distance <= tolerance:
                return stopped(Stop.CONVERGED, n_iter)
            drift += sqrt(np.vdot(step, step)) if distance < _STALE_RATE * last else inf
            last = distance
        return stopped(Stop.MAX_ITER, max_iter)

    def _evaluate(
        self, current: Sequence[Parameters], with_curvature: bool
    ) -> Passes[tuple[Array, list[Curvature]]]:
        wanted = _Wanted(
            with_curvature, self.rough is None, self.observer and self.observer.structure
        )
        sums = yield [partial(_sums, one, wanted) for one in current]
        scores, slopes, informations, moments = zip(*sums, strict=True)
        if self.observer is not None:
            self.observer.observe(current, moments)
        thetas, curvatures = (one.theta for one in current), []
        if with_curvature and self.rough is None:
            curvatures = list(map(self.problem.penalized, map(Curvature, slopes, informations)))
        elif with_curvature:
            exact = map(self.problem.penalized_slope, slopes)
            curvatures = list(map(Curvature, exact, (one.information for one in self.rough or ())))
        return np.concatenate(list(map(self.problem.penalized_score, scores, thetas))), curvatures

    def tolerance(self, current: Sequence[Parameters]) -> float:
        """`tol`, plus the distance that rounding θ alone can cause when the fit is near exact."""
        problem = self.problem
        smallest_psi = min(min(one.tau, 1 - one.tau) for one in current)
        noise = smallest_psi * problem.residual_norm / sqrt(problem.census.n_rows)
        return self.tol + 16 * problem.mean.rounding / noise

    def _invert(
        self, curvatures: list[Curvature], current: Sequence[Parameters]
    ) -> tuple[Array, Array] | None:
        slopes, informations = zip(*curvatures, strict=True)
        scales = [one.scale for one in current]
        try:
            return self.system.inverse(slopes, scales), self.system.precision(informations, scales)
        except np.linalg.LinAlgError:
            return None


def moved(current: Sequence[Parameters], steps: Array) -> list[Parameters]:
    return [one._replace(theta=one.theta + step) for one, step in zip(current, steps, strict=True)]


def _is_in_range(current: Sequence[Parameters], before: Sequence[Parameters], rise: float) -> bool:
    """A scale that leaps shows a wild step, and would make the distance look short."""
    return all(one.scale <= rise**2 * old.scale for one, old in zip(current, before, strict=True))


class _Wanted(NamedTuple):
    slope: bool
    information: bool  # with the slope
    moments: Any  # the structure whose moments are wanted, or None


def _sums(parameters: Parameters, wanted: _Wanted, block: Block) -> tuple[Any, ...]:
    """S, and of its slope, G and the moments those that are wanted."""
    with np.errstate(all="ignore"):  # a step may have left the family's range
        equation, slope, information = Equation(parameters, block), None, None
        if wanted.slope and parameters.response.is_linear:
            slope, information = shortcuts.cheap_curvature(equation)
        elif wanted.slope:  # with B alone, a family's steps can circle the root for ever
            slope = equation.jacobian()
        if wanted.slope and wanted.information and information is None:
            information = equation.information()
        return (
            equation.score(),
            slope,
            information,
            None if wanted.moments is None else equation.moments(wanted.moments),
        )

"""What Newton's step is made from: the score at each point, and a B kept while it serves."""

from collections.abc import Sequence
from functools import partial
from math import inf

import numpy as np

from sklearn_geee._panel.blocks import Block
from sklearn_geee._solver import shortcuts
from sklearn_geee._solver.equation import Curvature, Equation, Parameters
from sklearn_geee._solver.passes import Passes
from sklearn_geee._typing import Array

# B only steers. A new one pays once θ has moved by this share of the residuals' spread, which
# changes the sign of about one residual in a hundred.
_STALE_DRIFT = 0.02


class Slopes:
    def __init__(self, reach: float) -> None:
        self.curvatures: Sequence[Curvature] = ()  # with the penalty
        self._allowed, self._drift = _STALE_DRIFT * reach, inf

    def drift(self, length: float) -> None:
        self._drift += length

    def expire(self) -> None:
        self._drift = inf

    def scores(self, current: Sequence[Parameters]) -> Passes[list[Array]]:
        """S at each expectile, without the penalty. If B is stale, `curvatures` are renewed."""
        if self._drift <= self._allowed:
            return (yield from self._scores_alone(current))
        self._drift = 0.0
        return (yield from self._scores_and_slopes(current))

    def _scores_alone(self, current: Sequence[Parameters]) -> Passes[list[Array]]:
        return (yield [partial(_score, one) for one in current])

    def _scores_and_slopes(self, current: Sequence[Parameters]) -> Passes[list[Array]]:
        sums = yield [partial(_score_and_curvature, one) for one in current]
        scores, curvatures = zip(*sums, strict=True)
        self.curvatures = list(map(Parameters.penalized, current, curvatures))
        return list(scores)


@np.errstate(all="ignore")  # a step may have left the family's range
def _score(parameters: Parameters, block: Block) -> Array:
    return Equation(parameters, block).score()


@np.errstate(all="ignore")
def _score_and_curvature(parameters: Parameters, block: Block) -> tuple[Array, Curvature]:
    equation = Equation(parameters, block)
    slope, information = shortcuts.observed_slope(equation)
    if information is None:
        information = equation.information()
    return equation.score(), Curvature(slope, information)

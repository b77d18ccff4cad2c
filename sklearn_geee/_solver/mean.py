"""The fit at τ = 0.5 under independence, from which all others start."""

from functools import partial
from math import sqrt
from typing import NamedTuple

import numpy as np

from sklearn_geee._correlation.independence import Independence
from sklearn_geee._family.families import Response
from sklearn_geee._panel.basis import EPS
from sklearn_geee._panel.blocks import Block
from sklearn_geee._panel.panel import Panel
from sklearn_geee._solver.descent import Separation, descend
from sklearn_geee._solver.equation import Equation, Parameters
from sklearn_geee._solver.passes import run_alone
from sklearn_geee._typing import Array

# A link's rounding grows with η, which this leaves room for.
_LINK_ROUNDING = 64
_EXACT = 256  # times the rounding: smaller residuals have too few digits for a variance
_TOLERANCE, _MAX_ITER = 1e-9, 100  # tight, so that an exact fit shows as one


class MeanFit(NamedTuple):
    theta: Array
    residual_norm: float  # of the Pearson residuals; zero if the fit is exact
    rounding: float  # the norm that rounding alone would leave them
    reach: float  # about how far θ must move to shift η by the residuals' spread
    is_binary: bool = False

    def for_share(self, share: float) -> "MeanFit":
        """As it would be with this share of the rows."""
        return self._replace(
            residual_norm=sqrt(share) * self.residual_norm, rounding=sqrt(share) * self.rounding
        )


def fit_mean(
    panel: Panel, response: Response, rank: int, penalty: Array | None, share: float = 1.0
) -> MeanFit:
    """The panel may be a `share` of the rows on which its columns are orthonormal."""
    if response.is_linear:
        theta, residual_norm, y_norm = _least_squares(panel, rank, penalty)
        found = MeanFit(theta, residual_norm, EPS * y_norm, residual_norm)
    else:
        found = _quasi_likelihood(panel, response, penalty, share)
    is_exact = found.residual_norm <= _EXACT * found.rounding
    return found._replace(residual_norm=0.0) if is_exact else found


def _quasi_likelihood(
    panel: Panel, response: Response, penalty: Array | None, share: float
) -> MeanFit:
    n_rows, total, n_between = panel.sum(_response_sums)
    (low, high), mean = response.bounds, total / n_rows
    if not low < mean < high:
        raise Separation(None)
    guesses = [
        Parameters(0.5, theta / share, Independence(), response=response, penalty=penalty)
        for theta in panel.sum(partial(_guesses, response, mean))
    ]
    deviances = panel.sum(partial(_deviances, guesses))
    if not np.isfinite(deviances).any():
        raise ValueError(
            f"The {response.link_name} link gives no start inside the range of the {response} "
            "family. Keep the intercept, check the offset, or use link='auto'."
        )
    start = guesses[int(np.nanargmin(deviances))]
    squares, y_squares, _ = panel.sum(partial(_pearson_sums, start))
    scale = max(squares, EPS * y_squares) / n_rows / 4
    solver = descend(start._replace(scale=scale), round(n_rows / share), _TOLERANCE, _MAX_ITER)
    root = run_alone(panel, solver)
    squares, y_squares, gains = panel.sum(partial(_pearson_sums, root.parameters))
    reach = sqrt(squares / gains * n_rows / share)
    if response.link_name != "identity":  # B changes with η itself
        reach = min(reach, sqrt(n_rows / share))
    rounding = _LINK_ROUNDING * EPS * sqrt(y_squares)
    is_binary = response.name == "binomial" and not n_between
    return MeanFit(root.parameters.theta, sqrt(squares), rounding, reach, is_binary)


def _response_sums(block: Block) -> tuple[int, float, int]:
    y = block.y
    return len(y), float(block.layout.weigh(y).sum()), int(np.count_nonzero(y * (1 - y)))


def _guesses(response: Response, mean: float, block: Block) -> Array:
    """Least squares on the link's scale: of responses pulled toward their mean, and of the mean."""
    low, high = response.bounds
    pulled = ((block.y + mean) / 2).clip(low / 2 + mean / 2, high / 2 + mean / 2)
    targets = response.link.link(np.array([pulled, np.full(len(pulled), mean)]))
    if block.offset is not None:
        targets = targets - block.offset
    return block.layout.weigh(targets) @ block.X.T


def _deviances(guesses: list[Parameters], block: Block) -> Array:
    """NaN for a guess that leaves the family's range."""
    with np.errstate(all="ignore"):
        equations = [Equation(one, block) for one in guesses]
        return np.array(
            [one.deviances().sum() if np.isfinite(one.squares()) else np.nan for one in equations]
        )


def _pearson_sums(parameters: Parameters, block: Block) -> Array:
    equation, weigh = Equation(parameters, block), block.layout.weigh
    std = parameters.response.family.std(equation.fitted)
    y = block.y if std is None else block.y / std
    gains = equation.amplify(np.ones(len(y)))
    return np.array([4 * equation.squares(), weigh(y) @ y, weigh(gains) @ gains])


def _least_squares(panel: Panel, rank: int, penalty: Array | None) -> tuple[Array, float, float]:
    """θ, and the norms of its residuals and of y."""
    # One step will do unless the fit is near exact, where rounding hides what is left of y.
    theta, norms = np.zeros(rank), []
    for _ in range(5):
        step, squares = panel.sum(partial(_residual_sums, theta))
        if not np.isfinite(squares):
            raise ValueError("y has values so large that their squares overflow. Rescale it.")
        step = step if penalty is None else step - 2 * penalty @ theta
        theta = theta + step
        norms.append(sqrt(squares))
        left = squares - step @ step
        if left >= 1e-3 * squares:
            return theta, sqrt(left), norms[0]
    return theta, norms[-1], norms[0]


def _residual_sums(theta: Array, block: Block) -> tuple[Array, float]:
    residuals = block.y - block.predictor(theta)
    weighted = block.layout.weigh(residuals)
    with np.errstate(over="ignore"):
        return np.dot(block.X, weighted), float(np.dot(weighted, residuals))

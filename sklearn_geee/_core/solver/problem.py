"""A sample of the clusters of a large panel, in memory, for finding where to start.

The fit at τ = 0.5 under independence, from which all others start.

The panel made ready for solving: what every expectile and every structure can share.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from copy import copy
from functools import cache, partial
from math import sqrt
from typing import NamedTuple

import numpy as np

from sklearn_geee._core.basis import EPS, Basis, orthonormalize
from sklearn_geee._core.blocks import Block, concatenate_blocks
from sklearn_geee._core.correlation.base import Independence, WorkingCorrelation, eigenvalue_floor
from sklearn_geee._core.equation import Equation, Parameters, VarianceFunction
from sklearn_geee._core.families import Family
from sklearn_geee._core.panel import MemoryPanel, Panel, run_alone
from sklearn_geee._core.panel_statistics import PanelStatistics
from sklearn_geee._core.solver.descent import Separation, descend
from sklearn_geee._core.solver.iteration import Root
from sklearn_geee._core.solver.variance import UserVariance, fit_loglinear
from sklearn_geee._core.specification import Specification
from sklearn_geee._typing import Array

# The rows to aim for: enough to bring the start within a percent or two of the residuals' spread.
SUBSAMPLE_ROWS, _ROWS_PER_TERM = 8000, 1000
# On the largest panels, a sample that grows with them saves a pass. It is kept near 64 MB.
_USUAL_STRIDE, _MOST_VALUES = 50, 2**23
_LEAST_STRIDE, _LEAST_CLUSTERS = 5, 200


class Subsample(NamedTuple):
    panel: MemoryPanel
    statistics: PanelStatistics
    share: float  # of the rows


class _Drawn(NamedTuple):
    blocks: tuple[Block, ...]

    def merge(self, other: "_Drawn") -> "_Drawn":
        return _Drawn(self.blocks + other.blocks)


def draw_subsample(
    panel: Panel, statistics: PanelStatistics, n_terms: int
) -> Callable[[], Subsample] | None:
    """It is drawn during the next pass. None if the panel is too small to gain by one."""
    grown = min(statistics.n_rows // _USUAL_STRIDE, _MOST_VALUES // (n_terms + 2))
    wanted = max(SUBSAMPLE_ROWS, _ROWS_PER_TERM * n_terms, grown)
    stride = min(statistics.n_rows // wanted, statistics.n_clusters // _LEAST_CLUSTERS)
    if stride < _LEAST_STRIDE:
        return None
    drawn = panel.sum_later(partial(_every, stride | 1))  # odd, as arms often alternate

    @cache
    def gather() -> Subsample:
        small = MemoryPanel([concatenate_blocks(drawn().blocks)])
        counted = PanelStatistics(small)
        return Subsample(small, counted, counted.n_rows / statistics.n_rows)

    return gather


def _every(stride: int, block: Block) -> _Drawn:
    return _Drawn((block.select(np.arange(len(block.clusters.sizes)) % stride == 0),))


# A link's rounding grows with η, which this leaves room for.
_LINK_ROUNDING = 64
_EXACT = 256  # times the rounding: smaller residuals have too few digits for a variance
_TOLERANCE, _MAX_ITER = 1e-9, 100  # tight, so that an exact fit shows as one


class MeanFit(NamedTuple):
    theta: Array
    residual_norm: float  # of the Pearson residuals; zero if the fit is exact
    rounding: float  # the norm that rounding alone would leave them
    theta_scale: float  # about how far θ must move to shift η by the residuals' spread
    is_binary: bool = False

    def for_share(self, share: float) -> "MeanFit":
        """As it would be with this share of the rows."""
        return self._replace(
            residual_norm=sqrt(share) * self.residual_norm, rounding=sqrt(share) * self.rounding
        )


def fit_mean(
    panel: Panel, family: Family, rank: int, penalty: Array | None, share: float = 1.0
) -> MeanFit:
    """The panel may be a `share` of the rows on which its columns are orthonormal."""
    if family.is_linear:
        theta, residual_norm, y_norm = _least_squares(panel, rank, penalty)
        found = MeanFit(theta, residual_norm, EPS * y_norm, residual_norm)
    else:
        found = _quasi_likelihood(panel, family, penalty, share)
    is_exact = found.residual_norm <= _EXACT * found.rounding
    return found._replace(residual_norm=0.0) if is_exact else found


def _quasi_likelihood(panel: Panel, family: Family, penalty: Array | None, share: float) -> MeanFit:
    n_rows, total, n_between = panel.sum(_response_sums)
    (low, high), mean = family.bounds, total / n_rows
    if not low < mean < high:
        raise Separation(None)
    guesses = [
        Parameters(0.5, theta / share, Independence(), family=family, penalty=penalty)
        for theta in panel.sum(partial(_guesses, family, mean))
    ]
    deviances = panel.sum(partial(_deviances, guesses))
    if not np.isfinite(deviances).any():
        raise ValueError(
            f"The {family.link_name} link gives no start inside the range of the {family} "
            "family. Keep the intercept, check the offset, or use link='auto'."
        )
    start = guesses[int(np.nanargmin(deviances))]
    squares, y_squares, _ = panel.sum(partial(_pearson_sums, start))
    scale = max(squares, EPS * y_squares) / n_rows / 4
    solver = descend(start._replace(scale=scale), round(n_rows / share), _TOLERANCE, _MAX_ITER)
    root = run_alone(panel, solver)
    squares, y_squares, gains = panel.sum(partial(_pearson_sums, root.parameters))
    theta_scale = sqrt(squares / gains * n_rows / share)
    if family.link_name != "identity":  # B changes with η itself
        theta_scale = min(theta_scale, sqrt(n_rows / share))
    rounding = _LINK_ROUNDING * EPS * sqrt(y_squares)
    is_binary = family.name == "binomial" and not n_between
    return MeanFit(root.parameters.theta, sqrt(squares), rounding, theta_scale, is_binary)


def _response_sums(block: Block) -> tuple[int, float, int]:
    y = block.y
    return len(y), float(block.clusters.weigh(y).sum()), int(np.count_nonzero(y * (1 - y)))


def _guesses(family: Family, mean: float, block: Block) -> Array:
    """Least squares on the link's scale: of responses pulled toward their mean, and of the mean."""
    low, high = family.bounds
    pulled = ((block.y + mean) / 2).clip(low / 2 + mean / 2, high / 2 + mean / 2)
    targets = family.link.link(np.array([pulled, np.full(len(pulled), mean)]))
    if block.offset is not None:
        targets = targets - block.offset
    return block.clusters.weigh(targets) @ block.X.T


def _deviances(guesses: list[Parameters], block: Block) -> Array:
    """NaN for a guess that leaves the family's range."""
    with np.errstate(all="ignore"):
        equations = [Equation(one, block) for one in guesses]
        return np.array(
            [one.deviances().sum() if np.isfinite(one.squares()) else np.nan for one in equations]
        )


def _pearson_sums(parameters: Parameters, block: Block) -> Array:
    equation, weigh = Equation(parameters, block), block.clusters.weigh
    std = parameters.family.distribution.std(equation.fitted)
    y = block.y if std is None else block.y / std
    gains = equation.times_derivative(np.ones(len(y)))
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
    weighted = block.clusters.weigh(residuals)
    with np.errstate(over="ignore"):
        return np.dot(block.X, weighted), float(np.dot(weighted, residuals))


INITIAL_PENALTY = 1e-3  # per row, on a smooth's bends: it leaves most of their freedom
_ROUNDING_ALLOWANCE = 16  # units in the last place, for the few operations from θ to the score


class BaseProblem:
    """What every way of solving starts from: the census, and the weights for dropout."""

    n_terms: int  # the p of the moments
    residual_norm: float  # zero if the fit is exact
    variance_function: VarianceFunction | None = None

    def __init__(self, panel: Panel, statistics: PanelStatistics, spec: Specification) -> None:
        self.panel, self.statistics, self.family = panel, statistics, spec.family

    def scale(self, squares: float) -> float:
        """σ² from Σ w·u², kept above zero so that it can divide."""
        return max(squares / max(self.statistics.n_rows - self.n_terms, 1), 1e-300)

    @property
    def floor(self) -> float:
        """For the eigenvalues of an estimated R. An exact fit leaves no residuals to correlate."""
        return eigenvalue_floor(self.statistics.n_clusters) if self.residual_norm else 1.0

    def has_moving_covariance(self, structure: WorkingCorrelation) -> bool:
        """Whether the working covariance depends on the coefficients."""
        return bool(structure.n_parameters) or isinstance(self.variance_function, UserVariance)

    def variance_function_at(self, theta: Array) -> VarianceFunction | None:
        return None if self.variance_function is None else self.variance_function.at(theta)


class Problem(BaseProblem):
    """A panel, rewritten in place in its orthonormal basis, with the fit of its mean.

    The models that are solved on it may differ from `model` in their correlation and taus.
    """

    def __init__(
        self,
        panel: Panel,
        statistics: PanelStatistics,
        spec: Specification,
        basis: Basis | None = None,
    ) -> None:
        """`basis` says that the panel is orthonormal already."""
        super().__init__(panel, statistics, spec)
        family, ridge = spec.family, None
        if basis is None:
            initial_penalties = np.zeros(spec.n_terms)
            initial_penalties[spec.penalized_columns] = INITIAL_PENALTY
            basis, ridge = orthonormalize(
                panel,
                spec.has_intercept,
                spec.penalties(),
                spec.rounding,
                family.is_linear,
                initial_penalties,
            )
        self.basis = basis
        self.rank = self.n_terms = self.basis.transform.shape[1]
        # Halved, because ψ = ½ at τ = 0.5, where the fit must equal ordinary ridge regression.
        self.penalty = None if ridge is None else ridge / 2
        # The first axes span the terms before the bends, which alone count as parameters.
        self.n_terms = n_unpenalized = self.rank - np.count_nonzero(
            ~basis.aliased[spec.penalized_columns]
        )
        if ridge is not None:
            # A penalty keeps collinear columns in the basis: there, XᵀWX is zero.
            unpenalized = ridge[:n_unpenalized, :n_unpenalized]
            self.n_terms = int((np.linalg.eigvalsh(unpenalized) < 1 - 1e-10).sum())
        draw = draw_subsample(panel, statistics, self.rank)
        with self.naming_separation():
            self.mean = self._fit_mean(draw, spec)
        self.subsample = None if draw is None else draw()
        self.residual_norm, theta = self.mean.residual_norm, self.mean.theta
        if callable(spec.variance):
            self.variance_function = UserVariance(
                spec.variance, family.link, self.basis.y_center, theta
            )
        elif spec.variance == "loglinear" and self.residual_norm:
            self.variance_function = fit_loglinear(
                panel, family.link, theta, statistics.n_rows, n_unpenalized
            )
        self.independent: dict[tuple[float, ...], list[Root]] = {}  # the roots, by taus

    def _fit_mean(self, draw: Callable[[], Subsample] | None, spec: Specification) -> MeanFit:
        """Under a family it takes many passes and serves only as a start, so a sample will do."""
        if draw is not None and not self.family.is_linear and spec.variance != "loglinear":
            subsample = draw()
            with suppress(ValueError):  # separation or a failed start, which all rows must confirm
                penalty = self._penalty_on(subsample)
                found = fit_mean(subsample.panel, self.family, self.rank, penalty, subsample.share)
                if found.residual_norm and not found.is_binary:
                    return found.for_share(1 / subsample.share)
        return fit_mean(self.panel, self.family, self.rank, self.penalty)

    def _penalty_on(self, subsample: Subsample) -> Array | None:
        return None if self.penalty is None else subsample.share * self.penalty

    def on(self, subsample: Subsample) -> "Problem":
        """The same problem on its sample, in the same coordinates."""
        part = copy(self)
        part.panel, part.statistics, part.subsample = subsample.panel, subsample.statistics, None
        part.penalty, part.mean = self._penalty_on(subsample), self.mean.for_share(subsample.share)
        part.independent = {}
        part.residual_norm = part.mean.residual_norm
        return part

    @contextmanager
    def naming_separation(self) -> Iterator[None]:
        """Tell a `Separation` which terms run off."""
        try:
            yield
        except Separation as error:
            if error.direction is not None:
                error.terms = self.basis.moves(error.direction).nonzero()[0].tolist()
            raise

    def tolerance(self, tol: float, current: Sequence[Parameters]) -> float:
        """`tol`, plus the distance that rounding θ alone can cause when the fit is near exact."""
        smallest_psi = min(min(one.tau, 1 - one.tau) for one in current)
        noise = smallest_psi * self.residual_norm / sqrt(self.statistics.n_rows)
        return tol + _ROUNDING_ALLOWANCE * self.mean.rounding / noise

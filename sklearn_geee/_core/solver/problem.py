"""A panel prepared for solving: what the fits at all expectiles and correlations have in common.

That is the orthonormal basis, the ridge penalty, the variance function, the fit of the mean from
which all other fits start, and for a large panel a subsample of its clusters.
"""

import operator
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
from sklearn_geee._core.panel import MemoryPanel, Panel, Reduction, run_alone
from sklearn_geee._core.panel_statistics import PanelStatistics
from sklearn_geee._core.solver.descent import Separation, descend
from sklearn_geee._core.solver.iteration import Root
from sklearn_geee._core.solver.variance import UserVariance, fit_loglinear
from sklearn_geee._core.specification import Specification
from sklearn_geee._typing import Array

# The columns of penalised terms start with this penalty per row, which leaves them mostly free.
INITIAL_PENALTY = 1e-3

# The few operations from θ to the score may err by this many units in the last place.
_ROUNDING_ALLOWANCE = 16
# The rounding error of a link grows with η, and this factor leaves room for that.
_LINK_ROUNDING = 64
# Residuals within this many times their rounding error have too few digits to give a variance, so
# the fit counts as exact.
_EXACT = 256
# The mean is fitted this tightly so that an exact fit is recognised.
_TOLERANCE, _MAX_ITER = 1e-9, 100

# A subsample of this many rows gives a start within a percent or two of the residuals' spread.
SUBSAMPLE_ROWS, _ROWS_PER_TERM = 8000, 1000
# On the largest panels it saves a pass to take every 50th cluster, up to about 64 MB of values.
_USUAL_STRIDE, _MOST_VALUES = 50, 2**23
# A subsample is only worth drawing if it has at most a fifth of the clusters, and at least 200.
_LEAST_STRIDE, _LEAST_CLUSTERS = 5, 200


class Subsample(NamedTuple):
    """Some clusters of a large panel, held in memory, from which to find starting values."""

    panel: MemoryPanel
    statistics: PanelStatistics
    fraction: float  # its proportion of the panel's rows


class MeanFit(NamedTuple):
    """The fit at τ = 0.5 under independence, from which all other fits start."""

    theta: Array
    residual_norm: float  # the norm of the Pearson residuals; zero if the fit is exact
    rounding: float  # the norm that they would have from rounding error alone
    theta_scale: float  # about how far θ must move to shift the fit by the residuals' spread
    is_binary: bool = False  # whether the response is binomial and always 0 or 1

    def rescaled(self, factor: float) -> "MeanFit":
        """Return the fit with the norms that it would have on `factor` times as many rows."""
        return self._replace(
            residual_norm=sqrt(factor) * self.residual_norm, rounding=sqrt(factor) * self.rounding
        )


class BaseProblem:
    """What any solver needs in order to estimate the working covariance on a panel."""

    n_terms: int  # the p in N − p, and in the other moment estimates
    residual_norm: float  # the norm of the mean fit's residuals; zero if that fit is exact
    variance_function: VarianceFunction | None = None  # A, or None for the family's variance

    def __init__(self, panel: Panel, statistics: PanelStatistics, spec: Specification) -> None:
        self.panel, self.statistics, self.family = panel, statistics, spec.family

    def scale(self, squares: float) -> float:
        """Return σ² = Σ w·u² / (N − p) from that sum, kept above zero so that it can divide."""
        return max(squares / max(self.statistics.n_rows - self.n_terms, 1), 1e-300)

    @property
    def floor(self) -> float:
        """The smallest eigenvalue that an estimate of R may have.

        An exact fit leaves no residuals to correlate, so it gets 1, which makes R the identity.
        """
        return eigenvalue_floor(self.statistics.n_clusters) if self.residual_norm else 1.0

    def has_moving_covariance(self, structure: WorkingCorrelation) -> bool:
        """Return whether R or A must be estimated again when the coefficients change."""
        return bool(structure.n_parameters) or isinstance(self.variance_function, UserVariance)

    def variance_function_at(self, theta: Array) -> VarianceFunction | None:
        return None if self.variance_function is None else self.variance_function.at(theta)


class Problem(BaseProblem):
    """A panel, rewritten in place in its orthonormal basis, with the fit of its mean.

    Pass `basis` if the panel is orthonormal already. The specifications that are solved on a
    problem may differ from `spec` in their correlation and expectiles.

    Attributes
    ----------
    rank : int
        The length of θ.
    penalty : ndarray of shape (rank, rank) or None
        P, where the root solves S = Pθ.
    mean : MeanFit
        The fit at τ = 0.5 under independence.
    subsample : Subsample or None
        Some of the clusters, if the panel is large.
    independent : dict
        The roots under independence for each tuple of τ, once they have been solved.
    """

    def __init__(
        self,
        panel: Panel,
        statistics: PanelStatistics,
        spec: Specification,
        basis: Basis | None = None,
    ) -> None:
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
                spec.references,
            )
        self.basis, self.rank = basis, basis.transform.shape[1]
        # The ridge is halved because ψ = ½ at τ = 0.5, where the fit must be ordinary ridge.
        self.penalty = None if ridge is None else ridge / 2

        # The penalised columns of penalised terms span the last axes, and do not count in p.
        n_penalized = np.count_nonzero(~basis.aliased[spec.penalized_columns])
        self.n_terms = n_unpenalized = self.rank - n_penalized
        if ridge is not None:
            # Nor do the collinear columns that a ridge keeps in the basis. As XᵀWX + ridge = I,
            # each of those gives the ridge an eigenvalue of one.
            eigenvalues = np.linalg.eigvalsh(ridge[:n_unpenalized, :n_unpenalized])
            self.n_terms = int((eigenvalues < 1 - 1e-10).sum())

        get_subsample = _draw_subsample_later(panel, statistics, self.rank)
        with self.naming_separation():
            self.mean = self._fit_mean(get_subsample, spec)
        self.subsample = None if get_subsample is None else get_subsample()
        self.residual_norm, theta = self.mean.residual_norm, self.mean.theta

        if callable(spec.variance):
            self.variance_function = UserVariance(spec.variance, family.link, basis.y_center, theta)
        elif spec.variance == "loglinear" and self.residual_norm:
            self.variance_function = fit_loglinear(
                panel, family.link, theta, statistics.n_rows, n_unpenalized
            )
        self.independent: dict[tuple[float, ...], list[Root]] = {}

    def tolerance(self, tol: float, fits: Sequence[Parameters]) -> float:
        """Return `tol`, plus the distance that rounding θ can cause if the fit is nearly exact."""
        smallest_psi = min(min(fit.tau, 1 - fit.tau) for fit in fits)
        smallest_std = smallest_psi * self.residual_norm / sqrt(self.statistics.n_rows)
        return tol + _ROUNDING_ALLOWANCE * self.mean.rounding / smallest_std

    def on(self, subsample: Subsample) -> "Problem":
        """Return the same problem on its subsample, in the same basis."""
        small = copy(self)
        small.panel, small.statistics, small.subsample = subsample.panel, subsample.statistics, None
        small.penalty = self._penalty_on(subsample)
        small.mean = self.mean.rescaled(subsample.fraction)
        small.residual_norm = small.mean.residual_norm
        small.independent = {}
        return small

    @contextmanager
    def naming_separation(self) -> Iterator[None]:
        """Add the diverging terms to any `Separation` that is raised in this context."""
        try:
            yield
        except Separation as error:
            if error.direction is not None:
                error.terms = self.basis.changed_terms(error.direction).nonzero()[0].tolist()
            raise

    def _fit_mean(
        self, get_subsample: Callable[[], Subsample] | None, spec: Specification
    ) -> MeanFit:
        """Fit the mean, on the subsample where that will do.

        Under a family the fit takes many passes, and serves only as a start unless a loglinear
        variance is fitted to its residuals. All rows are still needed to confirm an exact fit, a
        binary response, separation or a failed start.
        """
        if get_subsample is not None and not self.family.is_linear and spec.variance != "loglinear":
            subsample = get_subsample()
            with suppress(ValueError):
                penalty, fraction = self._penalty_on(subsample), subsample.fraction
                mean = fit_mean(subsample.panel, self.family, self.rank, penalty, fraction)
                if mean.residual_norm and not mean.is_binary:
                    return mean.rescaled(1 / fraction)
        return fit_mean(self.panel, self.family, self.rank, self.penalty)

    def _penalty_on(self, subsample: Subsample) -> Array | None:
        return None if self.penalty is None else subsample.fraction * self.penalty


def fit_mean(
    panel: Panel, family: Family, rank: int, penalty: Array | None, fraction: float = 1.0
) -> MeanFit:
    """Fit the mean under independence, by least squares or under a family by quasi-likelihood.

    Under a family, `panel` may hold only a `fraction` of the rows on which X is orthonormal.
    """
    if family.is_linear:
        theta, residual_norm, y_norm = _least_squares(panel, rank, penalty)
        mean = MeanFit(theta, residual_norm, EPS * y_norm, residual_norm)
    else:
        mean = _quasi_likelihood(panel, family, penalty, fraction)
    is_exact = mean.residual_norm <= _EXACT * mean.rounding
    return mean._replace(residual_norm=0.0) if is_exact else mean


def _least_squares(panel: Panel, rank: int, penalty: Array | None) -> tuple[Array, float, float]:
    """Return θ, the norm of its residuals r, and the norm of y.

    The basis has XᵀWX + 2P = I, so the step θ ← θ + XᵀWr − 2Pθ solves the problem at once. It is
    repeated only if the fit is nearly exact, where rounding hides what is left of y.
    """
    theta, norms = np.zeros(rank), []
    for _ in range(5):
        step, squares = panel.sum(partial(_residual_sums, theta))
        if not np.isfinite(squares):
            raise ValueError("y has values so large that their squares overflow. Rescale it.")
        step = step if penalty is None else step - 2 * penalty @ theta
        theta = theta + step
        norms.append(sqrt(squares))
        remaining = squares - step @ step
        if remaining >= 1e-3 * squares:
            return theta, sqrt(remaining), norms[0]
    return theta, norms[-1], norms[0]


def _residual_sums(theta: Array, block: Block) -> tuple[Array, float]:
    """Return one block's part of XᵀWr and of rᵀWr."""
    residuals = block.y - block.predictor(theta)
    weighted = block.clusters.weigh(residuals)
    with np.errstate(over="ignore"):
        return np.dot(block.X, weighted), float(np.dot(weighted, residuals))


def _quasi_likelihood(
    panel: Panel, family: Family, penalty: Array | None, fraction: float
) -> MeanFit:
    """Fit the family's GLM by `descend`, from the better of two starting values."""
    n_rows, total, n_not_binary = panel.sum(_response_sums)
    (low, high), y_mean = family.bounds, total / n_rows
    if not low < y_mean < high:
        raise Separation(None)
    starts = [
        Parameters(0.5, theta / fraction, Independence(), family=family, penalty=penalty)
        for theta in panel.sum(partial(_starting_values, family, y_mean))
    ]
    deviances = panel.sum(partial(_deviances, starts))
    if not np.isfinite(deviances).any():
        raise ValueError(
            f"The {family.link_name} link gives no starting values inside the range of the "
            f"{family} family. Keep the intercept, check the offset, or use link='auto'."
        )
    start = starts[int(np.nanargmin(deviances))]

    squares, y_squares, _ = panel.sum(partial(_pearson_sums, start))
    scale = max(squares, EPS * y_squares) / n_rows / 4  # σ² has the factor ψ² = ¼.
    solver = descend(start._replace(scale=scale), round(n_rows / fraction), _TOLERANCE, _MAX_ITER)
    root = run_alone(panel, solver)

    squares, y_squares, derivative_squares = panel.sum(partial(_pearson_sums, root.parameters))
    theta_scale = sqrt(squares / derivative_squares * n_rows / fraction)
    if family.link_name != "identity":  # B also changes with η itself, on a scale of about 1.
        theta_scale = min(theta_scale, sqrt(n_rows / fraction))
    rounding = _LINK_ROUNDING * EPS * sqrt(y_squares)
    is_binary = family.name == "binomial" and not n_not_binary
    return MeanFit(root.parameters.theta, sqrt(squares), rounding, theta_scale, is_binary)


def _response_sums(block: Block) -> tuple[int, float, int]:
    """Return the number of rows, Σ w·y, and the number of responses that are neither 0 nor 1."""
    y = block.y
    return len(y), float(block.clusters.weigh(y).sum()), int(np.count_nonzero(y * (1 - y)))


def _starting_values(family: Family, y_mean: float, block: Block) -> Array:
    """Return one block's part of two least-squares fits on the link's scale, as (2, rank).

    The first fits the responses moved halfway to their mean, and the second fits that mean alone.
    """
    low, high = family.bounds
    shrunk = ((block.y + y_mean) / 2).clip(low / 2 + y_mean / 2, high / 2 + y_mean / 2)
    targets = family.link.link(np.array([shrunk, np.full(len(shrunk), y_mean)]))
    if block.offset is not None:
        targets = targets - block.offset
    return block.clusters.weigh(targets) @ block.X.T


@np.errstate(all="ignore")
def _deviances(starts: list[Parameters], block: Block) -> Array:
    """Return the block's deviance at each start, or NaN where it leaves the family's range."""
    deviances = []
    for start in starts:
        equation = Equation(start, block)
        deviances.append(equation.deviances().sum() if np.isfinite(equation.squares()) else np.nan)
    return np.array(deviances)


def _pearson_sums(parameters: Parameters, block: Block) -> Array:
    """Return the weighted sums of squares of y − μ, of y and of dμ/dη, each divided by √ν(μ)."""
    equation, weigh = Equation(parameters, block), block.clusters.weigh
    std = parameters.family.distribution.std(equation.fitted)
    y = block.y if std is None else block.y / std
    derivatives = equation.times_derivative(np.ones(len(y)))
    return np.array([4 * equation.squares(), weigh(y) @ y, weigh(derivatives) @ derivatives])


def _draw_subsample_later(
    panel: Panel, statistics: PanelStatistics, n_terms: int
) -> Callable[[], Subsample] | None:
    """Return a function that gives a systematic sample of the clusters, drawn in the next pass.

    Return None if the panel is too small for a subsample to save time.
    """
    proportional_rows = min(statistics.n_rows // _USUAL_STRIDE, _MOST_VALUES // (n_terms + 2))
    target_rows = max(SUBSAMPLE_ROWS, _ROWS_PER_TERM * n_terms, proportional_rows)
    stride = min(statistics.n_rows // target_rows, statistics.n_clusters // _LEAST_CLUSTERS)
    if stride < _LEAST_STRIDE:
        return None
    # The stride is made odd, because treatment arms often alternate from cluster to cluster.
    get_blocks = panel.sum_later(partial(_every_nth_cluster, stride | 1))

    @cache
    def get_subsample() -> Subsample:
        small = MemoryPanel([concatenate_blocks(get_blocks().value)])
        small_statistics = PanelStatistics(small)
        return Subsample(small, small_statistics, small_statistics.n_rows / statistics.n_rows)

    return get_subsample


def _every_nth_cluster(stride: int, block: Block) -> Reduction[list[Block]]:
    """Return the sampled clusters as a list of one block. The blocks' lists are concatenated."""
    is_sampled = np.arange(len(block.clusters.sizes)) % stride == 0
    return Reduction([block.select(is_sampled)], operator.add)

"""The bias that the split-panel correction leaves in the tails.

Removing a unit's level mixes the errors of its visits, and that biases the slopes in two ways.

- It evens out the spread, so a part of each tail effect is lost. The skew-corrected interval allows
  for that loss.
- It shrinks the residuals more at some visits than at others, so a term that follows the order of
  the visits gains a tail effect. The fit warns of that.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.special import ndtri

from sklearn_geee._core.basis import Basis
from sklearn_geee._core.blocks import Block
from sklearn_geee._core.cluster_index import ClusterIndex
from sklearn_geee._core.expectiles import normal_expectile
from sklearn_geee._core.result import Result
from sklearn_geee._fixed_effects.diagnostics import FixedEffectsFit
from sklearn_geee._fixed_effects.problem import (
    HALF,
    FixedEffectsProblem,
    lag_products,
    periods_of,
    units_of,
)
from sklearn_geee._fixed_effects.unequal_effects import (
    NEGLIGIBLE_BIAS,
    find_spread_terms,
    find_unequal_effects,
    slope_sums_later,
)
from sklearn_geee._inference.context import WARNING_P_VALUE
from sklearn_geee._typing import Array

# The skew-corrected interval allows for the loss of at most this much of a tail's part.
_MAX_LOST = 0.6
# With T independent visits, a treatment that starts at every unit's middle visit loses 2/T of a
# small tail part, and nearly 3/T of one that triples the spread.
_LOST_BETWEEN_HALVES = 3
# A treatment that widens the spread makes its units noisier, which looks like a bias from centring
# of a few percent of the tail's part. So that bias is reported only above this proportion.
_MIN_CENTERING_BIAS = 0.1


def bias_later(
    problem: FixedEffectsProblem, effects: FixedEffectsFit, basis: Basis, reported: Array
) -> Callable[[Result, Array, Array], tuple[Result, FixedEffectsFit]]:
    """Defer some sums to the panel's next pass, and return a function that uses them.

    `basis` is that of the user's terms, and `reported` has the positions of its axes in b. The
    function takes a result with covariances, its tail parts θ − b, as (q, rank), and the residuals'
    expectile at each τ, as θ₀. It returns that result and `effects`, with their biases filled in.
    """
    is_correlated = _is_correlated(
        effects.serial_correlation, problem.statistics.n_rows, problem.n_units
    )
    rho = effects.persistence if is_correlated else 0.0
    visits = effects.effective_visits(effects.persistence)
    slopes = reported[int(basis.has_intercept) :]
    to_terms = basis.transform @ np.eye(problem.rank)[reported]
    get_slope_sums = slope_sums_later(problem)
    get_spreads = problem.panel.sum_later(partial(_spread_sums, rho, problem.rank))
    get_between_halves = problem.panel.sum_later(partial(_between_halves, slopes))

    def add_bias(
        result: Result, tail_parts: Array, constants: Array
    ) -> tuple[Result, FixedEffectsFit]:
        standardized = constants / problem.mean.residual_norm
        get_lost = partial(_lost_proportions, result.taus, standardized, visits)
        between_halves = get_between_halves()
        result = _with_remaining_bias(result, tail_parts, get_lost, between_halves)

        # Where the allowance is at its cap, only the terms that change the spread can lose more.
        spread_terms: tuple[int, ...] = ()
        if capped := _capped_taus(result.taus, get_lost, between_halves):
            spread_terms = find_spread_terms(problem, result)
            axes = _axes_of_terms(basis, spread_terms)
            capped = _capped_taus(result.taus, get_lost, axes.T @ between_halves @ axes)

        unequal = find_unequal_effects(
            problem, result, get_slope_sums(), standardized, effects.serial_correlation
        )
        centering = _centering_biases(
            problem, result, rho, to_terms, tail_parts, constants, get_spreads()
        )
        return result, effects._replace(
            capped_taus=capped,
            spread_terms=spread_terms,
            unequal_effects=unequal,
            centering_biases=centering,
        )

    return add_bias


def _lost_proportions(
    taus: Array, standardized: Array, effective_visits: float, between_halves: Array
) -> Array:
    """Return L, the proportion of the tail's part β(τ) − β(0.5) that may be lost, as (q, axes).

        L = min(0.6, max(1, 3φ)·κ³/W),    κ = max(1, |e(normal)| / |e(residuals)|)

    W is `effective_visits`, and e(residuals) is `standardized`: the residuals' expectile at each τ,
    over their standard deviation. κ exceeds 1 in the short tail of skewed errors, where the error
    in a unit's level is large beside the tail's own spread. φ is `between_halves`: the proportion
    of each axis's variation that lies between the halves of the units. Centring in halves does not
    double the bias of that variation, so the split-panel correction adds to it.
    """
    normal = np.array([normal_expectile(tau) for tau in taus])
    kappa = np.maximum(1, abs(normal) / abs(standardized).clip(1e-12))
    by_axis = np.maximum(1, _LOST_BETWEEN_HALVES * between_halves)
    return np.minimum(_MAX_LOST, np.outer(kappa**3 / effective_visits, by_axis))


def _between_halves(columns: Array, block: Block) -> Array:
    """Return XᵀWX of the `columns`, with each row replaced by the mean of its half of a unit."""
    halves = block.clusters.by_runs_of(block.auxiliary[HALF])
    totals = halves.sum(halves.weigh(block.X[columns]))
    return totals / halves.sum(halves.row_weights) @ totals.T


def _with_remaining_bias(
    result: Result, tail_parts: Array, get_lost: Callable[[Array], Array], between_halves: Array
) -> Result:
    """Add the bias that may be left. `tail_parts` is θ − b, as (q, rank).

    Along each principal axis of `between_halves`, which has a row for each slope, the tail part may
    be too small by L/(1 − L) times its estimate. `get_lost` gives L from the axes' φ.

    The correction does remove the constant's first-order bias, which leaves up to about L² times
    its tail part, of either sign. So half of that counts as a further standard deviation.
    """
    (q, rank), first = tail_parts.shape, int(result.basis.has_intercept)
    proportions, axes = np.linalg.eigh(between_halves)
    lost, factors = get_lost(proportions), np.zeros((q, rank, rank))
    factors[:, first:, first:] = axes * (lost / (1 - lost))[:, None] @ axes.T
    if result.basis.has_intercept:
        of_constant = np.zeros((q, rank))
        of_constant[:, :1] = get_lost(np.zeros(1)) ** 2 * tail_parts[:, :1] / 2
        covariance = result.skew_corrected().covariance + np.outer(of_constant, of_constant)
        result = replace(result, observed_covariance=covariance)
    bias = -np.vecdot(factors, tail_parts[:, None])
    return replace(result, remaining_bias=bias, remaining_bias_factors=factors)


def _capped_taus(
    taus: Array, get_lost: Callable[[Array], Array], between_halves: Array
) -> tuple[float, ...]:
    """Return the τ, other than 0.5, at which L is at its cap on some axis of `between_halves`."""
    is_capped = (get_lost(np.linalg.eigvalsh(between_halves)) == _MAX_LOST).any(axis=1)
    return tuple(taus[is_capped & (taus != 0.5)].tolist())


def _axes_of_terms(basis: Basis, terms: Sequence[int]) -> Array:
    """Return orthonormal axes, as (slopes, terms), of the θ that only the given terms make up."""
    thetas = basis.theta_of(np.eye(len(basis.aliased))[list(terms)])
    return np.linalg.qr(thetas[:, int(basis.has_intercept) :].T).Q


def _centering_biases(
    problem: FixedEffectsProblem,
    result: Result,
    rho: float,
    to_terms: Array,
    tail_parts: Array,
    constants: Array,
    spread_sums: Array,
) -> tuple[tuple[int, float, float], ...]:
    """Return `FixedEffectsFit.centering_biases`. `to_terms`, (terms, rank), turns θ into β.

    A slope's bias is about its coefficient in the regression of the rows' spreads on the design,
    times the residuals' expectile over the mean spread. The spreads are estimates, so a bias is
    reported only if its coefficient is significant as well.
    """
    # A short unit's own correlation is too small on average, so k is scaled to a mean of 1.
    mean_spread, mean_with_k = spread_sums[:2, 0]
    weights = np.array([0, 0, 1, mean_spread / max(mean_with_k, mean_spread / 4)])
    coefficients = to_terms @ (weights @ spread_sums)
    biases = np.outer(constants / mean_spread, coefficients)

    matters = abs(biases) > NEGLIGIBLE_BIAS * result.term_estimates().std_errors
    matters &= abs(biases) > _MIN_CENTERING_BIAS * abs(tail_parts @ result.basis.transform.T)
    matters[:, : int(result.basis.has_intercept)] = False
    matters[result.taus == 0.5] = False
    if (is_left := matters.any(axis=0)).any():
        variances = problem.panel.sum(partial(_spread_variances, rho, weights, to_terms[is_left]))
        critical = -ndtri(WARNING_P_VALUE / 2 / len(to_terms))  # with Bonferroni's correction
        matters[:, is_left] &= coefficients[is_left] ** 2 > critical**2 * variances
    return tuple(
        (int(j), float(result.taus[k]), float(biases[k, j])) for k, j in np.argwhere(matters)
    )


def _spread_sums(rho: float, rank: int, block: Block) -> Array:
    """Return θ in the regression of each of the `_spread_parts` on the design, as (4, rank)."""
    return block.clusters.weigh(_spread_parts(rho, block)) @ block.X[:rank].T


def _spread_variances(rho: float, weights: Array, to_terms: Array, block: Block) -> Array:
    """Return the units' summed squared scores for a weighted sum of those parts, as (terms,)."""
    units, spreads = units_of(block), weights @ _spread_parts(rho, block)
    scores = units.dot(to_terms @ block.X[: to_terms.shape[1]], units.weigh(spreads))
    return np.vecdot(scores, scores)


def _spread_parts(rho: float, block: Block) -> Array:
    """Return the parts of each row's spread once stationary errors are centred, as (4, rows).

    The spread is s·p(0) + s·k·(p(ρ) − p(0)), where p is `_relative_spreads` and s is the unit's
    root mean square residual. Units can also differ in their serial correlation, so k places the
    unit's own lag-one correlation between 0, for independent errors, and 1, for `rho`. The result
    has s, s·k and the two terms of the sum.
    """
    units = units_of(block)
    periods, squares = periods_of(units), units.sum(block.y**2)
    # The relative spreads are worked out once for each pair of lengths that the halves have.
    n_later = np.bincount(units.cluster_of_row, block.auxiliary[HALF] % 2).astype(int)
    base = units.sizes.max() + 1
    keys, kind = np.unique(units.sizes * base + n_later, return_inverse=True)
    sizes, n_later = np.divmod(keys, base)
    rows = np.arange(len(block.y)) + ((sizes.cumsum() - sizes)[kind] - units.starts).repeat(
        units.sizes
    )

    independent, if_independent = _relative_spreads(0.0, sizes, n_later)
    correlated, if_correlated = _relative_spreads(rho, sizes, n_later)
    s, k = np.sqrt(squares / units.sizes), np.ones(len(squares))
    if rho:
        observed = lag_products(block.y, units, periods) / squares.clip(1e-300)
        k = (observed - if_independent[kind]) / (if_correlated - if_independent).clip(1e-6)[kind]
        k[units.sizes == 2] = 1.0  # Two rows say nothing about their correlation.
    parts = np.array([s, s * k, s, s * k]).repeat(units.sizes, axis=1)
    parts[2] *= independent[rows]
    parts[3] *= (correlated - independent)[rows]
    if len(periods.sizes) < len(rows):  # Rows at one time have no order, so each gets their mean.
        parts = (periods.sum(parts) / periods.sizes).repeat(periods.sizes, axis=1)
    return parts


def _relative_spreads(rho: float, sizes: Array, n_later: Array) -> tuple[Array, Array]:
    """Return (2d − d′)/√mean(d²) for each visit, and the expected lag-one correlation of each unit.

    The units have `sizes` visits, of which `n_later` are in the later half. d and d′ are the
    standard deviations of AR(1) errors centred in a unit and in its halves. Even at ρ = 0 the first
    result is not flat if the halves differ in length. The correlation is that of the errors centred
    in the unit, E Σ rₜrₜ₊₁ / E Σ r², which is −1/T at ρ = 0.
    """
    half_sizes, times = np.column_stack([sizes - n_later, n_later]).ravel(), np.zeros(sizes.sum())
    units, halves = ClusterIndex(sizes, times), ClusterIndex(half_sizes[half_sizes > 0], times)
    whole, half = _centered_variances(rho, units), _centered_variances(rho, halves)
    squares = units.sum(whole)
    spreads = (2 * np.sqrt(whole) - np.sqrt(half)) / np.sqrt(squares / sizes).repeat(sizes)
    products = squares - whole[units.starts] - (sizes - 1) * (1 - rho)
    return spreads, products / squares


def _is_correlated(rho: float, n_rows: int, n_units: int) -> bool:
    """Return whether the estimate of ρ is more than three standard errors above zero.

    With independent errors, its standard error is about 1/√(rows − 2·units). It lies on a grid, so
    it may have been rounded up by 0.01.
    """
    return bool((rho - 0.01) * np.sqrt(max(n_rows - 2 * n_units, 0)) > 3)


def _centered_variances(rho: float, groups: ClusterIndex) -> Array:
    """Return each row's variance when AR(1) errors of variance 1 are centred within the groups.

    It is 1 − 2cₜ + mean(c), where cₜ is the mean of ρ^|t − s| over the group's visits s.
    """
    group = groups.cluster_of_row
    visit, size = np.arange(len(group)) - groups.starts[group], groups.sizes[group]
    powers = rho ** np.arange(groups.sizes.max(initial=0) + 1)
    c = (1 + rho - powers[visit + 1] - powers[size - visit]) / ((1 - rho) * size)
    return (1 - 2 * c + (groups.sum(c) / groups.sizes)[group]).clip(0)

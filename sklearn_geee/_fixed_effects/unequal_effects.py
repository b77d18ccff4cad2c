"""Tests of the residuals within units: for effects that differ, and for a change of spread.

An effect that differs between units stays in the residuals, where the tails read it as a change of
spread. Unlike a true change of spread, it adds variance only to the difference between two rows of
a unit in which the term differs.
"""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from scipy.special import ndtri

from sklearn_geee._core.blocks import Block
from sklearn_geee._core.result import Result
from sklearn_geee._fixed_effects.problem import PERIOD, FixedEffectsProblem, units_of
from sklearn_geee._inference.context import MAX_BIAS, WARNING_P_VALUE
from sklearn_geee._typing import Array

# The test for unequal effects compares the rows of a unit that are up to this many visits apart.
_MAX_LAG = 4
# It needs this many effective clusters. A rare event has fewer, as it seldom hits a unit twice.
_MIN_CLUSTERS = 10
# A cause of bias is reported only if it moves a slope by more than this many standard errors.
NEGLIGIBLE_BIAS = 1 / 3


def slope_sums_later(problem: FixedEffectsProblem) -> Callable[[], Array]:
    """Defer `_slope_sums` to the panel's next pass, and return a function for their total."""
    _, to_terms, to_slopes = _term_maps(problem)
    return problem.panel.sum_later(partial(_slope_sums, to_terms[:, : problem.rank], to_slopes))


def find_unequal_effects(
    problem: FixedEffectsProblem, result: Result, slope_sums: Array, standardized: Array, rho: float
) -> tuple[tuple[int, float, float, float], ...]:
    """Return `FixedEffectsFit.unequal_effects`.

    Let the effects of a term have the variance σ², and let x̃ be the term centred within units. The
    residuals, of standard deviation s, then gain the variance σ²x̃². That biases the slope by about

        e·σ²·a / (2s),

    where a is the term's coefficient in the regression of x̃² on the design, and e is the
    residuals' expectile at each τ over s, given as `standardized`. A term is reported if σ² is
    significant and the bias is not negligible. A pass is made only if some term may still be so.
    """
    positions, to_terms, _ = _term_maps(problem)
    terms = positions + result.basis.has_intercept
    s = problem.mean.residual_norm / np.sqrt(result.n_rows)
    a, squared_products, squared_squares = slope_sums
    bias_per_variance = standardized[:, None] * a / (2 * s)  # (q, terms)
    slopes, std_errors = (values[:, terms] for values in result.term_estimates())

    def matters(variances: Array) -> Array:
        return abs(bias_per_variance) * variances > NEGLIGIBLE_BIAS * std_errors

    # The units' own slopes vary by σ² and by their sampling error, so their variance bounds σ².
    chosen = matters(squared_products / squared_squares).any(axis=0)
    if not chosen.any():
        return ()
    # The pairs are centred in each period too, because some periods are noisier than others.
    job = partial(_pair_sums, to_terms[chosen], problem.n_periods)
    grams, raw_squares, totals, total_weights = problem.panel.sum(job)
    period_means = totals / total_weights.clip(1e-300)
    grams -= period_means @ totals.mT
    partialled, precisions, estimates = _pair_regressions(grams, raw_squares)

    # If the term changes the errors' standard deviation by c, and their correlation at a lag is ρˡ,
    # then the pairs' coefficient estimates σ² + ρˡc². The most extreme τ gives c.
    extreme = np.where(np.isnan(std_errors).all(axis=1), 0, abs(standardized)).argmax()
    of_mean = problem.basis.coefficients(problem.mean.theta)[1 + problem.plan.n_columns + positions]
    c = ((slopes[extreme] - of_mean) / standardized[extreme])[chosen]
    precision = precisions.sum(axis=0)
    variances = np.zeros(len(terms))
    correlation = rho ** np.arange(1, _MAX_LAG + 1) @ precisions / precision.clip(1e-300)
    variances[chosen] = estimates - correlation * c**2
    is_biased = matters(variances)
    is_left = np.asarray(is_biased.any(axis=0))
    if not is_left.any():
        return ()

    left = is_left[chosen]
    regression = period_means[:, left], partialled[:, left], estimates[left]
    meat_job = partial(_pair_meat, to_terms[is_left], *regression)
    meat, squared_precisions = problem.panel.sum(meat_job)
    is_biased[:, is_left] &= precision[left] ** 2 >= _MIN_CLUSTERS * squared_precisions
    std_errors_of_variances = np.sqrt(meat) / precision[left]
    biases = bias_per_variance * variances
    # Heavy tails cost the test much power, so less evidence is asked of a bias that would explain
    # most of the tail's part. The test is one-sided, with Bonferroni's correction.
    explains = abs(biases) > np.maximum(MAX_BIAS * std_errors, abs(slopes - of_mean) / 2)
    critical = -ndtri(np.where(explains[:, is_left], 5, 1) * WARNING_P_VALUE / len(terms))
    is_biased[:, is_left] &= variances[is_left] > critical * std_errors_of_variances
    return tuple(
        (int(terms[j]), float(result.taus[k]), float(np.sqrt(variances[j])), float(biases[k, j]))
        for k, j in np.argwhere(is_biased)
    )


def find_spread_terms(problem: FixedEffectsProblem, result: Result) -> tuple[int, ...]:
    """Return the positions of the terms that change the spread, and so have a tail part.

    The estimated tail part cannot show this when most of it is lost. So the absolute residuals |r|
    are regressed on the design within units, with a cluster-robust score test of each term. The
    score has |r| − m·r, where m is the mean sign of r, which allows for the error in b.
    """
    positions, _, to_slopes = _term_maps(problem)
    if not len(positions):
        return ()
    sign = problem.panel.sum(_total_sign) / result.n_rows
    totals, variances = problem.panel.sum(partial(_spread_scores, to_slopes, sign))
    critical = -ndtri(WARNING_P_VALUE / 2 / len(positions))  # with Bonferroni's correction
    terms = positions[totals**2 > critical**2 * variances] + result.basis.has_intercept
    return tuple(terms.tolist())


def _total_sign(block: Block) -> float:
    """Return Σ w·sign(r)."""
    return float(block.clusters.weigh(np.sign(block.y)).sum())


def _spread_scores(to_slopes: Array, sign: float, block: Block) -> Array:
    """Return the sums of the clusters' scores and of their squares, as (2, terms)."""
    values = block.clusters.weigh(abs(block.y) - sign * block.y)
    scores = to_slopes @ block.clusters.dot(block.X[: to_slopes.shape[1]], values)
    return np.array([scores.sum(axis=1), np.vecdot(scores, scores)])


def _term_maps(problem: FixedEffectsProblem) -> tuple[Array, Array, Array]:
    """Return the positions of the user's columns that are not aliased, and two maps for them.

    The first, (terms, width), turns the columns of the residuals' panel into the terms less their
    overall means. Its first `rank` columns alone give the terms centred within units. The second,
    (terms, rank), turns θ into the terms' coefficients.
    """
    basis, n_dummies = problem.basis, problem.plan.n_columns
    positions = np.flatnonzero(~basis.aliased[1 + n_dummies :])
    # The terms come last among the columns that are not aliased.
    within = np.linalg.inv(basis.transform[~basis.aliased]).T[problem.rank - len(positions) :]
    to_terms = np.hstack([within, problem.to_unit_means[n_dummies + positions]])
    return positions, to_terms, basis.transform[1 + n_dummies + positions]


def _slope_sums(to_centered: Array, to_slopes: Array, block: Block) -> Array:
    """Return three sums for each term, as (3, terms). x̃ is the term centred within units.

    The first is its coefficient in the regression of x̃² on the design. The others are the sums over
    the units of (Σ w·x̃·r)² and of (Σ w·x̃²)², whose ratio is a mean of their squared slopes.
    """
    units, X = units_of(block), block.X[: to_centered.shape[1]]
    centered = to_centered @ X
    products = units.dot(centered, units.weigh(block.y))
    squares = units.weigh(np.square(centered, out=centered))
    unit_squares = units.sum(squares)
    coefficients = np.vecdot(to_slopes, squares @ X.T)
    return np.array(
        [coefficients, np.vecdot(products, products), np.vecdot(unit_squares, unit_squares)]
    )


def _pairs(to_terms: Array, block: Block) -> Iterator[tuple[int, int, Array, Array, Array]]:
    """Yield each lag's and each term's index, with three arrays about the pairs of a unit's rows.

    For the rows s and t, the first is the weight √(wₛwₜ). The second, (4, rows), has xₛ + xₜ,
    xₛ² + xₜ², (xₜ − xₛ)² and (rₜ − rₛ)², each less its mean in the unit. So a unit that is merely
    noisier than the others is no evidence. The third has their sums of squares before centring. A
    pair stands at the position of its earlier row, and the other rows have no weight.
    """
    units, terms, residuals = units_of(block), to_terms @ block.X, block.y
    unit, variables = units.cluster_of_row, np.zeros((4, len(residuals)))
    for lag in range(1, min(_MAX_LAG + 1, units.sizes.max())):
        weights = np.zeros(len(unit))
        weights[:-lag] = unit[lag:] == unit[:-lag]
        if units.weights is not None:
            weights[:-lag] *= units.root_weights[lag:] * units.root_weights[:-lag]
        unit_weights = units.sum(weights).clip(1e-300)
        sums, squares, changes, responses = variables[:, :-lag]
        np.square(residuals[lag:] - residuals[:-lag], out=responses)
        for index, x in enumerate(terms):
            np.add(x[lag:], x[:-lag], out=sums)
            np.add(np.square(x[lag:]), np.square(x[:-lag]), out=squares)
            np.square(x[lag:] - x[:-lag], out=changes)
            weighted = variables * weights
            means = (units.sum(weighted) / unit_weights).repeat(units.sizes, axis=1)
            yield lag - 1, index, weights, variables - means, np.vecdot(weighted, variables)


def _pair_sums(to_terms: Array, n_periods: int, block: Block) -> tuple[Array, Array, Array, Array]:
    """Return four sums over the `_pairs`, each with the leading axes (lags, terms).

    They are the variables' products, their sums of squares before centring, their totals in each
    period, and the periods' total weights.
    """
    shape, period = (_MAX_LAG, len(to_terms)), block.auxiliary[PERIOD]
    grams, raw_squares = np.zeros((*shape, 4, 4)), np.zeros((*shape, 4))
    totals, total_weights = np.zeros((*shape, 4, n_periods)), np.zeros((*shape, 1, n_periods))
    for lag, term, weights, variables, squares in _pairs(to_terms, block):
        weighted = variables * weights
        grams[lag, term], raw_squares[lag, term] = weighted @ variables.T, squares
        totals[lag, term] = [np.bincount(period, values, n_periods) for values in weighted]
        total_weights[lag, term] = np.bincount(period, weights, n_periods)
    return grams, raw_squares, totals, total_weights


def _pair_regressions(grams: Array, raw_squares: Array) -> tuple[Array, Array, Array]:
    """Regress (rₜ − rₛ)² on (xₜ − xₛ)² for each term, with the other variables of `_pairs`.

    Those have their own coefficients at each lag, and take up any change of spread with the term.

    Returns
    -------
    partialled : ndarray of shape (lags, terms, 2, 4)
        The combinations of the variables that are (xₜ − xₛ)² and (rₜ − rₛ)² net of the others.
    precisions : ndarray of shape (lags, terms)
        The sum of squares of the first combination.
    estimates : ndarray of shape (terms,)
        The coefficient of (xₜ − xₛ)². It is zero if the others determine that variable, as they do
        for a dummy that is 1 at a single visit.
    """
    norms = np.sqrt(np.where(raw_squares > 0, raw_squares, 1.0))[..., None, :]
    scaled = grams / norms / norms.mT
    # The small ridge keeps a variable that centring reduced to rounding error from counting.
    others = scaled[..., 2:, :2] @ np.linalg.inv(scaled[..., :2, :2] + 1e-10 * np.eye(2))
    partialled = np.concatenate([-others, np.broadcast_to(np.eye(2), (*grams.shape[:2], 2, 2))], -1)
    partialled *= norms.mT[..., 2:, :] / norms
    net = partialled @ grams @ partialled.mT
    is_identified = net[..., 0, 0] > 1e-8 * raw_squares[..., 2]
    precisions, products = net[..., 0, 0] * is_identified, net[..., 0, 1] * is_identified
    return partialled, precisions, products.sum(axis=0) / precisions.sum(axis=0).clip(1e-300)


def _pair_meat(
    to_terms: Array, period_means: Array, partialled: Array, estimates: Array, block: Block
) -> Array:
    """Sum the clusters' squared scores and precisions for `_pair_regressions`, as (2, terms)."""
    scores, precisions = np.zeros((2, len(to_terms), len(block.y)))
    period = block.auxiliary[PERIOD]
    for lag, term, weights, variables, _ in _pairs(to_terms, block):
        centered = variables - period_means[lag, term][:, period]
        changes, responses = partialled[lag, term] @ centered
        scores[term] += weights * changes * (responses - estimates[term] * changes)
        precisions[term] += weights * changes**2
    by_cluster = np.array([block.clusters.sum(scores), block.clusters.sum(precisions)])
    return np.square(by_cluster).sum(axis=2)

"""What a summary says about fixed effects, and the warnings about their bias.

Away from τ = 0.5, estimating a level for each unit, whether absorbed or as a dummy, biases the
slopes toward those of the mean. The bias is large if the units have few visits, or if their visits
are serially correlated, so a fit measures both.

An effect that differs between units stays in the residuals, where the tails read it as a change of
spread. `find_unequal_effects` tests for that.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from sklearn_geee._checks import listed
from sklearn_geee._core.basis import Basis
from sklearn_geee._core.blocks import Block
from sklearn_geee._core.result import Result
from sklearn_geee._fixed_effects.problem import (
    FixedEffectsProblem,
    lag_products,
    periods_of,
    units_of,
)
from sklearn_geee._format import counted
from sklearn_geee._inference.context import MAX_BIAS, WARNING_P_VALUE, FitContext
from sklearn_geee._typing import Array

# With more visits than this, the bias from a level for each unit is not worth a warning.
MANY_VISITS = 20
# With fewer effective visits than this, the bias can exceed the interval's allowance for it.
_MIN_EFFECTIVE_VISITS = 1
# The fit warns if more than this proportion of the rows is in units with under four visits.
_MAX_IN_SHORT_UNITS = 0.1
# With this many rows for each level, an effect's dummies lose about a quarter of a tail's effect.
_FEW_ROWS_PER_LEVEL = 10
# Longer units count as having this many visits. Centring hardly biases their serial correlation.
_MAX_SIZE = 64
_RHO_GRID = np.linspace(0, 0.98, 50)
# The test for unequal effects compares the rows of a unit that are up to this many visits apart.
_MAX_LAG = 4
# A cause of bias is reported only if it moves a slope by more than this many standard errors.
NEGLIGIBLE_BIAS = 1 / 3


class FixedEffectsFit(NamedTuple):
    """What a result keeps about its fixed effects."""

    names: tuple[str, ...]
    unit: str | None  # the effect that was absorbed, if any
    n_units: int
    n_singletons: int  # units with one row, which are left out
    typical_visits: float
    # The proportion of the rows in units with under four visits. One half of such a unit has a
    # single row, and so no residual.
    share_in_short_units: float
    serial_correlation: float  # zero if the fit did not split the units into halves
    time_effect: str | None  # the effect that stood for the time
    crossed: dict[str, int]  # the number of levels of each effect that became dummy columns
    # For each term whose effect differs between units, and each τ at which that matters: the term's
    # position, τ, the standard deviation of the effects, and the bias of the slope.
    unequal_effects: tuple[tuple[int, float, float, float], ...] = ()
    # The τ at which the allowance for bias is at its cap and, if there are any, the positions of
    # the terms that change the spread.
    capped_taus: tuple[float, ...] = ()
    spread_terms: tuple[int, ...] = ()
    # The position, τ and bias of each slope that the centring of the errors biases.
    centering_biases: tuple[tuple[int, float, float], ...] = ()

    @property
    def effective_visits(self) -> float:
        """W = T(1 − ρ)/(1 + ρ). A unit's mean is about as precise as that of W independent rows."""
        return self.typical_visits * (1 - self.serial_correlation) / (1 + self.serial_correlation)


def summarize_fixed_effects(
    problem: FixedEffectsProblem,
    products: float,
    squares: float,
    rows_by_size: Array,
    is_split: bool,
) -> FixedEffectsFit:
    """Return the record of a fit's fixed effects, given the totals of `serial_sums`."""
    plan = problem.plan
    rho = _serial_correlation(products / squares, rows_by_size) if is_split else 0.0
    return FixedEffectsFit(
        names=plan.names,
        unit=None if plan.absorbed is None else plan.names[plan.absorbed],
        n_units=problem.n_units,
        n_singletons=problem.n_rows_given - problem.statistics.n_rows,
        typical_visits=_typical_visits(rows_by_size),
        share_in_short_units=float(rows_by_size[:4].sum() / rows_by_size.sum()),
        serial_correlation=rho,
        time_effect=None if plan.time_effect is None else plan.names[plan.time_effect],
        crossed={plan.names[effect]: len(levels) for effect, levels in plan.crossed.items()},
    )


def serial_sums(block: Block) -> tuple[float, float, Array]:
    """Return Σ rₜrₜ₊₁ and Σ r² of the residuals within units, and the rows by size of unit.

    Element T of the last is the number of rows in units that have T visits.
    """
    units = units_of(block)
    residuals = units.root_weigh(block.y)
    products = float(lag_products(residuals, units, periods_of(units)).sum())
    rows_by_size = np.bincount(units.sizes.clip(0, _MAX_SIZE), units.sizes, _MAX_SIZE + 1)
    return products, float(residuals @ residuals), rows_by_size


def _typical_visits(rows_by_size: Array) -> float:
    """Return the T whose 1/T² is the mean over the rows, since a tail's bias falls like 1/T²."""
    sizes = rows_by_size.nonzero()[0]
    return float(np.average(1 / sizes**2, weights=rows_by_size[sizes]) ** -0.5)


def _serial_correlation(observed: float, rows_by_size: Array) -> float:
    """Return the ρ of AR(1) errors that would show the `observed` correlation once centred.

    Centring within units biases the lag-one correlation downward. With errors e of variance 1, let
    cₜ = Cov(eₜ, ē) and v = Var(ē) in a unit of T visits. Its centred errors then have

        E Σ rₜrₜ₊₁ = Σ (ρ − cₜ − cₜ₊₁ + v),    E Σ r² = T(1 − v).

    Both are summed over the units, and the smallest ρ on a grid that best matches their ratio wins.
    """
    products, squares = np.zeros((2, len(_RHO_GRID)))
    for size in rows_by_size.nonzero()[0]:
        n_units = rows_by_size[size] / size
        partial_sums = (_RHO_GRID[:, None] ** np.arange(size)).cumsum(axis=1)  # 1 + ρ + … + ρᵗ
        c = (partial_sums + partial_sums[:, ::-1] - 1) / size  # (grid, visits)
        v = c.mean(axis=1)
        lag_covariances = _RHO_GRID[:, None] - c[:, :-1] - c[:, 1:] + v[:, None]
        products += n_units * lag_covariances.sum(axis=1)
        squares += n_units * size * (1 - v)
    distances = abs(products / squares - observed)
    return float(_RHO_GRID[np.argmax(distances <= distances.min() + 1e-9)])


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
    grams = problem.panel.sum(partial(_pair_grams, to_terms[chosen]))
    partialled, precisions, estimates = _pair_regressions(grams)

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
    job = partial(_pair_meat, to_terms[is_left], partialled[:, left], estimates[left])
    std_errors_of_variances = np.sqrt(problem.panel.sum(job)) / precision[left]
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


def _pairs(to_terms: Array, block: Block) -> Iterator[tuple[int, int, Array]]:
    """Yield each lag's and each term's index, with the variables of the pairs of a unit's rows.

    For the rows s and t, they are 1, xₛ + xₜ, xₛ² + xₜ², (xₜ − xₛ)² and (rₜ − rₛ)², each times the
    root of the pair's weight √(wₛwₜ). The array, (5, rows), has a pair at the position of its
    earlier row, and zeros elsewhere. It is overwritten by the next one.
    """
    units, terms, residuals = units_of(block), to_terms @ block.X, block.y
    unit, variables = units.cluster_of_row, np.empty((5, len(residuals)))
    for lag in range(1, min(_MAX_LAG + 1, units.sizes.max())):
        variables[:, -lag:] = 0.0
        roots, sums, squares, changes, responses = variables[:, :-lag]
        roots[:] = unit[lag:] == unit[:-lag]
        if units.weights is not None:
            roots *= np.sqrt(units.root_weights[lag:] * units.root_weights[:-lag])
        responses[:] = np.square(residuals[lag:] - residuals[:-lag]) * roots
        for index, x in enumerate(terms):
            np.add(x[lag:], x[:-lag], out=sums)
            np.add(np.square(x[lag:]), np.square(x[:-lag]), out=squares)
            np.square(x[lag:] - x[:-lag], out=changes)
            variables[1:4, :-lag] *= roots
            yield lag - 1, index, variables


def _pair_grams(to_terms: Array, block: Block) -> Array:
    """Return the sums of products of the variables of `_pairs`, as (lags, terms, 5, 5)."""
    grams = np.zeros((_MAX_LAG, len(to_terms), 5, 5))
    for lag, term, variables in _pairs(to_terms, block):
        grams[lag, term] = variables @ variables.T
    return grams


def _pair_regressions(grams: Array) -> tuple[Array, Array, Array]:
    """Regress (rₜ − rₛ)² on (xₜ − xₛ)² for each term, with the other variables of `_pairs`.

    Those have their own coefficients at each lag, and take up any change of spread with the term.

    Returns
    -------
    partialled : ndarray of shape (lags, terms, 2, 5)
        The combinations of the variables that are (xₜ − xₛ)² and (rₜ − rₛ)² net of the others.
    precisions : ndarray of shape (lags, terms)
        The sum of squares of the first combination.
    estimates : ndarray of shape (terms,)
        The coefficient of (xₜ − xₛ)². It is zero if the others determine that variable, as they do
        for a dummy that is 1 at a single visit.
    """
    norms = np.sqrt(grams.diagonal(axis1=-2, axis2=-1))
    norms = np.where(norms > 0, norms, 1.0)[..., None, :]
    scaled = grams / norms / norms.mT
    others = scaled[..., 3:, :3] @ np.linalg.pinv(scaled[..., :3, :3], rcond=1e-10, hermitian=True)
    partialled = np.concatenate([-others, np.broadcast_to(np.eye(2), (*grams.shape[:2], 2, 2))], -1)
    partialled *= norms.mT[..., 3:, :] / norms
    net = partialled @ grams @ partialled.mT
    is_identified = net[..., 0, 0] > 1e-8 * grams[..., 3, 3]
    precisions, products = net[..., 0, 0] * is_identified, net[..., 0, 1] * is_identified
    return partialled, precisions, products.sum(axis=0) / precisions.sum(axis=0).clip(1e-300)


def _pair_meat(to_terms: Array, partialled: Array, estimates: Array, block: Block) -> Array:
    """Return the sum of the clusters' squared scores for `_pair_regressions`, as (terms,)."""
    scores = np.zeros((len(to_terms), len(block.y)))
    for lag, term, variables in _pairs(to_terms, block):
        changes, responses = partialled[lag, term] @ variables
        scores[term] += changes * (responses - estimates[term] * changes)
    return np.square(block.clusters.sum(scores)).sum(axis=1)


def describe_fixed_effects(effects: FixedEffectsFit) -> str:
    """Return the summary's line about the fixed effects."""
    parts = [", ".join(effects.names)]
    if effects.unit is not None:
        parts.append(f"{effects.n_units:,} levels of {effects.unit} absorbed")
    if effects.time_effect is not None:
        parts.append(f"{effects.time_effect} taken as the time")
    if effects.n_singletons:
        parts.append(f"{counted(effects.n_singletons, 'singleton')} left out")
    if effects.serial_correlation:
        parts.append(f"serial correlation {effects.serial_correlation:.2f}")
    return "; ".join(parts)


def row_order_messages(context: FitContext) -> list[str]:
    """Return a message if the units were split into halves by the order of their rows."""
    has_time = context.has_time or context.record(FixedEffectsFit).time_effect is not None
    if has_time or not _absorbs_in_a_tail(context):
        return []
    return [
        "No times were given, so each unit's rows are assumed to be in time order. The bias "
        "correction in the tails depends on that order, because it splits the visits into an "
        "earlier and a later half. Set time_column."
    ]


def unit_level_messages(context: FitContext) -> list[str]:
    """Return a note on which figures include the fixed effects."""
    return [
        "The proportion below the fit counts each response against a fit that includes its own "
        "estimated fixed effects. predict and score put all of those at their average, so score "
        "does not measure the fit within units."
    ]


def short_panel_messages(context: FitContext) -> list[str]:
    """Return a message for each bias in the tails that the skew-corrected interval may miss."""
    effects, taus = context.record(FixedEffectsFit), context.result.taus
    messages = _attenuation_messages(context)
    if biases := [entry for entry in effects.centering_biases if entry[1] in taus]:
        names = [context.terms.names[term] for term in sorted({entry[0] for entry in biases})]
        term, tau, bias = max(biases, key=lambda entry: abs(entry[2]))
        messages.append(
            f"The tails may show an effect of {listed(names, 8)} where there is none. Removing "
            "each unit's level shrinks the residuals more at some visits than at others, if the "
            "errors are serially correlated or the number of visits is odd. So a term that follows "
            "the order of the visits seems to change the spread. With AR(1) errors, "
            f"the slope of {context.terms.names[term]!r} at tau={tau:g} is biased by about "
            f"{bias:+.2g}, and no interval allows for that. Use tau=0.5, or compare with untreated "
            "units that are as noisy as the treated ones, in a model with period effects."
        )
    return messages


def _attenuation_messages(context: FitContext) -> list[str]:
    """Return a message if the tails' bias may exceed the skew-corrected interval's allowance."""
    result, effects = context.result, context.record(FixedEffectsFit)
    if not _absorbs_in_a_tail(context) or result.why_no_covariance:
        return []
    remedy = "Use tau=0.5, or WithinBetween for the tails of the population."
    if result.remaining_bias is None:
        cause = "This model was stored by an earlier release, which did not bound its bias"
        remedy = "Fit it again."
    elif (proportion := effects.share_in_short_units) > _MAX_IN_SHORT_UNITS:
        cause = f"Units with only two or three visits hold {proportion:.0%} of the rows"
        if proportion < 0.5:
            remedy = "Fit only the units with four visits or more, or use tau=0.5."
    elif effects.effective_visits < _MIN_EFFECTIVE_VISITS:
        cause = (
            f"The residuals have a serial correlation of {effects.serial_correlation:.2f}, so "
            f"{effects.typical_visits:.3g} visits cannot separate a unit's level from its spread"
        )
    elif effects.spread_terms and np.isin(result.taus, effects.capped_taus).any():
        names = listed([context.terms.names[term] for term in effects.spread_terms], 8)
        cause = (
            f"The spread changes with {names}, and {effects.typical_visits:.3g} visits are too "
            "few for errors this skewed or persistent"
        )
    else:
        return []
    return [
        f"{cause}. The slopes away from tau=0.5 may be biased toward the mean's slopes by more "
        f"than the skew-corrected interval allows for. {remedy}"
    ]


def unequal_effect_messages(context: FitContext) -> list[str]:
    """Return a message for each term whose effect may differ between units and bias a tail.

    The test's allowance for a change of spread is too small if the errors are persistent, because
    the slope then understates that change. So the message names both causes, and gives no size.
    """
    effects = context.record(FixedEffectsFit)
    by_size = sorted(effects.unequal_effects, key=lambda entry: abs(entry[3]))
    # A later entry replaces an earlier one, which leaves each term's largest bias.
    largest = {entry[0]: entry for entry in by_size if entry[1] in context.result.taus}
    return [
        f"Within the levels of {effects.unit}, the residuals change unexpectedly much when "
        f"{context.terms.names[term]!r} changes. Either its effect varies from level to level, or "
        "it changes the spread of serially correlated errors, and the test cannot tell which. Only "
        f"the first biases the slope at tau={tau:g} {'upward' if bias > 0 else 'downward'}, and no "
        "interval allows for that. If the effect may vary, interact the term with what explains "
        "the differences, or use tau=0.5."
        for term, tau, _, bias in sorted(largest.values())
    ]


def crossed_effect_messages(context: FitContext) -> list[str]:
    """Return a message for each crossed effect with few rows per level.

    It concerns only effects that are finer than the clusters, and so probably the intended unit.
    """
    result, effects = context.result, context.record(FixedEffectsFit)
    if (result.taus == 0.5).all():
        return []
    return [
        f"The fixed effect {name!r} does not lie within the clusters, so it is fitted by a dummy "
        f"for each level, and a level has only {result.n_rows / n_levels:.3g} rows on average. "
        "Away from tau=0.5, that biases the slopes toward the mean's slopes. If its levels are "
        "your units, cluster by it: name it in group_column."
        for name, n_levels in effects.crossed.items()
        if n_levels > result.n_clusters and result.n_rows <= _FEW_ROWS_PER_LEVEL * n_levels
    ]


def lagged_response_messages(context: FitContext) -> list[str]:
    """Return a message if a lag of the response is a predictor, which has Nickell's (1981) bias.

    A lag is recognised by the name that `Lagged` gives it.
    """
    effects = context.record(FixedEffectsFit)
    if effects.unit is None or effects.typical_visits > MANY_VISITS:
        return []
    prefixes = tuple(f"{name}_lag" for name in context.response_columns)
    lags = [name for name in context.features if name.startswith(prefixes)]
    if not lags:
        return []
    return [
        f"With fixed effects, the coefficient of a lag of the response ({listed(lags)}) is biased "
        f"at every tau, and badly so with {effects.typical_visits:.3g} visits per unit. Leave out "
        "the lags or the fixed effects."
    ]


def aliasing_reasons(effects: FixedEffectsFit, basis: Basis) -> dict[str, Array]:
    """Return the reasons why terms are aliased, each with a mask of the terms that it concerns."""
    is_constant = basis.aliased & (basis.spread == 0)
    return {
        f"as they do not vary within any {effects.unit or 'unit'}": is_constant,
        "as the fixed effects and earlier terms determine them": basis.aliased & ~is_constant,
    }


def _absorbs_in_a_tail(context: FitContext) -> bool:
    """Return whether an effect is absorbed and some τ is not 0.5."""
    return bool(context.record(FixedEffectsFit).unit and (context.result.taus != 0.5).any())

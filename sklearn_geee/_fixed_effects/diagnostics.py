"""What a summary says about fixed effects, and the warnings about their bias.

Away from τ = 0.5, estimating a level for each unit, whether absorbed or as a dummy, biases the
slopes toward those of the mean. The bias is large if the units have few visits, or if their visits
are serially correlated, so a fit measures both.

"""

from typing import NamedTuple

import numpy as np

from sklearn_geee._checks import listed
from sklearn_geee._core.basis import Basis
from sklearn_geee._core.blocks import Block
from sklearn_geee._fixed_effects.problem import (
    HALF_RESIDUAL,
    FixedEffectsProblem,
    lag_products,
    periods_of,
    units_of,
)
from sklearn_geee._format import counted
from sklearn_geee._inference.context import FitContext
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

    # The larger of the serial correlation and the ρ that the halves of the units imply. The latter
    # shows a persistent part of the errors that a transitory part hides from neighbouring visits.
    persistence: float = 0.0

    def effective_visits(self, rho: float) -> float:
        """W = T(1 − ρ)/(1 + ρ). A unit's mean is about as precise as that of W independent rows."""
        return self.typical_visits * (1 - rho) / (1 + rho)


def summarize_fixed_effects(
    problem: FixedEffectsProblem,
    products: float,
    squares_in_halves: float,
    squares: float,
    rows_by_size: Array,
    is_split: bool,
) -> FixedEffectsFit:
    """Return the record of a fit's fixed effects, given the totals of `serial_sums`."""
    plan = problem.plan
    rho = of_halves = 0.0
    if is_split:
        expected = _ar1_ratios(rows_by_size)
        rho = _matching_correlation(expected[0], products / squares)
        of_halves = _matching_correlation(expected[1], squares_in_halves / squares)
    return FixedEffectsFit(
        names=plan.names,
        unit=None if plan.absorbed is None else plan.names[plan.absorbed],
        n_units=problem.n_units,
        n_singletons=problem.n_rows_given - problem.statistics.n_rows,
        typical_visits=_typical_visits(rows_by_size),
        share_in_short_units=float(rows_by_size[:4].sum() / rows_by_size.sum()),
        serial_correlation=rho,
        persistence=max(rho, of_halves),
        time_effect=None if plan.time_effect is None else plan.names[plan.time_effect],
        crossed={plan.names[effect]: len(levels) for effect, levels in plan.crossed.items()},
    )


def serial_sums(block: Block) -> tuple[float, float, float, Array]:
    """Return Σ rₜrₜ₊₁, Σ r′² and Σ r², and the rows by size of unit.

    The residuals r are centred within units, and r′ within their halves. Element T of the last
    result is the number of rows in units that have T visits.
    """
    units = units_of(block)
    residuals = units.root_weigh(block.y)
    products = float(lag_products(residuals, units, periods_of(units)).sum())
    rows_by_size = np.bincount(units.sizes.clip(0, _MAX_SIZE), units.sizes, _MAX_SIZE + 1)
    in_halves = units.root_weigh(block.auxiliary[HALF_RESIDUAL])
    return products, float(in_halves @ in_halves), float(residuals @ residuals), rows_by_size


def _typical_visits(rows_by_size: Array) -> float:
    """Return the T whose 1/T² is the mean over the rows, since a tail's bias falls like 1/T²."""
    sizes = rows_by_size.nonzero()[0]
    return float(np.average(1 / sizes**2, weights=rows_by_size[sizes]) ** -0.5)


def _ar1_ratios(rows_by_size: Array) -> Array:
    """Return what AR(1) errors give for Σ rₜrₜ₊₁ / Σ r² and for Σ r′² / Σ r², as (2, grid of ρ).

    Centring within units biases the lag-one correlation downward. With errors e of variance 1, let
    cₜ = Cov(eₜ, ē) and v = Var(ē) in a unit of T visits. Its centred errors then have

        E Σ rₜrₜ₊₁ = Σ (ρ − cₜ − cₜ₊₁ + v),    E Σ r² = T(1 − v).

    The second formula holds for each half too. All are summed over the units.
    """
    products, in_halves, squares = np.zeros((3, len(_RHO_GRID)))
    for size in rows_by_size.nonzero()[0].tolist():
        n_units, c = rows_by_size[size] / size, _covariances_with_mean(size)
        v = c.mean(axis=1)
        lag_covariances = _RHO_GRID[:, None] - c[:, :-1] - c[:, 1:] + v[:, None]
        products += n_units * lag_covariances.sum(axis=1)
        squares += n_units * size * (1 - v)
        for length in (size // 2, size - size // 2):
            in_halves += n_units * (length - _covariances_with_mean(length).sum(axis=1))
    return np.array([products, in_halves]) / squares


def _covariances_with_mean(size: int) -> Array:
    """Return Cov(eₜ, ē) for AR(1) errors of variance 1, as (grid of ρ, visits)."""
    partial_sums = (_RHO_GRID[:, None] ** np.arange(size)).cumsum(axis=1)  # 1 + ρ + … + ρᵗ
    return (partial_sums + partial_sums[:, ::-1] - 1) / size


def _matching_correlation(expected: Array, observed: float) -> float:
    """Return the smallest ρ on the grid whose `expected` ratio best matches the `observed` one."""
    distances = abs(expected - observed)
    return float(_RHO_GRID[np.argmax(distances <= distances.min() + 1e-9)])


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
    elif effects.effective_visits(effects.serial_correlation) < _MIN_EFFECTIVE_VISITS:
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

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
from sklearn_geee._fixed_effects.problem import FixedEffectsProblem, units_of
from sklearn_geee._format import counted
from sklearn_geee._inference.context import FitContext
from sklearn_geee._typing import Array

# With more visits than this, the bias from a level for each unit is not worth a warning.
MANY_VISITS = 20
# Only with fewer effective visits than this did the intervals' coverage fall under 90%.
_MIN_EFFECTIVE_VISITS = 3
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


def summarize_fixed_effects(
    problem: FixedEffectsProblem,
    lag_products: float,
    squares: float,
    rows_by_size: Array,
    is_split: bool,
) -> FixedEffectsFit:
    """Return the record of a fit's fixed effects, given the totals of `serial_sums`."""
    plan = problem.plan
    rho = _serial_correlation(lag_products / squares, rows_by_size) if is_split else 0.0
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
    lag_products = float(residuals[:-1] * residuals[1:] @ units.linked)
    rows_by_size = np.bincount(units.sizes.clip(0, _MAX_SIZE), units.sizes, _MAX_SIZE + 1)
    return lag_products, float(residuals @ residuals), rows_by_size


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
    lag_products, squares = np.zeros((2, len(_RHO_GRID)))
    for size in rows_by_size.nonzero()[0]:
        n_units = rows_by_size[size] / size
        partial_sums = (_RHO_GRID[:, None] ** np.arange(size)).cumsum(axis=1)  # 1 + ρ + … + ρᵗ
        c = (partial_sums + partial_sums[:, ::-1] - 1) / size  # (grid, visits)
        v = c.mean(axis=1)
        lag_covariances = _RHO_GRID[:, None] - c[:, :-1] - c[:, 1:] + v[:, None]
        lag_products += n_units * lag_covariances.sum(axis=1)
        squares += n_units * size * (1 - v)
    distances = abs(lag_products / squares - observed)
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


def short_panel_messages(context: FitContext) -> list[str]:
    """Return a message if the units have too few visits for the bias correction.

    T visits with the serial correlation ρ count as T(1 − ρ)/(1 + ρ) independent ones.
    """
    if not _absorbs_in_a_tail(context):
        return []
    effects = context.record(FixedEffectsFit)
    visits, rho = effects.typical_visits, effects.serial_correlation
    effective_visits = visits * (1 - rho) / (1 + rho)
    if effective_visits < _MIN_EFFECTIVE_VISITS:
        cause = (
            f"A typical unit has {visits:.3g} visits with a serial correlation of {rho:.2f}, which "
            f"are worth {effective_visits:.1f} independent visits. With fewer than "
            f"{_MIN_EFFECTIVE_VISITS},"
        )
    elif (proportion := effects.share_in_short_units) > _MAX_IN_SHORT_UNITS:
        cause = f"Units with only two or three visits hold {proportion:.0%} of the rows, so"
    else:
        return []
    return [
        f"{cause} the slopes away from tau=0.5 are biased toward the mean's slopes. Read their "
        "difference from those as understated, fit only the units with more visits, or use tau=0.5."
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

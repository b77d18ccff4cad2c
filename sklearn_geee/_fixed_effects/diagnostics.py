"""How much the units' visits are worth for a tail: their number, and their serial correlation.

Where a level for each unit, absorbed or as a dummy, biases the slopes.
"""

from typing import NamedTuple

import numpy as np

from sklearn_geee._checks import listed
from sklearn_geee._core.basis import Basis
from sklearn_geee._core.blocks import Block
from sklearn_geee._fixed_effects.problem import LEVEL, units_of
from sklearn_geee._format import counted
from sklearn_geee._inference.context import FitContext
from sklearn_geee._typing import Array

_LONG = 64  # visits, beyond which centring no longer biases the correlation much
_CANDIDATES = np.linspace(0, 0.98, 50)


class SerialSums(NamedTuple):
    products: float  # of the residuals of successive visits
    squares: float
    level_squares: float  # of the units' levels, over the rows
    rows_by_size: Array  # of the unit


def serial_sums(block: Block) -> SerialSums:
    units = units_of(block)
    residuals, levels = units.root_weigh(block.y), block.auxiliary[LEVEL]
    return SerialSums(
        float(residuals[:-1] * residuals[1:] @ units.linked),
        float(residuals @ residuals),
        float(units.weigh(levels) @ levels),
        np.bincount(units.sizes.clip(0, _LONG), units.sizes, _LONG + 1),
    )


def typical_visits(sums: SerialSums) -> float:
    """The T whose 1/T² is the mean over the rows, as the bias in a tail falls like that."""
    sizes = sums.rows_by_size.nonzero()[0]
    return float(np.average(1 / sizes**2, weights=sums.rows_by_size[sizes]) ** -0.5)


def share_in_short_units(sums: SerialSums) -> float:
    """Of the rows. With under four visits, one half of a unit has no residual left."""
    return float(sums.rows_by_size[:4].sum() / sums.rows_by_size.sum())


def serial_correlation(sums: SerialSums) -> float:
    """The ρ of ar1 errors that, once centred within units, would show the correlation found."""
    products, squares = np.zeros((2, len(_CANDIDATES)))
    for size in sums.rows_by_size.nonzero()[0]:
        lags = np.arange(size)
        # Of each visit, the mean correlation with all of the unit's.
        up_to = (_CANDIDATES[:, None] ** lags).cumsum(axis=1)
        with_mean = (up_to + up_to[:, ::-1] - 1) / size
        of_mean, n_units = with_mean.mean(axis=1), sums.rows_by_size[size] / size
        of_neighbours = (
            _CANDIDATES[:, None] - with_mean[:, :-1] - with_mean[:, 1:] + of_mean[:, None]
        )
        products += n_units * of_neighbours.sum(axis=1)
        squares += n_units * size * (1 - of_mean)
    misfits = abs(products / squares - sums.products / sums.squares)
    return float(_CANDIDATES[np.argmax(misfits <= misfits.min() + 1e-9)])


MANY_VISITS = 20
_FEWEST_VISITS = 3  # in effect; only below that did coverage fall under 90%
_MOST_IN_SHORT_UNITS = 0.1
_FEW_ROWS = 10  # for each level of an effect; its dummies then lose about a quarter in a tail


class FixedEffectsFit(NamedTuple):
    """The fixed effects of a fit."""

    names: tuple[str, ...]
    unit: str | None  # the one that was absorbed, and not made into columns
    n_units: int
    n_singletons: int  # units with one row, which are left out
    typical_visits: float
    share_in_short_units: float
    serial_correlation: float
    time_effect: str | None  # the effect that stood for the time
    crossed: dict[str, int]  # the levels of each effect that became columns


def describe_fixed_effects(absorbed: FixedEffectsFit) -> str:
    parts = [", ".join(absorbed.names)]
    if absorbed.unit is not None:
        parts.append(f"{absorbed.n_units:,} levels of {absorbed.unit} absorbed")
    if absorbed.time_effect is not None:
        parts.append(f"{absorbed.time_effect} taken as the time")
    if absorbed.n_singletons:
        parts.append(f"{counted(absorbed.n_singletons, 'singleton')} left out")
    if absorbed.serial_correlation:
        parts.append(f"serial correlation {absorbed.serial_correlation:.2f}")
    return "; ".join(parts)


def row_order_messages(context: FitContext) -> list[str]:
    effects = context.record(FixedEffectsFit)
    has_clock = effects.time_effect is not None
    if not _absorbs_in_a_tail(context) or context.has_time or has_clock:
        return []
    return [
        "No times were given, so the halves of each unit's visits, which correct the bias in the "
        "tails, follow the order of the rows. Set time_column."
    ]


def short_panel_messages(context: FitContext) -> list[str]:
    effects = context.record(FixedEffectsFit)
    if not _absorbs_in_a_tail(context):
        return []
    visits, rho = effects.typical_visits, effects.serial_correlation
    if (worth := visits * (1 - rho) / (1 + rho)) < _FEWEST_VISITS:
        cause = (
            f"A typical unit has {visits:.3g} visits with a serial correlation of {rho:.2f}, which "
            f"are worth {worth:.1f} independent ones. With fewer than {_FEWEST_VISITS},"
        )
    elif (share := effects.share_in_short_units) > _MOST_IN_SHORT_UNITS:
        cause = f"Units with only two or three visits hold {share:.0%} of the rows. So"
    else:
        return []
    return [
        f"{cause} fixed effects away from tau=0.5 are pulled toward the mean's effect. Read the "
        "tails as understated, keep to the units with more visits, or use tau=0.5."
    ]


def crossed_effect_messages(context: FitContext) -> list[str]:
    """An effect that is finer than the clusters, and so probably the unit that was meant."""
    result, effects = context.result, context.record(FixedEffectsFit)
    if (result.taus == 0.5).all():
        return []
    return [
        f"The fixed effect {name!r} does not lie within the clusters, so it has a dummy for each "
        f"level, with {result.n_rows / n_levels:.3g} rows on average. Away from tau=0.5 that pulls "
        "the slopes toward the mean's. If it is the unit, cluster by it: name it in group_column."
        for name, n_levels in effects.crossed.items()
        if n_levels > result.n_clusters and result.n_rows <= _FEW_ROWS * n_levels
    ]


def lagged_response_messages(context: FitContext) -> list[str]:
    """Nickell's bias, for lags that have the names which `Lagged` gives."""
    absorbed = context.record(FixedEffectsFit)
    if absorbed.unit is None or absorbed.typical_visits > MANY_VISITS:
        return []
    prefixes = tuple(f"{name}_lag" for name in context.response_columns)
    lags = [name for name in context.features if name.startswith(prefixes)]
    if not lags:
        return []
    return [
        f"Beside fixed effects, a lag of the response ({listed(lags)}) is biased at every tau, and "
        f"badly so with {absorbed.typical_visits:.3g} visits. Leave out the lags or the effects."
    ]


def aliasing_reasons(effects: FixedEffectsFit, basis: Basis) -> dict[str, Array]:
    """Return the reasons why terms are aliased, each with a mask of the terms that it concerns."""
    is_constant = basis.aliased & (basis.spread == 0)
    return {
        f"as they do not vary within any {effects.unit or 'unit'}": is_constant,
        "as the fixed effects and earlier terms determine them": basis.aliased & ~is_constant,
    }


def _absorbs_in_a_tail(context: FitContext) -> bool:
    return bool(context.record(FixedEffectsFit).unit and (context.result.taus != 0.5).any())

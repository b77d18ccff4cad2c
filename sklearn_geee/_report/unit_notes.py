"""Where a level for each unit, absorbed or as a dummy, biases the slopes."""

from sklearn_geee._checks import listed
from sklearn_geee._inference.result import Result
from sklearn_geee._input.reader import Reader

_MANY_VISITS = 20
_FEWEST_VISITS = 3  # in effect; only below that did coverage fall under 90%
_MOST_IN_SHORT_UNITS = 0.1
_FEW_ROWS = 10  # for each level of an effect; its dummies then lose about a quarter in a tail


def alarms(result: Result, reader: Reader) -> list[str]:
    found = _subject_effect_notes(result) + _short_panel_notes(result) + _crossed_notes(result)
    return found + _lagged_response_notes(result, reader)


def has_own_intercepts(result: Result) -> bool:
    """Whether the design has a dummy for each cluster, or for most."""
    return result.lone is not None and 2 * result.lone.n_clusters > result.n_clusters


def order_notes(result: Result, reader: Reader) -> list[str]:
    has_clock = result.absorbed is not None and result.absorbed.clock is not None
    if not _absorbs_in_a_tail(result) or reader.has_time or has_clock:
        return []
    return [
        "No times were given, so the halves of each unit's visits, which correct the bias in the "
        "tails, follow the order of the rows. Set time_column."
    ]


def _absorbs_in_a_tail(result: Result) -> bool:
    return bool(result.absorbed and result.absorbed.unit and (result.taus != 0.5).any())


def _short_panel_notes(result: Result) -> list[str]:
    if result.absorbed is None or not _absorbs_in_a_tail(result):
        return []
    visits, rho = result.absorbed.typical_visits, result.absorbed.serial_correlation
    if (worth := visits * (1 - rho) / (1 + rho)) < _FEWEST_VISITS:
        cause = (
            f"A typical unit has {visits:.3g} visits with a serial correlation of {rho:.2f}, which "
            f"are worth {worth:.1f} independent ones. With fewer than {_FEWEST_VISITS},"
        )
    elif (share := result.absorbed.share_in_short_units) > _MOST_IN_SHORT_UNITS:
        cause = f"Units with only two or three visits hold {share:.0%} of the rows. So"
    else:
        return []
    return [
        f"{cause} fixed effects away from tau=0.5 are pulled toward the mean's effect. Read the "
        "tails as understated, keep to the units with more visits, or use tau=0.5."
    ]


def _subject_effect_notes(result: Result) -> list[str]:
    visits = result.n_rows / result.n_clusters
    if (
        result.absorbed
        or not has_own_intercepts(result)
        or visits > _MANY_VISITS
        or (result.taus == 0.5).all()
    ):
        return []
    return [
        f"Subjects have intercepts of their own, and {visits:.3g} visits on average. Away from "
        "tau=0.5 that biases the slopes toward the mean's: at tau=0.9, about 60% of the difference "
        "is lost with 4 visits, 35% with 8 and 15% with 20. Absorb them instead, as in "
        "'y ~ x | unit' or with fixed_effects."
    ]


def _crossed_notes(result: Result) -> list[str]:
    """An effect that is finer than the clusters, and so probably the unit that was meant."""
    if result.absorbed is None or (result.taus == 0.5).all():
        return []
    return [
        f"The fixed effect {name!r} does not lie within the clusters, so it has a dummy for each "
        f"level, with {result.n_rows / n_levels:.3g} rows on average. Away from tau=0.5 that pulls "
        "the slopes toward the mean's. If it is the unit, cluster by it: name it in group_column."
        for name, n_levels in result.absorbed.crossed.items()
        if n_levels > result.n_clusters and result.n_rows <= _FEW_ROWS * n_levels
    ]


def _lagged_response_notes(result: Result, reader: Reader) -> list[str]:
    """Nickell's bias, for lags that have the names which `Lagged` gives."""
    absorbed = result.absorbed
    if absorbed is None or absorbed.unit is None or absorbed.typical_visits > _MANY_VISITS:
        return []
    responses = reader.response.columns if reader.response else [reader.response_name]
    prefixes = tuple(f"{name}_lag" for name in responses)
    lags = [name for name in reader.features or () if name.startswith(prefixes)]
    if not lags:
        return []
    return [
        f"Beside fixed effects, a lag of the response ({listed(lags)}) is biased at every tau, and "
        f"badly so with {absorbed.typical_visits:.3g} visits. Leave out the lags or the effects."
    ]

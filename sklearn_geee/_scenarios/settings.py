"""The arguments `by` and `at` of the averages."""

from collections.abc import Hashable, Mapping
from itertools import product
from typing import TypeAlias

from pandas.api.types import is_list_like

from sklearn_geee._scenarios.scenarios import Scenarios
from sklearn_geee._typing import ColumnNames, Data
from sklearn_geee._warn import warn
from sklearn_geee.exceptions import DataWarning

ValuesAt: TypeAlias = dict[Hashable, list[Hashable]]


def labels_by(scenarios: Scenarios, by: ColumnNames | None) -> list[Hashable]:
    return [scenarios.label(column, "by") for column in _as_list(by)]


def values_to_set(scenarios: Scenarios, at: Mapping[Hashable, object] | None) -> ValuesAt:
    if not isinstance(at, Mapping | None):
        raise TypeError(f"at must be a dict such as {{'arm': [0, 1]}}; got {at!r}.")
    found = {scenarios.label(column, "at"): _as_list(one) for column, one in (at or {}).items()}
    if not all(found.values()):
        raise ValueError("at needs at least one value for each of its columns.")
    for label in found:
        if not scenarios.is_read(label):
            warn(
                f"at sets {label!r}, which the model never reads, so it changes nothing. Set the "
                "column that the model does read, or make that one in the formula.",
                DataWarning,
            )
    return found


def combinations(values: ValuesAt) -> list[dict[Hashable, Hashable]]:
    return [dict(zip(values, one, strict=True)) for one in product(*values.values())]


def _as_list(values: Data) -> list[Hashable]:
    return [] if values is None else list(values) if is_list_like(values) else [values]

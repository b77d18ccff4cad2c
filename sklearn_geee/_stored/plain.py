"""Convert this package's records to plain data for pickling, and back.

The plain form has only Python's own types, NumPy's arrays and numbers, and the public correlation
structures. A record is a tuple ("record", name, fields), so its class can be moved or
renamed. A field that is added later needs only a default.
"""

import datetime
from dataclasses import fields, is_dataclass
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from sklearn_geee._columns.casting import ColumnType
from sklearn_geee._columns.factors import Factor
from sklearn_geee._columns.times import TimeScale
from sklearn_geee._columns.visits import VisitPlan
from sklearn_geee._core.basis import Basis
from sklearn_geee._core.families import Family
from sklearn_geee._core.leverage import LeverageFactors, LeverageOne
from sklearn_geee._core.result import (
    Comparison,
    ExpectileStatistics,
    Result,
    ResultWithoutCovariance,
)
from sklearn_geee._core.specification import PenalizedTerm
from sklearn_geee._dropout.weights import DropoutFit
from sklearn_geee._fixed_effects.diagnostics import FixedEffectsFit
from sklearn_geee._input.reader import Reader
from sklearn_geee._input.term_list import TermList
from sklearn_geee._quantiles.chart import Chart
from sklearn_geee._smooths.inference import LighterFit
from sklearn_geee._smooths.term import SMOOTH_RECORDS

# The names are part of the format: keep them when a class is renamed.
_CLASSES: dict[str, Any] = {
    "absorbed": FixedEffectsFit,
    "basis": Basis,
    "chart": Chart,
    "clock": TimeScale,
    "column type": ColumnType,
    "comparison": Comparison,
    "leverages": LeverageFactors,
    "dropout": DropoutFit,
    "expectile": ExpectileStatistics,
    "factor": Factor,
    "lone": LeverageOne,
    "reader": Reader,
    "visit plan": VisitPlan,
    "response": Family,
    "result": Result,
    "side": TermList,
    "penalized term": PenalizedTerm,
    "unmeasured": ResultWithoutCovariance,
    "lighter fit": LighterFit,
    **SMOOTH_RECORDS,
}
_NAMES = {kind: name for name, kind in _CLASSES.items()}


def record(name: str, /, **values: Any) -> tuple[Any, ...]:
    """Return the plain form of a record, from fields that are plain already."""
    return "record", name, values


def to_plain(value: Any) -> Any:
    """Return the plain form of a value. Every tuple in it starts with a key of `_BUILDERS`."""
    if type(value) in _NAMES:
        names = [field.name for field in fields(value)] if is_dataclass(value) else value._fields
        plain_fields = {name: to_plain(getattr(value, name)) for name in names}
        return record(_NAMES[type(value)], **plain_fields)
    if isinstance(value, tuple):
        return "tuple", *map(to_plain, value)
    if isinstance(value, list):
        return list(map(to_plain, value))
    if isinstance(value, dict):
        return {key: to_plain(item) for key, item in value.items()}
    if isinstance(value, datetime.tzinfo):
        return "zone", _zone_key(value)
    if isinstance(value, datetime.datetime):
        instant = pd.Timestamp(value).to_datetime64()
        return "timestamp", instant, to_plain(value.tzinfo)
    if isinstance(value, pd.Timedelta):
        return "timedelta", value.to_timedelta64()
    if isinstance(value, pd.Period):
        return "period", value.ordinal, value.freqstr
    if isinstance(value, pd.Interval):
        return "interval", to_plain(value.left), to_plain(value.right), value.closed
    if isinstance(value, np.ndarray) and value.size > 1 and not any(value.strides):
        # The array is one number broadcast to a shape, which pickle would write out in full.
        return "filled", value.flat[0], list(value.shape)
    if isinstance(value, pd.Index):
        return "index", to_plain(value.tolist()), list(value.names)
    return value


def from_plain(value: Any) -> Any:
    """Rebuild a value from the plain form that `to_plain` gave it."""
    if isinstance(value, list):
        return list(map(from_plain, value))
    if isinstance(value, dict):
        return {key: from_plain(item) for key, item in value.items()}
    if not isinstance(value, tuple):
        return value
    kind, *parts = value
    return _BUILDERS[kind](*map(from_plain, parts))


def _zone_key(zone: datetime.tzinfo) -> str | float:
    """Return the zone's name in the time zone database, or else its offset in seconds."""
    name = getattr(zone, "key", None) or getattr(zone, "zone", None)
    path = str(getattr(zone, "_filename", ""))  # A dateutil zone knows only its file.
    if name or path:
        return name or path.rpartition("zoneinfo/")[2]
    offset = zone.utcoffset(None) or zone.utcoffset(datetime.datetime(2000, 1, 1))
    return offset.total_seconds() if offset else 0.0


def _zone(key: str | float) -> datetime.tzinfo:
    """Return the time zone that `_zone_key` described."""
    if not isinstance(key, str):
        return datetime.timezone(datetime.timedelta(seconds=key))
    if key.startswith("/"):  # This is the machine's own zone, from a file outside the database.
        with open(key, "rb") as file:
            return ZoneInfo.from_file(file, key)
    return ZoneInfo(key)


def _timestamp(instant: Any, zone: datetime.tzinfo | None) -> pd.Timestamp:
    stamp = pd.Timestamp(instant)
    return stamp if zone is None else stamp.tz_localize("UTC").tz_convert(zone)


def _index(labels: list[Any], names: list[Any]) -> pd.Index:
    return pd.Index(labels).set_names(names)


# Each function rebuilds one kind of value from the other items of its tuple.
_BUILDERS: dict[str, Any] = {
    "record": lambda name, values: _CLASSES[name](**values),
    "tuple": lambda *parts: parts,
    "zone": _zone,
    "timestamp": _timestamp,
    "timedelta": pd.Timedelta,
    "period": lambda ordinal, frequency: pd.Period(ordinal=ordinal, freq=frequency),
    "interval": pd.Interval,
    "index": _index,
    "filled": np.broadcast_to,
}

"""How estimators are pickled: as plain data with a format version, under their public paths.

A pickle then names no private module or class, so those are free to change between releases.
"""

import inspect
import sys
from functools import cache
from typing import Any

from sklearn.base import BaseEstimator
from sklearn.utils.metadata_routing import MetadataRequest

from sklearn_geee._stored.migrations import FORMAT, migrate
from sklearn_geee._stored.plain import from_plain, to_plain

_VERSION = "_format"
# These attributes are converted to plain data. They hold this package's own records, or values that
# pickle would store badly.
_RECORDS = ("_reader", "_result", "_index", "_curves", "_time_scale", "_plan", "covariance_")
# `set_fit_request` and its kin leave this attribute, whose class is in a private module.
_REQUEST = "_metadata_request"


class Stored:
    """A mixin that pickles an object's records, such as a `Reader` or a `Result`, as plain data."""

    def __getstate__(self) -> dict[str, Any]:
        state = {
            name: to_plain(value) if name in _RECORDS else value
            for name, value in vars(self).items()
        }
        if _REQUEST in state:
            state[_REQUEST] = _plain_request(state[_REQUEST])
        return state | {_VERSION: FORMAT}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        state = migrate(state, state.pop(_VERSION, 1))
        state = {
            name: from_plain(value) if name in _RECORDS else value for name, value in state.items()
        }
        # Releases up to 0.3.0 stored the request itself, which needs no conversion.
        aliases = state.pop(_REQUEST) if isinstance(state.get(_REQUEST), dict) else None
        kind: type = type(self)
        vars(self).update(_defaults(kind) | state)
        if aliases is not None:
            setattr(self, _REQUEST, _request_with(aliases, self))


def _plain_request(request: MetadataRequest) -> dict[str, dict[str, Any]]:
    """Return, for each method that takes metadata, what it requests under each name."""
    methods = {name: part for name, part in vars(request).items() if name != "owner"}
    return {
        name: dict(part.requests) for name, part in methods.items() if getattr(part, "requests", {})
    }


def _request_with(aliases: dict[str, dict[str, Any]], estimator: BaseEstimator) -> MetadataRequest:
    """Return the estimator's default request, updated by the output of `_plain_request`."""
    request = BaseEstimator.get_metadata_routing(estimator)
    for method, of_method in aliases.items():
        for name, alias in of_method.items():
            getattr(request, method).add_request(param=name, alias=alias)
    return request


@cache
def _defaults(kind: type) -> dict[str, Any]:
    """Return the default parameters of the class, or of its nearest base in this package.

    A parameter that is newer than a pickle takes its default, which keeps the earlier behaviour.
    """
    base = next(cls for cls in kind.__mro__ if cls.__module__.partition(".")[0] == "sklearn_geee")
    return {
        name: parameter.default
        for name, parameter in inspect.signature(base).parameters.items()
        if parameter.default is not parameter.empty
    }


def publish(module_name: str) -> None:
    """Give a public module's classes its name as `__module__`, so pickles name no private path."""
    module = sys.modules[module_name]
    for name in module.__all__:
        if isinstance(member := getattr(module, name), type):
            member.__module__ = module_name

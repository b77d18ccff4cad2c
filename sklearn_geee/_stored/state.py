"""The stored form of an estimator: plain data under a format version.

Giving public classes their public address.
"""

import inspect
import sys
from typing import Any

from sklearn_geee._stored.migrations import FORMAT, migrate
from sklearn_geee._stored.plain import from_plain, to_plain

_VERSION = "_format"
# The fitted state that is made of this package's own records, or that pickle would store badly.
_RECORDS = ("_reader", "_result", "_index", "_curves", "_time_scale", "_plan", "covariance_")


class Stored:
    """A mixin for whatever holds records such as a `Reader` or a `Result`."""

    def __getstate__(self) -> dict[str, Any]:
        state = {
            name: to_plain(one) if name in _RECORDS else one for name, one in vars(self).items()
        }
        return state | {_VERSION: FORMAT}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        state = migrate(state, state.pop(_VERSION, 1))
        state = {name: from_plain(one) if name in _RECORDS else one for name, one in state.items()}
        vars(self).update(_defaults(type(self)) | state)


def _defaults(kind: type) -> dict[str, Any]:
    """A parameter that is newer than the pickle takes its default, which means what it did then."""
    ours = next(one for one in kind.__mro__ if one.__module__.partition(".")[0] == "sklearn_geee")
    parameters = inspect.signature(ours).parameters.values()
    return {one.name: one.default for one in parameters if one.default is not one.empty}


def publish(module_name: str) -> None:
    """Make the module's classes say that they live there, so that pickles name no private path."""
    module = sys.modules[module_name]
    for name in module.__all__:
        if isinstance(member := getattr(module, name), type):
            member.__module__ = module_name

"""How estimators are pickled: as plain data with a format version, under their public paths.

A pickle then names no private module or class, so those are free to change between releases.
"""

import inspect
import sys
from typing import Any

from sklearn_geee._stored.migrations import FORMAT, migrate
from sklearn_geee._stored.plain import from_plain, to_plain

_VERSION = "_format"
# These attributes are converted to plain data. They hold this package's own records, or values that
# pickle would store badly.
_RECORDS = ("_reader", "_result", "_index", "_curves", "_time_scale", "_plan", "covariance_")


class Stored:
    """A mixin that pickles an object's records, such as a `Reader` or a `Result`, as plain data."""

    def __getstate__(self) -> dict[str, Any]:
        state = {
            name: to_plain(value) if name in _RECORDS else value
            for name, value in vars(self).items()
        }
        return state | {_VERSION: FORMAT}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        state = migrate(state, state.pop(_VERSION, 1))
        state = {
            name: from_plain(value) if name in _RECORDS else value for name, value in state.items()
        }
        vars(self).update(_defaults(type(self)) | state)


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

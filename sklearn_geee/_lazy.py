"""A decorator for an attribute that is computed on first use and then cached."""

from collections.abc import Callable
from typing import Any, Generic, TypeVar

Value = TypeVar("Value")


class lazy(Generic[Value]):
    """A `functools.cached_property` without the lock that stalls threads in Python < 3.12."""

    def __init__(self, function: Callable[[Any], Value]) -> None:
        self._function, self.__doc__ = function, function.__doc__

    def __get__(self, instance: Any, owner: type) -> Value:
        if instance is None:
            return self  # type: ignore[return-value]
        # The stored value hides this descriptor, so later reads do not come here.
        value = vars(instance)[self._function.__name__] = self._function(instance)
        return value

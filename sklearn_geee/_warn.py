"""Issuing warnings that point at the line of the user's code that caused them."""

import inspect
import warnings
from collections.abc import Iterator
from types import FrameType


def warn(message: str, category: type[Warning]) -> None:
    """Issue a warning, attributed to the nearest caller outside this package."""
    level = 1
    for frame in callers():
        if not str(frame.f_globals.get("__name__")).startswith(("sklearn_geee", "contextlib")):
            break
        level += 1
    warnings.warn(message, category, stacklevel=level)


def callers() -> Iterator[FrameType]:
    """Yield the frames of the call stack, from the innermost outward."""
    frame = inspect.currentframe()
    while frame := frame and frame.f_back:
        yield frame

"""Warnings that point at the user's own line."""

import inspect
import warnings
from collections.abc import Iterator
from types import FrameType


def warn(message: str, category: type[Warning]) -> None:
    level = 1
    for frame in callers():
        if not str(frame.f_globals.get("__name__")).startswith(("sklearn_geee", "contextlib")):
            break
        level += 1
    warnings.warn(message, category, stacklevel=level)


def callers() -> Iterator[FrameType]:
    """The calls that led here, from the innermost."""
    frame = inspect.currentframe()
    while frame := frame and frame.f_back:
        yield frame

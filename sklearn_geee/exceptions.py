"""The package's warning categories. Each can be filtered on its own."""

import inspect
import warnings
from collections.abc import Iterator
from types import FrameType

__all__ = ["DataWarning", "InferenceWarning", "MissingGroupsWarning", "SafeguardWarning"]


class DataWarning(UserWarning):
    """The data were probably not read as you intended, as when numbers are stored as text."""


class MissingGroupsWarning(UserWarning):
    """A working correlation was asked for, but `fit` got no groups of more than one row."""


class SafeguardWarning(UserWarning):
    """The solver limited the working correlation or held it fixed.

    That costs at most some precision, provided that each visit's expectile is right given the
    predictors at all visits. `inspection.agreement_test` checks this.
    """


class InferenceWarning(UserWarning):
    """The data cannot support an estimate, interval or test that was asked for."""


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

"""Importing optional dependencies."""

from importlib import import_module
from types import ModuleType


def import_extra(module: str, extra: str) -> ModuleType:
    """Import `module`, or say how to install the extra that brings it."""
    try:
        return import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(
            f"This feature needs {package}, from the extra sklearn-geee[{extra}]. In a clone of "
            f'sklearn-geee, run: pip install ".[{extra}]" (or anywhere: pip install {package}).'
        ) from error

"""Giving public classes their public address."""

import sys


def publish(module_name: str) -> None:
    """Make the module's classes say that they live there, so that pickles name no private path."""
    module = sys.modules[module_name]
    for name in module.__all__:
        if isinstance(member := getattr(module, name), type):
            member.__module__ = module_name

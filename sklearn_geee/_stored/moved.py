"""The private paths that pickles of format 1 name, where nothing lives under them now."""

import sys
from types import ModuleType

from sklearn_geee._correlation.ar1 import AR1
from sklearn_geee._correlation.contract import Fixed, WorkingCorrelation
from sklearn_geee._correlation.exchangeable import Exchangeable
from sklearn_geee._correlation.independence import Independence
from sklearn_geee._correlation.stationary import Stationary
from sklearn_geee._correlation.unstructured import Unstructured
from sklearn_geee._inference.lone import Lone


class _Bare:
    """Takes the fields of a record that is gone, for a migration to read."""


_MOVED: dict[str, dict[str, type]] = {
    "_inference.influence": {"Lone": Lone},
    "_inference.result": {"Sample": _Bare},
    "_input.clock": {"Clock": _Bare},
    "_input.formula": {"Side": _Bare},
    "correlation._ar1": {"AR1": AR1},
    "correlation._base": {"WorkingCorrelation": WorkingCorrelation},
    "correlation._exchangeable": {"Exchangeable": Exchangeable},
    "correlation._fixed": {"Fixed": Fixed},
    "correlation._independence": {"Independence": Independence},
    "correlation._stationary": {"Stationary": Stationary},
    "correlation._unstructured": {"Unstructured": Unstructured},
}


def answer_to_old_paths() -> None:
    for path, members in _MOVED.items():
        name = f"sklearn_geee.{path}"
        # A module that lives on is loaded by now.
        module = sys.modules.setdefault(name, ModuleType(name))
        for member, kind in members.items():
            vars(module).setdefault(member, kind)

"""Refusing the meta-estimators that would misread an id among the columns of X.

They take `coef_` to have one entry per column, or hand on some columns without their names.
Nothing in their calls shows it, so the only way to tell is to see who is calling.
"""

from numbers import Integral
from typing import Any

from sklearn_geee._input.reader import Reader
from sklearn_geee._typing import Data
from sklearn_geee._warn import callers

_ROUTED = "call sklearn.set_config(enable_metadata_routing=True), and pass groups= to fit"
_RECIPES = {
    "sklearn.feature_selection._rfe": ("RFE", "pass groups= to its fit"),
    "sklearn.feature_selection._from_model": ("SelectFromModel", "pass groups= to its fit"),
    "sklearn.feature_selection._sequential": ("SequentialFeatureSelector", _ROUTED),
    "sklearn.ensemble._bagging": ("BaggingRegressor", _ROUTED),
}


def check_enclosing(reader: Reader, X: Data) -> None:
    if not reader.wanted:
        return
    for frame in callers():
        name, recipe = _RECIPES.get(str(frame.f_globals.get("__name__")), (None, None))
        if name and not _is_harmless(name, frame.f_locals, reader, X):
            raise ValueError(
                f"{name} would take the id columns of X for predictors. Leave them out of X, leave "
                f"group_column and time_column unset, and {recipe}."
            )


def _is_harmless(name: str, variables: dict[str, Any], reader: Reader, X: Data) -> bool:
    columns = list(reader.wanted.values())
    if not all(isinstance(column, Integral) for column in columns):
        return name == "BaggingRegressor" and hasattr(X, "columns")
    if name == "RFE":  # it never drops the last columns, for which it sees no coefficient
        return sorted(columns) == list(range(-len(columns), 0))
    bagging: Any = variables.get("ensemble", variables.get("self"))
    if name == "BaggingRegressor" and hasattr(bagging, "max_features"):
        share = bagging.max_features
        uses_all = share == (bagging.n_features_in_ if isinstance(share, Integral) else 1)
        return uses_all and not bagging.bootstrap_features
    return name == "BaggingRegressor"

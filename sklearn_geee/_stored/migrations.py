"""Bring the state that an earlier release pickled up to the current format.

Each step converts the state of one format to the next. Format 1 (release 0.1.0) pickled the records
themselves, under private paths that have since gone. `register_old_paths` lets pickle find those
paths, and the records then load as bare objects with the fields that they had in that release.
"""

import sys
from types import ModuleType, SimpleNamespace
from typing import Any

import numpy as np

from sklearn_geee._columns.factors import names_in
from sklearn_geee._core.correlation.ar1 import AR1
from sklearn_geee._core.correlation.base import Fixed, Independence, WorkingCorrelation
from sklearn_geee._core.correlation.exchangeable import Exchangeable
from sklearn_geee._core.correlation.stationary import Stationary
from sklearn_geee._core.correlation.unstructured import Unstructured
from sklearn_geee._core.leverage import LeverageOne
from sklearn_geee._core.specification import PenalizedTerm
from sklearn_geee._results.rendering import Summary
from sklearn_geee._stored.plain import from_plain, record, to_plain

FORMAT = 4
State = dict[str, Any]

# Format 4 renamed these fields of a result.
_RENAMED_IN_RESULT = {
    "response": "family",
    "lone": "leverage_one",
    "n_lone_terms": "n_leverage_one_terms",
    "leading": "largest_influences",
    "withheld": "why_no_covariance",
}


# These are the private modules and classes that pickles of format 1 name, and what each loads as.
_MOVED: dict[str, dict[str, type]] = {
    "_inference.influence": {"Lone": LeverageOne},
    "_inference.result": {
        "Sample": SimpleNamespace,
        "Result": SimpleNamespace,
        "Expectile": SimpleNamespace,
    },
    "_panel.basis": {"Basis": SimpleNamespace},
    "_report.summary": {"Summary": Summary},
    "_input.clock": {"Clock": SimpleNamespace},
    "_input.formula": {"Side": SimpleNamespace},
    "correlation._ar1": {"AR1": AR1},
    "correlation._base": {"WorkingCorrelation": WorkingCorrelation},
    "correlation._exchangeable": {"Exchangeable": Exchangeable},
    "correlation._fixed": {"Fixed": Fixed},
    "correlation._independence": {"Independence": Independence},
    "correlation._stationary": {"Stationary": Stationary},
    "correlation._unstructured": {"Unstructured": Unstructured},
}


def migrate(state: State, version: int) -> State:
    """Return `state`, which was stored in the format `version`, in the current format."""
    if version > FORMAT:
        raise ValueError(
            f"This estimator was stored in format {version}, and this release of sklearn-geee "
            f"reads up to {FORMAT}. Upgrade sklearn-geee."
        )
    steps = [_from_format_1, _from_format_2, _from_format_3]
    for step in steps[version - 1 :]:
        state = step(state)
    return state


def register_old_paths() -> None:
    """Register the paths in `_MOVED`, so that pickle can import what format 1 names."""
    for path, members in _MOVED.items():
        name = f"sklearn_geee.{path}"
        # A module that still exists has been imported by this point, so it is not shadowed.
        module = sys.modules.setdefault(name, ModuleType(name))
        for member, kind in members.items():
            vars(module).setdefault(member, kind)


def _from_format_1(state: State) -> State:
    """Convert to format 2, which holds plain data in the place of the records."""
    if (best := state.get("best_estimator_")) is not None:
        # A selector held a copy of its best estimator's state.
        copied = [name for name in vars(best) if name.endswith("_")] + ["_reader", "_result"]
        state = {name: value for name, value in state.items() if name not in copied}
        unknown = np.full(len(state["cv_results_"]["correlation"]), np.nan)
        return state | {"cv_results_": state["cv_results_"] | {"agreement_p": unknown}}
    if "mean_estimator_" in state:
        return {name: value for name, value in state.items() if name != "_reader"}
    if "coef_" in state:
        state = state | {"dropout_": None, "n_rows_": state["_result"].sample.n_rows}
    convert = {"_reader": _reader_1, "_result": _result_1, "_index": to_plain}
    return {
        name: convert[name](value) if name in convert else value for name, value in state.items()
    }


def _from_format_2(state: State) -> State:
    """Convert to format 3, which adds `edf_` and has the reader count the dropped rows."""
    if "n_dropped_" in state and "_reader" in state:
        _, name, values = state["_reader"]
        reader = record(name, **values, n_dropped=state["n_dropped_"])
        state = state | {"_reader": reader, "edf_": {}}
    return state


def _from_format_3(state: State) -> State:
    """Convert to format 4, which renames fields and keeps the extensions' records in one tuple."""
    state = _renamed(state, {"_clock": "_time_scale"})
    if "_reader" in state:
        _, name, values = state["_reader"]
        state["_reader"] = record(name, **_renamed(values, {"clock": "time_scale"}))
    if "_result" in state:
        _, name, values = state["_result"]
        if name != "dropout":
            state["_result"] = record(name, **_result_3(values))
    return state


def _result_1(old: Any) -> Any:
    """Return the plain form of a result of format 1, which takes in the fields of its sample."""
    expectiles = (record("expectile", **_fields(expectile)) for expectile in old.expectiles)
    values = _fields(old) | {
        "expectiles": ("tuple", *expectiles),
        "basis": record("basis", **_fields(old.basis)),
    }
    del values["sample"]
    return record("result", **values, **_fields(old.sample))


def _reader_1(old: Any) -> Any:
    """Return the plain form of a reader of format 1, with its id columns listed by role."""
    old = vars(old)
    roles = ["groups", "time"] if old["has_group_column"] else ["time"]

    def by_role(columns: tuple[Any, ...]) -> Any:
        return to_plain({role: (column,) for role, column in zip(roles, columns, strict=False)})

    unchanged = ("has_intercept", "drops_missing", "features", "n_features")
    return record(
        "reader",
        **{name: to_plain(old[name]) for name in unchanged},
        labels=by_role(old["id_labels"]),
        positions=by_role(old["id_positions"]),
        names=to_plain(old["terms"]),
        clock=record("clock", **_fields(old["clock"])),
        response=old["response"] and _side_1(old["response"]),
        predictors=old["predictors"] and _side_1(old["predictors"]),
    )


def _side_1(old: Any) -> Any:
    """Return the plain form of a `TermList`, from one side of a formula of format 1."""

    def plain_factor(text: str, method: str) -> Any:
        names = names_in(text) if method == "python" else [text] * (method == "lookup")
        return record(
            "factor",
            text=text,
            method=method,
            columns=to_plain(tuple(name for name in dict.fromkeys(names) if name in old.columns)),
            state=to_plain(old.transforms) if method == "python" else {},
            levels=to_plain(old.levels.get(text)),
            is_rowwise=None,
        )

    terms = [("tuple", *(plain_factor(*factor) for factor in term)) for term in old.terms]
    # Release 0.1.0 read numbers as floats, except for integers that C(...) marked as levels.
    texts = (text for term in old.terms for text, _ in term if text.startswith("C("))
    marked = {name for text in texts for name in names_in(text)}
    kinds = {
        name: ("whole" if name in marked else "float") if is_numeric else "other"
        for name, is_numeric in zip(old.columns, old.numeric, strict=True)
    }
    return record(
        "side",
        terms=("tuple", *terms),
        types={name: record("column type", kind=kind) for name, kind in kinds.items()},
        names=to_plain(old.names),
        spans=old.positions,
    )


def _result_3(values: State) -> State:
    """Return the fields of a result in format 4, from those in format 3."""
    values = _renamed(values, _RENAMED_IN_RESULT)
    extensions = [values.pop("dropout", None)]
    if (absorbed := values.pop("absorbed", None)) is not None:
        extensions.append(record("absorbed", **_renamed(absorbed[2], {"clock": "time_effect"})))
    # Format 3 stored a curve as the positions of its linear column and then its penalised columns.
    curves = from_plain(values.pop("smooths", ("tuple",)))
    terms = tuple(PenalizedTerm(curve[:1], curve[1:]) for curve in curves)
    return values | {
        "extensions": ("tuple", *filter(None, extensions)),
        "penalized_terms": to_plain(terms),
    }


def _renamed(values: State, new_names: dict[str, str]) -> State:
    return {new_names.get(name, name): value for name, value in values.items()}


def _fields(old: Any) -> State:
    """Return the plain form of each field of a bare object."""
    return {name: to_plain(value) for name, value in vars(old).items()}

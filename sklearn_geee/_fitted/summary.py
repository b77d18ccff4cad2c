"""Gathering a fitted model's facts, tables and notes."""

from dataclasses import replace

import numpy as np
import pandas as pd

from sklearn_geee._fitted import tables, tests
from sklearn_geee._fitted.model import FittedModel
from sklearn_geee._format import distinct_labels
from sklearn_geee._report import facts, notes
from sklearn_geee._report.summary import Summary
from sklearn_geee._report.tables import dropout_table, with_support

_ONE_TAU_FOR_A_SHARE = (
    "One tau matches a share at every x only in a location-scale model. The standard errors treat "
    "tau as known."
)


def summarize(
    model: FittedModel, level: float, interval: str | None, exponentiate: bool
) -> Summary:
    result, reader, choice = model.result, model.reader, model.choose(interval)
    table, said = tables.coefficients(model, level, interval, exponentiate)
    # The overall test follows the interval that the table has.
    tested = model if choice.is_default else replace(model, interval=choice.kind)
    outcome, of_test = _overall_test(tested)
    found = facts.facts(result, reader, choice) | outcome
    shown = _curves(model) | _shared(model, exponentiate)
    shown |= _coefficients(model, table, f"{100 * level:g}% {choice}", exponentiate)
    if result.dropout is not None and result.dropout.names:
        returns = dropout_table(result.dropout, reader.clock, level)
        shown["Dropout model: log odds of coming back"] = returns.dropna(subset="estimate")
    remarks = notes.all_notes(result, reader, choice) + said + of_test
    if model.shares is None:
        return Summary("Expectile GEE", found, shown, remarks)
    for name in ("Expectile", "Expectiles"):  # the table of quantiles has them, by share
        found.pop(name, None)
    remarks = [
        *notes.unreached_notes(result, model.shares.tolist()),
        *remarks,
        _ONE_TAU_FOR_A_SHARE,
    ]
    return Summary("Quantiles by expectile GEE", found, shown, remarks)


def _overall_test(model: FittedModel) -> tuple[dict[str, str], list[str]]:
    """Its figures, or the first sentence of why there are none; and its cautions."""
    if model.result.smooths and not model.slopes:
        return {}, []
    name = "Test of equal slopes" if model.is_grid else "Wald test, all slopes"
    name += ", but for smooths" * bool(model.result.smooths)
    try:
        test, said = tests.equal_slopes(model) if model.is_grid else tests.wald_test(model)
    except ValueError as error:
        return {name: "none: " + str(error).split(". ")[0].split(": ")[0].removesuffix(".")}, []
    # The table's own caution speaks for a single fit's test too.
    return {name: str(test)}, [
        f"{name}: {one}" for one in said if model.is_grid or not model.choose().is_default
    ]


def _shared(model: FittedModel, exponentiate: bool) -> dict[str, pd.DataFrame]:
    """A shared coefficient can be far from the mean's, and no test need notice."""
    result, shared = model.result, list(model.result.shared)
    if result.at_the_mean is None:
        return {}
    columns = {"shared": model.coefficients[0, shared], "at the mean": result.at_the_mean[shared]}
    table = pd.DataFrame(columns, pd.Index([model.reader.names[k] for k in shared], name="term"))
    return {"Shared coefficients, beside the mean's": np.exp(table) if exponentiate else table}


def _curves(model: FittedModel) -> dict[str, pd.DataFrame]:
    result = model.result
    if model.shares is not None:
        reached = [f"{one.share_below:.1%}" for one in result.expectiles]
        columns = {"tau": result.taus, "below the fit": reached}
        return {"Quantiles": pd.DataFrame(columns, model.curves)}
    return {"Expectiles": facts.expectile_table(result)} if len(result.taus) > 1 else {}


def _coefficients(
    model: FittedModel, table: pd.DataFrame, kind: str, exponentiate: bool
) -> dict[str, pd.DataFrame]:
    result, heading = model.result, "Ratios" if exponentiate else "Coefficients"
    if result.alpha and result.l1_ratio:
        is_kept = np.tile(model.coefficients.any(axis=0), len(result.taus))
        return {f"{heading} that are not zero": table[is_kept]}
    smooths = {}
    if result.smooths:
        curves = pd.Index([model.reader.names[line] for line, *_ in result.smooths], name="smooth")
        heads = [f"{model.curves.name} = {one}" for one in distinct_labels(list(model.curves))]
        columns = pd.Index(heads if model.is_grid else ["edf"], name="edf")
        shown = pd.DataFrame(result.edf, curves, columns)
        smooths["Smooths, with their effective degrees of freedom"] = shown
        table = table.drop(columns="edf")[~table.index.isin(curves, level=-1)]
    return {
        f"{heading}, with {kind}intervals": with_support(table, result).dropna(how="all"),
        **smooths,
    }

"""Gathering a fitted model's facts, tables and notes."""

import numpy as np
import pandas as pd

from sklearn_geee._fitted import tables, tests
from sklearn_geee._fitted.model import FittedModel
from sklearn_geee._report import facts, notes
from sklearn_geee._report.summary import Summary
from sklearn_geee._report.tables import dropout_table, with_support

_ONE_TAU_FOR_A_SHARE = (
    "One tau matches a share at every x only in a location-scale model. The standard errors treat "
    "tau as known."
)


def summarize(model: FittedModel, level: float, interval: str, exponentiate: bool) -> Summary:
    result, reader = model.result, model.reader
    found = facts.facts(result, reader) | _overall_test(model)
    shown = _curves(model) | _coefficients(model, level, interval, exponentiate)
    if result.dropout is not None and result.dropout.names:
        returns = dropout_table(result.dropout, reader.clock, level)
        shown["Dropout model: log odds of coming back"] = returns.dropna(subset="estimate")
    remarks = notes.all_notes(result, reader.names, interval)
    if model.shares is None:
        return Summary("Expectile GEE", found, shown, remarks)
    remarks = [
        *notes.unreached_notes(result, model.shares.tolist()),
        *remarks,
        _ONE_TAU_FOR_A_SHARE,
    ]
    return Summary("Quantiles by expectile GEE", found, shown, remarks)


def _overall_test(model: FittedModel) -> dict[str, str]:
    if model.is_grid:
        return {"Test of equal slopes": facts.outcome_of(lambda: tests.equal_slopes(model))}
    return {"Wald test, all slopes": facts.outcome_of(lambda: tests.wald_test(model))}


def _curves(model: FittedModel) -> dict[str, pd.DataFrame]:
    result = model.result
    if model.shares is not None:
        reached = [f"{one.share_below:.1%}" for one in result.expectiles]
        columns = {"tau": result.taus, "below the fit": reached}
        return {"Quantiles": pd.DataFrame(columns, model.curves)}
    return {"Expectiles": facts.expectile_table(result)} if len(result.taus) > 1 else {}


def _coefficients(
    model: FittedModel, level: float, interval: str, exponentiate: bool
) -> dict[str, pd.DataFrame]:
    result, table = model.result, tables.coefficients(model, level, interval, exponentiate)
    heading = "Ratios" if exponentiate else "Coefficients"
    if result.alpha and result.l1_ratio:
        is_kept = np.tile(model.coefficients.any(axis=0), len(result.taus))
        return {f"{heading} that are not zero": table[is_kept]}
    kind = "" if interval == "wald" else interval.replace("_", "-") + " "
    return {f"{heading}, with {100 * level:g}% {kind}intervals": with_support(table, result)}

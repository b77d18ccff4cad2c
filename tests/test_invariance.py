"""Any model with any tool on top: the answer does not depend on how the same data is written.

A new option joins by an entry in `OPTIONS` of variations.py, and a new tool by one in `TOOLS`.
"""

import re
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from sklearn_geee import (
    ExpectileGEERegressor,
    inspection,
    plotting,
)
from sklearn_geee.preprocessing import Lagged
from tests.variations import OPTIONS, WRAPPERS, study

TOOLS = {
    "table": lambda model, X: pd.concat(
        plotting.CoefficientDisplay.from_estimator(model, terms=[0]).tables
    ),
    "predictions": lambda model, X: inspection.average_predictions(
        model, X, by="half", interval="skew_corrected"
    ),
    "effects": lambda model, X: inspection.average_effects(
        model, X, feature="arm", by="half", interval="simultaneous"
    ),
    "slope": lambda model, X: inspection.average_effects(model, X, feature="age"),
    "calibration": lambda model, X: inspection.calibration_table(model, X, by="arm"),
    "influence": lambda model, X: np.sort(inspection.cluster_influence(model, X), axis=0),
    "agreement": lambda model, X: inspection.agreement_test(model, X).by_term,
    "retention": lambda model, X: plotting.DropoutDisplay.from_estimator(model, X).retention,
    "shape": lambda model, X: (
        model.smooth_test() if "smooth_test" in dir(model) and getattr(model, "edf_", None) else 0
    ),
    "score": lambda model, X: model.score(X, None),
}
# How the refusals of options that do not combine begin. Any other error is a fault.
REFUSALS = (
    r"Dropout takes|variance=|Shared coef|The fits cannot|\w+ needs s|weights='opt|Fixed effects c"
    r"|cov_type='two_way' c|Quantiles cannot|The selector cannot|A smooth cannot"
)
MONTHS = pd.date_range("2021-01-01", periods=6, freq="MS")
TIMES = {
    "as it is": lambda t: t,
    "seconds": lambda t: 1.6e9 + 604_800.0 * t,
    "months": lambda t: MONTHS[t],
    "day counts": lambda t: (MONTHS[t] - MONTHS[0]).days,
    "text": lambda t: MONTHS[t].strftime("%d %b %Y"),
    "short years": lambda t: (2021 + t / 12).astype("float32"),
    "labels": lambda t: pd.Categorical.from_codes(t, [f"week {k}" for k in range(6)], ordered=True),
}
IDS = {
    "as it is": lambda ids: ids,
    "text": lambda ids: "p" + ids.astype(str),
    "floats": lambda ids: ids + 1e6,
}


def outcome(make, tool, X):
    """The figures, or the first words of a refusal."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        try:
            return np.asarray(tool(make().fit(X, None), X), dtype=float)
        except ValueError as error:
            return str(error)[:25]
        finally:
            plt.close("all")


def one_of(table):
    return st.sampled_from(list(table))


@settings(max_examples=120, phases=[Phase.generate], report_multiple_bugs=False)
@given(
    seed=st.integers(0, 50),
    options=st.lists(one_of(OPTIONS), max_size=3, unique=True),
    wrapper=one_of(WRAPPERS),
    tool=one_of(TOOLS),
    times=one_of(TIMES),
    ids=one_of(IDS),
    in_polars=st.booleans(),
    dropped_before=st.booleans(),
)
def test_how_the_data_is_written_changes_nothing(
    seed, options, wrapper, tool, times, ids, in_polars, dropped_before
):
    def make():
        model = ExpectileGEERegressor(
            0.7, correlation="ar1", formula="y ~ arm + dose + age", missing="drop"
        )
        for option in options:
            model.set_params(**OPTIONS[option])
        return WRAPPERS[wrapper](model.set_params(group_column="id", time_column="t"))

    table = study(seed)
    other = table.assign(t=TIMES[times](table["t"].to_numpy()), id=IDS[ids](table["id"]))
    other = (other.dropna() if dropped_before else other).sample(frac=1, random_state=seed)
    if in_polars:
        other = pl.from_pandas(other.astype({"t": str} if times == "labels" else {}))
        if times == "labels":
            other = other.cast({"t": pl.Enum([f"week {k}" for k in range(6)])})

    expected, found = (outcome(make, TOOLS[tool], X) for X in (table, other))
    if isinstance(expected, str):
        assert found == expected
        assert re.match(REFUSALS, expected), expected
    else:
        assert_allclose(found, expected, rtol=1e-4, atol=1e-6)


@given(seed=st.integers(0, 50), times=one_of(TIMES), ids=one_of(IDS))
def test_nor_does_it_change_the_lags(seed, times, ids):
    table = study(seed)
    other = table.assign(t=TIMES[times](table["t"].to_numpy()), id=IDS[ids](table["id"]))
    lagged = Lagged("y", 2, group_column="id", time_column="t")
    found = lagged.fit_transform(other.sample(frac=1, random_state=seed)).sort_index()
    assert_allclose(found.filter(like="lag"), lagged.fit_transform(table).filter(like="lag"))


@pytest.mark.parametrize("ids", IDS)
def test_nor_does_it_change_a_test_of_levels(ids):
    model = ExpectileGEERegressor(formula="y ~ C(t) + dose", group_column="id", interval="wald")
    table = study(0).dropna()
    other = table.assign(t=table["t"] - 4.0, id=IDS[ids](table["id"])).sample(
        frac=1, random_state=0
    )
    expected = model.fit(table).wald_test("t", levels=[1, 2]).statistic
    assert model.fit(other).wald_test("t", levels=[-3, -2]).statistic == pytest.approx(expected)

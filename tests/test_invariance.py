"""Any model with any tool on top: the answer does not depend on how the same data is written.

A new option joins by an entry in `OPTIONS`, and a new tool by one in `TOOLS`.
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
from sklearn.pipeline import make_pipeline

from sklearn_geee import (
    CorrelationSelector,
    DropoutModel,
    ExpectileElasticNetCV,
    ExpectileGEERegressor,
    ExpectileGridRegressor,
    ExpectileQuantileRegressor,
    inspection,
    plotting,
)
from sklearn_geee.preprocessing import Lagged, WithinBetween

OPTIONS = {
    "independence": {"correlation": "independence"},
    "exchangeable": {"correlation": "exchangeable"},
    "stationary": {"correlation": "stationary"},
    "unstructured": {"correlation": "unstructured"},
    "nested": {"correlation": "nested", "subgroup_column": "half"},
    "family": {"family": "gamma"},
    "offset": {"offset_column": "offset"},
    "loglinear": {"variance": "loglinear"},
    "dropout": {"dropout": DropoutModel()},
    "dropout formula": {"dropout": DropoutModel("y + C(half)")},
    "ridge": {"alpha": 3.0},
    "lasso": {"alpha": 3.0, "l1_ratio": 0.5},
    "bias reduced": {"cov_type": "bias_reduced"},
    "skew": {"interval": "skew_corrected"},
    "smooths": {"formula": "y ~ arm + dose + s(age, by=arm, k=8)"},
    "fixed effects": {"fixed_effects": ["id", "t"], "correlation": "independence"},
    "two-way": {"cov_type": "two_way", "correlation": "independence"},
    "interaction": {"formula": "y ~ arm * dose + bs(age, df=4)"},
}
WRAPPERS = {
    "alone": lambda model: model,
    "grid": lambda model: ExpectileGridRegressor(model, (0.2, 0.7)),
    "shared": lambda model: ExpectileGridRegressor(
        model, (0.2, 0.7), weights="optimal", shared=[0]
    ),
    "selector": lambda model: CorrelationSelector(model),
    "chart": lambda model: ExpectileQuantileRegressor(model, [0.25, 0.75]),
    "smooth chart": lambda model: ExpectileQuantileRegressor(
        model.set_params(formula="y ~ arm + dose + s(age, k=6)"), [0.1, 0.5, 0.75]
    ),
    "path": lambda model: ExpectileElasticNetCV(model, alphas=3, cv=3),
    "split": lambda model: make_pipeline(
        WithinBetween("dose", group_column="id"),
        model.set_params(formula=model.formula.replace("dose", "(dose_within + dose_between)")),
    ),
}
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


def study(seed):
    """Sixty subjects who miss visits and drop out, with missing values in y and in a predictor."""
    random = np.random.default_rng(seed)
    ids, t = np.arange(60).repeat(6), np.tile(np.arange(6), 60)
    dose, age, offset = random.normal(size=(3, 360))
    arm = np.where(ids % 2, "drug", "placebo")
    level = 0.3 * (ids % 2) + 0.2 * dose + 0.1 * offset + 0.3 * random.normal(size=60)[ids]
    y = random.gamma(8, np.exp(1 + level) / 8)
    columns = {"id": ids, "t": t, "half": t // 3, "arm": arm, "dose": dose, "offset": offset / 10}
    table = pd.DataFrame(columns).assign(
        age=np.where(random.random(360) < 0.03, np.nan, age),
        y=np.where(random.random(360) < 0.03, np.nan, y),
    )
    return table[(t < random.integers(3, 12, 60)[ids]) & (random.random(360) < 0.95)]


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
